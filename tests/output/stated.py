"""Results at stated coefficients, for tests of presentation that need no compiled search."""

import numpy as np

import jaxtag as jt
from jaxtag.inference.covariance import Uncertainty
from jaxtag.inference.estimation import Solution
from jaxtag.inference.rank import Redundancy


def fit_at(model, coef, converged=True):
    point = model._structure.from_user @ np.array(coef, dtype=float)
    uncertainty = Uncertainty(0.1 * np.eye(len(point)), np.zeros((len(point), 0)), Redundancy.none(point))
    return jt.Fit(model, Solution(point, 100.0, len(point), converged, 1, uncertainty, ((100.0, 1, converged),)))
