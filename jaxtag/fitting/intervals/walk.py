"""Walking to the edge of a likelihood region, for many values at once.

A walker maximises a value v(x) subject to f(x) <= 0, where f is minus the log-likelihood less a ceiling. At the limit
f = 0 and grad f = m grad v for some multiplier m >= 0. Each step is taken on the quadratic model of the Lagrangian
f - m v, within a trust region, and has two parts: a Newton step that refits everything else with the value held, and a
move along the profile to where the model meets the ceiling. Any point below the ceiling proves that the interval
reaches that far.

See Venzon and Moolgavkar (1988), Applied Statistics 37, 87-94, and Fischer and Lewis (2021), Statistics and Computing
31, 40.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxtag.engine.objective import Derivatives
from jaxtag.numerics import PROFILE_TOLERANCE, TINY, TINY_DIFFERENTIABLE

# The trust region, in coordinates like the logit.
_FIRST_RADIUS = 2.0
_LARGEST_RADIUS = 3.0
_SMALLEST_RADIUS = 1e-8
_MOST_STEPS = 120
# Walkers whose progress differs by less than this have come equally far.
SAME_PROGRESS = 1e-3
_NO_PROGRESS = 1e-6
# The least curvature, or error in the log-likelihood, that a model is credited with.
_NEGLIGIBLE = 1e-9

Rows = TypeVar("Rows", bound=tuple)
Excess = Callable[[np.ndarray], Derivatives]  # f at each of some points
Progress = Callable[[np.ndarray, np.ndarray], Derivatives]  # v at the points of some walkers, signed outwards


class Reached(NamedTuple):
    """How far each walker came."""

    progress: np.ndarray  # [walkers]
    point: np.ndarray  # [walkers, coefficients]
    settled: np.ndarray  # [walkers] whether it could go no further, as against running out of steps


class _Walking(NamedTuple):
    """The walkers that are still under way. Every array has a leading axis of them."""

    walker: np.ndarray
    point: np.ndarray
    excess: Any  # Derivatives
    progress: Any  # Derivatives
    radius: np.ndarray
    multiplier: np.ndarray


class _Model(NamedTuple):
    """The quadratic model at each walker's point."""

    hessian: np.ndarray  # [walkers, coefficients, coefficients] of the Lagrangian
    refit: np.ndarray  # [walkers, coefficients] the step that holds the value
    tangent: np.ndarray  # [walkers, coefficients] the step along the profile, for each unit of progress
    gain: np.ndarray  # [walkers] what is to be had by refitting
    slope: np.ndarray  # [walkers] of the profile
    curvature: np.ndarray  # [walkers] of the profile


def walk(excess: Excess, progress: Progress, starts: np.ndarray, known: np.ndarray, far: np.ndarray) -> Reached:
    """Walk from `starts`. The region is `known` to reach so far already, and at `far` the value's range ends."""
    everyone = np.arange(len(starts))
    reached = Reached(progress=known.copy(), point=starts.copy(), settled=np.zeros(len(starts), dtype=bool))
    now = _Walking(
        walker=everyone,
        point=starts,
        excess=excess(starts),
        progress=progress(starts, everyone),
        radius=np.full(len(starts), _FIRST_RADIUS),
        multiplier=np.zeros(len(starts)),
    )
    now = rows_of(now, np.isfinite(now.excess.value + now.progress.value))
    for _ in range(_MOST_STEPS):
        if not len(now.walker):
            break
        further = (now.excess.value <= PROFILE_TOLERANCE) & (now.progress.value > reached.progress[now.walker])
        _record(reached, now, now.progress.value, further)
        model = _quadratic_model(now)
        behind = reached.progress[now.walker] - now.progress.value
        move = np.maximum(_move_to_ceiling(now.excess.value, model), behind)
        move = np.clip(move, -_LARGEST_RADIUS, _LARGEST_RADIUS)

        on_edge = _is_on_edge(now, model) & (behind < SAME_PROGRESS)
        # The last move is too small to need checking.
        last_move = np.clip((model.gain - now.excess.value) / np.maximum(model.slope, TINY), -0.01, 0.01)
        _record(reached, now, now.progress.value + last_move, on_edge & (last_move >= behind - SAME_PROGRESS))
        done = on_edge | _is_stopped(now, model, move, behind) | (reached.progress >= far)[now.walker]
        reached.settled[now.walker[done]] = True

        going = ~done & (now.radius > _SMALLEST_RADIUS)
        if not going.any():
            break
        now = _step(excess, progress, rows_of(now, going), rows_of(model, going), move[going])
    return reached


