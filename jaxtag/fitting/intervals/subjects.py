"""The rows of a table, with all that the Hessian says of them. Profiles and the rule of trust start from these."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtag.engine.real_values import Catch, RealValues
from jaxtag.engine.runtime.compilation import Program
from jaxtag.engine.user_function import UserFunction
from jaxtag.fitting.covariance import Uncertainty
from jaxtag.fitting.intervals.aggregates import gradients_of, variance_beyond
from jaxtag.fitting.intervals.delta_method import UNTRACEABLE, estimates_of, function_estimates
from jaxtag.fitting.intervals.profile import Wanted
from jaxtag.fitting.intervals.quantity import Quantity, Scale, quantity_of
from jaxtag.fitting.intervals.wald import Estimates, normal_quantile
from jaxtag.likelihoods.values import call
from jaxtag.numerics import LONG_DIFFERENCE_STEP, central_differences

_ROWS_AT_ONCE = 64


class Subject(NamedTuple):
    """`asked` is what the rows were made from, if they are a table of real values."""

    quantity: Quantity
    wald: Estimates
    gradients: np.ndarray  # [rows, coefficients]
    structural: np.ndarray  # [rows] which the design cannot estimate, whatever the data
    asked: RealValues | None = None
    # [rows] which vary by more than their coefficients do, as a Horvitz-Thompson abundance does.
    beyond: np.ndarray | bool = False
    least: np.ndarray | float = -np.inf  # [rows] what the animals that were seen amount to

    @property
    def profilable(self) -> np.ndarray:
        """The rows that have a profile."""
        # Where the Hessian gives nothing, a profile that leaves out part of the variance is better than no limits.
        whole = np.logical_not(self.beyond) | (self.wald.status != "ok")
        return (self.wald.status != "fixed") & ~np.isnan(self.wald.estimate) & whole

    @property
    def is_weighted_catch(self) -> bool:
        """Whether the rows are catches divided by the chance of capture."""
        return self.asked is not None and self.asked.whole is not None and self.asked.whole.catch is not None

    def catch(self) -> Catch:
        """That of each row, if `is_weighted_catch`."""
        assert self.asked is not None and self.asked.whole is not None and self.asked.whole.catch is not None
        return self.asked.whole.catch()

    def limited(self, lower: np.ndarray, estimate: np.ndarray) -> np.ndarray:
        """Lower limits that are nowhere below the number of animals seen."""
        return np.maximum(lower, np.fmin(self.least, estimate))

    def wanted(self, rows: np.ndarray) -> list[Wanted]:
        """Some rows for the profiler, in parts, so that none pays for the whole of a long table."""
        asked = self.asked
        if asked is None or asked.whole is not None or len(asked.labels) <= _ROWS_AT_ONCE:
            return [(self.quantity, rows)] * bool(len(rows))
        parts = [rows[first : first + _ROWS_AT_ONCE] for first in range(0, len(rows), _ROWS_AT_ONCE)]
        return [(quantity_of(_narrowed(asked, part)), np.arange(len(part))) for part in parts]


def real_subject(asked: RealValues, coef: np.ndarray, uncertainty: Uncertainty, level: float) -> Subject:
    """A parameter's values, or those of a quantity that its family derives."""

    with np.errstate(all="ignore"):
        wald = estimates_of(asked, coef, uncertainty, level)
        gradients = partial(gradients_of, asked), partial(gradients_of, asked.structural)
        subject = _subject(quantity_of(asked), wald, *gradients, coef, uncertainty)
    if asked.whole is not None:
        subject = subject._replace(beyond=asked.whole.variance is not None, least=asked.whole.least)
    return subject._replace(asked=asked)


def function_subject(
    function: UserFunction, tables: dict[str, RealValues], coef: np.ndarray, uncertainty: Uncertainty, level: float
) -> Subject:
    """A user's function of some tables. The coefficients end with a score for each of its outside estimates."""
    inputs = {f"{name} {part}": each for name, asked in tables.items() for part, each in asked.inputs.items()}
    structural = {name: asked.structural for name, asked in tables.items()}
    scores = slice(len(coef) - function.outside_count, None)

    def outside_at(points: np.ndarray) -> dict[str, np.ndarray]:
        # Every variance is multiplied by c-hat, which says nothing of another study's.
        return function.outside_at(points[..., scores] / np.sqrt(uncertainty.c_hat))

    def of_inputs(tables: dict[str, RealValues], values: dict[str, Any]) -> Any:
        real = {}
        for name, asked in tables.items():
            own = {part: values[f"{name} {part}"] for part in asked.inputs}
            real[name] = next(iter(own.values())) if asked.derived is None else call(asked.derived.function, own)
        return function(real | outside_at(coef))

    def quantity_from(tables: dict[str, RealValues]) -> Quantity:
        def at(points: np.ndarray) -> np.ndarray:
            return at_each({name: asked.values(points) for name, asked in tables.items()} | outside_at(points))

        return Quantity(at, Scale("number"))

    def of_tables(real: dict[str, np.ndarray]) -> np.ndarray:
        count = len(next(iter(real.values())))
        return at_each(real | outside_at(np.tile(coef, (count, 1))))

    at_each = _over_points(function)
    wald = function_estimates(
        partial(of_inputs, tables), inputs, coef, uncertainty, level, partial(of_inputs, structural)
    )
    quantity = quantity_from(tables)
    subject = _subject(quantity, wald, quantity.gradients, quantity_from(structural).gradients, coef, uncertainty)
    beyond = uncertainty.c_hat * _variance_beyond(of_tables, tables, coef) * np.ones(len(wald.se))
    from_outside = uncertainty.c_hat * np.sum(subject.gradients[:, scores] ** 2, axis=1)
    if beyond.any() or from_outside.any():
        se = np.sqrt(wald.se**2 + beyond + from_outside)
        half = normal_quantile(level) * se
        status = np.where(se > 0, "ok", wald.status).astype(object)
        wald = wald._replace(se=se, lcl=wald.estimate - half, ucl=wald.estimate + half, status=status)
    has_least = beyond.any() and not function.outside
    return subject._replace(wald=wald, beyond=beyond > 0, least=_least(at_each, tables, coef) if has_least else -np.inf)


