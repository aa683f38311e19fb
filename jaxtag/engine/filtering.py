"""The forward step in NumPy, for what is done once and would not repay a compilation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxtag.engine.paths import SURVIVOR, Paths
from jaxtag.engine.structure import Structure
from jaxtag.likelihoods.process import Process, Values, matches, total


class Outcomes(NamedTuple):
    """Everything that can happen to some animals in one step."""

    events: np.ndarray  # [events]
    probability: np.ndarray  # [events, animals]; all 0 for an animal whose covariates are missing
    filtered_probs: np.ndarray  # [events, states, animals]


@dataclass(frozen=True)
class OwnValues:
    """Stands in for a table's values where each animal takes those of one of several sets of coefficients."""

    values: np.ndarray  # [sets, situations, components]
    member: np.ndarray  # [animals] the set

    def __getitem__(self, situation: Any) -> Any:
        return self.values[self.member, situation]


def start_belief(process: Process, values: Values, root: np.ndarray, belief: np.ndarray) -> np.ndarray:
    """The belief [states, animals], renewed where `root` is not negative.

    Root s is certainty of state s, and root states + c is a first release with code c.
    """
    belief = np.where(root >= 0, root == np.arange(len(belief))[:, None], belief)
    for code, shares in process.initial_probs(values).items():
        for state, share in shares.items():
            belief[state] += (root == len(belief) + code) * share
    return belief


def outcomes(
    structure: Structure,
    table_values: Sequence[np.ndarray],
    step: int,
    animal: np.ndarray,
    caught: np.ndarray,
    root: np.ndarray,
    belief: np.ndarray,
    blank: np.ndarray | None = None,
) -> Outcomes:
    """Each event's probability, for animals that start the step from a root or, where that is -1, from `belief`.

    `blank` is each animal's event of seeing nothing, by default that of its own history.
    """
    events, process, count = structure.events, structure.events.process, len(animal)
    blank = structure.animals.missed[step, animal] if blank is None else blank
    situations = structure.situations(animal, step, caught, events.code[blank] > 0)
    known = np.min(situations, axis=0, initial=0) >= 0
    values = structure.values_at(table_values, [np.maximum(each, 0) for each in situations])
    before = start_belief(process, values, root, belief)
    moves, sightings = process.transitions(values), process.emissions(values)

    # An animal's events have a '.' exactly where its own history has one.
    candidates = np.flatnonzero(events.possible & (np.bincount(blank, minlength=len(events.blank))[events.blank] > 0))
    joint = np.zeros((len(candidates), len(before), count))
    for index, event in enumerate(candidates):
        reports = matches(int(events.report[event]), events.missed_report)
        codes = matches(int(events.code[event]), events.missed_code)
        for state in {each.state for each in sightings if each.code in codes}:
            seen = total(each.probability for each in sightings if each.state == state and each.code in codes)
            ways = [move for move in moves if move.destination == state and move.report in reports]
            joint[index, state] = seen * total(before[move.origin] * move.probability for move in ways)
    probability = joint.sum(axis=1)
    joint /= np.where(probability > 0, probability, 1)[:, None]
    return Outcomes(candidates, probability * (known & (blank == events.blank[candidates, None])), joint)


def follow(structure: Structure, coef: np.ndarray, paths: Paths) -> Iterator[tuple[np.ndarray, Outcomes, np.ndarray]]:
    """For each step: the paths under way, all that could happen to them, and the index of what did."""
    events, table_values = structure.events, structure.table_values(coef)
    belief = events.is_alive[:, None] / max(int(events.is_alive.sum()), 1) * (paths.initial_state == SURVIVOR)
    for step, happened in enumerate(paths.events):
        rows = np.flatnonzero((paths.start <= step) & (step < paths.end))
        root = np.where(paths.start[rows] == step, paths.initial_state[rows], -1)
        caught, blank = paths.caught_before(step, events, rows), events.blank[happened[rows]]
        possible = outcomes(structure, table_values, step, paths.animal[rows], caught, root, belief[:, rows], blank)
        if len(aside := np.flatnonzero(root == SURVIVOR)):
            possible.probability[:, aside] *= possible.filtered_probs[..., aside][:, events.is_alive].sum(axis=1)
        chosen = np.searchsorted(possible.events, happened[rows])
        belief[:, rows] = possible.filtered_probs[chosen, :, np.arange(len(rows))].T
        yield rows, possible, chosen
