"""The log-likelihood of a block of animals that were released together."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtag.engine.by_animal.fields import Field
from jaxtag.engine.wiring import FIRST_STATE, Wiring
from jaxtag.likelihoods.first_capture import first_chances
from jaxtag.likelihoods.forward import take, weighted_log
from jaxtag.likelihoods.side_by_side import Observations, animals_log_likelihood


class Marking(NamedTuple):
    """What the chances of first capture need, where a process models them."""

    fields: tuple[Field | None, ...]  # over all the occasions, for each slot that is needed
    member: Any  # [sessions, occasions]
    occasion: Any  # of the block's first captures


class AnimalBlock(NamedTuple):
    """As many animals as fit in the processor's cache. Their steps count from their release."""

    fields: tuple[Field | None, ...]  # for each slot that is needed
    seen: Observations
    root: Any  # [animals] the state at release, or the number of states plus a code that leaves it in doubt
    marking: Marking | None

    def log_likelihood(self, wiring: Wiring, coef: Array, columns: Sequence[Array], counts: Array) -> Array:
        """For the counts [histories of each animal, animals]."""
        process, value = wiring.process, jnp.zeros(())
        components = _components(wiring, self.fields, coef, columns)
        at_release = jax.tree.map(lambda each: each[0], wiring.name(components))
        if self.marking is not None:
            value, at_release[FIRST_STATE] = _first_captures(wiring, self.marking, coef, columns, counts[0])
        belief = [1.0 * (self.root == state) for state in range(len(process.states))]
        for code, shares in process.initial_probs(at_release).items():
            for state, share in shares.items():
                belief[state] += (self.root == len(belief) + code) * share
        belief = [jnp.broadcast_to(each, counts.shape).astype(float) for each in belief]
        later = zip(components, wiring.taken_by(process.transition, process.observation), strict=True)
        values = wiring.name([each if taken else None for each, taken in later])
        return value + animals_log_likelihood(process, values, belief, self.seen, counts)


def _components(
    wiring: Wiring, fields: Sequence[Field | None], coef: Array, columns: Sequence[Array]
) -> list[list[Array] | None]:
    return [
        field and field.values(slot.transform, take(coef, index))
        for slot, field, index in zip(wiring.slots, fields, columns, strict=True)
    ]


def _first_captures(
    wiring: Wiring, marking: Marking, coef: Array, columns: Sequence[Array], counts: Array
) -> tuple[Array, dict[str, Array]]:
    """Their log-likelihood, and the probability of each state then."""
    assert wiring.process.first_capture is not None
    occasions = marking.member.shape[1]
    components = [
        own and [jnp.broadcast_to(each, (occasions - (not slot.on_occasion), len(counts))) for each in own]
        for slot, own in zip(wiring.slots, _components(wiring, marking.fields, coef, columns), strict=True)
    ]
    chances = first_chances(wiring.process.first_capture, wiring.name(components), marking.member)
    value = weighted_log(counts, chances.first[marking.occasion])
    shares = {state: chances.state.get(state, 0 * chances.first)[marking.occasion] for state in wiring.process.states}
    return value + jnp.where(jnp.any(chances.first < -1e-14), -jnp.inf, 0.0), shares
