"""Joining the returns of fish that were let go alive to those of fish that were harvested."""

from dataclasses import replace

import numpy as np

from jaxtag.data.encounters import first_true
from jaxtag.data.histories import Histories
from jaxtag.data.labels import label
from jaxtag.data.recoveries import Cohorts, Recoveries, are_plain, from_cohorts, matrices_of


def with_released_alive(harvested: Histories, alive: Histories) -> Recoveries:
    """Recoveries with both kinds of return, from two sets of matrices of the same releases."""
    for data in (harvested, alive):
        if not isinstance(data, Recoveries) or not are_plain(data):
            raise data.origin.error("with released_alive, each of the two files must hold plain recovery matrices.")
    assert isinstance(harvested, Recoveries) and isinstance(alive, Recoveries)
    (dead, released, examples), (let_go, also_released, others) = matrices_of(harvested), matrices_of(alive)
    if dead.shape[1:] != let_go.shape[1:] or harvested.begin_time != alive.begin_time:
        raise alive.origin.error(
            f"it has {_span(alive, let_go)}, but {harvested.source} has {_span(harvested, dead)}. "
            "Give both the same years."
        )
    groups, other_groups = _groups(harvested, examples), _groups(alive, others)
    if sorted(groups) != sorted(other_groups):
        raise alive.origin.error(
            f"its groups are not those of {harvested.source}. Give both the same columns and labels."
        )
    order = [other_groups.index(group) for group in groups]
    let_go, also_released = let_go[order], also_released[order].ravel()
    count, releases, years = dead.shape
    group, year = np.repeat(np.arange(count), releases), np.tile(np.arange(releases), count)
    remedy = "Both matrices come from the same tagged fish, so give each the whole number released."
    alive.origin.take(_rows(alive, others[order], releases)).refuse(
        [
            (
                ~np.isclose(released.ravel(), also_released),
                f"the number released differs from {harvested.source}",
                remedy,
            )
        ],
        lambda row: f"{label(also_released[row])} against {label(released.ravel()[row])}",
    )
    cohorts = Cohorts(
        dead.reshape(-1, years),
        released.ravel(),
        year,
        harvested.covariates.iloc[examples[group]].reset_index(drop=True),
        harvested.origin.take(_rows(harvested, examples, releases)),
        let_go.reshape(-1, years),
    )
    ages = harvested.initial_age[examples]
    both = from_cohorts(cohorts, begin_time=harvested.begin_time, intervals=harvested.intervals, initial_age=ages)
    notes = (*harvested.notes, *alive.notes, f"The fish that were let go alive are those of {alive.source}.")
    warnings = (*harvested.warnings, *alive.warnings)
    if np.array_equal(dead, let_go):
        warnings += (f"{alive.source}: its returns are those of {harvested.source}. Check that it is the right file.",)
    both.remarks = replace(harvested.remarks, notes=tuple(dict.fromkeys(notes)), warnings=warnings)
    return both


def _span(data: Histories, matrices: np.ndarray) -> str:
    return f"{matrices.shape[1]} releases and {matrices.shape[2]} years from {label(data.begin_time)}"


def _groups(data: Histories, rows: np.ndarray) -> list[tuple[str, ...]]:
    frame = data.covariates.iloc[rows]
    names = sorted(frame.columns, key=str.casefold)
    return [
        (label(data.initial_age[row]), *(label(frame[name].iloc[at]) for name in names)) for at, row in enumerate(rows)
    ]


def _rows(data: Histories, examples: np.ndarray, releases: int) -> np.ndarray:
    """For each group and year of release a row of the data, by which an error can name its line."""
    year, groups = first_true(data.codes[:, 0::2] > 0), _groups(data, np.arange(len(data)))
    found = dict(zip(zip(groups, year.tolist(), strict=True), range(len(data)), strict=True))
    return np.array([found.get((groups[row], each), row) for row in examples for each in range(releases)])
