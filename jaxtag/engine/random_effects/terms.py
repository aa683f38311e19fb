"""Where a model's random terms lie among its coefficients."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtag.design.latent import correlation_label, tied_pairs
from jaxtag.design.links import Array
from jaxtag.engine.random_effects.spread import correlations_of, factor_of_partials, factor_of_slots, partials_of
from jaxtag.engine.structure import Structure
from jaxtag.formulas.levels import label
from jaxtag.formulas.random_terms import RandomEffect


class Term(NamedTuple):
    """One random term of one parameter."""

    parameter: str
    effect: RandomEffect
    levels: pd.Index  # none if it is latent
    columns: np.ndarray  # [levels] among all the coefficients
    slot: int | None  # if it is latent, the coefficient that is its standard deviation
    unit: float  # an effect of this size moves the linear predictor by about 1

    @property
    def variable(self) -> str:
        return self.effect.grouping

    @property
    def label(self) -> str:
        """What tables and priors call its standard deviation."""
        return f"sd{self.effect.label}"


class Subset:
    """Some of the terms, with the correlations among them. `places` are theirs in a spread of all the terms."""

    def __init__(self, terms: list[Term], chosen: list[int]) -> None:
        every = tied_pairs([(term.parameter, term.effect) for term in terms])
        self.terms = [terms[index] for index in chosen]
        self.pairs = tuple((chosen.index(i), chosen.index(j)) for i, j in every if i in chosen)
        tied = [len(terms) + index for index, (i, _) in enumerate(every) if i in chosen]
        self.places = np.array([*chosen, *tied], dtype=int)
        self.columns = np.concatenate([np.zeros(0, dtype=int), *(term.columns for term in self.terms)])

        # Tied terms each have a score for every level that any of them has.
        keys = [dict.fromkeys(map(label, term.levels)) for term in self.terms]
        for i, j in self.pairs:
            keys[j] |= keys[i]
        for i, j in self.pairs:
            keys[i] = keys[j]
        self.sizes = [len(each) for each in keys]
        self.firsts = np.cumsum([0, *self.sizes])
        positions = [
            first + pd.Index(list(own), dtype=object).get_indexer([label(level) for level in term.levels])
            for first, own, term in zip(self.firsts, keys, self.terms, strict=False)
        ]
        self.scores = np.concatenate([np.zeros(0, dtype=int), *positions])  # [columns] the place of each among them
        self.term_of = np.repeat(np.arange(len(chosen)), self.sizes)  # [scores]

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row, the column and the flat place in a level's factor of each entry of the factor of all the scores."""
        count = len(self.terms)
        parts = [
            np.arange(self.sizes[i]) * np.array([[1], [1], [0]]) + [[self.firsts[i]], [self.firsts[j]], [i * count + j]]
            for i, j in (*((each, each) for each in range(count)), *self.pairs)
        ]
        row, column, place = np.hstack([np.zeros((3, 0), dtype=int), *parts])
        return row, column, place

    def draw(self, spread: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """[columns] new effects, from the deviations and partial correlations of these terms."""
        root = factor_of_partials(spread[: len(self.terms)], spread[len(self.terms) :], self.pairs)
        row, column, place = self.entries()
        scores = generator.standard_normal(len(self.term_of))
        return np.bincount(row, root.ravel()[place] * scores[column], len(scores))[self.scores]


class LatentFactor(NamedTuple):
    """From coefficients to the factor [terms, terms] of the latent effects. A compiled program can depend on it."""

    slots: tuple[int, ...]
    pairs: tuple[tuple[int, int], ...]

    def __call__(self, coef: Array) -> Array:
        return factor_of_slots(coef, self.slots, self.pairs)


class Terms:
    """The split of a structure's coefficients into fixed effects, levels of random terms, and the slots of latent ones.

    A spread is the standard deviation of each term, then the partial correlation of each pair.
    """

    def __init__(self, structure: Structure) -> None:
        self.structure, self.terms, correlations = structure, list[Term](), list[int]()
        for design, span in zip(structure.designs, structure.spans, strict=False):
            for effect, levels, first, unit in design.random:
                columns, slot = span.start + first + np.arange(len(levels)), None if len(levels) else span.start + first
                self.terms.append(Term(design.name, effect, levels, columns, slot, unit))
            if design.random and design.random[-1].is_latent:
                correlations += range(span.start + design.random[-1].first + 1, span.stop)
        self.every = self.subset(list(range(len(self.terms))))
        self.listed = self.subset([index for index, term in enumerate(self.terms) if term.slot is None])
        self.latent = self.subset([index for index, term in enumerate(self.terms) if term.slot is not None])
        self.pairs, self.random = self.every.pairs, self.listed.columns
        # The coefficients that hold the spread of the latent terms.
        self.slots: np.ndarray = np.array([*(term.slot for term in self.latent.terms), *correlations], dtype=int)
        self.fixed = np.setdiff1d(np.arange(structure.size), np.append(self.random, self.slots))
        self.units = np.array([*(term.unit for term in self.terms), *[1.0] * len(self.pairs)])

    def subset(self, chosen: list[int]) -> Subset:
        return Subset(self.terms, chosen)

    def spread_labels(self) -> list[tuple[str, str]]:
        """The parameter and the term of each standard deviation and each correlation."""
        owned = [(term.parameter, term.effect) for term in self.terms]
        tied = [(owned[i][0], correlation_label(owned[j], owned[i])) for i, j in self.pairs]
        return [*((term.parameter, term.label) for term in self.terms), *tied]

    @property
    def latent_factor(self) -> LatentFactor:
        return LatentFactor(slots=tuple(self.slots.tolist()), pairs=self.latent.pairs)

    def reported(self, spread: np.ndarray) -> np.ndarray:
        """Spreads [..., spread] with plain correlations in place of the partial ones."""
        count = len(self.terms)
        return np.concatenate([spread[..., :count], correlations_of(spread[..., count:], self.pairs)], axis=-1)

    def held(self, spread: np.ndarray) -> np.ndarray:
        """A spread with NaN for the terms whose levels are coefficients, so that a simulation keeps them."""
        return np.where(np.isin(np.arange(len(spread)), self.listed.places), np.nan, spread)

    def unreported(self, spread: np.ndarray) -> np.ndarray:
        """The inverse of `reported`, for one spread."""
        count = len(self.terms)
        return np.append(spread[:count], partials_of(spread[count:], self.pairs))
