"""The result of fitting one model by maximum likelihood."""

import copy
import math
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from jaxtag.data import Histories
from jaxtag.errors import JaxtagError, JaxtagWarning
from jaxtag.inference.derived import elementwise_estimates, function_estimates
from jaxtag.inference.estimates import Estimates, coefficient_errors, normal_quantile, real_estimates
from jaxtag.inference.estimation import Solution
from jaxtag.inference.smoothing import smoothed_states
from jaxtag.likelihoods.process import call
from jaxtag.models.bootstrap import Bootstrap
from jaxtag.models.cautions import NOT_CONVERGED, cautions
from jaxtag.models.diagnosis import Diagnosis
from jaxtag.models.goodness import GoodnessOfFit
from jaxtag.models.residuals import Forced, Residuals
from jaxtag.models.result import Result
from jaxtag.simulation.replicates import Batch

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxtag.models.model import Asked, Model


class Fit(Result):
    """A model at its maximum likelihood. `Model.fit` makes one, and `print` shows its summary."""

    def __init__(self, model: "Model", solution: Solution) -> None:
        self.model, self._solution = model, solution

    @property
    def data(self) -> Histories:
        """The data that were fitted."""
        return self.model.data

    @property
    def n2ll(self) -> float:
        """-2 log-likelihood, with no multinomial coefficient, as in MARK."""
        return self._solution.n2ll

    @property
    def k(self) -> int:
        """How many parameters the design can estimate: a confounded pair is one, and a boundary estimate counts."""
        return self._solution.k

    @property
    def n_eff(self) -> float:
        """The number of releases that have an interval after them."""
        releases = self.model._animals.releases
        return int(releases) if releases.is_integer() else releases

    @property
    def converged(self) -> bool:
        """Whether the search ended at a maximum."""
        return self._solution.converged

    @property
    def c_hat(self) -> float:
        """The factor by which variances are inflated for overdispersion."""
        return self._solution.uncertainty.c_hat

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return self.n2ll + 2 * self.k

    @property
    def aicc(self) -> float:
        """AIC corrected for the sample size `n_eff`; infinite if that is not above k + 1."""
        spare = self.n_eff - self.k - 1
        return self.aic + (2 * self.k * (self.k + 1) / spare if spare > 0 else math.inf)

    @property
    def qaic(self) -> float:
        """AIC with `n2ll` divided by `c_hat`. As in MARK, `k` does not count c-hat."""
        return self.n2ll / self.c_hat + 2 * self.k

    @property
    def qaicc(self) -> float:
        """AICc with `n2ll` divided by `c_hat`."""
        return self.qaic + (self.aicc - self.aic)

    def with_c_hat(self, c_hat: float) -> Self:
        """This fit with its standard errors, intervals and QAICc adjusted for overdispersion."""
        if not (isinstance(c_hat, int | float | np.number) and 1 <= c_hat < math.inf):
            raise JaxtagError(f"c_hat must be a number of at least 1, not {c_hat!r}. For an estimate below 1, use 1.")
        fit = copy.copy(self)
        fit._solution = self._solution._replace(uncertainty=self._solution.uncertainty._replace(c_hat=float(c_hat)))
        return fit

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct optima that were found, best first: `n2ll`, how many `starts` reached each, and `converged`."""
        return pd.DataFrame(list(self._solution.optima), columns=["n2ll", "starts", "converged"])

    @property
    def coef(self) -> pd.DataFrame:
        """The coefficients on the link scale, in the units of the user's covariates, with 95% intervals."""
        self._warn_unless_converged()
        return self._coef()

    def _coef(self) -> pd.DataFrame:
        to_user = self.model._structure.to_user
        estimate, se = to_user @ self._solution.coef, coefficient_errors(to_user, self._solution.uncertainty)
        half = normal_quantile(0.95) * se
        return self.model.terms.assign(estimate=estimate, se=se, lcl=estimate - half, ucl=estimate + half)

    @property
    def vcov(self) -> np.ndarray:
        """The covariance of the rows of `coef`, from the exact Hessian; NaN for those that have no standard error."""
        to_user, uncertainty = self.model._structure.to_user, self._solution.uncertainty
        known = ~np.isnan(coefficient_errors(to_user, uncertainty))
        return np.where(np.outer(known, known), uncertainty.covariance(to_user), np.nan)

    def real(self, name: str, *, level: float = 0.95) -> pd.DataFrame:
        """Each distinct value of a parameter: its labels, `estimate`, `se`, `lcl`, `ucl` and `status`.

        Continuous covariates are at their mean. `status` is "ok", "fixed", "boundary" or "confounded".
        """
        self._warn_unless_converged()
        return self._table(name, None, level)

    def predict(self, name: str, newdata: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """Like `real`, with a row for each row of `newdata`: a table, or a mapping, of the formula's variables."""
        self._warn_unless_converged()
        return self._table(name, {} if newdata is None else newdata, level)

    def _table(self, name: str, newdata: Any = None, level: float = 0.95) -> pd.DataFrame:
        asked = self.model._ask(name, newdata)
        return asked.labels.assign(**self._estimates(asked, level)._asdict())

    def _estimates(self, asked: "Asked", level: float = 0.95) -> Estimates:
        coef, uncertainty = self._solution.coef, self._solution.uncertainty
        if asked.derived is not None:
            return elementwise_estimates(*asked.derived, asked.inputs, coef, uncertainty, level)
        [(quantities, span)] = asked.inputs.values()
        return real_estimates(quantities, coef[span], uncertainty.part(span), level)

    def derive(self, function: Callable[..., Any], *, level: float = 0.95) -> pd.DataFrame:
        """A function of the real parameters, with its delta-method standard error and a symmetric interval.

        The function names the parameters that it needs, as in `lambda Phi: Phi.prod()`, and gets each as an array
        with the rows of `real`. With one argument of another name it gets a dict of them all. It may return one number
        or several.
        """
        self._warn_unless_converged()
        names, of_real = self.model._taken_by(function)
        tables = {name: self.model._ask(name) for name in names}
        inputs = {f"{name} {part}": each for name, asked in tables.items() for part, each in asked.inputs.items()}

        def of_inputs(values: dict[str, Any]) -> Any:
            real = {}
            for name, asked in tables.items():
                own = {part: values[f"{name} {part}"] for part in asked.inputs}
                real[name] = own[name] if asked.derived is None else call(asked.derived.function, own)
            return of_real(real)

        solution = self._solution
        return pd.DataFrame(function_estimates(of_inputs, inputs, solution.coef, solution.uncertainty, level)._asdict())

    def simulate(self, n: int = 1, *, seed: int | None = None) -> Batch:
        """`n` data sets with the real first releases and covariates, and fates drawn from the fitted model."""
        self._warn_unless_converged()
        return self.model._simulate(self._solution.coef, n, seed)

    @property
    def warnings(self) -> list[str]:
        """In words, whatever should not be taken at face value."""
        return cautions(self)

    def _warn_unless_converged(self) -> None:
        if not self.converged:
            warnings.warn(NOT_CONVERGED, JaxtagWarning, stacklevel=3)

    def states(self) -> pd.DataFrame:
        """The probability of each state on each occasion, given an animal's whole history.

        There is a row for each `row` of the data and each `time` from its first release to its removal or the end of
        the study, and a column for each state.
        """
        self._warn_unless_converged()
        return smoothed_states(self.model._structure, self._solution.coef)

    def profile(self, name: str, newdata: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """The table of `real`, or of `predict`, with profile-likelihood limits. They hold on a boundary too."""
        from jaxtag.models.profiles import profile

        return profile(self, name, newdata, level)

    def residuals(self, kind: str = "raw") -> pd.DataFrame:
        """Residuals by release and next encounter, with groups stacked and a last column for `never` seen again.

        `kind` is "raw" (observed minus expected), "pearson" or "deviance". Cells before the release are NaN. Zeros that
        the model forces are no sign of good fit: `forced` shows them, and `attrs["forced"]` lists them.
        """
        return self._residuals().table(kind)

    def expected(self) -> pd.DataFrame:
        """The counts that the fit expects in the cells of `residuals`."""
        table = self._residuals()
        return table.labelled(table.expected)

    def forced(self) -> Forced:
        """Which `cells`, `row_sums` and `column_sums` of the residuals this fit forces to zero."""
        return self._residuals().forced()

    def _residuals(self) -> Residuals:
        if not self.converged:
            warnings.warn(NOT_CONVERGED, JaxtagWarning, stacklevel=3)
        return Residuals(self)

    def gof(
        self, n: int = 1000, *, seed: int | None = 0, executor: Executor | None = None, progress: bool | None = None
    ) -> GoodnessOfFit:
        """Test the fit, and estimate c-hat, by refitting `n` simulated data sets as `Model.fit_batch` does."""
        return GoodnessOfFit(Bootstrap(self, n, seed, executor, progress))

    def diagnose(
        self, n: int = 1000, *, seed: int | None = 0, executor: Executor | None = None, progress: bool | None = None
    ) -> Diagnosis:
        """Test the residuals for four patterns of failed assumptions, against `n` simulated data sets."""
        return Diagnosis(Bootstrap(self, n, seed, executor, progress))

    def retention(self, *, level: float = 0.95) -> pd.DataFrame:
        """For `MarkLoss`: the probability that a living animal still has its `marks` at each `tagAge`."""
        from jaxtag.models.retention import retention

        self._warn_unless_converged()
        return retention(self, level)

    def plot(self, name: str, by: str | None = None) -> "Figure":
        """A parameter's estimates and intervals, along `by`: time, a group or a covariate of its formula."""
        from jaxtag.output import plots

        return plots.estimates(self, name, by)

    def plot_residuals(self, kind: str = "pearson") -> "Figure":
        """The matrix of `residuals` and its sums, hatched where the model forces them to zero."""
        from jaxtag.output import plots

        return plots.residuals(self._residuals(), kind)

    def plot_retention(self) -> "Figure":
        """The table of `retention` as curves with their intervals."""
        from jaxtag.output import plots

        return plots.retention(self.retention())

    def __repr__(self) -> str:
        from jaxtag.output import summaries

        return summaries.of_fit(self).text()

    def _repr_html_(self) -> str:
        from jaxtag.output import summaries

        return summaries.of_fit(self).html()
