"""What new data keep of a study: its releases and its rates of removal. None of it depends on the parameters."""

import numpy as np

from jaxtag.design.distinct import codes_of, distinct
from jaxtag.engine.paths import Paths
from jaxtag.engine.structure import Structure
from jaxtag.numerics import TINY


def never_released(structure: Structure) -> np.ndarray:
    """[rows] the animals that were removed at their first capture."""
    paths = structure.animals.paths
    return (structure.population.data.freq < 0) & (paths.end == paths.start)


def planned_paths(structure: Structure) -> Paths:
    """The path that each row of the data would have if it were watched for as long as planned, and never seen again.

    Where the process models the first code, that is still to come: the initial state stands for a first code of 0.
    """
    paths = structure.animals.paths
    if structure.events.models_first_event:
        paths = paths._replace(initial_state=np.full(len(paths.start), len(structure.events.process.states)))
    end = paths.end if structure.events.process.followed else structure.population.steps
    return paths._replace(end=np.where(never_released(structure), paths.start, end), events=structure.animals.missed)


def first_codes(structure: Structure, paths: Paths) -> np.ndarray:
    """[paths] the process's code for the first capture of each whole history; 0 if that is still to be drawn."""
    events = structure.events
    if events.models_first_event:
        return events.first_code(paths.initial_state)
    population = structure.population
    codes = list(events.process.codes)
    # Any other symbol is a count of sightings.
    code_of = np.array([codes.index(symbol) if symbol in codes else 1 for symbol in population.data.symbols])
    return code_of[population.encounters.live[paths.animal, structure.animals.paths.start[paths.animal]]]


def release_kinds(structure: Structure, by_session: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """A number for each row of the data, shared by rows that differ only in their fates; and a row of each kind.

    `by_session` counts the occasion of marking within a session as part of the fate.
    """
    data = structure.population.data
    start = structure.animals.paths.start
    missed = structure.animals.missed
    columns = [structure.entry_period[start]] if by_session else [start, never_released(structure)]
    columns.append(first_codes(structure, planned_paths(structure)))
    columns.append(data.initial_age)
    columns.extend(missed[np.ptp(missed, axis=1) > 0])
    columns.extend(table.lookup.kind_of for table in structure.animals.inputs.values())
    columns.extend(codes_of(column) for _, column in data.covariates.items())
    return distinct(columns, len(data))


def removal_rates(structure: Structure) -> np.ndarray:
    """[steps] the share of the animals recaptured at the end of each step that were not released again."""
    paths = structure.animals.paths
    freq = structure.population.data.freq
    steps = structure.population.steps
    is_removed = (freq < 0) & (paths.end > paths.start)
    if not is_removed.any():
        return np.zeros(steps)
    removed = np.bincount(paths.end[is_removed] - 1, -freq[is_removed], steps)
    recaptured = structure.events.is_capture[paths.events] @ np.abs(freq)
    return removed / np.maximum(recaptured, TINY)


def removal_rates_at_marking(structure: Structure) -> np.ndarray:
    """[occasions] the share of the animals first caught on each occasion that were never released."""
    start = structure.animals.paths.start
    animals = np.abs(structure.population.data.freq)
    occasions = structure.population.steps + 1
    removed = np.bincount(start, np.where(never_released(structure), animals, 0), occasions)
    return removed / np.maximum(np.bincount(start, animals, occasions), TINY)
