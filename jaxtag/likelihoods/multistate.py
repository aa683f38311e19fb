"""Movement between strata, with live recaptures and optionally dead recoveries."""

from itertools import product

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtag.jax_settings import with_standard_settings
from jaxtag.likelihoods.burnham import LIVE_AND_DEAD
from jaxtag.likelihoods.cjs import capture
from jaxtag.likelihoods.histories import as_histories, by_step, history_log_likelihood
from jaxtag.likelihoods.process import Process
from jaxtag.likelihoods.strata import STRATUM, with_strata
from jaxtag.likelihoods.values import ByLevel


def _survival(S: Array) -> dict:
    return {"alive": {"alive": S, "dead": 1 - S}}


LIVE = Process(states=("alive", "dead"), codes=("1",), transition=_survival, emission=capture)


@with_standard_settings
def multistate(
    S: ArrayLike,
    p: ArrayLike,
    Psi: ArrayLike,
    histories: ArrayLike,
    freq: ArrayLike | None = None,
    r: ArrayLike | None = None,
) -> Array:
    """Log-likelihood of histories [animals, T] in which strata are coded 1, 2, ...; with `r` they are LDLD.

    `S`, `p` and `r` have a further, last axis for the stratum, and `Psi` two: from and to. Each has T - 1 values in
    time, except that with recoveries `S` and `r` have T.
    """
    histories = as_histories(histories)
    Psi = jnp.asarray(Psi)
    strata = tuple(str(index + 1) for index in range(Psi.shape[-1]))
    animals = len(histories)
    last = int(r is not None)
    between = histories.shape[1] // (1 + last) - 1

    def by_stratum(name: str, values: ArrayLike, after: int) -> ByLevel:
        columns = jnp.moveaxis(jnp.asarray(values) * jnp.ones(len(strata)), -1, 0)
        count = between + last - after
        return ByLevel(((STRATUM, strata),), [by_step(name, each, animals, count, after=after) for each in columns])

    # Movement in a last interval is never seen, but its probabilities must still sum to 1.
    moves = [
        by_step("Psi", Psi[..., old, new], animals, between, after=last).at[between:].set(float(old == new))
        for old, new in product(range(len(strata)), repeat=2)
    ]
    values = {
        "S": by_stratum("S", S, 0),
        "p": by_stratum("p", p, last),
        "Psi": ByLevel(((STRATUM, strata), ("tostratum", strata)), moves),
    }
    if r is not None:
        values["r"] = by_stratum("r", r, 0)
    return history_log_likelihood(with_strata(LIVE if r is None else LIVE_AND_DEAD, strata), values, histories, freq)
