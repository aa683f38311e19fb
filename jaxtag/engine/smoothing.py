"""The hidden states of each animal, given the whole of its history: their probabilities, and their likeliest path.

With M_t the transition matrix of step t times the emission probabilities of what it observed,

    alpha_{t+1} = alpha_t M_t,    beta_t = M_t beta_{t+1},    P(state at t | history) ~ alpha_t * beta_t.

Viterbi's algorithm is the first recursion with a maximum in place of the sum. See Rabiner (1989), Proceedings of the
IEEE 77, 257-286.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from jaxtag.engine.filtering import initial_probs, normalised
from jaxtag.engine.random_effects.averaging import Mixture
from jaxtag.engine.structure import Structure
from jaxtag.errors import JaxtagError
from jaxtag.numerics import TINY, ZERO_PROBABILITY


class _Decoded(NamedTuple):
    """What a recursion finds for each row of the data."""

    states: np.ndarray  # [occasions, rows, states] probabilities, or [occasions, rows] indices
    log_prob: np.ndarray  # [rows] of the history, or of the history together with its path


def smoothed_states(structure: Structure, coef: np.ndarray) -> pd.DataFrame:
    """A row for each row of the data and each occasion on which it is in the study, with a column for each state."""
    mixture = Mixture.of(structure, coef[None])
    nodes = [_smoothed(mixture.structure, values) for values in zip(*mixture.tables, strict=True)]
    shares = softmax(_log_weights(mixture) + [each.log_prob for each in nodes], axis=0)
    probs = np.einsum("nr,nors->ors", shares, [each.states for each in nodes])
    labels, place = _rows_in_study(structure)
    return labels.join(pd.DataFrame(probs[place], columns=list(structure.events.process.states)))


def most_likely_paths(structure: Structure, coef: np.ndarray) -> pd.DataFrame:
    """The rows of `smoothed_states`, with one `state`. An animal's latent effects are those likeliest with its path."""
    mixture = Mixture.of(structure, coef[None])
    nodes = [_viterbi(mixture.structure, values) for values in zip(*mixture.tables, strict=True)]
    best = np.argmax(_log_weights(mixture) + [each.log_prob for each in nodes], axis=0)
    labels, (occasion, row) = _rows_in_study(structure)
    state = np.array([each.states for each in nodes])[best[row], occasion, row]
    return labels.assign(state=pd.Categorical.from_codes(state, list(structure.events.process.states)))


def _log_weights(mixture: Mixture) -> np.ndarray:
    """[nodes, rows or 1] of the latent effects, before an animal's history after marking is known."""
    structure = mixture.structure
    if len(mixture.weights) == 1 or structure.wiring.process.first_capture is None:
        return np.log(mixture.weights)[:, None]
    own = mixture.first_captures()[0][:, structure.animals.paths.start, structure.kinds_before_marking[0]]
    return np.log(np.maximum(own, TINY))


def _last_occasion(structure: Structure) -> int:
    """After the last occasion of LDLD histories the states are known only if every parameter acts in that interval."""
    steps = structure.population.steps
    acts = all(design.parameter.in_last_interval for design in structure.designs)
    return steps if structure.events.process.layout == "LLLL" or acts else steps - 1


def _rows_in_study(structure: Structure) -> tuple[pd.DataFrame, tuple[np.ndarray, np.ndarray]]:
    """The labels of each animal's occasions, and their places in an array [occasions, rows]."""
    population = structure.population
    paths = structure.animals.paths
    leaves_alive = population.data.freq < 0 if population.follow_up is None else ~population.follow_up.died
    last = np.where(leaves_alive, paths.end, _last_occasion(structure))
    occasions = np.arange(population.steps + 1)
    row, occasion = np.nonzero((paths.start[:, None] <= occasions) & (occasions <= last[:, None]))
    times = population.encounters.times
    labels = pd.DataFrame({"row": row, "time": (times.astype(int) if (times % 1 == 0).all() else times)[occasion]})
    # A history that ends in a reported death stays in that state.
    return labels, (np.minimum(occasion, paths.end[row]), row)


