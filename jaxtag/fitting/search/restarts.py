"""Running the compiled optimiser, and going on from wherever it is known to stop short."""

import copy
from collections.abc import Sequence
from itertools import chain, islice

import jax
import numpy as np

from jaxtag.engine.by_animal.layout import AnimalLayout, AnyLayout
from jaxtag.engine.runtime.compilation import default_device
from jaxtag.engine.structure import Structure
from jaxtag.fitting.search import programs
from jaxtag.fitting.search.exploration import Exploration
from jaxtag.fitting.search.on_all_cores import maximise_on_all_cores
from jaxtag.fitting.search.optimiser import Controls, Optimum
from jaxtag.likelihoods.recovery import is_recovery

MAX_ITERATIONS = 1000
# Optima whose log-likelihoods differ by less than this are one.
SAME_OPTIMUM = 5e-4


class Search:
    """The search for one structure on one layout, compiled for one fit or for batches of up to `capacity`."""

    def __init__(
        self, layout: AnyLayout, structure: Structure, iterations: int = MAX_ITERATIONS, capacity: int | None = None
    ) -> None:
        self.wiring = structure.wiring
        self.objective = layout.objective(structure, np.zeros(0))
        self.size, self.padded_size, self.capacity = structure.size, layout.sizes.coefficients, capacity or 1
        self.in_batches = capacity is not None
        self.by_animal = isinstance(layout, AnimalLayout)
        stride = int(self.objective.stride)
        self.controls = Controls(self.size, refresh=10 + self.size, stride=stride, iterations=iterations)
        self.one_block_in = 1

    def on_a_sample(self) -> "Search":
        """A search that takes in about 10,000 animals, where they are many more and each counts by itself."""
        if not self.by_animal or self.controls.stride == 1:
            return self
        sample = copy.copy(self)
        sample.one_block_in, sample.controls = self.controls.stride, self.controls._replace(stride=1)
        return sample

    def arguments(
        self, weights: np.ndarray, start: np.ndarray, inverse: np.ndarray | None = None, barrier: float = 0.0
    ) -> tuple:
        """Those of `programs.maximise` after the static ones."""
        count, size = len(weights), self.size
        if count < self.capacity:
            weights = weights[np.arange(self.capacity) % count]
        point = np.zeros(self.padded_size)
        point[:size] = start
        guess = np.zeros((self.padded_size, self.padded_size)) if self.in_batches else None
        if guess is not None and inverse is not None:
            guess[:size, :size] = inverse
        return self.objective, weights, count, point, guess, self.controls._replace(barrier=barrier)

    def each(
        self, weights: np.ndarray, start: np.ndarray, inverse: np.ndarray | None = None, barrier: float = 0.0
    ) -> Optimum:
        """A plain search for each set of counts in `weights` [sets, ...], from a guess at the inverse Hessian."""
        arguments = self.arguments(weights, start, inverse, barrier)
        if self.by_animal:
            objective, _, _, point, _, controls = arguments
            own = (
                maximise_on_all_cores(objective.with_weights(each), point, controls, self.one_block_in)
                for each in weights
            )
            found = Optimum._make(map(np.stack, zip(*own, strict=True)))
        else:
            found = programs.maximise(self._together, *arguments)
        return Optimum._make(
            np.array(array)[(slice(len(weights)), *[slice(self.size)] * (array.ndim - 1))] for array in found
        )

    @property
    def _together(self) -> bool:
        return self.capacity > 1 and default_device().platform != "cpu"

    def follow(self, weights: np.ndarray, start: np.ndarray, inverse: np.ndarray) -> tuple[np.ndarray, ...]:
        """Like `each` with no Hessian: the point, the value and whether the search came to rest, for each set."""
        found = programs.follow(self._together, *self.arguments(weights, start, inverse))
        point, value, gradient = (np.array(array[: len(weights)]) for array in jax.device_get(found))
        point, gradient = point[:, : self.size], gradient[:, : self.size]
        left_to_gain = np.sum(gradient @ inverse * gradient, axis=1)
        return point, value, np.isfinite(value) & (left_to_gain < 1e-6)

    def once(self, weights: np.ndarray, start: np.ndarray, barrier: float = 0.0) -> Optimum:
        return Optimum._make(array[0] for array in self.each(weights[None], start, barrier=barrier))

    def run(self, weights: np.ndarray, start: np.ndarray) -> Optimum:
        """A thorough search for one set of counts."""
        found = self.once(weights, start)
        if not np.isfinite(found.value):
            return found
        if self.wiring.has_open_limits and not found.converged:
            return self._approach_limits(weights, start)
        for _ in range(3):
            escape = way_off_saddle(found)
            if escape is None:
                break
            lowest = best_of([self.once(weights, found.point + sign * escape) for sign in (1, -1)])
            if not lowest.value < found.value - 1e-9:
                break
            found = lowest._replace(iterations=found.iterations + lowest.iterations)
        return found

    def _approach_limits(self, weights: np.ndarray, start: np.ndarray) -> Optimum:
        """An interior-point search, for a maximum on a limit that no link enforces."""
        # A fraction of an animal that is never seen again keeps that cell's probability above 0.
        never_seen = np.zeros(weights.shape)
        if is_recovery(self.wiring.process):
            never_seen[:, -1] = weights[:, -1] == 0
        iterations = 0
        for barrier in 10.0 ** -np.arange(8):
            found = self.once(weights + barrier * never_seen, start, float(barrier))
            start, iterations = found.point, iterations + found.iterations
        unaided = copy.copy(self)
        unaided.controls = self.controls._replace(iterations=1)
        return found._replace(iterations=iterations, value=unaided.once(weights, start).value)


