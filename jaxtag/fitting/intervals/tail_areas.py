"""Limits for a model average, from the weighted tail areas of the models (Fletcher and Turek 2012)."""

import numpy as np
from scipy.special import ndtr

from jaxtag.numerics import TINY

# Each model's limits are found at these multiples of the normal quantile, and its tail is drawn through them.
MULTIPLES = np.array([0.5, 1.0, 1.5])


def averaged_limit(outwards: np.ndarray, weights: np.ndarray, quantile: float) -> float:
    """The upper limit. `outwards` [models, 4] has each model's estimate, then its upper limits at the `MULTIPLES`."""
    from scipy.optimize import brentq  # which would add a tenth of a second to every command

    scores = quantile * np.append(0, MULTIPLES)
    outwards = np.maximum.accumulate(outwards, axis=1)
    finite = outwards[np.isfinite(outwards)]
    low = finite.min()
    high = finite.max()

    def score(value: float, knots: np.ndarray) -> float:
        if value < knots[0]:
            # The side that faces the other models is taken to mirror this one.
            return -score(2 * knots[0] - value, knots)
        if value >= knots[-1]:
            return scores[-1] + (value - knots[-1]) * scores[1] / max(knots[-1] - knots[-2], TINY)
        return float(np.interp(value, np.minimum(knots, 1 / TINY), scores))

    def excess(value: float) -> float:
        return weights @ ndtr([-score(value, knots) for knots in outwards]) - ndtr(-quantile)

    with np.errstate(over="ignore"):
        if excess(high) > 1e-12:
            return outwards.max()
        return low if excess(low) <= 0 else high if excess(high) >= 0 else brentq(excess, low, high, xtol=1e-12)
