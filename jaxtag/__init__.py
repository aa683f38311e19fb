"""Survival from marked animals."""
