"""Placing field records in occasions: by year, by season, by day, or by given ranges of dates."""

import re

import numpy as np

from jaxtag.data.labels import distinct, flags, key, label
from jaxtag.files.checks.dates import check_stray_days
from jaxtag.files.tables.dates import make_date, month_number, parse_dates
from jaxtag.files.tables.headers import OF_RELEASE, years
from jaxtag.files.tables.table import Table
from jaxtag.files.times.placed import Placed
from jaxtag.files.times.seasons import Season, calendar_years, check_whole, stated_season
from jaxtag.files.times.spacing import check_spacing
from jaxtag.files.times.steps import DAY, stated_periods, step_of

_ONE_SEASON = 183  # days


def place(table: Table, captured: np.ndarray) -> Placed:
    """Take the columns that say when, and give every record its occasion. `captured` marks the captures."""
    options = table.options
    stated = options.calendar(table.origin)
    dates = dates_of(table)
    if dates is None:
        if stated:
            raise table.origin.error(
                f"{stated} needs dates, but the records have only years. Leave it out, or add a column 'date'."
            )
        column = table.take("year") if table.find("year") is not None else table.take("session")
        year = years(column)
        remedy = "Write it as 2020, or 2020-21 for a season. If the column holds dates, call it 'date'."
        shown = np.asarray(column, dtype=object)
        table.origin.refuse([(np.isnan(year), "this is not a year", remedy)], lambda row: label(shown[row]))
        return _by_year(table, year.astype(int), shown)
    is_brief = np.ptp(dates).astype(int) < _ONE_SEASON or not np.ptp(calendar_years(dates))
    if stated == "step" or (is_brief and captured.all() and not stated and options.begin_time is None):
        return _by_day(table, dates, captured)
    if stated == "periods":
        return _by_periods(table, dates)
    season = stated_season(table) or Season()
    check_whole(table, season, dates[captured])
    placed = _by_year(table, season.year_of(dates), dates)
    return placed._replace(within=season.holds(dates), order=dates.astype(int), season=season)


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
        # The year in which an animal was marked is not that of its later records.
        if check_years and (name := table.find("year")) is not None and not OF_RELEASE.match(key(name)):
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
        differs = np.isfinite(given) & (given != calendar_years(dates))
        advice = f'pass columns={{"year": "{name}"}}'
        if table.options.columns.get("year"):
            advice = "leave the date out of columns"
        remedy = f'To take the occasions from it, {advice}. Otherwise give season="07-01" or periods.'
        problem = (differs, f"'{name}' is not the year of the date", remedy)
        table.origin.refuse([problem], lambda row: f"{dates[row]} in {label(given[row])}")


def _by_year(table: Table, year: np.ndarray, texts: np.ndarray) -> Placed:
    """Every year from the first to the last is an occasion."""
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
    return Placed(year - first, np.ones(len(year), dtype=bool), year, count, first, texts)


def _by_day(table: Table, dates: np.ndarray, captured: np.ndarray) -> Placed:
    origin, options = table.origin, table.options
    if (options.step is not None and step_of(options.step) != DAY) or not captured.all():
        raise origin.error(
            "in field records, a step is one day, and is for captures alone. Give periods in its place. If the "
            "records are checks of animals that were followed, write alive or dead in a column 'fate'."
        )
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
    return Placed(occasion, captured, dates.astype(int), len(days), 1, dates, intervals, unit="days")


def _by_periods(table: Table, dates: np.ndarray) -> Placed:
    origin = table.origin
    starts, ends = stated_periods(table)
    origin.check_size(occasions=len(starts))
    steps = np.diff(starts).astype(int)
    # The interval after the last occasion is taken to be as long as the one before it.
    closing = max(ends[-1], starts[-1] + np.timedelta64(max(steps[-1] - 1, 365 * (steps[-1] in (365, 366))), "D"))
    outside = (dates < starts[0]) | (dates > closing)
    remedy = "Add or widen a period, or delete the record."
    origin.refuse([(outside, f"a record lies outside the study, {starts[0]} to {closing}", remedy)], dates.__getitem__)
    check_spacing(table, "periods", starts, np.ones(len(steps)))
    occasion = np.searchsorted(starts, dates, side="right") - 1
    year = calendar_years(starts)
    begin_time = year[0] if (np.diff(year) == 1).all() else 1
    return Placed(occasion, dates <= ends[occasion], dates.astype(int), len(starts), begin_time, dates, unit="periods")
