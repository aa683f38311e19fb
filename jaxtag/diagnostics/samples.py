"""Real and simulated data in one form: distinct paths, and sparse counts of them for each data set."""

from collections.abc import Iterator
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxtag.engine.filtering import Outcomes, OwnValues, initial_probs, outcomes
from jaxtag.engine.paths import Paths, observed_paths
from jaxtag.engine.random_effects.averaging import Mixture
from jaxtag.engine.runtime.parallel import run_all
from jaxtag.engine.structure import Structure
from jaxtag.simulation.random import Draw
from jaxtag.simulation.replicates import Replicates


class Sample(NamedTuple):
    """Some data sets of one study. Each path's `animal` is a row of the real data."""

    paths: Paths
    counts: Any  # sparse [data sets, paths]


class Entries(NamedTuple):
    """A sample with an entry for each path of each data set, and for each node of any latent effects."""

    mixture: Mixture
    member: np.ndarray  # [entries] the data set * nodes + the node
    size: np.ndarray  # [entries] in animals, shared among the nodes as they are at first release
    paths: Paths

    @property
    def structure(self) -> Structure:
        return self.mixture.structure

    @property
    def nodes(self) -> int:
        return len(self.mixture.weights)

    def outcomes(self, step: int, member: np.ndarray, *animals: np.ndarray) -> Outcomes:
        """The engine's `outcomes`, for animals of the given members."""
        values: list[Any] = [OwnValues(table, member) for table in self.mixture.tables]
        return outcomes(self.structure, values, step, *animals)

    def reweighted(self, size: np.ndarray, chance: np.ndarray) -> np.ndarray:
        """Sizes [entries] shared anew among the nodes, after something that had this chance at each."""
        old, new = size.reshape(-1, self.nodes), (size * np.maximum(chance, 1e-100)).reshape(-1, self.nodes)
        return (new * old.sum(axis=1, keepdims=True) / np.maximum(new.sum(axis=1, keepdims=True), 1e-300)).ravel()


def entries_of(structure: Structure, sample: Sample, coef: np.ndarray) -> Entries:
    """For coefficients [data sets, coefficients]."""
    cells, mixture = sample.counts.tocoo(), Mixture.of(structure, coef)
    nodes = len(mixture.weights)
    member, size = cells.row[:, None] * nodes + np.arange(nodes), cells.data[:, None] * mixture.weights
    entries = Entries(mixture, member.ravel(), size.ravel(), sample.paths.take(cells.col.repeat(nodes)))
    if nodes > 1 and structure.events.models_first_event:
        paths = entries.paths
        values = [OwnValues(table, entries.member) for table in mixture.tables]
        first_event = initial_probs(mixture.structure, values, paths.animal, paths.start, paths.initial_state)
        return entries._replace(size=entries.reweighted(entries.size, first_event.sum(axis=0)))
    if nodes == 1 or structure.wiring.process.first_capture is None:
        return entries
    chances = np.concatenate(mixture.first_captures() / mixture.weights[:, None, None])
    own = chances[entries.member, entries.paths.start, structure.kinds_before_marking[0][entries.paths.animal]]
    return entries._replace(size=entries.reweighted(entries.size, own))


def real_sample(structure: Structure, factors: np.ndarray | None = None) -> Sample:
    """The real data, or a copy for each row of `factors` [data sets, rows], which multiply the counts."""
    counts = np.abs(structure.population.data.freq)[None] * (1.0 if factors is None else factors)
    return Sample(structure.animals.paths, sparse.csr_array(counts))


def simulated_samples(structure: Structure, batch: Replicates) -> Iterator[tuple[slice, Sample]]:
    """The replicates of a batch, a draw at a time, with their places in it."""

    def sample(draw: Draw, end: int) -> tuple[slice, Sample]:
        pool = batch.histories(draw, np.ones(len(draw.animal)), "the simulated data")
        paths = observed_paths(structure.population.of(pool, {}), structure.events)
        return slice(end - draw.counts.shape[0], end), Sample(paths._replace(animal=draw.animal), draw.counts)

    return run_all(sample, zip(batch.draws, accumulate(draw.counts.shape[0] for draw in batch.draws), strict=True))
