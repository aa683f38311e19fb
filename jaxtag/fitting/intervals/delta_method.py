"""The delta method for functions of real parameters: var f(x) is about g' cov(x) g, where g is the gradient of f.

See Seber (1982), The Estimation of Animal Abundance, section 1.3.3.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtag.design.links import LINKS
from jaxtag.design.quantities import Quantities
from jaxtag.engine.real_values import RealValues
from jaxtag.engine.runtime.compilation import Program, compiled
from jaxtag.fitting.covariance import Uncertainty
from jaxtag.fitting.intervals.aggregates import aggregate_estimates
from jaxtag.fitting.intervals.wald import STATUSES, Estimates, normal_quantile, real_estimates, real_gradients
from jaxtag.numerics import central_differences

_LEAST_ROOM = 1e-6
# What NumPy, math and pandas raise when they meet an array that JAX is tracing.
UNTRACEABLE = (TypeError, ValueError, IndexError, AttributeError)

Function = Callable[[dict[str, Any]], Any]
Inputs = Mapping[str, tuple[Quantities, slice]]  # each input's values, and the coefficients that they depend on


class _Local(NamedTuple):
    """A function near a point."""

    value: np.ndarray  # [..., outputs]
    # From an input's name and an array [..., its values, n] to the sum [..., outputs, n] weighted by the partials.
    chain: Callable[[str, np.ndarray], np.ndarray]


def estimates_of(values: RealValues, coef: np.ndarray, uncertainty: Uncertainty, level: float = 0.95) -> Estimates:
    """A parameter's values or a derived quantity's. `coef` may have an axis of replicates."""
    if values.whole is not None:
        return aggregate_estimates(values, coef, uncertainty, level)
    if values.derived is not None:
        return elementwise_estimates(*values.derived, values.inputs, coef, uncertainty, level)
    [(quantities, span)] = values.inputs.values()
    return real_estimates(quantities, coef[..., span], uncertainty.part(span), level)


def function_estimates(
    function: Function,
    inputs: Inputs,
    coef: np.ndarray,
    uncertainty: Uncertainty,
    level: float,
    structural: Function | None = None,
) -> Estimates:
    """Any function of a dict of real values, with symmetric intervals. `structural` is as in `RealValues`."""
    by_design = partial(_general, structural or function)
    return _delta_method(partial(_general, function), by_design, "identity", inputs, coef, uncertainty, level)


def elementwise_estimates(
    function: Callable[..., Any], link: str, inputs: Inputs, coef: np.ndarray, uncertainty: Uncertainty, level: float
) -> Estimates:
    """A function of the inputs row by row, with intervals on a link scale. `coef` may have an axis of replicates."""

    def localise(values: dict[str, np.ndarray]) -> _Local:
        value, partials = jax.device_get(_slopes(function, values))
        return _Local(value, lambda name, array: partials[name][..., None] * array)

    return _delta_method(localise, localise, link, inputs, coef, uncertainty, level)


@compiled(static=1)
def _slopes(function: Callable[..., Any], values: dict[str, jax.Array]) -> tuple[jax.Array, dict[str, jax.Array]]:
    return function(**values), jax.grad(lambda values: function(**values).sum())(values)


def _delta_method(
    localise: Callable[[dict[str, np.ndarray]], _Local],
    by_design: Callable[[dict[str, np.ndarray]], _Local],
    link: str,
    inputs: Inputs,
    coef: np.ndarray,
    uncertainty: Uncertainty,
    level: float,
) -> Estimates:
    def linearise(coef: np.ndarray, localise: Callable[..., _Local]) -> tuple[_Local, np.ndarray]:
        local = localise({name: quantities.values(coef[..., span]) for name, (quantities, span) in inputs.items()})
        gradient = np.zeros((*local.value.shape, coef.shape[-1]))
        for name, (quantities, span) in inputs.items():
            gradient[..., span] += local.chain(name, real_gradients(quantities, coef[..., span]))
        return local, gradient

    local, gradient = linearise(coef, localise)
    depends = np.zeros((*local.value.shape, 3), dtype=bool)
    for name, (quantities, span) in inputs.items():
        status = real_estimates(quantities, coef[..., span], uncertainty.part(span)).status
        kinds = np.stack(np.broadcast_arrays(status != "fixed", status == "boundary", quantities.outside), axis=-1)
        # Unequal weights keep the partials of a difference from cancelling.
        depends |= local.chain(name, kinds * np.sqrt(2 + np.arange(kinds.shape[-2]))[:, None]) != 0
    varying, on_boundary, outside = np.moveaxis(depends, -1, 0)

    se = uncertainty.standard_errors(gradient)
    redundancy = uncertainty.redundancy
    confounded = outside | (np.isnan(se) & ~on_boundary)
    if redundancy.directions.size:
        confounded = confounded | uncertainty.confounds(linearise(redundancy.point, by_design)[1])
    # A value that rests on a boundary estimate has no honest standard error either.
    status = np.where(~varying, 3, np.where(confounded, 2, on_boundary.astype(int)))
    value = np.where(outside, np.nan, local.value)
    se = np.where(status == 0, se, np.where(status == 3, 0, np.nan))
    with np.errstate(all="ignore"):
        scale = LINKS[link]
        eta = scale.forward(value)
        half = normal_quantile(level) * se / scale.slope(eta)
        lower, upper = (np.where(status == 3, value, scale.inverse(eta + sign * half)) for sign in (-1, 1))
    return Estimates(estimate=value, se=se, lcl=lower, ucl=upper, status=STATUSES[status])


def _general(function: Function, values: dict[str, np.ndarray]) -> _Local:
    def flat(values: dict[str, Any]) -> tuple[jax.Array, jax.Array]:
        result = jnp.ravel(jnp.asarray(function(values), dtype=float))
        return result, result

    try:
        partials, value = jax.device_get(Program(jax.jacrev(flat, has_aux=True), static=0)(values))
    except UNTRACEABLE:
        # The function uses NumPy, math or pandas, which JAX cannot trace. An error of its own is raised again here.
        value, partials = _by_differences(function, values)
    # A fixed value of 0 or 1 may have an infinite partial, which counts for nothing.
    return _Local(value, lambda name, array: np.nan_to_num(partials[name], posinf=1e150, neginf=-1e150) @ array)


def _by_differences(function: Function, values: dict[str, np.ndarray]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    def at(name: str, array: np.ndarray) -> np.ndarray:
        return np.array(function(values | {name: array}), dtype=float).ravel()

    partials = {}
    for name, array in values.items():
        # Steps shrink with the distance to 0 or 1, so that a probability stays within its range.
        room = np.maximum(np.minimum(np.abs(array), np.abs(1 - array)), _LEAST_ROOM)
        partials[name] = central_differences(partial(at, name), array, np.diag(room)).T / room
    return at(*next(iter(values.items()))), partials
