"""The stretches of history that a design makes possible, or enough of them to have the same rank."""

from collections.abc import Sequence

import numpy as np

from jaxtag.design.distinct import codes_of, distinct, rank_within
from jaxtag.engine.paths import Paths
from jaxtag.engine.structure import Structure
from jaxtag.likelihoods.recovery import is_recovery
from jaxtag.simulation.enumeration import enumerate_paths
from jaxtag.simulation.releases import planned_paths
from jaxtag.simulation.tree import Branches, HistoryTree

# Beyond so many kinds of animal, and about so many stretches, a sample stands for them all.
_KINDS = 500
_STRETCHES = 10_000
# Of known fates, a sample has at least so many from each interval and class of animals.
_LEAST_IN_A_CLASS = 32
# A numeric covariate with this many values or more does not divide animals into classes.
_CONTINUOUS = 50


def possible_stretches(structures: Sequence[Structure], coef: np.ndarray) -> Paths:
    """Stretches that released animals could have: all of them or, if they are too many, the shortest and a sample."""
    structure = structures[0]
    events = structure.events
    if events.process.followed:
        return _followed_stretches(structures)
    generator = np.random.default_rng(0)
    releases = _distinct_releases(structures, generator)
    steps = structure.population.steps
    # Room for each kind's stretches of at least four steps from every state, and for many times the coefficients.
    most_at_once = max(
        4 * len(events.process.states) * len(set(releases.animal)),
        40 * max(each.size for each in structures) // steps,
        _STRETCHES // (2 * steps),
    )

    def prune(step: int, tree: HistoryTree, branches: Branches) -> Branches:
        if len(branches.root) > most_at_once:
            branches = branches.take(_shortest(tree, branches, most_at_once, generator))
        has_covariates = _has_covariates(structures, step, tree.animal(branches), tree.caught(branches))
        return branches if has_covariates.all() else branches.take(has_covariates)

    # An unfinished stretch is a sum of cells. It stands in for its longer forms, which may not all be kept.
    lists_unfinished = not is_recovery(events.process)
    return enumerate_paths(
        structure, coef, releases, cut_after=events.reveals >= 0, list_after=lists_unfinished, prune=prune
    ).paths


def _shortest(tree: HistoryTree, branches: Branches, most: int, generator: np.random.Generator) -> np.ndarray:
    """So many of the branches, shared evenly between the kinds of animal, each keeping its most recent."""
    animal = tree.animal(branches)
    order = np.lexsort((generator.random(len(animal)), -tree.roots.start[branches.root], animal))
    rank = rank_within(animal[order])
    return np.sort(order[np.argsort(rank, kind="stable")[:most]])


def _has_covariates(structures: Sequence[Structure], step: int, animal: np.ndarray, caught: np.ndarray) -> np.ndarray:
    """Whether each animal has all that every structure needs in a step. Those of a dead one may be missing."""
    first = structures[0]
    is_missed = first.events.code[first.animals.missed[step, animal]] > 0
    situations = [each for structure in structures for each in structure.situations(animal, step, caught, is_missed)]
    return np.min(situations, axis=0) >= 0


def _distinct_releases(structures: Sequence[Structure], generator: np.random.Generator) -> Paths:
    """A planned path for each kind of release, whose animal is the earliest that no formula tells from it.

    Of very many kinds it takes a sample that spans every design.
    """
    planned = planned_paths(structures[0])
    missed = planned.events[np.ptp(planned.events, axis=1) > 0]
    rows = np.flatnonzero((planned.end > planned.start) | structures[0].events.models_first_event)
    rows = rows[np.argsort(planned.start[rows], kind="stable")]
    tables = dict.fromkeys(table for structure in structures for table in structure.tables)
    traits = [*(table.lookup.kind_of for table in tables), *missed]
    kind, earliest = distinct((each[rows] for each in traits), len(rows))
    cohort = [planned.start[rows], planned.initial_state[rows], planned.end[rows]]
    _, chosen = distinct([kind, *cohort], len(rows))
    if len(earliest) > _KINDS:
        at_random = generator.choice(earliest, _KINDS, replace=False)
        _, of_each_cohort = distinct(cohort, len(rows))
        sample = np.concatenate([at_random, of_each_cohort, *_spanning(structures, rows)])
        chosen = chosen[np.isin(kind[chosen], kind[sample])]
    return planned.take(rows[chosen])._replace(animal=rows[earliest[kind[chosen]]])


def _spanning(structures: Sequence[Structure], rows: np.ndarray) -> list[np.ndarray]:
    """For each design, the places among some rows of the data of animals that give it its full rank."""
    found = []
    for design in dict.fromkeys(design for structure in structures for design in structure.designs):
        kind_of = design.grid.lookup.kind_of
        places = np.flatnonzero(np.isin(kind_of[rows], kind_of[design.spanning_animals]))
        _, examples = distinct([kind_of[rows[places]]], len(places))
        found.append(places[examples])
    return found


def _followed_stretches(structures: Sequence[Structure]) -> Paths:
    """Where fates are known, the design is the intervals at risk, and the waits that ended in a nest's failure.

    Of very many it takes a sample from each interval and class of animals.
    """
    paths = structures[0].animals.paths
    events = structures[0].events
    step = np.arange(len(paths.events))[:, None]
    start, row = np.nonzero(paths.captures(events)[:-1] & (step < paths.end))
    event = paths.events[start, row]
    end = np.where(events.reveals[event] >= 0, start + 1, paths.end[row])
    kind, _ = distinct((table.lookup.kind_of for each in structures for table in each.tables), len(paths.start))
    _, kept = distinct([start, end, event, kind[row]], len(row))
    if len(kept) > _STRETCHES:
        kept = np.random.default_rng(0).permutation(kept)
        stratum, strata = distinct([start[kept], end[kept], _classes(structures)[row[kept]]], len(kept))
        kept = kept[rank_within(stratum) < max(_LEAST_IN_A_CLASS, _STRETCHES // len(strata))]
    return paths.take(row[kept])._replace(start=start[kept], end=end[kept])


def _classes(structures: Sequence[Structure]) -> np.ndarray:
    """[rows] a number shared by animals that differ only in the formulas' continuous covariates."""
    population = structures[0].population
    names = {name for structure in structures for design in structure.designs for name in design.variables}
    columns = [population.data.covariates[column] for name in names for column in population.columns(name)]
    discrete = [codes_of(each) for each in columns if each.dtype != float or each.nunique() < _CONTINUOUS]
    return distinct(discrete, len(population.data))[0]
