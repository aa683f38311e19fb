"""Fitting a model with random terms to many data sets. Each has an integral of its own, so none are pooled."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor

import numpy as np

from jaxtag.engine.by_animal.layout import layout_for
from jaxtag.engine.random_effects.terms import RandomTerms
from jaxtag.engine.runtime.parallel import run_all
from jaxtag.engine.structure import Structure
from jaxtag.errors import JaxtagError
from jaxtag.fitting.batch import Solutions
from jaxtag.fitting.covariance import Uncertainty
from jaxtag.fitting.identifiability import Redundancy
from jaxtag.fitting.maximum_likelihood import Solution
from jaxtag.fitting.random_effects.marginal import Marginal
from jaxtag.fitting.random_effects.search import MarginalSearch
from jaxtag.fitting.random_effects.solution import among_fixed, solution_at, spread_estimates
from jaxtag.fitting.search.exploration import Starts, find_optima
from jaxtag.fitting.search.solver import MAX_ITERATIONS
from jaxtag.fitting.search.starts import space_of


def solve_each(
    structure_of: Callable[[int], Structure],
    sets: int,
    terms: RandomTerms,
    start: np.ndarray,
    starts: Starts,
    redundancy: Redundancy,
    executor: Executor | None,
    advance: Callable[[int], None],
) -> Solutions:
    """`start` is a valid point, and `redundancy` the design's."""
    size = len(start)
    redundancy = among_fixed(terms, redundancy)
    coef = np.full((sets, size), np.nan)
    n2ll = np.full(sets, np.nan)
    converged = np.zeros(sets, dtype=bool)
    root = np.full((sets, size, size), np.nan)
    ridge = np.zeros((sets, *redundancy.directions.shape))
    spread = np.full((2, sets, len(terms.hyperparameters)), np.nan)
    shares = np.ones((sets, 1), dtype=bool)
    errors = {}

    def tasks() -> Iterator[tuple]:
        for index in range(sets):
            try:
                yield index, structure_of(index), start, starts, redundancy
            except JaxtagError as error:
                errors[index] = str(error)

    for index, found in run_all(_solve, tasks(), executor):
        advance(1)
        if isinstance(found, str):
            errors[index] = found
            continue
        coef[index] = found.coef
        n2ll[index] = found.n2ll
        converged[index] = found.converged
        root[index] = np.transpose(np.linalg.qr(np.pad(found.uncertainty.root, ((0, 0), (0, size))).T, mode="r"))
        flat = found.uncertainty.ridge.shape[1]
        shares[index] = flat > 0
        ridge[index, :, :flat] = found.uncertainty.ridge
        spread[:, index] = spread_estimates(terms, found)
    if len(errors) == sets:
        raise JaxtagError(f"no data set can be fitted. The first: {errors[0]}")
    uncertainty = Uncertainty(root=root, ridge=ridge, redundancy=redundancy, shares=shares)
    return Solutions(coef, n2ll, converged, uncertainty, dict(sorted(errors.items())), spread)


def _solve(
    index: int, structure: Structure, start: np.ndarray, starts: Starts, redundancy: Redundancy
) -> tuple[int, Solution | str]:
    try:
        marginal = Marginal.of(RandomTerms(structure), lambda: layout_for([structure]))
        best = find_optima(MarginalSearch(marginal, 0, MAX_ITERATIONS), space_of(structure, start), starts).best
        return index, solution_at(marginal, best, lambda: redundancy)
    except (JaxtagError, np.linalg.LinAlgError) as error:
        return index, str(error)
