"""Many data sets of one model as a few objectives, each with the weights of many data sets.

Data sets are pooled, so that they share one layout and differ only in their counts. Where a pool would have far more
cells than one of its members, each has a layout of its own. They are padded alike, to share one compilation.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxtag.engine.cells.layout import Layout, Sizes
from jaxtag.engine.runtime.devices import bytes_for_a_call, runs_in_step
from jaxtag.engine.structure import Structure
from jaxtag.errors import JaxtagError
from jaxtag.fitting.batch import COSTLY_HESSIAN, Portion
from jaxtag.fitting.search.local import BatchSearch
from jaxtag.fitting.search.starts import space_of

_ROWS_IN_A_POOL = 600_000
_NUMBERS_KEPT = 20_000_000  # in the pools that stay built between the survey and the fits
_FEW_CELLS = 5000  # that a pool may have, beyond twice those of one member
_SPARE_WIDTH = 1.03  # for pools that were not surveyed; one that needs more costs a compilation
_FEW_SETS = 1000  # up to which padding to the standard sizes costs less than a compilation
# The size of one compiled call on a CPU.
_CELLS_IN_A_CALL = 100_000
_SETS_IN_A_CALL = 256

# For a range of the data sets: the model on their pooled rows, and a sparse matrix [data sets, rows] of their counts.
Pooler = Callable[[range], tuple[Structure, Any]]


class _Pool(NamedTuple):
    members: range
    structure: Structure
    layout: Layout
    counts: Any  # sparse [members, rows]

    @property
    def cells(self) -> int:
        return len(self.layout.cells.event)

    @property
    def numbers(self) -> int:
        """Roughly how many it holds."""
        return 10 * (self.cells + self.counts.shape[1]) + self.layout.cells.cell_of.size

    def weights(self, members: slice) -> np.ndarray:
        """[members, *the layout's shape]"""
        by_row = self.counts[members]
        shape = by_row.shape[0], len(self.layout.paths.start)
        by_path = type(by_row)((by_row.data, self.layout.path_of[by_row.indices], by_row.indptr), shape)
        return (by_path @ self.layout.incidence).toarray().reshape(-1, *self.layout.shape)


class Pools:
    """Data sets that have `rows` [data sets] rows each. `errors` says why any cannot be fitted."""

    def __init__(self, pooler: Pooler, rows: np.ndarray) -> None:
        self._pooler = pooler
        self._count = len(rows)
        self.errors: dict[int, str] = {}
        # The members of each pool, with the pool itself if it has been kept.
        self._pools: dict[range, _Pool | None] = {}
        self._sizes = self._survey(rows)

    def portions(self, start: np.ndarray) -> Iterator[Portion]:
        """The data sets, as many at a time as one compiled call takes. `start` is a valid point."""
        sizes, capacity = self._program_size(coefficients=len(start))
        for pool in self._built():
            sizes = sizes.covering(pool.layout.sizes)
            objective = pool.layout.pad(sizes).objective(pool.structure, np.zeros(0))
            space = space_of(pool.structure, start, animals=pool.counts.sum() / len(pool.members))
            # A task that is sent to another machine should not take the pool's data with it.
            space = replace(space, far_starts=space.far_starts().copy)
            for first in range(0, len(pool.members), capacity):
                own = slice(first, first + capacity)
                search = BatchSearch(objective, space, pool.weights(own), capacity)
                yield Portion(members=pool.members[own], search=search)

    def _program_size(self, coefficients: int) -> tuple[Sizes, int]:
        """The sizes to pad to, and how many data sets a call takes."""
        layout = next(self._built()).layout
        sizes = self._sizes
        if self._count <= _FEW_SETS and coefficients < COSTLY_HESSIAN:
            sizes = sizes.standard(layout.population.steps)
        if max(map(len, self._pools)) == 1:
            return sizes, 1
        cells = sizes.blocks * sizes.width * layout.shape[1]
        if runs_in_step():
            # The slopes of the tables and of the state probabilities, and their copies, take most of the memory.
            states = len(layout.wiring.process.states)
            each = 32 * sizes.coefficients * (sizes.transitions * states**2 + cells * states)
            fits = max(1, min(bytes_for_a_call() // each, 2 * max(map(len, self._pools)) - 1))
            return sizes, 1 << (fits.bit_length() - 1)
        return sizes, int(np.clip(_CELLS_IN_A_CALL // cells, 1, _SETS_IN_A_CALL))

    def _built(self) -> Iterator[_Pool]:
        for members, kept in self._pools.items():
            yield from self._sound_pools(members) if kept is None else [kept]

    def _survey(self, rows: np.ndarray) -> Sizes:
        """Divide the data sets into pools, and find sizes that should hold them all."""
        edges = np.flatnonzero(np.diff(np.cumsum(rows) // _ROWS_IN_A_POOL, prepend=-1, append=-1))
        ranges = [range(first, last) for first, last in pairwise(edges.tolist())]
        for index, members in enumerate(ranges):
            if not (first_pools := list(self._sound_pools(members))):
                continue
            later = ranges[index + 1 :]
            if not self._is_worth_sharing(first_pools[0]):
                apart = (range(each, each + 1) for each in range(members.start, self._count))
                return self._keep(pool for own in apart for pool in self._sound_pools(own))
            # One large pool has nearly every cell, so the others need not be built twice to learn their sizes.
            sizes = self._keep(iter(first_pools))
            self._pools |= dict.fromkeys(later)
            return sizes._replace(width=int(_SPARE_WIDTH * sizes.width) + 1) if later else sizes
        return self._keep(iter([]))

    def _is_worth_sharing(self, pool: _Pool) -> bool:
        return pool.cells <= _FEW_CELLS or pool.cells <= _FEW_CELLS + 2 * self._pool(pool.members[:1]).cells

    def _keep(self, pools: Iterator[_Pool]) -> Sizes:
        """Note the pools, of which the first few stay built. Gives sizes that hold them all."""
        sizes = None
        held = 0
        for pool in pools:
            sizes = pool.layout.sizes.covering(sizes or pool.layout.sizes)
            self._pools[pool.members] = pool if held < _NUMBERS_KEPT else None
            held += pool.numbers
        if sizes is None:
            raise JaxtagError(f"no data set can be fitted. The first: {self.errors[0]}")
        return sizes

    def _pool(self, members: range) -> _Pool:
        structure, counts = self._pooler(members)
        return _Pool(members=members, structure=structure, layout=Layout([structure]), counts=counts)

    def _sound_pools(self, members: range) -> Iterator[_Pool]:
        """Pools that cover the data sets, but for those that are refused, which bisection finds."""
        try:
            yield self._pool(members)
        except JaxtagError as error:
            if len(members) == 1:
                self.errors[members.start] = str(error)
                return
            middle = len(members) // 2
            yield from self._sound_pools(members[:middle])
            yield from self._sound_pools(members[middle:])
