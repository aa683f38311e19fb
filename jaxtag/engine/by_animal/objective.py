"""The objective of animals side by side."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import jax
from jax import Array

from jaxtag.engine.blocks import BlockDerivatives, BlockSum
from jaxtag.engine.by_animal.block import AnimalBlock, Point
from jaxtag.engine.by_animal.differentiation import forward_hessian, sum_over_blocks
from jaxtag.engine.wiring import Wiring


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SideBySide(BlockSum):
    """Minus the log-likelihood of whole histories, for weights [blocks, histories of each animal, animals].

    Its value can be differentiated in any of its arrays, such as the fixed values, as well as in the coefficients.
    """

    def block_log_likelihood(self, coef: Array, block: AnimalBlock, weights: Array) -> Array:
        return block.log_likelihood(self.wiring, Point(coef=coef, columns=self.columns), weights)

    def block_derivatives(self, coef: Array, block: AnimalBlock, weights: Array) -> BlockDerivatives:
        log_likelihood = partial(self.block_log_likelihood, block=block, weights=weights)
        value, gradient = jax.value_and_grad(log_likelihood)(coef)
        hessian = partial(forward_hessian, jax.grad(log_likelihood), coef)
        return BlockDerivatives(value=value, gradient=gradient, hessian=hessian)

    def value(self, coef: Array) -> Array:
        point = Point(coef=coef, columns=self.columns)
        return -sum_over_blocks(partial(_term, self.wiring), point, (self.blocks, self.weights))[0]

    def with_every_step(self) -> Self:
        """The same, with derivatives of every order in either mode. It skips no step, so it takes twice as long."""
        observed = self.blocks.observed._replace(length=None)
        return replace(self, blocks=self.blocks._replace(observed=observed))


def _term(wiring: Wiring, point: Point, inputs: tuple[AnimalBlock, Array]) -> tuple[Array, None]:
    block, weights = inputs
    return block.log_likelihood(wiring, point, weights), None
