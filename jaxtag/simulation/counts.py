"""Animals that are drawn together, because nothing tells them apart."""

from typing import Any, NamedTuple

import numpy as np


class Counts(NamedTuple):
    """The entries of a sparse matrix [histories, replicates] of numbers of animals. Each array is [entries]."""

    history: np.ndarray
    replicate: np.ndarray
    size: np.ndarray

    def take(self, rows: Any) -> "Counts":
        return Counts(*(array[rows] for array in self))


def nonzero_counts(matrix: np.ndarray) -> tuple[np.ndarray, Counts]:
    """The rows of a matrix [rows, replicates] that have any animals, and the counts of those rows."""
    row, replicate = np.nonzero(matrix)
    rows, history = np.unique(row, return_inverse=True)
    return rows, Counts(history=history, replicate=replicate, size=matrix[row, replicate])
