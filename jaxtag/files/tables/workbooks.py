"""Excel workbooks."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxtag.data.labels import distinct, key, label
from jaxtag.data.origin import Origin, shorten
from jaxtag.errors import JaxtagError, suggest
from jaxtag.files.options import Options
from jaxtag.files.tables import headers
from jaxtag.files.tables.headerless import headers_for, holds_histories
from jaxtag.files.tables.table import TITLE_ROWS, UNCOMPUTED, Row, Table, find_header, from_rows, no_header, note_titles

MAX_WORKBOOK_BYTES = 2_000_000_000
_BOOK = "xl/workbook.xml"
# A Strict Open XML workbook is the usual kind under other names, which openpyxl does not know.
_STRICT = b"http://purl.oclc.org/ooxml/"
_USUAL_NAMES = {
    b"spreadsheetml/main": b"http://schemas.openxmlformats.org/spreadsheetml/2006/main",
    b"officeDocument/relationships": b"http://schemas.openxmlformats.org/officeDocument/2006/relationships",
}
_ESCAPE = re.compile(r"_x((?![Dd][89A-Fa-f])[0-9A-Fa-f]{4})_")  # such as _x000D_, for a carriage return
_SAMPLE = 200
_NAMING = ("animal", "nest", "ch")


@dataclass(frozen=True)
class Sheet:
    """A worksheet, read once for its values and, if the workbook has formulas, once more for those."""

    values: Any
    formulas: Any
    zeros_are_stale: bool

    @property
    def title(self) -> str:
        return self.values.title

    @property
    def is_hidden(self) -> bool:
        return self.values.sheet_state != "visible"

    @property
    def epoch(self) -> np.datetime64:
        """The day from which the workbook counts its dates. Those of older Macs count from 1904."""
        return np.datetime64(self.values.parent.epoch, "D")

    def rows(self) -> Iterator[Row]:
        """The cells as text."""
        for sheet in filter(None, (self.values, self.formulas)):
            sheet.reset_dimensions()  # some programs record them wrongly, which would cut off rows
        sources = itertools.repeat(()) if self.formulas is None else self.formulas.iter_rows()
        for number, (cells, written) in enumerate(zip(self.values.iter_rows(), sources, strict=False), 1):
            texts = [_cell_text(cell) for cell in cells]
            for position, (cell, source) in enumerate(zip(cells, written, strict=False)):
                # A formula whose result is empty text has the type "str".
                empty = cell.value is None and cell.data_type != "str"
                if source.data_type == "f" and (empty or (self.zeros_are_stale and cell.value == 0)):
                    texts[position] = UNCOMPUTED
            yield number, texts


def from_workbook(content: bytes, source: str, options: Options) -> Table:
    """The one sheet of a .xlsx file that holds data, or the sheet that the user names."""
    origin = Origin(source)
    with worksheets(content, origin) as sheets:
        return _from_sheets(sheets, origin, options)


@contextmanager
def worksheets(content: bytes, origin: Origin) -> Iterator[list[Sheet]]:
    """The sheets of a .xlsx file. They are parsed as they are read, so a fault may show anywhere within."""
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(each.file_size for each in archive.infolist()) > MAX_WORKBOOK_BYTES:
            raise origin.error(f"it unpacks to more than the limit of {MAX_WORKBOOK_BYTES:,} bytes. Save it as CSV.")
        if _BOOK in archive.namelist() and _STRICT in archive.read(_BOOK):
            content = _without_strict_names(archive)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, never about values
            values = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets
            formulas = [None] * len(values)
            if _has_formulas(archive):
                formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=True).worksheets
            # Some libraries store 0 for every formula, and ask the spreadsheet program to compute them on opening.
            stale = any(b'fullCalcOnLoad="1"' in archive.read(name) for name in archive.namelist() if name == _BOOK)
            yield [Sheet(*pair, stale) for pair in zip(values, formulas, strict=True)]
    except JaxtagError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise origin.error(
            f"this is not a readable .xlsx workbook ({shorten(error)}). Save it again, or as CSV."
        ) from error


def _without_strict_names(archive: zipfile.ZipFile) -> bytes:
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as copy:
        for name in archive.namelist():
            part = archive.read(name)
            for strict, usual in _USUAL_NAMES.items():
                part = part.replace(_STRICT + strict, usual)
            copy.writestr(name, part)
    return content.getvalue()


def _from_sheets(sheets: list[Sheet], origin: Origin, options: Options) -> Table:
    sheet, header = _sheet_with_data(_on_offer(sheets, origin, options), sheets, origin, options)
    options.epoch = sheet.epoch
    origin = Origin(f"{origin.source}, sheet {sheet.title}") if len(sheets) > 1 else origin
    if header is None:
        names: list[Row] = [(0, headers_for(_first_rows(sheet), origin, options))]
        table = from_rows("headerless", itertools.chain(names, sheet.rows()), origin, options, None)
    else:
        position, form = header
        note_titles([" ".join(cells) for cells in _first_rows(sheet)[:position] if any(cells)], options)
        table = from_rows(form, itertools.islice(sheet.rows(), position, None), origin, options, None)
    if options.sheet is None:
        _name_others([each for each in sheets if each is not sheet], sheet, table)
    return table


def _on_offer(sheets: list[Sheet], origin: Origin, options: Options) -> list[Sheet]:
    """The sheet that the user names, or else those that the user can see."""
    if options.sheet is None:
        return [sheet for sheet in sheets if not sheet.is_hidden]
    wanted = str(options.sheet)
    chosen = [sheet for sheet in sheets if sheet.title.casefold() == wanted.casefold()]
    chosen = chosen or [sheet for number, sheet in enumerate(sheets, 1) if str(number) == wanted]
    if not chosen:
        raise origin.error(f"there is no sheet '{wanted}'. {suggest(wanted, [sheet.title for sheet in sheets])}")
    return chosen


def _sheet_with_data(
    offered: list[Sheet], every: list[Sheet], origin: Origin, options: Options
) -> tuple[Sheet, tuple[int, str] | None]:
    """The one sheet that holds data, with the position and form of its headers if it has any."""
    usable: list[tuple[Sheet, tuple[int, str] | None]] = []
    for sheet in offered:
        if found := find_header(list(enumerate(_first_rows(sheet), 1)), options):
            usable.append((sheet, found[1:]))
    usable = usable or [(sheet, None) for sheet in offered if holds_histories(_first_rows(sheet))]
    if not usable:
        hidden = [sheet.title for sheet in every if sheet.is_hidden and options.sheet is None]
        raise origin.error(
            no_header(options, *(cells for sheet in offered[:1] for cells in _first_rows(sheet)[:1]))
            + "".join(f' The sheet {title} is hidden; to read it, pass sheet="{title}".' for title in hidden[:3])
        )
    if len(usable) > 1:
        names = [sheet.title for sheet, _ in usable]
        raise origin.error(
            f'the sheets {", ".join(names)} all hold data. Choose one with sheet="{names[0]}" (--sheet), or if they '
            "are parts of one study, copy their rows into one sheet."
        )
    return usable[0]


def _name_others(others: list[Sheet], chosen: Sheet, table: Table) -> None:
    """Name every sheet that was left out, with a warning if it may hold more of the same study."""
    for sheet in others:
        rows = [cells for cells in _first_rows(sheet) if any(cells)]
        if rows and not sheet.is_hidden and _may_continue(rows, table):
            table.options.warn(
                table.origin,
                f"the sheet '{sheet.title}' is left out, but seems to hold data too. If it does, copy its rows into "
                f'the sheet that was read. If not, confirm that with sheet="{chosen.title}".',
            )
        elif rows:
            table.options.notes.append(f"Skipped the {'hidden ' * sheet.is_hidden}sheet '{sheet.title}'.")


def _may_continue(rows: list[Sequence[str]], table: Table) -> bool:
    """Whether rows name animals or histories, repeat the table's headers, or look like its rows."""
    own = {name: distinct(column[:_SAMPLE])[1] for name, column in table.columns.items()}
    naming = [name for role in _NAMING for name in table.candidates(role)]
    names = {each for name in naming for each in own[name] if len(each) > 4 or not each.isdigit()} - {""}
    if any(cell in names for cells in rows for cell in cells):
        return True
    for cells, below in itertools.pairwise(rows[:TITLE_ROWS]):
        roles = any(headers.candidates(cells, role, table.options.columns) for role in _NAMING)
        shared = {key(cell) for cell in cells if cell} & set(map(key, own))
        numbers = sum(cell[:1].isdigit() or cell[-1:].isdigit() for cell in below)
        if (roles or len(shared) > 1) and 2 * numbers >= sum(map(bool, below)):
            return True
    shapes = [set(map(_shape, labels)) for labels in own.values()][:3]
    alike = [
        len(cells) >= len(shapes) and all(_shape(cell) in each for cell, each in zip(cells, shapes, strict=False))
        for cells in rows
    ]
    return 2 * sum(alike) >= len(rows) and any("9" in shape for each in shapes for shape in each)


