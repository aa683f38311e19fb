"""The covariances of random effects. Fitting, sampling, prediction and simulation know no more of a term than this.

A new one is a subclass of `Covariance` with a line in `_BY_FUNCTION`, and its syntax in `formulas.random_terms`.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from jaxtag.design.hyperparameters import Correlation, Deviation, Hyperparameter, Persistence, Prior
from jaxtag.design.links import Array, namespace
from jaxtag.formulas.levels import label
from jaxtag.formulas.random_terms import RandomEffect, RandomTerm
from jaxtag.formulas.syntax import Name, render
from jaxtag.numerics import INSIDE_RANGE, STATED_TOLERANCE

# The standard deviation, in its unit, from which a search begins.
_FIRST_DEVIATION = 0.4
# Nearly all of a smooth's variance lies in its gentlest bend, so a second bend of a logit or so takes this much.
_SMOOTH_UNIT = 3.0


class Covariance(ABC):
    """The normal distribution, with mean 0, of the effects of one term or of some that are tied together.

        effects = factor(theta) @ scores,  with standard normal scores
        factor(theta) = basis @ cholesky(theta)

    This is the relative covariance factor of Bates et al. (2015), Journal of Statistical Software 67(1). The basis is
    constant, and need not be square. Theta has a coordinate for each of the `hyperparameters`, of which the first are
    the standard deviations, one for each term. A *spread* is their values. Functions of theta serve NumPy and JAX.
    """

    # Whether the levels are independent and alike. Quadrature can then take them one by one, from `level_factor`.
    by_level: ClassVar[bool] = False

    def __init__(self, terms: Sequence[RandomTerm]) -> None:
        self.terms = tuple(terms)

    @cached_property
    @abstractmethod
    def hyperparameters(self) -> tuple[Hyperparameter, ...]:
        """The labels, ranges, starts and default priors of theta."""

    @abstractmethod
    def cholesky(self, theta: Array) -> Array:
        """[scores, scores], lower triangular."""

    @cached_property
    def basis(self) -> np.ndarray:
        """[effects, scores]"""
        return np.eye(sum(len(term.levels) for term in self.terms))

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """[terms] how many scores each has."""
        return (self.basis.shape[1] // len(self.terms),) * len(self.terms)

    def factor(self, theta: Array) -> Array:
        """[effects, scores] factor @ factor.T is the covariance matrix of the effects."""
        return self.basis @ self.cholesky(theta)

    def level_factor(self, theta: Array) -> Array:
        """[terms, terms] the Cholesky factor of the effects of any one level, if it is `by_level`."""
        raise NotImplementedError(f"the levels of {type(self).__name__} are not independent.")

    @cached_property
    def is_scaled(self) -> bool:
        """Whether `cholesky` is diagonal, with each term's standard deviation for all its scores."""
        return False

    def spread(self, theta: Array) -> Array:
        """[hyperparameters] their values. The signs in theta must have been `folded` away."""
        values = [each.range.value(theta[index]) for index, each in enumerate(self.hyperparameters)]
        return namespace(theta).stack(values) if values else theta

    def theta(self, spread: Array) -> Array:
        """The inverse of `spread`."""
        thetas = [each.range.theta(spread[index]) for index, each in enumerate(self.hyperparameters)]
        return namespace(spread).stack(thetas) if thetas else spread

    def reported(self, spread: np.ndarray) -> np.ndarray:
        """Spreads [..., hyperparameters] as tables show them and users state them."""
        return spread

    def unreported(self, reported: np.ndarray) -> np.ndarray:
        """The inverse of `reported`, for one spread. A value outside its range shows that the set is impossible."""
        return reported

    def unsigned(self, theta: np.ndarray) -> np.ndarray:
        """The theta of the same distribution in which each coordinate can be folded into its range by itself."""
        return theta

    def folded(self, theta: np.ndarray) -> np.ndarray:
        """The theta of the same distribution that lies within the ranges, with what is near a boundary put on it."""
        pairs = zip(self.hyperparameters, self.unsigned(theta), strict=True)
        return np.array([each.range.folded(coordinate) for each, coordinate in pairs])

    def off_boundaries(self, theta: np.ndarray) -> np.ndarray:
        """A `folded` theta from which a search can go anywhere."""
        pairs = zip(self.hyperparameters, self.folded(theta), strict=True)
        return np.array([each.range.off_boundary(coordinate) for each, coordinate in pairs])

    def draw(self, spread: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """[effects] new ones."""
        return self.factor(self.theta(spread)) @ generator.standard_normal(sum(self.sizes))

    def over(self, levels: pd.Index) -> "Covariance":
        """The same terms on other levels, for a forecast. Unless it is `by_level`, they include its own, in order."""
        return type(self)([term._replace(levels=levels) for term in self.terms])

    @cached_property
    def signature(self) -> Hashable:
        """All that `cholesky` depends on. Covariances that agree in it are equal, and share compiled programs."""
        levels = None if self.by_level else tuple(tuple(term.levels) for term in self.terms)
        return type(self), self.sizes, levels

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Covariance) and self.signature == other.signature

    def __hash__(self) -> int:
        return hash(self.signature)


