"""The stretches of history that a design makes possible, for the rank test."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxtag.design.distinct import codes_of, distinct
from jaxtag.engine.cells.merging import rank_within
from jaxtag.engine.filtering import outcomes
from jaxtag.engine.paths import Paths
from jaxtag.engine.structure import Structure
from jaxtag.likelihoods.recovery import is_recovery

_KINDS = 500
_PATHS = 10_000
_LEAST_IN_A_CLASS = 32


class _Frontier(NamedTuple):
    """Stretches under way. The last axis of each array runs over them."""

    animal: np.ndarray
    start: np.ndarray
    root: np.ndarray
    opened_by_capture: np.ndarray
    caught: np.ndarray
    belief: np.ndarray  # [states, stretches]
    events: np.ndarray  # [steps, stretches]

    def take(self, rows: np.ndarray) -> "_Frontier":
        return _Frontier(*(array[..., rows] for array in self))


def possible_stretches(structures: Sequence[Structure], coef: np.ndarray) -> Paths:
    """Stretches that released animals could have: all of them or, if they are too many, the shortest and a sample."""
    structure = structures[0]
    if structure.events.process.followed:
        return _followed_stretches(structures)
    events, observed, steps = structure.events, structure.animals.paths, structure.population.steps
    table_values, generator = structure.table_values(coef), np.random.default_rng(0)
    released, stand_in = _kinds_of_release(structures, generator)
    # Room for each kind's stretches of at least four steps from every state, and for many times the coefficients.
    least = 4 * len(events.process.states) * len(set(stand_in))
    widest = max(least, 40 * max(each.size for each in structures) // steps, _PATHS // (2 * steps))

    def fresh(step: int, animal: np.ndarray, root: np.ndarray, caught: np.ndarray) -> _Frontier:
        new = observed.start[released] == step
        animal, root = np.append(animal, stand_in[new]), np.append(root, observed.initial_state[released[new]])
        caught = np.append(caught, observed.caught[released[new]])
        keep = distinct([animal, root, caught], len(animal))[1]
        belief, past = np.zeros((len(events.process.states), len(keep))), np.zeros((steps, len(keep)), events.dtype)
        return _Frontier(animal[keep], np.full(len(keep), step), root[keep], caught[keep], caught[keep], belief, past)

    under_way = [fresh(0, released[:0], released[:0], observed.caught[:0])]
    finished: list[Paths] = []
    for step in range(steps):
        old = _Frontier._make(np.concatenate(each, axis=-1) for each in zip(*under_way, strict=True))
        old = old.take(_shortest(old, widest, generator))
        missed = events.code[structure.animals.missed[step, old.animal]] > 0
        for other in structures:
            known = np.min(other.situations(old.animal, step, old.caught, missed), axis=0) >= 0
            old, missed = (old, missed) if known.all() else (old.take(known), missed[known])
        root = np.where(old.start == step, old.root, -1)
        possible = outcomes(structure, table_values, step, old.animal, old.caught, root, old.belief)
        choice, rows = np.nonzero(possible.probability > 1e-13)
        event = possible.events[choice]
        grown = old.take(rows)._replace(
            caught=events.is_capture[event], belief=possible.filtered_probs[choice, :, rows].T
        )
        grown.events[step] = event
        revealed = events.reveals[event] >= 0
        # An unfinished stretch is a sum of cells. It stands in for its longer forms, which may not all be kept.
        ended = grown.take(revealed | (step == steps - 1) | (not is_recovery(events.process)))
        end = np.full(len(ended.start), step + 1)
        finished.append(Paths(ended.animal, ended.start, end, ended.root, ended.opened_by_capture, ended.events))
        again = revealed & ~events.is_final[event]
        renewed = fresh(step + 1, grown.animal[again], events.reveals[event[again]], grown.caught[again])
        under_way = [grown.take(~revealed), renewed]
    return Paths._make(np.concatenate(each, axis=-1) for each in zip(*finished, strict=True))


def _followed_stretches(structures: Sequence[Structure]) -> Paths:
    """Where fates are known, the design is the intervals at risk, and the waits that ended in a nest's failure.

    Of very many it takes a sample from each interval and class of animals.
    """
    animals, population = structures[0].animals, structures[0].population
    paths, events, step = animals.paths, animals.events, np.arange(population.steps)[:, None]
    start, row = np.nonzero(paths.captures(events)[:-1] & (step < paths.end))
    event = paths.events[start, row]
    end = np.where(events.reveals[event] >= 0, start + 1, paths.end[row])
    kind = distinct((table.lookup.kind_of for each in structures for table in each.tables), len(paths.start))[0]
    keep = distinct([start, end, event, kind[row]], len(row))[1]
    if len(keep) > _PATHS:
        names = {name for each in structures for design in each.designs for name in design.variables}
        columns = [population.data.covariates[column] for name in names for column in population.columns(name)]
        group = distinct((codes_of(each) for each in columns if each.dtype != float or each.nunique() < 50), len(kind))
        keep = np.random.default_rng(0).permutation(keep)
        classes, examples = distinct([start[keep], end[keep], group[0][row[keep]]], len(keep))
        keep = keep[rank_within(classes) < max(_LEAST_IN_A_CLASS, _PATHS // len(examples))]
    return paths.take(row[keep])._replace(start=start[keep], end=end[keep])


def _kinds_of_release(structures: Sequence[Structure], generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A row of the data for each kind of release, and the earliest row that no formula tells from it.

    Of very many kinds it takes a sample that spans every design.
    """
    animals = structures[0].animals
    paths = animals.paths
    tables = dict.fromkeys(table for structure in structures for table in structure.tables)
    missed = animals.missed[animals.missed.min(axis=1) < animals.missed.max(axis=1)]
    rows = np.flatnonzero(paths.end > paths.start)
    rows = rows[np.argsort(paths.start[rows], kind="stable")]
    kind, earliest = distinct(
        (each[rows] for each in (*(table.lookup.kind_of for table in tables), *missed)), len(rows)
    )
    chosen = distinct([kind, paths.start[rows], paths.initial_state[rows]], len(rows))[1]
    if len(earliest) > _KINDS:
        sample = [
            generator.choice(earliest, _KINDS, replace=False),
            distinct([paths.start[rows], paths.initial_state[rows]], len(rows))[1],
        ]
        for design in dict.fromkeys(design for structure in structures for design in structure.designs):
            kind_of = design.grid.lookup.kind_of
            anchors = kind_of[design.spanning_animals]
            like = np.flatnonzero(np.isin(kind_of[rows], anchors))
            sample.append(like[distinct([kind_of[rows[like]]], len(like))[1]])
        chosen = chosen[np.isin(kind[chosen], kind[np.concatenate(sample)])]
    return rows[chosen], rows[earliest[kind[chosen]]]


def _shortest(frontier: _Frontier, most: int, generator: np.random.Generator) -> np.ndarray:
    """At most so many stretches, shared evenly between the kinds of animal, each keeping its most recent."""
    count = len(frontier.start)
    if count <= most:
        return np.arange(count)
    order = np.lexsort((generator.random(count), -frontier.start, frontier.animal))
    place = rank_within(frontier.animal[order])
    return np.sort(order[np.argsort(place, kind="stable")[:most]])
