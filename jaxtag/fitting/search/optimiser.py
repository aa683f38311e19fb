"""A damped Newton method that runs inside the compiled program.

An exact Hessian costs about as much as one gradient for each coefficient, so between exact ones it is updated by BFGS.
The damping shrinks with the gradient, which keeps convergence fast on the ridge of a confounded pair, and a bound on
the step keeps a poor quadratic model from throwing an estimate far onto a boundary.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxtag.design.links import Array as Either
from jaxtag.engine.objective import EXACT, GRADIENT, SAMPLED

# Coefficients are on the link scale, so these need no scaling.
_FIRST_RADIUS, _LARGEST_RADIUS, _STEP_TOLERANCE, _GRADIENT_TOLERANCE = 1.5, 3.0, 1e-6, 1e-7

Evaluate = Callable[[Array, Array], tuple[Array, Array, Array]]


class Controls(NamedTuple):
    """Settings that can change without a new compilation."""

    coefficients: int  # how many are real; the rest are padding
    refresh: int  # iterations from one computed Hessian to the next
    stride: int  # a sampled Hessian takes one block in this many
    iterations: int
    barrier: float = 0.0


class Optimum(NamedTuple):
    """Where the search ended. The Hessian is exact. The arrays are JAX's within a program and NumPy's outside."""

    point: Either
    value: Either
    gradient: Either
    hessian: Either
    converged: Either
    definite: Either  # whether the damped Hessian had a Cholesky factor
    iterations: Either


class State(NamedTuple):
    """A search under way."""

    best: Optimum
    model: Array  # the Hessian that steps are taken with
    step: Array
    radius: Array
    effort: Array  # of the next evaluation
    age: Array  # iterations since the Hessian was computed
    done: Array


def minimise(evaluate: Evaluate, start: Array, controls: Controls) -> Optimum:
    """Minimise a function whose `evaluate(point, effort)` gives its value, gradient and Hessian.

    A value that is not finite rejects the step.
    """

    def iterate(state: State) -> State:
        return advance(state, *evaluate(state.best.point + state.step, state.effort), controls)

    return jax.lax.while_loop(lambda state: ~state.done, iterate, first_state(start)).best


def first_state(start: Either) -> State:
    """Before anything is evaluated."""
    best, radius, effort = unstarted(start), np.array(_FIRST_RADIUS), np.array(SAMPLED, np.int32)
    return State._make([best, best.hessian, np.zeros(len(start)), radius, effort, best.iterations, best.converged])


def advance(state: State, value: Array, gradient: Array, hessian: Array, controls: Controls) -> State:
    """One iteration, from an evaluation at the end of the state's step, with its effort."""
    padding = jnp.diag(jnp.arange(len(gradient)) >= controls.coefficients)
    # Against a barrier the distance left to a limit is itself tiny.
    tolerance = _STEP_TOLERANCE * jnp.where(controls.barrier > 0, 1e-4, 1)
    old, step = state.best, state.step
    hessian = (hessian + hessian.T) / 2 + padding
    finite = jnp.isfinite(value + jnp.sum(gradient) + jnp.sum(hessian))
    bend = jnp.sum(state.model * step, axis=1)
    promised, gained = -jnp.sum(step * (old.gradient + bend / 2)), old.value - value
    noise = 1e-14 * jnp.abs(value)
    accept = finite & (gained >= 1e-4 * promised - noise)
    computed = accept & (state.effort > GRADIENT)
    exact = accept & ((state.effort == EXACT) | (computed & (controls.stride == 1)))

    length = jnp.max(jnp.abs(step))
    grown = jnp.where(
        gained >= 0.6 * promised - noise, jnp.clip(3 * length, state.radius, _LARGEST_RADIUS), state.radius
    )
    radius = jnp.where(accept, grown, jnp.minimum(length, state.radius) / 4)
    model = jnp.where(
        computed, hessian, jnp.where(accept, _bfgs(state.model, step, bend, gradient - old.gradient), state.model)
    )
    point, value = jnp.where(accept, old.point + step, old.point), jnp.where(accept, value, old.value)
    gradient = jnp.where(accept, gradient, old.gradient)

    slope = jnp.max(jnp.abs(gradient))
    model, step, definite = _damped_step(model, gradient, 0.02 * slope / radius + 1e-10)
    length = jnp.max(jnp.abs(step))
    # An updated Hessian may understate the distance left, so it is held to a stricter standard.
    settled = (length < tolerance * jnp.where(exact, 1, 0.03)) & (length < radius / 100)
    # On a boundary the steps never shrink, but the gradient does.
    level = slope < _GRADIENT_TOLERANCE + 1e-13 * jnp.abs(value)
    step = step * jnp.minimum(1, radius / jnp.maximum(length, 1e-300))
    exhausted = (old.iterations + 1 >= controls.iterations) | (radius < 1e-9)
    done = (exact & (settled | level | exhausted)) | jnp.isinf(value) | (exhausted & ~finite & (state.effort == EXACT))

    age = jnp.where(computed, 1, state.age + 1)
    effort = jnp.where(settled | level | exhausted, EXACT, jnp.where(age >= controls.refresh, SAMPLED, GRADIENT))
    point = jnp.where(done & settled, point + step, point)
    best = Optimum(point, value, gradient, hessian, exact & (settled | level), definite, old.iterations + 1)
    step = jnp.where(exhausted | (level & ~settled), 0, step)
    return State(best, model, step, radius, effort.astype(jnp.int32), age, done)


