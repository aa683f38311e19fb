"""Where a model's estimates settle as a study grows, whether or not the model is right.

That limit is the fit to the expected data, which is the model nearest to the truth in Kullback-Leibler divergence
(White 1982, Econometrica 50, 1-25).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtag.engine.objective import EXACT, Derivatives
from jaxtag.fitting.search.solver import Optimum, Settings, minimise
from jaxtag.numerics import CONFOUNDED_SHARE, GRADIENT_TOLERANCE
from jaxtag.planning.information import Forecast, expected_counts, is_confounded, solve_where_determined

# The limit does not depend on the size of the study, and this size suits the solver's tolerances.
_ANIMALS = 1e4
_SETTINGS = Settings(iterations=300, refresh=1, refresh_effort=EXACT)
# A Hessian is flat only as nearly as the search has come to the optimum.
_FLAT = 1e-9


class _ExpectedLoss(NamedTuple):
    """Minus the log-likelihood of the expected data, as a function of the model's coefficients alone."""

    fitted: Forecast
    weights: Array
    effort: Array

    def value(self, coef: Array) -> Array:
        return self.fitted.objective.with_weights(self.weights).value(self.fitted.point(coef, self.effort))

    def derivatives(self, coef: Array, effort: Array) -> Derivatives:
        point = self.fitted.point(coef, self.effort)
        whole = self.fitted.objective.with_weights(self.weights).derivatives(point, effort)
        own = jnp.argsort(self.fitted.order)[: len(coef)]
        return Derivatives(value=whole.value, gradient=whole.gradient[own], hessian=whole.hessian[own][:, own])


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
    loss = _ExpectedLoss(fitted, weights=weights, effort=effort)
    found = _best_search(jax.lax.stop_gradient(loss), starts)
    inverse, flat = solve_where_determined(found.hessian, jnp.eye(len(found.point)), _FLAT)

    def solve(linear: Callable[[Array], Array], right: Array) -> Array:
        # The search's own Hessian does the work. `linear` is compiled only for higher derivatives.
        return jax.lax.custom_linear_solve(linear, right, lambda _, right: inverse @ right, symmetric=True)

    point = jax.lax.custom_root(jax.grad(loss.value), found.point, lambda _, point: point, solve)
    # An estimate on a boundary lies along a flat direction too, but hardly moves.
    gradients = jax.jacfwd(real)(found.point)
    undetermined = is_confounded(gradients, flat, 100 * CONFOUNDED_SHARE, 10 * GRADIENT_TOLERANCE) | ~found.converged
    return real(point) + jnp.where(undetermined, jnp.nan, 0.0), found.converged


def _best_search(loss: _ExpectedLoss, starts: Array) -> Optimum:
    """The best of the searches from `starts` [points, coefficients]. One that stops on a saddle has not converged."""
    found = jax.lax.map(lambda start: minimise(loss, start, _SETTINGS), starts)
    curvatures = jnp.linalg.eigvalsh(jnp.nan_to_num(found.hessian))
    found = found._replace(converged=found.converged & (curvatures[:, 0] > -1e-6 * curvatures[:, -1]))
    # Of equal optima, prefer one that converged, and then the first: the classes of a mixture can change places.
    handicaps = jnp.where(found.converged, 0, 1e-5) + 1e-7 * np.arange(len(starts))
    best = jnp.argmin(jnp.nan_to_num(found.value, nan=jnp.inf) + handicaps)
    return jax.tree.map(lambda each: each[best], found)
