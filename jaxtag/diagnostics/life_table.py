"""Observed and expected deaths among animals of known fate, which take the place of an m-array.

A row is a group, and a column an interval. The last column has the animal-intervals that were survived. A nest that
failed between two visits is shared among those days by the chance that it failed on each, and is at risk until then.
"""

import numpy as np
import pandas as pd

from jaxtag.diagnostics.cohorts import groups_of
from jaxtag.diagnostics.m_array import Counts, MArray
from jaxtag.diagnostics.samples import Entries, Sample, entries_of
from jaxtag.engine.structure import Structure
from jaxtag.formulas.levels import label


def table_of(structure: Structure, new_apart: bool = False) -> MArray:
    """The table of counts that suits a study."""
    return LifeTable(structure) if structure.events.process.followed else MArray(structure, new_apart)


class LifeTable(MArray):
    """The rows and columns for a structure's study, and the counts in them for any data sets of that study."""

    def __init__(self, structure: Structure) -> None:
        # Simulated animals may be at risk for longer than the real ones were.
        self.structure, population = structure, structure.as_planned.population
        assert population.follow_up is not None
        self._at_risk, self.steps = population.follow_up.at_risk, population.steps
        self.group_of, self.groups = groups_of(structure)
        self.row_group, self.shape = np.arange(len(self.groups)), (len(self.groups), population.steps + 1)
        times = [int(time) if time.is_integer() else time for time in population.encounters.times[:-1].tolist()]
        self.columns = pd.Index([*times, "survived"], dtype=object, name="deaths at time")
        labels = self.groups.astype(object).map(label)
        self.index = pd.MultiIndex.from_frame(labels) if labels.shape[1] else pd.Index(["all"], name="group")

    @property
    def exists(self) -> np.ndarray:
        """[rows, columns] false where no animal of a group can be at risk."""
        at_risk = [np.bincount(self.group_of, each, len(self.groups)) > 0 for each in self._at_risk]
        return np.column_stack([*at_risk, np.ones(len(self.groups), dtype=bool)])

    def _counts(self, sample: Sample, coef: np.ndarray) -> Counts:
        events, entries = self.structure.events, entries_of(self.structure, sample, coef)
        nodes, size = entries.nodes, entries.size.reshape(-1, entries.nodes).sum(axis=1)
        member, paths = entries.member[::nodes] // nodes, entries.paths.take(np.arange(0, len(entries.size), nodes))
        step = np.arange(len(paths.events))[:, None]
        active = (paths.start <= step) & (step < paths.end)
        at_risk = active & self._at_risk[:, paths.animal]
        hazard = self._hazards(entries, at_risk)

        died = (active & events.is_final[paths.events]).any(axis=0)
        doubtful = died & active & (step >= np.max(step * paths.captures(events)[:-1], axis=0))
        lived = np.cumprod(np.vstack([np.ones(len(died)), 1 - (hazard * doubtful)[:-1]]), axis=0)
        deaths = np.maximum(lived * hazard, 1e-300) * doubtful
        deaths /= np.where(died, deaths.sum(axis=0), 1)
        exposure = at_risk * (1 - np.cumsum(deaths, axis=0) + deaths)

        def tabulated(dying: np.ndarray) -> np.ndarray:
            row = member * self.shape[0] + self.group_of[paths.animal]
            columns = [*dying, (exposure - dying).sum(axis=0)]
            sums = [np.bincount(row, size * each, len(coef) * self.shape[0]) for each in columns]
            return np.maximum(np.column_stack(sums), 0).reshape(len(coef), *self.shape)

        return Counts(tabulated(deaths), tabulated(exposure * hazard))

    def _hazards(self, entries: Entries, at_risk: np.ndarray) -> np.ndarray:
        """[steps, paths] the chance of dying in each step, for an animal that starts it alive."""
        structure, paths, member, tables = self.structure, entries.paths, entries.member, entries.mixture.tables
        at_risk = at_risk.repeat(entries.nodes, axis=1)
        hazards: np.ndarray = np.zeros(at_risk.shape)
        for step, rows in enumerate(map(np.flatnonzero, at_risk)):
            alive = np.ones(len(rows), dtype=bool)
            situations = structure.situations(paths.animal[rows], step, alive, ~alive)
            own = [table[member[rows], each].T for table, each in zip(tables, situations, strict=True)]
            for each in structure.events.process.transitions(structure.wiring.name(own)):
                hazards[step, rows] += each.probability * (each.report > 0) * (paths.initial_state[rows] == each.origin)
        if entries.nodes == 1:
            return hazards
        # The frail die first, so those that are left weigh the nodes differently at each step.
        hazards = hazards.reshape(len(hazards), -1, entries.nodes)
        alive = np.cumprod(np.concatenate([0 * hazards[:1] + entries.mixture.weights, 1 - hazards[:-1]]), axis=0)
        return np.sum(alive * hazards, axis=2) / np.maximum(alive.sum(axis=2), 1e-300)