def approach(
    gradient_at: Callable[[Array], Array],
    start: Array,
    inverse: Array,
    iterations: Array,
    level: float = _GRADIENT_TOLERANCE,
) -> Array:
    """A point near the minimum, by BFGS from a good guess at the inverse Hessian.

    It needs no factorisation and no branch, so XLA makes the loop one kernel, and replicates can run in step on a GPU.
    It needs no value either, whose logarithms cost more than the gradient: the trapezoid rule says whether a step went
    downhill. `minimise` then has little to do but confirm the result. It stops once no slope is above `level`.
    """

    def iterate(state: tuple) -> tuple:
        point, gradient, inverse, step, count, _ = state
        new_gradient = gradient_at(point + step)
        # Where a probability is out of range the gradient is 0 or NaN.
        accept = (jnp.sum(step * (gradient + new_gradient)) <= 0) & jnp.any(new_gradient != 0)
        change = new_gradient - gradient
        # The inverse is symmetric, and a sum down its columns is the one that the processor vectorises.
        bend, curvature = jnp.sum(inverse * change[:, None], axis=0), jnp.sum(step * change)
        along = ((1 + jnp.sum(change * bend) / curvature) * step / 2 - bend) / curvature
        along = jnp.where(accept & (curvature > 1e-24), along, 0)
        inverse += jnp.outer(along, step) + jnp.outer(step, along)
        point, gradient = jnp.where(accept, point + step, point), jnp.where(accept, new_gradient, gradient)
        step = jnp.where(accept, -jnp.sum(inverse * gradient[:, None], axis=0), step / 3)
        length = jnp.max(jnp.abs(step))
        going = (length > 0.1 * _STEP_TOLERANCE) & (jnp.max(jnp.abs(gradient)) > level)
        return point, gradient, inverse, step / jnp.maximum(length, 1), count + 1, going & (count < iterations)

    zeros = jnp.zeros_like(start)
    state = start, zeros, inverse, zeros, 0, iterations > 0
    return jax.lax.while_loop(lambda state: state[-1], iterate, state)[0]


def unstarted(start: Either) -> Optimum:
    size, no = len(start), np.array(False)
    return Optimum(start, np.array(np.inf), np.zeros(size), np.zeros((size, size)), no, no, np.array(0, np.int32))


def _bfgs(model: Array, step: Array, bend: Array, change: Array) -> Array:
    """Powell's damped update, which keeps a definite model definite."""
    expected, found = jnp.sum(step * bend), jnp.sum(step * change)
    share = jnp.where(found >= 0.2 * expected, 1, 0.8 * expected / (expected - found))
    change = share * change + (1 - share) * bend
    updated = model - jnp.outer(bend, bend) / expected + jnp.outer(change, change) / jnp.sum(step * change)
    return jnp.where(expected > 1e-24, updated, model)


def _damped_step(model: Array, gradient: Array, damping: Array) -> tuple[Array, Array, Array]:
    def solve(matrix: Array) -> Array:
        factor = jax.lax.linalg.cholesky(matrix + damping * jnp.eye(len(matrix)), symmetrize_input=False)
        return -cho_solve((factor, True), gradient)

    def reflect() -> tuple[Array, Array]:
        # Turning negative curvature over sends the step downhill from a saddle, at a sensible length.
        vectors, values = jax.lax.linalg.eigh(model, symmetrize_input=False)
        values = jnp.abs(values)
        return (vectors * values) @ vectors.T, -vectors @ ((gradient @ vectors) / (values + damping))

    step = solve(model)
    definite = jnp.isfinite(jnp.sum(step))
    model, step = jax.lax.cond(definite, lambda: (model, step), reflect)
    return model, step, definite
