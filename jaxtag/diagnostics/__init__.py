"""Residuals, goodness of fit and profile likelihood. Nothing here knows a family by name."""
