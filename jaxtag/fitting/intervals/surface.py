"""A fit's likelihood as a profile sees it: at many points at once, in coordinates whose boundaries lie at infinity."""

from collections import Counter
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtag.design.links import LINKS
from jaxtag.engine.by_animal.layout import AnimalLayout, AnyLayout
from jaxtag.engine.objective import EXACT, Objective
from jaxtag.engine.runtime.compilation import compiled
from jaxtag.engine.structure import Structure
from jaxtag.engine.wiring import Wiring
from jaxtag.fitting.search import programs
from jaxtag.fitting.search.on_all_cores import on_all_cores
from jaxtag.fitting.search.optimiser import Controls
from jaxtag.fitting.search.starts import default_start, long_lived_starts

_MOST_POINTS, _MOST_NUMBERS = 32, 2_000_000
# The fit's own program takes one point at a time. So many cost less than compiling one that takes a batch.
_POINTS_IN_TURN = 5000
_points_asked = Counter[Wiring]()


class Expansion(NamedTuple):
    """A function near each of several points."""

    value: np.ndarray  # [points]
    gradient: np.ndarray  # [points, coefficients]
    hessian: np.ndarray  # [points, coefficients, coefficients]

    def take(self, points: np.ndarray) -> "Expansion":
        return Expansion(*(array[points] for array in self))

    def put(self, points: np.ndarray, other: "Expansion") -> None:
        for array, new in zip(self, other, strict=True):
            array[points] = new


@compiled(static=0)
def _expand(objective: Objective, points: Array, count: Array) -> tuple:
    def at_next(index: Array, found: tuple) -> tuple:
        new = objective.derivatives(points[index], jnp.asarray(EXACT))
        return tuple(array.at[index].set(value) for array, value in zip(found, new, strict=True))

    blank = jnp.zeros(len(points)), jnp.zeros(points.shape), jnp.zeros((*points.shape, points.shape[1]))
    return jax.lax.fori_loop(0, count, at_next, blank)


class Surface:
    """Minus the log-likelihood.

    Its coordinates are the internal coefficients, each of which is a value on the link scale. Where a link reaches the
    end of the range, as the identity does, the logit or the log of that value takes its place.
    """

    def __init__(self, structure: Structure, layout: AnyLayout, coef: np.ndarray) -> None:
        self.structure, self.size, self._padded = structure, structure.size, layout.sizes.coefficients
        self._objective = jax.device_put(layout.objective(structure))
        self._searched = jax.device_put(layout.objective(structure, np.zeros(0)))
        self._one_set = jax.device_put(layout.observed_weights[None])
        self._by_animal = isinstance(layout, AnimalLayout)
        self._stretched: list[tuple[slice, str, str]] = []
        for design, span in zip(structure.designs, structure.spans, strict=False):
            link, rows = design.transform.link, design.rows
            if design.size and (design.transform.can_leave_range or link == "sin") and not rows.offset.any():
                inverse = LINKS[link].inverse
                with np.errstate(invalid="ignore"):
                    folded = LINKS[link].forward(inverse(coef[span]))
                # A trend may run over the crest of the sine, where no logit can follow.
                if np.allclose(inverse(rows.matrix @ folded), inverse(rows.matrix @ coef[span]), atol=1e-6):
                    self._stretched.append((span, link, "logit" if design.transform.kind == "probability" else "log"))
        self.best = self.position(coef)

    @cached_property
    def centre(self) -> np.ndarray:
        return self.position(default_start(self.structure))

    @cached_property
    def far_starts(self) -> list[np.ndarray]:
        """Where deaths are reported, a far limit may lie among long lives, to which no small step leads."""
        return [self.position(each) for each in long_lived_starts(self.structure, 1)]

    def position(self, coef: np.ndarray) -> np.ndarray:
        position = coef.copy()
        for span, link, scale in self._stretched:
            values = np.clip(LINKS[link].inverse(coef[..., span]), 1e-9, 1 - 1e-9 if scale == "logit" else np.inf)
            position[..., span] = LINKS[scale].forward(values)
        return position

    def coefficients(self, position: np.ndarray) -> np.ndarray:
        coef = position.copy()
        for span, link, scale in self._stretched:
            coef[..., span] = LINKS[link].forward(LINKS[scale].inverse(position[..., span]))
        return coef

    def at(self, positions: np.ndarray, barrier: float = 0.0) -> Expansion:
        """The value is infinite at a point that the model rules out."""
        capacity, size = int(np.clip(_MOST_NUMBERS // self._padded**2, 1, _MOST_POINTS)), self.size
        controls = Controls(size, refresh=1, stride=1, iterations=1, barrier=float(barrier))
        coef, parts = self.coefficients(positions), []
        for first in range(0, len(coef), capacity):
            points, count = np.zeros((capacity, self._padded)), min(capacity, len(coef) - first)
            points[:count, :size] = coef[first : first + count]
            found = self._derivatives(controls, points, count)
            parts.append([np.asarray(each)[(slice(count), *[slice(size)] * (each.ndim - 1))] for each in found])
        value, gradient, hessian = map(np.concatenate, zip(*parts, strict=True))
        if self._stretched:
            slope, bend = self._slopes(positions)
            hessian = slope[:, :, None] * hessian * slope[:, None] + (gradient * bend)[:, None] * np.eye(size)
            gradient = gradient * slope
        valid = np.isfinite(value + gradient.sum(axis=1) + hessian.sum(axis=(1, 2)))
        gradient[~valid], hessian[~valid] = 0, 0
        return Expansion(np.where(valid, value, np.inf), gradient, (hessian + hessian.swapaxes(1, 2)) / 2)

    def _derivatives(self, controls: Controls, points: np.ndarray, count: int) -> tuple:
        """The values, gradients and Hessians at the first `count` points."""
        wiring, objective = self.structure.wiring, self._objective.with_barrier(controls.barrier)
        if self._by_animal:
            each = (on_all_cores(objective, point, EXACT) for point in points[:count])
            return tuple(map(np.array, zip(*each, strict=True)))
        together = objective, points, count
        _points_asked[wiring] += count
        if _points_asked[wiring] <= _POINTS_IN_TURN and not _expand.is_ready(*together):

            def alone(point: np.ndarray) -> tuple:
                # A search of one iteration ends where it began.
                return False, self._searched, self._one_set, 1, point, None, controls

            if programs.maximise.is_ready(*alone(points[0])):
                found = [programs.maximise(*alone(point)) for point in points[:count]]
                parts = ((each.value, each.gradient, each.hessian) for each in found)
                return tuple(map(np.concatenate, zip(*parts, strict=True)))
        return _expand(*together)

    def _slopes(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and second derivatives of each coefficient by its coordinate."""
        slope, bend = np.ones(positions.shape), np.zeros(positions.shape)
        for span, link, scale in self._stretched:
            value, rate = LINKS[scale].inverse(positions[:, span]), LINKS[scale].slope(positions[:, span])
            if link == "identity":
                slope[:, span], bend[:, span] = rate, rate * (1 - 2 * value if scale == "logit" else 1)
            elif link == "sin":
                slope[:, span], bend[:, span] = np.sqrt(rate), np.sqrt(rate) * (0.5 - value)
            else:
                slope[:, span], bend[:, span] = rate / value, -rate
        return slope, bend
