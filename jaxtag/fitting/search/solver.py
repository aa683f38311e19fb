"""The solver: a damped Newton method with a trust region, as pure `init` and `step` functions and two drivers.

At a point with gradient g, and with a positive definite model B of the Hessian, the next step is

    s = -(B + mu I)^-1 g,    mu = 0.02 max|g| / radius,

shortened so that no coefficient moves by more than the radius. The damping mu fades with the gradient, which keeps
convergence fast on the ridge of a confounded pair (Fan and Yuan 2005, Computing 74, 23-39). The radius keeps a poor
model from throwing an estimate far onto a boundary, and shrinks when a step gains too little or leaves the valid range.
A Hessian costs about one gradient for each coefficient, so between computed ones B is updated by BFGS.
See Nocedal and Wright (2006), Numerical Optimization, chapters 4 and 6.

`step` takes NumPy's arrays or JAX's. `minimise` loops inside a compiled program, and `minimise_on_host` in Python,
for objectives that are made of several compiled calls. SciPy's searches would not do in its place: they neither bound
a step nor reliably back off from an infinite value.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from scipy.linalg import lapack

from jaxtag.design.links import Array, namespace
from jaxtag.engine.objective import EXACT, GRADIENT, SAMPLED, STATIC, Derivatives
from jaxtag.fitting.search.sweep import definite_inverse
from jaxtag.numerics import GRADIENT_TOLERANCE, STEP_TOLERANCE, TINY, VALUE_ROUNDING

MAX_ITERATIONS = 1000

# The trust region, on the link scale.
_FIRST_RADIUS = 1.5
_LARGEST_RADIUS = 3.0
_SMALLEST_RADIUS = 1e-9
# Shares of the gain that the model predicts: enough to accept a step, and enough to widen the region.
_SUFFICIENT_GAIN = 1e-4
_GOOD_GAIN = 0.6
# Damping for each unit of slope / radius, and the least that keeps a flat model solvable.
_DAMPING = 0.02
_LEAST_DAMPING = 1e-10
# An updated Hessian may understate the distance left, so its step must be this much shorter than the tolerance.
_STRICTER = 0.03
# A step with less curvature s'Bs than this says nothing of the Hessian.
_LEAST_SECANT = 1e-24


class Differentiable(Protocol):
    """The part of an `Objective` that the solver calls."""

    def derivatives(self, coef: Any, effort: Any) -> Derivatives: ...


class FromFunctions(NamedTuple):
    """An objective for the host driver, from two NumPy functions of a point."""

    value_and_gradient: Callable[[np.ndarray], tuple[Any, np.ndarray]]
    hessian: Callable[[np.ndarray], np.ndarray]

    def derivatives(self, coef: np.ndarray, effort: int | None) -> Derivatives:
        value, gradient = self.value_and_gradient(coef)
        is_wanted = effort in (SAMPLED, EXACT) and np.isfinite(value)
        hessian = self.hessian(coef) if is_wanted else np.zeros((len(coef), len(coef)))
        return Derivatives(value=value, gradient=gradient, hessian=hessian)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Settings:
    """When a search stops, and how often it computes a Hessian. Only the static ones call for a new compilation."""

    iterations: Any = MAX_ITERATIONS
    refresh: Any = 15  # iterations from one computed Hessian to the next
    refresh_effort: Any = SAMPLED  # EXACT where a sampled Hessian would be no cheaper
    coefficients: Any = None  # how many are real, if the rest are padding
    step_tolerance: Any = STEP_TOLERANCE
    largest_radius: float = field(default=_LARGEST_RADIUS, metadata=STATIC)
    in_step: bool = field(default=False, metadata=STATIC)  # whether it must be safe under `vmap`, and so without LAPACK
    gradient_tolerance: float = field(default=GRADIENT_TOLERANCE, metadata=STATIC)
    noise: float = field(default=0.0, metadata=STATIC)  # in the value: a rise within it counts as level
    confirm: bool = field(default=True, metadata=STATIC)  # whether the search must end on an exact Hessian

    @classmethod
    def unconfirmed(cls, tolerance: float = STEP_TOLERANCE, noise: float = 0.0, iterations: int = 200) -> "Settings":
        """For costly Hessians: stop at the first point whose step or gradient is within the tolerance."""
        return cls(
            iterations=iterations, step_tolerance=tolerance, gradient_tolerance=tolerance, noise=noise, confirm=False
        )


class Optimum(NamedTuple):
    """Where a search ended. The value is infinite if the start was not valid."""

    point: Array  # [coefficients]
    value: Array  # []
    gradient: Array  # [coefficients]
    hessian: Array  # [coefficients, coefficients] exact if the search was confirmed, and otherwise its last model
    converged: Array  # []
    definite: Array  # [] whether the damped Hessian had a Cholesky factor
    iterations: Array  # []


class State(NamedTuple):
    """A search under way. It next wants the derivatives at `trial_point`, with `effort`."""

    best: Optimum
    model: Array  # [coefficients, coefficients] of the Hessian; for `hessian_free_step`, of its inverse
    step: Array  # [coefficients]
    radius: Array  # []
    effort: Array  # []
    age: Array  # [] iterations since the Hessian was computed
    done: Array  # []

    @property
    def trial_point(self) -> Array:
        return self.best.point + self.step


def init(start: Array, settings: Settings, model: Array | None = None) -> State:
    """The state before anything is evaluated. A first `model` of the Hessian saves computing one."""
    xp = namespace(start, settings.refresh)
    zeros = np.zeros((len(start), len(start)))
    best = Optimum(
        point=start,
        value=np.float64(np.inf),
        gradient=np.zeros(len(start)),
        hessian=zeros,
        converged=np.False_,
        definite=np.False_,
        iterations=np.int32(0),
    )
    return State(
        best=best,
        model=zeros if model is None else model,
        step=np.zeros(len(start)),
        radius=np.float64(_FIRST_RADIUS),
        effort=xp.int32(settings.refresh_effort if model is None else GRADIENT),
        age=xp.int32(settings.refresh if model is None else 0),
        done=np.False_,
    )


def step(state: State, trial: Derivatives, settings: Settings) -> State:
    """One iteration, from the derivatives at the state's trial point."""
    state, is_exact, is_finite = _accept_or_reject(state, trial, settings)
    best = state.best
    xp = namespace(best.gradient)
    slope = _largest(best.gradient)
    damping = _DAMPING * slope / state.radius + _LEAST_DAMPING
    solve = _swept_newton_step if settings.in_step else _damped_newton_step
    model, newton_step, definite = solve(state.model, best.gradient, damping)
    length = _largest(newton_step)
    next_step = newton_step * xp.minimum(1, state.radius / xp.maximum(length, TINY))

    can_stop = is_exact if settings.confirm else np.True_
    tolerance = settings.step_tolerance * _where(can_stop, 1, _STRICTER)
    # A small radius brings heavy damping, which would shorten the step anywhere.
    is_settled = (length < tolerance) & (length < state.radius / 100)
    is_level = slope < settings.gradient_tolerance + 10 * VALUE_ROUNDING * abs(best.value)
    is_exhausted = (best.iterations >= settings.iterations) | (state.radius < _SMALLEST_RADIUS)
    is_ending = is_settled | is_level | is_exhausted
    cannot_confirm = is_exhausted & ~is_finite & (state.effort == EXACT)
    done = (can_stop & is_ending) | cannot_confirm | xp.isinf(best.value)

    best = best._replace(converged=can_stop & (is_settled | is_level) & xp.isfinite(best.value), definite=definite)
    if settings.confirm:
        best = best._replace(point=_where(done & is_settled, best.point + next_step, best.point))
    else:
        best = best._replace(hessian=model)
    effort = _where(state.age >= settings.refresh, settings.refresh_effort, GRADIENT)
    return state._replace(
        best=best,
        model=model,
        step=_where(is_exhausted | (is_level & ~is_settled), xp.zeros_like(next_step), next_step),
        effort=xp.int32(_where(is_ending, EXACT, effort)),
        done=done,
    )


