"""One model's posteriors for many data sets, and the calibration of its sampler."""

from typing import Any

import numpy as np
import pandas as pd

from jaxtag.api.result import Holder, Printed
from jaxtag.bayes.calibration import Ranks
from jaxtag.bayes.sampled_batch import SampledBatch
from jaxtag.output.page import Page


class BatchPosterior(Holder[SampledBatch]):
    """Posteriors of one model for many data sets, by replicate. `Model.sample_batch` makes one.

    `coef` and `se` are the posterior means and standard deviations [replicates, coefficients], with the columns of
    `terms`. `converged` [replicates] is as for a `Posterior`, and `priors` is a table of the priors that all share. A
    data set that could not be sampled has NaN, and its reason in `errors`, a dict by replicate.
    """

    def __init__(self, model: Any, record: SampledBatch) -> None:
        self.model = model
        self._record = record
        self.priors = record.first.priors
        self.terms = record.first.terms.coefficient_labels()
        tables = [each.coef for each in record.posteriors.values()]
        self.coef = record.by_replicate([each["estimate"].to_numpy() for each in tables])
        self.se = record.by_replicate([each["se"].to_numpy() for each in tables])
        self.converged = record.converged
        self.errors = record.errors

    def __len__(self) -> int:
        return len(self.converged)

    def __repr__(self) -> str:
        return f"<BatchPosterior of {self._record.model.title}: {self.converged.sum():,} of {len(self):,} converged>"

    @property
    def warnings(self) -> list[str]:
        """In words, whatever should not be taken at face value, and what to do about it."""
        return self._record.warnings

    def real(self, name: str, *, level: float = 0.95) -> pd.DataFrame:
        """The rows of `Posterior.real` for each `replicate`, with a column `converged`."""
        return self._record.table(self._record.asked(name, None), level)

    def predict(self, name: str, newdata: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """The rows of `Posterior.predict` for each `replicate`, with a column `converged`."""
        return self._record.table(self._record.asked(name, {} if newdata is None else newdata), level)

    def values(self, name: str, newdata: Any = None) -> np.ndarray:
        """The draws [replicates, draws of all chains, rows] behind `real(name)`, or `predict(name, newdata)`."""
        return self._record.values(self._record.asked(name, newdata))

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """How the posterior means and credible intervals compare with the truth, in the columns of `BatchFit.summary`.

        It takes every replicate that was sampled, whether or not it `converged`.
        """
        return self._record.summary(level)


class Calibration(Ranks, Printed):
    """Whether the sampler gives the right posteriors for data from the prior. `Model.calibrate` makes one.

    `table` has a row for each real value and each coefficient. Its `p_value` tests that the truth's ranks among the
    posterior draws are uniform, and its `mean_rank`, on a scale of 0 to 1, should be near 0.5. `ranks` is [data sets,
    rows of the table], each from 0 to `draws`. `converged` and `errors` are as for a `BatchPosterior`. `warnings` says
    if the smallest p-value is too small for a table of this length.
    """

    def plot(self) -> Any:
        """Histograms of the ranks, which should be flat. A slope shows bias, and a U too narrow a posterior."""
        from jaxtag.output.plots.ranks import ranks

        return ranks(self.table, self.ranks, self.draws)

    def _page(self) -> Page:
        sampled = len(self.ranks) - len(self.errors)
        page = Page().line(f"Calibration of {self.title}: ranks among {self.draws} draws, in {sampled:,} data sets")
        return page.table(self.table, 40, "table").warnings(self.warnings)
