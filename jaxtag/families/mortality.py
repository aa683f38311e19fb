"""What follows from a fishery's rates for the fish themselves: survival, total mortality and exploitation.

A shed tag kills no fish, and of the fish that are let go only the share `hooking` die.
"""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.data.kinds import Kinds
from jaxtag.design.links import Array, namespace
from jaxtag.design.quantities import plain_labels, predicted_quantities, typical_situations
from jaxtag.engine.real_values import Aggregate, Derived, RealValues, Whole
from jaxtag.engine.structure import Structure
from jaxtag.errors import JaxtagError, suggest
from jaxtag.families.kinds import depends_on
from jaxtag.formulas.levels import label
from jaxtag.likelihoods.fishery import FishingSeason
from jaxtag.likelihoods.strata import STRATUM

_LINKS = {"S": "logit", "Z": "log", "u": "logit"}
_SOURCES = ("F", "FA", "M", "hooking", "selectivity")


def derived_rates(
    parameters: Sequence[str], season: FishingSeason, fleets: Kinds | None
) -> dict[str, Derived | Aggregate]:
    """S, Z and u, for a model with these parameters."""
    found: dict[str, Derived | Aggregate] = {}
    for name, link in _LINKS.items():
        # Fish that are caught at the very start of the year have met no natural death.
        idle = "M" if name == "u" and not season.closes else None
        sources = tuple(each for each in _SOURCES if each in parameters and each != idle)
        rate = _Rate(name=name, season=season, sources=sources)
        found[name] = Derived(rate, link) if fleets is None else _OverFleets(rate=rate, fleets=fleets, link=link)
    return found


@dataclass(frozen=True)
class _Rate:
    """One of S, Z and u, as a function that names only the parameters that it depends on."""

    name: str
    season: FishingSeason
    sources: tuple[str, ...]

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.Signature([inspect.Parameter(each, inspect.Parameter.KEYWORD_ONLY) for each in self.sources])

    def __call__(
        self, F: Array, M: Array = 0.0, FA: Array = 0.0, hooking: Array = 0.0, selectivity: Array = 1.0
    ) -> Array:
        return self.of(harvest=selectivity * F, fishing=selectivity * (F + hooking * FA), M=M)

    def of(self, harvest: Array, fishing: Array, M: Array) -> Array:
        """From the rate of the harvest that is asked about, and that of all deaths from fishing."""
        if self.name == "u":
            return harvest * self.season.caught_per_rate(fishing, M)
        return fishing + M if self.name == "Z" else namespace(fishing, M).exp(-fishing - M)


@dataclass(frozen=True)
class _OverFleets(Aggregate):
    """A rate that all fleets bear on. u is that of the fleet that new data name, or else of all together."""

    rate: _Rate
    fleets: Kinds
    link: str = "logit"

    def sources(self, structure: Structure) -> list[str]:
        return list(self.rate.sources)

    def rows(self, structures: Sequence[Structure]) -> pd.DataFrame:
        designs = list(dict.fromkeys(each.by_name[name][0] for each in structures for name in self.rate.sources))
        rows = typical_situations(designs)
        rows = rows if len(rows.columns) else pd.DataFrame(index=[0])
        by = designs[0].parameter.by
        if STRATUM in by and any(depends_on(design, STRATUM) for design in designs):
            rows = rows.merge(pd.DataFrame({STRATUM: by[STRATUM]}), how="cross")
        if self.rate.name == "u":
            rows = rows.merge(pd.DataFrame({self.fleets.variable: self.fleets.levels}), how="cross")
        rows = rows.sort_values(list(rows.columns)).reset_index(drop=True)
        shown = np.ones(len(rows), dtype=bool)
        return pd.DataFrame({name: plain_labels(column, shown) for name, column in rows.items()}, index=rows.index)

    def real_values(self, structure: Structure, newdata: pd.DataFrame) -> RealValues:
        variable, levels = self.fleets
        given = newdata.reset_index(drop=True)
        each_fleet = given.take(np.repeat(given.index, len(levels))).assign(**{variable: levels * len(given)})
        inputs = {}
        for name in self.rate.sources:
            design, span = structure.by_name[name]
            inputs[name] = predicted_quantities(design, each_fleet), span
        asked = np.ones((len(given), len(levels)))
        if variable in given:
            named = np.array([label(each) for each in given[variable]])
            for unknown in sorted(set(named) - set(levels)):
                raise JaxtagError(f"{variable} has no level '{unknown}'. {suggest(unknown, levels)}")
            asked = 1.0 * (named[:, None] == np.array(levels))
        whole = Whole(
            fixed=np.all([each.fixed.reshape(asked.shape) for each, _ in inputs.values()], axis=(0, 2)),
            outside=np.any([each.outside.reshape(asked.shape) for each, _ in inputs.values()], axis=(0, 2)),
            counts_animals=False,
        )
        return RealValues(newdata, inputs, Derived(partial(_summed, self.rate, asked), self.link), whole)


def _summed(rate: _Rate, asked: np.ndarray, /, **values: Any) -> Array:
    """From values [..., rows * fleets], and which fleets [rows, fleets] each row asks about."""
    own = {name: each.reshape(*each.shape[:-1], *asked.shape) for name, each in values.items()}
    F = own["F"] * own.get("selectivity", 1.0)
    M = own["M"][..., 0] if "M" in own else 0.0
    return rate.of(harvest=(F * asked).sum(axis=-1), fishing=F.sum(axis=-1), M=M)
