"""The work of a model's Bayesian methods, kept apart so that NumPyro loads only when one is called."""

import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import numpyro

from jaxtag.errors import JaxtagError, JaxtagWarning
from jaxtag.inference import sampling
from jaxtag.inference.joint_density import Observed, joint_model, prior_draws
from jaxtag.inference.parallel import progress_bar
from jaxtag.inference.priors import Priors
from jaxtag.limits import MAX_DRAWN_VALUES
from jaxtag.models.draws import Draws
from jaxtag.models.options import whole_number
from jaxtag.models.posterior import Posterior

if TYPE_CHECKING:
    from jaxtag.models.model import Model

Given = Mapping[str, Any] | None


def _priors(model: "Model", given: Given, centred: bool = False, draws: int = 1) -> Priors:
    size = model._structure.size
    if not size:
        raise JaxtagError(f"every parameter of {model.name} is fixed, so there is nothing to sample.")
    if draws * size > MAX_DRAWN_VALUES:
        raise JaxtagError(f"{draws:,} draws of {size:,} coefficients pass the limit of {MAX_DRAWN_VALUES:,} values.")
    return Priors(model._structure, given, centred)


def sample(
    model: "Model",
    draws: int,
    warmup: int,
    chains: int,
    seed: int,
    given: Given,
    progress: bool | None,
    target_accept: float,
    centred: bool,
) -> Posterior:
    draws, warmup = whole_number("draws", draws, 4), whole_number("warmup", warmup, 1)
    chains, seed = whole_number("chains", chains, 1), whole_number("seed", seed, 0)
    if not (isinstance(target_accept, float | np.floating) and 0 < target_accept < 1):
        raise JaxtagError(f"target_accept must lie between 0 and 1, as in 0.95, not {target_accept!r}.")
    priors, target_accept = _priors(model, given, centred, chains * draws), float(target_accept)
    centre = model._estimator.start(model._structure)
    with progress_bar("Sampling", chains * (warmup + draws), progress) as advance:
        found = sampling.sample(priors, centre, draws, warmup, chains, seed, target_accept, advance)
    run = {"warmup": warmup, "seed": seed, "target_accept": target_accept, "centred": bool(centred)}
    posterior = Posterior(model, found, priors.table, run, priors.strained(np.concatenate(found.coef)))
    for message in posterior._mixing_cautions:
        warnings.warn(message, JaxtagWarning, stacklevel=3)
    return posterior


def sample_prior(model: "Model", draws: int, seed: int, given: Given) -> Draws:
    draws = whole_number("draws", draws, 1)
    priors = _priors(model, given, draws=draws)
    coef, deviations = prior_draws(priors, draws, whole_number("seed", seed, 0))
    return Draws(model, coef[None], deviations[None], priors.table)


def numpyro_model(model: "Model", given: Given, centred: bool) -> Callable[..., dict[str, Any]]:
    structure, usual = model._structure, _priors(model, given, centred)
    # This refuses a history that the fixed values rule out, which NumPyro would report only as a failure to start.
    model._estimator.start(structure)
    observed = Observed.of(structure)
    tables = {name: model._ask(name) for name in (*structure.by_name, *model._derived)}

    def joint(priors: Given = None) -> dict[str, Any]:
        own = usual if priors is None else Priors(structure, {**(given or {}), **priors}, centred)
        coef, _ = joint_model(structure.kernel, own.plan, own.settings, observed)
        values = {name: asked.values(coef) for name, asked in tables.items()} | {"coef": structure.to_user @ coef}
        return {name: numpyro.deterministic(name, each) for name, each in values.items()}

    return joint
