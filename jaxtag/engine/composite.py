"""Coefficients whose likelihood is built from that of other structures."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

from jaxtag.design.parameter_design import Design
from jaxtag.engine.by_animal.layout import layout_for
from jaxtag.engine.objective import Objective
from jaxtag.engine.structure import Part, Structure
from jaxtag.errors import JaxtagError


class Composite(Structure, ABC):
    """It has designs, and so estimates, intervals, priors and random terms, but no one set of animals.

    Starts and the rank test come from its `parts`. Whatever asks for its animals or its tables gets the `refusal`.
    """

    refusal: str

    def __init__(self, designs: Sequence[Design], parts: Sequence[Part]) -> None:
        vars(self).update(designs=tuple(designs), parts=tuple(parts))

    def __getattr__(self, name: str) -> Any:
        if name in ("animals", "tables"):
            raise JaxtagError(self.refusal)
        raise AttributeError(name)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.size} coefficients>"

    @abstractmethod
    def objective(self, of_part: Callable[[Structure], Objective]) -> Objective:
        """Minus the log-likelihood. `of_part` gives that of a part, laid out for the caller's purpose."""

    @cached_property
    def spans(self) -> tuple[slice, ...]:
        own = spans_of(self.designs)
        return (*own, *(span for design, span in zip(self.designs, own, strict=True) for _ in design.shared))

    @property
    def latent(self) -> None:
        return None


def spans_of(designs: Sequence[Design]) -> list[slice]:
    """Where the coefficients of each design lie, if they follow one another."""
    return [slice(*pair) for pair in pairwise(accumulate((design.size for design in designs), initial=0))]


class CompositeLayout:
    """Stands in for the layout of one composite."""

    def __init__(self, structure: Composite) -> None:
        self._objective = structure.objective(lambda part: layout_for([part]).objective(part))

    def objective(self, structure: Structure) -> Objective:
        return self._objective
