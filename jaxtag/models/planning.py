"""From a family and a plan of releases to an ordinary model, with capture effort as an offset."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.data import Histories, Recoveries
from jaxtag.design.population import occasion_table
from jaxtag.errors import JaxtagError
from jaxtag.likelihoods.recovery import is_recovery
from jaxtag.models.mark_loss import MarkLoss
from jaxtag.models.model import Model
from jaxtag.models.multistate import Multistate
from jaxtag.models.options import as_mapping, is_constant
from jaxtag.models.recoveries import InstantaneousRates
from jaxtag.simulation.plan import numbers

# On these links, an offset of log(effort) gives 1 - (1 - p) ** effort and F * effort.
_EFFORT_LINKS = {"probability": "cloglog", "rate": "log"}


def usual_layout(family: type[Model], values: Any, options: Mapping[str, Any]) -> str:
    """How the family's histories are written, which some families would otherwise learn from the data."""
    if hasattr(family, "process"):
        return family.process.layout
    if issubclass(family, Multistate):
        named = [*options, *(values if isinstance(values, Mapping) else ()), *(options.get("fixed") or ())]
        return "LDLD" if "r" in named else "LLLL"
    return "LDLD" if issubclass(family, InstantaneousRates) else "LLLL"


def usual_code(family: type[Model], values: Any, options: Mapping[str, Any]) -> str:
    """What a history shows at release, where there is no doubt of it."""
    if issubclass(family, MarkLoss):
        tau = values.get("tau") if isinstance(values, Mapping) else None
        described = f"{options.get('tau')} {tau} {options.get('fixed')}"
        four_outcomes = "tau" not in options and not isinstance(tau, Mapping) and np.size(np.array(tau, object)) == 4
        return "++" if "tag1" in described or "tag2" in described or four_outcomes else "+"
    codes = family.process.codes[1:] if hasattr(family, "process") else ("1",)
    if issubclass(family, Multistate) or len(codes) > 1:
        example = "A" if len(codes) == 1 else codes[0]
        raise JaxtagError(
            f"{family.__name__} needs the state in which animals are released. Give releases a column 'code', or "
            f'write releases={{"code": {{"{example}": [50, 50], ...}}}}.'
        )
    return codes[0]


@dataclass(frozen=True)
class Recipe:
    """All that makes a model of a plan, apart from the numbers released and the effort."""

    family: type[Model]
    data: Histories
    options: Mapping[str, Any]

    def changed(self, changes: Mapping[str, Any]) -> "Recipe":
        """With some formulas or options replaced."""
        return Recipe(self.family, self.data, {**self.options, **changes})

    def at_unit_effort(self, effort: Mapping[str, pd.Series]) -> Model:
        """The model of the first plan with every effort at 1, which is how values are stated and reported."""
        return self.model(self.data.freq, {name: pd.Series(1.0, each.index) for name, each in effort.items()})

    def model(self, released: np.ndarray, effort: Mapping[str, pd.Series]) -> Model:
        """The model of these releases. Each effort is indexed by time."""
        options = dict(self.options)
        if issubclass(self.family, Multistate) and options.get("unobservable") is None:
            # A stratum in which nothing is released can still be watched.
            options["unobservable"] = ()
        data, rows = self.data, np.arange(len(released))
        model = self.family(data._like(data.codes, data.symbols, released, rows, data.source), **options)
        if model.process.layout != data.layout:
            raise JaxtagError(f'{self.family.__name__} needs layout="{model.process.layout}".')
        if not (effort or is_recovery(model.process)):
            return model
        kind = Recoveries if is_recovery(model.process) else Histories
        data = data._like(data.codes, data.symbols, released, rows, data.source, kind)
        return self.family(data, **_with_effort(model, options, effort))


def _with_effort(plain: Model, options: dict[str, Any], effort: Mapping[str, pd.Series]) -> dict[str, Any]:
    for name, amounts in effort.items():
        design, _ = plain._structure.by_name[name]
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


def planned_effort(model: Model, effort: Any) -> dict[str, pd.Series]:
    """For each parameter named, the effort at each time at which it acts."""
    planned, population = {}, model._structure.population
    for name, given in as_mapping("effort", effort, '{"p": 1}').items():
        parts = model._sources(name)
        design, _ = model._structure.by_name[parts[0]]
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
