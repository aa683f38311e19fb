"""Small operations on probabilities that the recursions share."""

import operator
from collections.abc import Iterable
from functools import reduce

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxtag.design.links import Array

# Below this a probability counts as 0, so that its reciprocal and that one's derivatives stay finite.
IMPOSSIBLE = 1e-100
# Rounding alone can take a probability that should be 0 this far below it.
ROUNDING = 1e-14


def total(terms: Iterable[Array]) -> Array:
    """A sum that adds no 0 to the compiled program."""
    terms = list(terms)
    return reduce(operator.add, terms) if terms else 0.0


def times(one: Array, other: Array) -> Array:
    """A product that multiplies nothing by a constant 1."""
    if is_constant(one, 1):
        return other
    return one if is_constant(other, 1) else one * other


def is_constant(probability: Array, value: float) -> bool:
    """Whether a probability is this plain number, whatever the parameters are."""
    return type(probability) in (int, float) and probability == value


def reciprocal(probability: Array) -> Array:
    """1 / probability, or 1 where it is 0."""
    return 1 / jnp.where(probability > IMPOSSIBLE, probability, 1.0)


def take(array: Array, index: Array) -> Array:
    """array[index], for indices known to be in range."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_rows(table: Array, rows: Array, values: Array) -> Array:
    """The table with `values` added at `rows`, which are known to be in range. It is the transpose of `take`."""
    return table.at[rows].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def cell_logs(weights: ArrayLike, probabilities: Array) -> Array:
    """log(probability), or 0 for a cell that is both empty and impossible."""
    return jnp.log(jnp.where((weights == 0) & (probabilities < IMPOSSIBLE), 1.0, probabilities))


def weighted_log(weights: ArrayLike, probabilities: Array) -> Array:
    """The sum of weight * log(probability). A cell that is empty may be impossible; none may be negative."""
    value = jnp.sum(weights * cell_logs(weights, probabilities))
    return jnp.where(jnp.any(probabilities < -ROUNDING), -jnp.inf, value)
