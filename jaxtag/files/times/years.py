"""Columns that give years or dates, as the years of a study."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxtag.data.labels import MISSING, distinct, flags, key, label
from jaxtag.files.tables import headers
from jaxtag.files.tables.dates import month_number, parse_dates
from jaxtag.files.tables.table import Table
from jaxtag.files.times.seasons import Season, calendar_years

_NONE = MISSING | {"0", "-", "–", ".", "none", "None"}


class When(NamedTuple):
    """The time in each row."""

    year: np.ndarray  # float: the year in which its season opened; NaN where the cell is empty
    dates: np.ndarray | None  # if the column has them
    cells: np.ndarray  # as written
    has_days: bool  # whether the dates were written whole, and not put together from a year and a month


def filled(column: object) -> np.ndarray:
    """Which cells hold a time. Some write 0 or a dash for a tag that never came back."""
    index, labels = distinct(column)
    return ~flags(labels, _NONE.__contains__)[index]


def take_times(table: Table, names: Sequence[str], season: Season) -> list[When]:
    """Take some columns, each of years or of dates. A year takes any month and day that stand beside it."""
    cells = {}
    for name in names:
        index, labels = distinct(table.pop(name))
        cells[name] = np.array(["" if each in _NONE else each for each in labels], dtype=object)[index]
    rows = {name: np.flatnonzero(cells[name] != "") for name in names}
    years = {name: headers.years(cells[name]) for name in names}
    dated = [name for name in names if np.isfinite(years[name]).sum() < len(rows[name]) / 2]
    dates = {name: np.full(table.rows, "NaT", dtype="datetime64[D]") for name in dated}
    if dated:
        # Read together, the columns settle one another's order of day and month.
        origin = table.origin.take(np.concatenate([rows[name] for name in dated]))
        texts = np.concatenate([cells[name][rows[name]] for name in dated])
        parsed = parse_dates(texts, origin, table.options, "Write it as 2020-04-30, or write years throughout.")
        for name, part in zip(dated, np.split(parsed, np.cumsum([len(rows[name]) for name in dated])), strict=False):
            dates[name][rows[name]] = part
    for name in names:
        if name not in dated:
            remedy = "Write it as 2020, or 2020-21 for a season, or write dates throughout."
            problem = (np.isnan(years[name]) & (cells[name] != ""), f"'{name}' is not a year", remedy)
            table.origin.refuse([problem], cells[name].__getitem__)
            if (joined := _with_months(table, name, years[name], season)) is not None:
                dates[name] = joined
        if name in dates:
            years[name] = np.full(table.rows, np.nan)
            years[name][rows[name]] = season.year_of(dates[name][rows[name]])
    return [When(years[name], dates.get(name), cells[name], name in dated) for name in names]


def check_years_beside(table: Table, role: str, when: When) -> None:
    """Take the other columns of a role, such as the year beside a date. They must tell the same story."""
    if role not in table.options.columns:
        for name in table.all_candidates(role):
            _check_year(table, role, name, when)


def _check_year(table: Table, role: str, name: str, when: When) -> None:
    given = np.where(filled(table.columns[name]), headers.years(table.columns[name]), np.nan)
    if not (given >= 1000).any():
        return
    del table.columns[name]
    differs = np.isfinite(given) & (given != when.year)
    remedy = f'Make them agree, or go by that column with columns={{"{role}": "{name}"}}.'
    if when.dates is not None:
        differs &= np.isnan(when.year) | (given != calendar_years(when.dates))
        remedy += ' If it counts years from another day, give that day, as in season="07-01".' * (
            table.options.season is None
        )
    table.origin.refuse(
        [(differs, f"'{name}' gives another year for the {role}", remedy)],
        lambda row: f"{when.cells[row] or '(empty)'} in {label(given[row])}",
    )


def _with_months(table: Table, name: str, year: np.ndarray, season: Season) -> np.ndarray | None:
    """Dates from columns such as R_Year, R_Month and R_Day. Only the month matters, unless the year opens within it."""
    stem = key(name).replace("yr", "year")
    beside = {key(each): each for each in table.columns}
    month_name, day_name = (beside.get(stem.replace("year", part)) for part in ("month", "day"))
    if "year" not in stem or month_name is None or not (year >= 1000).any():
        return None
    index, labels = distinct(table.pop(month_name))
    month = np.array([month_number(each) or 0 for each in labels])[index]
    day = np.zeros(table.rows) if day_name is None else np.nan_to_num(headers.years(table.pop(day_name)))
    known = np.isfinite(year)
    is_day = (day >= 1) & (day <= 31)
    in_doubt = (month == season.start[0]) & (season.start[1] > 1) & ~is_day
    remedy = f"Fill it in. To go by the years alone, delete the column '{month_name}'."
    table.origin.refuse(
        [
            (known & ((month < 1) | (month > 12)), f"'{month_name}' is not a month", remedy),
            (known & in_doubt, f"the day is unknown, and the year opens within this month, on {season}", remedy),
        ],
        lambda row: f"{label(year[row])}, month {labels[index[row]] or '(empty)'}",
    )
    months = (12 * (np.nan_to_num(year) - 1970) + month - 1).astype(int).astype("datetime64[M]")
    last_days = (months + np.timedelta64(1, "M")).astype("datetime64[D]") - np.timedelta64(1, "D")
    into_month = np.where(is_day, day - 1, 14).astype(int).astype("timedelta64[D]")
    dates = np.minimum(months.astype("datetime64[D]") + into_month, last_days)
    return np.where(known, dates, np.datetime64("NaT", "D"))
