"""The tree of histories, grown one step at a time by the forward filter.

A branch is a history so far, with P(state | history). The filter gives each event's probability from that, and each
event that is chosen makes a new branch. Enumeration chooses every event that is possible, and simulation those that
some animal draws. A branch stores only its last event, so a step costs the same however long the study is.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from jaxtag.engine.filtering import Outcomes, first_events, outcomes
from jaxtag.engine.paths import Paths
from jaxtag.engine.structure import Structure

Record = TypeVar("Record", bound=tuple)


def concatenate(records: Sequence[Record]) -> Record:
    """Named tuples of arrays, joined along their last axis."""
    return type(records[0])(*(np.concatenate(arrays, axis=-1) for arrays in zip(*records, strict=True)))


class Roots(NamedTuple):
    """Where branches begin. Each array is [roots]."""

    animal: np.ndarray  # the row of the data that gives the covariates
    start: np.ndarray
    planned_end: np.ndarray  # the end of a path on which nothing final happens
    initial_state: np.ndarray
    caught: np.ndarray  # whether it begins with a capture
    label: np.ndarray  # a number of the caller's own

    @classmethod
    def of(cls, planned: Paths) -> Self:
        return cls(
            animal=planned.animal,
            start=planned.start,
            planned_end=planned.end,
            initial_state=planned.initial_state,
            caught=planned.caught,
            label=np.zeros(len(planned.animal), dtype=int),
        )

    def take(self, rows: Any) -> "Roots":
        return Roots(*(array[rows] for array in self))

    def with_first_codes(self, rows: np.ndarray, code: np.ndarray) -> "Roots":
        """Some of them, each with a code that `HistoryTree.first_code_probs` gave a chance."""
        return self.take(rows)._replace(initial_state=self.initial_state[rows] + code)


class Branches(NamedTuple):
    """Histories under way."""

    root: np.ndarray  # [branches] an index into the tree's roots
    place: np.ndarray  # [branches] its place among those that its last step made; -1 before its first step
    event: np.ndarray  # [branches] that of its last step; 0 before its first step
    probability: np.ndarray  # [branches] given its root
    filtered_probs: np.ndarray  # [states, branches]

    def take(self, rows: Any) -> "Branches":
        return Branches(*(array[..., rows] for array in self))

    def leaves(self, rows: Any, end: Any) -> "Leaves":
        """Some of the branches, ended on an occasion."""
        root = self.root[rows]
        return Leaves(
            root=root, place=self.place[rows], end=np.full(len(root), end), probability=self.probability[rows]
        )


class Leaves(NamedTuple):
    """Branches that have ended. Each array is [leaves]."""

    root: np.ndarray
    place: np.ndarray
    end: np.ndarray
    probability: np.ndarray


class HistoryTree:
    """Call `plant` at any time, and `extend` once for each step of the study, in order."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.roots = Roots.of(structure.animals.paths.take(np.arange(0)))
        # For each step, the `place` of the parent of each branch that it made, and the event.
        self._parents: list[np.ndarray] = []
        self._events: list[np.ndarray] = []

    def plant(self, roots: Roots) -> Branches:
        """A branch for each of some new roots."""
        first = len(self.roots.animal)
        count = len(roots.animal)
        self.roots = concatenate([self.roots, roots])
        return Branches(
            root=np.arange(first, first + count),
            place=np.full(count, -1),
            event=np.zeros(count, dtype=int),
            probability=np.ones(count),
            filtered_probs=np.zeros((len(self.structure.events.process.states), count)),
        )

    def first_code_probs(self, table_values: Sequence[Any], roots: Roots) -> np.ndarray:
        """[roots, codes] for those whose first code is still to come. Any other has a 1 for the code 0."""
        is_open = roots.initial_state == len(self.structure.events.process.states)
        if not is_open.any():
            return np.ones((len(is_open), 1))
        probs = first_events(self.structure, table_values, roots.animal, roots.start).sum(axis=1).T
        return np.where(is_open[:, None], probs, np.arange(probs.shape[1]) == 0)

    def animal(self, branches: Branches) -> np.ndarray:
        return self.roots.animal[branches.root]

    def caught(self, branches: Branches) -> np.ndarray:
        """Whether each was captured on the occasion that it has reached."""
        is_capture = self.structure.events.is_capture
        return np.where(branches.place < 0, self.roots.caught[branches.root], is_capture[branches.event])

    def outcomes(self, table_values: Sequence[Any], branches: Branches) -> Outcomes:
        """All that can happen to the branches in the next step."""
        return outcomes(
            self.structure,
            table_values,
            len(self._events),
            self.animal(branches),
            self.caught(branches),
            np.where(branches.place < 0, self.roots.initial_state[branches.root], -1),
            branches.filtered_probs,
        )

    def extend(self, branches: Branches, possible: Outcomes, rows: np.ndarray, choice: np.ndarray) -> Branches:
        """Take the next step: new branch i is branch rows[i], followed by outcome choice[i]."""
        event = possible.events[choice]
        self._parents.append(branches.place[rows])
        self._events.append(event)
        return Branches(
            root=branches.root[rows],
            place=np.arange(len(rows)),
            event=event,
            probability=branches.probability[rows] * possible.probability[choice, rows],
            filtered_probs=possible.filtered_probs[choice, :, rows].T,
        )

    def is_over(self, branches: Branches) -> np.ndarray:
        """Whether nothing more can be seen of each branch that the last step made."""
        is_final = self.structure.events.is_final
        return is_final[branches.event] | (self.roots.planned_end[branches.root] <= len(self._events))

    def paths(self, leaves: Leaves) -> Paths:
        """The events of each leaf, traced back to its root."""
        roots = self.roots.take(leaves.root)
        events = self.structure.animals.missed[:, roots.animal]
        place = leaves.place.copy()
        for step in reversed(range(len(self._events))):
            rows = np.flatnonzero((step < leaves.end) & (place >= 0))
            events[step, rows] = self._events[step][place[rows]]
            place[rows] = self._parents[step][place[rows]]
        return Paths(
            animal=roots.animal,
            start=roots.start,
            end=leaves.end,
            initial_state=roots.initial_state,
            caught=roots.caught,
            events=events,
        )
