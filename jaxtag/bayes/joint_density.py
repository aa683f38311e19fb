"""The NumPyro model: the priors as sites, and the likelihood that `fit` maximises as one factor."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from jaxtag.bayes.observed import sampling_objective
from jaxtag.bayes.priors.sites import Plan, Priors, Settings, Site
from jaxtag.design.links import LINKS
from jaxtag.engine.blocks import BlockSum
from jaxtag.engine.objective import Objective
from jaxtag.engine.random_effects.spread import factor_of_partials
from jaxtag.engine.random_effects.terms import Terms
from jaxtag.engine.runtime.compilation import compiled
from jaxtag.errors import JaxtagError

# NumPyro keeps its handlers on one stack for all threads, so only one may run a model at a time.
TRACING = threading.RLock()


def _sample(site: Site, prior: dist.Distribution) -> Array:
    return numpyro.sample(site.name, prior if prior.event_shape else prior.expand((site.size,)).to_event(1))


def listed_factor(plan: Plan, values: Array) -> Array:
    """[terms, terms] from the values of the sites in `plan.deviations`."""
    count = len(plan.effects)
    return factor_of_partials(values[:count], 2 * values[count:] - 1, plan.pairs)


def prior_model(plan: Plan, settings: Settings) -> tuple[Array, Array]:
    """Sample the sites. Gives the internal coefficients, and the values of the sites in `plan.deviations`."""
    inputs = [
        LINKS[site.link].forward(_sample(site, prior)) for site, prior in zip(plan.fixed, settings.fixed, strict=True)
    ]
    drawn = (_sample(site, prior) for site, prior in zip(plan.deviations, settings.deviations, strict=True))
    deviations, scores = jnp.concatenate([jnp.zeros(0), *drawn]), list[Array]()
    factor = listed_factor(plan, deviations)
    for index, site in enumerate(plan.effects):
        mean, scale = sum(factor[i, j] * scores[j] for i, j in plan.pairs if i == index), factor[index, index]
        own = _sample(site, dist.Normal(*((mean, scale) if plan.centred else (0.0, 1.0)), validate_args=False))
        scores.append((own - mean) / scale if plan.centred else own)
        inputs.append(own if plan.centred else mean + scale * own)
    return settings.matrix @ jnp.concatenate(inputs) + settings.shift, deviations


def reported_spread(terms: Terms, coef: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """[..., spread] every standard deviation and plain correlation, from draws of what `prior_model` gives."""
    spread, is_partial = np.empty((*coef.shape[:-1], len(terms.units))), terms.listed.places >= len(terms.terms)
    spread[..., terms.listed.places] = np.where(is_partial, 2 * deviations - 1, deviations)
    spread[..., terms.latent.places] = coef[..., terms.slots]
    return terms.reported(spread)


def joint_model(plan: Plan, settings: Settings, observed: Objective) -> tuple[Array, Array]:
    """`prior_model`, conditioned on the data."""
    coef, deviations = prior_model(plan, settings)
    value = -observed.value(coef)
    numpyro.factor("log_likelihood", jnp.where(jnp.isnan(value), -jnp.inf, value))
    return coef, deviations


@compiled(static=1)
def _from_prior(plan: Plan, settings: Settings, observed: BlockSum | None, keys: Array) -> tuple[Array, Array, Array]:
    def one(key: Array) -> tuple[Array, Array, Array]:
        with TRACING, numpyro.handlers.block():
            coef, deviations = numpyro.handlers.seed(prior_model, key)(plan, settings)
        valid = jnp.isfinite(coef).all() & (deviations >= 0).all()
        if observed is not None:
            # With no animals, the likelihood is 1 wherever every probability is within its range.
            valid &= jnp.isfinite(observed.with_weights(0 * observed.weights).value(coef))
        return coef, deviations, valid

    return jax.lax.map(one, keys)


def random_keys(generator: np.random.Generator, count: int) -> np.ndarray:
    """[count, 2] keys for JAX, made with no compilation."""
    return generator.integers(2**32, size=(count, 2), dtype=np.uint32)


def prior_draws(priors: Priors, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Internal coefficients and spreads from the priors, where they give valid probabilities."""
    structure, generator = priors.terms.structure, np.random.default_rng(seed)
    kept = []
    observed = sampling_objective(structure) if structure.wiring.has_open_limits else None
    for _ in range(200 * (1 + count // 1000)):
        keys = random_keys(generator, 1000)
        coef, deviations, valid = jax.device_get(_from_prior(priors.plan, priors.settings, observed, keys))
        kept.append((coef[valid], deviations[valid]))
        if sum(len(each) for each, _ in kept) >= count:
            coef, deviations = (np.concatenate(each)[:count] for each in zip(*kept, strict=True))
            return coef, reported_spread(priors.terms, coef, deviations)
    raise JaxtagError(
        "nearly every draw from the priors puts some probability outside 0 to 1. Give narrower priors, such as "
        "Beta(1, 9) for a recovery rate."
    )