def _shape(cell: str) -> str:
    """A cell with 9 for each digit and a for each word."""
    return re.sub(r"\d", "9", re.sub(r"[^\W\d]+", "a", cell))


def _first_rows(sheet: Sheet) -> list[Sequence[str]]:
    return [cells for _, cells in itertools.islice(sheet.rows(), 5 * TITLE_ROWS)]


def _has_formulas(archive: zipfile.ZipFile) -> bool:
    for name in archive.namelist():
        if "worksheets/" in name and name.endswith(".xml"):
            with archive.open(name) as part:
                tail = b""
                while block := part.read(1 << 22):
                    if re.search(rb"<(?:\w+:)?f[ >/]", tail + block):
                        return True
                    tail = block[-20:]
    return False


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, int | float) and not isinstance(value, bool):
        if abs(value) >= 1e15:  # a spreadsheet keeps 15 digits, so the rest of a history is gone
            return np.format_float_scientific(float(value), trim="-")
        if value == int(value) and value >= 0 and re.fullmatch("00+", cell.number_format or ""):
            return str(int(value)).zfill(len(cell.number_format))
    if isinstance(value, str) and "_x" in value:
        value = _ESCAPE.sub(lambda match: chr(int(match[1], 16)), value).replace("\r\n", "\n")
    return label(value)
