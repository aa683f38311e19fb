"""The space of an objective's coefficients: all that a search or a profile needs to know beside the objective."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxtag.design.links import Transform
from jaxtag.numerics import CONFOUNDED_SHARE


class Redundancy(NamedTuple):
    """The directions in which coefficients can move, at a generic point, without changing any probability."""

    point: np.ndarray  # [coefficients]
    directions: np.ndarray  # [coefficients, redundant], orthonormal

    @classmethod
    def none(cls, point: np.ndarray) -> "Redundancy":
        return cls(point, np.zeros((len(point), 0)))

    def affects(self, gradients: np.ndarray) -> np.ndarray:
        """Which quantities those moves change, from their gradients [quantities, coefficients] at the point."""
        along = np.linalg.norm(gradients @ self.directions, axis=-1)
        return along > CONFOUNDED_SHARE * np.linalg.norm(gradients, axis=-1)


class ParameterSpace(NamedTuple):
    """The coefficients of one parameter. Each is one of the parameter's values, on the scale of its link."""

    span: slice
    transform: Transform
    # [values, coefficients] what gives all its values on that scale; None where an offset is added to them.
    matrix: np.ndarray | None = None
    # [trends, coefficients] each numeric covariate at the coefficients' own values, scaled to [0, 1]; None for none.
    trends: np.ndarray | None = None
    # Whether there may be a second optimum if the data say little of this parameter.
    is_suspect: bool = False


@dataclass(frozen=True)
class Space:
    """What is costly to find, and seldom needed, is given as a function."""

    start: np.ndarray  # [coefficients] plausible values, though perhaps not valid ones
    parameters: tuple[ParameterSpace, ...] = ()
    # Whether some coefficients give no valid probabilities, so that the optimum may lie against such a limit.
    has_open_limits: bool = False
    # Starts near the places where a second optimum is known to lie.
    far_starts: Callable[[], list[np.ndarray]] = list
    # A start at which the objective is finite. If there is none, it raises an error that says why.
    valid_start: Callable[[], np.ndarray] | None = None
    # What the design cannot estimate, from a valid point.
    rank_test: Callable[[np.ndarray], Redundancy] = Redundancy.none
    # Where states can change their names with no change in the likelihood, the point with them in their usual order.
    in_order: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def size(self) -> int:
        return len(self.start)

    @property
    def can_leave_range(self) -> bool:
        """Whether some link lets a value pass its limits."""
        return any(each.transform.can_leave_range for each in self.parameters)

    def scattered(self, centre: np.ndarray, generator: np.random.Generator, spread: float) -> np.ndarray:
        """A random point within `spread` of the centre, on the logit scale or its like."""
        shift = generator.uniform(-spread, spread, len(centre))
        for parameter in self.parameters:
            shift[parameter.span] *= _room(parameter.transform, centre[parameter.span])
        return centre + shift


def _room(transform: Transform, coef: np.ndarray) -> np.ndarray | float:
    """How far a coefficient can move, as a share of how far a logit can."""
    if transform.link == "identity" and transform.kind != "number":
        return np.abs(coef * (1 - coef) if transform.kind == "probability" else coef) / 2
    if transform.link == "sin":
        return np.abs(np.cos(coef)) / 3
    if transform.can_leave_range:
        return np.minimum(np.abs(coef), 1) / 2
    return 1.0
