"""A table that holds no animals: covariates by occasion, new data to predict for, or a plan of releases."""

import csv
import itertools
import os
import re
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd

from jaxtag.data.covariates import convert
from jaxtag.data.origin import Origin, shorten
from jaxtag.errors import JaxtagWarning
from jaxtag.files.checks.spelling import check_code_page
from jaxtag.files.options import Options
from jaxtag.files.tables.delimited import cell_reader, lines_of, numbered_rows
from jaxtag.files.tables.table import ROW_NAMES, TITLE_ROWS, Row, Table, filled_width, from_rows, is_unnamed
from jaxtag.files.tables.workbooks import worksheets
from jaxtag.files.text import decode, read_bytes

_NO_HEADER = "cannot find the headers. Name every column with a word, in one row above the values."
_NUMBER = re.compile(r"[-+−–]?[.,]?\d[\d.,]*")


def read_table(path: str | os.PathLike[str]) -> pd.DataFrame:
    """A CSV, TSV or .xlsx table with each column as numbers or a factor. Titles, row names and totals are left out."""
    options = Options()
    table = plain_cells(path, options)
    origin = table.origin
    table.columns.pop(ROW_NAMES, None)
    columns = {name: table.pop(name) for name in list(table.columns) if not is_unnamed(name)}
    if table.columns:
        raise origin.error(
            f"{next(iter(table.columns)).strip('()')} holds values but has no header. Name it, or delete it."
        )
    frame = convert(columns, table.numbers, table.rows)
    check_code_page(read_bytes(Path(path).expanduser(), origin), frame, origin, options, "Save the file as UTF-8.")
    for message in options.warnings:
        warnings.warn(message, JaxtagWarning, stacklevel=2)
    return frame


def plain_cells(path: str | os.PathLike[str], options: Options, suits: Callable[[list[str]], bool] = bool) -> Table:
    """The cells of a file. Of a workbook's sheets, the one is read whose headers `suits` accepts."""
    origin = Origin(Path(path).name or str(path))
    content = read_bytes(Path(path).expanduser(), origin)
    if content.startswith(b"PK\x03\x04"):
        return _from_workbook(content, origin, options, suits)
    text = decode(content, options.encoding, origin, options.notes)
    return _from_text(text, Origin(origin.source, unit="line"), options)


def _find_header(rows: Sequence[Row], delimiter: str | None = None) -> int | None:
    """The position of the first row that holds no number and is as wide as the rows under it."""
    filled = [(position, cells) for position, (_, cells) in enumerate(rows) if filled_width(cells)]
    for order, (position, cells) in enumerate(filled[:TITLE_ROWS]):
        below, width = [each for _, each in filled[order + 1 : order + 30]], filled_width(cells)
        # A lone header with a delimiter in it is several, and spaces in a column of words do not part columns.
        unsplit = width == 1 and re.search("[\t;,|]", cells[0])
        if not below or _has_number(cells) or unsplit or (delimiter == " " and not any(map(_has_number, below))):
            continue
        usual = Counter(map(filled_width, below)).most_common(1)[0][0]
        # R writes row names without a header. Between commas, the extra cell may instead be half of a number.
        named_rows = delimiter != "," and usual == width + 1 > 2 and all(each[0].strip().isdigit() for each in below)
        if usual <= width <= max(map(len, below)) or named_rows:
            return position
    return None


def _has_number(cells: Sequence[str]) -> bool:
    return any(_NUMBER.fullmatch(cell.strip()) for cell in cells)


def _from_text(text: str, origin: Origin, options: Options) -> Table:
    head, found = text[:1_000_000].split("\n")[: 5 * TITLE_ROWS], []
    for order, delimiter in enumerate("\t;,| "):
        try:
            rows: list[Row] = [
                (number, next(cell_reader([line], delimiter), [])) for number, line in enumerate(head, 1)
            ]
        except csv.Error:
            continue
        if (position := _find_header(rows, delimiter)) is not None:
            single = filled_width(rows[position][1]) == 1
            found.append((single, delimiter == " ", position, order, delimiter))
    if not found:
        raise origin.error(f"{_NO_HEADER} The file starts: {shorten(text[:400])}")
    *_, position, _, delimiter = min(found)
    rest = itertools.islice(lines_of(text), position, None)
    return from_rows("plain", numbered_rows(rest, position, delimiter, origin), origin, options, delimiter)


def _from_workbook(content: bytes, origin: Origin, options: Options, suits: Callable[[list[str]], bool]) -> Table:
    with worksheets(content, origin) as sheets:
        tables = []
        for sheet in (each for each in sheets if not each.is_hidden):
            head = list(itertools.islice(sheet.rows(), 5 * TITLE_ROWS))
            if (position := _find_header(head)) is not None:
                tables.append((sheet, position, suits(list(head[position][1]))))
        tables = [each for each in tables if each[2]] or tables
        if len(tables) != 1:
            titles = ", ".join(sheet.title for sheet, *_ in tables)
            several = f"the sheets {titles} all hold tables. Save the one you mean as a file of its own."
            raise origin.error(several if tables else _NO_HEADER)
        sheet, position, _ = tables[0]
        options.epoch = sheet.epoch
        return from_rows("plain", itertools.islice(sheet.rows(), position, None), origin, options, None)
