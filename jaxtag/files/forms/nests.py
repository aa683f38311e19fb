"""Tables with a row for each nest: when it was found, last active and last checked, and its fate."""

import numpy as np
import pandas as pd

from jaxtag.data.covariates import factor
from jaxtag.data.histories import Histories
from jaxtag.data.labels import MISSING, distinct, flags, key, label
from jaxtag.data.nests import AGE_ON_DAY_1, NEST_AGE, Visits, faults_of_visits, from_visits
from jaxtag.data.origin import Origin, Refusals
from jaxtag.files.checks.unused import Understood
from jaxtag.files.columns import remaining_covariates
from jaxtag.files.forms.events import fates_of
from jaxtag.files.forms.histories import own_frequencies
from jaxtag.files.options import Options
from jaxtag.files.tables.dates import days_or_dates
from jaxtag.files.tables.headers import NEST_ROLES, series
from jaxtag.files.tables.table import Table
from jaxtag.files.times.seasons import Season, places_in_a_leap_year, stated_season
from jaxtag.files.vocabulary import DIED


def read_nests(table: Table) -> Histories:
    """Nests, whose visits are numbered days of the season or dates."""
    refusals = Refusals()
    fate = refusals.attempt(fates_of, table, of_nests=True)
    failed = None if fate is None else fate == DIED
    refusals.attempt(_fill_last_checks, table, failed)
    days = refusals.attempt(days_or_dates, table, NEST_ROLES)
    freq = refusals.attempt(own_frequencies, table)
    frame = refusals.attempt(remaining_covariates, table, Understood(failed))
    refusals.finish()
    return nests_on(table, days, (fate == DIED).astype(int), np.ones(table.rows) if freq is None else freq, frame)


def _fill_last_checks(table: Table, failed: np.ndarray | None) -> None:
    """A nest that did not fail needs no check after the last on which it was active."""
    present, checked = table.candidates("last_present"), table.candidates("last_checked")
    if failed is None or not present or not checked:
        return
    index, labels = distinct(table.columns[checked[0]])
    blank = flags(labels, lambda each: each in MISSING or each in ("-", "."))[index] & ~failed
    if blank.any():
        last_present, last_checked = (np.asarray(table.columns[name[0]], dtype=object) for name in (present, checked))
        table.columns[checked[0]] = np.where(blank, last_present, last_checked)
        table.options.notes.append(f"For {blank.sum()} nest(s) that did not fail, '{checked[0]}' is '{present[0]}'.")


def nests_on(table: Table, days: np.ndarray, fate: np.ndarray, freq: np.ndarray, frame: pd.DataFrame) -> Histories:
    """Nests from their three days or dates, [3, nests]."""
    options, origin = table.options, table.origin
    is_dated = days.dtype.kind == "M"
    numbers = (days - days.min()).astype(int) + 1 if is_dated else days
    if_swapped = ' If the table writes success as 1, say so with events={"1": "survived", "0": "failed"}.'
    origin.refuse(
        faults_of_visits(Visits._make([*numbers, fate]), freq, if_swapped * (not options.events)),
        lambda row: f"{', '.join(map(label, days[:, row]))}, {'failed' if fate[row] else 'did not fail'}",
    )
    if is_dated:
        days = _days_of_the_season(table, days, frame)
    elif options.season is not None:
        raise origin.error("season needs dates, but the days are numbered already. Leave it out.")
    return nests_from(Visits(days[0], days[1], days[2], fate), freq, frame, origin, options)


