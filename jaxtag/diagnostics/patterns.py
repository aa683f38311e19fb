"""Tests for the four patterns of residuals in Latour, Hoenig and Pollock (2002).

A pattern is a few shapes, each a way in which the log of the expected counts could be off. What the model could absorb
of a shape is projected out, and the residuals' sum along the rest, over its standard deviation, is a score statistic.
A pattern's statistic is the largest of its shapes'. Its distribution comes from the bootstrap.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from jaxtag.diagnostics.m_array import MArray
from jaxtag.diagnostics.samples import real_sample
from jaxtag.errors import JaxtagError

PATTERNS = ("diagonal", "corner", "rows", "columns")
# A model that leaves less than this share of a shape's variance has absorbed it.
_ABSORBED, _DIAGONAL_ABSORBED = 1e-4, 1e-2
# A fishing rate for each year takes up a column in all but its side effect on survival.
_COLUMN_ABSORBED = 0.25
# Below this variance, a shape rests on about one expected encounter.
_LEAST_VARIANCE = 0.5
_STEP, _MOST_VALUES, _ROWS_AT_ONCE = 1e-5, 100_000_000, 100_000


class Shape(NamedTuple):
    """One way to be off. A positive score means more encounters on the main diagonal, and fewer for any other form."""

    pattern: str
    form: str
    steps: tuple[int, ...]  # the lag, releases or interval that it concerns
    two_sided: bool


class Test(NamedTuple):
    """A pattern's result. Where it cannot be tested there is no shape, and `absorbed` tells if the model is why."""

    shape: Shape | None
    score: float = np.nan
    p_value: float = np.nan
    absorbed: bool = False
    explained_by: str | None = None  # a stronger pattern that leaves nothing of this one


def _main_diagonal(array: MArray) -> np.ndarray:
    return (array.lag == 0) & (array.column_is_capture | array.is_recovery)


def _shapes(array: MArray) -> Iterator[tuple[Shape, np.ndarray]]:
    lag, released, met = array.lag, array.row_step[:, None], array.column_step[None, :]
    main = _main_diagonal(array)
    yield Shape("diagonal", "against the next", (), True), main - 1.0 * (lag == 1)
    # Animals that were met at once are not there to be met first later. That counts for more where capture is likely.
    for weight in (0, 0.25) if array.is_recovery else (0, 1, 5):
        yield Shape("diagonal", "against later ones", (), True), main - weight * (lag > 0)
    # A death that is reported within an interval has, on average, escaped half of that interval's other risks.
    lived = met + np.where(array.column_is_capture, 1.0, 0.5)
    # A loss that starts any sooner cannot be told from a low main diagonal.
    for age in range(2, lag.max() + 1):
        yield Shape("corner", "drop", (age,), False), -1.0 * (lag >= age)
        yield Shape("corner", "decline", (age,), False), -np.maximum(lived - released - age, 0)
    releases = np.unique(array.row_step).tolist()
    for steps in dict.fromkeys([*((each,) for each in releases), *pairwise(releases), tuple(releases)]):
        yield Shape("rows", "fewer", steps, False), -1.0 * np.isin(released, steps)
    for step in range(array.steps):
        yield Shape("columns", "one column", (step,), True), -1.0 * (met == step)
        yield Shape("columns", "one interval", (step,), True), -np.clip(lived - step, 0, 1) * (released <= step)
        if step > releases[0]:
            yield Shape("columns", "from then on", (step,), True), -np.maximum(lived - np.maximum(released, step), 0)


