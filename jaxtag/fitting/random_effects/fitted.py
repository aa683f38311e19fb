"""The result of fitting a model with random terms."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtag.design.quantities import as_newdata
from jaxtag.engine.random_effects.averaging import asks_for_levels, with_loadings
from jaxtag.engine.random_effects.terms import RandomTerms
from jaxtag.engine.runtime.parallel import progress_bar
from jaxtag.fitting.cautions import require_maximum
from jaxtag.fitting.fitted import Fitted
from jaxtag.fitting.intervals.choice import DOUBTFUL_PROFILE, DOUBTFUL_WALD, PROFILE, Chosen, method_of
from jaxtag.fitting.intervals.delta_method import estimates_of
from jaxtag.fitting.intervals.subjects import Subject
from jaxtag.fitting.intervals.wald import coefficient_errors, normal_quantile
from jaxtag.fitting.random_effects.cautions import integration_cautions, model_cautions, spread_cautions
from jaxtag.fitting.random_effects.conditional import Grouped, Plain
from jaxtag.fitting.random_effects.latent import Levels
from jaxtag.fitting.random_effects.marginal import Marginal
from jaxtag.fitting.random_effects.predictive import FitDraws, LinearMixedModel
from jaxtag.fitting.random_effects.profiles import Profiles
from jaxtag.fitting.random_effects.search import search
from jaxtag.fitting.random_effects.solution import mode_at, spread_estimates
from jaxtag.fitting.search.solver import MAX_ITERATIONS

# Values of one table, and values times rows of data.
_MOST_UNASKED = 12
_MOST_ROWS_UNASKED = 20_000


class _Latent(NamedTuple):
    """The effects of the levels that are not coefficients."""

    levels: Levels
    labels: pd.DataFrame
    mean: np.ndarray  # [terms, groups]
    cov_factor: np.ndarray  # [terms, groups, directions] along those of the coefficients, then their own


class FittedWithRandomTerms(Fitted):
    """`RandomEffectsFit` documents its tables."""

    @cached_property
    def terms(self) -> RandomTerms:
        return RandomTerms(self.model.structure)

    @property
    def _random(self) -> Mapping[str, np.ndarray]:
        assert self.solution.random is not None
        return self.solution.random

    @property
    def spread(self) -> np.ndarray:
        return self._random.get("spread", self._random["deviations"])

    @property
    def effective_parameters(self) -> dict[str, float]:
        titles = [self.terms.terms[index].title for index in self.terms.curves]
        return dict(zip(titles, self._random["effective"].tolist(), strict=True)) if titles else {}

    @cached_property
    def _marginal(self) -> Marginal:
        if "quadrature" not in self._random:
            return self._laplace()
        return Marginal.of(self.terms, lambda: self.model.layout, int(self._random["quadrature"][0]))

    def _laplace(self) -> Marginal:
        return Marginal(Plain(self.model.layout.objective(self.model.structure), self.terms), self.terms)

    @cached_property
    def _profiles(self) -> Profiles:
        return Profiles(self._marginal, self._marginal.point_of(self.solution.coef, self.spread))

    @cached_property
    def _profiles_of_levels(self) -> Profiles:
        """Quadrature leaves no effect to hold, so the value of one of its levels is profiled by Laplace's method."""
        marginal = self._laplace()
        start = marginal.off_boundaries(self._profiles.point)
        return Profiles(marginal, marginal.folded(search(marginal, start, MAX_ITERATIONS).point))

    @cached_property
    def limits(self) -> np.ndarray:
        """[spread, 2] the 95% profile limits of the standard deviations and the correlations."""
        if self.c_hat == 1 and "limits" in self._random:
            return self._random["limits"]
        return self._profiles.of_spread(normal_quantile(0.95) * np.sqrt(self.c_hat))

    def __getstate__(self) -> dict[str, Any]:
        compiled = "_marginal", "_profiles", "_profiles_of_levels"
        return {name: value for name, value in super().__getstate__().items() if name not in compiled}

    @property
    def coef(self) -> pd.DataFrame:
        estimate, se = spread_estimates(self.terms, self.solution)
        fixed = super().coef.iloc[self.terms.fixed, 2:].to_numpy()
        numbers = np.vstack([fixed, np.column_stack([estimate, se * np.sqrt(self.c_hat), self.limits])])
        return self.terms.coefficient_labels().assign(
            **dict(zip(("estimate", "se", "lcl", "ucl"), numbers.T, strict=True))
        )

    @property
    def vcov(self) -> np.ndarray:
        to_user = self.model.structure.to_user[self.terms.fixed]
        uncertainty = self.solution.uncertainty
        root = np.vstack([to_user @ uncertainty.root, self._random["deviation_root"]])
        known = ~np.isnan(
            np.append(coefficient_errors(to_user, uncertainty), spread_estimates(self.terms, self.solution)[1])
        )
        return np.where(np.outer(known, known), self.c_hat * root @ root.T, np.nan)

    @property
    def effects(self) -> pd.DataFrame:
        listed = self.terms.level_labels().join(super().coef.iloc[self.terms.random, 2:].reset_index(drop=True))
        if not self.terms.latent.terms:
            return listed
        levels, labels, mean, cov_factor = self._latent
        estimate = mean[:, levels.group].ravel()
        se = np.sqrt(self.c_hat * np.sum(cov_factor**2, axis=2))[:, levels.group].ravel()
        half = normal_quantile(0.95) * se
        latent = labels.assign(estimate=estimate, se=se, lcl=estimate - half, ucl=estimate + half)
        return pd.concat([listed, latent], ignore_index=True) if len(listed) else latent

    @cached_property
    def _latent(self) -> _Latent:
        likelihood = self._marginal.likelihood
        assert isinstance(likelihood, Grouped)
        inputs = mode_at(self._marginal, self._profiles.point).inputs
        effects = likelihood.effects(inputs, self._random["input_root"])
        levels = Levels.of(likelihood.quadrature.groups)
        return _Latent(
            levels=levels,
            labels=levels.table(likelihood.quadrature.groups),
            mean=effects.mean,
            cov_factor=np.dstack([effects.slopes, effects.cov_factor]),
        )

    def table(self, name: str, newdata: Any = None, level: float = 0.95, interval: Any = None) -> pd.DataFrame:
        """New data that name latent levels get the values of those levels, with Wald limits."""
        if not asks_for_levels(self.model.structure, self.model.sources(name), newdata):
            return super().table(name, newdata, level, interval)
        latent = self._latent
        uncertainty = self.solution.uncertainty
        newdata = as_newdata(newdata)
        slots = self.terms.effect_slots
        groups = latent.levels.groups_of(newdata[latent.levels.name])
        parts = []
        for group in np.unique(groups):
            asked = with_loadings(self.model.structure, self.model.real_values(name, newdata[groups == group]))
            coef = self.solution.coef.copy()
            coef[slots] = latent.mean[:, group]
            root = np.pad(uncertainty.root, ((0, 0), (0, len(slots))))
            root[slots] = latent.cov_factor[:, group]
            found = estimates_of(asked, coef, uncertainty._replace(root=root), level)
            parts.append(asked.labels.assign(**found._asdict(), interval="wald"))
        return pd.concat(parts).iloc[np.argsort(np.argsort(groups, kind="stable"))]

    def draws(self, count: int, generator: np.random.Generator) -> FitDraws:
        likelihood = (self._marginal if self.terms.latent.terms else self._laplace()).likelihood
        model = LinearMixedModel(likelihood, self.terms, self.solution.coef, self.spread, self.c_hat)
        return model.draws(count, generator)

    def chosen(
        self, subject: Subject, level: float, interval: Any, name: str | None = None, first: int | None = None
    ) -> Chosen:
        """Each profile integrates the effects out many times, so only a few are found unasked."""
        if (method := method_of(interval)) == "profile":
            require_maximum(self.solution, "A profile interval")
        found = super().chosen(subject, level, "wald" if method == "profile" else method, name, first)
        rows = np.flatnonzero((subject.profilable if method == "profile" else found.interval == DOUBTFUL_WALD)[:first])
        is_slow = len(rows) > _MOST_UNASKED or len(rows) * len(self.data) > _MOST_ROWS_UNASKED
        if not len(rows) or not self.converged or (method == "auto" and is_slow):
            return found
        lower = found.lcl.copy()
        upper = found.ucl.copy()
        used = found.interval.copy()
        quantile = np.sqrt(normal_quantile(level) ** 2 * self.c_hat + self.intervals.spike)
        profiled = DOUBTFUL_PROFILE if self.intervals.spike else PROFILE
        kept = {} if name is None else self._found
        outside = len(self.solution.coef) - self.model.structure.size
        with progress_bar("Profiling intervals", len(rows), None) as advance, np.errstate(all="ignore"):
            for row in rows.tolist():
                if (name, row, level) not in kept:
                    by_level = subject.gradients[row, self._marginal.likelihood.grouped.columns].any()
                    profiles = self._profiles_of_levels if by_level else self._profiles
                    kept[name, row, level] = profiles.of_quantity(
                        subject.quantity, row, found.se[row], quantile, outside
                    )
                ends = kept[name, row, level]
                used[row] = DOUBTFUL_WALD if np.isnan(ends).any() else profiled
                if used[row] == profiled:
                    lower[row] = min(ends[0], found.estimate[row])
                    upper[row] = max(ends[1], found.estimate[row])
                advance(1)
        return found._replace(lcl=subject.limited(lower, found.estimate), ucl=upper, interval=used)

    @cached_property
    def _found(self) -> dict[tuple, np.ndarray]:
        return {}

    @cached_property
    def _cautions(self) -> list[str]:
        found = integration_cautions(self.terms, self._random) + model_cautions(self.terms, self.solution.coef)
        return found + spread_cautions(self.terms, self._random["deviations"], self.limits)

    @property
    def warnings(self) -> list[str]:
        return super().warnings + self._cautions
