"""One large fit on all the cores. The search runs outside the compiled program, and threads share each evaluation."""

from dataclasses import replace

import jax
import numpy as np

from jaxtag.engine.blocks import BlockSum
from jaxtag.engine.objective import GRADIENT
from jaxtag.engine.runtime.compilation import Program, Unoptimised
from jaxtag.engine.runtime.parallel import run_all
from jaxtag.fitting.search.optimiser import Controls, Optimum, advance, first_state

# The parts depend on the data alone, so that the sums are rounded alike on any number of cores.
_WORK_IN_A_PART, _MOST_PARTS = 25_000, 16  # work is animals times passes over them

_derivatives, _advance = (
    Program(lambda objective, *at: objective.derivatives(*at), static=0),
    Unoptimised(advance, static=0),
)


def on_all_cores(
    objective: BlockSum,
    point: np.ndarray,
    effort: int,
    every: int = 1,
) -> list[np.ndarray]:
    """The value, the gradient and the Hessian of minus the log-likelihood, from one block in `every`."""
    weights = objective.weights
    work = weights.size // every * (1 if effort == GRADIENT else len(point))
    parts = min(work // _WORK_IN_A_PART // 2 * 2 or 1, _MOST_PARTS, -(-len(weights) // every))

    def part(first: int) -> tuple:
        return jax.device_get(_derivatives(objective.part(first * every, parts * every), point, effort))

    found = [part(0)] if parts == 1 else run_all(part, ((first,) for first in range(parts)))
    return [np.sum(each, axis=0) for each in zip(*found, strict=True)]


def maximise_on_all_cores(objective: BlockSum, start: np.ndarray, controls: Controls, every: int = 1) -> Optimum:
    """The search of `optimiser.minimise`, for one set of counts."""
    objective = jax.device_put(replace(objective, barrier=controls.barrier, stride=controls.stride))
    state = first_state(start)
    while not state.done:
        point = state.best.point + state.step
        found = on_all_cores(objective, point, int(state.effort), every)
        state = jax.device_get(_advance(state, *found, controls))
    return state.best
