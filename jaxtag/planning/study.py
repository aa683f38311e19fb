"""A study that has not been done yet: its plan, the true values, and what follows from them."""

import copy
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd

from jaxtag.arguments import as_mapping, whole_number
from jaxtag.data import Histories
from jaxtag.engine.model import BuiltModel
from jaxtag.engine.runtime.compilation import Unoptimised
from jaxtag.engine.stated_values import internal_coefficients
from jaxtag.engine.user_function import UserFunction
from jaxtag.errors import JaxtagError, JaxtagWarning
from jaxtag.fitting.covariance import Uncertainty
from jaxtag.fitting.fitted import Fitted
from jaxtag.fitting.identifiability import Redundancy
from jaxtag.fitting.maximum_likelihood import Solution
from jaxtag.fitting.search.starts import impossible_paths
from jaxtag.formulas.levels import label
from jaxtag.planning.budget import Terms, best_amounts, prices_of
from jaxtag.planning.experiment import Forecaster, Wanted
from jaxtag.planning.information import NO_INFORMATION, expected_information, flat_directions
from jaxtag.planning.plan import first_releases, plan_table, split, whole_if_possible
from jaxtag.planning.recipe import PlanDefaults, Recipe, planned_effort
from jaxtag.simulation.checks import check_probabilities

_information = Unoptimised(expected_information, static=0)
_call = Unoptimised(lambda function, *inputs: function(*inputs), static=0)


class Arguments(NamedTuple):
    """Those of `Study`, which documents them."""

    releases: Any
    population: Any
    values: Any
    n_occasions: int | None
    begin_time: float | None
    intervals: Any
    initial_age: Any
    shares: Mapping[str, Any] | None
    effort: Mapping[str, Any] | None
    options: dict[str, Any]


