"""What the families that model unmarked animals share."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.api.model import check_data
from jaxtag.data import Histories
from jaxtag.design.distinct import codes_of, distinct
from jaxtag.design.links import Array
from jaxtag.design.parameters import Parameter
from jaxtag.design.population import Population
from jaxtag.engine.abundance import Abundance
from jaxtag.engine.family import Family
from jaxtag.errors import JaxtagError
from jaxtag.planning.recipe import PlanDefaults

# A column of text with more levels than this, or with few animals to a level, is a note or a name and not a group.
_MOST_GROUPS = 100
_LEAST_IN_A_GROUP = 4

RECAPTURE = Parameter("c", at="occasion", start=0.3, within_session=True, same="p", meaning="recapture probability")


def planned_with_first_captures(values: Any, options: Mapping[str, Any]) -> PlanDefaults:
    return PlanDefaults(layout="LLLL", codes=["1"], first_captures=True)


def in_groups(family: Family, data: Histories, by: str | Sequence[str] | None) -> Family:
    """The populations are the data's groups whatever the formulas say, so that all models can be compared."""
    check_data(data)
    names = _factors(data) if by is None else _columns(data, by)
    data.refuse(
        (data.covariates[each].isna().to_numpy(), f"'{each}' is missing", "Fill it in, or leave it out of `by`.")
        for each in names
    )
    return replace(family, groups=tuple(names), options={**family.options, **({} if by is None else {"by": names})})


def with_unseen(family: Family, data: Histories, options: dict[str, Any]) -> Family:
    """With the parameter f0. RMark's users give its formula as N, which is renamed in `options`."""
    if "N" in options:
        if "f0" in options:
            raise JaxtagError("N is another name for the formula of f0. Give one of them.")
        options["f0"] = options.pop("N")
    groups = len(distinct((codes_of(data.covariates[name]) for name in family.groups), len(data))[1])
    start = max(0.3 * float(np.abs(data.freq).sum()) / groups, 1.0)
    unseen = Parameter("f0", at="session", kind="count", start=start, meaning="number never seen")
    return replace(family, parameters=(*family.parameters, unseen))


def _factors(data: Histories) -> list[str]:
    group = np.zeros(len(data), dtype=int)
    names: list[str] = []
    for name, column in data.covariates.items():
        if isinstance(column.dtype, pd.CategoricalDtype) and column.notna().all() and name not in data.remarks.changing:
            finer, firsts = distinct([group, codes_of(column)], len(data))
            if column.nunique() > 1 and len(firsts) <= min(_MOST_GROUPS, np.abs(data.freq).sum() / _LEAST_IN_A_GROUP):
                group = finer
                names.append(str(name))
    return names


def _columns(data: Histories, by: str | Sequence[str]) -> list[str]:
    given = [by] if isinstance(by, str) else list(by) if np.iterable(by) else [by]
    found = [Population(data, "LLLL").resolve(str(name)) for name in given if name != ""]
    if any(kind != "covariate" for kind, _ in found):
        raise JaxtagError(f"`by` must name columns of {data.source}, such as sex, not {by!r}.")
    return [name for _, name in found]


def _seen_and_unseen(caught: Array, f0: Array) -> Array:
    return caught + f0


def _weighted_up(caught: Array, seen: Array) -> Array:
    return caught / (seen + 1e-300)


def _variance_of_weighted(caught: Array, seen: Array) -> Array:
    return caught * (1 - seen) / (seen**2 + 1e-300)


COUNTED = Abundance(_seen_and_unseen, at_least_caught=True, spread_of_unseen=True)
HORVITZ_THOMPSON = Abundance(_weighted_up, at_least_caught=True, spread_of_unseen=True, variance=_variance_of_weighted)
