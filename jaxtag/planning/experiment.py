"""A study as pure JAX functions of the true parameters and of the plan."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial

from jaxtag.design.quantities import as_newdata
from jaxtag.engine.model import BuiltModel, common_rows
from jaxtag.engine.paths import Paths
from jaxtag.engine.real_values import RealValues
from jaxtag.errors import JaxtagError
from jaxtag.fitting.search.starts import impossible_paths, scattered, valid_start
from jaxtag.likelihoods.values import arguments
from jaxtag.planning import traced
from jaxtag.planning.bias import limiting_estimates
from jaxtag.planning.information import Forecast, expected_counts, expected_information, expected_variances
from jaxtag.planning.pytrees import Combined, Real
from jaxtag.planning.recipe import Recipe
from jaxtag.simulation.expected import stretches, whole_histories
from jaxtag.simulation.flow import NOWHERE, Flow

# Stretches times coefficients: the scores, of which a gradient keeps a few copies.
_MAX_SCORES = 40_000_000

Wanted = str | Callable[..., Any]


class Target(NamedTuple):
    """Some real values: their labels, and a function from the internal coefficients to them."""

    labels: pd.DataFrame
    values: Callable[[Any], Any]
    outside: np.ndarray  # those of which the formulas say nothing


Labelled = tuple[Partial, pd.DataFrame]  # a function of `Forecaster.inputs`, and the labels of its results


class Forecaster:
    """Makes the functions that `Experiment` documents."""

    def __init__(
        self, recipe: Recipe, model: BuiltModel, coef: np.ndarray, plan: pd.DataFrame, effort: Mapping[str, pd.Series]
    ) -> None:
        """`model` has one unit of effort throughout."""
        self._recipe, self._model, self.coef, self._plan, self._effort = recipe, model, coef, plan, effort
        self._times = {name: each.index for name, each in effort.items()}
        _refuse_random_terms(model)

    def counts(self) -> Labelled:
        structure, rows = self._model.structure, np.arange(len(self._plan))
        paths, data = whole_histories(structure, _interior(self._model), rows)
        flow = Flow(entry=rows, source=paths.animal, sink=np.full((1, len(data)), NOWHERE))
        function = Partial(expected_counts, Forecast.of(structure, paths, flow, self._times))
        return function, data.to_frame().drop(columns="freq")

    def information(self) -> Labelled:
        function = Partial(_user_information, self._model.structure.from_user, self.forecast)
        return function, self._model.terms

    def se(self, name: Wanted, newdata: Any = None) -> Labelled:
        target = self.target(name, newdata)
        function = Partial(_standard_errors, target.values, self.forecast, target.outside)
        return function, target.labels

    def bias(self, name: str, newdata: Any, changes: Mapping[str, Any]) -> Labelled:
        labels, limit = self.limit(name, newdata, changes)
        return Partial(_bias, limit), labels

    def inputs(self, values: Any = None, released: Any = None, effort: Any = None, shares: Any = None) -> tuple:
        return (
            traced.coefficients(self._model, self.coef, values),
            traced.releases(self._plan, released, shares),
            traced.efforts(self._effort, effort),
        )

    @cached_property
    def stretches(self) -> tuple[Paths, Flow]:
        return stretches([self._model.structure], _interior(self._model))

    @cached_property
    def forecast(self) -> Forecast:
        structure = self._model.structure
        if not structure.size:
            raise JaxtagError("every parameter is fixed, so there is nothing to estimate.")
        paths, flow = self.stretches
        if len(paths.start) * structure.size > _MAX_SCORES:
            raise JaxtagError(
                f"{structure.size:,} coefficients on {len(paths.start):,} stretches of history are too many to sum "
                "over. Use simpler formulas or fewer occasions, or use simulate and fit_batch."
            )
        return Forecast.of(structure, paths, flow, self._times)

    def newdata(self, newdata: Any) -> pd.DataFrame | None:
        """Values are at one unit of effort unless the new data say otherwise."""
        if newdata is None:
            return None
        table = as_newdata(newdata)
        return table.assign(**{f"effort_{name}": 1 for name in self._effort if f"effort_{name}" not in table})

    def target(self, name: Wanted, newdata: Any) -> Target:
        if not callable(name):
            asked = self._model.real_values(name, self.newdata(newdata))
            return Target(asked.labels.copy(), _values(asked), asked.outside)
        parts = {each: self._model.real_values(each) for each, needed in (arguments(name) or {}).items() if needed}
        if not parts or newdata is not None:
            raise JaxtagError(
                "a function must name its parameters, as in lambda Phi: Phi.prod(), and takes no newdata."
            )
        values = Combined(name, {each: _values(asked) for each, asked in parts.items()})
        try:
            [count] = jax.eval_shape(lambda coef: values(coef), self.coef).shape
        except jax.errors.JAXTypeError:
            raise JaxtagError("JAX cannot differentiate the function. Write it with jax.numpy.") from None
        return Target(pd.DataFrame(index=pd.RangeIndex(count)), values, np.zeros(count, dtype=bool))

    def limit(self, name: str, newdata: Any, changes: Mapping[str, Any]) -> tuple[pd.DataFrame, Partial]:
        """Labels, and the function that gives the truth, the limit of the changed model, and whether it was found."""
        fixed = traced.TracedFixed(changes.get("fixed"))
        model = self._model
        other = self._recipe.changed({**changes, "fixed": fixed.marked} if fixed.names else changes).at_unit_effort(
            self._effort
        )
        for name in (name for name in fixed.names if other.structure.by_name[name][0].parameter.sums_over):
            raise JaxtagError(f"the values of {name} sum to 1, so a fixed one cannot be traced. Give it as a number.")
        _refuse_random_terms(other)
        truth, fitted = model.structure, other.structure
        if (model.process.codes, model.process.reports) != (other.process.codes, other.process.reports):
            raise JaxtagError("the changed model must read the same codes. Change formulas, fixed, same or links.")
        if not fitted.size:
            raise JaxtagError("the changed model fixes every parameter, so it has no estimate.")
        paths, flow = stretches([truth, fitted], _interior(model))
        start = _interior(other)
        if np.any(impossible_paths(fitted, start, paths)):
            raise JaxtagError(
                f"{other.name} gives no chance to some histories that the study can give, so it cannot be fitted. "
                "Fix less, or leave out of the plan the marks that would show it wrong."
            )
        starts = self._starts(other, start)
        if newdata is None:
            # Rows that tell apart the values of both models.
            newdata = common_rows([other, model], name)
        true, found = (each.real_values(name, self.newdata(newdata)) for each in (model, other))
        forecasts = (Forecast.of(each, paths, flow, self._times) for each in (truth, fitted))
        outside = true.outside | found.outside
        limit = Partial(_truth_and_limit, _values(true), _values(found), *forecasts, starts, outside)
        return as_newdata(newdata), fixed.put_into(limit)

    def _starts(self, other: BuiltModel, centre: np.ndarray) -> np.ndarray:
        """[points, coefficients] the truth as far as the other model can hold it, then scattered points."""
        truth, fitted, near = self._model.structure, other.structure, centre.copy()
        for design, span in zip(fitted.designs, fitted.spans, strict=False):
            own, own_span = truth.by_name.get(design.name, (None, slice(0)))
            if own is not None and (own.transform, own.columns) == (design.transform, design.columns):
                near[span] = design.from_user @ own.to_user @ self.coef[own_span]
        generator, spreads = np.random.default_rng(0), [0.3, *[1.5] * (other.family.default_starts - 1)]
        return np.array([near, *(scattered(fitted, centre, generator, spread) for spread in spreads)])


def _refuse_random_terms(model: BuiltModel) -> None:
    if model.structure.has_random_terms:
        raise JaxtagError("expected information and bias cannot integrate out random terms. Use fixed effects.")


def _interior(model: BuiltModel) -> np.ndarray:
    """Coefficients at which everything can happen that the fixed values allow."""
    return valid_start(model.structure, [model.structure.animals.paths])


def _values(asked: RealValues) -> Callable[[Array], Array]:
    parts: dict[str, Any] = {name: Real.of(*each) for name, each in asked.inputs.items()}
    return Combined(asked.derived.function, parts) if asked.derived else next(iter(parts.values()))


def _user_information(from_user: Array, forecast: Forecast, *inputs: Array) -> Array:
    return from_user.T @ expected_information(forecast, *inputs) @ from_user


def _standard_errors(real: Callable, forecast: Forecast, outside: Array, *inputs: Array) -> Array:
    variances = jnp.where(outside, jnp.inf, expected_variances(real, forecast, *inputs))
    # The root of 0 or of infinity would put NaN into the derivatives of all the others.
    plain = (variances == 0) | jnp.isinf(variances)
    return jnp.where(plain, jax.lax.stop_gradient(variances), jnp.sqrt(jnp.where(plain, 1.0, variances)))


def _truth_and_limit(
    true: Callable, found: Callable, truth: Forecast, fitted: Forecast, starts: Array, outside: Array, *inputs: Array
) -> tuple[Array, Array, Array]:
    limit, converged = limiting_estimates(found, truth, fitted, starts, *inputs)
    return true(inputs[0]), jnp.where(outside, jnp.nan, limit), converged


def _bias(limit: Partial, *inputs: Array) -> Array:
    truth, estimate, _ = limit(*inputs)
    return estimate - truth