def _record(reached: Reached, now: _Walking, progress: np.ndarray, which: np.ndarray) -> None:
    reached.progress[now.walker[which]] = progress[which]
    reached.point[now.walker[which]] = now.point[which]


def _is_on_edge(now: _Walking, model: _Model) -> np.ndarray:
    return (model.gain < PROFILE_TOLERANCE) & (np.abs(now.excess.value) < 3 * PROFILE_TOLERANCE) & (model.slope > 0)


def _is_stopped(now: _Walking, model: _Model, move: np.ndarray, behind: np.ndarray) -> np.ndarray:
    """Which walkers can go no further, though they are not on the edge."""
    excess = now.excess.value
    # At the furthest point known, this valley lies above the ceiling.
    is_beaten = (np.abs(behind) < SAME_PROGRESS) & (excess > 0) & (model.gain < 0.05 * excess) & (move < _NO_PROGRESS)
    # Other values, or fixed ones, may keep this one from the end of its range.
    within_reach = np.abs(now.progress.gradient).sum(axis=1) * now.radius
    is_spent = (excess < 0) & (within_reach < _NO_PROGRESS) & (behind < SAME_PROGRESS)
    return is_beaten | is_spent


def _step(excess: Excess, progress: Progress, now: _Walking, model: _Model, move: np.ndarray) -> _Walking:
    """Try each walker's step, and accept or reject it."""
    refit = model.refit * _share_within(model.refit, now.radius)[:, None]
    move = move * _share_within(model.tangent * move[:, None], now.radius)
    step = refit + model.tangent * move[:, None]
    new_excess = excess(now.point + step)
    new_progress = progress(now.point + step, now.walker)
    rise = new_excess.value - now.excess.value
    moved = new_progress.value - now.progress.value

    # The model is judged on the Lagrangian, since a curved value does not move exactly as far as was asked.
    expected = _dot(now.excess.gradient, step) + _form(model.hessian, step, step) / 2
    error = rise - now.multiplier * (moved - move) - expected
    along_profile = np.abs(model.slope * move) + np.abs(model.curvature) * move**2 / 2
    at_stake = np.abs(_dot(now.excess.gradient, refit)) / 2 + along_profile
    has_advanced = (new_excess.value <= 0) & (moved > 0) & (move > 0)
    is_idle = (now.excess.value < 0) & (move > 0) & (moved <= 0) & (rise >= 0)
    is_fair = (error <= 0.7 * at_stake + _NEGLIGIBLE) & ~is_idle
    accept = np.isfinite(new_excess.value + new_progress.value) & (has_advanced | is_fair)

    length = np.abs(step).max(axis=1)
    widened = np.where(has_advanced | (error <= 0.3 * at_stake), np.maximum(now.radius, 2 * length), now.radius)
    accepted = _Walking(
        walker=now.walker,
        point=now.point + step,
        excess=new_excess,
        progress=new_progress,
        radius=np.minimum(widened, _LARGEST_RADIUS),
        multiplier=np.maximum(model.slope + model.curvature * move, 0),
    )
    rejected = now._replace(radius=np.minimum(length, now.radius) / 3)
    put_rows(accepted, ~accept, rows_of(rejected, ~accept))
    return accepted


