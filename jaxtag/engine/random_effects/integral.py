"""The likelihood with each group's effects integrated out by adaptive Gauss-Hermite quadrature. Pure JAX.

A group's effects are L z, for the `cov_factor` L of the terms and standard normal scores z. With nodes x_k and weights
w_k for a standard normal, placed for the group at z_k = centre + cholesky @ x_k, its likelihood is

    integral of f(L z) phi(z) dz  ~  sum_k w_k det(cholesky) phi(z_k) / phi(x_k) f(L z_k),

where f is the product of the probabilities of its histories. See Naylor and Smith (1982), Applied Statistics 31,
214-225. The nodes stay where they are under differentiation.

Where first captures are modelled, animals that have effects of their own are seen with the probability averaged over
all animals. In a larger group, each animal is taken as seen at the group's own effects.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxtag.design.links import Array
from jaxtag.engine.blocks import over_blocks
from jaxtag.engine.by_animal.block import AnimalBlock, BeforeMarking, Point
from jaxtag.engine.by_animal.differentiation import forward_hessian, sum_over_blocks
from jaxtag.engine.objective import GRADIENT, STATIC, Derivatives, Objective
from jaxtag.engine.wiring import Wiring
from jaxtag.likelihoods.arrays import total, weighted_log
from jaxtag.likelihoods.first_capture import cohort_constant, unseen_log_likelihood

# A history counts as no less likely than this at any node. Its square is still a number, as a Hessian needs.
_LEAST_PROBABILITY = 1e-150


class QuadratureRule(NamedTuple):
    """A quadrature rule for standard normal scores."""

    nodes: Array  # [nodes, terms]
    weights: Array  # [nodes]


class Nodes(NamedTuple):
    """A rule, and where it is placed for each group."""

    rule: QuadratureRule
    centre: Array  # [terms, groups]
    cholesky: Array  # [terms, terms, groups], lower triangular
    unplaced: QuadratureRule  # a finer one, for an average over all animals, seen or not

    def of(self, group: Array) -> "Nodes":
        """For some of the groups."""
        return self._replace(centre=self.centre[:, group], cholesky=self.cholesky[:, :, group])

    def scores(self) -> Array:
        """[terms, nodes, groups]"""
        return self.centre[:, None] + _lower_product(self.cholesky, self.rule.nodes.T[..., None])

    def log_weights(self) -> Array:
        """[nodes, groups]"""
        standard = jnp.log(self.rule.weights) + jnp.sum(self.rule.nodes**2, axis=1) / 2
        log_det = total(jnp.log(self.cholesky[term, term]) for term in range(len(self.centre)))
        return standard[:, None] + log_det - total(each**2 for each in self.scores()) / 2


class Integral(NamedTuple):
    """A log-likelihood, and the moments of each group's scores given its histories."""

    value: Array  # []
    mean: Array  # [terms, groups]
    covariance: Array  # [terms, terms, groups]


