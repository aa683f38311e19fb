"""Profile-likelihood limits in a model with random terms: of their spread, and of any function of the coefficients.

A limit is the root of sqrt(2 rise(value)) - quantile, where the rise is that of minus the log-likelihood with
everything else fitted again. That signed root is nearly linear in the value (Bates and Watts 1988, Nonlinear Regression
Analysis, chapter 6), so Brent's method needs few of these fits. The walkers of `intervals.profile` would need an exact
Hessian at every step, which costs a marginal likelihood a hundred times as much.

A value that depends on random effects is profiled in the joint density of the point and the scores, with the Laplace
approximation's determinant. The least of that over the scores is the marginal likelihood.
"""

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import brentq

from jaxtag.engine.objective import GRADIENT, SAMPLED
from jaxtag.fitting.intervals.quantity import Quantity, Scale
from jaxtag.fitting.random_effects.conditional import Grouped
from jaxtag.fitting.random_effects.marginal import Marginal
from jaxtag.fitting.random_effects.search import held
from jaxtag.fitting.random_effects.solution import mode_at
from jaxtag.fitting.search.solver import FromFunctions, Settings, minimise_on_host
from jaxtag.numerics import NEGLIGIBLE_CURVATURE, central_differences, positive_definite

# The interval of a standard deviation that passes this has no end.
_BOUNDLESS = 20.0

WithGradient = Callable[[np.ndarray], tuple[float, np.ndarray]]


class _OnProfile(NamedTuple):
    """The best point at which a quantity has some value."""

    point: np.ndarray
    rise: float  # in minus the log-likelihood
    value: float


Hold = Callable[[np.ndarray, float], _OnProfile]  # from a start, and the value that is aimed at


def _limit(hold: Hold, point: np.ndarray, estimate: float, step: float, end: float, quantile: float) -> float:
    """Where the profile has risen by quantile^2 / 2, between the estimate and `end`; NaN if it cannot be followed."""
    visited = {estimate: _OnProfile(point=point, rise=0.0, value=estimate)}

    @cache
    def excess(aim: float) -> float:
        if aim != estimate:
            nearest = min(visited, key=lambda each: abs(each - aim))
            visited[aim] = hold(visited[nearest].point, aim)
        if not np.isfinite(visited[aim].rise):
            raise FloatingPointError
        return float(np.sqrt(2 * max(visited[aim].rise, 0)) - quantile)

    inside = estimate
    try:
        while inside != end:
            outside = float(min(inside + step, end) if end > estimate else max(inside - step, end))
            if excess(outside) > 0:
                aim = brentq(excess, inside, outside, xtol=1e-3 * min(step, 0.1))
                excess(aim)
                return visited[aim].value
            inside = outside
            step *= 2
    except FloatingPointError:
        return np.nan
    return end


def _by_penalty(
    function: WithGradient, least: float, hessian: np.ndarray, quantity: WithGradient, slack: float, noise: float
) -> Hold:
    """Minimise function + (quantity - aim)^2 / (2 slack^2).

    Whatever value such a search ends at, it has found the best point that has that value.
    """

    def hold(start: np.ndarray, aim: float) -> _OnProfile:
        def penalised(point: np.ndarray) -> tuple[float, np.ndarray]:
            height, gradient = function(point)
            value, slope = quantity(point)
            return height + (value - aim) ** 2 / (2 * slack**2), gradient + (value - aim) * slope / slack**2

        def curvature(point: np.ndarray) -> np.ndarray:
            slope = quantity(point)[1] / slack
            return hessian + np.outer(slope, slope)

        objective = FromFunctions(value_and_gradient=penalised, hessian=curvature)
        found = minimise_on_host(objective, start, Settings.unconfirmed(tolerance=1e-4, noise=noise))
        value = quantity(found.point)[0]
        penalty = (value - aim) ** 2 / (2 * slack**2)
        return _OnProfile(point=found.point, rise=found.value - penalty - least, value=value)

    return hold


