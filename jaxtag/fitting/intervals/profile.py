"""Profile-likelihood limits for any quantity: its least and greatest value within a given rise in n2ll.

The region may have several arms, and a value that has run onto a boundary feels no pull to leave it. So walkers start
from inside the range, and those that end near a boundary are tried again from other places.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from jaxtag.engine.runtime.parallel import announce, with_progress
from jaxtag.fitting.intervals.quantity import Quantity, Scale
from jaxtag.fitting.intervals.surface import Expansion, Surface
from jaxtag.fitting.intervals.walk import Reached, walk

_STEP, _MOST_WALKERS, _MOST_NUMBERS = 1e-4, 128, 2_000_000
# So far from its plausible value, a coordinate is near a boundary.
_DEEP = 3.0
# For limits that no link enforces, as in the fit itself.
_BARRIERS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-7)

Wanted = tuple[Quantity, np.ndarray]  # and which of its rows


class Limits(NamedTuple):
    """Each array is [rows, 2], for the lower and the upper limit."""

    values: np.ndarray
    settled: np.ndarray  # where it is not, the true limit may lie further out
    points: np.ndarray  # [rows, 2, coefficients] where they were found, in the surface's coordinates


class Profiler:
    """Limits for one fit. `lowest` is the least n2ll that any walker has met."""

    def __init__(self, surface: Surface, n2ll: float) -> None:
        self.surface, self.n2ll, self.lowest = surface, n2ll, n2ll

    def limits(self, wanted: Sequence[Wanted], rise: float, seeds: np.ndarray | None = None) -> Limits:
        """For the wanted rows, in turn. `seeds` are points of the region that are known already."""
        return with_progress(partial(self._limits, wanted, rise, seeds), "Profiling intervals", None)

    def _limits(self, wanted: Sequence[Wanted], rise: float, seeds: np.ndarray | None) -> Limits:
        walkers = _Walkers(self.surface, wanted, self.inside)
        at_once = 2 * int(np.clip(_MOST_NUMBERS // self.surface.size**2, 2, _MOST_WALKERS) // 2)
        parts = []
        with np.errstate(all="ignore"):
            for first in range(0, walkers.count, at_once):
                part = np.arange(first, min(first + at_once, walkers.count))
                announce(f"values {first // 2 + 1:,} to {part[-1] // 2 + 1:,} of {walkers.count // 2:,}")
                parts.append(self._search(walkers, part, rise, seeds))
            reached = Reached(*map(np.concatenate, zip(*parts, strict=True)))
            values = walkers.values(reached.progress)
        return Limits(
            values.reshape(-1, 2), reached.settled.reshape(-1, 2), reached.point.reshape(len(values) // 2, 2, -1)
        )

    @cached_property
    def inside(self) -> np.ndarray:
        """A point that fits nearly as well as the best, with the values that are on a boundary drawn in from it."""
        best, centre = self.surface.best, self.surface.centre
        with np.errstate(all="ignore"):
            at_best = self.surface.at(best[None])
            loose = (np.abs(best - centre) > _DEEP) & (np.diag(at_best.hessian[0]) < 0.3)
            if not loose.any():
                return best
            away, candidates = (best - centre) * loose, []
            for depth in (4, 6, 8, 11, 14):
                # Shrinking keeps the shape of a steep trend, which clipping would not.
                candidates += [np.clip(away, -depth, depth), away * min(1, depth / np.abs(away).max())]
            points = best - away + np.array(candidates)
            near = self.surface.at(points).value < self.n2ll / 2 + 0.5
        return points[near.argmax()] if near.any() else best

    def _search(self, walkers: "_Walkers", part: np.ndarray, rise: float, seeds: np.ndarray | None) -> Reached:
        surface, count = self.surface, len(part)
        best = np.tile(surface.best, (count, 1))
        found = Reached(walkers.progress(best, part), best, np.zeros(count, dtype=bool))
        found.settled[:] = found.progress >= walkers.far[part]

        def retry(which: np.ndarray, *starts: np.ndarray) -> None:
            chosen = np.flatnonzero(which & (found.progress < walkers.far[part]))
            if not len(chosen):
                return
            each = np.tile(chosen, len(starts))
            points = np.concatenate([np.broadcast_to(start, best.shape)[chosen] for start in starts])
            reached = self._walk(walkers, part[each], points, found.progress[each], rise)
            for new in map(Reached._make, zip(*(np.split(array, len(starts)) for array in reached), strict=True)):
                gained = new.progress - found.progress[chosen]
                better = (gained > 1e-3) | (~found.settled[chosen] & (gained > 0))
                found.settled[chosen] = np.where(better, new.settled, found.settled[chosen] | new.settled)
                found.progress[chosen[better]], found.point[chosen[better]] = new.progress[better], new.point[better]

        # A value that is no coordinate of its own may lie hard against a limit that no link enforces.
        slack = 0.02 * surface.structure.wiring.can_leave_range
        retry(np.ones(count, dtype=bool), self.inside + slack * (surface.centre - self.inside))
        doubtful = ~found.settled | (np.abs(found.point - surface.centre) * ~walkers.sole(part) > _DEEP).any(axis=1)
        drawn_in = np.clip(found.point, surface.centre - 2, surface.centre + 2)
        retry(doubtful, np.where(walkers.sole(part), found.point, drawn_in), *surface.far_starts)
        # The end of one walk may show that another stopped short.
        known = found.point[found.settled] if seeds is None else seeds
        if len(known):
            shown = walkers.progress_at_each(known, part)
            retry(shown.max(axis=0) > found.progress + 2e-3, known[shown.argmax(axis=0)])
        retry(~found.settled, found.point)
        return found

    def _walk(
        self, walkers: "_Walkers", which: np.ndarray, starts: np.ndarray, known: np.ndarray, rise: float
    ) -> Reached:
        for barrier in _BARRIERS if self.surface.structure.wiring.can_leave_range else (0.0,):

            def likelihood(points: np.ndarray, barrier: float = barrier) -> Expansion:
                found = self.surface.at(points, barrier)
                self.lowest = min(self.lowest, 2 * float(found.value.min()))
                return found._replace(value=found.value - (self.n2ll + rise) / 2)

            reached = walk(
                likelihood, lambda at, own: walkers.expand(at, which[own]), starts, known, walkers.far[which]
            )
            starts, known = reached.point, reached.progress
        return reached


class _Walkers:
    """Two for each wanted row. Their progress is the row's value on its scale, negated for the lower limit."""

    def __init__(self, surface: Surface, wanted: Sequence[Wanted], inside: np.ndarray) -> None:
        self._surface, self._quantities = surface, [quantity for quantity, _ in wanted]
        self._owner = np.repeat(np.arange(len(wanted)), [2 * len(rows) for _, rows in wanted])
        self._row = np.concatenate([rows for _, rows in wanted]).repeat(2)
        self.count, size = len(self._row), surface.size
        self._sign = np.tile([-1.0, 1.0], self.count // 2)

        # Differences are taken only along the coordinates that each value depends on.
        generic = surface.centre + np.random.default_rng(0).uniform(-0.3, 0.3, size)
        probes = [surface.coefficients(each + 0.01 * np.eye(size + 1, size, -1)) for each in (generic, inside)]
        self._scales, depends = [], []
        for quantity, rows in wanted:
            values = np.array([quantity.at(each)[:, rows] for each in probes])
            change = np.nan_to_num(values[:, 1:] - values[:, :1])
            depends.append((np.abs(change) > 1e-13 * np.abs(values[:, :1])).any(axis=0).T.repeat(2, axis=0))
            scale = quantity.scale.take(rows)
            if scale.kind == "number":
                unit = np.maximum(100 * np.linalg.norm(change, axis=1).max(axis=0), 1e-100)
                scale = Scale("number", np.where(np.isfinite(values[0, 0]), values[0, 0], values[1, 0]), unit)
            self._scales.append(scale)
        self._depends = np.vstack(depends)
        self._place = np.concatenate([np.arange(len(rows)) for _, rows in wanted]).repeat(2)
        self.far = np.concatenate(
            [np.tile(np.abs(scale.reach), len(rows)) for scale, (_, rows) in zip(self._scales, wanted, strict=True)]
        )

    def sole(self, walkers: np.ndarray) -> np.ndarray:
        """[walkers, coefficients] the coordinate that is the value itself, if there is one."""
        return self._depends[walkers] & (self._depends[walkers].sum(axis=1, keepdims=True) == 1)

    def _groups(self, walkers: np.ndarray) -> list[tuple[Quantity, Scale, np.ndarray]]:
        owners = self._owner[walkers]
        groups = ((owner, np.flatnonzero(owners == owner)) for owner in np.unique(owners))
        return [
            (self._quantities[owner], self._scales[owner].take(self._place[walkers[own]]), own) for owner, own in groups
        ]

    def progress(self, points: np.ndarray, walkers: np.ndarray) -> np.ndarray:
        """Of each walker at its own point."""
        found, coef = np.empty(len(walkers)), self._surface.coefficients(points)
        for quantity, scale, own in self._groups(walkers):
            found[own] = scale.forward(quantity.each_at(coef[own], self._row[walkers[own]]))
        return self._sign[walkers] * found

    def progress_at_each(self, points: np.ndarray, walkers: np.ndarray) -> np.ndarray:
        """[points, walkers]"""
        found, coef = np.empty((len(points), len(walkers))), self._surface.coefficients(points)
        for quantity, scale, own in self._groups(walkers):
            found[:, own] = scale.forward(quantity.at(coef)[:, self._row[walkers[own]]])
        return np.nan_to_num(self._sign[walkers] * found, nan=-np.inf)

    def values(self, progress: np.ndarray) -> np.ndarray:
        found = np.empty(self.count)
        for _, scale, own in self._groups(np.arange(self.count)):
            end = np.where(self._sign[own] < 0, *scale.ends)
            found[own] = np.where(progress[own] >= self.far[own], end, scale.inverse(self._sign[own] * progress[own]))
        return found

    def expand(self, points: np.ndarray, walkers: np.ndarray) -> Expansion:
        """By differences, which need no compilation and suit a function in NumPy as well as one in JAX."""
        count, size = points.shape
        found = Expansion(np.empty(count), np.zeros((count, size)), np.zeros((count, size, size)))
        widths = self._depends[walkers].sum(axis=1)
        for width in np.unique(widths):
            alike = np.flatnonzero(widths == width)
            at_once = max(1, _MOST_NUMBERS // (size * (width + 2) ** 2))
            for own in np.split(alike, range(at_once, len(alike), at_once)):
                found.put(own, self._differences(points[own], walkers[own], int(width)))
        return found

    def _differences(self, points: np.ndarray, walkers: np.ndarray, width: int) -> Expansion:
        count, size = points.shape
        axes = np.eye(size)[np.nonzero(self._depends[walkers])[1].reshape(count, width)]
        single, (one, other) = np.eye(width), np.triu_indices(width, 1)
        stencil = np.vstack([np.zeros((1, width)), single, -single, single[one] + single[other]])
        moved = points[:, None] + _STEP * stencil @ axes
        values = self.progress(moved.reshape(-1, size), walkers.repeat(len(stencil))).reshape(count, -1)
        change = np.nan_to_num(values[:, 1:] - values[:, :1])
        above, below, both = change[:, :width], change[:, width : 2 * width], change[:, 2 * width :]
        bend = (above + below)[:, None] * single
        bend[:, one, other] = bend[:, other, one] = both - above[:, one] - above[:, other]
        gradient = np.einsum("wk,wki->wi", above - below, axes) / (2 * _STEP)
        return Expansion(values[:, 0], gradient, axes.swapaxes(1, 2) @ bend @ axes / _STEP**2)
