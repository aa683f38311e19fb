"""The likelihood of histories and of a covariate together, with its missing values integrated out on a grid.

The covariate is a hidden state beside the process's own (Langrock and King 2013, Annals of Applied Statistics 7), so
each state has a probability at each node. Where the covariate was measured, every node holds the measured value and
the first has all the probability. One that changes follows x' = mean + rho (x - mean) + sd e in a unit of time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm

from jaxtag.engine.blocks import BlockDerivatives, BlockSum
from jaxtag.engine.by_animal.differentiation import forward_hessian
from jaxtag.engine.objective import STATIC
from jaxtag.likelihoods.arrays import reciprocal, take, total
from jaxtag.likelihoods.hmm import condition, matches, predict


class TableRows(NamedTuple):
    """One table of a structure, for all the coefficients."""

    matrix: Any  # [cells, coefficients]
    offset: Any  # [cells]
    fixed: Any  # [cells]
    length: Any  # [situations], or None


class CovariateSteps(NamedTuple):
    """Each array has a leading axis of steps."""

    is_active: Any  # [steps, animals]
    report: Any  # [steps, animals]
    code: Any  # [steps, animals]
    situations: tuple  # for each slot [steps, animals, nodes or 1]
    before: Any  # [steps, animals] the covariate on the occasion that opens the step; NaN if it is missing
    after: Any  # [steps, animals] and on the one that closes it
    length: Any  # [steps]


class CovariateBlock(NamedTuple):
    """Some animals."""

    initial_state: Any  # [animals] as in `Paths`
    at_release: tuple  # for each slot [animals, nodes or 1]
    first: Any  # [animals] the covariate at marking; NaN if it is missing
    steps: CovariateSteps


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MissingCovariate(BlockSum):
    """`covariate` takes the coefficients to the mean, the log of sd and, if the covariate changes, the logit of rho."""

    tables: tuple[TableRows, ...] = ()
    covariate: Any = None  # [2 or 3, coefficients]
    nodes: Any = None  # [nodes], evenly spaced
    has_first_events: bool = field(default=False, metadata=STATIC)

    def block_derivatives(self, coef: Array, block: CovariateBlock, weights: Array) -> BlockDerivatives:
        log_likelihood = partial(self.block_log_likelihood, block=block, weights=weights)
        value, gradient = jax.value_and_grad(log_likelihood)(coef)
        hessian = partial(forward_hessian, jax.grad(log_likelihood), coef)
        return BlockDerivatives(value=value, gradient=gradient, hessian=hessian)

    def with_barrier(self, barrier: Any) -> "MissingCovariate":
        return self

    def block_log_likelihood(self, coef: Array, block: CovariateBlock, weights: Array) -> Array:
        process = self.wiring.process
        table_values, is_valid = self._table_values(coef)
        mean, log_sd, *changing = self.covariate @ coef
        sd = jnp.exp(log_sd)
        log_rho = jax.nn.log_sigmoid(changing[0]) if changing else None

        def advance(state_probs: list[Array], step: CovariateSteps) -> tuple[list[Array], Array]:
            values = self._looked_up(table_values, step.situations)
            probs = predict(
                process.transitions(values), matches(step.report[:, None], len(process.reports)), state_probs
            )
            log_scale: Any = 0.0
            if log_rho is not None:
                probs, log_scale = self._moved(probs, step, mean, sd, log_rho)
            probs = condition(process.emissions(values), matches(step.code[:, None], len(process.codes)), probs)
            probs = [jnp.where(step.is_active[:, None], new, old) for new, old in zip(probs, state_probs, strict=True)]
            probability = total(probs).sum(axis=1)
            logs = jnp.log(jnp.maximum(probability, 0)) + jnp.where(step.is_active, log_scale, 0)
            return [each * reciprocal(probability)[:, None] for each in probs], logs

        # One that changes is taken as given at marking, and has its stationary distribution if it is missing there.
        is_missing = jnp.isnan(block.first)
        spread = sd if log_rho is None else sd / jnp.sqrt(-jnp.expm1(2 * log_rho))
        on_nodes = jnp.where(is_missing[:, None], self._on_nodes(mean, spread), self._first_node)
        logs = jnp.where(is_missing | (log_rho is not None), 0, norm.logpdf(jnp.nan_to_num(block.first), mean, sd))
        initial_probs = [each * on_nodes for each in self._initial_probs(table_values, block)]
        logs += jax.lax.scan(advance, initial_probs, block.steps)[1].sum(axis=0)
        return jnp.where(is_valid, jnp.vdot(weights, jnp.where(weights > 0, logs, 0)), -jnp.inf)

    @property
    def _first_node(self) -> np.ndarray:
        return 1.0 * (np.arange(len(self.nodes)) == 0)

    def _on_nodes(self, mean: Array, sd: Array) -> Array:
        """[..., nodes] a normal distribution, for means [..., 1]."""
        return jax.nn.softmax(-(((self.nodes - mean) / sd) ** 2) / 2, axis=-1)

    def _moved(
        self, probs: Sequence[Any], step: CovariateSteps, mean: Array, sd: Array, log_rho: Array
    ) -> tuple[list, Array]:
        """The probabilities after the covariate has changed, and the logarithm [animals] of a factor on them."""
        kept = jnp.exp(step.length * log_rho)
        sd = sd * jnp.sqrt(jnp.expm1(2 * step.length * log_rho) / jnp.expm1(2 * log_rho))
        was_measured = ~jnp.isnan(step.before)[:, None]
        is_measured = ~jnp.isnan(step.after)[:, None]
        from_nodes = mean + kept * (self.nodes - mean)
        from_measured = mean + kept * (jnp.nan_to_num(step.before)[:, None] - mean)
        between_nodes = self._on_nodes(from_nodes[:, None], sd)
        to_nodes = self._on_nodes(from_measured, sd)
        expected = jnp.where(was_measured, from_measured, from_nodes)
        log_density = norm.logpdf(jnp.nan_to_num(step.after)[:, None], expected, sd)
        log_scale = jax.lax.stop_gradient(log_density.max(axis=1, keepdims=True))
        density = jnp.exp(log_density - log_scale)

        def moved(each: Any) -> Array:
            each = jnp.broadcast_to(each, density.shape)
            unmeasured = jnp.where(was_measured, each[:, :1] * to_nodes, each @ between_nodes)
            return jnp.where(is_measured, jnp.sum(each * density, axis=1, keepdims=True) * self._first_node, unmeasured)

        return list(map(moved, probs)), jnp.where(is_measured, log_scale, 0)[:, 0]

    def _table_values(self, coef: Array) -> tuple[list[Array], Any]:
        """Each table's values [situations, components], and whether all are within their range."""
        found = []
        is_valid: Any = True
        for slot, table in zip(self.wiring.slots, self.tables, strict=True):
            transform = slot.transform
            values = transform.values(table.matrix @ coef + table.offset, table.fixed).reshape(-1, slot.components)
            if transform.can_leave_range:
                is_valid &= jnp.all((values >= 0) & (values <= (1 if transform.kind == "probability" else jnp.inf)))
            found.append(values if table.length is None else transform.over_interval(values, table.length[:, None]))
        return found, is_valid

    def _looked_up(self, table_values: Sequence[Array], situations: Sequence[Array]) -> dict[str, Any]:
        pairs = zip(table_values, situations, strict=True)
        return self.wiring.name([[take(column, index) for column in values.T] for values, index in pairs])

    def _initial_probs(self, table_values: Sequence[Array], block: CovariateBlock) -> list[Array]:
        """For each state [animals, nodes or 1]."""
        process = self.wiring.process
        states = len(process.states)
        initial_state = block.initial_state[:, None]
        probs = [1.0 * (initial_state == state) for state in range(states)]
        if self.has_first_events:
            values = self.wiring.for_release(self._looked_up(table_values, block.at_release))
            for code, row in process.initial_probs(values).items():
                for state, probability in row.items():
                    probs[state] += jnp.where(initial_state == states + code, probability, 0.0)
        return probs
