"""Where a model's estimates settle as a study grows, whether or not the model is right."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtag.fitting.search.optimiser import Controls, Optimum, minimise
from jaxtag.planning.information import (
    Forecast,
    expected_counts,
    is_confounded,
    solve_where_determined,
)

# The limit does not depend on the size of the study, and this size suits the optimiser's tolerances.
_ANIMALS = 1e4
# A Hessian is flat only as nearly as the search has come to the optimum.
_FLAT = 1e-9


def limiting_estimates(
    real: Callable[[Array], Array],
    truth: Forecast,
    fitted: Forecast,
    starts: Array,
    coef: Array,
    released: Array,
    effort: Array,
) -> tuple[Array, Array]:
    """`real` at the best fit to the expected data, and whether the search converged. NaN where it is not determined.

    Derivatives come from the condition that the score is 0, and never pass through the search.
    """
    counts = expected_counts(truth, coef, released * _ANIMALS / jnp.sum(released), effort)
    cells = jnp.zeros(int(np.prod(fitted.shape)) + 1).at[fitted.factors].add(counts)
    weights = cells[:-1].reshape(fitted.shape)

    def loss(point: Array) -> Array:
        return fitted.objective.with_weights(weights).value(fitted.point(point, effort))

    found = _search(fitted, starts, *jax.lax.stop_gradient((weights, effort)))
    inverse, flat = solve_where_determined(found.hessian, jnp.eye(len(found.point)), _FLAT)

    def solve(linear: Callable[[Array], Array], right: Array) -> Array:
        # The search's own Hessian does the work. `linear` is compiled only for higher derivatives.
        return jax.lax.custom_linear_solve(linear, right, lambda _, right: inverse @ right, symmetric=True)

    point = jax.lax.custom_root(jax.grad(loss), found.point, lambda _, point: point, solve)
    # An estimate on a boundary lies along a flat direction too, but hardly moves.
    undetermined = is_confounded(jax.jacfwd(real)(found.point), flat, 1e-4, 1e-6) | ~found.converged
    return real(point) + jnp.where(undetermined, jnp.nan, 0.0), found.converged


def _search(fitted: Forecast, starts: Array, weights: Array, effort: Array) -> Optimum:
    """The best of the searches from `starts` [points, coefficients]."""
    size = starts.shape[1]
    controls, own = Controls(size, refresh=1, stride=1, iterations=300), jnp.argsort(fitted.order)[:size]

    def evaluate(point: Array, work: Array) -> tuple[Array, Array, Array]:
        value, gradient, hessian = fitted.objective.with_weights(weights).derivatives(fitted.point(point, effort), work)
        return value, gradient[own], hessian[own][:, own]

    found = jax.lax.map(lambda start: minimise(evaluate, start, controls), starts)
    curvatures = jnp.linalg.eigvalsh(jnp.nan_to_num(found.hessian))
    found = found._replace(converged=found.converged & (curvatures[:, 0] > -1e-6 * curvatures[:, -1]))
    # Of equal optima, prefer one that converged, and then the first: the classes of a mixture can change places.
    best = jnp.argmin(jnp.nan_to_num(found.value, nan=jnp.inf) - 1e-5 * found.converged + 1e-7 * np.arange(len(starts)))
    return jax.tree.map(lambda each: each[best], found)
