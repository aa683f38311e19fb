"""Many data sets of one design, kept as counts of shared histories."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, overload

import numpy as np
import pandas as pd
from scipy import sparse

from jaxtag.data import Histories
from jaxtag.errors import JaxtagError
from jaxtag.inference.structure import Structure
from jaxtag.simulation.random import Draw, Simulator


class Truth(NamedTuple):
    """What generated some data."""

    model: Any
    coef: np.ndarray


class Batch(Sequence[Histories]):
    """Simulated data sets. `batch[i]` is an ordinary data set, and `Model.fit_batch` fits them all."""

    def __init__(
        self, study: Histories, layout: str, symbols: tuple[str, ...], draws: Sequence[Draw], truth: Truth | None
    ) -> None:
        self._study, self._layout, self._symbols, self._draws, self._truth = study, layout, symbols, list(draws), truth
        self._edges = np.cumsum([0, *(draw.counts.shape[0] for draw in draws)])

    @classmethod
    def _simulated(cls, structure: Structure, coef: np.ndarray, n: int, seed: int, model: Any = None) -> "Batch":
        """`n` replicates at the coefficients, or one at each row of them."""
        simulator = Simulator(structure)
        if coef.ndim == 2:
            draws = [simulator.draw(point, seed, index, 1) for index, point in enumerate(coef)]
        else:
            size = simulator.replicates_in_a_draw
            draws = [
                _part(simulator.draw(coef, seed, index), slice(n - first))
                for index, first in enumerate(range(0, n, size))
            ]
        population = structure.population
        return cls(population.data, population.layout, simulator.symbols, draws, model and Truth(model, coef))

    def __len__(self) -> int:
        return int(self._edges[-1])

    @overload
    def __getitem__(self, index: int) -> Histories: ...
    @overload
    def __getitem__(self, index: slice) -> "Batch": ...
    def __getitem__(self, index: int | slice) -> "Histories | Batch":
        members = range(len(self))[index]
        if isinstance(members, range):
            parts = [members] if members.step == 1 else [range(each, each + 1) for each in members]
            draws = [draw for part in parts for draw in self._within(part)]
            return Batch(self._study, self._layout, self._symbols, draws, self._truth)
        [draw] = self._within(range(members, members + 1))
        return self._histories(draw, draw.counts.toarray()[0], f"simulated data set {members}")

    def __iter__(self) -> Iterator[Histories]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return f"<Batch of {len(self):,} data sets simulated for the design of {self._study.source}>"

    def _within(self, members: range) -> list[Draw]:
        first, last = (
            np.searchsorted(self._edges, members.start, "right") - 1,
            np.searchsorted(self._edges, members.stop),
        )
        return [
            _part(
                self._draws[index], slice(max(members.start - self._edges[index], 0), members.stop - self._edges[index])
            )
            for index in range(first, last if members else first)
        ]

    def _histories(self, draw: Draw, counts: np.ndarray, source: str) -> Histories:
        freq = np.where(draw.removed, -counts, counts)
        return self._study._like(draw.codes, self._symbols, freq, draw.animal, source, layout=self._layout)

    def _rows(self) -> np.ndarray:
        """About how many rows each data set adds to a pool."""
        return np.concatenate(
            [np.full(each.counts.shape[0], len(each.animal) // each.counts.shape[0] + 1) for each in self._draws]
        )

    def _pooled(self, members: range) -> tuple[Histories, Any]:
        animal, codes, removed, counts = zip(*self._within(members), strict=True)
        pool = Draw(np.concatenate(animal), np.concatenate(codes), np.concatenate(removed), _side_by_side(counts))
        return self._histories(pool, np.ones(len(pool.animal)), "the simulated data"), pool.counts


def _part(draw: Draw, replicates: slice) -> Draw:
    """Some of the replicates, with only the histories that they have."""
    if len(range(draw.counts.shape[0])[replicates]) == draw.counts.shape[0]:
        return draw
    counts = draw.counts[replicates]
    used = np.unique(counts.indices)
    return Draw(draw.animal[used], draw.codes[used], draw.removed[used], counts[:, used])


def _side_by_side(counts: Sequence[Any]) -> Any:
    """The block-diagonal matrix of sparse ones."""
    shifts = np.cumsum([0, *(each.shape[1] for each in counts)])
    indices = np.concatenate([each.indices + shift for each, shift in zip(counts, shifts, strict=False)])
    ends = np.cumsum(np.concatenate([[0], *(np.diff(each.indptr) for each in counts)]))
    return sparse.csr_array(
        (np.concatenate([each.data for each in counts]), indices, ends), (len(ends) - 1, shifts[-1])
    )


def pool_data_sets(data_sets: Sequence[Histories], layout: str) -> tuple[Histories, Any]:
    """Real data sets as one, and the counts [data sets, rows] of each."""
    first, ends = data_sets[0], np.cumsum([0, *map(len, data_sets)])
    freq = np.concatenate([data.freq for data in data_sets])
    counts = sparse.csr_array((np.abs(freq), np.arange(ends[-1]), ends), (len(data_sets), ends[-1]))
    if len(data_sets) == 1:
        return first, counts
    times = first._encounters(layout).times
    columns: dict[str, Any] = {}
    for data in data_sets:
        kinds, first_kinds = (
            {name: dtype.kind for name, dtype in each.covariates.dtypes.items()} for each in (data, first)
        )
        if not np.array_equal(data._encounters(layout).times, times) or kinds != first_kinds:
            raise JaxtagError("the data sets differ in their occasions or their columns.")
    for name, dtype in first.covariates.dtypes.items():
        parts = [data.covariates[name] for data in data_sets]
        columns[name] = (
            np.concatenate(parts) if dtype.kind == "f" else pd.api.types.union_categoricals(parts, ignore_order=True)
        )
    symbols = tuple(dict.fromkeys(symbol for data in data_sets for symbol in data.symbols))
    codes = [
        np.array([symbols.index(symbol) for symbol in data.symbols], dtype=np.uint8)[data.codes] for data in data_sets
    ]
    pooled = Histories._from_codes(
        np.concatenate(codes),
        symbols,
        freq,
        pd.DataFrame(columns, index=pd.RangeIndex(len(freq))),
        begin_time=first.begin_time,
        intervals=first.intervals,
        initial_age=np.concatenate([data.initial_age for data in data_sets]),
        layout=layout,
    )
    return pooled, counts
