"""A slot's values over the steps and the animals of a block, computed only along the axes on which they vary."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtag.design.distinct import distinct, rank_within
from jaxtag.design.links import Transform
from jaxtag.design.parameter_design import Table
from jaxtag.engine.cells.layout import has_many_situations
from jaxtag.likelihoods.arrays import take, total

_HIGHEST_RANK = 8
# The most entries of a design that are factorised at once.
_ENTRIES_AT_ONCE = 500_000
# A low-rank design drops singular values below this share of the largest, and must give back each entry this closely.
_NEGLIGIBLE_SINGULAR_VALUE = 1e-13
_LOW_RANK_ERROR = 1e-11


class Field(NamedTuple):
    """Rows of a design, as a grid [steps or 1, animals or 1]. A layout adds a leading axis of blocks to each array.

    A design that varies along both axes is held in one of two briefer forms:

    - With an `index`, the grid of `matrix`, `offset`, `fixed` and `length` is [distinct rows, 1].
    - With a `basis`, it has low rank: an animal's design is a weighted sum of a few that the block shares. In
      `mass + time` there are two, with weights 1 and the animal's mass.
    """

    matrix: Any  # [steps, animals or rank, components, columns]
    offset: Any  # [steps, animals or rank, components]
    fixed: Any  # [steps, animals, components], NaN where free
    length: Any  # [steps, animals] of the interval, or None
    index: Any = None  # [steps, animals]
    basis: Any = None  # [rank, animals]
    # For each random term, what its effect is multiplied by [steps, animals, components]; None if it does not act here.
    loadings: tuple[Any, ...] = ()

    def values(self, transform: Transform, coef: Array, effects: Array | None = None) -> list[Array]:
        """Each component's values [steps or 1, nodes or 1, animals or 1], for effects [terms, nodes, animals or 1]."""
        if effects is not None and self.loadings:
            values = self._at_nodes(transform, coef, effects)
            return [values[..., each].swapaxes(0, 1) for each in range(values.shape[-1])]
        values = self.fixed
        if self.matrix.shape[-1]:
            values = _inverse_link(transform, self._linear_predictor(coef), self.fixed)
        if self.length is not None:
            values = transform.over_interval(values, self.length[..., None])
        return [self._on_grid(values[..., each])[:, None] for each in range(values.shape[-1])]

    def complements(self, transform: Transform, coef: Array) -> list[Array]:
        """1 less each of the `values`, where there are no effects."""
        length = None if self.length is None else self.length[..., None]
        found = transform.complements(self._linear_predictor(coef), self.fixed, length)
        return [self._on_grid(found[..., each])[:, None] for each in range(found.shape[-1])]

    def _linear_predictor(self, coef: Array) -> Array:
        """[steps, animals, components], before any `index`."""
        eta = (self.matrix.reshape(self.offset.size, len(coef)) @ coef).reshape(self.offset.shape) + self.offset
        if self.basis is None:
            return eta
        return jnp.stack([eta[..., each] @ self.basis for each in range(eta.shape[-1])], axis=-1)

    def _at_nodes(self, transform: Transform, coef: Array, effects: Array) -> Array:
        """[nodes, steps, animals, components]"""
        random = total(
            loading * effects[term, :, None, :, None]
            for term, loading in enumerate(self.loadings)
            if loading is not None
        )
        eta = self._on_grid(self._linear_predictor(coef)) + random
        values = _inverse_link(transform, eta, self._on_grid(self.fixed))
        if self.length is None:
            return values
        return transform.over_interval(values, self._on_grid(self.length)[..., None])

    def _on_grid(self, array: Array) -> Array:
        return array if self.index is None else take(array[:, 0], self.index)


def _inverse_link(transform: Transform, eta: Array, fixed: Array) -> Array:
    """For a linear predictor [..., steps, animals, components]."""
    cells = eta.reshape(*eta.shape[:-3], -1)
    return transform.values(cells, jnp.broadcast_to(fixed, eta.shape[-3:]).ravel()).reshape(eta.shape)


