"""What a fit's data could not estimate, in words."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from jaxtag.design.labels import described, in_words
from jaxtag.design.parameter_design import Design
from jaxtag.engine.model import BuiltModel
from jaxtag.engine.random_effects.terms import RandomTerms
from jaxtag.engine.real_values import Derived
from jaxtag.errors import JaxtagError
from jaxtag.fitting.intervals.delta_method import estimates_of
from jaxtag.fitting.maximum_likelihood import Solution

NOT_CONVERGED = (
    "The fit did not converge, so do not use its estimates or its AIC. Try more starting points (starts=30), or a "
    "simpler model."
)
_CLOSE_RIVAL = 6.0  # in n2ll: the rival is at least a twentieth as likely


def cautions(model: BuiltModel, solution: Solution) -> list[str]:
    """Sentences for `Fit.warnings`, the gravest first."""
    designs = model.structure.designs
    n_eff = model.n_eff
    size = RandomTerms(model.structure).estimated
    found = ([] if solution.converged else [NOT_CONVERGED]) + model.data_cautions + idle_terms(designs)
    places: dict[str, list[str]] = {"confounded": [], "boundary": []}
    for design in model.structure.all_designs:
        asked = model.real_values(design.name)
        status = estimates_of(asked, solution.coef, solution.uncertainty).status
        for flag, listed in places.items():
            if (status == flag).any():
                listed.append(rows_in_words(design.name, asked.labels, np.flatnonzero(status == flag), [design]))
    if places["confounded"]:
        cause = (
            f"The design can estimate {solution.k} of the {size} coefficients, and k counts those (RMark counts all). "
            "Fix one of these values, or simplify a formula."
            if solution.k < size
            else "The design could tell them apart with more encounters, so k counts them. Pool times or classes."
        )
        found.append(
            f"Confounded: {'; '.join(places['confounded'])}. The data cannot separate these values, or say nothing of "
            f"them, so their estimates are arbitrary and have no standard error. {cause}"
        )
    if places["boundary"]:
        found.append(
            f"On a boundary: {'; '.join(places['boundary'])}. Standard errors may be far too small; use the intervals."
        )
    found += _out_of_range(model, solution.coef) + model.cautions_at(solution.coef)
    maxima = [n2ll for n2ll, _, converged in solution.optima if converged]
    if len(maxima) > 1 and maxima[1] - maxima[0] < _CLOSE_RIVAL:
        starts = sum(count for _, count, _ in solution.optima)
        found.append(
            f"The likelihood has several optima: {starts} starts found {len(maxima)}. This is the best, reached "
            f"{solution.optima[0][1]} times; the next has an n2ll higher by {maxima[1] - maxima[0]:.3f}, so the data "
            "hardly choose between them. Its estimates may be very different, and a trend may even be reversed. Be "
            "wary of the values that are poorly estimated, or simplify the model."
        )
    if n_eff <= solution.k + 1:
        found.append(f"AICc is infinite, because a sample size of {n_eff:g} is too small for {solution.k} parameters.")
    return found


def _out_of_range(model: BuiltModel, coef: np.ndarray) -> list[str]:
    """Derived rates that are negative, as recruitment is where a population shrinks faster than its animals die."""
    found = []
    for name, derived in model.family.derived.items():
        if isinstance(derived, Derived) and derived.link == "log" and name in model.estimated:
            asked = model.real_values(name)
            if len(rows := np.flatnonzero(np.asarray(asked.values(coef)) < -1e-6)):
                found.append(
                    f"Below 0, which is impossible: {rows_in_words(name, asked.labels, rows)}. It is derived from "
                    f"parameters that are not held to its range. If it is near 0, give the formula to {name} itself."
                )
    return found


def unbounded(name: str, labels: pd.DataFrame, upper: np.ndarray) -> list[str]:
    """A caution for the rows of an abundance that have a far `upper` profile limit; the others have NaN."""
    if not len(rows := np.flatnonzero(~np.isnan(upper))):
        return []
    most = upper[rows].max()
    where = rows_in_words(name, labels, rows)
    opening = (
        f"The data do not bound {where} from above: a population of any size fits them nearly as well."
        if most > 1e7
        else f"The data hardly bound {where} from above: a population of {most:,.0f} fits them nearly as well."
    )
    return [
        f"{opening} Only the lower limit can be relied on. This happens when recaptures are very few, when a hidden "
        "class of animals might almost never be caught, or when first captures do not fall off in a model with removal "
        "or a response to capture. Use a simpler model for capture if the biology allows it, or add occasions."
    ]


def too_few_recaptures(unseen: str) -> str:
    """The caution for a fit whose maximum is the spike at which no animal was missed."""
    return (
        f"The recaptures are too few to tell how many animals were missed. The likelihood has a spike near {unseen} = "
        "0, where all were caught, but a far larger population with a low capture probability explains the histories "
        "nearly as well. Do not use the estimates. The intervals have been widened to leave out the spike, and only "
        "the lower limit of an abundance can be relied on. Add occasions or effort, or fix capture or survival."
    )


def idle_terms(designs: Iterable[Design]) -> list[str]:
    """A sentence for each term that the formula has but the model lacks."""
    found = []
    for design in designs:
        for term in design.idle_terms:
            counted = re.search(r"\b(Time|Cohort)\b", term)
            hint = (
                f" {counted[1]} counts from 0; for the labels of the occasions, write {counted[1].lower()}."
                if counted
                else ""
            )
            found.append(
                f"The term {term} of {design.name} has no effect and is left out: it has one value throughout these "
                f"data, or the terms before it already cover it.{hint}"
            )
    return list(dict.fromkeys(found))


def require_maximum(solution: Solution, what: str) -> None:
    """Refuse a fit that did not converge."""
    if not solution.converged:
        raise JaxtagError(
            f"{what} needs a fit that converged. Try more starting points (starts=30), or a simpler model."
        )


def rows_in_words(
    name: str, labels: pd.DataFrame, rows: np.ndarray, designs: Sequence[Design] = (), most: int = 4
) -> str:
    if len(rows) == len(labels):
        return name if len(rows) == 1 else f"every value of {name}"
    worded = in_words(labels, designs).table.astype(object)
    shown = [described(worded.iloc[row]) for row in rows[:most]]
    more = f" and {len(rows) - most} more" if len(rows) > most else ""
    return f"{name} at {' and at '.join(each or 'the other times' for each in shown)}{more}"
