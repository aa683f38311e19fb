"""The search for the best of several optima: a first start, further starts, and the optima that those lead to.

Rival optima come from parameters that can stand in for each other. A trend in survival can be reversed if one in
reporting or detection makes up for it, and the rival is often a step so steep that only a far start leads to it. Most
designs have no such parameters, and get one start.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np

from jaxtag.fitting.search.solver import Optimum
from jaxtag.fitting.search.space import Space
from jaxtag.numerics import CURVATURE_FLOOR, SAME_OPTIMUM

_WEAK_ERROR = 1.0  # a standard error on the link scale
_STEEPEST = 30.0  # logits from one end of a trend to the other


class Starts(NamedTuple):
    """A number of starting points. Unless it is `exact`, a design that can have several optima gets more."""

    least: int
    exact: bool = False


class Budget(NamedTuple):
    """How many starts to try."""

    least: int
    most: int  # once a second optimum has appeared


# Measured by tests/benchmarks/best_optimum.py.
_FOR_TRENDS = Budget(least=20, most=60)
_FOR_WEAK_FITS = Budget(least=7, most=20)
_FOR_COSTLY_TRENDS = Budget(least=7, most=7)


class Search(ABC):
    """How one kind of objective is taken from a start to a local optimum, for one data set or for each of several."""

    is_costly = False  # a hundred times as costly as most, as with random effects

    @abstractmethod
    def run(self, start: np.ndarray, number: int = 0) -> Optimum:
        """The optimum that the start leads to. Starts are numbered from 0, in case the search varies with them."""

    def run_each(self, start: np.ndarray, number: int, data_sets: Sequence[int]) -> list[Optimum]:
        """`run` for some of its data sets."""
        return [self.run(start, number)]

    def on_a_sample(self) -> "Search":
        """A quicker search of part of the data, which has the same optima, roughly."""
        return self

    def other_optima(self, best: Optimum) -> list[Optimum]:
        """Better optima that no start leads to, but that this one does."""
        return []


class Optima(NamedTuple):
    """What all the searches of one data set found."""

    best: Optimum
    table: tuple[tuple[float, int, bool], ...]  # n2ll, how many starts ended there, and whether any converged
    centre: np.ndarray  # [coefficients] a plausible point at which the objective is finite


def find_optima(search: Search, space: Space, starts: Starts | list[np.ndarray], seed: int = 0) -> Optima:
    """Search from the space's own start and from as many random ones as it needs, or else from the given points."""
    is_counted = isinstance(starts, Starts)
    points = [space.start] if isinstance(starts, Starts) else starts
    found = _finite([search.run(point) for point in points])
    centre = space.start
    if space.valid_start is not None and not (is_counted and found):
        centre = space.valid_start()
    found = found or [search.run(centre)]
    if isinstance(starts, Starts):
        [found] = explore(search, found, Exploration(space, centre, starts, seed))
    found += search.other_optima(lowest(found))
    groups = _grouped(found)
    table = tuple((2 * float(same[0].value), len(same), any(bool(each.converged) for each in same)) for same in groups)
    return Optima(best=in_usual_order(search, space, best_of(found)), table=table, centre=centre)


def in_usual_order(search: Search, space: Space, found: Optimum) -> Optimum:
    """The same optimum, with any hidden classes in their usual order."""
    if space.in_order is None or np.array_equal(point := space.in_order(found.point), found.point):
        return found
    again = search.run(point)
    return again if again.value < found.value + SAME_OPTIMUM and again.converged >= found.converged else found


def explore(
    search: Search, firsts: Sequence[Optimum], exploration: "Exploration", from_centre: bool = False
) -> list[list[Optimum]]:
    """For each data set, its first optimum and those of the further starts that it calls for.

    `from_centre` adds the usual first start, for data sets whose first search began elsewhere.
    """
    if exploration.is_needless:
        return [[first] for first in firsts]
    budgets = [exploration.budget(first, search.is_costly) for first in firsts]
    sample = search.on_a_sample() if budgets[0].least > 1 else search
    found = [[first if sample is search else sample.run(first.point)] for first in firsts]
    for number in count(0 if from_centre else 1):
        waiting = [index for index, own in enumerate(found) if max(number, 1) < _allowed(budgets[index], own)]
        if not waiting:
            break
        for point in exploration.candidates(number):
            ends = dict(zip(waiting, sample.run_each(point, number, waiting), strict=True))
            for index, end in ends.items():
                found[index] += _finite([end])
            waiting = [index for index, end in ends.items() if not np.isfinite(end.value)]
            if not waiting:
                break
    return found if sample is search else [_on_all_data(search, firsts[0], found[0])]


def _allowed(budget: Budget, found: Sequence[Optimum]) -> int:
    values = [each.value for each in found]
    return budget.most if max(values) > min(values) + SAME_OPTIMUM else budget.least