def _accept_or_reject(state: State, trial: Derivatives, settings: Settings) -> tuple[State, Array, Array]:
    """The state with its point, model and radius updated; whether that model is exact; whether the trial was finite."""
    best = state.best
    xp = namespace(trial.gradient)
    hessian = (trial.hessian + trial.hessian.T) / 2
    if settings.coefficients is not None:
        hessian = hessian + xp.diag(xp.arange(len(hessian)) >= settings.coefficients)
    has_hessian = xp.isfinite(hessian.sum())
    is_finite = xp.isfinite(trial.value + trial.gradient.sum())
    if settings.confirm:
        is_finite &= has_hessian

    model_times_step = (state.model * state.step).sum(axis=1)
    predicted_gain = -(state.step * (best.gradient + model_times_step / 2)).sum()
    gain = best.value - trial.value + settings.noise + VALUE_ROUNDING * abs(trial.value)
    accept = is_finite & (gain >= _SUFFICIENT_GAIN * predicted_gain)
    is_computed = accept & has_hessian & (state.effort != GRADIENT)

    length = _largest(state.step)
    widened = xp.minimum(xp.maximum(3 * length, state.radius), settings.largest_radius)
    radius = _where(gain >= _GOOD_GAIN * predicted_gain, widened, state.radius)
    updated = _damped_bfgs(state.model, state.step, model_times_step, trial.gradient - best.gradient)
    best = best._replace(
        point=_where(accept, state.trial_point, best.point),
        value=_where(accept, trial.value, best.value),
        gradient=_where(accept, trial.gradient, best.gradient),
        hessian=hessian,
        iterations=best.iterations + 1,
    )
    state = state._replace(
        best=best,
        model=_where(is_computed, hessian, _where(accept, updated, state.model)),
        radius=_where(accept, radius, xp.minimum(length, state.radius) / 4),
        age=_where(is_computed, 1, state.age + 1),
    )
    return state, is_computed & (state.effort == EXACT), is_finite


