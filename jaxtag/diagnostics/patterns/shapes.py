"""The ways in which a failed assumption bends an m-array whose new and old animals have rows of their own.

These are the shapes between periods. The first four patterns are those of Latour, Hoenig and Pollock (2002). The fifth
is that of transients (Pradel et al. 1997), which only recaptures can show, and the last is of the first captures.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxtag.diagnostics.cohorts import stratum_of_code
from jaxtag.diagnostics.m_array import MArray

BETWEEN_PERIODS = ("diagonal", "corner", "rows", "columns", "new rows", "entry")
_WITHIN_PERIODS = ("repeats", "marked", "occasions", "lag")
# A model that leaves less than this share of a shape's variance has absorbed it.
_ABSORBED = 1e-4
# A fishing rate for each year takes up a column in all but its side effect on survival, and an effect of first release
# on the logit scale takes up nearly all of one on the log scale.
NEARLY_ABSORBED = 0.25
# First captures are few beside the rest of a table, so a model that cannot bend them may still leave little of them.
MOSTLY_ABSORBED = 0.02
# Below this variance, a shape rests on about one expected encounter.
LEAST_VARIANCE = 0.5


class Shape(NamedTuple):
    """One way to be off. A positive score means more on the main diagonal, and fewer for the other marked animals."""

    pattern: str
    form: str
    steps: tuple[int, ...]  # the lag, releases or intervals that it concerns
    two_sided: bool


MEMORY = Shape(pattern="returns", form="to the stratum before", steps=(), two_sided=True)


class Bend(NamedTuple):
    """How a shape changes the log of the expected counts. Each array broadcasts to [rows, columns - 1]."""

    shape: Shape
    change: np.ndarray
    least_left: float = _ABSORBED
    # The columns in which new animals are compared with the old ones released beside them, if that is what it does.
    # A poor year lowers both, and so cannot pass for a difference between them.
    compared: np.ndarray | None = None


class Periods(NamedTuple):
    """An m-array's rows and columns, counted in periods where they have sessions, and otherwise in steps."""

    released: np.ndarray  # [rows, 1]; past the last period for the unmarked
    interval: np.ndarray  # [columns - 1] that which each column is in, or closes
    main_diagonal: np.ndarray  # [rows, columns - 1]

    @classmethod
    def of(cls, array: MArray) -> "Periods":
        released = np.where(array.row_is_unmarked, array.period[-1] + 1, array.period[array.row_step])[:, None]
        interval = array.period[array.column_step + 1] - 1
        return cls(released, interval, (interval == released) & (array.column_is_capture | array.is_recovery))

    @property
    def lag(self) -> np.ndarray:
        """[rows, columns - 1] negative unless an interval parts the column from the release."""
        return self.interval - self.released


def patterns_of(array: MArray) -> tuple[str, ...]:
    """The patterns that this kind of data can have."""
    if array.period[-1] < array.steps:
        return _WITHIN_PERIODS + BETWEEN_PERIODS[:5] * bool(array.period[-1])
    patterns = BETWEEN_PERIODS[: 4 if array.is_recovery else 5 + array.row_is_unmarked.any()]
    can_remember = not array.is_recovery and int(stratum_of_code(array.structure).max()) > 0
    return patterns + (MEMORY.pattern,) * can_remember


def open_bends(array: MArray) -> Iterator[Bend]:
    """The shapes of what happens between periods."""
    if not array.period[-1]:
        return
    periods = Periods.of(array)
    # A death that is reported within an interval has, on average, escaped half of that interval's other risks.
    lived = periods.interval + np.where(array.column_is_capture, 1.0, 0.5)
    yield from _by_time_at_large(array, periods, lived)
    yield from _by_release(array, periods)
    yield from _by_interval(array, periods, lived)
    if "entry" in patterns_of(array):
        yield from _by_entry(array)


def _by_time_at_large(array: MArray, periods: Periods, lived: np.ndarray) -> Iterator[Bend]:
    lag, main = periods.lag, periods.main_diagonal
    yield Bend(Shape("diagonal", "against the next", (), True), main - 1.0 * (lag == 1))
    # Animals that were met at once are not there to be met first later. That counts for more where capture is likely.
    for weight in (0, 0.25) if array.is_recovery else (0, 1, 5):
        yield Bend(Shape("diagonal", "against later ones", (), True), main - weight * (lag > 0))
    # A loss that starts any sooner cannot be told from a low main diagonal.
    for age in range(2, lag.max() + 1):
        yield Bend(Shape("corner", "drop", (age,), False), -1.0 * (lag >= age))
        yield Bend(Shape("corner", "decline", (age,), False), -np.maximum(lived - periods.released - age, 0))


def _by_release(array: MArray, periods: Periods) -> Iterator[Bend]:
    old, captures, later = array.row_is_old[:, None], array.column_is_capture, periods.lag >= 0
    releases = np.unique(periods.released[later.any(axis=1)]).tolist()
    chosen = [*((each,) for each in releases), *pairwise(releases)]
    # Only reports of the dead tell deaths at every marking from transients.
    for steps in dict.fromkeys(chosen if captures.all() else [*chosen, tuple(releases)]):
        bend = Bend(Shape("rows", "fewer", steps, False), -1.0 * (np.isin(periods.released, steps) & ~old & later))
        yield bend if array.is_recovery else bend._replace(least_left=NEARLY_ABSORBED, compared=later)
    if not array.is_recovery:
        caught = later & captures
        yield Bend(Shape("new rows", "fewer", (), False), -1.0 * (~old & caught), NEARLY_ABSORBED, caught)
        yield Bend(Shape("corner", "old rows", (), False), -1.0 * (old & later), NEARLY_ABSORBED, later)


def _by_interval(array: MArray, periods: Periods, lived: np.ndarray) -> Iterator[Bend]:
    released, steps = periods.released, int(array.period[-1])

    def exposure(step: int) -> np.ndarray:
        return np.clip(lived - step, 0, 1) * (released <= step)

    for step in range(steps):
        if steps == array.steps:
            yield Bend(
                Shape("columns", "one column", (step,), True), -1.0 * (periods.interval == step), NEARLY_ABSORBED
            )
        yield Bend(Shape("columns", "intervals", (step,), True), -exposure(step))
        if step + 2 < steps:
            yield Bend(Shape("columns", "intervals", (step, step + 1), True), -exposure(step) - exposure(step + 1))
        if step > released.min():
            change = -np.maximum(lived - np.maximum(released, step), 0)
            yield Bend(Shape("columns", "from then on", (step,), True), change)


def _by_entry(array: MArray) -> Iterator[Bend]:
    """A positive score means more first captures."""
    unmarked, occasion = 1.0 * array.row_is_unmarked[:, None], array.column_step + 1
    yield Bend(Shape("entry", "trend", (), True), unmarked * occasion, MOSTLY_ABSORBED)
    for each in range(1, array.steps + 1):
        yield Bend(Shape("entry", "one column", (each,), True), unmarked * (occasion == each), MOSTLY_ABSORBED)
        if each < array.steps:
            yield Bend(Shape("entry", "from then on", (each,), True), unmarked * (occasion >= each), MOSTLY_ABSORBED)
