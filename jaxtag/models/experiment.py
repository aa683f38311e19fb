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

from jaxtag.design.quantities import as_newdata, distinct_quantities
from jaxtag.errors import JaxtagError
from jaxtag.inference.cache import use_disk_cache
from jaxtag.inference.starts import impossible_paths, scattered, valid_start
from jaxtag.likelihoods.process import arguments
from jaxtag.models import traced
from jaxtag.models.model import Asked, Model
from jaxtag.models.planning import Recipe
from jaxtag.simulation.bias import limiting_estimates
from jaxtag.simulation.expected import Flow, stretches, whole_histories
from jaxtag.simulation.information import Forecast, expected_counts, expected_information, expected_variances
from jaxtag.simulation.real_values import Combined, Real

# Stretches times coefficients: the scores, of which a gradient keeps a few copies.
_MAX_SCORES = 40_000_000

Wanted = str | Callable[..., Any]


class Target(NamedTuple):
    """Some real values: their labels, and a function from the internal coefficients to them."""

    labels: pd.DataFrame
    values: Callable[[Any], Any]
    outside: np.ndarray  # those of which the formulas say nothing


class PlanFunction:
    """A pure JAX function. `rows` labels its result, and whatever it is not given stays as in the study.

    Args:
        values: True values by parameter, as `Study` takes them, or a vector of all the coefficients.
        released: One number, or one for each row of `study.plan`.
        effort: By parameter: one number, or one for each time.
        shares: By column of the plan: the share of "yes", or of each level. It divides each release anew.
    """

    def __init__(self, experiment: "Experiment", function: Partial, rows: pd.DataFrame) -> None:
        self._experiment, self._function, self.rows = experiment, function, rows
        use_disk_cache()

    def __call__(self, *, values: Any = None, released: Any = None, effort: Any = None, shares: Any = None) -> Array:
        return _apply(self._function, *self._experiment._inputs(values, released, effort, shares))


@jax.jit
def _apply(function: Partial, coef: Array, released: Array, effort: Array) -> Array:
    return function(coef, released, effort)