def _step_matrices(structure: Structure, table_values: Sequence[np.ndarray], step: int, rows: np.ndarray) -> np.ndarray:
    """[rows, from, to] the probability of each transition together with what was observed."""
    events = structure.events
    process = events.process
    paths = structure.animals.paths
    report = events.report[paths.events[step, rows]]
    code = events.code[paths.events[step, rows]]
    situations = structure.situations(rows, step, paths.caught_before(step, events, rows), code == events.missed_code)
    values = structure.values_at(table_values, [np.maximum(each, 0) for each in situations])
    transition_matrix = np.zeros((len(rows), len(process.states), len(process.states)))
    for origin, destination, own_report, probability in process.transitions(values):
        transition_matrix[:, origin, destination] += np.isin(report, (own_report, events.missed_report)) * probability
    emission_probs = np.zeros((len(rows), 1, len(process.states)))
    for state, own_code, probability in process.emissions(values):
        emission_probs[:, 0, state] += np.isin(code, (own_code, events.missed_code)) * probability
    matrices = transition_matrix * emission_probs
    if step < _last_occasion(structure) and matrices[:, events.is_alive].min(initial=0) < -ZERO_PROBABILITY:
        raise JaxtagError(
            "in this fit survival and recovery sum to more than 1, so states have no probabilities. Use "
            "a family that keeps them below 1."
        )
    return matrices


def _at_release(structure: Structure, table_values: Sequence[np.ndarray]) -> _Decoded:
    paths = structure.animals.paths
    initial = initial_probs(structure, table_values, paths.animal, paths.start, paths.initial_state)
    alpha = np.zeros((len(paths.events) + 1, *initial.T.shape))
    alpha[paths.start, paths.animal] = normalised(initial).T
    return _Decoded(states=alpha, log_prob=np.log(np.maximum(initial.sum(axis=0), TINY)))


def _smoothed(structure: Structure, table_values: Sequence[np.ndarray]) -> _Decoded:
    paths = structure.animals.paths
    steps = range(len(paths.events))
    alpha, log_prob = _at_release(structure, table_values)
    for step in steps:
        rows = paths.under_way(step)
        joint = np.einsum("ri,rij->rj", alpha[step, rows], _step_matrices(structure, table_values, step, rows))
        alpha[step + 1, rows] = normalised(joint, axis=1)
        log_prob[rows] += np.log(np.maximum(joint.sum(axis=1), TINY))

    beta = np.ones(alpha.shape[1:])
    for step in reversed(steps):
        rows = paths.under_way(step)
        matrices = _step_matrices(structure, table_values, step, rows)
        beta[rows] = normalised(np.einsum("rij,rj->ri", matrices, beta[rows]), axis=1)
        alpha[step, rows] = normalised(alpha[step, rows] * beta[rows], axis=1)
    return _Decoded(states=alpha, log_prob=log_prob)


def _viterbi(structure: Structure, table_values: Sequence[np.ndarray]) -> _Decoded:
    paths = structure.animals.paths
    steps = range(len(paths.events))
    best, log_prob = _at_release(structure, table_values)
    came_from = np.zeros(best.shape, dtype=np.int16)
    for step in steps:
        rows = paths.under_way(step)
        matrices = _step_matrices(structure, table_values, step, rows)
        if step >= _last_occasion(structure):
            # The state after this step is not part of the path, so it is summed out.
            matrices = matrices.sum(axis=2, keepdims=True) * np.eye(matrices.shape[1])
        ways = best[step, rows, :, None] * matrices
        came_from[step, rows] = ways.argmax(axis=1)
        best[step + 1, rows] = normalised(ways.max(axis=1), axis=1)
        log_prob[rows] += np.log(np.maximum(ways.max(axis=1).sum(axis=1), TINY))

    state = best.argmax(axis=2)
    for step in reversed(steps):
        rows = paths.under_way(step)
        state[step, rows] = came_from[step, rows, state[step + 1, rows]]
    return _Decoded(states=state, log_prob=log_prob + np.log(np.maximum(best[paths.end, paths.animal].max(1), TINY)))
