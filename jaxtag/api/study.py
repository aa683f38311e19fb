"""A study that has not been done yet."""

import copy
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, Self

import pandas as pd
from jax import Array
from jax.tree_util import Partial

from jaxtag.api.batch import Batch, batch_of
from jaxtag.api.model import Model, build, plan_defaults
from jaxtag.api.result import Holder, Printed
from jaxtag.arguments import one_of
from jaxtag.data import Histories
from jaxtag.engine.runtime.compilation import compiled
from jaxtag.errors import JaxtagError
from jaxtag.jax_settings import with_standard_settings
from jaxtag.output import summaries
from jaxtag.output.page import Page
from jaxtag.planning.budget import Terms
from jaxtag.planning.experiment import Forecaster, Wanted
from jaxtag.planning.study import Arguments, PlannedStudy
from jaxtag.planning.unmarked import UnmarkedStudy
from jaxtag.simulation.expected import expected_data
from jaxtag.simulation.replicates import simulate


class PlanFunction:
    """A pure JAX function. `rows` labels its result, and whatever it is not given stays as in the study.

    Args:
        values: True values by parameter, as `Study` takes them, or a vector of all the coefficients.
        released: One number, or one for each row of `study.plan`.
        effort: By parameter: one number, or one for each time.
        shares: By column of the plan: the share of "yes", or of each level. It divides each release anew.
    """

    def __init__(self, forecaster: Forecaster, function: Partial, rows: pd.DataFrame) -> None:
        self._forecaster, self._function, self.rows = forecaster, function, rows

    @with_standard_settings
    def __call__(self, *, values: Any = None, released: Any = None, effort: Any = None, shares: Any = None) -> Array:
        return _apply(self._function, *self._forecaster.inputs(values, released, effort, shares))


@compiled(static=0)
def _apply(function: Partial, coef: Array, released: Array, effort: Array) -> Array:
    return function(coef, released, effort)


class Experiment:
    """Makes functions for your own `jax.jit`, `jax.grad` and `jax.vmap`. `Study.experiment` is one."""

    def __init__(self, forecaster: Forecaster) -> None:
        self._forecaster = forecaster

    def counts(self) -> PlanFunction:
        """The function that gives the expected number of animals with each whole history."""
        return PlanFunction(self._forecaster, *self._forecaster.counts())

    def information(self) -> PlanFunction:
        """The function that gives the expected information about the coefficients of `study.model.terms`."""
        return PlanFunction(self._forecaster, *self._forecaster.information())

    def se(self, name: Wanted, newdata: Any = None) -> PlanFunction:
        """The function that gives the standard errors of `Study.precision`; infinite where there is none."""
        return PlanFunction(self._forecaster, *self._forecaster.se(name, newdata))

    def bias(self, name: str, newdata: Any = None, **changes: Any) -> PlanFunction:
        """The function that gives the bias of `Study.bias`; NaN where the changed model has no estimate.

        A value in `fixed` may be one that JAX is tracing.
        """
        return PlanFunction(self._forecaster, *self._forecaster.bias(name, newdata, changes))


class Study(Holder[PlannedStudy], Printed):
    """A plan of releases with the parameter values that you expect, before there are any data.

    Args:
        family: Such as `CJS`. Its formulas and options, `fixed` among them, follow by name.
        releases: Numbers newly marked: one for every occasion, a list by occasion, lists by group as in
            `{"sex": {"F": [50, 50], "M": [40, 40]}}`, or a table or file with `time`, `released` and covariates. A
            group or column called `code` (or `stratum`) gives what a history shows at release, such as "+-" or "A".
            Where a family models first captures, as `Closed` and `POPAN` do, it is the number that the whole study
            is expected to mark; for `RobustDesign`, that each session is.
        population: For such a family, the number of animals in place of `releases`: one number, or one by group.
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
        releases: Any = None,
        values: Any = None,
        *,
        population: Any = None,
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
        if values is None or (releases is None) == (population is None):
            raise JaxtagError("a study needs the true values, and either the releases or the size of the population.")
        defaults = plan_defaults(family, values, options)
        defaults = defaults._replace(layout=one_of("layout", layout or defaults.layout, ["llll", "ldld"]).upper())
        given = Arguments(
            releases, population, values, n_occasions, begin_time, intervals, initial_age, shares, effort, options
        )
        self._family = family
        kind = UnmarkedStudy if defaults.first_captures else PlannedStudy
        self._record = kind(family.__name__, partial(build, family), defaults, given)

    @cached_property
    def model(self) -> Model:
        """The ordinary model of the plan."""
        data, options = self._record.model_arguments()
        return self._family(data, **options)

    @property
    def cost(self) -> float | None:
        """What a plan that `optimise` made costs, and otherwise None."""
        return self._record.cost

    @property
    def plan(self) -> pd.DataFrame:
        """A row for each release: its `time`, its group, and the number `released`. `Study` takes it as `releases`."""
        return self._record.plan

    @property
    def effort(self) -> pd.DataFrame:
        """The effort by `time`, with a column for each parameter that it acts on."""
        return self._record.effort

    @cached_property
    def experiment(self) -> Experiment:
        """The expected `counts`, `information`, `se` and `bias` as JAX functions of the values and of the plan."""
        return Experiment(self._record.forecaster)

    def simulate(self, n: int = 1, *, seed: int | None = None) -> Batch:
        """`n` data sets that the study could give. `study.model.fit_batch` fits them all."""
        return batch_of(simulate(self._record.model, self._record.coef, n, seed, True))

    def expected(self) -> Histories:
        """The data without sampling error: every possible history, with its expected, fractional frequency."""
        return expected_data(self._record.model.structure, self._record.coef)

    def precision(self, name: Wanted, newdata: Any = None) -> pd.DataFrame:
        """The `truth` of a parameter, and the large-sample `se` and `cv` that the study will estimate it with.

        The rows and `status` are those of `Fit.real`, or with `newdata` of `Fit.predict`. `name` may also be a
        function of the parameters, as `Fit.derive` takes.
        """
        return self._record.precision(name, newdata)

    def bias(self, name: str, newdata: Any = None, **changes: Any) -> pd.DataFrame:
        """The `estimate` that a wrong model tends to as the study grows, with the `truth` and the `bias`.

        The wrong model is the study's own with the formulas and options given here in place of its own, as in
        `bias("Phi", tau="I(tag1 + tag2)")`; None leaves one out. The estimate is NaN where that model confounds it.
        """
        return self._record.bias(name, newdata, changes)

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
        terms = Terms(cost, at_least, at_most, effort_cost, max_effort)
        study: Self = copy.copy(self)
        study._record = self._record.optimised(name, newdata, budget, se, terms)
        for cached in ("model", "experiment"):
            vars(study).pop(cached, None)
        return study

    def _page(self) -> Page:
        return summaries.of_study(self._record)
