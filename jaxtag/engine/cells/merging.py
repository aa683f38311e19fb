"""Merging paths into distinct cells: the m-array, generalised.

Two steps are one cell if they start from the same belief, meet the same values and observe the same event. An event
that reveals the state resets the belief, so histories merge again after every capture. A report that says
nothing of a survivor's state is set aside as a cell of its own, so that it does not split the beliefs that follow.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxtag.design.distinct import distinct
from jaxtag.design.grid import Lookup
from jaxtag.engine.events import Events
from jaxtag.engine.paths import Paths


class Source(NamedTuple):
    """Where one table's situations come from."""

    lookup: Lookup
    on_occasion: bool


class Cells(NamedTuple):
    """Distinct steps. Each array but the last has an entry for each."""

    block: np.ndarray
    level: np.ndarray
    position: np.ndarray
    parent: np.ndarray  # position in the level before, or -1 - root
    event: np.ndarray
    aside: np.ndarray  # 1 if the cell is only its event's report, given survival
    situations: np.ndarray  # [sources, cells]
    cell_of: np.ndarray  # [steps, paths], and as many rows again for any asides; -1 where a path has no such cell


def _situations(
    sources: Sequence[Source], events: Events, animal: np.ndarray, step: int, caught: np.ndarray, event: np.ndarray
) -> list[np.ndarray]:
    seen = (events.code != events.missed_code)[event]
    return [lookup(animal, step, caught) * (seen if on_occasion else 1) for lookup, on_occasion in sources]


