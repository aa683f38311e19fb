"""The latent effects of simulated animals.

Each animal, or each group, takes a node of a fine Gauss-Hermite rule with the chance of its weight. The nodes have the
moments of the normal distribution, and animals at one node can still be drawn together.
"""

from functools import cached_property
from typing import Any

import numpy as np

from jaxtag.design.distinct import distinct
from jaxtag.engine.filtering import OwnValues
from jaxtag.engine.random_effects.averaging import FINE, Mixture
from jaxtag.engine.random_effects.groups import group_of
from jaxtag.engine.structure import Structure
from jaxtag.numerics import TINY
from jaxtag.simulation.counts import Counts


class LatentEffects:
    """For the replicates of one draw. With no latent terms, every animal is at the one node."""

    def __init__(self, structure: Structure, coef: np.ndarray, generator: np.random.Generator, replicates: int) -> None:
        self.mixture = Mixture.of(structure, coef[None], FINE)
        self._generator = generator
        self._weights = self.mixture.weights
        self._node_of_level = None  # [levels, replicates], where the animals of a level share their effects
        latent = structure.latent
        if latent is not None and not latent.alone:
            self._level, levels = group_of(structure, latent.name)
            self._node_of_level = generator.choice(len(self._weights), (len(levels), replicates), p=self._weights)

    def table_values(self, node: np.ndarray) -> list[Any]:
        """Each table's values, for histories at the given nodes."""
        return [table[0] if len(table) == 1 else OwnValues(table, node) for table in self.mixture.tables]

    @cached_property
    def first_captures(self) -> np.ndarray:
        """[nodes, occasions, kinds] the probability of being at a node and first caught on an occasion."""
        return self.mixture.first_captures()[0]

    def assign(self, occasion: int, animal: np.ndarray, counts: Counts) -> tuple[np.ndarray, np.ndarray, Counts]:
        """Split new histories by node. Gives the history that each part came from, its node, and the parts' counts."""
        if len(self._weights) == 1 or not len(counts.size):
            return np.arange(len(animal)), np.zeros(len(animal), dtype=int), counts
        if self._node_of_level is not None:
            node = self._node_of_level[self._level[animal[counts.history]], counts.replicate]
        else:
            sizes = self._generator.multinomial(counts.size, self._node_probs(occasion, animal[counts.history]))
            entry, node = np.nonzero(sizes)
            counts = counts.take(entry)._replace(size=sizes[entry, node])
        part, examples = distinct([counts.history, node], len(node))
        return counts.history[examples], node[examples], counts._replace(history=part)

    def _node_probs(self, occasion: int, animal: np.ndarray) -> np.ndarray:
        """[..., nodes] given first capture on the occasion, which tells of the effects if the process models it."""
        structure = self.mixture.structure
        weights = self._weights
        if structure.wiring.process.first_capture is not None:
            kind_of, _ = structure.kinds_before_marking
            weights = np.maximum(self.first_captures[:, occasion, kind_of[animal]].T, TINY)
        return weights / weights.sum(axis=-1, keepdims=True)
