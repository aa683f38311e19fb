"""The compiled programs of maximum likelihood."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxtag.inference import objective
from jaxtag.inference.cache import compiled
from jaxtag.inference.objective import Block, Kernel, Problem
from jaxtag.inference.optimiser import EXACT, SAMPLED, Controls, Optimum, minimise


def _derivatives(
    kernel: Kernel, tangents: int, problem: Problem, weights: Array, controls: Controls, point: Array, effort: Array
) -> tuple[Array, Array, Array]:
    """Minus the log-likelihood, its gradient and its Hessian, summed over blocks.

    One linearised gradient serves all three: the Hessian is a loop over groups of its columns that may run no times.
    """
    size = len(point)
    groups = -(-size // tangents)

    def add_block(sums: tuple[Array, Array, Array], inputs: tuple[Block, Array, Array]) -> tuple[tuple, None]:
        block, counts, index = inputs

        def loss(coef: Array) -> Array:
            return -objective.block_log_likelihood(kernel, coef, problem.columns, block, counts, controls.barrier)

        (value, gradient), linear = jax.linearize(jax.value_and_grad(loss), point)

        def add_columns(group: Array, hessian: Array) -> Array:
            directions = jax.nn.one_hot(group * tangents + jnp.arange(tangents), size, dtype=float)
            columns = linear(directions[0])[1][None] if tangents == 1 else jax.vmap(linear)(directions)[1]
            return hessian.at[group].add(columns, mode="promise_in_bounds")

        wanted = (effort == EXACT) | ((effort == SAMPLED) & (index % controls.stride == 0))
        hessian = jax.lax.fori_loop(0, wanted * -(-controls.coefficients // tangents), add_columns, sums[2])
        return (sums[0] + value, sums[1] + gradient, hessian), None

    sums = jnp.zeros(()), jnp.zeros(size), jnp.zeros((groups, tangents, size))
    inputs = problem.blocks, weights, jnp.arange(len(weights))
    if len(weights) == 1:
        value, gradient, hessian = add_block(sums, jax.tree.map(lambda each: each[0], inputs))[0]
    else:
        value, gradient, hessian = jax.lax.scan(add_block, sums, inputs)[0]
    sampled = -(-len(weights) // controls.stride)
    return value, gradient, hessian.reshape(-1, size)[:size] * jnp.where(effort == SAMPLED, len(weights) / sampled, 1)


@compiled(static=2)
def maximise(
    kernel: Kernel,
    tangents: int,
    problem: Problem,
    weights: Array,
    start: Array,
    controls: Controls,
    curvature: Array | None = None,
) -> Optimum:
    """One fit. The Hessian is computed `tangents` columns at a time."""
    return minimise(partial(_derivatives, kernel, tangents, problem, weights, controls), start, controls, curvature)


@compiled(static=3)
def maximise_each(
    kernel: Kernel,
    tangents: int,
    together: bool,
    problem: Problem,
    weights: Array,
    start: Array,
    controls: Controls,
    curvature: Array | None,
) -> Optimum:
    """A fit for each set of counts in `weights` [replicates, ...]: in turn, or `together` as suits an accelerator."""

    def fit(counts: Array) -> Optimum:
        return maximise.function(kernel, tangents, problem, counts, start, controls, curvature)

    return jax.vmap(fit)(weights) if together else jax.lax.map(fit, weights)


@compiled(static=1)
def scores(kernel: Kernel, problem: Problem, weights: Array, point: Array) -> Array:
    """The gradient [sets, coefficients] for each set of counts in `weights` [sets, ...]."""
    return jax.lax.map(lambda counts: jax.grad(objective.log_likelihood, 1)(kernel, point, problem, counts), weights)


@compiled(static=1)
def cell_probabilities(kernel: Kernel, problem: Problem, points: Array) -> Array:
    """The probabilities [points, blocks, levels, width] at each of the points [points, coefficients]."""
    return jax.lax.map(lambda point: objective.cell_probabilities(kernel, point, problem), points)
