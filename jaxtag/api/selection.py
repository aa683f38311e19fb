"""Fitting every combination of formulas, and comparing fits."""

import math
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from itertools import product
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxtag.api.choices import alternatives
from jaxtag.api.fit import Fit, fit_of
from jaxtag.api.model import Model
from jaxtag.api.result import Holder, Result, record_of
from jaxtag.arguments import one_of, whole_number
from jaxtag.data import Histories
from jaxtag.engine.model import sharing
from jaxtag.engine.runtime.parallel import progress_bar
from jaxtag.engine.user_function import UserFunction
from jaxtag.errors import JaxtagError, JaxtagWarning
from jaxtag.fitting import comparison
from jaxtag.fitting.fitted import Fitted
from jaxtag.fitting.forecasting import forecast, forecast_of_function
from jaxtag.fitting.ranking import CRITERIA, Failure, Ranking
from jaxtag.fitting.solving import solve_all
from jaxtag.limits import MAX_MODELS
from jaxtag.output import summaries
from jaxtag.output.averaged import Averaged
from jaxtag.output.page import Page

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Selection(Holder[Ranking], Result):
    """Fits of the same data, ranked. `select` makes one; so does `Selection(fits)`, from fits of any families.

    `table` has a row for each model, best first, and `selection[i]` is the fit of row i. `criterion` is "aic" or
    "aicc"; with `c_hat` above 1 it becomes QAIC or QAICc, and every fit's standard errors are inflated.
    """

    def __init__(
        self,
        fits: Sequence[Fit],
        criterion: str = "aicc",
        c_hat: float | None = None,
        *,
        _failures: Sequence[tuple[Mapping[str, str], str]] = (),
    ) -> None:
        fits = list(fits)
        self._record = ranking = Ranking(_records(fits), criterion, c_hat, _failures)
        self.c_hat, self.criterion = ranking.c_hat, ranking.criterion
        self.fits = tuple(fits[index].with_c_hat(ranking.c_hat) for index in ranking.order)
        # So that an interval found through either is kept for both.
        ranking.fits = tuple(map(record_of, self.fits))

    @property
    def best(self) -> Fit:
        """The fit with the most support."""
        return self.fits[0]

    def __getitem__(self, row: int) -> Fit:
        return self.fits[row]

    def __len__(self) -> int:
        return len(self.fits)

    def __iter__(self) -> Iterator[Fit]:
        return iter(self.fits)

    @property
    def table(self) -> pd.DataFrame:
        """Each parameter's formula, `k`, `n2ll`, the criterion, `delta`, `weight` and `converged`.

        A `model` column tells apart fits whose formulas do not, and an option in which they differ has a column.
        Models that failed come last, with their `error`.
        """
        return self._record.table

    def with_c_hat(self, c_hat: float) -> "Selection":
        """The same fits ranked by QAICc (or QAIC), with their standard errors and intervals widened to match."""
        return Selection(self.fits, self.criterion.removeprefix("q"), c_hat, _failures=self._record.failures)

    def importance(self) -> pd.DataFrame:
        """For each `parameter` and `term`, the summed `weight` and the number of the `models` that have it."""
        return self._record.importance()

    def average(
        self, name: str, newdata: Any = None, *, level: float = 0.95, interval: str = "auto", new_effects: bool = False
    ) -> pd.DataFrame:
        """A parameter averaged over the models by weight, with unconditional standard errors, as in `Fit.real`.

        Where models with weight need profile limits, the interval is from the weighted tails of their profiles. With
        `new_effects` it is a forecast, as in `Fit.predict`, from the mixture of the models' own.
        """
        if new_effects:
            self._record.warn_unless_converged()
            return forecast(self._record.fits, self._record.weights.tolist(), name, newdata, level, interval)
        return self._record.average(name, newdata, level, interval)

    def derive(
        self,
        function: Callable[..., Any],
        newdata: Any = None,
        *,
        outside: Mapping[str, Any] | None = None,
        level: float = 0.95,
        interval: str = "auto",
        new_effects: bool = False,
    ) -> pd.DataFrame:
        """A function of the real parameters, as in `Fit.derive`, taken in each model and then averaged by weight.

        Without `newdata`, it gets each parameter with the rows of `average`, which are the same in every model.
        """
        ranking = self._record
        if not new_effects:
            return ranking.derive(UserFunction(function, ranking.names, newdata, outside), level, interval)
        ranking.warn_unless_converged()
        asked = UserFunction(function, ranking.names, {} if newdata is None else newdata, outside)
        return forecast_of_function(ranking.fits, ranking.weights.tolist(), asked, level, interval)

    @property
    def warnings(self) -> list[str]:
        """In words, the models that failed or did not converge, and the cautions of those with 1% of the weight."""
        return self._record.warnings

    def plot(self, name: str | None = None, by: str | None = None) -> "Figure":
        """A parameter's `average`, drawn as `Fit.plot` draws an estimate; with no name, the best models' weights."""
        from jaxtag.output import plots

        if name is None and by is not None:
            raise JaxtagError(
                f'by needs a parameter to plot along it, as in plot("{self.best.model.terms.iat[0, 0]}").'
            )
        return plots.weights(self._record) if name is None else plots.estimates(Averaged(self._record), name, by)

    def report(
        self, path: str | os.PathLike[str], *, n: int | None = None, seed: int = 0, average: str | Sequence[str] = ()
    ) -> None:
        """Write one self-contained HTML page. It opens with the model average of each parameter in `average`.

        Its tests of fit take `n` replicates; 0 leaves them out.
        """
        from jaxtag.output import report

        names = [average] if isinstance(average, str) else average
        if not isinstance(names, list | tuple):
            raise JaxtagError(f'average takes the names of parameters, such as ["S", "p"], not {average!r}.')
        report.write(self._record, path, n=n, seed=seed, average=names)

    def _page(self) -> Page:
        return summaries.of_selection(self._record)


