"""Fitting every combination of formulas, and ranking fits."""

import inspect
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxtag.data import Histories
from jaxtag.errors import JaxtagError, JaxtagWarning, suggest
from jaxtag.inference.model_set import solve_all
from jaxtag.inference.parallel import progress_bar
from jaxtag.limits import MAX_MODELS
from jaxtag.models import comparison
from jaxtag.models.cautions import idle_terms
from jaxtag.models.fit import Fit
from jaxtag.models.model import Model
from jaxtag.models.options import one_of, whole_number
from jaxtag.models.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CRITERIA = ("aic", "aicc", "qaic", "qaicc")


class Selection(Result):
    """Fits of the same data, ranked. `select` makes one; so does `Selection(fits)`, from fits of any families.

    `table` has a row for each model, best first, and `selection[i]` is the fit of row i. `criterion` is "aic" or
    "aicc"; with `c_hat` above 1 it becomes QAIC or QAICc, and every fit's standard errors are inflated.
    """

    def __init__(
        self,
        fits: Sequence[Fit],
        criterion: str = "aicc",
        c_hat: float | None = None,
        *,
        _failures: Sequence[tuple[Mapping[str, str], str]] = (),
    ) -> None:
        fits = list(fits)
        comparison.check_same_data(fits)
        if c_hat is None and len({fit.c_hat for fit in fits}) > 1:
            raise JaxtagError("the fits have different values of c-hat. Give one c_hat for them all.")
        fits = [fit.with_c_hat(fit.c_hat if c_hat is None else c_hat) for fit in fits]
        self.c_hat, criterion = fits[0].c_hat, one_of("criterion", criterion, _CRITERIA)
        self.criterion = criterion if self.c_hat == 1 else "q" + criterion.removeprefix("q")
        self.fits = tuple(
            sorted(fits, key=lambda fit: np.nan_to_num(getattr(fit, self.criterion), nan=np.inf, posinf=np.inf))
        )
        self._failures = [(dict(formulas), message) for formulas, message in _failures]
        scores = np.array([getattr(fit, self.criterion) for fit in self.fits])
        if not np.isfinite(scores[0]):
            raise JaxtagError('there are too few releases for AICc to rank any of these models. Use criterion="aic".')
        self._delta = scores - scores[0]
        support = np.nan_to_num(np.exp(-self._delta / 2))
        self._weights = support / support.sum()

    @property
    def best(self) -> Fit:
        """The fit with the most support."""
        return self.fits[0]

    def __getitem__(self, row: int) -> Fit:
        return self.fits[row]

    def __len__(self) -> int:
        return len(self.fits)

    def __iter__(self) -> Iterator[Fit]:
        return iter(self.fits)

    @property
    def table(self) -> pd.DataFrame:
        """Each parameter's formula, `k`, `n2ll`, the criterion, `delta`, `weight` and `converged`.

        A `model` column tells apart fits whose formulas do not. Models that failed come last, with their `error`.
        """
        formulas = [fit.model.formulas for fit in self.fits]
        table = pd.DataFrame(formulas, index=range(len(self)))
        settings = {(type(fit.model), repr(fit.model._options), repr(fit.model._settings)) for fit in self.fits}
        if len(settings) > 1:
            table.insert(0, "model", [f"{type(fit.model).__name__} {fit.model.name}" for fit in self.fits])
        measures = {name: [getattr(fit, name) for fit in self.fits] for name in ("k", "n2ll", self.criterion)}
        table = table.assign(
            **measures, delta=self._delta, weight=self._weights, converged=[fit.converged for fit in self.fits]
        )
        if not self._failures:
            return table
        failed = [
            formulas[0] | given | {"weight": 0.0, "converged": False, "error": why} for given, why in self._failures
        ]
        return pd.concat([table, pd.DataFrame(failed)], ignore_index=True).astype({"k": "Int64"})

    def importance(self) -> pd.DataFrame:
        """For each `parameter` and `term`, the summed `weight` and the number of the `models` that have it."""
        rows = [
            (design.name, term, weight)
            for fit, weight in zip(self.fits, self._weights, strict=True)
            for design in fit.model._structure.designs
            for term in design.formula.terms
        ]
        groups = pd.DataFrame(rows, columns=["parameter", "term", "weight"]).groupby(["parameter", "term"])["weight"]
        table = groups.agg(weight="sum", models="size").reset_index()
        return table.sort_values(["parameter", "weight"], ascending=[True, False], ignore_index=True)

    def average(self, name: str, newdata: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """A parameter averaged over the models by weight, with unconditional standard errors, as in `Fit.real`."""
        if any(not fit.converged and weight > 0.001 for fit, weight in zip(self.fits, self._weights, strict=True)):
            warnings.warn("The average rests partly on fits that did not converge.", JaxtagWarning, stacklevel=2)
        return comparison.average(self.fits, self._weights, name, newdata, level)

    @property
    def warnings(self) -> list[str]:
        """In words, the models that failed or did not converge, and the terms that have no effect."""
        found = [f"{_notation(formulas)} could not be fitted: {why}" for formulas, why in self._failures[:5]]
        if len(self._failures) > 5:
            found.append(f"{len(self._failures) - 5} more models could not be fitted; the table has their errors.")
        if stalled := [fit.model.name for fit in self.fits if not fit.converged]:
            found.append(
                f"{len(stalled)} of the fits did not converge, so their ranks and all weights may be wrong: "
                f"{'; '.join(stalled[:5])}. Try more starting points (starts=10)."
            )
        return found + idle_terms(dict.fromkeys(each for fit in self.fits for each in fit.model._structure.designs))

    def plot(self) -> "Figure":
        """The weights of the best models."""
        from jaxtag.output import plots

        return plots.weights(self)

    def __repr__(self) -> str:
        from jaxtag.output import summaries

        return summaries.of_selection(self).text()

    def _repr_html_(self) -> str:
        from jaxtag.output import summaries

        return summaries.of_selection(self).html()


def _notation(formulas: Mapping[str, str]) -> str:
    return " ".join(f"{name}({formula})" for name, formula in formulas.items())


def select(
    family: type[Model],
    data: Histories,
    criterion: str = "aicc",
    c_hat: float = 1,
    *,
    starts: int | None = None,
    seed: int = 0,
    executor: Executor | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Selection:
    """Fit every combination of the formulas that are given as lists, and rank the fits.

    `options` are the family's own. `starts` and `seed` are those of `Model.fit`. The work is spread over the cores, or
    over a `concurrent.futures` `executor`. `progress` shows a bar; by default only in a terminal or a notebook. A model
    that cannot be fitted gives a warning and a row with its error, and the others are kept.
    """
    if not (isinstance(family, type) and issubclass(family, Model)):
        raise JaxtagError("select takes a family such as jaxtag.CJS, then the data. To rank fits, use Selection(fits).")
    one_of("criterion", criterion, _CRITERIA)
    # A family's named options, such as strata, may be lists in their own right.
    named = {name for each in family.__mro__ for name in inspect.signature(each.__init__).parameters}  # type: ignore[misc]
    lists = {name: value for name, value in options.items() if isinstance(value, list | tuple) and name not in named}
    for name, formulas in lists.items():
        if not formulas or not all(isinstance(formula, str) for formula in formulas):
            raise JaxtagError(f'{name} must be a list of one or more formulas, such as ["1", "time"].')
    if (count := math.prod(map(len, lists.values()))) > MAX_MODELS:
        raise JaxtagError(f"the formulas combine into {count:,} models; the limit is {MAX_MODELS:,}. Select in stages.")

    models, failures = _build_all(family, data, options, lists)
    count = whole_number("starts", family.default_starts if starts is None else starts, 1)
    fits = []
    with progress_bar("Fitting models", len(models), progress) as advance:
        results = solve_all(
            [model._structure for model in models], count, whole_number("seed", seed, 0), executor, advance
        )
    for model, result in zip(models, results, strict=True):
        if isinstance(result, str):
            failures.append((model._formulas, result))
        else:
            fits.append(model._result(result))
    if not fits:
        raise JaxtagError(failures[0][1])
    selection = Selection(fits, criterion, c_hat, _failures=failures)
    for message in selection.warnings:
        warnings.warn(message, JaxtagWarning, stacklevel=2)
    return selection


def _build_all(
    family: type[Model], data: Histories, options: Mapping[str, Any], lists: Mapping[str, Sequence[str]]
) -> tuple[list[Model], list[tuple[Mapping[str, str], str]]]:
    """A model for each combination, or its error. They share every design that they can."""
    base = family(data, **{name: value for name, value in options.items() if name not in lists})
    known = [parameter.name for parameter in base.parameters]
    for name in lists.keys() - set(known):
        raise JaxtagError(
            f"{name} is not a parameter of {family.__name__}, so it cannot be a list. {suggest(name, known)}"
        )
    designs = {design.specification: design for design in base._structure.designs}
    models: list[Model] = []
    failures: list[tuple[Mapping[str, str], str]] = []
    for combination in product(*(dict.fromkeys(formulas) for formulas in lists.values())):
        formulas = dict(zip(lists, combination, strict=True))
        try:
            models.append(base._with(formulas, designs))
        except JaxtagError as error:
            failures.append((formulas, str(error)))
    return models, failures
