"""One model fitted to many data sets, and the tables that are read from those fits."""

import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.data import Histories
from jaxtag.engine.abundance import counts_animals
from jaxtag.engine.model import BuiltModel, common_rows, unshared_classes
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
from jaxtag.fitting.pooling import Pools
from jaxtag.fitting.search.exploration import Starts
from jaxtag.formulas.levels import label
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
        tables = []
        for name in self.model.estimated:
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
            estimate=self.coef,
            se=self.se,
            lcl=self.coef - half,
            ucl=self.coef + half,
            status=np.where(np.isnan(self.se), "boundary", "ok"),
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

    def _real_truth(self, name: str) -> tuple[RealValues, np.ndarray]:
        """Rows that tell apart the values of both the fitted and the generating model, and the true value in each."""
        truth = self._truth
        if truth is None or name not in truth.model.names or unshared_classes([self.model, truth.model], name):
            return self.model.real_values(name), np.full(len(self.model.real_values(name).labels), np.nan)
        source, coef, spread = truth
        labels = common_rows([self.model, source], name)
        terms = RandomTerms(source.structure)
        pairs = zip(terms.terms, () if spread is None else spread, strict=False)
        drawn = {term.parameter for term, deviation in pairs if len(term.levels) and deviation > 0}
        in_session = source.population.sessions and counts_animals(source.family.derived.get(name))
        if in_session or drawn & {design.name for design in source.designs_of(name)}:
            # The number present in a session is random, like a new effect, so no one number is every replicate's truth.
            return self.model.real_values(name, labels), np.full(len(labels), np.nan)
        return self.model.real_values(name, labels), source.real_values(name, labels).values(coef)

    def _true_coefficients(self) -> np.ndarray:
        """Known where a parameter has the generating model's link and at least its terms."""
        truth = np.full(self.model.structure.size, np.nan)
        spread = {}
        if self._truth is not None:
            structure = self.model.structure
            source = self._truth.model.structure
            if self._truth.spread is not None:
                terms = RandomTerms(source)
                spread = dict(zip(terms.spread_labels(), terms.covariance.reported(self._truth.spread), strict=True))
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
        return np.append(truth[self._random.fixed], [spread.get(each, np.nan) for each in self._random.spread_labels()])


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
