"""The arrays of one block of merged cells, and the way from coefficients to its tables of probabilities."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxtag.design.links import Array
from jaxtag.engine.wiring import Slot, Wiring
from jaxtag.likelihoods.arrays import IMPOSSIBLE, take, weighted_log
from jaxtag.likelihoods.first_capture import Chances, cohort_constant, first_chances, unseen_log_likelihood
from jaxtag.likelihoods.hmm import Steps
from jaxtag.likelihoods.recovery import Cohorts, recovery_factors
from jaxtag.likelihoods.tables import emission_table, transition_table, with_first_events

Situations = tuple[Array | None, ...]  # for each slot that is needed, a row of its predictor
# A slot with more components than this stays one array until a process asks for a part of it.
_FEW_COMPONENTS = 49


class Predictor(NamedTuple):
    """One slot's distinct rows within a block."""

    matrix: Array  # [situations * components, columns]
    offset: Array  # [situations * components]
    fixed: Array  # [situations * components], NaN where free
    length: Array | None  # [situations]

    def values(self, slot: Slot, coef: Array) -> tuple[Array, Array | float]:
        """[situations, components], and the log of their distance from any limits that the link does not enforce."""
        transform = slot.transform
        values = self.fixed
        log_room: Array | float = 0.0
        if self.matrix.shape[1]:
            eta = self.matrix @ coef + self.offset
            values = transform.values(eta, self.fixed)
            if transform.can_leave_range:
                free = jnp.where(self.fixed >= 0, 0.5, values)
                room = free * (1 - free) if transform.kind == "probability" else free / (1 + jnp.abs(free))
                log_room = jnp.sum(jnp.log(room))
        values = values.reshape(-1, slot.components)
        length = None if self.length is None else self.length[:, None]
        values = values if length is None else transform.over_interval(values, length)
        if slot.with_complements and self.matrix.shape[1]:
            complements = transform.complements(eta.reshape(values.shape), self.fixed.reshape(values.shape), length)
            values = jnp.hstack([values, complements])
        return values, log_room


class Recursion(NamedTuple):
    """Cells of the forward recursion, and the distinct rows of its two tables."""

    steps: Steps
    transition_situations: Situations  # each [transitions]
    report: Array  # [transitions]
    first_code: Array | None  # [transitions]
    aside: Array | None  # [transitions]
    emission_situations: Situations  # each [emissions]
    code: Array  # [emissions]

    def tables(self, wiring: Wiring, values: Sequence[Array]) -> tuple[Array, Array]:
        """The transition matrices [transitions, from, to] and the emission probabilities [emissions, states]."""
        process = wiring.process
        named = _gather(wiring, values, self.transition_situations)
        transitions = transition_table(process, named, self.report, self.aside)
        if self.first_code is not None:
            at_release = wiring.for_release(named, self.first_code > 0)
            transitions = with_first_events(process, at_release, self.first_code, transitions)
        return transitions, emission_table(process, _gather(wiring, values, self.emission_situations), self.code)


class CohortCells(NamedTuple):
    """Cells of the recovery multinomial."""

    cohorts: Cohorts
    situations: Situations  # each [years, cohorts]

    def factors(self, wiring: Wiring, values: Sequence[Array]) -> Array:
        return recovery_factors(wiring.process, _gather(wiring, values, self.situations), self.cohorts)


class FirstCells(NamedTuple):
    """Cells of the first captures. Their weights follow the recursion's: [occasions + sessions, kinds], flattened.

    The first rows count the animals first caught on each occasion, and the others those caught at all in each session.
    """

    situations: Situations  # each [occasions, kinds], or [steps, kinds] for a parameter of the intervals
    member: Array  # [sessions, occasions]
    present: Array  # [kinds], false for padding
    observed: Array  # false where the weights are not of whole histories, and the likelihood must be linear in them
    released: Array | None  # for each situation of the state at first capture, its place in [occasions, kinds]

    def chances(self, wiring: Wiring, values: Sequence[Array]) -> tuple[Chances, Array | None]:
        """Those of first capture, and the numbers never seen [sessions, kinds]."""
        model = wiring.process.first_capture
        assert model is not None
        named = wiring.name_by_occasion(values, self.situations)
        unseen = None if model.unseen is None else named[model.unseen][self.member.argmax(axis=1)]
        return first_chances(model, named, self.member), unseen

    def with_first_state(self, wiring: Wiring, values: list[Array], chances: Chances) -> list[Array]:
        """The values, with those of the state at first capture filled in."""
        if self.released is None:
            return values
        shares = [chances.state.get(state, 0 * chances.first).ravel() for state in wiring.process.states]
        return [*values[:-1], take(jnp.stack(shares, axis=1), self.released)]

    def log_likelihood(self, wiring: Wiring, chances: Chances, unseen: Array | None, weights: Array) -> Array:
        """For the weights that follow those of the recursion."""
        assert wiring.process.first_capture is not None
        sessions, occasions = self.member.shape
        counts = weights.ravel()[: (occasions + sessions) * len(self.present)].reshape(-1, len(self.present))
        first_caught = counts[:occasions]
        caught = counts[occasions:]
        value = weighted_log(first_caught, chances.first)
        value += cohort_constant(wiring.process.first_capture, self.observed * first_caught)
        if unseen is None:
            return value
        binomial = unseen_log_likelihood(chances.seen, self.observed * caught, unseen)
        # The number seen tells only its expectation, which is what the rank test must know of it.
        seen = jnp.clip(chances.seen, IMPOSSIBLE, 1 - 1e-15)
        linear = caught * jnp.log((unseen + IMPOSSIBLE) * seen / (1 - seen))
        return value + jnp.sum(self.present * jnp.where(self.observed, binomial, linear))


class Block(NamedTuple):
    """As many cells as fit in the processor's cache."""

    predictors: tuple[Predictor, ...]
    cells: Any  # a `Recursion`, or `CohortCells`
    first: FirstCells | None = None

    def values(self, wiring: Wiring, coef: Array, columns: Sequence[Array]) -> tuple[list[Array], Array]:
        """Each slot's values [situations, components], and their log distance from limits that no link enforces."""
        found = [
            predictor.values(slot, take(coef, own))
            for predictor, slot, own in zip(self.predictors, wiring.slots, columns, strict=True)
        ]
        return [values for values, _ in found], sum((log_room for _, log_room in found), jnp.zeros(()))


def _gather(wiring: Wiring, values: Sequence[Array], situations: Situations) -> dict[str, Any]:
    def components(table: Array, index: Array) -> Any:
        rows = jnp.broadcast_to(table[0], (*index.shape, table.shape[1])) if len(table) == 1 else take(table, index)
        if table.shape[1] > _FEW_COMPONENTS:
            return jnp.moveaxis(rows, -1, 0)
        return [rows[..., component] for component in range(table.shape[1])]

    pairs = zip(values, situations, strict=True)
    return wiring.name([None if index is None else components(table, index) for table, index in pairs])
