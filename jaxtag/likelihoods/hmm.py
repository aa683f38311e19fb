"""The forward and backward recursions of a hidden Markov model (Zucchini, MacDonald and Langrock 2016, chapter 3).

With the filtered probabilities alpha of the states, given a history so far, one step of the forward recursion is

    predicted = alpha @ transition_matrix           `predict`
    joint     = predicted * emission_probs          `condition`
    c         = sum(joint),  alpha = joint / c

and the likelihood of the history is the product of the c. It is written twice, because two arrangements are fast:

- `forward_step` keeps one array over the animals for each state, so an impossible transition costs nothing. It serves
  animals side by side, the public functions, and all that is done in NumPy.
- `forward` looks up small tables, for a tree of steps in which histories share whatever they have in common.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxtag.design.links import Array, namespace
from jaxtag.jax_settings import with_standard_settings
from jaxtag.likelihoods.arrays import add_rows, cell_logs, reciprocal, take, times, total, weighted_log
from jaxtag.likelihoods.process import DenseTransitions, Emission, Process, Transition
from jaxtag.likelihoods.values import Values, stack

# Up to this many states a sum over them is written out: XLA fuses it, and is slow at tiny products and reductions.
FEW_STATES = 12


def matches(observed: Array, options: int) -> dict[int, Array]:
    """Which of the options each observation allows. The index one past the last is '.', which allows them all."""
    if isinstance(observed, int):
        return dict.fromkeys(range(options) if observed == options else [observed], 1.0)
    if options == 1:
        return {0: 1.0}
    return {option: (observed == option) | (observed == options) for option in range(options)}


def predict(transitions: Iterable[Transition], reports: Mapping[int, Array], state_probs: Sequence[Array]) -> list:
    """The probability of each state at the end of an interval, together with the reports that `matches` allows."""
    if isinstance(transitions, DenseTransitions):
        before = stack(list(state_probs))
        xp = namespace(before, *transitions.matrices.values())
        arrivals = [
            (reports[report], xp.einsum("i...,ij...->j...", before, matrix))
            for report, matrix in transitions.matrices.items()
            if report in reports
        ]
        return [total(times(allowed, each[state]) for allowed, each in arrivals) for state in range(len(before))]
    terms: list[list[Array]] = [[] for _ in state_probs]
    for each in transitions:
        if each.report in reports:
            terms[each.destination].append(state_probs[each.origin] * times(reports[each.report], each.probability))
    return [total(each) for each in terms]


def code_probs(emissions: Iterable[Emission], codes: Mapping[int, Array], states: int) -> list[Array]:
    """The probability, in each state, of the codes that `matches` allows."""
    terms: list[list[Array]] = [[] for _ in range(states)]
    for each in emissions:
        if each.code in codes:
            terms[each.state].append(times(codes[each.code], each.probability))
    return [total(each) for each in terms]


def condition(emissions: Iterable[Emission], codes: Mapping[int, Array], predicted: Sequence[Array]) -> list[Array]:
    """The probability of each state together with the codes. It is not normalised."""
    return [times(*pair) for pair in zip(predicted, code_probs(emissions, codes, len(predicted)), strict=True)]


def forward_step(process: Process, values: Values, report: Array, code: Array, state_probs: Sequence[Array]) -> list:
    """The probability of each state after one step, together with the report and the code that were observed."""
    predicted = predict(process.transitions(values), matches(report, len(process.reports)), state_probs)
    return condition(process.emissions(values), matches(code, len(process.codes)), predicted)


class Steps(NamedTuple):
    """A tree of steps. Each continues one in the level before, or starts from a known state."""

    parent: Array  # [levels, width] its position in the level before, or -1 - the state that it starts in
    transition: Array  # [levels, width] its row in the table of transition matrices
    emission: Array  # [levels, width] its row in the table of emission probabilities


class Filtered(NamedTuple):
    """The forward recursion's results for each step."""

    probability: Array  # [levels, width] of what the step observes, given the history before it
    state_probs: Array  # [levels, width, states] at its start
    predicted_probs: Array  # [levels, width, states] at its end, before the occasion is seen


