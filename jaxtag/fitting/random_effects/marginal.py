"""The marginal likelihood, with all random effects integrated out, as an objective that runs on the host.

Quadrature takes the terms that it can (see `conditional`), and the Laplace approximation the rest. Their effects are
u = F z, where F is the factor of their `Covariance` and the scores z are standard normal. If f is minus the conditional
log-likelihood and H its Hessian in u, then minus the log marginal likelihood is about

    f(F z*) + z*'z* / 2 + log det(P) / 2,    P = I + F'HF,

where the mode z* minimises the first two terms. The gradient is exact: the mode follows the point by the implicit
function theorem, and the determinant changes through F and through the third derivatives of f. See Skaug and Fournier
(2006), Computational Statistics and Data Analysis 51. Derived by hand, it compiles five times as fast as by JAX.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxtag.design.covariances import Covariance
from jaxtag.engine.by_animal.layout import AnyLayout
from jaxtag.engine.objective import EXACT, SAMPLED, Derivatives, Objective
from jaxtag.engine.random_effects.terms import RandomTerms
from jaxtag.fitting.random_effects.conditional import Conditional, Grouped, Plain, by_quadrature
from jaxtag.fitting.search.solver import FromFunctions, Settings, minimise_on_host
from jaxtag.numerics import LONG_DIFFERENCE_STEP, TINY, central_differences, positive_definite

# The determinant is evaluated at the mode, so an error in the mode is one of the first order in the value.
_FOR_THE_MODE = Settings.unconfirmed(tolerance=1e-10)


class Expansion(NamedTuple):
    """The joint density near a point and some scores, which are normally the mode for it."""

    point: np.ndarray  # [point]
    scores: np.ndarray  # [scores]
    inputs: np.ndarray  # [inputs] of the conditional likelihood
    value: float  # minus the log of the marginal likelihood
    volume: float  # its part that is log det(P) / 2
    joint_gradient: np.ndarray  # [point] of the joint density at its mode
    volume_gradient: np.ndarray  # [point]
    score_slopes: np.ndarray  # [scores, point] how the mode follows the point
    input_slopes: np.ndarray  # [inputs, point] likewise
    cov_factor: np.ndarray  # [inputs, scores] of the covariance of the effects, given the point
    effect_gradient: np.ndarray  # [effects] of f
    effect_hessian: np.ndarray  # [effects, effects] H


class _Factors:
    """A covariance's factor and its slopes, with theta and the effects in their units. Each keeps its last result."""

    def __init__(self, covariance: Covariance, effect_units: np.ndarray) -> None:
        self._covariance = covariance
        self._theta_units = np.array([each.range.unit for each in covariance.hyperparameters])
        self._effect_units = effect_units[:, None]
        self._factor: dict[bytes, np.ndarray] = {}
        self._slopes: dict[bytes, np.ndarray] = {}

    def _compute(self, theta: np.ndarray) -> np.ndarray:
        return self._covariance.factor(theta * self._theta_units) / self._effect_units

    def at(self, theta: np.ndarray) -> np.ndarray:
        key = theta.tobytes()
        if key not in self._factor:
            self._factor = {key: self._compute(theta)}
        return self._factor[key]

    def slopes(self, theta: np.ndarray) -> np.ndarray:
        # A scaled factor is linear in theta.
        key = b"" if self._covariance.is_scaled else theta.tobytes()
        if key not in self._slopes:
            self._slopes = {key: central_differences(self._compute, theta)}
        return self._slopes[key]


