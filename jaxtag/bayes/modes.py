"""The modes of a posterior, and from them a `Geometry` and a valid start for each chain."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, biject_to, constraints

from jaxtag.bayes.geometry import DensityArguments, Geometry, drawn_at, potential, support_of
from jaxtag.bayes.priors.sites import Priors, PriorSites
from jaxtag.bayes.priors.spread import site_scaling
from jaxtag.engine.objective import Objective
from jaxtag.engine.runtime.compilation import Unoptimised, compiled
from jaxtag.errors import JaxtagError
from jaxtag.fitting.search.solver import FromFunctions, Optimum, Settings, minimise_on_host
from jaxtag.fitting.search.starts import space_of
from jaxtag.numerics import CURVATURE_FLOOR, central_differences, positive_definite

# The standard deviation, in its unit, at which the normal approximation is made.
_DEVIATION = 0.5
# In log density: a mode this near the best is the same one,
_SAME_MODE = 0.01
# and one this far below it holds too little of the posterior to start a chain in.
_MINOR_MODE = 10.0
# The least precision that the approximation gives any direction, which keeps a flat one from swamping the rest.
_LEAST_PRECISION = 0.05
# How far from the centre each attempt at a valid start is scattered, for the first chain and for the others.
_FIRST_SCATTERS = (0.0, *[0.5, 2.0] * 20)
_LATER_SCATTERS = (2.0, 1.0, 0.3, 0.0)
_POSITIONS_IN_A_CALL = 32

_drawn_at = Unoptimised(drawn_at, static=1)


@compiled(static=1)
def _with_gradients(plan: PriorSites, target: DensityArguments, positions: Array, count: Array) -> Array:
    """[positions, 1 + size] the potential and its gradient, at the first `count` of the positions."""

    def add(index: Array, rows: Array) -> Array:
        return rows.at[index].set(jnp.append(*jax.value_and_grad(potential, 2)(plan, target, positions[index])))

    return jax.lax.fori_loop(0, count, add, jnp.zeros((len(positions), 1 + positions.shape[1])))


class ChainStart(NamedTuple):
    """Where a chain begins."""

    geometry: Geometry
    position: np.ndarray
    potential: float
    gradient: np.ndarray


class ModeFinder:
    """It searches with the hyperparameters of the listed terms held still, since the joint density has no mode in them.

    A *point* is the linear sites, each in its unit, and then the scores.
    """

    def __init__(self, priors: Priors, observed: Objective) -> None:
        self.priors = priors
        self._space = space_of(priors.terms.structure)
        self.settings, self.observed = jax.device_put((priors.settings, observed))
        units = [
            unit if support_of(prior) == constraints.real else np.ones(len(unit))
            for prior, unit in zip(priors.settings.fixed, priors.units, strict=True)
        ]
        # Centred effects are linear sites like any other.
        self._effects = sum(priors.plan.covariance.sizes)
        scores = 0 if priors.plan.centred else self._effects
        self._units = np.concatenate([*units, np.ones(self._effects - scores)])
        spread, self._theta = _held_spread(priors)
        # NumPyro's own coordinates, but for the units of covariates.
        self.plain = Geometry(
            centre=np.zeros(len(self._units)),
            cov_factor=np.diag(self._units),
            coupling=np.zeros((len(self._units), scores)),
            rotation=np.eye(scores),
            information=np.zeros(scores if priors.plan.covariance.is_scaled else (scores, scores)),
            signal=np.zeros(scores),
            spread=spread,
        )
        self._plain_on_device = jax.device_put(self.plain)
        self._program: Callable[..., Array] | None = None

    def target(self, geometry: Geometry) -> DensityArguments:
        return DensityArguments(settings=self.settings, observed=self.observed, geometry=geometry)

    def starts(self, centre: np.ndarray, chains: int, generator: np.random.Generator) -> list[ChainStart]:
        """Each chain seeks a mode from a point of its own near `centre`, so that R-hat can reveal a second one."""
        first = self._mode(centre, _FIRST_SCATTERS, None, generator)
        if not np.isfinite(first.value):
            raise JaxtagError(
                "no starting point was found at which both the priors and the data are possible. Check that the "
                "range of each prior leaves every probability between 0 and 1, and that no fixed value rules out a "
                "history."
            )
        guess = self._hessian(first.point)
        modes = [first, *(self._mode(centre, _LATER_SCATTERS, guess, generator) for _ in range(chains - 1))]
        best = min(modes, key=lambda mode: mode.value)
        usual = self._geometry(best.point)
        starts = []
        for mode in modes:
            is_rival = _SAME_MODE < mode.value - best.value < _MINOR_MODE
            starts.append(self._start(self._geometry(mode.point) if is_rival else usual, generator))
        return starts

    def around(self, start: ChainStart, generator: np.random.Generator) -> np.ndarray:
        """[points, coefficients] the mode, then points in the tails of the posterior."""
        terms = self.priors.terms
        linear = len(self._units)
        # The spread of the latent terms decides how many nodes they need, so each goes to the end of its interval.
        rows = start.geometry.cov_factor[len(terms.fixed) + np.arange(len(terms.slots))]
        directions = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        steps = np.vstack([np.zeros(linear), 2 * directions, -2 * directions, generator.standard_normal((2, linear))])
        positions = np.pad(steps, ((0, 0), (0, len(start.position) - linear)))
        target = self.target(start.geometry)
        return np.array([_drawn_at(self.priors.plan, target, position)[0] for position in positions])

    def _evaluate(self, geometry: Geometry, positions: np.ndarray) -> np.ndarray:
        """[positions, 1 + size] the potential and its gradient. A call costs far more than a position."""
        found = []
        for first in range(0, len(positions), _POSITIONS_IN_A_CALL):
            own = positions[first : first + _POSITIONS_IN_A_CALL]
            padded = np.zeros((_POSITIONS_IN_A_CALL, own.shape[1]))
            padded[: len(own)] = own
            arguments = self.priors.plan, self.target(geometry), padded, len(own)
            self._program = self._program or _with_gradients.like(*arguments)
            found.append(np.asarray(self._program(*arguments))[: len(own)])
        return np.concatenate(found)

    def _at_points(self, points: np.ndarray) -> np.ndarray:
        """[points, 1 + size] likewise."""
        positions = np.hstack([points, np.zeros((len(points), len(self._theta)))])
        return self._evaluate(self._plain_on_device, positions)[:, : 1 + points.shape[1]]

    def _value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        [row] = self._at_points(point[None])
        return float(row[0]), row[1:]

    def _hessian(self, point: np.ndarray) -> np.ndarray:
        return central_differences(lambda points: self._at_points(points)[:, 1:], point, batched=True)

    def _point(self, coef: np.ndarray) -> np.ndarray:
        pairs = zip(self.priors.settings.fixed, self.priors.site_values(coef), strict=True)
        fixed = np.concatenate([np.zeros(0), *(_unconstrained(prior, values) for prior, values in pairs)])
        return np.append(fixed / self._units[: len(fixed)], np.zeros(self._effects))

    def _mode(
        self, centre: np.ndarray, scatters: tuple[float, ...], guess: np.ndarray | None, generator: np.random.Generator
    ) -> Optimum:
        """From the first valid point that is scattered about the centre."""
        objective = FromFunctions(value_and_gradient=self._value_and_gradient, hessian=self._hessian)
        for scatter in scatters:
            start = self._point(self._space.scattered(centre, generator, scatter))
            mode = minimise_on_host(objective, start, Settings.unconfirmed(tolerance=1e-3), guess)
            if np.isfinite(mode.value):
                break
        return mode

    def _geometry(self, point: np.ndarray) -> Geometry:
        """The normal approximation at a mode."""
        linear = slice(len(self._units))
        scores = slice(len(self._units), None)
        hessian = positive_definite(self._hessian(point), floor=100 * CURVATURE_FLOOR)
        eigenvalues, eigenvectors = np.linalg.eigh(hessian[linear, linear])
        # The symmetric factor keeps each coordinate close to one site, which suits a diagonal mass matrix.
        cov_factor = (eigenvectors / np.sqrt(np.maximum(eigenvalues, _LEAST_PRECISION))) @ eigenvectors.T
        slopes = -cov_factor @ cov_factor @ hessian[linear, scores]
        geometry = self.plain._replace(
            centre=self._units * (point[linear] - slopes @ point[scores]),
            cov_factor=self._units[:, None] * cov_factor,
        )
        if not len(point[scores]):
            return geometry

        # The scores' own prior gives I of their precision, and the data give the rest.
        precision = hessian[scores, scores] + hessian[scores, linear] @ slopes
        covariance = self.priors.plan.covariance
        sizes = covariance.sizes if covariance.is_scaled else (len(precision),)
        rotation, gains = _eigenvectors_by_block(precision - np.eye(len(precision)), sizes)
        cholesky = covariance.cholesky(self._theta)
        to_scores = np.linalg.inv(cholesky)
        information = to_scores.T @ (rotation * np.maximum(gains, 0)) @ rotation.T @ to_scores
        signal = information @ cholesky @ point[scores] + to_scores.T @ point[scores]
        geometry = geometry._replace(coupling=self._units[:, None] * slopes @ to_scores)
        if not covariance.is_scaled:
            return geometry._replace(information=information, signal=signal)
        diagonal = np.diag(rotation.T @ information @ rotation)
        return geometry._replace(rotation=rotation, information=np.maximum(diagonal, 0), signal=signal @ rotation)

    def _start(self, geometry: Geometry, generator: np.random.Generator) -> ChainStart:
        """A point more dispersed than the posterior, unless the likelihood is 0 there."""
        size = len(geometry.centre) + len(geometry.signal)
        for scatter in (*np.repeat(0.5 ** np.arange(12), 3), 0.0):
            position = scatter * np.append(generator.uniform(-2, 2, size), generator.uniform(-1, 1, len(self._theta)))
            [row] = self._evaluate(geometry, position[None])
            if np.isfinite(row).all():
                return ChainStart(geometry=geometry, position=position, potential=float(row[0]), gradient=row[1:])
        raise JaxtagError("no chain can start, as the mode is on a limit of some probability. Use the default links.")


def _held_spread(priors: Priors) -> tuple[np.ndarray, np.ndarray]:
    """[hyperparameters] where they are held, as far as their priors allow: the unconstrained sites, and theta."""
    covariance = priors.plan.covariance
    wanted = [
        _DEVIATION * each.range.unit if each.is_deviation else each.starts[0] for each in covariance.hyperparameters
    ]
    scale, shift = site_scaling(covariance)
    sites = (covariance.spread(np.array(wanted)) - shift) / scale
    unconstrained = np.zeros(len(sites))
    for index, prior in enumerate(priors.settings.spread):
        unconstrained[index] = _unconstrained(prior, sites[[index]]).item()
        sites[index] = np.asarray(biject_to(support_of(prior))(unconstrained[[index]])).item()
    return unconstrained, priors.plan.theta(sites)


def _unconstrained(prior: Distribution, values: np.ndarray) -> np.ndarray:
    """Values outside the prior's range are moved into it."""
    if support_of(prior) == constraints.real:
        return values
    return np.nan_to_num(np.asarray(biject_to(support_of(prior)).inv(values)), posinf=0, neginf=0)


def _eigenvectors_by_block(matrix: np.ndarray, sizes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvectors and the eigenvalues of a symmetric matrix, of which only the diagonal blocks are kept."""
    eigenvectors = np.zeros_like(matrix)
    eigenvalues = np.zeros(len(matrix))
    for end, size in zip(np.cumsum(sizes), sizes, strict=True):
        own = slice(end - size, end)
        eigenvalues[own], eigenvectors[own, own] = np.linalg.eigh(matrix[own, own])
    return eigenvectors, eigenvalues
