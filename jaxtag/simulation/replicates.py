"""Many data sets of one design, kept as counts of shared histories."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxtag.arguments import replicate_count, whole_number
from jaxtag.data import Histories
from jaxtag.data.histories import like, unchecked
from jaxtag.data.nests import Nests
from jaxtag.engine.model import BuiltModel
from jaxtag.engine.random_effects.terms import RandomTerms
from jaxtag.engine.runtime.parallel import run_all
from jaxtag.errors import JaxtagError
from jaxtag.limits import MAX_SIMULATED_ROWS
from jaxtag.simulation.random import Draw, Simulator


class Truth(NamedTuple):
    """What generated some data."""

    model: BuiltModel
    coef: np.ndarray  # [coefficients], or [replicates, coefficients] where each has its own, or its own effects
    spread: np.ndarray | None = None  # [hyperparameters] of the random terms, or likewise; NaN where there is none

    def of_replicates(self, members: range) -> "Truth":
        def own(array: Any) -> Any:
            return array[list(members)] if np.ndim(array) == 2 else array

        return self._replace(coef=own(self.coef), spread=own(self.spread))


class Replicates:
    """Simulated data sets of one study."""

    def __init__(
        self, study: Histories, layout: str, symbols: tuple[str, ...], draws: Sequence[Draw], truth: Truth | None
    ) -> None:
        self.study = study
        self.layout = layout
        self.symbols = symbols
        self.draws = list(draws)
        self.truth = truth
        self._edges = np.cumsum([0, *(draw.counts.shape[0] for draw in draws)])

    def __len__(self) -> int:
        return int(self._edges[-1])

    def __iter__(self) -> Iterator[Histories]:
        return map(self.data_set, range(len(self)))

    def data_set(self, index: int) -> Histories:
        [draw] = self.within(range(index, index + 1))
        return self.histories(draw, draw.counts.toarray()[0], f"simulated data set {index}")

    def within(self, members: range) -> list[Draw]:
        """The parts of the draws that hold some consecutive replicates."""
        if not members:
            return []
        first = np.searchsorted(self._edges, members.start, "right") - 1
        last = np.searchsorted(self._edges, members.stop)
        parts = []
        for index in range(first, last):
            offset = self._edges[index]
            parts.append(_part(self.draws[index], slice(max(members.start - offset, 0), members.stop - offset)))
        return parts

    def histories(self, draw: Draw, counts: np.ndarray, source: str) -> Histories:
        freq = np.where(draw.removed, -counts, counts)
        return like(self.study, draw.codes, self.symbols, freq, draw.animal, source, layout=self.layout)

    def rows(self) -> np.ndarray:
        """About how many rows each data set adds to a pool."""
        return np.concatenate(
            [np.full(each.counts.shape[0], len(each.animal) // each.counts.shape[0] + 1) for each in self.draws]
        )

    def pooled(self, members: range) -> tuple[Histories, Any]:
        """The histories of some replicates as one data set, and the sparse counts [replicates, rows] of each."""
        draws = self.within(members)
        pool = Draw(
            animal=np.concatenate([draw.animal for draw in draws]),
            codes=np.concatenate([draw.codes for draw in draws]),
            removed=np.concatenate([draw.removed for draw in draws]),
            counts=_block_diagonal([draw.counts for draw in draws]),
        )
        return self.histories(pool, np.ones(len(pool.animal)), "the simulated data"), pool.counts


def simulate(
    model: BuiltModel,
    coef: np.ndarray,
    n: int,
    seed: int | None,
    whole_population: bool = False,
    spread: np.ndarray | None = None,
    same_catch: bool = False,
) -> Replicates:
    """`n` replicates at the coefficients, or one at each row of them.

    Each has new latent effects, and new effects of the other random terms that have a number in `spread`.
    """
    seed = int(np.random.default_rng().integers(2**62)) if seed is None else whole_number("seed", seed, 0)
    n = replicate_count(n)
    simulator = Simulator(model.structure, whole_population, same_catch)
    if spread is not None:
        spreads = np.broadcast_to(spread, (n, spread.shape[-1]))
        coef = RandomTerms(model.structure).with_new_effects(coef, spreads, np.random.default_rng([seed, 0, 1]))
    if coef.ndim == 2:
        tasks = [(point, index, 1, 1) for index, point in enumerate(coef)]
    else:
        firsts = range(0, n, simulator.replicates_in_a_draw)
        tasks = [(coef, index, simulator.replicates_in_a_draw, n - first) for index, first in enumerate(firsts)]

    def draw(point: np.ndarray, index: int, replicates: int, wanted: int) -> Draw:
        return _part(simulator.draw(point, seed, index, replicates), slice(wanted))

    draws = [draw(*tasks[0])]
    _check_room(draws[0], len(coef) if coef.ndim == 2 else n)
    draws += run_all(draw, tasks[1:]) if tasks[1:] else []
    truth = Truth(model=model, coef=coef, spread=spread)
    return Replicates(model.data, model.process.layout, simulator.symbols, draws, truth)


def _check_room(first: Draw, n: int) -> None:
    """Refuse replicates that would not fit in memory, to judge by the first few."""
    rows = first.counts.nnz / first.counts.shape[0]
    if n * rows > MAX_SIMULATED_ROWS:
        raise JaxtagError(
            f"{n:,} replicates of about {rows:,.0f} distinct histories each pass the limit of {MAX_SIMULATED_ROWS:,} "
            f"rows. Ask for {int(MAX_SIMULATED_ROWS / rows):,} or fewer at a time."
        )


def _part(draw: Draw, replicates: slice) -> Draw:
    """Some of the replicates, with only the histories that they have."""
    if len(range(draw.counts.shape[0])[replicates]) == draw.counts.shape[0]:
        return draw
    counts = draw.counts[replicates]
    used = np.unique(counts.indices)
    return Draw(animal=draw.animal[used], codes=draw.codes[used], removed=draw.removed[used], counts=counts[:, used])


def _block_diagonal(counts: Sequence[Any]) -> Any:
    """The block-diagonal matrix of sparse ones."""
    shifts = np.cumsum([0, *(each.shape[1] for each in counts)])
    indices = np.concatenate([each.indices + shift for each, shift in zip(counts, shifts, strict=False)])
    ends = np.cumsum(np.concatenate([[0], *(np.diff(each.indptr) for each in counts)]))
    entries = np.concatenate([each.data for each in counts])
    return sparse.csr_array((entries, indices, ends), (len(ends) - 1, shifts[-1]))


def pool_data_sets(data_sets: Sequence[Histories], layout: str) -> tuple[Histories, Any]:
    """Real data sets as one, and the counts [data sets, rows] of each."""
    first = data_sets[0]
    ends = np.cumsum([0, *map(len, data_sets)])
    freq = np.concatenate([data.freq for data in data_sets])
    counts = sparse.csr_array((np.abs(freq), np.arange(ends[-1]), ends), (len(data_sets), ends[-1]))
    if len(data_sets) == 1:
        return first, counts
    times = first.encounters(layout).times
    columns: dict[str, Any] = {}
    for data in data_sets:
        has_same_times = np.array_equal(data.encounters(layout).times, times)
        if not has_same_times or _column_types(data) != _column_types(first):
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
    pooled = unchecked(
        np.concatenate(codes),
        symbols,
        freq,
        pd.DataFrame(columns, index=pd.RangeIndex(len(freq))),
        begin_time=first.begin_time,
        intervals=first.intervals,
        initial_age=np.concatenate([data.initial_age for data in data_sets]),
        layout=layout,
        kind=Nests if all(isinstance(data, Nests) for data in data_sets) else Histories,
        kinds=first.kinds,
    )
    return pooled, counts


def _column_types(data: Histories) -> dict[Any, str]:
    return {name: dtype.kind for name, dtype in data.covariates.dtypes.items()}
