"""What a design can estimate: the rank of the Jacobian of the cell probabilities at a generic point.

The cells are those that the releases make possible, not those that were seen. The Jacobian is never formed: the
gradient for random counts is a random combination of its rows, and enough of those have the same null space.
See Catchpole and Morgan (1997), Biometrika 84, 187-196.
"""

from collections.abc import Sequence

import numpy as np

from jaxtag.engine.cells.layout import Layout
from jaxtag.engine.structure import Structure
from jaxtag.fitting.search import programs
from jaxtag.fitting.search.space import Redundancy
from jaxtag.fitting.search.starts import default_start, scattered
from jaxtag.numerics import FLAT, flat_below
from jaxtag.simulation.possible import possible_stretches

_SKETCHES = 32
# Intervals after which, at the default start, a few in a thousand animals are still alive.
_LIFETIME = 12


class RankTest:
    """The test for structures that share their animals and fixed values. `start` is a valid point of the first."""

    def __init__(self, structures: Sequence[Structure], start: np.ndarray) -> None:
        self.layout = Layout(structures, possible_stretches(structures, start)).pad()
        self._first_capture_cells = self._possible_first_captures(structures[0], start)
        self._first_counts = self._counts(0)

    def _possible_first_captures(self, structure: Structure, start: np.ndarray) -> np.ndarray:
        """The flat indices of the cells of first capture. One that a fixed value rules out has no logarithm."""
        first = self.layout.first
        if first is None:
            return np.zeros(0, dtype=int)
        chances = structure.first_chances(structure.table_values(start))[0]
        kind_of = structure.kinds_before_marking[0]
        probabilities = np.vstack([chances.first, chances.seen])[:, kind_of[first.animal]]
        return first.place(self.layout.shape, *np.nonzero(probabilities > 1e-50))

    def _counts(self, seed: int) -> np.ndarray:
        incidence = self.layout.incidence
        counts = incidence.T @ np.random.default_rng(seed).standard_normal((incidence.shape[0], _SKETCHES))
        cells = self._first_capture_cells
        counts[cells] = np.random.default_rng([seed, 1]).standard_normal((len(cells), _SKETCHES))
        return np.ascontiguousarray(counts.T).reshape(_SKETCHES, *self.layout.shape)

    def sketch(self, structure: Structure, point: np.ndarray) -> np.ndarray:
        """[more than coefficients, coefficients] random combinations of the rows of the Jacobian."""
        objective = self.layout.objective(structure, np.zeros(0))
        padded = np.pad(point, (0, self.layout.sizes.coefficients - structure.size))
        sketches = [
            programs.scores(objective, self._counts(seed) if seed else self._first_counts, padded)
            for seed in range(-(-(structure.size + 4) // _SKETCHES))
        ]
        return np.vstack(sketches)[:, : structure.size]


def redundancy_of(structure: Structure, tests: Sequence[RankTest], start: np.ndarray) -> Redundancy:
    """From the test of each of its parts. A coefficient of no part is one of a covariate, and can be estimated."""
    identity = np.eye(structure.size)
    centres = [(start, spread) for spread in (0.7, 0.2, 0.02)]
    populations = [part.structure.population for part in structure.parts]
    steps = max((each.steps for each in populations if each.layout == "LDLD"), default=0)
    if steps > _LIFETIME:
        # Reporting is confounded through the animals that outlive the study, so some must.
        centres.insert(0, (default_start(structure, lifetime=steps / _LIFETIME), 0.7))
    others = np.delete(identity, np.concatenate([part.columns for part in structure.parts]), axis=0)
    for centre, spread in centres:
        point = scattered(structure, centre, np.random.default_rng(0), spread)
        pairs = zip(structure.parts, tests, strict=True)
        sketch = np.vstack(
            [test.sketch(part.structure, point[part.columns]) @ identity[part.columns] for part, test in pairs]
        )
        # A point at which some probability is out of range has no gradient.
        if np.isfinite(sketch).all() and sketch.any():
            _, values, vectors = np.linalg.svd(np.vstack([sketch, np.abs(sketch).max() * others]), full_matrices=False)
            return Redundancy(point, vectors[values <= flat_below(values, FLAT)].T)
    return Redundancy(start, identity)
