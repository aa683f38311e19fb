"""A parameter along one variable, with its other covariates held at typical values."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtag.data.encounters import last_true
from jaxtag.design.parameter_design import Design
from jaxtag.engine.real_values import Aggregate
from jaxtag.fitting.fitted import Fitted
from jaxtag.formulas.levels import label
from jaxtag.output import names
from jaxtag.output.averaged import Averaged, models_of

ORDERED = ("session", "Session", "time", "Time", "NestAge", "age", "Age", "tagAge", "cohort", "Cohort")
_POINTS_ON_A_CURVE = 60
# A time, an age or a random grouping with more levels than this does not get a curve for each.
_MOST_CURVES = 4
# Each of these numbers has a factor that says the same.
_TWINS = {"Time": "time", "Age": "age", "Cohort": "cohort", "Session": "session"}
_OF_OCCASIONS = ("time", "session")


class Slice(NamedTuple):
    """New data along one variable."""

    rows: pd.DataFrame
    held: dict[str, str]  # for each variable that is held, words such as "sst at its mean of 0.2"


class Dependence:
    """What one parameter of a fit, an average or a posterior depends on.

    `numbers` are the variables that it takes as quantities, each with the values that the study met and their weights.
    Of those, `table` has the `individual` covariates at their mean already. Its limits are not for showing.
    """

    def __init__(self, result: Any, name: str) -> None:
        self._result = result
        self._name = name
        self._models = models_of(result)
        self._designs = [design for model in self._models for design in model.designs_of(name)]
        self.table = _without_profiles(result, name)
        self._labels = self.table[names.labels_of(self.table)]
        self.individual = names.at_their_mean(self._models, name, self.table)
        # An abundance or a product has rows of its own, which new data cannot be made up for.
        self._has_own_rows = isinstance(result.model.family.derived.get(name), Aggregate)
        self._fixed_part = {each for design in self._designs for each in design.formula.variables}
        self._groupings = {each for design in self._designs for each in design.formula.random}
        self._components = {each for design in self._designs for each in (*design.parameter.by, *design.by_component)}
        self.numbers = {each: self._met_in_animals(each) for each in self.individual}
        for variable in () if self._has_own_rows else self._labels:
            if variable not in self.numbers and (design := self._design_with_number(variable)) is not None:
                self.numbers[variable] = self._met(design, variable)

    @property
    def usual_axis(self) -> str | None:
        """Time or age, then a covariate, then a group."""
        varying = [each for each in self._labels if self._labels[each].nunique(dropna=False) > 1]
        # A variable that only marks where a value is fixed comes last.
        modelled = [each for each in varying if self._labels[each].nunique() > 1]
        return next(
            iter([*(each for each in ORDERED if each in modelled), *self.individual, *modelled, *varying]), None
        )

    def _design_with_number(self, variable: str) -> Design | None:
        """One that takes a time, an age or a covariate of the occasions as a quantity."""
        twin = _TWINS.get(variable)
        if variable in self._components or twin in self._fixed_part | self._groupings:
            return None
        for design in self._designs:
            values = design.grid.frame.get(variable)
            if values is None or design.coding is None or variable not in design.formula.variables:
                continue
            is_class = variable in (*design.formula.discrete, *design.coding.factors)
            is_individual = bool(design.population.columns(variable))
            if values.dtype == float and self._labels[variable].nunique() > 2 and not (is_class or is_individual):
                return design
        return None

    def _met_in_animals(self, variable: str) -> pd.Series:
        values = self._result.data.covariates[self._result.model.population.columns(variable)].to_numpy(dtype=float)
        animals = np.abs(self._result.data.freq).repeat(values.shape[1])
        return pd.Series(animals).groupby(values.ravel()).sum()

    def _met(self, design: Design, variable: str) -> pd.Series:
        """Each occasion counts once. An age counts once for each animal that is known to have reached it."""
        shown = self._labels.loc[self.table["status"] != "fixed"]
        if self._is_of_occasions(variable):
            keys = [each for each in (*_OF_OCCASIONS, variable) if each in shown]
            return shown[keys].dropna(subset=variable).drop_duplicates().groupby(variable).size()
        values = np.sort(shown[variable].dropna().unique()).astype(float)
        weights = np.zeros(len(values))
        for part in self._result.model.data_sets.values():
            population = part.population
            encounters = population.encounters
            reported = -1 if encounters.reports is None else last_true(encounters.reports > 0)
            last = np.maximum(encounters.last, reported)
            for occasion in range(encounters.live.shape[1]):
                alive = np.flatnonzero((encounters.first <= occasion) & (occasion <= last))
                own = population.values(variable, alive, np.full(len(alive), occasion), design.origin)
                nearest = np.searchsorted((values[1:] + values[:-1]) / 2, own)
                weights += np.bincount(nearest, np.abs(population.data.freq[alive]), len(values))
        # A curve ends at the greatest age that an animal is known to have reached.
        return pd.Series(weights, values).iloc[: max(np.flatnonzero(weights).max(initial=0) + 1, 3)]

    def _is_of_occasions(self, variable: str) -> bool:
        users = [design for design in self._designs if variable in design.variables]
        return bool(users) and users[0].population.resolve(variable)[0] in ("occasion", "session")

    def _is_measured(self, variable: str) -> bool:
        """Whether it can lie between the values that were met. A formula may treat some ages or times apart."""
        return variable in self.individual or (self._is_of_occasions(variable) and variable not in _TWINS)

    def quantile(self, variable: str, share: float) -> float:
        """One of the values that were met."""
        met = self.numbers[variable]
        return float(met.index[np.searchsorted(met.cumsum(), share * met.sum())])

    def curve_points(self, variable: str) -> np.ndarray:
        met = self.numbers[variable].index.to_numpy(dtype=float)
        return np.linspace(met.min(), met.max(), _POINTS_ON_A_CURVE) if self._is_measured(variable) else met

    def _typical(self, variable: str) -> tuple[float, str]:
        if variable in self.individual:
            return self.table[variable].max(), "mean"
        met = self.numbers[variable]
        if self._is_measured(variable):
            mean = np.average(met.index, weights=met)
            # That of a standardised covariate should read 0.
            return float(mean) if abs(mean) > 1e-6 * np.ptp(met.index) else 0.0, "mean"
        return self.quantile(variable, 0.5), "median"

    def slice(self, by: str | None, points: Any = None, one_level: bool = False) -> Slice | None:
        """A number runs through the `points`. None if `table` shows the parameter along `by` as it is.

        Groups keep their own rows. Times and ages that are factors do not, if they are many and `by` is none of them,
        or if `one_level` is asked for.
        """
        is_curve = by in self.numbers
        follows_axis = [each for each in self.numbers if by in _OF_OCCASIONS and self._is_of_occasions(each)]
        others = [each for each in self.numbers if each != by and each not in follows_axis]
        if not (is_curve or one_level) and set(others) <= set(self.individual):
            return None
        # A fixed value has no curve, and the variables of its condition are blank in the other rows.
        free = self.table[self.table["status"] != "fixed"]
        rows = self._labels.loc[free.index].dropna(axis=1)
        held = {}
        dropped = [*others, *([by] if is_curve else [])]
        for variable in () if self._has_own_rows else [each for each in rows if each not in (by, *self._components)]:
            levels = rows[variable].nunique()
            is_many = levels > (1 if one_level else _MOST_CURVES) and (one_level or by not in _TWINS.values())
            twin = variable.capitalize()
            is_needed = variable in self._fixed_part or (variable in _TWINS.values() and twin in self._fixed_part)
            if variable in _OF_OCCASIONS and not (variable in self._fixed_part or variable in self._groupings):
                # It only labels the values of covariates of the occasions.
                dropped += [variable] * (by not in _OF_OCCASIONS)
            elif is_many and variable in self._groupings and not is_needed:
                dropped.append(variable)
                held[variable] = f"a typical {variable}"
            elif is_many and variable in _TWINS.values() and twin != by:
                level = _middling(free.loc[rows.index], variable)
                rows = rows[rows[variable] == level]
                held[variable] = f"{variable} at a middling {label(level)}"
        variables = {each for design in self._designs for each in design.variables} | self._components
        classes = [each for each in rows if each not in variables and set(dropped) & words_in(each)]
        rows = rows.drop(columns=[*dropped, *classes], errors="ignore")
        rows = (rows.drop_duplicates() if len(rows.columns) else rows.iloc[:1]).reset_index(drop=True)
        for variable in others:
            rows[variable], kind = self._typical(variable)
            held[variable] = f"{variable} at its {kind} of {rows[variable].max():.4g}"
        if by is not None and is_curve:
            points = self.curve_points(by) if points is None else points
            count = len(rows)
            rows = rows.loc[rows.index.repeat(len(points))].reset_index(drop=True)
            rows[by] = np.tile(points, count)
        return Slice(rows=rows, held=held)

    @property
    def held_in_table(self) -> dict[str, str]:
        return {each: f"{each} at its mean of {self.table[each].max():.4g}" for each in self.individual}

    def along(self, by: str | None) -> tuple[pd.DataFrame, dict[str, str]]:
        """The estimates along a variable, and what is `held` for them."""
        found = self.slice(by)
        if found is None:
            return self._result.table(self._name), self.held_in_table
        table = self._result.table(self._name, found.rows)
        if by not in self.numbers and by in self.table:
            apart = self._labels[[each for each in found.held if each not in self.individual]].isna().all(axis=1)
            fixed = self.table[(self.table["status"] == "fixed") & apart & self.table[by].notna()]
            table = pd.concat([table, fixed[table.columns]], ignore_index=True) if len(fixed) else table
        return table, found.held


def _without_profiles(result: Any, name: str) -> pd.DataFrame:
    """Those of every age in every year could take minutes, and a figure needs only its own."""
    return result.table(name, interval="wald") if isinstance(result, Fitted | Averaged) else result.table(name)


def words_in(column: str) -> set[str]:
    """Its own name, and those of the variables that a column of classes, such as bins(Age, 2), may be made from."""
    return {column, *re.findall(r"[\w.]+", column)}


def _middling(table: pd.DataFrame, variable: str) -> Any:
    """The level whose estimates are the median, among those that the data determine."""
    known = table[table["status"] == "ok"]
    means = (known if len(known) else table).groupby(variable, observed=True)["estimate"].mean().sort_values()
    return means.index[len(means) // 2]
