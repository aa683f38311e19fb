"""Delimited text, workbooks and DataFrames, each loaded as the same plain table of cells."""

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.data import headers
from jaxtag.data.cells import NumberReader, decimal_shown, key, label, unguard
from jaxtag.data.options import STAMP, Options
from jaxtag.data.origin import Origin, shorten
from jaxtag.errors import JaxtagError, suggest

Row = tuple[int, Sequence[str]]  # the line's number and its cells

ROW_NAMES = ""
MAX_WORKBOOK_BYTES = 2_000_000_000
_TITLE_ROWS = 60
_BLOCK = 2_000
_NO_HEADER = (
    "cannot tell what this table holds. It needs a row of headers with a column 'ch' (histories), columns such as "
    "y2001, y2002 (one for each occasion), 'released' and the years (a recovery matrix), or 'animal' and 'date' or "
    '\'year\' (field records). Rename the columns, or name them with columns={"ch": "MyHistory"}.'
)


@dataclass
class Table:
    """Named columns of cells, from which a form takes those that it knows."""

    form: str
    columns: dict[str, Any]
    rows: int
    origin: Origin
    numbers: NumberReader
    options: Options

    def find(self, role: str) -> str | None:
        """The name of the column that has a role."""
        chosen = self.options.columns
        found = headers.candidates(list(self.columns), role, chosen)
        if len(found) > 1:
            raise self.origin.error(
                f"both '{found[0]}' and '{found[1]}' could be the column '{role}'. "
                f'Choose one with columns={{"{role}": "{found[0]}"}}.'
            )
        if not found and chosen.get(role) is not None:
            self.named(chosen[role], "columns")
        return found[0] if found else None

    def take(self, role: str) -> Any:
        """Remove and return the column that has a role, or None."""
        name = self.find(role)
        return None if name is None else self.columns.pop(name)

    def named(self, name: object, option: str) -> str:
        """The column that an option names, in any letter case."""
        found = [each for each in self.columns if each == label(name)]
        found = found or [each for each in self.columns if each and key(each) == key(name)]
        if not found:
            known = suggest(str(name), filter(None, self.columns)) if self.columns else "There is no other column."
            raise self.origin.error(f"{option} names '{name}', which is not a column. {known}")
        return found[0]


def from_frame(frame: pd.DataFrame, options: Options) -> Table:
    """A DataFrame's columns, with its named index levels."""
    origin = Origin(index=frame.index)
    origin.check_size(rows=len(frame))
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    names = [label(name) for name in frame.columns]
    form = headers.form_of(names, options.columns)
    if form is None:
        raise origin.error(f"{_NO_HEADER} Its columns are: {shorten(', '.join(names))}")
    filled = np.flatnonzero(frame.notna().any(axis=1))
    if len(filled) < len(frame):
        frame, origin = frame.iloc[filled], origin.take(filled)
    columns = [column.reset_index(drop=True) for _, column in frame.items()]
    if form == "matrix" and frame.index.name is None and not isinstance(frame.index, pd.RangeIndex):
        names, columns = [ROW_NAMES, *names], [np.asarray(frame.index, dtype=object), *columns]
    return _table(form, names, columns, origin, options, semicolons=False)


def from_text(text: str, source: str, options: Options) -> Table:
    """Delimited text, whose delimiter is the one under which a row of headers appears."""
    origin = Origin(source, unit="line")
    options.forbid(origin, "a text file", "sheet")
    head = text[:1_000_000].split("\n")[: 5 * _TITLE_ROWS]
    best: tuple[tuple[Any, ...], str, int, str] | None = None
    for delimiter in "\t,;| ":
        rows: list[Row] = []
        for number, each in enumerate(head, 1):
            try:
                rows.append((number, next(_reader([each], delimiter), [])))
            except csv.Error:
                continue
        found = _find_header(rows, options)
        if found:
            score, position, form = found
            # Spaces split any title into words, so they count only when nothing else does as well.
            rank = (score[0], delimiter != " " and score[1] > 1, score[1])
            if best is None or rank > best[0]:
                best = rank, delimiter, rows[position][0], form
    if best is None:
        raise origin.error(f"{_NO_HEADER} The file starts: {shorten(text[:400])}")
    _, delimiter, line, form = best
    lines = _lines(text)
    _note_titles([each for each in itertools.islice(lines, line - 1) if each.strip(f' \t\n"{delimiter}')], options)
    return _from_rows(form, _records(lines, line - 1, delimiter, origin), origin, options, delimiter)


