"""Draws from a posterior, with what the sampler and the design say of them."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.bayes.cautions import mixing_cautions, prior_cautions, quadrature_cautions
from jaxtag.bayes.draws import Drawn
from jaxtag.bayes.latent import LatentPosterior
from jaxtag.bayes.predictive import CrossValidation, cross_validate
from jaxtag.bayes.priors.restoring import priors_in
from jaxtag.bayes.priors.sites import Priors
from jaxtag.bayes.sampling import Chains
from jaxtag.engine.model import BuiltModel
from jaxtag.engine.real_values import RealValues
from jaxtag.engine.user_function import UserFunction
from jaxtag.fitting.identifiability import Redundancy
from jaxtag.fitting.maximum_likelihood import estimator_of
from jaxtag.fitting.random_effects.cautions import model_cautions
from jaxtag.fitting.random_effects.solution import among_fixed
from jaxtag.numerics import CONFOUNDED_SHARE, DIFFERENCE_STEP, VALUE_ROUNDING, central_differences


class Sampled(Drawn):
    """`run` has the sampler's settings, and `strained` the terms that their default priors visibly move."""

    def __init__(
        self, model: BuiltModel, chains: Chains, priors: pd.DataFrame, run: dict[str, Any], strained: Sequence[str]
    ) -> None:
        super().__init__(model, chains.coef, chains.deviations, priors)
        self.statistics = chains.statistics
        self.run = run
        self.strained = list(strained)

    @cached_property
    def stated_priors(self) -> Priors | None:
        """A run sets those that it used. A saved posterior has only their table."""
        return priors_in(self.priors, self.model.structure)

    @cached_property
    def redundancy(self) -> Redundancy:
        return among_fixed(self.terms, estimator_of(self.model).first_redundancy)

    def _confounded(self, asked: RealValues) -> np.ndarray:
        return self._moves_on_ridge(asked.structural.values) | super()._confounded(asked)

    def _status_of(self, function: UserFunction, tables: dict[str, RealValues], se: np.ndarray) -> np.ndarray:
        def values(points: np.ndarray) -> np.ndarray:
            outside = function.outside_at(np.zeros((len(points), function.outside_count)))
            return function.at_each({name: asked.structural.values(points) for name, asked in tables.items()} | outside)

        return np.where(self._moves_on_ridge(values), "confounded", super()._status_of(function, tables, se))

    def _moves_on_ridge(self, values: Callable[[np.ndarray], np.ndarray]) -> Any:
        """Which of some values change along a direction that the design says nothing of."""
        point, directions = self.redundancy

        def slopes(along: np.ndarray | None) -> np.ndarray:
            return np.linalg.norm(central_differences(values, point, along, batched=True), axis=0)

        rounding = VALUE_ROUNDING / DIFFERENCE_STEP
        return bool(directions.size) and slopes(directions.T) > 10 * CONFOUNDED_SHARE * slopes(None) + rounding

    def _order_of_simulation(self, generator: np.random.Generator) -> np.ndarray:
        """Neighbours in a chain are alike, so a few replicates should come from all over the chains."""
        return generator.permutation(len(self.flat))

    @cached_property
    def _latent(self) -> LatentPosterior:
        return LatentPosterior(self.terms, self.flat)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_latent"}

    @property
    def effects(self) -> pd.DataFrame:
        if not self.terms.latent.terms:
            return self.listed_effects
        return pd.concat([each for each in (self.listed_effects, self._latent.table) if len(each)], ignore_index=True)

    def latent_draws(self, levels: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        groups, place = np.unique(self._latent.levels.groups_of(levels), return_inverse=True)
        return self._latent.draws(groups), place

    @cached_property
    def mixing_cautions(self) -> list[str]:
        return mixing_cautions(self, self.statistics, self.run["target_accept"])

    @property
    def converged(self) -> bool:
        return not self.mixing_cautions

    @property
    def warnings(self) -> list[str]:
        found = self.mixing_cautions + self.model.data_cautions + prior_cautions(self, self.strained)
        found += self.model.cautions_at(self.flat.mean(axis=0))
        if self.terms.terms:
            found += quadrature_cautions(float(self.run.get("quadrature_error", 0)))
            found += model_cautions(self.terms, self.flat.mean(axis=0))
        return found

    @cached_property
    def loo(self) -> CrossValidation:
        return cross_validate(self)
