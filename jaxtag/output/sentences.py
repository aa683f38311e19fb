"""Estimates in sentences, as a results section would give them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.design.labels import described
from jaxtag.engine.abundance import counts_animals
from jaxtag.engine.model import BuiltModel
from jaxtag.engine.real_values import Derived
from jaxtag.formulas.levels import label
from jaxtag.output import names
from jaxtag.output.averaged import models_of
from jaxtag.output.typical import Dependence

_MOST_LISTED = 4


def listed(parts: Sequence[str]) -> str:
    """As "a, b and c"; with semicolons if a part has a comma of its own."""
    if len(parts) > 1 and any(", " in part for part in parts):
        return f"{'; '.join(parts[:-1])}; and {parts[-1]}"
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def of_model(result: Any, leave_out: Sequence[str] = ()) -> list[str]:
    """Paragraphs for a fit or a posterior: what the study is for, then the other parameters and the fixed ones."""
    model = result.model
    main = [name for name in names.headline(model) if name not in leave_out]
    others = [name for name in names.shown_names(model) if name not in (*main, *leave_out, *model.family.derived)]
    # The number never seen is only a step on the way to abundance.
    others = [name for name in others if not (model.family.derived and _counts(model, name))]
    found = [of_parameter(result, name, not (place or leave_out)) for place, name in enumerate([*main, *others])]
    if fixed := of_fixed(model):
        found.append(f"The estimates and their intervals take as known {listed(fixed)}.")
    return [" ".join(part) for part in (found[: len(main)], found[len(main) :]) if part]


def of_parameter(result: Any, name: str, first: bool = True) -> str:
    """What a fit, an average or a posterior says of one parameter. The `first` sentence names the kind of interval."""
    model = result.model
    dependence = Dependence(result, name)
    if len(dependence.numbers.keys() - dependence.individual) and len(dependence.table) > _MOST_LISTED:
        # The extremes over every combination would be those of ages and years that hardly an animal met.
        table, held = dependence.along(dependence.usual_axis)
    else:
        table = result.table(name)
        held = dependence.held_in_table
    table = _without_remainders(model, name, table)
    rounded = {each: table[each].map(_rounded) for each in dependence.numbers if each in table}
    worded = names.worded(
        models_of(result), name, table.assign(**rounded).drop(columns=list(held), errors="ignore")
    ).table
    topic = subject(model, name)
    if name in model.family.derived and name in model.family.captions:
        topic += f", {model.family.captions[name]},"
    known = worded[worded["status"].isin(["ok", "boundary"]) & worded["estimate"].notna()]
    unknown = int((worded["status"] != "fixed").sum()) - len(known)
    if known.empty:
        return f"{topic} {'cannot be estimated from these data' if unknown else 'is fixed, and not estimated'}."

    kind = ("95% credible interval " if "r_hat" in table else "95% interval ") * first
    labels, whole = names.labels_of(known), _counts(model, name)
    if len(known) <= _MOST_LISTED:
        rows = [row for _, row in known.astype(object).iterrows()]
        text = "is " + listed([_value(row, labels, kind * (not place), whole) for place, row in enumerate(rows)])
    else:
        low, high = (known.astype(object).iloc[place] for place in np.argsort(known["estimate"].to_numpy())[[0, -1]])
        lowest = _value(low, labels, kind, whole)
        text = f"ranges from {lowest}{',' * (', ' in lowest)} to {_value(high, labels, '', whole)}"
    if held:
        text += ", with " + listed(list(held.values()))
    sentence = f"{topic} {text}."
    return sentence + f" Of its {len(worded)} values, {unknown} cannot be estimated." * bool(unknown)


def subject(model: BuiltModel, name: str, begins: bool = True) -> str:
    """What a sentence calls a parameter."""
    return (names.titled if begins else names.named)(model, name) + _per_unit(model, name)


def _rounded(value: float) -> float:
    return value if value % 1 == 0 else float(f"{value:.4g}")


def of_fixed(model: BuiltModel) -> list[str]:
    """Such as "tag reporting rate (reporting) at 0.4", for each parameter that has one fixed value throughout."""
    designs = [design for name, (design, _) in model.structure.by_name.items() if design.name == name]
    return [
        f"{names.named(model, design.name)} at {rule.shown}"
        for design in designs
        for rule in design.specification.rules[:1]
        if rule.text is None
    ]


def _without_remainders(model: BuiltModel, name: str, table: pd.DataFrame) -> pd.DataFrame:
    """Of values that sum to 1, those for a change: staying put, or keeping both marks, is only what they leave."""
    if name not in model.structure.by_name:
        return table
    parameter = model.structure.by_name[name][0].parameter
    if not parameter.sums_over or parameter.over_time or not set(parameter.by) <= set(table.columns):
        return table
    rest = {tuple(map(label, each)) for each in parameter.components if parameter.is_reference(each)}
    cells = table[list(parameter.by)].astype(object).map(label).itertuples(index=False, name=None)
    return table[np.array([cell not in rest for cell in cells], dtype=bool)]


def _per_unit(model: BuiltModel, name: str) -> str:
    """Where intervals differ from 1, a rate must not be taken for that of an interval."""
    lengths, derived = model.population.encounters.intervals, model.family.derived.get(name)
    scaled = (derived is None or isinstance(derived, Derived)) and any(
        design.parameter.per_time for design in model.designs_of(name)
    )
    return " per unit of time" * bool(scaled and not np.isin(lengths, (0, 1)).all())


def _counts(model: BuiltModel, name: str) -> bool:
    if name in model.family.derived:
        return counts_animals(model.family.derived[name])
    return model.structure.by_name[name][0].parameter.kind == "count"


def _value(row: pd.Series, labels: list[str], kind: str, whole: bool) -> str:
    """Such as "0.69 (0.61 to 0.76) for sex Female"."""
    places = 0 if whole else decimals(row)
    estimate, lower, upper = (f"{row[each]:,.{places}f}" for each in ("estimate", "lcl", "ucl"))
    if pd.isna(row["lcl"]) or pd.isna(row["ucl"]):
        interval = "no interval"
    else:
        interval = kind + (f"{lower} or more" if math.isinf(row["ucl"]) else f"{lower} to {upper}")
    flags = ["on a boundary"] * (row["status"] == "boundary") + ["doubtful"] * ("doubtful" in str(row.get("interval")))
    place = described(row[labels])
    before = "" if place.startswith("from ") else "at " if place.startswith("time ") else "for "
    return f"{estimate} ({'; '.join([interval, *flags])})" + f" {before}{place}" * bool(place)


def decimals(row: pd.Series, to_tell_from_ends: bool = True) -> int:
    """Enough for two digits of the interval's width, and to tell the estimate from 0 and from 1."""
    gaps = [row["ucl"] - row["lcl"]]
    if to_tell_from_ends and row["status"] != "boundary":
        gaps += [10 * abs(row["estimate"]), 10 * abs(1 - row["estimate"])]
    needed = [1 - math.floor(math.log10(gap)) for gap in gaps if 0 < gap < math.inf]
    return min(max([2, *needed]), 5)
