"""The forward filter in NumPy, for what is done once and would not repay a compilation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxtag.engine.paths import SURVIVOR, Paths
from jaxtag.engine.structure import Structure
from jaxtag.likelihoods.arrays import is_constant
from jaxtag.likelihoods.hmm import code_probs, matches, predict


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


def first_events(structure: Structure, table_values: Sequence[Any], animal: np.ndarray, start: Any) -> np.ndarray:
    """[codes, states, animals] the initial probabilities of animals that are first caught on the occasions `start`."""
    process = structure.events.process
    situations = [np.maximum(each, 0) for each in structure.situations_at_release(animal, start)]
    values = structure.wiring.for_release(structure.values_at(table_values, situations))
    probs = np.zeros((len(process.codes), len(process.states), len(animal)))
    for code, row in process.initial_probs(values).items():
        for state, probability in row.items():
            probs[code, state] = probability
    return probs


def initial_probs(
    structure: Structure, table_values: Sequence[Any], animal: np.ndarray, start: Any, initial_state: np.ndarray
) -> np.ndarray:
    """[states, animals] where paths start. They sum to the probability of the first code, if the process models it."""
    probs = 1.0 * (initial_state == np.arange(len(structure.events.process.states))[:, None])
    code = structure.events.first_code(initial_state)
    if code.any():
        probs += first_events(structure, table_values, animal, start)[code, :, np.arange(len(code))].T
    return probs


def normalised(weights: np.ndarray, axis: int = 0) -> np.ndarray:
    """Weights as probabilities, or as zeros where they sum to 0."""
    sums = weights.sum(axis=axis, keepdims=True)
    return weights / np.where(sums > 0, sums, 1)


def outcomes(
    structure: Structure,
    table_values: Sequence[Any],
    step: int,
    animal: np.ndarray,
    caught: np.ndarray,
    initial_state: np.ndarray,
    filtered_probs: np.ndarray,
    blank: np.ndarray | None = None,
) -> Outcomes:
    """Each event's probability given the past: one step of the forward recursion, for every event at once.

    An animal starts from its `initial_state` or, where that is negative, from `filtered_probs` [states, animals].
    `blank` is each animal's event of seeing nothing, by default that of its own history.
    """
    events = structure.events
    process = events.process
    blank = structure.animals.missed[step, animal] if blank is None else blank
    situations = structure.situations(animal, step, caught, events.code[blank] > 0)
    has_covariates = np.min(situations, axis=0, initial=0) >= 0
    values = structure.values_at(table_values, [np.maximum(each, 0) for each in situations])
    at_start = normalised(initial_probs(structure, table_values, animal, step, initial_state))
    state_probs = np.where(initial_state >= 0, at_start, filtered_probs)
    transitions = process.transitions(values)
    emissions = process.emissions(values)

    # An animal's events have a '.' exactly where its own history has one.
    candidates = np.flatnonzero(events.possible & (np.bincount(blank, minlength=len(events.blank))[events.blank] > 0))
    predicted = {
        report: predict(transitions, matches(report, events.missed_report), list(state_probs))
        for report in set(events.report[candidates].tolist())
    }
    joint = np.zeros((len(candidates), *state_probs.shape))
    for index, event in enumerate(candidates):
        shown = code_probs(emissions, matches(int(events.code[event]), events.missed_code), len(state_probs))
        for state, probability in enumerate(shown):
            if not is_constant(probability, 0):
                joint[index, state] = probability * predicted[events.report[event]][state]
    is_own = has_covariates & (blank == events.blank[candidates, None])
    return Outcomes(events=candidates, probability=joint.sum(axis=1) * is_own, filtered_probs=normalised(joint, axis=1))


def follow(structure: Structure, coef: np.ndarray, paths: Paths) -> Iterator[tuple[np.ndarray, Outcomes, np.ndarray]]:
    """For each step: the paths under way, all that could happen to them, and the index of what did."""
    events = structure.events
    table_values = structure.table_values(coef)
    # Survivors report alike, so an aside may start from any living state.
    state_probs = normalised(1.0 * events.is_alive[:, None]) * (paths.initial_state == SURVIVOR)
    for step, happened in enumerate(paths.events):
        rows = paths.under_way(step)
        initial_state = np.where(paths.start[rows] == step, paths.initial_state[rows], -1)
        caught = paths.caught_before(step, events, rows)
        blank = events.blank[happened[rows]]
        possible = outcomes(
            structure, table_values, step, paths.animal[rows], caught, initial_state, state_probs[:, rows], blank
        )
        if len(aside := np.flatnonzero(initial_state == SURVIVOR)):
            possible.probability[:, aside] *= possible.filtered_probs[..., aside][:, events.is_alive].sum(axis=1)
        chosen = np.searchsorted(possible.events, happened[rows])
        state_probs[:, rows] = possible.filtered_probs[chosen, :, np.arange(len(rows))].T
        yield rows, possible, chosen
