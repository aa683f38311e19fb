"""The delta method for quantities that take whole tables, with log-normal limits for an abundance."""

import numpy as np

from jaxtag.design.links import LINKS
from jaxtag.engine.real_values import RealValues
from jaxtag.fitting.covariance import Uncertainty
from jaxtag.fitting.intervals.wald import ON_BOUNDARY, STATUSES, Estimates, normal_quantile, real_gradients
from jaxtag.numerics import central_differences


def aggregate_estimates(values: RealValues, coef: np.ndarray, uncertainty: Uncertainty, level: float) -> Estimates:
    """`coef` may have an axis of replicates. Differences need no compilation, and are good to nine digits."""
    assert values.whole is not None and values.derived is not None
    floor = values.whole.floor
    link = values.derived.link
    redundancy = uncertainty.redundancy
    with np.errstate(all="ignore"):
        estimate = values.values(coef)
        se = uncertainty.standard_errors(gradients_of(values, coef))
        above = estimate - floor
        gap = (
            np.minimum(above, 1 - above)
            if link == "logit"
            else np.minimum(above, np.abs(estimate - values.whole.least))
        )
        on_limit = (gap < ON_BOUNDARY) & ~(gap > 0.01 * se)
        if (variance := variance_beyond(values, coef)) is not None:
            se = np.sqrt(se**2 + uncertainty.c_hat * variance)
        confounded = values.outside | (np.isnan(se) & ~on_limit)
        if redundancy.directions.size:
            generic = np.broadcast_to(redundancy.point, coef.shape)
            confounded = confounded | uncertainty.confounds(gradients_of(values.structural, generic))
        fixed = values.fixed & (values.whole.variance is None)
        status = np.where(fixed, 3, np.where(confounded, 2, on_limit.astype(int)))
        se = np.where(status == 0, se, np.where(fixed, 0, np.nan))
        limits = link_limits(above, se, link, level, values.whole.counts_animals)
        lower, upper = (np.where(fixed, estimate, floor + each) for each in limits)
        lower = np.maximum(lower, np.fmin(values.whole.least, estimate))
    return Estimates(
        estimate=np.where(values.outside, np.nan, estimate), se=se, lcl=lower, ucl=upper, status=STATUSES[status]
    )


def link_limits(value: np.ndarray, se: np.ndarray, link: str, level: float, log_normal: bool) -> list[np.ndarray]:
    """The lower and the upper limit, symmetric on the link scale. `log_normal` matches the variance on a log link."""
    scale = LINKS[link]
    spread = se / scale.slope(scale.forward(value))
    half = normal_quantile(level) * (np.sqrt(np.log1p(spread**2)) if log_normal and link == "log" else spread)
    return [scale.inverse(scale.forward(value) + sign * half) for sign in (-1, 1)]


def variance_beyond(values: RealValues, coef: np.ndarray) -> np.ndarray | None:
    """The variance that each row would have even if the coefficients were known, if there is any."""
    if values.whole is None or values.whole.variance is None:
        return None
    return values.whole.variance(**{name: each.values(coef[..., span]) for name, (each, span) in values.inputs.items()})


def gradients_of(values: RealValues, coef: np.ndarray) -> np.ndarray:
    """[..., rows, coefficients] of any real values."""
    gradients = np.zeros((*coef.shape[:-1], len(values.labels), coef.shape[-1]))
    if values.derived is None:
        [(quantities, span)] = values.inputs.values()
        gradients[..., span] = real_gradients(quantities, coef[..., span])
        return gradients
    used = sorted({each for _, span in values.inputs.values() for each in range(span.start, span.stop)})
    if used:
        slopes = central_differences(values.values, coef, np.eye(coef.shape[-1])[used])
        gradients[..., used] = np.moveaxis(slopes, 0, -1)
    return gradients
