"""The part of a likelihood that comes before marking: when animals are first caught, and how many never are.

With M animals seen, the full likelihood is the one conditional on being seen, times a binomial for M out of M + f0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtag.design.links import Array, namespace
from jaxtag.likelihoods.arrays import IMPOSSIBLE, total
from jaxtag.likelihoods.process import FirstCapture
from jaxtag.likelihoods.values import Values, call


class Chances(NamedTuple):
    """Of first capture, for some kinds of animal."""

    first: Array  # [occasions, kinds] that it is on this occasion, given the session unless the model spans them
    seen: Array  # [sessions, kinds] of any capture in the session
    state: dict[str, Array]  # each [occasions, kinds], given the occasion


def recurrence(first: Array, factor: Array, added: Array | float = 0.0) -> Array:
    """x [steps + 1, ...], where x[0] is `first` and x[t + 1] is x[t] factor[t] + added[t]. In NumPy or JAX."""
    xp = namespace(first, factor, added)
    factor, added = xp.broadcast_arrays(factor, added)
    first = first + 0 * factor.sum(axis=0)
    if xp is np:
        values = [first]
        for one, other in zip(factor, added, strict=True):
            values.append(values[-1] * one + other)
        return np.stack(values)
    last, earlier = jax.lax.scan(lambda value, each: (value * each[0] + each[1], value), first, (factor, added))
    return jnp.concatenate([earlier, last[None]])


def first_chances(model: FirstCapture, values: Values, member: Array) -> Chances:
    """`member` [sessions, occasions] is 1 where an occasion is in a session. Values may have further last axes."""
    by_state = call(model.chances, values)
    chance = total(by_state.values())
    xp = namespace(chance, member)
    seen = xp.tensordot(member, chance, 1)
    share = {state: (each + IMPOSSIBLE) / (chance + IMPOSSIBLE * len(by_state)) for state, each in by_state.items()}
    if model.within_session is not None:
        seen = xp.tensordot(member, total(call(model.within_session, values).values()), 1)
        return Chances(first=chance / chance.sum(axis=0), seen=seen, state=share)
    in_own_session = xp.tensordot(member.T, xp.where(seen > IMPOSSIBLE, seen, 1.0), 1)
    return Chances(first=chance / in_own_session, seen=seen, state=share)


def log_rising(start: Array, count: Array) -> Array:
    """log (start + count)! - log start!, by Stirling's series: a difference of lgamma fails as start grows."""
    low = start + 9.0
    high = low + count

    def remainder(x: Array) -> Array:
        return (1 / 12 - (1 / 360 - 1 / (1260 * x * x)) / (x * x)) / x

    shifted = count * jnp.log(low) + (high - 0.5) * jnp.log1p(count / low) - count + remainder(high) - remainder(low)
    return shifted - jnp.log1p(count[..., None] / (start[..., None] + np.arange(1.0, 9.0))).sum(axis=-1)


def unseen_log_likelihood(seen: Array, caught: Array, unseen: Array) -> Array:
    """The binomial term for each population, from its chance of being seen and its numbers caught and never seen."""
    seen = jnp.clip(seen, IMPOSSIBLE, 1 - 1e-15)
    return caught * jnp.log(seen) + unseen * jnp.log1p(-seen) + log_rising(unseen, caught)


def cohort_constant(model: FirstCapture, first_caught: Array) -> Array:
    """What `by_cohort` adds, for the numbers first caught on each occasion."""
    return -jnp.sum(log_rising(jnp.zeros_like(first_caught), first_caught)) if model.by_cohort else 0.0
