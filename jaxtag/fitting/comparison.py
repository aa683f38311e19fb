"""Comparing fits: whether they may be compared, likelihood-ratio tests, and the analysis of deviance."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxtag.design.parameter_design import Design
from jaxtag.engine.model import BuiltModel
from jaxtag.errors import JaxtagError, JaxtagWarning
from jaxtag.fitting.fitted import Fitted

_SAME_N2LL = 1e-3


def check_same_data(fits: Sequence[Fitted]) -> None:
    """Refuse fits whose likelihoods are not of the same observations."""
    first = fits[0].model
    for model in (fit.model for fit in fits):
        pairs = list(zip(_in_order(first), _in_order(model), strict=False))
        if len(first.data_sets) != len(model.data_sets) or not all(_have_same_histories(*pair) for pair in pairs):
            raise JaxtagError(
                f"{first!r} and {model!r} are fits of different data, so their likelihoods cannot be compared. Fit "
                "both to the same histories."
            )
        for one, other in pairs:
            if _explained(one) != _explained(other):
                raise JaxtagError(
                    f"{first.title} is a likelihood of {_explained(one)}, and {model.title} of {_explained(other)}, so "
                    "they cannot be compared. Rank the models of each kind among themselves."
                )


def _in_order(model: BuiltModel) -> list[BuiltModel]:
    parts = list(model.data_sets.values())
    return sorted(parts, key=lambda part: part.data.fingerprint) if len(parts) > 1 else parts


def _have_same_histories(one: BuiltModel, other: BuiltModel) -> bool:
    same = one.data is other.data or one.data.fingerprint == other.data.fingerprint
    return same and one.process.layout == other.process.layout


def _explained(model: BuiltModel) -> str:
    """What a likelihood gives the probability of. One that takes more as given is higher, whatever its merit."""
    first = model.process.first_capture
    groups = model.population.groups
    if first is None:
        text = (
            "the fates of animals while they are followed" if model.process.followed else "what follows first release"
        )
        text += " and the code at that release" * model.animals.events.models_first_event
        imputed = model.family.options.get("impute")
        return f'{text}, with the measurements of impute="{imputed}"' if imputed else text
    if first.unseen is None:
        sessions = " and the session of each first capture" * (first.within_session is not None)
        return f"the histories of the animals that were seen{sessions}"
    within = f"each {' and '.join(sorted(groups))}" if groups else "one population"
    return f"the histories{', the first captures' * first.by_cohort} and the number never seen in {within}"


class LikelihoodRatio(NamedTuple):
    """A likelihood-ratio test: the chi-square `statistic`, its degrees of freedom `df`, and the `p_value`."""

    statistic: float
    df: int
    p_value: float


def likelihood_ratio_test(one: Fitted, other: Fitted) -> LikelihoodRatio:
    """The test of `jaxtag.likelihood_ratio_test`."""
    from scipy.special import chdtrc

    check_same_data([one, other])
    reduced, general = sorted((one, other), key=lambda fit: fit.k)
    _check_nested(reduced, general)
    statistic = max(reduced.n2ll - general.n2ll, 0) / general.c_hat
    df = general.k - reduced.k
    return LikelihoodRatio(statistic, df, float(chdtrc(df, statistic)))


class AnalysisOfDeviance(NamedTuple):
    """The F `statistic` with its `df` and `residual_df`, the `p_value`, and the share `r_squared` that is explained."""

    statistic: float
    df: int
    residual_df: int
    p_value: float
    r_squared: float


def analysis_of_deviance(fits: Sequence[Fitted]) -> AnalysisOfDeviance:
    """The test of `jaxtag.analysis_of_deviance`. C-hat cancels from both ratios."""
    from scipy.special import fdtrc

    check_same_data(fits)
    constant, covariate, by_time = sorted(fits, key=lambda fit: fit.k)
    if not constant.k < covariate.k < by_time.k:
        raise JaxtagError(
            f"these models have {constant.k}, {covariate.k} and {by_time.k} parameters. An analysis of deviance needs "
            'three that each contain the last, such as Phi="1", Phi="sst" and Phi="time", with times to spare.'
        )
    tested = _differing(constant, covariate)
    if others := _differing(covariate, by_time) ^ tested:
        raise JaxtagError(
            f"{', '.join(sorted(others))} must have one formula in all three models, or be tested in all three. "
            "Otherwise its variation would be mixed up with that of the parameter that is tested."
        )
    for fit in fits:
        if any(design.random for design in fit.model.structure.designs if design.name in tested):
            raise JaxtagError(
                f"{fit.model.name} has a random term in the parameter that is tested. With (1 | time) in both models, "
                "likelihood_ratio_test allows for the variation among times already."
            )
    _check_nested(constant, covariate)
    _check_nested(covariate, by_time)
    explained = max(constant.n2ll - covariate.n2ll, 0)
    residual = max(covariate.n2ll - by_time.n2ll, 0)
    if residual < _SAME_N2LL:
        raise JaxtagError(f"{by_time.model.name} fits no better than {covariate.model.name}, so F has no denominator.")
    df = covariate.k - constant.k
    residual_df = by_time.k - covariate.k
    statistic = (explained / df) / (residual / residual_df)
    return AnalysisOfDeviance(
        statistic=statistic,
        df=df,
        residual_df=residual_df,
        p_value=float(fdtrc(df, residual_df, statistic)),
        r_squared=explained / (explained + residual),
    )


def _differing(one: Fitted, other: Fitted) -> set[str]:
    """The parameters whose terms differ."""
    first, second = (
        {design.name: set(design.formula.terms) for design in fit.model.structure.designs if design.size}
        for fit in (one, other)
    )
    return {name for name in first | second if first.get(name) != second.get(name)}


def _check_nested(reduced: Fitted, general: Fitted) -> None:
    """Refuse, or warn of, a pair in which the second may not contain the first."""
    if reduced.k == general.k:
        raise JaxtagError(
            f"both models have {reduced.k} parameters, so neither is a special case of the other. Use AICc."
        )
    if general.n2ll > reduced.n2ll + _SAME_N2LL:
        raise JaxtagError(
            f"{general.model.name} has more parameters than {reduced.model.name} but fits worse. Either it does not "
            "contain that model, or it stopped at a lesser optimum: try starts=30."
        )
    for design in reduced.model.structure.designs if reduced.model.family.name == general.model.family.name else ():
        wider, _ = general.model.structure.by_name.get(design.name, (None, None))
        if wider is not None and reduced.data is general.data and _lies_outside(design, wider):
            warnings.warn(
                f"{general.model.name} does not contain {reduced.model.name}: its formula for {design.name} cannot "
                "give all the other's values. The test holds only for nested models, so compare these by AICc.",
                JaxtagWarning,
                stacklevel=4,
            )
    if not (reduced.converged and general.converged):
        warnings.warn("One of the fits did not converge, so do not rely on the test.", JaxtagWarning, stacklevel=4)


def _lies_outside(design: Design, wider: Design) -> bool:
    """Whether a design has values that another lacks, where the two differ only in their formulas."""
    if replace(design.specification, formula="") != replace(wider.specification, formula="") or design.random:
        return False
    names = list(dict.fromkeys([*design.variables, *wider.variables]))
    try:
        situations = wider.grid_for(wider.population, names).frame
        situations = situations.sample(min(len(situations), 5000), random_state=0)
        own = design.encode(situations)
        rows = wider.encode(situations)
    except JaxtagError:
        # Each has its own covariates by occasion.
        return False
    wanted = np.column_stack([own.matrix, own.offset - rows.offset])
    return bool(np.abs(rows.matrix @ np.linalg.lstsq(rows.matrix, wanted)[0] - wanted).max(initial=0) > 1e-6)
