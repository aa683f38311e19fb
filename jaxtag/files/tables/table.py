"""The plain table of cells that delimited text, workbooks and DataFrames all become."""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.data.labels import SPREADSHEET_ERROR, distinct, flags, key, label, unguard
from jaxtag.data.numbers import NumberReader, decimal_shown
from jaxtag.data.origin import Origin, shorten
from jaxtag.errors import JaxtagError, suggest
from jaxtag.files.options import STAMP, Options
from jaxtag.files.tables import headers
from jaxtag.files.tables.headed import plain_headers

Row = tuple[int, Sequence[str]]  # the line's number and its cells

ROW_NAMES = ""
TITLE_ROWS = 60
_BLOCK = 250  # rows held as lists at a time: more would keep the garbage collector busy
UNCOMPUTED = "#FORMULA!"  # stands for a workbook's formula that has no stored value
_NO_NAME = re.compile(r"|Unnamed: \d+|\.\.\.\d+")
_COMPUTE = "Open the workbook in a spreadsheet program and save it, which computes the formulas."
_NO_HEADER = (
    "It needs a row of headers with a column 'ch' (histories), columns such as "
    "y2001, y2002 (one for each occasion), 'released' and the years (a recovery matrix), 'animal' and 'date' or "
    "'year' (field records), 'release_year' and 'recovery_year' (tag returns), "
    "'entry', 'exit' and 'fate' (telemetry), or 'FirstFound', 'LastPresent', 'LastChecked' "
    'and \'Fate\' (nests). Rename the columns, or name them, as in columns={"ch": "MyHistory"} or '
    'columns={"occasions": ["May", "June", "July"]}.'
)


def no_header(options: Options, first_row: Sequence[Any] = ()) -> str:
    """The error for a table whose form is unknown."""
    names = [label(each) for each in first_row[:200]]
    stated = [each for name in options.columns.values() if name for each in ([name] if isinstance(name, str) else name)]
    if lacking := [name for name in stated if key(name) not in map(key, names)]:
        known = suggest(lacking[0], filter(None, names)) if any(names) else ""
        return f"cannot tell what this table holds. columns names '{lacking[0]}', which its first row lacks. {known}"
    return f"cannot tell what this table holds. {headers.near_miss(names, options.columns)}{_NO_HEADER}"


def is_unnamed(name: str) -> bool:
    """Whether a column had no header."""
    return bool(re.fullmatch(r"\(column \d+\)", name))


@dataclass
class Table:
    """Named columns of cells, from which a form takes those that it knows."""

    form: str
    columns: dict[str, Any]
    rows: int
    origin: Origin
    numbers: NumberReader
    options: Options
    faults: dict[str, str] = field(default_factory=dict)  # columns that cannot be used, each with its error

    def candidates(self, role: str) -> list[str]:
        """The columns whose headers suit a role best, apart from those that the user has called covariates."""
        return headers.candidates(self._free_for(role), role, self.options.columns)

    def all_candidates(self, role: str) -> list[str]:
        """As `candidates`, followed by those that suit the role less well."""
        return [name for rank in headers.ranked(self._free_for(role), role, self.options.columns) for name in rank]

    def _free_for(self, role: str) -> list[str]:
        if role in ("animal", "nest", *self.options.columns):
            return list(self.columns)
        return [name for name in self.columns if not self._is_kept(name, role)]

    def _is_kept(self, name: str, role: str) -> bool:
        # A column whose header is the role's own name keeps the role.
        return key(name) != key(role) and self.options.is_covariate(name)

    def pop(self, name: str) -> Any:
        """Remove and return a column that is needed."""
        if name in self.faults:
            raise JaxtagError(self.faults[name])
        return self.columns.pop(name)

    def find(self, role: str) -> str | None:
        """The name of the column that has a role."""
        chosen = self.options.columns
        found = self.candidates(role)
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
        return None if name is None else self.pop(name)

    def named(self, name: object, option: str) -> str:
        """The column that an option names, in any letter case."""
        found = [each for each in self.columns if each == label(name)]
        found = found or [each for each in self.columns if key(each) and key(each) == key(name)]
        if not found:
            known = suggest(str(name), filter(None, self.columns)) if self.columns else "There is no other column."
            raise self.origin.error(f"{option} names '{name}', which is not a column. {known}")
        return found[0]