def merge_steps(paths: Paths, events: Events, sources: Sequence[Source], slab_size: int) -> Cells:
    """Cells for the forward recursion. Paths come sorted by start, and merge within slabs of `slab_size`."""
    steps, count = paths.events.shape
    slab = (np.arange(count) // slab_size).astype(np.int32)
    # What each path's belief is: that after a cell of the last step, or -1 - root.
    belief = (-1 - np.maximum(paths.initial_state, 0)).astype(np.int32)
    cell_of = np.full((steps * (1 + events.has_asides), count), -1, dtype=np.int32)
    parts, found, lift = [], [0, 0], np.zeros(1, dtype=int)
    asides = paths.asides(events)
    unreported = events.number(events.missed_report, events.code).astype(events.dtype)
    for step in range(steps):
        begun = int(np.searchsorted(paths.start, step, side="right"))
        ongoing = paths.end[:begun] > step
        rows = slice(0, begun) if ongoing.all() else np.flatnonzero(ongoing)
        event, parent, caught = paths.events[step, rows], belief[rows], paths.caught_before(step, events, rows)
        if events.has_asides:
            event = np.where(asides[step, rows], unreported[event], event)
        situations = _situations(sources, events, paths.animal[rows], step, caught, event)
        number, firsts = distinct([slab[rows], parent, event, *situations], len(event))
        event, parent, path = event[firsts], parent[firsts], np.arange(count)[rows][firsts]
        # Stretches pile up in the last steps. Lifting every other one to start on the first level evens the levels out.
        # Counted by kind and not by the order of the rows, they are spread alike in all the data of one design.
        turn = rank_within(distinct([np.minimum(parent, 0), event], len(event))[0]) + event + parent + step
        lift = np.where(parent < 0, step * (turn % 2), np.append(lift, 0)[np.maximum(parent, -1)])
        parent = np.where(parent < 0, parent, found[-2] + parent)
        level = step - lift * (count <= slab_size)
        parts.append((level, parent, event, 0 * path, path, np.array([each[firsts] for each in situations])))
        cell_of[step, rows] = found[-1] + number
        belief[rows] = np.where(events.reveals[event] < 0, np.arange(len(event)), -1 - events.reveals[event])[number]
        found.append(found[-1] + len(firsts))
    for step in range(steps * events.has_asides):
        rows = np.flatnonzero(asides[step])
        event = events.number(events.report, events.missed_code)[paths.events[step, rows]]
        situations = _situations(
            sources, events, paths.animal[rows], step, paths.caught_before(step, events, rows), event
        )
        number, firsts = distinct([slab[rows], event, *situations], len(rows))
        one = np.ones_like(firsts)
        parts.append(
            (step * one, -one, event[firsts], one, rows[firsts], np.array([each[firsts] for each in situations]))
        )
        cell_of[steps + step, rows] = found[-1] + number
        found.append(found[-1] + len(firsts))
    level, parent, event, aside, path, situation = (
        np.concatenate(each, axis=-1, dtype=np.int32) for each in zip(*parts, strict=True)
    )
    # Where the state is seen at almost every step, as with known fates, nothing piles up but what was lifted.
    unlifted = np.repeat(np.arange(len(parts)) % steps, np.diff(found[1:])).astype(np.int32)
    if np.bincount(unlifted).max(initial=0) < np.bincount(level).max(initial=0):
        level = unlifted
    block, shift = (each[slab[path]] for each in _pack(paths.start[::slab_size], steps))
    position = rank_within(block * steps + level + shift)
    parent = np.where(parent < 0, parent, position[np.maximum(parent, 0)])
    return Cells(block, level + shift, position, parent, event, aside, situation, cell_of)


def blocks_of(paths: Paths, slab_size: int) -> np.ndarray:
    """The block in which `merge_steps` puts each path."""
    return _pack(paths.start[::slab_size], len(paths.events))[0][np.arange(len(paths.start)) // slab_size]


def rank_within(group: np.ndarray) -> np.ndarray:
    """For each entry, how many before it are in the same group."""
    order, sizes = np.argsort(group, kind="stable"), np.bincount(group)
    rank = np.empty(len(group), dtype=np.int32)
    rank[order] = np.arange(len(group)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return rank


def _pack(first_steps: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The block of each slab, and its level less its step. Late releases fill the levels that early ones leave."""
    block, shift = np.zeros(len(first_steps), dtype=np.int32), np.zeros(len(first_steps), dtype=np.int32)
    early, late, blocks = 0, len(first_steps) - 1, 0
    while early <= late:
        block[early], room = blocks, first_steps[early]
        while late > early and steps - first_steps[late] <= room:
            block[late], shift[late] = blocks, room - steps
            room -= steps - first_steps[late]
            late -= 1
        early, blocks = early + 1, blocks + 1
    return block, shift


def merge_cohorts(paths: Paths, events: Events, sources: Sequence[Source], slab_size: int) -> Cells:
    """Cells for the recovery multinomial: every year of every distinct cohort, whatever became of its animals."""
    steps, count = paths.events.shape
    unwatched = events.report[paths.events] == events.missed_report
    kinds = [source.lookup.kind_of[paths.animal] for source in sources]
    cohort, firsts = distinct([paths.start, *kinds, *unwatched[unwatched.any(axis=1)]], count)
    examples = paths.take(firsts)
    longest = np.zeros(len(firsts), dtype=paths.end.dtype)
    np.maximum.at(longest, cohort, paths.end)
    cell_of = np.full((steps, count), -1, dtype=np.int32)
    parts, found = [], 0
    for step in range(steps):
        out = np.flatnonzero(examples.start <= step)
        event = events.number(unwatched[step, firsts[out]] * events.missed_report, 0)
        situations = np.array(
            _situations(sources, events, examples.animal[out], step, examples.start[out] == step, event)
        )
        # Covariates may be missing once every animal of the cohort has been recovered.
        situations = np.where(step < longest[out], situations, np.maximum(situations, 0))
        block, position = np.divmod(out, slab_size)
        parts.append((block, np.full(len(out), step), position, 0 * out, event, 0 * out, situations))
        active = (paths.start <= step) & (step < paths.end)
        cell_of[step, active] = found + np.searchsorted(out, cohort[active])
        found += len(out)
    return Cells._make([*(np.concatenate(each, axis=-1, dtype=np.int32) for each in zip(*parts, strict=True)), cell_of])