class Profiles:
    """About a maximum of the marginal likelihood. Limits are so many standard errors out as `quantile` says."""

    def __init__(self, marginal: Marginal, point: np.ndarray) -> None:
        self.marginal = marginal
        self.point = point
        self._settle(point)

    def _settle(self, point: np.ndarray) -> bool:
        """Whether quadrature needed more points there."""
        likelihood = self.marginal.likelihood
        refined = False
        if isinstance(likelihood, Grouped) and (mode := self.marginal.at(point)) is not None:
            before = likelihood.quadrature.points
            likelihood.settle(mode.inputs)
            self.marginal.forget()
            refined = likelihood.quadrature.points > before
        self._least = self.marginal.value(self.point)
        return refined

    @cached_property
    def _hessian(self) -> np.ndarray:
        hessian = self.marginal.derivatives(self.point, SAMPLED).hessian
        return positive_definite(hessian, floor=10 * NEGLIGIBLE_CURVATURE)

    def of_spread(self, quantile: float) -> np.ndarray:
        """[hyperparameters, 2] as tables show them."""
        limits: list[list[float]] = []
        for index, each in enumerate(self.marginal.terms.hyperparameters):
            if each.is_deviation:
                limits.append([end * each.range.unit for end in self._of_deviation(index, quantile)])
            elif any(limits[term][0] == 0 for term in each.terms):
                # Where a standard deviation can be 0, any correlation fits as well.
                limits.append([each.range.lower, each.range.upper])
            else:
                limits.append(self._of_correlation(index, quantile))
        return np.array(limits)

    def _of_deviation(self, term: int, quantile: float) -> list[float]:
        """In its unit."""
        index = self.marginal.deviations[term]
        estimate = self.point[index]
        last = self.point

        def hold(start: np.ndarray, aim: float) -> _OnProfile:
            nonlocal last
            found = held(self.marginal, start, index, aim, self._hessian)
            last = found.point
            return _OnProfile(point=found.point, rise=found.value - self._least, value=aim)

        se = np.sqrt(np.linalg.inv(self._hessian)[index, index])
        limit = partial(_limit, hold, self.point, estimate, min(1.1 * quantile * se, max(0.6 * estimate, 0.1)))
        lower = limit(0.0, quantile)
        upper = limit(_BOUNDLESS, quantile)
        # A wider distribution needs more nodes.
        while self._settle(last):
            upper = limit(_BOUNDLESS, quantile)
        return [lower, np.inf if upper == _BOUNDLESS else upper]

    def _of_correlation(self, index: int, quantile: float) -> list[float]:
        marginal = self.marginal

        def value_and_gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
            found = marginal.derivatives(point, GRADIENT)
            return found.value, found.gradient

        def correlation(point: np.ndarray) -> tuple[float, np.ndarray]:
            return marginal.reported(point)[index], central_differences(marginal.reported, point)[:, index]

        hold = _by_penalty(value_and_gradient, self._least, self._hessian, correlation, 0.01, marginal.likelihood.noise)
        start = marginal.off_boundaries(self.point)
        estimate = marginal.reported(self.point)[index]
        ends = marginal.terms.hyperparameters[index].range
        return [_limit(hold, start, estimate, 0.25, end, quantile) for end in (ends.lower, ends.upper)]

    def of_quantity(self, quantity: Quantity, row: int, se: float, quantile: float, outside: int = 0) -> np.ndarray:
        """[2] for one row, whose standard error may be NaN. So many `outside` scores follow the coefficients."""
        marginal = self.marginal
        size = marginal.size
        mode = mode_at(marginal, self.point)
        own = Quantity(lambda coef: quantity.function(coef)[:, [row]], quantity.scale)
        scale = quantity.scale.take(np.array(row))
        inside = size + len(mode.scores)

        def coefficients(both: np.ndarray) -> np.ndarray:
            point, scores, others = np.split(both, [size, inside])
            return np.append(marginal.coefficients(point, marginal.inputs(point, scores)), others)

        def joint(both: np.ndarray) -> tuple[float, np.ndarray]:
            height, gradient = self._joint(both[:inside])
            return height + both[inside:] @ both[inside:] / 2, np.append(gradient, both[inside:])

        best = np.concatenate([self.point, mode.scores, np.zeros(outside)])
        if scale.kind == "number":
            estimate = own.at(coefficients(best)[None]).item()
            scale = Scale("number", origin=estimate, unit=se if se > 0 else max(abs(estimate), 1e-6))

        def on_its_scale(both: np.ndarray) -> np.ndarray:
            """[points] at each of some [points, point + scores]."""
            return scale.forward(own.at(np.array([coefficients(each) for each in both]))[:, 0])

        def value(both: np.ndarray) -> tuple[float, np.ndarray]:
            return on_its_scale(both[None])[0], central_differences(on_its_scale, both, batched=True)

        from_mode = np.hstack([-mode.score_slopes, np.eye(len(mode.scores))])
        hessian = block_diag(from_mode.T @ marginal.precision(mode) @ from_mode, np.eye(outside))
        hessian[:size, :size] += self._hessian
        centre, slope = value(best)
        centre = float(np.clip(centre, *scale.reach))
        scaled_se = float(np.clip(np.nan_to_num(np.sqrt(slope @ np.linalg.solve(hessian, slope))), 1e-3, 1))
        hold = _by_penalty(joint, self._least, hessian, value, scaled_se / 10, marginal.likelihood.noise)
        start = np.append(marginal.off_boundaries(self.point), best[size:])
        step = 1.1 * quantile * scaled_se
        ends = np.array([_limit(hold, start, centre, step, end, quantile) for end in scale.reach])
        return np.where(ends == scale.reach, np.array(scale.ends), scale.inverse(ends))

    def _joint(self, both: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log joint density of a point and some scores, with the determinant; and its gradient."""
        marginal = self.marginal
        point, scores = np.split(both, [marginal.size])
        mode = marginal.at(point)
        if mode is None:
            return np.inf, np.zeros(len(both))
        value, gradient = marginal.likelihood.value_and_gradient(marginal.inputs(point, scores))
        gradient = gradient @ marginal.input_slopes(point, scores) + np.append(mode.volume_gradient, scores)
        return value + scores @ scores / 2 + mode.volume, gradient
