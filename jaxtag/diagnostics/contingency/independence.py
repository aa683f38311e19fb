"""The test that the rows and the columns of one table of counts are independent."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, gammaln

from jaxtag.diagnostics.contingency.pooling import LEAST_EXPECTED, expected_counts


class Component(NamedTuple):
    """`root` is the signed root of a 2 by 2 table's statistic: positive if its first cell holds more than expected."""

    statistic: float = 0.0
    df: int = 0
    root: float = 0.0
    method: str = "none"


def independence(table: np.ndarray, pool: Callable[[np.ndarray], np.ndarray]) -> Component:
    """Pearson's chi-square, or that which has Fisher's p if an expected count stays below 2.

    Empty rows and columns are left out, and `pool` merges the sparse ones.
    """
    table = table[np.ix_(table.any(axis=1), table.any(axis=0))]
    if min(table.shape) < 2:
        return Component()
    table = pool(table)
    expected = expected_counts(table)
    if expected.min() < LEAST_EXPECTED:
        statistic, method = float(chdtri(1, _fisher(np.round(table)))), "Fisher"
    else:
        statistic, method = float(np.sum((table - expected) ** 2 / expected)), "chi-square"
    rows, columns = table.shape
    root = np.sign(table[0, 0] - expected[0, 0]) * np.sqrt(statistic)
    return Component(statistic=statistic, df=(rows - 1) * (columns - 1), root=float(root), method=method)


def _fisher(table: np.ndarray) -> float:
    """The two-sided p of a 2 by 2 table. scipy.stats has it too, but takes longer to import than all the tests take."""
    (first_row, second_row), first_column = table.sum(axis=1), table[:, 0].sum()
    corner = np.arange(max(0, first_column - second_row), min(first_row, first_column) + 1)
    cells = np.array([corner, first_row - corner, first_column - corner, second_row - first_column + corner])
    log_chance = -gammaln(cells + 1).sum(axis=0)
    chance = np.exp(log_chance - log_chance.max())
    as_rare = log_chance <= log_chance[corner == table[0, 0]] + 1e-7
    return float(np.clip(chance[as_rare].sum() / chance.sum(), 1e-300, 1))
