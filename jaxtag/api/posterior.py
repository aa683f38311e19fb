"""The results of sampling one model."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.api.batch import Batch, batch_of
from jaxtag.api.result import Holder, Printed, Result, record_of
from jaxtag.bayes import predictive
from jaxtag.bayes.draws import Drawn
from jaxtag.bayes.posterior import Sampled
from jaxtag.bayes.sampling import Chains
from jaxtag.data import Histories
from jaxtag.engine.user_function import UserFunction
from jaxtag.errors import JaxtagError
from jaxtag.output import summaries
from jaxtag.output.page import Page


class LeaveOneOut(predictive.CrossValidation):
    """`elpd` is the summed log probability of each animal's history with that animal left out; higher is better.

    `se` is its standard error, `p_loo` the effective number of parameters, and `n` the number of animals that could
    be seen again. `pointwise` has, for each row of the data, its `animals` and the `elpd` and `pareto_k` of one.
    """

    def __repr__(self) -> str:
        text = f"elpd {self.elpd:.2f} (se {self.se:.2f}), p_loo {self.p_loo:.2f}, LOOIC {self.looic:.2f}"
        return Page().line(f"Leaving out each of {self.n:,.10g} animals: {text}").warnings(self.warnings).text()


class Draws(Holder[Any], Printed):
    """Draws of a model's parameters. `Model.sample_prior` makes those of the prior; see also `Posterior`.

    In every table `estimate` is the mean of the draws and `se` their standard deviation, and `lcl` and `ucl` are
    quantiles. `ess` is the bulk effective sample size, and `r_hat` the rank-normalised split R-hat. `priors` is a
    table of the priors.
    """

    def __init__(self, model: Any, drawn: Drawn) -> None:
        self.model, self._record, self.priors = model, drawn, drawn.priors

    @property
    def data(self) -> Histories:
        """The model's data."""
        return self._record.data

    @property
    def coef(self) -> pd.DataFrame:
        """The fixed effects on the link scale in the user's units, then any standard deviations and correlations."""
        return self._record.coef.copy()

    @property
    def effects(self) -> pd.DataFrame:
        """How far each `level` of each random term lies from the typical value, on the link scale."""
        return self._record.effects

    def real(self, name: str, *, level: float = 0.95) -> pd.DataFrame:
        """Each distinct value of a parameter, with continuous covariates at their mean.

        `status` is "ok", "fixed", or "confounded" for a value that the data cannot determine, which rests on the prior.
        """
        return self._record.table(name, None, level)

    def predict(
        self, name: str, newdata: Any = None, *, level: float = 0.95, new_effects: bool = False
    ) -> pd.DataFrame:
        """Like `real`, with a row for each row of `newdata`. Leave out a random term's variable for a typical level.

        With `new_effects` it is a forecast for levels that were not observed, as in `Fit.predict`.
        """
        if new_effects:
            return self._record.forecast(name, newdata, level)
        return self._record.table(name, {} if newdata is None else newdata, level)

    def values(self, name: str, newdata: Any = None, *, new_effects: bool = False) -> np.ndarray:
        """The draws [draws of all chains, rows] behind `real(name)`, or behind `predict(name, newdata)`."""
        if new_effects:
            return self._record.forecast_draws([name], newdata)[1][name]
        return self._record.values(name, newdata)

    def derive(
        self,
        function: Callable[..., Any],
        newdata: Any = None,
        *,
        outside: Mapping[str, Any] | None = None,
        level: float = 0.95,
        new_effects: bool = False,
    ) -> pd.DataFrame:
        """A function of the real parameters and any `outside` estimates, taken at each draw. See `Fit.derive`."""
        newdata = {} if new_effects and newdata is None else newdata
        asked = UserFunction(function, self._record.model.names, newdata, outside)
        return self._record.derive(asked, level, new_effects)

    def simulate(self, n: int = 1, *, seed: int | None = None, new_effects: bool = False) -> Batch:
        """`n` predictive data sets, each from another of the draws. See `Fit.simulate`.

        Replicate i of a prior sample comes from draw i, and those of a posterior from draws taken at random. The
        batch's `values` are those that made each.
        """
        return batch_of(self._record.replicates(n, seed, new_effects)[1])

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ, as the groups `prior`, `prior_predictive` and `observed_data` of `Posterior.idata`."""
        from jaxtag.bayes.groups import prior_data

        return prior_data(self._record)

    def _page(self) -> Page:
        return summaries.of_prior(self._record)


class Posterior(Draws, Result):
    """Draws from a model's posterior. `Model.sample` makes one, and `print` shows its summary.

    In every table `estimate` is the posterior mean, `se` the posterior standard deviation, and `lcl` and `ucl` the
    central credible interval. `ess` is the bulk effective sample size, and `r_hat` the rank-normalised split R-hat.
    `priors` is a table of the priors that were used.
    """

    def __init__(
        self, model: Any, chains: Chains, priors: pd.DataFrame, run: dict[str, Any], strained: Sequence[str] = ()
    ) -> None:
        super().__init__(model, Sampled(record_of(model), chains, priors, run, strained))

    @property
    def converged(self) -> bool:
        """Whether the chains agree, hold enough effective draws, and had no divergence."""
        return self._record.converged

    @property
    def warnings(self) -> list[str]:
        """In words, whatever should not be taken at face value, and what to do about it."""
        return self._record.warnings

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ: an `InferenceData` under 0.23, and a `DataTree` under 1.x.

        The `posterior` and the `prior` hold the real parameters, `coef`, `effects`, and standard deviations such as
        `sd_Phi_time`. The `log_likelihood`, the `observed_data` and the two predictive groups have an entry for each
        animal, unless frequencies are fractions or animals very many, or the model is joint or imputes. The predictive
        groups, the `prior` and the `log_prior` are computed when their values are first read.
        """
        from jaxtag.bayes.groups import posterior_data

        return posterior_data(self._record)

    @property
    def parts(self) -> pd.DataFrame:
        """For a `Joint`: each part, as in `Fit.parts`, with its `n2ll` at the posterior mean of the coefficients."""
        return self._record.model.shares(self._record.flat.mean(axis=0))

    def loo(self) -> LeaveOneOut:
        """Leave-one-out cross-validation over animals: `elpd`, its `se`, `p_loo`, `looic` and `pointwise`."""
        predictive.warn_of(self._record.loo.warnings)
        return LeaveOneOut(**vars(self._record.loo))

    def compare(self, *others: "Posterior") -> pd.DataFrame:
        """This posterior and others of the same data, ranked by `loo`, best first.

        `delta` is the loss of `elpd` against the best, `delta_se` its standard error, and `weight` the stacking weight.
        The index is each posterior's place in the call, from 0 for this one.
        """
        if not all(isinstance(each, Posterior) for each in others):
            raise JaxtagError(
                "compare takes posteriors, as in one.compare(other, third). Call .sample() on each first."
            )
        records = [record_of(each) for each in (self, *others)]
        return predictive.compare(records, [each.loo for each in records], [each.converged for each in records])

    def check(
        self, n: int = 200, *, statistic: Callable[[Histories], float] | None = None, seed: int = 0
    ) -> predictive.PredictiveCheck:
        """A posterior predictive check on `n` simulated data sets. A `p_value` near 0 says that the model fits badly.

        The discrepancy is Freeman and Tukey's, on a table like the m-array, or `statistic`, a function of a data set.
        """
        return predictive.check(self._record, n, statistic, seed)

    def plot(self, name: str, by: str | None = None) -> Any:
        """A parameter's estimates with their credible intervals."""
        from jaxtag.output import plots

        return plots.estimates(self._record, name, by=by)

    def _page(self) -> Page:
        return summaries.of_posterior(self._record)


def posterior_of(model: Any, sampled: Sampled) -> Posterior:
    """A run's draws, as users hold them."""
    posterior = Posterior.__new__(Posterior)
    Draws.__init__(posterior, model, sampled)
    return posterior
