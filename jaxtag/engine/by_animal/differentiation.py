"""Derivatives of a sum over blocks, each taken while the block's arrays are in the processor's cache."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxtag.likelihoods.arrays import total

# The tangents of this many coefficients still fit in the cache beside a block.
_DIRECTIONS_AT_ONCE = 8

Term = Callable[[Any, Any], tuple[Array, Any]]  # from what is shared and one block, to a number and any other results


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def sum_over_blocks(term: Term, shared: Any, blocks: Any) -> tuple[Array, Any]:
    """The sum of term(shared, block) over the leading axis of `blocks`, and its other results, which count as constant.

    Plain reverse differentiation would keep the intermediate values of every block, or compute them twice. Here each
    block's gradient is taken at once, in whichever of the arrays JAX is differentiating.
    """

    def add(value: Array, block: Any) -> tuple[Array, Any]:
        own, results = term(shared, block)
        return value + own, results

    return jax.lax.scan(add, jnp.zeros(()), blocks)


@partial(sum_over_blocks.defjvp, symbolic_zeros=True)
def _sum_with_tangent(term: Term, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    shared, blocks = primals
    varied_shared, varied_blocks = _only_varied(primals, tangents)

    def add(sums: tuple, inputs: tuple) -> tuple[tuple, tuple]:
        block, varied_block = inputs
        with_grads = jax.value_and_grad(lambda varied: term(*_filled_in(varied, (shared, block))), has_aux=True)
        (value, results), (shared_grads, block_grads) = with_grads((varied_shared, varied_block))
        return jax.tree.map(jnp.add, sums, (value, shared_grads)), (results, block_grads)

    zero = jnp.zeros(()), jax.tree.map(jnp.zeros_like, varied_shared)
    (value, shared_grads), (results, block_grads) = jax.lax.scan(add, zero, (blocks, varied_blocks))
    changes = jax.tree.map(jnp.vdot, (shared_grads, block_grads), _only_varied(tangents, tangents))
    change = jnp.asarray(total(jax.tree.leaves(changes)), dtype=float)
    return (value, jax.lax.stop_gradient(results)), (change, jax.tree.map(jnp.zeros_like, results))


def _only_varied(tree: Any, tangents: Any) -> Any:
    """With None in place of each leaf that has no tangent."""

    def if_varied(leaf: Any, tangent: Any) -> Any:
        return None if isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0 else leaf

    return jax.tree.map(if_varied, tree, tangents)


def _filled_in(varied: Any, whole: Any) -> Any:
    return jax.tree.map(lambda own, other: other if own is None else own, varied, whole, is_leaf=lambda x: x is None)


def forward_hessian(gradient: Callable[[Array], Array], coef: Array) -> Array:
    """The Jacobian of a gradient by forward differentiation, a few columns at a time."""
    size = len(coef)
    rounds = -(-size // _DIRECTIONS_AT_ONCE)
    at_once = -(-size // rounds)
    products = jax.vmap(lambda direction: jax.jvp(gradient, (coef,), (direction,))[1])
    directions = jnp.eye(rounds * at_once, size).reshape(rounds, at_once, size)
    return jax.lax.map(products, directions).reshape(-1, size)[:size]
