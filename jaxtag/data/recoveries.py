"""Recovery matrices, held as LDLD histories."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtag.data.covariates import group_table
from jaxtag.data.encounters import first_true
from jaxtag.data.histories import Histories, check_and_set
from jaxtag.data.labels import label
from jaxtag.data.origin import Origin
from jaxtag.data.summary import Summary, describe
from jaxtag.data.symbols import is_return

# The codes of the D columns. The second is not 2, which is a resighting of an animal that keeps its mark.
HARVESTED, RELEASED_ALIVE = "1", "3"
RETURNED_ELSEWHERE = (
    "a tag comes back from another stratum in the year of its release, but animals move only between years",
    "Merge strata between which they move so soon. If such returns are few, enter them in the stratum of release.",
)


class Cohorts(NamedTuple):
    """The rows of one or more recovery matrices."""

    recovered: np.ndarray  # float64 [cohorts, years]; NaN where blank
    released: np.ndarray  # float64 [cohorts]
    year: np.ndarray  # int [cohorts], the column of the release
    covariates: pd.DataFrame
    origin: Origin
    released_alive: np.ndarray | None = None  # as `recovered`
    released_as: np.ndarray | None = None  # [cohorts] the symbol of each release's stratum
    by_symbol: dict[str, np.ndarray] | None = None  # the parts of `recovered` of each stratum and kind


class Recoveries(Histories):
    """Dead recoveries by year of release and year of report.

    `recovered` is a matrix [releases, years], or several [groups, releases, years], and `released` has its shape
    without the years. Row i was released in year i: a year without releases has a row of zeros. Cells before the year
    of release are 0, -1 or NaN, or are left out of the row. `groups` names the matrices, as in `read`.

    `released_alive` has the shape of `recovered`, and counts the fish that were caught and let go without their tag.

    As histories, each row has one 1 in an L column, and at most one report in a D column: 1 (`HARVESTED`) or 3
    (`RELEASED_ALIVE`). Either report ends the history. Where returns were read with a `kind` or a `stratum`, their
    names take the place of the 1s, and `recovered` has the sums over them.
    """

    def __init__(
        self,
        recovered: Any,
        released: Any,
        *,
        groups: Any = None,
        begin_time: float | None = None,
        intervals: Any = None,
        initial_age: Any = None,
        released_alive: Any = None,
    ) -> None:
        origin = Origin()
        matrices, totals = _as_matrices(recovered, released, origin)
        count, releases, years = matrices.shape
        alive = None if released_alive is None else _as_matrices(released_alive, released, origin)[0]
        if alive is not None and alive.shape != matrices.shape:
            raise origin.error("released_alive must have the shape of recovered.")
        group = np.repeat(np.arange(count), releases)
        covariates = name_groups(groups, count, origin).iloc[group].reset_index(drop=True)
        year = np.tile(np.arange(releases), count)
        if count > 1:
            names = np.array([f"{row + 1} of group {each + 1}" for each, row in zip(group, year, strict=True)])
            origin = Origin(numbers=names)
        cohorts = Cohorts(matrices.reshape(-1, years), totals.ravel(), year, covariates, origin)
        cohorts = cohorts._replace(released_alive=None if alive is None else alive.reshape(-1, years))
        _set_cohorts(self, cohorts, begin_time, intervals, initial_age)

    @property
    def recovered(self) -> np.ndarray:
        """Counts [releases, years], or [groups, releases, years] when there are several groups."""
        recovered = self._matrices[0]
        return recovered[0] if len(recovered) == 1 else recovered

    @property
    def released_alive(self) -> np.ndarray | None:
        """Counts of the fish let go alive, in the shape of `recovered`; None if the data have no such returns."""
        if RELEASED_ALIVE not in self.symbols:
            return None
        returned = matrices_of(self, RELEASED_ALIVE)[0]
        return returned[0] if len(returned) == 1 else returned

    @property
    def released(self) -> np.ndarray:
        """Numbers released [releases], or [groups, releases] when there are several groups."""
        released = self._matrices[1]
        return released[0] if len(released) == 1 else released

    @property
    def groups(self) -> pd.DataFrame:
        """The covariates of each matrix."""
        return self.covariates.iloc[self._matrices[2]].reset_index(drop=True)

    def summary(self) -> Summary:
        """What was read: occasions, groups, releases and the recovery matrix."""
        return describe(self, self.encounters("LDLD"), let_go=RELEASED_ALIVE)

    @cached_property
    def n_releases(self) -> int:
        """The rows of each matrix, of which the last may be empty."""
        return int(first_true(self.codes[:, 0::2] > 0).max()) + 1

    @cached_property
    def _matrices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return matrices_of(self)


def from_cohorts(cohorts: Cohorts, **options: Any) -> Recoveries:
    """The readers' constructor."""
    data = Recoveries.__new__(Recoveries)
    _set_cohorts(data, cohorts, **options)
    return data


