"""The work of a model's Bayesian methods, kept apart so that NumPyro loads only when one is called."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import numpyro

from jaxtag.arguments import whole_number
from jaxtag.bayes import sampling
from jaxtag.bayes.draws import Drawn
from jaxtag.bayes.joint_density import joint_model, prior_draws
from jaxtag.bayes.latent import tails_of
from jaxtag.bayes.modes import ModeFinder
from jaxtag.bayes.observed import sampling_objective
from jaxtag.bayes.posterior import Sampled
from jaxtag.bayes.priors.sites import Priors
from jaxtag.engine.cells.layout import Sizes
from jaxtag.engine.model import BuiltModel
from jaxtag.engine.objective import Objective
from jaxtag.engine.random_effects.quadrature import WORST, Quadrature
from jaxtag.engine.random_effects.terms import RandomTerms
from jaxtag.engine.runtime.parallel import progress_bar
from jaxtag.engine.structure import Structure
from jaxtag.errors import JaxtagError
from jaxtag.fitting.maximum_likelihood import estimator_of
from jaxtag.fitting.search.starts import space_of
from jaxtag.jax_settings import with_standard_settings
from jaxtag.limits import MAX_DRAWN_VALUES

Given = Mapping[str, Any] | None
_PLACINGS = 6


def priors_of(model: BuiltModel, given: Given, centred: bool = False, draws: int = 1) -> Priors:
    size = model.structure.size
    if not size:
        raise JaxtagError(f"every parameter of {model.name} is fixed, so there is nothing to sample.")
    if draws * size > MAX_DRAWN_VALUES:
        raise JaxtagError(f"{draws:,} draws of {size:,} coefficients pass the limit of {MAX_DRAWN_VALUES:,} values.")
    return Priors(model.structure, given, centred)


def objective_of(
    structure: Structure, priors: Priors, centre: np.ndarray, shared: Sizes | None = None
) -> tuple[Objective, Quadrature | None]:
    """With latent terms, the nodes are placed for the posterior's mode, and are enough for its tails."""
    if structure.latent is None:
        return sampling_objective(structure, shared), None
    terms = RandomTerms(structure)
    generator = np.random.default_rng(0)
    quadrature = Quadrature(structure, terms.latent)
    last = np.inf
    for _ in range(_PLACINGS):
        finder = ModeFinder(priors, quadrature.objective(terms))
        points = finder.around(finder.starts(centre, 1, generator)[0], generator)
        quadrature.settle([(each, terms.latent_factor(each)) for each in points], WORST)
        if np.all(np.abs(points[0] - last) < 0.2 * points.std(axis=0) + 1e-3):
            break
        last = points[0]
    return quadrature.objective(terms), quadrature


def sample(model: BuiltModel, given: Given, options: sampling.SamplerOptions, progress: bool | None) -> Sampled:
    priors = priors_of(model, given, options.centred, options.chains * options.draws)
    centre = estimator_of(model).start()
    with progress_bar("Sampling", options.chains * (options.warmup + options.draws), progress) as advance:
        observed, quadrature = objective_of(model.structure, priors, centre)
        found = sampling.sample(priors, observed, centre, options, advance)
    # Chains may give two hidden classes each other's names, unless the user's priors tell them apart.
    if not given and (in_order := space_of(model.structure).in_order) is not None:
        found = found._replace(coef=in_order(found.coef))
    run = described(priors, options, found, quadrature)
    posterior = Sampled(model, found, priors.table, run, priors.strained(np.concatenate(found.coef)))
    posterior.stated_priors = priors
    return posterior


def described(
    priors: Priors, options: sampling.SamplerOptions, chains: sampling.Chains, quadrature: Quadrature | None
) -> dict[str, Any]:
    """The `run` of a posterior: the settings that its draws do not show, and the error of any quadrature."""
    run = {name: getattr(options, name) for name in ("warmup", "seed", "target_accept", "centred")}
    if quadrature is not None:
        tails = tails_of(priors.terms, np.concatenate(chains.coef))
        run["quadrature_error"] = quadrature.error([(each, priors.terms.latent_factor(each)) for each in tails])
    return run


def sample_prior(model: BuiltModel, draws: int, seed: int, given: Given) -> Drawn:
    draws = whole_number("draws", draws, 1)
    priors = priors_of(model, given, draws=draws)
    coef, deviations = prior_draws(priors, draws, whole_number("seed", seed, 0))
    return Drawn(model, coef[None], deviations[None], priors.table)


def numpyro_model(model: BuiltModel, given: Given, centred: bool) -> Callable[..., dict[str, Any]]:
    structure = model.structure
    usual = priors_of(model, given, centred)
    # This refuses a history that the fixed values rule out, which NumPyro would report only as a failure to start.
    observed = objective_of(structure, usual, estimator_of(model).start())[0]
    to_user = structure.to_user[model.stated_order]
    tables = {name: model.real_values(name) for name in model.names}

    @with_standard_settings
    def joint(priors: Given = None) -> dict[str, Any]:
        own = usual if priors is None else Priors(structure, {**(given or {}), **priors}, centred)
        coef, _ = joint_model(own.plan, own.settings, observed)
        values = {name: asked.values(coef) for name, asked in tables.items()} | {"coef": to_user @ coef}
        return {name: numpyro.deterministic(name, each) for name, each in values.items()}

    return joint
