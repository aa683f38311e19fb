"""Score statistics for the shapes of residuals.

A shape is a way in which the log of the expected counts could be off. What the model could absorb of it is projected
out, and the residuals' sum along the rest, over its standard deviation, is its score.
"""

from itertools import chain

import numpy as np
from scipy import sparse

from jaxtag.diagnostics.m_array import MArray
from jaxtag.diagnostics.patterns.judging import Judge, Test
from jaxtag.diagnostics.patterns.shapes import LEAST_VARIANCE, Bend, Periods, Shape, open_bends, patterns_of
from jaxtag.diagnostics.patterns.within_periods import closed_bends
from jaxtag.diagnostics.samples import real_sample
from jaxtag.errors import JaxtagError
from jaxtag.fitting.covariance import Uncertainty

# A model that leaves less than this share of the main diagonal's variance has absorbed it.
_DIAGONAL_ABSORBED = 1e-2
# The table decides an estimate if it holds at least this share of the information about it.
_DECIDING_SHARE = 0.5
_STEP, _MOST_VALUES, _ROWS_AT_ONCE = 1e-5, 100_000_000, 100_000


class PatternTests:
    """The tests for one fit. `start` is any valid point well inside the limits of the parameters."""

    def __init__(self, array: MArray, coef: np.ndarray, start: np.ndarray, uncertainty: Uncertainty) -> None:
        self._array, cells = array, int(array.exists.sum())
        if cells * (len(coef) + 8 * array.steps) > _MOST_VALUES:
            raise JaxtagError(f"the m-array has too many cells ({cells:,}) to search for patterns. Pool occasions.")
        self._expected, slopes = _linearised(array, coef, start)
        root = np.sqrt(self._expected)
        inverse = np.where(root > 1e-6, 1 / np.maximum(root, 1e-6), 0)
        moves = (slopes * inverse)[:, array.exists]
        if not array.rows_are_uniform and len(uncertainty.root) == len(moves):
            moves = _decided_by_table(moves, uncertainty)
        self._is_marked = ~array.row_is_unmarked[np.nonzero(array.exists)[0]]
        self._model = _basis(moves)
        self._model_of_marked = self._model if self._is_marked.all() else _basis(moves * self._is_marked)
        self._within: dict[bytes, tuple[sparse.csr_array, np.ndarray]] = {}
        has_first_interval_effect = _absorbs_diagonal(array, self._expected[:, :-1], (slopes * inverse**2)[..., :-1])

        shapes, directions = [], []
        absorbed: dict[str, list[bool]] = {name: [] for name in patterns_of(array)}
        for bend in chain(open_bends(array), closed_bends(array, self._expected)):
            shape, (whole, left) = bend.shape, self._projected(bend)
            if whole @ whole < (1e-12 if bend.compared is None else LEAST_VARIANCE):
                continue
            variance = left @ left
            gone = variance <= bend.least_left * (whole @ whole)
            gone |= shape.pattern == "diagonal" and has_first_interval_effect
            absorbed[shape.pattern].append(bool(gone))
            if not gone and variance >= LEAST_VARIANCE:
                shapes.append(shape)
                directions.append(left / np.sqrt(variance))
        self.absorbed = {name: bool(each) and all(each) for name, each in absorbed.items()}
        units = np.array(directions).reshape(len(directions), cells)
        self._judge, self._weights = Judge(shapes, units), units * inverse[array.exists]

    def scores(self, raw: np.ndarray) -> np.ndarray:
        """[data sets, shapes] from raw residuals [data sets, rows, columns]."""
        return raw[:, self._array.exists] @ self._weights.T

    def add(self, shape: Shape) -> None:
        """Also judge a last score, which comes from outside the m-array and is independent of it."""
        self._judge = self._judge.with_independent(shape)

    def judge(self, observed: np.ndarray, simulated: np.ndarray) -> dict[str, Test]:
        """Each pattern's test from scores [shapes] and [replicates, shapes], the strongest first."""
        tests = self._judge.tests(observed, simulated)
        return tests | {name: Test(None, absorbed=each) for name, each in self.absorbed.items() if name not in tests}

    def _vector(self, change: np.ndarray) -> np.ndarray:
        """[cells] the Pearson residuals that a small change in the log of the expected encounters would give."""
        expected = self._expected
        share = expected / np.maximum(expected.sum(axis=1, keepdims=True), 1e-300)
        change = np.pad(np.broadcast_to(change, (len(expected), expected.shape[1] - 1)).astype(float), ((0, 0), (0, 1)))
        # The animals never seen again make up the difference, as the releases are given.
        change[:, -1] = -np.sum(change * share, axis=1) / np.maximum(share[:, -1], 1e-3)
        return (_centred(change, expected) * np.sqrt(expected))[self._array.exists]

    def _projected(self, bend: Bend) -> tuple[np.ndarray, np.ndarray]:
        """A shape's vector, and what the model leaves of it."""
        whole = self._vector(bend.change)
        # A shape of the marked animals alone is tested on them alone, so that a poor model of entry cannot pass for it.
        model = self._model if whole[~self._is_marked].any() else self._model_of_marked
        if bend.compared is not None:
            shared, model = self._within_releases(bend.compared)
            whole = whole - shared @ (shared.T @ whole)
        return whole, whole - model @ (model.T @ whole)

    def _within_releases(self, columns: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """Unit vectors [cells, releases] that move a release's new and old animals alike, and the model less those."""
        if columns.tobytes() not in self._within:
            vector, release = self._vector(columns), self._array.row_release[np.nonzero(self._array.exists)[0]]
            length = np.sqrt(np.maximum(np.bincount(release, vector**2), 1e-12))
            shared = sparse.csr_array((vector / length[release], (np.arange(len(vector)), release)))
            model = self._model_of_marked
            self._within[columns.tobytes()] = shared, _basis((model - shared @ (shared.T @ model)).T)
        return self._within[columns.tobytes()]


def _basis(vectors: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span the rows."""
    columns, values, _ = np.linalg.svd(vectors.T, full_matrices=False)
    return columns[:, values > 1e-7 * max(values.max(initial=0), 1)]


def _decided_by_table(moves: np.ndarray, uncertainty: Uncertainty) -> np.ndarray:
    """Of the ways [coefficients, cells] in which the model can move the residuals, those that the table decides.

    The slope of an individual covariate can bend the table as transients or heterogeneity do. But it is estimated from
    the animals' own values, which the table pools, so it is not free to absorb them.
    """
    _, roots, directions = np.linalg.svd(uncertainty.root.T @ moves, full_matrices=False)
    return np.vstack([directions[roots**2 >= _DECIDING_SHARE], uncertainty.ridge.T @ moves])


def _centred(values: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Values [..., rows, columns] less the mean of each row."""
    total = np.maximum(expected.sum(axis=-1, keepdims=True), 1e-300)
    return values - np.sum(values * expected, axis=-1, keepdims=True) / total


def _absorbs_diagonal(array: MArray, expected: np.ndarray, log_slopes: np.ndarray) -> bool:
    """Whether the model can move the main diagonal against the rest of each row, leaving out those never seen again."""
    periods = Periods.of(array)
    expected = expected * (periods.lag >= 0)
    whole = (_centred(periods.main_diagonal, expected) * np.sqrt(expected)).ravel()
    model = _basis((_centred(log_slopes, expected) * np.sqrt(expected)).reshape(len(log_slopes), whole.size))
    return bool(np.sum((model.T @ whole) ** 2) > (1 - _DIAGONAL_ABSORBED) * (whole @ whole))


def _linearised(array: MArray, coef: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The expected counts near the fit, and their slopes [coefficients, rows, columns].

    A little way in from any boundary, so that an estimate which sits on one still counts as free to absorb a shape.
    """
    structure, inside = array.structure, np.clip(coef, start - 5, start + 5)
    for shrink in (0.01, 0.2, 0.6, 1.0):
        point = inside + shrink * (start - inside)
        expected = array.counts(real_sample(structure), point[None]).expected[0]
        if expected.min() > -1e-9:
            break
    slopes, most = np.zeros((len(coef), *array.shape)), max(1, _ROWS_AT_ONCE // len(structure.population.data))
    for first in range(0, len(coef), most):
        steps = _STEP * np.eye(len(coef))[first : first + most]
        copies = real_sample(structure, np.ones((2 * len(steps), 1)))
        above, below = np.split(array.counts(copies, point + np.vstack([steps, -steps])).expected, 2)
        slopes[first : first + most] = (above - below) / (2 * _STEP)
    return np.maximum(expected, 0), slopes
