"""Coordinates in which the posterior is close to a standard normal, so that NUTS needs few steps for each draw.

A normal approximation at the mode gives the mean and spread of the random effects for any standard deviation, and of
the fixed effects for any random ones. Sampling the standardised residuals removes the funnel, whether the data say much
of each level or little. It is an exact change of variables, with its Jacobian: a poor approximation only costs time.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular
from numpyro import handlers
from numpyro.distributions import Distribution, biject_to, constraints
from numpyro.infer.util import constrain_fn, potential_energy

from jaxtag.bayes.joint_density import TRACING, joint_model, listed_factor, prior_model
from jaxtag.bayes.priors.sites import Plan, Priors, Settings
from jaxtag.engine.objective import Objective
from jaxtag.engine.runtime.compilation import Unoptimised, compiled
from jaxtag.errors import JaxtagError
from jaxtag.fitting.search.descent import Descent, definite, descend
from jaxtag.fitting.search.starts import scattered

# The standard deviation at which the approximation is made.
_DEVIATION = 0.5
# A mode whose log density is this far below the best holds too little of the posterior to start a chain in.
_MINOR_MODE = 10.0


class Geometry(NamedTuple):
    """The change of variables. A position is the linear sites, the scores of random terms, then their deviations."""

    centre: Any  # [linear]
    root: Any  # [linear, linear]
    coupling: Any  # [linear, scores] how they follow the random effects
    rotation: Any  # [scores, scores] to directions in which each term's effects are independent
    information: Any  # [scores] the data's precision in each direction; [scores, scores] if terms are correlated
    signal: Any  # [scores] and that times their estimate
    deviations: Any  # [terms] unconstrained


class Target(NamedTuple):
    """The arguments of the density that is sampled."""

    settings: Settings
    observed: Objective
    geometry: Geometry


def unconstrained_sites(plan: Plan, target: Target, position: Array) -> tuple[dict[str, Array], Array]:
    """The value of each site in NumPyro's unconstrained space, and the log Jacobian of the change, up to a constant."""
    centre, root, coupling, rotation, information, signal, deviations = target.geometry
    linear, scores, spreads = jnp.split(position, [len(centre), len(centre) + len(signal)])
    linear, spreads, log_jacobian = centre + root @ linear, deviations + spreads, jnp.zeros(())
    values = [biject_to(_range(prior))(each) for prior, each in zip(target.settings.deviations, spreads, strict=True)]
    if len(signal) and plan.pairs:
        factor = _factor_of_scores(plan, jnp.stack(values))
        lower = jnp.linalg.cholesky(jnp.eye(len(signal)) + factor.T @ information @ factor)
        scores = cho_solve((lower, True), factor.T @ signal) + solve_triangular(lower, scores, trans=1, lower=True)
        linear, log_jacobian = linear + coupling @ (factor @ scores), -jnp.sum(jnp.log(jnp.diag(lower)))
    elif len(signal):
        scale = jnp.concatenate([jnp.full(site.size, each) for site, each in zip(plan.effects, values, strict=True)])
        shrink = 1 / (1 + scale**2 * information)
        scores = rotation @ (scale * signal * shrink + jnp.sqrt(shrink) * scores)
        linear, log_jacobian = linear + coupling @ (scale * scores), jnp.sum(jnp.log(shrink)) / 2
    sites = (*plan.fixed, *plan.effects, *plan.deviations)
    parts = jnp.split(jnp.concatenate([linear, scores, spreads]), np.cumsum([site.size for site in sites])[:-1])
    return {site.name: part for site, part in zip(sites, parts, strict=True)}, log_jacobian


def _factor_of_scores(plan: Plan, values: Array) -> Array:
    """[scores, scores] effects = factor @ scores. Terms that are not tied have no entry in the factor of a level."""
    factor, sizes = listed_factor(plan, values), [site.size for site in plan.effects]
    return jnp.block(
        [[factor[i, j] * jnp.eye(rows, columns) for j, columns in enumerate(sizes)] for i, rows in enumerate(sizes)]
    )


def drawn_at(plan: Plan, target: Target, position: Array) -> tuple[Array, Array]:
    """What `prior_model` gives at a position."""
    sites, _ = unconstrained_sites(plan, target, position)
    with TRACING, handlers.block():
        values = constrain_fn(prior_model, (plan, target.settings), {}, sites)
        return handlers.substitute(prior_model, values)(plan, target.settings)


