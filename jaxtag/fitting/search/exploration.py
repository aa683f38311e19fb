"""How many starting points a design needs, and where they lie.

Rival optima come from parameters that can stand in for each other. A trend in survival can be reversed if one in
reporting or detection makes up for it, and the rival is often a step so steep that only a far start leads to it.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np

from jaxtag.design.parameter_design import Design, once_for_each_design
from jaxtag.engine.structure import Structure
from jaxtag.fitting.search.optimiser import Optimum
from jaxtag.fitting.search.starts import long_lived_starts, scattered
from jaxtag.likelihoods.recovery import is_recovery

# Measured by tests/benchmarks/best_optimum.py: the starts to begin with, and the most once a second optimum appears.
_FOR_TRENDS, _MOST_FOR_TRENDS, _FOR_WEAK_FITS, _MOST_FOR_WEAK_FITS = 20, 60, 7, 20
_WEAK_ERROR = 1.0  # on the link scale
_SMALL_STUDY = 5000  # animals
_STEEPEST = 30.0  # logits from one end of a trend to the other
_ROWS_LOOKED_AT = 400


class Starts(NamedTuple):
    """A number of starting points. Unless it is `exact`, a design that can have several optima gets more."""

    least: int
    exact: bool = False


class Exploration:
    """The starting points after the first, for a structure with a valid point at `centre`.

    `animals` is the size of one study, where the structure's own data are a pool of many.
    """

    def __init__(
        self, structure: Structure, centre: np.ndarray, starts: Starts, seed: int, animals: float | None = None
    ) -> None:
        self.structure, self.centre, self.starts, self.seed = structure, centre, starts, seed
        self.animals = np.abs(structure.population.data.freq).sum() if animals is None else animals

    @cached_property
    def _trends(self) -> list[tuple[slice, np.ndarray]]:
        """For each parameter that has any: its coefficients, and its numeric columns there, scaled to [0, 1]."""
        pairs = zip(self.structure.spans, map(_trends_of, self.structure.designs), strict=False)
        return [(span, columns) for span, columns in pairs if len(columns)]

    @cached_property
    def _suspects(self) -> np.ndarray:
        """The coefficients that may have a rival optimum if the data say little of them."""
        structure, suspect = self.structure, np.zeros(self.structure.size, dtype=bool)
        if structure.population.layout == "LDLD":
            # An animal that is never seen again may have died unreported, or left.
            is_joint = not is_recovery(structure.wiring.process)
            suspect[:] = bool(self._trends) or (is_joint and self.animals < _SMALL_STUDY)
        elif len(structure.wiring.process.states) <= 3:
            for span, _ in self._trends:
                suspect[span] = True
        return suspect

    @property
    def has_rival_trends(self) -> bool:
        return len(self._trends) > 1

    @property
    def is_needless(self) -> bool:
        """Whether one start is enough, whatever it finds."""
        return self.starts.least == 1 and (self.starts.exact or not (self.has_rival_trends or self._suspects.any()))

    def budget(self, first: Optimum) -> tuple[int, int]:
        """How many starts to try, given where the first ended: in any case, and once a second optimum appears."""
        given = self.starts.least
        if self.starts.exact:
            return given, given
        weak = _weak_coefficients(first) if self._suspects.any() else self._suspects
        # A parameter that the data say nothing of can make up for a trend in another, as mark loss does for survival.
        has_stand_in = self._trends and any(weak[span].size and weak[span].all() for span in self.structure.spans)
        if self.has_rival_trends or has_stand_in:
            return max(given, _FOR_TRENDS), max(given, _MOST_FOR_TRENDS)
        if weak[self._suspects].any():
            return max(given, _FOR_WEAK_FITS), max(given, _MOST_FOR_WEAK_FITS)
        return given, given

    def points(self) -> Iterator[Iterator[np.ndarray]]:
        """Without end: for each start, points to try in turn until the likelihood is finite at one."""
        long_lived = long_lived_starts(self.structure, 2)
        for index in count():
            generator = np.random.default_rng([self.seed, index])
            yield self._candidates(index, long_lived[index : index + 1], generator)

    def _candidates(self, index: int, first: list[np.ndarray], generator: np.random.Generator) -> Iterator[np.ndarray]:
        yield from first
        structure, centre = self.structure, self.centre
        if self._trends:
            for _ in range(3):
                spread, tilt = (2.0, _STEEPEST) if index % 2 else (8.0 if index % 4 else 4.0, 0.0)
                yield scattered(structure, centre, generator, spread) + self._tilted(generator, tilt)
        for spread in (2.0, 1.0, 0.5, 0.1):
            yield scattered(structure, centre, generator, spread)

    def _tilted(self, generator: np.random.Generator, steepest: float) -> np.ndarray:
        """A shift that gives every trend a random slope about a random point."""
        shift = np.zeros(self.structure.size)
        for span, columns in self._trends:
            slopes, pivots = generator.uniform(-steepest, steepest, len(columns)), generator.random((len(columns), 1))
            shift[span] = slopes @ (columns - pivots)
        return shift


@once_for_each_design
def _trends_of(design: Design) -> np.ndarray:
    """[columns, coefficients] The columns that take more than two values, at the rows that span the design."""
    size, matrix = design.fixed_effects, design.rows.matrix
    if size < 2:
        return np.zeros((0, design.size))
    rows = np.round(matrix[:: -(-len(matrix) // _ROWS_LOOKED_AT), :size] @ design.basis.from_user, 9)
    rows = np.sort(np.vstack([rows, np.round(design.basis.from_user, 9)]), axis=0)
    numeric = np.count_nonzero(np.diff(rows, axis=0), axis=0) > 1
    columns = (design.basis.from_user[:, numeric] - rows[0, numeric]) / np.ptp(rows[:, numeric], axis=0)
    return np.pad(columns.T, ((0, 0), (0, design.size - size)))


def _weak_coefficients(found: Optimum) -> np.ndarray:
    if not (found.converged and np.isfinite(found.hessian).all()):
        return np.ones(len(found.point), dtype=bool)
    values, vectors = np.linalg.eigh(found.hessian)
    return vectors**2 @ (1 / np.maximum(values, 1e-6)) > _WEAK_ERROR**2
