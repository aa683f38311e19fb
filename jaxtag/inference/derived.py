"""The delta method for functions of real parameters."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtag.design.links import LINKS
from jaxtag.design.quantities import Quantities
from jaxtag.inference.cache import use_disk_cache
from jaxtag.inference.covariance import Uncertainty
from jaxtag.inference.estimates import STATUSES, Estimates, normal_quantile, real_estimates, real_gradients

Function = Callable[[dict[str, Any]], Any]
Inputs = Mapping[str, tuple[Quantities, slice]]


def derived_estimates(
    function: Function, inputs: Inputs, coef: np.ndarray, uncertainty: Uncertainty, level: float, link: str = "identity"
) -> Estimates:
    """A function of real values, each of which depends on a span of the coefficients; intervals are built on `link`."""
    value, gradient, partials = _linearised(function, inputs, coef)
    varying, sliding = np.zeros(len(value), dtype=bool), np.zeros(len(value), dtype=bool)
    for name, (quantities, span) in inputs.items():
        status = real_estimates(quantities, coef[span], uncertainty.part(span)).status
        varying |= (partials[name][:, status != "fixed"] != 0).any(axis=1)
        sliding |= (partials[name][:, status == "boundary"] != 0).any(axis=1)
        value[(partials[name][:, quantities.outside] != 0).any(axis=1)] = np.nan

    se, redundancy = uncertainty.standard_errors(gradient), uncertainty.redundancy
    confounded = np.isnan(value)
    if redundancy.directions.size:
        confounded |= redundancy.affects(_linearised(function, inputs, redundancy.point)[1])
    confounded |= np.isnan(se) & ~sliding
    # A value that rests on a boundary estimate has no honest standard error either.
    status = np.where(~varying, 3, np.where(confounded, 2, sliding.astype(int)))
    se = np.where(status == 0, se, np.where(status == 3, 0, np.nan))
    with np.errstate(all="ignore"):
        scale = LINKS[link]
        eta = scale.forward(value)
        half = normal_quantile(level) * se / scale.slope(eta)
        lower, upper = (np.where(status == 3, value, scale.inverse(eta + sign * half)) for sign in (-1, 1))
    return Estimates(value, se, lower, upper, STATUSES[status])


def _linearised(
    function: Function, inputs: Inputs, coef: np.ndarray
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """The function's values, their gradients in the coefficients, and those in each real parameter."""
    values = {name: quantities.values(coef[span]) for name, (quantities, span) in inputs.items()}
    value, partials = _partials(function, values)
    gradient = np.zeros((len(value), len(coef)))
    for name, (quantities, span) in inputs.items():
        free = ~quantities.fixed
        gradient[:, span] += partials[name][:, free] @ real_gradients(quantities, coef[span])[free]
    return value, gradient, partials


def _partials(function: Function, values: dict[str, np.ndarray]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    def flat(values: dict[str, Any]) -> tuple[jax.Array, jax.Array]:
        result = jnp.ravel(jnp.asarray(function(values), dtype=float))
        return result, result

    use_disk_cache()
    try:
        partials, value = jax.device_get(jax.jit(jax.jacrev(flat, has_aux=True))(values))
        return np.array(value), partials
    except (TypeError, IndexError, AttributeError):
        # The function uses NumPy, math or pandas, which JAX cannot trace. An error of its own is raised again here.
        return _by_differences(function, values)


def _by_differences(function: Function, values: dict[str, np.ndarray]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    def at(name: str, change: np.ndarray | float) -> np.ndarray:
        return np.array(function(values | {name: values[name] + change}), dtype=float).ravel()

    value, partials = at(next(iter(values)), 0.0), {}
    for name, array in values.items():
        # Steps stay on the near side of 0 and 1.
        steps = 1e-5 * np.maximum(np.minimum(np.abs(array), np.abs(1 - array)), 1e-6)
        columns = [(at(name, change) - at(name, -change)) / (2 * change.sum()) for change in np.diag(steps)]
        partials[name] = np.array(columns).reshape(len(array), len(value)).T
    return value, partials
