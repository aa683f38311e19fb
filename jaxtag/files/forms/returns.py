"""Tables with a row for each tag, or for each return of a tag: when it was released, and when it came back."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.data.labels import distinct, key, label, labels_of
from jaxtag.data.recoveries import RETURNED_ELSEWHERE, Cohorts, Recoveries, from_cohorts
from jaxtag.data.symbols import MAX_SYMBOLS
from jaxtag.files.checks.identities import naming_column
from jaxtag.files.checks.outcomes import SEVERAL
from jaxtag.files.checks.unused import Understood, check_unused
from jaxtag.files.columns import remaining_covariates
from jaxtag.files.forms.by_animal import set_aside_reports
from jaxtag.files.forms.histories import own_frequencies
from jaxtag.files.forms.kinds import as_symbols, kinds_of, renamed, take_kinds, take_labels
from jaxtag.files.forms.totals import Totals, read_totals, release_columns
from jaxtag.files.tables import headers
from jaxtag.files.tables.table import ROW_NAMES, Table, is_unnamed
from jaxtag.files.times.seasons import Season, check_early_reports, check_whole, stated_season
from jaxtag.files.times.years import When, check_years_beside, filled, take_times
from jaxtag.limits import MAX_STRATA

_COUNT = re.compile(r"n|counts?|(?:n|no|num|number)?(?:of)?(?:recoveries|recovered|returns|returned)|number|total")
_AT_RECOVERY = "(?:recovery|recovered|return|returned|recapture|recap|harvest|encounter|finding)"
_LONG_SILENCE = 15  # years without a release or a return, after which a year is likelier mistyped than true


def read_returns(table: Table) -> Recoveries:
    """Recovery matrices. The releases are the table's own rows, or else the totals in the option `released`."""
    options = table.options
    table.columns.pop(ROW_NAMES, None)
    season = stated_season(table) or Season()
    totals = None if options.released is None else read_totals(table, season)
    named_kinds = None if options.kind is None else take_kinds(table)
    release, recovery = _times(table, season)
    recovered = np.isfinite(recovery.year)

    def show(row: int) -> str:
        return f"released {release.cells[row] or '(empty)'}, recovered {recovery.cells[row] or '(empty)'}"

    freq = _frequencies(table, named=_take_tags(table, totals))
    _check_times(table, season, release, recovery, show)
    released_in, returned_in = (
        (None, None) if options.stratum is None else _take_strata(table, recovery.year - release.year, totals)
    )
    if totals is None:
        if recovered.all():
            raise table.origin.error(
                "every row is a return, but survival cannot be estimated without the tags that never came back. Give "
                'the numbers released in each year and group, as in released="totals.csv".'
            )
        cohorts, cohort = _own_cohorts(table, release, recovered, freq, released_in)
    else:
        remedy = "Fill it in, or delete the row: the totals count the tags that never came back."
        table.origin.refuse([(~recovered, "a return has no time of recovery", remedy)], show)
        cohorts, cohort = _stated_cohorts(table, totals, release)

    first = int(cohorts.year.min())
    years = int(max(cohorts.year.max(), recovery.year[recovered].max(initial=first))) - first + 1
    _check_span(table, np.concatenate([cohorts.year, recovery.year[recovered]]), release, recovery, show)
    table.origin.check_size(occasions=years)
    cells = cohort[recovered] * years + (recovery.year[recovered] - first).astype(int)

    def matrix(which: Any) -> np.ndarray:
        return np.bincount(cells[which], freq[recovered][which], len(cohorts.year) * years).reshape(-1, years)

    symbols = np.full(len(cells), "", dtype=object)
    if returned_in is not None:
        cohorts, symbols = _in_strata(table, cohorts, returned_in[recovered])
    if named_kinds is not None:
        options.kinds, kinds = kinds_of(table, *named_kinds, recovered, table.origin)
        symbols = symbols + kinds
    if len(cells) and symbols[0]:
        index, found = pd.factorize(symbols)
        if len(found) + MAX_STRATA >= MAX_SYMBOLS:
            raise table.origin.error(f"the returns have {len(found)} pairs of a stratum and a kind. Merge some.")
        cohorts = cohorts._replace(by_symbol={symbol: matrix(index == each) for each, symbol in enumerate(found)})
    counts = matrix(slice(None))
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


