"""From the maximum of a marginal likelihood to the estimates of the coefficients, and their covariance.

The effects vary about their mode, and the mode moves with the fixed effects and theta. So their covariance is that
given the point, plus the delta method's for the point (Kass and Steffey 1989, Journal of the American Statistical
Association 84).
"""

from collections.abc import Callable

import numpy as np

from jaxtag.engine.objective import EXACT
from jaxtag.engine.random_effects.terms import RandomTerms
from jaxtag.errors import JaxtagError
from jaxtag.fitting.covariance import Uncertainty
from jaxtag.fitting.identifiability import Redundancy
from jaxtag.fitting.maximum_likelihood import Solution
from jaxtag.fitting.random_effects.conditional import NOISE, Grouped
from jaxtag.fitting.random_effects.marginal import Expansion, Marginal
from jaxtag.fitting.search.solver import Optimum
from jaxtag.numerics import CONFOUNDED_SHARE, DIFFERENCED_ERROR, NEGLIGIBLE_CURVATURE, central_differences


def mode_at(marginal: Marginal, point: np.ndarray) -> Expansion:
    mode = marginal.at(point)
    if mode is None:
        raise JaxtagError("the Laplace approximation fails at the best values that were found. Use sample() instead.")
    return mode


def solution_at(marginal: Marginal, best: Optimum, rank_test: Callable[[], Redundancy]) -> Solution:
    """Its `random` arrays are saved under their names:

    spread          [hyperparameters] their values
    deviations      [hyperparameters] the same, as tables show them
    deviation_root  [hyperparameters, directions] a factor of the covariance of those
    input_root      [inputs, directions] likewise for the inputs of the conditional likelihood
    effective       [curves] if there are any: the effective number of parameters of each, with its line
    quadrature      if it was used: its points for each term, and how far n2ll may be out
    """
    terms = marginal.terms
    likelihood = marginal.likelihood
    point = marginal.folded(best.point)
    random = {}
    if isinstance(likelihood, Grouped):
        error = likelihood.settle(mode_at(marginal, point).inputs)
        marginal.forget()
        random["quadrature"] = np.array([likelihood.quadrature.points, error])
    mode = mode_at(marginal, point)
    hessian = np.asarray(marginal.derivatives(point, EXACT).hessian)
    if terms.curves:
        random["effective"] = 1 + np.maximum(marginal.effective_parameters(mode, hessian)[terms.curves], 0)
    of_point, is_maximum = _uncertainty_of_point(marginal, mode, hessian, bool(best.converged), rank_test)

    # Each of these has a column for each flat direction of the point, for each other one, and for each score.
    flat = of_point.ridge.shape[1]
    point_factor = np.hstack([of_point.ridge, of_point.root])
    input_factor = np.hstack([mode.input_slopes @ point_factor, mode.cov_factor])
    coef, coef_factor = _with_levels(marginal, mode, input_factor)
    point_factor = np.pad(point_factor, ((0, 0), (0, coef_factor.shape[1] - marginal.size)))
    spread_factor = central_differences(marginal.spread, point).T @ point_factor
    coef_factor[terms.slots] = spread_factor[terms.latent.places]

    def reported(point: np.ndarray) -> np.ndarray:
        return terms.covariance.reported(marginal.spread(point))

    random["deviations"] = reported(point)
    random["deviation_root"] = central_differences(reported, point).T @ point_factor[:, flat:]
    random["spread"] = marginal.spread(point)
    random["input_root"] = input_factor[:, flat:]
    return Solution(
        coef=coef,
        n2ll=2 * float(mode.value),
        k=marginal.size - flat,
        converged=is_maximum,
        iterations=int(best.iterations),
        uncertainty=Uncertainty(
            root=coef_factor[:, flat:], ridge=coef_factor[:, :flat], redundancy=of_point.redundancy
        ),
        optima=(),
        random=random,
    )


def _uncertainty_of_point(
    marginal: Marginal, mode: Expansion, hessian: np.ndarray, converged: bool, rank_test: Callable[[], Redundancy]
) -> tuple[Uncertainty, bool]:
    """From the exact Hessian; and whether that shows the point to be a maximum of the likelihood."""
    eigenvalues, eigenvectors = np.linalg.eigh(np.nan_to_num(hessian, posinf=0, neginf=0))
    least = eigenvalues[0]
    greatest = eigenvalues[-1]
    if converged and least > max(10 * NEGLIGIBLE_CURVATURE, 100 * DIFFERENCED_ERROR * greatest):
        # Curvature in every direction proves that the fixed effects have full rank.
        redundancy = Redundancy.none(marginal.coefficients(mode.point, mode.inputs))
    else:
        redundancy = among_fixed(marginal.terms, rank_test())
    error = NEGLIGIBLE_CURVATURE + DIFFERENCED_ERROR * greatest + 10 * (marginal.likelihood.noise - NOISE)
    is_maximum = bool(converged and np.isfinite(hessian).all() and least > -error)
    return Uncertainty.from_spectrum(eigenvalues, eigenvectors, redundancy), is_maximum


def among_fixed(terms: RandomTerms, redundancy: Redundancy) -> Redundancy:
    """The redundant directions that move no random effect. Its distribution pins down any that does."""
    directions = redundancy.directions
    if not (terms.terms and directions.size):
        return redundancy
    _, singular_values, combinations = np.linalg.svd(directions[np.append(terms.random, terms.slots)])
    moving = np.count_nonzero(singular_values > CONFOUNDED_SHARE)
    return redundancy._replace(directions=directions @ combinations[moving:].T)


def _with_levels(marginal: Marginal, mode: Expansion, input_factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and a factor of their covariance, with any levels that quadrature has taken."""
    likelihood = marginal.likelihood
    coef = marginal.coefficients(mode.point, mode.inputs)
    coef_factor = (likelihood.units[:, None] * input_factor)[: len(coef)]
    if not (isinstance(likelihood, Grouped) and likelihood.grouped.columns.size):
        return coef, coef_factor
    effects = likelihood.effects(mode.inputs, input_factor)
    within_groups = np.zeros((len(coef), *effects.cov_factor.shape[1:]))  # [coefficients, groups, terms]
    for index, term in enumerate(likelihood.grouped.terms):
        groups = likelihood.quadrature.groups.level_of(term.levels)
        columns = term.columns[groups >= 0]
        groups = groups[groups >= 0]
        coef[columns] = effects.mean[index, groups]
        coef_factor[columns] = effects.slopes[index, groups]
        within_groups[columns, groups] = effects.cov_factor[index, groups]
    return coef, np.hstack([coef_factor, within_groups.reshape(len(coef), -1)])


def spread_estimates(terms: RandomTerms, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """[hyperparameters] as tables show them, and their standard errors, which one on a boundary lacks.

    Where a term's standard deviation is 0, its other hyperparameters have no estimate.
    """
    assert solution.random is not None
    reported = solution.random["deviations"]
    estimate = reported.copy()
    se = np.linalg.norm(solution.random["deviation_root"], axis=1)
    for index, each in enumerate(terms.hyperparameters):
        if not each.is_deviation and not reported[list(each.terms)].all():
            estimate[index] = np.nan
        if not (each.range.is_inside(estimate[index]) and se[index] < 100 * each.range.unit):
            se[index] = np.nan
    return estimate, se
