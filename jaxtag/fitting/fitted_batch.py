"""One model fitted to many data sets, and the tables that are read from those fits."""

import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.data import Histories
from jaxtag.engine.model import BuiltModel
from jaxtag.engine.random_effects.terms import RandomTerms
from jaxtag.engine.real_values import RealValues
from jaxtag.engine.runtime.parallel import progress_bar
from jaxtag.engine.structure import Structure
from jaxtag.errors import JaxtagError, JaxtagWarning
from jaxtag.fitting.batch import Solutions, solve_each
from jaxtag.fitting.intervals.choice import usual_name
from jaxtag.fitting.intervals.delta_method import estimates_of
from jaxtag.fitting.intervals.quantity import scale_of
from jaxtag.fitting.intervals.wald import Estimates, coefficient_errors, normal_quantile
from jaxtag.fitting.maximum_likelihood import Solution, estimator_of
from jaxtag.fitting.performance import performance
from jaxtag.fitting.pooling import Pools
from jaxtag.fitting.search.exploration import Starts
from jaxtag.limits import MAX_BATCH_VALUES
from jaxtag.simulation.replicates import Replicates, Truth, pool_data_sets

_ROWS_BY_SETS = 1_000_000


class FittedBatch:
    """`BatchFit` documents its arrays and tables."""

    def __init__(self, model: BuiltModel, solutions: Solutions, truth: Truth | None) -> None:
        self.model = model
        self.solutions = solutions
        self._truth = truth
        self._random = RandomTerms(model.structure)
        self.terms = self._random.coefficient_labels()
        to_user = model.structure.to_user[self._random.fixed]
        self.coef = solutions.coef @ to_user.T
        self.se = coefficient_errors(to_user, solutions.uncertainty)
        if solutions.spread is not None:
            self.coef, self.se = np.concatenate([[self.coef, self.se], solutions.spread], axis=2)
        self.n2ll = solutions.n2ll
        self.converged = solutions.converged
        self.data_sets: Replicates | Sequence[Histories] = ()

    def table(self, asked: RealValues, level: float) -> pd.DataFrame:
        replicate, row = np.divmod(np.arange(len(self.n2ll) * len(asked.labels)), len(asked.labels))
        columns = {name: values.ravel() for name, values in self._estimates(asked, level)._asdict().items()}
        table = asked.labels.take(row).reset_index(drop=True).assign(**columns, converged=self.converged[replicate])
        table.insert(0, "replicate", replicate)
        return table.assign(interval=usual_name(scale_of(asked)))

    def _estimates(self, asked: RealValues, level: float) -> Estimates:
        coef = self.solutions.coef
        uncertainty = self.solutions.uncertainty
        with np.errstate(invalid="ignore"):
            if asked.whole is not None and asked.whole.pooled is not None:
                found = self._recounted(asked, level, range(len(coef)))
            else:
                found = estimates_of(asked, coef, uncertainty, level)
        return found._replace(status=np.where(np.isnan(self.n2ll)[:, None], "failed", found.status))

    def _recounted(self, asked: RealValues, level: float, members: range) -> Estimates:
        """Values such as abundance, which rest on each data set's own counts as well as on its coefficients."""
        assert asked.whole is not None and asked.whole.pooled is not None
        own = slice(members.start, members.stop)
        sets = len(members)
        sound = not np.isnan(self.n2ll[own]).any()
        if sets > 1 and not (sound and sets * _rows_of(self.data_sets)[own].sum() < _ROWS_BY_SETS):
            halves = [self._recounted(asked, level, half) for half in (members[: sets // 2], members[sets // 2 :])]
            return Estimates.joined(halves, np.concatenate)
        values = asked.whole.pooled(*_pool_of(self.model, self.data_sets, members)) if sound else asked
        return estimates_of(values, self.solutions.coef[own], self.solutions.uncertainty.of_replicates(own), level)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        if not self.converged.any():
            raise JaxtagError("no replicate converged, so there is nothing to summarise.")
        half = normal_quantile(level) * self.se
        coefficients = Estimates(
            estimate=self.coef,
            se=self.se,
            lcl=self.coef - half,
            ucl=self.coef + half,
            status=np.where(np.isnan(self.se), "boundary", "ok"),
        )
        return performance(self.model, self._truth, self.converged, partial(self._estimates, level=level), coefficients)


def _pool_of(model: BuiltModel, data_sets: Replicates | Sequence[Histories], members: range) -> tuple[Structure, Any]:
    if isinstance(data_sets, Replicates):
        pool, counts = data_sets.pooled(members)
    else:
        pool, counts = pool_data_sets(data_sets[members.start : members.stop], model.process.layout)
    return model.on(pool), counts


def _rows_of(data_sets: Replicates | Sequence[Histories]) -> np.ndarray:
    return data_sets.rows() if isinstance(data_sets, Replicates) else np.array([len(each) for each in data_sets])


def solve_batch(
    model: BuiltModel,
    data_sets: Replicates | Sequence[Histories],
    executor: Executor | None,
    progress: bool | None,
    parent: Solution | None = None,
) -> Solutions:
    """The maximum for each data set, with a warning of those that have none. `parent` is a fit to start from."""
    if len(data_sets) * (size := model.structure.size) ** 2 > MAX_BATCH_VALUES:
        raise JaxtagError(
            f"the covariances of {len(data_sets):,} fits of {size:,} coefficients pass the limit of "
            f"{MAX_BATCH_VALUES:,} values. Fit {MAX_BATCH_VALUES // size**2:,} data sets or fewer at a time."
        )
    pooler = partial(_pool_of, model, data_sets)
    rows = _rows_of(data_sets)
    start = estimator_of(model).start()
    redundancy = estimator_of(model).first_redundancy
    with progress_bar("Fitting data sets", len(rows), progress) as advance:
        if model.structure.has_random_terms:
            from jaxtag.fitting.random_effects import batch

            data_set = data_sets.data_set if isinstance(data_sets, Replicates) else data_sets.__getitem__
            terms = RandomTerms(model.structure)
            starts = Starts(model.family.default_starts)
            if parent is not None:
                start = np.clip(parent.coef, start - 4, start + 4)
                starts = Starts(1, exact=True)
            solutions = batch.solve_each(
                lambda index: model.on(data_set(index)), len(rows), terms, start, starts, redundancy, executor, advance
            )
        else:
            pools = Pools(pooler, rows)
            advance(len(pools.errors))
            starts = Starts(model.family.default_starts)
            solutions = solve_each(pools.portions(start), len(rows), starts, parent, redundancy, executor, advance)
            solutions = solutions._replace(errors=dict(sorted((pools.errors | solutions.errors).items())))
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
    return solutions
