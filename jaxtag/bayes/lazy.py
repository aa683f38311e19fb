"""Arrays for xarray that are computed when their values are first read, as those of a file are."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing


class _Computed(BackendArray):
    def __init__(self, compute: Callable[[], np.ndarray], shape: tuple[int, ...], dtype: Any) -> None:
        self._compute = compute
        self.shape = shape
        self.dtype = np.dtype(dtype)

    @cached_property
    def _values(self) -> np.ndarray:
        return np.asarray(self._compute(), dtype=self.dtype).reshape(self.shape)

    def __getitem__(self, key: Any) -> np.ndarray:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, lambda basic: self._values[basic].copy())

    def __deepcopy__(self, memo: dict) -> "_Computed":
        # ArviZ copies whole containers, and readers get only copies of the values.
        return self

    def __reduce__(self) -> tuple:
        return _Computed, (partial(np.asarray, self._values), self.shape, self.dtype)


def lazy(compute: Callable[[], np.ndarray], shape: tuple[int, ...], dtype: Any = float) -> Any:
    """The data of an xarray variable, in the wrappers that xarray gives to those of a file."""
    indexed: Any = indexing.LazilyIndexedArray(_Computed(compute, shape, dtype))
    copied: Any = indexing.CopyOnWriteArray(indexed)
    return indexing.MemoryCachedArray(copied)
