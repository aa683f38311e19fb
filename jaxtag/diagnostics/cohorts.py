"""Which animals are compared with which: the groups of a table, and the cohorts of the saturated model."""

import numpy as np

from jaxtag.design.distinct import distinct
from jaxtag.diagnostics.groups import Groups, groups_in
from jaxtag.engine.structure import Structure
from jaxtag.simulation.releases import planned_paths


def groups_of(structure: Structure) -> Groups:
    """The data's groups, with the numeric classes that the model uses."""
    population = structure.population
    used = {column for design in structure.designs for name in design.variables for column in population.columns(name)}
    return groups_in(population.data, used)


def is_closed(structure: Structure) -> bool:
    """Whether the model has one population throughout, to which nothing happens between occasions."""
    acts_between = any(design.parameter.at == "interval" for design in structure.designs)
    return structure.events.process.first_capture is not None and not acts_between


def strata_of(structure: Structure) -> tuple[str, ...]:
    """Those between which the model's animals move, if they do."""
    moves = structure.by_name.get("Psi")
    return () if moves is None else tuple(map(str, moves[0].parameter.by.get("tostratum", ())))


def stratum_of_code(structure: Structure) -> np.ndarray:
    """[codes] the place in `strata_of` of the stratum that each code shows, before any marks; -1 if it shows none."""
    places = {name: place for place, name in enumerate(strata_of(structure))}
    return np.array([places.get(code, places.get(code.rstrip("+-u"), -1)) for code in structure.events.process.codes])


def periods_of(structure: Structure) -> np.ndarray:
    """A number for each occasion, shared by those over which the population is closed."""
    population = structure.population
    return population.session if population.sessions or is_closed(structure) else np.arange(population.steps + 1)


def entry_of(structure: Structure) -> np.ndarray:
    """What the tests take as given of each row's first capture: its occasion, or its session if the model says when."""
    start = structure.animals.paths.start
    return start if structure.events.process.first_capture is None else structure.population.session[start]


def kinds_of(structure: Structure) -> np.ndarray:
    """A number for each row of the data. Animals of one kind share their cohort, values and missed occasions."""
    animals = structure.animals
    # A '.' before an animal's release is not recorded, so patterns compare only within a cohort.
    columns = [entry_of(structure), *(table.lookup.kind_of for table in structure.tables), *animals.missed]
    return distinct(columns, len(animals.paths.start))[0]


def cohorts_of(structure: Structure) -> np.ndarray:
    """A number for each row of the data, shared by animals of one group and kind that were first released alike."""
    paths = planned_paths(structure)
    return distinct([groups_of(structure)[0], kinds_of(structure), paths.initial_state], len(paths.start))[0]


def mostly_alone(structure: Structure) -> bool:
    """Whether covariates split most animals into cohorts of one or two, which a saturated model fits perfectly."""
    counts = np.abs(structure.population.data.freq)
    paths = planned_paths(structure)
    cohort = cohorts_of(structure)
    without_covariates = distinct([groups_of(structure)[0], entry_of(structure), paths.initial_state], len(counts))[0]
    small = np.bincount(cohort, counts)[cohort] < 3
    return bool(cohort.max() > without_covariates.max() and counts[small].sum() > counts.sum() / 2)
