"""One large objective on all the cores: threads share each evaluation, so the solver runs on the host."""

from dataclasses import replace
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jaxtag.engine.blocks import BlockSum
from jaxtag.engine.by_animal.objective import SideBySide
from jaxtag.engine.objective import GRADIENT, Derivatives, Objective
from jaxtag.engine.runtime.compilation import compiled, on_device
from jaxtag.engine.runtime.parallel import run_all

# The parts depend on the data alone, so that the sums are rounded alike on any number of cores.
_WORK_IN_A_PART = 25_000  # animals times passes over them
_MOST_PARTS = 16


@compiled(static=0)
def _derivatives(objective: Objective, coef: Array, effort: Array) -> Derivatives:
    return objective.derivatives(coef, effort)


class OnAllCores(Objective):
    """A sum over blocks, or over one block in `every`, whose parts are evaluated by threads."""

    on_host = True

    def __init__(self, whole: BlockSum, every: int = 1) -> None:
        self.whole = on_device(whole)
        self.every = every
        self.size = whole.size

    def value(self, coef: Array) -> Array:
        return self.derivatives(coef, GRADIENT).value

    def derivatives(self, coef: Array, effort: Any) -> Derivatives:
        effort = effort or GRADIENT
        parts = self._parts(passes=1 if effort == GRADIENT else self.size)

        def of_part(first: int) -> Derivatives:
            return jax.device_get(_derivatives(self.whole.part(first * self.every, parts * self.every), coef, effort))

        found = [of_part(0)] if parts == 1 else run_all(of_part, ((first,) for first in range(parts)))
        return jax.tree.map(lambda *terms: np.sum(terms, axis=0), *found)

    def _parts(self, passes: int) -> int:
        work = self.whole.weights.size // self.every * passes
        blocks = len(range(0, len(self.whole.weights), self.every))
        pairs = work // (2 * _WORK_IN_A_PART)
        return min(max(2 * pairs, 1), _MOST_PARTS, blocks)

    def with_barrier(self, barrier: Any) -> Self:
        return type(self)(self.whole.with_barrier(barrier), self.every)

    def sample(self) -> Self:
        """That of about 10,000 animals, where there are many more: the blocks that a sampled Hessian takes."""
        if self.whole.stride == 1:
            return self
        return type(self)(replace(self.whole, stride=1), every=int(self.whole.stride))  # type: ignore[arg-type]


def spread_over_cores(objective: Objective) -> Objective:
    """The objective on all the cores, if it is of the kind that large data have."""
    return OnAllCores(objective) if isinstance(objective, SideBySide) else objective
