"""From a start to a local optimum: running the solver, and going on from wherever it is known to stop short."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxtag.engine.blocks import BlockSum
from jaxtag.engine.objective import EXACT, SAMPLED, Objective
from jaxtag.engine.runtime.devices import runs_in_step
from jaxtag.fitting.search import programs
from jaxtag.fitting.search.exploration import Search, lowest
from jaxtag.fitting.search.on_all_cores import OnAllCores, spread_over_cores
from jaxtag.fitting.search.solver import MAX_ITERATIONS, Optimum, Settings, minimise_on_host
from jaxtag.fitting.search.space import Space
from jaxtag.numerics import GRADIENT_TOLERANCE, STEP_TOLERANCE

_BARRIERS = 10.0 ** -np.arange(8)
# Against a barrier the distance left to a limit is itself tiny.
_TOLERANCE_AT_A_BARRIER = 1e-4 * STEP_TOLERANCE
# Leaving a saddle: how often to try, how far to step, and the least gain that shows it to have been one.
_ESCAPES = 3
_ESCAPE_LENGTH = 0.5
_ESCAPE_GAIN = 1e-9
# Where a Hessian-free search has ended, g'Hg is twice the log-likelihood that is left to gain.
_AT_REST = 1e-6
# In step, a call of Newton's method holds one in so many of the data sets of a first pass.
_SMALLER_CALL = 16


class LocalSearch(Search):
    """The search for one data set. The objective may be padded: only the space's coefficients are searched."""

    def __init__(self, objective: Objective, space: Space, iterations: int = MAX_ITERATIONS) -> None:
        self.objective = spread_over_cores(objective)
        self.space = space
        self.settings = settings_for(self.objective, space.size, iterations)

    def on_a_sample(self) -> Search:
        if not isinstance(self.objective, OnAllCores) or (sample := self.objective.sample()) is self.objective:
            return self
        return LocalSearch(sample, self.space, self.settings.iterations)

    def run(self, start: np.ndarray, number: int = 0) -> Optimum:
        return self.finish(self._minimise(start, self.settings), start)

    def at(self, point: np.ndarray) -> Optimum:
        """The objective at a point, by the same compiled program: a search of one iteration ends where it began."""
        return self._minimise(point, replace(self.settings, iterations=1, refresh_effort=EXACT))

    def finish(self, found: Optimum, start: np.ndarray) -> Optimum:
        """Go on from a plain search that has run into a limit, or stopped on a saddle."""
        if not np.isfinite(found.value):
            return found
        if self.space.has_open_limits and not found.converged:
            return self._along_the_central_path(start)
        for _ in range(_ESCAPES):
            escape = way_off_saddle(found)
            if escape is None:
                break
            beyond = lowest([self._minimise(found.point + each, self.settings) for each in (escape, -escape)])
            if not beyond.value < found.value - _ESCAPE_GAIN:
                break
            found = beyond._replace(iterations=found.iterations + beyond.iterations)
        return found

    def _along_the_central_path(self, start: np.ndarray) -> Optimum:
        """For an optimum on a limit that no link enforces: minimise with a logarithmic barrier, ever weaker.

        See Nocedal and Wright (2006), Numerical Optimization, section 19.6.
        """
        settings = replace(self.settings, step_tolerance=_TOLERANCE_AT_A_BARRIER)
        iterations = 0
        for barrier in _BARRIERS.tolist():
            found = self._minimise(start, settings, barrier)
            start = found.point
            iterations += found.iterations
        return found._replace(iterations=iterations, value=self.at(start).value)

    def _minimise(self, start: np.ndarray, settings: Settings, barrier: float = 0.0) -> Optimum:
        objective = self.objective.with_barrier(barrier) if barrier else self.objective
        driver = minimise_on_host if objective.on_host else programs.minimum
        return _unpadded(driver(objective, padded(start, objective.size), settings), self.space.size)


