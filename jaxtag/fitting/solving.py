"""Fitting one model, or a set of models on every core or on a user's executor."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.arguments import whole_number
from jaxtag.engine.cells.layout import is_individual
from jaxtag.engine.composite import Composite
from jaxtag.engine.model import BuiltModel
from jaxtag.engine.runtime.parallel import run_all, with_progress
from jaxtag.engine.stated_values import internal_coefficients
from jaxtag.engine.structure import Structure
from jaxtag.errors import JaxtagError
from jaxtag.fitting.maximum_likelihood import Estimator, Solution, estimator_of
from jaxtag.fitting.search.exploration import Starts
from jaxtag.fitting.search.solver import MAX_ITERATIONS

_MODELS_IN_A_TASK = 8
Result = Solution | str  # or why there is none


def solve(
    estimator: Estimator,
    structure: Structure,
    starts: Starts | list[np.ndarray],
    seed: int,
    iterations: int = MAX_ITERATIONS,
) -> Solution:
    """The maximum of the likelihood, with any random effects integrated out."""
    if structure.has_random_terms:
        from jaxtag.fitting.random_effects import search

        return search.solve(estimator, structure, starts, seed, iterations)
    return estimator.solve(structure, starts, seed, iterations)


def solve_model(model: BuiltModel, starts: Any, seed: int, iterations: int, progress: bool | None = False) -> Solution:
    """`starts` is None for the family's default, a number, or points as a user states them."""
    estimator = estimator_of(model)
    work = partial(solve, estimator, model.structure, _starts(model, starts), seed, iterations)
    solution = with_progress(work, f"Fitting {model.structure.size:,} coefficients", progress)
    if solution.random is None:
        estimator.first_redundancy = solution.uncertainty.redundancy
    return solution


def counted_starts(model: BuiltModel, starts: Any) -> Starts:
    """As many as the user states, or with None as many as the model needs."""
    return Starts(model.family.default_starts) if starts is None else Starts(whole_number("starts", starts, 1), True)


def _starts(model: BuiltModel, starts: Any) -> Starts | list[np.ndarray]:
    if isinstance(starts, Mapping | pd.DataFrame):
        return [internal_coefficients(model, starts)]
    if not np.iterable(starts):
        return counted_starts(model, starts)
    points = list(starts)
    several = points and all(np.iterable(each) for each in points)
    return [internal_coefficients(model, each) for each in (points if several else [points])]


def solve_all(
    models: Sequence[BuiltModel],
    starts: int | None,
    seed: int,
    executor: Executor | None,
    advance: Callable[[int], None],
) -> list[Result]:
    """A solution, or an error message, for each of the models."""
    structures = [model.structure for model in models]
    counts = [counted_starts(model, starts) for model in models]
    results: dict[int, Result] = {}
    # Models without individual covariates must not pay for the cells of those that have them.
    groups: dict[tuple, list[int]] = {}
    for index, structure in enumerate(structures):
        is_alone = isinstance(structure, Composite)
        key = (index,) if is_alone else (structure.animals, structure.wiring, is_individual(structure))
        groups.setdefault(key, []).append(index)
    for group in groups.values():
        estimator = _shared_estimator([structures[index] for index in group])
        size = 1 if executor is None else _MODELS_IN_A_TASK
        parts = [group[first : first + size] for first in range(0, len(group), size)]
        tasks = ((estimator, [(structures[index], counts[index]) for index in part], seed) for part in parts)
        for part, solved in zip(parts, run_all(_solve, tasks, executor), strict=True):
            results.update(zip(part, solved, strict=True))
            advance(len(part))
    return [results[index] for index in range(len(structures))]


def _shared_estimator(structures: Sequence[Structure]) -> Estimator | None:
    try:
        return Estimator(structures) if structures else None
    except JaxtagError:
        # Some formula needs a covariate that is missing. Fitted one by one, only its models fail.
        return None


def _solve(estimator: Estimator | None, work: Sequence[tuple[Structure, Starts]], seed: int) -> list[Result]:
    results: list[Result] = []
    for structure, starts in work:
        try:
            results.append(solve(estimator or Estimator([structure]), structure, starts, seed))
        except (JaxtagError, np.linalg.LinAlgError, MemoryError) as error:
            results.append(str(error) or type(error).__name__)
    return results