def hessian_free_step(state: State, trial: Derivatives, settings: Settings) -> State:
    """A cheaper iteration for a search that starts near its end, with a good model H of the inverse Hessian.

    The step is -Hg, and H has the BFGS update H + (1 + y'Hy / s'y) ss' / s'y - (Hys' + sy'H) / s'y, where y is the
    change in the gradient over the step s. That needs no factorisation and no branch, so XLA makes the loop one kernel,
    and replicates can run in step on a GPU. It needs no value either, whose logarithms cost more than the gradient:
    the trapezoid rule says whether a step went downhill. `step` then has little to do but confirm the result.
    """
    best = state.best
    xp = namespace(trial.gradient)
    # Where a probability is out of range the gradient is 0 or NaN.
    accept = ((state.step * (best.gradient + trial.gradient)).sum() <= 0) & (trial.gradient != 0).any()
    change = trial.gradient - best.gradient
    curvature = (state.step * change).sum()
    # The inverse is symmetric, and a sum down its columns is the one that the processor vectorises.
    inverse_times_change = (state.model * change[:, None]).sum(axis=0)
    stretch = 1 + (change * inverse_times_change).sum() / curvature
    correction = (stretch * state.step / 2 - inverse_times_change) / curvature
    correction = xp.where(accept & (curvature > _LEAST_SECANT), correction, 0)
    inverse = state.model + (xp.outer(correction, state.step) + xp.outer(state.step, correction))

    best = best._replace(
        point=_where(accept, state.trial_point, best.point),
        gradient=_where(accept, trial.gradient, best.gradient),
        iterations=best.iterations + 1,
    )
    next_step = _where(accept, -(inverse * best.gradient[:, None]).sum(axis=0), state.step / 3)
    length = _largest(next_step)
    is_moving = (length > settings.step_tolerance / 10) & (_largest(best.gradient) > settings.gradient_tolerance)
    return state._replace(
        best=best,
        model=inverse,
        step=next_step / xp.maximum(length, 1),
        done=~is_moving | (best.iterations >= settings.iterations),
    )