def _lines(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):
        end = text.find("\n", start + (1 << 20)) + 1 or len(text)
        yield from io.StringIO(text[start:end], newline="\n")
        start = end


def _reader(lines: Any, delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _records(lines: Iterator[str], skipped: int, delimiter: str, origin: Origin) -> Iterator[Row]:
    # The empty last line shows up inside any cell whose quote never closes.
    reader, done = _reader(itertools.chain(lines, ["\n", "\n"]), delimiter), 0
    try:
        for cells in reader:
            if reader.line_num > done + 1:
                inside = [part for cell in cells for part in cell.split("\n")[1:]]
                runaway = any(part.count(delimiter) >= max(len(cells) - 1, 1) for part in inside)
                if runaway or delimiter == " " or cells[-1].endswith("\n\n"):
                    raise csv.Error
            yield skipped + done + 1, cells
            done = reader.line_num
    except csv.Error:
        raise origin.error(
            f'a quotation mark (") on line {skipped + done + 1} does not close, or a cell there is far too long. '
            "Remove the mark, or close it."
        ) from None


def from_workbook(content: bytes, source: str, options: Options) -> Table:
    """The one sheet of a .xlsx file that holds data, or the sheet that the user names."""
    import openpyxl

    origin = Origin(source)
    try:
        if sum(each.file_size for each in zipfile.ZipFile(io.BytesIO(content)).infolist()) > MAX_WORKBOOK_BYTES:
            raise origin.error(f"it unpacks to more than the limit of {MAX_WORKBOOK_BYTES:,} bytes. Save it as CSV.")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, never about values
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            return _from_sheets(book.worksheets, origin, options)
    except JaxtagError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise origin.error(
            f"this is not a readable .xlsx workbook ({shorten(error)}). Save it again, or as CSV."
        ) from error


def _from_sheets(sheets: list[Any], origin: Origin, options: Options) -> Table:
    titles = [sheet.title for sheet in sheets]
    if options.sheet is not None:
        wanted = str(options.sheet)
        chosen = [sheet for sheet in sheets if sheet.title.casefold() == wanted.casefold()]
        sheets = chosen or [sheet for number, sheet in enumerate(sheets, 1) if str(number) == wanted]
        if not sheets:
            raise origin.error(f"there is no sheet '{wanted}'. {suggest(wanted, titles)}")
    usable = []
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs record them wrongly, which would cut off rows
        head = list(itertools.islice(_sheet_rows(sheet), 5 * _TITLE_ROWS))
        if found := _find_header(head, options):
            usable.append((sheet, head, found))
    if not usable:
        raise origin.error(_NO_HEADER)
    if len(usable) > 1:
        names = [sheet.title for sheet, *_ in usable]
        raise origin.error(
            f'the sheets {", ".join(names)} all hold data. Choose one with sheet="{names[0]}" (--sheet).'
        )
    sheet, head, (_, position, form) = usable[0]
    _note_titles([" ".join(cells) for _, cells in head[:position] if any(cells)], options)
    origin = Origin(f"{origin.source}, sheet {sheet.title}") if len(titles) > 1 else origin
    return _from_rows(form, itertools.islice(_sheet_rows(sheet), position, None), origin, options, None)


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    for number, cells in enumerate(sheet.iter_rows(), 1):
        yield number, [_cell_text(cell) for cell in cells]


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, int | float) and not isinstance(value, bool):
        if abs(value) >= 1e15:  # a spreadsheet keeps 15 digits, so the rest of a history is gone
            return np.format_float_scientific(float(value), trim="-")
        if value == int(value) and value >= 0 and re.fullmatch("00+", cell.number_format or ""):
            return str(int(value)).zfill(len(cell.number_format))
    return label(value)


