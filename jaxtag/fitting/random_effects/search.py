"""Maximum marginal likelihood for a model with random terms."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxtag.design.hyperparameters import NEGLIGIBLE_DEVIATION
from jaxtag.engine.objective import GRADIENT, SAMPLED
from jaxtag.engine.random_effects.terms import RandomTerms
from jaxtag.engine.structure import Structure
from jaxtag.errors import JaxtagError
from jaxtag.fitting.maximum_likelihood import Estimator, Solution
from jaxtag.fitting.random_effects.conditional import LOOSE, NOISE, Grouped
from jaxtag.fitting.random_effects.marginal import Marginal
from jaxtag.fitting.random_effects.solution import solution_at
from jaxtag.fitting.search.exploration import Search, Starts, find_optima
from jaxtag.fitting.search.solver import FromFunctions, Optimum, Settings, minimise_on_host
from jaxtag.numerics import SAME_OPTIMUM

# The most times that the nodes of quadrature are placed anew for a fine search.
_MOST_PLACINGS = 8


def solve(
    estimator: Estimator, structure: Structure, starts: Starts | list[np.ndarray], seed: int, iterations: int
) -> Solution:
    """The best of several searches. `coef` holds the fixed effects, and the estimates of any levels among them."""
    space = replace(estimator.space(structure), start=estimator.start(structure))
    marginal = Marginal.of(RandomTerms(structure), lambda: estimator.layout)
    optima = find_optima(MarginalSearch(marginal, seed, iterations), space, starts, seed)
    return solution_at(marginal, optima.best, lambda: space.rank_test(space.start))._replace(optima=optima.table)


class MarginalSearch(Search):
    """Starts are the model's coefficients, and optima are points of the marginal likelihood."""

    is_costly = True

    def __init__(self, marginal: Marginal, seed: int, iterations: int) -> None:
        self.marginal = marginal
        self.seed = seed
        self.iterations = iterations

    def run(self, start: np.ndarray, number: int = 0) -> Optimum:
        """After the first start, the standard deviations are scattered too."""
        deviation = np.random.default_rng(self.seed).uniform(0.1, 1.5, number)[-1] if number else None
        return from_start(self.marginal, start, self.iterations, deviation)

    def other_optima(self, best: Optimum) -> list[Optimum]:
        return other_peaks(self.marginal, best, self.iterations)


def from_start(marginal: Marginal, coef: np.ndarray, iterations: int, deviation: float | None = None) -> Optimum:
    """From these fixed effects and the usual theta, or that with every standard deviation at so many of its units."""
    point = _first_point(marginal, coef[marginal.terms.fixed])
    if deviation is not None:
        point[marginal.deviations] = deviation
    for _ in range(3):
        found = search(marginal, point.copy(), iterations)
        if np.isfinite(found.value):
            break
        # A wide deviation may let the effects reach a limit of the parameter's range.
        point[marginal.deviations] /= 10
    return found


def _first_point(marginal: Marginal, fixed: np.ndarray) -> np.ndarray:
    return marginal.with_theta(fixed, np.array([each.starts[0] for each in marginal.terms.hyperparameters]))


def search(marginal: Marginal, point: np.ndarray, iterations: int) -> Optimum:
    """With quadrature, the nodes follow a rough search, and are then checked and held still for a fine one."""
    likelihood = marginal.likelihood
    fine = Settings.unconfirmed(noise=NOISE, iterations=iterations)
    if not isinstance(likelihood, Grouped):
        return minimise_on_host(marginal, point, fine)
    rough = Settings.unconfirmed(tolerance=3e-3, noise=likelihood.noise, iterations=iterations)
    found = minimise_on_host(marginal, point, rough)
    for _ in range(_MOST_PLACINGS):
        start = marginal.folded(found.point)
        mode = marginal.at(start)
        if mode is None:
            return found._replace(converged=False)
        likelihood.settle(mode.inputs)
        marginal.forget()
        likelihood.slack = np.inf
        refined = minimise_on_host(marginal, start, fine)
        likelihood.slack = LOOSE
        found = refined._replace(iterations=found.iterations + refined.iterations)
        if np.abs(marginal.folded(found.point) - start).max() < 0.05:
            return found
    # Along a flat ridge the point may drift for ever while the value stays.
    return found._replace(converged=found.converged and mode is not None and abs(found.value - mode.value) < 0.01)


def other_peaks(marginal: Marginal, best: Optimum, iterations: int) -> list[Optimum]:
    """Better optima that differ in theta: from its other starts, and where a standard deviation is 0.

    A search from above never sees a peak at 0.
    """
    if not np.isfinite(best.value):
        raise JaxtagError(
            "the random effects have no mode within the range of their parameter, so the Laplace approximation "
            "fails. Use the default links, or sample() in place of fit()."
        )
    found = []
    for start in _other_starts(marginal, best.point):
        other = search(marginal, start, iterations)
        if other.value < best.value - SAME_OPTIMUM:
            best = other
            found.append(best)
    for index in marginal.deviations.tolist():
        if abs(best.point[index]) > NEGLIGIBLE_DEVIATION:
            without = held(marginal, best.point, index, 0.0, None, tolerance=0.02)
            if without.value < best.value - SAME_OPTIMUM:
                best = search(marginal, without.point, iterations)
                found.append(best)
    return found


def _other_starts(marginal: Marginal, point: np.ndarray) -> Iterator[np.ndarray]:
    """The fixed effects of a point, with each further start of each hyperparameter in turn."""
    for index, hyperparameter in enumerate(marginal.terms.hyperparameters, marginal.first):
        for theta in hyperparameter.starts[1:]:
            start = _first_point(marginal, point)
            start[index] = theta / hyperparameter.range.unit
            yield start


def held(
    marginal: Marginal, start: np.ndarray, index: int, value: float, hessian: np.ndarray | None, tolerance: float = 1e-3
) -> Optimum:
    """The best point that has the given coordinate."""
    others = np.delete(np.arange(len(start)), index)
    among_others = np.ix_(others, others)

    def value_and_gradient(rest: np.ndarray) -> tuple[float, np.ndarray]:
        found = marginal.derivatives(np.insert(rest, index, value), GRADIENT)
        return float(found.value), np.asarray(found.gradient)[others]

    def curvature(rest: np.ndarray) -> np.ndarray:
        return np.asarray(marginal.derivatives(np.insert(rest, index, value), SAMPLED).hessian)[among_others]

    found = minimise_on_host(
        FromFunctions(value_and_gradient=value_and_gradient, hessian=curvature),
        marginal.off_boundaries(start)[others],
        Settings.unconfirmed(tolerance=tolerance, noise=marginal.likelihood.noise),
        None if hessian is None else hessian[among_others],
    )
    return found._replace(point=np.insert(found.point, index, value))
