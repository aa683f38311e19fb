"""Merged cells as the padded arrays of a compiled program, shared by every model of a set."""

from collections.abc import Sequence
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtag.design.distinct import distinct, rank_within
from jaxtag.design.parameter_design import Table
from jaxtag.design.population import Population
from jaxtag.engine.blocks import sampling_stride
from jaxtag.engine.cells.block import Block, CohortCells, FirstCells, Predictor, Recursion, Situations
from jaxtag.engine.cells.merging import Cells, Source, blocks_of, levels_of, merge_cohorts, merge_steps
from jaxtag.engine.cells.objective import MergedCells, Multinomial
from jaxtag.engine.first_capture import FirstCaptures, membership
from jaxtag.engine.paths import Paths
from jaxtag.engine.structure import Structure
from jaxtag.likelihoods.hmm import Steps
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
    transitions: int
    emissions: int
    situations: tuple[int, ...]  # for each slot
    columns: tuple[int, ...]
    kinds: int = 0  # of first capture

    def standard(self, levels: int) -> "Sizes":
        if self.blocks > 1:
            # Data this large seldom share a program with others, and padding would cost more than a compilation.
            return self
        return Sizes(
            blocks=1,
            # Every level pays for spare width, which a long study cannot afford.
            width=rounded_up(self.width, 32 if levels <= 32 else 4),
            coefficients=rounded_up(self.coefficients, 24),
            transitions=rounded_up(self.transitions, 32),
            emissions=rounded_up(self.emissions, 32),
            situations=tuple(rounded_up(size, 32) for size in self.situations),
            columns=tuple(size and rounded_up(size, 16) for size in self.columns),
            kinds=self.kinds,
        )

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
        return cls(of_cell=local[row], example=example, local=local, block=block[example])

    @property
    def size(self) -> int:
        return int(self.local.max(initial=0)) + 1


