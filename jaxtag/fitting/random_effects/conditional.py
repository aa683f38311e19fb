"""Minus the log-likelihood given the effects that the Laplace approximation takes, with its derivatives.

Its *inputs* are the coefficients, with each effect in its term's unit, and then the theta of any terms that quadrature
integrates out, each in its unit too.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtag.design.covariances import is_by_level
from jaxtag.design.latent import MOST_TERMS, group_column
from jaxtag.engine.composite import Composite
from jaxtag.engine.objective import Objective
from jaxtag.engine.random_effects.quadrature import Inputs, Quadrature
from jaxtag.engine.random_effects.terms import RandomTerms, Subset
from jaxtag.engine.runtime.compilation import compiled
from jaxtag.engine.structure import Structure
from jaxtag.formulas.random_terms import RandomTerm
from jaxtag.numerics import LONG_DIFFERENCE_STEP, central_differences, complex_step_derivatives, second_differences

# The search for the effects' mode leaves this much error in the marginal likelihood.
NOISE = 1e-8
# Nodes that follow a search change it by about this much.
_MOVING_NOISE = 1e-3
# They move only when they are out by this share of a group's standard deviation, so that the function stays smooth.
LOOSE = 0.5
# For second differences of a gradient by quadrature, which rounding would swamp at the usual step.
_THIRD_DERIVATIVE_STEP = 3e-3


def by_quadrature(terms: RandomTerms) -> Subset:
    """The terms of the grouping of animals that has the most levels, if each group is an integral of its own."""
    if terms.latent.terms:
        return terms.latent
    structure = terms.structure
    if isinstance(structure, Composite):
        return terms.subset([])
    first_capture = structure.wiring.process.first_capture
    options = []
    # The animals that were never seen tie the groups of a population together.
    if first_capture is None or not first_capture.unseen:
        for name in dict.fromkeys(term.variable for term in terms.terms):
            own = terms.subset(index for index, term in enumerate(terms.terms) if term.variable == name)
            if len(own.terms) <= MOST_TERMS and all(_suits_quadrature(structure, term) for term in own.terms):
                options.append(own)
    return max(options, key=lambda subset: max(subset.covariance.sizes), default=terms.subset([]))


def _suits_quadrature(structure: Structure, term: RandomTerm) -> bool:
    design, _ = structure.by_name[term.parameter]
    return is_by_level(term.effect) and not design.transform.can_leave_range and groups_animals(structure, term)


def groups_animals(structure: Structure, term: RandomTerm) -> bool:
    """Whether each animal has one level of the term for life."""
    design, _ = structure.by_name[term.parameter]
    if term.variable in (*design.parameter.by, *design.indicators):
        return False
    return group_column(design.population, term.variable) is not None


class Conditional(ABC):
    """It runs on the host, and calls compiled programs. Quadrature takes the `grouped` terms, if there are any."""

    noise = NOISE  # of the marginal likelihood, during a search

    def __init__(self, terms: RandomTerms, grouped: Subset) -> None:
        self.grouped = grouped
        self.units = np.append(np.ones(terms.structure.size), terms.units[grouped.places])  # [inputs]
        for term in terms.terms:
            self.units[term.columns] = term.unit

    @abstractmethod
    def value_and_gradient(self, inputs: np.ndarray) -> tuple[float, np.ndarray]: ...

    @abstractmethod
    def hessian_products(self, inputs: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """[directions, inputs] Hessian @ direction, for each of some directions [directions, inputs]."""

    @abstractmethod
    def third_derivatives(self, inputs: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """[directions, inputs] the gradient's second derivative along each of some directions of length 1."""


class _Products(NamedTuple):
    value: Array  # [] at the last point
    gradient: Array  # [coefficients] likewise
    products: Array  # [points, coefficients]


@compiled(static=0)
def _hessian_products(objective: Objective, points: Array, directions: Array, count: Array) -> _Products:
    """Hessian @ direction at each of the first `count` points, by forward differentiation of the gradient."""
    with_gradient = jax.value_and_grad(objective.value)

    def one(index: Array, found: _Products) -> _Products:
        (value, gradient), (_, product) = jax.jvp(with_gradient, (points[index],), (directions[index],))
        return _Products(value=value, gradient=gradient, products=found.products.at[index].set(product))

    zeros = _Products(value=jnp.zeros(()), gradient=jnp.zeros_like(points[0]), products=jnp.zeros_like(points))
    return jax.lax.fori_loop(0, count, one, zeros)


