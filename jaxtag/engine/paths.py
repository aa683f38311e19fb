"""Histories as sequences of events, which is the form that the engine works in."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxtag.data import Histories, Recoveries
from jaxtag.data.encounters import family_for
from jaxtag.data.nests import Nests
from jaxtag.design.follow_up import FollowUp
from jaxtag.design.population import Population
from jaxtag.engine.events import Events
from jaxtag.errors import JaxtagError, JaxtagWarning
from jaxtag.likelihoods.process import Process

MISSED = "."
# The initial state of a path of one step that is only an aside: its probability is that of its report, given survival.
SURVIVOR = -2


class Paths(NamedTuple):
    """Histories, or stretches of them. Only the events of steps start to end - 1 count."""

    animal: np.ndarray  # [paths] the row of the data that gives the covariates and the cohort
    start: np.ndarray  # [paths]
    end: np.ndarray  # [paths]
    initial_state: np.ndarray  # [paths] or, where a first code leaves it in doubt, the number of states + that code
    caught: np.ndarray  # [paths] whether the path starts with a capture
    events: np.ndarray  # [steps, paths]

    def take(self, rows: np.ndarray) -> "Paths":
        return Paths(*(array[..., rows] for array in self))

    def under_way(self, step: int) -> np.ndarray:
        """The paths that take a step."""
        return np.flatnonzero((self.start <= step) & (step < self.end))

    def asides(self, events: Events) -> np.ndarray:
        """[steps, paths] where a report is a factor of its own, since that step's or a later event proves survival."""
        found = np.zeros(self.events.shape, dtype=bool)
        seen_later = self.initial_state == SURVIVOR
        seen = events.blank != np.arange(len(events.blank))
        reported = events.report != events.missed_report
        for step in reversed(range(len(found) * events.has_asides)):
            event = self.events[step]
            active = (self.start <= step) & (step < self.end)
            found[step] = active & reported[event] & (seen_later | events.is_capture[event])
            seen_later |= active & seen[event]
        return found

    def caught_before(self, step: int, events: Events, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Whether each path was captured on the occasion that opens the step."""
        return np.where(self.start[rows] == step, self.caught[rows], events.is_capture[self.events[step - 1, rows]])

    def captures(self, events: Events) -> np.ndarray:
        """[steps + 1, paths] whether each path has a capture on each occasion."""
        occasion = np.arange(len(self.events) + 1)[:, None]
        again = np.pad(events.is_capture.take(self.events), ((1, 0), (0, 0))) & (self.start < occasion)
        return (again & (occasion <= self.end)) | ((occasion == self.start) & self.caught)


def observed_paths(population: Population, events: Events) -> Paths:
    """A path for each row of the data. Refuses symbols that the process cannot mean."""
    data = population.data
    encounters = population.encounters
    process = events.process
    rows = len(data)
    if population.follow_up is not None:
        return _followed_paths(population, population.follow_up, events)
    if population.layout == "LLLL" and data.likely_layout == "LDLD":
        warnings.warn(
            f"{data.source} looks like live-dead pairs (LDLD), but this model reads every column as a capture "
            'occasion. If that is right, read the data with layout="LLLL"; if not, use a family for dead recoveries.',
            JaxtagWarning,
            stacklevel=2,
        )
    codes = _translate(population, encounters.live, process.codes, "on a capture occasion", events)
    if encounters.reports is None:
        happened = codes[1:]
    else:
        reports = _translate(population, encounters.reports, process.reports, "between occasions", events)
        happened = events.number(reports, np.vstack([codes[1:], np.full((1, rows), events.missed_code, events.dtype)]))

    if process.first_capture is not None:
        remedy = "Animals that were never seen have no such record. Write 0, and fix capture at 0 for that occasion."
        data.refuse([((codes == events.missed_code).any(axis=0), "a history has a '.'", remedy)])
    start = encounters.first.astype(np.int32)
    initial_state = events.initial_state[codes[start, np.arange(rows)]]
    end = np.where(data.freq < 0, encounters.last, population.steps).astype(np.int32)
    impossible = np.zeros(rows, dtype=bool)
    finished = np.zeros(rows, dtype=bool)
    seen = events.blank != np.arange(len(events.blank))
    for step, column in enumerate(happened):
        column *= step >= start
        if events.is_final.any() or not events.possible.all():
            active = (step >= start) & (step < end)
            impossible |= (active & ~events.possible[column]) | (finished & seen[column])
            finished |= (ends := active & events.is_final[column])
            end[ends] = step + 1
    recaptures = "Use a family for live and dead encounters together, or leave the recaptures out."
    data.refuse(
        [
            (
                initial_state < 0,
                "the code at first release does not tell the animal's state",
                "Correct it, or give the process `initial` probabilities or a release function that allow for it.",
            ),
            (
                impossible,
                "the history cannot happen in this family" if population.recaptures else "an animal is captured again",
                "Correct it, or choose a family that allows it." if population.recaptures else recaptures,
            ),
        ]
    )
    return _from_release(start, end, initial_state, happened)


def _from_release(start: np.ndarray, end: np.ndarray, initial_state: np.ndarray, happened: np.ndarray) -> Paths:
    return Paths(
        animal=np.arange(len(start)),
        start=start,
        end=end,
        initial_state=initial_state,
        caught=np.ones(len(start), dtype=bool),
        events=happened,
    )


def _followed_paths(population: Population, follow_up: FollowUp, events: Events) -> Paths:
    """An animal is alive at every check but the one that finds it dead. A nest's failure has no report to date it."""
    encounters = population.encounters
    process = events.process
    start, end, died, _, checked = follow_up
    dead = np.flatnonzero(died)
    is_dated = not isinstance(population.data, Nests)
    alive = events.number(0 if is_dated else events.missed_report, 1)
    happened = np.where(checked, events.dtype.type(alive), events.unobserved)
    happened[end[dead] - 1, dead] = events.number(events.missed_report, 0)
    if is_dated:
        assert encounters.reports is not None
        _translate(population, encounters.live, process.codes, "at the start of an interval", events)
        reports = _translate(population, encounters.reports, process.reports, "within an interval", events)
        happened[end[dead] - 1, dead] = events.number(reports[end[dead] - 1, dead], 0)
    if not 0 <= events.initial_state[1] < len(process.states):
        raise JaxtagError("in a followed process, exactly one state must show the code '1'.")
    return _from_release(start, end, np.full(len(start), events.initial_state[1]), happened)


def counts_sightings(data: Histories, process: Process) -> bool:
    """Whether the digits of a wide table are counts, to a family that knows only seen and not seen.

    A table whose highest digit is 2 is left out, since 2 is a usual code for a death.
    """
    only_seen = process.layout == "LLLL" and tuple(process.codes) == ("0", "1")
    return only_seen and data.remarks.maybe_counts and not set(data.symbols) <= set("012.")


def _translate(
    population: Population, columns: np.ndarray, allowed: Sequence[str], where: str, events: Events
) -> np.ndarray:
    """The data's codes [rows, occasions] as the process's [occasions, rows]."""
    known = [*allowed, MISSED]
    symbols = population.data.symbols
    if counts_sightings(population.data, events.process):
        symbols = tuple(symbol if symbol in known else "1" for symbol in symbols)
    foreign = [index for index, symbol in enumerate(symbols) if symbol not in known]
    if found := [index for index in foreign if (columns == index).any()]:
        named = [symbols[index] for index in found]
        other = family_for(named)
        remedy = f"This family reads {population.layout} histories, and allows {', '.join(known)} there. "
        if named[0][0].isalpha() and (population.data.kinds or isinstance(population.data, Recoveries)):
            remedy += "To pool the kinds or the strata of the returns, read the data without `kind` or `stratum`."
        else:
            remedy += "Correct the code" + (f", or use {other}." if other else ", or check the family.")
        if population.data.remarks.maybe_counts:
            remedy += " If the numbers count sightings, read the data with counts=True."
        wrong = f"a history has {' or '.join(map(repr, named[:6]))} {where}"
        population.data.refuse([(np.isin(columns, found).any(axis=1), wrong, remedy)])
    table = np.array([known.index(symbol) if symbol in known else 0 for symbol in symbols], dtype=events.dtype)
    return table[np.ascontiguousarray(columns.T)]
