"""Real parameters as users ask for them: every distinct value with its labels, or the values for new data."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtag.data.encounters import first_true, last_true
from jaxtag.data.kinds import is_death
from jaxtag.design.distinct import codes_of, distinct, distinct_rows
from jaxtag.design.grid import LENGTH
from jaxtag.design.links import LINKS, REMAINDER, Array, Transform
from jaxtag.design.parameter_design import Design, Rows
from jaxtag.design.population import Population, as_times
from jaxtag.errors import JaxtagError, JaxtagWarning, suggest
from jaxtag.formulas.levels import label


@dataclass(frozen=True, eq=False)
class Quantities:
    """Values of one parameter, per unit of time, as functions of its internal coefficients."""

    transform: Transform
    rows: Rows  # whole groups of cells, where cells sum to 1
    pick: np.ndarray  # [quantities] the cell of each

    @property
    def fixed(self) -> np.ndarray:
        return self.rows.fixed[self.pick] >= 0

    @property
    def outside(self) -> np.ndarray:
        """Which the design says nothing of."""
        group = self.transform.group
        return (self.rows.outside.reshape(-1, group).sum(axis=1)[self.pick // group] > 0) & ~self.fixed

    def values(self, coef: Array) -> Array:
        """[..., quantities] from [..., coefficients], in NumPy or JAX."""
        return self.transform.values(coef @ self.rows.matrix.T + self.rows.offset, self.rows.fixed)[..., self.pick]

    def on_link_scale(self, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The linear predictor, its gradient [..., quantities, coefficients], and the factor on its inverse link."""
        matrix, pick, group = self.rows.matrix, self.pick, self.transform.group
        eta = coef @ matrix.T + self.rows.offset
        if self.transform.link != "mlogit" and not self.transform.has_remainder:
            return eta[..., pick], matrix[pick], np.ones(len(pick))
        cells = (pick // group * group)[:, None] + np.arange(group)
        if self.transform.has_remainder:
            link, is_left = LINKS[self.transform.link], self.rows.fixed[pick] == REMAINDER
            left = link.forward(np.clip(self.values(coef), 1e-15, 1 - 1e-15))
            slopes = -np.einsum("...qg,qgc->...qc", link.slope(eta[..., cells]), matrix[cells])
            gradient = np.where(is_left[:, None], slopes / link.slope(left)[..., None], matrix[pick])
            return np.where(is_left, left, eta[..., pick]), gradient, np.ones(len(pick))
        # The logit of one cell against the other free cells of its sum.
        others = np.where(np.isnan(self.rows.fixed[cells]) & (cells != pick[:, None]), eta[..., cells], -1e30)
        rest = np.logaddexp.reduce(others, axis=-1)
        gradient = matrix[pick] - np.einsum("...qg,qgc->...qc", np.exp(others - rest[..., None]), matrix[cells])
        return eta[..., pick] - rest, gradient, 1 - np.nansum(self.rows.fixed[cells], axis=1)


class Numbered(NamedTuple):
    """The distinct values that some designs have in some situations."""

    labels: pd.DataFrame
    quantities: list[Quantities]
    row_of: np.ndarray  # [situations, components] the row of each value; -1 for a share that the others leave


def distinct_quantities(designs: Sequence[Design]) -> tuple[pd.DataFrame, list[Quantities]]:
    """A labelled row wherever any of the designs has a distinct value, with continuous covariates at their mean."""
    return numbered_quantities(designs, typical_situations(designs))[:2]


def numbered_quantities(designs: Sequence[Design], frame: pd.DataFrame, in_order: bool = False) -> Numbered:
    """The rows are sorted by their labels, or else are `in_order` of first appearance."""
    first = designs[0]
    situation, examples = distinct((codes_of(frame[name]) for name in frame.columns), len(frame))
    situations = frame.take(examples).reset_index(drop=True)
    cells, reference = first.expand(situations)
    everything = [Quantities(each.transform, each.encode(situations), np.arange(len(cells))) for each in designs]
    keys = [key for design, each in zip(designs, everything, strict=True) for key in _keys(design, each.rows, cells)]
    # The levels of a latent term have no columns to tell them apart.
    latent = [name for name in frame.columns if all(name not in design.variables for design in designs)]
    keys += [codes_of(cells[name]) for name in latent]
    used = [*(name for design in designs for name in design.used), *latent]
    order = np.arange(len(cells))
    indicators = {name for design in designs for name in design.indicators}
    listed = dict.fromkeys([*(name for name in ("session", "time") if name in cells), *used, *cells.columns])
    columns = [name for name in listed if name not in indicators]
    if columns and not in_order:
        order = np.lexsort([codes_of(cells[name]) for name in reversed(columns)])
    if first.parameter.over_time:
        # The first occasion's share is no parameter, but what the others leave.
        order = order[~reference[order]]
    number, firsts = distinct((key[order] for key in keys), len(order))
    pick = order[firsts]

    labels = {}
    free = np.logical_or.reduce([~each.fixed[pick] for each in everything])
    for name in columns:
        codes = codes_of(cells[name])
        varies = np.bincount(number, codes[order] != codes[pick][number], len(pick)) > 0
        # A formula's variable shows the least value of its class. Any other is blank unless it tells rows apart.
        shown = ~varies | (free & (name in used))
        if shown.any():
            labels[name] = plain_labels(cells[name].take(pick).reset_index(drop=True), shown)
    table = pd.DataFrame(labels, index=pd.RangeIndex(len(pick)))
    for design, each in zip(designs, everything, strict=True):
        coded = np.flatnonzero(~each.fixed[pick])
        if design.coding is not None and design.formula.discrete and len(coded):
            for name, column in design.coding.classes(cells.take(pick[coded]).set_axis(coded)).items():
                table[name] = column.astype(str)
    row_of = np.full(len(cells), -1)
    row_of[order] = number
    return Numbered(
        labels=table,
        quantities=[_narrowed(each, pick) for each in everything],
        row_of=row_of.reshape(len(situations), len(first.parameter.components))[situation],
    )


def _narrowed(quantities: Quantities, pick: np.ndarray) -> Quantities:
    group = quantities.transform.group
    groups, place = np.unique(pick // group, return_inverse=True)
    cells = (groups[:, None] * group + np.arange(group)).ravel()
    return Quantities(quantities.transform, quantities.rows.take(cells), place * group + pick % group)


def typical_situations(designs: Sequence[Design]) -> pd.DataFrame:
    """The distinct situations of some designs, with continuous covariates at their mean."""
    first = designs[0]
    names = list(dict.fromkeys(name for design in designs for name in design.variables))
    grid = first.grid
    if names != list(first.variables):
        grid = first.grid_for(first.population, names)
    frame = typical_frame(designs, grid.frame.drop(columns=LENGTH, errors="ignore"))
    return frame.take(distinct((codes_of(frame[name]) for name in frame.columns), len(frame))[1]).reset_index(drop=True)


def typical_frame(designs: Sequence[Design], situations: pd.DataFrame) -> pd.DataFrame:
    """Each of the situations, with continuous covariates at their mean."""
    population = designs[0].population
    frame = situations.copy()
    for name in frame.columns:
        users = [design for design in designs if name in design.formula.variables]
        if (
            population.columns(name)
            and frame[name].dtype == float
            and any(
                name
                not in (*each.formula.discrete, *each.formula.random, *(each.coding.factors if each.coding else ()))
                for each in users
            )
            and ((frame[name] > frame[name].min()) & (frame[name] < frame[name].max())).any()
        ):
            frame[name] = _typical_values(designs, frame, name)
    return frame


def _typical_values(designs: Sequence[Design], frame: pd.DataFrame, name: str) -> np.ndarray:
    """The mean of a covariate; or, if conditions fix values by it, its median within each fixed part and the rest."""
    part = np.zeros(len(frame), dtype=int)
    for design in designs:
        rules = [rule for rule in design.specification.rules if rule.text and name in rule.variables]
        for condition in (rule.condition for rule in rules if set(rule.variables) <= set(frame.columns)):
            assert condition is not None
            part = distinct([part, condition.evaluate(frame)], len(frame))[0]
    if not part.any():
        return np.full(len(frame), _mean_over_animals(designs[0], name))
    # A median is one of the values, and so lies within its part.
    return frame[name].groupby(part).transform("quantile", 0.5, interpolation="lower").to_numpy()


def _mean_over_animals(design: Design, name: str) -> float:
    """Of a covariate that varies in time, only the values that the parameter meets count."""
    population = design.population
    data, encounters = population.data, population.encounters
    values = data.covariates[population.columns(name)].to_numpy(dtype=float)
    weights = np.abs(data.freq)[:, None] * ~np.isnan(values)
    if population.resolve(name)[0] == "varying":
        end = np.where(data.freq < 0, encounters.last, population.steps)
        if encounters.reports is not None:
            end = np.minimum(end, first_true(is_death(data.symbols, data.kinds)[encounters.reports]) + 1)
        step = np.array(population.occasions_of(name)) - (design.parameter.at == "occasion")
        weights *= (encounters.first[:, None] <= step) & (step < end[:, None])
    return float(np.nansum(values * weights) / weights.sum())


def _keys(design: Design, rows: Rows, cells: pd.DataFrame) -> list[np.ndarray]:
    """Columns that are equal only for cells whose values are one and the same."""
    if not len(cells):
        return []
    fixed = rows.fixed >= 0
    own = distinct_rows(rows.matrix, rows.offset, np.where(fixed, rows.fixed, -1))[0]
    conditions = {name for rule in design.specification.rules for name in rule.variables}
    # A fixed value gets a row for each time or class that it holds in, but not for each value of a measurement.
    conditions -= {name for name in conditions if _is_measurement(design, cells, name)}
    keys = [own, *(np.where(fixed, distinct([codes_of(cells[name])], len(cells))[0], -1) for name in conditions)]
    if design.parameter.sums_over:
        group, components = design.parameter.group, len(design.parameter.components)
        whole = distinct(own.reshape(-1, group).T, len(own) // group)[0]
        keys += [whole.repeat(group), np.arange(len(own)) % components]
    return keys


def _is_measurement(design: Design, cells: pd.DataFrame, name: str) -> bool:
    own = name not in (*design.parameter.by, *design.indicators) and design.population.columns(name)
    return bool(own) and cells[name].dtype == float and cells[name].nunique() > 2


def plain_labels(column: pd.Series, shown: np.ndarray) -> pd.Series:
    """Labels as ordinary text or numbers, whole where they can be."""
    values = pd.Series(np.asarray(column))
    if values.dtype == float and (values == values.round()).all() and (values.abs() < 1e15).all():
        values = values.astype(int)
    return values if shown.all() else values.where(shown)


def as_newdata(newdata: Any) -> pd.DataFrame:
    """A user's new data as a table: single values are repeated, and no variables at all make one row."""
    if isinstance(newdata, pd.Series):
        newdata = newdata.to_dict()
    try:
        if isinstance(newdata, Mapping) and not any(np.ndim(value) for value in newdata.values()):
            return pd.DataFrame(dict(newdata), index=[0])
        table = pd.DataFrame(newdata)
    except (TypeError, ValueError) as error:
        raise JaxtagError(f"newdata must be a table, or a mapping of columns of one length: {error}.") from None
    return pd.DataFrame(index=[0]) if table.shape == (0, 0) else table


def predicted_quantities(design: Design, newdata: pd.DataFrame, typical: bool = True) -> Quantities:
    """A quantity for each row of new data."""
    frame, parameter = with_implied(design, newdata.reset_index(drop=True)), design.parameter
    conditions = [name for rule in design.specification.rules for name in rule.variables]
    implied = (*design.indicators, *design.by_component)
    needed = [
        *(name for name in design.formula.variables if design.coding and name not in implied),
        *(name for name in conditions if name in parameter.by),
    ]
    # Without a formula to tell the cells of a sum apart, any but the reference will do.
    if parameter.sums_over and (design.by_component or (set(needed) | set(frame.columns)) & set(parameter.by)):
        needed += parameter.by
    for name in needed:
        if name not in frame:
            given = ", ".join(map(str, newdata.columns)) or "none"
            raise JaxtagError(f"{design.name} depends on '{name}'. Add that column to newdata, which has: {given}.")

    named = set(parameter.by) <= set(frame.columns)
    suits = np.tile([named or not parameter.is_reference(each) for each in parameter.components], (len(frame), 1))
    for index, (name, levels) in enumerate(parameter.by.items()):
        if name in frame:
            asked = np.array([label(value) for value in frame[name]], dtype=str)
            if unknown := sorted(set(asked) - set(map(label, levels))):
                raise JaxtagError(f"{name} has no level '{unknown[0]}'. {suggest(unknown[0], map(label, levels))}")
            suits &= asked[:, None] == np.array([label(each[index]) for each in parameter.components])
    situations = frame[[name for name in (*design.variables, *design.indicators) if name in frame]]
    pick = np.arange(len(frame)) * suits.shape[1] + suits.argmax(axis=1)
    return _narrowed(Quantities(design.transform, design.encode(situations, typical), np.arange(0)), pick)


def with_implied(design: Design, frame: pd.DataFrame) -> pd.DataFrame:
    """Fill in what the variables imply, and give text its known levels, against which conditions are checked."""
    known = design.grid.frame
    population, times = design.population, design.population.encounters.times
    # Each factor has a twin that is a number, and a formula may use one while a condition uses the other.
    origins = {"time": design.origin, "cohort": times[0], "age": 0} | (
        {"session": times[0]} if population.sessions else {}
    )
    for name, origin in origins.items():
        twin = name.capitalize()
        if twin in frame and twin in design.variables and origin:
            _warn_if_labels(twin, as_times(frame[twin]), times)
        for given, implied, shift in ((name, twin, -origin), (twin, name, origin)):
            if given in frame and (numbers := as_times(frame[given])).notna().all():
                frame[given] = numbers
                if implied not in frame:
                    frame[implied] = (numbers + shift).round(9)
    for name in design.variables:
        if name not in frame and "time" in frame and design.population.resolve(name)[0] == "occasion":
            occasion = _occasions(population, frame)
            if groups := population.groups_for(name):
                if (occasion >= 0).all() and set(groups) <= set(frame.columns):
                    column = population.resolve(name)[1]
                    frame[name] = population.occasion_values(column, occasion, frame)
            elif (occasion >= 0).all():
                frame[name] = population.values(name, occasion, occasion, design.origin)
        elif (
            name in frame
            and isinstance(known[name].dtype, pd.CategoricalDtype)
            and frame[name].isin(known[name].cat.categories).all()
        ):
            frame[name] = frame[name].astype(known[name].dtype)
    return frame


def _occasions(population: Population, frame: pd.DataFrame) -> np.ndarray:
    """The occasion that each row of new data names, or -1."""
    named = as_times(frame["time"]).to_numpy()[:, None] == population.times
    if population.counts_visits:
        session = as_times(frame["session"]).to_numpy()[:, None] if "session" in frame else np.nan
        named &= session == population.encounters.times
    return last_true(named)


def _warn_if_labels(name: str, values: pd.Series, times: np.ndarray) -> None:
    """A year given for a variable that counts from 0 would extrapolate by centuries."""
    span = times[-1] - times[0]
    if times[0] > 10 * span and (values >= times[0] - span).any():
        warnings.warn(
            f"{name} counts from 0, so {values.max():g} lies far beyond this study of {span:g} units of time. Give "
            f"the label as {name.lower()} instead.",
            JaxtagWarning,
            stacklevel=7,
        )
