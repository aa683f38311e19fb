"""A methods paragraph for a paper, which says only what was done for this result."""

from collections.abc import Sequence
from typing import Any

import jaxtag
from jaxtag.diagnostics.goodness import contingency_of
from jaxtag.engine.model import BuiltModel
from jaxtag.fitting.fitted import Fitted
from jaxtag.fitting.ranking import Ranking
from jaxtag.output import checks, names, summaries
from jaxtag.output.averaged import Averaged
from jaxtag.output.sentences import listed, of_fixed

_INTERVALS = {
    "wald": "from the standard error on the link scale",
    "log-normal": "log-normal for numbers of animals",
    "binomial": "binomial where no animal was caught",
    "profile": "from the profile likelihood where the standard error could not be trusted",
}
_OF_STRATA = "TEST 3G and TEST M (Pradel et al. 2003)"


def paragraph(result: Any, averaged: Averaged | None, average: Sequence[str], replicates: int) -> str:
    """`replicates` is the number of data sets simulated to test the fit, or 0 if it was not tested."""
    ranking = result if isinstance(result, Ranking) else None
    fits = [result] if ranking is None else list(ranking.fits)
    best, models = fits[0], [fit.model for fit in fits]
    kinds = listed(list(dict.fromkeys(map(_method, models))))
    found = [f"We analysed data on {summaries.size(best.model, ' over ')} with {kinds}."]
    if ranking is not None:
        criterion = summaries.CRITERIA[ranking.criterion]
        found.append(f"We ranked {len(fits)} models by {criterion} (Burnham and Anderson 2002).")
    found += _formulas(best.model, "In the best model, we" if ranking else "We")
    if not isinstance(best, Fitted):
        return " ".join(found + _sampling(best, replicates))

    integrated = ", with random effects integrated out," * any(model.structure.has_random_terms for model in models)
    found.append(f"Parameters were estimated by maximum likelihood{integrated} in jaxtag {jaxtag.__version__}.")
    used = {each.split()[0] for name in names.shown_names(best.model) for each in best.table(name)["interval"]}
    if ways := [text for method, text in _INTERVALS.items() if method in used]:
        found.append(f"The 95% intervals are {listed(ways)}.")
    if best.c_hat != 1:
        found.append(f"Variances were multiplied by a c-hat of {best.c_hat:.3g} to allow for overdispersion.")
    if averaged is not None:
        profiled = any(averaged.table(name)["interval"].str.startswith("profile").any() for name in average)
        found.append(
            f"We averaged {listed([names.named(best.model, name) for name in average])} over the models by their "
            "weights, with unconditional standard errors (Burnham and Anderson 2004)"
            + " and, where needed, intervals from the averaged tails of their profiles (Fletcher and Turek 2012)"
            * profiled
            + "."
        )
    tested = best if ranking is None else ranking.fits[ranking.most_general]
    tests = [f"a parametric bootstrap of {replicates:,} data sets (Barker and White 2001)"] * bool(replicates)
    if (table := contingency_of(tested.model)) is not None:
        tests.append(_OF_STRATA if checks.is_of_strata(table) else "TEST 2 and TEST 3 (Burnham et al. 1987)")
    if tests:
        found.append(
            f"We tested the fit{' of the most general model' * bool(ranking)} with {' and with '.join(tests)}."
        )
    return " ".join(found)


def _method(model: BuiltModel) -> str:
    # A user's subclass inherits its parent's words, but may be another model.
    return model.family.method if model.family.built_in else f"a model of our own, {model.family.name}"


def _formulas(model: BuiltModel, we: str) -> list[str]:
    parts, tied = [], []
    for name, (design, _) in model.structure.by_name.items():
        formula, rules = design.specification.formula.strip("~ "), design.specification.rules
        if design.name != name:
            tied.append(f"{names.named(model, name)} equal to {design.name}")
        elif design.size:
            fixed = ", ".join(rule.shown + f" where {rule.text}" * bool(rule.text) for rule in rules)
            how = "constant" if formula == "1" else f"~ {formula}"
            parts.append(f"{names.named(model, name)} as {how}" + f" (fixed at {fixed})" * bool(fixed))
    found = [f"{we} modelled {listed(parts)}."] if parts else []
    found += [f"We set {listed(tied)}."] if tied else []
    return found + ([f"We fixed {listed(fixed_values)}."] if (fixed_values := of_fixed(model)) else [])


def _sampling(posterior: Any, replicates: int) -> list[str]:
    chains, draws, _ = posterior.internal.shape
    return [
        f"We sampled the posterior in jaxtag {jaxtag.__version__} with the No-U-Turn sampler (Hoffman and Gelman 2014) "
        f"of NumPyro (Phan et al. 2019), keeping {draws:,} draws from {'each of ' * (chains > 1)}{chains} "
        f"chain{'s' * (chains > 1)} after {posterior.run['warmup']:,} of warm-up, under the priors listed above.",
        "We judged convergence by R-hat and the effective sample size (Vehtari et al. 2021), and report posterior "
        "means with central 95% credible intervals.",
        *[f"We tested the fit with a posterior predictive check of {replicates:,} data sets."] * bool(replicates),
    ]
