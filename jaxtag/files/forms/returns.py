"""Tables with a row for each tag, or for each return of a tag: when it was released, and when it came back."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.data.labels import distinct, key, label, labels_of
from jaxtag.data.recoveries import Cohorts, Recoveries, from_cohorts
from jaxtag.files.checks.identities import naming_column
from jaxtag.files.checks.outcomes import SEVERAL
from jaxtag.files.checks.unused import Understood, check_unused
from jaxtag.files.columns import remaining_covariates
from jaxtag.files.forms.by_animal import set_aside_reports
from jaxtag.files.forms.histories import own_frequencies
from jaxtag.files.forms.totals import Totals, read_totals
from jaxtag.files.tables import headers
from jaxtag.files.tables.table import ROW_NAMES, Table, is_unnamed
from jaxtag.files.times.seasons import Season, check_early_reports, check_whole, stated_season
from jaxtag.files.times.years import When, check_years_beside, filled, take_times

_COUNT = re.compile(r"n|counts?|(?:n|no|num|number)?(?:of)?(?:recoveries|recovered|returns|returned)|number|total")
_LONG_SILENCE = 15  # years without a release or a return, after which a year is likelier mistyped than true


def read_returns(table: Table) -> Recoveries:
    """Recovery matrices. The releases are the table's own rows, or else the totals in the option `released`."""
    options = table.options
    table.columns.pop(ROW_NAMES, None)
    season = stated_season(table) or Season()
    totals = None if options.released is None else read_totals(table, season)
    release, recovery = _times(table, season)
    recovered = np.isfinite(recovery.year)

    def show(row: int) -> str:
        return f"released {release.cells[row] or '(empty)'}, recovered {recovery.cells[row] or '(empty)'}"

    freq = _frequencies(table, named=_take_tags(table, totals))
    _check_times(table, season, release, recovery, show)
    if totals is None:
        if recovered.all():
            raise table.origin.error(
                "every row is a return, but survival cannot be estimated without the tags that never came back. Give "
                'the numbers released in each year and group, as in released="totals.csv".'
            )
        cohorts, cohort = _own_cohorts(table, release, recovered, freq)
    else:
        remedy = "Fill it in, or delete the row: the totals count the tags that never came back."
        table.origin.refuse([(~recovered, "a return has no time of recovery", remedy)], show)
        cohorts, cohort = _stated_cohorts(table, totals, release)

    first = int(cohorts.year.min())
    years = int(max(cohorts.year.max(), recovery.year[recovered].max(initial=first))) - first + 1
    _check_span(table, np.concatenate([cohorts.year, recovery.year[recovered]]), release, recovery, show)
    table.origin.check_size(occasions=years)
    cells = cohort[recovered] * years + (recovery.year[recovered] - first).astype(int)
    counts = np.bincount(cells, freq[recovered], len(cohorts.year) * years).reshape(-1, years)
    cohorts.origin.refuse(
        [
            (
                counts.sum(axis=1) > cohorts.released,
                f"{table.origin.source} has more returns of a release than there were tags",
                "Check the number released, and that no return is listed twice.",
            )
        ],
        lambda row: f"{label(cohorts.released[row])} in {cohorts.year[row]}, with {label(counts[row].sum())} returns",
    )
    return from_cohorts(
        cohorts._replace(recovered=counts, year=cohorts.year - first), **options.for_histories(begin_time=first)
    )


def time_columns(table: Table) -> tuple[list[str], list[str]]:
    """The likeliest columns for the time of release and of recovery. A plain date or year is whichever is lacking."""
    release, recovery = table.candidates("release"), table.candidates("recovery")
    plain = [name for role in ("date", "year") for name in table.all_candidates(role)]
    plain = [name for name in plain if name not in table.all_candidates("release") + table.all_candidates("recovery")]
    if release and not recovery and (table.options.released is not None or _has_no_recapture(table, release, plain)):
        return release, plain[:1]
    return release or plain[:1], recovery


def _has_no_recapture(table: Table, release: list[str], plain: list[str]) -> bool:
    """Whether each of many animals has one row, which is dated apart from its release. Field records are not so."""
    names = table.candidates("animal")
    if not names or not plain or not len(distinct(table.columns[names[0]])[1]) == table.rows >= SEVERAL:
        return False
    return bool((labels_of(table.columns[release[0]]) != labels_of(table.columns[plain[0]])).any())


