"""Values that the user fixes: everywhere, where a condition holds, for each time, or as a column has them."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.design.grid import build_grid
from jaxtag.design.links import REMAINDER
from jaxtag.design.parameters import Parameter
from jaxtag.design.population import Population, time_label
from jaxtag.errors import JaxtagError
from jaxtag.formulas.formula import Condition, parse_condition
from jaxtag.formulas.levels import listing


@dataclass(frozen=True)
class Rule:
    """One fixed value, or the name of the column that holds the values. Without a condition it holds everywhere."""

    text: str | None
    value: float | str

    @property
    def is_one_value(self) -> bool:
        """Whether the parameter is one number throughout."""
        return self.text is None and not isinstance(self.value, str)

    @property
    def shown(self) -> str:
        return self.value if isinstance(self.value, str) else f"{self.value:g}"

    @property
    def condition(self) -> Condition | None:
        return None if self.text is None else parse_condition(self.text)

    @property
    def variables(self) -> tuple[str, ...]:
        conditions = () if self.condition is None else self.condition.variables
        return (*conditions, self.value) if isinstance(self.value, str) else conditions


def as_conditions(population: Population, parameter: Parameter, given: Any) -> Any:
    """One entry of `fixed`, with any values that are listed or labelled by time as a mapping from conditions.

    A value that is None or NaN leaves its time free.
    """
    # A Series is labelled by time, unless it has only the index that pandas gives by default.
    labelled = isinstance(given, pd.Series) and not given.index.equals(pd.RangeIndex(len(given)))
    if labelled or isinstance(given, Mapping):
        pairs = [(_as_condition(key), value) for key, value in given.items()]
        if len(dict(pairs)) < len(pairs):
            raise JaxtagError(f"fixed gives {parameter.name} two values for one time. Keep one.")
    elif np.iterable(given) and not isinstance(given, str):
        values = list(given if isinstance(given, list | tuple) else np.asarray(given))
        times = _times_of(population, parameter)
        if len(values) != len(times):
            raise JaxtagError(
                f"{parameter.name} has {len(times)} times ({listing(np.array(list(times)), 12)}), but fixed lists "
                f"{len(values)} values. Give one for each, with None where it is free."
            )
        pairs = list(zip(times.values(), values, strict=True))
    else:
        return given
    return {text: value for text, value in pairs if not (np.ndim(value) == 0 and pd.isna(value))}


def _as_condition(key: Any) -> Any:
    """A number is the label of a time."""
    with suppress(TypeError, ValueError):
        return f"time == {time_label(float(key))}"
    return key


def _times_of(population: Population, parameter: Parameter) -> dict[str, str]:
    """The label and the condition of each time at which a parameter has a value."""
    population = population.as_seen_by(parameter)
    names = ["session", "time"] if population.counts_visits else ["time"]
    if parameter.over_time:
        times = population.encounters.times[1:, None]
    else:
        times = np.unique(build_grid(population, [parameter], names).frame[names].to_numpy(dtype=float), axis=0)
    labels = [[time_label(time) for time in row] for row in times]
    return {":".join(row): " & ".join(map("{} == {}".format, names, row)) for row in labels}


def in_range(parameter: Parameter, values: Any) -> Any:
    """Which of the values the parameter can have."""
    return (values >= 0) & (values <= (1 if parameter.kind == "probability" else np.finfo(float).max))


def _range_in_words(parameter: Parameter) -> str:
    return "a number from 0 to 1" if parameter.kind == "probability" else "a number of 0 or more"


def parse_rules(parameter: Parameter, given: Any) -> tuple[Rule, ...]:
    """The rules in one entry of `fixed`: a number or the name of a column, or a mapping from conditions to those."""
    if given is None:
        return ()
    rules = []
    for text, value in given.items() if isinstance(given, Mapping) else [(None, given)]:
        if isinstance(value, str) and _as_condition(value) == value:
            rules.append(Rule(text, value))
        elif isinstance(value, Real) and in_range(parameter, float(value)):
            rules.append(Rule(text, float(value)))
        else:
            raise JaxtagError(
                f"{parameter.name} cannot be fixed at {value!r}. Give {_range_in_words(parameter)}, a list of such "
                'numbers by time, the name of a column, or a mapping from conditions, like {"time == 2010": 0}.'
            )
    return tuple(rules)


def fixed_values(
    parameter: Parameter, rules: tuple[Rule, ...], cells: pd.DataFrame, reference: np.ndarray, *, strict: bool
) -> np.ndarray:
    """The value of each cell [cells], NaN where it is free.

    A rule whose variables are not in `cells` is passed over. With `strict`, one that matches nothing is refused.
    """
    fixed = np.full(len(cells), np.nan)
    for rule in rules:
        if not set(rule.variables) <= set(cells.columns):
            continue
        hit = np.ones(len(cells), dtype=bool) if rule.condition is None else rule.condition.evaluate(cells)
        if strict and len(cells) and not hit.any():
            raise JaxtagError(f"the condition '{rule.text}' never holds. {_ranges(cells, rule.variables)}")
        values = np.full(len(cells), np.nan)
        values[hit] = _from_column(parameter, cells[rule.value][hit]) if isinstance(rule.value, str) else rule.value
        hit = ~np.isnan(values)
        if strict and len(cells) and not hit.any():
            raise JaxtagError(f"the column '{rule.value}' has no value for any of its times. Check begin_time.")
        # "No moves into A" says nothing of staying in A: the reference takes what is left, unless it alone is meant.
        if (hit & ~reference).any():
            hit = hit & ~reference
        if (hit & ~np.isnan(fixed) & (fixed != values)).any():
            raise JaxtagError(f"the condition '{rule.text}' overlaps another with a different value. Narrow one.")
        fixed[hit] = values[hit]
    return fixed


def _from_column(parameter: Parameter, column: pd.Series) -> np.ndarray:
    values = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(dtype=float)
    if (wrong := column.notna().to_numpy() & ~in_range(parameter, values)).any():
        raise JaxtagError(
            f"it is fixed at the column '{column.name}', which holds '{column[wrong].iloc[0]}'. Each value must be "
            f"{_range_in_words(parameter)}."
        )
    return values


def settle_sums(fixed: np.ndarray, group: int) -> np.ndarray:
    """Fix the cells of a multinomial parameter that the fixed cells beside them leave no choice."""
    cells = fixed.reshape(-1, group)
    free, left = np.isnan(cells), 1 - np.nansum(cells, axis=1, keepdims=True)
    count = free.sum(axis=1, keepdims=True)
    if ((left < -1e-9) | ((count == 0) & (left > 1e-9))).any():
        raise JaxtagError("the fixed values leave no way for the probabilities to sum to 1. Leave one of them free.")
    return np.where(free & ((count == 1) | (left < 1e-12)), np.maximum(left, 0), cells).ravel()


def leave_remainders(fixed: np.ndarray, reference: np.ndarray, group: int) -> np.ndarray:
    """Mark the reference cells that are found by subtraction, as they are with any link but the multinomial logit."""
    free = np.isnan(fixed)
    if (free.reshape(-1, group).any(axis=1) & ~(free & reference).reshape(-1, group).any(axis=1)).any():
        raise JaxtagError(
            "with this link the reference, such as staying, is 1 less the other values, so it cannot be fixed while "
            "several of them are free. Use the default link."
        )
    return np.where(free & reference, REMAINDER, fixed)


def _ranges(cells: pd.DataFrame, names: tuple[str, ...]) -> str:
    described = []
    for name in names:
        values = sorted(cells[name].dropna().unique())
        shown = [f"{value:g}" if isinstance(value, float) else str(value) for value in values[:6] + values[6:][-1:]]
        described.append(f"{name} is {', '.join(shown if len(values) < 8 else [*shown[:2], '...', shown[-1]])}")
    return f"For this parameter {'; '.join(described)}."
