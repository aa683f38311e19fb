"""An objective as a profile sees it: at many points at once, in coordinates whose boundaries lie at infinity."""

from collections import Counter
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtag.design.links import LINKS
from jaxtag.engine.objective import EXACT, Derivatives, Objective
from jaxtag.engine.runtime.compilation import on_device
from jaxtag.fitting.search import programs
from jaxtag.fitting.search.local import settings_for
from jaxtag.fitting.search.on_all_cores import spread_over_cores
from jaxtag.fitting.search.space import ParameterSpace, Space
from jaxtag.numerics import STEP_TOLERANCE

# The size of one compiled call.
_MOST_POINTS = 32
_MOST_NUMBERS = 2_000_000
# The fit's own program takes one point at a time. So many cost less than compiling one that takes a batch.
_POINTS_IN_TURN = 5000
_points_asked = Counter[Any]()
# A value at the very end of its range has the position of one that is this far inside.
_NEAREST = 1e-9


class _Stretch(NamedTuple):
    """Coefficients on a `link` that reaches the end of the range, with coordinates on a `scale` that does not."""

    span: slice
    link: str
    scale: str

    def position(self, coef: np.ndarray) -> np.ndarray:
        most = 1 - _NEAREST if self.scale == "logit" else np.inf
        return LINKS[self.scale].forward(np.clip(LINKS[self.link].inverse(coef), _NEAREST, most))

    def coefficients(self, position: np.ndarray) -> np.ndarray:
        return LINKS[self.link].forward(LINKS[self.scale].inverse(position))

    def derivatives(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first and the second of `coefficients`."""
        value = LINKS[self.scale].inverse(position)
        slope = LINKS[self.scale].slope(position)
        if self.link == "identity":
            return slope, slope * (1 - 2 * value if self.scale == "logit" else 1)
        if self.link == "sin":
            return np.sqrt(slope), np.sqrt(slope) * (0.5 - value)
        return slope / value, -slope


def _stretch_of(parameter: ParameterSpace, coef: np.ndarray) -> _Stretch | None:
    if parameter.matrix is None or not parameter.matrix.size or not parameter.transform.reaches_limits:
        return None
    link = LINKS[parameter.transform.link]
    own = coef[parameter.span]
    with np.errstate(invalid="ignore"):
        folded = link.forward(link.inverse(own))
    # A trend may run over the crest of the sine, where no logit can follow.
    if not np.allclose(
        link.inverse(parameter.matrix @ folded), link.inverse(parameter.matrix @ own), atol=STEP_TOLERANCE
    ):
        return None
    scale = "logit" if parameter.transform.kind == "probability" else "log"
    return _Stretch(span=parameter.span, link=parameter.transform.link, scale=scale)


class Surface:
    """An objective about its optimum, `coef`.

    Its coordinates are the coefficients, each of which is a value on the link scale. Where a link reaches the end of
    the range, as the identity does, the logit or the log of that value takes its place. Any coordinates after
    the objective's own are independent standard normal scores, such as those of estimates from other studies.
    """

    def __init__(self, objective: Objective, space: Space, coef: np.ndarray) -> None:
        self.objective = spread_over_cores(objective)
        self.space = space
        self.size = len(coef)
        self._stretches = [stretch for each in space.parameters if (stretch := _stretch_of(each, coef))]
        self._by_barrier: dict[float, Objective] = {}
        self.best = self.position(coef)

    @cached_property
    def centre(self) -> np.ndarray:
        return self.position(self._with_scores(self.space.start))

    @cached_property
    def far_starts(self) -> list[np.ndarray]:
        """Where deaths are reported, a far limit may lie among long lives, to which no small step leads."""
        return [self.position(self._with_scores(each)) for each in self.space.far_starts()[:1]]

    def _with_scores(self, coef: np.ndarray) -> np.ndarray:
        return np.pad(coef, (0, self.size - len(coef)))

    def position(self, coef: np.ndarray) -> np.ndarray:
        position = coef.copy()
        for stretch in self._stretches:
            position[..., stretch.span] = stretch.position(coef[..., stretch.span])
        return position

    def coefficients(self, position: np.ndarray) -> np.ndarray:
        coef = position.copy()
        for stretch in self._stretches:
            coef[..., stretch.span] = stretch.coefficients(position[..., stretch.span])
        return coef

    def at(self, positions: np.ndarray, barrier: float = 0.0) -> Derivatives:
        """Those of each point [points, coefficients]. The value is infinite at a point that the model rules out."""
        value, gradient, hessian = self._derivatives(self.coefficients(positions)[:, : self.space.size], barrier)
        if count := self.size - self.space.size:
            scores = positions[:, -count:]
            value = value + np.sum(scores**2, axis=1) / 2
            gradient = np.hstack([gradient, scores])
            hessian = np.pad(hessian, ((0, 0), (0, count), (0, count)))
            hessian[:, -count:, -count:] = np.eye(count)
        if self._stretches:
            # By the chain rule, with c the coefficients as functions of the coordinates: c'Hc' + diag(g c'').
            first = np.ones(positions.shape)
            second = np.zeros(positions.shape)
            for stretch in self._stretches:
                first[:, stretch.span], second[:, stretch.span] = stretch.derivatives(positions[:, stretch.span])
            hessian = first[:, :, None] * hessian * first[:, None] + (gradient * second)[:, None] * np.eye(self.size)
            gradient = gradient * first
        valid = np.isfinite(value + gradient.sum(axis=1) + hessian.sum(axis=(1, 2)))
        gradient[~valid] = 0
        hessian[~valid] = 0
        symmetric = (hessian + hessian.swapaxes(1, 2)) / 2
        return Derivatives(value=np.where(valid, value, np.inf), gradient=gradient, hessian=symmetric)

    def _derivatives(self, coef: np.ndarray, barrier: float) -> list[np.ndarray]:
        """The objective's value, gradient and Hessian at each point, without its padding."""
        if barrier not in self._by_barrier:
            self._by_barrier[barrier] = on_device(self.objective.with_barrier(barrier) if barrier else self.objective)
        objective = self._by_barrier[barrier]
        size = self.space.size
        capacity = int(np.clip(_MOST_NUMBERS // objective.size**2, 1, _MOST_POINTS))
        parts = []
        for first in range(0, len(coef), capacity):
            count = min(capacity, len(coef) - first)
            points = np.zeros((capacity, objective.size))
            points[:count, :size] = coef[first : first + count]
            value, gradient, hessian = map(np.asarray, _at_each(objective, points, count))
            parts.append((value[:count], gradient[:count, :size], hessian[:count, :size, :size]))
        return [np.concatenate(each) for each in zip(*parts, strict=True)]


def _at_each(objective: Objective, points: np.ndarray, count: int) -> tuple[Any, ...]:
    """The values, gradients and Hessians at the first `count` points."""
    if objective.on_host:
        return tuple(zip(*(objective.derivatives(point, EXACT) for point in points[:count]), strict=True))
    if not programs.derivatives_at_each.is_ready(objective, points, count):
        kind = jax.tree.structure(objective)
        _points_asked[kind] += count
        # A search of one iteration ends where it began.
        settings = replace(settings_for(objective, objective.size, iterations=1), refresh_effort=EXACT)
        if _points_asked[kind] <= _POINTS_IN_TURN and programs.minimum.is_ready(objective, points[0], settings):
            ends = [programs.minimum(objective, point, settings) for point in points[:count]]
            return tuple(zip(*((end.value, end.gradient, end.hessian) for end in ends), strict=True))
    return programs.derivatives_at_each(objective, points, count)