def _quadratic_model(now: _Walking) -> _Model:
    hessian = now.excess.hessian - now.multiplier[:, None, None] * now.progress.hessian
    steepness = np.maximum(np.linalg.norm(now.progress.gradient, axis=1, keepdims=True), TINY_DIFFERENTIABLE)
    normal = now.progress.gradient / steepness
    coupling = np.einsum("wij,wj->wi", hessian, normal)
    # With n the normal and P = I - nn', this is PHP + nn': the Hessian among the directions that hold the value.
    half = (coupling - normal * (_dot(normal, coupling)[:, None] + 1) / 2)[:, :, None] * normal[:, None]
    eigenvalues, eigenvectors = np.linalg.eigh(hessian - half - half.swapaxes(1, 2))

    def projected(vector: np.ndarray) -> np.ndarray:
        return np.einsum("wi,wik->wk", vector - normal * _dot(normal, vector)[:, None], eigenvectors)

    def combined(weights: np.ndarray) -> np.ndarray:
        return np.einsum("wik,wk->wi", eigenvectors, weights)

    gradient = projected(now.excess.gradient)
    radius = now.radius[:, None]
    # Damping that fades at the end keeps steps short along a ridge, and loose values from diving onto a boundary.
    distance = np.minimum(np.abs(now.excess.value), 2)[:, None]
    damping = (0.02 * np.abs(gradient).max(axis=1, keepdims=True) + 0.003 * distance / radius) / radius
    stiffness = np.abs(eigenvalues) + damping + _NEGLIGIBLE
    refit = -combined(gradient / np.maximum(stiffness, np.abs(gradient) / radius))
    tangent = (normal - combined(projected(coupling) / stiffness)) / steepness
    undamped = np.maximum(np.abs(eigenvalues), np.abs(gradient) / _LARGEST_RADIUS) + _NEGLIGIBLE
    return _Model(
        hessian=hessian,
        refit=refit,
        tangent=tangent,
        gain=np.sum(gradient**2 / undamped, axis=1) / 2,
        slope=_dot(now.excess.gradient, tangent) + _form(hessian, tangent, refit),
        curvature=_form(hessian, tangent, tangent),
    )


def _move_to_ceiling(excess: np.ndarray, model: _Model) -> np.ndarray:
    """The progress t at which the profile meets the ceiling: excess - gain + slope t + curvature t^2 / 2 = 0."""
    # Towards a boundary a refit gains twice what the model says, so a walker turns back only when it is sure.
    excess = np.where(excess < model.gain, excess - model.gain, np.maximum(excess - 2.5 * model.gain, 0))
    denominator = model.slope + np.sqrt(model.slope**2 - 2 * model.curvature * excess)
    # Where the parabola never meets the ceiling, go on from below it, and from above retreat as on an exponential.
    retreat = np.where(model.slope > 0, -np.log1p(excess / 2) * (excess + 2) / model.slope, -1)
    otherwise = np.where(excess < 0, _LARGEST_RADIUS, retreat)
    return np.where(excess == 0, 0, np.where(denominator > 0, -2 * excess / denominator, otherwise))


def _share_within(step: np.ndarray, radius: np.ndarray) -> np.ndarray:
    return np.minimum(1, radius / np.maximum(np.abs(step).max(axis=1), TINY))


def _dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.einsum("wi,wi->w", one, other)


def _form(matrix: np.ndarray, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return _dot(one, np.einsum("wij,wj->wi", matrix, other))


def rows_of(record: Rows, rows: Any) -> Rows:
    """Some rows of every array in a record."""
    return type(record)(*(rows_of(each, rows) if isinstance(each, tuple) else each[rows] for each in record))


def put_rows(record: Rows, rows: Any, new: Rows) -> None:
    for own, other in zip(record, new, strict=True):
        if isinstance(own, tuple):
            put_rows(own, rows, other)
        else:
            own[rows] = other
