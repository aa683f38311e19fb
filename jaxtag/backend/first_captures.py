"""The part of a distribution that comes before marking, for a family that models it."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtag.engine.first_capture import membership
from jaxtag.engine.structure import Structure
from jaxtag.likelihoods.arrays import ROUNDING
from jaxtag.likelihoods.first_capture import log_rising, unseen_log_likelihood


class Unmarked(NamedTuple):
    """For each of a structure's `kinds_before_marking`."""

    first: Array  # [occasions, kinds] the chance of first capture on an occasion, given that it is in that session
    seen: Array  # [sessions, kinds] the chance of any capture in a session
    unseen: Array | None  # [sessions, kinds] the number never seen, if the family counts them
    by_cohort: bool

    @classmethod
    def at(cls, structure: Structure, table_values: Sequence[Array]) -> "Unmarked":
        model = structure.wiring.process.first_capture
        assert model is not None
        chances, named = structure.first_chances(table_values)
        opening = membership(structure.population).argmax(axis=1)
        unseen = None if model.unseen is None else named[model.unseen][opening]
        return cls(first=chances.first, seen=chances.seen, unseen=unseen, by_cohort=model.by_cohort)

    def population_terms(self, first_caught: Array, caught: Array) -> Array:
        """[kinds] what the log-likelihood has beyond the animals' own terms.

        It takes the numbers first caught [occasions, kinds], and caught at all [sessions, kinds].
        """
        terms = jnp.where(jnp.any(self.first < -ROUNDING), -jnp.inf, np.zeros(self.first.shape[1]))
        if self.by_cohort:
            terms -= log_rising(jnp.zeros(first_caught.shape), jnp.asarray(first_caught)).sum(axis=0)
        if self.unseen is not None:
            terms += unseen_log_likelihood(self.seen, jnp.asarray(caught), self.unseen).sum(axis=0)
        return terms
