"""What a model of the unmarked animals expects of those that were seen.

The tests take as given how many animals each session newly marks. That number is all that the data hold of the animals
never seen, and the model spends a parameter on it, so it says nothing of fit.
"""

import numpy as np

from jaxtag.design.distinct import distinct
from jaxtag.diagnostics.samples import Entries, Sample, entries_of
from jaxtag.engine.structure import Structure


def _chances(entries: Entries, which: np.ndarray) -> np.ndarray:
    """[entries, occasions] the chance of first capture on each occasion, given the session in which it came."""
    structure = entries.structure
    by_data_set = entries.mixture.first_captures().sum(axis=1)
    session, paths = structure.population.session, entries.paths
    by_data_set /= np.maximum((session[:, None] == session) @ by_data_set, 1e-300)
    own = session[paths.start[which], None] == session
    return (
        by_data_set[entries.member[which] // entries.nodes, :, structure.kinds_before_marking[0][paths.animal[which]]]
        * own
    )


def expected_first_captures(entries: Entries, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One entry of each set that shares a `row` and its chances, and the counts [sets, occasions] that they expect."""
    kind = entries.structure.kinds_before_marking[0][entries.paths.animal]
    number, firsts = distinct([entries.member // entries.nodes, row, kind], len(row))
    return firsts, np.bincount(number, entries.size)[:, None] * _chances(entries, firsts)


def spent_on_unseen(structure: Structure) -> int:
    """How many coefficients the model spends on the animals never seen."""
    first = structure.events.process.first_capture
    return structure.by_name[first.unseen][0].size if first and first.unseen else 0


def n2ll_given_seen(structure: Structure, sample: Sample, coef: np.ndarray) -> np.ndarray:
    """-2 log-likelihood [data sets] of the histories, given the session in which each animal was first caught."""
    entries = entries_of(structure, sample, coef)
    paths, everyone = entries.paths, np.arange(len(entries.size))
    log_chance = np.log(np.maximum(_chances(entries, everyone)[everyone, paths.start], 1e-300))
    belief = np.zeros((len(structure.events.process.states), len(everyone)))
    for step, happened in enumerate(paths.events):
        rows = np.flatnonzero((paths.start <= step) & (step < paths.end))
        root = np.where(paths.start[rows] == step, paths.initial_state[rows], -1)
        caught = paths.caught_before(step, structure.events, rows)
        possible = entries.outcomes(step, entries.member[rows], paths.animal[rows], caught, root, belief[:, rows])
        chosen, each = np.searchsorted(possible.events, happened[rows]), np.arange(len(rows))
        log_chance[rows] += np.log(np.maximum(possible.probability[chosen, each], 1e-300))
        belief[:, rows] = possible.filtered_probs[chosen, :, each].T
    return -2 * np.bincount(entries.member, entries.size * log_chance, len(coef))