def _on_all_data(search: Search, first: Optimum, of_sample: Sequence[Optimum]) -> list[Optimum]:
    """Each distinct optimum of a sample leads to one of the whole data."""
    whole = [first]
    for index, each in enumerate(of_sample[1:], 1):
        same = [other for other in range(index) if abs(of_sample[other].value - each.value) < SAME_OPTIMUM]
        whole.append(whole[same[0]] if same else search.run(each.point))
    return _finite(whole) or [first]


class Exploration:
    """How many starts a space needs, and where they lie about a valid point, the `centre`."""

    def __init__(self, space: Space, centre: np.ndarray, starts: Starts, seed: int) -> None:
        self.space = space
        self.centre = centre
        self.starts = starts
        self.seed = seed
        self._trends = [(each.span, each.trends) for each in space.parameters if each.trends is not None]
        self._suspects = [each.span for each in space.parameters if each.is_suspect]

    @property
    def is_needless(self) -> bool:
        """Whether one start is enough, whatever it finds."""
        return self.starts.least == 1 and (self.starts.exact or not (len(self._trends) > 1 or self._suspects))

    def budget(self, first: Optimum, is_costly: bool) -> Budget:
        """How many starts to try, given where the first ended."""
        needed = None if self.starts.exact or not np.isfinite(first.value) else self._needed(first, is_costly)
        given = self.starts.least
        if needed is None:
            return Budget(least=given, most=given)
        return Budget(least=max(given, needed.least), most=max(given, needed.most))

    def _needed(self, first: Optimum, is_costly: bool) -> Budget | None:
        if len(self._trends) > 1:
            return _FOR_COSTLY_TRENDS if is_costly else _FOR_TRENDS
        if is_costly or not self._suspects:
            return None
        weak = _weak_coefficients(first)
        # A parameter that the data say nothing of can make up for a trend in another, as mark loss does for survival.
        if self._trends and any(weak[each.span].size and weak[each.span].all() for each in self.space.parameters):
            return _FOR_TRENDS
        return _FOR_WEAK_FITS if any(weak[span].any() for span in self._suspects) else None

    def candidates(self, number: int) -> Iterator[np.ndarray]:
        """For one start, points to try in turn until the objective is finite at one. Start 0 is the centre."""
        if number == 0:
            yield self.centre
            return
        index = number - 1
        yield from self._far_starts[index : index + 1]
        generator = np.random.default_rng([self.seed, index])
        if self._trends:
            # Wide scatters take turns with steep trends.
            spread, steepest = [(4.0, 0.0), (2.0, _STEEPEST), (8.0, 0.0), (2.0, _STEEPEST)][index % 4]
            for _ in range(3):
                yield self.space.scattered(self.centre, generator, spread) + self._tilt(generator, steepest)
        for spread in (2.0, 1.0, 0.5, 0.1):
            yield self.space.scattered(self.centre, generator, spread)

    @cached_property
    def _far_starts(self) -> list[np.ndarray]:
        return self.space.far_starts()

    def _tilt(self, generator: np.random.Generator, steepest: float) -> np.ndarray:
        """A shift that gives every trend a random slope about a random pivot."""
        shift = np.zeros(self.space.size)
        for span, trends in self._trends:
            slopes = generator.uniform(-steepest, steepest, len(trends))
            pivots = generator.random((len(trends), 1))
            shift[span] = slopes @ (trends - pivots)
        return shift


def _weak_coefficients(found: Optimum) -> np.ndarray:
    if not (found.converged and np.isfinite(found.hessian).all()):
        return np.ones(len(found.point), dtype=bool)
    eigenvalues, eigenvectors = np.linalg.eigh(found.hessian)
    variances = eigenvectors**2 @ (1 / np.maximum(eigenvalues, CURVATURE_FLOOR))
    return variances > _WEAK_ERROR**2


def lowest(found: Sequence[Optimum]) -> Optimum:
    return min(found, key=lambda each: float(each.value))


def best_of(found: Sequence[Optimum]) -> Optimum:
    """Of the searches that ended at the best optimum, one that converged, if any did."""
    same = _grouped(found)[0]
    return next((each for each in same if each.converged), same[0])


def _grouped(found: Sequence[Optimum]) -> list[list[Optimum]]:
    """The searches that ended at each distinct optimum, best first."""
    groups: list[list[Optimum]] = []
    for each in sorted(found, key=lambda each: float(each.value)):
        if groups and each.value < groups[-1][0].value + SAME_OPTIMUM:
            groups[-1].append(each)
        else:
            groups.append([each])
    return groups


def _finite(found: Sequence[Optimum]) -> list[Optimum]:
    return [each for each in found if np.isfinite(each.value)]
