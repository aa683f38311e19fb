"""Placing field records in occasions: by year, by season, by day, or by given ranges of dates."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxtag.data.labels import distinct, flags, key, label
from jaxtag.data.origin import Origin
from jaxtag.files.checks.dates import check_season, check_stray_days
from jaxtag.files.options import Options
from jaxtag.files.tables.dates import day_of_year, make_date, month_number, parse_dates
from jaxtag.files.tables.headers import years
from jaxtag.files.tables.table import Table

_ONE_SEASON = 183  # days


class Placed(NamedTuple):
    """When each record was made."""

    occasion: np.ndarray  # int [records]: the last occasion that opened on or before it
    within: np.ndarray  # bool [records]: during that occasion, not in the gap after it
    order: np.ndarray  # int [records]: the day, or the occasion when no date is known
    occasions: int
    begin_time: float
    texts: np.ndarray  # the date or year as it is shown in a message
    calendar_day: np.ndarray | None = None  # 100 × month + day, when dates were cut into years
    intervals: list[float] | None = None  # when there are sessions, or days
    opening: int = 101  # the `calendar_day` on which each year opens


def place(table: Table, captured: np.ndarray) -> Placed:
    """Take the columns that say when, and give every record its occasion. `captured` marks the captures."""
    origin, options = table.origin, table.options
    stated = [name for name in ("season", "periods", "step") if getattr(options, name) is not None]
    if len(stated) > 1:
        raise origin.error(f"{stated[0]} and {stated[1]} both define the occasions. Give one of them.")
    dates = dates_of(table)
    if dates is None:
        if stated:
            raise origin.error('season, periods and step need dates. Name their column with columns={"date": "..."}.')
        column = table.take("year") if table.find("year") is not None else table.take("session")
        year = years(column)
        remedy = "Write it as 2020, or 2020-21 for a season. If the column holds dates, call it 'date'."
        shown = np.asarray(column, dtype=object)
        origin.refuse([(np.isnan(year), "this is not a year", remedy)], lambda row: label(shown[row]))
        year = year.astype(int)
        return _by_year(table, year, np.ones(table.rows, dtype=bool), year, shown)
    if options.periods is not None:
        return _by_periods(table, dates)
    is_brief = np.ptp(dates).astype(int) < _ONE_SEASON or not np.ptp(dates.astype("datetime64[Y]"))
    if options.step is not None or (is_brief and captured.all() and not stated and options.begin_time is None):
        return _by_day(table, dates, captured)

    season = ["01-01"] if options.season is None else options.season
    season = season.split(",") if isinstance(season, str) else season
    if not isinstance(season, list | tuple) or len(season) not in (1, 2):
        raise origin.error('season is the day on which each year starts, "07-01", or a pair: ("11-01", "02-28").')
    start, *end = (100 * month + day for month, day in (day_of_year(each, origin) for each in season))
    if not end:  # with an end, a capture outside the season is refused
        check_season(table, divmod(start, 100), dates[captured])
    months = dates.astype("datetime64[M]")
    day = 100 * (months.astype(int) % 12 + 1) + (dates - months).astype(int) + 1
    year = dates.astype("datetime64[Y]").astype(int) + 1970 - (day < start)
    last = 229 if end == [228] and start != 229 else end[0] if end else start - 1  # the end of February, in any year
    placed = _by_year(table, year, (day - start) % 1300 <= (last - start) % 1300, dates.astype(int), dates)
    return placed._replace(calendar_day=day, opening=start)


def dates_of(table: Table, check_years: bool = True) -> np.ndarray | None:
    """Take the date of each record, from one column or three."""
    chosen = table.options.columns
    if table.find("date") is not None and not (chosen.get("year") and not chosen.get("date") and not chosen.get("day")):
        written = flags(
            (cells := distinct(table.columns[table.candidates("date")[0]]))[1], lambda each: re.search(r"\d", each)
        )
        if "date" not in chosen and table.candidates("year") and written[cells[0]].mean() < 0.5:
            table.options.notes.append("The column of dates is mostly without dates, so the years give the occasions.")
            return None
        column = table.take("date")
        if all(re.fullmatch(r"\d{4}", each) for each in distinct(column)[1]):
            table.columns["year"] = column
            return None
        dates = parse_dates(column, table.origin, table.options)
        if check_years and (name := table.find("year")) is not None:
            _check_years(table, name, dates)
        return dates
    if any(table.find(role) is None for role in ("year", "month", "day")):
        return None
    parts = [distinct(table.take(role)) for role in ("year", "month", "day")]
    triples, index = np.unique(np.column_stack([each for each, _ in parts]), axis=0, return_inverse=True)
    texts = [[labels[each] for each, (_, labels) in zip(triple, parts, strict=True)] for triple in triples]
    dates = np.array(
        [
            make_date(int(year), month_number(month), int(day))
            if re.fullmatch(r"\d{2,4} \d\d?", f"{year} {day}")
            else "NaT"
            for year, month, day in texts
        ],
        dtype="datetime64[D]",
    )[index.ravel()]
    remedy = 'Correct them, or to go by the year alone pass columns={"day": None}.'
    problem = (np.isnat(dates), "the year, month and day are not a date", remedy)
    table.origin.refuse([problem], lambda row: " ".join(texts[index.ravel()[row]]))
    return dates


def _check_years(table: Table, name: str, dates: np.ndarray) -> None:
    """A year beside the date that is not its calendar year is a field season, which the user means to be followed."""
    given = years(table.columns.pop(name))
    if table.options.season is None and table.options.periods is None:
        differs = np.isfinite(given) & (given != dates.astype("datetime64[Y]").astype(int) + 1970)
        remedy = f'Take the occasions from it with columns={{"year": "{name}"}}, or give season="07-01" or periods.'
        problem = (differs, f"'{name}' is not the year of the date", remedy)
        table.origin.refuse([problem], lambda row: f"{dates[row]} in {label(given[row])}")


def _by_year(table: Table, year: np.ndarray, within: np.ndarray, order: np.ndarray, texts: np.ndarray) -> Placed:
    origin, options = table.origin, table.options
    first = int(year.min())
    wanted = label(options.begin_time)
    if first >= 1000 and re.fullmatch(r"[12]\d{3}", wanted):
        first = int(wanted)
        remedy = "Give an earlier begin_time, or leave it out."
        origin.refuse([(year < first, f"a record is from before begin_time, {first}", remedy)], texts.__getitem__)
    present = np.unique(year)
    if len(present) > 1 and np.diff(present).max() > 100:
        stray = year <= present[np.diff(present).argmax()]
        stray = stray if stray.mean() <= 0.5 else ~stray
        problem = (stray, "a record is more than a century away from the others", "Correct its year.")
        origin.refuse([problem], texts.__getitem__)
    count = int(year.max()) - first + 1
    origin.check_size(occasions=count)
    empty = np.setdiff1d(np.arange(first, first + count), present)
    if empty.size:
        options.warn(
            origin,
            f"there is no record in {', '.join(map(str, empty[:8]))}{', ...' if empty.size > 8 else ''}. Such a year "
            "stays an occasion, on which p should be fixed at 0 if nobody looked. Otherwise a year may be mistyped.",
        )
    return Placed(year - first, within, order, count, first, texts)


def _by_day(table: Table, dates: np.ndarray, captured: np.ndarray) -> Placed:
    origin, options = table.origin, table.options
    if options.step is not None and key(options.step) not in ("day", "days", "daily", "1"):
        raise origin.error(f'for field records, step can only be "day", not {options.step!r}. For weeks, give periods.')
    if not captured.all():
        raise origin.error('step="day" is for captures alone. With deaths or resightings, give periods.')
    days, occasion = np.unique(dates, return_inverse=True)
    origin.check_size(occasions=len(days))
    message = f"each of the {len(days)} days with a record, from {days[0]} to {days[-1]}, is an occasion"
    if options.step is not None:
        options.notes.append(f"E{message[1:]}. Any survival is for one day.")
    elif len(days) > 1:
        options.warn(
            origin,
            f"the records are from one field season, so {message}, and any survival is for one day. Confirm that with "
            'step="day", or pool the days with periods.',
        )
    check_stray_days(table, dates, np.zeros(len(dates), dtype=int))
    intervals = np.diff(days).astype(float).tolist() if options.intervals is None else None
    return Placed(occasion, captured, dates.astype(int), len(days), 1, dates, None, intervals)


def _by_periods(table: Table, dates: np.ndarray) -> Placed:
    origin, options = table.origin, table.options
    starts, ends = _ranges(options.periods, origin, options)
    origin.check_size(occasions=len(starts))
    steps = np.diff(starts).astype(int)
    # The interval after the last occasion is taken to be as long as the one before it.
    closing = max(ends[-1], starts[-1] + np.timedelta64(max(steps[-1] - 1, 365 * (steps[-1] in (365, 366))), "D"))
    outside = (dates < starts[0]) | (dates > closing)
    remedy = "Add or widen a period, or delete the record."
    origin.refuse([(outside, f"a record lies outside the study, {starts[0]} to {closing}", remedy)], dates.__getitem__)
    if options.intervals is None and steps.max() > 1.15 * steps.min():
        lengths = np.round(steps / 365.25, 3).tolist()
        options.warn(
            origin,
            "the periods are unevenly spaced, but each interval counts as 1. For survival per year, give intervals; "
            f"from start to start they are {lengths[:20]}.",
        )
    occasion = np.searchsorted(starts, dates, side="right") - 1
    year = starts.astype("datetime64[Y]").astype(int) + 1970
    begin_time = year[0] if (np.diff(year) == 1).all() else 1
    return Placed(occasion, dates <= ends[occasion], dates.astype(int), len(starts), begin_time, dates)


def _ranges(periods: Any, origin: Origin, options: Options) -> tuple[np.ndarray, np.ndarray]:
    periods = periods.to_numpy() if hasattr(periods, "to_numpy") else periods
    periods = periods.split(",") if isinstance(periods, str) else periods
    try:
        pairs = [each.split("..") if isinstance(each, str) else list(each) for each in periods]
    except TypeError:
        pairs = []
    if isinstance(periods, Mapping) or len(pairs) < 2 or any(len(pair) != 2 for pair in pairs):
        raise origin.error(
            "periods needs the first and last date of two or more occasions, as in "
            '[("2020-05-01", "2020-06-30"), ("2021-05-01", "2021-06-30")].'
        )
    where = Origin(origin.source, np.repeat(np.arange(len(pairs)) + 1, 2), "period")
    starts, ends = parse_dates([each for pair in pairs for each in pair], where, options).reshape(-1, 2).T
    wrong = (ends < starts) | np.append(False, starts[1:] <= ends[:-1])
    problem = (wrong, "a period ends before it starts, or overlaps the one before", "List the periods in order.")
    Origin(origin.source, unit="period").refuse([problem], lambda row: f"{starts[row]} to {ends[row]}")
    return starts, ends
