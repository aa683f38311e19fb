"""Many data sets of one design, and one model's fits to them."""

from collections.abc import Iterator, Sequence
from typing import Any, overload

import numpy as np
import pandas as pd

from jaxtag.api.result import Holder, record_of
from jaxtag.data import Histories
from jaxtag.errors import JaxtagError
from jaxtag.fitting.batch import Solutions
from jaxtag.fitting.fitted_batch import FittedBatch
from jaxtag.fitting.performance import true_values
from jaxtag.simulation.random import Draw
from jaxtag.simulation.replicates import Replicates, Truth


class Batch(Holder[Replicates], Sequence[Histories]):
    """Simulated data sets. `batch[i]` is an ordinary data set, and `Model.fit_batch` fits them all."""

    def __init__(
        self, study: Histories, layout: str, symbols: tuple[str, ...], draws: Sequence[Draw], truth: Truth | None
    ) -> None:
        self._record = Replicates(study, layout, symbols, draws, truth)

    def __len__(self) -> int:
        return len(self._record)

    @overload
    def __getitem__(self, index: int) -> Histories: ...
    @overload
    def __getitem__(self, index: slice) -> "Batch": ...
    def __getitem__(self, index: int | slice) -> "Histories | Batch":
        members = range(len(self))[index]
        if not isinstance(members, range):
            return self._record.data_set(members)
        parts = [members] if members.step == 1 else [range(each, each + 1) for each in members]
        whole = self._record
        draws = [draw for part in parts for draw in whole.within(part)]
        truth = None if whole.truth is None else whole.truth.of_replicates(members)
        return Batch(whole.study, whole.layout, whole.symbols, draws, truth)

    def __iter__(self) -> Iterator[Histories]:
        return iter(self._record)

    def __repr__(self) -> str:
        return f"<Batch of {len(self):,} data sets simulated for the design of {self._record.study.source}>"

    def values(self, name: str) -> np.ndarray:
        """[replicates, rows] the true values that made each data set, by the `rows(name)` of the model that did."""
        if self._record.truth is None:
            raise JaxtagError("this batch was not simulated from a model, so it has no true values.")
        values = true_values(self._record.truth, name, None)
        return np.broadcast_to(values, (len(self), values.shape[-1])).copy()


def batch_of(replicates: Replicates) -> Batch:
    """Replicates as users hold them."""
    return Batch(replicates.study, replicates.layout, replicates.symbols, replicates.draws, replicates.truth)


def data_sets_of(batch: Any, method: str) -> Replicates | list[Histories]:
    """What a user gave to a method that takes many data sets."""
    if isinstance(batch, Batch) and len(batch):
        return record_of(batch)
    listed = list(batch) if np.iterable(batch) else []
    if not listed or not all(isinstance(each, Histories) for each in listed):
        raise JaxtagError(f"{method} takes what simulate returns, or a list of one or more data sets from jaxtag.read.")
    return listed


class BatchFit(Holder[FittedBatch]):
    """Fits of one model to many data sets, as arrays by replicate. `Model.fit_batch` makes one.

    `coef` and `se` are [replicates, coefficients], with the columns of `terms`; `n2ll` and `converged` are
    [replicates]. A data set that could not be fitted has NaN, and its reason in `errors`, a dict by replicate.
    """

    def __init__(self, model: Any, solutions: Solutions, truth: Truth | None) -> None:
        self.model, self._record = model, FittedBatch(record_of(model), solutions, truth)
        self.terms, self.coef, self.se = self._record.terms, self._record.coef, self._record.se
        self.n2ll, self.converged, self.errors = solutions.n2ll, solutions.converged, solutions.errors

    def __len__(self) -> int:
        return len(self.n2ll)

    def __repr__(self) -> str:
        return f"<BatchFit of {self._record.model.title}: {self.converged.sum():,} of {len(self):,} converged>"

    def real(self, name: str, *, level: float = 0.95) -> pd.DataFrame:
        """The rows of `Fit.real` for each `replicate`, with a column `converged`."""
        return self._record.table(self._record.model.real_values(name), level)

    def predict(self, name: str, newdata: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """The rows of `Fit.predict` for each `replicate`, with a column `converged`."""
        return self._record.table(self._record.model.real_values(name, {} if newdata is None else newdata), level)

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """How the estimates of the converged replicates compare with the truth that simulated them.

        There is a row for each real value (`scale` "real") and for each coefficient ("link"), with its `truth`, `mean`,
        `bias`, `rmse`, the `sd` of the estimates and their `median_se`. `coverage` is the share of the intervals that
        hold the truth, and `power` the share of replicates whose interval for a coefficient leaves out 0. `no_interval`
        is the share on a boundary or confounded, which `coverage` leaves out. The truth is NaN where the generating
        model has no such quantity, and for real data. Where each replicate has a truth of its own, as with new random
        effects, each is judged against that: `truth` is their mean, and `sd` is that of the errors.
        """
        return self._record.summary(level)


def batch_fit_of(model: Any, solutions: Solutions, data_sets: Replicates | Sequence[Histories]) -> BatchFit:
    """The fits to some data sets, as users hold them."""
    fits = BatchFit(model, solutions, data_sets.truth if isinstance(data_sets, Replicates) else None)
    record_of(fits).data_sets = data_sets
    return fits
