"""Finishing the way to a survival of 0, where the likelihood levels off before the boundary is reached."""

from collections.abc import Callable

import numpy as np

from jaxtag.design.links import LINKS
from jaxtag.engine.structure import Structure
from jaxtag.fitting.covariance import Uncertainty
from jaxtag.fitting.intervals.wald import ON_BOUNDARY, coefficient_errors

# A move on a link like the logit that takes any plausible value to the end of its range.
_FAR = 20.0
_NEARLY_0 = 1e-9
# In log-likelihood: a change that is only rounding, and one that shows that the data do speak of a value.
_NO_WORSE = 1e-9
_WORSE = 1e-3


def stalled_survivals(structure: Structure, coef: np.ndarray, uncertainty: Uncertainty) -> dict[int, str]:
    """The coefficients of survival that the design can estimate and the Hessian leaves open, each with its link."""
    undetermined = np.isnan(coefficient_errors(np.eye(len(coef)), uncertainty))
    undetermined &= ~uncertainty.confounds(np.eye(len(coef)))
    stalled = {}
    for design, span in zip(structure.designs, structure.spans, strict=False):
        if design.parameter.per_time and design.parameter.kind == "probability":
            link = design.transform.link
            for index in range(span.start, span.start + design.fixed_effects):
                if undetermined[index] and ON_BOUNDARY < LINKS[link].inverse(coef[index]) < 1 - ON_BOUNDARY:
                    stalled[index] = link
    return stalled


def at_zero_survival(loss: Callable[[np.ndarray], float], coef: np.ndarray, stalled: dict[int, str]) -> np.ndarray:
    """The coefficients, with each stalled survival whose best value is 0 put there.

    Where nothing survives an interval of length d, the loss is of the order of S^d. A search stops once that is
    negligible, which for d = 10 is at S = 0.13. Such a survival differs from one of which the data say nothing in that
    raising it does harm, and from one on a ridge in that lowering it does none.

    Args:
        loss: Minus the log-likelihood.
        coef: [coefficients] where the search stopped.
        stalled: What `stalled_survivals` gives.
    """
    least = loss(coef)

    def moved(point: np.ndarray, indices: list[int], direction: int) -> np.ndarray:
        point = point.copy()
        for index in indices:
            point[index] = _towards_end(stalled[index], point[index], direction)
        return point

    bounded_above = [index for index in stalled if not loss(moved(coef, [index], +1)) < least + _WORSE]
    # The two ends of a trend may have to move together.
    for indices in [bounded_above, *([index] for index in bounded_above)]:
        trial = moved(coef, indices, -1)
        if loss(trial) <= least + _NO_WORSE:
            coef = trial
            if indices is bounded_above:
                break
    return coef


def _towards_end(link: str, eta: float, direction: int) -> float:
    if link in ("identity", "sin") or (link == "log" and direction > 0):
        return float(LINKS[link].forward(np.array(_NEARLY_0 if direction < 0 else 1 - _NEARLY_0)))
    return eta + direction * _FAR