def _own_cohorts(
    table: Table, release: When, recovered: np.ndarray, freq: np.ndarray, strata: np.ndarray | None
) -> tuple[Cohorts, np.ndarray]:
    """The tags that share a year of release and all their covariates, and the cohort of each row."""
    frame = remaining_covariates(table, Understood(recovered))
    of_returns = [name for name in frame if frame[name][~recovered].isna().all() and frame[name].notna().any()]
    of_returns += [name for name in frame if headers.OF_RECOVERY.match(key(name)) and name not in of_returns]
    for name in of_returns:
        set_aside_reports(table, name)
    frame = frame.drop(columns=of_returns)
    cohort, first = _alike(
        [release.year, *([] if strata is None else [strata]), *(column for _, column in frame.items())]
    )
    covariates = frame.iloc[first].reset_index(drop=True)
    year = release.year[first].astype(int)
    cohorts = Cohorts(
        recovered=np.empty(0),
        released=np.bincount(cohort, freq),
        year=year,
        covariates=covariates,
        origin=table.origin.take(first),
        released_as=None if strata is None else strata[first],
    )
    return cohorts, cohort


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
    cohorts = Cohorts(
        recovered=np.empty(0),
        released=np.bincount(listed, totals.released),
        year=year,
        covariates=covariates,
        origin=totals.table.origin.take(first),
        released_as=None if totals.stratum is None else totals.groups[totals.stratum][first],
    )
    return cohorts, cohort


def _group_column(table: Table, name: str, source: str) -> str:
    """The column of the returns that matches one of the totals."""
    found = release_columns(table, name)
    if len(found) != 1:
        raise table.origin.error(
            f"{source} parts the releases by '{name}', so the returns need one column of that name too. Add it, or "
            "delete it from the totals and add their rows up."
        )
    return found[0]


def _take_strata(table: Table, years_out: np.ndarray, totals: Totals | None) -> tuple[np.ndarray, np.ndarray]:
    """The stratum of each row's release, and of its return. A column that the totals match stays in the table."""
    name = headers.OF_RELEASE.sub("", key(table.options.stratum))
    release = release_columns(table, name)
    pattern = re.compile(rf"{_AT_RECOVERY}{re.escape(name)}|{re.escape(name)}(?:at|of)?{_AT_RECOVERY}")
    recovery = [each for each in table.columns if pattern.fullmatch(key(each))]
    recovery = recovery or [each for each in table.columns if key(each) == name and each not in release]
    if len(release) != 1 or len(recovery) != 1:
        raise table.origin.error(
            f"stratum needs a column for the {name} of each release, and one for that of each return. Call them "
            f"'release_{name}' and 'recovery_{name}'."
        )
    released_in = take_labels(table, release[0]) if totals is None else labels_of(table.columns[release[0]])
    returned_in = take_labels(table, recovery[0])
    recovered = np.isfinite(years_out)
    table.origin.refuse(
        [
            (released_in == "", f"a tag has no '{release[0]}'", "Fill it in."),
            (
                recovered & (returned_in == ""),
                f"a return has no '{recovery[0]}'",
                "Fill it in. To leave the return out would lower the reporting rate.",
            ),
            (~recovered & (returned_in != ""), f"a tag has a '{recovery[0]}' but no time of recovery", "Fill it in."),
            ((years_out == 0) & (returned_in != released_in) & (returned_in != ""), *RETURNED_ELSEWHERE),
        ],
        lambda row: f"released in {released_in[row] or '(empty)'}, recovered in {returned_in[row] or '(empty)'}",
    )
    error = f"'{table.options.stratum}' was read as the stratum. In a formula or a condition, write stratum."
    table.options.unusable[str(table.options.stratum)] = str(table.origin.error(error))
    return released_in, returned_in


def _in_strata(table: Table, cohorts: Cohorts, returned_in: np.ndarray) -> tuple[Cohorts, np.ndarray]:
    """The releases and the returns, with the symbols of their strata."""
    assert cohorts.released_as is not None
    column = str(table.options.stratum)
    cohorts.origin.refuse([(cohorts.released_as == "", f"a release has no '{column}'", "Fill it in.")], lambda row: "")
    words = as_symbols(table, column, list({*cohorts.released_as, *pd.unique(returned_in)}), MAX_STRATA)
    if unreleased := sorted(set(words) - set(cohorts.released_as)):
        table.options.warn(
            table.origin,
            f"tags came back from {', '.join(map(repr, unreleased))}, where none was released. Each is taken for a "
            "stratum, whose rates rest only on the tags that moved there. Correct any name that is misspelt.",
        )
    return cohorts._replace(released_as=renamed(cohorts.released_as, words)), renamed(returned_in, words)


def _alike(columns: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    """A number for each set of equal rows, in the order in which they first appear, and the first row of each."""
    frame = pd.DataFrame(dict(enumerate(columns)))
    number = frame.groupby(list(frame), observed=True, dropna=False, sort=False).ngroup().to_numpy()
    number = pd.factorize(number)[0]
    return number, np.unique(number, return_index=True)[1]
