"""The compiled programs of maximum likelihood."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxtag.engine.cells.objective import MergedCells
from jaxtag.engine.objective import Objective
from jaxtag.engine.runtime.compilation import compiled
from jaxtag.fitting.search.optimiser import Controls, Optimum, approach, minimise, unstarted

Found = TypeVar("Found")
# Even on a boundary, this slope leaves about as little to gain in the log-likelihood.
_NEARLY_LEVEL = 1e-4


@compiled(static=1)
def maximise(
    together: bool,
    objective: Objective,
    weights: Array,
    count: Array,
    start: Array,
    inverse: Array | None,
    controls: Controls,
) -> Optimum:
    """A fit for each of the first `count` sets of counts in `weights`: in turn, or `together` as suits a GPU.

    `inverse`, unless it is None or 0, is a guess at the inverse of the Hessian.
    """

    def fit(counts: Array) -> Optimum:
        evaluate, point = objective.with_weights(counts).with_barrier(controls.barrier).derivatives, start
        if inverse is not None:
            allowed = jnp.any(inverse != 0) * jnp.minimum(50 + controls.coefficients, controls.iterations)
            point = approach(lambda point: evaluate(point, None)[1], start, inverse, allowed)
        return minimise(evaluate, point, controls)

    return _for_each(fit, weights, count, together, unstarted(start))


@compiled(static=1)
def follow(
    together: bool,
    objective: Objective,
    weights: Array,
    count: Array,
    start: Array,
    inverse: Array,
    controls: Controls,
) -> tuple[Array, Array, Array]:
    """Like `maximise` from a good guess, with no Hessian. It gives each search's end, value and gradient."""

    def fit(counts: Array) -> tuple[Array, Array, Array]:
        evaluate = partial(objective.with_weights(counts).derivatives, effort=None)
        point = approach(
            lambda point: evaluate(point)[1], start, inverse, jnp.asarray(controls.iterations), _NEARLY_LEVEL
        )
        return point, *evaluate(point)[:2]

    return _for_each(fit, weights, count, together, (start, jnp.zeros(()), start))


def _for_each(fit: Callable[[Array], Found], weights: Array, count: Array, together: bool, like: Found) -> Found:
    if len(weights) == 1:
        return jax.tree.map(lambda array: array[None], fit(weights[0]))
    if together:
        return jax.vmap(fit)(weights)

    def fit_next(index: Array, found: Found) -> Found:
        return jax.tree.map(lambda array, value: array.at[index].set(value), found, fit(weights[index]))

    blank = jax.tree.map(lambda array: jnp.zeros((len(weights), *array.shape), array.dtype), like)
    return jax.lax.fori_loop(0, count, fit_next, blank)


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
