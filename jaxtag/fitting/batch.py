"""Fitting one objective to many sets of weights.

Every search starts from an optimum that is typical of the data sets, with the inverse Hessian there, and takes
Hessian-free steps until Newton's method has only to confirm the result. The few that fail are searched again, alone.
"""

import operator
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from typing import NamedTuple

import jax
import numpy as np

from jaxtag.engine.runtime.parallel import run_all
from jaxtag.fitting.covariance import Uncertainty
from jaxtag.fitting.maximum_likelihood import Solution
from jaxtag.fitting.search.exploration import Exploration, Starts, best_of, explore, find_optima, in_usual_order, lowest
from jaxtag.fitting.search.local import BatchSearch, is_minimum, unstacked
from jaxtag.fitting.search.solver import Optimum
from jaxtag.fitting.search.space import Redundancy, Space

COSTLY_HESSIAN = 40  # coefficients, from which one Hessian takes as long as a whole search from a good guess
# A search that starts further out than this on a boundary is slow to come back.
_FURTHEST_GUESS = 6.0
# Directions that hold less information than this are credited with it, and so get modest steps.
_LEAST_INFORMATION = 0.3


class Solutions(NamedTuple):
    """The optimum of each data set, in internal coefficients. One that could not be fitted has NaN."""

    coef: np.ndarray  # [sets, coefficients]
    n2ll: np.ndarray  # [sets]
    converged: np.ndarray  # [sets]
    uncertainty: Uncertainty
    errors: dict[int, str]
    spread: np.ndarray | None = None  # [2, sets, spread] of any random terms: the estimates and their standard errors

    @classmethod
    def blank(cls, sets: int, redundancy: Redundancy) -> "Solutions":
        """Arrays to fill in, for a design with this redundancy."""
        size, redundant = redundancy.directions.shape
        uncertainty = Uncertainty(
            np.full((sets, size, size), np.nan),
            ridge=np.zeros((sets, size, redundant)),
            redundancy=redundancy,
            shares=np.ones((sets, 1), dtype=bool),
        )
        return cls(
            coef=np.full((sets, size), np.nan),
            n2ll=np.full(sets, np.nan),
            converged=np.zeros(sets, dtype=bool),
            uncertainty=uncertainty,
            errors={},
        )


class Portion(NamedTuple):
    """The data sets that one task fits."""

    members: range
    search: BatchSearch


class _Guess(NamedTuple):
    point: np.ndarray  # [coefficients]
    inverse: np.ndarray | None = None  # [coefficients, coefficients] of the Hessian


class _Solved(NamedTuple):
    members: range
    point: np.ndarray  # [members, coefficients]
    value: np.ndarray  # [members]
    converged: np.ndarray  # [members]
    uncertainty: Uncertainty | None


def solve_each(
    portions: Iterable[Portion],
    sets: int,
    starts: Starts,
    parent: Solution | None,
    redundancy: Redundancy,
    executor: Executor | None,
    advance: Callable[[int], None],
) -> Solutions:
    """Fit the portions of so many data sets. `redundancy` is the design's.

    Each data set gets the further `starts` that a fit of its own would. But data that were simulated from a `parent`
    fit have one search each, and may be left without their uncertainty.
    """
    solutions = Solutions.blank(sets, redundancy)
    uncertainty = solutions.uncertainty
    for solved in run_all(operator.call, _tasks(portions, starts, parent, redundancy), executor):
        own = slice(solved.members.start, solved.members.stop)
        solutions.coef[own] = solved.point
        solutions.n2ll[own] = 2 * solved.value
        solutions.converged[own] = solved.converged
        if solved.uncertainty is not None:
            uncertainty.root[own] = solved.uncertainty.root
            uncertainty.ridge[own] = solved.uncertainty.ridge
            np.asarray(uncertainty.shares)[own] = solved.uncertainty.shares
        advance(len(solved.members))
    for index in np.flatnonzero(np.isinf(solutions.n2ll)).tolist():
        solutions.errors[index] = "the model gives one of its histories no chance; a fixed value rules it out."
        for array in (solutions.coef, solutions.n2ll, uncertainty.root):
            array[index] = np.nan
    return solutions


