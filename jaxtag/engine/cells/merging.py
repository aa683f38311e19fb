"""Merging paths into distinct cells: the m-array, generalised.

Two steps are one cell if they start from the same state probabilities, meet the same values and observe the same
event. An event that reveals the state starts the recursion afresh, so histories merge again after every capture. A
first capture that leaves the state in doubt is a cell too, in the level before its first step. A report that says
nothing of a survivor's state is set aside as a cell of its own, so that it does not split the cells that follow.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxtag.design.distinct import distinct, rank_within
from jaxtag.design.grid import Lookup
from jaxtag.engine.events import Events
from jaxtag.engine.paths import Paths
from jaxtag.engine.wiring import Slot


class Source(NamedTuple):
    """Where one table's situations come from."""

    lookup: Lookup
    slot: Slot


class Cells(NamedTuple):
    """Distinct steps. Each array is [cells], unless it says otherwise."""

    block: np.ndarray
    level: np.ndarray
    position: np.ndarray
    parent: np.ndarray  # its position in the level before, or -1 - the state that it starts in
    event: np.ndarray
    first_code: np.ndarray  # not 0 if the cell is a first capture
    aside: np.ndarray  # 1 if the cell is only its event's report, given survival
    situations: np.ndarray  # [sources, cells]
    cell_of: np.ndarray  # [levels, paths], then a row for each step's asides; -1 where a path has no such cell


class _Level(NamedTuple):
    """The cells that some paths have at one time."""

    path: np.ndarray  # one that has it
    parent: np.ndarray  # its number among the cells of all levels, or -1 - the state that it starts in
    event: np.ndarray
    first_code: np.ndarray
    situations: np.ndarray

    def merged(self, slab: np.ndarray) -> tuple[np.ndarray, "_Level"]:
        """The number of each among the distinct ones, and those."""
        columns = [slab[self.path], self.parent, self.event, self.first_code, *self.situations]
        number, examples = distinct(columns, len(self.path))
        return number, _Level(*(each[..., examples] for each in self))


def levels_of(steps: int, events: Events) -> int:
    """How many levels the cells of a study take."""
    return steps + events.has_first_events


def _situations(
    sources: Sequence[Source], events: Events, animal: np.ndarray, step: int, caught: np.ndarray, event: np.ndarray
) -> np.ndarray:
    is_watched = (events.code != events.missed_code)[event]
    return np.array(
        [lookup(animal, step, caught) * (is_watched if slot.on_occasion else 1) for lookup, slot in sources]
    )


def _steps(
    paths: Paths, events: Events, sources: Sequence[Source], step: int, rows: np.ndarray, event: np.ndarray
) -> _Level:
    caught = paths.caught_before(step, events, rows)
    return _Level(
        path=rows,
        parent=np.full(len(rows), -1, dtype=np.int32),
        event=event,
        first_code=np.zeros(len(rows), dtype=np.int32),
        situations=_situations(sources, events, paths.animal[rows], step, caught, event),
    )


def _first_captures(paths: Paths, events: Events, sources: Sequence[Source], occasion: int) -> _Level:
    code = events.first_code(paths.initial_state)
    matters = events.models_first_event | (paths.end > paths.start)
    rows = np.flatnonzero((paths.start == occasion) & (code > 0) & matters)
    situations = [
        lookup.at_release(paths.animal[rows], occasion, slot.on_occasion) * slot.at_release for lookup, slot in sources
    ]
    return _Level(
        path=rows,
        parent=np.full(len(rows), -1, dtype=np.int32),
        event=np.full(len(rows), events.unobserved),
        first_code=code[rows],
        situations=np.array(situations),
    )


def _joined(levels: Sequence[_Level]) -> _Level:
    return _Level(*(np.concatenate(each, axis=-1, dtype=np.int32) for each in zip(*levels, strict=True)))


