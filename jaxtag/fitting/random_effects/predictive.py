"""Draws of a fit's coefficients and spread, for forecasts that allow for not knowing the standard deviations.

A forecast that took them as known would be too narrow, and at an estimate of 0 would leave new years no variation. So
the conditional log-likelihood is replaced by its quadratic expansion at the estimates, which makes a linear mixed
model. At any spread, its likelihood and the distribution of its coefficients have closed forms (Harville 1977, Journal
of the American Statistical Association 72). Spreads are drawn by that likelihood and their default priors, by adaptive
importance sampling.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from jaxtag.design.hyperparameters import Hyperparameter
from jaxtag.engine.random_effects.terms import RandomTerms
from jaxtag.errors import JaxtagWarning
from jaxtag.fitting.random_effects.conditional import Conditional

# The proposals of each round for each hyperparameter, and in all. Only those of the last round are used.
_ROUNDS = (60, 60, 100, 400)
_MOST_PROPOSALS = 2000
_DEGREES_OF_FREEDOM = 4
_LEAST_EFFECTIVE = 50
# Keeps a fixed effect that the data say nothing of within ten logits or so of its estimate.
_RIDGE = 0.01


class FitDraws(NamedTuple):
    coef: np.ndarray  # [draws, coefficients]
    spreads: np.ndarray  # [draws, hyperparameters]


class _Given(NamedTuple):
    """The distribution of the free inputs and the scores at one spread."""

    log_likelihood: float
    mean: np.ndarray
    cholesky: np.ndarray  # of their precision
    loadings: np.ndarray  # [inputs, free inputs + scores]


class LinearMixedModel:
    """About a fit's estimates. The `likelihood` takes every listed effect as an input, and integrates any latent."""

    def __init__(
        self, likelihood: Conditional, terms: RandomTerms, coef: np.ndarray, spread: np.ndarray, c_hat: float
    ) -> None:
        self._terms = terms
        self._units = likelihood.units
        self._spread = spread
        size = terms.structure.size
        inputs = np.append(coef, terms.latent.covariance.theta(spread[terms.latent.places])) / self._units
        self._free = np.append(terms.fixed, np.arange(size, len(inputs)))
        # The spread of latent terms is an input, and is held about as firmly as its default prior would hold it.
        self._ridge = np.where(self._free < size, _RIDGE, 1.0)
        self._origin = inputs.copy()
        self._origin[terms.random] = 0

        used = np.append(self._free, terms.random)
        _, gradient = likelihood.value_and_gradient(inputs)
        hessian = np.zeros((len(inputs), len(inputs)))
        hessian[used] = likelihood.hessian_products(inputs, np.eye(len(inputs))[used])
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        self._hessian = axes * np.maximum(curvatures, 0) @ axes.T / c_hat
        self._pull = self._hessian @ (inputs - self._origin) - gradient / c_hat

    def _given(self, spread: np.ndarray) -> _Given:
        """At a spread of the listed terms."""
        listed = self._terms.listed
        free = len(self._free)
        factor = listed.covariance.factor(listed.covariance.theta(spread))
        loadings = np.zeros((len(self._origin), free + factor.shape[1]))
        loadings[self._free, np.arange(free)] = 1
        loadings[listed.columns, free:] = factor / self._units[listed.columns, None]
        prior = np.diag(np.append(self._ridge, np.ones(factor.shape[1])))
        cholesky = np.linalg.cholesky(loadings.T @ self._hessian @ loadings + prior)
        pull = self._pull @ loadings
        mean = cho_solve((cholesky, True), pull, check_finite=False)
        log_likelihood = pull @ mean / 2 - np.log(np.diag(cholesky)).sum()
        return _Given(log_likelihood=log_likelihood, mean=mean, cholesky=cholesky, loadings=loadings)

    def draws(self, count: int, generator: np.random.Generator) -> FitDraws:
        terms = self._terms
        spreads, weights = self._weighted_spreads(generator)
        # Systematic resampling gives each spread its share of the draws, to within one.
        edges = np.round(np.cumsum(weights) * count).astype(int)
        counts = np.diff(edges, prepend=0)
        parts = []
        for spread, own in zip(spreads[counts > 0], counts[counts > 0], strict=True):
            given = self._given(spread)
            noise = solve_triangular(given.cholesky.T, generator.standard_normal((len(given.mean), own)))
            parts.append(self._origin + (given.mean + noise.T) @ given.loadings.T)
        coef, latent_theta = np.hsplit(np.vstack(parts) * self._units, [terms.structure.size])
        if terms.latent.terms:
            covariance = terms.latent.covariance
            coef[:, terms.slots] = [covariance.spread(covariance.unsigned(theta)) for theta in latent_theta]
        return FitDraws(coef=coef, spreads=terms.spread_of(coef, np.repeat(spreads, counts, axis=0)))

    def _weighted_spreads(self, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """[proposals, hyperparameters of the listed terms], and weights that sum to 1."""
        listed = self._terms.listed
        hyperparameters = listed.covariance.hyperparameters
        size = len(hyperparameters)
        if not size:
            return np.zeros((1, 0)), np.ones(1)
        lower, upper, units = np.array(
            [(each.range.lower, each.range.upper, _scale(each)) for each in hyperparameters]
        ).T
        centre = self._spread[listed.places]
        covariance = np.diag((0.3 * units) ** 2)
        for share in _ROUNDS:
            count = min(share * size, _MOST_PROPOSALS)
            mixing = generator.chisquare(_DEGREES_OF_FREEDOM, (count, 1)) / _DEGREES_OF_FREEDOM
            steps = generator.standard_normal((count, size)) / np.sqrt(mixing)
            spreads = centre + steps @ np.linalg.cholesky(covariance).T
            is_inside = ((lower < spreads) & (spreads < upper)).all(axis=1)
            if not is_inside.any():
                continue
            spreads = spreads[is_inside]
            distances = np.sum(steps[is_inside] ** 2, axis=1)
            logs = (_DEGREES_OF_FREEDOM + size) / 2 * np.log1p(distances / _DEGREES_OF_FREEDOM)
            logs += [self._given(spread).log_likelihood for spread in spreads]
            logs += sum(_log_prior(each, values) for each, values in zip(hyperparameters, spreads.T, strict=True))
            weights = np.exp(logs - logs.max())
            weights /= weights.sum()
            centre = weights @ spreads
            # A little of the last covariance keeps a round with one heavy proposal from collapsing the next.
            covariance = (spreads - centre).T * weights @ (spreads - centre) + covariance / 10
        if 1 / np.sum(weights**2) < _LEAST_EFFECTIVE:
            warnings.warn(
                "The uncertainty of the random terms' standard deviations and correlations could be explored only "
                "roughly, so this forecast may be too narrow. Use sample() for it.",
                JaxtagWarning,
                stacklevel=7,
            )
        return spreads, weights


def _scale(hyperparameter: Hyperparameter) -> float:
    """How widely its default prior spreads."""
    name, arguments = hyperparameter.prior
    return min(1.0, 2 / arguments[0]) if name == "Beta" else hyperparameter.range.unit


def _log_prior(hyperparameter: Hyperparameter, values: np.ndarray) -> np.ndarray:
    """Of its default prior, up to a constant."""
    name, arguments = hyperparameter.prior
    if name == "HalfNormal":
        return -((values / arguments[0]) ** 2) / 2
    if name == "Beta":
        return (arguments[0] - 1) * np.log(values) + (arguments[1] - 1) * np.log1p(-values)
    return (hyperparameter.lkj_offset or 0) * np.log1p(-(values**2))