def _times(table: Table, season: Season) -> list[When]:
    options = table.options
    names = []
    for role, found in zip(("release", "recovery"), time_columns(table), strict=True):
        if len(found) != 1:
            table.find(role)
            raise table.origin.error(
                f"returns need the year or the date of each {role}. Call its column '{role}_year' or '{role}_date', "
                f'or name it with columns={{"{role}": "MyColumn"}}.'
            )
        names.append(found[0])
    if options.released is None and "recovery" not in options.columns and re.search("recap|enc", key(names[1])):
        options.warn(
            table.origin,
            f"'{names[1]}' is taken for the recovery of a dead animal, or of its tag. Confirm that with "
            f'columns={{"recovery": "{names[1]}"}}. For live recaptures, write a row for each capture.',
        )
    times = take_times(table, names, season)
    for role, when in zip(("release", "recovery"), times, strict=True):
        check_years_beside(table, role, when)
    options.notes.append(f"Each row is a tag that was released in '{names[0]}' and recovered in '{names[1]}'.")
    return times


def _take_tags(table: Table, totals: Totals | None) -> bool:
    """Take the column that names the tags, if there is one. A tag comes back only once."""
    if not table.candidates("animal") or (name := naming_column(table)) is None:
        return False
    index, labels = distinct(table.columns[name])
    is_group = totals is not None and key(name) in map(key, totals.groups)
    if is_group or (5 * len(labels) < table.rows and "animal" not in table.options.columns):
        return False  # a kind of tag, and not its number
    del table.columns[name]
    again = pd.Series(index).duplicated().to_numpy() & filled(np.array(labels, dtype=object))[index]
    remedy = (
        "Keep only the row of its final recovery. "
        f"If '{name}' does not name the tags, pass columns={{\"animal\": None}}."
    )
    table.origin.refuse([(again, "a tag has a second row", remedy)], lambda row: labels[index[row]])
    return True


def _frequencies(table: Table, named: bool) -> np.ndarray:
    """The number of tags for which each row stands."""
    freq = own_frequencies(table)
    counting = [name for name in table.columns if _COUNT.fullmatch(key(name)) and not table.options.is_covariate(name)]
    if freq is None and counting and not named and "freq" not in table.options.columns:
        raise table.origin.error(
            f'\'{counting[0]}\' may count the tags in each row. Say so with columns={{"freq": "{counting[0]}"}}, or '
            'pass columns={"freq": None} if each row is one tag.'
        )
    if freq is None:
        return np.ones(table.rows)
    table.origin.refuse([(freq < 0, "a frequency is negative", "Give the number of tags.")], freq.__getitem__)
    return freq


def _check_times(table: Table, season: Season, release: When, recovery: When, show: Callable[[int], str]) -> None:
    recovered = np.flatnonzero(np.isfinite(recovery.year))
    early = recovery.year < release.year
    outside = np.zeros(table.rows, dtype=bool)
    if release.dates is not None:
        outside = ~season.holds(release.dates) & np.isfinite(release.year)
        if recovery.dates is not None:
            # A day that is not given may be any in its month.
            unit = "D" if release.has_days and recovery.has_days else "M"
            early |= recovery.dates.astype(f"datetime64[{unit}]") < release.dates.astype(f"datetime64[{unit}]")
    table.origin.refuse(
        [
            (np.isnan(release.year), "a tag has no time of release", "Fill it in, or delete the row."),
            (early, "a tag is recovered before its release", "Check the tag's number and both times."),
            (outside, "a release falls outside the season", "Widen the season, or delete the row."),
        ],
        show,
    )
    if release.dates is None and recovery.dates is None:
        table.options.forbid(table.origin, "returns that have years and no dates", "season")
    elif release.dates is None:
        assert recovery.dates is not None
        check_whole(table, season._replace(end=None), recovery.dates[recovered], "recoveries")
    else:
        if table.options.released is None:
            check_whole(table, season, release.dates, "releases")
        if recovery.dates is not None:
            rows = np.concatenate([np.arange(table.rows), recovered])
            dates = np.concatenate([release.dates, recovery.dates[recovered]])
            both = replace(table, origin=table.origin.take(rows))
            check_early_reports(both, season, dates, np.arange(len(rows)) < table.rows, lambda row: show(rows[row]))


