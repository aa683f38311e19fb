"""A maximum that can be differentiated.

At a maximum x of f(x, a) the gradient in x is 0 whatever a is, so by the implicit function theorem

    dx/da = -H^-1 d(gradient)/da,

where H is the Hessian. No derivative passes through the search. See Blondel et al. (2022), Efficient and modular
implicit differentiation, NeurIPS 35.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxtag.engine.objective import EXACT, Derivatives
from jaxtag.errors import JaxtagError, JaxtagWarning
from jaxtag.fitting.search.solver import Settings, minimise
from jaxtag.fitting.search.sweep import generalised_inverse
from jaxtag.jax_settings import with_standard_settings

# A user's parameters may have any scale, so the trust region may grow without end.
_SETTINGS = Settings(iterations=500, refresh=1, refresh_effort=EXACT, largest_radius=jnp.inf, in_step=True)


class Maximum(NamedTuple):
    """What `maximise` finds."""

    estimate: Any  # like the start
    se: Any  # like the start; NaN for an entry that the function does not determine
    vcov: Array  # [entries, entries] in the order of `jax.flatten_util.ravel_pytree`
    value: Array
    converged: Array


class _Loss(NamedTuple):
    """Minus a log-likelihood, as the solver takes it."""

    value: Callable[[Array], Array]

    def derivatives(self, coef: Array, effort: Any = EXACT) -> Derivatives:
        def gradient(coef: Array) -> tuple[Array, tuple[Array, Array]]:
            value, found = jax.value_and_grad(self.value)(coef)
            return found, (value, found)

        hessian, (value, found) = jax.jacfwd(gradient, has_aux=True)(coef)
        return Derivatives(value=value, gradient=found, hessian=hessian)


@with_standard_settings
def maximise(log_likelihood: Callable[[Any], Any], start: Any) -> Maximum:
    """Maximise a JAX function of any pytree, by Newton's method, with standard errors from its exact Hessian.

    It runs under `jit` and `vmap`, and the `estimate`, `se`, `vcov` and `value` that it gives can be differentiated
    with respect to anything that the function closes over. There is one search, from `start`, so check `converged`.

    Example:
        >>> import jax, jaxtag as jt
        >>> model = jt.CJS(jt.example("birds"))
        >>> def log_likelihood(logits):
        ...     return model.distribution(**jax.tree.map(jax.nn.sigmoid, logits)).log_prob(model.observed)
        >>> found = jt.maximise(log_likelihood, {"Phi": 0.0, "p": 0.0})
        >>> print(f"{found.estimate['Phi']:.2f} ({found.se['Phi']:.2f})")
        0.38 (0.07)
    """
    flat, unravel = ravel_pytree(jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float), start))
    if not flat.size:
        raise JaxtagError("maximise needs a start with at least one number.")

    def loss(point: Array) -> Array:
        value = jnp.asarray(log_likelihood(unravel(point)), dtype=float)
        if value.shape != ():
            raise JaxtagError(f"the log-likelihood must be one number, but has the shape {value.shape}. Sum it.")
        return -value

    def search(_: Any, point: Array) -> tuple[Array, Array]:
        found = minimise(_Loss(loss), point, _SETTINGS)
        return found.point, found.converged.astype(float)

    def solve(linear: Callable[[Array], Array], right: Array) -> Array:
        return generalised_inverse(jax.jacfwd(linear)(jnp.zeros(len(right)))).inverse @ right

    point, converged = jax.lax.custom_root(jax.grad(loss), flat, search, solve, has_aux=True)
    at_end = _Loss(loss).derivatives(point)
    found = generalised_inverse(at_end.hessian)
    is_maximum = (converged > 0) & ~found.has_negative
    if not isinstance(is_maximum, jax.core.Tracer) and not is_maximum:
        cause = "did not reach a maximum" if jnp.isfinite(at_end.value) else "has a start where the value is not finite"
        warnings.warn(f"maximise {cause}. Try another start.", JaxtagWarning, stacklevel=3)
    is_known = ~found.is_undetermined
    variance = jnp.where(is_known, jnp.diag(found.inverse), 1.0)
    return Maximum(
        estimate=unravel(point),
        se=unravel(jnp.where(is_known, jnp.sqrt(jnp.abs(variance)), jnp.nan)),
        vcov=jnp.where(is_known & is_known[:, None], found.inverse, jnp.nan),
        value=-at_end.value,
        converged=is_maximum,
    )