class Scaled(Covariance):
    """One term whose covariance is known but for its scale: effects = sd * basis @ scores."""

    @cached_property
    def hyperparameters(self) -> tuple[Hyperparameter, ...]:
        return (deviation_of(self.terms[0]),)

    def cholesky(self, theta: Array) -> Array:
        return theta[0] * np.eye(self.sizes[0])

    def factor(self, theta: Array) -> Array:
        return theta[0] * self.basis

    @cached_property
    def is_scaled(self) -> bool:
        return True


class Independent(Scaled):
    """(1 | g): the levels' effects are independent, with one standard deviation."""

    by_level = True

    def level_factor(self, theta: Array) -> Array:
        return theta.reshape(1, 1)


class Correlated(Covariance):
    """(1 + x | g), or (1 | y | g) in several formulas: effects at one level are correlated, and levels independent.

    The Cholesky factor L of a level is built from partial correlations r, each free between -1 and 1 (Lewandowski et
    al. 2009, Journal of Multivariate Analysis 100). With r[i, j] = sin(theta[i, j]),

        L[i, j] = sd[i] r[i, j] prod(cos(theta[i, k]) for k < j),    L[i, i] = sd[i] prod(cos(theta[i, k]) for k < i).

    A term's partial correlation with the first term is the plain one.
    """

    by_level = True

    @cached_property
    def _pairs(self) -> list[tuple[int, int]]:
        """The later and the earlier term of each correlation."""
        return [(later, earlier) for later in range(len(self.terms)) for earlier in range(later)]

    @cached_property
    def hyperparameters(self) -> tuple[Hyperparameter, ...]:
        deviations = [deviation_of(term, place) for place, term in enumerate(self.terms)]
        return (*deviations, *(self._correlation(*pair) for pair in self._pairs))

    def _correlation(self, later: int, earlier: int) -> Hyperparameter:
        pair = (self.terms[earlier], self.terms[later])
        grouping = self.terms[later].variable
        return Hyperparameter(
            parameter=self.terms[later].parameter,
            label=f"cor({', '.join(map(_name, pair))} | {grouping})",
            name="cor",
            variable="_".join(["cor", *map(_identifier, pair), grouping]),
            range=Correlation(),
            prior=Prior("LKJ", (1.0,)),
            terms=(earlier, later),
            starts=(0.0,),
            is_partial=earlier > 0,
            lkj_offset=(len(self.terms) - 2 - earlier) / 2,
        )

    @cached_property
    def basis(self) -> np.ndarray:
        """Each term has a score for every level that any of them has, and an effect for its own levels alone."""
        own = [[label(level) for level in term.levels] for term in self.terms]
        every = pd.Index(list(dict.fromkeys(level for levels in own for level in levels)), dtype=object)
        scores = [place * len(every) + every.get_indexer(levels) for place, levels in enumerate(own)]
        return np.eye(len(self.terms) * len(every))[np.concatenate(scores)]

    def cholesky(self, theta: Array) -> Array:
        kronecker = self.level_factor(theta)[:, None, :, None] * np.eye(self.sizes[0])[:, None]
        return kronecker.reshape(self.basis.shape[1], -1)

    def level_factor(self, theta: Array) -> Array:
        """Theta may have further axes, which follow those of the terms."""
        xp = namespace(theta)
        count = len(self.terms)
        angles = dict(zip(self._pairs, theta[count:], strict=True))
        zero = xp.zeros_like(theta[0])
        rows = []
        for later in range(count):
            remainder = theta[later]
            row = [zero] * count
            for earlier in range(later):
                row[earlier] = remainder * xp.sin(angles[later, earlier])
                remainder = remainder * xp.cos(angles[later, earlier])
            row[later] = remainder
            rows.append(row)
        return xp.array(rows)

    def _correlations(self, signs: np.ndarray, angles: np.ndarray) -> np.ndarray:
        """[pairs, ...] the plain correlations, for deviations with these signs [terms, ...]."""
        cholesky = self.level_factor(np.concatenate([signs, angles]))
        return np.array([np.sum(cholesky[later] * cholesky[earlier], axis=0) for later, earlier in self._pairs])

    def _partials(self, correlations: np.ndarray) -> np.ndarray:
        """[pairs] from plain correlations, by Cholesky's recursion."""
        cholesky = np.eye(len(self.terms))
        partials = np.zeros(len(self._pairs))
        for index, (i, j) in enumerate(self._pairs):
            room = cholesky[i, i] * cholesky[j, j]
            if room > 1e-12:
                partials[index] = (correlations[index] - cholesky[i, :j] @ cholesky[j, :j]) / room
            cholesky[i, j] = cholesky[i, i] * partials[index]
            cholesky[i, i] *= np.sqrt(max(1 - partials[index] ** 2, 0))
        return partials

    def reported(self, spread: np.ndarray) -> np.ndarray:
        deviations, partials = np.split(np.moveaxis(spread, -1, 0), [len(self.terms)])
        correlations = self._correlations(np.ones_like(deviations), Correlation().theta(partials))
        return np.moveaxis(np.concatenate([deviations, correlations]), 0, -1)

    def unreported(self, reported: np.ndarray) -> np.ndarray:
        deviations, correlations = np.split(reported, [len(self.terms)])
        return np.append(deviations, self._partials(correlations))

    def unsigned(self, theta: np.ndarray) -> np.ndarray:
        """A negative deviation turns its term's correlations over, and one of 0 leaves it none."""
        deviations, angles = np.split(theta, [len(self.terms)])
        sizes = [each.range.folded(own) for each, own in zip(self.hyperparameters, deviations, strict=False)]
        signs = np.sign(deviations * sizes)
        return np.append(np.abs(deviations), Correlation().theta(self._partials(self._correlations(signs, angles))))