def _find_header(rows: list[Row], options: Options) -> tuple[tuple[bool, int], int, str] | None:
    """Whether the best row of headers is as wide as the rows under it, its width, its position and its form."""
    filled = [(position, cells) for position, (_, cells) in enumerate(rows) if "".join(cells).strip()]
    best = None
    for order, (position, cells) in enumerate(filled[:_TITLE_ROWS]):
        form = headers.form_of(cells, options.columns)
        if form is None:
            continue
        width = _width(cells)
        below = sorted(_width(each) for _, each in filled[order + 1 : order + 12]) or [width]
        fits = below[len(below) // 2] <= width + (width > 1 or len(cells) == 1) and below[-1] > min(width - 1, 1)
        if fits:
            return (True, width), position, form
        best = best or ((False, width), position, form)
    return best


def _width(cells: Sequence[str]) -> int:
    return next((len(cells) - back for back, cell in enumerate(reversed(cells)) if cell.strip()), 0)


def _note_titles(titles: list[str], options: Options) -> None:
    if titles:
        options.notes.append(f"Skipped {len(titles)} row(s) above the headers, starting: {shorten(titles[0], 60)}")


def _from_rows(form: str, rows: Iterator[Row], origin: Origin, options: Options, delimiter: str | None) -> Table:
    header = list(next(rows)[1])
    filled = (row for row in rows if "".join(row[1]).strip() and row[1] != header)
    first = list(itertools.islice(filled, _BLOCK))
    # R's write.table leaves out the header of its row names.
    if delimiter and first and header[-1].strip() and all(len(cells) == len(header) + 1 for _, cells in first):
        starts = [cells[0] for _, cells in first]
        if any(cells[-1].strip() for _, cells in first) and len(set(starts)) == len(starts):
            header = [ROW_NAMES, *header]
    width, least = len(header), _width(header)
    blocks, numbers, long, short = [], [], {}, {}
    block = first
    while block:
        cells = [row for _, row in block]
        if set(map(len, cells)) != {width}:
            for position, (number, row) in enumerate(block):
                if _width(row) > width:
                    long[number] = (delimiter or " ").join(row)
                elif len(row) < least and delimiter == " ":
                    short[number] = " ".join(row)
                cells[position] = [*row[:width], *[""] * (width - len(row))]
        blocks.append(np.array(cells, dtype=object))
        numbers.append(np.array([number for number, _ in block]))
        block = list(itertools.islice(filled, _BLOCK))
    uneven = long | short
    Origin(origin.source, np.array(list(uneven)), origin.unit).refuse(
        [
            (
                np.arange(len(long)),
                f"a row has more cells than the {width} headers",
                "Give every column a header. Put quotes around a history or a number that holds commas.",
            ),
            (
                np.arange(len(long), len(uneven)),
                f"a row has fewer cells than the {least} headers",
                "Write NA in each gap.",
            ),
        ],
        list(uneven.values()).__getitem__,
    )
    if not blocks:
        raise origin.error("there are no rows under the headers.")
    origin = Origin(origin.source, np.concatenate(numbers), origin.unit)
    columns = [np.concatenate([each[:, position] for each in blocks]) for position in range(width)]
    return _table(form, [label(name) for name in header], columns, origin, options, delimiter == ";")


def _table(form: str, names: list[str], cells: list[Any], origin: Origin, options: Options, semicolons: bool) -> Table:
    if not len(cells[0]):
        raise origin.error("there are no rows under the headers.")
    columns: dict[str, Any] = {}
    stamped = False
    for position, (name, column) in enumerate(zip(names, cells, strict=True)):
        name = unguard(name)
        if name.startswith(STAMP):
            options.adopt(name, origin)
            stamped = True
            continue
        if re.fullmatch(r"|Unnamed: \d+|\.\.\.\d+", name):
            if not any(map(label, column)):
                continue
            if columns:
                raise origin.error(f"column {position + 1} holds values but has no header. Name it, or delete it.")
            name = ROW_NAMES
        if name in columns:
            raise origin.error(f"two columns are called '{name}'. Rename or delete one.")
        columns[name] = column
    histories = headers.candidates(list(columns), "ch", options.columns)
    sample = [
        each.strip()
        for name, column in columns.items()
        if name not in histories and not (stamped and name in options.levels)
        for each in column[:200]
        if isinstance(each, str) and each.count(".") + each.count(",") == 1
    ]
    reader = NumberReader(origin, options.decimal, decimal_shown(sample), semicolons)
    return Table(form, columns, len(cells[0]), origin, reader, options)
