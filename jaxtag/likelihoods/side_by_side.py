"""The forward recursion for animals that are released together, each with values of its own.

Every array runs over the animals, so there is nothing to look up. A belief is a list of such arrays, one for each
state, so a move that the process rules out costs nothing. Each animal takes one logarithm, at the end of its history.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtag.likelihoods.process import Process, Values, matches, total

# A belief that falls below this is scaled up, in histories that are long enough for that to happen.
_TINY, _LONG = 1e-50, 20


class Observations(NamedTuple):
    """Histories from their release on. One past the last report or code is '.', which also follows a history's end."""

    report: Array  # [steps, histories of each animal, animals]
    code: Array
    length: Array  # no history is longer than this, so the later steps are skipped


def _at(array: Array, step: Array) -> Array:
    return array[0] if len(array) == 1 else jax.lax.dynamic_index_in_dim(array, step, keepdims=False)


def _put(array: Array, step: Array, row: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(array, row, step, 0)


def _values_at(values: Values, step: Array, animals: int) -> Values:
    return jax.tree.map(lambda each: jnp.broadcast_to(_at(each, step), animals), values)


def _step(process: Process, seen: Observations, step: Array, values: Values, belief: list[Array]) -> tuple[list, Any]:
    """The belief after a step, and where it was scaled up."""
    reports, codes = (
        matches(_at(seen.report, step), len(process.reports)),
        matches(_at(seen.code, step), len(process.codes)),
    )
    moves, sightings = process.transitions(values), process.emissions(values)
    after = [
        total(
            belief[each.origin] * (reports[each.report] * each.probability)
            for each in moves
            if each.destination == state
        )
        * total(codes[each.code] * each.probability for each in sightings if each.state == state)
        for state in range(len(belief))
    ]
    after = [jnp.broadcast_to(each, belief[0].shape).astype(float) for each in after]
    if len(seen.code) <= _LONG:
        return after, 0.0
    small = total(belief) < _TINY
    return [each * jnp.where(small, 1 / _TINY, 1.0) for each in after], small


def _forward(process: Process, values: Values, belief: list[Array], seen: Observations) -> tuple[Array, Array, list]:
    """Each history's scaled probability, how often it was scaled, and the beliefs before each step."""

    def advance(step: Array, carry: tuple) -> tuple:
        belief, scalings, kept = carry
        after, scaled = _step(process, seen, step, _values_at(values, step, shape[-1]), belief)
        return after, scalings + scaled, [_put(array, step, each) for array, each in zip(kept, belief, strict=True)]

    shape = seen.code.shape[1:]
    start = belief, jnp.zeros(shape), [jnp.zeros(seen.code.shape)] * len(belief)
    belief, scalings, kept = jax.lax.fori_loop(0, seen.length, advance, start)
    return total(belief), scalings, kept


def _weighted(counts: Array, probability: Array, scalings: Array) -> Array:
    logs = jnp.log(jnp.where(counts == 0, 1.0, jnp.maximum(probability, 0))) + scalings * jnp.log(_TINY)
    return jnp.vdot(counts, logs) + jnp.where(jnp.any(probability < -1e-14), -jnp.inf, 0.0)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def animals_log_likelihood(
    process: Process, values: Values, belief: list[Array], seen: Observations, counts: Array
) -> Array:
    """For values [steps or 1, animals or 1], and the belief at release and the counts [histories, animals].

    It has a gradient in the values and the belief, and forward derivatives of that.
    """
    return _weighted(counts, *_forward(process, values, belief, seen)[:2])


@animals_log_likelihood.defjvp
def _with_tangent(process: Process, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # JAX cannot reverse a loop whose length is an argument, so the backward pass is written out.
    values, belief, seen, counts = primals
    probability, scalings, kept = _forward(process, values, belief, seen)
    animals = counts.shape[-1]

    def retreat(done: Array, carry: tuple) -> tuple:
        step, (by_values, by_belief) = seen.length - 1 - done, carry
        before = _values_at(values, step, animals), [_at(each, step) for each in kept]
        own, by_belief = jax.vjp(partial(_step, process, seen, step), *before, has_aux=True)[1](by_belief)
        return jax.tree.map(
            lambda old, new: old + new if len(old) == 1 else _put(old, step, new), by_values, own
        ), by_belief

    blank = jax.tree.map(lambda each: jnp.zeros((len(each), animals)), values)
    last = [counts / jnp.where(probability > 0, probability, 1.0)] * len(belief)
    by_values, by_belief = jax.lax.fori_loop(0, seen.length, retreat, (blank, last))
    # XLA is several times faster at a product than at a sum.
    by_values = jax.tree.map(
        lambda slope, each: slope if each.shape[1] > 1 else slope @ jnp.ones((animals, 1)), by_values, values
    )
    changes = jax.tree.map(lambda slope, change: jnp.sum(slope * change), (by_values, by_belief), tangents[:2])
    return _weighted(counts, probability, scalings), total(jax.tree.leaves(changes))