class PlannedStudy:
    """`Study` documents the tables. `unit` is the model at one unit of effort throughout."""

    def __init__(
        self,
        name: str,
        build: Callable[[Histories, Mapping[str, Any]], BuiltModel],
        defaults: PlanDefaults,
        given: Arguments,
    ) -> None:
        if given.population is not None:
            raise JaxtagError(f"{name} says nothing of unmarked animals, so it takes releases and not a population.")
        layout, count, intervals, options = defaults.layout, given.n_occasions, given.intervals, given.options
        count = None if count is None else whole_number("n_occasions", count, 1 + (layout == "LLLL"))
        table, self.times = plan_table(given.releases, layout, count, given.begin_time, intervals, defaults.stay)
        self._plan = table = split(table, as_mapping("shares", given.shares, '{"branded": 0.3}'))
        coded = table if "code" in table else table.assign(code=only_code(name, defaults.codes))
        unstated = {key: value for key, value in defaults.options.items() if options.get(key) is None}
        data = first_releases(coded, self.times, layout, intervals, given.initial_age)
        self._recipe = recipe = Recipe(build, defaults.follow(data) if defaults.follow else data, options | unstated)
        self.model = self.unit = recipe.model(recipe.data.freq, {})
        self._effort = planned_effort(self.model, given.effort)
        if self._effort:
            self.model, self.unit = recipe.model(recipe.data.freq, self._effort), recipe.at_unit_effort(self._effort)
        self._coef = internal_coefficients(self.unit, given.values)
        structure = self.model.structure
        check_probabilities(impossible_paths(structure, self.coef, structure.animals.paths) is not None)
        self.cost: float | None = None
        self.goal = ""

    @property
    def plan(self) -> pd.DataFrame:
        return self._plan.assign(released=whole_if_possible(self._plan["released"].to_numpy()))

    @property
    def effort(self) -> pd.DataFrame:
        table = pd.DataFrame(self._effort)
        return table.set_axis(pd.Index(whole_if_possible(table.index.to_numpy(dtype=float)), name="time")).reset_index()

    @cached_property
    def forecaster(self) -> Forecaster:
        return Forecaster(self._recipe, self.unit, self._coef, self._plan, self._effort)

    @property
    def coef(self) -> np.ndarray:
        return self.model.structure.from_user @ self.unit.structure.to_user @ self._coef

    @cached_property
    def _perfect_fit(self) -> Fitted:
        """The fit that the expected data would give."""
        return self._fit_with(self.unit, self._coef, self._information(self.forecaster))

    def _newdata(self, newdata: Any) -> Any:
        return self.forecaster.newdata(newdata)

    @staticmethod
    def _information(forecaster: Forecaster) -> np.ndarray:
        return np.asarray(_information(forecaster.forecast, *forecaster.inputs()))

    @staticmethod
    def _fit_with(model: BuiltModel, coef: np.ndarray, information: np.ndarray) -> Fitted:
        check_probabilities(np.isfinite(information).all())
        flat, _ = flat_directions(information, NO_INFORMATION)
        redundancy = Redundancy(coef, flat[:, flat.any(axis=0)])
        uncertainty = Uncertainty.from_spectrum(*np.linalg.eigh(information), redundancy)
        k = len(information) - redundancy.directions.shape[1]
        return Fitted(model, Solution(coef, np.nan, k, True, 0, uncertainty, ()))

    def precision(self, name: Wanted, newdata: Any = None) -> pd.DataFrame:
        if callable(name) and newdata is not None:
            raise JaxtagError("a function of the parameters takes no newdata. Pick the rows within the function.")
        fit = self._perfect_fit
        if callable(name):
            table = fit.derive(UserFunction(name, fit.model.names), interval="wald")
        else:
            table = fit.table(name, self._newdata(newdata), interval="wald")
        truth, se, status = (table.pop(column) for column in ("estimate", "se", "status"))
        if not callable(name) and name in self.unit.structure.by_name:
            # A value on a limit has no information on the link scale, but not because it is confounded.
            highest = 1 if self.unit.structure.by_name[name][0].parameter.kind == "probability" else np.inf
            status = status.mask((status == "confounded") & (np.minimum(truth, highest - truth) < 1e-9), "boundary")
        return table.drop(columns=["lcl", "ucl", "interval"]).assign(
            truth=truth, se=se, cv=se / truth.abs(), status=status
        )

    def bias(self, name: str, newdata: Any, changes: Mapping[str, Any]) -> pd.DataFrame:
        labels, limit = self.forecaster.limit(name, newdata, changes)
        truth, estimate, converged = jax.device_get(_call(limit, *self.forecaster.inputs()))
        if not converged:
            message = "the model did not converge on the expected data. Check the values, or simulate and fit instead."
            warnings.warn(message, JaxtagWarning, stacklevel=3)
        return labels.assign(truth=truth, estimate=estimate, bias=estimate - truth)

    def optimised(self, name: Wanted, newdata: Any, budget: float | None, se: float | None, terms: Terms) -> Self:
        target = self.forecaster.target(name, newdata)
        market = prices_of(self._plan, self._effort, terms)
        amounts = best_amounts(self.forecaster, target, market, budget, se)
        released, *efforts = np.split(amounts, np.cumsum([len(self._plan), *map(len, self._effort.values())]))

        study: Self = copy.copy(self)
        for cached in ("forecaster", "_perfect_fit"):
            vars(study).pop(cached, None)
        study._plan, study.cost = self._plan.assign(released=released), market.cost(amounts)
        pairs = zip(self._effort.items(), efforts, strict=False)
        study._effort = {each: pd.Series(new, old.index) for (each, old), new in pairs}
        study.model = self._recipe.model(released, study._effort)
        what = "the function" if callable(name) else name if newdata is None else f"the chosen values of {name}"
        study.goal = (
            f"The most precise plan for {what} within a budget of {budget:,.10g}. It costs {study.cost:,.10g}."
            if se is None
            else f"The cheapest plan for a standard error of {se:g} in {what}. It costs {study.cost:,.10g}."
        )
        return study

    def model_arguments(self) -> tuple[Histories, dict[str, Any]]:
        """The data and the options from which the family makes `model`."""
        return self._recipe.arguments(self.model.data.freq, self._effort)

    def plan_by_time(self) -> pd.DataFrame:
        """With a column for each group and each effort, unless the groups are too many to read."""
        plan = self.plan
        keys = [name for name in plan.columns.drop(["time", "released"]) if plan[name].nunique() > 1 and name != "cost"]
        group = [", ".join(f"{key} {label(row[key])}" for key in keys) or "released" for row in plan.to_dict("records")]
        if sum(map(len, set(group))) <= 70:
            plan = plan.assign(group=group).pivot_table("released", "time", "group", "sum", sort=False).reset_index()
        effort = self.effort.set_index("time").add_prefix("effort_").reset_index()
        if self._effort:
            plan = plan.astype({"time": float}).merge(effort.astype({"time": float}), how="outer")
        return plan.sort_values("time", kind="stable")


def only_code(family: str, codes: Sequence[str]) -> str:
    if len(codes) > 1:
        raise JaxtagError(
            f"{family} needs the state in which animals are released. Give releases a column 'code', or "
            f'write releases={{"code": {{"{codes[0]}": [50, 50], ...}}}}.'
        )
    return codes[0]