def padded_size(size: int) -> int:
    """The next of four sizes in each doubling, so that replicates of a study share a compiled program."""
    step = 1 << max(size.bit_length() - 3, 1)
    return size if size == 1 else -(-size // step) * step


def fields_of(situations: Mapping[Table, np.ndarray], *, with_loadings: bool) -> dict[Table, Field]:
    """Fields of one shape for the tables of a slot, from the situations [blocks, steps or 1, animals or 1] of each."""
    tables = list(situations)
    grids = np.broadcast_arrays(*map(_collapsed, situations.values()))
    fields = _briefest_form(tables, grids)
    columns = max(table.rows.matrix.shape[1] for table in tables)
    return {
        table: field._replace(
            matrix=_padded(field.matrix, -1, columns),
            loadings=_loadings(table, grid) if with_loadings else (),
        )
        for table, grid, field in zip(tables, grids, fields, strict=True)
    }


def _briefest_form(tables: Sequence[Table], grids: Sequence[np.ndarray]) -> list[Field]:
    if 1 in grids[0].shape[1:]:
        return list(map(_plain_field, tables, grids))
    if any(map(has_many_situations, tables)) and (fields := _low_rank_fields(tables, grids)):
        return fields
    return _indexed_fields(tables, grids)


def _plain_field(table: Table, grid: np.ndarray) -> Field:
    return Field(
        matrix=_by_situation(table, table.rows.matrix).take(grid, axis=0),
        offset=_by_situation(table, table.rows.offset).take(grid, axis=0),
        fixed=_by_situation(table, table.rows.fixed).take(grid, axis=0),
        length=None if table.length is None else table.length[grid],
    )


def _loadings(table: Table, grid: np.ndarray) -> tuple[np.ndarray | None, ...]:
    if table.loadings is None:
        return ()
    loadings = tuple(_collapsed(_by_situation(table, each)[grid]) if each.any() else None for each in table.loadings.T)
    return loadings if table.loadings.any() else ()


def _indexed_fields(tables: Sequence[Table], grids: Sequence[np.ndarray]) -> list[Field]:
    found = list(map(_distinct_in_blocks, grids))
    size = padded_size(max(rows.shape[1] for rows, _ in found))
    return [
        _plain_field(table, _padded(rows, 1, size, "edge")[..., None])._replace(index=index)
        for table, (rows, index) in zip(tables, found, strict=True)
    ]


def _distinct_in_blocks(grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct situations [blocks, rows] of each block, and the place among them of each entry of the grid."""
    block = np.repeat(np.arange(len(grid), dtype=np.int32), grid[0].size)
    number, example = distinct([block, grid.ravel()], grid.size)
    place = rank_within(block[example])
    rows = np.zeros((len(grid), place.max() + 1), dtype=np.int32)
    rows[block[example], place] = grid.ravel()[example]
    return rows, place[number].reshape(grid.shape)


def _low_rank_fields(tables: Sequence[Table], grids: Sequence[np.ndarray]) -> list[Field] | None:
    """Fields of one rank and one shape, if every table has a low rank."""
    fields = []
    for table, grid in zip(tables, grids, strict=True):
        if (field := _low_rank_field(table, grid)) is None:
            return None
        fields.append(field)
    rank = max(field.basis.shape[1] for field in fields)
    fixed = np.broadcast_arrays(*(field.fixed for field in fields))
    lengths = None if fields[0].length is None else np.broadcast_arrays(*(field.length for field in fields))
    return [
        Field(
            matrix=_padded(field.matrix, 2, rank),
            offset=_padded(field.offset, 2, rank),
            fixed=fixed[number],
            length=None if lengths is None else lengths[number],
            basis=_padded(field.basis, 1, rank),
        )
        for number, field in enumerate(fields)
    ]


def _low_rank_field(table: Table, grid: np.ndarray) -> Field | None:
    """The field with a `basis`, if one of low rank gives back every row of the design to within rounding.

    A block's design D has a row for each animal, with the entries of all its steps. The randomised range finder of
    Halko, Martinsson and Tropp (2011) takes an orthonormal basis Q of D times a few random columns; then D = Q (Q'D).
    """
    blocks, steps, animals = grid.shape
    matrix = _by_situation(table, table.rows.matrix)
    offset = _by_situation(table, table.rows.offset)
    entries = steps * table.components * (matrix.shape[-1] + 1)
    sketch = np.random.default_rng(0).standard_normal((entries, _HIGHEST_RANK))
    at_once = max(1, _ENTRIES_AT_ONCE // (entries * animals))
    bases = []
    projections = []
    rank = 1
    for first in range(0, blocks, at_once):
        situations = grid[first : first + at_once].swapaxes(1, 2)
        design = np.concatenate([matrix.take(situations, axis=0), offset.take(situations, axis=0)[..., None]], axis=-1)
        design = design.reshape(len(situations), animals, entries)
        basis, singular_values, _ = np.linalg.svd(design @ sketch, full_matrices=False)
        is_needed = singular_values > _NEGLIGIBLE_SINGULAR_VALUE * singular_values[:, :1]
        basis = np.where(is_needed[:, None], basis, 0.0)
        projection = basis.swapaxes(1, 2) @ design
        design -= basis @ projection
        if not max(design.max(), -design.min()) < _LOW_RANK_ERROR:
            return None
        bases.append(basis.swapaxes(1, 2))
        projections.append(projection)
        rank = max(rank, int(is_needed.sum(axis=1).max()))
    shared = np.concatenate(projections)[:, :rank].reshape(blocks, rank, steps, table.components, -1).swapaxes(1, 2)
    return Field(
        matrix=shared[..., :-1],
        offset=shared[..., -1],
        fixed=_collapsed(_by_situation(table, table.rows.fixed)[grid]),
        length=None if table.length is None else _collapsed(table.length[grid]),
        basis=np.concatenate(bases)[:, :rank],
    )


def _collapsed(array: np.ndarray) -> np.ndarray:
    """An array [blocks, steps, animals, ...] without the repeats along its steps or its animals."""
    for first in (np.s_[:, :, :1], np.s_[:, :1]):
        if np.array_equal(array, np.broadcast_to(array[first], array.shape), equal_nan=array.dtype == float):
            array = array[first]
    return array


def _padded(array: np.ndarray, axis: int, size: int, mode: Any = "constant") -> np.ndarray:
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, size - array.shape[axis])
    return np.pad(array, widths, mode) if widths[axis][1] else array


def _by_situation(table: Table, array: np.ndarray) -> np.ndarray:
    """[cells, ...] as [situations, components, ...]."""
    return array.reshape(table.situations, table.components, *array.shape[1:])