class Plain(Conditional):
    """An objective as it is, where quadrature takes no term. One compiled program gives all its derivatives."""

    def __init__(self, objective: Objective, terms: RandomTerms) -> None:
        super().__init__(terms, terms.subset([]))
        self._objective = jax.device_put(objective)
        square = np.zeros((objective.size, objective.size))
        self._products = _hessian_products.like(self._objective, square, square, 1)
        self._last_inputs = b""

    def _call(self, points: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """For no more directions than the objective has coefficients. It keeps the last value and gradient."""
        count, size = directions.shape
        padded = np.zeros((2, self._objective.size, self._objective.size))
        padded[0, :count, :size] = points * self.units
        padded[1, :count, :size] = directions * self.units
        value, gradient, products = map(np.asarray, self._products(self._objective, *padded, count))
        self._last_inputs = points[-1].tobytes()
        self._last = float(value), gradient[:size] * self.units
        return products[:count, :size] * self.units

    def value_and_gradient(self, inputs: np.ndarray) -> tuple[float, np.ndarray]:
        if inputs.tobytes() != self._last_inputs:
            self._call(inputs[None], np.zeros((1, len(inputs))))
        return self._last

    def hessian_products(self, inputs: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """There may also be a point for each direction."""
        points = np.broadcast_to(inputs, directions.shape)
        at_once = self._objective.size
        parts = [slice(first, first + at_once) for first in range(0, len(directions), at_once)]
        return np.vstack([self._call(points[part], directions[part]) for part in parts])

    def third_derivatives(self, inputs: np.ndarray, directions: np.ndarray) -> np.ndarray:
        def products_at(points: np.ndarray) -> np.ndarray:
            return self.hessian_products(points, np.tile(directions, (2, 1)))

        return central_differences(products_at, inputs, directions, step=LONG_DIFFERENCE_STEP, batched=True)


class GroupEffects(NamedTuple):
    """The effects that quadrature integrates, given the data."""

    mean: np.ndarray  # [terms, groups]
    slopes: np.ndarray  # [terms, groups, directions] how the mean moves with the inputs
    cov_factor: np.ndarray  # [terms, groups, terms] of each group's covariance, given the inputs


class Grouped(Conditional):
    """With the `grouped` terms integrated out. Higher derivatives are differences of exact gradients."""

    noise = _MOVING_NOISE

    def __init__(self, terms: RandomTerms, grouped: Subset, points: int | None = None) -> None:
        super().__init__(terms, grouped)
        self.quadrature = Quadrature(terms.structure, grouped, points)
        self.slack = LOOSE
        self._coefficients = terms.structure.size
        self._last_nodes: object = None
        self._last_inputs = np.zeros(0)

    def arguments(self, inputs: np.ndarray) -> Inputs:
        """The coefficients, and the factor of one level."""
        inputs = inputs * self.units
        return inputs[: self._coefficients], self.grouped.covariance.level_factor(inputs[self._coefficients :])

    def _evaluate(self, inputs: np.ndarray, slack: float = np.inf) -> tuple[float, np.ndarray]:
        """The value and the gradient. With an infinite slack, the nodes stay where they are."""
        found, (by_coef, by_factor) = self.quadrature.adapt(*self.arguments(inputs), slack)
        covariance = self.grouped.covariance
        if covariance.is_scaled:
            by_theta = np.diag(by_factor)
        else:
            theta = (inputs * self.units)[self._coefficients :]
            by_theta = np.sum(complex_step_derivatives(covariance.level_factor, theta) * by_factor, axis=(1, 2))
        return -float(found.value), -np.append(by_coef, by_theta) * self.units

    def _gradient(self, inputs: np.ndarray) -> np.ndarray:
        return self._evaluate(inputs)[1]

    def value_and_gradient(self, inputs: np.ndarray) -> tuple[float, np.ndarray]:
        """This moves the nodes to suit the inputs, to within `slack`."""
        if self._last_nodes is not self.quadrature.nodes or not np.array_equal(inputs, self._last_inputs):
            self._last = self._evaluate(inputs, self.slack)
            self._last_nodes = self.quadrature.nodes
            self._last_inputs = inputs.copy()
        return self._last

    def hessian_products(self, inputs: np.ndarray, directions: np.ndarray) -> np.ndarray:
        self.value_and_gradient(inputs)
        return central_differences(self._gradient, inputs, directions, step=LONG_DIFFERENCE_STEP)

    def third_derivatives(self, inputs: np.ndarray, directions: np.ndarray) -> np.ndarray:
        _, gradient = self.value_and_gradient(inputs)
        return second_differences(self._gradient, inputs, directions, gradient, step=_THIRD_DERIVATIVE_STEP)

    def settle(self, inputs: np.ndarray) -> float:
        """Place enough nodes closely for these inputs. Gives how far n2ll may still be out."""
        return self.quadrature.settle([self.arguments(inputs)])

    def effects(self, inputs: np.ndarray, directions: np.ndarray) -> GroupEffects:
        """At these inputs, with slopes along the columns of `directions` [inputs, directions]."""

        def mean_at(inputs: np.ndarray) -> np.ndarray:
            coef, factor = self.arguments(inputs)
            return factor @ self.quadrature.gradient(coef, factor)[0].mean

        self.value_and_gradient(inputs)
        coef, factor = self.arguments(inputs)
        scores, _ = self.quadrature.gradient(coef, factor)
        variances, axes = np.linalg.eigh(factor @ scores.covariance.T @ factor.T)
        cov_factor = axes * np.sqrt(np.maximum(variances, 0))[:, None]
        moved = directions.any(axis=1)
        slopes = central_differences(mean_at, inputs, np.eye(len(inputs))[moved], step=LONG_DIFFERENCE_STEP)
        return GroupEffects(
            mean=factor @ scores.mean,
            slopes=np.moveaxis(slopes, 0, -1) @ directions[moved],
            cov_factor=cov_factor.swapaxes(0, 1),
        )
