"""Fitting one model to many data sets.

Data sets are pooled, so that they share one layout and differ only in their counts. Where a pool would have far more
cells than one of its members, each has a layout of its own. They are padded alike, to share one compilation.
"""

import operator
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from jaxtag.engine.cells.layout import Layout, Sizes
from jaxtag.engine.runtime.parallel import run_all
from jaxtag.engine.structure import Structure
from jaxtag.errors import JaxtagError
from jaxtag.fitting.covariance import Uncertainty
from jaxtag.fitting.identifiability import Redundancy
from jaxtag.fitting.maximum_likelihood import Solution, distinct_optima
from jaxtag.fitting.search.exploration import Exploration, Starts
from jaxtag.fitting.search.optimiser import Optimum
from jaxtag.fitting.search.restarts import Search, best_of, explore, explore_each, way_off_saddle

_ROWS_IN_A_POOL, _CELLS_KEPT, _CELLS_IN_A_CALL, _SETS_IN_A_CALL = 600_000, 20_000_000, 100_000, 256
_SPARE_WIDTH = 1.03  # for pools that were not surveyed; one that needs more costs a compilation
_FEW_SETS = 1000  # up to which padding to the standard sizes costs less than a compilation
_COSTLY_HESSIAN = 40  # coefficients, from which one Hessian takes as long as a whole search from a good guess

# For a range of the data sets: the model on their pooled rows, and a sparse matrix [data sets, rows] of their counts.
Pooler = Callable[[range], tuple[Structure, Any]]


class Solutions(NamedTuple):
    """The optimum of each data set, in internal coefficients. One that could not be fitted has NaN."""

    coef: np.ndarray  # [sets, coefficients]
    n2ll: np.ndarray
    converged: np.ndarray
    uncertainty: Uncertainty
    errors: dict[int, str]
    spread: np.ndarray | None = None  # [2, sets, spread] of any random terms: the estimates and their standard errors


class _Pool(NamedTuple):
    members: range
    structure: Structure
    layout: Layout
    counts: Any

    def weights(self, members: slice) -> np.ndarray:
        counts = self.counts[members]
        merged = type(counts)(
            (counts.data, self.layout.path_of[counts.indices], counts.indptr),
            (counts.shape[0], len(self.layout.paths.start)),
        )
        return (merged @ self.layout.incidence).toarray().reshape(-1, *self.layout.shape)