class Layout:
    """The distinct cells of some paths under all the given structures, which share their animals.

    `sizes` are the least that hold them until `pad` is called, which must come before any array is asked for.
    """

    def __init__(self, structures: Sequence[Structure], paths: Paths | None = None) -> None:
        first = structures[0]
        process = first.wiring.process
        self.wiring = first.wiring
        self.events = first.events
        self.population = first.population
        self.observed = first.animals.paths if paths is None else paths
        self.levels = levels_of(self.population.steps, self.events)
        self._is_whole = paths is None

        slots = [list(dict.fromkeys(tables)) for tables in zip(*(each.tables for each in structures), strict=True)]
        tables = [table for own in slots for table in own]
        sources = [
            Source(table.lookup, slot) for slot, own in zip(self.wiring.slots, slots, strict=True) for table in own
        ]
        self.paths, self.path_of = distinct_paths(self.observed, tables)
        # The term for the animals never seen needs all of a population's animals in one block.
        in_slabs = any(map(is_individual, structures)) and not (process.first_capture and process.first_capture.unseen)
        slab = _SLAB if in_slabs else max(len(self.paths.start), 1)
        merge = merge_cohorts if is_recovery(process) else merge_steps
        self.cells: Cells = merge(self.paths, self.events, sources, slab)
        self._refuse_missing_covariates()

        # Within a block, a slot has a row for each combination of the situations of its tables.
        self._situations = dict(zip(tables, self.cells.situations, strict=True))
        self._row_blocks = [self.cells.block] * len(slots)
        self._first: FirstCaptures | None = None
        if process.first_capture is not None:
            self._add_first_captures(structures, slots, blocks_of(self.paths, self.events, slab))
        self._rows = [
            _Rows.find(blocks, [self._situations[table] for table in own])
            for blocks, own in zip(self._row_blocks, slots, strict=True)
        ]
        self._find_table_rows()
        self.sizes = Sizes(
            blocks=max(int(each.max(initial=0)) for each in self._row_blocks) + 1,
            width=int(self.cells.position.max(initial=0)) + 1,
            coefficients=max(1, *(structure.size for structure in structures)),
            # The last row of each table is for padding.
            transitions=self._transitions.size + 1,
            emissions=self._emissions.size + 1,
            situations=tuple(rows.size for rows in self._rows),
            columns=tuple(max(table.rows.matrix.shape[1] for table in own) for own in slots),
            kinds=0 if self._first is None else self._first.width,
        )
        self._predictors: dict[Table, Predictor] = {}

    def _find_table_rows(self) -> None:
        """The distinct transition matrices and emission probabilities that the cells need."""
        process = self.wiring.process
        cells = self.cells
        if is_recovery(process):
            self._transitions = self._emissions = _Rows.find(cells.block[:0], [])
            return
        taken = zip(self.wiring.taken_by(process.transition), self.wiring.slots, strict=True)
        self._in_transitions = [is_taken or slot.at_release for is_taken, slot in taken]
        self._in_emissions = self.wiring.taken_by(process.observation)
        rows = [each.of_cell[: len(cells.block)] for each in self._rows]
        observed = [self.events.report[cells.event], cells.first_code, cells.aside]
        self._transitions = _Rows.find(cells.block, [*compress(rows, self._in_transitions), *observed])
        self._emissions = _Rows.find(cells.block, [*compress(rows, self._in_emissions), self.events.code[cells.event]])

    def _add_first_captures(self, structures: Sequence[Structure], slots: list[list[Table]], block: np.ndarray) -> None:
        """After its cells' situations, each table that first captures depend on gets those [occasions, kinds]."""
        used = self.wiring.before_marking
        tables = [table for own in compress(slots, used) for table in own]
        first = self._first = FirstCaptures.find(self.population, tables, self.paths.animal, block, self.levels)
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
        blocks = self.sizes.blocks
        count = len(self.cells.block)
        situations = tuple(
            first.spread(rows.of_cell[count:].reshape(-1, len(first.block)), blocks) if used else None
            for rows, used in zip(self._rows, self.wiring.before_marking, strict=True)
        )
        released = None
        if self.wiring.has_first_state:
            level, path = np.nonzero(self.cells.cell_of >= 0)
            cell = self.cells.cell_of[level, path]
            occasion = level - self.events.has_first_events + (self.cells.first_code[cell] > 0)
            place = np.zeros(count, dtype=np.int32)
            place[cell] = occasion * first.width + first.position[first.of_path[path]]
            released = self._tabulate(self._rows[-1], self.sizes.situations[-1], place)
        return FirstCells(
            situations=situations,
            member=np.tile(membership(self.population), (blocks, 1, 1)),
            present=first.spread(np.ones(len(first.block), dtype=bool), blocks),
            observed=np.full(blocks, self._is_whole),
            released=released,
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
        cells = self.cells
        return (cells.block.astype(np.int64) * self.levels + cells.level) * self.sizes.width + cells.position

    def _spread(self, values: Any, padding: Any, dtype: type) -> np.ndarray:
        array: np.ndarray = np.full((self.sizes.blocks, self.levels, self.sizes.width), padding, dtype=dtype)
        array.reshape(-1)[self._place] = values
        return array

    def _tabulate(self, rows: _Rows, size: int, values: np.ndarray, padding: int = 0) -> np.ndarray:
        """[blocks, size] from a value for each cell, which the cells of a row share."""
        array = np.full((self.sizes.blocks, size), padding, dtype=np.int32)
        array[rows.block, rows.local] = values[rows.example]
        return array

    @cached_property
    def _cohort_cells(self) -> CohortCells:
        cohorts = Cohorts(
            released=self._spread(True, False, bool),
            watched=self._spread(self.events.report[self.cells.event] == 0, False, bool),
        )
        return CohortCells(cohorts, tuple(self._spread(rows.of_cell, 0, np.int32) for rows in self._rows))

    @cached_property
    def _recursion(self) -> Recursion:
        events = self.events
        cells = self.cells

        def by_transition(values: np.ndarray, padding: int = 0) -> np.ndarray:
            return self._tabulate(self._transitions, self.sizes.transitions, values, padding)

        def by_emission(values: np.ndarray, padding: int = 0) -> np.ndarray:
            return self._tabulate(self._emissions, self.sizes.emissions, values, padding)

        def situations(tabulate: Any, used: Sequence[bool]) -> Situations:
            return tuple(tabulate(rows.of_cell) if each else None for rows, each in zip(self._rows, used, strict=True))

        # Padding observes nothing, and so has probability 1.
        steps = Steps(
            parent=self._spread(cells.parent, -1, np.int32),
            transition=self._spread(self._transitions.of_cell, self.sizes.transitions - 1, np.int32),
            emission=self._spread(self._emissions.of_cell, self.sizes.emissions - 1, np.int32),
        )
        return Recursion(
            steps=steps,
            transition_situations=situations(by_transition, self._in_transitions),
            report=by_transition(events.report[cells.event], events.missed_report),
            first_code=by_transition(cells.first_code) if events.has_first_events else None,
            aside=by_transition(cells.aside) > 0 if events.has_asides else None,
            emission_situations=situations(by_emission, self._in_emissions),
            code=by_emission(events.code[cells.event], events.missed_code),
        )

    def situations_of(self, slot: int, table: Table) -> np.ndarray:
        """[blocks, rows] the table's situation in each row of its slot's predictor."""
        return self._tabulate(self._rows[slot], self.sizes.situations[slot], self._situations[table])

    def _predictor(self, slot: int, table: Table) -> Predictor:
        situation = self.situations_of(slot, table)
        cells = table.cells_of(situation)
        matrix = np.zeros((*cells.shape, self.sizes.columns[slot]))
        matrix[..., : table.rows.matrix.shape[1]] = table.rows.matrix[cells]
        return Predictor(
            matrix=matrix,
            offset=table.rows.offset[cells],
            fixed=table.rows.fixed[cells],
            length=None if table.length is None else table.length[situation],
        )

    def objective(self, structure: Structure, weights: np.ndarray | None = None) -> MergedCells:
        """That of one of the structures, by default for the data's own counts. Its coefficients come first."""
        for slot, table in enumerate(structure.tables):
            if table not in self._predictors:
                self._predictors[table] = self._predictor(slot, table)
        has_closed_form = is_recovery(self.wiring.process)
        blocks = Block(
            predictors=tuple(self._predictors[table] for table in structure.tables),
            cells=self._cohort_cells if has_closed_form else self._recursion,
            first=self._first_cells,
        )
        return (Multinomial if has_closed_form else MergedCells)(
            wiring=structure.wiring,
            size=self.sizes.coefficients,
            columns=self.sizes.columns_of(structure),
            blocks=blocks,
            weights=self.observed_weights if weights is None else weights,
            stride=sampling_stride(self.sizes.blocks, 12),
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        """That of the probabilities and of the weights."""
        process = self.wiring.process
        blocks, width = self.sizes[:2]
        if is_recovery(process):
            return blocks, len(process.reports) * self.levels + 1, width
        return blocks, self.levels + (self.first.levels(width) if self.first else 0), width

    @cached_property
    def factors(self) -> np.ndarray:
        """[levels, merged paths] flat indices of the probabilities whose product is a path's; -1 where it has none."""
        place = np.append(self._place, -1).astype(np.int32)[self.cells.cell_of]
        if is_recovery(self.wiring.process):
            return self._recovery_factors(place)
        if (first := self.first) is None:
            return place
        block = place // (self.levels * self.sizes.width)
        place = np.where(place < 0, -1, place + block * (self.shape[1] - self.levels) * self.sizes.width)
        return np.vstack([place, self._first_factors(first)], dtype=np.int32) if self._is_whole else place

    def _recovery_factors(self, place: np.ndarray) -> np.ndarray:
        """A recovered animal has S up to its last year and f in it. Any other has only the never-seen factor."""
        _, rows, width = self.shape
        block, within = np.divmod(place, self.levels * width)
        step = np.arange(self.levels)[:, None]
        last = self.paths.end - 1
        final = self.paths.events[last, np.arange(len(last))]
        is_recovered = self.events.is_final[final]
        returned = within + self.events.report[final] * self.levels * width
        never_seen = (rows - 1) * width + within % width
        within = np.where(step < last, within, np.where(is_recovered, returned, never_seen))
        return np.where((place >= 0) & (is_recovered | (step == last)), block * rows * width + within, -1)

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
        "whether or not the animal was caught. If it is known only at captures, give the model `impute`, as in "
        'impute="mass". Carrying the last value forward would weaken its effect.'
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
