"""Closed captures (Otis et al. 1978; Huggins 1989; Pledger 2000), and the robust design (Kendall et al. 1997)."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxtag.design.links import Array
from jaxtag.design.parameters import CLASSES, MIXTURE
from jaxtag.jax_settings import with_standard_settings
from jaxtag.likelihoods.first_capture import recurrence
from jaxtag.likelihoods.histories import by_occasion, by_step, whole_log_likelihood
from jaxtag.likelihoods.mixture import with_classes
from jaxtag.likelihoods.process import FirstCapture, Process
from jaxtag.likelihoods.sessions import robust_process
from jaxtag.likelihoods.values import ByLevel


def _first_capture(p: Array) -> dict[str, Array]:
    return {"alive": recurrence(1.0, 1 - p[:-1]) * p}


def _recapture(c: Array) -> dict:
    return {"alive": {"1": c, "0": 1 - c}}


def closed_process(full: bool) -> Process:
    """With the animals never seen, or conditional on capture."""
    first_capture = FirstCapture(_first_capture, unseen="f0" if full else None)
    return Process(states=["alive"], codes=["1"], emission=_recapture, first_capture=first_capture)


def _closed(
    p: ArrayLike, c: ArrayLike, f0: ArrayLike | None, pi: ArrayLike | None, histories: ArrayLike, freq: ArrayLike | None
) -> Array:
    histories = jnp.asarray(histories, dtype=int)
    values: dict = by_occasion({"f0": 0.0 if f0 is None else f0, "pi": 0.0 if pi is None else pi}, histories)
    for name, given, less in (("p", p, 0), ("c", c, 1)):
        if pi is None:
            values |= by_occasion({name: given}, histories, less)
        else:
            classes = jnp.moveaxis(jnp.asarray(given) * jnp.ones(2), -1, 0)
            by_class = [by_occasion({name: each}, histories, less)[name] for each in classes]
            values[name] = ByLevel(((MIXTURE, CLASSES),), by_class)
    process = closed_process(full=f0 is not None)
    return whole_log_likelihood(process if pi is None else with_classes(process), values, histories, freq)


@with_standard_settings
def closed(
    p: ArrayLike,
    c: ArrayLike,
    f0: ArrayLike,
    histories: ArrayLike,
    freq: ArrayLike | None = None,
    pi: ArrayLike | None = None,
) -> Array:
    """Log-likelihood of one group's 0/1 histories [animals, T], of whose population `f0` were never seen.

    `p` has T values, and `c` has T - 1. With `pi`, the share of the first of two classes, each has a last axis of 2.
    """
    return _closed(p, c, f0, pi, histories, freq)


@with_standard_settings
def huggins(
    p: ArrayLike, c: ArrayLike, histories: ArrayLike, freq: ArrayLike | None = None, pi: ArrayLike | None = None
) -> Array:
    """Like `closed`, given that each animal was seen, so that each may have values of its own."""
    return _closed(p, c, None, pi, histories, freq)


@with_standard_settings
def robust_design(
    S: ArrayLike,
    GammaDoublePrime: ArrayLike,
    GammaPrime: ArrayLike,
    p: ArrayLike,
    c: ArrayLike,
    histories: ArrayLike,
    sessions: Sequence[int],
    freq: ArrayLike | None = None,
    f0: ArrayLike | None = None,
) -> Array:
    """Log-likelihood of 0/1 histories [animals, T]. `sessions` has the number of occasions in each of K sessions.

    `S` and `GammaDoublePrime` have K - 1 values, and `GammaPrime` has K - 2. `p` and `c` have T; a session's first `c`
    has no effect. With `f0`, which has K, it is the full likelihood of one group. `sessions` is static under `jit`.
    """
    histories = jnp.asarray(histories, dtype=int)
    animals = len(histories)
    count = len(sessions)
    session = np.repeat(np.arange(count), sessions)
    if len(session) != histories.shape[1] or count < 2:
        raise ValueError(f"sessions must be two or more numbers that sum to the {histories.shape[1]} occasions.")
    opened = np.minimum(session[:-1], count - 2)
    values = by_occasion({"p": p, "c": c}, histories) | by_occasion({"interval": np.diff(session)}, histories, 1)
    values |= {
        "S": by_step("S", S, animals, count - 1)[opened],
        "GammaDoublePrime": by_step("GammaDoublePrime", GammaDoublePrime, animals, count - 1)[opened],
        "GammaPrime": by_step("GammaPrime", GammaPrime, animals, count - 2, before=1)[opened],
        "f0": by_step("f0", 0.0 if f0 is None else f0, animals, count)[session],
    }
    return whole_log_likelihood(robust_process(f0 is not None), values, histories, freq, session)
