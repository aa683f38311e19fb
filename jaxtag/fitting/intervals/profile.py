"""Profile-likelihood limits for any quantity: its least and greatest value within a given rise in n2ll.

The region may have several arms, and a value that has run onto a boundary feels no pull to leave it. So walkers start
from inside the range, and those that end near a boundary are tried again from other places.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from jaxtag.engine.objective import Derivatives
from jaxtag.engine.runtime.parallel import announce, with_progress
from jaxtag.fitting.intervals.quantity import Quantity, Scale
from jaxtag.fitting.intervals.surface import Surface
from jaxtag.fitting.intervals.walk import SAME_PROGRESS, Reached, put_rows, rows_of, walk
from jaxtag.numerics import TINY_DIFFERENTIABLE, VALUE_ROUNDING, quadratic_differences

# The most walkers, and numbers in their Hessians, at once.
_MOST_WALKERS = 128
_MOST_NUMBERS = 2_000_000
# So far from its plausible value, a coordinate is near a boundary. With less curvature than the other, it is on one.
_DEEP = 3.0
_LOOSE = 0.3
# For limits that no link enforces, as in the fit itself.
_BARRIERS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-7)
# A move that shows which coordinates a value depends on.
_PROBE = 0.01

Wanted = tuple[Quantity, np.ndarray]  # and which of its rows


class Limits(NamedTuple):
    """The lower and the upper limit of some values."""

    values: np.ndarray  # [rows, 2]
    settled: np.ndarray  # [rows, 2] where it is not, the true limit may lie further out
    points: np.ndarray  # [rows, 2, coefficients] where they were found, in the surface's coordinates


class Profiler:
    """Limits for one fit. `lowest` is the least n2ll that any walker has met."""

    def __init__(self, surface: Surface, n2ll: float) -> None:
        self.surface = surface
        self.n2ll = n2ll
        self.lowest = n2ll
        # Points in arms of the region that no small step from the optimum leads to. Every walker starts from each.
        self.arms: list[np.ndarray] = []

    def limits(self, wanted: Sequence[Wanted], rise: float, seeds: np.ndarray | None = None) -> Limits:
        """For the wanted rows, in turn. `seeds` are points of the region that are known already."""
        return with_progress(partial(self._limits, wanted, rise, seeds), "Profiling intervals", None)

    def _limits(self, wanted: Sequence[Wanted], rise: float, seeds: np.ndarray | None) -> Limits:
        walkers = _Walkers(self.surface, wanted, self.inside)
        rows = walkers.count // 2
        at_once = int(np.clip(_MOST_NUMBERS // self.surface.size**2, 2, _MOST_WALKERS)) // 2
        parts = []
        with np.errstate(all="ignore"):
            for first in range(0, rows, at_once):
                last = min(first + at_once, rows)
                announce(f"values {first + 1:,} to {last:,} of {rows:,}")
                parts.append(self._search(walkers, np.arange(2 * first, 2 * last), rise, seeds))
            reached = _joined(parts)
            values = walkers.values(reached.progress)
        return Limits(
            values=values.reshape(rows, 2),
            settled=reached.settled.reshape(rows, 2),
            points=reached.point.reshape(rows, 2, -1),
        )

    @cached_property
    def inside(self) -> np.ndarray:
        """A point that fits nearly as well as the best, with the values that are on a boundary drawn in from it."""
        best = self.surface.best
        away = best - self.surface.centre
        if not (np.abs(away) > _DEEP).any():
            return best
        with np.errstate(all="ignore"):
            curvatures = np.diag(self.surface.at(best[None]).hessian[0])
            away = np.where((np.abs(away) > _DEEP) & (curvatures < _LOOSE), away, 0)
            if not away.any():
                return best
            for depth in (4, 6, 8, 11, 14):
                # Shrinking keeps the shape of a steep trend, which clipping would not.
                for drawn_in in (np.clip(away, -depth, depth), away * min(1, depth / np.abs(away).max())):
                    point = best - away + drawn_in
                    if 2 * self.surface.at(point[None]).value[0] < self.n2ll + 1:
                        return point
        return best

    def _search(self, walkers: "_Walkers", part: np.ndarray, rise: float, seeds: np.ndarray | None) -> Reached:
        """How far some of the walkers can come, from all the starts that each has need of."""
        centre = self.surface.centre
        best = np.tile(self.surface.best, (len(part), 1))
        progress = walkers.progress(best, part)
        found = Reached(progress=progress, point=best, settled=progress >= walkers.far[part])
        walk_from = partial(self._improve, found, walkers, part, rise)

        # A value that is no coordinate of its own may lie hard against a limit that no link enforces.
        slack = 0.02 if self.surface.space.can_leave_range else 0.0
        walk_from([self.inside + slack * (centre - self.inside)], np.ones(len(part), dtype=bool))

        is_own = walkers.own_coordinate(part)
        has_other_at_boundary = ((np.abs(found.point - centre) > _DEEP) & ~is_own).any(axis=1)
        drawn_in = np.where(is_own, found.point, np.clip(found.point, centre - 2, centre + 2))
        walk_from([drawn_in, *self.surface.far_starts], has_other_at_boundary | ~found.settled)

        if self.arms:
            walk_from([np.where(is_own, centre, arm) for arm in self.arms], np.ones(len(part), dtype=bool))

        # The end of one walk may show that another stopped short.
        known = found.point[found.settled] if seeds is None else seeds
        if len(known):
            shown = walkers.progress_at_each(known, part)
            walk_from([known[shown.argmax(axis=0)]], shown.max(axis=0) > found.progress + 2 * SAME_PROGRESS)

        walk_from([found.point], ~found.settled)
        return found

    def _improve(
        self,
        found: Reached,
        walkers: "_Walkers",
        part: np.ndarray,
        rise: float,
        starts: Sequence[np.ndarray],
        which: np.ndarray,
    ) -> None:
        """Send some walkers from each of the `starts`, one point or one for each. `found` keeps the furthest."""
        chosen = np.flatnonzero(which & (found.progress < walkers.far[part]))
        if not len(chosen):
            return
        each = np.tile(chosen, len(starts))
        points = np.concatenate([np.broadcast_to(start, found.point.shape)[chosen] for start in starts])
        reached = self._walk(walkers, part[each], points, found.progress[each], rise)
        for from_one_start in np.split(np.arange(len(each)), len(starts)):
            new = rows_of(reached, from_one_start)
            gained = new.progress - found.progress[chosen]
            is_better = (gained > SAME_PROGRESS) | (~found.settled[chosen] & (gained > 0))
            found.settled[chosen] |= new.settled
            put_rows(found, chosen[is_better], rows_of(new, is_better))

    def _walk(
        self, walkers: "_Walkers", which: np.ndarray, starts: np.ndarray, known: np.ndarray, rise: float
    ) -> Reached:
        def progress(points: np.ndarray, own: np.ndarray) -> Derivatives:
            return walkers.derivatives(points, which[own])

        for barrier in _BARRIERS if self.surface.space.can_leave_range else (0.0,):
            reached = walk(partial(self._excess, rise, barrier), progress, starts, known, walkers.far[which])
            starts = reached.point
            known = reached.progress
        return reached

    def _excess(self, rise: float, barrier: float, points: np.ndarray) -> Derivatives:
        """The surface less the ceiling."""
        found = self.surface.at(points, barrier)
        self.lowest = min(self.lowest, 2 * float(found.value.min()))
        return found._replace(value=found.value - (self.n2ll + rise) / 2)


def _joined(parts: Sequence[Reached]) -> Reached:
    return Reached(*map(np.concatenate, zip(*parts, strict=True)))


class _Walkers:
    """Two for each wanted row. Their progress is the row's value on its scale, negated for the lower limit."""

    def __init__(self, surface: Surface, wanted: Sequence[Wanted], inside: np.ndarray) -> None:
        self._surface = surface
        self._quantities = [quantity for quantity, _ in wanted]
        # For each walker: its quantity, its row there, and that row's place among the wanted ones.
        self._owner = np.repeat(np.arange(len(wanted)), [2 * len(rows) for _, rows in wanted])
        self._row = np.concatenate([rows for _, rows in wanted]).repeat(2)
        self._place = np.concatenate([np.arange(len(rows)) for _, rows in wanted]).repeat(2)
        self.count = len(self._row)
        self._sign = np.tile([-1.0, 1.0], self.count // 2)

        generic = surface.centre + np.random.default_rng(0).uniform(-0.3, 0.3, surface.size)
        moves = _PROBE * np.eye(surface.size + 1, surface.size, -1)
        probes = [surface.coefficients(point + moves) for point in (generic, inside)]
        surveys = [_survey(quantity, rows, probes) for quantity, rows in wanted]
        self._scales = [scale for scale, _ in surveys]
        self._depends = np.vstack([depends for _, depends in surveys]).repeat(2, axis=0)
        reaches = np.array([scale.reach for scale in self._scales])
        self.far = np.abs(reaches[self._owner, np.arange(self.count) % 2])

    def own_coordinate(self, walkers: np.ndarray) -> np.ndarray:
        """[walkers, coefficients] the coordinate that is the value itself, if there is one."""
        depends = self._depends[walkers]
        return depends & (depends.sum(axis=1, keepdims=True) == 1)

    def _groups(self, walkers: np.ndarray) -> Iterator[tuple[Quantity, Scale, np.ndarray]]:
        """Each quantity that has some of the walkers, their scale, and where they are among those given."""
        owners = self._owner[walkers]
        for owner in np.unique(owners):
            own = np.flatnonzero(owners == owner)
            yield self._quantities[owner], self._scales[owner].take(self._place[walkers[own]]), own

    def progress(self, points: np.ndarray, walkers: np.ndarray) -> np.ndarray:
        """[walkers] of each at its own point."""
        coef = self._surface.coefficients(points)
        found = np.empty(len(walkers))
        for quantity, scale, own in self._groups(walkers):
            found[own] = scale.forward(quantity.each_at(coef[own], self._row[walkers[own]]))
        return self._sign[walkers] * found

    def progress_at_each(self, points: np.ndarray, walkers: np.ndarray) -> np.ndarray:
        """[points, walkers]"""
        coef = self._surface.coefficients(points)
        found = np.empty((len(points), len(walkers)))
        for quantity, scale, own in self._groups(walkers):
            found[:, own] = scale.forward(quantity.at(coef)[:, self._row[walkers[own]]])
        return np.nan_to_num(self._sign[walkers] * found, nan=-np.inf)

    def values(self, progress: np.ndarray) -> np.ndarray:
        """[walkers] the limits that they have found."""
        found = np.empty(self.count)
        for _, scale, own in self._groups(np.arange(self.count)):
            end = np.where(self._sign[own] < 0, *scale.ends)
            found[own] = np.where(progress[own] >= self.far[own], end, scale.inverse(self._sign[own] * progress[own]))
        return found

    def derivatives(self, points: np.ndarray, walkers: np.ndarray) -> Derivatives:
        """Of `progress`, by differences, which need no compilation and suit a function in NumPy as well as in JAX."""
        count, size = points.shape
        found = Derivatives(
            value=np.empty(count), gradient=np.zeros((count, size)), hessian=np.zeros((count, size, size))
        )
        widths = self._depends[walkers].sum(axis=1)
        for width in np.unique(widths).tolist():
            alike = np.flatnonzero(widths == width)
            at_once = max(1, _MOST_NUMBERS // (size * (width + 2) ** 2))
            for own in np.split(alike, range(at_once, len(alike), at_once)):
                put_rows(found, own, self._differences(points[own], walkers[own], width))
        return found

    def _differences(self, points: np.ndarray, walkers: np.ndarray, width: int) -> Derivatives:
        """For walkers whose values each depend on so many coordinates, along those alone."""
        count, size = points.shape

        def progress(stencils: np.ndarray) -> np.ndarray:
            return self.progress(stencils.reshape(-1, size), walkers.repeat(stencils.shape[1])).reshape(count, -1)

        axes = np.eye(size)[np.nonzero(self._depends[walkers])[1].reshape(count, width)]
        return Derivatives(*quadratic_differences(progress, points, axes))


def _survey(quantity: Quantity, rows: np.ndarray, probes: Sequence[np.ndarray]) -> tuple[Scale, np.ndarray]:
    """The scale of some rows, and the coordinates [rows, coefficients] that each depends on.

    Each of the two `probes` is a point, followed by that point with each coordinate moved in turn.
    """
    values = np.array([quantity.at(each)[:, rows] for each in probes])  # [probes, 1 + coefficients, rows]
    at_point = values[:, :1]
    changes = np.nan_to_num(values[:, 1:] - at_point)
    depends = (np.abs(changes) > 10 * VALUE_ROUNDING * np.abs(at_point)).any(axis=0).T
    scale = quantity.scale.take(rows)
    if scale.kind == "number":
        origin = np.where(np.isfinite(values[0, 0]), values[0, 0], values[1, 0])
        unit = np.maximum(np.linalg.norm(changes, axis=1).max(axis=0) / _PROBE, TINY_DIFFERENTIABLE)
        scale = Scale("number", origin=origin, unit=unit)
    return scale, depends
