"""Placing field records in the sessions of a robust design, and in the occasions within each."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxtag.data.labels import MISSING, distinct, flags, key, label
from jaxtag.files.checks.dates import check_stray_days
from jaxtag.files.forms.calendar import dates_of
from jaxtag.files.tables.dates import month_number
from jaxtag.files.tables.headers import TRIP, has_visits_alone, years
from jaxtag.files.tables.table import Table
from jaxtag.files.times.placed import Placed
from jaxtag.files.times.seasons import calendar_years
from jaxtag.files.times.spacing import are_even, check_spacing, keep_time, steps_of_codes, warn_of_codes


def place_in_sessions(table: Table) -> Placed | None:
    """Take the columns of the session and of the date or visit within it. None if the table has no such sessions."""
    options, origin = table.options, table.origin
    stated = options.columns.get("session") is not None
    by_dates = options.calendar(origin) is not None
    by_calendar = by_dates or options.columns.get("year") is not None
    name = (table.find("session") or _trip_column(table)) if stated or not by_calendar else None
    if name is None:
        return None
    if stated and by_dates:
        raise origin.error("the sessions define the occasions. Leave out season, periods and step.")

    # Work on a copy, since the column may turn out to be something else.
    rest = replace(table, columns=dict(table.columns))
    column = rest.columns[name] = rest.pop(name)
    year = next((years(rest.columns[each]) for each in rest.candidates("year") if key(each) != "occasion"), None)
    if key(name) == "year" and all(rest.candidates(role) for role in ("month", "day")):
        rest.options = replace(options, columns={})
    dates = dates_of(rest, check_years=False)
    rest.columns.pop(name, None)
    visit_name = rest.find("visit")
    if dates is None and visit_name is None:
        if stated:
            raise origin.error('sessions need the date or the visit of each record: columns={"visit": "Night"}.')
        return None
    index, labels = distinct(column)
    blank = flags(labels, MISSING.__contains__)[index]
    if not stated and blank.mean() > 0.5:
        return None
    origin.refuse([(blank, "the session is missing", "Fill it in, or delete the row.")], lambda row: labels[index[row]])

    ordered = _in_order(table, name, index, labels, year, dates)
    if ordered is None:
        return None
    session, numbers = ordered
    if visit_name is None:
        assert dates is not None
        within = pd.Series(dates.astype(int)).groupby(session).rank(method="dense").to_numpy(dtype=int) - 1
        options.notes.append("Each day with a record is an occasion. To keep a day without any, number the visits.")
        check_stray_days(table, dates, session)
    else:
        within = _visits(rest, visit_name, session)
    sizes = pd.Series(within).groupby(session).max().to_numpy() + 1
    origin.check_size(occasions=int(sizes.sum()))
    occasion = np.append(0, np.cumsum(sizes))[session] + within
    for each in rest.candidates("year"):
        del rest.columns[each]
    table.columns = rest.columns
    message = f"'{name}' gives {len(sizes)} sessions, of {', '.join(map(str, sizes[:30]))} occasions."
    if stated or sizes.max() > 1:
        options.notes.append(message)
    else:
        options.warn(origin, f'{message} For yearly occasions instead, pass columns={{"session": None}}.')
    texts = (
        dates if dates is not None else np.char.add(np.array(labels)[index], np.char.add("/", (within + 1).astype(str)))
    )
    placed = Placed(occasion, np.ones(table.rows, dtype=bool), occasion, int(sizes.sum()), 1, texts, unit="sessions")
    if len(sizes) == 1:
        return placed  # a closed population
    between = options.intervals
    if between is None:
        known = _months(table, year, session) if dates is None else dates
        between = _between(table, numbers, session, year, known, anew=len(sizes) > len(labels))
    intervals = _with_visits(list(np.ravel(between)), sizes)
    _tell_labels(
        table, [labels[index[(session == each).argmax()]] for each in range(len(sizes))], numbers[0], intervals
    )
    return placed._replace(begin_time=numbers[0], intervals=intervals)


def _trip_column(table: Table) -> str | None:
    """A numbered column such as `period`, where visits are all else that tells the time and their numbers recur."""
    visit = table.candidates("visit")
    other_times = {name for role in ("date", "year", "month") for name in table.candidates(role)} - set(visit)
    if "session" in table.options.columns or not visit or other_times:
        return None
    visits = distinct(table.columns[visit[0]])[0]
    for name in table.columns:
        if TRIP.fullmatch(key(name)) and not table.options.is_covariate(name) and name not in visit:
            index, labels = distinct(table.columns[name])
            if _numbers_in(labels) is not None and pd.Series(index).groupby(visits).nunique().max() > 1:
                return name
    return None


def place_by_visit(table: Table) -> Placed | None:
    """Take the numbered visits to a closed population, if the user names them or the table has no dates."""
    stated = table.options.columns.get("visit") is not None
    if (name := table.find("visit")) is None or not (stated or has_visits_alone(table.candidates)):
        return None
    if table.options.calendar(table.origin):
        raise table.origin.error("the visits define the occasions. Leave out season, periods and step.")
    if any(len(distinct(table.columns[each])[1]) > 1 for each in table.candidates("year")):
        raise table.origin.error(
            "the visits are from several years. To make each year a session, pass "
            f'columns={{"session": "{table.candidates("year")[0]}"}}.'
        )
    texts = np.asarray(table.columns[name], dtype=object)
    occasion = _visits(table, name, np.zeros(table.rows, dtype=int))
    table.origin.check_size(occasions=(count := int(occasion.max()) + 1))
    table.options.notes.append(f"'{name}' numbers the occasions, of which there are {count}.")
    return Placed(occasion, np.ones(table.rows, dtype=bool), occasion, count, 1, texts, unit="visits")


def _tell_labels(table: Table, given: list[str], first: float, intervals: list[float]) -> None:
    """Results label a session by its time, as RMark does, and that need not be its name in the file."""
    try:
        begin = float(first if table.options.begin_time is None else table.options.begin_time)
        times = begin + np.cumsum([0, *(each for each in np.array(intervals, dtype=float) if each)])
    except (TypeError, ValueError):
        return  # refused later, with the remedy
    used = [label(round(each, 6)) for each in times.tolist()]
    if len(used) != len(given) or used == given:
        return
    old_names, new_names = (", ".join(each[:12]) + ", ..." * (len(each) > 12) for each in (given, used))
    message = f"the sessions {old_names} are called {new_names} in formulas and results, after their times."
    if len(set(given)) == len(given) and any(new != old and new in given for new, old in zip(used, given, strict=True)):
        table.options.warn(table.origin, f"{message} To avoid taking one for another, number them so in the file.")
    else:
        table.options.notes.append(f"T{message[1:]}")


def _numbers_in(labels: list[str]) -> np.ndarray | None:
    """The number with which each label ends, if those tell the labels apart."""
    matches = [re.fullmatch(r"\D*(\d{1,6}(?:\.\d+)?)", each) for each in labels]
    numbers = np.array([float(match[1]) for match in matches if match])
    return numbers if len(set(numbers)) == len(labels) else None


def _in_order(
    table: Table, name: str, index: np.ndarray, labels: list[str], year: np.ndarray | None, dates: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray] | None:
    """Each record's session from 0, and the sessions' own numbers if those rise, or else 1, 2, 3."""
    numbers = _numbers_in(labels)
    if dates is None:
        if numbers is None:
            raise table.origin.error(f"the order of the sessions in '{name}' is unknown. Number them, or add dates.")
        if year is not None and np.isfinite(year).all() and pd.Series(year).groupby(index).nunique().max() > 1:
            session = np.unique(np.column_stack([year, numbers[index]]), axis=0, return_inverse=True)[1].ravel()
            return session, np.arange(session.max() + 1) + 1.0
        rising, session = np.unique(numbers[index], return_inverse=True)
        return session, rising

    days = pd.Series(dates.astype(int))
    calendar = np.nan_to_num(calendar_years(dates) if year is None else year).astype(int)
    # Some number the sessions anew each year.
    lengths = days.groupby(index).max() - days.groupby(index).min()
    anew = (lengths > 300).mean() > 0.5 and not (numbers is not None and numbers.min() >= 1000)
    group = index + len(labels) * calendar if anew else index
    spans = days.groupby(group).agg(["min", "max"]).sort_values("min")
    overlap = spans["min"].to_numpy()[1:] <= spans["max"].to_numpy()[:-1]
    if not overlap.any():
        in_step = numbers is not None and not anew and (np.diff(numbers[spans.index]) > 0).all()
        own = numbers[spans.index] if numbers is not None and in_step else np.arange(len(spans)) + 1.0
        return spans.index.get_indexer(group), own
    if overlap.mean() > 0.5 and table.options.columns.get("session") is None and numbers is None:
        return None  # such as morning and evening
    earlier, later = spans.index[overlap.argmax() : overlap.argmax() + 2]
    rows = ((group == earlier) & (days >= spans["min"][later])) | ((group == later) & (days <= spans["max"][earlier]))
    # The records farthest from the middle of their own session are the likeliest to be mistaken.
    distance = (days - days.groupby(group).transform("median")).abs().where(rows, -1)
    remedy = f"Correct the date or the session. If '{name}' is something else, pass columns={{\"session\": None}}."
    problem = ((distance == distance.max()).to_numpy(), "two sessions overlap in time", remedy)
    table.origin.refuse([problem], lambda row: f"{dates[row]} in session {labels[index[row]]}")
    return None


def _visits(table: Table, name: str, session: np.ndarray) -> np.ndarray:
    """Each record's occasion within its session, from 0. A visit that found nothing keeps its place."""
    numbers = table.numbers.require(table.pop(name), f"the visit, '{name}',")
    wrong = (numbers != np.round(numbers)) | (numbers < 0) | (numbers > 1e6)
    problem = (wrong, f"'{name}' is not the number of a visit", "Number the visits of each session from 1.")
    table.origin.refuse([problem], lambda row: label(numbers[row]))
    spans = pd.Series(numbers).groupby(session).agg(["min", "max"]).to_numpy()
    numbered_through = len(spans) > 1 and (spans[1:, 0] > spans[:-1, 1]).all()
    # Visits that all have high numbers, such as days of the year, were not counted from 1.
    own_start = numbered_through or numbers.min() > 3
    return (numbers - (spans[session, 0] if own_start else min(numbers.min(), 1))).astype(int)


