"""The recovery multinomial, and the three ways of writing its survival and recovery rates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtag.design.links import namespace
from jaxtag.likelihoods.forward import by_step, weighted_log
from jaxtag.likelihoods.process import Process, Values, call

Rates = Callable[..., tuple[Array, Array]]


@dataclass(frozen=True)
class _Fate:
    """Survival and recovery as a transition, through which recoveries are simulated like any other family."""

    rates: Rates

    def __call__(self, **values: Any) -> dict:
        S, f = call(self.rates, values)
        # Brownie's model lets f exceed 1 - S. The last entry is then negative, but every observable cell is right.
        return {"alive": {"alive": S, ("dead", "1"): f, "dead": 1 - S - f}}


def _never_seen() -> dict:
    return {}


def _released_alive() -> dict:
    return {"1": {"alive": 1.0}}


def recovery_process(rates: Rates) -> Process:
    """The process whose cell probabilities are S ... S f, for `rates` that give (S, f)."""
    return Process(("alive", "dead"), ("1",), _Fate(rates), _never_seen, reports=("1",), release=_released_alive)


def is_recovery(process: Process) -> bool:
    """Whether the process has the closed form of this module, which is much cheaper than a recursion."""
    return isinstance(process.transition, _Fate)


class Cohorts(NamedTuple):
    """When each cohort is exposed, each array [years, cohorts]."""

    released: Array  # in this year or before
    watched: Array  # and a recovery could be reported


def recovery_factors(process: Process, values: Values, cohorts: Cohorts) -> Array:
    """The factors [2 years + 1, cohorts] of the cell probabilities: S by year, f by year, and never seen again.

    A cell is left as its factors, whose logarithms add, so that a long study cannot underflow.
    """
    assert isinstance(process.transition, _Fate)
    S, f = call(process.transition.rates, values)
    S, f = jnp.where(cohorts.released, S, 1.0), jnp.where(cohorts.watched, f, 0.0)
    # Horner's rule, whose derivatives are much cheaper than those of a cumulative product.
    seen, _ = jax.lax.scan(
        lambda later, year: (year[1] + year[0] * later, None), jnp.zeros_like(f[0]), (S, f), reverse=True
    )
    return jnp.concatenate([S, f, 1 - seen[None]])


def _brownie_rates(S: Array, f: Array) -> tuple[Array, Array]:
    return S, f


def _seber_rates(S: Array, r: Array) -> tuple[Array, Array]:
    return S, (1 - S) * r


def survival(F: Array, M: Array) -> Array:
    return namespace(F, M).exp(-F - M)


def continuous_exploitation(F: Array, M: Array) -> Array:
    xp, Z = namespace(F, M), F + M
    # (1 - exp(-Z)) / Z is 0 / 0 at Z = 0, so its series stands in there.
    small = Z < 1e-5
    safe = xp.where(small, 1.0, Z)
    return F * xp.where(small, 1 - Z / 2 + Z * Z / 6, -xp.expm1(-safe) / safe)


def pulse_exploitation(F: Array) -> Array:
    return -namespace(F).expm1(-F)


def _continuous_rates(F: Array, M: Array, reporting: Array, retention: Array) -> tuple[Array, Array]:
    return survival(F, M), retention * reporting * continuous_exploitation(F, M)


def _pulse_rates(F: Array, M: Array, reporting: Array, retention: Array) -> tuple[Array, Array]:
    return survival(F, M), retention * reporting * pulse_exploitation(F)


BROWNIE, SEBER = recovery_process(_brownie_rates), recovery_process(_seber_rates)
FISHERIES = {"continuous": recovery_process(_continuous_rates), "pulse": recovery_process(_pulse_rates)}


def _matrix_log_likelihood(process: Process, given: dict[str, Any], recovered: ArrayLike, released: ArrayLike) -> Array:
    recovered = jnp.triu(jnp.asarray(recovered, dtype=float))
    cohorts, years = recovered.shape
    short = {"S"} if process is BROWNIE else set()
    values = {
        name: by_step(name, value, cohorts, years - (name in short), after=int(name in short))
        for name, value in given.items()
    }
    exposed = jnp.arange(years)[:, None] >= jnp.arange(cohorts)
    counts = recovered.T
    later = jnp.cumsum(counts[::-1], axis=0)[::-1] - counts
    weights = jnp.concatenate([later, counts, jnp.asarray(released) - counts.sum(axis=0, keepdims=True)])
    return weighted_log(weights, recovery_factors(process, values, Cohorts(exposed, exposed)))


def brownie(S: ArrayLike, f: ArrayLike, recovered: ArrayLike, released: ArrayLike) -> Array:
    """Log-likelihood of `recovered` [I, J], whose lower triangle is ignored, out of `released` [I].

    `S` has J - 1 values and `f` has J. The result is -inf where the probability of never being seen is negative.
    """
    return _matrix_log_likelihood(BROWNIE, {"S": S, "f": f}, recovered, released)


def seber(S: ArrayLike, r: ArrayLike, recovered: ArrayLike, released: ArrayLike) -> Array:
    """Log-likelihood of `recovered` [I, J] out of `released` [I]. `S` and `r` have J values."""
    return _matrix_log_likelihood(SEBER, {"S": S, "r": r}, recovered, released)


def instantaneous_rates(
    F: ArrayLike,
    M: ArrayLike,
    reporting: ArrayLike,
    recovered: ArrayLike,
    released: ArrayLike,
    retention: ArrayLike = 1.0,
    fishery: str = "continuous",
) -> Array:
    """Log-likelihood of `recovered` [I, J] out of `released` [I]. Each parameter has J values.

    `fishery` is "continuous" or "pulse"; it is a static argument under `jit`.
    """
    if fishery not in FISHERIES:
        raise ValueError(f'fishery must be "continuous" or "pulse", not {fishery!r}.')
    given = {"F": F, "M": M, "reporting": reporting, "retention": retention}
    return _matrix_log_likelihood(FISHERIES[fishery], given, recovered, released)
