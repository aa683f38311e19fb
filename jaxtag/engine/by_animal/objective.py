"""The objective of animals side by side."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxtag.engine.blocks import BlockDerivatives, BlockSum
from jaxtag.engine.by_animal.block import AnimalBlock

# The tangents of this many coefficients still fit in the processor's cache beside a block.
_DIRECTIONS_AT_ONCE = 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SideBySide(BlockSum):
    """Minus the log-likelihood of whole histories, for weights [blocks, histories of each animal, animals]."""

    def block_log_likelihood(self, coef: Array, block: AnimalBlock, weights: Array) -> Array:
        return block.log_likelihood(self.wiring, coef, self.columns, weights)

    def block_derivatives(self, coef: Array, block: AnimalBlock, weights: Array) -> BlockDerivatives:
        with_gradient = jax.value_and_grad(lambda coef: self.block_log_likelihood(coef, block, weights))
        size = len(coef)
        rounds = -(-size // _DIRECTIONS_AT_ONCE)
        at_once = -(-size // rounds)

        def hessian() -> Array:
            products = jax.vmap(lambda direction: jax.jvp(with_gradient, (coef,), (direction,))[1][1])
            directions = jnp.eye(rounds * at_once, size).reshape(rounds, at_once, size)
            return jax.lax.map(products, directions).reshape(-1, size)[:size]

        value, gradient = with_gradient(coef)
        return BlockDerivatives(value=value, gradient=gradient, hessian=hessian)

    def value(self, coef: Array) -> Array:
        return -_log_likelihood(self, coef)


@jax.custom_jvp
def _log_likelihood(objective: SideBySide, coef: Array) -> Array:
    return _sum_with_gradient(objective, coef)[0]


@_log_likelihood.defjvp
def _with_tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Each block is differentiated while it is in the cache, and not computed again in a reverse pass over all of them.
    value, gradient = _sum_with_gradient(*primals)
    return value, gradient @ tangents[1]


def _sum_with_gradient(objective: SideBySide, coef: Array) -> tuple[Array, Array]:
    def add(sums: tuple, inputs: tuple) -> tuple[tuple, None]:
        own = jax.value_and_grad(objective.block_log_likelihood)(coef, *inputs)
        return jax.tree.map(jnp.add, sums, own), None

    zero = jnp.zeros(()), jnp.zeros_like(coef)
    return jax.lax.scan(add, zero, (objective.blocks, objective.weights))[0]
