"""Merged cells as the padded arrays of a compiled program, shared by every model of a set."""

from collections.abc import Sequence
from functools import cached_property, partial
from itertools import compress
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtag.design.distinct import distinct
from jaxtag.design.parameter_design import Table
from jaxtag.design.population import Population
from jaxtag.engine.blocks import sampling_stride
from jaxtag.engine.cells.merging import Cells, Source, blocks_of, merge_cohorts, merge_steps, rank_within
from jaxtag.engine.cells.objective import Block, FirstCells, MergedCells, Multinomial, Predictor, Recursion
from jaxtag.engine.first_capture import FirstCaptures, membership
from jaxtag.engine.paths import Paths
from jaxtag.engine.structure import Structure
from jaxtag.engine.wiring import FIRST_STATE
from jaxtag.likelihoods.forward import Steps
from jaxtag.likelihoods.recovery import Cohorts, is_recovery

# With more situations than this, a covariate is individual: little merges, and animals are taken a slab at a time.
_MANY_SITUATIONS = 2048
_SLAB = 512


def has_many_situations(table: Table) -> bool:
    return table.situations > _MANY_SITUATIONS


def is_individual(structure: Structure) -> bool:
    return any(map(has_many_situations, structure.tables))


def rounded_up(size: int, least: int) -> int:
    """The next of a few standard sizes, so that similar models share a compiled program."""
    power = 1 << max(size - 1, 1).bit_length()
    return max(least, power * 3 // 4 if size <= power * 3 // 4 else power)


class Sizes(NamedTuple):
    """The padded sizes that a program is compiled for."""

    blocks: int
    width: int
    coefficients: int
    moves: int
    sightings: int
    situations: tuple[int, ...]  # for each slot
    columns: tuple[int, ...]
    kinds: int = 0  # of first capture

    def standard(self, levels: int) -> "Sizes":
        if self.blocks > 1:
            # Data this large seldom share a program with others, and padding would cost more than a compilation.
            return self
        # Every level pays for spare width, which a long study cannot afford.
        width = rounded_up(self.width, 32 if levels <= 32 else 4)
        moves, sightings = (rounded_up(size, 32) for size in (self.moves, self.sightings))
        situations = tuple(rounded_up(size, 32) for size in self.situations)
        columns = tuple(size and rounded_up(size, 16) for size in self.columns)
        return Sizes(1, width, rounded_up(self.coefficients, 24), moves, sightings, situations, columns, self.kinds)

    def covering(self, other: "Sizes") -> "Sizes":
        return Sizes(*jax.tree.map(max, tuple(self), tuple(other)))

    def columns_of(self, structure: Structure) -> tuple[Any, ...]:
        """For each slot, the coefficient of each column of its padded matrix."""
        return tuple(
            np.minimum(span.start + np.arange(size, dtype=np.int32), self.coefficients - 1)
            for span, size in zip(structure.spans, self.columns, strict=True)
        )


class _Rows(NamedTuple):
    """The distinct values of something over the cells, numbered within each block."""

    of_cell: np.ndarray  # [cells]
    example: np.ndarray  # [rows] a cell that has it
    local: np.ndarray  # [rows] its number within its block
    block: np.ndarray  # [rows]

    @classmethod
    def find(cls, block: np.ndarray, columns: Sequence[np.ndarray]) -> "_Rows":
        row, example = distinct([block, *columns], len(block))
        local = rank_within(block[example])
        return cls(local[row], example, local, block[example])

    @property
    def size(self) -> int:
        return int(self.local.max(initial=0)) + 1


class Layout:
    """The distinct cells of some paths under all the given structures, which share their animals.

    `sizes` are the least that hold them until `pad` is called, which must come before any array is asked for.
    """

    def __init__(self, structures: Sequence[Structure], paths: Paths | None = None) -> None:
        first = structures[0]
        self.wiring, self.events, self.population = first.wiring, first.events, first.population
        self.observed = first.animals.paths if paths is None else paths
        slots = [list(dict.fromkeys(tables)) for tables in zip(*(each.tables for each in structures), strict=True)]
        tables = [table for slot in slots for table in slot]
        sources = [
            Source(table.lookup, slot.on_occasion)
            for slot, own in zip(self.wiring.slots, slots, strict=True)
            for table in own
        ]
        self.paths, self.path_of = distinct_paths(self.observed, tables)
        merge = merge_cohorts if is_recovery(self.wiring.process) else merge_steps
        before = self.wiring.process.first_capture
        # The term for the animals never seen needs all of a population's animals in one block.
        in_slabs = any(map(is_individual, structures)) and not (before and before.unseen)
        slab = _SLAB if in_slabs else max(len(self.paths.start), 1)
        self.cells: Cells = merge(self.paths, self.events, sources, slab)
        self._refuse_missing_covariates()

        # Within a block, a slot has a row for each combination of the situations of its tables.
        self._situations = dict(zip(tables, self.cells.situations, strict=True))
        block, event, process = self.cells.block, self.cells.event, self.wiring.process
        self._whole, self._row_blocks = paths is None, [block] * len(slots)
        self._first: FirstCaptures | None = None
        if before is not None:
            self._add_first_captures(structures, slots, blocks_of(self.paths, slab))
        self._rows = [
            _Rows.find(blocks, [self._situations[table] for table in own])
            for blocks, own in zip(self._row_blocks, slots, strict=True)
        ]
        self._moves = self._sightings = _Rows.find(block[:0], [])
        if not is_recovery(process):
            self._release = np.maximum(-1 - self.cells.parent - len(process.states), 0)
            self._moving = self.wiring.taken_by(process.transition, process.release)
            self._seeing = self.wiring.taken_by(process.observation)
            rows = [each.of_cell[: len(block)] for each in self._rows]
            self._moves = _Rows.find(
                block, [*compress(rows, self._moving), self.events.report[event], self._release, self.cells.aside]
            )
            self._sightings = _Rows.find(block, [*compress(rows, self._seeing), self.events.code[event]])
        self.sizes = Sizes(
            blocks=max(int(each.max(initial=0)) for each in self._row_blocks) + 1,
            width=int(self.cells.position.max(initial=0)) + 1,
            coefficients=max(1, *(structure.size for structure in structures)),
            # The last row of each table is for padding.
            moves=self._moves.size + 1,
            sightings=self._sightings.size + 1,
            situations=tuple(rows.size for rows in self._rows),
            columns=tuple(max(table.rows.matrix.shape[1] for table in own) for own in slots),
            kinds=0 if self._first is None else self._first.width,
        )
        self._predictors: dict[Table, Predictor] = {}

    def _add_first_captures(self, structures: Sequence[Structure], slots: list[list[Table]], block: np.ndarray) -> None:
        """After its cells' situations, each table that first captures depend on gets those [occasions, kinds]."""
        used = self.wiring.before_marking
        tables = [table for own in compress(slots, used) for table in own]
        first = self._first = FirstCaptures.find(self.population, tables, self.paths.animal, block)
        count = len(self.cells.block)
        for structure in structures:
            pairs = zip(structure.tables, structure.situations_before_marking(first.animal), strict=True)
            for slot, (table, more) in enumerate(pairs):
                if more is not None:
                    self._situations[table] = np.append(self._situations[table][:count], more)
                    self._row_blocks[slot] = np.append(self.cells.block, np.tile(first.block, len(more)))

    @property
    def first(self) -> FirstCaptures | None:
        """The kinds of first capture, if the process models it."""
        return self._first and self._first._replace(width=self.sizes.kinds)

    @cached_property
    def _first_cells(self) -> FirstCells | None:
        if (first := self.first) is None:
            return None
        blocks, count, released = self.sizes.blocks, len(self.cells.block), None
        situations = tuple(
            first.spread(rows.of_cell[count:].reshape(-1, len(first.block)), blocks) if used else None
            for rows, used in zip(self._rows, self.wiring.before_marking, strict=True)
        )
        if FIRST_STATE in self.wiring.slots[-1].names:
            step, path = np.nonzero(self.cells.cell_of >= 0)
            place = np.zeros(count, dtype=np.int32)
            place[self.cells.cell_of[step, path]] = step * first.width + first.position[first.of_path[path]]
            released = self._tabulate(self._rows[-1], self.sizes.situations[-1], place)
        member, present = membership(self.population), first.spread(np.ones(len(first.block), dtype=bool), blocks)
        return FirstCells._make(
            [situations, np.tile(member, (blocks, 1, 1)), present, np.full(blocks, self._whole), released]
        )

    def _first_factors(self, first: FirstCaptures) -> np.ndarray:
        """[1 + sessions, merged paths] the cell of each path's first capture, and of each session that sees it."""
        found = first.place(self.shape, self.paths.start, first.of_path)[None]
        if self.wiring.process.first_capture.unseen is None:  # type: ignore[union-attr]
            return found
        caught = membership(self.population).astype(np.float32) @ self.paths.captures(self.events) > 0
        rows = first.occasions + np.arange(first.sessions)[:, None]
        return np.vstack([found, np.where(caught, first.place(self.shape, rows, first.of_path), -1)])

    def pad(self, sizes: Sizes | None = None) -> "Layout":
        """Grow to the given sizes, by default the next standard ones."""
        self.sizes = self.sizes.standard(self.population.steps) if sizes is None else self.sizes.covering(sizes)
        return self

    def _refuse_missing_covariates(self) -> None:
        if self.cells.situations.min(initial=0) >= 0:
            return
        lacking = np.append((self.cells.situations < 0).any(axis=0), False)[self.cells.cell_of].any(axis=0)
        refuse_missing_covariates(self.population, self.observed.animal[lacking[self.path_of]])

    @cached_property
    def _place(self) -> np.ndarray:
        return (
            self.cells.block.astype(np.int64) * self.population.steps + self.cells.level
        ) * self.sizes.width + self.cells.position

    def _spread(self, values: Any, padding: Any, dtype: type) -> np.ndarray:
        array: np.ndarray = np.full((self.sizes.blocks, self.population.steps, self.sizes.width), padding, dtype=dtype)
        array.reshape(-1)[self._place] = values
        return array

    def _tabulate(self, rows: _Rows, size: int, values: np.ndarray, padding: int = 0) -> np.ndarray:
        """[blocks, size] from a value for each cell, which the cells of a row share."""
        array = np.full((self.sizes.blocks, size), padding, dtype=np.int32)
        array[rows.block, rows.local] = values[rows.example]
        return array

    @cached_property
    def _arranged(self) -> Any:
        events, event, sizes = self.events, self.cells.event, self.sizes
        if is_recovery(self.wiring.process):
            cohorts = Cohorts._make(
                [self._spread(True, False, bool), self._spread(events.report[event] == 0, False, bool)]
            )
            return Multinomial._make([cohorts, tuple(self._spread(rows.of_cell, 0, np.int32) for rows in self._rows)])
        moves, sightings = (
            partial(self._tabulate, self._moves, sizes.moves),
            partial(self._tabulate, self._sightings, sizes.sightings),
        )
        # Padding observes nothing, and so has probability 1.
        steps = [
            self._spread(np.where(self._release > 0, -1, self.cells.parent), -1, np.int32),
            self._spread(self._moves.of_cell, sizes.moves - 1, np.int32),
            self._spread(self._sightings.of_cell, sizes.sightings - 1, np.int32),
        ]
        return Recursion._make(
            [
                Steps._make(steps),
                tuple(
                    moves(rows.of_cell) if used else None for rows, used in zip(self._rows, self._moving, strict=True)
                ),
                moves(events.report[event], events.missed_report),
                moves(self._release),
                moves(self.cells.aside) > 0 if events.has_asides else None,
                tuple(
                    sightings(rows.of_cell) if used else None
                    for rows, used in zip(self._rows, self._seeing, strict=True)
                ),
                sightings(events.code[event], events.missed_code),
            ]
        )

    def _predictor(self, slot: int, table: Table) -> Predictor:
        situation = self._tabulate(self._rows[slot], self.sizes.situations[slot], self._situations[table])
        cells = table.cells_of(situation)
        matrix = np.zeros((*cells.shape, self.sizes.columns[slot]))
        matrix[..., : table.rows.matrix.shape[1]] = table.rows.matrix[cells]
        length = None if table.length is None else table.length[situation]
        return Predictor._make([matrix, table.rows.offset[cells], table.rows.fixed[cells], length])

    def objective(self, structure: Structure, weights: np.ndarray | None = None) -> MergedCells:
        """That of one of the structures, by default for the data's own counts. Its coefficients come first."""
        for slot, table in enumerate(structure.tables):
            if table not in self._predictors:
                self._predictors[table] = self._predictor(slot, table)
        return MergedCells(
            wiring=structure.wiring,
            size=self.sizes.coefficients,
            columns=self.sizes.columns_of(structure),
            blocks=Block(
                tuple(self._predictors[table] for table in structure.tables), self._arranged, self._first_cells
            ),
            weights=self.observed_weights if weights is None else weights,
            stride=sampling_stride(self.sizes.blocks, 12),
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        """That of the probabilities and of the weights."""
        steps, width, process = self.population.steps, self.sizes.width, self.wiring.process
        if is_recovery(process):
            return self.sizes.blocks, len(process.reports) * steps + 1, width
        return self.sizes.blocks, steps + (self.first.levels(width) if self.first else 0), width

    @cached_property
    def factors(self) -> np.ndarray:
        """[steps, merged paths] flat indices of the probabilities whose product is a path's; -1 where there is none."""
        cell_of = self.cells.cell_of
        place = np.append(self._place, -1).astype(np.int32)[cell_of]
        steps, width = self.population.steps, self.sizes.width
        if (first := self.first) is not None:
            place = np.where(place < 0, -1, place + place // (steps * width) * (self.shape[1] - steps) * width)
            return np.vstack([place, self._first_factors(first)], dtype=np.int32) if self._whole else place
        if not is_recovery(self.wiring.process):
            return place
        block, within = np.divmod(place, steps * width)
        step, last = np.arange(steps)[:, None], self.paths.end - 1
        final, levels = self.paths.events[last, np.arange(len(last))], self.shape[1]
        recovered, returned = self.events.is_final[final], self.events.report[final] * steps * width
        # A recovered animal has S up to its last year and f in it. Any other has only the never-seen factor.
        within = np.where(
            step < last, within, np.where(recovered, within + returned, (levels - 1) * width + within % width)
        )
        return np.where((cell_of >= 0) & (recovered | (step == last)), block * levels * width + within, -1)

    def weights(self, counts: np.ndarray) -> np.ndarray:
        """The number of animals in each cell, from the number on each of the paths that were given."""
        merged = np.bincount(self.path_of, counts, minlength=len(self.paths.start))
        used = self.factors >= 0
        weights = np.bincount(self.factors[used], np.broadcast_to(merged, used.shape)[used], np.prod(self.shape))
        return weights.astype(float).reshape(self.shape)

    @cached_property
    def observed_weights(self) -> np.ndarray:
        """The `weights` of the data themselves."""
        return self.weights(np.abs(self.population.data.freq))

    @cached_property
    def incidence(self) -> Any:
        """The sparse matrix [merged paths, cells] of which `weights` is the product, for many sets of counts."""
        from scipy import sparse

        used = self.factors.T >= 0
        ends = np.append(0, used.sum(axis=1).cumsum())
        return sparse.csr_array((np.ones(ends[-1]), self.factors.T[used], ends), (len(used), int(np.prod(self.shape))))

    def path_logs(self, probabilities: np.ndarray) -> np.ndarray:
        """The log probability [..., merged paths] of each path, from the probabilities [..., blocks, levels, width]."""
        flat = np.asarray(probabilities).reshape(-1, int(np.prod(self.shape)))
        with np.errstate(divide="ignore"):
            logs = self.incidence @ np.log(np.maximum(flat, 0)).T
        return logs.T.reshape(*np.shape(probabilities)[:-3], -1)


def refuse_missing_covariates(population: Population, animals: np.ndarray) -> None:
    remedy = (
        "It is needed from an animal's first release to its recovery, its removal or the end of the study, "
        "whether or not the animal was caught. Fill it in."
    )
    population.data.refuse([(np.unique(animals), "a covariate that varies in time is missing", remedy)])


def distinct_paths(paths: Paths, tables: Sequence[Table]) -> tuple[Paths, np.ndarray]:
    """Distinct paths, sorted by start and then by kind of animal, and the one that stands for each given path."""
    count = len(paths.start)
    kinds = {id(table.lookup.kind_of): table.lookup.kind_of for table in tables if len(table.lookup.table) > 1}
    kind, examples = distinct((each[paths.animal] for each in kinds.values()), count)
    if len(examples) == count:
        number, firsts, order = kind, examples, np.argsort(paths.start.astype(np.int16), kind="stable")
    else:
        number, firsts = distinct(
            [kind, paths.start, paths.end, paths.initial_state, paths.caught, *paths.events], count
        )
        order = np.lexsort((kind[firsts], paths.start[firsts]))
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    return paths.take(firsts[order]), rank[number]
