"""Internal coefficients: the linear predictor at a few rows of the design, chosen to span the rest.

They all lie on the link scale, so no covariate's units reach the optimiser, and a time-specific model has one for each
time, so an estimate on a boundary disturbs no other.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack, solve_triangular

# A column is aliased if less than this share of its length lies outside the earlier columns.
_ALIASED = 1e-11


@dataclass(frozen=True, eq=False)
class Basis:
    """Which columns of a model matrix are kept, and how their coefficients relate to the internal ones."""

    kept: np.ndarray  # [k] columns that are neither empty nor aliased
    aliases: np.ndarray  # [k, columns] every column in terms of the kept ones
    anchors: np.ndarray  # [k] the chosen rows
    from_user: np.ndarray  # [k, k] internal = from_user @ user
    to_user: np.ndarray  # [k, k]

    def convert(self, matrix: np.ndarray) -> np.ndarray:
        """Rows of the model matrix, for internal coefficients."""
        return (matrix if len(self.kept) == matrix.shape[1] else matrix[:, self.kept]) @ self.to_user

    def in_units_of(self, unit: float) -> "Basis":
        """With internal coefficients that are the anchors' values divided by `unit`."""
        return replace(self, from_user=self.from_user / unit, to_user=self.to_user * unit)

    def outside(self, matrix: np.ndarray) -> np.ndarray:
        """Rows whose value would depend on a dropped column, such as an age that never occurs at that time."""
        if len(self.kept) == matrix.shape[1]:
            return np.zeros(len(matrix), dtype=bool)
        kept = matrix[:, self.kept]
        size = 1 + np.abs(matrix) + np.abs(kept) @ np.abs(self.aliases)
        return (np.abs(kept @ self.aliases - matrix) > 1e-7 * size).any(axis=1)


def find_basis(matrix: np.ndarray) -> Basis:
    """The basis of a model matrix [rows, columns]. Of aliased columns the earliest are kept, as in R."""
    lengths = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    filled = np.flatnonzero(lengths)
    if not filled.size:
        return Basis(filled, np.zeros((0, matrix.shape[1])), filled, np.zeros((0, 0)), np.zeros((0, 0)))
    scaled = np.asfortranarray(matrix[:, filled] / lengths[filled])
    triangle = np.triu(lapack.dgeqrf(scaled)[0][: len(filled)])
    chosen = _independent_columns(triangle)
    kept = filled[chosen]
    aliases = np.zeros((len(kept), matrix.shape[1]))
    if len(kept) == len(filled):
        aliases[:, kept] = np.eye(len(kept))
    else:
        rotation, upper = np.linalg.qr(triangle[:, chosen])
        aliases[:, filled] = solve_triangular(upper, rotation.T @ triangle) * lengths[filled] / lengths[kept, None]
        scaled = scaled[:, chosen]

    # The pivots of an LU decomposition are rows that span the others with small multiples.
    order = np.arange(len(matrix))
    for row, pivot in enumerate(lapack.dgetrf(scaled)[1]):
        order[[row, pivot]] = order[[pivot, row]]
    anchors = np.sort(order[: len(kept)])
    from_user = matrix[anchors][:, kept]
    return Basis(kept, aliases, anchors, from_user, np.linalg.inv(from_user))


def _independent_columns(triangle: np.ndarray) -> np.ndarray:
    rows, columns = triangle.shape
    if rows == columns and (np.abs(np.diag(triangle)) > _ALIASED).all():
        return np.arange(columns)
    chosen: list[int] = []
    directions = np.zeros((rows, rows))
    for index, column in enumerate(triangle.T):
        known = directions[: len(chosen)]
        # One pass of Gram-Schmidt leaves rounding error along the known directions.
        for _ in range(2):
            column = column - (known @ column) @ known
        if (length := np.linalg.norm(column)) > _ALIASED:
            directions[len(chosen)] = column / length
            chosen.append(index)
    return np.array(chosen)
