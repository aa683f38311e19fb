"""The probabilities of the histories of a block of animals that were released together."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtag.engine.by_animal.fields import Field
from jaxtag.engine.wiring import Slot, Wiring
from jaxtag.likelihoods.arrays import take
from jaxtag.likelihoods.first_capture import Chances, first_chances
from jaxtag.likelihoods.side_by_side import Observations, ScaledProbs, StateProbs, history_probs
from jaxtag.likelihoods.values import Values
from jaxtag.numerics import ZERO_PROBABILITY

Fields = tuple[Field | None, ...]  # for each slot, or None where it is not needed


class Point(NamedTuple):
    """Where a likelihood is evaluated."""

    coef: Array  # [coefficients]
    columns: Sequence[Array]  # for each slot, the coefficient of each column of its design
    effects: Array | None = None  # [terms, nodes, animals or 1] of any random terms


class BeforeMarking(NamedTuple):
    """What the probabilities of first capture need, where a process models them."""

    fields: Fields  # over all the occasions
    member: Any  # [sessions, occasions] 1 where an occasion is in a session

    def values(self, wiring: Wiring, point: Point, animals: int) -> Values:
        """What `FirstCapture.chances` takes, each [occasions or intervals, nodes or 1, animals]."""
        occasions = self.member.shape[1]
        named: dict[str, Any] = {}
        for slot, components in zip(wiring.slots, _components(wiring, self.fields, point), strict=True):
            if components is None:
                continue
            times = occasions if slot.on_occasion or slot.over_time else occasions - 1
            if slot.over_time:
                components = [jnp.stack([each[0] for each in components])]
            arrays = [jnp.broadcast_to(each, (times, each.shape[1], animals)) for each in components]
            named |= dict.fromkeys(slot.names, arrays[0]) if slot.over_time else slot.named(arrays)
        return named

    def chances(self, wiring: Wiring, values: Values) -> Chances:
        """The probabilities of first capture at those values."""
        assert wiring.process.first_capture is not None
        return first_chances(wiring.process.first_capture, values, self.member)


class BlockProbs(NamedTuple):
    """The probabilities of a block's histories."""

    histories: ScaledProbs  # [copies, animals]
    is_negative: Array  # [] whether a history or a first capture has a probability below 0


class AnimalBlock(NamedTuple):
    """As many animals as fit in the processor's cache. Their steps count from their release."""

    fields: Fields
    fields_at_release: Fields  # with one step
    observed: Observations
    initial_state: Any  # [animals] the state at release, or the number of states plus a code that leaves it in doubt
    occasion: Any  # [] of the release
    before_marking: BeforeMarking | None

    def probabilities(self, wiring: Wiring, point: Point, *, given_seen: bool = True) -> BlockProbs:
        """Those of whole histories, with the first capture if the process models it.

        The probability of a first capture is conditional on being seen in its session, unless `given_seen` is false.
        """
        process = wiring.process
        values = wiring.name(_components(wiring, self.fields, point))
        at_release = jax.tree.map(lambda each: each[0], wiring.name(_components(wiring, self.fields_at_release, point)))

        first_prob: Any = 1.0
        is_negative = jnp.zeros((), dtype=bool)
        if self.before_marking is not None:
            first_prob, state_probs, is_negative = self._first_capture(wiring, point, given_seen)
            if wiring.has_first_state:
                at_release |= wiring.slots[-1].named(state_probs)
                if wiring.taken_by(process.transition, process.observation)[-1]:
                    values |= wiring.slots[-1].named([each[None] for each in state_probs])

        copies = self.observed.code.shape[1] if point.effects is None else point.effects.shape[1]
        shape = copies, len(self.initial_state)
        initial_probs = [jnp.broadcast_to(first_prob * each, shape) for each in self._initial_probs(wiring, at_release)]
        histories = history_probs(process, values, initial_probs, self.observed)
        return BlockProbs(histories=histories, is_negative=is_negative | jnp.any(histories.scaled < -ZERO_PROBABILITY))

    def log_likelihood(self, wiring: Wiring, point: Point, weights: Array) -> Array:
        """For the number of animals with each history [copies, animals]."""
        histories, is_negative = self.probabilities(wiring, point)
        value = jnp.vdot(weights, jnp.where(weights == 0, 0.0, histories.log()))
        return value + jnp.where(is_negative, -jnp.inf, 0.0)

    def is_in_range(self, wiring: Wiring, point: Point) -> Array:
        """Whether every value is within any limits that its link does not enforce."""
        in_range = jnp.ones((), dtype=bool)
        before_marking = [] if self.before_marking is None else [self.before_marking.fields]
        for fields in [self.fields, self.fields_at_release, *before_marking]:
            for slot, components in zip(wiring.slots, _components(wiring, fields, point), strict=True):
                if components is not None and slot.transform.can_leave_range:
                    highest = 1.0 if slot.transform.kind == "probability" else jnp.inf
                    values = jnp.stack(components)
                    in_range &= jnp.all((values >= 0) & (values <= highest))
        return in_range

    def _first_capture(self, wiring: Wiring, point: Point, given_seen: bool) -> tuple[Array, StateProbs, Array]:
        """Its probability and that of each state then, each [nodes or 1, animals]; and whether any is negative."""
        before = self.before_marking
        assert before is not None
        chances = before.chances(wiring, before.values(wiring, point, len(self.initial_state)))
        prob = chances.first[self.occasion]
        state_probs = [
            chances.state[state][self.occasion] if state in chances.state else jnp.zeros_like(prob)
            for state in wiring.process.states
        ]
        if not given_seen:
            prob *= chances.seen[before.member[:, self.occasion].argmax()]
        return prob, state_probs, jnp.any(chances.first < -ZERO_PROBABILITY)

    def _initial_probs(self, wiring: Wiring, at_release: Values) -> StateProbs:
        states = len(wiring.process.states)
        probs = [jnp.where(self.initial_state == state, 1.0, 0.0).astype(float) for state in range(states)]
        for code, row in wiring.process.initial_probs(wiring.for_release(at_release)).items():
            for state, prob in row.items():
                probs[state] += jnp.where(self.initial_state == states + code, prob, 0.0)
        return probs


def _components(wiring: Wiring, fields: Fields, point: Point) -> list[list[Array] | None]:
    def of_slot(slot: Slot, field: Field, coef: Array) -> list[Array]:
        values = field.values(slot.transform, coef, point.effects)
        return values + field.complements(slot.transform, coef) if slot.with_complements and len(coef) else values

    return [
        None if field is None else of_slot(slot, field, take(point.coef, columns))
        for slot, field, columns in zip(wiring.slots, fields, point.columns, strict=True)
    ]
