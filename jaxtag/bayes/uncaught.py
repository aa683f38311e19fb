"""Draws of an abundance that is not a parameter, such as Huggins's: the coefficients leave it uncertain."""

import numpy as np

from jaxtag.engine.real_values import RealValues
from jaxtag.fitting.intervals.aggregates import variance_beyond
from jaxtag.numerics import TINY


def draws_of_values(asked: RealValues, coef: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """[draws, rows] a value for each draw of the coefficients [draws, coefficients].

    Given n animals caught, each with chance p*, the number missed is negative binomial, with mean n (1 - p*) / p* and
    variance n (1 - p*) / p*^2. It is drawn from the gamma distribution with those moments, which also serves where p*
    differs between animals. If none was caught, the likelihood of N is (1 - p*)^N, an exponential distribution.
    """
    values = np.asarray(asked.values(coef))
    variance = variance_beyond(asked, coef)
    if asked.whole is None or variance is None:
        return values
    missed = values - asked.whole.least
    is_uncertain = (missed > 0) & (variance > 0)
    scale = np.where(is_uncertain, variance, 1) / np.where(is_uncertain, missed, 1)
    drawn = asked.whole.least + generator.gamma(np.where(is_uncertain, missed, 1) / scale, scale)
    drawn = np.where(is_uncertain, drawn, values)
    if asked.whole.catch is None or (values > 0).all():
        return drawn
    catch = asked.whole.catch()
    with np.errstate(divide="ignore"):
        rate = -np.log1p(-np.clip(catch.chance.values(coef), TINY, 1))
    return np.where(catch.caught == 0, generator.exponential(size=values.shape) / rate, drawn)
