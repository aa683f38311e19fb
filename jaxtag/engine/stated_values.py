"""From parameter values that a user states to a model's coefficients."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.design.covariances import deviation_of
from jaxtag.design.links import LINKS
from jaxtag.design.parameter_design import Design
from jaxtag.design.quantities import Quantities
from jaxtag.engine.model import BuiltModel
from jaxtag.engine.random_effects.terms import RandomTerms
from jaxtag.errors import JaxtagError, suggest
from jaxtag.numerics import STATED_TOLERANCE


def internal_coefficients(model: BuiltModel, values: Any) -> np.ndarray:
    """From a vector like `fit.coef["estimate"]`, or a mapping by parameter as `Model.simulate` describes."""
    return with_spread(model, values)[0]


def with_spread(model: BuiltModel, values: Any) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, and the spread of the random terms, which is NaN for a term whose levels are given instead."""
    terms = RandomTerms(model.structure)
    labels = terms.spread_labels()
    if isinstance(values, Mapping):
        values, spread = _without_spread(values, labels)
        coef = _coefficients(model, values)
    else:
        given = values["estimate"] if isinstance(values, pd.DataFrame) else values
        coef, spread = np.zeros(model.structure.size), np.full(len(labels), np.nan)
        if labels and np.shape(given) == (len(terms.fixed) + len(labels),):
            # A correlation has no estimate where a standard deviation is 0.
            numbers = np.asarray(given, dtype=float)
            coef[terms.fixed] = _numbers("the coefficients", numbers[: len(terms.fixed)])
            coef, spread = model.structure.from_user @ coef, np.nan_to_num(numbers[len(terms.fixed) :])
        else:
            coef = _coefficients(model, given)
            spread[terms.latent.places] = coef[terms.slots]
    is_held = np.isnan(spread) & np.isin(np.arange(len(labels)), terms.listed.places)
    is_deviation = np.array([each.is_deviation for each in terms.hyperparameters], dtype=bool)
    for each, is_missing in zip(terms.hyperparameters, is_held, strict=True):
        if not is_missing and is_held[list(each.terms)].any():
            raise JaxtagError(f"{each.title} needs the standard deviation of each of its terms. Give that too.")
    spread = terms.covariance.unreported(np.nan_to_num(spread))
    for each, value in zip(terms.hyperparameters, spread, strict=True):
        if not each.range.lower - STATED_TOLERANCE <= value <= each.range.upper + STATED_TOLERANCE:
            limits = f"between {each.range.lower:g} and {each.range.upper:g}"
            rule = "cannot be negative" if each.is_deviation else f"must lie {limits}"
            raise JaxtagError(f"{each.title} {rule}{', and agree with the other correlations' * each.is_partial}.")
    coef[terms.slots] = spread[terms.latent.places]
    spread[is_held & is_deviation] = np.nan
    return coef, spread


def _without_spread(values: Mapping[str, Any], labels: list[tuple[str, str]]) -> tuple[dict[str, Any], np.ndarray]:
    """The values less any standard deviations and correlations, and those. Either parameter may hold a correlation."""
    place = {(name, term.replace(" ", "")): index for index, (name, term) in enumerate(labels)}
    place |= {(name, term): index for (_, term), index in place.items() if term.startswith("cor(") for name in values}
    rest, spread = dict(values), np.full(len(labels), np.nan)
    for name, own in values.items():
        if isinstance(own, Mapping):
            rest[name] = {}
            for term, value in own.items():
                if (index := place.get((name, str(term).replace(" ", "")))) is None:
                    rest[name][term] = value
                else:
                    spread[index] = _numbers(f"{term} of {name}", value)
    return rest, spread


def _coefficients(model: BuiltModel, values: Any) -> np.ndarray:
    structure = model.structure
    if not isinstance(values, Mapping):
        coef = _numbers("the coefficients", values)
        if coef.shape != (structure.size,):
            raise JaxtagError(f"the model has {structure.size} coefficients (see `terms`), but got shape {coef.shape}.")
        return structure.from_user[:, model.stated_order] @ coef
    free = {design.name: design for design in structure.designs if design.size}
    for name in values.keys() - free.keys():
        cause = "is fixed, or the same as another" if name in structure.by_name else "is not a parameter"
        own = f' To give it one of its own, add {name}="1".' * (name in structure.by_name)
        raise JaxtagError(f"'{name}' {cause}, so it takes no value. {suggest(str(name), free)}{own}")
    if missing := [name for name in free if name not in values]:
        raise JaxtagError(f"give a value for {', '.join(missing)} too.")
    parts = [
        _from_terms(design, values[name])
        if isinstance(values[name], Mapping)
        else _from_real(design, model.real_values(name).inputs[name][0], values[name])
        for name, design in free.items()
    ]
    return np.concatenate([np.zeros(0), *parts])


