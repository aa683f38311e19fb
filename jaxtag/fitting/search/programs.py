"""The compiled programs of maximum likelihood."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtag.engine.cells.objective import MergedCells
from jaxtag.engine.objective import EXACT, Derivatives, Objective
from jaxtag.engine.runtime.compilation import compiled
from jaxtag.fitting.search.solver import Optimum, Settings, init, minimise, step

# Even on a boundary, this slope leaves about as little to gain in the log-likelihood.
_NEARLY_LEVEL = 1e-4
# Beyond one for each coefficient, so many Hessian-free steps are tried before Newton's take over.
_SPARE_STEPS = 50


@compiled(static=0)
def minimum(objective: Objective, start: Array, settings: Settings) -> Optimum:
    """One search."""
    return minimise(objective, start, settings)


@compiled(static=0)
def minima(
    objective: Objective, weights: Any, count: Array, start: Array, inverse: Array, settings: Settings, barrier: Array
) -> Optimum:
    """A search for each of the first `count` sets of `weights` in turn, as suits a CPU.

    Unless `inverse` is 0, it is a guess at the inverse Hessian, and each search begins with Hessian-free steps.
    """
    at_first = _hessian_free(settings, inverse)

    def search(own_weights: Any) -> Optimum:
        own = objective.with_weights(own_weights).with_barrier(barrier)
        return minimise(own, minimise(own, start, at_first, inverse).point, settings)

    return _for_each(search, weights, count, False, like=init(start, settings).best)


def _hessian_free(settings: Settings, inverse: Array) -> Settings:
    allowed = jnp.minimum(_SPARE_STEPS + settings.coefficients, settings.iterations)
    return replace(settings, iterations=jnp.where(jnp.any(inverse != 0), allowed, 0))


@compiled(static=0)
def first_pass_in_step(objective: Objective, weights: Any, start: Array, inverse: Array, settings: Settings) -> Optimum:
    """Hessian-free steps for all the sets of `weights` at once, then one exact Hessian each to see who has arrived."""
    at_first = _hessian_free(settings, inverse)
    once = replace(settings, iterations=1, refresh_effort=EXACT, in_step=True)

    def search(own_weights: Any) -> Optimum:
        own = objective.with_weights(own_weights)
        point = minimise(own, start, at_first, inverse).point
        return step(init(point, once), own.derivatives(point, EXACT), once).best

    return jax.vmap(search)(weights)


@compiled(static=0)
def newton_in_step(objective: Objective, weights: Any, starts: Array, settings: Settings, barrier: Array) -> Optimum:
    """Newton's method for all the sets of `weights` at once. Under `vmap` each iteration pays for a Hessian anyway."""
    settings = replace(settings, refresh=1, refresh_effort=EXACT, in_step=True)

    def search(own_weights: Any, start: Array) -> Optimum:
        return minimise(objective.with_weights(own_weights).with_barrier(barrier), start, settings)

    return jax.vmap(search)(weights, starts)


@compiled(static=1)
def hessian_free_minima(
    in_step: bool, objective: Objective, weights: Any, count: Array, start: Array, inverse: Array, settings: Settings
) -> Optimum:
    """Like `minima`, with Hessian-free steps alone. Its Hessians are empty."""
    settings = replace(settings, gradient_tolerance=_NEARLY_LEVEL)
    blank = init(start, settings).best._replace(hessian=jnp.zeros((0, 0)))

    def search(own_weights: Any) -> Optimum:
        own = objective.with_weights(own_weights)
        point = minimise(own, start, settings, inverse).point
        at_end = own.derivatives(point, None)
        return blank._replace(point=point, value=at_end.value, gradient=at_end.gradient)

    return _for_each(search, weights, count, in_step, like=blank)


@compiled(static=0)
def derivatives_at_each(objective: Objective, points: Array, count: Array) -> Derivatives:
    """The exact derivatives at the first `count` of the points [points, coefficients]."""
    size = points.shape[1]
    like = Derivatives(value=jnp.zeros(()), gradient=jnp.zeros(size), hessian=jnp.zeros((size, size)))
    return _for_each(lambda point: objective.derivatives(point, jnp.asarray(EXACT)), points, count, False, like=like)


def _for_each(function: Callable[[Any], Any], inputs: Any, count: Array, in_step: bool, like: Any) -> Any:
    """The results for the first `count` inputs, stacked. Each is a pytree `like` the given one."""
    capacity = len(jax.tree.leaves(inputs)[0])

    def result_of(index: Array | int) -> Any:
        return function(jax.tree.map(lambda array: array[index], inputs))

    def add_next(index: Array, results: Any) -> Any:
        return jax.tree.map(lambda array, result: array.at[index].set(result), results, result_of(index))

    if capacity == 1:
        return jax.tree.map(lambda array: array[None], result_of(0))
    if in_step:
        return jax.vmap(function)(inputs)
    blank = jax.tree.map(lambda array: jnp.zeros((capacity, *array.shape), array.dtype), like)
    return jax.lax.fori_loop(0, count, add_next, blank)


@compiled(static=0)
def scores(objective: Objective, weights: Array, point: Array) -> Array:
    """The gradient [sets, coefficients] for each set of counts in `weights` [sets, ...]; NaN at an invalid point."""

    def score(counts: Array) -> Array:
        value, gradient = jax.value_and_grad(objective.with_weights(counts).value)(point)
        return jnp.where(jnp.isfinite(value), -gradient, jnp.nan)

    return jax.lax.map(score, weights)


@compiled(static=0)
def cell_probabilities(objective: MergedCells, points: Array) -> Array:
    """The probabilities [points, blocks, levels, width] at each of the points [points, coefficients]."""
    return jax.lax.map(objective.cell_probabilities, points)
