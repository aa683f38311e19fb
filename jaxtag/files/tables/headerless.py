"""Histories without a row of headers, which are given the headers that their columns call for."""

import re
from collections.abc import Mapping, Sequence

from jaxtag.data.covariates import group_table
from jaxtag.data.origin import Origin, shorten
from jaxtag.files.options import Options

_NUMBER = re.compile(r"[-+−]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?|NA|")
_WHOLE = re.compile(r"[-−]?\d+(?:\.0+)?")

Cells = Sequence[Sequence[str]]


def holds_histories(rows: Cells) -> bool:
    """Whether the first rows of a table, the very first included, hold histories."""
    columns = _columns(rows)
    return _history_column(columns) is not None or _binary_columns(columns) > 2


def headers_for(rows: Cells, origin: Origin, options: Options) -> list[str]:
    """A header for each column of rows that `holds_histories`."""
    columns = _columns(rows)
    position = _history_column(columns)
    if position is not None:
        front, histories = ["id"] * position + ["ch"], columns[position]
        options.columns = {**options.columns, "ch": "ch"}
    else:
        width = min(_binary_columns(columns), len(columns) - len(options.covariates or ()))
        front = [f"occasion {number}" for number in range(1, width + 1)]
        histories = ["".join(row) for row in zip(*columns[:width], strict=True)]
        options.columns = {**options.columns, "occasions": front}
        options.warn(
            origin,
            f"there are no headers, and the first {width} columns are taken for the occasions. If one of them is a "
            "frequency or a covariate, add a row of headers such as y1, y2, y3, freq.",
        )
    named = options.covariates or []
    if len(front) + len(named) > len(columns):
        raise origin.error(
            f"there are no headers, and covariates names {len(named)} columns, but only {len(columns) - len(front)} "
            "follow the history. Name each of those, after any frequencies."
        )
    rest = _middle(columns[len(front) : len(columns) - len(named)], len(front), histories, origin, options)
    names = [*front, *rest, *named]
    options.notes.append(f"There are no headers, so the columns are read as: {shorten(', '.join(names), 200)}.")
    return names


def _columns(rows: Cells) -> list[list[str]]:
    filled = [[cell.strip() for cell in row] for row in rows if "".join(row).strip()]
    columns = (
        [[row[position] if position < len(row) else "" for row in filled] for position in range(len(filled[0]))]
        if filled
        else []
    )
    while columns and not any(columns[-1]):
        columns.pop()
    return columns


def _history_column(columns: list[list[str]]) -> int | None:
    """Histories come first, or after the animal's name."""
    for pattern, reach in ((r"[01.]{3,}", 2), (r"[0-4.]{2,}|[0-2.A-Z]{3,}", 1)):
        for position, column in enumerate(columns[:reach]):
            cells = [cell.removeprefix("'") for cell in column]
            # Most are enough, so that a faulty row gets its own error.
            fitting = [cell for cell in cells if re.fullmatch(pattern, cell)]
            alike = sum(len(cell) == len(cells[0]) for cell in fitting) > 0.8 * len(cells)
            numbers = all(re.fullmatch(r"(?:19|20)\d\d|[1-9]\d?\.\d+", cell) for cell in cells)
            a_word = cells[0].isalpha() and not set(cells[0]) <= set("".join(cells[1:]))
            if alike and fitting[0] == cells[0] and "0" in "".join(fitting) and not numbers and not a_word:
                return position
    return None


def _binary_columns(columns: list[list[str]]) -> int:
    return next((at for at, column in enumerate(columns) if not set(column) <= {"0", "1", "."}), len(columns))


def _middle(columns: list[list[str]], before: int, histories: list[str], origin: Origin, options: Options) -> list[str]:
    """The headers between the history and the named covariates. Like R, it calls the third column V3."""
    names = [f"V{before + number}" for number in range(1, len(columns) + 1)]
    numeric = next((at for at, each in enumerate(columns) if not all(map(_NUMBER.fullmatch, each))), len(columns))
    groups = group_table(options.groups, origin) if isinstance(options.groups, Mapping) else None
    if groups is not None and len(groups) == numeric:
        options.frequency_columns = names[:numeric]
        return names
    if groups is not None:
        for name, levels in groups.items():
            holders = [at for at, column in enumerate(columns) if set(column) <= set(levels)]
            if len(holders) == 1:
                names[holders[0]], numeric = name, min(numeric, holders[0])
    if numeric > 1 or (numeric == 1 and not all(map(_WHOLE.fullmatch, columns[0]))):
        raise origin.error(
            f"there are no headers, and it is ambiguous which of the {numeric} number(s) after each history are "
            'frequencies and which are covariates. Name the frequency columns with groups={"sex": ["Male", "Female"]}, '
            'and the columns after them with covariates=["mass"], or add a row of headers such as ch, freq, mass.'
        )
    if numeric and not ("freq" in options.columns and options.columns["freq"] is None):
        names[0] = "freq"
        labels = list(zip(histories, *columns[1:], strict=True))
        repeats = len(set(labels)) < len(labels) and not options.covariates
        if "0" in columns[0] or (repeats and not set(columns[0]) <= {"1", "-1"}):
            advice = "list it before the others" if options.covariates else 'name it with covariates=["mass"]'
            options.warn(
                origin,
                f"there are no headers, and column {before + 1} is taken for the number of animals with each history. "
                f"If it is a covariate, {advice}. If not, add the headers ch and freq.",
            )
    return names
