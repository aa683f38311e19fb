"""Data as a JSON record and plain arrays, which a saved fit embeds."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.data.encounters import LAYOUTS, faults_in_any_layout
from jaxtag.data.histories import Histories, unchecked
from jaxtag.data.kinds import Kinds
from jaxtag.data.nests import Nests, are_nests
from jaxtag.data.origin import Origin
from jaxtag.data.recoveries import Recoveries, are_recoveries
from jaxtag.data.remarks import from_record
from jaxtag.data.symbols import LONG_SYMBOL, MAX_SYMBOLS
from jaxtag.errors import JaxtagError

_KINDS: dict[str, type[Histories]] = {"histories": Histories, "recoveries": Recoveries, "nests": Nests}


def to_arrays(data: Histories) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Split data into what JSON can hold and arrays of numbers."""
    arrays = {"codes": data.codes, "freq": data.freq, "initial_age": data.initial_age}
    numbers = data.origin.numbers
    if numbers is not None and numbers.dtype.kind == "i":
        arrays["lines"] = numbers
    columns = []
    for position, (name, column) in enumerate(data.covariates.items()):
        is_factor = column.dtype == "category"
        columns.append({"name": name, "levels": [str(each) for each in column.cat.categories] if is_factor else None})
        arrays[f"covariate{position}"] = column.cat.codes.to_numpy() if is_factor else column.to_numpy(dtype=float)
    meta = {
        "kind": next(name for name, kind in reversed(_KINDS.items()) if isinstance(data, kind)),
        "symbols": list(data.symbols),
        "covariates": columns,
        "begin_time": data.begin_time,
        "intervals": None if data.intervals is None else data.intervals.tolist(),
        "layout": data.layout,
        "source": data.source,
        "unit": data.origin.unit,
    }
    if data.kinds is not None:
        meta["kinds"] = data.kinds.as_record()
    if remarks := data.remarks.as_record():
        meta["remarks"] = remarks
    return meta, arrays


def from_arrays(meta: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Histories:
    """Rebuild data from the result of `to_arrays`, which may have come from an untrusted file."""
    try:
        return _rebuild(meta, arrays)
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        why = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error)
        raise JaxtagError(f"The saved data are damaged: {why}. Save them again from the original file.") from None


def _require(holds: object, otherwise: str) -> None:
    if not holds:
        raise ValueError(otherwise)


def _texts(values: Any) -> bool:
    return (
        isinstance(values, list) and all(isinstance(each, str) for each in values) and len(set(values)) == len(values)
    )


def _rebuild(meta: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Histories:
    codes, symbols = np.asarray(arrays["codes"]), meta["symbols"]
    _require(codes.dtype == np.uint8 and codes.ndim == 2 and codes.size, "the histories are not a matrix of codes")
    Origin().check_size(len(codes), (codes.shape[1] + 1) // 2)
    _require(_texts(symbols) and symbols[:1] == ["0"] and all(map(LONG_SYMBOL.fullmatch, symbols)), "bad symbols")
    _require(codes.max() < len(symbols) <= MAX_SYMBOLS, "a code has no symbol")

    def column(name: str, kinds: str) -> np.ndarray:
        values = np.asarray(arrays[name])
        _require(values.shape == (len(codes),) and values.dtype.kind in kinds, f"{name} has the wrong shape or type")
        return values.astype(np.int64 if kinds == "i" else float, copy=False)

    freq, ages = column("freq", "fiu"), column("initial_age", "fiu")
    _require(np.isfinite(freq).all() and np.isfinite(ages).all() and (ages >= 0).all(), "bad frequencies or ages")
    _require(_texts([each["name"] for each in meta["covariates"]]), "bad names of covariates")
    columns: dict[str, Any] = {}
    for position, each in enumerate(meta["covariates"]):
        if each["levels"] is None:
            columns[each["name"]] = column(f"covariate{position}", "f")
        else:
            _require(_texts(each["levels"]), "bad levels")
            levels = pd.Index(each["levels"], dtype=str)
            columns[each["name"]] = pd.Categorical.from_codes(column(f"covariate{position}", "i"), levels)
    intervals = None if meta["intervals"] is None else np.array(meta["intervals"], dtype=float)
    _require(
        intervals is None or (intervals.ndim == 1 and (np.isfinite(intervals) & (intervals >= 0)).all()),
        "bad intervals",
    )
    _require(np.isfinite(float(meta["begin_time"])), "bad begin_time")
    _require(meta["layout"] in (None, *LAYOUTS), "bad layout")
    data = unchecked(
        codes,
        symbols,
        freq,
        pd.DataFrame(columns, index=pd.RangeIndex(len(codes))),
        begin_time=meta["begin_time"],
        intervals=intervals,
        initial_age=ages,
        layout=meta["layout"],
        kind=_KINDS[meta["kind"]],
        kinds=Kinds.from_record(meta["kinds"]) if "kinds" in meta else None,
    )
    data.origin = Origin(str(meta["source"]), column("lines", "i") if "lines" in arrays else None, str(meta["unit"]))
    data.remarks = from_record(meta.get("remarks", {}))
    _require(not isinstance(data, Nests) or are_nests(data), "these are not nests")
    data.refuse(faults_in_any_layout(codes, symbols))
    if isinstance(data, Recoveries):
        _require(are_recoveries(data), "these are not recoveries")
    if data.layout is not None:
        data.encounters(data.layout)
    return data