def _records(fits: Sequence[Fit]) -> list[Fitted]:
    if not fits or not all(isinstance(fit, Fit) for fit in fits):
        raise JaxtagError("a comparison needs fitted models. Call .fit() on each first.")
    return [record_of(fit) for fit in fits]


def likelihood_ratio_test(one: Fit, other: Fit) -> comparison.LikelihoodRatio:
    """Test a model against a more general one that contains it, given in either order.

    The statistic is divided by the general fit's c-hat. Formulas that are not nested give a warning; whether different
    families, links or fixed values are nested is for the user to judge.
    """
    return comparison.likelihood_ratio_test(*_records([one, other]))


def analysis_of_deviance(constant: Fit, covariate: Fit, by_time: Fit) -> comparison.AnalysisOfDeviance:
    """Test a covariate of the occasions against the variation among them that it leaves (Skalski et al. 1993).

    The fits, in any order, have a parameter without the covariate, with it, and with a value for each time. The result
    has the F `statistic`, its `df` and `residual_df`, the `p_value`, and `r_squared`, the share of the variation among
    times that the covariate explains. Unlike a likelihood-ratio test, it holds when times also vary for other reasons.
    """
    return comparison.analysis_of_deviance(_records([constant, covariate, by_time]))


def select(
    family: type[Model],
    data: Histories,
    criterion: str = "aicc",
    c_hat: float = 1,
    *,
    starts: int | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Selection:
    """Fit every combination of the formulas and options that are given as lists, and rank the fits.

    `options` are the family's own, such as `emigration=["markov", "random"]`. One that takes a list, such as `strata`,
    is crossed only if it is given a list of lists.

    `starts` and `seed` are those of `Model.fit`. The work is spread over the cores, or
    over a `concurrent.futures` `executor`. `progress` shows a bar; by default only in a terminal or a notebook. A model
    that cannot be fitted gives a warning and a row with its error, and the others are kept.
    """
    if not (isinstance(family, type) and issubclass(family, Model)):
        raise JaxtagError("select takes a family such as jaxtag.CJS, then the data. To rank fits, use Selection(fits).")
    one_of("criterion", criterion, CRITERIA)
    lists = alternatives(family, options)
    if (count := math.prod(map(len, lists.values()))) > MAX_MODELS:
        raise JaxtagError(f"the formulas combine into {count:,} models; the limit is {MAX_MODELS:,}. Select in stages.")

    built, failures = _build_all(family, data, options, lists)
    models = [model for model, _ in built]
    fits = []
    with progress_bar("Fitting models", len(models), progress) as advance:
        results = solve_all(
            [record_of(model) for model in models], starts, whole_number("seed", seed, 0), executor, advance
        )
    for (model, chosen), result in zip(built, results, strict=True):
        if isinstance(result, str):
            failures.append((record_of(model).given | chosen, result))
        else:
            fits.append(fit_of(model, result))
    if not fits:
        raise JaxtagError(failures[0][1])
    selection = Selection(fits, criterion, c_hat, _failures=failures)
    for message in record_of(selection).faults:
        if not any(
            message in part.data.warnings for part in record_of(selection).best.model.data_sets.values()
        ):  # which `read` has given
            warnings.warn(message, JaxtagWarning, stacklevel=2)
    return selection


def _build_all(
    family: type[Model], data: Histories, options: Mapping[str, Any], lists: Mapping[str, Sequence[Any]]
) -> tuple[list[tuple[Model, dict[str, str]]], list[Failure]]:
    """A model for each combination, with its choices as text, or its error. They share every design that they can."""
    common = {name: value for name, value in options.items() if name not in lists}
    built = []
    failures: list[Failure] = []
    with sharing({}):
        for combination in product(*lists.values()):
            chosen = dict(zip(lists, combination, strict=True))
            as_text = {name: str(value) for name, value in chosen.items()}
            try:
                built.append((family(data, **common, **chosen), as_text))
            except JaxtagError as error:
                failures.append((as_text, str(error)))
    return built, failures
