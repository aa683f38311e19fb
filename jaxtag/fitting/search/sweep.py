"""Inverting a symmetric matrix by the sweep operator (Goodnight 1979, The American Statistician 33, 149-158).

It is plain arithmetic in a loop, so any device runs it for many matrices in step. LAPACK does not: under `vmap` on a
CPU its batches can deadlock. Sweeping pivot k with the value d turns A into

    A[i, j] - A[i, k] A[k, j] / d,    with A[i, k] / d in row and column k, and -1 / d at [k, k],

and after every pivot that is minus the inverse. The pivots are those of the Cholesky factor, squared.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtag.numerics import CONFOUNDED_SHARE, SEARCHED_FLAT, TINY_DIFFERENTIABLE


def _swept(matrix: Array, pivot: Array, value: Array) -> Array:
    is_pivot = jnp.arange(len(matrix)) == pivot
    column = jnp.where(is_pivot, -1.0, matrix[:, pivot])
    return jnp.where(is_pivot | is_pivot[:, None], 0.0, matrix) - jnp.outer(column, column) / value


def definite_inverse(matrix: Array) -> tuple[Array, Array]:
    """The inverse of matrix + diag(added), and the `added` that makes it safely positive definite.

    Nothing is added to a matrix that is so already. This is the modified Cholesky factorisation of Gill, Murray and
    Wright: Nocedal and Wright (2006), Numerical Optimization, section 3.4.
    """
    size = len(matrix)
    bound = jnp.maximum(jnp.abs(jnp.diag(matrix)).max(), jnp.abs(matrix).max() / size) + TINY_DIFFERENTIABLE

    def sweep(matrix: Array, pivot: Array) -> tuple[Array, Array]:
        own = matrix[pivot, pivot]
        largest = jnp.where(jnp.arange(size) > pivot, jnp.abs(matrix[:, pivot]), 0).max()
        value = jnp.maximum(jnp.maximum(jnp.abs(own), largest**2 / bound), TINY_DIFFERENTIABLE)
        return _swept(matrix, pivot, value), value - own

    swept, added = jax.lax.scan(sweep, matrix, jnp.arange(size))
    return -swept, added


class GeneralisedInverse(NamedTuple):
    """Of an information matrix."""

    inverse: Array  # [size, size] with 0 for each entry that the earlier ones leave nothing to
    is_undetermined: Array  # [size] whether an entry moves along a flat direction
    has_negative: Array  # [] whether some direction curves the wrong way


def generalised_inverse(matrix: Array) -> GeneralisedInverse:
    """A pivot that has vanished is skipped. Its column then holds the flat direction."""
    size = len(matrix)
    diagonal = jax.lax.stop_gradient(jnp.abs(jnp.diag(matrix)))
    scale = 1 / jnp.sqrt(jnp.where(diagonal > TINY_DIFFERENTIABLE, diagonal, 1.0))

    def sweep(matrix: Array, pivot: Array) -> tuple[Array, Array]:
        own = matrix[pivot, pivot]
        is_flat = jnp.abs(own) <= SEARCHED_FLAT
        return jnp.where(is_flat, matrix, _swept(matrix, pivot, jnp.where(is_flat, 1.0, own))), own

    swept, pivots = jax.lax.scan(sweep, (matrix + matrix.T) / 2 * scale * scale[:, None], jnp.arange(size))
    is_flat = jnp.abs(pivots) <= SEARCHED_FLAT
    moves = jnp.any(is_flat & (jnp.abs(swept) > jnp.sqrt(CONFOUNDED_SHARE)), axis=1)
    return GeneralisedInverse(
        inverse=jnp.where(is_flat | is_flat[:, None], 0.0, -swept) * scale * scale[:, None],
        is_undetermined=is_flat | moves | ~jnp.isfinite(pivots),
        has_negative=jnp.any(pivots < -SEARCHED_FLAT),
    )
