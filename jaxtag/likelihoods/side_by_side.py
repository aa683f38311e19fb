"""The forward algorithm for animals that are released together, each with values of its own.

With state probabilities a_0 at release, the matrix T_t of the transitions that fit step t's report, and the
probabilities e_t of its code,

    a_t = (a_{t-1} T_t) * e_t,    and the probability of the history is sum(a_last).

See Zucchini, MacDonald and Langrock (2016), Hidden Markov Models for Time Series, section 2.3. Every array ends in the
axes [copies, animals], so there is nothing to look up. The copies of an animal differ in their values, as at the nodes
of a quadrature rule, or in their histories. An array that is the same along an axis has length 1 there.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtag.likelihoods.arrays import total
from jaxtag.likelihoods.hmm import forward_step
from jaxtag.likelihoods.process import Process
from jaxtag.likelihoods.values import Values

# State probabilities whose sum falls below this are divided by it. That is cheaper than a logarithm at each step.
_RESCALE_BELOW = 1e-50
# A history of no more steps cannot underflow at any values that matter, and is never rescaled.
_SHORT_HISTORY = 20

StateProbs = list[Array]  # for each state, [copies, animals]


class Observations(NamedTuple):
    """Histories from their release on. One past the last report or code is '.', which also follows a history's end."""

    report: Array  # [steps, copies or 1, animals]
    code: Array  # [steps, copies or 1, animals]
    length: Array | None  # [] no history is longer, so the later steps are skipped; with None all are taken
    start: Array | None = None  # [animals] the step of each release, if they are not all released before the first

    @property
    def steps(self) -> Array | int:
        return len(self.code) if self.length is None else self.length


class ScaledProbs(NamedTuple):
    """Probabilities that may be too small for a float: each is scaled * exp(log_scale)."""

    scaled: Array  # [copies, animals]
    log_scale: Array  # [copies, animals]

    def log(self, floor: float = 0.0) -> Array:
        """The logarithms. Where `scaled` is not above the floor, it counts as the floor and has no gradient."""
        is_low = self.scaled <= floor
        return jnp.where(is_low, jnp.log(floor), jnp.log(jnp.where(is_low, 1.0, self.scaled))) + self.log_scale


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def history_probs(process: Process, values: Values, initial_probs: StateProbs, observed: Observations) -> ScaledProbs:
    """The probability of each history, for values [steps or 1, copies or 1, animals or 1].

    It has a gradient in the values and the initial probabilities, and forward derivatives of that. Reverse derivatives
    of the gradient need observations with no `length`.
    """
    return _forward_pass(process, values, initial_probs, observed)[0]


def _forward_pass(
    process: Process, values: Values, initial_probs: StateProbs, observed: Observations
) -> tuple[ScaledProbs, tuple]:
    """The result, and what the backward pass needs: above all, the state probabilities before each step."""
    shape = initial_probs[0].shape

    def advance(step: Array, carry: tuple) -> tuple:
        state_probs, log_scale, trajectory = carry
        trajectory = jax.tree.map(partial(_set_at, step), trajectory, state_probs)
        state_probs, log_factor = _step(process, observed, step, _values_at(step, values, shape), state_probs)
        return state_probs, log_scale + log_factor, trajectory

    blank = jax.tree.map(lambda each: jnp.zeros((len(observed.code), *each.shape)), initial_probs)
    start = initial_probs, jnp.zeros(shape), blank
    state_probs, log_scale, trajectory = jax.lax.fori_loop(0, observed.steps, advance, start)
    return ScaledProbs(scaled=total(state_probs), log_scale=log_scale), (values, trajectory, observed)


def _backward_pass(process: Process, residuals: tuple, cotangent: ScaledProbs) -> tuple:
    """The backward algorithm, as reverse differentiation of one step at a time (Eisner 2016).

    It is written out because JAX cannot reverse a loop whose length is an argument, and the steps that a block of
    late releases skips are half the work.
    """
    values, trajectory, observed = residuals
    shape = cotangent.scaled.shape

    def retreat(done: Array, carry: tuple) -> tuple:
        value_grads, state_grads = carry
        step = observed.steps - 1 - done
        state_probs = jax.tree.map(partial(_at, step), trajectory)
        one_step = partial(_step, process, observed, step)
        _, pullback, _ = jax.vjp(one_step, _values_at(step, values, shape), state_probs, has_aux=True)
        step_grads, state_grads = pullback(state_grads)
        return jax.tree.map(partial(_accumulate, step), value_grads, step_grads), state_grads

    blank = jax.tree.map(lambda each: jnp.zeros((len(each), *_step_shape(each, shape))), values)
    last = [cotangent.scaled] * len(trajectory)
    value_grads, initial_grads = jax.lax.fori_loop(0, observed.steps, retreat, (blank, last))
    return jax.tree.map(_summed_like, value_grads, values), initial_grads, None


history_probs.defvjp(_forward_pass, _backward_pass)


def _step(
    process: Process, observed: Observations, step: Array, values: Values, state_probs: StateProbs
) -> tuple[StateProbs, Any]:
    """The state probabilities after a step, and the log of the factor that they were divided by."""
    after = forward_step(process, values, _at(step, observed.report), _at(step, observed.code), state_probs)
    after = [jnp.broadcast_to(each, state_probs[0].shape).astype(float) for each in after]
    if observed.start is not None:
        after = [jnp.where(step >= observed.start, new, old) for new, old in zip(after, state_probs, strict=True)]
    if len(observed.code) <= _SHORT_HISTORY:
        return after, 0.0
    is_small = jnp.abs(total(state_probs)) < _RESCALE_BELOW
    factor = jnp.where(is_small, 1 / _RESCALE_BELOW, 1.0)
    return [each * factor for each in after], jnp.where(is_small, jnp.log(_RESCALE_BELOW), 0.0)


def _at(step: Array, array: Array) -> Array:
    return array[0] if len(array) == 1 else jax.lax.dynamic_index_in_dim(array, step, keepdims=False)


def _set_at(step: Array, array: Array, row: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(array, row, step, 0)


def _accumulate(step: Array, grads: Array, step_grads: Array) -> Array:
    return grads + step_grads if len(grads) == 1 else _set_at(step, grads, step_grads)


def _step_shape(value: Array, shape: tuple[int, ...]) -> tuple[int, int]:
    """The shape in which a step takes a value. Its gradient is summed over the animals once, after the last step."""
    return value.shape[1], shape[1]


def _values_at(step: Array, values: Values, shape: tuple[int, ...]) -> Values:
    return jax.tree.map(lambda each: jnp.broadcast_to(_at(step, each), _step_shape(each, shape)), values)


def _summed_like(grads: Array, value: Array) -> Array:
    # XLA is several times faster at a product with ones than at a sum.
    return grads if value.shape[2] > 1 else grads @ jnp.ones((grads.shape[2], 1))
