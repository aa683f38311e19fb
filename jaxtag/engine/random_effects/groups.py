"""The animals of a structure as the arrays of `integral`: merged where they are alike, and in blocks by release."""

from itertools import compress

import numpy as np
import pandas as pd

from jaxtag.design.distinct import distinct
from jaxtag.design.latent import group_column
from jaxtag.design.parameter_design import Table
from jaxtag.engine.cells.objective import Predictor
from jaxtag.engine.first_capture import membership
from jaxtag.engine.random_effects.integral import Arrays, Caught, Scheme, Source, gathered
from jaxtag.engine.random_effects.recursion import Met, Seen
from jaxtag.engine.random_effects.terms import Subset
from jaxtag.engine.structure import Structure
from jaxtag.engine.wiring import FIRST_STATE
from jaxtag.formulas.levels import label

_WIDTH = 128


def _padded(size: int) -> int:
    """The next of a few sizes, so that replicates of a study share a compiled program."""
    step = 1 << max(size.bit_length() - 3, 1)
    return size if size == 1 else -(-size // step) * step


def group_of(structure: Structure, name: str) -> tuple[np.ndarray, pd.Index]:
    """The level of each row of the data, and the levels."""
    codes, levels = pd.factorize(group_column(structure.population, name), sort=True)
    return codes, pd.Index(np.asarray(levels))


class Groups:
    """For the terms of one grouping. `of_row` is the group of each row of the data, and `place` its distinct animal."""

    def __init__(self, structure: Structure, subset: Subset) -> None:
        self.structure, self.subset, paths = structure, subset, structure.animals.paths
        wiring, data = structure.wiring, structure.population.data
        alone = bool(structure.latent and structure.latent.alone)
        self.scheme = Scheme(wiring, alone, bool((paths.initial_state >= len(wiring.process.states)).any()))
        level = np.zeros(len(data), dtype=int)
        if not alone:
            level, self.levels = group_of(structure, subset.terms[0].variable)
        kinds = (table.lookup.kind_of for table in structure.tables)
        number, firsts = distinct(
            [level, *kinds, paths.start, paths.end, paths.initial_state, *paths.events], len(data)
        )
        order = np.lexsort((paths.end[firsts], paths.start[firsts]))
        self.place, size = np.argsort(order)[number], _padded(-(-len(firsts) // _WIDTH)) * _WIDTH
        # Padding repeats the last animal, with a count of 0.
        self._rows = np.pad(firsts[order], (0, size - len(firsts)), mode="edge")
        self.of_row: np.ndarray = self.place if alone else level
        self.size = size if alone else _padded(len(self.levels))
        count = np.bincount(self.place, np.abs(data.freq), size)
        group = np.arange(size) if alone else level[self._rows]
        self.occupied = np.bincount(group, count, self.size) > 0
        self._kinds = structure.kinds_before_marking[1] if wiring.process.first_capture else np.zeros(1, dtype=int)
        self._kinds = np.pad(self._kinds, (0, _padded(len(self._kinds)) - len(self._kinds)), mode="edge")
        self.arrays = Arrays._make([self._sources(), self._seen(), *map(_blocks, (count, group)), self._caught()])

    def level_of(self, levels: pd.Index) -> np.ndarray:
        """The group of each of some levels; -1 for one that these data lack."""
        return pd.Index([label(each) for each in self.levels]).get_indexer([label(each) for each in levels])

    def _seen(self) -> Seen:
        paths, events = self.structure.animals.paths.take(self._rows), self.structure.events
        arrays = events.report[paths.events], events.code[paths.events], paths.start, paths.end, paths.initial_state
        report, code, start, end, root = (_blocks(each.astype(np.int32)) for each in arrays)
        return Seen._make([report, code, start, end, root, start.min(axis=1), end.max(axis=1)])

    def _caught(self) -> Caught | None:
        structure, paths = self.structure, self.structure.animals.paths
        if structure.wiring.process.first_capture is None:
            return None
        member, (kind, examples) = membership(structure.population), structure.kinds_before_marking
        freq, size = np.abs(structure.population.data.freq), len(self._kinds)
        counted = paths.start == np.arange(member.shape[1])[:, None], member @ paths.captures(structure.events) > 0
        first, ever = (np.array([np.bincount(kind, freq * row, size) for row in each]) for each in counted)
        return Caught._make([member, first, ever, np.arange(size) < len(examples)])

    def _by_step(self) -> list[np.ndarray]:
        """Each table's situations [steps or 1, animals]."""
        structure, events = self.structure, self.structure.events
        paths, found = structure.animals.paths.take(self._rows), []
        for step, event in enumerate(paths.events):
            caught, missed = paths.caught_before(step, events), events.code[event] == events.missed_code
            found.append(np.array(structure.situations(self._rows, step, caught, missed)))
        situations, steps = np.array(found), np.arange(len(found))[:, None]
        remedy = (
            "It is needed from an animal's first release to its recovery, its removal or the end of the study, whether "
            "or not the animal was caught. Fill it in."
        )
        lacking = np.asarray(((situations < 0).any(1) & (paths.start <= steps) & (steps < paths.end)).any(0))
        structure.population.data.refuse([(lacking[self.place], "a covariate that varies in time is missing", remedy)])
        return [
            np.maximum(table.lookup.table[table.lookup.kind_of[self._rows], 0].T if _is_constant(table) else own, 0)
            for table, own in zip(structure.tables, situations.swapaxes(0, 1), strict=True)
        ]

    def _sources(self) -> tuple[Source, ...]:
        structure, wiring, process = self.structure, self.structure.wiring, self.structure.wiring.process
        taken = wiring.taken_by(process.transition, process.observation, process.release)
        early = structure.situations_before_marking(self._rows) if process.first_capture else [None] * len(taken)
        kinds = structure.situations_before_marking(self._kinds) if process.first_capture else early
        sources = []
        for table, slot, span, used, steps, occasions, by_kind in zip(
            structure.tables, wiring.slots, structure.spans, taken, self._by_step(), early, kinds, strict=True
        ):
            indices = [
                _blocks(steps) if used and FIRST_STATE not in slot.names else None,
                None if occasions is None else _blocks(occasions),
                by_kind if self.scheme.alone else None,
            ]
            columns = np.arange(span.start, span.stop)
            kept = ~np.isin(columns, self.subset.columns)
            cells = table.cells_of(np.minimum(np.arange(_padded(table.situations)), table.situations - 1))
            rows = table.rows.take(cells)
            length = None if table.length is None else table.length[cells[:: table.components] // table.components]
            predictor = Predictor._make([rows.matrix[:, kept], rows.offset, rows.fixed, length])
            loadings = self._loadings(table, span)
            rest = [None if index is None else _all_but_values(table, loadings, index) for index in indices]
            sources.append(Source._make([predictor, columns[kept], *indices, *rest]))
        return tuple(sources)

    def _loadings(self, table: Table, span: slice) -> list[np.ndarray | None]:
        """For each term, what its effect is multiplied by in each of a table's cells."""
        terms = self.subset.terms
        own = [span.start <= (term.columns[0] if term.slot is None else term.slot) < span.stop for term in terms]
        if table.loadings is not None:
            columns = iter(table.loadings.T)
        else:
            columns = (table.rows.matrix[:, term.columns - span.start].sum(axis=1) for term in compress(terms, own))
        return [next(columns) if each else None for each in own]


def _is_constant(table: Table) -> bool:
    return table.lookup.table.shape[1:] == (1, 1)


def _blocks(values: np.ndarray) -> np.ndarray:
    """[..., animals] as [blocks, ..., width]."""
    return np.ascontiguousarray(np.moveaxis(values.reshape(*values.shape[:-1], -1, _WIDTH), -2, 0))


def _all_but_values(table: Table, loadings: list[np.ndarray | None], index: np.ndarray) -> Met | None:
    def met(cells: np.ndarray | None) -> np.ndarray | None:
        return None if cells is None else gathered(cells.reshape(table.situations, -1), index)

    if all(each is None for each in loadings):
        return None
    fixed = None if np.isnan(table.rows.fixed).all() else table.rows.fixed
    return Met._make([None, tuple(map(met, loadings)), met(fixed), met(table.length)])
