"""One parameter in several data sets: whether they can share it, and their animals as its formula sees them."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from jaxtag.data import Histories
from jaxtag.data.histories import unchecked
from jaxtag.data.nests import Nests
from jaxtag.design.grid import stacked
from jaxtag.design.parameter_design import Design, Use
from jaxtag.design.population import Population, time_label
from jaxtag.errors import JaxtagError

PART = "part"
# A study that begins beyond this is labelled by the calendar.
_CALENDAR = 1000


def with_part(population: Population, name: str, names: Sequence[str]) -> Population:
    """With the factor `part`, whose levels are the `names`."""
    data = copy.copy(population.data)
    if PART in data.covariates:
        raise JaxtagError(f"{data.source} has a column '{PART}', which in a Joint names the data set. Rename it.")
    codes = np.full(len(data), list(names).index(name))
    data.covariates = data.covariates.assign(**{PART: pd.Categorical.from_codes(codes, list(names))})
    return replace(population, data=data)


def pooled(populations: Sequence[Population], occasions: pd.DataFrame | None) -> Population:
    """The releases of all the animals, on all the occasions, with the covariates that every data set has."""
    times = np.unique(np.concatenate([each.encounters.times for each in populations]))
    if len(times) < 2:
        # Closed studies of one session.
        times = np.append(times, times + 1)
    first = np.concatenate(
        [np.searchsorted(times, each.encounters.times[each.encounters.first]) for each in populations]
    )
    parts: list[Histories] = [each.data for each in populations]
    common = [name for name in parts[0].covariates if all(_is_alike(name, parts[0], each) for each in parts)]
    data = unchecked(
        codes=(first[:, None] == np.arange(len(times))).astype(np.uint8),
        symbols=("0", "1"),
        freq=np.abs(np.concatenate([each.freq for each in parts])),
        covariates=stacked([each.covariates[common] for each in parts]),
        begin_time=times[0],
        intervals=np.diff(times).round(9),
        initial_age=np.concatenate([each.initial_age for each in parts]),
        layout="LLLL",
        source=" and ".join(dict.fromkeys(each.source for each in parts)),
    )
    return Population(data=data, layout="LLLL", occasions=occasions)


def merged(own: pd.DataFrame, common: pd.DataFrame | None) -> pd.DataFrame:
    """A part's covariates by occasion, with those that were given for all the parts."""
    if common is None:
        return own
    if not (own.index.is_unique and common.index.is_unique):
        raise JaxtagError(
            "a table of occasions by group cannot be merged with another. Give the Joint one table for all."
        )
    both = own.join(common, how="outer", rsuffix="`")
    for name in own.columns.intersection(common.columns):
        pair = both[[name, f"{name}`"]].dropna().astype(object)
        if (pair[name] != pair[f"{name}`"]).any():
            raise JaxtagError(f"a part and the Joint give different values of '{name}' in occasions. Rename one.")
        both[name] = both[name].combine_first(both.pop(f"{name}`"))
    return both


def _is_alike(column: str, one: Histories, other: Histories) -> bool:
    if column not in other.covariates:
        return False
    return (one.covariates[column].dtype == "category") == (other.covariates[column].dtype == "category")


def check_units(name: str, uses: Mapping[str, Design]) -> None:
    """Refuse parameters that are not one kind of quantity. `uses` has each one's own design, by its full name."""
    for (one, first), (other, second) in combinations(uses.items(), 2):
        opening = f"{one} and {other} cannot both be {name}"
        own = first.parameter
        others = second.parameter
        if own.kind != others.kind:
            raise JaxtagError(f"{opening}: one is a {own.kind}, and the other a {others.kind}.")
        if own.per_time != others.per_time:
            raise JaxtagError(f"{opening}: only {one if own.per_time else other} is stated per unit of time.")
        if (own.variables, own.sums_over, own.log_linear) != (others.variables, others.sums_over, others.log_linear):
            raise JaxtagError(f"{opening}: they do not have a value for each of the same strata, classes or outcomes.")
        if own.per_time and isinstance(first.population.data, Nests) != isinstance(second.population.data, Nests):
            raise JaxtagError(f"{opening}: the survival of nests is by the day, and that of other data is not.")


def check_times(name: str, uses: Mapping[str, Use], variables: Sequence[str]) -> None:
    """Refuse data sets whose occasions cannot be matched, if the `variables` of the formula need that."""
    populations = {key: use.population.as_seen_by(use.members[0]) for key, use in uses.items()}
    kinds = ("occasion", "session", "cohort")
    timed = {each for each in variables for population in populations.values() if population.resolve(each)[0] in kinds}
    for (one, first), (other, second) in combinations(populations.items(), 2) if timed else ():
        opening = f"{name} varies in time, but the times of {one} and {other} cannot be matched"
        if first.counts_visits or second.counts_visits:
            raise JaxtagError(f"{opening}: they count the visits within a session. Let each part have its own.")
        own = first.times
        others = second.times
        spans = " and ".join(f"{time_label(each[0])} to {time_label(each[-1])}" for each in (own, others))
        if (own[0] > _CALENDAR) != (others[0] > _CALENDAR):
            raise JaxtagError(f"{opening}: they run from {spans}. Read both data sets with their begin_time.")
        unmatched = np.setxor1d(own, others)
        unmatched = unmatched[(unmatched > max(own[0], others[0])) & (unmatched < min(own[-1], others[-1]))]
        if len(unmatched) and timed - {"Time", "Cohort"}:
            raise JaxtagError(
                f"{opening}: only one has an occasion at {time_label(unmatched[0])}, so their intervals differ. Give "
                "both the same occasions, with '.' for one that was missed, or use Time, which is a number."
            )
