"""Draws of a model's coefficients, from its prior or its posterior, and the tables that are made of them."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.arguments import replicate_count, whole_number
from jaxtag.bayes.convergence import ess_and_r_hat
from jaxtag.bayes.uncaught import draws_of_values
from jaxtag.design.quantities import as_newdata
from jaxtag.engine.forecast import NewLevels, require_new_levels
from jaxtag.engine.model import BuiltModel
from jaxtag.engine.random_effects.averaging import asks_for_levels, with_loadings
from jaxtag.engine.random_effects.terms import RandomTerms
from jaxtag.engine.real_values import RealValues
from jaxtag.engine.user_function import UserFunction
from jaxtag.fitting.intervals.wald import normal_quantile
from jaxtag.simulation.replicates import Replicates, simulate

_VALUES_AT_ONCE = 4_000_000


class Drawn:
    """Draws of a built model. `Draws` documents the tables, and `priors` is a table of the priors."""

    def __init__(self, model: BuiltModel, coef: np.ndarray, deviations: np.ndarray, priors: pd.DataFrame) -> None:
        self.model = model
        self.data = model.data
        self.priors = priors
        self.terms = RandomTerms(model.structure)
        # Each [chains, draws, ...].
        self.internal = coef
        self.deviations = deviations

    @property
    def flat(self) -> np.ndarray:
        return self.internal.reshape(-1, self.internal.shape[2])

    @property
    def fixed_effects(self) -> np.ndarray:
        return self.internal @ self.model.structure.to_user[self.terms.fixed].T

    @property
    def coefficients(self) -> np.ndarray:
        """[chains, draws, rows of `coef`]"""
        return np.dstack([self.fixed_effects, self.deviations])

    @cached_property
    def coef(self) -> pd.DataFrame:
        return self.terms.coefficient_labels().assign(**_summary(self.coefficients))

    @property
    def effects(self) -> pd.DataFrame:
        return self.listed_effects

    @property
    def listed_effects(self) -> pd.DataFrame:
        """Those that are coefficients."""
        return self.terms.level_labels().assign(**_summary(self.internal[..., self.terms.random]))

    def table(self, name: str, newdata: Any = None, level: float = 0.95) -> pd.DataFrame:
        """A parameter's distinct values, or those for new data."""
        if newdata is None:
            return self._table(name, None, level)
        newdata = as_newdata(newdata)
        size = max(1, _VALUES_AT_ONCE // len(self.flat))
        parts = [newdata.iloc[first : first + size] for first in range(0, max(len(newdata), 1), size)]
        return pd.concat([self._table(name, part, level) for part in parts])

    def _table(self, name: str, newdata: Any, level: float) -> pd.DataFrame:
        asked = self.model.real_values(name, newdata)
        return self._table_of(asked, self._draws_for(name, newdata, asked), level)

    def _table_of(self, asked: RealValues, draws: np.ndarray, level: float) -> pd.DataFrame:
        columns = _summary(draws, level)
        mixing = {name: columns.pop(name) for name in ("ess", "r_hat")}
        return asked.labels.assign(**columns, status=self.status(asked), **mixing)

    def _draws_for(self, name: str, newdata: Any, asked: RealValues) -> np.ndarray:
        structure = self.model.structure
        if structure.latent is None or not asks_for_levels(structure, self.model.sources(name), newdata):
            return self.draws_of(asked)
        asked = with_loadings(structure, asked)
        effects, place = self.latent_draws(as_newdata(newdata)[structure.latent.name])
        found = np.empty((len(self.flat), len(place)))
        coef = self.flat.copy()
        for index, own in enumerate(effects):
            coef[:, self.terms.effect_slots] = own
            found[:, place == index] = asked.values(coef)[:, place == index]
        return np.where(asked.outside, np.nan, found).reshape(*self.internal.shape[:2], -1)

    def latent_draws(self, levels: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        """The effects [distinct levels, draws, terms] of some latent levels, and the place of each among those."""
        place, distinct = pd.factorize(levels)
        scores = np.random.default_rng(0).standard_normal((len(distinct), len(self.flat), len(self.terms.latent.terms)))
        return np.einsum("dij,gdj->gdi", [self.terms.latent_factor(each) for each in self.flat], scores), place

    def status(self, asked: RealValues) -> np.ndarray:
        confounded = asked.outside | self._confounded(asked)
        return np.where(asked.fixed, "fixed", np.where(confounded, "confounded", "ok")).astype(object)

    def _confounded(self, asked: RealValues) -> np.ndarray:
        return np.zeros(len(asked.labels), dtype=bool)

    def draws_of(self, asked: RealValues, generator: np.random.Generator | None = None) -> np.ndarray:
        """[chains, draws, rows], NaN where the design says nothing."""
        cells = sum(len(quantities.rows.offset) for quantities, _ in asked.inputs.values())
        parts = np.array_split(self.flat, min(1 + cells * len(self.flat) // _VALUES_AT_ONCE, len(self.flat)))
        generator = generator or np.random.default_rng(0)
        values = np.concatenate([draws_of_values(asked, part, generator) for part in parts])
        return np.where(asked.outside, np.nan, values.reshape(*self.internal.shape[:2], -1))

    def values(self, name: str, newdata: Any = None) -> np.ndarray:
        return np.concatenate(self._draws_for(name, newdata, self.model.real_values(name, newdata)))

    def forecast_draws(self, names: Sequence[str], newdata: Any) -> tuple[dict[str, RealValues], dict[str, np.ndarray]]:
        """The rows without their random terms, and their draws [draws of all chains, rows] with new effects."""
        forecast = NewLevels(self.model, names, newdata)
        require_new_levels([forecast])
        return forecast.typical, forecast.draws(self.flat, self.spread(np.arange(len(self.flat))))

    def forecast(self, name: str, newdata: Any, level: float) -> pd.DataFrame:
        typical, draws = self.forecast_draws([name], newdata)
        return self._table_of(typical[name], draws[name].reshape(*self.internal.shape[:2], -1), level)

    def derive(self, function: UserFunction, level: float = 0.95, new_effects: bool = False) -> pd.DataFrame:
        if new_effects:
            tables, draws = self.forecast_draws(function.names, function.newdata)
        else:
            tables = {name: self.model.real_values(name, function.newdata) for name in function.names}
            draws = {name: self.values(name, function.newdata) for name in function.names}
        labels, results = function.over_draws(draws)
        columns = _summary(results.reshape(*self.internal.shape[:2], -1), level)
        return labels.assign(**columns, status=self._status_of(function, tables, columns["se"]))

    def _status_of(self, function: UserFunction, tables: dict[str, RealValues], se: np.ndarray) -> np.ndarray:
        return np.where(se == 0, "fixed", np.where(np.isnan(se), "confounded", "ok")).astype(object)

    def replicates(self, n: int, seed: int | None, new_effects: bool = False) -> tuple[np.ndarray, Replicates]:
        generator = np.random.default_rng(None if seed is None else whole_number("seed", seed, 0))
        chosen = np.resize(self._order_of_simulation(generator), replicate_count(n))
        spread = self.spread(chosen) if self.terms.terms else None
        coef = self.flat[chosen]
        drawn = self.terms.held(spread, new_effects) if spread is not None and new_effects else None
        replicates = simulate(self.model, coef, len(coef), int(generator.integers(2**62)), spread=drawn)
        assert replicates.truth is not None
        replicates.truth = replicates.truth._replace(spread=spread)
        return coef, replicates

    def _order_of_simulation(self, generator: np.random.Generator) -> np.ndarray:
        """The draws of a prior are independent, so replicate i can come from draw i."""
        return np.arange(len(self.flat))

    def spread(self, chosen: np.ndarray) -> np.ndarray:
        """[chosen, hyperparameters] for some of the draws of all chains."""
        reported = np.concatenate(self.deviations)[chosen]
        return np.array([self.terms.covariance.unreported(each) for each in reported]) if reported.size else reported


def _summary(draws: np.ndarray, level: float = 0.95) -> dict[str, np.ndarray]:
    """The columns of a table, from draws [chains, draws, rows]."""
    ess, r_hat = ess_and_r_hat(draws)
    return moments_and_limits(draws, level) | {"ess": ess, "r_hat": r_hat}


def moments_and_limits(draws: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """Those of the columns that do not depend on the order of the draws."""
    normal_quantile(level)
    flat = np.concatenate(draws)
    # Taking off the first draw leaves a fixed value exact.
    changes = flat - flat[0]
    lower, upper = np.quantile(flat, [(1 - level) / 2, (1 + level) / 2], axis=0)
    estimate = flat[0] + changes.mean(axis=0)
    se = changes.std(axis=0, ddof=min(1, len(flat) - 1))
    return {"estimate": estimate, "se": se, "lcl": lower, "ucl": upper}