class Marginal(Objective):
    """Minus the log marginal likelihood, in NumPy. It keeps its last mode as the next start, so one thread may use it.

    A *point* is the fixed effects, then the theta of all the terms, each in its unit.
    """

    def __init__(self, likelihood: Conditional, terms: RandomTerms) -> None:
        self.likelihood = likelihood
        self.terms = terms
        self.size = terms.estimated
        self.first = len(terms.fixed)  # where theta begins in a point
        self.deviations = self.first + np.arange(len(terms.terms))

        grouped = likelihood.grouped.places
        laplace = terms.subset(index for index in range(len(terms.terms)) if index not in grouped)
        self._laplace = laplace
        self._factors = _Factors(laplace.covariance, likelihood.units[laplace.columns])
        self._theta = self.first + laplace.places  # among the coordinates of a point
        self._effects = laplace.columns  # among the inputs
        # [inputs, point] the fixed effects, and the theta that quadrature takes, are inputs as they stand.
        self._direct = np.zeros((len(likelihood.units), self.size))
        self._direct[terms.fixed, np.arange(self.first)] = 1
        self._direct[terms.structure.size + np.arange(len(grouped)), self.first + grouped] = 1
        # [inputs, effects]
        self._placement = np.zeros((len(likelihood.units), len(self._effects)))
        self._placement[self._effects, np.arange(len(self._effects))] = 1
        self._last: Expansion | None = None

    @classmethod
    def of(cls, terms: RandomTerms, layout: Callable[[], AnyLayout], points: int | None = None) -> "Marginal":
        """By quadrature as far as it can go. `layout` gives the merged cells, if they are needed."""
        grouped = by_quadrature(terms)
        if grouped.terms:
            return cls(Grouped(terms, grouped, points), terms)
        return cls(Plain(layout().objective(terms.structure), terms), terms)

    # The objective

    def value(self, coef: Any) -> Any:
        mode = self.at(coef)
        return np.inf if mode is None else mode.value

    def derivatives(self, coef: Any, effort: Any) -> Derivatives:
        """A sampled Hessian has the curvature of the determinant only in the rows and columns of its own theta."""
        mode = self.at(coef)
        value: Any = np.float64(np.inf)
        gradient: Any = np.zeros(self.size)
        hessian: Any = np.zeros((self.size, self.size))
        if mode is not None:
            value = np.float64(mode.value)
            gradient = mode.joint_gradient + mode.volume_gradient
            if effort in (SAMPLED, EXACT):
                hessian = self._hessian(mode, np.arange(self.size) if effort == EXACT else self._theta)
        return Derivatives(value=value, gradient=gradient, hessian=hessian)

    def at(self, point: np.ndarray) -> Expansion | None:
        """The expansion about the mode of the random effects; None if there is no proper mode."""
        if self._last is not None and np.array_equal(point, self._last.point):
            return self._last
        scores = self._mode(point)
        found = None if scores is None else self._expand(point.copy(), scores)
        self._last = found or self._last
        return found

    def forget(self) -> None:
        """The conditional likelihood has changed."""
        self._last = None

    # Points

    def theta(self, point: np.ndarray) -> np.ndarray:
        """That of all the terms, in the user's units."""
        return point[self.first :] * self.terms.units

    def with_theta(self, fixed: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The point with this theta, whose fixed effects are the first of `fixed`."""
        return np.append(fixed[: self.first], theta / self.terms.units)

    def spread(self, point: np.ndarray) -> np.ndarray:
        """The value of each hyperparameter, at or near a `folded` point."""
        return self.terms.covariance.spread(self.theta(point))

    def reported(self, point: np.ndarray) -> np.ndarray:
        """Each hyperparameter as tables show it, at any point."""
        covariance = self.terms.covariance
        return covariance.reported(covariance.spread(covariance.unsigned(self.theta(point))))

    def point_of(self, coef: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return self.with_theta(coef[self.terms.fixed], self.terms.covariance.theta(spread))

    def folded(self, point: np.ndarray) -> np.ndarray:
        """The same model with theta within its ranges, and with what is next to a boundary put on it."""
        return self.with_theta(point, self.terms.covariance.folded(self.theta(point)))

    def off_boundaries(self, point: np.ndarray) -> np.ndarray:
        """A start near the point. A search could never leave a boundary, where the gradient vanishes."""
        return self.with_theta(point, self.terms.covariance.off_boundaries(self.theta(point)))

    def inputs(self, point: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Those of the conditional likelihood."""
        return self._direct @ point + self._placement @ (self._factor(point) @ scores)

    def input_slopes(self, point: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """[inputs, point + scores] the Jacobian of `inputs`."""
        by_point = self._direct + self._placement @ self._by_point(self._factor_slopes(point) @ scores)
        return np.hstack([by_point, self._placement @ self._factor(point)])

    def coefficients(self, point: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """The model's own, but for the levels that quadrature takes."""
        coef = (inputs * self.likelihood.units)[: self.terms.structure.size]
        coef[self.terms.slots] = self.spread(point)[self.terms.latent.places]
        return coef

    def precision(self, mode: Expansion) -> np.ndarray:
        """[scores, scores] P"""
        return _precision(self._factor(mode.point), mode.effect_hessian)

    def effective_parameters(self, mode: Expansion, hessian: np.ndarray) -> np.ndarray:
        """[terms] how many parameters each one's effects are worth, from the `hessian` here; NaN under quadrature.

        That is the sum over its scores of 1 less their variance given theta and the data, which is the trace of the
        influence matrix (Wood 2017, Generalized Additive Models, section 6.1.2).
        """
        fixed = slice(self.first)
        slopes = mode.score_slopes[:, fixed]
        through_fixed = np.sum(slopes @ np.linalg.inv(positive_definite(hessian[fixed, fixed])) * slopes, axis=1)
        variances = np.diag(np.linalg.inv(self.precision(mode))) + through_fixed
        sizes = self._laplace.covariance.sizes
        found = np.full(len(self.terms.terms), np.nan)
        term_of = np.repeat(np.arange(len(sizes)), sizes)
        found[self._laplace.places[: len(sizes)]] = np.bincount(term_of, 1 - variances)
        return found

    # The Laplace approximation

    def _factor(self, point: np.ndarray) -> np.ndarray:
        """[effects, scores] F, for effects in their units."""
        return self._factors.at(point[self._theta])

    def _factor_slopes(self, point: np.ndarray) -> np.ndarray:
        """[theta, effects, scores]"""
        return self._factors.slopes(point[self._theta])

    def _by_point(self, by_theta: np.ndarray) -> np.ndarray:
        """Derivatives [theta, ...] as [..., point]."""
        by_point = np.zeros((*by_theta.shape[1:], self.size))
        by_point[..., self._theta] = by_theta.T
        return by_point

    def _effect_rows(self, inputs: np.ndarray) -> np.ndarray:
        """[effects, inputs] the rows of the Hessian of f that belong to the effects."""
        return self.likelihood.hessian_products(inputs, self._placement.T)

    def _mode(self, point: np.ndarray) -> np.ndarray | None:
        """z*, by a search from where the last mode predicts it, and failing that from 0."""
        if not len(self._effects):
            return np.zeros(0)
        factor = self._factor(point)
        loadings = self._placement @ factor
        without_effects = self._direct @ point

        def value_and_gradient(scores: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self.likelihood.value_and_gradient(without_effects + loadings @ scores)
            return value + scores @ scores / 2, gradient @ loadings + scores

        def precision(scores: np.ndarray) -> np.ndarray:
            return _precision(factor, self._effect_rows(without_effects + loadings @ scores)[:, self._effects])

        joint = FromFunctions(value_and_gradient=value_and_gradient, hessian=precision)
        attempts: list[tuple[np.ndarray, np.ndarray | None]] = [(np.zeros(factor.shape[1]), None)]
        if (last := self._last) is not None:
            change = np.clip(last.score_slopes @ (point - last.point), -1, 1)
            attempts.insert(0, (last.scores + change, _precision(factor, last.effect_hessian)))
        for start, guess in attempts:
            found = minimise_on_host(joint, start, _FOR_THE_MODE, guess)
            if not found.converged and np.isfinite(found.value) and self.likelihood.grouped.terms:
                # The nodes moved on the way, and the function with them.
                found = minimise_on_host(joint, found.point, _FOR_THE_MODE)
            if found.converged:
                return found.point
        return None

    def _expand(self, point: np.ndarray, scores: np.ndarray) -> Expansion | None:
        """None unless P is positive definite."""
        inputs = self.inputs(point, scores)
        # The rows come first, as their program finds the value and the gradient too.
        rows = self._effect_rows(inputs) if len(scores) else np.zeros(0)
        value, gradient = self.likelihood.value_and_gradient(inputs)
        if not np.isfinite(value + gradient.sum() + rows.sum()):
            return None
        if not len(scores):
            return self._without_effects(point, inputs, value, gradient)
        effect_gradient = gradient[self._effects]
        effect_hessian = (rows[:, self._effects] + rows[:, self._effects].T) / 2
        factor = self._factor(point)
        eigenvalues, eigenvectors = np.linalg.eigh(_precision(factor, effect_hessian))
        if eigenvalues[0] <= 0:
            return None
        inverse = (eigenvectors / eigenvalues) @ eigenvectors.T
        cov_factor = self._placement @ (factor @ eigenvectors / np.sqrt(eigenvalues))

        # The mode solves F'g + z = 0, where g is the gradient of f in the effects. Differentiate that.
        factor_slopes = self._factor_slopes(point)
        at_fixed_scores = self._direct + self._placement @ self._by_point(factor_slopes @ scores)
        score_slopes = -inverse @ (factor.T @ rows @ at_fixed_scores + self._by_point(effect_gradient @ factor_slopes))
        input_slopes = at_fixed_scores + self._placement @ (factor @ score_slopes)

        # d log det(P) / 2 = trace(C' dH C) / 2 + trace(P^-1 F'H dF), where CC' = F P^-1 F'.
        lengths = np.linalg.norm(cov_factor, axis=0)
        third = self.likelihood.third_derivatives(inputs, (cov_factor / np.maximum(lengths, TINY)).T)
        through_hessian = lengths**2 @ third / 2 @ input_slopes
        through_factor = self._by_point(np.sum(effect_hessian @ factor @ inverse * factor_slopes, axis=(1, 2)))

        volume = np.log(eigenvalues).sum() / 2
        return Expansion(
            point=point,
            scores=scores,
            inputs=inputs,
            value=value + scores @ scores / 2 + volume,
            volume=volume,
            # What is left of the gradient in the scores corrects for a mode that is not quite exact.
            joint_gradient=gradient @ input_slopes + scores @ score_slopes,
            volume_gradient=through_hessian + through_factor,
            score_slopes=score_slopes,
            input_slopes=input_slopes,
            cov_factor=cov_factor,
            effect_gradient=effect_gradient,
            effect_hessian=effect_hessian,
        )

    def _without_effects(self, point: np.ndarray, inputs: np.ndarray, value: float, gradient: np.ndarray) -> Expansion:
        """Where quadrature has taken every term."""
        return Expansion(
            point=point,
            scores=np.zeros(0),
            inputs=inputs,
            value=value,
            volume=0.0,
            joint_gradient=gradient @ self._direct,
            volume_gradient=np.zeros(self.size),
            score_slopes=np.zeros((0, self.size)),
            input_slopes=self._direct,
            cov_factor=np.zeros((len(inputs), 0)),
            effect_gradient=np.zeros(0),
            effect_hessian=np.zeros((0, 0)),
        )

    def _hessian(self, mode: Expansion, differenced: np.ndarray) -> np.ndarray:
        """That of the joint density along its modes, plus the determinant's in the `differenced` rows and columns."""
        hessian = self.likelihood.hessian_products(mode.inputs, mode.input_slopes.T) @ mode.input_slopes
        if len(mode.scores):
            crossed = self._by_point(mode.effect_gradient @ self._factor_slopes(mode.point)).T @ mode.score_slopes
            hessian += mode.score_slopes.T @ mode.score_slopes + crossed + crossed.T
            hessian += self._differenced_hessian(mode, differenced)
        return (hessian + hessian.T) / 2

    def _differenced_hessian(self, mode: Expansion, differenced: np.ndarray) -> np.ndarray:
        """The parts of the Hessian that come from the determinant and from the factor's own second derivatives."""

        def gradient_at(point: np.ndarray) -> np.ndarray:
            near = self._expand(point, mode.scores + mode.score_slopes @ (point - mode.point))
            if near is None:
                return np.full(self.size, np.nan)
            through_factor = self._by_point(mode.effect_gradient @ self._factor_slopes(point) @ mode.scores)
            return near.volume_gradient + through_factor

        rows = central_differences(gradient_at, mode.point, np.eye(self.size)[differenced], step=LONG_DIFFERENCE_STEP)
        hessian = np.zeros((self.size, self.size))
        hessian[:, differenced] = rows.T
        hessian[differenced] = rows
        return hessian


def _precision(factor: np.ndarray, effect_hessian: np.ndarray) -> np.ndarray:
    """P = I + F'HF, the precision of the scores given the data."""
    return np.eye(factor.shape[1]) + factor.T @ effect_hessian @ factor
