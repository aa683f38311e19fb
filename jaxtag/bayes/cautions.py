"""What should not be taken at face value in a posterior, in words."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxtag.bayes.draws import Drawn
from jaxtag.fitting.cautions import idle_terms, rows_in_words
from jaxtag.formulas.levels import label

# The limits that Vehtari et al. (2021) recommend.
_HIGHEST_R_HAT = 1.01
_LEAST_ESS = 400
# In n2ll. It changes the density by a fifth.
_WORST_ERROR = 0.4


def mixing_cautions(posterior: Drawn, statistics: Mapping[str, np.ndarray], target_accept: float) -> list[str]:
    """Signs that the draws do not represent the posterior, each with its remedy."""
    found = []
    total = statistics["diverging"].size
    draws = statistics["diverging"].shape[1]
    coef = posterior.coef
    effects = posterior.listed_effects
    names = [f"{row.term} of {row.parameter}" for row in coef.itertuples()]
    names += [f"{row.term} of {row.parameter} at {label(row.level)}" for row in effects.itertuples()]
    # A chain that never moved has neither measure.
    ess = np.nan_to_num(np.append(coef["ess"], effects["ess"]))
    r_hat = np.nan_to_num(np.append(coef["r_hat"], effects["r_hat"]), nan=np.inf, posinf=np.inf)
    if count := statistics["diverging"].sum():
        higher = "Sample again with target_accept=0.99. If divergences remain, give"
        remedy = higher if target_accept < 0.99 else "Give"
        limited = any(design.transform.can_leave_range for design in posterior.model.structure.designs)
        found.append(
            f"{count:,} of the {total:,} draws ended in a divergence, so part of the posterior may have been missed. "
            f"{remedy} firmer priors, {'use the default links, ' * limited}or simplify the model."
        )
    if r_hat.max() > _HIGHEST_R_HAT:
        found.append(
            f"The chains disagree: R-hat is {r_hat.max():.3f} for {names[r_hat.argmax()]}, and should be below "
            f"{_HIGHEST_R_HAT}. Sample again with more warmup and draws. If it stays high, the posterior may have "
            "several modes: give firmer priors, or simplify the model."
        )
    if ess.min() < _LEAST_ESS:
        enough = int(np.ceil(draws * min(1.5 * _LEAST_ESS / max(ess.min(), 1), 100) / 500) * 500)
        found.append(
            f"The effective sample size (ESS) is only {ess.min():.0f} for {names[ess.argmin()]}, and should be "
            f"{_LEAST_ESS} or more, so estimates and intervals are rough. Sample again with draws={enough}."
        )
    if (count := statistics["reached_max_treedepth"].sum()) > total / 10:
        found.append(
            f"{count:,} of the {total:,} draws reached the sampler's longest path, as happens when the data barely "
            "separate some parameters. Give one of those an informative prior, or fix it."
        )
    return found


def quadrature_cautions(error: float) -> list[str]:
    """From how far n2ll moves under a finer rule, in the tails of the posterior."""
    if error <= _WORST_ERROR:
        return []
    return [
        f"The integral over the animals' effects is out by {error / 2:.2g} in the log density in the tails of this "
        "posterior, so the limits of the standard deviations are rough. Give those a firmer prior."
    ]


def prior_cautions(posterior: Drawn, strained: Sequence[str]) -> list[str]:
    """Where the priors, and not the data, decide the result."""
    model = posterior.model
    places = []
    found = idle_terms(model.structure.designs)
    for design in model.structure.all_designs:
        asked = model.real_values(design.name)
        if (rows := np.flatnonzero(posterior.status(asked) == "confounded")).size:
            places.append(rows_in_words(design.name, asked.labels, rows, [design]))
    if places:
        found.append(
            f"Confounded: {'; '.join(places)}. The data cannot separate these values, so their estimates rest on the "
            "priors however many animals are marked. Use them only if one has a prior that you can defend."
        )
    if strained:
        found.append(
            f"The data lie far out in the default prior for {', '.join(strained)}, which pulls the estimate "
            "towards the middle of its range. Give a wider prior, or one centred on what you expect."
        )
    return found