class PatternTests:
    """The tests for one fit. `start` is any valid point well inside the limits of the parameters."""

    def __init__(self, array: MArray, coef: np.ndarray, start: np.ndarray) -> None:
        self.exists, cells = array.exists, int(array.exists.sum())
        if cells * (len(coef) + 7 * array.steps) > _MOST_VALUES:
            raise JaxtagError(f"the m-array has too many cells ({cells:,}) to search for patterns. Pool occasions.")
        expected, slopes = _linearised(array, coef, start)
        root = np.sqrt(expected)
        inverse = np.where(root > 1e-6, 1 / np.maximum(root, 1e-6), 0)
        model = _basis((slopes * inverse)[:, self.exists])
        share = expected / np.maximum(expected.sum(axis=1, keepdims=True), 1e-300)

        self.shapes, self.absorbed, directions = [], dict.fromkeys(PATTERNS, True), []
        has_first_interval_effect = _absorbs_diagonal(array, expected[:, :-1], (slopes * inverse**2)[..., :-1])
        for shape, values in _shapes(array):
            change = np.pad(np.broadcast_to(values, array.lag.shape).astype(float), ((0, 0), (0, 1)))
            # The animals never seen again make up the difference, as the releases are given.
            change[:, -1] = -np.sum(change * share, axis=1) / np.maximum(share[:, -1], 1e-3)
            whole = (_centred(change, expected) * root)[self.exists]
            left = whole - model @ (model.T @ whole)
            variance, least = left @ left, _COLUMN_ABSORBED if shape.form == "one column" else _ABSORBED
            if variance <= least * (whole @ whole) or (shape.pattern == "diagonal" and has_first_interval_effect):
                continue
            self.absorbed[shape.pattern] = False
            if variance >= _LEAST_VARIANCE:
                self.shapes.append(shape)
                directions.append(left / np.sqrt(variance))
        self.directions = np.array(directions).reshape(len(directions), cells)
        self._weights = self.directions * inverse[self.exists]

    def scores(self, raw: np.ndarray) -> np.ndarray:
        """[data sets, shapes] from raw residuals [data sets, rows, columns]."""
        return raw[:, self.exists] @ self._weights.T

    def judge(self, observed: np.ndarray, simulated: np.ndarray, alpha: float) -> dict[str, Test]:
        """Each pattern's test from scores [shapes] and [replicates, shapes], the strongest first."""
        scores = np.vstack([observed, simulated])
        own = {name: np.flatnonzero([shape.pattern == name for shape in self.shapes]) for name in PATTERNS}
        two_sided = np.array([shape.two_sided for shape in self.shapes], dtype=bool)

        def strongest(scores: np.ndarray, among: np.ndarray) -> tuple[int, float]:
            sizes = np.where(two_sided[among], np.abs(scores[:, among]), scores[:, among])
            largest = sizes.max(axis=1)
            return int(among[sizes[0].argmax()]), float(np.mean(largest >= largest[0] - 1e-9))

        found = {name: strongest(scores, among) for name, among in own.items() if len(among)}

        def rank(name: str) -> tuple[bool, float]:
            # Bootstrap p-values tie at their floor, so a normal tail orders them, allowing for the number of shapes.
            best, p_value = found[name]
            size = abs(observed[best]) if two_sided[best] else observed[best]
            return p_value > alpha, log_ndtr(-size) + np.log(np.sum(1 + two_sided[own[name]]))

        tests: dict[str, Test] = {}
        causes: list[int] = []
        for name in sorted(found, key=rank):
            best, p_value = found[name]
            explained_by = None
            if p_value <= alpha and causes:
                rest, distinguishable = self._given(scores, causes)
                among = own[name][distinguishable[own[name]]]
                # A shape only approximates its violation, and in a large study a small remainder is significant.
                mostly_gone = np.abs(rest[0, among]).max(initial=0) < abs(observed[best]) / 2
                if mostly_gone or strongest(rest, among)[1] > alpha:
                    explained_by = self.shapes[causes[0]].pattern
            if p_value <= alpha and explained_by is None:
                causes = self._with_more_of_its_kind(observed, [*causes, best], two_sided)
            tests[name] = Test(self.shapes[best], float(observed[best]), p_value, explained_by=explained_by)
        return tests | {name: Test(None, absorbed=self.absorbed[name]) for name in PATTERNS if name not in tests}

    def _with_more_of_its_kind(self, observed: np.ndarray, causes: list[int], two_sided: np.ndarray) -> list[int]:
        """Add shapes of the last cause's pattern, such as a second bad release, while they best explain the rest."""
        while True:
            [rest], distinguishable = self._given(observed[None], causes)
            sizes = np.maximum(rest, -rest * two_sided) * distinguishable
            if sizes.max() < 2 or self.shapes[sizes.argmax()].pattern != self.shapes[causes[-1]].pattern:
                return causes
            causes = [*causes, int(sizes.argmax())]

    def _given(self, scores: np.ndarray, causes: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The scores that are left once some shapes are allowed for, and which shapes differ enough from those."""
        correlation = self.directions[causes] @ self.directions.T
        slopes = np.linalg.lstsq(correlation[:, causes], correlation, rcond=None)[0]
        variance = 1 - np.sum(slopes * correlation, axis=0)
        return (scores - scores[:, causes] @ slopes) / np.sqrt(np.maximum(variance, 0.02)), variance > 0.02


def _basis(vectors: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span the rows."""
    columns, values, _ = np.linalg.svd(vectors.T, full_matrices=False)
    return columns[:, values > 1e-7 * max(values.max(initial=0), 1)]


def _centred(values: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Values [..., rows, columns] less the mean of each row."""
    total = np.maximum(expected.sum(axis=-1, keepdims=True), 1e-300)
    return values - np.sum(values * expected, axis=-1, keepdims=True) / total


def _absorbs_diagonal(array: MArray, expected: np.ndarray, log_slopes: np.ndarray) -> bool:
    """Whether the model can move the main diagonal against the rest of each row, leaving out those never seen again."""
    whole = (_centred(_main_diagonal(array), expected) * np.sqrt(expected)).ravel()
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
