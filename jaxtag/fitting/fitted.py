"""A model at its maximum likelihood, and the tables that are read from it."""

import math
import warnings
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxtag.engine.abundance import counts_animals
from jaxtag.engine.model import BuiltModel
from jaxtag.engine.random_effects.averaging import asks_for_levels
from jaxtag.engine.real_values import RealValues
from jaxtag.engine.user_function import UserFunction
from jaxtag.errors import JaxtagError, JaxtagWarning
from jaxtag.fitting.cautions import cautions, require_maximum, too_few_recaptures, unbounded
from jaxtag.fitting.intervals.choice import PROFILE, Chosen, Intervals, method_of, parameter_subjects
from jaxtag.fitting.intervals.delta_method import estimates_of
from jaxtag.fitting.intervals.profile import Profiler
from jaxtag.fitting.intervals.subjects import Subject, function_subject, real_subject
from jaxtag.fitting.intervals.surface import Surface
from jaxtag.fitting.intervals.wald import Estimates, coefficient_errors, normal_quantile
from jaxtag.fitting.maximum_likelihood import Solution
from jaxtag.fitting.search.starts import space_of

_PROFILES_IN_A_GLIMPSE = 8


class Fitted:
    """A built model with its solution. `Fit` documents the measures and the tables."""

    def __init__(self, model: BuiltModel, solution: Solution) -> None:
        self.model = model
        self.solution = solution
        self.data = model.data
        self.n2ll = solution.n2ll
        self.k = solution.k
        self.converged = solution.converged
        self.c_hat = solution.uncertainty.c_hat
        self.aic = self.n2ll + 2 * self.k
        self.qaic = self.n2ll / self.c_hat + 2 * self.k

    @property
    def spread(self) -> np.ndarray | None:
        """The standard deviations and the partial correlations of any random terms."""
        return None

    @property
    def effective_parameters(self) -> dict[str, float]:
        """Those of any smooths, by their titles."""
        return {}

    @property
    def n_eff(self) -> float:
        return self.model.n_eff

    @property
    def aicc(self) -> float:
        spare = self.n_eff - self.k - 1
        return self.aic + (2 * self.k * (self.k + 1) / spare if spare > 0 else math.inf)

    @property
    def qaicc(self) -> float:
        return self.qaic + (self.aicc - self.aic)

    def with_c_hat(self, c_hat: float) -> Self:
        if not (isinstance(c_hat, int | float | np.number) and 1 <= c_hat < math.inf):
            raise JaxtagError(f"c_hat must be a number of at least 1, not {c_hat!r}. For an estimate below 1, use 1.")
        uncertainty = self.solution.uncertainty._replace(c_hat=float(c_hat))
        return type(self)(self.model, self.solution._replace(uncertainty=uncertainty))

    @property
    def coef(self) -> pd.DataFrame:
        to_user = self.model.structure.to_user
        estimate = to_user @ self.solution.coef
        se = coefficient_errors(to_user, self.solution.uncertainty)
        half = normal_quantile(0.95) * se
        columns = {"estimate": estimate, "se": se, "lcl": estimate - half, "ucl": estimate + half}
        return pd.DataFrame(self.model.term_labels | columns)

    @property
    def vcov(self) -> np.ndarray:
        to_user = self.model.structure.to_user
        uncertainty = self.solution.uncertainty
        known = ~np.isnan(coefficient_errors(to_user, uncertainty))
        return np.where(np.outer(known, known), uncertainty.covariance(to_user), np.nan)

    def table(self, name: str, newdata: Any = None, level: float = 0.95, interval: Any = None) -> pd.DataFrame:
        """A parameter's distinct values, or those for new data."""
        values = self.model.real_values(name, newdata)
        found = self.chosen(self.subject(values, level), level, interval, name if newdata is None else None)
        return values.labels.assign(**found._asdict())

    def tables(self, most: int | None = None) -> dict[str, pd.DataFrame]:
        """That of every parameter, derived ones last.

        One that has more than `most` rows is cut short, and sooner if its first rows would need many profiles.
        """
        subjects = {name: self.subject(self.model.real_values(name), 0.95) for name in self.model.names}
        first = {}
        for name, subject in subjects.items():
            if most is not None and len(subject.wald.se) > most:
                profiles = np.cumsum(self.intervals.doubtful(subject)[:most])
                first[name] = int(np.sum(profiles <= _PROFILES_IN_A_GLIMPSE))
        self.intervals.prepare(subjects, first)
        tables = {}
        for name, subject in subjects.items():
            found = self.chosen(subject, 0.95, None, name, first.get(name))
            tables[name] = self.model.real_values(name).labels.assign(**found._asdict()).iloc[: first.get(name)]
        return tables

    def estimates(self, values: RealValues, level: float = 0.95) -> Estimates:
        """With Wald intervals alone."""
        return estimates_of(values, self.solution.coef, self.solution.uncertainty, level)

    def subject(self, values: RealValues, level: float) -> Subject:
        return real_subject(values, self.solution.coef, self.solution.uncertainty, level)

    def derive(self, function: UserFunction, level: float = 0.95, interval: Any = None) -> pd.DataFrame:
        fit = self.with_outside(function)
        labels, subject = fit.function_subject(function, dict.fromkeys(function.names, function.newdata), level)
        return labels.assign(**fit.chosen(subject, level, interval)._asdict())

    def with_outside(self, function: UserFunction) -> Self:
        """This fit with a coefficient more for each outside estimate, so that its profiles vary those too."""
        if not (count := function.outside_count):
            return self
        solution = self.solution._replace(
            coef=np.pad(self.solution.coef, (0, count)), uncertainty=self.solution.uncertainty.with_scores(count)
        )
        return type(self)(self.model, solution)

    def function_subject(
        self, function: UserFunction, rows: Mapping[str, Any], level: float
    ) -> tuple[pd.DataFrame, Subject]:
        """With its labels, for a fit `with_outside`. `rows` has the new data, or None, of each parameter."""
        structure = self.model.structure
        if structure.latent and any(asks_for_levels(structure, self.model.sources(name), rows[name]) for name in rows):
            raise JaxtagError(
                f"derive cannot take single levels of {structure.latent.name} from a fit. Leave that column out for a "
                "typical one, or use predict, or sample()."
            )
        coef = self.solution.coef
        tables = {name: self.model.real_values(name, newdata) for name, newdata in rows.items()}
        labels = function.labels({name: asked.values(coef) for name, asked in tables.items()})
        return labels, function_subject(function, tables, coef, self.solution.uncertainty, level)

    def draws(self, count: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients [count, coefficients] that vary as their uncertainty says, each with its spread."""
        root = self.solution.uncertainty.root * np.sqrt(self.c_hat)
        return self.solution.coef + generator.standard_normal((count, root.shape[1])) @ root.T, np.zeros((count, 0))

    def chosen(
        self, subject: Subject, level: float, interval: Any, name: str | None = None, first: int | None = None
    ) -> Chosen:
        """The estimates of any quantity, with the kind of interval that was asked for or that suits each row."""
        if (method := method_of(interval)) == "profile" and not self.intervals.can_profile:
            require_maximum(self.solution, "A profile interval")
        found = self.intervals.choose(subject, level, method, name, first)
        if (found.interval == PROFILE).any():
            for message in self._not_the_maximum():
                warnings.warn(message, JaxtagWarning, stacklevel=4)
        return found

    @cached_property
    def intervals(self) -> Intervals:
        model = self.model
        solution = self.solution
        parameters = partial(parameter_subjects, model, solution.coef, solution.uncertainty)
        return Intervals(parameters, solution.coef, solution.uncertainty, self._profiler(), model.catch)

    def _profiler(self) -> Callable[[], Profiler] | None:
        """What makes this fit's profiler, if it can have one."""
        model = self.model
        solution = self.solution
        if model.structure.has_random_terms or not self.converged:
            return None

        def profiler() -> Profiler:
            objective = model.quickest_layout.objective(model.structure)
            return Profiler(Surface(objective, space_of(model.structure), solution.coef), solution.n2ll)

        return profiler

    def _not_the_maximum(self) -> list[str]:
        if (lowest := self.intervals.lower_n2ll) is None:
            return []
        return [
            f"A profile met an n2ll of {lowest:.3f}, below the fit's {self.n2ll:.3f}, so the fit is not the maximum. "
            "Do not use its estimates or its AIC. Fit with more starts (starts=30)."
        ]

    def _unbounded(self) -> list[str]:
        if (unseen := self.model.unseen) is not None and self.intervals.spike:
            return [too_few_recaptures(unseen.parameter)]
        found = []
        for name, derived in self.model.family.derived.items():
            if counts_animals(derived):
                asked = self.model.real_values(name)
                found += unbounded(name, asked.labels, self.intervals.loose(self.subject(asked, 0.95), name))
        # The first is the family's headline, and the others follow from it.
        return found[:1]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "intervals"}

    @property
    def warnings(self) -> list[str]:
        loose = self._unbounded()
        return self._not_the_maximum() + loose + cautions(self.model, self.solution)
