"""A model's random terms: where they lie among its coefficients, their covariance, and the labels of their tables."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jaxtag.design.block_diagonal import BlockDiagonal
from jaxtag.design.links import Array
from jaxtag.engine.structure import Structure
from jaxtag.formulas.random_terms import RandomTerm

_NONE = np.zeros(0, dtype=int)


@dataclass(frozen=True, eq=False)
class Subset:
    """Some of a model's random terms, such as those that quadrature integrates."""

    terms: list[RandomTerm]
    covariance: BlockDiagonal
    places: np.ndarray  # [hyperparameters] among those of all the terms
    columns: np.ndarray  # [effects] among the coefficients


@dataclass(frozen=True)
class LatentFactor:
    """From coefficients, in NumPy or JAX, to the factor [terms, terms] of the latent effects of one level.

    It is hashable, so a compiled program can take it as a static argument.
    """

    slots: tuple[int, ...]
    covariance: BlockDiagonal

    def __call__(self, coef: Array) -> Array:
        spread = coef[np.array(self.slots, dtype=int)]
        return self.covariance.level_factor(self.covariance.theta(spread))


class RandomTerms:
    """The random terms of a structure, of which there may be none.

    Each coefficient is a fixed effect (`fixed`), an effect of a `listed` term (`random`), or a hyperparameter of the
    `latent` terms (`slots`). A *spread* has the value of every hyperparameter: each term's standard deviation, then
    the rest.
    """

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.terms: list[RandomTerm] = []
        correlation_slots: list[int] = []
        for design, span in zip(structure.designs, structure.spans, strict=False):
            self.terms += [term._replace(first=span.start + term.first) for term in design.random]
            if design.slots:
                correlation_slots += range(span.start + design.slots[-1] + 1, span.stop)
        self.covariance = BlockDiagonal(self.terms)
        self.hyperparameters = self.covariance.hyperparameters
        self.listed = self.subset(index for index, term in enumerate(self.terms) if not term.is_latent)
        self.latent = self.subset(index for index, term in enumerate(self.terms) if term.is_latent)
        self.curves = [index for index, term in enumerate(self.terms) if term.effect.is_curve]
        self.random = self.listed.columns
        self.slots = np.array([*(term.first for term in self.latent.terms), *correlation_slots], dtype=int)
        self.fixed = np.setdiff1d(np.arange(structure.size), np.append(self.random, self.slots))

    def subset(self, chosen: Iterable[int]) -> Subset:
        """The terms at these places."""
        terms = [self.terms[index] for index in chosen]
        covariance = BlockDiagonal(terms)
        place = {each.key: index for index, each in enumerate(self.hyperparameters)}
        return Subset(
            terms=terms,
            covariance=covariance,
            places=np.array([place[each.key] for each in covariance.hyperparameters], dtype=int),
            columns=np.concatenate([_NONE, *(term.columns for term in terms)]),
        )

    @property
    def estimated(self) -> int:
        """How many numbers a fit estimates: the fixed effects and the hyperparameters."""
        return len(self.fixed) + len(self.hyperparameters)

    @cached_property
    def units(self) -> np.ndarray:
        """[hyperparameters] a change in each theta that matters."""
        return np.array([each.range.unit for each in self.hyperparameters])

    @cached_property
    def latent_factor(self) -> LatentFactor:
        return LatentFactor(slots=tuple(self.slots.tolist()), covariance=self.latent.covariance)

    @property
    def effect_slots(self) -> np.ndarray:
        """[latent terms] the slots of the standard deviations, which hold the effects in a `loaded` structure."""
        return self.slots[: len(self.latent.terms)]

    def spread_of(self, coef: np.ndarray, listed: np.ndarray) -> np.ndarray:
        """[..., hyperparameters] from coefficients, which hold the latent terms' spread, and the listed terms'."""
        spread = np.empty((*coef.shape[:-1], len(self.hyperparameters)))
        spread[..., self.listed.places] = listed
        spread[..., self.latent.places] = coef[..., self.slots]
        return spread

    def held(self, spread: np.ndarray, new_effects: bool) -> np.ndarray:
        """Spreads [..., hyperparameters] with NaN for the terms whose fitted effects a simulation is to keep.

        Those are all the listed terms or, for `new_effects`, only the curves.
        """
        held = spread.copy()
        held[..., self.curves if new_effects else self.listed.places] = np.nan
        return held

    def with_new_effects(self, coef: np.ndarray, spreads: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """[sets, coefficients] with new effects for each of the spreads [sets, hyperparameters], unless `held`.

        If no effect is new, `coef` is returned as it is, which may be one point for all the sets.
        """
        new = self.subset(
            index for index, term in enumerate(self.terms) if not (term.is_latent or np.isnan(spreads[0, index]))
        )
        if not new.terms:
            return coef
        coef = np.array(np.broadcast_to(coef, (len(spreads), coef.shape[-1])))
        coef[:, new.columns] = [new.covariance.draw(spread[new.places], generator) for spread in spreads]
        return coef

    def spread_labels(self) -> list[tuple[str, str]]:
        """The parameter and the term of each hyperparameter."""
        return [each.key for each in self.hyperparameters]

    def coefficient_labels(self) -> pd.DataFrame:
        """The `parameter` and `term` of each fixed effect, then of each hyperparameter."""
        designs = self.structure.designs
        fixed = [(design.name, column) for design in designs for column in design.columns[: design.fixed_effects]]
        return pd.DataFrame(fixed + self.spread_labels(), columns=["parameter", "term"])

    def level_labels(self) -> pd.DataFrame:
        """The `parameter`, `term` and `level` of each effect that is a coefficient."""
        return labels_of(self.listed.terms)


def labels_of(terms: Sequence[RandomTerm]) -> pd.DataFrame:
    """The `parameter`, `term` and `level` of each effect of some terms."""
    rows = [(term.parameter, term.effect.label, _plain(level)) for term in terms for level in term.levels]
    return pd.DataFrame(rows, columns=["parameter", "term", "level"])


def _plain(level: object) -> object:
    return int(level) if isinstance(level, float) and level.is_integer() else level
