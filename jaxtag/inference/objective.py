"""The function that is maximised and sampled: from coefficients, through distinct rows, to merged cells.

Everything that differs between the models of a set is an argument, so the set compiles once.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtag.design.links import LINKS, Transform
from jaxtag.likelihoods.forward import Steps, step_probabilities, take, weighted_log
from jaxtag.likelihoods.process import Process
from jaxtag.likelihoods.recovery import Cohorts, recovery_factors


class Slot(NamedTuple):
    """One table of values, and the parameters that take them."""

    names: tuple[str, ...]
    keys: tuple[Hashable, ...] | None
    transform: Transform
    on_occasion: bool


class Kernel(NamedTuple):
    """The static part of a likelihood."""

    process: Process
    slots: tuple[Slot, ...]

    def name(self, components: Sequence[Sequence[Any]]) -> dict[str, Any]:
        """Each slot's arrays, one for each component, under the names that the process knows."""
        return {
            name: arrays[0] if slot.keys is None else dict(zip(slot.keys, arrays, strict=True))
            for slot, arrays in zip(self.slots, components, strict=True)
            for name in slot.names
        }


class Predictor(NamedTuple):
    """One slot's distinct rows within a block, and the row that each cell takes."""

    matrix: Array  # [situations * components, columns]
    offset: Array  # [situations * components]
    fixed: Array  # [situations * components], NaN where free
    length: Array | None  # [situations]
    situation: Array | None  # [levels, width]; None if there is only one


class Block(NamedTuple):
    """As many cells as fit in the processor's cache."""

    predictors: tuple[Predictor, ...]
    cells: Steps | Cohorts


class Problem(NamedTuple):
    """The arrays of a likelihood, apart from the counts."""

    columns: tuple[Array, ...]  # for each slot, the coefficient of each column of its matrix
    blocks: Block  # every array has a further, leading axis of blocks


def _predict(kernel: Kernel, coef: Array, columns: Sequence[Array], block: Block) -> tuple[dict[str, Any], Array]:
    """The values in every cell, and the log of the distance to the limits for links that can pass them."""
    shape, components, clearance = block.cells[0].shape, [], jnp.zeros(())
    for slot, index, (matrix, offset, fixed, length, situation) in zip(
        kernel.slots, columns, block.predictors, strict=True
    ):
        transform, values = slot.transform, fixed
        if matrix.shape[1]:
            eta = jnp.sum(matrix * take(coef, index), axis=1) + offset
            values = transform.values(eta, fixed)
            if transform.can_leave_range:
                free = jnp.where(jnp.isnan(fixed), LINKS[transform.link].inverse(eta), 0.5)
                clearance += jnp.sum(
                    jnp.log(free * (1 - free) if transform.kind == "probability" else free / (1 + jnp.abs(free)))
                )
        values = values.reshape(-1, len(slot.keys or [None]))
        if length is not None:
            values = transform.over_interval(values, length[:, None])
        components.append(
            [jnp.broadcast_to(each[0], shape) if situation is None else take(each, situation) for each in values.T]
        )
    return kernel.name(components), clearance


def _probabilities(kernel: Kernel, values: dict[str, Any], cells: Steps | Cohorts) -> Array:
    if isinstance(cells, Cohorts):
        return recovery_factors(kernel.process, values, cells)
    return step_probabilities(kernel.process, values, cells)


def block_log_likelihood(
    kernel: Kernel, coef: Array, columns: Sequence[Array], block: Block, weights: Array, barrier: Array | float = 0.0
) -> Array:
    """One block's log-likelihood. A positive `barrier` keeps values off limits that their link does not enforce."""
    values, clearance = _predict(kernel, coef, columns, block)
    value = weighted_log(weights, _probabilities(kernel, values, block.cells))
    if any(slot.transform.can_leave_range for slot in kernel.slots):
        value = jnp.where(jnp.isfinite(clearance), value + barrier * clearance, -jnp.inf)
    return value


def over_blocks(function: Callable[..., Any], *arrays: Any) -> Any:
    """Apply a function to each block of the arrays, and stack the results. A single block needs no loop."""
    if len(jax.tree.leaves(arrays)[0]) == 1:
        return jax.tree.map(lambda each: each[None], function(*jax.tree.map(lambda each: each[0], arrays)))
    # Without the checkpoint, a reverse pass would keep the intermediate values of every block.
    return jax.lax.map(jax.checkpoint(lambda each: function(*each), prevent_cse=False), arrays)


def log_likelihood(kernel: Kernel, coef: Array, problem: Problem, weights: Array) -> Array:
    """The log-likelihood at internal coefficients, for the counts in `weights` [blocks, levels, width]."""

    def one(block: Block, counts: Array) -> Array:
        return block_log_likelihood(kernel, coef, problem.columns, block, counts)

    return jnp.sum(over_blocks(one, problem.blocks, weights))


def cell_probabilities(kernel: Kernel, coef: Array, problem: Problem) -> Array:
    """Each cell's probability [blocks, levels, width]. A path's probability is the product over its cells."""

    def one(block: Block) -> Array:
        return _probabilities(kernel, _predict(kernel, coef, problem.columns, block)[0], block.cells)

    return over_blocks(one, problem.blocks)
