"""One model's posteriors for many data sets, and the tables that are read from them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.bayes.batch import DataSets, sample_each, structure_of
from jaxtag.bayes.cautions import prior_cautions, quadrature_cautions
from jaxtag.bayes.convergence import ess_and_r_hat
from jaxtag.bayes.draws import moments_and_limits
from jaxtag.bayes.posterior import Sampled
from jaxtag.bayes.runs import Given, priors_of
from jaxtag.bayes.sampling import SamplerOptions
from jaxtag.engine.model import BuiltModel
from jaxtag.engine.random_effects.averaging import asks_for_levels
from jaxtag.engine.real_values import RealValues
from jaxtag.errors import JaxtagError
from jaxtag.fitting.intervals.wald import Estimates
from jaxtag.fitting.performance import performance
from jaxtag.limits import MAX_DRAWN_VALUES
from jaxtag.simulation.replicates import Replicates

# The numbers that a draw holds beside its coefficients.
_STATISTICS = 7


class SampledBatch:
    """`BatchPosterior` documents its arrays and tables."""

    def __init__(
        self, model: BuiltModel, data_sets: DataSets, posteriors: Mapping[int, Sampled], errors: dict[int, str]
    ) -> None:
        self.model = model
        self.data_sets = data_sets
        self.posteriors = posteriors
        self.errors = errors
        # Whatever rests on the design and the priors alone is the same in all.
        self.first = next(iter(posteriors.values()))
        self.converged = np.array([each in posteriors and posteriors[each].converged for each in range(len(data_sets))])

    def by_replicate(self, found: Sequence[np.ndarray], blank: Any = np.nan) -> np.ndarray:
        """[replicates, ...] from an array for each posterior."""
        stacked = np.full((len(self.data_sets), *found[0].shape), blank, dtype=found[0].dtype)
        stacked[list(self.posteriors)] = found
        return stacked

    def asked(self, name: str, newdata: Any) -> RealValues:
        structure = self.model.structure
        if structure.latent is not None and asks_for_levels(structure, self.model.sources(name), newdata):
            raise JaxtagError(
                f"a batch does not keep the effect of each {structure.latent.name}. Leave it out of newdata for a "
                "typical one, or sample the data set by itself."
            )
        return self.model.real_values(name, newdata)

    def _draws(self, asked: RealValues, index: int) -> np.ndarray:
        """[chains, draws, rows]"""
        return self.posteriors[index].draws_of(recounted(asked, self.model, self.data_sets, index))

    def values(self, asked: RealValues) -> np.ndarray:
        return self.by_replicate([np.concatenate(self._draws(asked, index)) for index in self.posteriors])

    def table(self, asked: RealValues, level: float) -> pd.DataFrame:
        found = []
        for index in self.posteriors:
            draws = self._draws(asked, index)
            ess, r_hat = ess_and_r_hat(draws)
            found.append(moments_and_limits(draws, level) | {"ess": ess, "r_hat": r_hat})
        columns = {name: self.by_replicate([each[name] for each in found]).ravel() for name in found[0]}
        replicate, row = np.divmod(np.arange(len(self.data_sets) * len(asked.labels)), len(asked.labels))
        table = asked.labels.take(row).reset_index(drop=True).assign(**columns, converged=self.converged[replicate])
        table.insert(table.shape[1] - 3, "status", self._status(self.first.status(asked)).ravel())
        table.insert(0, "replicate", replicate)
        return table

    def _status(self, shared: np.ndarray) -> np.ndarray:
        return self.by_replicate([shared] * len(self.posteriors), "failed")

    def _estimates(self, found: Sequence[Mapping[str, np.ndarray]], status: np.ndarray) -> Estimates:
        columns = {name: self.by_replicate([each[name] for each in found]) for name in found[0]}
        return Estimates(**columns, status=self._status(status))

    def summary(self, level: float) -> pd.DataFrame:
        def real(asked: RealValues) -> Estimates:
            found = [moments_and_limits(self._draws(asked, index), level) for index in self.posteriors]
            # A value that rests on its prior still has an estimate and an interval, which can be judged.
            return self._estimates(found, np.where(asked.fixed, "fixed", "ok").astype(object))

        found = [moments_and_limits(each.coefficients, level) for each in self.posteriors.values()]
        coefficients = self._estimates(found, np.full(self.first.terms.estimated, "ok", dtype=object))
        truth = self.data_sets.truth if isinstance(self.data_sets, Replicates) else None
        # To leave out the chains that mixed badly would be to choose among the data sets.
        used = np.isin(np.arange(len(self.data_sets)), list(self.posteriors))
        return performance(self.model, truth, used, real, coefficients)

    @property
    def run_cautions(self) -> list[str]:
        troubles = {index: each.mixing_cautions[0] for index, each in self.posteriors.items() if not each.converged}
        return run_cautions(len(self.data_sets), self.errors, troubles)

    @property
    def warnings(self) -> list[str]:
        posteriors = self.posteriors.values()
        strained = Counter(term for each in posteriors for term in each.strained)
        terms = [f"{term} (in {count:,} of the data sets)" for term, count in strained.items()]
        error = max(each.run.get("quadrature_error", 0) for each in posteriors)
        return self.run_cautions + prior_cautions(self.first, terms) + quadrature_cautions(error)


def recounted(asked: RealValues, model: BuiltModel, data_sets: DataSets, index: int) -> RealValues:
    """Values such as abundance rest on each data set's own counts as well as on its coefficients."""
    if asked.whole is None or asked.whole.pooled is None:
        return asked
    return asked.whole.pooled(structure_of(model, data_sets, index), None)


def run_cautions(count: int, errors: Mapping[int, str], troubles: Mapping[int, str]) -> list[str]:
    """Of so many data sets, those that could not be sampled and those whose chains are in doubt, with an example."""
    if len(errors) == count:
        raise JaxtagError(f"no data set can be sampled. The first: {errors[0]}")
    kinds = (
        (errors, "data sets could not be sampled (see `errors`)"),
        (troubles, "posteriors did not converge (see `converged`)"),
    )
    return [
        f"{len(reasons):,} of the {count:,} {text}. Number {min(reasons)}: {reasons[min(reasons)]}"
        for reasons, text in kinds
        if reasons
    ]


def sample_batch(
    model: BuiltModel,
    data_sets: DataSets,
    given: Given,
    options: SamplerOptions,
    executor: Executor | None,
    progress: bool | None,
) -> SampledBatch:
    """The work of `Model.sample_batch`."""
    draws = options.chains * options.draws
    priors = priors_of(model, given, options.centred, draws)
    if len(data_sets) > (most := MAX_DRAWN_VALUES // (draws * (model.structure.size + _STATISTICS))):
        raise JaxtagError(
            f"{draws:,} draws for each of {len(data_sets):,} data sets pass the limit of {MAX_DRAWN_VALUES:,} values. "
            f"Take fewer draws, or {most:,} data sets or fewer at a time."
        )
    posteriors = {}
    errors = {}
    for index, found in sample_each(model, data_sets, priors, options, executor, progress):
        if isinstance(found, str):
            errors[index] = found
        else:
            found.mixing_cautions  # noqa: B018  # now, while the other data sets are being sampled
            posteriors[index] = found
    run_cautions(len(data_sets), errors, {})
    return SampledBatch(model, data_sets, posteriors, dict(sorted(errors.items())))
