"""Doubts about occasions that a model takes to be like the others: those with no captures, and unequal intervals."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from jaxtag.design.distinct import codes_of, distinct
from jaxtag.design.parameter_design import Design, once_for_each_design
from jaxtag.design.population import Population, time_label
from jaxtag.engine.structure import Animals, Structure
from jaxtag.formulas.levels import label

# A group that has this many captures both before and after an occasion is not missed on it by chance.
_USUAL_CATCH = 10
# Intervals whose lengths differ by less than this factor are alike.
_ALIKE = 1.25
_MOST_NAMED = 6


class _Gap(NamedTuple):
    """The occasions on which none of some animals was caught."""

    occasions: list[int]
    rows: np.ndarray  # of the data
    levels: dict[str, object]  # what the animals share, unless they are all of them


_GAPS: WeakKeyDictionary[Animals, dict[tuple[str, ...], list[_Gap]]] = WeakKeyDictionary()


def occasion_cautions(structure: Structure) -> list[str]:
    """Sentences for the warnings of any result of this model."""
    return [*_without_captures(structure), *(each for design in structure.designs for each in _unequal_shares(design))]


def _without_captures(structure: Structure) -> list[str]:
    """The occasions on which capture is estimated and nothing was caught, of all the animals or else of one group."""
    designs = _capture_designs(structure)
    population = structure.population
    if not designs or not population.recaptures or population.following is not None:
        return []
    found = []
    for gap in _gaps_of(structure.animals, _grouping_columns(structure)):
        if occasions := [each for each in gap.occasions if _is_estimated(structure, designs, gap.rows, each)]:
            found.append(_caution(population, designs[0].name, occasions, gap.levels))
    return found[:_MOST_NAMED]


def _gaps_of(animals: Animals, columns: tuple[str, ...]) -> list[_Gap]:
    """They are kept, as the models of a selection share their animals."""
    known = _GAPS.setdefault(animals, {})
    if columns not in known:
        uncaught = np.flatnonzero(animals.catches == 0).tolist()
        everyone = _Gap(occasions=uncaught, rows=np.arange(len(animals.population.data)), levels={})
        known[columns] = [everyone, *(_gaps_of_groups(animals, columns) if columns else ())]
    return known[columns]


def _gaps_of_groups(animals: Animals, columns: tuple[str, ...]) -> Iterator[_Gap]:
    """Among the occasions on which some other animal was caught."""
    population = animals.population
    table = population.data.covariates
    group, examples = distinct((codes_of(table[name]) for name in columns), len(table))
    worked = np.flatnonzero(animals.catches > 0)
    weights = np.abs(population.data.freq)
    captures = animals.paths.captures(animals.events)[worked]
    by_group = np.array([np.bincount(group[row], weights[row], len(examples)) for row in captures])
    for index in np.flatnonzero((by_group == 0).any(axis=0)):
        is_gap = _is_gap(by_group[:, index])
        if population.sessions:
            session = np.unique(population.session[worked], return_inverse=True)[1]
            is_gap |= _is_gap(np.bincount(session, by_group[:, index]))[session]
        if is_gap.any():
            levels = {name: table[name].iloc[examples[index]] for name in columns}
            yield _Gap(occasions=worked[is_gap].tolist(), rows=np.flatnonzero(group == index), levels=levels)


def _capture_designs(structure: Structure) -> list[Design]:
    """That of the first probability that acts on the occasions, and of any that by default is the same as it."""
    designs = [
        design
        for design in structure.all_designs
        if design.parameter.at == "occasion" and design.parameter.kind == "probability"
    ]
    return [design for design in designs if designs[0].name in (design.name, design.parameter.same)]


def _grouping_columns(structure: Structure) -> tuple[str, ...]:
    """The factors of the data that the model tells animals apart by, leaving out those of random terms."""
    population = structure.population
    used = [
        population.resolve(name)
        for design in structure.designs
        for name in design.variables
        if name not in design.formula.random
    ]
    table = population.data.covariates
    factors = [name for kind, name in used if kind == "covariate" and table[name].dtype == "category"]
    return tuple(dict.fromkeys([*population.groups, *factors]))


def _is_gap(catches: np.ndarray) -> np.ndarray:
    """Which are zeros that have a usual catch as the nearest on each side."""
    met = np.flatnonzero(catches)
    after = np.searchsorted(met, np.arange(len(catches)))
    padded = np.pad(catches[met], (1, 2))
    return (catches == 0) & (np.minimum(padded[after], padded[after + 1]) >= _USUAL_CATCH)


def _is_estimated(structure: Structure, designs: Sequence[Design], rows: np.ndarray, occasion: int) -> bool:
    """Whether any of these rows of the data could have been caught on an occasion, at a chance that is not fixed."""
    paths = structure.animals.paths
    step = occasion - 1
    if occasion >= structure.population.encounters.live.shape[1]:
        return False
    for design in designs:
        if design.parameter.within_session and not structure.population.visit[occasion]:
            continue
        at_risk = rows
        if not design.parameter.before_marking:
            at_risk = rows[(paths.start[rows] < occasion) & (occasion <= paths.end[rows])]
            at_risk = at_risk[structure.animals.missed[step, at_risk] == 0]
        table = structure.tables[structure.all_designs.index(design)]
        situations = np.unique(table.lookup(at_risk, step, np.zeros(len(at_risk), dtype=bool)))
        cells = table.rows.take(table.cells_of(situations[situations >= 0])) if len(situations) else None
        # With no intercept, an effort of 0 gives a chance of 0 that no coefficient changes.
        is_direct = design.transform.link == "identity"
        if cells is not None and (np.isnan(cells.fixed) & (cells.matrix.any(axis=1) | (not is_direct))).any():
            return True
    return False


def _caution(population: Population, name: str, occasions: Sequence[int], levels: dict[str, object]) -> str:
    places = _places(population, occasions)
    shown = [words for words, _ in places[:_MOST_NAMED]]
    more = f" and {len(places) - _MOST_NAMED} more" if len(places) > _MOST_NAMED else ""
    whom = "".join(f" with {column} '{label(level)}'" for column, level in levels.items())
    condition = " & ".join([places[0][1], *(f"{column} == '{label(level)}'" for column, level in levels.items())])
    return (
        f"{population.data.source}: no animal{whom} was caught {', '.join(shown)}{more}, and {name} is not fixed "
        f"there. If there was no fieldwork then, that can bias every estimate: fix {name} at 0, as in "
        f'fixed={{"{name}": {{"{condition}": 0}}}}.'
    )


def _places(population: Population, occasions: Sequence[int]) -> list[tuple[str, str]]:
    """Each occasion in words and as a condition. Those that make a whole session are one."""
    places = []
    for occasion in occasions:
        time = time_label(population.encounters.times[occasion])
        visit = population.visit[occasion] + 1
        if not population.sessions:
            places.append((f"at time {time}", f"time == {time}"))
        elif np.isin(np.flatnonzero(population.session == population.session[occasion]), occasions).all():
            places.append((f"in session {time}", f"session == {time}"))
        else:
            places.append((f"at time {visit} of session {time}", f"session == {time} & time == {visit}"))
    return list(dict.fromkeys(places))


@once_for_each_design
def _unequal_shares(design: Design) -> list[str]:
    """A share of the occasions, such as entry, whose formula cannot make it proportional to the intervals' lengths."""
    if not design.parameter.over_time or not design.size:
        return []
    lengths = design.population.encounters.intervals
    rows = design.rows
    # The first occasion closes no interval.
    cell_lengths = np.resize(np.append(0, lengths), len(rows.offset))
    free = np.isnan(rows.fixed) & (cell_lengths > 0)
    if not free.any():
        return []
    log_lengths = np.log(cell_lengths[free])
    wanted = log_lengths - rows.offset[free]
    misfit = np.ptp(wanted - rows.matrix[free] @ np.linalg.lstsq(rows.matrix[free], wanted)[0])
    # A covariate of the occasions that follows the lengths shows that the user has thought of them.
    has_covariate = bool(set(design.by_component) - {"time", "Time"})
    if misfit < np.log(_ALIKE) or (has_covariate and misfit < np.ptp(log_lengths) / 2):
        return []
    name = design.name
    return [
        f"The intervals run from {cell_lengths[free].min():g} to {cell_lengths[free].max():g} in length, but {name} "
        f"is a share for each interval and, as in MARK, is not scaled to its length. With this formula a stable "
        f'population will seem to fall over a long interval. Use {name}="time", or for a steady rate give occasions a '
        f'column with the length of the interval before each time, and use {name}="offset(log(length))".'
    ]
