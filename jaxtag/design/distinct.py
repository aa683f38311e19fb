"""Numbering of distinct rows, which is how equal things come to be evaluated once."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

_LARGEST_KEY = 2**62


def distinct(columns: Iterable[np.ndarray], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows in order of first appearance: each row's number, and the first row of each number."""
    key, bound = np.zeros(rows, dtype=np.int64), 1
    if rows == 0:
        return key, key
    for column in columns:
        if column.dtype.kind in "biu":
            low = int(column.min())
            codes, size = column.astype(np.int64) - low, int(column.max()) - low + 1
        else:
            codes, levels = pd.factorize(column, use_na_sentinel=False)
            size = len(levels)
        if size == 1:
            continue
        if bound * size > _LARGEST_KEY:
            key, levels = pd.factorize(key)
            bound = len(levels)
        key, bound = key * size + codes, bound * size
    if bound > 4 * rows + 1000:
        key, levels = pd.factorize(key)
        return key, _first_rows(key, len(levels))
    # Small keys index a table directly, which is several times faster than hashing.
    first = _first_rows(key, bound)
    first = np.sort(first[first < rows])
    number = np.empty(bound, dtype=np.int64)
    number[key[first]] = np.arange(len(first))
    return number[key], first


def _first_rows(key: np.ndarray, bound: int) -> np.ndarray:
    first = np.full(bound, len(key))
    np.minimum.at(first, key, np.arange(len(key)))
    return first


def distinct_rows(*matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`distinct` for the rows of float arrays that lie side by side."""
    rows = len(matrices[0])
    # Adding 0 makes -0 and 0 alike.
    joined = np.ascontiguousarray(np.hstack([each.reshape(rows, each[:1].size) for each in matrices]) + 0.0)
    _, numbers = np.unique(joined.view(f"V{joined.shape[1] * 8}").ravel(), return_inverse=True)
    return distinct([numbers], rows)


def rank_within(group: np.ndarray) -> np.ndarray:
    """For each entry, how many before it are in the same group."""
    sizes = np.bincount(group)
    rank = np.empty(len(group), dtype=np.int32)
    rank[np.argsort(group, kind="stable")] = np.arange(len(group)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return rank


def codes_of(column: pd.Series) -> np.ndarray:
    """A column of a table as an array that `distinct` takes."""
    return column.cat.codes.to_numpy() if isinstance(column.dtype, pd.CategoricalDtype) else column.to_numpy()
