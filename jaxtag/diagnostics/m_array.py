"""Observed and expected counts of releases by next encounter: the m-array, of which a recovery matrix is one case.

A row is a group's releases on one occasion, with one code. A column is a capture with one code, or a report that ends
the history, in one step. The last column is for animals that have neither. Reports that do not end a history, such as
resightings, are summed over. Where the process models first captures, each session's unmarked animals have a row too.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtag.design.distinct import distinct
from jaxtag.design.population import Population
from jaxtag.diagnostics.cohorts import groups_of, kinds_of, periods_of
from jaxtag.diagnostics.first_captures import expected_first_captures
from jaxtag.diagnostics.samples import Entries, Sample, entries_of
from jaxtag.engine.filtering import Outcomes
from jaxtag.engine.paths import Paths
from jaxtag.engine.random_effects.averaging import node_count
from jaxtag.engine.structure import Structure
from jaxtag.errors import JaxtagError
from jaxtag.formulas.levels import label
from jaxtag.likelihoods.recovery import has_only_returns
from jaxtag.simulation.releases import first_codes

NEVER = "never"
_UNMARKED, _NEW, _OLD, _NEW_REPEAT, _OLD_REPEAT = _KINDS_OF_ROW = range(5)
_CELLS_AT_ONCE, _MOST_CELLS = 2_000_000, 20_000_000


class Counts(NamedTuple):
    """Each [data sets, rows, columns]."""

    observed: np.ndarray
    expected: np.ndarray


class _Waiting(NamedTuple):
    """Releases that have not been met again yet. The last axis of each array runs over them."""

    member: np.ndarray  # the data set
    row: np.ndarray
    animal: np.ndarray
    size: np.ndarray
    root: np.ndarray
    caught: np.ndarray
    belief: np.ndarray


class MArray:
    """The rows and columns for a structure's study, and the counts in them for any data sets of that study.

    With `new_apart`, the animals that were marked in an earlier `period` have rows of their own (`row_is_old`), and
    so have those that were caught earlier in the same one (`row_is_repeat`). Within a period the population is closed.
    """

    def __init__(self, structure: Structure, new_apart: bool = False) -> None:
        self._new_apart = new_apart
        self.structure, events, process = structure, structure.events, structure.events.process
        self.is_recovery, self.steps = has_only_returns(process), structure.population.steps
        self.group_of, self.groups = groups_of(structure)
        self._kind_of = kinds_of(structure)
        population, encounters = structure.population, structure.population.encounters
        self.times, self._session = encounters.times, population.session
        self.period, self.occasions = periods_of(structure), _occasion_labels(population)
        # First captures start on the first occasion, which closes a step before the first.
        self._lead = int(process.first_capture is not None)

        # Each event that ends a wait has a slot among the columns of its step: reports first, as they come first.
        reported = events.is_final & ~events.is_capture & (events.report > 0) & (events.report < events.missed_report)
        captured = events.is_capture & events.possible
        reports, codes = np.unique(events.report[reported]), np.unique(events.code[captured])
        self._slot = np.where(reported, np.searchsorted(reports, events.report), -1)
        self._slot[captured] = len(reports) + np.searchsorted(codes, events.code[captured])
        self._slots = len(reports) + len(codes)
        self._slot_of_code = len(reports) + np.searchsorted(codes, np.arange(len(process.codes)))
        # No capture occasion follows the last interval of live-dead pairs.
        width = (self._lead + self.steps) * self._slots - len(codes) * (process.layout == "LDLD")
        self.column_step, slot = np.divmod(np.arange(width) - self._lead * self._slots, self._slots)
        self.column_is_capture = slot >= len(reports)
        words = [_report_in_words(process.reports[each], population) for each in reports]
        words += [process.codes[each] if len(codes) > 1 else "" for each in codes]
        when = [self.occasions[each] for each in self.column_step + self.column_is_capture]
        named = [f"{label(time)} {words[each]}".strip() for time, each in zip(when, slot, strict=True)]
        self.columns = pd.Index([*(when if self._slots == 1 else named), NEVER], dtype=object, name="next encounter")

        self._hidden = bool((events.reveals[captured] < 0).any())

        # The rows are those that the real data have; a simulated release in any other is not counted.
        paths = structure.animals.paths
        marked = [self._releases(paths, step)[1] for step in range(self.steps)]
        keys = np.unique(np.concatenate(marked + [self._unmarked(paths)] * self._lead))
        self._row_of = np.full(np.prod(self._key_sizes), -1)
        self._row_of[keys] = np.arange(len(keys))
        self.row_group, code, occasion, kind = np.unravel_index(keys, self._key_sizes)
        self.row_is_unmarked, self.row_is_repeat = kind == _UNMARKED, kind >= _NEW_REPEAT
        self.row_is_old = np.isin(kind, (_OLD, _OLD_REPEAT))
        self.row_step = occasion - self.row_is_unmarked
        # The new and old rows of one release share a number.
        self.row_release = np.unique(keys - kind + np.minimum(kind, _NEW), return_inverse=True)[1]
        labels = {name: [label(value) for value in column.take(self.row_group)] for name, column in self.groups.items()}
        arrays, names = list(labels.values()), list(labels)
        if len(process.codes) > 2:
            arrays, names = [*arrays, [process.codes[each] for each in code]], [*names, "released as"]
        unmarked = [f"unmarked {label(_plain(time))}" if population.sessions else "unmarked" for time in self.times]
        releases = [(self.occasions if each else unmarked)[at] for at, each in zip(occasion, kind, strict=True)]
        released = pd.Index(releases, name="release")
        self.index = pd.MultiIndex.from_arrays([*arrays, released], names=[*names, "release"]) if arrays else released
        self.shape = len(keys), width + 1
        if len(keys) * width > _MOST_CELLS:
            raise JaxtagError(f"the m-array would have {len(keys) * width:,} cells. Pool occasions, groups or strata.")

    @property
    def lag(self) -> np.ndarray:
        """[rows, columns - 1] steps from the release: 0 on the main diagonal, and negative below it."""
        return self.column_step - self.row_step[:, None]

    @property
    def exists(self) -> np.ndarray:
        """[rows, columns] false below the diagonal, and for the unmarked outside their session."""
        marked, own = ~self.row_is_unmarked[:, None], self._session[self.row_step + 1, None]
        return np.hstack([(self.lag >= 0) & (marked | (own == self._session[self.column_step + 1])), marked])

    @property
    def rows_are_uniform(self) -> bool:
        """Whether the model treats all the animals of a group that are first released together alike."""
        paths = self.structure.animals.paths
        plain, fine = (
            len(distinct([self.group_of, paths.start, *more], len(paths.start))[1]) for more in ([], [self._kind_of])
        )
        return plain == fine

    def captured_as(self, paths: Paths) -> np.ndarray:
        """[occasions, paths] the place among the process's codes of each capture, and 0 where there is none."""
        events = self.structure.events
        code = np.pad(events.code[paths.events], ((1, 0), (0, 0)))
        code[paths.start, np.arange(len(paths.start))] = first_codes(self.structure, paths)
        return code * paths.captures(events)

    def frame(self, values: np.ndarray) -> pd.DataFrame:
        """Labels on an array [rows, columns]."""
        return pd.DataFrame(values, index=self.index, columns=self.columns)

    @property
    def _key_sizes(self) -> tuple[int, ...]:
        """A row's key numbers its group, code, occasion and kind."""
        return len(self.groups), len(self.structure.events.process.codes), self.steps + 1, len(_KINDS_OF_ROW)

    def _key(self, animal: np.ndarray, code: np.ndarray, occasion: Any, kind: Any) -> np.ndarray:
        return np.ravel_multi_index((self.group_of[animal], code, occasion, kind), self._key_sizes)

    def _unmarked(self, paths: Paths) -> np.ndarray:
        """The key of the row in which each path has its first capture."""
        opening = np.searchsorted(self._session, self._session[paths.start])
        return self._key(paths.animal, first_codes(self.structure, paths), opening, _UNMARKED)

    def _releases(self, paths: Paths, step: int) -> tuple[np.ndarray, np.ndarray]:
        """The paths that are released at the start of a step, and the key of each one's row."""
        events = self.structure.events
        which = np.flatnonzero((paths.start <= step) & (step < paths.end) & paths.caught_before(step, events))
        animal = paths.animal[which]
        first_code = first_codes(self.structure, paths)[which]
        code = np.where(paths.start[which] == step, first_code, events.code[paths.events[step - 1, which]])
        if not self._new_apart:
            return which, self._key(animal, code, step, _NEW)
        opening, start = np.searchsorted(self.period, self.period[step]), paths.start[which]
        earlier = events.is_capture[paths.events[max(opening - 1, 0) : max(step - 1, 0), which]].any(axis=0)
        kind = np.where(start < step, _NEW_REPEAT, _NEW)
        return which, self._key(
            animal, code, step, np.where(start < opening, np.where(earlier, _OLD_REPEAT, _OLD), kind)
        )

    def counts(self, sample: Sample, coef: np.ndarray) -> Counts:
        """For each data set at its own coefficients [data sets, coefficients]."""
        size = max(self.shape[0] * self.shape[1], sample.counts.nnz // len(coef) * self.steps)
        size *= node_count(self.structure)
        most = max(1, _CELLS_AT_ONCE // size)
        parts = [
            self._counts(Sample(sample.paths, sample.counts[first : first + most]), coef[first : first + most])
            for first in range(0, len(coef), most)
        ]
        return Counts(*(np.concatenate(each) for each in zip(*parts, strict=True)))

    def _counts(self, sample: Sample, coef: np.ndarray) -> Counts:
        events, entries = self.structure.events, entries_of(self.structure, sample, coef)
        member, count, paths = entries.member, entries.size, entries.paths
        # One spare row takes the releases that have none.
        observed, expected = np.zeros((2, len(coef) * entries.nodes, self.shape[0] + 1, self.shape[1]))
        released, row = np.zeros(observed.shape[:2]), np.full(len(count), -1)
        belief = np.zeros((len(events.process.states), len(count)))
        waiting = None
        for step, happened in enumerate(paths.events):
            new, keys = self._releases(paths, step)
            row[new] = self._row_of[keys]
            np.add.at(released, (member[new], row[new]), count[new])
            is_first = paths.start == step
            root = np.where(
                is_first, paths.initial_state, -1 if self._hidden else events.reveals[paths.events[step - 1]]
            )
            everyone = _Waiting(member, row, paths.animal, count, root, paths.caught_before(step, events), belief)
            fresh = self._merged(_take(everyone, new))
            both = zip(waiting or _take(fresh, new[:0]), fresh, strict=True)
            waiting = self._expect(expected, entries, step, _Waiting._make(np.concatenate(each, -1) for each in both))

            active = np.flatnonzero((paths.start <= step) & (step < paths.end))
            met = active[self._slot[happened[active]] >= 0]
            np.add.at(observed, (member[met], row[met], self._column(step, self._slot[happened[met]])), count[met])
            if (self._hidden or entries.nodes > 1) and len(active):
                # A capture leaves doubt of the state, or of the animal's effects, so its whole past matters.
                possible = _outcomes(entries, step, _take(everyone, active))
                chosen = np.searchsorted(possible.events, happened[active])
                belief[:, active] = possible.filtered_probs[chosen, :, np.arange(len(active))].T
                if entries.nodes > 1:
                    chance = np.ones(len(count))
                    chance[active] = possible.probability[chosen, np.arange(len(active))]
                    count = entries.reweighted(count, chance)
        for array in (observed, expected):
            array[..., -1] = released - array.sum(axis=-1)
        if self._lead:
            self._add_first_captures(observed, expected, entries)
        observed, expected = (each.reshape(len(coef), -1, *each.shape[1:]).sum(axis=1) for each in (observed, expected))
        return Counts(np.maximum(observed[:, :-1], 0), expected[:, :-1])

    def _column(self, step: Any, slot: Any) -> Any:
        return (self._lead + step) * self._slots + slot

    def _add_first_captures(self, observed: np.ndarray, expected: np.ndarray, entries: Entries) -> None:
        member, paths = entries.member, entries.paths
        row, slot = self._row_of[self._unmarked(paths)], self._slot_of_code[first_codes(self.structure, paths)]
        np.add.at(observed, (member, row, self._column(paths.start - 1, slot)), entries.size)
        which, counts = expected_first_captures(entries, row)
        columns = self._column(np.arange(-1, self.steps), slot[which, None])
        np.add.at(expected, (member[which, None], row[which, None], columns), counts)

    def _merged(self, each: _Waiting) -> _Waiting:
        """The future is linear in the belief, so releases of one kind go on as one, with their mean belief."""
        number, firsts = distinct([each.member, each.row, self._kind_of[each.animal], each.root], len(each.row))
        size = np.bincount(number, each.size, len(firsts))
        belief = np.array([np.bincount(number, each.size * state, len(firsts)) for state in each.belief])
        return _take(each, firsts)._replace(size=size, belief=belief / np.maximum(size, 1e-300))

    def _expect(self, expected: np.ndarray, entries: Entries, step: int, waiting: _Waiting) -> _Waiting:
        """Add the encounters that are expected in one step, and give those who still wait."""
        if not len(waiting.row):
            return waiting
        possible = _outcomes(entries, step, waiting)
        unknown = np.unique(waiting.animal[~possible.probability.any(axis=0)])
        remedy = "Expected counts need it to the end of the study, even for an animal that died. Fill it in."
        self.structure.population.data.refuse([(unknown, "a covariate that varies in time is missing", remedy)])
        slot = self._slot[possible.events]
        for index in np.flatnonzero(slot >= 0):
            place = (waiting.member, waiting.row, self._column(step, slot[index]))
            np.add.at(expected, place, waiting.size * possible.probability[index])
        unmet = possible.probability[slot < 0]
        share = unmet.sum(axis=0)
        belief = np.einsum("ea,esa->sa", unmet, possible.filtered_probs[slot < 0]) / np.where(share == 0, 1, share)
        none = np.zeros(len(share), dtype=bool)
        later = waiting._replace(size=waiting.size * share, root=none - 1, caught=none, belief=belief)
        return _take(later, np.flatnonzero(share != 0))


def _outcomes(entries: Entries, step: int, each: _Waiting) -> Outcomes:
    return entries.outcomes(step, each.member, each.animal, each.caught, each.root, each.belief)


def _take(waiting: _Waiting, which: np.ndarray) -> _Waiting:
    return _Waiting._make(array[..., which] for array in waiting)


def _report_in_words(symbol: str, population: Population) -> str:
    kinds = population.data.kinds
    if kinds is not None:
        return " ".join(filter(None, kinds.split(symbol, population.data.symbols)))
    return {"1": "dead", "3": "let go"}.get(symbol, symbol)


def _occasion_labels(population: Population) -> list[Any]:
    """The times; or with sessions, such as "2011/2" for the second occasion of the session of 2011."""
    times = [_plain(time) for time in population.encounters.times]
    if not population.sessions:
        return times
    return [f"{label(time)}/{visit + 1}" for time, visit in zip(times, population.visit, strict=True)]


def _plain(time: float) -> int | float:
    return int(time) if float(time).is_integer() else float(time)
