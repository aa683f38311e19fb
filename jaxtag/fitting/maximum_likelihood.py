"""Maximum likelihood for the models of a set: starts, the compiled search, and what is made of where it ends."""

import threading
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from jaxtag.engine.by_animal.layout import AnyLayout, layout_for
from jaxtag.engine.model import BuiltModel
from jaxtag.engine.structure import Structure
from jaxtag.fitting.boundary import at_zero_survival, stalled_survivals
from jaxtag.fitting.covariance import Uncertainty, least_curvature
from jaxtag.fitting.identifiability import RankTest, Redundancy
from jaxtag.fitting.search.exploration import Exploration, Starts
from jaxtag.fitting.search.optimiser import Optimum
from jaxtag.fitting.search.restarts import MAX_ITERATIONS, SAME_OPTIMUM, Search, explore
from jaxtag.fitting.search.starts import default_start, valid_start


class Solution(NamedTuple):
    """A maximum of the likelihood, in internal coefficients."""

    coef: np.ndarray
    n2ll: float
    k: int
    converged: bool
    iterations: int
    uncertainty: Uncertainty
    optima: tuple[tuple[float, int, bool], ...]  # n2ll, how many starts ended there, and whether they converged
    random: Mapping[str, np.ndarray] | None = None  # what a fit with random terms knows of their deviations


class Estimator:
    """Fits structures that share their animals and fixed values, with one layout and one compiled program."""

    def __init__(self, structures: Sequence[Structure], layout: AnyLayout | None = None) -> None:
        self.structures, self.layout = structures, layout or layout_for(structures)
        self.weights = self.layout.observed_weights
        self._lock = threading.Lock()

    def __getstate__(self) -> dict:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict) -> None:
        vars(self).update(state, _lock=threading.Lock())

    @cached_property
    def _rank_test(self) -> RankTest:
        return RankTest(self.structures, self.start())

    def start(self, structure: Structure | None = None) -> np.ndarray:
        """A point at which the likelihood is finite, by default for the first structure."""
        return valid_start(structure or self.structures[0], self.layout.paths)

    @cached_property
    def first_redundancy(self) -> Redundancy:
        return self.redundancy(self.structures[0], self.start())

    def redundancy(self, structure: Structure, start: np.ndarray) -> Redundancy:
        with self._lock:
            test = self._rank_test
        return test.redundancy(structure, start)

    def solve(
        self,
        structure: Structure,
        starts: Starts | list[np.ndarray],
        seed: int = 0,
        iterations: int = MAX_ITERATIONS,
    ) -> Solution:
        """The best of several searches: from the default start and random ones, or from the given points."""
        search, centre = Search(self.layout, structure, iterations), default_start(structure)
        found = [search.run(self.weights, point) for point in ([centre] if isinstance(starts, Starts) else starts)]
        if not isinstance(starts, Starts) or not np.isfinite(found[0].value):
            centre = self.start(structure)
            found = [each for each in found if np.isfinite(each.value)] or [search.run(self.weights, centre)]
        if isinstance(starts, Starts):
            found = explore(search, self.weights, found[0], Exploration(structure, centre, starts, seed))
        best, optima = distinct_optima(found)
        solution = self._solution(structure, best, centre, optima)
        if best.converged and (stalled := stalled_survivals(structure, solution.coef, solution.uncertainty)):
            # A search of one iteration ends where it began.
            evaluate = Search(self.layout, structure, 1).once
            point = at_zero_survival(lambda coef: float(evaluate(self.weights, coef).value), solution.coef, stalled)
            if (point != solution.coef).any():
                best = evaluate(self.weights, point)._replace(converged=True, iterations=best.iterations)
                solution = self._solution(structure, best, centre, optima)
        return solution

    def _solution(self, structure: Structure, best: Optimum, centre: np.ndarray, optima: tuple) -> Solution:
        coef, hessian = np.array(best.point), np.nan_to_num(best.hessian, posinf=0, neginf=0)
        values, vectors = np.linalg.eigh(hessian)
        # A maximum with curvature in every direction proves that the design has full rank.
        doubt = least_curvature(best.gradient, values)
        if not structure.size or (best.converged and values[0] > doubt):
            redundancy = Redundancy.none(coef)
        else:
            redundancy = self.redundancy(structure, centre)
        uncertainty = Uncertainty.from_spectrum(values, vectors, redundancy)
        # The rank test takes a sample of a large design, so the curvature that was found is a check on it.
        k = max(structure.size - redundancy.directions.shape[1], int(best.converged * np.sum(values > doubt)))
        return Solution(coef, 2 * float(best.value), k, bool(best.converged), int(best.iterations), uncertainty, optima)


_ESTIMATORS: WeakKeyDictionary[BuiltModel, Estimator] = WeakKeyDictionary()


def estimator_of(model: BuiltModel) -> Estimator:
    """The model's own estimator, which lasts as long as the model does."""
    if model not in _ESTIMATORS:
        _ESTIMATORS[model] = Estimator([model.structure], model.quickest_layout)
    return _ESTIMATORS[model]


def distinct_optima(found: Sequence[Any]) -> tuple[Any, tuple[tuple[float, int, bool], ...]]:
    """The best of some searches, each with its `value` and `converged`, and the `optima` of a Solution."""
    groups: list[list[Any]] = []
    for each in sorted(found, key=lambda each: float(each.value)):
        if groups and each.value - groups[-1][0].value < SAME_OPTIMUM:
            groups[-1].append(each)
        else:
            groups.append([each])
    optima = tuple((2 * float(same[0].value), len(same), any(bool(each.converged) for each in same)) for same in groups)
    return next((each for each in groups[0] if each.converged), groups[0][0]), optima
