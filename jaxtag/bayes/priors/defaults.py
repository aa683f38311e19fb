"""The default prior of one parameter's fixed effects, which depends on what its terms span and not on their coding.

The columns are made orthonormal over the design's rows, in the formula's order. The first new coefficient is then the
mean of the linear predictor, and each later term's are the variation that it adds. They are independent and normal.
"""

from typing import NamedTuple

import numpy as np

from jaxtag.design.links import LINKS
from jaxtag.design.parameter_design import Design

# The mean and the standard deviation on the link scale that spread a probability over its range about evenly.
_FOR_PROBABILITIES = {
    "logit": (0.0, 1.5),
    "mlogit": (0.0, 1.5),
    "probit": (0.0, 1.0),
    "cloglog": (-0.5, 1.2),
    "loglog": (0.5, 1.2),
    "sin": (0.0, 0.7),
    "identity": (0.5, 0.5),
    "log": (-1.0, 1.5),
}


class Standardiser(NamedTuple):
    """matrix @ coefficients - mean is standard normal, for coefficients in the user's units."""

    matrix: np.ndarray  # [fixed effects, fixed effects], triangular once its rows and columns are put in order
    mean: np.ndarray  # [fixed effects]


def centre_and_spread(design: Design) -> tuple[float, float]:
    """The default mean and standard deviation of the average linear predictor."""
    parameter = design.parameter
    link = design.transform.link
    if parameter.kind == "number":
        return float(LINKS[link].forward(parameter.start)), 2.5 * parameter.unit
    if parameter.kind == "count":
        # Nearly the scale prior 1 / N (Link 2013) from a hundredth of the number seen to a hundred times it.
        return float(np.log(3 * parameter.start)), 2.5
    if parameter.kind == "rate":
        # A rate has units, so its prior follows the length of the intervals.
        typical = parameter.start / (float(design.population.encounters.intervals.mean()) if parameter.per_time else 1)
        return (float(np.log(typical)), 1.5) if link == "log" else (typical, 5 * typical)
    # With no intercept, a log-linear parameter's terms must reach its rare outcomes by themselves.
    return (0.0, 3.0) if parameter.log_linear else _FOR_PROBABILITIES[link]


def free_rows(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """The fixed effects' columns in the user's units, and the offset, on the rows that the formula describes."""
    parameter = design.parameter
    rows = design.rows
    reference = np.array([parameter.is_reference(each) for each in parameter.components])
    free = np.isnan(rows.fixed) & ~np.resize(reference, len(rows.fixed))
    return rows.matrix[free, : design.fixed_effects] @ design.basis.from_user, rows.offset[free]


def standardiser(design: Design, replaced: np.ndarray) -> Standardiser:
    """The default prior. Its rows that are not `replaced` give the prior of those coefficients, given the others."""
    matrix, offset = free_rows(design)
    centre, spread = centre_and_spread(design)
    terms = design.terms[: design.fixed_effects]
    term_of = np.array([terms.index(term) for term in terms])
    order = np.lexsort((replaced, term_of))
    rotation, triangle = np.linalg.qr(matrix[:, order] / np.sqrt(len(matrix)))
    sign = np.sign(np.diag(triangle))
    level = np.full(len(matrix), (centre - offset.mean()) / np.sqrt(len(matrix)))
    # A term adds the same variance in all, however many columns it has.
    weight = sign * np.sqrt(np.bincount(term_of)[term_of[order]]) / spread
    back = np.argsort(order)
    weighted = weight[:, None] * triangle
    return Standardiser(matrix=weighted[np.ix_(back, back)], mean=(weight * (level @ rotation))[back])