class Experiment:
    """Makes functions for your own `jax.jit`, `jax.grad` and `jax.vmap`. `Study.experiment` is one."""

    def __init__(
        self, recipe: Recipe, model: Model, coef: np.ndarray, plan: pd.DataFrame, effort: Mapping[str, pd.Series]
    ) -> None:
        """`model` has one unit of effort throughout."""
        self._recipe, self._model, self._coef, self._plan, self._effort = recipe, model, coef, plan, effort
        self._times = {name: each.index for name, each in effort.items()}
        _refuse_random_terms(model)

    def counts(self) -> PlanFunction:
        """The function that gives the expected number of animals with each whole history."""
        structure, rows = self._model._structure, np.arange(len(self._plan))
        paths, data = whole_histories(structure, _interior(self._model), rows)
        flow = Flow(rows, paths.animal, np.full(len(data), -1))
        function = Partial(expected_counts, Forecast.of(structure, paths, flow, self._times))
        return PlanFunction(self, function, data.to_frame().drop(columns="freq"))

    def information(self) -> PlanFunction:
        """The function that gives the expected information about the coefficients of `study.model.terms`."""
        function = Partial(_user_information, self._model._structure.from_user, self._forecast)
        return PlanFunction(self, function, self._model.terms)

    def se(self, name: Wanted, newdata: Any = None) -> PlanFunction:
        """The function that gives the standard errors of `Study.precision`; infinite where there is none."""
        target = self._target(name, newdata)
        function = Partial(_standard_errors, target.values, self._forecast, target.outside)
        return PlanFunction(self, function, target.labels)

    def bias(self, name: str, newdata: Any = None, **changes: Any) -> PlanFunction:
        """The function that gives the bias of `Study.bias`; NaN where the changed model has no estimate."""
        labels, limit = self._limit(name, newdata, changes)
        return PlanFunction(self, Partial(_bias, limit), labels)

    def _inputs(self, values: Any = None, released: Any = None, effort: Any = None, shares: Any = None) -> tuple:
        return (
            traced.coefficients(self._model, self._coef, values),
            traced.releases(self._plan, released, shares),
            traced.efforts(self._effort, effort),
        )

    @cached_property
    def _forecast(self) -> Forecast:
        structure = self._model._structure
        if not structure.size:
            raise JaxtagError("every parameter is fixed, so there is nothing to estimate.")
        paths, flow = stretches([structure], _interior(self._model))
        if len(paths.start) * structure.size > _MAX_SCORES:
            raise JaxtagError(
                f"{structure.size:,} coefficients on {len(paths.start):,} stretches of history are too many to sum "
                "over. Use simpler formulas or fewer occasions, or use simulate and fit_batch."
            )
        return Forecast.of(structure, paths, flow, self._times)

    def _newdata(self, newdata: Any) -> pd.DataFrame | None:
        """Values are at one unit of effort unless the new data say otherwise."""
        if newdata is None:
            return None
        table = as_newdata(newdata)
        return table.assign(**{f"effort_{name}": 1 for name in self._effort if f"effort_{name}" not in table})

    def _target(self, name: Wanted, newdata: Any) -> Target:
        if not callable(name):
            asked = self._model._ask(name, self._newdata(newdata))
            return Target(asked.labels.copy(), _values(asked), _outside(asked))
        parts = {each: self._model._ask(each) for each, needed in (arguments(name) or {}).items() if needed}
        if not parts or newdata is not None:
            raise JaxtagError(
                "a function must name its parameters, as in lambda Phi: Phi.prod(), and takes no newdata."
            )
        values = Combined(name, {each: _values(asked) for each, asked in parts.items()})
        try:
            [count] = jax.eval_shape(lambda coef: values(coef), self._coef).shape
        except jax.errors.JAXTypeError:
            raise JaxtagError("JAX cannot differentiate the function. Write it with jax.numpy.") from None
        return Target(pd.DataFrame(index=pd.RangeIndex(count)), values, np.zeros(count, dtype=bool))

    def _limit(self, name: str, newdata: Any, changes: Mapping[str, Any]) -> tuple[pd.DataFrame, Partial]:
        """Labels, and the function that gives the truth, the limit of the changed model, and whether it was found."""
        model, other = self._model, self._recipe.changed(changes).at_unit_effort(self._effort)
        _refuse_random_terms(other)
        truth, fitted = model._structure, other._structure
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
            designs = [each._structure.by_name[part][0] for each in (other, model) for part in each._sources(name)]
            newdata, _ = distinct_quantities(designs)
        true, found = (each._ask(name, self._newdata(newdata)) for each in (model, other))
        forecasts = (Forecast.of(each, paths, flow, self._times) for each in (truth, fitted))
        outside = _outside(true) | _outside(found)
        limit = Partial(_truth_and_limit, _values(true), _values(found), *forecasts, starts, outside)
        return as_newdata(newdata), limit

    def _starts(self, other: Model, centre: np.ndarray) -> np.ndarray:
        """[points, coefficients] the truth as far as the other model can hold it, then scattered points."""
        truth, fitted, near = self._model._structure, other._structure, centre.copy()
        for design, span in zip(fitted.designs, fitted.spans, strict=False):
            own, own_span = truth.by_name.get(design.name, (None, slice(0)))
            if own is not None and (own.transform, own.columns) == (design.transform, design.columns):
                near[span] = design.from_user @ own.to_user @ self._coef[own_span]
        generator, spreads = np.random.default_rng(0), [0.3, *[1.5] * (other.default_starts - 1)]
        return np.array([near, *(scattered(fitted, centre, generator, spread) for spread in spreads)])


def _refuse_random_terms(model: Model) -> None:
    if model._structure.has_random_terms:
        raise JaxtagError("expected information and bias cannot integrate out random terms. Use fixed effects.")


def _interior(model: Model) -> np.ndarray:
    """Coefficients at which everything can happen that the fixed values allow."""
    return valid_start(model._structure, model._structure.animals.paths)


def _values(asked: Asked) -> Callable[[Array], Array]:
    parts: dict[str, Any] = {name: Real.of(*each) for name, each in asked.inputs.items()}
    return Combined(asked.derived.function, parts) if asked.derived else next(iter(parts.values()))


def _outside(asked: Asked) -> np.ndarray:
    return np.logical_or.reduce([quantities.outside for quantities, _ in asked.inputs.values()])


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
