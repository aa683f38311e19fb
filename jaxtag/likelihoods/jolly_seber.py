"""Open populations whose unmarked animals are modelled too: POPAN (Schwarz and Arnason 1996) and Pradel (1996)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxtag.design.links import Array, namespace
from jaxtag.jax_settings import with_standard_settings
from jaxtag.likelihoods.cjs import PROCESS as CJS
from jaxtag.likelihoods.first_capture import recurrence
from jaxtag.likelihoods.histories import by_occasion, whole_log_likelihood
from jaxtag.likelihoods.process import FirstCapture, Process
from jaxtag.likelihoods.sessions import first_in_session, resident_process
from jaxtag.likelihoods.values import ComposedFunction, call


def _entering(Phi: Array, p: Array, pent: Array) -> dict[str, Array]:
    unmarked = recurrence(pent[0], (1 - p[:-1]) * Phi, pent[1:])
    return {"alive": unmarked * p}


def _growing(Phi: Array, p: Array, growth: Array, interval: Array) -> Array:
    """`growth` is over the whole interval, as `Phi` is. Within a session both are 1."""
    xp = namespace(Phi, growth, interval)
    Phi = xp.where(interval > 0, Phi, 1.0)
    growth = xp.where(interval > 0, growth, 1.0)
    size = recurrence(1.0, growth)
    return recurrence(1.0, (1 - p[:-1]) * Phi, size[:-1] * (growth - Phi)) * p


def _by_recruitment(Phi: Array, p: Array, f: Array, interval: Array) -> Array:
    in_one_unit = namespace(Phi).maximum(Phi, 1e-100) ** (1 / (interval + (interval == 0)))
    return _growing(Phi, p, (in_one_unit + f + 1e-100) ** interval, interval)


def _by_seniority(Phi: Array, p: Array, Gamma: Array, interval: Array) -> Array:
    return _growing(Phi, p, Phi / namespace(Gamma).maximum(Gamma, 1e-12) ** interval, interval)


def _by_growth(Phi: Array, p: Array, Lambda: Array, interval: Array) -> Array:
    return _growing(Phi, p, Lambda**interval, interval)


@dataclass(frozen=True)
class _InState(ComposedFunction):
    state: str
    chances: Callable[..., Array]

    @property
    def parts(self) -> tuple[Callable[..., Array]]:
        return (self.chances,)

    def __call__(self, **values: Array) -> dict[str, Array]:
        return {self.state: call(self.chances, values)}


def pradel_process(gain: str, sessions: bool = False, full: bool = False) -> Process:
    """`gain` is "f", "Gamma" or "Lambda". With sessions, the `full` likelihood counts those never seen in each."""
    chances = {"f": _by_recruitment, "Gamma": _by_seniority, "Lambda": _by_growth}[gain]
    if not sessions:
        return replace(CJS, first_capture=FirstCapture(_InState("alive", chances), relative=True))  # type: ignore[arg-type]
    first_capture = FirstCapture(
        _InState("caught", chances),  # type: ignore[arg-type]
        unseen="f0" if full else None,
        relative=True,
        within_session=first_in_session,
    )
    return resident_process(first_capture)


POPAN = replace(CJS, first_capture=FirstCapture(_entering, unseen="f0", by_cohort=True))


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
    return whole_log_likelihood(pradel_process("f"), values, histories, freq)
