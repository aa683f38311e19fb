"""The objective: all that the search, the intervals, a batch and the sampler know of a model."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxtag.likelihoods.arrays import total

# The effort of an evaluation: no Hessian, one that is estimated from part of the data, or the exact one.
GRADIENT = 0
SAMPLED = 1
EXACT = 2

# Marks a field of a pytree that a compiled program is specialised to, and does not take as an argument.
STATIC = {"static": True}


class Derivatives(NamedTuple):
    """An objective near a point, in JAX's arrays or in NumPy's."""

    value: Any  # []
    gradient: Any  # [coefficients]
    hessian: Any  # [coefficients, coefficients]


class Objective(ABC):
    """Minus a log-likelihood, as a function of a vector of coefficients.

    An objective is a pytree. Its designs and counts are leaves, so objectives of one shape share a compiled program.
    `size` is the length of the vector. It may include padding, on which the value does not depend.
    """

    size: int
    on_host = False  # true of one that is made of several compiled calls, gives NumPy's arrays, and cannot be traced

    @abstractmethod
    def value(self, coef: Array) -> Array:
        """Minus the log-likelihood; infinite where the coefficients give no valid probabilities."""

    @abstractmethod
    def derivatives(self, coef: Array, effort: ArrayLike | None) -> Derivatives:
        """The value, the gradient and as much of the Hessian as `effort` asks for, which JAX may be tracing.

        The Hessian is 0 for an effort of GRADIENT. With None it is not even compiled.
        """

    def with_weights(self, weights: Any) -> Self:
        """The same model of other counts, such as those of a simulated replicate."""
        raise NotImplementedError(f"{type(self).__name__} cannot take other counts.")

    def with_barrier(self, barrier: ArrayLike) -> Self:
        """With `barrier` times a logarithmic barrier, which keeps values from any limits that no link enforces."""
        return self


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sum(Objective):
    """The objective of independent data sets, which may share coefficients.

    Part i is evaluated at `maps[i] @ coef`, so by the chain rule the gradient is the sum of maps[i].T @ gradient_i,
    and the Hessian the sum of maps[i].T @ hessian_i @ maps[i].
    """

    parts: tuple[Objective, ...]
    maps: tuple[Array, ...]  # each [the part's size, size]
    size: int = field(metadata=STATIC)

    def value(self, coef: Array) -> Array:
        return total(part.value(matrix @ coef) for part, matrix in zip(self.parts, self.maps, strict=True))

    def derivatives(self, coef: Array, effort: ArrayLike | None) -> Derivatives:
        def of_part(part: Objective, matrix: Array) -> Derivatives:
            own = part.derivatives(matrix @ coef, effort)
            return Derivatives(value=own.value, gradient=own.gradient @ matrix, hessian=matrix.T @ own.hessian @ matrix)

        return jax.tree.map(lambda *terms: total(terms), *map(of_part, self.parts, self.maps))

    @property
    def weights(self) -> tuple[Any, ...]:
        """Those of each part."""
        return tuple(part.weights for part in self.parts)  # type: ignore[attr-defined]

    def with_weights(self, weights: tuple[Any, ...]) -> Self:
        return replace(self, parts=tuple(part.with_weights(own) for part, own in zip(self.parts, weights, strict=True)))

    def with_barrier(self, barrier: ArrayLike) -> Self:
        return replace(self, parts=tuple(part.with_barrier(barrier) for part in self.parts))
