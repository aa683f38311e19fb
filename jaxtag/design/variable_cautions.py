"""Doubts about the variables that a model uses, which the reader could not raise without knowing the model."""

import re
from collections.abc import Iterable

import numpy as np

from jaxtag.data.labels import label
from jaxtag.data.remarks import FOLLOWED
from jaxtag.design import rmark
from jaxtag.design.parameter_design import Design, once_for_each_design
from jaxtag.design.population import Population, time_label

_CODES_FOR_MISSING = (-99999, -9999, -999, -99, -9, -1, 99, 999, 9999, 99999, -999.9, -99.9, 99.9, 999.9, -888, -777)


def variable_cautions(designs: Iterable[Design]) -> list[str]:
    """Sentences for the warnings of any result of these designs."""
    return list(dict.fromkeys(each for design in designs for each in _cautions_of(design)))


@once_for_each_design
def _cautions_of(design: Design) -> list[str]:
    population, remarks, found = design.population, design.population.data.remarks, []
    if population.following is not None and FOLLOWED in remarks.on_use:
        found.append(remarks.on_use[FOLLOWED])
    found += _from_rmark(design)
    conditions = [name for rule in design.specification.rules for name in rule.variables]
    for name in dict.fromkeys([*design.used, *conditions]):
        implied = name in (*design.parameter.by, *design.indicators)
        columns = [] if implied else population.columns(name)
        found += [remarks.on_use[each] for each in map(str.casefold, [name, *columns]) if each in remarks.on_use]
        if not implied:
            found += [*_hidden(population, name), *_skipped(population, name), *_coded(population, name)]
    return found


def _from_rmark(design: Design) -> list[str]:
    formula = design.specification.formula
    factors = [factor for term in dict.fromkeys(design.terms[: design.fixed_effects]) for factor in term.split(":")]
    conditions = [rule.text for rule in design.specification.rules if rule.text]
    found = rmark.interval_labels(design.population, design.name, formula, [*factors, *conditions])
    # A follower that the formula names has an intercept of its own, which takes up the shift.
    return found + (rmark.shared_trend(design.parameter, design.members[1:], formula) if "Time" in design.used else [])


def _numbered(population: Population, stem: str) -> dict[str, str]:
    """Columns such as mass2003, with their numbers."""
    pattern = re.compile(rf"{re.escape(stem)}[._]?(\d+(?:\.\d+)?)", re.IGNORECASE)
    return {match[0]: match[1] for match in map(pattern.fullmatch, population.data.covariates.columns) if match}


def _hidden(population: Population, name: str) -> list[str]:
    """A built-in variable hides the columns that would have given a covariate its name."""
    kind, data = population.resolve(name)[0], population.data
    if kind in ("covariate", "varying") or (population.occasions is not None and name in population.occasions):
        return []
    numbered = _numbered(population, name)
    if len(numbered) > 1:
        first, number = next(iter(numbered.items()))
        return [
            f"{data.source}: '{name}' in a formula is the built-in variable, so the columns '{first}' to "
            f"'{list(numbered)[-1]}' are not used. To use them, rename them, as in own_{name}{number}, and write "
            f"own_{name} in the formula."
        ]
    return [
        f"{data.source}: the model uses the built-in variable '{name}', and not the column '{column}'. To use the "
        "column, rename it."
        for column in data.remarks.unusable
        if column.casefold() == name.casefold()
    ]


def _skipped(population: Population, name: str) -> list[str]:
    """Columns that are numbered by visit, when the times of the visits are other numbers."""
    kind, stem = population.resolve(name)
    if kind != "varying":
        return []
    numbered, times = _numbered(population, stem), np.unique(population.encounters.times)
    unused = [column for column in numbered if column not in population.columns(name)]
    if not unused:
        return []
    by_visit = sorted(map(float, numbered.values())) == list(range(1, len(numbered) + 1))
    inside = [column for column in unused if times[0] < float(numbered[column]) < times[-1]]
    if not inside and not (by_visit and times[0] != 1):
        return []
    return [
        f"{population.data.source}: '{(inside or unused)[0]}' is not used, because the number in a column's name is "
        f"the time of its occasion, and the times are {', '.join(map(time_label, times[:8]))}"
        f"{', ...' * (len(times) > 8)}. "
        + (
            f'If the columns count the visits, read the data with by_visit=["{stem}"].'
            if by_visit
            else "Check the intervals."
        )
    ]


def _coded(population: Population, name: str) -> list[str]:
    """A value such as -999 that lies far from all the others is a code for a missing one."""
    data, table, spelled = population.data, population.occasions, population.resolve(name)[1]
    of_occasions = table is not None and spelled in table and not population.columns(name)
    whole, names = (
        (table, [spelled]) if table is not None and of_occasions else (data.covariates, population.columns(name))
    )
    if not (names := [each for each in names if whole[each].dtype == "float64"]):
        return []
    frame = whole[names]
    values = frame.to_numpy(dtype=float)
    suspect = np.isin(values, _CODES_FOR_MISSING)
    others = values[~suspect & ~np.isnan(values)] if suspect.any() else values[:0]
    for code in np.unique(values[suspect]) if others.size else ():
        low, high = others.min(), others.max()
        gap = max(low - code, code - high)
        # A measurement is never negative. Otherwise a short code must stand out more than a long one.
        impossible = code < 0 < low and (code < -1 or gap > high - low) and np.unique(others).size > 2
        if impossible or gap > max((high - low) * (1 if abs(code) > 500 else 3), 8):
            row, column = np.argwhere(values == code)[0]
            source, place = ("occasions", f"row {row + 1}") if of_occasions else (data.source, data.origin.place(row))
            more = f" and {(values == code).sum() - 1} more" * int((values == code).sum() > 1)
            return [
                f"{source}: '{frame.columns[column]}' is {label(code)} in {place}{more}, while its other values run "
                f"from {low:.6g} to {high:.6g}. If that is a code for a missing value, the estimates are wrong: fill "
                f"the value in{'' if of_occasions else ', or leave the cell empty and give the model `impute`'}."
            ]
    return []
