"""Where a Wald interval cannot be trusted: on a boundary, near one, or trading off against such a value."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtag.fitting.covariance import Uncertainty
from jaxtag.fitting.intervals.subjects import Subject
from jaxtag.fitting.intervals.wald import ON_BOUNDARY
from jaxtag.numerics import TINY

# A value is near the end of its range within so many standard errors: for a proportion, with under nine events. The
# log-normal interval of an abundance is made for skew, and is kept.
_NEAR = {"probability": 3.0, "rate": 3.0, "count": 3.0, "abundance": 0.0, "number": 0.0}
# The correlation with a value near a boundary at which another may share its fault.
_RELATED = 0.3
# Shares of the half-width of an interval: how far from where the Hessian expects it a value may turn up, and how far
# a function may bend. At that bend, a symmetric 95% interval misses on one side about 5% of the time.
_ASTRAY = 0.3
_BENT = 0.2
# A standard error is too small if the profile interval is wider than it implies by this factor.
_TOO_SMALL = 1.3


class Doubts(NamedTuple):
    """What the Hessian says against its own intervals. Each array is [rows]."""

    missing: np.ndarray  # the design can estimate it, but it is on a boundary or these data leave it open
    stuck: np.ndarray  # that, or confounded with the range as its only limit
    near: np.ndarray
    loadings: np.ndarray  # [rows, directions] of unit length, so that the product of two is their correlation

    @property
    def at_edge(self) -> np.ndarray:
        return self.stuck | self.near

    def take(self, rows: np.ndarray) -> "Doubts":
        return Doubts(*(array[rows] for array in self))


def own_doubts(subject: Subject, uncertainty: Uncertainty) -> Doubts:
    """Those that each row raises by itself."""
    found = subject.wald
    scale = subject.quantity.scale
    room = np.minimum(found.estimate - scale.ends[0], scale.ends[1] - found.estimate)
    missing = (found.status == "boundary") | ((found.status == "confounded") & ~subject.structural)
    near = (found.status == "ok") & (room < _NEAR[scale.kind] * found.se)
    loadings = np.nan_to_num(subject.gradients @ uncertainty.root)
    loadings /= np.maximum(np.linalg.norm(loadings, axis=-1, keepdims=True), TINY)
    return Doubts(
        missing=missing, stuck=missing | (subject.structural & (room < ON_BOUNDARY)), near=near, loadings=loadings
    )


def joined(doubts: Sequence[Doubts]) -> Doubts:
    """The rows of several tables, in turn."""
    return Doubts(*(np.concatenate(arrays) for arrays in zip(*doubts, strict=True)))


def may_trade_off(subject: Subject, own: Doubts, edges: Doubts) -> np.ndarray:
    """Rows that the Hessian cannot clear of trading off against the `edges`. It is blind to those that are stuck."""
    related = np.abs(own.loadings @ edges.loadings[edges.near].T) > _RELATED
    return (edges.stuck.any() | related.any(axis=1)) & (subject.wald.status == "ok")


def trades_off(subject: Subject, own: Doubts, edges: Doubts, points: np.ndarray, quantile: float) -> np.ndarray:
    """Rows that are not where the Hessian expects them when the `edges` stand at their profile limits.

    `points` [edges, 2, coefficients] are those limits, which lie `quantile` standard errors out.
    """
    found = subject.wald
    scale = subject.quantity.scale
    values = subject.quantity.at(points.reshape(-1, points.shape[-1]))
    with np.errstate(all="ignore"):
        if scale.kind == "number":
            shift = (values - found.estimate) / found.se
        else:
            shift = (scale.forward(values) - scale.forward(found.estimate)) * scale.slope(found.estimate) / found.se
    expected = (edges.loadings @ own.loadings.T * edges.near[:, None])[:, None] * np.array([[-1], [1]])
    return (np.abs(shift / quantile - expected.reshape(shift.shape)) > _ASTRAY).any(axis=0)


def is_bent(subject: Subject, own: Doubts, coef: np.ndarray, uncertainty: Uncertainty, quantile: float) -> np.ndarray:
    """Rows of a user's function that is far from straight over its own symmetric interval."""
    found = subject.wald
    rows = np.flatnonzero(subject.wald.status == "ok")
    bent = np.zeros(len(found.se), dtype=bool)
    if subject.quantity.scale.kind == "number" and len(rows):
        steps = quantile * np.sqrt(uncertainty.c_hat) * own.loadings[rows] @ uncertainty.root.T
        half = quantile * found.se[rows]
        for sign in (1, -1):
            change = subject.quantity.each_at(coef + sign * steps, rows) - found.estimate[rows]
            bent[rows] |= ~(np.abs(change - sign * half) <= _BENT * half + 1e-12)
    return bent


def understates(table: pd.DataFrame, quantile: float) -> np.ndarray:
    """The rows of a table whose standard error implies an interval that is much narrower than their profile's."""
    wider = table["ucl"] - table["lcl"] > _TOO_SMALL * 2 * quantile * table["se"]
    return (wider & table["interval"].str.startswith("profile")).to_numpy(dtype=bool)
