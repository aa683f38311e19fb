"""The result of fitting one model by maximum likelihood."""

import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from jaxtag.api.batch import Batch, batch_of
from jaxtag.api.diagnostics import Diagnosis, GoodnessOfFit
from jaxtag.api.result import Holder, Result, record_of
from jaxtag.data import Histories
from jaxtag.diagnostics.bootstrap import Bootstrap
from jaxtag.diagnostics.goodness import deviance_of_fit
from jaxtag.diagnostics.patterns.diagnosis import require_encounters
from jaxtag.diagnostics.residual_tables import Forced, Residuals
from jaxtag.engine.composite import Composite
from jaxtag.engine.random_effects.terms import RandomTerms
from jaxtag.engine.smoothing import most_likely_paths, smoothed_states
from jaxtag.engine.user_function import UserFunction
from jaxtag.errors import JaxtagError, JaxtagWarning
from jaxtag.fitting.cautions import NOT_CONVERGED
from jaxtag.fitting.fitted import Fitted
from jaxtag.fitting.forecasting import forecast, forecast_of_function
from jaxtag.fitting.maximum_likelihood import Solution
from jaxtag.output import summaries
from jaxtag.output.page import Page, Text
from jaxtag.simulation.replicates import simulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(Holder[Fitted], Result):
    """A model at its maximum likelihood. `Model.fit` makes one, and `print` shows its summary."""

    def __init__(self, model: Any, solution: Solution) -> None:
        self.model, self._record = model, Fitted(record_of(model), solution)

    @property
    def data(self) -> Histories:
        """The data that were fitted."""
        return self._record.data

    @property
    def n2ll(self) -> float:
        """-2 log-likelihood, with no multinomial coefficient, as in MARK."""
        return self._record.n2ll

    @property
    def deviance(self) -> float:
        """`n2ll` less that of the saturated model, which gives each group and cohort the histories that it had.

        It is MARK's deviance, and `c_hat` does not change it. Where the model also says how many animals were never
        seen, it is the deviance of the others' histories. To judge it, use `gof`.
        """
        return deviance_of_fit(self._record)

    @property
    def k(self) -> int:
        """How many parameters the design can estimate: a confounded pair is one, and a boundary estimate counts."""
        return self._record.k

    @property
    def n_eff(self) -> float:
        """The sample size of AICc: in most families, the number of releases that have an interval after them."""
        return self._record.n_eff

    @property
    def converged(self) -> bool:
        """Whether the search ended at a maximum."""
        return self._record.converged

    @property
    def c_hat(self) -> float:
        """The factor by which variances are inflated for overdispersion."""
        return self._record.c_hat

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return self._record.aic

    @property
    def aicc(self) -> float:
        """AIC corrected for the sample size `n_eff`; infinite if that is not above k + 1."""
        return self._record.aicc

    @property
    def qaic(self) -> float:
        """AIC with `n2ll` divided by `c_hat`. As in MARK, `k` does not count c-hat."""
        return self._record.qaic

    @property
    def qaicc(self) -> float:
        """AICc with `n2ll` divided by `c_hat`."""
        return self._record.qaicc

    def summary(self) -> str:
        """What `print(fit)` shows, with every row of each table, the deviance and the coefficients as well."""
        has_deviance = not isinstance(self._record.model.structure, Composite)
        return Text(summaries.in_full(self._record, self.deviance if has_deviance else None))

    def with_c_hat(self, c_hat: float) -> Self:
        """This fit with its standard errors, intervals and QAICc adjusted for overdispersion."""
        return type(self)(self.model, self._record.with_c_hat(c_hat).solution)

    @property
    def parts(self) -> pd.DataFrame:
        """For a `Joint`: each `part`, its `family`, `data`, `animals` and `n_eff`, and its share of `n2ll`.

        With random terms the shares are given the estimated effects, and a last row has the rest of `n2ll`.
        """
        return self._record.model.shares(self._record.solution.coef, self.n2ll)

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct optima that were found, best first: `n2ll`, how many `starts` reached each, and `converged`."""
        return pd.DataFrame(list(self._record.solution.optima), columns=["n2ll", "starts", "converged"])

    @property
    def coef(self) -> pd.DataFrame:
        """The coefficients on the link scale, in the units of the user's covariates, with 95% intervals."""
        self._warn_unless_converged()
        return self._record.coef

    @property
    def vcov(self) -> np.ndarray:
        """The covariance of the rows of `coef`, from the exact Hessian; NaN for those that have no standard error."""
        return self._record.vcov

    def real(self, name: str, *, level: float = 0.95, interval: str = "auto") -> pd.DataFrame:
        """Each distinct value of a parameter: its labels, `estimate`, `se`, `lcl`, `ucl`, `status` and `interval`.

        Continuous covariates are at their mean. `status` is "ok", "fixed", "boundary" or "confounded". The limits
        are from the Hessian ("wald"), but from the likelihood ("profile") for a value that is on a boundary, is near
        one, or trades off against such a value. The column `interval` says which, and the argument forces one.
        """
        self._warn_unless_converged()
        return self._record.table(name, None, level, interval)

    def predict(
        self, name: str, newdata: Any = None, *, level: float = 0.95, interval: str = "auto", new_effects: bool = False
    ) -> pd.DataFrame:
        """Like `real`, with a row for each row of `newdata`: a table, or a mapping, of the formula's variables.

        With `new_effects` it is a forecast, with a prediction interval. Each random term has a new effect at any level
        that was not observed, such as next year, or if `newdata` leaves its variable out.
        """
        self._warn_unless_converged()
        if new_effects:
            return forecast([self._record], [1], name, newdata, level, interval)
        return self._record.table(name, {} if newdata is None else newdata, level, interval)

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
        """A function of the real parameters, with its delta-method standard error.

        The function names the parameters that it needs, as in `lambda Phi: Phi.prod()`, and gets each as an array
        with the rows of `real`, or of `newdata`. With one argument of another name it gets a dict of them all. It may
        return one number, several, or a dict, whose keys label the rows. The interval is symmetric, or a profile: as
        in `real`, and where the function is far from straight.

        `outside` has estimates from other studies, each with its standard error, as in `{"young": (0.8, 0.1)}`. The
        function takes them by name, and they count as normal and independent. `new_effects` is as in `predict`.
        """
        self._warn_unless_converged()
        newdata = {} if new_effects and newdata is None else newdata
        asked = UserFunction(function, self._record.model.names, newdata, outside)
        if new_effects:
            return forecast_of_function([self._record], [1], asked, level, interval)
        return self._record.derive(asked, level, interval)

    def simulate(self, n: int = 1, *, seed: int | None = None, new_effects: bool = False) -> Batch:
        """`n` data sets with the real first releases and covariates, and fates drawn from the fitted model.

        The effects of years or sites stay at their estimates, unless `new_effects` draws them anew for each data set.
        Single animals and small groups always have new ones.
        """
        self._warn_unless_converged()
        record = self._record
        spread = record.spread
        if spread is not None:
            spread = RandomTerms(record.model.structure).held(spread, new_effects)
        return batch_of(simulate(record.model, record.solution.coef, n, seed, True, spread))

    @property
    def warnings(self) -> list[str]:
        """In words, whatever should not be taken at face value."""
        return self._record.warnings

    def states(self) -> pd.DataFrame:
        """The probability of each state on each occasion, given an animal's whole history.

        There is a row for each `row` of the data and each `time` from its first release to its removal or the end of
        the study, and a column for each state.
        """
        self._warn_unless_converged()
        return smoothed_states(self._record.model.structure, self._record.solution.coef)

    def most_likely_path(self) -> pd.DataFrame:
        """The likeliest sequence of states for each animal, by Viterbi's algorithm.

        It has the rows of `states`, and one column `state`. The likeliest path is always a possible one, which the
        likeliest states of each occasion, taken one by one, need not be.
        """
        self._warn_unless_converged()
        return most_likely_paths(self._record.model.structure, self._record.solution.coef)

    def profile(self, name: str, newdata: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """The table of `real`, or of `predict`, with profile-likelihood limits in every row."""
        return self._record.table(name, newdata, level, "profile")

    def residuals(self, kind: str = "raw") -> pd.DataFrame:
        """Residuals by release and next encounter, with groups stacked and a last column for `never` seen again.

        `kind` is "raw" (observed minus expected), "pearson" or "deviance". Cells before the release are NaN. Zeros that
        the model forces are no sign of good fit: `forced` shows them, and `attrs["forced"]` lists them.

        A family that models first captures has a row for the `unmarked`. For known fates the cells are the deaths in
        each group and interval.
        """
        self._warn_unless_converged()
        return Residuals(self._record).table(kind)

    def expected(self) -> pd.DataFrame:
        """The counts that the fit expects in the cells of `residuals`."""
        self._warn_unless_converged()
        table = Residuals(self._record)
        return table.labelled(table.expected)

    def forced(self) -> Forced:
        """Which `cells`, `row_sums` and `column_sums` of the residuals this fit forces to zero."""
        self._warn_unless_converged()
        return Residuals(self._record).forced()

    def gof(
        self,
        n: int | None = None,
        *,
        seed: int | None = 0,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> GoodnessOfFit:
        """Test the fit, and estimate c-hat, by refitting `n` simulated data sets as `Model.fit_batch` does.

        By default they are 1,000, or 200 for a model with random terms.
        """
        return GoodnessOfFit(self.model, Bootstrap(self._record, n, seed, executor, progress))

    def diagnose(
        self,
        n: int | None = None,
        *,
        seed: int | None = 0,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> Diagnosis:
        """Test the residuals for the patterns of failed assumptions, against `n` data sets, as in `gof`."""
        require_encounters(self._record.model)
        return Diagnosis(self.model, Bootstrap(self._record, n, seed, executor, progress))

    def retention(self, *, level: float = 0.95, interval: str = "auto") -> pd.DataFrame:
        """For `MarkLoss`: the probability that a living animal still has its `marks` at each `tagAge`."""
        family = self._record.model.family
        if "retention" not in family.tables:
            raise JaxtagError(f"{family.name} does not model the loss of marks over time. Fit MarkLoss.")
        self._warn_unless_converged()
        return family.tables["retention"](self._record, level, interval)

    def plot(self, name: str, by: str | None = None) -> "Figure":
        """A parameter's estimates and intervals, along `by`: time, a group or a covariate of its formula.

        A covariate, an age or a trend gives a curve. Any other is held at a typical value, which the figure states.
        """
        from jaxtag.output import plots

        self._warn_unless_converged()
        return plots.estimates(self._record, name, by)

    def plot_residuals(self, kind: str = "pearson") -> "Figure":
        """The matrix of `residuals` and its sums, hatched where the model forces them to zero."""
        from jaxtag.output import plots

        self._warn_unless_converged()
        return plots.residuals(Residuals(self._record), kind)

    def plot_retention(self) -> "Figure":
        """The table of `retention` as curves with their intervals."""
        from jaxtag.output import plots

        return plots.retention(self.retention())

    def _warn_unless_converged(self) -> None:
        if not self.converged:
            warnings.warn(NOT_CONVERGED, JaxtagWarning, stacklevel=3)

    def _page(self) -> Page:
        return summaries.of_fit(self._record)


class RandomEffectsFit(Fit):
    """A fit with random terms. `n2ll` is marginal, and `k` counts estimable fixed effects and standard deviations.

    `coef` has the fixed effects, then each standard deviation and correlation with its profile-likelihood interval.
    `real` gives the shrunken value of each year or site, and that of a typical animal.
    """

    def __init__(self, model: Any, solution: Solution) -> None:
        from jaxtag.fitting.random_effects.fitted import FittedWithRandomTerms

        self.model, self._record = model, FittedWithRandomTerms(record_of(model), solution)

    @property
    def effects(self) -> pd.DataFrame:
        """How far each `level` of each random term lies from the typical value, on the link scale."""
        self._warn_unless_converged()
        return self._record.effects  # type: ignore[attr-defined]


def fit_of(model: Any, solution: Solution) -> Fit:
    """The kind of fit that suits a solution."""
    return (Fit if solution.random is None else RandomEffectsFit)(model, solution)
