"""A slot's values over the steps and the animals of a block, computed only along the axes on which they vary."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtag.design.distinct import distinct
from jaxtag.design.links import Transform
from jaxtag.design.parameter_design import Table
from jaxtag.engine.cells.layout import has_many_situations
from jaxtag.engine.cells.merging import rank_within
from jaxtag.likelihoods.forward import take

_MOST_LOADINGS, _NUMBERS_AT_ONCE = 8, 500_000


class Field(NamedTuple):
    """Rows of a design, as a grid [steps or 1, animals or 1]. One that varies along both axes is held more briefly.

    With an `index`, the grid is [distinct rows, 1]. With `loadings`, an animal's design is a weighted sum of a few that
    the block shares: in `mass + time` there are two, with weights 1 and the animal's mass.
    """

    matrix: Any  # [steps, animals or loadings, components, columns]
    offset: Any  # [steps, animals or loadings, components]
    fixed: Any  # [steps, animals, components], NaN where free
    length: Any  # [steps, animals] of the interval, or None
    index: Any = None  # [steps, animals]
    loadings: Any = None  # [loadings, animals]

    def values(self, transform: Transform, coef: Array) -> list[Array]:
        """Each component's values [steps or 1, animals or 1]."""
        values = self.fixed
        if self.matrix.shape[-1]:
            eta = (self.matrix.reshape(-1, len(coef)) @ coef).reshape(self.offset.shape) + self.offset
            if self.loadings is not None:
                eta = jnp.stack([eta[..., each] @ self.loadings for each in range(eta.shape[-1])], axis=-1)
            values = transform.values(eta.ravel(), jnp.broadcast_to(values, eta.shape).ravel()).reshape(eta.shape)
        if self.length is not None:
            values = transform.over_interval(values, self.length[..., None])
        components = [values[..., each] for each in range(values.shape[-1])]
        return components if self.index is None else [take(each[:, 0], self.index) for each in components]


def fields_of(situations: dict[Table, np.ndarray]) -> dict[Table, Field]:
    """Fields of one shape for the tables of a slot, from the situations [blocks, steps or 1, animals or 1] of each."""
    tables, met = list(situations), np.broadcast_arrays(*map(_collapsed, situations.values()))
    columns = max(table.rows.matrix.shape[1] for table in tables)
    if 1 in met[0].shape[1:]:
        return {table: _grid(table, each, columns) for table, each in zip(tables, met, strict=True)}
    if any(map(has_many_situations, tables)) and (factored := _all_factored(tables, met, columns)):
        return dict(zip(tables, factored, strict=True))
    rows, indices = zip(*map(_distinct_in_blocks, met), strict=True)
    most = max(each.shape[1] for each in rows)
    return {
        table: _grid(table, _padded(own, 1, most, "edge")[..., None], columns)._replace(index=index)
        for table, own, index in zip(tables, rows, indices, strict=True)
    }


def _collapsed(array: np.ndarray) -> np.ndarray:
    """Without the repeats along its steps or its animals."""
    for first in (np.s_[:, :, :1], np.s_[:, :1]):
        if np.array_equal(array, np.broadcast_to(array[first], array.shape), equal_nan=array.dtype == float):
            array = array[first]
    return array


def _padded(array: np.ndarray, axis: int, size: int, mode: Any = "constant") -> np.ndarray:
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, size - array.shape[axis])
    return np.pad(array, widths, mode) if widths[axis][1] else array


def _by_situation(table: Table, array: np.ndarray) -> np.ndarray:
    return array.reshape(table.situations, table.components, *array.shape[1:])


def _grid(table: Table, met: np.ndarray, columns: int) -> Field:
    matrix, offset, fixed = (_by_situation(table, array).take(met, axis=0) for array in table.rows[:3])
    return Field(_padded(matrix, -1, columns), offset, fixed, None if table.length is None else table.length[met])


def _distinct_in_blocks(met: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The situations [blocks, rows] that each block meets, and the place of each step's among them."""
    block = np.repeat(np.arange(len(met), dtype=np.int32), met[0].size)
    number, example = distinct([block, met.ravel()], met.size)
    place = rank_within(block[example])
    rows = np.zeros((len(met), place.max() + 1), dtype=np.int32)
    rows[block[example], place] = met.ravel()[example]
    return rows, place[number].reshape(met.shape)


def _all_factored(tables: Sequence[Table], met: Sequence[np.ndarray], columns: int) -> list[Field] | None:
    found = []
    for table, each in zip(tables, met, strict=True):
        if (field := _factored(table, each)) is None:
            return None
        found.append(field)
    rank = max(field.loadings.shape[1] for field in found)
    fixed = np.broadcast_arrays(*(field.fixed for field in found))
    lengths = None if found[0].length is None else np.broadcast_arrays(*(field.length for field in found))
    return [
        Field(
            _padded(_padded(field.matrix, 2, rank), -1, columns),
            _padded(field.offset, 2, rank),
            fixed[number],
            lengths and lengths[number],
            loadings=_padded(field.loadings, 1, rank),
        )
        for number, field in enumerate(found)
    ]


def _factored(table: Table, met: np.ndarray) -> Field | None:
    """The field with `loadings`, if a few of them give back every row of the design to within rounding."""
    (blocks, steps, animals), rows = met.shape, table.rows
    matrix, offset = _by_situation(table, rows.matrix), _by_situation(table, rows.offset)
    size = steps * table.components * (matrix.shape[-1] + 1)
    # Random sums of an animal's rows span the same loadings as the rows do, and are far fewer.
    sketch = np.random.default_rng(0).standard_normal((size, _MOST_LOADINGS))
    shared, loadings, rank, at_once = [], [], 1, max(1, _NUMBERS_AT_ONCE // (size * animals))
    for first in range(0, blocks, at_once):
        some = met[first : first + at_once].swapaxes(1, 2)
        design = np.concatenate([matrix.take(some, axis=0), offset.take(some, axis=0)[..., None]], axis=-1)
        design = design.reshape(len(some), animals, size)
        basis, lengths, _ = np.linalg.svd(design @ sketch, full_matrices=False)
        needed = lengths > 1e-13 * lengths[:, :1]
        basis = basis * needed[:, None]
        shared.append(basis.swapaxes(1, 2) @ design)
        design -= basis @ shared[-1]
        if not max(design.max(), -design.min()) < 1e-11:
            return None
        loadings.append(basis.swapaxes(1, 2))
        rank = max(rank, int(needed.sum(axis=1).max()))
    both = np.concatenate(shared)[:, :rank].reshape(blocks, rank, steps, table.components, -1).swapaxes(1, 2)
    return Field(
        both[..., :-1],
        both[..., -1],
        _collapsed(_by_situation(table, rows.fixed)[met]),
        None if table.length is None else _collapsed(table.length[met]),
        loadings=np.concatenate(loadings)[:, :rank],
    )
