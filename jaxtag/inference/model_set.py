"""Fitting a set of models on every core, or on a user's executor."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor

import numpy as np

from jaxtag.errors import JaxtagError
from jaxtag.inference.estimation import Estimator, Solution
from jaxtag.inference.layout import is_individual
from jaxtag.inference.parallel import run_all
from jaxtag.inference.structure import Structure

_MODELS_IN_A_TASK = 8
Result = Solution | str  # or why there is none


def solve_all(
    structures: Sequence[Structure], starts: int, seed: int, executor: Executor | None, advance: Callable[[int], None]
) -> list[Result]:
    """A solution, or an error message, for each of the structures, which share their animals and fixed values."""
    results: dict[int, Result] = {}
    # Models without individual covariates must not pay for the cells of those that have them.
    for individual in (False, True):
        group = [index for index, structure in enumerate(structures) if is_individual(structure) == individual]
        estimator = _shared_estimator([structures[index] for index in group])
        size = 1 if executor is None else _MODELS_IN_A_TASK
        parts = [group[first : first + size] for first in range(0, len(group), size)]
        tasks = ((estimator, [structures[index] for index in part], starts, seed) for part in parts)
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


def _solve(estimator: Estimator | None, structures: Sequence[Structure], starts: int, seed: int) -> list[Result]:
    results: list[Result] = []
    for structure in structures:
        try:
            results.append((estimator or Estimator([structure])).solve(structure, starts, seed))
        except (JaxtagError, np.linalg.LinAlgError, MemoryError) as error:
            results.append(str(error) or type(error).__name__)
    return results