def nests_from(visits: Visits, freq: np.ndarray, frame: pd.DataFrame, origin: Origin, options: Options) -> Histories:
    """The nests, with a warning of those whose rows say more than the model can use."""
    found, present, last_checked, fate = visits
    spellings = {key(name): name for name in frame.columns if frame[name].dtype == float}
    if "ageday1" in spellings:
        frame = frame.rename(columns={spellings["ageday1"]: AGE_ON_DAY_1})
    elif (name := spellings.get("agefound", spellings.get("agewhenfound"))) and AGE_ON_DAY_1 not in frame:
        frame = frame.assign(**{AGE_ON_DAY_1: frame[name] - found + 1})
    for name in [name for name in frame.columns if name.casefold() == NEST_AGE.casefold()]:
        frame = frame.rename(columns={name: f"{name}_at_marking"})
        options.notes.append(
            f"The column '{name}' is called '{name}_at_marking', because {NEST_AGE} changes by the day."
        )
    # RMark writes the age on each day as NestAge1, NestAge2 and so on, which is a covariate that varies in time.
    if AGE_ON_DAY_1 not in frame and key(NEST_AGE) not in series(list(frame.columns)):
        needed = f"{NEST_AGE} needs each nest's age in days, in a column '{AGE_ON_DAY_1}' or 'AgeFound'. Add one."
        faults = [error for name, error in options.unusable.items() if key(name) in ("ageday1", "agefound")]
        options.unusable[NEST_AGE] = faults[0] if faults else str(origin.error(needed))
    once = (fate == 0) & (found == present) & (last_checked >= present) & (freq > 0)
    longer = (fate == 0) & (last_checked > present) & ~once
    span = last_checked - found
    for rows, what in (
        ((span > 300) & (span.min() < 100), "were followed for more than 300 days"),
        (once, "did not fail and were active on one day only, so they tell nothing and are left out"),
        (longer, "did not fail but were checked after LastPresent. They count as alive until LastPresent only"),
    ):
        if rows.any():
            where = origin.place(int(rows.argmax()))
            options.warn(origin, f"{rows.sum()} nest(s), the first in {where}, {what}. Check their days and fates.")
    return from_visits(visits, np.where(once, 0, freq), frame, origin, options.days, **options.for_histories())


def _days_of_the_season(table: Table, dates: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
    """Dates [3, nests] as days from the start of each nest's own season. Adds the season's year to the covariates."""
    options, origin = table.options, table.origin
    stated = stated_season(table)
    season = stated or _nesting_season(dates)
    if season is None:
        options.notes.append(f"Day 1 is {dates.min()}.")
        opened = np.full(table.rows, dates.min())
    else:
        if stated and (fieldwork := stated.cuts(dates[0])):
            raise origin.error(
                f"nests were found {fieldwork.span}, so some would come before day 1, which is {stated}. "
                f"Give an earlier day, such as {fieldwork.option}, and count any {AGE_ON_DAY_1} from it."
            )
        opened = season.opening_before(dates[0])
        options.notes.append(f"Day 1 is {season} (month, then day) of each nest's season.")
    seasons, index = np.unique(opened.astype("datetime64[Y]"), return_inverse=True)
    if len(seasons) > 1 and "year" not in map(key, frame.columns):
        frame["year"] = factor(index, list(map(str, seasons)))
    if options.season is None and "ageday1" in map(key, frame.columns):
        options.warn(
            origin,
            f"{AGE_ON_DAY_1} is taken for the age on {opened.min()}, the earliest day of any season. If it "
            'counts from another day, give that day, as in season="04-15".',
        )
    return (dates - opened).astype(int) + 1


def _nesting_season(dates: np.ndarray) -> Season | None:
    """Years that open after the longest time of year without a nest. None if there is one season, or no end."""
    found, span = dates[0], (dates[2] - dates[0]).astype(int)
    if (dates.max() - dates.min()).astype(int) < 300:
        return None
    day = places_in_a_leap_year(found)
    active = np.zeros(366, dtype=bool)
    for first, length in set(zip(day.tolist(), span.tolist(), strict=True)):
        active[(first + np.arange(min(length + 1, 366))) % 366] = True
    busy = np.flatnonzero(active)
    gaps = np.diff(busy, prepend=busy[-1] - 366)
    if gaps.max() < 30:
        return None
    season = Season.between(busy[gaps.argmax()])
    return Season((2, 28)) if season.start == (2, 29) else season
