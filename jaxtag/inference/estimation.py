"""Maximum likelihood for the models of a set: starts, the compiled search, and what is made of where it ends."""

import threading
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from jaxtag.inference import programs
from jaxtag.inference.covariance import Uncertainty
from jaxtag.inference.layout import Layout
from jaxtag.inference.objective import Kernel, Problem
from jaxtag.inference.optimiser import Controls, Optimum
from jaxtag.inference.rank import RankTest, Redundancy
from jaxtag.inference.starts import default_start, scattered, valid_start
from jaxtag.inference.structure import Structure
from jaxtag.likelihoods.recovery import is_recovery

MAX_ITERATIONS = 1000
# Optima whose n2ll differ by less than this are one.
_SAME_OPTIMUM = 1e-3


class Solution(NamedTuple):
    """A maximum of the likelihood, in internal coefficients."""

    coef: np.ndarray
    n2ll: float
    k: int
    converged: bool
    iterations: int
    uncertainty: Uncertainty
    optima: tuple[tuple[float, int, bool], ...]  # n2ll, how many starts ended there, and whether they converged


class Search:
    """The compiled search for one structure on one layout."""

    def __init__(self, layout: Layout, structure: Structure, iterations: int = MAX_ITERATIONS) -> None:
        self.layout, self.size = layout, structure.size
        self.kernel: Kernel = structure.kernel
        self.problem: Problem = layout.problem(structure)
        blocks, _, width = layout.shape
        # Narrow levels cost little more for several columns of the Hessian than for one.
        self.tangents = int(np.clip(1024 // width, 1, layout.sizes.coefficients))
        passes = -(-self.size // self.tangents)
        stride = max(1, blocks // 12) | 1
        self.controls = Controls(
            self.size, refresh=1 if passes == 1 else 10 + self.size // 2, stride=stride, iterations=iterations
        )

    def padded(self, point: np.ndarray) -> np.ndarray:
        padded = np.zeros(self.layout.sizes.coefficients)
        padded[: self.size] = point
        return padded

    def once(self, weights: np.ndarray, start: np.ndarray, barrier: float = 0.0) -> Optimum:
        controls = self.controls._replace(barrier=barrier)
        found = jax.device_get(
            programs.maximise(self.kernel, self.tangents, self.problem, weights, self.padded(start), controls)
        )
        real = slice(self.size)
        return found._replace(point=found.point[real], gradient=found.gradient[real], hessian=found.hessian[real, real])

    def run(self, weights: np.ndarray, start: np.ndarray) -> Optimum:
        """Search from a start, and go on from wherever the plain search is known to stop short."""
        found = self.once(weights, start)
        if not np.isfinite(found.value):
            return found
        limited = is_recovery(self.kernel.process) or any(slot.transform.can_leave_range for slot in self.kernel.slots)
        if limited and not found.converged:
            return self._approach_limits(weights, start)
        for _ in range(3):
            escape = _downhill(found)
            if escape is None:
                return found
            tries = [self.once(weights, np.asarray(found.point) + sign * escape) for sign in (1, -1)]
            lowest = min(tries, key=lambda each: float(each.value))
            if not lowest.value < found.value - 1e-9:
                return found
            found = lowest._replace(iterations=found.iterations + lowest.iterations)
        return found

    def _approach_limits(self, weights: np.ndarray, start: np.ndarray) -> Optimum:
        """An interior-point search, for a maximum on a limit that no link enforces."""
        # A fraction of an animal that is never seen again keeps that cell's probability above 0.
        never_seen = np.zeros(weights.shape)
        if is_recovery(self.kernel.process):
            never_seen[:, -1] = weights[:, -1] == 0
        iterations = 0
        for barrier in 10.0 ** -np.arange(8):
            found = self.once(weights + barrier * never_seen, start, float(barrier))
            start, iterations = np.asarray(found.point), iterations + int(found.iterations)
        return found._replace(iterations=np.array(iterations))  # type: ignore[arg-type]


def _downhill(found: Optimum) -> np.ndarray | None:
    """A way off a saddle, such as a mixture's symmetric start stops on."""
    if found.definite or not found.converged:
        return None
    values, vectors = np.linalg.eigh(found.hessian)
    return 0.5 * vectors[:, 0] if values[0] < -1e-5 - 10 * np.abs(found.gradient).max() else None


class Estimator:
    """Fits structures that share their animals and fixed values, with one layout and one compiled program."""

    def __init__(self, structures: Sequence[Structure]) -> None:
        self.structures = structures
        self.layout = Layout(structures).pad()
        self.weights = self.layout.weights(np.abs(structures[0].population.data.freq))
        self._lock = threading.Lock()

    def __getstate__(self) -> dict:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict) -> None:
        vars(self).update(state, _lock=threading.Lock())

    @cached_property
    def _rank_test(self) -> RankTest:
        return RankTest(self.structures, self.start(self.structures[0]))

    def start(self, structure: Structure) -> np.ndarray:
        """A point at which the likelihood is finite."""
        return valid_start(structure, self.layout.paths)

    def redundancy(self, structure: Structure, start: np.ndarray) -> Redundancy:
        with self._lock:
            test = self._rank_test
        return test.redundancy(structure, start)

    def solve(
        self,
        structure: Structure,
        starts: int | Sequence[np.ndarray] = 1,
        seed: int = 0,
        iterations: int = MAX_ITERATIONS,
    ) -> Solution:
        """The best of several searches: from the default start and random ones, or from the given points."""
        search, centre = Search(self.layout, structure, iterations), default_start(structure)
        found = [search.run(self.weights, point) for point in ([centre] if isinstance(starts, int) else starts)]
        if not isinstance(starts, int) or not np.isfinite(found[0].value):
            centre = self.start(structure)
            found = [each for each in found if np.isfinite(each.value)] or [search.run(self.weights, centre)]
        generator = np.random.default_rng(seed)
        for _ in range(starts - 1 if isinstance(starts, int) else 0):
            for spread in (2.0, 1.0, 0.5, 0.1):
                other = search.run(self.weights, scattered(structure, centre, generator, spread))
                if np.isfinite(other.value):
                    found.append(other)
                    break
        best, optima = _distinct_optima(found)
        return self._solution(structure, best, centre, optima)

    def _solution(self, structure: Structure, best: Optimum, centre: np.ndarray, optima: tuple) -> Solution:
        coef, hessian = np.array(best.point), np.nan_to_num(best.hessian, posinf=0, neginf=0)
        values, vectors = np.linalg.eigh(hessian)
        # A maximum with curvature in every direction proves that the design has full rank.
        doubt = max(1e-3, 100 * np.abs(best.gradient).max(initial=0), 1e-10 * values.max(initial=0))
        if not structure.size or (best.converged and values[0] > doubt):
            redundancy = Redundancy.none(coef)
        else:
            redundancy = self.redundancy(structure, centre)
        uncertainty = Uncertainty.from_spectrum(values, vectors, redundancy)
        k = structure.size - redundancy.directions.shape[1]
        return Solution(coef, 2 * float(best.value), k, bool(best.converged), int(best.iterations), uncertainty, optima)


def _distinct_optima(found: list[Optimum]) -> tuple[Optimum, tuple[tuple[float, int, bool], ...]]:
    groups: list[list[Optimum]] = []
    for each in sorted(found, key=lambda each: float(each.value)):
        if groups and 2 * (each.value - groups[-1][0].value) < _SAME_OPTIMUM:
            groups[-1].append(each)
        else:
            groups.append([each])
    optima = tuple((2 * float(same[0].value), len(same), any(bool(each.converged) for each in same)) for same in groups)
    return next((each for each in groups[0] if each.converged), groups[0][0]), optima
