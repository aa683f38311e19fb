"""Burnham's model: live recaptures and dead recoveries. Emigration is permanent unless FPrime is given."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtag.jax_settings import with_standard_settings
from jaxtag.likelihoods.cjs import capture
from jaxtag.likelihoods.combination import combine
from jaxtag.likelihoods.histories import by_step, history_log_likelihood
from jaxtag.likelihoods.process import Process


def _survival_and_recovery(S: Array, r: Array) -> dict:
    return {"alive": {"alive": S, ("dead", "1"): (1 - S) * r, "dead": (1 - S) * (1 - r)}}


def _movement(F: Array, FPrime: Array | None = None) -> dict:
    returning = {} if FPrime is None else {"away": {"at risk": FPrime, "away": 1 - FPrime}}
    return {"at risk": {"at risk": F, "away": 1 - F}} | returning


def _seen_only_at_risk() -> dict:
    return {"at risk": {"1": 1.0}}


LIVE_AND_DEAD = Process(("alive", "dead"), ("1",), _survival_and_recovery, capture, reports=("1",))
EMIGRATION = Process(states=("at risk", "away"), codes=("1",), transition=_movement, emission=_seen_only_at_risk)
PROCESS = combine(LIVE_AND_DEAD, EMIGRATION)


@with_standard_settings
def burnham(
    S: ArrayLike, p: ArrayLike, r: ArrayLike, F: ArrayLike, histories: ArrayLike, freq: ArrayLike | None = None
) -> Array:
    """Log-likelihood of LDLD histories [animals, 2 T]. `S` and `r` have T values; `p` and `F` have T - 1."""
    histories = jnp.asarray(histories, dtype=int)
    animals = len(histories)
    occasions = histories.shape[1] // 2
    values = {name: by_step(name, value, animals, occasions) for name, value in {"S": S, "r": r}.items()}
    values |= {name: by_step(name, value, animals, occasions - 1, after=1) for name, value in {"p": p, "F": F}.items()}
    return history_log_likelihood(PROCESS, values, histories, freq)
