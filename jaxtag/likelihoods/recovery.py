"""The recovery multinomial, and Brownie's and Seber's ways of writing its survival and recovery rates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxtag.design.links import Array
from jaxtag.jax_settings import with_standard_settings
from jaxtag.likelihoods.arrays import total, weighted_log
from jaxtag.likelihoods.combination import life_of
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


def has_only_returns(process: Process) -> bool:
    """Whether no animal can be recaptured: it is a process of this module, with or without traits such as strata."""
    return is_recovery(life_of(process))


def rates_of(process: Process) -> Rates:
    """The function that `recovery_process` was given."""
    assert isinstance(process.transition, _Fate)
    return process.transition.rates


class Cohorts(NamedTuple):
    """When each cohort is exposed, each array [years, cohorts]."""

    released: Array  # in this year or before
    watched: Array  # and a recovery could be reported


def recovery_factors(process: Process, values: Values, cohorts: Cohorts) -> Array:
    """The factors [(1 + reports) years + 1, cohorts] of the cells: S by year, each f by year, and never seen again.

    A cell is left as its factors, whose logarithms add, so that a long study cannot underflow.
    """
    S, *returns = call(rates_of(process), values)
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


BROWNIE = recovery_process(_brownie_rates)
SEBER = recovery_process(_seber_rates)


def matrix_log_likelihood(process: Process, given: dict[str, Any], released: ArrayLike, *matrices: ArrayLike) -> Array:
    """That of a matrix of returns for each of the process's reports."""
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
    return matrix_log_likelihood(BROWNIE, {"S": S, "f": f}, released, recovered)


@with_standard_settings
def seber(S: ArrayLike, r: ArrayLike, recovered: ArrayLike, released: ArrayLike) -> Array:
    """Log-likelihood of `recovered` [I, J] out of `released` [I]. `S` and `r` have J values."""
    return matrix_log_likelihood(SEBER, {"S": S, "r": r}, released, recovered)
