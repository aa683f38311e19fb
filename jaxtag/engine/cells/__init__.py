"""The likelihood of histories that are merged into cells: the m-array, generalised."""
