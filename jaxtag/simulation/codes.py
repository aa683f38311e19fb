"""Writing paths as the codes of a data set."""

from collections.abc import Sequence

import numpy as np

from jaxtag.design.follow_up import spelled
from jaxtag.engine.paths import MISSED, Paths
from jaxtag.engine.structure import Structure
from jaxtag.likelihoods.process import Process
from jaxtag.simulation.releases import first_codes


def symbols_of(process: Process) -> tuple[str, ...]:
    """All that a new history can show."""
    return tuple(dict.fromkeys([*process.codes, *process.reports, MISSED]))


def as_codes(structure: Structure, paths: Paths) -> np.ndarray:
    """[paths, columns] whole histories, as indices into `symbols_of` the process."""
    events = structure.events
    process = events.process
    population = structure.population
    symbols = symbols_of(process)

    def indices(wanted: Sequence[str]) -> np.ndarray:
        return np.array([symbols.index(each) if each in symbols else 0 for each in wanted], dtype=np.uint8)

    if population.follow_up is not None:
        # A death that is found with no report has the usual symbol.
        deaths = np.where(events.is_final, indices((*process.reports, "1"))[events.report], 0)
        return spelled(population.data, population.follow_up, paths.animal, deaths[paths.events], symbols)

    count = len(paths.animal)
    live = np.zeros((count, population.steps + 1), dtype=np.uint8)
    live[:, 1:] = indices((*process.codes, MISSED))[events.code][paths.events.T]
    live[np.arange(count), paths.start] = indices(process.codes)[first_codes(structure, paths)]
    if process.layout == "LLLL":
        return live
    reports = indices((*process.reports, MISSED))[events.report][paths.events.T]
    return np.stack([live[:, :-1], reports], axis=2).reshape(count, -1)
