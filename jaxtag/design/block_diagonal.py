"""The covariance of any number of random terms, which are independent but for their ties."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxtag.design.covariances import Covariance, covariance_of
from jaxtag.design.hyperparameters import Hyperparameter
from jaxtag.design.links import Array, namespace
from jaxtag.formulas.random_terms import RandomTerm


class CovarianceBlock(NamedTuple):
    """One covariance among several, and where it lies in their arrays."""

    covariance: Covariance
    terms: np.ndarray
    theta: np.ndarray


class BlockDiagonal(Covariance):
    """Effects and scores are in the order of the terms. Theta is each term's standard deviation, then all the rest."""

    def __init__(self, terms: Sequence[RandomTerm]) -> None:
        super().__init__(terms)
        ties: dict[Hashable, list[int]] = {}
        for place, term in enumerate(terms):
            ties.setdefault(term.correlated_with or place, []).append(place)
        self._parts = [(covariance_of([terms[place] for place in own]), own) for own in ties.values()]

    @cached_property
    def hyperparameters(self) -> tuple[Hyperparameter, ...]:
        found = [
            each._replace(terms=tuple(own[place] for place in each.terms))
            for covariance, own in self._parts
            for each in covariance.hyperparameters
        ]
        return tuple(sorted(found, key=lambda each: (not each.is_deviation, each.terms[::-1])))

    @cached_property
    def blocks(self) -> list[CovarianceBlock]:
        place = {each.key: index for index, each in enumerate(self.hyperparameters)}
        return [
            CovarianceBlock(
                covariance=covariance,
                terms=np.array(own),
                theta=np.array([place[each.key] for each in covariance.hyperparameters]),
            )
            for covariance, own in self._parts
        ]

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        sizes = np.zeros(len(self.terms), dtype=int)
        for block in self.blocks:
            sizes[block.terms] = block.covariance.sizes
        return tuple(sizes.tolist())

    @cached_property
    def basis(self) -> np.ndarray:
        return self._joined([block.covariance.basis for block in self.blocks], self._effect_counts, self.sizes)

    def cholesky(self, theta: Array) -> Array:
        parts = [block.covariance.cholesky(theta[block.theta]) for block in self.blocks]
        return self._joined(parts, self.sizes, self.sizes)

    def factor(self, theta: Array) -> Array:
        parts = [block.covariance.factor(theta[block.theta]) for block in self.blocks]
        return self._joined(parts, self._effect_counts, self.sizes)

    def level_factor(self, theta: Array) -> Array:
        parts = [block.covariance.level_factor(theta[block.theta]) for block in self.blocks]
        ones = (1,) * len(self.terms)
        return self._joined(parts, ones, ones)

    @cached_property
    def is_scaled(self) -> bool:
        return all(block.covariance.is_scaled for block in self.blocks)

    def reported(self, spread: np.ndarray) -> np.ndarray:
        return self._by_block(spread, lambda covariance, own: covariance.reported(own))

    def unreported(self, reported: np.ndarray) -> np.ndarray:
        return self._by_block(reported, lambda covariance, own: covariance.unreported(own))

    def unsigned(self, theta: np.ndarray) -> np.ndarray:
        return self._by_block(theta, lambda covariance, own: covariance.unsigned(own))

    @cached_property
    def signature(self) -> Hashable:
        return tuple((covariance.signature, tuple(own)) for covariance, own in self._parts)

    @property
    def _effect_counts(self) -> list[int]:
        return [len(term.levels) for term in self.terms]

    def _by_block(self, values: np.ndarray, function: Callable[[Covariance, np.ndarray], np.ndarray]) -> np.ndarray:
        found = np.empty(values.shape)
        for block in self.blocks:
            found[..., block.theta] = function(block.covariance, values[..., block.theta])
        return found

    def _joined(self, parts: Sequence[Array], rows: Sequence[int], columns: Sequence[int]) -> Array:
        """A matrix for each block as one, in which each term has so many rows and columns."""
        if len(parts) <= 1:
            return parts[0] if parts else np.zeros((0, 0))
        xp = namespace(*parts)
        grid = [[np.zeros((above.shape[0], beside.shape[1])) for beside in parts] for above in parts]
        for index, part in enumerate(parts):
            grid[index][index] = part
        return xp.block(grid)[self._in_order_of_terms(rows)][:, self._in_order_of_terms(columns)]

    def _in_order_of_terms(self, counts: Sequence[int]) -> np.ndarray:
        """The permutation of entries that are laid out by block, where each term has so many."""
        terms = np.concatenate([block.terms for block in self.blocks])
        return np.argsort(np.repeat(terms, np.array(counts)[terms]), kind="stable")
