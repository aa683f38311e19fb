"""The priors of the hyperparameters of random terms. Each has a site of its own, and states its own default."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution

from jaxtag.bayes.priors.distributions import as_prior, within
from jaxtag.design.block_diagonal import BlockDiagonal
from jaxtag.design.hyperparameters import Hyperparameter
from jaxtag.errors import JaxtagError


class Hyperprior(NamedTuple):
    listed: Distribution | str  # as the table of priors shows it
    prior: Distribution  # of the site


def hyperpriors(covariance: BlockDiagonal, given: Mapping[str | tuple[str, str], Any]) -> list[Hyperprior]:
    """For each hyperparameter. `given` are the user's, by the `prior_key` of each."""
    found = {}
    for block in covariance.blocks:
        own = block.covariance.hyperparameters
        # One LKJ prior describes all the correlations of a tie.
        lkj = [given[prior_key(each)] for each in own if each.lkj_offset is not None and prior_key(each) in given]
        for each in own:
            if each.lkj_offset is None:
                found[each.key] = _by_itself(each, given.get(prior_key(each)))
            else:
                concentration = _concentration(lkj[-1]) if lkj else each.prior.arguments[0]
                shape = concentration + each.lkj_offset
                found[each.key] = Hyperprior(f"LKJ({concentration:g})", dist.Beta(shape, shape, validate_args=False))
    return [found[each.key] for each in covariance.hyperparameters]


def prior_key(hyperparameter: Hyperparameter) -> str | tuple[str, str]:
    """A correlation between terms may be given its prior under the parameter of either."""
    return hyperparameter.label if len(hyperparameter.terms) > 1 else hyperparameter.key


def site_scaling(covariance: BlockDiagonal) -> tuple[np.ndarray, np.ndarray]:
    """[hyperparameters] each value is scale * site + shift. The site of a partial correlation lies between 0 and 1."""
    is_partial = np.array([each.lkj_offset is not None for each in covariance.hyperparameters], dtype=bool)
    return np.where(is_partial, 2.0, 1.0), np.where(is_partial, -1.0, 0.0)


def _by_itself(hyperparameter: Hyperparameter, given: Any) -> Hyperprior:
    name, arguments = hyperparameter.prior
    if given is None:
        default = getattr(dist, name)(*arguments, validate_args=False)
        return Hyperprior(listed=default, prior=default)
    prior = as_prior(given, hyperparameter.title, 1)
    limits = hyperparameter.range
    kind = "a positive distribution" if limits.upper == math.inf else "a distribution on that range"
    remedy = f"Use {kind}, such as {name}({', '.join(f'{each:.3g}' for each in arguments)})."
    return Hyperprior(listed=prior, prior=within(prior, limits.lower, limits.upper, hyperparameter.title, remedy))


def _concentration(prior: Any) -> float:
    if isinstance(prior, dist.LKJ | dist.LKJCholesky):
        return float(np.asarray(getattr(prior, "base_dist", prior).concentration))
    match = re.fullmatch(r"\s*LKJ\s*\(\s*(\d*\.?\d+)\s*\)\s*", str(prior), re.IGNORECASE)
    if match and float(match[1]) > 0:
        return float(match[1])
    raise JaxtagError(
        f'the prior for a correlation is an LKJ distribution, such as "LKJ(2)", and not {prior!r}. LKJ(1) is flat, '
        "and a larger number favours weak correlations."
    )
