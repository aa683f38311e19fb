"""The result of fitting one model to many data sets."""

import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxtag.data import Histories
from jaxtag.design.levels import label
from jaxtag.design.quantities import distinct_quantities
from jaxtag.errors import JaxtagError, JaxtagWarning
from jaxtag.inference.batch import Solutions, solve_each
from jaxtag.inference.derived import elementwise_estimates
from jaxtag.inference.estimates import Estimates, coefficient_errors, normal_quantile, real_estimates
from jaxtag.inference.parallel import progress_bar
from jaxtag.inference.structure import Structure
from jaxtag.simulation.replicates import Batch, Truth, pool_data_sets

if TYPE_CHECKING:
    from jaxtag.models.model import Asked, Model


class BatchFit:
    """Fits of one model to many data sets, as arrays by replicate. `Model.fit_batch` makes one.

    `coef` and `se` are [replicates, coefficients], with the columns of `terms`; `n2ll` and `converged` are
    [replicates]. A data set that could not be fitted has NaN, and its reason in `errors`, a dict by replicate.
    """

    def __init__(self, model: "Model", solutions: Solutions, truth: Truth | None) -> None:
        self.model, self._solutions, self._truth = model, solutions, truth
        to_user = model._structure.to_user
        self.terms = model.terms
        self.coef, self.se = solutions.coef @ to_user.T, coefficient_errors(to_user, solutions.uncertainty)
        self.n2ll, self.converged, self.errors = solutions.n2ll, solutions.converged, solutions.errors

    def __len__(self) -> int:
        return len(self.n2ll)

    def __repr__(self) -> str:
        return (
            f"<BatchFit of {type(self.model).__name__} {self.model.name}: {self.converged.sum():,} of "
            f"{len(self):,} converged>"
        )

    def real(self, name: str, *, level: float = 0.95) -> pd.DataFrame:
        """The rows of `Fit.real` for each `replicate`, with a column `converged`."""
        return self._table(self.model._ask(name), level)

    def predict(self, name: str, newdata: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """The rows of `Fit.predict` for each `replicate`, with a column `converged`."""
        return self._table(self.model._ask(name, {} if newdata is None else newdata), level)

    def _table(self, asked: "Asked", level: float) -> pd.DataFrame:
        replicate, row = np.divmod(np.arange(len(self) * len(asked.labels)), len(asked.labels))
        columns = {name: values.ravel() for name, values in self._estimates(asked, level)._asdict().items()}
        table = asked.labels.take(row).reset_index(drop=True).assign(**columns, converged=self.converged[replicate])
        table.insert(0, "replicate", replicate)
        return table

    def _estimates(self, asked: "Asked", level: float) -> Estimates:
        coef, uncertainty = self._solutions.coef, self._solutions.uncertainty
        with np.errstate(invalid="ignore"):
            if asked.derived is not None:
                found = elementwise_estimates(*asked.derived, asked.inputs, coef, uncertainty, level)
            else:
                [(quantities, span)] = asked.inputs.values()
                found = real_estimates(quantities, coef[:, span], uncertainty.part(span), level)
        return found._replace(status=np.where(np.isnan(self.n2ll)[:, None], "failed", found.status))

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """How the estimates of the converged replicates compare with the truth that simulated them.

        There is a row for each real value (`scale` "real") and for each coefficient ("link"), with its `truth`, `mean`,
        `bias`, `rmse`, the `sd` of the estimates and their `median_se`. `coverage` is the share of the intervals that
        hold the truth, and `power` the share of replicates whose interval for a coefficient leaves out 0. `no_interval`
        is the share on a boundary or confounded, which `coverage` leaves out. The truth is NaN where the generating
        model has no such quantity, and for real data.
        """
        if not self.converged.any():
            raise JaxtagError("no replicate converged, so there is nothing to summarise.")
        tables = []
        for name in (*(design.name for design in self.model._structure.designs if design.size), *self.model._derived):
            asked, truth = self._real_truth(name)
            found = self._estimates(asked, level)
            rows = [
                ", ".join(f"{key}={label(value)}" for key, value in row.items() if pd.notna(value))
                for _, row in asked.labels.iterrows()
            ]
            table = pd.DataFrame({"parameter": name, "term": rows, "scale": "real"}).assign(
                **self._measures(found, truth), power=np.nan
            )
            tables.append(table[~(found.status[self.converged] == "fixed").all(axis=0)])
        half = normal_quantile(level) * self.se
        found = Estimates(
            self.coef, self.se, self.coef - half, self.coef + half, np.where(np.isnan(self.se), "boundary", "ok")
        )
        power = (np.abs(self.coef) > half)[self.converged].mean(axis=0)
        tables.append(self.terms.assign(scale="link", **self._measures(found, self._true_coefficients()), power=power))
        return pd.concat(tables, ignore_index=True)

    def _measures(self, found: Estimates, truth: np.ndarray) -> dict[str, np.ndarray]:
        estimate, se, lower, upper, status = (array[self.converged] for array in found)
        estimate = np.where(status == "confounded", np.nan, estimate)
        covers = np.where(np.isnan(se) | np.isnan(truth), np.nan, (lower <= truth) & (truth <= upper))
        with warnings.catch_warnings():
            # A column that is NaN throughout has a mean of NaN, as it should.
            warnings.simplefilter("ignore", RuntimeWarning)
            mean = np.nanmean(estimate, axis=0)
            return {
                "truth": truth,
                "mean": mean,
                "bias": mean - truth,
                "rmse": np.sqrt(np.nanmean((estimate - truth) ** 2, axis=0)),
                "sd": np.nanstd(estimate, axis=0, ddof=1),
                "median_se": np.nanmedian(se, axis=0),
                "coverage": np.nanmean(covers, axis=0),
                "no_interval": np.isnan(se).mean(axis=0),
            }

    def _real_truth(self, name: str) -> tuple["Asked", np.ndarray]:
        """Rows that tell apart the values of both the fitted and the generating model, and the true value in each."""
        if self._truth is None or name not in (*self._truth.model._structure.by_name, *self._truth.model._derived):
            return self.model._ask(name), np.full(len(self.model._ask(name).labels), np.nan)
        source, coef = self._truth
        designs = [each._structure.by_name[part][0] for each in (self.model, source) for part in each._sources(name)]
        labels, _ = distinct_quantities(designs)
        return self.model._ask(name, labels), source._ask(name, labels).values(coef)

    def _true_coefficients(self) -> np.ndarray:
        """Known where a parameter has the generating model's link and at least its terms."""
        truth = np.full(len(self.terms), np.nan)
        if self._truth is not None:
            structure, source = self.model._structure, self._truth.model._structure
            coef = source.to_user @ self._truth.coef
            for design, span in zip(structure.designs, structure.spans, strict=False):
                true_design, true_span = source.by_name.get(design.name, (None, None))
                if (
                    true_design
                    and (true_design.transform, true_design.formula.offsets)
                    == (design.transform, design.formula.offsets)
                    and set(true_design.columns) <= set(design.columns)
                ):
                    known = dict(zip(true_design.columns, coef[true_span], strict=True))
                    truth[span] = [known.get(column, 0.0) for column in design.columns]
        return truth


def fit_batch(
    model: "Model", data_sets: Sequence[Histories], executor: Executor | None, progress: bool | None
) -> BatchFit:
    """The work of `Model.fit_batch`."""
    if not isinstance(data_sets, Batch):
        data_sets = list(data_sets) if np.iterable(data_sets) else []
    if not len(data_sets) or not (
        isinstance(data_sets, Batch) or all(isinstance(each, Histories) for each in data_sets)
    ):
        raise JaxtagError("fit_batch takes what simulate returns, or a list of one or more data sets from jaxtag.read.")
    if model._structure.has_random_terms:
        raise JaxtagError(
            "fit_batch cannot integrate out random terms. Call fit on each data set, or use fixed effects."
        )
    batch = data_sets if isinstance(data_sets, Batch) else None

    def pooler(members: range) -> tuple[Structure, Any]:
        pool, counts = (
            batch._pooled(members)
            if batch
            else pool_data_sets(data_sets[members.start : members.stop], model.process.layout)
        )
        return model._on(pool), counts

    rows = batch._rows() if batch else np.array([len(each) for each in data_sets])
    start = model._estimator.start(model._structure)
    with progress_bar("Fitting data sets", len(rows), progress) as advance:
        solutions = solve_each(pooler, rows, start, model.default_starts, model._redundancy, executor, advance)
    if solutions.errors:
        index, reason = next(iter(solutions.errors.items()))
        message = (
            f"{len(solutions.errors)} of the data sets could not be fitted (see `errors`). Number {index}: {reason}"
        )
        warnings.warn(message, JaxtagWarning, stacklevel=3)
    if stalled := len(rows) - len(solutions.errors) - int(solutions.converged.sum()):
        warnings.warn(
            f"{stalled} of the {len(rows)} fits did not converge (see `converged`).", JaxtagWarning, stacklevel=3
        )
    return BatchFit(model, solutions, batch._truth if batch else None)
