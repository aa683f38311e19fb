"""Histories as the integers of the pure likelihoods, which do not depend on the symbols that a data set has."""

from collections.abc import Sequence

import numpy as np

from jaxtag.data.origin import Origin

_MARKS = (("+", "-"), ("++", "+-", "-+", "--"))


def as_integers(
    codes: np.ndarray, symbols: Sequence[str], strata: Sequence[str] | None, in_pairs: bool, origin: Origin
) -> np.ndarray:
    """The work of `Histories.to_array`."""
    live = np.s_[:, 0::2] if in_pairs else np.s_[:, :]
    seen = {symbols[index] for index in np.unique(codes[live])} - {"0", "."}
    if strata is None and not all(map(str.isdecimal, seen)):
        strata = next((marks for marks in _MARKS if seen <= set(marks)), sorted(seen))
    numbers = {symbol: int(symbol) for symbol in symbols if symbol.isdecimal()} | {".": -1}
    integers = np.array([numbers.get(symbol, 0) for symbol in symbols])[codes]
    if in_pairs:
        # The functions know no kinds of death, and no strata of return.
        is_named = np.array([symbol not in numbers for symbol in symbols])
        integers[:, 1::2][is_named[codes[:, 1::2]]] = 1
    if strata is not None:
        places = {str(name): place for place, name in enumerate(strata, 1)}
        if unknown := sorted(seen - places.keys()):
            raise origin.error(f"the histories have '{unknown[0]}', which is not among the strata. Add it to them.")
        integers[live] = np.array([(numbers | places).get(symbol, 0) for symbol in symbols])[codes[live]]
    return integers
