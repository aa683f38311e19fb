"""Anything that can be given an interval: values that are smooth functions of the coefficients, and their range."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from jaxtag.design.links import LINKS
from jaxtag.engine.real_values import RealValues
from jaxtag.numerics import TINY, central_differences

Kind = Literal["probability", "rate", "count", "abundance", "number"]

# How far out on each scale counts as the end of the range. A rate of e^6 leaves no survivor.
_REACH = {
    "probability": (-14.0, 14.0),
    "rate": (-18.0, 6.0),
    "count": (-12.0, 18.0),
    "abundance": (-12.0, 18.0),
    "number": (-12.0, 12.0),
}
_KIND_OF_LINK: dict[str, Kind] = {"logit": "probability", "log": "rate"}
# Functions that JAX runs are compiled for each shape, so they always get this many points.
_POINTS_AT_ONCE = 64


class Scale(NamedTuple):
    """Stretches a range over the whole line. Each array is [rows], or one number for all.

    A "probability" lies between 0 and 1, a "rate" or a "count" above 0, and an "abundance" above its `origin`, such as
    the number of animals seen. A "number" has no ends; it varies about its `origin` by something like its `unit`.
    """

    kind: Kind
    origin: np.ndarray | float = 0.0
    unit: np.ndarray | float = 1.0

    @property
    def reach(self) -> tuple[float, float]:
        return _REACH[self.kind]

    @property
    def ends(self) -> tuple[np.ndarray | float, float]:
        return -np.inf if self.kind == "number" else self.origin, 1.0 if self.kind == "probability" else np.inf

    def take(self, rows: np.ndarray) -> "Scale":
        origin, unit = (np.asarray(each)[rows] if np.ndim(each) else each for each in (self.origin, self.unit))
        return Scale(self.kind, origin, unit)

    def forward(self, values: np.ndarray) -> np.ndarray:
        if self.kind == "probability":
            return LINKS["logit"].forward(np.clip(values, TINY, 1 - 1e-16))
        if self.kind == "number":
            return np.arcsinh((values - self.origin) / self.unit)
        return np.log(np.clip(values - self.origin, TINY, 1 / TINY))

    def inverse(self, position: np.ndarray) -> np.ndarray:
        if self.kind == "probability":
            return LINKS["logit"].inverse(position)
        return self.origin + (self.unit * np.sinh(position) if self.kind == "number" else np.exp(position))

    def wald_limits(self, values: np.ndarray, se: np.ndarray, quantile: float) -> list[np.ndarray]:
        """The lower and the upper limit, symmetric on this scale. Those of an abundance are log-normal."""
        if self.kind == "number":
            return [values - quantile * se, values + quantile * se]
        spread = se / self.slope(values)
        half = quantile * (np.sqrt(np.log1p(spread**2)) if self.kind == "abundance" else spread)
        return [self.inverse(self.forward(values) + sign * half) for sign in (-1, 1)]

    def slope(self, values: np.ndarray) -> np.ndarray:
        """Of the inverse, at these values."""
        if self.kind == "probability":
            return values * (1 - values)
        return np.hypot(values - self.origin, self.unit) if self.kind == "number" else values - self.origin


@dataclass(frozen=True, eq=False)
class Quantity:
    """`function` takes internal coefficients [points, coefficients] to values [points, rows], in NumPy or JAX."""

    function: Callable[[np.ndarray], np.ndarray]
    scale: Scale
    in_numpy: bool = False  # so that it takes any number of points at the same cost for each

    def at(self, coef: np.ndarray) -> np.ndarray:
        """Every row at each of the points."""
        return np.concatenate([self._part(coef[part]) for part in self._parts(len(coef))])

    def each_at(self, coef: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """One row for each of the points."""
        parts = self._parts(len(coef))
        return np.concatenate([np.take_along_axis(self._part(coef[each]), rows[each, None], 1)[:, 0] for each in parts])

    def gradients(self, coef: np.ndarray) -> np.ndarray:
        """[rows, coefficients] at one point."""
        return central_differences(self.at, coef, batched=True).T

    def _parts(self, count: int) -> list[slice]:
        most = _POINTS_AT_ONCE * (8 if self.in_numpy else 1)
        return [slice(first, first + most) for first in range(0, count, most)]

    def _part(self, coef: np.ndarray) -> np.ndarray:
        points = coef if self.in_numpy else coef[np.arange(_POINTS_AT_ONCE) % len(coef)]
        with np.errstate(all="ignore"):
            return np.asarray(self.function(points), dtype=float)[: len(coef)]


def scale_of(asked: RealValues) -> Scale:
    """The range of a parameter, or of a quantity that its family derives."""
    if asked.derived is not None:
        kind = _KIND_OF_LINK.get(asked.derived.link, "number")
        if asked.whole is not None and asked.whole.counts_animals and kind == "rate":
            return Scale("abundance", asked.whole.floor)
        return Scale(kind)
    [(quantities, _)] = asked.inputs.values()
    return Scale(quantities.transform.kind)  # type: ignore[arg-type]


def quantity_of(asked: RealValues) -> Quantity:
    return Quantity(asked.values, scale_of(asked), in_numpy=asked.derived is None)
