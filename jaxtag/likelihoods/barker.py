"""Barker's model: live recaptures, resightings and dead recoveries, with temporary emigration."""

from jax import Array
from jax.typing import ArrayLike

from jaxtag.jax_settings import with_standard_settings
from jaxtag.likelihoods.burnham import EMIGRATION
from jaxtag.likelihoods.cjs import capture
from jaxtag.likelihoods.combination import combine
from jaxtag.likelihoods.histories import as_histories, by_step, history_log_likelihood
from jaxtag.likelihoods.process import Process


def _survival_and_reports(S: Array, r: Array, R: Array, RPrime: Array) -> dict:
    unreported = (1 - S) * (1 - r)
    return {
        "alive": {
            ("alive", "0"): S * (1 - R),
            ("alive", "2"): S * R,
            ("dead", "0"): unreported * (1 - RPrime),
            ("dead", "1"): (1 - S) * r,
            ("dead", "2"): unreported * RPrime,
        }
    }


_RESIGHTED = Process(("alive", "dead"), ("1",), _survival_and_reports, capture, reports=("1", "2"))
PROCESS = combine(_RESIGHTED, EMIGRATION)


@with_standard_settings
def barker(
    S: ArrayLike,
    p: ArrayLike,
    r: ArrayLike,
    R: ArrayLike,
    RPrime: ArrayLike,
    F: ArrayLike,
    FPrime: ArrayLike,
    histories: ArrayLike,
    freq: ArrayLike | None = None,
) -> Array:
    """Log-likelihood of LDLD histories [animals, 2 T], where D is 1 for a death and 2 for a resighting.

    `S`, `r`, `R` and `RPrime` have T values, `p` and `F` have T - 1, and `FPrime`, the probability of return, has T -
    2.
    """
    histories = as_histories(histories)
    animals = len(histories)
    occasions = histories.shape[1] // 2
    throughout = {"S": S, "r": r, "R": R, "RPrime": RPrime}
    values = {name: by_step(name, value, animals, occasions) for name, value in throughout.items()}
    values |= {name: by_step(name, value, animals, occasions - 1, after=1) for name, value in {"p": p, "F": F}.items()}
    values["FPrime"] = by_step("FPrime", FPrime, animals, max(occasions - 2, 0), before=min(occasions - 1, 1), after=1)
    return history_log_likelihood(PROCESS, values, histories, freq)
