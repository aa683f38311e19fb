"""Data as .inp files and tables that read back equal."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.data.ages import with_initial_ages
from jaxtag.data.covariates import convert
from jaxtag.data.histories import Histories
from jaxtag.data.labels import guard
from jaxtag.data.numbers import NumberReader
from jaxtag.data.origin import Origin
from jaxtag.data.recoveries import Recoveries, matrices_of
from jaxtag.errors import JaxtagError
from jaxtag.files.mark.writing import inp_lines
from jaxtag.files.options import STAMP, make_stamp, settings_of
from jaxtag.files.safe_writing import atomic_write, plain_values, write_tables
from jaxtag.files.tables import headers

_MAX_STAMP = 32_000  # characters that a cell can hold


def write(data: Histories, path: str | os.PathLike[str]) -> None:
    """Write data in the format that the file's name ends in."""
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix == ".inp":
        with atomic_write(path) as temporary, open(temporary, "w", encoding="utf-8") as file:
            file.writelines(f"{line}\n" for line in inp_lines(data))
    elif suffix == ".txt":
        with atomic_write(path) as temporary, open(temporary, "w", encoding="utf-8") as file:
            file.writelines(f"{line}\n" for line in _lines_for_r(_table(data, as_matrix=False)))
    elif suffix in (".csv", ".tsv", ".xlsx"):
        write_tables(path, {"data": _table(data, as_matrix=True)})
    else:
        raise JaxtagError(f"Cannot write data to {path}: the name must end in .inp, .csv, .tsv, .txt or .xlsx.")


def _lines_for_r(table: pd.DataFrame) -> Iterator[str]:
    """R's read.table, and so RMark's import.chdata, parts cells at any space and skips whatever follows #."""

    def cell(value: Any) -> str:
        text = str(value)
        return '"' + text.replace('"', '""') + '"' if re.search(r"""[\s#'"]""", text) else text

    names = [name for name in table.columns if not name.startswith(STAMP)]
    yield "\t".join([*map(cell, names), *(f"# {name}" for name in table.columns if name not in names)])
    columns = []
    for name in names:
        values = plain_values(table[name])
        missing = '""' if "NA" in values else "NA"
        columns.append([missing if value is None else cell(value) for value in values])
    yield from map("\t".join, zip(*columns, strict=True))


def _table(data: Histories, as_matrix: bool) -> pd.DataFrame:
    settings = settings_of(data)
    as_matrix = as_matrix and "form" not in settings
    if as_matrix and isinstance(data, Recoveries) and not any(map(headers.is_reserved, data.covariates.columns)):
        table = _matrix_table(data, settings)
    else:
        table = data.to_frame()
    levels = {}
    for name in data.covariates.columns:
        if table[name].dtype == "category" and not _reads_back(name, table[name], {}):
            plain = _reads_back(name, table[name], {name: None})
            levels[name] = None if plain else list(table[name].cat.remove_unused_categories().cat.categories)
    if levels:
        settings["levels"] = levels
    if settings:
        # As the header of an empty column, the settings survive sorting, and other programs still see a plain table.
        stamp = make_stamp(settings)
        if len(stamp) > _MAX_STAMP:
            raise JaxtagError("A table cannot record the order of so many levels. Sort them, or write a .inp file.")
        table[stamp] = np.nan
    return table


def _reads_back(name: str, column: pd.Series, factors: dict[str, None]) -> bool:
    """Whether the reader would find this factor, with its levels in this order, in the bare cells."""
    column = column.cat.remove_unused_categories()
    cells = np.array([*map(guard, column.cat.categories), ""], dtype=object)[column.cat.codes]
    if (
        any(re.fullmatch(r"[\d.,+\- ]+", level) or guard(level) != level for level in column.cat.categories)
        and not factors
    ):
        return False
    try:
        found = convert({name: cells}, NumberReader(Origin()), len(cells), factors)[name]
    except JaxtagError:
        return False
    return (
        found.dtype == "category"
        and list(found.cat.categories) == list(column.cat.categories)
        and ("NA" not in found.cat.categories)
    )


def _matrix_table(data: Recoveries, settings: dict[str, Any]) -> pd.DataFrame:
    recovered, released, examples = matrices_of(data)
    groups, releases, years = recovered.shape
    first = 1
    if data.intervals is None and data.begin_time in range(1000, 9000):
        first = int(settings.pop("begin_time"))
    settings.pop("layout", None)
    cells = np.where(np.tri(releases, years, k=-1, dtype=bool), np.nan, recovered).reshape(-1, years)
    parts = [
        pd.DataFrame({"year": np.tile(first + np.arange(releases), groups)}),
        with_initial_ages(data.covariates, data.initial_age).iloc[np.repeat(examples, releases)].reset_index(drop=True),
        pd.DataFrame({"released": released.ravel()}),
        pd.DataFrame(cells, columns=[str(first + year) for year in range(years)]),
    ]
    table = pd.concat(parts, axis=1)
    return table[(table["released"] > 0) | (groups == 1)].reset_index(drop=True)
