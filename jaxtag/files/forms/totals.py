"""The numbers released by year and group, which go with a table of returns."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtag.data.covariates import is_free_text
from jaxtag.data.labels import key, labels_of
from jaxtag.files.checks.unused import Understood
from jaxtag.files.columns import remaining_covariates
from jaxtag.files.forms.kinds import take_labels
from jaxtag.files.plain_table import plain_cells
from jaxtag.files.tables import headers
from jaxtag.files.tables.table import ROW_NAMES, Table, from_frame
from jaxtag.files.times.seasons import Season, check_whole
from jaxtag.files.times.years import When, check_years_beside, take_times

_COUNT = re.compile(r"tagged|marked|bandings|tags|n|counts?|number|total|freq|(?:birds|fish)(?:banded|ringed|tagged)")


class Totals(NamedTuple):
    """Each row of a table of releases."""

    table: Table
    when: When
    released: np.ndarray
    groups: dict[str, np.ndarray]  # the labels that part the releases, under their headers
    covariates: pd.DataFrame
    stratum: str | None  # the header among the groups that the option `stratum` names


def read_totals(returns: Table, season: Season) -> Totals:
    """The option `released`: a table with a time, a count, and a column for each factor."""
    options = replace(returns.options, columns={})
    stated = returns.options.columns
    if isinstance(options.released, pd.DataFrame):
        table = from_frame(options.released, options, "plain", "the totals")
    else:
        table = plain_cells(options.released, options, lambda names: bool(_counting(names, stated)))
    table.columns.pop(ROW_NAMES, None)
    for name in filter(is_free_text, list(table.columns)):
        del table.columns[name]
        options.notes.append(f"Skipped the column '{name}' of {table.origin.source}.")
    counting = _counting(list(table.columns), stated)
    if stated.get("released") and not counting:
        table.named(stated["released"], "columns")
    if len(counting) != 1:
        raise table.origin.error(
            "the totals need one column with the number released. Call it 'released', or name it with "
            f'columns={{"released": "{counting[0] if counting else "MyColumn"}"}}.'
        )
    released = table.numbers.require(table.pop(counting[0]), "the number released", whole=True)
    timing = headers.candidates(list(table.columns), "release", stated)
    timing = timing or table.candidates("release") or table.candidates("date") or table.candidates("year")
    if len(timing) != 1:
        raise table.origin.error("the totals need one column with the year or the date of release. Call it 'year'.")
    (when,) = take_times(table, timing, season)
    for role in ("release", "year"):
        check_years_beside(table, role, when)

    cells = {name: labels_of(column) for name, column in table.columns.items()}
    stratum = None
    if options.stratum is not None:
        stratum = table.named(next(iter(release_columns(table, options.stratum)), options.stratum), "stratum")
        cells[stratum] = take_labels(table, stratum)
    again = pd.DataFrame({"": when.cells} | cells).duplicated().to_numpy() & (when.dates is None)
    table.origin.refuse(
        [
            (np.isnan(when.year), "the time of release is missing", "Fill it in, or delete the row."),
            (released < 0, "the number released is negative", "Correct it."),
            (again, "a year of release appears twice", "Add the rows up, or tell them apart in a column."),
        ],
        lambda row: ", ".join([when.cells[row], *(each[row] for each in cells.values()), f"{released[row]:g}"]),
    )
    if when.dates is not None:
        check_whole(table, season, when.dates, "releases")
    frame = remaining_covariates(table, Understood(), all_needed=True)
    returns.options.initial_age = options.initial_age
    kept = [
        name for name in cells if options.covariates is None or options.is_covariate(name) or name in (*frame, stratum)
    ]
    groups = {name: cells[name] for name in kept}
    return Totals(table=table, when=when, released=released, groups=groups, covariates=frame, stratum=stratum)


def release_columns(table: Table, name: str) -> list[str]:
    """The columns that describe the releases by this name, as `release_site` does by `site`."""

    def plain(header: str) -> str:
        return headers.OF_RELEASE.sub("", key(header))

    found = [each for each in table.columns if plain(each) == plain(name)]
    # Beside `release_site`, a plain `site` is that of the recovery.
    return [each for each in found if plain(each) != key(each)] or found


def _counting(names: Sequence[str], stated: Mapping[str, Any]) -> list[str]:
    found = headers.candidates(names, "released", stated)
    return found if found or "released" in stated else [name for name in names if _COUNT.fullmatch(key(name))]
