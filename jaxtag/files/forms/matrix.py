"""Tables that hold recovery matrices."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.data.covariates import is_free_text
from jaxtag.data.labels import MISSING, distinct, flags, key, label
from jaxtag.data.origin import Refusals
from jaxtag.data.recoveries import Cohorts, Recoveries, from_cohorts
from jaxtag.files.checks.strays import numbers_of, with_strays
from jaxtag.files.checks.unused import Understood
from jaxtag.files.columns import remaining_covariates
from jaxtag.files.forms.wide import times_of
from jaxtag.files.tables import headers
from jaxtag.files.tables.table import ROW_NAMES, Table


def read_matrix(table: Table) -> Recoveries:
    """A table with a row for each release, and a column for each year of recovery."""
    _drop_margins(table)
    origin, options = table.origin, table.options
    released, release_years = table.take("released"), table.take("year")
    runs = headers.series([name for name in table.columns if not options.is_covariate(name)])
    chosen = options.columns.get("occasions")
    if chosen is not None:
        names = [table.named(name, "columns") for name in chosen]
        runs = {"": numbers_of(names) or {name: number for number, name in enumerate(names, 1)}}
    if not runs:
        raise origin.error("a recovery matrix needs a column for each year of recovery, headed by that year.")
    run = max(runs.items(), key=lambda each: (len(each[1]), bool(headers.OCCASION_WORD.fullmatch(each[0]))))[1]
    if chosen is None:
        run = with_strays(table, run, lambda name: holds_counts(table.columns[name]), by_place=False)
    names = sorted(run, key=run.__getitem__)
    origin.check_size(occasions=len(names))
    times, labels = times_of(table, run), np.array([run[name] for name in names])
    if release_years is None:
        named = [name for name in table.columns if key(name) in ("cohort", "release", "season")]
        if not named and ROW_NAMES in table.columns and np.isin(headers.years(table.columns[ROW_NAMES]), labels).all():
            named = [ROW_NAMES] if labels[0] >= 1000 else []
        release_years = table.pop(named[0]) if named else None
    table.columns.pop(ROW_NAMES, None)

    refusals = Refusals()
    totals = refusals.attempt(table.numbers.require, released, "the number released", whole=True)
    counts = [refusals.attempt(_counts, table, name) for name in names]
    # The other columns tell the matrices apart, unless each year of release has one row.
    one_matrix = release_years is not None and len(distinct(release_years)[1]) == table.rows
    frame = refusals.attempt(remaining_covariates, table, Understood(), all_needed=not one_matrix)
    refusals.finish()
    keys = [frame[name] for name in frame.columns if release_years is not None or frame[name].dtype == "category"]
    within = pd.Series(totals).groupby(keys or np.zeros(table.rows), observed=True, dropna=False)
    if release_years is None:
        year = within.cumcount().to_numpy()
        remedy = "Add a column 'year' with the year of each release."
        as_one = np.nan_to_num(np.tril(np.column_stack(counts), -1)) if table.rows <= len(names) else np.ones(1)
        if within.ngroups > 1 and (as_one <= 0).all():
            raise origin.error(f"the rows may be one matrix, or one for each level of '{keys[0].name}'. {remedy}")
        origin.refuse(
            [(year >= len(names), "there are more releases than years", remedy)], lambda row: label(totals[row])
        )
    else:
        given = headers.years(release_years)
        if labels[0] == 1 and np.nanmin(given, initial=np.inf) >= 1000 and np.isfinite(given).any():
            times["begin_time"] = np.nanmin(given)  # the headers only count the years
            labels = labels - 1 + times["begin_time"]
        year, known = np.searchsorted(labels, given), np.isin(given, labels)
        repeated = pd.DataFrame({"group": within.ngroup(), "year": year}).duplicated().to_numpy()
        origin.refuse(
            [
                (
                    ~known,
                    f"the year of release is not among the years of recovery, {labels[0]:g} to {labels[-1]:g}",
                    "Correct the year, or add the column for it.",
                ),
                (
                    repeated & known,
                    "a year of release appears twice",
                    "Add the rows up, or tell them apart in a column.",
                ),
            ],
            lambda row: label(np.asarray(release_years, dtype=object)[row]),
        )
    cohorts = Cohorts(np.column_stack(counts), totals, year, frame, origin)
    return from_cohorts(cohorts, **options.for_histories(**times))


def holds_counts(column: Any) -> bool:
    """Whether most of a column's filled cells are numbers of animals."""
    index, labels = distinct(column)
    filled = ~flags(labels, lambda text: text in MISSING or set(text) <= set("-–—"))[index]
    return (
        bool(filled.any())
        and flags(labels, lambda text: re.fullmatch(r"-?\d[\d.,' ]*", text) and text.count(".") < 2)[index][
            filled
        ].mean()
        > 0.5
    )


def _counts(table: Table, name: str) -> np.ndarray:
    column = table.pop(name)
    numbers, words = table.numbers.parse(column, f"the column {name}", whole=True)
    index, labels = distinct(column)
    words &= ~flags(labels, lambda text: set(text) <= set("-–—"))[index]
    problem = (words, f"the count under {name} is not a number", "Correct it. Leave cells before the release blank.")
    table.origin.refuse([problem], lambda row: labels[index[row]])
    return numbers


def _drop_margins(table: Table) -> None:
    """Published matrices often carry sums and remarks, which must not pass for groups."""
    for name in [name for name in table.columns if headers.TOTAL.fullmatch(key(name)) or is_free_text(name)]:
        del table.columns[name]
        table.options.notes.append(f"Skipped the column '{name}'.")
