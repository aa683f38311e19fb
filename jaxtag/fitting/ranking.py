"""Fits of the same data, ranked by an information criterion."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.arguments import one_of
from jaxtag.engine.user_function import UserFunction
from jaxtag.errors import JaxtagError, JaxtagWarning
from jaxtag.fitting import comparison
from jaxtag.fitting.averaging import NEGLIGIBLE, average, average_of_function
from jaxtag.fitting.cautions import NOT_CONVERGED, idle_terms
from jaxtag.fitting.fitted import Fitted
from jaxtag.fitting.intervals.choice import method_of

CRITERIA = ("aic", "aicc", "qaic", "qaicc")
Failure = tuple[Mapping[str, str], str]  # the formulas of a model that could not be fitted, and why


class Ranking:
    """`Selection` documents its tables."""

    def __init__(
        self, fits: Sequence[Fitted], criterion: str, c_hat: float | None, failures: Sequence[Failure]
    ) -> None:
        comparison.check_same_data(fits)
        if c_hat is None and len({fit.c_hat for fit in fits}) > 1:
            raise JaxtagError("the fits have different values of c-hat. Give one c_hat for them all.")
        fits = [fit.with_c_hat(fit.c_hat if c_hat is None else c_hat) for fit in fits]
        self.c_hat = fits[0].c_hat
        criterion = one_of("criterion", criterion, CRITERIA)
        self.criterion = criterion if self.c_hat == 1 else "q" + criterion.removeprefix("q")
        # Where each of the ranked fits stood among those that were given.
        self.order = np.argsort([getattr(fit, self.criterion) for fit in fits], kind="stable").tolist()
        self.fits = tuple(fits[index] for index in self.order)
        self.failures = [(dict(formulas), message) for formulas, message in failures]
        scores = np.array([getattr(fit, self.criterion) for fit in self.fits])
        if not np.isfinite(scores[0]):
            raise JaxtagError('there are too few releases for AICc to rank any of these models. Use criterion="aic".')
        self._delta = scores - scores[0]
        support = np.nan_to_num(np.exp(-self._delta / 2))
        self.weights = support / support.sum()

    @property
    def best(self) -> Fitted:
        return self.fits[0]

    @property
    def most_general(self) -> int:
        """The place of the fit to test: a poor fit of a simpler one may only mean that it is too simple."""
        merits = [(fit.converged, not fit.model.structure.has_random_terms, fit.k, -fit.n2ll) for fit in self.fits]
        return merits.index(max(merits))

    @property
    def differing_options(self) -> dict[str, list[str | None]]:
        """Each fit's value of every option in which some differ. A model's title does not show these."""
        each = [{**fit.model.family.options, "links": fit.model.settings["links"]} for fit in self.fits]
        parameters = set(self.names)
        return {
            name: [str(own[name]) if name in own else None for own in each]
            for name in dict.fromkeys(name for own in each for name in own if name not in parameters)
            if len({str(own[name]) for own in each if name in own}) > 1
        }

    @property
    def table(self) -> pd.DataFrame:
        formulas = [fit.model.formulas for fit in self.fits]
        table = pd.DataFrame(formulas, index=range(len(self.fits)))
        settings = {
            (fit.model.family.name, repr(fit.model.family.options), repr(fit.model.settings)) for fit in self.fits
        }
        for place, (name, values) in enumerate(self.differing_options.items()):
            table.insert(place, name, values)
        if len(settings) > 1:
            table.insert(0, "model", [f"{fit.model.title}" for fit in self.fits])
        measures = {name: [getattr(fit, name) for fit in self.fits] for name in ("k", "n2ll", self.criterion)}
        table = table.assign(
            **measures, delta=self._delta, weight=self.weights, converged=[fit.converged for fit in self.fits]
        )
        if not self.failures:
            return table
        failed = [
            formulas[0] | given | {"weight": 0.0, "converged": False, "error": why} for given, why in self.failures
        ]
        return pd.concat([table, pd.DataFrame(failed)], ignore_index=True).astype({"k": "Int64"})

    def importance(self) -> pd.DataFrame:
        rows = [
            (design.name, term, weight)
            for fit, weight in zip(self.fits, self.weights, strict=True)
            for design in fit.model.structure.designs
            for term in design.formula.terms
        ]
        groups = pd.DataFrame(rows, columns=["parameter", "term", "weight"]).groupby(["parameter", "term"])["weight"]
        table = groups.agg(weight="sum", models="size").reset_index()
        return table.sort_values(["parameter", "weight"], ascending=[True, False], ignore_index=True)

    def average(self, name: str, newdata: Any = None, level: float = 0.95, interval: Any = None) -> pd.DataFrame:
        self.warn_unless_converged()
        return average(self.fits, self.weights, name, newdata, level, method_of(interval))

    @property
    def names(self) -> list[str]:
        """The parameters and derived quantities of any of the models."""
        return list(dict.fromkeys(name for fit in self.fits for name in fit.model.names))

    def derive(self, function: UserFunction, level: float, interval: Any) -> pd.DataFrame:
        self.warn_unless_converged()
        return average_of_function(self.fits, self.weights, function, level, method_of(interval))

    def warn_unless_converged(self) -> None:
        if any(not fit.converged and weight > 0.001 for fit, weight in zip(self.fits, self.weights, strict=True)):
            warnings.warn("The average rests partly on fits that did not converge.", JaxtagWarning, stacklevel=4)

    @property
    def warnings(self) -> list[str]:
        """The `faults`, then the cautions of the models that have weight, each said once."""
        faults = self.faults
        holders = dict[str, list[int]]()
        for row in np.flatnonzero(self.weights >= NEGLIGIBLE).tolist():
            for caution in self.fits[row].warnings:
                if caution not in faults and caution != NOT_CONVERGED:
                    holders.setdefault(caution, []).append(row)
        return faults + [f"{self._in_models(rows)}: {caution}" for caution, rows in holders.items()]

    def _in_models(self, rows: Sequence[int]) -> str:
        names = [self.fits[row].model.name for row in rows]
        listed = "; ".join(names[:3]) + (f" and {len(rows) - 3} more" if len(rows) > 3 else "")
        return f"In {listed} ({self.weights[list(rows)].sum():.0%} of the weight)"

    @property
    def faults(self) -> list[str]:
        """What is wrong with the set itself."""
        found = [f"{_notation(formulas)} could not be fitted: {why}" for formulas, why in self.failures[:5]]
        if len(self.failures) > 5:
            found.append(f"{len(self.failures) - 5} more models could not be fitted; the table has their errors.")
        if stalled := [fit.model.name for fit in self.fits if not fit.converged]:
            found.append(
                f"{len(stalled)} of the fits did not converge, so their ranks and all weights may be wrong: "
                f"{'; '.join(stalled[:5])}. Try more starting points (starts=30)."
            )
        found += dict.fromkeys(message for fit in self.fits for message in fit.model.data_cautions)
        return found + idle_terms(dict.fromkeys(each for fit in self.fits for each in fit.model.structure.designs))


def _notation(formulas: Mapping[str, str]) -> str:
    return " ".join(f"{name}({formula})" for name, formula in formulas.items())