class BatchSearch(Search):
    """The searches for data sets that differ only in their `weights`, a pytree of arrays [data sets, ...].

    One compiled program serves any number of them up to the `capacity`. Its results have a leading axis of data sets.
    """

    def __init__(self, objective: Objective, space: Space, weights: Any, capacity: int) -> None:
        self.objective = objective
        self.space = space
        self.weights = weights
        self.capacity = capacity
        self.count = len(jax.tree.leaves(weights)[0])
        self.settings = settings_for(objective, space.size)

    def with_weights(self, weights: Any) -> "BatchSearch":
        return BatchSearch(self.objective, self.space, weights, self.capacity)

    def take(self, data_sets: Sequence[int]) -> "BatchSearch":
        return self.with_weights(jax.tree.map(lambda array: array[np.asarray(data_sets)], self.weights))

    def alone(self, index: int) -> LocalSearch:
        """The search for one of the data sets."""
        return _Member(self.take([index]))

    def run(self, start: np.ndarray, number: int = 0) -> Optimum:
        return self.alone(0).run(start)

    def run_each(self, start: np.ndarray, number: int, data_sets: Sequence[int]) -> list[Optimum]:
        found = unstacked(self.take(data_sets).minimise(start))
        return [
            each if is_minimum(each) else self.alone(index).finish(each, start)
            for index, each in zip(data_sets, found, strict=True)
        ]

    def minimise(
        self,
        start: np.ndarray,
        inverse: np.ndarray | None = None,
        settings: Settings | None = None,
        barrier: float = 0.0,
    ) -> Optimum:
        """A plain search for each. With a guess at the `inverse` Hessian, they begin with Hessian-free steps."""
        if self.in_step:
            return self._minimise_in_step(start, inverse, settings or self.settings, barrier)
        return self._results(programs.minima(*self.arguments(start, inverse, settings), barrier))

    @property
    def in_step(self) -> bool:
        return self.capacity > 1 and runs_in_step()

    def _minimise_in_step(
        self, start: np.ndarray, inverse: np.ndarray | None, settings: Settings, barrier: float
    ) -> Optimum:
        """All wait for the slowest, so Newton's method is only for those that a first pass leaves."""
        if inverse is None:
            return self._newton_in_step(np.tile(start, (self.count, 1)), settings, barrier)
        objective, weights, _, *guess = self.arguments(start, inverse, settings)
        found = self._results(programs.first_pass_in_step(objective, weights, *guess))
        if len(stragglers := np.flatnonzero(~found.converged)):
            starts = np.where(np.isfinite(found.value[stragglers, None]), found.point[stragglers], start)
            later = BatchSearch._newton_in_step(self.take(stragglers.tolist()), starts, settings, barrier)
            for array, own in zip(found, later, strict=True):
                array[stragglers] = own
        return found

    def _newton_in_step(self, starts: np.ndarray, settings: Settings, barrier: float) -> Optimum:
        size = -(-self.capacity // _SMALLER_CALL)
        starts = np.pad(starts, ((0, 0), (0, self.objective.size - starts.shape[1])))
        parts = []
        for first in range(0, self.count, size):
            rows = np.minimum(np.arange(first, first + size), self.count - 1)
            weights = self.take(rows.tolist()).weights
            parts.append(programs.newton_in_step(self.objective, weights, starts[rows], settings, barrier))
        return self._results(jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts))

    def approach(self, start: np.ndarray, inverse: np.ndarray) -> Optimum:
        """Hessian-free steps alone, so the result has no Hessian. A search that came to rest counts as converged."""
        found = self._results(programs.hessian_free_minima(self.in_step, *self.arguments(start, inverse)))
        left_to_gain = np.sum(found.gradient @ inverse * found.gradient, axis=1)
        return found._replace(converged=np.isfinite(found.value) & (left_to_gain < _AT_REST))

    def arguments(
        self, start: np.ndarray, inverse: np.ndarray | None = None, settings: Settings | None = None
    ) -> tuple[Any, ...]:
        """Those that the programs for batches share."""
        size = self.objective.size
        weights = self.weights
        if self.count < self.capacity:
            weights = jax.tree.map(lambda array: array[np.arange(self.capacity) % self.count], weights)
        inverse = np.zeros((size, size)) if inverse is None else padded(inverse, size)
        return self.objective, weights, self.count, padded(start, size), inverse, settings or self.settings

    def _results(self, found: Optimum) -> Optimum:
        return jax.tree.map(lambda array: array[: self.count], _unpadded(found, self.space.size))


class _Member(LocalSearch):
    """The search for a batch of one data set, by the batch's own program."""

    def __init__(self, batch: BatchSearch) -> None:
        self.batch = batch
        self.objective = batch.objective
        self.space = batch.space
        self.settings = batch.settings

    def _minimise(self, start: np.ndarray, settings: Settings, barrier: float = 0.0) -> Optimum:
        return unstacked(self.batch.minimise(start, settings=settings, barrier=barrier))[0]


def settings_for(objective: Objective, coefficients: int, iterations: int = MAX_ITERATIONS) -> Settings:
    """A Hessian costs about a gradient for each coefficient, so one is computed about that often."""
    blocks = objective.whole if isinstance(objective, OnAllCores) else objective
    can_sample = not isinstance(blocks, BlockSum) or blocks.stride != 1
    return Settings(
        iterations=iterations,
        refresh=10 + coefficients,
        refresh_effort=SAMPLED if can_sample else EXACT,
        coefficients=coefficients,
    )


def is_minimum(found: Optimum) -> bool:
    return bool(found.converged) and way_off_saddle(found) is None


def way_off_saddle(found: Optimum) -> np.ndarray | None:
    """A step downhill from a saddle, such as a mixture's symmetric start stops on; None at a true optimum."""
    if found.definite or not found.converged:
        return None
    eigenvalues, eigenvectors = np.linalg.eigh(found.hessian)
    # Beside the crest of a ridge there is negative curvature of the order of the slope that is left.
    is_saddle = eigenvalues[0] < -100 * GRADIENT_TOLERANCE - 10 * np.abs(found.gradient).max()
    return _ESCAPE_LENGTH * eigenvectors[:, 0] if is_saddle else None


def unstacked(found: Optimum) -> list[Optimum]:
    """The optimum of each data set of a batch."""
    return [Optimum(*own) for own in zip(*found, strict=True)]


def padded(array: np.ndarray, size: int) -> np.ndarray:
    """A vector or a square matrix, filled out with zeros."""
    larger = np.zeros((size,) * array.ndim)
    larger[tuple(map(slice, array.shape))] = array
    return larger


def _unpadded(found: Optimum, size: int) -> Optimum:
    """In NumPy's arrays, which may have a leading axis."""
    found = Optimum(*map(np.array, found))
    return found._replace(
        point=found.point[..., :size], gradient=found.gradient[..., :size], hessian=found.hessian[..., :size, :size]
    )