class Autoregressive(Covariance):
    """ar1(time): a stationary series, whose effects at times s and t have covariance sd^2 rho^|s - t|.

    It is Markov: effect[t] = r effect[s] + sd sqrt(1 - r^2) score[t], with r = rho^(t - s) from the time before. A
    negative rho has a meaning only where the times are whole steps of 1. Otherwise this is the Ornstein-Uhlenbeck
    process (Diggle et al. 2002, Analysis of Longitudinal Data, section 5.2).
    """

    @cached_property
    def _times(self) -> np.ndarray:
        return _numbers(self.terms[0])

    @cached_property
    def _range(self) -> Correlation | Persistence:
        gaps = np.diff(self._times)
        is_whole = np.allclose(gaps, gaps.round(), rtol=0, atol=STATED_TOLERANCE) and gaps.round().min() == 1
        return Correlation() if is_whole else Persistence(lag=float(gaps.min()))

    @cached_property
    def hyperparameters(self) -> tuple[Hyperparameter, ...]:
        term = self.terms[0]
        if isinstance(self._range, Correlation):
            prior = Prior("Uniform", (-1.0, 1.0))
            starts = np.array([0.4, -0.6])
        else:
            # The prior is flat, and the starts are spread, in the correlation over a usual gap.
            usual_gap = float(np.median(np.diff(self._times)))
            prior = Prior("Beta", (usual_gap, 1.0))
            starts = np.array([0.4, 0.85]) ** (1 / usual_gap)
        rho = Hyperparameter(
            parameter=term.parameter,
            label=f"rho({term.effect.label})",
            name="rho",
            variable=f"rho_{_identifier(term)}_{term.variable}",
            range=self._range,
            prior=prior,
            terms=(0,),
            starts=tuple(self._range.theta(starts).tolist()),
        )
        return deviation_of(term), rho

    def cholesky(self, theta: Array) -> Array:
        xp = namespace(theta)
        sine = xp.sin(theta[1])
        cosine = xp.cos(theta[1])
        lags = np.maximum(self._times[:, None] - self._times, 0)
        # The correlation over each lag is a power of the sine.
        if isinstance(self._range, Correlation):
            powers = lags.round().astype(int)
        else:
            powers = 2 * lags / self._range.lag
            sine = abs(sine)
        # sqrt(1 - r^2), with the sign of the cosine, which keeps it smooth where rho passes 1.
        squared = xp.clip(cosine**2, INSIDE_RANGE, 1 - INSIDE_RANGE)
        innovations = cosine * xp.sqrt(-xp.expm1(np.diag(powers, -1) * xp.log1p(-squared)) / squared)
        correlations = xp.where(powers > 0, sine ** np.where(powers > 0, powers, 1), np.eye(len(lags)))
        return theta[0] * correlations * xp.concatenate([np.ones(1), innovations])


