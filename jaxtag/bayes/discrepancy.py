"""How far a data set lies from what some coefficients predict, for any family."""

import numpy as np

from jaxtag.engine.filtering import follow
from jaxtag.engine.structure import Structure

_LONGEST_ABSENCE = 2


def freeman_tukey(structure: Structure, coef: np.ndarray) -> float:
    """The sum of (sqrt(observed) - sqrt(expected))^2 over a table like the m-array.

    A cell is what happens in one step to animals that share how they were last seen, how long ago, and whether that
    was their first release. Each animal adds to the expected counts its chance of each event, given its past.
    """
    paths = structure.animals.paths
    events = structure.events
    freq = np.abs(structure.population.data.freq)
    kinds = len(events.code)
    # Events stand for how an animal was last seen, and numbers past them for the state of a first release.
    seen_as = kinds + paths.initial_state.astype(np.int64)
    absence = np.zeros(len(freq), dtype=int)
    statistic = 0.0
    for rows, possible, chosen in follow(structure, coef, paths):
        classes, group = np.unique(seen_as[rows] * (_LONGEST_ABSENCE + 1) + absence[rows], return_inverse=True)
        for index, probability in enumerate(possible.probability):
            observed = np.bincount(group, freq[rows] * (chosen == index), len(classes))
            expected = np.bincount(group, freq[rows] * np.maximum(probability, 0), len(classes))
            statistic += np.sum((np.sqrt(observed) - np.sqrt(expected)) ** 2)
        event = possible.events[chosen]
        seen = event != events.blank[event]
        seen_as[rows] = np.where(seen, event, seen_as[rows])
        absence[rows] = np.where(seen, 0, np.minimum(absence[rows] + 1, _LONGEST_ABSENCE))
    return float(statistic)