def explore(search: Search, weights: np.ndarray, first: Optimum, exploration: Exploration) -> list[Optimum]:
    """The `first` search, and as many more as the design and their results call for."""
    if exploration.is_needless:
        return [first]
    (needed, most), sample, points = exploration.budget(first), search.on_a_sample(), exploration.points()
    found = [first if sample is search or needed == 1 else sample.run(weights, np.asarray(first.point))]
    for tried in range(1, most):
        if tried >= needed and not _disagree(found):
            break
        found += islice(filter(_is_finite, (sample.run(weights, point) for point in next(points))), 1)
    if sample is search:
        return found
    # Each optimum of the sample leads to one of the whole data.
    whole = [first]
    for index, each in enumerate(found[1:], 1):
        same = (other for other in range(index) if abs(found[other].value - each.value) < SAME_OPTIMUM)
        earlier = next(same, None)
        whole.append(whole[earlier] if earlier is not None else search.run(weights, np.asarray(each.point)))
    return list(filter(_is_finite, whole)) or [first]


def explore_each(search: Search, weights: np.ndarray, found: Optimum, exploration: Exploration) -> None:
    """`explore` for each set of counts in `weights` [sets, ...]. Any better optimum takes its place in `found`."""
    needed, most = np.transpose([exploration.budget(Optimum._make(own)) for own in zip(*found, strict=True)])
    # The searches so far began at a typical optimum, so the default start is one of the others.
    for tried, candidates in enumerate(chain([iter([exploration.centre])], exploration.points())):
        if not len(sets := np.flatnonzero(needed > max(tried, 1))):
            return
        for point in candidates:
            if np.isfinite((other := search.each(weights[sets], point)).value).any():
                break
        for index, each in zip(sets, map(Optimum._make, zip(*other, strict=True)), strict=True):
            if _is_finite(each) and (not each.converged or way_off_saddle(each) is not None):
                each = search.run(weights[index], point)
            gain = found.value[index] - each.value if _is_finite(each) else 0
            if abs(gain) > SAME_OPTIMUM:
                needed[index] = most[index]
            if gain > SAME_OPTIMUM or (gain > -SAME_OPTIMUM and each.converged > found.converged[index]):
                for array, value in zip(found, each, strict=True):
                    array[index] = value


def _is_finite(found: Optimum) -> bool:
    return bool(np.isfinite(found.value))


def _disagree(found: Sequence[Optimum]) -> bool:
    return bool(np.ptp([each.value for each in found]) > SAME_OPTIMUM)


def way_off_saddle(found: Optimum) -> np.ndarray | None:
    """A step downhill from a saddle, such as a mixture's symmetric start stops on; None at a true optimum."""
    if found.definite or not found.converged:
        return None
    values, vectors = np.linalg.eigh(found.hessian)
    return 0.5 * vectors[:, 0] if values[0] < -1e-5 - 10 * np.abs(found.gradient).max() else None


def best_of(found: Sequence[Optimum]) -> Optimum:
    return min(found, key=lambda each: float(each.value))