class RandomWalk(Scaled):
    """rw(time): independent steps, each with variance sd^2 times its length in time, less the mean of the walk."""

    @cached_property
    def hyperparameters(self) -> tuple[Hyperparameter, ...]:
        term = self.terms[0]
        return (deviation_of(term, unit=float(np.median(np.diff(_numbers(term))) ** -0.5)),)

    @cached_property
    def basis(self) -> np.ndarray:
        gaps = np.diff(_numbers(self.terms[0]))
        walk = np.tri(len(gaps) + 1, len(gaps), -1) * np.sqrt(gaps)
        return walk - walk.mean(axis=0)

    def over(self, levels: pd.Index) -> Covariance:
        """It stays centred on the times that were observed."""
        extended = super().over(levels)
        is_observed = np.isin(_numbers(extended.terms[0]), _numbers(self.terms[0]))
        extended.basis = extended.basis - extended.basis[is_observed].mean(axis=0)
        return extended


class Smooth(Scaled):
    """s(x): the penalty on a spline's curvature, read as the log density of its values b at the knots.

    The integral of the squared second derivative is b' D' B^-1 D b, where D takes second differences and B is
    tridiagonal. The penalty's eigenvectors, less the two that are lines, each over the root of its eigenvalue, are the
    basis. See Wood (2017), Generalized Additive Models, sections 5.3.1 and 5.8. The basis is scaled so that sd is the
    root mean square, over the knots, of the curve's distance from its line.
    """

    @cached_property
    def hyperparameters(self) -> tuple[Hyperparameter, ...]:
        return (deviation_of(self.terms[0], unit=_SMOOTH_UNIT * self.terms[0].unit),)

    @cached_property
    def basis(self) -> np.ndarray:
        knots = _numbers(self.terms[0])
        gaps = np.diff(knots) / np.ptp(knots)
        differences = np.diff(np.diff(np.eye(len(knots)), axis=0) / gaps[:, None], axis=0)
        beside = np.diag(gaps[1:-1], 1) / 6
        tridiagonal = np.diag(gaps[:-1] + gaps[1:]) / 3 + beside + beside.T
        # The singular values of the penalty's root stay accurate where some knots lie close together.
        root = np.linalg.solve(np.linalg.cholesky(tridiagonal), differences)
        _, singular_values, vectors = np.linalg.svd(root, full_matrices=False)
        basis = vectors.T / singular_values
        return basis / np.sqrt(np.sum(basis**2) / len(knots))


# The covariance of a term that is not tied to another, by the function that a formula writes it with.
_BY_FUNCTION: dict[str | None, type[Covariance]] = {
    None: Independent,
    "ar1": Autoregressive,
    "rw": RandomWalk,
    "s": Smooth,
}


def covariance_of(terms: Sequence[RandomTerm]) -> Covariance:
    """That of one term, or of some that have the same tie."""
    return Correlated(terms) if len(terms) > 1 else _BY_FUNCTION[terms[0].effect.function](terms)


def is_by_level(effect: RandomEffect) -> bool:
    """Whether the levels of a term are independent."""
    return _BY_FUNCTION[effect.function].by_level


def deviation_of(term: RandomTerm, place: int = 0, unit: float | None = None) -> Hyperparameter:
    """A term's standard deviation. Its `unit`, by default the term's, is the scale of its prior."""
    unit = term.unit if unit is None else unit
    return Hyperparameter(
        parameter=term.parameter,
        label=f"sd{term.effect.label}" if term.effect.function is None else f"sd({term.effect.label})",
        name="sd",
        variable=f"sd_{_identifier(term)}_{term.variable}",
        range=Deviation(unit),
        prior=Prior("HalfNormal", (unit,)),
        terms=(place,),
        starts=(_FIRST_DEVIATION * unit,),
    )


def _name(term: RandomTerm) -> str:
    """Phi, or Phi:Time for a slope."""
    slope = term.effect.slope
    return term.parameter if slope is None else f"{term.parameter}:{render(slope)}"


def _identifier(term: RandomTerm) -> str:
    """Phi; or Phi_Time for a slope, Phi_ar1 for a function, and Phi_s_sex_Male for one of several smooths."""
    effect = term.effect
    if effect.function is not None:
        detail = effect.label.replace(f"({render(Name(effect.grouping))}", " ", 1)
        return re.sub(r"\W+", "_", f"{term.parameter} {detail}").rstrip("_")
    return term.parameter if effect.slope is None else term.parameter + re.sub(r"\W+", "_", f" {render(effect.slope)}")


def _numbers(term: RandomTerm) -> np.ndarray:
    """[levels] the times of a series, or the knots of a smooth."""
    return np.asarray(term.levels, dtype=float)