def merge_steps(paths: Paths, events: Events, sources: Sequence[Source], slab_size: int) -> Cells:
    """Cells for the forward recursion. Paths come sorted by start, and merge within slabs of `slab_size`."""
    steps, count = paths.events.shape
    levels = levels_of(steps, events)
    slab = (np.arange(count) // slab_size).astype(np.int32)
    asides = paths.asides(events)
    unreported = events.number(events.missed_report, events.code).astype(events.dtype)
    cell_of = np.full((levels + steps * events.has_asides, count), -1, dtype=np.int32)
    found: list[_Level] = []

    def add(level: _Level) -> np.ndarray:
        """Gives the number of each path's cell."""
        number, cells = level.merged(slab)
        cell_of[len(found), level.path] = number = number + sum(len(each.path) for each in found)
        found.append(cells)
        return number

    parent = (-1 - np.maximum(paths.initial_state, 0)).astype(np.int32)
    for step in range(steps - levels, steps):
        rows = paths.under_way(step)
        event = paths.events[step, rows]
        if events.has_asides:
            event = np.where(asides[step, rows], unreported[event], event)
        own = _steps(paths, events, sources, step, rows, event)._replace(parent=parent[rows])
        if events.has_first_events:
            own = _joined([own, _first_captures(paths, events, sources, step + 1)])
        revealed = np.where(own.first_code > 0, -1, events.reveals[own.event])
        parent[own.path] = np.where(revealed < 0, add(own), -1 - revealed)
    for step in range(steps * events.has_asides):
        rows = np.flatnonzero(asides[step])
        event = events.number(events.report, events.missed_code)[paths.events[step, rows]]
        add(_steps(paths, events, sources, step, rows, event))

    cells = _joined(found)
    row = np.repeat(np.arange(len(found), dtype=np.int32), [len(each.path) for each in found])
    is_aside = row >= levels
    level = np.where(is_aside, row - steps, row)
    if count <= slab_size:
        level = _evened(level, found[:levels])
    block, shift = (each[slab[cells.path]] for each in _pack(paths.start[::slab_size], levels))
    position = rank_within(block * levels + level + shift)
    return Cells(
        block=block,
        level=level + shift,
        position=position,
        parent=np.where(cells.parent < 0, cells.parent, position[np.maximum(cells.parent, 0)]),
        event=cells.event,
        first_code=cells.first_code,
        aside=is_aside.astype(np.int32),
        situations=cells.situations,
        cell_of=cell_of,
    )


def _evened(level: np.ndarray, found: Sequence[_Level]) -> np.ndarray:
    """Stretches pile up in the last levels, so every other one is lifted to start on the first."""
    lift = np.zeros(len(level), dtype=np.int32)
    first = 0
    for index, (_, parent, event, _, _) in enumerate(found):
        # Counted by kind and not by the order of the rows, they are spread alike in all the data of one design.
        turn = rank_within(distinct([np.minimum(parent, 0), event], len(event))[0]) + event + parent + index
        lift[first : first + len(event)] = np.where(parent < 0, index * (turn % 2), lift[np.maximum(parent, 0)])
        first += len(event)
    # Where the state is seen at almost every step, as with known fates, nothing piles up but what was lifted.
    return min(level - lift, level, key=lambda each: np.bincount(each).max(initial=0))


def blocks_of(paths: Paths, events: Events, slab_size: int) -> np.ndarray:
    """The block in which `merge_steps` puts each path."""
    block, _ = _pack(paths.start[::slab_size], levels_of(len(paths.events), events))
    return block[np.arange(len(paths.start)) // slab_size]


def _pack(first_levels: np.ndarray, levels: int) -> tuple[np.ndarray, np.ndarray]:
    """The block of each slab, and the shift of its levels. Late releases fill the levels that early ones leave."""
    block = np.zeros(len(first_levels), dtype=np.int32)
    shift = np.zeros(len(first_levels), dtype=np.int32)
    early = blocks = 0
    late = len(first_levels) - 1
    while early <= late:
        block[early] = blocks
        room = first_levels[early]
        while late > early and levels - first_levels[late] <= room:
            block[late] = blocks
            shift[late] = room - levels
            room -= levels - first_levels[late]
            late -= 1
        early += 1
        blocks += 1
    return block, shift


def merge_cohorts(paths: Paths, events: Events, sources: Sequence[Source], slab_size: int) -> Cells:
    """Cells for the recovery multinomial: every year of every distinct cohort, whatever became of its animals."""
    steps, count = paths.events.shape
    unwatched = events.report[paths.events] == events.missed_report
    kinds = [source.lookup.kind_of[paths.animal] for source in sources]
    cohort, examples = distinct([paths.start, *kinds, *unwatched[unwatched.any(axis=1)]], count)
    longest = np.zeros(len(examples), dtype=paths.end.dtype)
    np.maximum.at(longest, cohort, paths.end)
    cell_of = np.full((steps, count), -1, dtype=np.int32)
    found: list[_Level] = []
    for step in range(steps):
        released = np.flatnonzero(paths.start[examples] <= step)
        rows = examples[released]
        event = events.number(unwatched[step, rows] * events.missed_report, 0)
        situations = _situations(sources, events, paths.animal[rows], step, paths.start[rows] == step, event)
        # Covariates may be missing once every animal of the cohort has been recovered.
        situations = np.where(step < longest[released], situations, np.maximum(situations, 0))
        active = paths.under_way(step)
        cell_of[step, active] = sum(len(each.path) for each in found) + np.searchsorted(released, cohort[active])
        found.append(_Level(path=rows, parent=0 * rows, event=event, first_code=0 * rows, situations=situations))
    cells = _joined(found)
    block, position = np.divmod(cohort[cells.path].astype(np.int32), slab_size)
    return Cells(
        block=block,
        level=np.repeat(np.arange(steps, dtype=np.int32), [len(each.path) for each in found]),
        position=position,
        parent=cells.parent,
        event=cells.event,
        first_code=cells.first_code,
        aside=np.zeros_like(cells.parent),
        situations=cells.situations,
        cell_of=cell_of,
    )
