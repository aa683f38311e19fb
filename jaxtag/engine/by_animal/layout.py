"""Animals in blocks, each of one release, as the arrays of a compiled program that every model of a set shares."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from jaxtag.design.parameter_design import Table
from jaxtag.engine.blocks import sampling_stride
from jaxtag.engine.by_animal.block import AnimalBlock, Marking
from jaxtag.engine.by_animal.fields import Field, fields_of
from jaxtag.engine.by_animal.objective import SideBySide
from jaxtag.engine.cells.layout import Layout, Sizes, distinct_paths, is_individual, refuse_missing_covariates
from jaxtag.engine.first_capture import membership
from jaxtag.engine.structure import Structure
from jaxtag.engine.wiring import FIRST_STATE
from jaxtag.likelihoods.recovery import is_recovery
from jaxtag.likelihoods.side_by_side import Observations

# Each state has code of its own, which takes too long to compile past this many.
_MOST_STATES = 8
_MANY_KINDS = 100
_WIDEST, _COST_OF_A_BLOCK = 256, 32  # in animals


def can_go_by_animal(structure: Structure) -> bool:
    """Whether the likelihood is a plain sum over the animals, with no limits that only the merged cells enforce."""
    wiring, first = structure.wiring, structure.wiring.process.first_capture
    later = wiring.process.transition, wiring.process.observation
    return not (
        wiring.can_leave_range
        or len(wiring.process.states) > _MOST_STATES
        or any(slot.over_time for slot in wiring.slots)
        or (first is not None and (first.unseen is not None or first.by_cohort))
        or (FIRST_STATE in wiring.slots[-1].names and wiring.taken_by(*later)[-1])
    )


def goes_by_animal(structure: Structure, sampling: bool = False) -> bool:
    """Small data are fitted in merged cells, whose programs are shared. A sampler repays a program of its own."""
    kinds = max(len(table.lookup.table) for table in structure.tables)
    told_apart = kinds >= max(_MANY_KINDS, len(structure.population.data) / 4)
    return (is_individual(structure) or (sampling and told_apart)) and can_go_by_animal(structure)


class AnimalLayout:
    """The observed animals under all the given structures. It serves in place of a `Layout` of the same data.

    A weight is the count of a whole history. An animal of a recovery study has two: its own, and never being seen
    again, whose probability must not be negative even if the animal was recovered.
    """

    def __init__(self, structures: Sequence[Structure]) -> None:
        first = structures[0]
        self.wiring, self.events, self.population = first.wiring, first.events, first.population
        self.observed, process = first.animals.paths, first.wiring.process
        slots = [list(dict.fromkeys(tables)) for tables in zip(*(each.tables for each in structures), strict=True)]
        self.paths, self.path_of = distinct_paths(self.observed, [table for own in slots for table in own])
        self._path, self._place = _blocks(self.paths.start, self.paths.end)
        self._start = self.paths.start[self._path[:, 0]]
        length = (self.paths.end[self._path].max(axis=1) - self._start).astype(np.int32)
        if is_recovery(process):
            length = self.population.steps - self._start
        # A block's last step stands in for any after it.
        since = np.minimum(np.arange(max(length.max(), 1)), np.maximum(length - 1, 0)[:, None])
        self._step = np.minimum(self._start[:, None] + since, self.population.steps - 1).astype(np.int32)[..., None]
        self._seen = self._observations(length)

        taken = self.wiring.taken_by(process.transition, process.observation, process.release)
        self._fields: dict[Table, Field] = {}
        for slot, own, is_taken in zip(self.wiring.slots, slots, taken, strict=True):
            if is_taken and FIRST_STATE not in slot.names:
                self._fields |= fields_of({table: self._situations(table, slot.on_occasion) for table in own})
        self._before = self._fields_before_marking(structures) if process.first_capture else {}
        columns = tuple(max(table.rows.matrix.shape[1] for table in own) for own in slots)
        coefficients = max(1, *(structure.size for structure in structures))
        self.sizes = Sizes(len(self._path), self._path.shape[1], coefficients, 0, 0, (), columns)
        self.shape = self.sizes.blocks, self._seen.code.shape[2], self.sizes.width

    def _events(self, step: np.ndarray) -> np.ndarray:
        return self.paths.events[step, self._path[:, None]]

    @property
    def _active(self) -> np.ndarray:
        step = self._start[:, None, None] + np.arange(self._step.shape[1], dtype=np.int32)[:, None]
        return step < self.paths.end[self._path][:, None]

    def _observations(self, length: np.ndarray) -> Observations:
        events, happened = self.events, self._events(self._step)
        own = np.where(self._active, happened, events.dtype.type(len(events.code) - 1))
        both = np.stack([own, events.blank[happened]] if is_recovery(self.wiring.process) else [own], axis=2)
        return Observations._make([events.report.astype(np.int8)[both], events.code.astype(np.int8)[both], length])

    def _situations(self, table: Table, on_occasion: bool) -> np.ndarray:
        """[blocks, steps or 1, animals or 1]"""
        (kinds, _, captures), path, caught = table.lookup.table.shape, self._path[:, None], np.zeros(1, dtype=bool)
        if captures > 1:
            released = self._step == self._start[:, None, None]
            caught = np.where(released, self.paths.caught[path], self.events.is_capture[self._events(self._step - 1)])
        met = table.lookup(self.paths.animal[path if kinds > 1 else path[..., :1]], self._step, caught)
        if met.min() < 0:
            needed = self._active & ~(on_occasion & (self._seen.code[:, :, 0] == self.events.missed_code))
            lacking = self._path[((met < 0) & needed).any(axis=1)]
            refuse_missing_covariates(self.population, self.observed.animal[np.isin(self.path_of, lacking)])
        return np.maximum(met, 0)

    def _fields_before_marking(self, structures: Sequence[Structure]) -> dict[Table, Field]:
        slots: list[dict[Table, np.ndarray]] = [{} for _ in self.wiring.slots]
        for structure in structures:
            found = structure.situations_before_marking(self.paths.animal[self._path.ravel()])
            for own, table, met in zip(slots, structure.tables, found, strict=True):
                if met is not None:
                    own[table] = met.reshape(-1, *self._path.shape).swapaxes(0, 1)
        return {table: field for own in slots if own for table, field in fields_of(own).items()}

    @cached_property
    def _shared(self) -> tuple[Any, ...]:
        sessions = membership(self.population)
        member = np.tile(sessions, (len(self._path), 1, 1)) if self.wiring.process.first_capture else None
        return self._seen, self.paths.initial_state[self._path].astype(np.int16), member, self._start

    def objective(self, structure: Structure, weights: np.ndarray | None = None) -> SideBySide:
        """The arrays of one of the structures. Its coefficients come first, and any others have no effect."""
        seen, root, member, start = self._shared
        marking = None if member is None else Marking(tuple(map(self._before.get, structure.tables)), member, start)
        block = AnimalBlock(tuple(map(self._fields.get, structure.tables)), seen, root, marking)
        return SideBySide(
            wiring=structure.wiring,
            size=self.sizes.coefficients,
            columns=self.sizes.columns_of(structure),
            blocks=block,
            weights=self.observed_weights if weights is None else weights,
            stride=sampling_stride(self.sizes.blocks, 40),
        )

    def weights(self, counts: np.ndarray) -> np.ndarray:
        """The number of animals with each history, from the number in each row of the data."""
        (_, histories, width), paths = self.shape, self.paths
        block, position = np.divmod(self._place, width)
        place = block * histories * width + position
        if histories > 1:
            ended = self.events.is_final[paths.events[paths.end - 1, np.arange(len(place))]]
            place += width * (~ended & (paths.end == self.population.steps))
        return np.bincount(place[self.path_of], counts, np.prod(self.shape)).astype(float).reshape(self.shape)

    @cached_property
    def observed_weights(self) -> np.ndarray:
        """The `weights` of the data themselves."""
        return self.weights(np.abs(self.population.data.freq))


AnyLayout = Layout | AnimalLayout


def layout_for(structures: Sequence[Structure]) -> AnyLayout:
    """The layout in which the likelihood of the observed data is quickest."""
    return AnimalLayout(structures) if all(map(goes_by_animal, structures)) else Layout(structures).pad()


def _blocks(start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The paths [blocks, width], of which the last of a release is repeated to fill its block, and each one's place."""
    order = np.lexsort((end.astype(np.int16), start.astype(np.int16)))
    sizes = np.bincount(start)
    sizes = sizes[sizes > 0]
    width = min(range(8, _WIDEST + 1, 8), key=lambda each: (-(-sizes // each)).sum() * (each + _COST_OF_A_BLOCK))
    padded = -(-sizes // width) * width
    place = np.empty(len(order), dtype=np.int64)
    place[order] = np.arange(len(order)) + np.repeat(np.cumsum(padded - sizes) - (padded - sizes), sizes)
    rank = np.zeros(padded.sum(), dtype=np.int32)
    rank[place[order]] = np.arange(len(order))
    return order[np.maximum.accumulate(rank)].reshape(-1, width), place
