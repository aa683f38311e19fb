"""Writing files safely: whole or not at all, and with text that a spreadsheet leaves alone."""

import csv
import os
import re
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.data.labels import guard
from jaxtag.errors import JaxtagError

_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_SHEET_ROWS, _SHEET_COLUMNS, _CELL_LENGTH = 1_048_576, 16_384, 32_767
_BLOCK = 50_000


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a temporary path to write to, which replaces `path` only if the block ends without an error."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if target.exists() and not target.is_file():
        raise JaxtagError(f"Cannot write {path}: it is a folder or a device. Give the name of a file.")
    if not target.parent.is_dir():
        raise JaxtagError(f"Cannot write {path}: the folder {target.parent} does not exist. Create it first.")
    temporary = target.with_name(f".{target.stem[:40]}-{secrets.token_hex(4)}{target.suffix}")
    try:
        yield temporary
        with open(temporary, "rb+") as written:
            os.fsync(written.fileno())
        with suppress(OSError):
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        remedy = " Close it if it is open in another program." if isinstance(error, PermissionError) else ""
        raise JaxtagError(f"Cannot write {path}: {error.strerror or error}.{remedy}") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_tables(path: str | os.PathLike[str], tables: Mapping[str, pd.DataFrame]) -> list[Path]:
    """Write tables, without their index, as the sheets of a .xlsx file or as .csv or .tsv. Returns the files written.

    A text file holds one table: the first goes to `path`, and each other one beside it, as `stem-name.csv`. There, text
    that a spreadsheet would run or change gets an apostrophe before it.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    if suffix == ".xlsx":
        with atomic_write(path) as temporary:
            _write_workbook(temporary, tables, path)
        return [path]
    if suffix not in _DELIMITERS:
        raise JaxtagError(f"Cannot write a table to {path}: the name must end in .csv, .tsv or .xlsx.")
    paths = [path.with_stem(f"{path.stem}-{re.sub(r'[^0-9A-Za-z_.-]+', '_', name)}") for name in tables]
    paths[:1] = [path]
    for each, table in zip(paths, tables.values(), strict=False):
        write_delimited(each, table, _DELIMITERS[suffix])
    return paths[: len(tables)]


def write_delimited(path: Path, table: pd.DataFrame, delimiter: str) -> None:
    """Write one table as UTF-8 text."""

    def texts(values: list[Any]) -> list[Any]:
        return [guard(each) if isinstance(each, str) else each for each in values]

    header = texts([str(name) for name in table.columns])
    words = [header] + [column.unique() for _, column in table.items() if column.dtype.kind not in "biuf"]
    # Excel takes a file for UTF-8 only when it starts with a byte-order mark, which other programs stumble over.
    needs_mark = not all(str(each).isascii() for column in words for each in column)
    encoding = "utf-8-sig" if needs_mark else "utf-8"
    with atomic_write(path) as temporary, open(temporary, "w", encoding=encoding, newline="") as file:
        writer = csv.writer(file, delimiter=delimiter)
        writer.writerow(header)
        for start in range(0, len(table), _BLOCK):
            block = table.iloc[start : start + _BLOCK]
            writer.writerows(zip(*(texts(plain_values(column)) for _, column in block.items()), strict=True))


def plain_values(column: pd.Series) -> list[Any]:
    """A column as Python values, with None where one is missing and whole numbers as integers."""
    values = column.to_numpy(dtype=object, copy=True)
    if column.dtype.kind == "f":
        numbers = column.to_numpy(dtype=float, na_value=np.nan)
        whole = (np.abs(numbers) < 1e15) & (numbers == np.round(numbers))
        values[whole] = numbers[whole].astype(np.int64)
    values[column.isna().to_numpy()] = None
    return values.tolist()


def _write_workbook(temporary: Path, tables: Mapping[str, pd.DataFrame], path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    sheets = {}
    for name, table in tables.items():
        if len(table) >= _SHEET_ROWS or table.shape[1] > _SHEET_COLUMNS:
            raise JaxtagError(f"Cannot write {path}: '{name}' is larger than a worksheet can be. Write a .csv file.")
        sheets[name] = [[str(header), *plain_values(column)] for header, column in table.items()]
        for value in (each for column in sheets[name] for each in column if isinstance(each, str)):
            if len(value) > _CELL_LENGTH or ILLEGAL_CHARACTERS_RE.search(value):
                raise JaxtagError(f"Cannot write {path}: a cell cannot hold {value[:40]!r}. Write a .csv file.")

    def cell(sheet: Any, value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        if value is None or isinstance(value, int):
            return value
        is_number = isinstance(value, float) and np.isfinite(value)
        made = WriteOnlyCell(sheet, str(value))
        # Setting the type keeps =1+1 from being a formula, and a number's 17th digit from being rounded away.
        made.data_type = "n" if is_number else "s"
        if not is_number:
            made.number_format = "@"
        return made

    with open(temporary, "wb") as file:
        book = Workbook(write_only=True)
        for name, columns in sheets.items():
            sheet = book.create_sheet(re.sub(r"[\\/*?:\[\]]", "_", name)[:31])
            sheet.freeze_panes = "A2"
            for row in zip(*columns, strict=True):
                sheet.append([cell(sheet, value) for value in row])
        book.save(file)
