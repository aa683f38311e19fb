"""The NumPyro model: the priors as sites, and the likelihood that `fit` maximises as one factor."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxtag.bayes.observed import sampling_objective
from jaxtag.bayes.priors.sites import PriorArguments, Priors, PriorSites, Site
from jaxtag.design.links import LINKS
from jaxtag.engine.blocks import BlockSum
from jaxtag.engine.objective import Objective
from jaxtag.engine.random_effects.terms import RandomTerms
from jaxtag.engine.runtime.compilation import compiled
from jaxtag.errors import JaxtagError

# NumPyro keeps its handlers on one stack for all threads, so only one may run a model at a time.
TRACING = threading.RLock()
_DRAWS_AT_ONCE = 1000
# Priors are refused if fewer than about one draw in this many is valid.
_MOST_TRIES = 200


def _sample(site: Site, prior: dist.Distribution) -> Array:
    return numpyro.sample(site.name, prior if prior.event_shape else prior.expand((site.size,)).to_event(1))


def prior_model(plan: PriorSites, settings: PriorArguments) -> tuple[Array, Array]:
    """Sample the sites. Gives the internal coefficients, and the spread of the listed terms."""
    fixed = zip(plan.fixed, settings.fixed, strict=True)
    inputs = [LINKS[site.link].forward(_sample(site, prior)) for site, prior in fixed]
    drawn = [_sample(site, prior) for site, prior in zip(plan.spread, settings.spread, strict=True)]
    sites = jnp.concatenate([jnp.zeros(0), *drawn])
    effects = _scaled_effects if plan.covariance.is_scaled else _correlated_effects
    inputs += effects(plan, plan.theta(sites))
    return settings.matrix @ jnp.concatenate(inputs) + settings.shift, plan.spread_at(sites)


def _scaled_effects(plan: PriorSites, theta: Array) -> list[Array]:
    """Each term's part of cholesky @ scores, where that is its standard deviation times its scores."""
    parts = []
    for index, site in enumerate(plan.effects):
        if plan.centred:
            parts.append(_sample(site, dist.Normal(0.0, theta[index], validate_args=False)))
        else:
            parts.append(theta[index] * _sample(site, dist.Normal(0.0, 1.0, validate_args=False)))
    return parts


def _correlated_effects(plan: PriorSites, theta: Array) -> list[Array]:
    """cholesky @ scores. A centred site is a term's part of that, given the terms before it."""
    cholesky = plan.covariance.cholesky(theta)
    scores = jnp.zeros(0)
    for site in plan.effects:
        if plan.centred:
            own = slice(len(scores), len(scores) + site.size)
            mean = cholesky[own, : len(scores)] @ scores
            part = _sample(site, dist.MultivariateNormal(mean, scale_tril=cholesky[own, own], validate_args=False))
            scores = jnp.append(scores, solve_triangular(cholesky[own, own], part - mean, lower=True))
        else:
            scores = jnp.append(scores, _sample(site, dist.Normal(0.0, 1.0, validate_args=False)))
    return [cholesky @ scores]


def reported_spread(terms: RandomTerms, coef: np.ndarray, listed: np.ndarray) -> np.ndarray:
    """[..., hyperparameters] as tables show them, from draws of what `prior_model` gives."""
    return terms.covariance.reported(terms.spread_of(coef, listed))


def joint_model(plan: PriorSites, settings: PriorArguments, observed: Objective) -> tuple[Array, Array]:
    """`prior_model`, conditioned on the data."""
    coef, spread = prior_model(plan, settings)
    value = -observed.value(coef)
    numpyro.factor("log_likelihood", jnp.where(jnp.isnan(value), -jnp.inf, value))
    return coef, spread


@compiled(static=1)
def _from_prior(
    plan: PriorSites, settings: PriorArguments, observed: BlockSum | None, keys: Array
) -> tuple[Array, Array, Array]:
    """For each key: the coefficients, the spread, and whether they are valid."""
    lower = np.array([each.range.lower for each in plan.covariance.hyperparameters])
    upper = np.array([each.range.upper for each in plan.covariance.hyperparameters])

    def one(key: Array) -> tuple[Array, Array, Array]:
        with TRACING, numpyro.handlers.block():
            coef, spread = numpyro.handlers.seed(prior_model, key)(plan, settings)
        valid = jnp.isfinite(coef).all() & (spread >= lower).all() & (spread <= upper).all()
        if observed is not None:
            # With no animals, the likelihood is 1 wherever every probability is within its range.
            valid &= jnp.isfinite(observed.with_weights(jax.tree.map(jnp.zeros_like, observed.weights)).value(coef))
        return coef, spread, valid

    return jax.lax.map(one, keys)


def random_keys(generator: np.random.Generator, count: int) -> np.ndarray:
    """[count, 2] keys for JAX, made with no compilation."""
    return generator.integers(2**32, size=(count, 2), dtype=np.uint32)


def prior_draws(priors: Priors, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Internal coefficients and reported spreads from the priors, where they give valid probabilities."""
    structure = priors.terms.structure
    generator = np.random.default_rng(seed)
    observed = sampling_objective(structure) if structure.has_open_limits else None
    coefs = []
    spreads = []
    for _ in range(_MOST_TRIES * (1 + count // _DRAWS_AT_ONCE)):
        keys = random_keys(generator, _DRAWS_AT_ONCE)
        coef, spread, valid = jax.device_get(_from_prior(priors.plan, priors.settings, observed, keys))
        coefs.append(coef[valid])
        spreads.append(spread[valid])
        if sum(map(len, coefs)) >= count:
            coef = np.concatenate(coefs)[:count]
            return coef, reported_spread(priors.terms, coef, np.concatenate(spreads)[:count])
    raise JaxtagError(
        "nearly every draw from the priors puts some probability outside 0 to 1. Give narrower priors, such as "
        "Beta(1, 9) for a recovery rate."
    )
