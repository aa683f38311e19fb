"""Dates in their usual spellings. Nothing is guessed: an open order of day and month is refused."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxtag.data.labels import DASHES, MISSING, distinct, flags
from jaxtag.data.origin import Origin
from jaxtag.files.options import EPOCH, Options
from jaxtag.files.tables.table import Table

_MONTHS = "january february march april may june july august september october november december"
_CLOCK = re.compile(
    r"(?:[ t:]|, )\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]\.?m\.?)? ?(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/. ] ?(\d\d?)[-/. ] ?(\d\d?)\.?|(\d\d)(\d\d))")
_YEAR_LAST = re.compile(r"(\d\d?)[-/. ] ?(\d\d?)[-/. ] ?(\d{4}|\d\d)")
_SERIAL = re.compile(r"([1-7]\d{4})(?:[.,]\d+)?")  # days since an epoch, as a spreadsheet keeps dates
_DAY = re.compile(r"[-−]?\d{1,4}(?:[.,]\d+)?")
_OR_YEARS = "Write it as 2020-04-30. If the column holds years, call it 'year'."
_NO_DATE: np.datetime64 = np.datetime64("NaT", "D")


def month_number(text: str) -> int | None:
    """A month from its number, its English name, or the start of that."""
    word = text.lower().rstrip(".")
    if re.fullmatch(r"\d\d?", word):
        return int(word)
    return next(
        (number for number, name in enumerate(_MONTHS.split(), 1) if len(word) > 2 and name.startswith(word)), None
    )


def make_date(year: int, month: int | None, day: int) -> np.datetime64:
    """A day, or NaT if the calendar has none such. A year of two digits is the latest that is not in the future."""
    if year < 100:
        now = dt.date.today().year
        year = now - (now - year) % 100
    try:
        return np.datetime64(dt.date(year, month or 0, day), "D")
    except (ValueError, OverflowError):
        return _NO_DATE


def _readings(text: str, epoch: np.datetime64 = EPOCH) -> tuple[np.datetime64, np.datetime64]:
    """The date if the day comes before the month, and if it comes after."""
    if match := _YEAR_LAST.fullmatch(text):
        one, other, year = map(int, match.groups())
        return make_date(year, other, one), make_date(year, one, other)
    date = _NO_DATE
    if match := _YEAR_FIRST.fullmatch(text):
        date = make_date(*(int(part) for part in match.groups() if part))
    elif match := _SERIAL.fullmatch(text):
        date = epoch + np.timedelta64(int(match[1]), "D")
    else:
        words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=\d)(?:st|nd|rd|th)\b|\bof\b", "", text))
        numbers = re.findall(r"\d+", text)
        if len(words) == 1 and len(numbers) == 2:
            day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
            if len(year) in (2, 4) and len(day) <= 2:
                date = make_date(int(year), month_number(words[0]), int(day))
    return date, date


def _without_clock(text: str) -> str:
    text = " ".join(text[:80].lower().translate(DASHES).lstrip("'").split())
    return _WEEKDAY.sub("", _CLOCK.sub("", text))


def parse_dates(values: Any, origin: Origin, options: Options, remedy: str = _OR_YEARS) -> np.ndarray:
    """A day, as datetime64[D], for each cell."""
    day_first = options.day_first
    if getattr(values, "dtype", np.dtype(object)).kind == "M":
        values = values.dt.floor("D") if values.dt.tz is None else values.dt.tz_localize(None).dt.floor("D")
    cell, labels = distinct(values)
    day, texts = distinct([_without_clock(each) for each in labels])
    index = day[cell]
    european, american = np.array([_readings(text, options.epoch) for text in texts], dtype="datetime64[D]").T
    only_european, only_american = ~np.isnat(european) & np.isnat(american), np.isnat(european) & ~np.isnat(american)
    missing = flags(labels, MISSING.__contains__)[cell]
    problems = [
        (missing, "the date is missing", "Fill it in, or delete the row."),
        (
            (np.isnat(european) & np.isnat(american))[index] & ~missing,
            "this is not a date",
            remedy,
        ),
    ]
    option, stated = "day_first=True or day_first=False", day_first is not None
    if day_first is None and not only_european.any() and not only_american.any():
        problems.append(
            (
                (~np.isnat(european) & (european != american))[index],
                "these dates are ambiguous: either the day or the month may come first",
                f"Say which with {option}, or write the dates as 2020-04-30.",
            )
        )
    if day_first is None:
        day_first = bool(only_european[index].sum() >= only_american[index].sum())
    order = "the day" if day_first else "the month"
    problems.append(
        (
            (only_american if day_first else only_european)[index],
            f"the dates are read with {order} first, but this one cannot be",
            "Write all the dates in one order" + ("." if stated else f", and say which with {option}."),
        )
    )
    origin.refuse(problems, lambda row: labels[cell[row]])
    dates = european if day_first else american
    if day_first and not stated and _may_start_with_the_year(texts, dates):
        raise origin.error(
            f"dates such as {labels[0]} span {np.ptp(dates).astype(int) // 365} years if the day comes first, and far "
            "fewer if the year does. Write them as 2020-04-30, or confirm that the day comes first with day_first=True."
        )
    return dates[index]


def _may_start_with_the_year(texts: Sequence[str], dates: np.ndarray) -> bool:
    """Read with the day first, 21/05/14 and its like scatter over thirty years or a century."""
    parts = [re.fullmatch(r"(\d\d)[-/. ](\d\d?)[-/. ](\d\d)", text) for text in texts]
    if len(texts) < 5 or not all(parts):
        return False
    other = np.array([make_date(*map(int, each.groups())) for each in parts if each], dtype="datetime64[D]")
    return not np.isnat(other).any() and bool(1.5 * np.ptp(other).astype(int) < np.ptp(dates).astype(int) - 3650)


def days_or_dates(table: Table, roles: Sequence[str]) -> np.ndarray:
    """Take the columns of some roles, [roles, rows]: as numbers if they count days, or else as datetime64[D]."""
    names = [table.find(role) for role in roles]
    for role, name in zip(roles, names, strict=True):
        if name is None:
            raise table.origin.error(f'there is no column \'{role}\'. Name it with columns={{"{role}": "MyColumn"}}.')
    columns = {name: table.pop(name) for name in names if name}
    if len(columns) < len(roles):
        raise table.origin.error(f"{' and '.join(roles)} need a column each.")
    cells = [distinct(column) for column in columns.values()]
    # Those without a last day are often the survivors, so deleting their rows is no remedy.
    remedy = "Fill it in. For an animal or a nest that was still alive, give the last day on which that was known."
    table.origin.refuse(
        [
            (flags(labels, MISSING.__contains__)[index], f"'{name}' is missing", remedy)
            for name, (index, labels) in zip(columns, cells, strict=True)
        ],
        lambda row: ", ".join(labels[index[row]] or "(empty)" for index, labels in cells),
    )
    numbered = np.concatenate([flags(labels, _DAY.fullmatch)[index] for index, labels in cells])
    if numbered.mean() >= 0.5:
        return np.array([table.numbers.require(column, f"'{name}'") for name, column in columns.items()])
    # Read together, the columns settle one another's order of day and month.
    texts = np.concatenate([np.array(labels, dtype=object)[index] for index, labels in cells])
    origin = table.origin.take(np.tile(np.arange(table.rows), len(roles)))
    return parse_dates(texts, origin, table.options, "Write it as 2020-04-30.").reshape(len(roles), -1)


def day_of_year(text: Any, origin: Origin) -> tuple[int, int]:
    """The month and day of a spelling such as 07-01 (month first, as in ISO dates) or 1 July."""
    if isinstance(text, str):
        numeric = re.fullmatch(r"\d\d?-\d\d?", text.strip())
        date = _readings(f"2000-{text.strip()}" if numeric else f"{text.lower()} 2000")[0]
        if not np.isnat(date) and (numeric or re.search("[A-Za-z]", text)):
            return int(str(date)[5:7]), int(str(date)[8:])
    raise origin.error(f'season takes days such as "07-01" (month, then day) or "1 July", not {text!r}.')