def _check_span(table: Table, years: np.ndarray, release: When, recovery: When, show: Callable[[int], str]) -> None:
    present = np.unique(years)
    if len(present) > 1 and (gaps := np.diff(present)).max() > _LONG_SILENCE:
        before, after = present[gaps.argmax() : gaps.argmax() + 2]
        stray = min((release.year <= before, recovery.year >= after), key=lambda rows: rows.sum() or np.inf)
        where = f" (see {table.origin.place(int(stray.argmax()))}: {show(int(stray.argmax()))})" * bool(stray.any())
        table.options.warn(
            table.origin,
            f"there is no release or return between {before:g} and {after:g}, and each year between is an occasion. "
            f"Correct any year that is mistyped{where}.",
        )


def _own_cohorts(table: Table, release: When, recovered: np.ndarray, freq: np.ndarray) -> tuple[Cohorts, np.ndarray]:
    """The tags that share a year of release and all their covariates, and the cohort of each row."""
    frame = remaining_covariates(table, Understood(recovered))
    of_returns = [name for name in frame if frame[name][~recovered].isna().all() and frame[name].notna().any()]
    of_returns += [name for name in frame if headers.OF_RECOVERY.match(key(name)) and name not in of_returns]
    for name in of_returns:
        set_aside_reports(table, name)
    frame = frame.drop(columns=of_returns)
    cohort, first = _alike([release.year, *(column for _, column in frame.items())])
    covariates = frame.iloc[first].reset_index(drop=True)
    year = release.year[first].astype(int)
    return Cohorts(np.empty(0), np.bincount(cohort, freq), year, covariates, table.origin.take(first)), cohort


def _stated_cohorts(table: Table, totals: Totals, release: When) -> tuple[Cohorts, np.ndarray]:
    """The releases that the totals list, and the one to which each return belongs."""
    source = totals.table.origin.source
    groups = {name: labels_of(table.pop(_group_column(table, name, source))) for name in totals.groups}
    columns = [np.concatenate([totals.groups[name], groups[name]]) for name in groups]
    both, first = _alike([np.concatenate([totals.when.year, release.year]), *columns])
    listed, cohort = np.split(both, [totals.table.rows])
    first = first[: listed.max() + 1]
    table.origin.refuse(
        [
            (
                cohort >= len(first),
                f"a return is of a release that {source} does not have",
                "Add that release to the totals, or correct the year or the group. Spell each group alike in both.",
            )
        ],
        lambda row: ", ".join([f"released in {release.year[row]:g}", *(each[row] for each in groups.values())]),
    )
    check_unused(table, Understood(np.ones(table.rows, dtype=bool)))
    for name in table.columns:
        if not is_unnamed(name):
            set_aside_reports(table, name)
        else:
            table.options.notes.append(f"Skipped {name.strip('()')}, which has no header.")
    covariates = totals.covariates.iloc[first].reset_index(drop=True)
    year = totals.when.year[first].astype(int)
    released = np.bincount(listed, totals.released)
    return Cohorts(np.empty(0), released, year, covariates, totals.table.origin.take(first)), cohort


def _group_column(table: Table, name: str, source: str) -> str:
    """The column of the returns that matches one of the totals, as `release_site` matches `site`."""

    def plain(header: str) -> str:
        return headers.OF_RELEASE.sub("", key(header))

    found = [each for each in table.columns if plain(each) == plain(name)]
    # Beside `release_site`, a plain `site` is that of the recovery.
    found = [each for each in found if plain(each) != key(each)] or found
    if len(found) != 1:
        raise table.origin.error(
            f"{source} parts the releases by '{name}', so the returns need one column of that name too. Add it, or "
            "delete it from the totals and add their rows up."
        )
    return found[0]


def _alike(columns: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    """A number for each set of equal rows, in the order in which they first appear, and the first row of each."""
    frame = pd.DataFrame(dict(enumerate(columns)))
    number = frame.groupby(list(frame), observed=True, dropna=False, sort=False).ngroup().to_numpy()
    number = pd.factorize(number)[0]
    return number, np.unique(number, return_index=True)[1]