def _least(
    at_each: Callable[[dict[str, np.ndarray]], np.ndarray], tables: dict[str, RealValues], coef: np.ndarray
) -> np.ndarray | float:
    """A function that grows with one table of abundance, as a total does, is least if every animal was seen."""
    (name, asked), *others = tables.items()
    if others or asked.whole is None:
        return -np.inf
    values = asked.values(coef)
    found = at_each({name: np.vstack([asked.whole.least + 0 * values, values, values + np.eye(len(values))])})
    return np.where((found[2:] >= found[1]).all(axis=0), found[0], -np.inf)


def _variance_beyond(
    at_each: Callable[[dict[str, np.ndarray]], np.ndarray], tables: dict[str, RealValues], coef: np.ndarray
) -> np.ndarray | float:
    """What a function inherits of the variance that its tables would have even if the coefficients were known."""
    total: np.ndarray | float = 0.0
    for name, asked in tables.items():
        if (variance := variance_beyond(asked, coef)) is not None:
            # Each row counts other captures, so they are independent.
            real = {each: table.values(coef) for each, table in tables.items()}
            at = partial(_with_one_table_varied, at_each, real, name)
            steps = np.diag(np.sqrt(variance))
            slopes = central_differences(at, real[name], steps, step=LONG_DIFFERENCE_STEP, batched=True)
            total = total + np.nansum(slopes**2, axis=0)
    return total


def _with_one_table_varied(
    at_each: Callable[[dict[str, np.ndarray]], np.ndarray], real: dict[str, np.ndarray], name: str, points: np.ndarray
) -> np.ndarray:
    return at_each({each: np.tile(values, (len(points), 1)) for each, values in real.items()} | {name: points})


def quantity_subject(quantity: Quantity, wald: Estimates, coef: np.ndarray, uncertainty: Uncertainty) -> Subject:
    """Any quantity, given its estimates."""
    return _subject(quantity, wald, quantity.gradients, quantity.gradients, coef, uncertainty)


def _subject(
    quantity: Quantity,
    wald: Estimates,
    gradients: Callable[[np.ndarray], np.ndarray],
    by_design: Callable[[np.ndarray], np.ndarray],
    coef: np.ndarray,
    uncertainty: Uncertainty,
) -> Subject:
    structural = np.isnan(wald.estimate)
    if uncertainty.redundancy.directions.size:
        structural = structural | uncertainty.confounds(by_design(uncertainty.redundancy.point))
    return Subject(
        quantity=quantity,
        wald=wald,
        gradients=np.nan_to_num(gradients(coef)),
        structural=structural & (wald.status == "confounded"),
    )


def _over_points(function: Callable[[dict[str, Any]], Any]) -> Callable[[dict[str, np.ndarray]], np.ndarray]:
    """A function of one set of tables, for tables [points, rows]: by JAX if it can be traced, and else in turn."""
    traced = Program(jax.vmap(lambda real: jnp.ravel(jnp.asarray(function(real), dtype=float))), static=0)
    traceable = True

    def at_each(tables: dict[str, np.ndarray]) -> np.ndarray:
        nonlocal traceable
        if traceable:
            try:
                return np.asarray(traced(tables))
            except UNTRACEABLE:
                traceable = False
        found = [
            one(dict(zip(tables, rows, strict=True))) for rows in zip(*map(np.asarray, tables.values()), strict=True)
        ]
        return np.array(np.broadcast_arrays(*found))

    def one(real: dict[str, np.ndarray]) -> np.ndarray:
        try:
            return np.array(function(real), dtype=float).ravel()
        except (ArithmeticError, ValueError):
            # It worked at the estimate, so this point lies outside its domain, as 0 does for math.log.
            return np.array([np.nan])

    return at_each


def _narrowed(asked: RealValues, rows: np.ndarray) -> RealValues:
    inputs = {}
    for name, (quantities, span) in asked.inputs.items():
        group = quantities.transform.group
        first, place = np.divmod(quantities.pick[rows], group)
        cells = (first[:, None] * group + np.arange(group)).ravel()
        pick = np.arange(len(rows)) * group + place
        inputs[name] = replace(quantities, rows=quantities.rows.take(cells), pick=pick), span
    return asked._replace(labels=asked.labels.iloc[rows], inputs=inputs)
