"""The result of fitting a model with random terms."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.design.quantities import as_newdata
from jaxtag.engine.random_effects.averaging import asks_for_levels, with_loadings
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
from jaxtag.fitting.random_effects.profiles import Profiles
from jaxtag.fitting.random_effects.search import mode_at, off_boundaries, search
from jaxtag.fitting.random_effects.terms import RandomTerms
from jaxtag.fitting.search.solver import MAX_ITERATIONS

# Values of one table, and values times rows of data.
_MOST_UNASKED, _MOST_ROWS_UNASKED = 12, 20_000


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

    @cached_property
    def _marginal(self) -> Marginal:
        if "quadrature" not in self._random:
            return self._laplace()
        return Marginal.of(self.terms, lambda: self.model.layout, int(self._random["quadrature"][0]))

    def _laplace(self) -> Marginal:
        return Marginal(Plain(self.model.layout, self.model.layout.observed_weights, self.terms), self.terms)

    @cached_property
    def _profiles(self) -> Profiles:
        return Profiles(self._marginal, self._marginal.point_of(self.solution.coef, self.spread))

    @cached_property
    def _profiles_of_levels(self) -> Profiles:
        """Quadrature leaves no effect to hold, so the value of one of its levels is profiled by Laplace's method."""
        marginal = self._laplace()
        start = off_boundaries(marginal, self._profiles.point)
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
        estimate, se = spread_estimates(self.terms, self._random)
        fixed = super().coef.iloc[self.terms.fixed, 2:].to_numpy()
        numbers = np.vstack([fixed, np.column_stack([estimate, se * np.sqrt(self.c_hat), self.limits])])
        return self.terms.coefficient_labels().assign(
            **dict(zip(("estimate", "se", "lcl", "ucl"), numbers.T, strict=True))
        )

    @property
    def vcov(self) -> np.ndarray:
        to_user, uncertainty = self.model.structure.to_user[self.terms.fixed], self.solution.uncertainty
        root = np.vstack([to_user @ uncertainty.root, self._random["deviation_root"]])
        known = ~np.isnan(
            np.append(coefficient_errors(to_user, uncertainty), spread_estimates(self.terms, self._random)[1])
        )
        return np.where(np.outer(known, known), self.c_hat * root @ root.T, np.nan)

    @property
    def effects(self) -> pd.DataFrame:
        listed = self.terms.level_labels().join(super().coef.iloc[self.terms.random, 2:].reset_index(drop=True))
        if not self.terms.latent.terms:
            return listed
        levels, labels, mean, root = self._latent
        estimate = mean[:, levels.group].ravel()
        se = np.sqrt(self.c_hat * np.sum(root**2, axis=2))[:, levels.group].ravel()
        half = normal_quantile(0.95) * se
        latent = labels.assign(estimate=estimate, se=se, lcl=estimate - half, ucl=estimate + half)
        return pd.concat([listed, latent], ignore_index=True) if len(listed) else latent

    @cached_property
    def _latent(self) -> tuple[Levels, pd.DataFrame, np.ndarray, np.ndarray]:
        """The levels and their labels, their effects [terms, groups], and those effects' rows of the root."""
        likelihood = self._marginal.likelihood
        assert isinstance(likelihood, Grouped)
        inputs = mode_at(self._marginal, self._profiles.point).inputs
        mean, covariance, slopes = likelihood.effects(inputs, self._random["input_root"])
        values, vectors = np.linalg.eigh(covariance.T)
        own = (vectors * np.sqrt(np.maximum(values, 0))[:, None]).swapaxes(0, 1)
        levels = Levels.of(likelihood.quadrature.groups)
        return levels, levels.table(likelihood.quadrature.groups), mean, np.dstack([slopes, own])

    def table(self, name: str, newdata: Any = None, level: float = 0.95, interval: Any = None) -> pd.DataFrame:
        """New data that name latent levels get the values of those levels, with Wald limits."""
        if not asks_for_levels(self.model.structure, self.model.sources(name), newdata):
            return super().table(name, newdata, level, interval)
        (levels, _, mean, own), uncertainty = self._latent, self.solution.uncertainty
        newdata, slots, parts = as_newdata(newdata), self.terms.slots[: len(mean)], []
        groups = levels.groups_of(newdata[levels.name])
        for group in np.unique(groups):
            asked = with_loadings(self.model.structure, self.model.real_values(name, newdata[groups == group]))
            coef, root = self.solution.coef.copy(), np.pad(uncertainty.root, ((0, 0), (0, len(mean))))
            coef[slots], root[slots] = mean[:, group], own[:, group]
            found = estimates_of(asked, coef, uncertainty._replace(root=root), level)
            parts.append(asked.labels.assign(**found._asdict(), interval="wald"))
        return pd.concat(parts).iloc[np.argsort(np.argsort(groups, kind="stable"))]

    def chosen(self, subject: Subject, level: float, interval: Any, name: str | None = None) -> Chosen:
        """Each profile integrates the effects out many times, so only a few are found unasked."""
        if (method := method_of(interval)) == "profile":
            require_maximum(self.solution, "A profile interval")
        found = super().chosen(subject, level, "wald" if method == "profile" else method, name)
        rows = np.flatnonzero(subject.profilable if method == "profile" else found.interval == DOUBTFUL_WALD)
        is_slow = len(rows) > _MOST_UNASKED or len(rows) * len(self.data) > _MOST_ROWS_UNASKED
        if not len(rows) or not self.converged or (method == "auto" and is_slow):
            return found
        lower, upper, used = found.lcl.copy(), found.ucl.copy(), found.interval.copy()
        quantile = np.sqrt(normal_quantile(level) ** 2 * self.c_hat + self.intervals.spike)
        profiled = DOUBTFUL_PROFILE if self.intervals.spike else PROFILE
        kept = {} if name is None else self._found
        with progress_bar("Profiling intervals", len(rows), None) as advance, np.errstate(all="ignore"):
            for row in rows.tolist():
                if (name, row, level) not in kept:
                    by_level = subject.gradients[row, self._marginal.likelihood.grouped.columns].any()
                    profiles = self._profiles_of_levels if by_level else self._profiles
                    kept[name, row, level] = profiles.of_quantity(subject.quantity, row, found.se[row], quantile)
                ends = kept[name, row, level]
                used[row] = DOUBTFUL_WALD if np.isnan(ends).any() else profiled
                if used[row] == profiled:
                    lower[row], upper[row] = min(ends[0], found.estimate[row]), max(ends[1], found.estimate[row])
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


def spread_estimates(terms: RandomTerms, random: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The standard deviations and the correlations, and their standard errors, which one on a boundary lacks."""
    estimate, count = random["deviations"].copy(), len(terms.terms)
    estimate[count:] = [
        each if estimate[list(pair)].all() else np.nan for each, pair in zip(estimate[count:], terms.pairs, strict=True)
    ]
    inside = np.append(estimate[:count] > 0, np.abs(estimate[count:]) < 1 - 1e-9)
    se = np.sqrt(np.sum(random["deviation_root"] ** 2, axis=1))
    return estimate, np.where(inside & (se < 100 * terms.units), se, np.nan)
