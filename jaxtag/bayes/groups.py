"""The groups of ArviZ's container. Those that need further draws are computed when their values are first read."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import xarray

from jaxtag.bayes.arrays import DRAWS, dataset, named_draws
from jaxtag.bayes.arviz_versions import breaks_ties, inference_data
from jaxtag.bayes.cross_validation import history_logs
from jaxtag.bayes.draws import Drawn
from jaxtag.bayes.joint_density import prior_draws
from jaxtag.bayes.lazy import lazy
from jaxtag.bayes.outcomes import CellCounts, LaterEncounters
from jaxtag.bayes.posterior import Sampled
from jaxtag.bayes.priors.sites import Priors
from jaxtag.engine.composite import Composite

_MOST_VALUES = 25_000_000  # draws x observations
_PRIOR_DRAWS = 1000
# The seed of each random stream, after that of the run.
_PRIOR, _PRIOR_PREDICTIVE, _POSTERIOR_PREDICTIVE, _OBSERVED = range(4)


class _Observations:
    """One for each animal. Where those would be too many, the counts of `Model.observed`; and else there are none."""

    def __init__(self, drawn: Drawn, coef: np.ndarray) -> None:
        """`logs` [draws, animals] are the log probabilities of the animals' histories at `coef`."""
        self._model = drawn.model
        structure = drawn.model.structure
        animals = np.abs(drawn.data.freq)
        self.logs = None
        self.outcome: LaterEncounters | CellCounts | None = None
        if (animals % 1).any() or isinstance(structure, Composite):
            return
        # ArviZ takes each entry for one observation, so merged rows would give it a wrong LOO.
        if max(animals.sum(), len(animals)) * len(drawn.flat) <= _MOST_VALUES:
            logs, path_of = history_logs(structure, coef)
            # An animal released on the last occasion has probability 1 in every draw, whose tail ArviZ cannot smooth.
            is_listed = (np.abs(logs).max(axis=1) > 1e-12)[path_of]
            rows = np.repeat(np.arange(len(animals)), animals.astype(int) * is_listed)
            self.logs = logs[path_of[rows]].T
            self.outcome = LaterEncounters(structure, is_listed)
            self._name = "history"
            self._dimension = "animal"
            self._coordinates = {"animal": np.arange(len(rows)), "row": ("animal", rows)}
        elif (cells := CellCounts.of(structure)) and len(cells.labels) * len(drawn.flat) <= _MOST_VALUES:
            self.outcome = cells
            self._name = "counts"
            self._dimension = "cell"
            self._coordinates = {"cell": cells.labels}
        self._is_jittered = self.logs is not None and not breaks_ties()

    def group(self, values: Any, attributes: dict[str, str] | None = None) -> xarray.Dataset:
        """From values [observations], or [chains, draws, observations]."""
        dimensions = (*DRAWS, self._dimension)[-len(values.shape) :]
        return dataset(self._model, {self._name: (dimensions, values, attributes)}, self._coordinates)

    def observed(self) -> dict[str, xarray.Dataset]:
        if self.outcome is None:
            return {}
        values = self._for_arviz(self.outcome.observed, np.random.default_rng([0, _OBSERVED]))
        return {"observed_data": self.group(values, {"long_name": self.outcome.meaning})}

    def predictive(
        self, name: str, drawn: Callable[[], Drawn], shape: tuple[int, ...], seed: list[int]
    ) -> dict[str, xarray.Dataset]:
        """A replicate from each of the draws, whose [chains, draws] is `shape`."""
        outcome = self.outcome
        if outcome is None or not outcome.can_draw:
            return {}

        def replicated() -> np.ndarray:
            generator = np.random.default_rng(seed)
            return self._for_arviz(outcome.replicated(drawn().flat, generator), generator)

        values = lazy(replicated, (*shape, len(outcome.observed)), float if self._is_jittered else np.int64)
        return {name: self.group(values, {"long_name": outcome.meaning})}

    def _for_arviz(self, counts: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """The PIT of a count is uniform only if ties are broken at random (Czado et al. 2009, Biometrics 65)."""
        return counts + generator.uniform(-0.25, 0.25, counts.shape) if self._is_jittered else counts


def prior_data(prior: Drawn) -> Any:
    """The work of `Draws.idata`."""
    observations = _Observations(prior, prior.flat[:10])
    groups = {"prior": dataset(prior.model, *named_draws(prior))} | observations.observed()
    shape = prior.internal.shape[:2]
    return inference_data(
        groups | observations.predictive("prior_predictive", lambda: prior, shape, [0, _PRIOR_PREDICTIVE])
    )


def posterior_data(posterior: Sampled) -> Any:
    """The work of `Posterior.idata`."""
    model = posterior.model
    shape = posterior.internal.shape[:2]
    seed = int(posterior.run.get("seed", 0))
    variables, coordinates = named_draws(posterior)
    groups = {
        "posterior": dataset(model, variables, coordinates),
        "sample_stats": dataset(model, {name: (DRAWS, each) for name, each in posterior.statistics.items()}, {}),
    }
    observations = _Observations(posterior, posterior.flat)
    if observations.logs is not None:
        groups["log_likelihood"] = observations.group(observations.logs.reshape(*shape, -1))
    groups |= observations.observed()
    groups |= observations.predictive("posterior_predictive", lambda: posterior, shape, [seed, _POSTERIOR_PREDICTIVE])
    if (priors := posterior.stated_priors) is None:
        return inference_data(groups)

    prior_shape = 1, min(_PRIOR_DRAWS, len(posterior.flat))
    prior = cache(partial(_from_prior, posterior, priors, prior_shape[1], seed))
    of_prior = cache(lambda: named_draws(prior(), like=posterior)[0])
    later = {
        name: (dimensions, lazy(partial(_values_in, of_prior, name), prior_shape + values.shape[2:]))
        for name, (dimensions, values) in variables.items()
    }
    groups["prior"] = dataset(model, later, coordinates)
    groups |= observations.predictive("prior_predictive", prior, prior_shape, [seed, _PRIOR_PREDICTIVE])
    logs = cache(lambda: priors.log_densities(posterior.flat, posterior.spread(np.arange(len(posterior.flat)))))
    later = {name: (DRAWS, lazy(partial(_entry, logs, name), shape)) for name in priors.variables}
    groups["log_prior"] = dataset(model, later, {})
    return inference_data(groups)


def _from_prior(posterior: Sampled, priors: Priors, count: int, seed: int) -> Drawn:
    coef, deviations = prior_draws(priors, count, int(np.random.default_rng([seed, _PRIOR]).integers(2**62)))
    return Drawn(posterior.model, coef[None], deviations[None], posterior.priors)


def _entry(mapping: Callable[[], dict[str, Any]], name: str) -> Any:
    return mapping()[name]


def _values_in(variables: Callable[[], dict[str, Any]], name: str) -> np.ndarray:
    _, values = variables()[name]
    return values
