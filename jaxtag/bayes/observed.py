"""The data as a sampler's likelihood takes them: as they are, or with latent effects integrated out."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
from jax import Array

from jaxtag.engine.by_animal.layout import AnimalLayout, goes_by_animal
from jaxtag.engine.cells.layout import Layout
from jaxtag.engine.objective import Objective
from jaxtag.engine.random_effects import integral
from jaxtag.engine.random_effects.quadrature import Quadrature
from jaxtag.engine.random_effects.spread import Pairs, factor_of_slots
from jaxtag.engine.random_effects.terms import Terms
from jaxtag.engine.structure import Structure
from jaxtag.engine.wiring import Wiring


class Observed(NamedTuple):
    """The data, as the likelihood takes them."""

    objective: Objective

    @classmethod
    def of(cls, structure: Structure) -> "Observed":
        """With little padding: enough that replicates of a study share a program, as a sampler pays for it often."""
        if goes_by_animal(structure, sampling=True):
            animals = AnimalLayout([structure])
            return cls(animals.objective(structure))
        layout = Layout([structure])
        sizes = layout.sizes
        width, moves, sightings, *situations = (
            size if size == 1 else -(-size // 8) * 8
            for size in (sizes.width, sizes.moves, sizes.sightings, *sizes.situations)
        )
        layout.pad(sizes._replace(width=width, moves=moves, sightings=sightings, situations=tuple(situations)))
        return cls(layout.objective(structure))

    def log_likelihood(self, wiring: Wiring, coef: Array) -> Array:
        return -self.objective.value(coef)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Integrated:
    """With no effect of an animal to sample, the chains move in a few dimensions and meet no funnel."""

    arrays: integral.Arrays
    nodes: integral.Nodes
    scheme: integral.Scheme = field(metadata={"static": True})
    slots: tuple[int, ...] = field(metadata={"static": True})
    pairs: Pairs = field(metadata={"static": True})

    @classmethod
    def of(cls, terms: Terms, quadrature: Quadrature) -> "Integrated":
        """With the nodes where they are now."""
        slots = tuple(terms.slots.tolist())
        return cls(quadrature.arrays, quadrature.nodes, quadrature.scheme, slots, terms.latent.pairs)

    def log_likelihood(self, _: Wiring, coef: Array) -> Array:
        factor = factor_of_slots(coef, self.slots, self.pairs)
        return integral.log_likelihood(self.scheme, self.arrays, self.nodes, coef, factor)


Data = Observed | Integrated
