"""Cormack-Jolly-Seber: live recaptures. It is the life to which most other families add a trait."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtag.jax_settings import with_standard_settings
from jaxtag.likelihoods.histories import by_step, history_log_likelihood
from jaxtag.likelihoods.process import Process


def _survival(Phi: Array) -> dict:
    return {"alive": {"alive": Phi, "dead": 1 - Phi}}


def capture(p: Array) -> dict:
    return {"alive": {"1": p, "0": 1 - p}}


PROCESS = Process(states=("alive", "dead"), codes=("1",), transition=_survival, emission=capture)


@with_standard_settings
def cjs(Phi: ArrayLike, p: ArrayLike, histories: ArrayLike, freq: ArrayLike | None = None) -> Array:
    """Log-likelihood of 0/1 histories [animals, T]. `Phi` and `p` have T - 1 values; `p` starts at occasion 2."""
    histories = jnp.asarray(histories, dtype=int)
    animals, occasions = histories.shape
    values = {"Phi": by_step("Phi", Phi, animals, occasions - 1), "p": by_step("p", p, animals, occasions - 1)}
    return history_log_likelihood(PROCESS, values, histories, freq)
