"""Draws of a model's coefficients, from its prior or its posterior, and the tables that are made of them."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxtag.data import Histories
from jaxtag.design.quantities import as_newdata
from jaxtag.inference.convergence import ess_and_r_hat
from jaxtag.inference.estimates import normal_quantile
from jaxtag.inference.random_terms import RandomTerms
from jaxtag.models.options import whole_number
from jaxtag.output.page import Page
from jaxtag.simulation.replicates import Batch

if TYPE_CHECKING:
    from jaxtag.models.model import Asked, Model

_VALUES_AT_ONCE = 4_000_000


class Draws:
    """Draws of a model's parameters. `Model.sample_prior` makes those of the prior; see also `Posterior`.

    In every table `estimate` is the mean of the draws and `se` their standard deviation, and `lcl` and `ucl` are
    quantiles. `ess` is the bulk effective sample size, and `r_hat` the rank-normalised split R-hat. `priors` is a
    table of the priors.
    """

    def __init__(self, model: "Model", coef: np.ndarray, deviations: np.ndarray, priors: pd.DataFrame) -> None:
        self.model, self.priors = model, priors
        # Each [chains, draws, ...]. The coefficients are the internal ones.
        self._internal, self._deviations = coef, deviations
        self._terms = RandomTerms(model._structure)

    @property
    def data(self) -> Histories:
        """The model's data."""
        return self.model.data

    @property
    def _flat(self) -> np.ndarray:
        return self._internal.reshape(-1, self._internal.shape[2])

    @property
    def _fixed(self) -> np.ndarray:
        return self._internal @ self.model._structure.to_user[self._terms.fixed].T

    @cached_property
    def _coef(self) -> pd.DataFrame:
        return self._terms.coefficient_labels().assign(**_summary(np.dstack([self._fixed, self._deviations])))

    @property
    def coef(self) -> pd.DataFrame:
        """The fixed effects on the link scale in the user's units, then the standard deviation of each random term."""
        return self._coef.copy()

    @property
    def effects(self) -> pd.DataFrame:
        """How far each `level` of each random term lies from the typical value, on the link scale."""
        return self._terms.level_labels().assign(**_summary(self._internal[..., self._terms.random]))

    def real(self, name: str, *, level: float = 0.95) -> pd.DataFrame:
        """Each distinct value of a parameter, with continuous covariates at their mean.

        `status` is "ok", "fixed", or "confounded" for a value that the data cannot determine, which rests on the prior.
        """
        return self._table(self.model._ask(name), level)

    def predict(self, name: str, newdata: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """Like `real`, with a row for each row of `newdata`. Leave out a random term's variable for a typical level."""
        newdata, size = as_newdata({} if newdata is None else newdata), max(1, _VALUES_AT_ONCE // len(self._flat))
        parts = [newdata.iloc[first : first + size] for first in range(0, max(len(newdata), 1), size)]
        return pd.concat([self._table(self.model._ask(name, part), level) for part in parts])

    def _table(self, asked: "Asked", level: float = 0.95) -> pd.DataFrame:
        status = self._status(asked)
        columns = _summary(self._values(asked), level)
        mixing = {name: columns.pop(name) for name in ("ess", "r_hat")}
        return asked.labels.assign(**columns, status=status, **mixing)

    def _status(self, asked: "Asked") -> np.ndarray:
        inputs = [quantities for quantities, _ in asked.inputs.values()]
        fixed, outside = np.all([each.fixed for each in inputs], 0), np.any([each.outside for each in inputs], 0)
        return np.where(fixed, "fixed", np.where(outside | self._confounded(asked), "confounded", "ok")).astype(object)

    def _confounded(self, asked: "Asked") -> np.ndarray:
        return np.zeros(len(asked.labels), dtype=bool)

    def _values(self, asked: "Asked") -> np.ndarray:
        """[chains, draws, rows], NaN where the design says nothing."""
        outside = np.any([quantities.outside for quantities, _ in asked.inputs.values()], axis=0)
        return np.where(outside, np.nan, asked.values(self._internal))

    def values(self, name: str, newdata: Any = None) -> np.ndarray:
        """The draws [draws of all chains, rows] behind `real(name)`, or behind `predict(name, newdata)`."""
        return np.concatenate(self._values(self.model._ask(name, newdata)))

    def derive(self, function: Callable[..., Any], *, level: float = 0.95) -> pd.DataFrame:
        """A function of the real parameters, taken at each draw. It is written as for `Fit.derive`."""
        names, of_real = self.model._taken_by(function)
        tables = {name: self.values(name) for name in names}
        each_draw = (dict(zip(tables, rows, strict=True)) for rows in zip(*tables.values(), strict=True))
        results = np.array([of_real(real) for real in each_draw], dtype=float)
        return pd.DataFrame(_summary(results.reshape(*self._internal.shape[:2], -1), level))

    def simulate(self, n: int = 1, *, seed: int | None = None) -> Batch:
        """`n` predictive data sets with the real first releases and covariates, each from another of the draws."""
        return self._replicates(n, seed)[1]

    def _replicates(self, n: int, seed: int | None) -> tuple[np.ndarray, Batch]:
        generator = np.random.default_rng(None if seed is None else whole_number("seed", seed, 0))
        coef = self._flat[np.resize(generator.permutation(len(self._flat)), whole_number("n", n, 1))]
        return coef, Batch._simulated(self.model._structure, coef, len(coef), int(generator.integers(2**62)))

    def _add_tables(self, page: Page, most: int | None) -> Page:
        model = self.model
        for name in (*model._structure.by_name, *model._derived):
            design = model._structure.by_name.get(name, (None,))[0]
            # The title already gives a parameter that is fixed everywhere, or the same as another.
            if design is None or (design.name == name and (design.size or len(model.rows(name)) > 1)):
                page.heading(name if design else f"{name} (derived)").table(
                    self.real(name), most, f' in real("{name}")'
                )
        if self._terms.terms:
            page.heading("Standard deviations of random terms, on the link scale")
            page.table(self._coef.iloc[len(self._terms.fixed) :])
        return page.heading("Priors").table(self.priors, most, " in priors")

    def _page(self, most: int | None = 60) -> Page:
        page = Page().heading(f"Prior of {type(self.model).__name__} {self.model.name}")
        return self._add_tables(page.line(f"{len(self._flat):,} draws"), most)

    def __repr__(self) -> str:
        return self._page().text()

    def _repr_html_(self) -> str:
        return self._page().html()


def _summary(draws: np.ndarray, level: float = 0.95) -> dict[str, np.ndarray]:
    """The columns of a table, from draws [chains, draws, rows]."""
    normal_quantile(level)
    flat = np.concatenate(draws)
    # Taking off the first draw leaves a fixed value exact.
    changes = flat - flat[0]
    lower, upper = np.quantile(flat, [(1 - level) / 2, (1 + level) / 2], axis=0)
    ess, r_hat = ess_and_r_hat(draws)
    estimate, se = flat[0] + changes.mean(axis=0), changes.std(axis=0, ddof=min(1, len(flat) - 1))
    return {"estimate": estimate, "se": se, "lcl": lower, "ucl": upper, "ess": ess, "r_hat": r_hat}
