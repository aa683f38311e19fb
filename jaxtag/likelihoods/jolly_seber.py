"""Open populations whose unmarked animals are modelled too: POPAN (Schwarz and Arnason 1996) and Pradel (1996)."""

from dataclasses import replace

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxtag.design.links import Array, namespace
from jaxtag.jax_settings import with_standard_settings
from jaxtag.likelihoods.cjs import PROCESS as CJS
from jaxtag.likelihoods.first_capture import recurrence
from jaxtag.likelihoods.histories import by_occasion, whole_log_likelihood
from jaxtag.likelihoods.process import FirstCapture


def _entering(Phi: Array, p: Array, pent: Array) -> dict[str, Array]:
    unmarked = recurrence(pent[0], (1 - p[:-1]) * Phi, pent[1:])
    return {"alive": unmarked * p}


def _growing(Phi: Array, p: Array, growth: Array) -> dict[str, Array]:
    """`growth` is over the whole interval, as `Phi` is."""
    size = recurrence(1.0, growth)
    return {"alive": recurrence(1.0, (1 - p[:-1]) * Phi, size[:-1] * (growth - Phi)) * p}


def _by_recruitment(Phi: Array, p: Array, f: Array, interval: Array) -> dict[str, Array]:
    return _growing(Phi, p, (namespace(Phi).maximum(Phi, 1e-100) ** (1 / interval) + f + 1e-100) ** interval)


def _by_seniority(Phi: Array, p: Array, Gamma: Array, interval: Array) -> dict[str, Array]:
    return _growing(Phi, p, Phi / namespace(Gamma).maximum(Gamma, 1e-12) ** interval)


def _by_growth(Phi: Array, p: Array, Lambda: Array, interval: Array) -> dict[str, Array]:
    return _growing(Phi, p, Lambda**interval)


POPAN = replace(CJS, first_capture=FirstCapture(_entering, unseen="f0", by_cohort=True))
PRADEL = {
    "f": replace(CJS, first_capture=FirstCapture(_by_recruitment, relative=True)),
    "Gamma": replace(CJS, first_capture=FirstCapture(_by_seniority, relative=True)),
    "Lambda": replace(CJS, first_capture=FirstCapture(_by_growth, relative=True)),
}


@with_standard_settings
def popan(
    Phi: ArrayLike, p: ArrayLike, pent: ArrayLike, f0: ArrayLike, histories: ArrayLike, freq: ArrayLike | None = None
) -> Array:
    """Log-likelihood of one group's 0/1 histories [animals, T], of whose population `f0` were never seen.

    `p` has T values. `Phi` and `pent` have T - 1, and what `pent` leaves of 1 is there at the start.
    """
    histories = jnp.asarray(histories, dtype=int)
    values = by_occasion({"Phi": Phi, "pent": pent}, histories, 1) | by_occasion({"p": p, "f0": f0}, histories)
    values["pent"] = jnp.concatenate([1 - values["pent"].sum(axis=0, keepdims=True), values["pent"]])
    return whole_log_likelihood(POPAN, values, histories, freq)


@with_standard_settings
def pradel(Phi: ArrayLike, p: ArrayLike, f: ArrayLike, histories: ArrayLike, freq: ArrayLike | None = None) -> Array:
    """Log-likelihood of 0/1 histories [animals, T], given that each animal was seen.

    `p` has T values. `Phi` and the recruitment `f` have T - 1; the population grows by `Phi + f` in each interval.
    """
    histories = jnp.asarray(histories, dtype=int)
    values = by_occasion({"Phi": Phi, "f": f, "interval": 1.0}, histories, 1) | by_occasion({"p": p}, histories)
    return whole_log_likelihood(PRADEL["f"], values, histories, freq)
