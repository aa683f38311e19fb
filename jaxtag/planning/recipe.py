"""From a family and a plan of releases to an ordinary model, with capture effort as an offset."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtag.arguments import as_mapping
from jaxtag.data import Histories, Recoveries
from jaxtag.data.histories import like
from jaxtag.design.population import occasion_table
from jaxtag.design.specification import is_constant
from jaxtag.engine.model import BuiltModel
from jaxtag.errors import JaxtagError
from jaxtag.likelihoods.recovery import has_only_returns
from jaxtag.planning.plan import numbers

# On these links, an offset of log(effort) gives 1 - (1 - p) ** effort and F * effort.
_EFFORT_LINKS = {"probability": "cloglog", "rate": "log"}


class PlanDefaults(NamedTuple):
    """What a family would otherwise learn from its data."""

    layout: str
    codes: Sequence[str]  # what a history may show at release; with several, the plan must say which
    options: Mapping[str, Any] = {}  # those that the user leaves out
    first_captures: bool = False  # whether the family models them
    follow: Callable[[Histories], Histories] | None = None  # where fates are known: from releases to their follow-up
    stay: int = 1  # the intervals that the last release needs, unless the study's length is stated


@dataclass(frozen=True)
class Recipe:
    """All that makes a model of a plan, apart from the numbers released and the effort."""

    build: Callable[[Histories, Mapping[str, Any]], BuiltModel]
    data: Histories
    options: Mapping[str, Any]

    def changed(self, changes: Mapping[str, Any]) -> "Recipe":
        """With some formulas or options replaced, and without those that are None."""
        options = {name: each for name, each in {**self.options, **changes}.items() if each is not None}
        return Recipe(self.build, self.data, options)

    def at_unit_effort(self, effort: Mapping[str, pd.Series]) -> BuiltModel:
        """The model of the first plan with every effort at 1, which is how values are stated and reported."""
        return self.model(self.data.freq, {name: pd.Series(1.0, each.index) for name, each in effort.items()})

    def model(self, released: np.ndarray, effort: Mapping[str, pd.Series]) -> BuiltModel:
        """The model of these releases. Each effort is indexed by time."""
        return self.build(*self.arguments(released, effort))

    def arguments(self, released: np.ndarray, effort: Mapping[str, pd.Series]) -> tuple[Histories, dict[str, Any]]:
        """The data and the options from which the family makes that model."""
        data, rows = self.data, np.arange(len(released))
        model = self.build(like(data, data.codes, data.symbols, released, rows, data.source), self.options)
        if model.process.layout != data.layout:
            raise JaxtagError(f'{model.family.name} needs layout="{model.process.layout}".')
        kind = Recoveries if has_only_returns(model.process) else type(data)
        data = like(data, data.codes, data.symbols, released, rows, data.source, kind)
        return data, _with_effort(model, dict(self.options), effort)


def _with_effort(plain: BuiltModel, options: dict[str, Any], effort: Mapping[str, pd.Series]) -> dict[str, Any]:
    for name, amounts in effort.items():
        design, _ = plain.structure.by_name[name]
        if design.name != name or not design.size:
            continue
        link, links = _EFFORT_LINKS[design.parameter.kind], dict(options.get("links") or {})
        if links.setdefault(name, link).lower() != link:
            raise JaxtagError(f"effort acts on {name} through the {link} link. Leave its link out.")
        column, formula = f"effort_{name}", design.specification.formula
        known = occasion_table(options.get("occasions"))
        if known is not None and column in known:
            raise JaxtagError(f"occasions has a column '{column}', which effort would hide. Rename it.")
        added = amounts.rename(column).rename_axis("time").to_frame()
        options = options | {
            name: f"{'1' if is_constant(formula) else formula} + offset(log({column}))",
            "links": links,
            "occasions": added if known is None else known.join(added, how="outer"),
        }
    return options


def planned_effort(model: BuiltModel, effort: Any) -> dict[str, pd.Series]:
    """For each parameter named, the effort at each time at which it acts."""
    planned, population = {}, model.structure.population
    for name, given in as_mapping("effort", effort, '{"p": 1}').items():
        parts = model.sources(name)
        design, _ = model.structure.by_name[parts[0]]
        parameter = design.parameter
        if design.name != name or not design.size or parameter.sums_over:
            raise JaxtagError(
                f"effort cannot act on {name}, which is fixed, derived, the same as another or part of a sum. Name a "
                "parameter such as p or F."
            )
        at_occasion = int(parameter.at == "occasion")
        idle = population.layout == "LDLD" and (at_occasion or not parameter.in_last_interval)
        times = population.encounters.times[parameter.first_occasion : population.steps + at_occasion - idle]
        planned[name] = pd.Series(by_time(f"the effort on {name}", given, times), times)
    return planned


def by_time(what: str, given: Any, times: Any) -> np.ndarray:
    """A positive number for each of the times, from one number or a list."""
    values = numbers(what, given, positive=True)
    if values.shape not in ((), (len(times),)):
        raise JaxtagError(
            f"{what} takes one number, or one for each of the {len(times)} times from {times[0]:g} to {times[-1]:g}."
        )
    return np.broadcast_to(values, len(times)).copy()
