"""Limits of an abundance where the catch is too small for the usual ones: nothing caught, or nothing caught twice."""

from collections.abc import Callable

import numpy as np
from scipy.special import log_ndtr

from jaxtag.engine.real_values import Catch
from jaxtag.fitting.intervals.quantity import Quantity, Scale
from jaxtag.fitting.intervals.subjects import Subject
from jaxtag.fitting.intervals.wald import ON_BOUNDARY
from jaxtag.numerics import TINY

# A spike matters if it is this high in n2ll, and hides a population this many times as large as the usual limit.
_LEAST_HEIGHT = 1.0
_LEAST_FACTOR = 1.2
# The height is found by iteration, which ends when it changes by less than this.
_SAME_HEIGHT = 0.2
_MOST_ROUNDS = 8
# A chance of capture above this has run onto its boundary.
_CERTAIN = 1 - 1e-6


def none_caught(subject: Subject) -> np.ndarray:
    """The rows that are a catch of 0 divided by its chance, which is 0 whatever the coefficients are."""
    if not subject.is_weighted_catch:
        return np.zeros(0, dtype=int)
    return np.flatnonzero(subject.wald.estimate == 0)


def most_missed(chance: np.ndarray, quantile: float, c_hat: float) -> np.ndarray:
    """The number N [rows] for which the probability (1 - chance)^N of catching none is one tail of the interval."""
    with np.errstate(divide="ignore"):
        return np.where(chance > 0, c_hat * log_ndtr(-quantile) / np.log1p(-chance), np.inf)


def has_few_recaptures(catch: Catch) -> bool:
    """Whether most animals were caught only once."""
    return catch.captures_of_each < 1.5


def is_endless(catch: Catch, coef: np.ndarray) -> bool:
    """Whether no animal was caught twice, and the chance of capture is therefore estimated at 0."""
    return bool(np.isclose(catch.captures_of_each, 1) and np.all(catch.chance.values(coef) < ON_BOUNDARY))


def greatest_spike_height(catch: Catch, coef: np.ndarray) -> float:
    """A bound on `spike_height`, for a fit that is too costly to profile.

    It is 0 unless the fit misses no animal although most were caught only once.
    """
    misses_none = np.all(catch.chance.values(coef)[catch.caught > 0] > _CERTAIN)
    return float(np.log1p(2 * np.pi * catch.caught).sum()) if misses_none and has_few_recaptures(catch) else 0.0


def spike_height(catch: Catch, coef: np.ndarray, lowest: Callable[[Quantity, float], float]) -> float:
    """How much n2ll the full likelihood credits a fit with merely for missing no animal; 0 if that does not matter.

    The full likelihood is the one conditional on capture, times the binomial probability of catching n animals out of
    N, each with chance p*. At the best N that factor is about (1 + 2 pi n (1 - p*))^(-1/2), by Stirling's formula. So
    it favours p* = 1 over a small p* by log(1 + 2 pi n) in n2ll, whatever the histories are. Many recaptures outweigh
    that, but a few do not. The height is that advantage over the lowest p* that the conditional likelihood allows.
    Raising the usual rise of a profile by it gives about the conditional likelihood's interval.

    Args:
        catch: Of each population in each session.
        coef: [coefficients] at the maximum.
        lowest: The lower profile limit of a quantity, when the usual rise in n2ll is raised by so much.
    """
    caught = catch.caught
    fitted = np.asarray(catch.chance.values(coef))

    def overall(points: np.ndarray) -> np.ndarray:
        """[points, 1] the share of all the animals that is caught."""
        chances = np.maximum(catch.chance.values(points), TINY)
        return caught.sum() / np.sum(caught / chances, axis=-1, keepdims=True)

    def advantage(factor: float) -> float:
        """Over a fit whose chances are so many times these."""
        variances = caught * (1 - np.outer([factor, 1], fitted))
        other, own = np.log1p(2 * np.pi * variances).sum(axis=1)
        return float(other - own)

    share = Quantity(function=overall, scale=Scale("probability"))
    estimate = float(overall(coef[None])[0, 0])
    height = advantage(0.0)
    for _ in range(_MOST_ROUNDS):
        if not height > _LEAST_HEIGHT:
            return 0.0
        limit = lowest(share, height)
        if limit * _LEAST_FACTOR > estimate:
            return 0.0
        previous = height
        height = advantage(limit / estimate)
        if previous - height < _SAME_HEIGHT:
            break
    return height if height > _LEAST_HEIGHT and limit * _LEAST_FACTOR < lowest(share, 0.0) else 0.0
