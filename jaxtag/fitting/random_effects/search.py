"""Maximum marginal likelihood for a model with random terms."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxtag.engine.structure import Structure
from jaxtag.errors import JaxtagError
from jaxtag.fitting.covariance import Uncertainty
from jaxtag.fitting.identifiability import Redundancy
from jaxtag.fitting.maximum_likelihood import Estimator, Solution
from jaxtag.fitting.random_effects.conditional import LOOSE, STEP, Grouped
from jaxtag.fitting.random_effects.marginal import NEGLIGIBLE, Expansion, Marginal
from jaxtag.fitting.random_effects.terms import RandomTerms
from jaxtag.fitting.search.descent import Descent, descend
from jaxtag.fitting.search.exploration import Search, Starts, find_optima
from jaxtag.numerics import SAME_OPTIMUM

# The inner search leaves this much error in the value, and nodes that move change it by about the other.
NOISE, _MOVING_NOISE = 1e-8, 1e-3
_ROUNDS = 8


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

    def run(self, start: np.ndarray, number: int = 0) -> Any:
        deviation = np.random.default_rng(self.seed).uniform(0.1, 1.5, number)[-1] if number else 0.4
        return from_start(self.marginal, start, self.iterations, deviation)

    def other_optima(self, best: Any) -> list[Any]:
        return other_peaks(self.marginal, best, self.iterations)


def from_start(marginal: Marginal, coef: np.ndarray, iterations: int, deviation: float = 0.4) -> Descent:
    # A wide deviation may let the effects reach a limit of the parameter's range.
    for shrink in (1, 0.1, 0.01):
        point = np.append(coef[marginal.terms.fixed], 0 * marginal.terms.units)
        point[marginal.deviations] = deviation * shrink
        if np.isfinite((found := search(marginal, point, iterations)).value):
            break
    return found


def search(marginal: Marginal, point: np.ndarray, iterations: int, guess: np.ndarray | None = None) -> Descent:
    """With quadrature, the nodes follow a rough search, and are then checked and held still for a fine one."""
    run, likelihood = partial(descend, marginal, marginal.curvature, iterations=iterations), marginal.likelihood
    if not isinstance(likelihood, Grouped):
        return run(point, guess=guess, noise=NOISE)
    found = run(point, guess=guess, noise=_MOVING_NOISE, tolerance=3e-3)
    for _ in range(_ROUNDS):
        if (mode := marginal.at(start := marginal.folded(found.point))) is None:
            return found._replace(converged=False)
        likelihood.settle(mode.inputs)
        marginal.forget()
        last = mode.value
        likelihood.slack, before = np.inf, found.iterations
        found = run(start, noise=NOISE)
        likelihood.slack, found = LOOSE, found._replace(iterations=found.iterations + before)
        if np.abs(marginal.folded(found.point) - start).max() < 0.05:
            return found
    # Along a flat ridge the point may drift for ever while the value stays.
    return found._replace(converged=found.converged and abs(found.value - last) < 0.01)


def other_peaks(marginal: Marginal, best: Descent, iterations: int) -> list[Descent]:
    """The likelihood can have a second peak where a deviation is 0, which a search from above never sees."""
    if not np.isfinite(best.value):
        raise JaxtagError(
            "the random effects have no mode within the range of their parameter, so the Laplace approximation "
            "fails. Use the default links, or sample() in place of fit()."
        )
    found = []
    for index in marginal.deviations.tolist():
        if abs(best.point[index]) > NEGLIGIBLE:
            without = held(marginal, best.point, index, 0.0, None, 0.02)
            if without.value < best.value - SAME_OPTIMUM:
                found.append(best := search(marginal, without.point, iterations))
    return found


def held(
    marginal: Marginal, start: np.ndarray, index: int, value: float, hessian: np.ndarray | None, tolerance: float = 1e-3
) -> Descent:
    """The best point that has the given coordinate."""
    others = np.delete(np.arange(len(start)), index)

    def function(rest: np.ndarray) -> tuple[float, np.ndarray]:
        found, gradient = marginal(np.insert(rest, index, value))
        return found, gradient[others]

    def curvature(rest: np.ndarray) -> np.ndarray:
        return marginal.curvature(np.insert(rest, index, value))[np.ix_(others, others)]

    guess = None if hessian is None else hessian[np.ix_(others, others)]
    rest = off_boundaries(marginal, start)[others]
    found = descend(function, curvature, rest, guess=guess, tolerance=tolerance, noise=noise_of(marginal))
    return found._replace(point=np.insert(found.point, index, value))


def noise_of(marginal: Marginal) -> float:
    return _MOVING_NOISE if isinstance(marginal.likelihood, Grouped) else NOISE


def off_boundaries(marginal: Marginal, point: np.ndarray, least: float = 0.02) -> np.ndarray:
    """A search could never leave a deviation of 0 or a correlation of 1, where the gradient vanishes."""
    point, angles = marginal.folded(point), marginal.deviations[-1] + 1
    point[marginal.deviations] = np.maximum(point[marginal.deviations], least)
    point[angles:] = np.clip(point[angles:], 5 * least - np.pi / 2, np.pi / 2 - 5 * least)
    return point


def mode_at(marginal: Marginal, point: np.ndarray) -> Expansion:
    if (mode := marginal.at(point)) is None:
        raise JaxtagError("the Laplace approximation fails at the best values that were found. Use sample() instead.")
    return mode


def solution_at(marginal: Marginal, best: Any, rank_test: Callable[[], Redundancy] | None) -> Solution:
    """With no `rank_test`, flat directions are known only by their curvature."""
    terms, point, likelihood = marginal.terms, marginal.folded(best.point), marginal.likelihood
    random, mode = {}, mode_at(marginal, point)
    if isinstance(likelihood, Grouped):
        error = likelihood.settle(mode.inputs)
        random["quadrature"] = np.array([likelihood.quadrature.points, error])
        marginal.forget()
        mode = mode_at(marginal, point)
    hessian = marginal.curvature(point, exact=True)
    smooth, hessian = np.isfinite(hessian).all(), np.nan_to_num(hessian, posinf=0, neginf=0)
    values, vectors = np.linalg.eigh(hessian)
    redundancy = Redundancy.none(marginal.coefficients(point, mode.inputs))
    # Curvature in every direction proves that the fixed effects have full rank.
    if rank_test is not None and not (best.converged and values[0] > max(1e-2, 1e-6 * values[-1])):
        redundancy = terms.among_fixed(rank_test())
    outer = Uncertainty.from_spectrum(values, vectors, redundancy)

    # The effects vary about their mode, and the mode moves with the fixed effects and the spread.
    by_point = np.hstack([outer.ridge, outer.root, np.zeros((len(point), len(mode.scores)))])
    by_input = np.hstack([mode.input_slopes @ by_point[:, : len(point)], mode.root])
    coef, root = with_levels(marginal, mode, by_input)
    by_point = np.pad(by_point, ((0, 0), (0, root.shape[1] - by_point.shape[1])))
    root[terms.slots] = (slopes_of(marginal.spread, point) @ by_point)[terms.latent.places]
    flat = outer.ridge.shape[1]
    random |= {
        "deviations": terms.reported(marginal.spread(point)),
        "deviation_root": slopes_of(lambda at: terms.reported(marginal.spread(at)), point) @ by_point[:, flat:],
        "spread": marginal.spread(point),
        "input_root": by_input[:, flat:],
    }
    converged = bool(
        best.converged and smooth and values[0] > -1e-3 - 1e-8 * values[-1] - 10 * (noise_of(marginal) - NOISE)
    )
    uncertainty = Uncertainty(root[:, flat:], root[:, :flat], redundancy)
    return Solution(coef, 2 * float(mode.value), len(point) - flat, converged, best.iterations, uncertainty, (), random)


def with_levels(marginal: Marginal, mode: Expansion, by_input: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients and the root of their covariance, with any levels that quadrature has taken."""
    likelihood, coef = marginal.likelihood, marginal.coefficients(mode.point, mode.inputs)
    root = (likelihood.units[:, None] * by_input)[: len(coef)]
    if not (isinstance(likelihood, Grouped) and likelihood.grouped.columns.size):
        return coef, root
    mean, covariance, slopes = likelihood.effects(mode.inputs, by_input)
    values, vectors = np.linalg.eigh(covariance.T)
    own = np.zeros((len(coef), *values.shape))
    for index, term in enumerate(likelihood.grouped.terms):
        group = likelihood.quadrature.groups.level_of(term.levels)
        columns, group = term.columns[group >= 0], group[group >= 0]
        coef[columns], root[columns] = mean[index, group], slopes[index, group]
        own[columns, group] = vectors[group, index] * np.sqrt(np.maximum(values[group], 0))
    return coef, np.hstack([root, own.reshape(len(coef), -1)])


def slopes_of(function: Callable[[np.ndarray], np.ndarray], point: np.ndarray) -> np.ndarray:
    """[values, point] by central differences."""
    steps = STEP / 10 * np.eye(len(point))
    return np.array([function(point + step) - function(point - step) for step in steps]).T / (STEP / 5)
