"""The optimiser, standard errors, identifiability, batches and sampling. Nothing here knows a family by name."""
