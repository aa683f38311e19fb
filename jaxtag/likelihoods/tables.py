"""The tables that `hmm.forward` looks up: a transition matrix or a vector of emission probabilities in each row."""

from collections.abc import Iterable
from itertools import product

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtag.likelihoods.arrays import is_constant, reciprocal, times, total
from jaxtag.likelihoods.hmm import FEW_STATES, code_probs, matches
from jaxtag.likelihoods.process import DenseTransitions, Process, Transition, living_states
from jaxtag.likelihoods.values import Values


def transition_table(process: Process, values: Values, report: Array, aside: Array | None = None) -> Array:
    """[rows, from, to] the probability of each transition together with the row's report; one past the last is '.'.

    Where `aside` is true, the entry [0, 0] is the probability of the report for an animal that survives, and the rest
    of that line is 0. Such a step starts from state 0.
    """
    count = len(process.states)
    states = range(count)
    allowed = matches(report, len(process.reports))
    transitions = process.transitions(values)
    if isinstance(transitions, DenseTransitions):
        matrices = transitions.matrices.items()
        table = total(times(allowed[index], matrix.reshape(count, count, -1)) for index, matrix in matrices)
        return jnp.moveaxis(jnp.broadcast_to(table, (count, count, len(report))), 2, 0).astype(float)

    terms: dict[tuple[int, int], list[Array]] = {pair: [] for pair in product(states, states)}
    for each in transitions:
        terms[each.origin, each.destination].append(times(allowed[each.report], each.probability))
    entries = {pair: total(each) for pair, each in terms.items()}
    if aside is not None:
        given_survival = _report_given_survival(transitions, entries)
        for to in states:
            entries[0, to] = jnp.where(aside, given_survival if to == 0 else 0.0, entries[0, to])
    if count <= FEW_STATES:
        return _columns(entries.values(), len(report)).reshape(len(report), count, count)
    # Most entries are 0, and a column for each would be slow to compile.
    used = {pair: each for pair, each in entries.items() if not is_constant(each, 0)}
    origin, destination = np.array(list(used)).T
    return jnp.zeros((len(report), count, count)).at[:, origin, destination].set(_columns(used.values(), len(report)))


def _report_given_survival(transitions: Iterable[Transition], entries: dict[tuple[int, int], Array]) -> Array:
    living = living_states(transitions)
    survival = total(each.probability for each in transitions if {each.origin, each.destination} <= living)
    return total(entries[pair] for pair in product(living, living)) * reciprocal(survival)


def with_first_events(process: Process, values: Values, first_code: Array, table: Array) -> Array:
    """Where `first_code` is not 0, the row leads from any state to the initial probabilities of that code."""
    terms: list[list[Array]] = [[] for _ in process.states]
    for code, row in process.initial_probs(values).items():
        for state, probability in row.items():
            terms[state].append(times(first_code == code, probability))
    initial_probs = _columns(map(total, terms), len(first_code))
    return jnp.where(first_code[:, None, None] > 0, initial_probs[:, None], table)


def emission_table(process: Process, values: Values, code: Array) -> Array:
    """[rows, states] the probability of the row's code in each state; one past the last code is '.'."""
    allowed = matches(code, len(process.codes))
    return _columns(code_probs(process.emissions(values), allowed, len(process.states)), len(code))


def _columns(entries: Iterable[ArrayLike], rows: int) -> Array:
    return jnp.stack([jnp.broadcast_to(jnp.asarray(entry, dtype=float), rows) for entry in entries], axis=1)
