"""The objectives of cells: from coefficients, through distinct rows, to the probability of each cell."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtag.engine.blocks import BlockDerivatives, BlockSum, over_blocks
from jaxtag.engine.cells.block import Block
from jaxtag.engine.cells.hessian import Tables, between_steps
from jaxtag.likelihoods.arrays import weighted_log
from jaxtag.likelihoods.hmm import forward, forward_backward, steps_log_likelihood

# The most numbers that the tangents of a Hessian may hold at once.
_LARGEST_TANGENT = 20_000_000


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MergedCells(BlockSum):
    """Minus the log-likelihood of the cells of the forward recursion, for weights [blocks, levels, width]."""

    def block_log_likelihood(self, coef: Array, block: Block, weights: Array) -> Array:
        tables, log_room, of_first_captures = self._tables(coef, block, weights)
        steps = block.cells.steps
        value = of_first_captures + steps_log_likelihood(*tables, steps, weights[: len(steps.parent)])
        return self._within_limits(value, log_room)

    def block_derivatives(self, coef: Array, block: Block, weights: Array) -> BlockDerivatives:
        rows = max(len(block.cells.report), weights.shape[1])
        if rows * len(self.wiring.process.states) ** 2 * len(coef) > _LARGEST_TANGENT:
            return self._by_autodiff(coef, block, weights)
        steps = block.cells.steps
        counts = weights[: len(steps.parent)]

        def with_gradient(coef: Array) -> tuple[tuple[Tables, Array], tuple]:
            found, pull_back = jax.vjp(lambda coef: self._tables(coef, block, weights), coef)
            tables, log_room, of_first_captures = jax.lax.stop_gradient(found)
            smoothed = forward_backward(*tables, steps, counts)
            in_tables = Tables(transitions=smoothed.transition_gradient, emissions=smoothed.emission_gradient)
            [gradient] = pull_back((in_tables, jnp.asarray(self.barrier, dtype=float), jnp.ones(())))
            value = self._within_limits(
                of_first_captures + weighted_log(counts, smoothed.filtered.probability), log_room
            )
            return (found[0], gradient), (value, smoothed)

        (tables, gradient), linear, (value, smoothed) = jax.linearize(with_gradient, coef, has_aux=True)

        def hessian() -> Array:
            slopes, within_tables = jax.vmap(linear, out_axes=-1)(jnp.eye(len(coef)))
            return within_tables + between_steps(tables, slopes, steps, smoothed.filtered, smoothed.beta, counts)

        return BlockDerivatives(value=value, gradient=gradient, hessian=hessian)

    def cell_probabilities(self, coef: Array) -> Array:
        """Each cell's probability [blocks, levels, width]. A path's probability is the product over its cells."""
        return over_blocks(lambda block: self._block_probabilities(coef, block), self.blocks)

    def _block_probabilities(self, coef: Array, block: Block) -> Array:
        values, _ = block.values(self.wiring, coef, self.columns)

        def step_probabilities(values: Any) -> Array:
            transition_matrix, emission_probs = block.cells.tables(self.wiring, values)
            return forward(transition_matrix, emission_probs, block.cells.steps).probability

        if block.first is None:
            return step_probabilities(values)
        chances, _ = block.first.chances(self.wiring, values)
        values = block.first.with_first_state(self.wiring, values, chances)
        later = step_probabilities(values)
        spare = chances.seen.size + -(chances.first.size + chances.seen.size) % later.shape[1]
        return jnp.concatenate([later, jnp.append(chances.first, jnp.ones(spare)).reshape(-1, later.shape[1])])

    def _tables(self, coef: Array, block: Block, weights: Array) -> tuple[Tables, Array, Array]:
        """Those of the recursion, the log distance from any limits, and the log-likelihood of any first captures."""
        values, log_room = block.values(self.wiring, coef, self.columns)
        of_first_captures = jnp.zeros(())
        if block.first is not None:
            chances, unseen = block.first.chances(self.wiring, values)
            values = block.first.with_first_state(self.wiring, values, chances)
            own_weights = weights[len(block.cells.steps.parent) :]
            of_first_captures = block.first.log_likelihood(self.wiring, chances, unseen, own_weights)
        return Tables(*block.cells.tables(self.wiring, values)), log_room, of_first_captures

    def _within_limits(self, value: Array, log_room: Array) -> Array:
        """Reject values past a limit. A positive `barrier` also keeps them away from it."""
        if self.wiring.can_leave_range:
            return jnp.where(jnp.isfinite(log_room), value + self.barrier * log_room, -jnp.inf)
        return value

    def _by_autodiff(self, coef: Array, block: Block, weights: Array) -> BlockDerivatives:
        with_gradient = jax.value_and_grad(lambda coef: self.block_log_likelihood(coef, block, weights))
        (value, gradient), linear = jax.linearize(with_gradient, coef)
        at_once = min(max(1, _LARGEST_TANGENT // (100 * weights.size)), len(coef))

        def hessian() -> Array:
            return jax.lax.map(lambda direction: linear(direction)[1], jnp.eye(len(coef)), batch_size=at_once)

        return BlockDerivatives(value=value, gradient=gradient, hessian=hessian)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Multinomial(MergedCells):
    """The same for recoveries alone, whose cells have a closed form (Brownie et al. 1985)."""

    def block_log_likelihood(self, coef: Array, block: Block, weights: Array) -> Array:
        values, log_room = block.values(self.wiring, coef, self.columns)
        return self._within_limits(weighted_log(weights, block.cells.factors(self.wiring, values)), log_room)

    def block_derivatives(self, coef: Array, block: Block, weights: Array) -> BlockDerivatives:
        return self._by_autodiff(coef, block, weights)

    def _block_probabilities(self, coef: Array, block: Block) -> Array:
        return block.cells.factors(self.wiring, block.values(self.wiring, coef, self.columns)[0])