def from_frame(frame: pd.DataFrame, options: Options, form: str | None = None, source: str = "the data") -> Table:
    """A DataFrame's columns, with its named index levels."""
    origin = Origin(source, index=frame.index)
    origin.check_size(rows=len(frame))
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    names = [label(name) for name in frame.columns]
    form = form or headers.form_of(names, options.columns, surely_headers=True)
    if form is None:
        raise origin.error(f"{no_header(options, names)} Its columns are: {shorten(', '.join(names))}")
    filled = np.flatnonzero(frame.notna().any(axis=1))
    if len(filled) < len(frame):
        frame, origin = frame.iloc[filled], origin.take(filled)
    columns = [column.reset_index(drop=True) for _, column in frame.items()]
    if form == "matrix" and frame.index.name is None and not isinstance(frame.index, pd.RangeIndex):
        names, columns = [ROW_NAMES, *names], [np.asarray(frame.index, dtype=object), *columns]
    return _table(form, names, columns, origin, options, semicolons=False)


def find_header(rows: list[Row], options: Options) -> tuple[tuple[bool, int], int, str] | None:
    """Whether the best row of headers is as wide as the rows under it, its width, its position and its form."""
    filled = [(position, cells) for position, (_, cells) in enumerate(rows) if "".join(cells).strip()]
    best = None
    for order, (position, cells) in enumerate(filled[:TITLE_ROWS]):
        form = headers.form_of(cells, options.columns)
        if form is None:
            continue
        width = filled_width(cells)
        below = sorted(filled_width(each) for _, each in filled[order + 1 : order + 12]) or [width]
        fits = below[len(below) // 2] <= width + (width > 1 or len(cells) == 1) and below[-1] > min(width - 1, 1)
        if fits:
            return (True, width), position, form
        best = best or ((False, width), position, form)
    return best


def filled_width(cells: Sequence[str]) -> int:
    return next((len(cells) - back for back, cell in enumerate(reversed(cells)) if cell.strip()), 0)


def note_titles(titles: list[str], options: Options) -> None:
    """Record the rows that stood above the headers."""
    if titles:
        options.notes.append(f"Skipped {len(titles)} row(s) above the headers, starting: {shorten(titles[0], 60)}")


def from_rows(form: str, rows: Iterator[Row], origin: Origin, options: Options, delimiter: str | None) -> Table:
    """The table in rows of which the first holds the headers."""
    header = list(next(rows)[1])
    filled = (row for row in rows if "".join(row[1]).strip() and row[1] != header)
    first = list(itertools.islice(filled, _BLOCK))
    if delimiter and form != "headerless" and _has_row_names(header, [cells for _, cells in first], delimiter):
        header = [ROW_NAMES, *header]
    if delimiter is None and not any("".join(cells[len(header) : len(header) + 1]) for _, cells in first):
        # A worksheet's row ends at its last cell, so the headers do not reach over what stands beside the table.
        header += [""] * (max((len(cells) for _, cells in first), default=0) - len(header))
    width, least = len(header), filled_width(header)
    blocks, numbers, long, short = [], [], {}, {}
    block = first
    while block:
        cells = [row for _, row in block]
        if set(map(len, cells)) != {width}:
            for position, (number, row) in enumerate(block):
                if filled_width(row) > width:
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
    return _table(form, [label(name) for name in header], columns, origin, options, delimiter == ";", delimiter is None)


def _has_row_names(header: list[str], rows: list[Sequence[str]], delimiter: str) -> bool:
    """Whether every row starts with a name for which R's write.table gives no header."""
    if not header[-1].strip() or {len(row) for row in rows} != {len(header) + 1}:
        return False
    starts = [row[0].strip() for row in rows]
    # Between commas, the extra cell may instead be half of a decimal number or of a history.
    counted = all(map(str.isdigit, starts)) and not all(re.fullmatch("[012]{2,}", each) for each in starts)
    return any(row[-1].strip() for row in rows) and len(set(starts)) == len(starts) and (counted or delimiter != ",")


def _filled(column: Any) -> np.ndarray:
    index, labels = distinct(column)
    return flags(labels, bool)[index]


def _right_edge(names: list[str], cells: list[Any]) -> int:
    """The first empty column beyond which there are only jottings or a small table of their own, such as totals."""
    named = [not _NO_NAME.fullmatch(name) for name in names]
    for gap in range(1, len(names) - 1):
        if named[gap] or not any(named[:gap]) or _filled(cells[gap]).any():
            continue
        beside = np.logical_or.reduce([_filled(column) for column in cells[gap + 1 :]])
        within = np.logical_or.reduce([_filled(column) for column in cells[:gap]])
        if not beside.any() or not within.any() or beside[within].all():
            continue
        # Sparse columns with headers belong to the table, unless they fill only its first few rows.
        headed = [name for name, is_named in zip(names[gap:], named[gap:], strict=True) if is_named]
        on_top = 2 * (np.flatnonzero(beside)[-1] + 1) <= within.sum() and beside[: beside.sum() - 1].all()
        if not headed or (on_top and any(headers.SUMMARY.search(key(name)) for name in headed)):
            return gap
    return len(names)


def _ends_with_totals(names: list[str], cells: list[Any], options: Options) -> bool:
    """Whether the last row starts with a word for a total, and holds no history."""
    last = [label(np.asarray(column[-1:], dtype=object)[0]) for column in cells]
    histories = headers.candidates(names, "ch", options.columns)
    if any(name in histories and re.match(r"'?[\d.+-]", cell) for name, cell in zip(names, last, strict=True)):
        return False
    return len(cells[0]) > 1 and key(next(filter(None, last), "")) in ("total", "totals", "sum", "grandtotal")


def _table(
    form: str,
    names: list[str],
    cells: list[Any],
    origin: Origin,
    options: Options,
    semicolons: bool,
    workbook: bool = False,
) -> Table:
    if not len(cells[0]):
        raise origin.error("there are no rows under the headers.")
    if (edge := _right_edge(names, cells)) < len(names):
        options.notes.append(f"Skipped the cells beside the table, beyond the empty column {edge + 1}.")
        filled = np.flatnonzero(np.logical_or.reduce([_filled(column) for column in cells[:edge]]))
        names = names[:edge]
        cells = [np.asarray(column, dtype=object)[filled] for column in cells[:edge]]
        origin = origin.take(filled)
    if _ends_with_totals(names, cells, options):
        options.notes.append(f"Skipped the totals in {origin.place(len(cells[0]) - 1)}.")
        cells, origin = [column[:-1] for column in cells], origin.take(np.arange(len(cells[0]) - 1))
    names = plain_headers(names, options) if form == "headed" else [unguard(name) for name in names]
    if UNCOMPUTED in names:
        raise origin.error(
            f"the header of column {names.index(UNCOMPUTED) + 1} is a formula with no stored value. {_COMPUTE}"
        )
    names = [name.removeprefix("# ") if name.startswith(f"# {STAMP}") else name for name in names]
    stamps = [name for name in names if name.startswith(STAMP)]
    for stamp in stamps:
        options.adopt(stamp, origin)
    columns, faults = _by_name(names, cells, origin)
    if (loose := _only_in_margins(columns)).size:
        options.notes.append(
            f"Skipped {loose.size} row(s) with nothing under any header, from {origin.place(loose[0])}."
        )
        kept = np.setdiff1d(np.arange(len(cells[0])), loose)
        columns, origin = (
            {name: np.asarray(each, dtype=object)[kept] for name, each in columns.items()},
            origin.take(kept),
        )
    for name, column in columns.items() if workbook else ():
        try:
            _refuse_broken_cells(name, column, origin)
        except JaxtagError as error:
            faults.setdefault(name, str(error))
    histories = headers.candidates(list(columns), "ch", options.columns)
    sample = [
        each.strip()
        for name, column in columns.items()
        if name not in histories and not (stamps and name in options.levels)
        for each in column[:200]
        if isinstance(each, str) and each.count(".") + each.count(",") == 1
    ]
    reader = NumberReader(origin, options.decimal, decimal_shown(sample), semicolons)
    return Table(form, columns, len(cells[0]) - loose.size, origin, reader, options, faults)


def _by_name(names: list[str], cells: list[Any], origin: Origin) -> tuple[dict[str, Any], dict[str, str]]:
    """The columns under distinct names, and an error for each name that two different columns have."""
    columns: dict[str, Any] = {}
    faults = {}
    for position, (name, column) in enumerate(zip(names, cells, strict=True)):
        if name.startswith(STAMP):
            continue
        if _NO_NAME.fullmatch(name):
            if not any(map(label, column)):
                continue
            name = f"(column {position + 1})" if columns else ROW_NAMES
        if name not in columns:
            columns[name] = column
        elif headers.series([name]) or list(map(label, column)) != list(map(label, columns[name])):
            faults[name] = str(origin.error(f"two columns are called '{name}'. Rename or delete one."))
    return columns, faults


def _only_in_margins(columns: dict[str, Any]) -> np.ndarray:
    """The rows that hold nothing but a remark beside the table."""
    named = [column for name, column in columns.items() if not is_unnamed(name)]
    if len(named) == len(columns):
        return np.arange(0)
    blank = ~np.logical_or.reduce([_filled(column) for column in named])
    return np.arange(0) if blank.all() else np.flatnonzero(blank)


def _refuse_broken_cells(name: str, column: Any, origin: Origin) -> None:
    index, labels = distinct(column)
    uncomputed = flags(labels, UNCOMPUTED.__eq__)[index]
    origin.refuse(
        [
            (uncomputed, f"'{name}' holds a formula with no stored value", _COMPUTE),
            (
                flags(labels, SPREADSHEET_ERROR.fullmatch)[index] & ~uncomputed,
                f"'{name}' holds the error of a formula",
                "Repair the formula, or type the value. Format a cell as text before typing a mark state such as ++.",
            ),
        ],
        lambda row: "(a formula)" if uncomputed[row] else labels[index[row]],
    )