def _tasks(
    portions: Iterable[Portion], starts: Starts, parent: Solution | None, redundancy: Redundancy
) -> Iterator[tuple]:
    guess = None
    for portion in portions:
        space = portion.search.space
        if parent is not None and space.size >= COSTLY_HESSIAN and _takes_a_guess(space):
            guess = guess or _from_parent(parent, space)
            yield _solve_without_hessians, portion, guess
        else:
            guess = guess or _typical_optimum(portion.search, starts)
            yield _solve, portion, guess, starts if parent is None else Starts(1, exact=True), redundancy


def _takes_a_guess(space: Space) -> bool:
    """An optimum at the very end of a range is no place to start from."""
    return not any(each.transform.reaches_limits for each in space.parameters)


def _typical_optimum(search: BatchSearch, starts: Starts) -> _Guess:
    """That of the mean of the data sets' weights."""
    space = search.space
    if _takes_a_guess(space):
        mean = jax.tree.map(lambda array: array.mean(axis=0, keepdims=True), search.weights)
        best = find_optima(search.with_weights(mean), space, starts).best
        if best.converged:
            return _guess(best.point, best.hessian, space)
    return _Guess(space.start)


def _from_parent(parent: Solution, space: Space) -> _Guess:
    inverse_factor = np.linalg.pinv(parent.uncertainty.root)
    return _guess(parent.coef, inverse_factor.T @ inverse_factor, space)


def _guess(optimum: np.ndarray, hessian: np.ndarray, space: Space) -> _Guess:
    eigenvalues, eigenvectors = np.linalg.eigh(hessian)
    return _Guess(
        point=np.clip(optimum, space.start - _FURTHEST_GUESS, space.start + _FURTHEST_GUESS),
        inverse=(eigenvectors / np.maximum(np.abs(eigenvalues), _LEAST_INFORMATION)) @ eigenvectors.T,
    )


def _solve(portion: Portion, guess: _Guess, starts: Starts, redundancy: Redundancy) -> _Solved:
    search = portion.search
    space = search.space
    found = search.minimise(guess.point, guess.inverse)
    for index in np.flatnonzero(~(found.converged & found.definite)).tolist():
        own = jax.tree.map(operator.itemgetter(index), found)
        if not is_minimum(own):
            again = search.alone(index).run(space.start)
            _put(found, index, again if again.converged else lowest([own, again]))

    exploration = Exploration(space, space.start, starts, seed=0)
    if not exploration.is_needless:
        for index, optima in enumerate(explore(search, unstacked(found), exploration, from_centre=True)):
            _put(found, index, in_usual_order(search.alone(index), space, best_of(optima)))

    hessians = np.nan_to_num(found.hessian, posinf=0, neginf=0)
    uncertainty = Uncertainty.from_hessians(hessians, found.gradient, found.definite, redundancy)
    return _Solved(
        portion.members, point=found.point, value=found.value, converged=found.converged, uncertainty=uncertainty
    )


def _solve_without_hessians(portion: Portion, guess: _Guess) -> _Solved:
    search = portion.search
    assert guess.inverse is not None
    found = search.approach(guess.point, guess.inverse)
    for index in np.flatnonzero(~found.converged).tolist():
        start = found.point[index] if np.isfinite(found.value[index]) else search.space.start
        again = search.alone(index).run(start)
        _put(found, index, again._replace(hessian=found.hessian[index]))
    return _Solved(portion.members, point=found.point, value=found.value, converged=found.converged, uncertainty=None)


def _put(found: Optimum, index: int, own: Optimum) -> None:
    for array, value in zip(found, own, strict=True):
        array[index] = value