class CatchByKind(NamedTuple):
    """The numbers caught of each kind of animal. Those of a kind have the same values before marking."""

    before_marking: BeforeMarking
    first: Array  # [occasions, kinds] for the first time
    ever: Array  # [sessions, kinds]
    present: Array  # [kinds] false for padding


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Integrand:
    """The animals, side by side, and their groups."""

    wiring: Wiring = field(metadata=STATIC)
    alone: bool = field(metadata=STATIC)  # whether each animal is a group, numbered by its place in the blocks
    columns: tuple[Array, ...]  # for each slot, the coefficient of each column of its design
    blocks: AnimalBlock
    weights: Array  # [blocks, width] the number of animals with each history
    group: Array  # [blocks, width]
    catch: CatchByKind | None  # where first captures are modelled, and animals are alone

    def integral(self, nodes: Nodes, coef: Array, cov_factor: Array) -> Integral:
        """The log-likelihood, which has a gradient in the coefficients and the factor."""
        point = Point(coef=coef, columns=self.columns)
        if self.alone:
            term = partial(_lone_animals, self.wiring)
            value, moments = sum_over_blocks(term, (nodes, point, cov_factor), (self.blocks, self.weights, self.group))
            mean, covariance = map(_by_animal, moments)
        else:
            log_integrals, posterior = _posterior(self._log_joint(nodes, self._log_probs(nodes, point, cov_factor)))
            value = log_integrals.sum()
            mean, covariance = _moments(nodes.scores(), posterior)
        if self.catch is not None:
            value += self._unseen_term(self.catch, nodes, point, cov_factor)
        if self.wiring.can_leave_range:
            in_range = jax.vmap(lambda block: block.is_in_range(self.wiring, point))(self.blocks)
            value = jnp.where(in_range.all(), value, -jnp.inf)
        return Integral(value=value, mean=mean, covariance=covariance)

    def left_out_log_probs(self, nodes: Nodes, coef: Array, cov_factor: Array) -> Array:
        """[animals] the log probability of each history given the rest of its group, before any `seen_probs`."""
        point = Point(coef=coef, columns=self.columns)
        log_probs = self._log_probs(nodes, point, cov_factor)
        if self.alone:
            return _posterior(log_probs + nodes.log_weights())[0]
        log_joint = self._log_joint(nodes, log_probs)[:, self.group.ravel()]
        return _posterior(log_joint)[0] - _posterior(log_joint - log_probs)[0]

    def seen_probs(self, nodes: Nodes, coef: Array, cov_factor: Array) -> Array:
        """[sessions, kinds] the probability of being seen, averaged over all animals."""
        assert self.catch is not None
        return self._seen(self.catch, nodes, Point(coef=coef, columns=self.columns), cov_factor)[0]

    def _log_probs(self, nodes: Nodes, point: Point, cov_factor: Array) -> Array:
        """[nodes, animals]"""

        def of_block(block: AnimalBlock, group: Array) -> Array:
            return _node_log_probs(self.wiring, block, nodes.of(group), point, cov_factor, given_seen=not self.alone)

        return _by_animal(over_blocks(of_block, self.blocks, self.group))

    def _log_joint(self, nodes: Nodes, log_probs: Array) -> Array:
        """[nodes, groups] the log of each term of each group's sum. A group may span blocks."""
        weighted = log_probs * self.weights.ravel()
        return jax.ops.segment_sum(weighted.T, self.group.ravel(), nodes.centre.shape[1]).T + nodes.log_weights()

    def _seen(self, catch: CatchByKind, nodes: Nodes, point: Point, cov_factor: Array) -> tuple[Array, Any]:
        effects = _lower_product(cov_factor, nodes.unplaced.nodes.T[..., None])
        values = catch.before_marking.values(self.wiring, point._replace(effects=effects), len(catch.present))
        seen = catch.before_marking.chances(self.wiring, values).seen
        return jnp.sum(seen * nodes.unplaced.weights[:, None], axis=1), values

    def _unseen_term(self, catch: CatchByKind, nodes: Nodes, point: Point, cov_factor: Array) -> Array:
        """What makes the likelihood conditional on being seen, and then counts any animals that were not."""
        model = self.wiring.process.first_capture
        assert model is not None
        member = catch.before_marking.member
        seen, values = self._seen(catch, nodes, point, cov_factor)
        value = cohort_constant(model, catch.first) - weighted_log(member @ catch.first, seen)
        if model.unseen is None:
            return value
        unseen = values[model.unseen][member.argmax(axis=1), 0]
        return value + jnp.sum(jnp.where(catch.present, unseen_log_likelihood(seen, catch.ever, unseen), 0.0))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Integrated(Objective):
    """Minus the log-likelihood by quadrature, with the nodes held still.

    With no effect of an animal to sample, a sampler's chains move in a few dimensions and meet no funnel.
    """

    integrand: Integrand
    nodes: Nodes
    cov_factor: Callable[[Array], Array] = field(metadata=STATIC)  # from the coefficients; all it knows of the terms
    size: int = field(metadata=STATIC)

    def integral(self, coef: Array) -> Integral:
        """The log-likelihood, with the moments of the scores."""
        return self.integrand.integral(self.nodes, coef, self.cov_factor(coef))

    def value(self, coef: Array) -> Array:
        return -self.integral(coef).value

    def derivatives(self, coef: Array, effort: ArrayLike | None) -> Derivatives:
        """A Hessian, if any is asked for, is exact."""
        value, gradient = jax.value_and_grad(self.value)(coef)
        hessian = zero = jnp.zeros((len(coef), len(coef)))
        if effort is not None:
            exact = partial(forward_hessian, jax.grad(self.value), coef)
            hessian = jax.lax.cond(effort == GRADIENT, lambda: zero, exact)
        return Derivatives(value=value, gradient=gradient, hessian=hessian)

    def with_weights(self, weights: Array) -> Self:
        if self.integrand.catch is not None:
            return super().with_weights(weights)
        return replace(self, integrand=replace(self.integrand, weights=weights))


def _lone_animals(wiring: Wiring, shared: tuple, inputs: tuple) -> tuple[Array, tuple[Array, Array]]:
    """The log-likelihood of a block in which each animal is a group, and the moments of their scores."""
    nodes, point, cov_factor = shared
    block, weights, group = inputs
    nodes = nodes.of(group)
    log_probs = _node_log_probs(wiring, block, nodes, point, cov_factor, given_seen=False)
    log_integrals, posterior = _posterior(log_probs + nodes.log_weights())
    return weights @ log_integrals, _moments(nodes.scores(), posterior)


def _node_log_probs(
    wiring: Wiring, block: AnimalBlock, nodes: Nodes, point: Point, cov_factor: Array, *, given_seen: bool
) -> Array:
    """[nodes, width] the log probability of each history of a block, at the nodes of its group."""
    point = point._replace(effects=_lower_product(cov_factor, nodes.scores()))
    return block.probabilities(wiring, point, given_seen=given_seen).histories.log(_LEAST_PROBABILITY)


def _lower_product(matrix: Array, vectors: Array) -> Array:
    """A lower triangular matrix [terms, terms, ...] times vectors [terms, ...], written out so that XLA fuses it."""
    return jnp.stack([total(matrix[i, j] * vectors[j] for j in range(i + 1)) for i in range(len(matrix))])


def _posterior(log_joint: Array) -> tuple[Array, Array]:
    """The log of each group's sum over its nodes, and the share [nodes, groups] of each node in it."""
    largest = jax.lax.stop_gradient(log_joint.max(axis=0))
    joint = jnp.exp(log_joint - largest)
    integral = joint.sum(axis=0)
    return largest + jnp.log(integral), joint / integral


def _moments(scores: Array, posterior: Array) -> tuple[Array, Array]:
    mean = jnp.sum(scores * posterior, axis=1)
    deviations = scores - mean[:, None]
    return mean, jnp.sum(deviations[:, None] * deviations * posterior, axis=2)


def _by_animal(array: Array) -> Array:
    """[blocks, ..., width] as [..., animals]."""
    return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], -1)