def _set_cohorts(
    data: Recoveries, cohorts: Cohorts, begin_time: Any, intervals: Any, initial_age: Any, layout: str | None = None
) -> None:
    origin, years = cohorts.origin, cohorts.recovered.shape[1]
    origin.check_size(occasions=years)
    if str(layout or "LDLD").upper() != "LDLD":
        raise origin.error("a recovery matrix holds dead recoveries, so its layout is LDLD. Leave layout out.")
    cells, data.n_releases = _checked_cells(cohorts), int(cohorts.year.max()) + 1
    reports = [HARVESTED]
    if cohorts.released_alive is not None:
        cells = _with_released_alive(cells, cohorts)
        reports.append(RELEASED_ALIVE)
    elif cohorts.by_symbol is not None:
        reports = list(cohorts.by_symbol)
        first, *others = cohorts.by_symbol.values()
        # Each matrix has a last column, as the first has for those never seen again.
        cells = np.column_stack([first, cells[:, -1], *(np.pad(each, ((0, 0), (0, 1))) for each in others)])
    releases = np.full(len(cells), "1") if cohorts.released_as is None else cohorts.released_as
    symbols = ("0", *sorted({*map(str, releases), *reports}))
    cohort, column = np.nonzero(cells)
    if not cohort.size:
        raise origin.error("no animal was released.")
    origin.check_size(rows=cohort.size)
    # One spare pair of columns takes the "report" of those never seen again.
    codes = np.zeros((cohort.size, 2 * years + 2), dtype=np.uint8)
    rows = np.arange(cohort.size)
    codes[rows, 2 * cohorts.year[cohort]] = pd.Index(symbols).get_indexer(releases)[cohort]
    codes[rows, 2 * (column % (years + 1)) + 1] = pd.Index(symbols).get_indexer(reports)[column // (years + 1)]
    if np.ndim(initial_age) == 1 and len(initial_age) * data.n_releases == len(cells):
        initial_age = np.repeat(initial_age, data.n_releases)[cohort]
    covariates = cohorts.covariates.iloc[cohort].reset_index(drop=True)
    codes, freq = np.ascontiguousarray(codes[:, :-2]), cells[cohort, column]
    check_and_set(
        data, codes, symbols, freq, covariates, origin.take(cohort), begin_time, intervals, initial_age, "LDLD"
    )
    if data.intervals is not None and not data.intervals.all():
        raise origin.error("the intervals of a recovery matrix must be above 0.")


def _with_released_alive(cells: np.ndarray, cohorts: Cohorts) -> np.ndarray:
    """The counts [cohorts, 2 × years + 1]: harvested, never returned, and let go alive."""
    assert cohorts.released_alive is not None
    alive = _checked_cells(cohorts._replace(recovered=cohorts.released_alive))[:, :-1]
    unseen = cells[:, -1] - alive.sum(axis=1)
    unseen[np.abs(unseen) < 1e-12 * cohorts.released] = 0
    wrong = "the two kinds of return add up to more than were released"
    cohorts.origin.refuse(
        [(unseen < 0, wrong, "Check that no fish is counted in both matrices.")],
        lambda row: (
            f"released {label(cohorts.released[row])}, harvested {label(cells[row, :-1].sum())}, "
            f"let go alive {label(alive[row].sum())}"
        ),
    )
    return np.column_stack([cells[:, :-1], unseen, alive])


def are_recoveries(data: Histories) -> bool:
    """Whether histories from elsewhere have the form that `Recoveries` describes."""
    releases, reports = ((data.codes[:, side::2] > 0).sum(axis=1) for side in (0, 1))
    return data.layout == "LDLD" and bool(((releases == 1) & (reports <= 1) & (data.freq >= 0)).all())


def are_plain(data: Recoveries) -> bool:
    """Whether one matrix for each group says all: there are no strata, and only one kind of return."""
    return set(data.symbols) <= {"0", ".", HARVESTED}


def matrices_of(data: Recoveries, code: str | None = None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Deaths, or a code's reports, [groups, releases, years]; released [groups, releases]; a row of each group."""
    keys = [data.covariates[name] for name in data.covariates.columns] + [pd.Series(data.initial_age)]
    group = pd.Series(data.freq).groupby(keys, observed=True, dropna=False, sort=False).ngroup().to_numpy()
    _, examples, group = np.unique(group, return_index=True, return_inverse=True)
    is_code = is_return(data.symbols, RELEASED_ALIVE) if code is None else np.array(data.symbols) == code
    year, report = first_true(data.codes[:, 0::2] > 0), first_true(is_code[data.codes[:, 1::2]])
    cells = np.zeros((len(examples), data.n_releases, data.codes.shape[1] // 2 + 1))
    np.add.at(cells, (group, year, report), data.freq)
    return cells[..., :-1], cells.sum(axis=-1), examples


def name_groups(groups: Any, count: int, origin: Origin, what: str = "recovery matrices") -> pd.DataFrame:
    """A row of covariates for each of `count` matrices."""
    if groups is None:
        return group_table(range(1, count + 1), origin) if count > 1 else pd.DataFrame(index=pd.RangeIndex(1))
    table = group_table(groups, origin)
    if len(table) != count:
        raise origin.error(f"groups names {len(table)} groups, but there are {count} {what}. Name each one.")
    return table


def _checked_cells(cohorts: Cohorts) -> np.ndarray:
    """The counts [cohorts, years + 1], with those never seen again in the last column."""
    recovered, released = cohorts.recovered, cohorts.released
    early = np.arange(recovered.shape[1]) < cohorts.year[:, None]
    blank = np.isnan(recovered)
    empty = blank | (recovered == 0) | (recovered == -1)
    counts = np.where(early | (empty & (released == 0)[:, None]), 0.0, recovered)
    with np.errstate(over="ignore", invalid="ignore"):
        unseen = released - np.nansum(counts, axis=1)
    unseen[np.abs(unseen) < 1e-12 * released] = 0
    valid = np.isfinite(released) & (released >= 0)
    cohorts.origin.refuse(
        [
            (~valid, "the number released is missing or negative", "Enter it, with 0 for a year without releases."),
            (
                (early & ~empty).any(axis=1),
                "there are recoveries before the year of release",
                "Put each count under the year of its recovery, and leave the earlier cells blank. "
                "A year without releases needs a row of zeros, unless a column gives the year of each release.",
            ),
            (
                np.isnan(counts).any(axis=1),
                "a count is missing in or after the year of release",
                "Write 0 for a year without recoveries, and put each count under the year of its recovery.",
            ),
            ((counts < 0).any(axis=1), "a count of recoveries is negative", "Correct the count."),
            (
                valid & (unseen < 0),
                "there are more recoveries than releases",
                "Check the number released, and that no column holds a total.",
            ),
        ],
        lambda row: (
            f"released {label(released[row]) or '-'}, recovered "
            + " ".join(label(count) or "-" for count in recovered[row])
        ),
    )
    return np.column_stack([counts, unseen])


def _as_matrices(recovered: Any, released: Any, origin: Origin) -> tuple[np.ndarray, np.ndarray]:
    shapes = (
        "recovered must be [releases, years] with released [releases], "
        "or [groups, releases, years] with released [groups, releases]"
    )
    origin.check_size(occasions=_years_given(recovered))
    try:
        totals = np.array(released, dtype=float)
        given = np.asarray(recovered) if hasattr(recovered, "__array__") else recovered
        matrices = [given] if totals.ndim == 1 else given
        stacked = np.array([_square(matrix) for matrix in matrices])
    except (TypeError, IndexError, KeyError, ValueError):
        raise origin.error(f"{shapes}, all numbers.") from None
    totals = np.atleast_2d(totals)
    if stacked.ndim != 3 or stacked.shape[:2] != totals.shape or not stacked.size:
        raise origin.error(f"{shapes}. Their shapes do not agree.")
    if stacked.shape[1] > stacked.shape[2]:
        raise origin.error(
            f"there are {stacked.shape[1]} years of release but only {stacked.shape[2]} of recovery. "
            "Rows are releases, and columns are years of recovery."
        )
    return stacked, totals


def _years_given(recovered: Any) -> int:
    """The longer side of the first matrix, found without copying it."""
    sizes: list[int] = []
    while isinstance(recovered, list | tuple) and recovered and len(sizes) < 3:
        sizes, recovered = [*sizes, len(recovered)], recovered[0]
    return max([*sizes, *getattr(recovered, "shape", ())][-2:], default=0)


def _square(matrix: Any) -> np.ndarray:
    """A matrix whose rows may start at their own year of release."""
    rows = [np.array(row, dtype=float) for row in (np.asarray(matrix) if hasattr(matrix, "__array__") else matrix)]
    if all(len(row) == len(rows[0]) - year for year, row in enumerate(rows)):
        rows = [np.concatenate([np.zeros(year), row]) for year, row in enumerate(rows)]
    return np.array(rows)
