"""Years that open on any day, and the field season within them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtag.files.tables.dates import day_of_year
from jaxtag.files.tables.table import Table

_OFF_SEASON = 45  # days without a capture in any year
_LEAP_YEAR = np.datetime64("2000", "Y")  # in which every day of the calendar has a place

Day = tuple[int, int]  # month and day


class Season(NamedTuple):
    """The day on which each year opens, and the last day of its fieldwork if that is known."""

    start: Day = (1, 1)
    end: Day | None = None

    @classmethod
    def between(cls, first: int, last: int | None = None) -> "Season":
        """A season from places in a leap year."""
        return cls(_day_at(first), None if last is None else _day_at(last))

    def __str__(self) -> str:
        return f"{self.start[0]:02}-{self.start[1]:02}"

    @property
    def option(self) -> str:
        return f'season="{self}"'

    @property
    def span(self) -> str:
        first, last = (pd.Timestamp(2000, *day) for day in (self.start, self.end or self.start))
        return f"from {first.day} {first:%B} to {last.day} {last:%B}"

    def year_of(self, dates: np.ndarray) -> np.ndarray:
        """The calendar year in which each date's own year opened."""
        return calendar_years(dates) - (places_in_a_leap_year(dates) < _place(self.start))

    def opening_before(self, dates: np.ndarray) -> np.ndarray:
        """The date on which each date's own year opened."""
        return _on((self.year_of(dates) - 1970).astype("datetime64[Y]"), self.start)

    def days_into(self, dates: np.ndarray) -> np.ndarray:
        """How far each date lies into its year, counted alike in every year."""
        return (places_in_a_leap_year(dates) - _place(self.start)) % 366

    def holds(self, dates: np.ndarray) -> np.ndarray:
        """Which dates fall within the fieldwork."""
        if self.end is None:
            return np.ones(len(dates), dtype=bool)
        end = (2, 29) if self.end == (2, 28) and self.start != (2, 29) else self.end  # the end of February, in any year
        return self.days_into(dates) <= (_place(end) - _place(self.start)) % 366

    def cuts(self, dates: np.ndarray) -> "Season | None":
        """The field season of the dates, if they clearly have one and these years open during it."""
        days = np.unique(self.days_into(dates))
        if len(days) < 2:
            return None
        pauses = np.diff(days, append=days[0] + 366)
        longest = int(pauses.argmax())
        if longest == len(days) - 1 or pauses[longest] <= max(_OFF_SEASON, 3 * np.sort(pauses)[-2]):
            return None
        last, first = (days[longest : longest + 2] + _place(self.start)) % 366
        return Season.between(first, last)


def stated_season(table: Table) -> Season | None:
    """The option `season`."""
    given = table.options.season
    if given is None:
        return None
    days = given.split(",") if isinstance(given, str) else given
    if not isinstance(days, list | tuple) or len(days) not in (1, 2):
        raise table.origin.error('season is the day on which each year starts, "07-01", or a pair: ("11-01", "02-28").')
    return Season(*(day_of_year(each, table.origin) for each in days))


def calendar_years(dates: np.ndarray) -> np.ndarray:
    """Each date's year as a number."""
    return dates.astype("datetime64[Y]").astype(int) + 1970


def places_in_a_leap_year(dates: np.ndarray) -> np.ndarray:
    """Each date's month and day as the days after 1 January of a leap year."""
    months = dates.astype("datetime64[M]")
    calendar = _LEAP_YEAR + (months.astype(int) % 12).astype("timedelta64[M]")
    return (calendar.astype("datetime64[D]") + (dates - months) - _LEAP_YEAR).astype(int)


def check_whole(table: Table, season: Season, dates: np.ndarray, what: str = "captures") -> None:
    """Years that open during the fieldwork make two occasions of one. Calendar years may be asked for all the same."""
    stated = table.options.season is not None
    if season.end is not None or (stated and season == Season()) or (fieldwork := season.cuts(dates)) is None:
        return
    years = f"each year opens on {season}" if stated else "the occasions are calendar years"
    table.options.warn(
        table.origin,
        f"the {what} run {fieldwork.span}, but {years}, so each field season is cut in two. To keep it whole, pass "
        f"{fieldwork.option}." + ' If calendar years are meant, confirm that with season="01-01".' * (not stated),
    )


def check_early_reports(
    table: Table, season: Season, dates: np.ndarray, live: np.ndarray, show: Callable[[int], str]
) -> None:
    """A report counts as after the captures of its year, so the year should open with the captures."""
    into_year = season.days_into(dates)
    first_capture = into_year[live].min()
    early = np.flatnonzero(~live & (into_year < first_capture))
    # A stated year may well open a little before the captures do.
    if early.size > (table.options.season is not None) * 0.2 * np.sum(~live):
        better = Season.between((first_capture + _place(season.start)) % 366)
        table.options.warn(
            table.origin,
            f"{early.size} report(s) come earlier in the year than any capture ({table.origin.place(early[0])}: "
            f"{show(early[0])}), but count as after that year's captures. To count them in the interval before, "
            f"start the year at the captures: {better.option}.",
        )


def _on(years: np.ndarray | np.datetime64, day: Day) -> np.ndarray:
    months = np.asarray(years).astype("datetime64[M]") + np.timedelta64(day[0] - 1, "M")
    return months.astype("datetime64[D]") + np.timedelta64(day[1] - 1, "D")


def _place(day: Day) -> int:
    return int((_on(_LEAP_YEAR, day) - _LEAP_YEAR).astype(int))


def _day_at(place: int) -> Day:
    date = pd.Timestamp(2000, 1, 1) + pd.Timedelta(days=int(place))
    return date.month, date.day
