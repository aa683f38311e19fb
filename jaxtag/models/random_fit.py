"""The result of fitting a model with random terms, which the Laplace approximation integrates out."""

from collections.abc import Mapping
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from jaxtag.inference.estimates import coefficient_errors, normal_quantile
from jaxtag.inference.laplace import deviation_limits
from jaxtag.inference.marginal import Marginal
from jaxtag.inference.random_terms import RandomTerms
from jaxtag.models.fit import Fit

_FEW_LEVELS = 5


class RandomEffectsFit(Fit):
    """A fit with random terms. `n2ll` is marginal, and `k` counts estimable fixed effects and standard deviations.

    `coef` has the fixed effects, then each standard deviation with its profile-likelihood interval. `real` gives the
    shrunken values, and `simulate` holds the random effects at their estimates.
    """

    @cached_property
    def _terms(self) -> RandomTerms:
        return RandomTerms(self.model._structure)

    @property
    def _random(self) -> Mapping[str, np.ndarray]:
        assert self._solution.random is not None
        return self._solution.random

    def with_c_hat(self, c_hat: float) -> Self:
        """This fit with its standard errors, intervals and QAICc adjusted for overdispersion."""
        fit = super().with_c_hat(c_hat)
        vars(fit).pop("_limits", None)
        return fit

    @cached_property
    def _limits(self) -> np.ndarray:
        if self.c_hat == 1:
            return self._random["limits"]
        estimator = self.model._estimator
        point = np.append(self._solution.coef[self._terms.fixed], self._random["deviations"])
        marginal = Marginal(estimator.layout, estimator.weights, self._terms)
        return deviation_limits(marginal, point, normal_quantile(0.95) * np.sqrt(self.c_hat))

    def _coef(self) -> pd.DataFrame:
        deviations, root = self._random["deviations"], self._random["deviation_root"]
        se = np.where(deviations > 0, np.sqrt(self.c_hat * np.sum(root**2, axis=1)), np.nan)
        fixed = super()._coef().iloc[self._terms.fixed, 2:].to_numpy()
        numbers = np.vstack([fixed, np.column_stack([deviations, se, self._limits])])
        return self._terms.coefficient_labels().assign(
            **dict(zip(("estimate", "se", "lcl", "ucl"), numbers.T, strict=True))
        )

    @property
    def vcov(self) -> np.ndarray:
        """The covariance of the rows of `coef`; NaN for those that have no standard error."""
        to_user, uncertainty = self.model._structure.to_user[self._terms.fixed], self._solution.uncertainty
        root = np.vstack([to_user @ uncertainty.root, self._random["deviation_root"]])
        known = np.append(~np.isnan(coefficient_errors(to_user, uncertainty)), self._random["deviations"] > 0)
        return np.where(np.outer(known, known), self.c_hat * root @ root.T, np.nan)

    @property
    def effects(self) -> pd.DataFrame:
        """How far each `level` of each random term lies from the typical value, on the link scale."""
        self._warn_unless_converged()
        numbers = super()._coef().iloc[self._terms.random, 2:].reset_index(drop=True)
        return self._terms.level_labels().join(numbers)

    @property
    def warnings(self) -> list[str]:
        """In words, whatever should not be taken at face value."""
        found = super().warnings
        for term, deviation, limits in zip(self._terms.terms, self._random["deviations"], self._limits, strict=True):
            what = f"{term.label} of {term.parameter}"
            if deviation == 0:
                reach = f"as large as {limits[1]:.3g}" if np.isfinite(limits[1]) else "any size"
                found.append(
                    f"On a boundary: {what} is estimated at 0, but could be {reach}. The standard errors of "
                    f"{term.parameter} take it to be 0, and so are too small if it is not; sample() allows for that."
                )
            if np.isnan(limits).any():
                found.append(f"The interval of {what} reaches values at which the approximation fails. Use sample().")
            if len(term.levels) < _FEW_LEVELS:
                found.append(
                    f"{what} rests on only {len(term.levels)} level(s), and is likely to be too small. Use "
                    f"{term.variable} as a fixed effect, or sample() with a prior that you can defend."
                )
        return found
