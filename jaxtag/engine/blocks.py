"""Objectives that are sums over blocks of data, each small enough for the processor's cache."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtag.engine.objective import EXACT, SAMPLED, STATIC, Derivatives, Objective
from jaxtag.engine.wiring import Wiring
from jaxtag.likelihoods.recovery import is_recovery


class BlockDerivatives(NamedTuple):
    """One block's log-likelihood near a point."""

    value: Array  # []
    gradient: Array  # [coefficients]
    hessian: Callable[[], Array]  # computed only if it is called for


@dataclass(frozen=True)
class BlockSum(Objective):
    """Minus the sum of the log-likelihoods of some blocks. A subclass says what a block is."""

    wiring: Wiring = field(metadata=STATIC)
    size: int = field(metadata=STATIC)
    columns: tuple[Array, ...]  # for each slot, the coefficient of each column of its design
    blocks: Any  # a pytree whose arrays have a leading axis of blocks
    weights: Any  # [blocks, ...] the number of animals that each probability is raised to
    barrier: Any = 0.0
    stride: ArrayLike = 1  # a sampled Hessian takes one block in this many
    share: tuple[ArrayLike, ArrayLike] | None = None  # see `part`

    @abstractmethod
    def block_log_likelihood(self, coef: Array, block: Any, weights: Array) -> Array:
        """That of one block."""

    @abstractmethod
    def block_derivatives(self, coef: Array, block: Any, weights: Array) -> BlockDerivatives:
        """Those of `block_log_likelihood`."""

    def with_weights(self, weights: Array) -> Self:
        return replace(self, weights=weights)

    def with_barrier(self, barrier: ArrayLike) -> Self:
        weights = self.weights
        if is_recovery(self.wiring.process):
            # A fraction of an animal that is never seen again keeps that last cell's probability above 0.
            is_last = np.arange(weights.shape[1])[:, None] == weights.shape[1] - 1
            weights = weights + barrier * (is_last & (weights == 0))
        return replace(self, barrier=barrier, weights=weights)

    def part(self, first: ArrayLike, every: ArrayLike) -> Self:
        """With `derivatives` that sum over the blocks first, first + every, and so on, which one thread can take."""
        return replace(self, share=(first, every))

    def value(self, coef: Array) -> Array:
        def one(block: Any, weights: Array) -> Array:
            return self.block_log_likelihood(coef, block, weights)

        return -jnp.sum(over_blocks(one, self.blocks, self.weights))

    def derivatives(self, coef: Array, effort: ArrayLike | None) -> Derivatives:
        def add_block(index: Any, sums: Derivatives) -> Derivatives:
            block, weights = jax.tree.map(lambda each: each[index], (self.blocks, self.weights))
            own = self.block_derivatives(coef, block, weights)
            hessian = sums.hessian
            if effort is not None:
                wanted = (effort == EXACT) | ((effort == SAMPLED) & (index % self.stride == 0))
                hessian = jax.lax.cond(wanted, lambda: sums.hessian - own.hessian(), lambda: sums.hessian)
            return Derivatives(value=sums.value - own.value, gradient=sums.gradient - own.gradient, hessian=hessian)

        size = len(coef)
        blocks = len(self.weights)
        zero = Derivatives(value=jnp.zeros(()), gradient=jnp.zeros(size), hessian=jnp.zeros((size, size)))
        if blocks == 1:
            return add_block(0, zero)

        first, every = self.share or (0, 1)
        count = _ceiling_ratio(blocks - first, every)
        sums = jax.lax.fori_loop(0, count, lambda done, sums: add_block(first + done * every, sums), zero)
        if effort is None:
            return sums
        scale = jnp.where(effort == SAMPLED, blocks / _ceiling_ratio(blocks, self.stride), 1)
        return sums._replace(hessian=sums.hessian * scale)


def _ceiling_ratio(numerator: Any, denominator: Any) -> Any:
    return -(-numerator // denominator)


def sampling_stride(blocks: int, sampled: int) -> int:
    """The stride that takes about `sampled` of the blocks. It is odd, in case the blocks alternate."""
    return max(1, blocks // sampled) | 1


def over_blocks(function: Callable[..., Any], *arrays: Any) -> Any:
    """Apply a function to each block of the arrays, and stack the results. A single block needs no loop."""
    if len(jax.tree.leaves(arrays)[0]) == 1:
        return jax.tree.map(lambda each: each[None], function(*jax.tree.map(lambda each: each[0], arrays)))
    # Without the checkpoint, a reverse pass would keep the intermediate values of every block.
    return jax.lax.map(jax.checkpoint(lambda each: function(*each), prevent_cse=False), arrays)
