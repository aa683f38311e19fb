"""Placing the nodes of each group's integral, and choosing how many there are.

A group's nodes are moved to the mean and the covariance of its scores, as the nodes themselves estimate those, until
they stay put (Naylor and Smith 1982). A rule is fine enough once the next finer one changes nothing that matters.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtag.engine.by_animal.fields import padded_size
from jaxtag.engine.random_effects.groups import EffectGroups
from jaxtag.engine.random_effects.hermite import normal_rule
from jaxtag.engine.random_effects.integral import Integral, Integrand, Integrated, Nodes, QuadratureRule
from jaxtag.engine.random_effects.terms import RandomTerms, Subset
from jaxtag.engine.runtime.compilation import Program, compiled
from jaxtag.engine.structure import Structure

# In n2ll: the most that a finer rule may change,
TOLERANCE = 0.01
# and the most that needs no caution where no finer rule is left.
WORST = 0.05

# The points for each term that are tried in turn, with one, two and three terms.
_POINTS = {1: (8, 12, 20, 36, 70, 130), 2: (7, 11, 17, 27, 41), 3: (5, 8, 12, 17)}
# The work of a rule is its nodes times the distinct histories, which are counted in lots of this many.
_LOT = 128
# Past this much work, no finer rule is tried.
_MOST_WORK = 40_000_000
# Below this, a finer rule costs less than compiling for it later would.
_LITTLE_WORK = 20_000
_MOST_ADAPTATIONS = 40
_TRACED_ADAPTATIONS = 6

Inputs = tuple[np.ndarray, np.ndarray]  # coefficients, and the factor of the terms' covariance

_integral = Program(Integrand.integral, static=0)


@compiled(static=0)
def _with_gradients(integrand: Integrand, nodes: Nodes, coef: Array, cov_factor: Array) -> tuple[Integral, tuple]:
    def log_likelihood(coef: Array, cov_factor: Array) -> tuple[Array, Integral]:
        found = integrand.integral(nodes, coef, cov_factor)
        return found.value, found

    gradients, found = jax.grad(log_likelihood, argnums=(0, 1), has_aux=True)(coef, cov_factor)
    return found, gradients


class Quadrature:
    """A structure's likelihood with some terms integrated out. It keeps its nodes, so only one thread may use it."""

    def __init__(self, structure: Structure, subset: Subset, points: int | None = None) -> None:
        self.groups = EffectGroups(structure, subset)
        self.integrand: Integrand = jax.device_put(self.groups.integrand)
        terms = len(subset.terms)
        histories = _LOT * padded_size(-(-self.groups.histories // _LOT))
        work = histories * np.array(_POINTS[terms]) ** terms
        self._ladder = _POINTS[terms][: max(2, int(np.sum(work <= _MOST_WORK)))]
        # The first rule is at most the third, and leaves a finer one to check it by.
        cheap = min(int(np.sum(work <= _LITTLE_WORK)), 3, len(self._ladder) - 1)
        self.points = points or self._ladder[max(cheap - 1, 0)]
        self._place(
            centre=np.zeros((terms, self.groups.size)),
            cholesky=np.repeat(np.eye(terms)[..., None], self.groups.size, axis=2),
        )

    @classmethod
    def of_latent(cls, terms: RandomTerms, coef: np.ndarray) -> Self:
        """For the latent terms, with nodes that suit each of some coefficients [points, coefficients]."""
        quadrature = cls(terms.structure, terms.latent)
        quadrature.settle([(each, terms.latent_factor(each)) for each in coef])
        return quadrature

    @classmethod
    def fine(cls, terms: RandomTerms) -> Self:
        """For the latent terms, with enough nodes for any usual spread."""
        count = len(terms.latent.terms)
        return cls(terms.structure, terms.latent, _POINTS[count][3 if count == 1 else 2])

    def objective(self, terms: RandomTerms) -> Integrated:
        """For the latent terms, whose spread is among the coefficients, with the nodes where they are now."""
        return Integrated(
            integrand=self.integrand, nodes=self.nodes, cov_factor=terms.latent_factor, size=terms.structure.size
        )

    def value(self, coef: np.ndarray, cov_factor: np.ndarray, points: int | None = None) -> Integral:
        """The log-likelihood with the nodes where they are, by the present rule or one of so many points."""
        nodes = self.nodes if points is None else self._with_points(points)
        return jax.device_get(_integral(self.integrand, nodes, coef, cov_factor))

    def gradient(self, coef: np.ndarray, cov_factor: np.ndarray) -> tuple[Integral, tuple]:
        """The `value`, and its gradients in the coefficients and in the factor."""
        return jax.device_get(_with_gradients(self.integrand, self.nodes, coef, cov_factor))

    def adapt(self, coef: np.ndarray, cov_factor: np.ndarray, slack: float = 0.05) -> tuple[Integral, tuple]:
        """The `gradient`, once each group's nodes have its mean and spread, to within `slack` of that spread."""
        for _ in range(_MOST_ADAPTATIONS):
            found, gradients = self.gradient(coef, cov_factor)
            can_move = np.isfinite([found.value, found.covariance.sum(), slack]).all()
            if not (can_move and self._move(found, slack)):
                return found, gradients
        return self.gradient(coef, cov_factor)

    def settle(self, points: Sequence[Inputs], tolerance: float = TOLERANCE) -> float:
        """Place the nodes for the first of some inputs, with enough for them all. Gives how far n2ll may be out."""
        while True:
            self.adapt(*points[0], slack=0.1)
            error = self.error(points)
            if error <= tolerance or not self.refine():
                return error

    def error(self, points: Sequence[Inputs]) -> float:
        """The most that the next finer rule changes n2ll at any of the points; for the finest, the one before."""
        place = self._ladder.index(self.points) if self.points in self._ladder else len(self._ladder) - 1
        other = self._ladder[place + 1 if place + 1 < len(self._ladder) else place - 1]
        # The gradient's program is compiled already, and the value's is not.
        changes = [self.value(*each, other).value - self.gradient(*each)[0].value for each in points]
        return 2 * float(np.max(np.abs(np.nan_to_num(changes))))

    def refine(self) -> bool:
        """Take the next finer rule, if there is one."""
        finer = [each for each in self._ladder if each > self.points]
        if finer:
            self.points = finer[0]
            self._place(self._centre, self._cholesky)
        return bool(finer)

    def _place(self, centre: np.ndarray, cholesky: np.ndarray) -> None:
        self._centre = centre
        self._cholesky = cholesky
        self.nodes: Nodes = jax.device_put(self._with_points(self.points))

    def _with_points(self, points: int) -> Nodes:
        terms = len(self._centre)
        unplaced_points = min(3 * points, 150) if terms == 1 else points + 4
        return Nodes(
            rule=QuadratureRule(*normal_rule(points, terms)),
            centre=self._centre,
            cholesky=self._cholesky,
            unplaced=QuadratureRule(*normal_rule(unplaced_points, terms)),
        )

    def _move(self, found: Integral, slack: float) -> bool:
        """Move the nodes to the moments that they found, unless all are within `slack` of those already."""
        occupied = self.groups.occupied
        old = np.einsum("ikg,jkg->ijg", self._cholesky, self._cholesky)
        sd = np.sqrt(np.einsum("iig->ig", old))
        shift = np.max(np.abs(found.mean - self._centre) / sd, axis=0)
        # Nodes that are too wide for a peak see no spread at all, and those that miss it see only its foot.
        least_share = np.where(shift > 1.5, 1.0, 0.1)
        shrinks_too_fast = _determinant(found.covariance) < least_share * _determinant(old)
        new = found.covariance + np.where(shrinks_too_fast, least_share * old, 0.0)
        stretch = np.max(np.abs(new - old) / (sd * sd[:, None]), axis=(0, 1)) / 2
        if np.max(np.maximum(shift, stretch)[occupied]) <= slack:
            return False
        cholesky = np.sqrt(new) if len(new) == 1 else np.linalg.cholesky((new + 1e-9 * old).T).transpose(1, 2, 0)
        self._place(np.where(occupied, found.mean, self._centre), np.where(occupied, cholesky, self._cholesky))
        return True


def _determinant(matrices: np.ndarray) -> np.ndarray:
    return matrices[0, 0] if len(matrices) == 1 else np.linalg.det(matrices.T)


@compiled(static=0)
def self_adapting(objective: Integrated, coef: Array) -> Array:
    """The log-likelihood at coefficients that JAX may be tracing, where no NumPy can place the nodes."""

    def move(_: Array, nodes: Nodes) -> Nodes:
        found = replace(objective, nodes=nodes).integral(jax.lax.stop_gradient(coef))
        old = jnp.einsum("ikg,jkg->ijg", nodes.cholesky, nodes.cholesky)
        return nodes._replace(centre=found.mean, cholesky=_cholesky(found.covariance + 0.05 * old))

    nodes = jax.lax.fori_loop(0, _TRACED_ADAPTATIONS, move, objective.nodes)
    return -replace(objective, nodes=nodes).value(coef)


def _cholesky(matrices: Array) -> Array:
    """For a few terms [terms, terms, groups]. LAPACK's batches can deadlock when chains run side by side on a CPU."""
    columns = []
    for term in range(len(matrices)):
        is_below = np.arange(len(matrices))[:, None] >= term
        column = jnp.where(is_below, matrices[:, term] / jnp.sqrt(matrices[term, term]), 0.0)
        matrices = matrices - column[:, None] * column
        columns.append(column)
    return jnp.stack(columns, axis=1)
