"""The parameters of the covariance of random effects, and their ranges.

Each has a value, which lies in its range, and a coordinate theta, which may be any number. A range is the real line
folded over at its ends: a standard deviation is |theta|, and a correlation sin(theta). So a boundary is an ordinary
point of the likelihood, at which its slope in theta is 0, and a search needs no constraints.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from jaxtag.design.links import Array, namespace
from jaxtag.numerics import INSIDE_RANGE, STATED_TOLERANCE

# In its unit, a standard deviation below this is 0: it changes a variance by no more than a search can tell.
NEGLIGIBLE_DEVIATION = 1e-4
# An angle this near a right angle is one.
_NEGLIGIBLE_ANGLE = 1e-3
# How far from a boundary a search begins, as it could never leave a point where the slope is 0.
_LEAST_DEVIATION = 0.02
_LEAST_ANGLE = 0.1


class Range(ABC):
    """The values that a hyperparameter can take. `value` and `theta` serve NumPy and JAX alike."""

    lower: ClassVar[float]
    upper: ClassVar[float]
    unit: float = 1.0  # a change in theta that matters

    def is_inside(self, value: float) -> bool:
        """Whether a value lies on neither boundary."""
        return self.lower + STATED_TOLERANCE * self.unit < value < self.upper - STATED_TOLERANCE * self.unit

    @abstractmethod
    def value(self, theta: Array) -> Array:
        """The value at any theta."""

    @abstractmethod
    def theta(self, value: Array) -> Array:
        """The inverse of `value`, between the thetas of the two ends."""

    @abstractmethod
    def folded(self, theta: float) -> float:
        """The theta between the ends that has the same value, or the end itself if that is near."""

    @abstractmethod
    def off_boundary(self, theta: float) -> float:
        """A `folded` theta, moved away from the ends far enough that a search can leave them."""


@dataclass(frozen=True)
class Deviation(Range):
    """A standard deviation, |theta|."""

    lower = 0.0
    upper = np.inf
    unit: float = 1.0

    def value(self, theta: Array) -> Array:
        return abs(theta)

    def theta(self, value: Array) -> Array:
        return value

    def folded(self, theta: float) -> float:
        return abs(theta) if abs(theta) >= NEGLIGIBLE_DEVIATION * self.unit else 0.0

    def off_boundary(self, theta: float) -> float:
        return max(theta, _LEAST_DEVIATION * self.unit)


@dataclass(frozen=True)
class Correlation(Range):
    """A correlation, sin(theta)."""

    lower = -1.0
    upper = 1.0

    def value(self, theta: Array) -> Array:
        return namespace(theta).sin(theta)

    def theta(self, value: Array) -> Array:
        xp = namespace(value)
        # At an end the derivative is infinite.
        end = 1.0 if xp is np else 1 - INSIDE_RANGE
        return xp.arcsin(xp.clip(value, -end, end))

    def folded(self, theta: float) -> float:
        angle = np.arcsin(np.sin(theta))
        return np.sign(angle) * np.pi / 2 if np.cos(angle) < _NEGLIGIBLE_ANGLE else angle

    def off_boundary(self, theta: float) -> float:
        return np.clip(theta, _LEAST_ANGLE - np.pi / 2, np.pi / 2 - _LEAST_ANGLE)


@dataclass(frozen=True)
class Persistence(Range):
    """A correlation for one unit of time that cannot be negative. Over the time `lag` it is sin(theta)^2."""

    lower = 0.0
    upper = 1.0
    lag: float = 1.0

    def value(self, theta: Array) -> Array:
        return (namespace(theta).sin(theta) ** 2) ** (1 / self.lag)

    def theta(self, value: Array) -> Array:
        return Correlation().theta(namespace(value).abs(value) ** (self.lag / 2))

    def folded(self, theta: float) -> float:
        angle = abs(Correlation().folded(theta))
        return angle if angle >= _NEGLIGIBLE_ANGLE else 0.0

    def off_boundary(self, theta: float) -> float:
        return max(Correlation().off_boundary(theta), _LEAST_ANGLE)


class Prior(NamedTuple):
    """A NumPyro distribution, by its name, so that NumPyro need not be loaded."""

    name: str
    arguments: tuple[float, ...]


class Hyperparameter(NamedTuple):
    """One parameter of a `Covariance`, with all that tables, searches and priors need to know of it."""

    parameter: str  # the parameter that tables list it under
    label: str  # sd(1 | time)
    name: str  # sd: what priors may call it, if that is not ambiguous
    variable: str  # sd_Phi_time: what ArviZ and saved draws call it
    range: Range
    prior: Prior  # the default
    terms: tuple[int, ...]  # the places of those that it describes, among its covariance's
    starts: tuple[float, ...]  # thetas: the usual start, then any from which a search may reach another optimum
    is_partial: bool = False  # whether its value is a partial correlation, and differs from what tables show
    # For a correlation between terms: (value + 1) / 2 ~ Beta(a, a), with a = eta + this, makes the matrix LKJ(eta).
    lkj_offset: float | None = None

    @property
    def key(self) -> tuple[str, str]:
        """What tells it from any other of its model."""
        return self.parameter, self.label

    @property
    def is_deviation(self) -> bool:
        return isinstance(self.range, Deviation)

    @property
    def title(self) -> str:
        """What messages call it. The label of a correlation between terms names its parameters already."""
        return self.label if len(self.terms) > 1 else f"{self.label} of {self.parameter}"
