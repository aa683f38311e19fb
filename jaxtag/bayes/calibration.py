"""Simulation-based calibration (Talts et al. 2018, arXiv:1804.06788).

If theta is drawn from the prior and y from the model at theta, then theta is itself a draw from the posterior given y.
So for any function f, the rank of f(theta, y) among its values at L independent posterior draws is uniform on 0 to L.
"""

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc, gammaln, logsumexp

from jaxtag.arguments import replicate_count
from jaxtag.bayes.batch import sample_each
from jaxtag.bayes.draws import Drawn
from jaxtag.bayes.joint_density import prior_draws
from jaxtag.bayes.priors.sites import Priors
from jaxtag.bayes.runs import Given, priors_of
from jaxtag.bayes.sampled_batch import recounted, run_cautions
from jaxtag.bayes.sampling import SamplerOptions
from jaxtag.engine.abundance import catch_of
from jaxtag.engine.model import BuiltModel
from jaxtag.errors import JaxtagError
from jaxtag.fitting.performance import real_labels
from jaxtag.numerics import TINY
from jaxtag.simulation.replicates import simulate

# The draws that a truth is ranked among, and the least step between them, which leaves them nearly independent.
_RANKED_DRAWS = 99
_LEAST_THINNING = 4
# With fewer data sets than this, the test's statistic is far from chi-square.
_FEWEST_SETS = 10
# The test looks at the ranks' mean, spread, skewness and tails.
_DEGREE = 4
_FALSE_ALARMS = 0.01
# For `_given_the_catch`: the candidates in a round and in all, and the effective number wanted for each data set.
_CANDIDATES = 20_000
_MOST_CANDIDATES = 4_000_000
_EFFECTIVE_CANDIDATES = 5


@dataclass(frozen=True, eq=False, repr=False)
class Ranks:
    """`Calibration` documents these."""

    title: str
    table: pd.DataFrame
    ranks: np.ndarray
    draws: int
    converged: np.ndarray
    errors: dict[int, str]
    warnings: list[str]


