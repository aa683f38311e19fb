"""Animals and nests that are followed, so that their fates are known."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtag.jax_settings import with_standard_settings
from jaxtag.likelihoods.histories import Observed, by_step, filter_log_likelihood, frequencies, in_pairs
from jaxtag.likelihoods.process import Process


def _survival(S: Array, at_risk: Array) -> dict:
    return {"alive": {"alive": at_risk * S + (1 - at_risk), ("dead", "1"): at_risk * (1 - S)}}


def _always_found() -> dict:
    return {"alive": {"1": 1.0}}


PROCESS = Process(("alive", "dead"), ("1",), _survival, _always_found, reports=("1",), followed=True)
_FOUND_DEAD, _FOUND_ALIVE, _NOT_CHECKED = range(3)


def _checks_log_likelihood(S: Array, code: Array, at_risk: Array, counts: Array) -> Array:
    """For survival in each step and what the check at its end found, each [steps, animals]."""
    undated = jnp.full_like(code, len(PROCESS.reports))
    observed = Observed(report=undated, code=code, active=at_risk)
    return filter_log_likelihood(PROCESS, {"S": S, "at_risk": jnp.ones_like(S)}, [1.0, 0.0], observed, counts)


@with_standard_settings
def known_fate(S: ArrayLike, histories: ArrayLike, freq: ArrayLike | None = None) -> Array:
    """Log-likelihood of LD pairs [animals, 2 T]: 10 lived, 11 died, and 00 was not followed. `S` has T values."""
    histories = jnp.asarray(histories, dtype=int)
    live, dead = in_pairs(histories)
    counts = frequencies(freq, len(histories))
    code = jnp.where(dead == 1, _FOUND_DEAD, _FOUND_ALIVE)
    value = _checks_log_likelihood(by_step("S", S, len(histories), len(live)), code, (live == 1) & (dead >= 0), counts)
    after_death = (jnp.cumsum(dead == 1, axis=0) > (dead == 1)) & (live == 1)
    impossible = jnp.any(histories > 1) | jnp.any(after_death | ((dead == 1) & (live != 1))) | jnp.any(counts < 0)
    return jnp.where(impossible, -jnp.inf, value)


@with_standard_settings
def nest_survival(S: ArrayLike, visits: ArrayLike, freq: ArrayLike | None = None) -> Array:
    """Log-likelihood of `visits` [nests, 4]: FirstFound, LastPresent, LastChecked and Fate, with days from 1.

    `S` is one number, or has a value for each day of the season; that of day t is survival to day t + 1.
    """
    S = jnp.asarray(S, dtype=float)
    found, present, checked, fate = jnp.asarray(visits, dtype=int).T
    counts = frequencies(freq, len(found))
    failed = fate == 1
    end = jnp.where(failed, checked, present)
    impossible = (found < 1) | (present < found) | (failed & (checked <= present)) | ((fate != 0) & ~failed)
    if S.ndim == 0:
        # The season's length is not known, so all the days survived are one step, and each wait for a failure another.
        survival = jnp.append(S, S ** jnp.maximum(end - present, 1))[None]
        code = jnp.append(_FOUND_ALIVE, jnp.full_like(found, _FOUND_DEAD))[None]
        days = jnp.append(counts @ (present - found), counts)
        value = _checks_log_likelihood(survival, code, jnp.append(True, failed)[None], days)
    else:
        day = jnp.arange(1, S.shape[-1] + 1)[:, None]
        code = jnp.select([day < present, day < end - 1], [_FOUND_ALIVE, _NOT_CHECKED], _FOUND_DEAD)
        at_risk = (found <= day) & (day < end)
        value = _checks_log_likelihood(by_step("S", S, len(found), len(day)), code, at_risk, counts)
        impossible |= end > len(day) + 1
    return jnp.where(jnp.any(impossible | (counts < 0)), -jnp.inf, value)
