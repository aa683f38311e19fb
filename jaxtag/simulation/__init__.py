"""Random data, expected data and study design. Nothing here knows a family by name."""