def _numbers(what: str, values: Any) -> np.ndarray:
    try:
        numbers = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if not np.isfinite(numbers).all():
        raise JaxtagError(f"{what} must be finite numbers, not {values!r}.")
    return numbers


def _from_terms(design: Design, terms: Mapping[str, float]) -> np.ndarray:
    known = {column.replace(" ", ""): index for index, column in enumerate(design.columns)}
    known_terms = [*design.columns, *(deviation_of(term).label for term in design.random if not term.is_latent)]
    coef = np.zeros(design.size)
    for term, value in terms.items():
        if str(term).replace(" ", "") not in known:
            raise JaxtagError(f"{design.name} has no term '{term}'. {suggest(str(term), known_terms)}")
        coef[known[term.replace(" ", "")]] = _numbers(f"the coefficients of {design.name}", value)
    return design.from_user @ coef


def _from_real(design: Design, quantities: Quantities, given: Any) -> np.ndarray:
    name, transform, count = design.name, design.transform, len(quantities.pick)
    values = _numbers(f"the values of {name}", given)
    by_term = f"Or give its coefficients by term, as in {{'{design.columns[-1]}': 0.5}}."
    if values.shape not in ((), (count,)):
        raise JaxtagError(f"{name} takes one value, or one for each of its {count} rows, not {values.size}. {by_term}")
    if values.min() < 0 or (transform.kind == "probability" and values.max() > 1):
        raise JaxtagError(f"{name} is a {transform.kind}, and cannot be {given!r}.")
    rows, free = quantities.rows, ~quantities.fixed
    inside = np.clip(np.broadcast_to(values, count), 1e-15, 1 - 1e-15 if transform.kind == "probability" else None)[
        free
    ]
    matrix, offset = rows.matrix[quantities.pick[free]], rows.offset[quantities.pick[free]]
    if transform.link == "mlogit":
        # Log probabilities are the linear predictor plus a constant for each sum.
        sums = quantities.pick[free] // transform.group
        matrix, target = np.hstack([matrix, sums[:, None] == np.unique(sums)]), np.log(inside) - offset
        if design.parameter.over_time:
            # The first occasion has no row, and takes what the others leave.
            number = np.unique(sums, return_inverse=True)[1]
            left = (
                1
                - np.bincount(number, inside)
                - np.nansum(rows.fixed.reshape(-1, transform.group), axis=1)[np.unique(sums)]
            )
            if left.min() <= 0:
                raise JaxtagError(f"{name} must sum to less than 1 over time, as the rest is there at the start.")
            matrix, target = matrix[:, : design.size], target - np.log(left)[number]
    elif values.ndim == 0:
        # One value holds for every animal, whatever its covariates.
        own = design.table.rows.take(
            np.flatnonzero(np.isnan(design.table.rows.fixed))[:: max(1, design.table.situations // 20_000)]
        )
        matrix = np.vstack([matrix, own.matrix])
        target = LINKS[transform.link].forward(inside[0]) - np.concatenate([offset, own.offset])
    else:
        target = LINKS[transform.link].forward(inside) - offset
    if values.ndim and np.linalg.matrix_rank(matrix[:, : design.fixed_effects]) < design.fixed_effects:
        raise JaxtagError(
            f"the rows of {name} hold a covariate at its mean, and so do not give its effect. "
            f"{by_term.replace('Or give', 'Give')}"
        )
    coef = np.linalg.lstsq(matrix, target)[0][: design.size]
    if not np.allclose(quantities.values(coef)[free], inside, rtol=0, atol=1e-6):
        sums = " They must sum to 1 over the outcomes." * (transform.group > 1)
        raise JaxtagError(
            f"the formula '{design.formula.text}' cannot give {name} the values {given!r}.{sums} {by_term}"
        )
    return coef
