"""Coordinates in which the posterior is close to a standard normal, so that NUTS needs few steps for each draw.

Let u = C(theta) z, where C is the Cholesky factor of the random terms' `Covariance` and z are their scores. Near the
mode, the log-likelihood of u is about signal'u - u' information u / 2. For any theta, z is then normal with

    precision P = I + C' information C,    mean P^-1 C' signal,

and the fixed effects are normal about a mean that is linear in u. Sampling the standardised residuals removes the
funnel, whether the data say much of each level or little (compare Papaspiliopoulos et al. 2007, Statistical Science
22). It is an exact change of variables, with its Jacobian: a poor approximation only costs time.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular
from numpyro import handlers
from numpyro.distributions import Distribution, biject_to, constraints
from numpyro.infer.util import constrain_fn, potential_energy

from jaxtag.bayes.joint_density import TRACING, joint_model, prior_model
from jaxtag.bayes.priors.sites import PriorArguments, PriorSites
from jaxtag.engine.objective import Objective


class Geometry(NamedTuple):
    """The change of variables. A position is the linear sites, the scores of random terms, then their spread.

    Where the covariance `is_scaled`, `information` is made diagonal by a rotation, and P needs no factorisation.
    """

    centre: Any  # [linear] their mean where u is 0
    cov_factor: Any  # [linear, linear] of their covariance, given u
    coupling: Any  # [linear, scores] how their mean follows u
    rotation: Any  # [scores, scores] to the eigenvectors of each term's information
    information: Any  # [scores, scores], or its eigenvalues [scores]
    signal: Any  # [scores]
    spread: Any  # [hyperparameters] the centre of their sites, unconstrained


class DensityArguments(NamedTuple):
    """The arguments of the density that is sampled."""

    settings: PriorArguments
    observed: Objective
    geometry: Geometry


class _Scores(NamedTuple):
    scores: Array  # [scores] z
    correlated: Array  # [scores] u
    log_jacobian: Array


def unconstrained_sites(plan: PriorSites, target: DensityArguments, position: Array) -> tuple[dict[str, Array], Array]:
    """The value of each site in NumPyro's unconstrained space, and the log Jacobian of the change, up to a constant."""
    geometry = target.geometry
    edges = np.cumsum([len(geometry.centre), len(geometry.signal)])
    linear, scores, spread = jnp.split(position, edges)
    linear = geometry.centre + geometry.cov_factor @ linear
    spread = geometry.spread + spread
    log_jacobian = jnp.zeros(())
    if len(scores):
        pairs = zip(target.settings.spread, spread, strict=True)
        theta = plan.theta(jnp.stack([biject_to(support_of(prior))(each) for prior, each in pairs]))
        from_residuals = _scaled_scores if plan.covariance.is_scaled else _correlated_scores
        scores, correlated, log_jacobian = from_residuals(plan, geometry, theta, scores)
        linear += geometry.coupling @ correlated
    parts = jnp.split(jnp.concatenate([linear, scores, spread]), np.cumsum([site.size for site in plan.sites])[:-1])
    return {site.name: part for site, part in zip(plan.sites, parts, strict=True)}, log_jacobian


def _correlated_scores(plan: PriorSites, geometry: Geometry, theta: Array, residuals: Array) -> _Scores:
    cholesky = plan.covariance.cholesky(theta)
    of_precision = jnp.linalg.cholesky(jnp.eye(len(residuals)) + cholesky.T @ geometry.information @ cholesky)
    mean = cho_solve((of_precision, True), cholesky.T @ geometry.signal)
    scores = mean + solve_triangular(of_precision, residuals, trans=1, lower=True)
    return _Scores(scores=scores, correlated=cholesky @ scores, log_jacobian=-jnp.log(jnp.diag(of_precision)).sum())


def _scaled_scores(plan: PriorSites, geometry: Geometry, theta: Array, residuals: Array) -> _Scores:
    scale = jnp.concatenate([jnp.full(site.size, each) for site, each in zip(plan.effects, theta, strict=True)])
    variance = 1 / (1 + scale**2 * geometry.information)
    scores = geometry.rotation @ (scale * geometry.signal * variance + jnp.sqrt(variance) * residuals)
    return _Scores(scores=scores, correlated=scale * scores, log_jacobian=jnp.log(variance).sum() / 2)


def drawn_at(plan: PriorSites, target: DensityArguments, position: Array) -> tuple[Array, Array]:
    """What `prior_model` gives at a position."""
    sites, _ = unconstrained_sites(plan, target, position)
    with TRACING, handlers.block():
        values = constrain_fn(prior_model, (plan, target.settings), {}, sites)
        return handlers.substitute(prior_model, values)(plan, target.settings)


def potential(plan: PriorSites, target: DensityArguments, position: Array) -> Array:
    """Minus the log density of the NumPyro model at a position."""
    sites, log_jacobian = unconstrained_sites(plan, target, position)
    with TRACING, handlers.block():
        energy = potential_energy(joint_model, (plan, target.settings, target.observed), {}, sites)
    return energy - log_jacobian


def support_of(prior: Distribution) -> Any:
    """The range of each of a prior's values."""
    support = prior.support
    return support.base_constraint if type(support) is constraints.independent else support
