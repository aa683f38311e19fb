"""Polynomial and spline bases, which keep what they learned from the data so that they can predict.

formulaic and scipy.interpolate are slow to import, so they are loaded only when a formula has a basis.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxtag.errors import JaxtagError
from jaxtag.formulas.expression import check, constant_numbers
from jaxtag.formulas.functions import bind
from jaxtag.formulas.levels import label, listing
from jaxtag.formulas.syntax import Call, Node, render
from jaxtag.limits import MAX_COEFFICIENTS

_MAX_DEGREE = 25


@dataclass
class CurveBasis:
    """One call of poly(), bs(), ns() or cr(). `learn` comes before `values`."""

    call: Call
    x: Node
    width: int
    degree: int
    raw: bool = False
    intercept: bool = False
    knot_count: int = 0
    knots: np.ndarray | None = None
    boundary: np.ndarray | None = None
    _state: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def from_call(cls, call: Call) -> "CurveBasis":
        """Read and check the arguments, which settle the number of columns without any data."""
        arguments = bind(call)
        x = arguments.pop("x")
        check(x)
        options = {name: constant_numbers(value) for name, value in arguments.items()}

        def whole(name: str, default: int, least: int, most: int) -> int:
            value = options.get(name, [default])
            if len(value) != 1 or value[0] != int(value[0]) or not least <= value[0] <= most:
                allowed = "TRUE or FALSE" if most == 1 else f"a whole number from {least} to {most:,}"
                raise JaxtagError(f"in {render(call)}, {name} must be {allowed}.")
            return int(value[0])

        if call.function == "poly":
            degree = whole("degree", 1, 1, _MAX_DEGREE)
            return cls(call, x, degree, degree, raw=bool(whole("raw", 0, 0, 1)))
        if call.function == "cr":
            return cls(call, x, whole("df", 3, 3, MAX_COEFFICIENTS), 3)
        if "df" in options and "knots" in options:
            raise JaxtagError(f"{render(call)} has both df and knots. Give one of them.")
        degree, intercept = whole("degree", 3, 1, _MAX_DEGREE), whole("intercept", 0, 0, 1)
        knotless = (degree if call.function == "bs" else 1) + intercept
        knots = np.sort(options["knots"]) if "knots" in options else None
        count = whole("df", knotless, knotless, MAX_COEFFICIENTS) - knotless if knots is None else len(knots)
        boundary = np.sort(options["Boundary.knots"]) if "Boundary.knots" in options else None
        if boundary is not None and len(boundary) != 2:
            raise JaxtagError(f"in {render(call)}, Boundary.knots must be two numbers, as in c(0, 10).")
        return cls(call, x, knotless + count, degree, False, bool(intercept), count, knots, boundary)

    def learn(self, x: np.ndarray) -> None:
        """Place the knots as R does, at quantiles of x, and refuse data that cannot carry the curve."""
        if self.call.function in ("poly", "cr"):
            needed = self.width + (self.call.function == "poly")
            if not self.raw and (distinct := len(np.unique(x))) < needed:
                raise JaxtagError(
                    f"{render(self.call)} needs {needed} distinct values of {render(self.x)}, "
                    f"and the data have {distinct}. Ask for a simpler curve."
                )
            # formulaic settles the scaling of poly() and the knots of cr() at its first call.
            self.values(x)
            return
        if self.boundary is None:
            self.boundary = np.array([x.min(), x.max()])
        low, high = self.boundary
        inside = x[(x >= low) & (x <= high)]
        if low == high or len(inside) == 0:
            raise JaxtagError(f"{render(self.call)} needs a range of values of {render(self.x)} within its boundary.")
        if self.knots is None:
            self.knots = np.quantile(inside, np.linspace(0, 1, self.knot_count + 2)[1:-1])
        if ((self.knots <= low) | (self.knots >= high)).any():
            raise JaxtagError(
                f"the knots of {render(self.call)} ({listing(self.knots)}) must lie strictly between "
                f"{label(low)} and {label(high)}. Lower df, or give other knots."
            )

    def values(self, x: np.ndarray) -> np.ndarray:
        """The basis at x: [rows, width]."""
        if len(x) == 0:
            return np.empty((0, self.width))
        with np.errstate(all="ignore"):
            try:
                values = self._compute(x)
            except ValueError as error:
                raise JaxtagError(f"{render(self.call)} cannot be computed ({error}). Try a simpler curve.") from None
        if (bad := ~np.isfinite(values).all(axis=1)).any():
            where = f"{render(self.x)} is {listing(np.unique(x[bad]), 5)}"
            raise JaxtagError(f"{render(self.call)} is not finite where {where}. Rescale it, or lower the degree.")
        return values

    def _compute(self, x: np.ndarray) -> np.ndarray:
        if self.raw:
            return x[:, None] ** np.arange(1, self.degree + 1)
        if self.call.function == "ns":
            return self._natural_spline(x)
        from formulaic.transforms import TRANSFORMS

        transform = TRANSFORMS[self.call.function]
        if self.call.function == "poly":
            return np.asarray(transform(x, self.degree, _state=self._state))
        options: dict[str, Any] = {"df": self.width}
        if self.knots is not None and self.boundary is not None:
            options = {"knots": self.knots, "lower_bound": self.boundary[0], "upper_bound": self.boundary[1]}
            options |= {"degree": self.degree, "include_intercept": self.intercept}
        return np.column_stack(list(transform(x, **options, extrapolation="extend", _state=self._state).values()))

    def _natural_spline(self, x: np.ndarray) -> np.ndarray:
        """Cubic B-splines, combined so as to be straight at and beyond the boundary. cr() is another basis than R's."""
        from scipy.interpolate import BSpline

        assert self.knots is not None and self.boundary is not None
        knots = np.sort(np.concatenate([np.repeat(self.boundary, 4), self.knots]))
        coefficients = np.eye(len(knots) - 4)[:, 0 if self.intercept else 1 :]
        curvature = BSpline(knots, coefficients, 3)(self.boundary, nu=2)
        straight_ended = np.linalg.qr(curvature.T, mode="complete").Q[:, 2:]
        spline = BSpline(knots, coefficients @ straight_ended, 3)
        nearest = np.clip(x, *self.boundary)
        return spline(nearest) + (x - nearest)[:, None] * spline(nearest, nu=1)


def cardinal_splines(knots: np.ndarray, x: np.ndarray) -> np.ndarray:
    """[rows, knots] the natural cubic splines that are 1 at one knot and 0 at the others. They go on as lines."""
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    nearest = np.clip(x, knots[0], knots[-1])
    return spline(nearest) + (x - nearest)[:, None] * spline(nearest, nu=1)