def _months(table: Table, year: np.ndarray | None, session: np.ndarray) -> np.ndarray | None:
    """The first of each record's month, if years and months are given and several sessions share a year."""
    if year is None or not np.isfinite(year).all() or not table.candidates("month"):
        return None
    index, labels = distinct(table.columns[table.candidates("month")[0]])
    month = np.array([month_number(each) or 0 for each in labels])[index]
    months = (12 * (year - 1970) + month - 1).astype(int)
    starts = pd.DataFrame({"year": year, "month": months}).groupby(session).min()
    if not month.all() or starts["year"].is_unique or (np.diff(starts["month"]) <= 0).any():
        return None
    return months.astype("datetime64[M]").astype("datetime64[D]")


def _between(
    table: Table,
    numbers: np.ndarray,
    session: np.ndarray,
    year: np.ndarray | None,
    dates: np.ndarray | None,
    anew: bool,
) -> np.ndarray:
    """The intervals between the sessions. Their numbers are times only if the dates or the years bear that out.

    `anew` says that the file numbers the sessions afresh each year.
    """
    steps = np.diff(numbers)
    decoded = steps_of_codes(numbers)
    likeliest = steps if decoded is None else decoded
    if dates is not None:
        starts = pd.Series(dates).groupby(session).min().to_numpy(dtype="datetime64[D]")
        days = np.diff(starts).astype(float)
        between = np.ones(len(steps)) if are_even(days) and not keep_time(likeliest, days) else likeliest
        check_spacing(table, "sessions", starts, between)
        return between
    if year is not None and np.isfinite(year).all():
        in_years = np.diff(pd.Series(year).groupby(session).min())
        if in_years.min() > 0:
            if keep_time(likeliest, 365 * in_years):
                return likeliest
            table.options.warn(
                table.origin,
                "the numbers of the sessions do not follow their years, so the years give the intervals. Confirm "
                f"that with intervals={in_years.astype(int).tolist()}, or give their true lengths.",
            )
            return in_years
        if decoded is None and np.ptp(in_years) and (anew or in_years.max() > 1 or in_years.min() < 0):
            table.options.warn(
                table.origin,
                "the sessions seem unevenly spaced, since the years do not advance alike between them, but the "
                "intervals follow only their numbers. Give the true lengths as `intervals`.",
            )
    if decoded is not None:
        warn_of_codes(table, "sessions", numbers, decoded)
    return likeliest


def _with_visits(between: list[float], sizes: np.ndarray) -> list[float]:
    """The intervals between sessions, with a 0 between visits. The user may have given all of them already."""
    if len(between) != len(sizes) - 1:
        return between
    intervals: list[float] = []
    for size, step in zip(sizes, [*between, None], strict=True):
        intervals += [0.0] * (size - 1) + ([] if step is None else [step])
    return intervals
