"""Merging paths into distinct cells: the m-array, generalised.

Two steps are one cell if they start from the same belief, meet the same values and observe the same event. An event
that reveals the state resets the belief, so histories merge again after every capture.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxtag.design.distinct import distinct
from jaxtag.design.grid import Lookup
from jaxtag.inference.events import Events
from jaxtag.inference.paths import Paths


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
    path: np.ndarray  # a path that passes through it
    situations: np.ndarray  # [sources, cells]
    cell_of: np.ndarray  # [steps, paths]; -1 where a path has no such step


def _situations(
    sources: Sequence[Source], events: Events, animal: np.ndarray, step: int, caught: np.ndarray, event: np.ndarray
) -> list[np.ndarray]:
    seen = (events.code != events.missed_code)[event]
    return [lookup(animal, step, caught) * (seen if on_occasion else 1) for lookup, on_occasion in sources]


def merge_steps(paths: Paths, events: Events, sources: Sequence[Source], slab_size: int) -> Cells:
    """Cells for the forward recursion. Paths come sorted by start, and merge within slabs of `slab_size`."""
    steps, count = paths.events.shape
    slab = np.arange(count) // slab_size
    block, shift = _pack(paths.start[::slab_size], steps)
    belief = (-1 - paths.root).astype(np.int32)
    cell_of = np.full((steps, count), -1, dtype=np.int32)
    parts, found = [], 0
    for step in range(steps):
        begun = int(np.searchsorted(paths.start, step, side="right"))
        ongoing = paths.end[:begun] > step
        rows = slice(0, begun) if ongoing.all() else np.flatnonzero(ongoing)
        event, parent, slabs = paths.events[step, rows], belief[rows], slab[rows]
        situations = _situations(
            sources, events, paths.animal[rows], step, paths.caught_before(step, events, rows), event
        )
        number, firsts = distinct([slabs, parent, event, *situations], len(event))
        # Numbers follow the order of the paths, so those of one slab are consecutive.
        own_slab = slabs[firsts]
        position = np.arange(len(firsts)) - np.searchsorted(own_slab, np.arange(len(block)))[own_slab]
        parts.append(
            (
                block[own_slab],
                step + shift[own_slab],
                position,
                parent[firsts],
                event[firsts],
                np.arange(count)[rows][firsts],
                np.array([each[firsts] for each in situations]),
            )
        )
        cell_of[step, rows] = found + number
        revealed = events.reveals[event[firsts]]
        belief[rows] = np.where(revealed < 0, position, -1 - revealed)[number]
        found += len(firsts)
    return Cells._make([*(np.concatenate(each, axis=-1, dtype=np.int32) for each in zip(*parts, strict=True)), cell_of])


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
        parts.append((block, np.full(len(out), step), position, np.zeros_like(out), event, firsts[out], situations))
        active = (paths.start <= step) & (step < paths.end)
        cell_of[step, active] = found + np.searchsorted(out, cohort[active])
        found += len(out)
    return Cells._make([*(np.concatenate(each, axis=-1, dtype=np.int32) for each in zip(*parts, strict=True)), cell_of])