def solve_each(
    pooler: Pooler,
    rows: np.ndarray,
    start: np.ndarray,
    starts: int,
    parent: Solution | None,
    redundancy: Redundancy,
    executor: Executor | None,
    advance: Callable[[int], None],
) -> Solutions:
    """Fit data sets that have `rows` [sets] rows each.

    `start` is a valid point, and `redundancy` the design's. The searches begin at an optimum that they share, which
    takes at least `starts` starts, and each then gets the other starts that a fit of its own would. But data that were
    simulated from a `parent` fit have one search each, and may be left without their uncertainty.
    """
    errors: dict[int, str] = {}
    pools, sizes = _survey(pooler, rows, errors)
    advance(len(errors))
    first_pool = pools[0][1]
    assert first_pool is not None
    if len(rows) <= _FEW_SETS and len(start) < _COSTLY_HESSIAN:
        sizes = sizes.standard(first_pool.layout.population.steps)
    cells = sizes.blocks * sizes.width * first_pool.layout.shape[1]
    capacity = (
        int(np.clip(_CELLS_IN_A_CALL // cells, 1, _SETS_IN_A_CALL))
        if max(len(members) for members, _ in pools) > 1
        else 1
    )

    def tasks() -> Iterator[tuple]:
        guess: tuple | None = None
        padded = sizes
        for pool in (each for own, kept in pools for each in ([kept] if kept else _sound_pools(pooler, own, errors))):
            members, padded = pool.members, padded.covering(pool.layout.sizes)
            search = Search(pool.layout.pad(padded), pool.structure, capacity=capacity)
            exploration = Exploration(pool.structure, start, Starts(starts), 0, pool.counts.sum() / len(members))
            for first in range(0, len(members), capacity):
                weights = pool.weights(slice(first, first + capacity))
                shared = members[first : first + capacity], search, weights, start
                if parent is not None and len(start) >= _COSTLY_HESSIAN and _takes_a_guess(search):
                    guess = guess or _from_parent(parent, start)
                    yield _follow, *shared, guess
                    continue
                guess = guess or _typical_optimum(search, weights, exploration)
                others = exploration if parent is None and not exploration.is_needless else None
                yield _solve, *shared, guess, others, redundancy

    sets, size, redundant = len(rows), len(start), redundancy.directions.shape[1]
    coef, n2ll, converged = np.full((sets, size), np.nan), np.full(sets, np.nan), np.zeros(sets, dtype=bool)
    root, ridge = np.full((sets, size, size), np.nan), np.zeros((sets, size, redundant))
    shares = np.ones((sets, 1), dtype=bool)
    for members, *results in run_all(operator.call, tasks(), executor):
        for array, result in zip((coef, n2ll, converged, root, ridge, shares), results, strict=True):
            array[members.start : members.stop] = result
        advance(len(members))
    for index in np.flatnonzero(np.isinf(n2ll)):
        errors[int(index)] = "the model gives one of its histories no chance; a fixed value rules it out."
        coef[index] = n2ll[index] = root[index] = np.nan
    return Solutions(
        coef, n2ll, converged, Uncertainty(root, ridge, redundancy, shares=shares), dict(sorted(errors.items()))
    )


def _pool(pooler: Pooler, members: range) -> _Pool:
    structure, counts = pooler(members)
    return _Pool(members, structure, Layout([structure]), counts)


def _sound_pools(pooler: Pooler, members: range, errors: dict[int, str]) -> Iterator[_Pool]:
    """Pools that cover the data sets, but for those that are refused."""
    try:
        yield _pool(pooler, members)
    except JaxtagError as error:
        if len(members) == 1:
            errors[members.start] = str(error)
            return
        for half in (members[: len(members) // 2], members[len(members) // 2 :]):
            yield from _sound_pools(pooler, half, errors)


def _survey(pooler: Pooler, rows: np.ndarray, errors: dict[int, str]) -> tuple[list[tuple[range, _Pool | None]], Sizes]:
    """The pools, of which the first few are kept built, and sizes that should hold them all."""
    edges = np.flatnonzero(np.diff(np.cumsum(rows) // _ROWS_IN_A_POOL, prepend=-1, append=-1))
    ranges = [range(first, last) for first, last in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True)]
    pools: list[tuple[range, _Pool | None]] = []
    sizes, held, sharing = None, 0, None
    for members in ranges:
        if sharing:
            # One large pool has nearly every cell, so the others need not be built twice to learn their sizes.
            pools.append((members, None))
            continue
        found = list(_sound_pools(pooler, members, errors)) if sharing is None else []
        if found:
            cells = len(found[0].layout.cells.event)
            sharing = cells <= 5000 or cells <= 5000 + 2 * len(_pool(pooler, found[0].members[:1]).layout.cells.event)
        apart = (pool for index in members for pool in _sound_pools(pooler, range(index, index + 1), errors))
        for pool in apart if sharing is False else found:
            sizes = pool.layout.sizes.covering(sizes or pool.layout.sizes)
            pools.append((pool.members, pool if held < _CELLS_KEPT else None))
            held += 10 * len(pool.layout.cells.event) + pool.layout.cells.cell_of.size + pool.counts.shape[1] * 10
    if sizes is None:
        raise JaxtagError(f"no data set can be fitted. The first: {errors[0]}")
    if sharing and len(ranges) > 1:
        sizes = sizes._replace(width=int(_SPARE_WIDTH * sizes.width) + 1)
    return pools, sizes


def _typical_optimum(
    search: Search, weights: np.ndarray, exploration: Exploration
) -> tuple[np.ndarray, np.ndarray | None]:
    """The fit to the mean of some counts: a start for every search, with the inverse Hessian there if it is of use."""
    start = exploration.centre
    if not _takes_a_guess(search):
        return start, None
    mean = weights.mean(axis=0)
    found, _ = distinct_optima(explore(search, mean, search.run(mean, start), exploration))
    if not found.converged:
        return start, None
    return _guess(found.point, found.hessian, start)


def _takes_a_guess(search: Search) -> bool:
    return not (search.wiring.can_leave_range or any(slot.transform.link == "sin" for slot in search.wiring.slots))


def _from_parent(parent: Solution, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    factor = np.linalg.pinv(parent.uncertainty.root)
    return _guess(parent.coef, factor.T @ factor, start)


def _guess(optimum: np.ndarray, hessian: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # A search that starts far out on a boundary is slow to come back.
    point = np.clip(optimum, start - 6, start + 6)
    values, vectors = np.linalg.eigh(hessian)
    # Directions that hold next to no information get modest steps.
    return point, (vectors / np.maximum(np.abs(values), 0.3)) @ vectors.T


def _follow(members: range, search: Search, weights: np.ndarray, start: np.ndarray, guess: tuple) -> tuple:
    point, value, converged = search.follow(weights, *guess)
    for index in np.flatnonzero(~converged):
        again = search.run(weights[index], point[index] if np.isfinite(value[index]) else start)
        point[index], value[index], converged[index] = again.point, again.value, again.converged
    return members, point, 2 * value, converged, np.nan, 0.0, True


def _solve(
    members: range,
    search: Search,
    weights: np.ndarray,
    start: np.ndarray,
    guess: tuple,
    others: Exploration | None,
    redundancy: Redundancy,
) -> tuple:
    found = search.each(weights, *guess)
    for index in np.flatnonzero(~(found.converged & found.definite)):
        own = Optimum._make(array[index] for array in found)
        if not own.converged or way_off_saddle(own) is not None:
            again = search.run(weights[index], start)
            for array, value in zip(found, again if again.converged else best_of([own, again]), strict=True):
                array[index] = value
    if others is not None:
        explore_each(search, weights, found, others)
    uncertainty = Uncertainty.from_hessians(
        np.nan_to_num(found.hessian, posinf=0, neginf=0), found.gradient, found.definite, redundancy
    )
    return (
        members,
        found.point,
        2 * found.value,
        found.converged,
        uncertainty.root,
        uncertainty.ridge,
        uncertainty.shares,
    )
