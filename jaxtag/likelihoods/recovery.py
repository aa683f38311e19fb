"""The recovery multinomial, and the three ways of writing its survival and recovery rates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxtag.design.links import Array, namespace
from jaxtag.jax_settings import with_standard_settings
from jaxtag.likelihoods.arrays import total, weighted_log
from jaxtag.likelihoods.histories import by_step
from jaxtag.likelihoods.process import Process
from jaxtag.likelihoods.values import Values, call

Rates = Callable[..., tuple[Array, ...]]  # survival, then the chance of each kind of return


@dataclass(frozen=True)
class _Fate:
    """Survival and recovery as a transition, through which recoveries are simulated like any other family."""

    rates: Rates
    reports: tuple[str, ...]

    def __call__(self, **values: Any) -> dict:
        S, *f = call(self.rates, values)
        returns = {("dead", report): each for report, each in zip(self.reports, f, strict=True)}
        # Brownie's model lets f exceed 1 - S. The last entry is then negative, but every observable cell is right.
        return {"alive": {"alive": S, **returns, "dead": 1 - S - total(f)}}


def _released_alive() -> dict:
    return {"1": {"alive": 1.0}}


def recovery_process(rates: Rates, reports: tuple[str, ...] = ("1",)) -> Process:
    """The process whose cell probabilities are S ... S f, for `rates` that give S and an f for each report."""
    return Process(("alive", "dead"), ("1",), _Fate(rates, reports), reports=reports, release=_released_alive)


def is_recovery(process: Process) -> bool:
    """Whether the process has the closed form of this module, which is much cheaper than a recursion."""
    return isinstance(process.transition, _Fate)


class Cohorts(NamedTuple):
    """When each cohort is exposed, each array [years, cohorts]."""

    released: Array  # in this year or before
    watched: Array  # and a recovery could be reported


def recovery_factors(process: Process, values: Values, cohorts: Cohorts) -> Array:
    """The factors [(1 + reports) years + 1, cohorts] of the cells: S by year, each f by year, and never seen again.

    A cell is left as its factors, whose logarithms add, so that a long study cannot underflow.
    """
    assert isinstance(process.transition, _Fate)
    S, *returns = call(process.transition.rates, values)
    S = jnp.where(cohorts.released, S, 1.0)
    returns = [jnp.where(cohorts.watched, each, 0.0) for each in returns]
    f = total(returns)
    # Horner's rule, whose derivatives are much cheaper than those of a cumulative product.
    seen, _ = jax.lax.scan(
        lambda later, year: (year[1] + year[0] * later, None), jnp.zeros_like(f[0]), (S, f), reverse=True
    )
    return jnp.concatenate([S, *returns, 1 - seen[None]])


def _brownie_rates(S: Array, f: Array) -> tuple[Array, Array]:
    return S, f


def _seber_rates(S: Array, r: Array) -> tuple[Array, Array]:
    return S, (1 - S) * r


def survival(F: Array, M: Array) -> Array:
    return namespace(F, M).exp(-F - M)


def continuous_exploitation(F: Array, M: Array) -> Array:
    xp = namespace(F, M)
    Z = F + M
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


def _continuous_with_release(
    F: Array, FA: Array, M: Array, reporting: Array, reporting_alive: Array, retention: Array
) -> tuple[Array, Array, Array]:
    harvested = continuous_exploitation(F, FA + M)
    let_go = continuous_exploitation(FA, F + M)
    return survival(F + FA, M), retention * reporting * harvested, retention * reporting_alive * let_go


def _pulse_with_release(
    F: Array, FA: Array, M: Array, reporting: Array, reporting_alive: Array, retention: Array
) -> tuple[Array, Array, Array]:
    # The two kinds of capture compete within the season, before any natural death.
    harvested = continuous_exploitation(F, FA)
    let_go = continuous_exploitation(FA, F)
    return survival(F + FA, M), retention * reporting * harvested, retention * reporting_alive * let_go


BROWNIE = recovery_process(_brownie_rates)
SEBER = recovery_process(_seber_rates)
FISHERIES = {"continuous": recovery_process(_continuous_rates), "pulse": recovery_process(_pulse_rates)}
# Jiang et al. (2007). The state "dead" is that of the tag, which is taken off a fish that is let go.
FISHERIES_WITH_RELEASE = {
    "continuous": recovery_process(_continuous_with_release, ("1", "3")),
    "pulse": recovery_process(_pulse_with_release, ("1", "3")),
}


def _matrix_log_likelihood(process: Process, given: dict[str, Any], released: ArrayLike, *matrices: ArrayLike) -> Array:
    returns = [jnp.triu(jnp.asarray(each, dtype=float)).T for each in matrices]
    if len({each.shape for each in returns}) > 1:
        raise ValueError("the two matrices of returns must have the same shape.")
    years, cohorts = returns[0].shape
    short = {"S"} if process is BROWNIE else set()
    values = {
        name: by_step(name, value, cohorts, years - (name in short), after=int(name in short))
        for name, value in given.items()
    }
    exposed = jnp.arange(years)[:, None] >= jnp.arange(cohorts)
    # A value from before a cohort's release may be NaN.
    values = {name: jnp.where(exposed, each, 0.5) for name, each in values.items()}
    counts = total(returns)
    later = jnp.cumsum(counts[::-1], axis=0)[::-1] - counts
    weights = jnp.concatenate([later, *returns, jnp.asarray(released) - counts.sum(axis=0, keepdims=True)])
    return weighted_log(weights, recovery_factors(process, values, Cohorts(released=exposed, watched=exposed)))


@with_standard_settings
def brownie(S: ArrayLike, f: ArrayLike, recovered: ArrayLike, released: ArrayLike) -> Array:
    """Log-likelihood of `recovered` [I, J], whose lower triangle is ignored, out of `released` [I].

    `S` has J - 1 values and `f` has J. The result is -inf where the probability of never being seen is negative.
    """
    return _matrix_log_likelihood(BROWNIE, {"S": S, "f": f}, released, recovered)


@with_standard_settings
def seber(S: ArrayLike, r: ArrayLike, recovered: ArrayLike, released: ArrayLike) -> Array:
    """Log-likelihood of `recovered` [I, J] out of `released` [I]. `S` and `r` have J values."""
    return _matrix_log_likelihood(SEBER, {"S": S, "r": r}, released, recovered)


@with_standard_settings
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
    given = {"F": F, "M": M, "reporting": reporting, "retention": retention}
    return _matrix_log_likelihood(_fishery(FISHERIES, fishery), given, released, recovered)


@with_standard_settings
def catch_and_release(
    F: ArrayLike,
    FA: ArrayLike,
    M: ArrayLike,
    reporting: ArrayLike,
    harvested: ArrayLike,
    released_alive: ArrayLike,
    released: ArrayLike,
    reporting_alive: ArrayLike | None = None,
    retention: ArrayLike = 1.0,
    fishery: str = "continuous",
) -> Array:
    """Log-likelihood of the tags returned from fish `harvested` and `released_alive`, each [I, J], of `released` [I].

    `FA` is the rate at which fish are let go without their tag. `reporting_alive` is `reporting` unless it is given.
    The rest is as in `instantaneous_rates`.
    """
    given = {"F": F, "FA": FA, "M": M, "reporting": reporting, "retention": retention}
    given["reporting_alive"] = reporting if reporting_alive is None else reporting_alive
    return _matrix_log_likelihood(_fishery(FISHERIES_WITH_RELEASE, fishery), given, released, harvested, released_alive)


def _fishery(processes: dict[str, Process], fishery: str) -> Process:
    if fishery not in processes:
        raise ValueError(f'fishery must be "continuous" or "pulse", not {fishery!r}.')
    return processes[fishery]