_drawn_at = Unoptimised(drawn_at, static=1)


def potential(plan: Plan, target: Target, position: Array) -> Array:
    """Minus the log density of the NumPyro model at a position."""
    sites, log_jacobian = unconstrained_sites(plan, target, position)
    with TRACING, handlers.block():
        energy = potential_energy(joint_model, (plan, target.settings, target.observed), {}, sites)
    return energy - log_jacobian


@compiled(static=1)
def _with_gradient(plan: Plan, target: Target, position: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(potential, 2)(plan, target, position)


def _range(prior: Distribution) -> Any:
    support = prior.support
    return support.base_constraint if type(support) is constraints.independent else support


def _unconstrained(prior: Distribution, values: np.ndarray) -> np.ndarray:
    """Values outside the prior's range are moved into it."""
    if _range(prior) == constraints.real:
        return values
    return np.nan_to_num(np.asarray(biject_to(_range(prior)).inv(values)), posinf=0, neginf=0)


class Start(NamedTuple):
    """Where a chain begins."""

    geometry: Geometry
    position: np.ndarray
    potential: float
    gradient: np.ndarray


class ModeFinder:
    """Finds the modes of a posterior, and a geometry and a valid start for each chain."""

    def __init__(self, priors: Priors, observed: Objective) -> None:
        self.priors, self.structure, plan, settings = priors, priors.terms.structure, priors.plan, priors.settings
        self.settings, self.observed = jax.device_put((settings, observed))
        effects = len(priors.terms.listed.term_of)
        scores = 0 if plan.centred else effects
        pairs = zip(settings.fixed, priors.units, strict=True)
        units = [unit if _range(prior) == constraints.real else np.ones(len(unit)) for prior, unit in pairs]
        self.units = np.concatenate([*units, np.ones(effects - scores)])
        # For the site of a correlation, this value stands for none.
        rest = _DEVIATION * priors.terms.units[priors.terms.listed.places, None]
        deviations = [_unconstrained(prior, each) for prior, each in zip(settings.deviations, rest, strict=True)]
        pairs = zip(settings.deviations, deviations, strict=True)
        self.scales = [np.asarray(biject_to(_range(prior))(each)).item() for prior, each in pairs]
        linear, none = len(self.units), np.zeros(scores)
        # NumPyro's own coordinates, but for the units of covariates.
        self.plain = Geometry(
            np.zeros(linear),
            np.diag(self.units),
            np.zeros((linear, scores)),
            np.eye(scores),
            np.diag(none) if plan.pairs else none,
            none,
            np.concatenate([np.zeros(0), *deviations]),
        )
        self._at_rest = jax.device_put(self.plain)

    def target(self, geometry: Geometry) -> Target:
        return Target(self.settings, self.observed, geometry)

    def _evaluate(self, geometry: Geometry, position: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _with_gradient(self.priors.plan, self.target(geometry), position)
        return float(value), np.asarray(gradient)

    def _held(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The potential and its gradient, with the standard deviations held still."""
        value, gradient = self._evaluate(self._at_rest, np.append(point, np.zeros(len(self.scales))))
        return value, gradient[: len(point)]

    def _hessian(self, point: np.ndarray) -> np.ndarray:
        steps = 1e-5 * np.eye(len(point))
        return np.array([self._held(point + step)[1] - self._held(point - step)[1] for step in steps]) / 2e-5

    def _point(self, coef: np.ndarray) -> np.ndarray:
        pairs = zip(self.priors.settings.fixed, self.priors.site_values(coef), strict=True)
        fixed = np.concatenate([np.zeros(0), *(_unconstrained(prior, values) for prior, values in pairs)])
        return np.append(fixed / self.units[: len(fixed)], np.zeros(len(self.priors.terms.listed.term_of)))

    def starts(self, centre: np.ndarray, chains: int, generator: np.random.Generator) -> list[Start]:
        """Each chain seeks a mode from a point of its own near `centre`, so that R-hat can reveal a second one."""
        modes: list[Descent] = []
        guess = None
        for chain in range(chains):
            for spread in (2.0, 1.0, 0.3, 0.0) if chain else (0.0, *[0.5, 2.0] * 20):
                point = self._point(scattered(self.structure, centre, generator, spread))
                mode = descend(self._held, self._hessian, point, guess=guess, tolerance=1e-3, longest=3.0)
                if np.isfinite(mode.value):
                    break
            if not (modes or np.isfinite(mode.value)):
                raise JaxtagError(
                    "no starting point was found at which both the priors and the data are possible. Check that the "
                    "range of each prior leaves every probability between 0 and 1."
                )
            modes.append(mode)
            if guess is None:
                guess = self._hessian(mode.point)
        best = min(modes, key=lambda mode: mode.value)
        usual = self._geometry(best.point)
        return [
            self._start(
                self._geometry(mode.point) if 0.01 < mode.value - best.value < _MINOR_MODE else usual, generator
            )
            for mode in modes
        ]

    def _geometry(self, point: np.ndarray) -> Geometry:
        linear, hessian = len(self.units), definite(self._hessian(point), floor=1e-6)
        values, vectors = np.linalg.eigh(hessian[:linear, :linear])
        root = vectors / np.sqrt(np.maximum(values, 0.05))
        slopes = -root @ root.T @ hessian[:linear, linear:]
        precision, scores = hessian[linear:, linear:] + hessian[linear:, :linear] @ slopes, point[linear:]
        rotation, information, signal = np.eye(len(scores)), np.zeros(len(scores)), np.zeros(len(scores))
        coupling = self.units[:, None] * slopes
        centre = self.units * point[:linear] - coupling @ scores
        term_of, is_tied = self.priors.terms.listed.term_of, bool(self.priors.plan.pairs)
        if is_tied:
            (values, vectors), scales = np.linalg.eigh(precision), np.array(self.scales)[term_of[: len(scores)]]
            information = (vectors * np.maximum(values - 1, 0)) @ vectors.T / np.outer(scales, scales)
            signal, coupling = information @ (scales * scores) + scores / scales, coupling / scales
        for term, scale in enumerate(self.scales if len(scores) and not is_tied else ()):
            own = np.flatnonzero(term_of == term)
            values, vectors = np.linalg.eigh(precision[np.ix_(own, own)])
            # The scores' own prior gives 1 of the precision, and the data give the rest.
            values = np.maximum(values, 1)
            rotation[np.ix_(own, own)], coupling[:, own] = vectors, coupling[:, own] / scale
            information[own], signal[own] = (values - 1) / scale**2, values * (scores[own] @ vectors) / scale
        # The symmetric root keeps each coordinate close to one site, which suits a diagonal mass matrix.
        root = self.units[:, None] * (root @ np.linalg.eigh(hessian[:linear, :linear])[1].T)
        return Geometry(centre, root, coupling, rotation, information, signal, self.plain.deviations)

    def around(self, start: Start, generator: np.random.Generator) -> np.ndarray:
        """[points, coefficients] the mode, then points in the tails of the posterior."""
        linear, size = len(self.units), len(start.position)
        last = np.arange(len(self.priors.terms.fixed), len(self.priors.terms.fixed) + len(self.priors.terms.slots))
        # The spread of the latent terms decides how many nodes they need, so each goes to the end of its interval.
        ways = start.geometry.root[last] / np.linalg.norm(start.geometry.root[last], axis=1, keepdims=True)
        steps = np.vstack([np.zeros(linear), 2 * ways, -2 * ways, generator.standard_normal((2, linear))])
        positions, target = np.pad(steps, ((0, 0), (0, size - linear))), self.target(start.geometry)
        return np.array([_drawn_at(self.priors.plan, target, each)[0] for each in positions])

    def _start(self, geometry: Geometry, generator: np.random.Generator) -> Start:
        """A point more dispersed than the posterior, unless the likelihood is 0 there."""
        size = len(geometry.centre) + len(geometry.signal)
        for spread in (*np.repeat(0.5 ** np.arange(12), 3), 0.0):
            position = spread * np.append(generator.uniform(-2, 2, size), generator.uniform(-1, 1, len(self.scales)))
            value, gradient = self._evaluate(geometry, position)
            if np.isfinite(value + gradient.sum()):
                return Start(geometry, position, value, gradient)
        raise JaxtagError("no chain can start, as the mode is on a limit of some probability. Use the default links.")
