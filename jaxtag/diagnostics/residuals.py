"""Residuals of an m-array, those that a model forces to zero, and Pearson's chi-square."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, xlogy

from jaxtag.diagnostics.m_array import Counts, MArray
from jaxtag.diagnostics.samples import real_sample
from jaxtag.fitting.maximum_likelihood import Estimator
from jaxtag.fitting.search.local import LocalSearch

KINDS = ("raw", "pearson", "deviance")
LEAST_EXPECTED = 2.0
# In animals. The optimiser stops well within this.
_ZERO = 1e-5


def residuals(observed: np.ndarray, expected: np.ndarray, kind: str) -> np.ndarray:
    """Observed minus expected; or that over the root of the expected; or the signed root of the cell's deviance."""
    raw, divisor = observed - expected, np.maximum(expected, 1e-300)
    if kind == "raw":
        return raw
    if kind == "pearson":
        # Rounding leaves a trace in the last cell of a row whose animals are all sure to be met again.
        return np.where(np.abs(raw) < 1e-9, 0, raw / np.sqrt(divisor))
    return np.sign(raw) * np.sqrt(2 * np.maximum(xlogy(observed, observed) - xlogy(observed, divisor) - raw, 0))


def table_deviance(counts: Counts) -> np.ndarray:
    """[data sets] the deviance of the m-array."""
    return np.sum(residuals(*counts, "deviance") ** 2, axis=(1, 2))


class Parts(NamedTuple):
    """Something about each cell and each sum of an m-array. Sums leave out the animals never seen again."""

    cells: np.ndarray  # [rows, columns]
    rows: np.ndarray  # [rows]
    columns: np.ndarray  # [groups + 1, columns - 1]; the last is over all groups


def with_sums(array: MArray, cells: np.ndarray) -> Parts:
    """Counts [rows, columns] with their sums."""
    member = np.vstack([array.row_group == np.arange(len(array.groups))[:, None], np.ones(len(cells), dtype=bool)])
    return Parts(cells, cells[:, :-1].sum(axis=1), member @ cells[:, :-1])


def forced_parts(array: MArray, estimator: Estimator, coef: np.ndarray, counts: Counts, is_maximum: bool) -> Parts:
    """The residuals that are zero at `coef`, and stay zero when the counts are nudged and fitted again.

    This asks the fit itself, so it holds for any family and on a boundary, and a cell that merely happens to match is
    not taken for a forced one. Away from a maximum, only what the model rules out is found.
    """
    structure = array.structure

    def vanishing(observed: np.ndarray, expected: np.ndarray) -> list[np.ndarray]:
        pairs = zip(with_sums(array, observed), with_sums(array, expected), strict=True)
        return [np.abs(seen - fitted) <= _ZERO + 1e-8 * fitted for seen, fitted in pairs]

    found = vanishing(counts.observed[0], counts.expected[0])
    found = [zero & (cells > 0) for zero, cells in zip(found, with_sums(array, 1.0 * array.exists), strict=True)]
    if not any(each.any() for each in found):
        return Parts(*found)

    # A tiny expected count is forced only if a boundary or a fixed value is why: far corners are tiny of themselves.
    start, can_refit = estimator.start(structure), is_maximum and structure.size > 0
    inside = 0.999 * np.clip(coef, start - 7, start + 7) + 0.001 * start
    nearby = with_sums(array, array.counts(real_sample(structure), inside[None]).expected[0])
    for zero, fitted, off_boundary in zip(found, with_sums(array, counts.expected[0]), nearby, strict=True):
        zero &= np.where(fitted <= _ZERO, fitted <= 0.01 * np.abs(off_boundary), can_refit)
    if can_refit:
        freq = np.abs(structure.population.data.freq)
        factors = np.random.default_rng(0).uniform(0.98, 1.02, (2, len(freq)))
        objectives = [estimator.layout.objective(structure, estimator.layout.weights(freq * each)) for each in factors]
        points = np.array([LocalSearch(each, estimator.space(structure)).run(coef).point for each in objectives])
        for nudged in zip(*array.counts(real_sample(structure, factors), points), strict=True):
            found = [before & still for before, still in zip(found, vanishing(*nudged), strict=True)]
    return Parts(*found)


class Pearson(NamedTuple):
    """Pearson's chi-square, over pooled cells and over all of them."""

    pooled: float
    df: int
    p_value: float
    unpooled: float


def pearson(observed: np.ndarray, expected: np.ndarray, k: int) -> Pearson:
    """For counts [rows, columns] under a model of k parameters. The p-value is NaN if no degree of freedom is left."""
    statistic, df = 0.0, -k
    for seen, fitted in zip(observed, expected, strict=True):
        pool = _pools(fitted)
        statistic += float(np.sum(residuals(np.bincount(pool, seen), np.bincount(pool, fitted), "pearson") ** 2))
        df += int(pool.max())
    unpooled = float(np.sum(residuals(observed, expected, "pearson") ** 2))
    return Pearson(statistic, df, float(chdtrc(df, statistic)) if df > 0 else np.nan, unpooled)


def _pools(expected: np.ndarray) -> np.ndarray:
    """Number the pools of one row: from its right end, neighbours join until they expect enough."""
    pool, number, held = np.zeros(len(expected), dtype=int), 0, 0.0
    for column in reversed(range(len(expected))):
        pool[column], held = number, held + expected[column]
        if held >= LEAST_EXPECTED:
            number, held = number + 1, 0.0
    # What is left over at the left end joins its neighbour.
    return np.minimum(pool, max(number - 1, 0))
