"""The result of sampling one model."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxtag.data import Histories
from jaxtag.errors import JaxtagError
from jaxtag.inference.rank import Redundancy
from jaxtag.models import predictive
from jaxtag.models.draws import Draws
from jaxtag.models.posterior_cautions import mixing_cautions, prior_cautions
from jaxtag.models.result import Result
from jaxtag.output.page import Page

if TYPE_CHECKING:
    from jaxtag.inference.sampling import Chains
    from jaxtag.models.model import Asked, Model


class Posterior(Draws, Result):
    """Draws from a model's posterior. `Model.sample` makes one, and `print` shows its summary.

    In every table `estimate` is the posterior mean, `se` the posterior standard deviation, and `lcl` and `ucl` the
    central credible interval. `ess` is the bulk effective sample size, and `r_hat` the rank-normalised split R-hat.
    `priors` is a table of the priors that were used.
    """

    def __init__(
        self,
        model: "Model",
        chains: "Chains",
        priors: pd.DataFrame,
        run: dict[str, Any],
        strained: Sequence[str] = (),
    ) -> None:
        super().__init__(model, chains.coef, chains.deviations, priors)
        self._statistics, self._run, self._strained = chains.statistics, run, list(strained)

    @cached_property
    def _redundancy(self) -> Redundancy:
        return self._terms.among_fixed(self.model._redundancy)

    def _confounded(self, asked: "Asked") -> np.ndarray:
        point, directions = self._redundancy
        if not directions.size:
            return super()._confounded(asked)

        def slopes(along: np.ndarray) -> np.ndarray:
            return np.linalg.norm(asked.values(point + 1e-5 * along) - asked.values(point - 1e-5 * along), axis=0)

        return slopes(directions.T) > 1e-5 * slopes(np.eye(len(point)))

    @cached_property
    def _mixing_cautions(self) -> list[str]:
        return mixing_cautions(self)

    @property
    def converged(self) -> bool:
        """Whether the chains agree, hold enough effective draws, and had no divergence."""
        return not self._mixing_cautions

    @property
    def warnings(self) -> list[str]:
        """In words, whatever should not be taken at face value, and what to do about it."""
        return self._mixing_cautions + prior_cautions(self)

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ: an `InferenceData` under 0.23, and a `DataTree` under 1.x.

        The posterior holds the real parameters, `coef`, `effects`, and standard deviations such as `sd_Phi_time`. The
        log-likelihood has an entry for each animal, and is left out if frequencies are fractions or animals very many.
        """
        from jaxtag.models.posterior_arrays import inference_data_of

        return inference_data_of(self)

    @cached_property
    def _loo(self) -> predictive.LeaveOneOut:
        return predictive.cross_validate(self)

    def loo(self) -> predictive.LeaveOneOut:
        """Leave-one-out cross-validation over animals: `elpd`, its `se`, `p_loo`, `looic` and `pointwise`."""
        predictive.warn_of(self._loo.warnings)
        return self._loo

    def compare(self, *others: "Posterior") -> pd.DataFrame:
        """This posterior and others of the same data, ranked by `loo`, best first.

        `delta` is the loss of `elpd` against the best, `delta_se` its standard error, and `weight` the stacking weight.
        The index is each posterior's place in the call, from 0 for this one.
        """
        if not all(isinstance(each, Posterior) for each in others):
            raise JaxtagError(
                "compare takes posteriors, as in one.compare(other, third). Call .sample() on each first."
            )
        return predictive.compare([self, *others])

    def check(
        self, n: int = 200, *, statistic: Callable[[Histories], float] | None = None, seed: int = 0
    ) -> predictive.PredictiveCheck:
        """A posterior predictive check on `n` simulated data sets. A `p_value` near 0 says that the model fits badly.

        The discrepancy is Freeman and Tukey's, on a table like the m-array, or `statistic`, a function of a data set.
        """
        return predictive.check(self, n, statistic, seed)

    def plot(self, name: str, by: str | None = None) -> Any:
        """A parameter's estimates with their credible intervals."""
        from jaxtag.output import plots

        return plots.estimates(self, name, by=by)

    def _page(self, most: int | None = 60) -> Page:
        chains, draws, _ = self._internal.shape
        page = Page().heading(f"Posterior of {type(self.model).__name__} {self.model.name}")
        page.line(
            f"{self.data.source}: {chains} chain{'s' * (chains > 1)} of {draws:,} draws after {self._run['warmup']:,} "
            f"of warm-up, {self._statistics['diverging'].sum():,} divergent"
        )
        return self._add_tables(page, most).warnings(self.warnings)
