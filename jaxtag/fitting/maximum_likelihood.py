"""Maximum likelihood: the search for the best optimum, and what is made of where it ends."""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from jaxtag.engine.by_animal.layout import AnyLayout, layout_for
from jaxtag.engine.composite import Composite, CompositeLayout
from jaxtag.engine.model import BuiltModel
from jaxtag.engine.structure import Structure
from jaxtag.fitting.boundary import at_zero_survival, stalled_survivals
from jaxtag.fitting.covariance import Uncertainty
from jaxtag.fitting.identifiability import RankTest, redundancy_of
from jaxtag.fitting.search.exploration import Optima, Starts, find_optima
from jaxtag.fitting.search.local import LocalSearch
from jaxtag.fitting.search.solver import MAX_ITERATIONS
from jaxtag.fitting.search.space import Redundancy, Space
from jaxtag.fitting.search.starts import space_of, valid_start
from jaxtag.numerics import least_curvature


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


def solution_of(optima: Optima, space: Space) -> Solution:
    """The best optimum, with its covariance and the number of parameters that can be estimated."""
    best = optima.best
    coef = np.array(best.point)
    eigenvalues, eigenvectors = np.linalg.eigh(np.nan_to_num(best.hessian, posinf=0, neginf=0))
    curved = int(np.sum(eigenvalues > least_curvature(best.gradient, eigenvalues))) if best.converged else 0
    # A maximum with curvature in every direction proves that the design has full rank.
    redundancy = Redundancy.none(coef) if curved == space.size else space.rank_test(optima.centre)
    rank = space.size - redundancy.directions.shape[1]
    return Solution(
        coef=coef,
        n2ll=2 * float(best.value),
        # The rank test takes a sample of a large design, so the curvature that was found is a check on it.
        k=max(rank, curved),
        converged=bool(best.converged),
        iterations=int(best.iterations),
        uncertainty=Uncertainty.from_spectrum(eigenvalues, eigenvectors, redundancy),
        optima=optima.table,
    )


class Estimator:
    """Fits structures that share their animals and fixed values, with one layout and one compiled program."""

    def __init__(self, structures: Sequence[Structure], layout: AnyLayout | None = None) -> None:
        self.structures = structures
        self.layout = layout or _layout_for(structures)
        self._lock = threading.Lock()

    def __getstate__(self) -> dict:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict) -> None:
        vars(self).update(state, _lock=threading.Lock())

    @cached_property
    def _rank_tests(self) -> list[RankTest]:
        start = self.start()
        alike = zip(*(structure.parts for structure in self.structures), strict=True)
        return [RankTest([part.structure for part in parts], start[parts[0].columns]) for parts in alike]

    def start(self, structure: Structure | None = None) -> np.ndarray:
        """A point at which the likelihood is finite, by default for the first structure."""
        structure = structure or self.structures[0]
        if isinstance(structure, Composite):
            return valid_start(structure, [part.structure.animals.paths for part in structure.parts])
        return valid_start(structure, [self.layout.paths])

    @cached_property
    def first_redundancy(self) -> Redundancy:
        return self.redundancy(self.structures[0], self.start())

    def redundancy(self, structure: Structure, start: np.ndarray) -> Redundancy:
        with self._lock:
            tests = self._rank_tests
        return redundancy_of(structure, tests, start)

    def space(self, structure: Structure) -> Space:
        """That of one of the structures, with its rank test."""
        return replace(
            space_of(structure),
            valid_start=partial(self.start, structure),
            rank_test=partial(self.redundancy, structure),
        )

    def solve(
        self,
        structure: Structure,
        starts: Starts | list[np.ndarray],
        seed: int = 0,
        iterations: int = MAX_ITERATIONS,
    ) -> Solution:
        """The best of several searches: from the default start and random ones, or from the given points."""
        space = self.space(structure)
        search = LocalSearch(self.layout.objective(structure), space, iterations)
        optima = find_optima(search, space, starts, seed)
        solution = solution_of(optima, space)
        if solution.converged and (stalled := stalled_survivals(structure, solution.coef, solution.uncertainty)):
            point = at_zero_survival(lambda coef: float(search.at(coef).value), solution.coef, stalled)
            if (point != solution.coef).any():
                best = search.at(point)._replace(converged=True, iterations=solution.iterations)
                return solution_of(optima._replace(best=best), space)
        return solution


def _layout_for(structures: Sequence[Structure]) -> Any:
    return CompositeLayout(structures[0]) if isinstance(structures[0], Composite) else layout_for(structures)


_ESTIMATORS: WeakKeyDictionary[BuiltModel, Estimator] = WeakKeyDictionary()


def estimator_of(model: BuiltModel) -> Estimator:
    """The model's own estimator, which lasts as long as the model does."""
    if model not in _ESTIMATORS:
        _ESTIMATORS[model] = Estimator([model.structure], model.quickest_layout)
    return _ESTIMATORS[model]
