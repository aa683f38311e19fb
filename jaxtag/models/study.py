"""A study that has not been done yet."""

import copy
import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
import pandas as pd

from jaxtag.data import Histories
from jaxtag.design.levels import label
from jaxtag.errors import JaxtagError, JaxtagWarning
from jaxtag.inference.cache import Hasty
from jaxtag.inference.covariance import Uncertainty
from jaxtag.inference.estimation import Solution
from jaxtag.inference.rank import Redundancy
from jaxtag.inference.starts import impossible_paths
from jaxtag.models.budget import Terms, best_amounts, market_of
from jaxtag.models.experiment import Experiment, Wanted
from jaxtag.models.fit import Fit
from jaxtag.models.model import Model
from jaxtag.models.options import as_mapping, one_of, whole_number
from jaxtag.models.planning import Recipe, planned_effort, usual_code, usual_layout
from jaxtag.models.values import internal_coefficients
from jaxtag.output.page import Page
from jaxtag.simulation.expected import expected_data
from jaxtag.simulation.information import NO_INFORMATION, expected_information, flat_directions
from jaxtag.simulation.plan import first_releases, plan_table, split, whole_if_possible
from jaxtag.simulation.random import check_probabilities
from jaxtag.simulation.replicates import Batch

_information = Hasty(expected_information, static=0)
_call = Hasty(lambda function, *inputs: function(*inputs), static=0)


