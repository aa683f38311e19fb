"""Gauss-Hermite rules for averages over standard normal scores."""

from functools import cache
from itertools import product

import numpy as np


@cache
def normal_rule(points: int, terms: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite nodes [nodes, terms] and weights for standard normal scores, less those of no weight."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    grid = np.array(list(product(range(points), repeat=terms)))
    joint = (weights / weights.sum())[grid].prod(axis=1)
    kept = joint > 1e-14
    return nodes[grid[kept]], joint[kept] / joint[kept].sum()
