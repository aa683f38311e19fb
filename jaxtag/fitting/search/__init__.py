"""Finding the maximum of a likelihood, which is known here only as an `Objective` and its `Space`."""