def calibrate(
    model: BuiltModel, n: int, given: Given, options: SamplerOptions, executor: Executor | None, progress: bool | None
) -> Ranks:
    """The work of `Model.calibrate`."""
    n = replicate_count(n)
    if n < _FEWEST_SETS:
        raise JaxtagError(f"ranks can be judged only on {_FEWEST_SETS} or more data sets. Ask for 100, or more.")
    priors = priors_of(model, given, options.centred, max(n, options.chains * options.draws))
    # The data sets' own streams are [seed, replicate].
    generator = np.random.default_rng([options.seed, 0, 1])
    true_coef, true_deviations = _truths(model, priors, n, generator)
    data_sets = simulate(model, true_coef, n, int(generator.integers(2**62)), same_catch=True)

    total = options.chains * options.draws
    draws = int(np.clip(total // _LEAST_THINNING, 1, _RANKED_DRAWS))
    chosen = np.arange(draws) * (total // draws)
    real = {name: model.real_values(name) for name in model.estimated}
    labels = [real_labels(name, asked) for name, asked in real.items()]
    labels.append(priors.terms.coefficient_labels().assign(scale="link"))
    ranks = np.full((n, sum(map(len, labels))), np.nan)
    varies = np.zeros(ranks.shape[1], dtype=bool)
    errors = {}
    troubles = {}
    for index, found in sample_each(model, data_sets, priors, options, executor, progress):
        if isinstance(found, str):
            errors[index] = found
            continue
        if not found.converged:
            troubles[index] = found.mixing_cautions[0]
        # The truth comes first, and is treated as any draw is.
        coef = np.vstack([true_coef[index], found.flat[chosen]])
        deviations = np.vstack([true_deviations[index], np.concatenate(found.deviations)[chosen]])
        both = Drawn(model, coef[None], deviations[None], found.priors)
        parts = [both.draws_of(recounted(asked, model, data_sets, index), generator) for asked in real.values()]
        values = np.dstack([*parts, both.coefficients])[0]
        ranks[index] = _rank_of_first(values, generator)
        varies |= np.ptp(values, axis=0) > 0

    warnings = run_cautions(n, errors, troubles)
    ranks = ranks[:, varies]
    converged = ~np.isin(np.arange(n), [*errors, *troubles])
    known = np.delete(ranks, list(errors), axis=0).astype(int)
    table = pd.concat(labels, ignore_index=True)[varies].reset_index(drop=True)
    table = table.assign(mean_rank=known.mean(axis=0) / draws, p_value=uniformity_p_values(known, draws))
    return Ranks(
        title=model.title,
        table=table,
        ranks=ranks,
        draws=draws,
        converged=converged,
        errors=dict(sorted(errors.items())),
        warnings=_miscalibration(table) + warnings,
    )


def _rank_of_first(values: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """[quantities] how many of the later rows lie below the first, with ties broken at random."""
    return (values[1:] < values[0]).sum(axis=0) + generator.integers((values == values[0]).sum(axis=0).clip(1))


def uniformity_p_values(ranks: np.ndarray, draws: int) -> np.ndarray:
    """[quantities] Neyman's (1937) smooth test that ranks [data sets, quantities] are uniform on 0, ..., draws.

    With polynomials h_1, ..., h_k that are orthonormal under that distribution, n sum_j mean(h_j(rank))^2 is chi-square
    with k degrees of freedom. A biased posterior shows in h_1, and one that is too narrow or too wide in h_2.
    """
    degree = min(_DEGREE, draws)
    powers = np.vander(np.linspace(-1, 1, draws + 1), degree + 1, increasing=True)
    polynomials = np.linalg.qr(powers)[0][:, 1:] * np.sqrt(draws + 1)
    return chdtrc(degree, len(ranks) * (polynomials[ranks].mean(axis=0) ** 2).sum(axis=-1))


def _miscalibration(table: pd.DataFrame) -> list[str]:
    """With Bonferroni's allowance for the number of quantities."""
    worst = table.loc[table["p_value"].idxmin()]
    if worst["p_value"] * len(table) >= _FALSE_ALARMS:
        return []
    name = f"{worst['parameter']} ({worst['term']})" if worst["term"] else worst["parameter"]
    return [
        f"The ranks of {name} are not uniform (p = {worst['p_value']:.1g}), so the sampler misses part of these "
        "posteriors. Try more warmup and draws, a higher target_accept, or firmer priors."
    ]


def _truths(model: BuiltModel, priors: Priors, n: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients and reported spreads, each [n, ...], from the prior."""
    first_capture = model.process.first_capture
    if first_capture is None or first_capture.unseen is None:
        return prior_draws(priors, n, int(generator.integers(2**62)))
    if model.population.sessions:
        raise JaxtagError(
            f"with {first_capture.unseen} in each session, the likelihood is not the distribution of any data that "
            'could be simulated, so it cannot be calibrated. Build the model with abundance="huggins".'
        )
    return _given_the_catch(model, priors, first_capture.unseen, n, generator)


def _given_the_catch(
    model: BuiltModel, priors: Priors, name: str, n: int, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draws from the prior given the numbers caught, by importance resampling.

    The prior is on the number never seen, f0, and so presumes the number caught, m. The data sets therefore keep m,
    and the truths take on the factor of the likelihood that it decides: Binomial(m | m + f0, p*) for each population.
    """
    catch = catch_of(model.structure)
    never_seen = model.real_values(name, catch.chance.labels)
    rounds = []
    logs = np.zeros(0)
    for _ in range(_MOST_CANDIDATES // _CANDIDATES):
        coef, deviations = prior_draws(priors, _CANDIDATES, int(generator.integers(2**62)))
        unseen = never_seen.values(coef)
        seen = np.clip(catch.chance.values(coef), TINY, 1 - 1e-15)
        terms = catch.caught * np.log(seen) + unseen * np.log1p(-seen)
        own = np.sum(terms + gammaln(catch.caught + unseen + 1) - gammaln(unseen + 1), axis=1)
        # Nearly all have no weight to speak of.
        matters = own > np.nanmax(own) - 30
        rounds.append((coef[matters], deviations[matters]))
        logs = np.append(logs, own[matters])
        weights = np.exp(logs - logsumexp(logs))
        if 1 / np.sum(weights**2) >= _EFFECTIVE_CANDIDATES * n:
            chosen = generator.choice(len(weights), n, p=weights)
            coef, deviations = (np.concatenate(each)[chosen] for each in zip(*rounds, strict=True))
            return coef, deviations
    raise JaxtagError(
        f"too few draws from the priors agree with the numbers that were caught. Give {name} a firmer prior, or "
        "calibrate on fewer groups or a smaller study."
    )
