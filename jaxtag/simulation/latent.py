"""Dealing out latent effects to simulated animals.

Each animal, or each group, takes a node of a fine Gauss-Hermite rule with the chance of its weight. The nodes have the
moments of the normal distribution, and animals at one node can still be drawn together.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxtag.design.distinct import distinct
from jaxtag.engine.filtering import OwnValues
from jaxtag.engine.random_effects.averaging import FINE, Mixture
from jaxtag.engine.random_effects.groups import group_of
from jaxtag.engine.structure import Structure


class Groups(NamedTuple):
    """Animals of one replicate that share a history so far."""

    history: np.ndarray
    replicate: np.ndarray
    size: np.ndarray

    def take(self, rows: np.ndarray) -> "Groups":
        return Groups(*(array[rows] for array in self))


class Dealer:
    """For the replicates of one draw. With no latent terms, every animal is at the one node."""

    def __init__(self, structure: Structure, coef: np.ndarray, generator: np.random.Generator, replicates: int) -> None:
        self.mixture, self._generator, latent = Mixture.of(structure, coef[None], FINE), generator, structure.latent
        self._weights, self._node_of_level = self.mixture.weights, None
        if latent is not None and not latent.alone:
            self._level, levels = group_of(structure, latent.name)
            self._node_of_level = generator.choice(len(self._weights), (len(levels), replicates), p=self._weights)

    def values(self, node: np.ndarray) -> list[Any]:
        """Each table's values, for histories at the given nodes."""
        return [table[0] if len(table) == 1 else OwnValues(table, node) for table in self.mixture.tables]

    @cached_property
    def first_captures(self) -> np.ndarray:
        """[nodes, occasions, kinds]"""
        return self.mixture.first_captures()[0]

    def deal(self, step: int, animal: np.ndarray, groups: Groups, first: int) -> tuple[np.ndarray, np.ndarray, Groups]:
        """The animal and the node of each new history, which are numbered from `first`, and their groups."""
        structure, own = self.mixture.structure, animal[groups.history - first]
        if len(self._weights) == 1 or not len(own):
            return animal, 0 * animal, groups
        if self._node_of_level is not None:
            node = self._node_of_level[self._level[own], groups.replicate]
        else:
            shares = self._weights
            if structure.wiring.process.first_capture is not None:
                shares = np.maximum(self.first_captures[:, step, structure.kinds_before_marking[0][own]].T, 1e-300)
            counts = self._generator.multinomial(groups.size, shares / shares.sum(axis=-1, keepdims=True))
            entry, node = np.nonzero(counts)
            own, groups = own[entry], groups.take(entry)._replace(size=counts[entry, node])
        history, firsts = distinct([groups.history, node], len(node))
        return own[firsts], node[firsts], groups._replace(history=first + history)
