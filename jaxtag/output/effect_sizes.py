"""How much each covariate changes a parameter, on the parameter's own scale, in sentences."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.design.labels import described
from jaxtag.engine.user_function import UserFunction
from jaxtag.errors import JaxtagError
from jaxtag.output import names, sentences
from jaxtag.output.averaged import models_of
from jaxtag.output.typical import Dependence, Slice, words_in

# A covariate is followed between these quantiles, since its extremes say least of most animals.
_SPAN = (0.05, 0.95)
# A turn in a curve is named if it goes past both ends by this share of the curve's range.
_TURN = 0.1
_MOST_SENTENCES = 8


def of_parameters(result: Any, wanted: list[str]) -> list[str]:
    """A sentence for each number, and each factor of two levels, in the formulas of some parameters."""
    found: list[str] = []
    for name in wanted:
        if name in result.model.family.derived:
            continue
        designs = [design for model in models_of(result) for design in model.designs_of(name)]
        # Shares of a sum change together, and a count of animals never seen is only a step on the way.
        if any(design.parameter.sums_over or design.parameter.kind == "count" for design in designs):
            continue
        dependence = Dependence(result, name)
        free = dependence.table[dependence.table["status"] != "fixed"]
        for variable in dict.fromkeys(each for design in designs for each in design.formula.variables):
            if len(found) >= _MOST_SENTENCES:
                return found
            # If a formula has no value at the typical ones, the rest of the report still stands.
            with suppress(JaxtagError):
                if variable in dependence.numbers:
                    found += _of_number(result, name, dependence, variable)
                elif variable in free and free[variable].nunique() == 2 and free[variable].notna().all():
                    found += _of_two_levels(result, name, dependence, variable)
    return found


def _of_number(result: Any, name: str, dependence: Dependence, variable: str) -> list[str]:
    low, high = (dependence.quantile(variable, share) for share in _SPAN)
    points = dependence.curve_points(variable)
    if low == high:
        low, high = points[[0, -1]]
    points = np.concatenate([[low], points[(low < points) & (points < high)], [high]])
    found = dependence.slice(variable, points, one_level=True)
    assert found is not None
    rows = found.rows.iloc[: len(points)]
    curve = result.table(name, rows)["estimate"].to_numpy()
    if (difference := _difference(result, name, rows.iloc[[0, -1]])) is None:
        return []
    change, places = difference
    path = f"from {curve[0]:.{places}f} to {curve[-1]:.{places}f}"
    ends = curve[[0, -1]]
    for turn, beyond, word in (
        (curve.argmax(), curve.max() - ends.max(), "peak"),
        (curve.argmin(), ends.min() - curve.min(), "low"),
    ):
        if beyond > _TURN * np.ptp(curve):
            path += f", through a {word} of {curve[turn]:.{places}f} at {points[turn]:.3g}"
    subject = sentences.subject(result.model, name, begins=False)
    setting = _setting(result, name, Slice(rows, found.held), variable)
    return [f"As {variable} goes from {low:.4g} to {high:.4g}, {subject} goes {path}, a change of {change}{setting}."]


def _of_two_levels(result: Any, name: str, dependence: Dependence, variable: str) -> list[str]:
    found = dependence.slice(variable, one_level=True)
    assert found is not None
    if variable not in found.rows:
        return []
    # The two rows must differ in nothing else, but for the classes that the variable makes.
    others = [each for each in found.rows if variable not in words_in(each)]
    groups = [each for _, each in found.rows.groupby(others, sort=False, observed=True)] if others else [found.rows]
    rows = next((each for each in groups if len(each) == 2), None)
    if rows is None or (difference := _difference(result, name, rows)) is None:
        return []
    own = names.worded(models_of(result), name, rows.drop(columns=others)).table.astype(object)
    first, second = (described(row) for _, row in own.iterrows())
    subject = sentences.subject(result.model, name, begins=False)
    setting = _setting(result, name, Slice(rows[others], found.held), variable)
    return [f"From {first} to {second}, {subject} changes by {difference[0]}{setting}."]


def _difference(result: Any, name: str, rows: pd.DataFrame) -> tuple[str, int] | None:
    """The second row less the first with its interval, and its decimals. None if the data do not determine it."""
    function = UserFunction(lambda real: real[name][1] - real[name][0], [name], rows)
    row = result.derive(function).iloc[0]
    if row["status"] not in ("ok", "boundary") or not np.isfinite(row[["lcl", "ucl"]].to_numpy(dtype=float)).all():
        return None
    places = sentences.decimals(row, to_tell_from_ends=False)
    estimate, lower, upper = (f"{row[each]:+.{places}f}" for each in ("estimate", "lcl", "ucl"))
    kind = "95% credible interval" if "r_hat" in row else "95% interval"
    return f"{estimate} ({kind} {lower} to {upper}{'; doubtful' * ('doubtful' in str(row.get('interval')))})", places


def _setting(result: Any, name: str, found: Slice, variable: str) -> str:
    """Such as ", for sex Female, with sst at its mean of 0.2"."""
    groups = found.rows.drop(columns=[variable, *found.held, *map(str.capitalize, found.held)], errors="ignore")
    place = described(names.worded(models_of(result), name, groups).table.astype(object).iloc[0]) if groups.size else ""
    held = f", with {sentences.listed(list(found.held.values()))}" if found.held else ""
    return f", for {place}" * bool(place) + held
