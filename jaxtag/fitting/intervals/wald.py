"""Estimates with their standard errors, intervals and status, for one fit or for many replicates at once."""

from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxtag.design.links import LINKS, Transform
from jaxtag.design.quantities import Quantities
from jaxtag.errors import JaxtagError
from jaxtag.fitting.covariance import Uncertainty

STATUSES = np.array(["ok", "boundary", "confounded", "fixed"], dtype=object)
# A value this close to the end of its range is on it, unless its standard error shows that it is merely small.
ON_BOUNDARY = 1e-3


class Estimates(NamedTuple):
    """Columns of a table of results, each [..., quantities]."""

    estimate: np.ndarray
    se: np.ndarray
    lcl: np.ndarray
    ucl: np.ndarray
    status: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Estimates"], join: Callable[[list[np.ndarray]], np.ndarray]) -> "Estimates":
        """Several as one, with each column stacked or concatenated by `join`."""
        return cls(**{name: join([getattr(part, name) for part in parts]) for name in cls._fields})


def normal_quantile(level: float) -> float:
    """The number of standard errors on each side of an interval."""
    if not 0 < level < 1:
        raise JaxtagError(f"level must lie between 0 and 1, as in 0.95, not {level}.")
    return NormalDist().inv_cdf((1 + level) / 2)


def real_estimates(
    quantities: Quantities, coef: np.ndarray, uncertainty: Uncertainty, level: float = 0.95
) -> Estimates:
    """Real parameters, with intervals built on the link scale. `coef` and `uncertainty` are the parameter's own."""
    transform = quantities.transform
    link = LINKS[quantities.transform.link]
    redundancy = uncertainty.redundancy
    eta, gradient, ceiling = quantities.on_link_scale(coef)
    link_se = uncertainty.standard_errors(gradient)
    share = link.inverse(eta)
    share_se = link_se * np.abs(link.slope(eta))
    # A rate beyond 20 leaves no survivor to tell it from any larger one.
    gap = (
        np.minimum(share, 1 - share)
        if transform.kind == "probability"
        else np.minimum(share, np.maximum((20 if transform.kind == "rate" else np.inf) - share, 0))
    )
    on_limit = (gap < ON_BOUNDARY) & ~(gap > 0.01 * share_se) & (transform.kind != "number")
    fixed = quantities.fixed
    confounded = quantities.outside | uncertainty.confounds(quantities.on_link_scale(redundancy.point)[1])
    confounded = confounded | (np.isnan(link_se) & ~on_limit)
    status = np.where(fixed, 3, np.where(confounded, 2, on_limit.astype(int)))

    estimate = np.where(quantities.outside, np.nan, quantities.values(coef))
    limits = _interval(transform, eta, normal_quantile(level) * link_se)
    lower, upper = (np.where(status == 0, ceiling * each, np.where(fixed, estimate, np.nan)) for each in limits)
    return Estimates(
        estimate=estimate,
        se=np.where(status == 0, ceiling * share_se, np.where(fixed, 0, np.nan)),
        lcl=lower,
        ucl=upper,
        status=STATUSES[status],
    )


def _interval(transform: Transform, eta: np.ndarray, half: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    inverse = LINKS[transform.link].inverse
    lowest = -np.inf if transform.kind == "number" else 0
    highest = 1 if transform.kind == "probability" else np.inf
    if transform.link == "sin":
        eta = np.arcsin(np.sin(eta))
        return inverse(np.maximum(eta - half, -np.pi / 2)), inverse(np.minimum(eta + half, np.pi / 2))
    with np.errstate(invalid="ignore"):
        return np.clip(inverse(eta - half), lowest, highest), np.clip(inverse(eta + half), lowest, highest)


def real_gradients(quantities: Quantities, coef: np.ndarray) -> np.ndarray:
    """The gradients [..., quantities, coefficients] of the real values."""
    eta, gradient, ceiling = quantities.on_link_scale(coef)
    return gradient * np.where(quantities.fixed, 0, ceiling * LINKS[quantities.transform.link].slope(eta))[..., None]


def coefficient_errors(to_user: np.ndarray, uncertainty: Uncertainty) -> np.ndarray:
    """Standard errors of the user's coefficients; NaN for those that are confounded or run off to a boundary."""
    return np.where(uncertainty.confounds(to_user), np.nan, uncertainty.standard_errors(to_user))
