"""The forward step in NumPy, for what is done once and would not repay a compilation."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtag.inference.events import Events
from jaxtag.inference.paths import Paths
from jaxtag.inference.structure import Structure
from jaxtag.likelihoods.process import advance, matches


class Outcomes(NamedTuple):
    """Everything that can happen to some animals in one step."""

    events: np.ndarray  # [events]
    probability: np.ndarray  # [events, animals]; all 0 for an animal whose covariates are missing
    belief: np.ndarray  # [events, states, animals]


def start_belief(events: Events, values: Mapping[str, Any], root: np.ndarray, belief: np.ndarray) -> np.ndarray:
    """The belief [states, animals], renewed where `root` is not negative."""
    return np.where(root >= 0, np.array(events.process.root_belief(values, root)), belief)


def outcomes(
    structure: Structure,
    table_values: Sequence[np.ndarray],
    step: int,
    animal: np.ndarray,
    caught: np.ndarray,
    root: np.ndarray,
    belief: np.ndarray,
) -> Outcomes:
    """Each event's probability, for animals that start the step from a root or, where that is -1, from `belief`."""
    events, process, count = structure.events, structure.events.process, len(animal)
    blank = structure.animals.missed[step, animal]
    situations = structure.situations(animal, step, caught, events.code[blank] > 0)
    known = np.min(situations, axis=0, initial=0) >= 0
    values = structure.values_at(table_values, [np.maximum(each, 0) for each in situations])
    before = list(start_belief(events, values, root, belief))
    moves, sightings = process.moves(values), process.sightings(values)

    # An animal's events have a '.' exactly where its own history has one.
    candidates = np.flatnonzero(events.possible & (np.bincount(blank, minlength=len(events.blank))[events.blank] > 0))
    probability, after = np.zeros((len(candidates), count)), np.zeros((len(candidates), len(before), count))
    for index, event in enumerate(candidates):
        reports, codes = (
            matches(int(events.report[event]), events.missed_report),
            matches(int(events.code[event]), events.missed_code),
        )
        states, share = advance(before, moves, sightings, reports, codes)
        probability[index] = np.asarray(share) * (known & (blank == events.blank[event]))
        for state, each in enumerate(states):
            after[index, state] = each
    return Outcomes(candidates, probability, after)


def follow(structure: Structure, coef: np.ndarray, paths: Paths) -> Iterator[tuple[np.ndarray, Outcomes, np.ndarray]]:
    """For each step: the paths under way, all that could happen to them, and the index of what did."""
    table_values = structure.table_values(coef)
    belief = np.zeros((len(structure.events.process.states), len(paths.start)))
    for step, happened in enumerate(paths.events):
        rows = np.flatnonzero((paths.start <= step) & (step < paths.end))
        root = np.where(paths.start[rows] == step, paths.root[rows], -1)
        caught = paths.caught_before(step, structure.events, rows)
        possible = outcomes(structure, table_values, step, paths.animal[rows], caught, root, belief[:, rows])
        chosen = np.searchsorted(possible.events, happened[rows])
        belief[:, rows] = possible.belief[chosen, :, np.arange(len(rows))].T
        yield rows, possible, chosen