def minimise(objective: Differentiable, start: Array, settings: Settings, inverse: Array | None = None) -> Optimum:
    """The compiled driver, which JAX can trace.

    Given a model of the `inverse` Hessian, it takes only Hessian-free steps, and compiles no Hessian. Of its result,
    only the point, the gradient and the iterations are then known.
    """

    def iterate(state: State) -> State:
        if inverse is None:
            return step(state, objective.derivatives(state.trial_point, state.effort), settings)
        return hessian_free_step(state, objective.derivatives(state.trial_point, None), settings)

    state = init(start, settings, inverse)
    if inverse is not None:
        state = state._replace(done=jnp.asarray(settings.iterations) <= 0)
    return jax.lax.while_loop(lambda state: ~state.done, iterate, state).best


def minimise_on_host(
    objective: Differentiable, start: np.ndarray, settings: Settings, hessian: np.ndarray | None = None
) -> Optimum:
    """The host driver, for an objective that gives NumPy arrays. A guess at the `hessian` saves computing the first."""
    state = init(start, settings, None if hessian is None else np.nan_to_num(hessian, posinf=0, neginf=0))
    while not state.done:
        trial = objective.derivatives(state.trial_point, int(state.effort))
        with np.errstate(all="ignore"):
            state = step(state, trial, settings)
    return state.best


def _damped_bfgs(model: Array, step: Array, model_times_step: Array, change: Array) -> Array:
    """B - Bss'B / s'Bs + rr' / s'r, where r is the change in the gradient, moved towards Bs to keep B definite.

    This is Powell's damping: Nocedal and Wright (2006), procedure 18.2.
    """
    xp = namespace(change)
    expected = (step * model_times_step).sum()
    observed = (step * change).sum()
    share = _where(observed >= 0.2 * expected, 1, 0.8 * expected / (expected - observed))
    change = share * change + (1 - share) * model_times_step
    removed = xp.outer(model_times_step, model_times_step) / expected
    added = xp.outer(change, change) / (step * change).sum()
    return _where(expected > _LEAST_SECANT, model - removed + added, model)


def _damped_newton_step(model: Array, gradient: Array, damping: Array) -> tuple[Array, Array, Array]:
    """The model, with any negative curvature turned over; its step; and whether it was definite as it stood."""
    xp = namespace(model)
    newton_step = -_cholesky_solve(model + damping * xp.eye(len(model)), gradient)
    definite = xp.isfinite(newton_step.sum())

    def turned_over() -> tuple[Array, Array]:
        # This sends the step downhill from a saddle, at a sensible length.
        eigenvalues, eigenvectors = np.linalg.eigh(model) if xp is np else xp.linalg.eigh(model, symmetrize_input=False)
        eigenvalues = abs(eigenvalues)
        downhill = -eigenvectors @ ((gradient @ eigenvectors) / (eigenvalues + damping))
        return (eigenvectors * eigenvalues) @ eigenvectors.T, downhill

    if xp is np:
        return *((model, newton_step) if definite else turned_over()), definite
    return *jax.lax.cond(definite, lambda: (model, newton_step), turned_over), definite


def _swept_newton_step(model: Array, gradient: Array, damping: Array) -> tuple[Array, Array, Array]:
    """The same with no branch and no call to LAPACK. Negative curvature is mended on the diagonal."""
    inverse, added = definite_inverse(model + damping * jnp.eye(len(model)))
    return model + jnp.diag(added), -inverse @ gradient, ~added.any()


def _cholesky_solve(matrix: Array, vector: Array) -> Array:
    """NaN if the matrix is not positive definite."""
    if namespace(matrix) is not np:
        return cho_solve((jax.lax.linalg.cholesky(matrix, symmetrize_input=False), True), vector)
    if not len(vector):
        return vector
    _, solution, failed = lapack.dposv(matrix, vector, lower=True)
    return np.full(len(vector), np.nan) if failed else solution


def _where(condition: Array, if_true: Any, if_false: Any) -> Any:
    """A choice by one condition. On the host, Python's own is many times quicker than NumPy's."""
    if isinstance(condition, bool | np.bool_):
        return if_true if condition else if_false
    return namespace(condition).where(condition, if_true, if_false)


def _largest(vector: Array) -> Array:
    return abs(vector).max(initial=0)