def forward(transition_matrix: Array, emission_probs: Array, steps: Steps) -> Filtered:
    """The forward recursion down the levels, for tables [rows, from, to] and [rows, states]."""
    states = emission_probs.shape[1]

    def level(filtered_probs: Array, step: Steps) -> tuple[Array, Filtered]:
        parent = step.parent[:, None]
        known = parent == -1 - np.arange(states)
        state_probs = jnp.where(parent < 0, known, take(filtered_probs, jnp.maximum(step.parent, 0)))
        predicted_probs = _times_matrix(state_probs, transition_matrix, step.transition)
        joint = predicted_probs * take(emission_probs, step.emission)
        probability = joint.sum(axis=1) if states > FEW_STATES else total(joint[:, each] for each in range(states))
        found = Filtered(probability=probability, state_probs=state_probs, predicted_probs=predicted_probs)
        return joint * reciprocal(probability)[:, None], found

    return jax.lax.scan(level, jnp.zeros((steps.parent.shape[1], states)), steps)[1]


def backward(
    transition_matrix: Array, emission_probs: Array, steps: Steps, probability: Array, weights: Array
) -> Array:
    """The backward recursion: beta [levels, width, states], the derivative of the log-likelihood in each `joint`.

    A step with weight w and probability c has beta = (w + the sum over its children of (T (e * beta) - w)) / c.
    """
    transposed = transition_matrix.swapaxes(1, 2)

    def level(from_children: Array, inputs: tuple[Steps, Array, Array]) -> tuple[Array, Array]:
        step, probability, weight = inputs
        beta = (weight[:, None] + from_children) * reciprocal(probability)[:, None]
        pulled = _times_matrix(beta * take(emission_probs, step.emission), transposed, step.transition)
        to_parent = jnp.where(step.parent[:, None] < 0, 0, pulled - weight[:, None])
        return add_rows(jnp.zeros_like(from_children), jnp.maximum(step.parent, 0), to_parent), beta

    no_children = jnp.zeros((weights.shape[1], emission_probs.shape[1]))
    return jax.lax.scan(level, no_children, (steps, probability, weights), reverse=True)[1]


def _times_matrix(vectors: Array, matrices: Array, rows: Array) -> Array:
    """vectors[w] @ matrices[rows[w]] for each w."""
    states = vectors.shape[1]
    if states > FEW_STATES:
        return jnp.sum(vectors[:, :, None] * take(matrices, rows), axis=1)
    return total(vectors[:, state, None] * take(matrices[:, state], rows) for state in range(states))


class Smoothed(NamedTuple):
    """Both recursions, and the gradient of the log-likelihood in the two tables."""

    filtered: Filtered
    beta: Array  # [levels, width, states]
    transition_gradient: Array  # [rows, from, to]
    emission_gradient: Array  # [rows, states]


def forward_backward(transition_matrix: Array, emission_probs: Array, steps: Steps, weights: Array) -> Smoothed:
    """The gradient in closed form, as in Baum and Welch's method. It compiles and runs faster than autodiff's."""
    filtered = forward(transition_matrix, emission_probs, steps)
    beta = backward(transition_matrix, emission_probs, steps, filtered.probability, weights)
    at_arrival = beta * take(emission_probs, steps.emission)
    pairs = filtered.state_probs[..., None] * at_arrival[..., None, :]
    return Smoothed(
        filtered=filtered,
        beta=beta,
        transition_gradient=add_rows(jnp.zeros_like(transition_matrix), steps.transition, pairs),
        emission_gradient=add_rows(jnp.zeros_like(emission_probs), steps.emission, filtered.predicted_probs * beta),
    )


@jax.custom_jvp
def steps_log_likelihood(transition_matrix: Array, emission_probs: Array, steps: Steps, weights: Array) -> Array:
    """The log-likelihood of the animals [levels, width] that take each step. It has derivatives of every order."""
    return weighted_log(weights, forward(transition_matrix, emission_probs, steps).probability)


# JAX calls this when it differentiates, which may be in a program of the user's.
@with_standard_settings
def _with_tangent(primals: tuple, tangents: tuple) -> tuple[Array, Any]:
    weights = primals[3]
    smoothed = forward_backward(*primals)
    probability = smoothed.filtered.probability
    gradients = smoothed.transition_gradient, smoothed.emission_gradient, None, cell_logs(weights, probability)
    tangent = jnp.zeros(())
    for gradient, change in zip(gradients, tangents, strict=True):
        if gradient is not None and not isinstance(change, SymbolicZero):
            tangent += jnp.sum(gradient * change)
    return weighted_log(weights, probability), tangent


steps_log_likelihood.defjvp(_with_tangent, symbolic_zeros=True)
