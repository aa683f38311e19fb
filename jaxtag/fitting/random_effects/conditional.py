"""Minus the log-likelihood given the effects that the Laplace approximation takes, with its derivatives.

Its inputs are the coefficients, with each random effect in its term's unit, and then the spread of any terms that
quadrature integrates out: their standard deviations in that unit, and the arcsines of their partial correlations.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtag.design.latent import MOST_TERMS, group_column
from jaxtag.engine.by_animal.layout import AnyLayout
from jaxtag.engine.objective import Objective
from jaxtag.engine.random_effects.quadrature import Inputs, Quadrature
from jaxtag.engine.random_effects.spread import factor_of_angles
from jaxtag.engine.random_effects.terms import Subset, Terms
from jaxtag.engine.runtime.compilation import compiled

# On the link scale: for first differences, and for second ones, which rounding would swamp at the same step.
STEP, _LONG_STEP = 1e-4, 3e-3
# Nodes follow a search only when they are out by this share of a group's spread, so that the function stays smooth.
LOOSE = 0.5


def by_quadrature(terms: Terms) -> Subset:
    """The terms of the grouping of animals that has the most levels, if each group is an integral of its own."""
    structure, options = terms.structure, []
    if terms.latent.terms:
        return terms.latent
    first = structure.wiring.process.first_capture
    # The animals that were never seen tie the groups of a population together.
    for name in dict.fromkeys(term.variable for term in terms.terms) if not (first and first.unseen) else ():
        own = [index for index, term in enumerate(terms.terms) if term.variable == name]
        designs = [structure.by_name[terms.terms[index].parameter][0] for index in own]
        if any(name in (*each.parameter.by, *each.indicators) or each.transform.can_leave_range for each in designs):
            continue
        if len(own) <= MOST_TERMS and group_column(structure.population, name) is not None:
            options.append(terms.subset(own))
    return max(options, key=lambda subset: max(subset.sizes), default=terms.subset([]))


def input_units(terms: Terms, grouped: Subset) -> np.ndarray:
    units = np.append(np.ones(terms.structure.size), terms.units[grouped.places])
    for term in terms.terms:
        units[term.columns] = term.unit
    return units


@compiled(static=0)
def _along(objective: Objective, points: Array, directions: Array, count: Array) -> tuple[Array, Array, Array]:
    """Minus the log-likelihood and its gradient at the last of `count` points, and Hessian @ direction at each."""
    with_gradient = jax.value_and_grad(objective.value)

    def one(index: Array, found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (value, gradient), (_, product) = jax.jvp(with_gradient, (points[index],), (directions[index],))
        return value, gradient, found[2].at[index].set(product)

    return jax.lax.fori_loop(0, count, one, (jnp.zeros(()), jnp.zeros_like(points[0]), jnp.zeros_like(points)))


class Plain:
    """Where quadrature takes no term."""

    def __init__(self, layout: AnyLayout, weights: np.ndarray, terms: Terms) -> None:
        structure, self.grouped = terms.structure, terms.subset([])
        self.units, self._padded = input_units(terms, self.grouped), layout.sizes.coefficients
        self._objective = jax.device_put(layout.objective(structure, weights))

    def _call(self, points: np.ndarray, directions: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        count, size, arrays = len(directions), len(self.units), np.zeros((2, self._padded, self._padded))
        arrays[0, :count, :size], arrays[1, :count, :size] = points * self.units, directions * self.units
        value, gradient, products = map(np.asarray, _along(self._objective, *arrays, count))
        return float(value), gradient[:size] * self.units, products[:count, :size] * self.units

    def at(self, inputs: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient."""
        return self._call(inputs, 0 * inputs[None])[:2]

    def products(self, inputs: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Hessian @ direction for each of some [directions, inputs], at one point or at one for each."""
        points = np.broadcast_to(inputs, directions.shape)
        parts = [slice(first, first + self._padded) for first in range(0, len(directions), self._padded)]
        return np.vstack([self._call(points[part], directions[part])[2] for part in parts])

    def bends(self, inputs: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The gradient's second derivative along each of some directions of length 1."""
        ahead, behind = (self.products(inputs + step * directions, directions) for step in (STEP, -STEP))
        return (ahead - behind) / (2 * STEP)


class Grouped:
    """Where quadrature takes the `grouped` terms. It has the methods of `Plain`, by differences of exact gradients."""

    def __init__(self, terms: Terms, grouped: Subset, points: int | None = None) -> None:
        self.grouped, self.units, self._size = grouped, input_units(terms, grouped), terms.structure.size
        self.quadrature, self.slack = Quadrature(terms.structure, grouped, points), LOOSE
        self._last: tuple = (None, None, None)

    def arguments(self, inputs: np.ndarray) -> Inputs:
        inputs = inputs * self.units
        return inputs[: self._size], factor_of_angles(inputs[self._size :], self.grouped.pairs)

    def _gradient(self, inputs: np.ndarray, slack: float = np.inf) -> tuple[float, np.ndarray]:
        arguments, spread = self.arguments(inputs), (inputs * self.units)[self._size :]
        found, (by_coef, by_factor) = self.quadrature.adapt(*arguments, slack)
        by_spread = factor_slopes(spread, self.grouped) @ by_factor.ravel()
        return -float(found.value), -np.append(by_coef, by_spread) * self.units

    def at(self, inputs: np.ndarray) -> tuple[float, np.ndarray]:
        if self._last[0] is not self.quadrature.nodes or not np.array_equal(inputs, self._last[1]):
            found = self._gradient(inputs, self.slack)
            self._last = self.quadrature.nodes, inputs.copy(), found
        return self._last[2]

    def _around(self, inputs: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return np.array([[self._gradient(inputs + sign * each)[1] for each in steps] for sign in (1, -1)])

    def products(self, inputs: np.ndarray, directions: np.ndarray) -> np.ndarray:
        self.at(inputs)
        ahead, behind = self._around(inputs, STEP * directions)
        return ((ahead - behind) / (2 * STEP)).reshape(directions.shape)

    def bends(self, inputs: np.ndarray, directions: np.ndarray) -> np.ndarray:
        middle = self.at(inputs)[1]
        return (self._around(inputs, _LONG_STEP * directions).sum(axis=0) - 2 * middle) / _LONG_STEP**2

    def settle(self, inputs: np.ndarray) -> float:
        """Place enough nodes closely for these inputs. Gives how far n2ll may still be out."""
        return self.quadrature.settle([self.arguments(inputs)])

    def effects(self, inputs: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The effects' means [terms, groups], their covariance, and how they move [..., directions] along `root`."""

        def moments(inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            coef, factor = self.arguments(inputs)
            found = self.quadrature.gradient(coef, factor)[0]
            return factor @ found.mean, np.einsum("ik,klg,jl->ijg", factor, found.covariance, factor)

        self.at(inputs)
        mean, covariance = moments(inputs)
        slopes = np.zeros((*mean.shape, len(inputs)))
        for index in np.flatnonzero(root.any(axis=1)):
            step = STEP * (np.arange(len(inputs)) == index)
            slopes[..., index] = (moments(inputs + step)[0] - moments(inputs - step)[0]) / (2 * STEP)
        return mean, covariance, slopes @ root


def factor_slopes(spread: np.ndarray, subset: Subset) -> np.ndarray:
    """[spread, entries] the derivatives of `factor_of_angles`, by complex steps."""
    count = len(subset.terms)
    if not subset.pairs:
        return np.eye(count * count)[:: count + 1]
    points = spread[:, None] + 1e-30j * np.eye(len(spread))
    return factor_of_angles(points, subset.pairs).imag.reshape(count * count, -1).T * 1e30