class Study:
    """A plan of releases with the parameter values that you expect, before there are any data.

    `model` is the ordinary model of the plan. `cost` is what a plan that `optimise` made costs, and otherwise None.

    Args:
        family: Such as `CJS`. Its formulas and options, `fixed` among them, follow by name.
        releases: Numbers newly marked: one for every occasion, a list by occasion, lists by group as in
            `{"sex": {"F": [50, 50], "M": [40, 40]}}`, or a table or file with `time`, `released` and covariates. A
            group or column called `code` (or `stratum`) gives what a history shows at release, such as "+-" or "A".
        values: The true value of each parameter, as `Model.simulate` takes them.
        n_occasions: By default, just enough to learn something from the last release.
        begin_time, intervals, initial_age: As in `read`.
        shares: Divides every release, as in `{"branded": 0.3}` (yes and no) or `{"code": {"++": 0.6, "+-": 0.4}}`.
        effort: By parameter, one amount or one for each time, as in `{"p": [1, 1, 2]}`. `values` then hold at an
            effort of 1: a probability p becomes 1 - (1 - p) ** effort, and a rate F becomes F * effort.
        layout: "LLLL" or "LDLD", for a family of your own that chooses its process from the data.
    """

    def __init__(
        self,
        family: type[Model],
        releases: Any,
        values: Any,
        *,
        n_occasions: int | None = None,
        begin_time: float | None = None,
        intervals: Any = None,
        initial_age: Any = None,
        shares: Mapping[str, Any] | None = None,
        effort: Mapping[str, Any] | None = None,
        layout: str | None = None,
        **options: Any,
    ) -> None:
        if not (isinstance(family, type) and issubclass(family, Model)):
            raise JaxtagError(f"a study needs a family, such as jaxtag.CJS, not {family!r}.")
        layout = one_of("layout", layout or usual_layout(family, values, options), ["llll", "ldld"]).upper()
        count = None if n_occasions is None else whole_number("n_occasions", n_occasions, 1 + (layout == "LLLL"))
        table, self._times = plan_table(releases, layout, count, begin_time, intervals)
        self._plan = table = split(table, as_mapping("shares", shares, '{"branded": 0.3}'))
        coded = table if "code" in table else table.assign(code=usual_code(family, values, options))
        self._recipe = recipe = Recipe(
            family, first_releases(coded, self._times, layout, intervals, initial_age), options
        )
        self.model = self._unit = recipe.model(recipe.data.freq, {})
        self._effort = planned_effort(self.model, effort)
        if self._effort:
            self.model, self._unit = recipe.model(recipe.data.freq, self._effort), recipe.at_unit_effort(self._effort)
        self._coef = internal_coefficients(self._unit, values)
        structure = self.model._structure
        check_probabilities(impossible_paths(structure, self._model_coef, structure.animals.paths) is not None)
        self.cost: float | None = None
        self._goal = ""

    @property
    def plan(self) -> pd.DataFrame:
        """A row for each release: its `time`, its group, and the number `released`. `Study` takes it as `releases`."""
        return self._plan.assign(released=whole_if_possible(self._plan["released"].to_numpy()))

    @property
    def effort(self) -> pd.DataFrame:
        """The effort by `time`, with a column for each parameter that it acts on."""
        table = pd.DataFrame(self._effort)
        return table.set_axis(pd.Index(whole_if_possible(table.index.to_numpy(dtype=float)), name="time")).reset_index()

    @cached_property
    def experiment(self) -> Experiment:
        """The expected `counts`, `information`, `se` and `bias` as JAX functions of the values and of the plan."""
        return Experiment(self._recipe, self._unit, self._coef, self._plan, self._effort)

    @property
    def _model_coef(self) -> np.ndarray:
        return self.model._structure.from_user @ self._unit._structure.to_user @ self._coef

    def simulate(self, n: int = 1, *, seed: int | None = None) -> Batch:
        """`n` data sets that the study could give. `study.model.fit_batch` fits them all."""
        return self.model._simulate(self._model_coef, n, seed)

    def expected(self) -> Histories:
        """The data without sampling error: every possible history, with its expected, fractional frequency."""
        return expected_data(self.model, self._model_coef)

    @cached_property
    def _perfect_fit(self) -> Fit:
        """The fit that the expected data would give."""
        information = np.asarray(_information(self.experiment._forecast, *self.experiment._inputs()))
        check_probabilities(np.isfinite(information).all())
        flat, _ = flat_directions(information, NO_INFORMATION)
        redundancy = Redundancy(self._coef, flat[:, flat.any(axis=0)])
        uncertainty = Uncertainty.from_spectrum(*np.linalg.eigh(information), redundancy)
        k = len(information) - redundancy.directions.shape[1]
        return Fit(self._unit, Solution(self._coef, np.nan, k, True, 0, uncertainty, ()))

    def precision(self, name: Wanted, newdata: Any = None) -> pd.DataFrame:
        """The `truth` of a parameter, and the large-sample `se` and `cv` that the study will estimate it with.

        The rows and `status` are those of `Fit.real`, or with `newdata` of `Fit.predict`. `name` may also be a
        function of the parameters, as `Fit.derive` takes.
        """
        if callable(name) and newdata is not None:
            raise JaxtagError("a function of the parameters takes no newdata. Pick the rows within the function.")
        fit = self._perfect_fit
        table = fit.derive(name) if callable(name) else fit._table(name, self.experiment._newdata(newdata))
        truth, se, status = (table.pop(column) for column in ("estimate", "se", "status"))
        if not callable(name) and name in self._unit._structure.by_name:
            # A value on a limit has no information on the link scale, but not because it is confounded.
            highest = 1 if self._unit._structure.by_name[name][0].parameter.kind == "probability" else np.inf
            status = status.mask((status == "confounded") & (np.minimum(truth, highest - truth) < 1e-9), "boundary")
        return table.drop(columns=["lcl", "ucl"]).assign(truth=truth, se=se, cv=se / truth.abs(), status=status)

    def bias(self, name: str, newdata: Any = None, **changes: Any) -> pd.DataFrame:
        """The `estimate` that a wrong model tends to as the study grows, with the `truth` and the `bias`.

        The wrong model is the study's own with the formulas and options given here in place of its own, as in
        `bias("Phi", tau="I(tag1 + tag2)")`. The estimate is NaN where that model confounds it.
        """
        labels, limit = self.experiment._limit(name, newdata, changes)
        truth, estimate, converged = jax.device_get(_call(limit, *self.experiment._inputs()))
        if not converged:
            message = "the model did not converge on the expected data. Check the values, or simulate and fit instead."
            warnings.warn(message, JaxtagWarning, stacklevel=2)
        return labels.assign(truth=truth, estimate=estimate, bias=estimate - truth)

    def optimise(
        self,
        name: Wanted,
        newdata: Any = None,
        *,
        budget: float | None = None,
        se: float | None = None,
        cost: Any = None,
        at_least: Any = 0,
        at_most: Any = None,
        effort_cost: Mapping[str, Any] | None = None,
        max_effort: Mapping[str, Any] | None = None,
    ) -> Self:
        """This study with other numbers, in whole animals, in the rows of its plan.

        Args:
            name, newdata: The values that matter, as in `precision`.
            budget: Find the plan that costs no more, and has the least mean variance of those values.
            se: Or find the cheapest plan in which none of them has a larger standard error.
            cost: Of marking one animal: a number, one for each row of the plan, the name of a column, or a mapping
                such as `{"sex": {"F": 10, "M": 15}}`, in which the numbers of several columns add. By default it is
                the column `cost`, or 1.
            at_least, at_most: Limits on each release, in the same forms.
            effort_cost: By parameter, the cost of one unit of effort: one number, or one for each time. Effort is
                chosen too where it has a cost.
            max_effort: By parameter, the most effort at one time.
        """
        target = self.experiment._target(name, newdata)
        market = market_of(self._plan, self._effort, Terms(cost, at_least, at_most, effort_cost, max_effort))
        amounts = best_amounts(self.experiment, target, market, budget, se)
        released, *efforts = np.split(amounts, np.cumsum([len(self._plan), *map(len, self._effort.values())]))

        study = copy.copy(self)
        for cached in ("experiment", "_perfect_fit"):
            vars(study).pop(cached, None)
        study._plan, study.cost = self._plan.assign(released=released), market.cost(amounts)
        pairs = zip(self._effort.items(), efforts, strict=False)
        study._effort = {each: pd.Series(new, old.index) for (each, old), new in pairs}
        study.model = self._recipe.model(released, study._effort)
        what = "the function" if callable(name) else name if newdata is None else f"the chosen values of {name}"
        study._goal = (
            f"The most precise plan for {what} within a budget of {budget:,.10g}. It costs {study.cost:,.10g}."
            if se is None
            else f"The cheapest plan for a standard error of {se:g} in {what}. It costs {study.cost:,.10g}."
        )
        return study

    def _page(self) -> Page:
        page = Page().heading(f"A study for {type(self.model).__name__} {self.model.name}")
        times, total = self._times, self._plan["released"].sum()
        page.line(f"{total:,.10g} animals marked; {len(times)} occasions, from {times[0]:g} to {times[-1]:g}.")
        if self._goal:
            page.line(self._goal)
        page.heading("Plan").table(self._plan_by_time(), 60, " in plan")
        try:
            for name in (
                *(design.name for design in self._unit._structure.designs if design.size),
                *self._unit._derived,
            ):
                table = self.precision(name).round({"truth": 4, "cv": 3})
                page.heading(f"{name} (expected precision)").table(table, 30, f' in precision("{name}")')
        except JaxtagError as error:
            page.warnings([f"no standard errors: {error}"])
        return page

    def _plan_by_time(self) -> pd.DataFrame:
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

    def __repr__(self) -> str:
        return self._page().text()

    def _repr_html_(self) -> str:
        return self._page().html()
