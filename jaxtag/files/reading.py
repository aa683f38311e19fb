"""`read`: one entry for every form of data."""

import datetime as dt
import json
import os
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.data.histories import Histories, like, with_kinds
from jaxtag.data.labels import label
from jaxtag.data.origin import Origin
from jaxtag.data.recoveries import Recoveries, are_recoveries
from jaxtag.errors import JaxtagError, JaxtagWarning, suggest
from jaxtag.files.checks.outcomes import check_outcomes
from jaxtag.files.checks.spelling import check_code_page, check_levels
from jaxtag.files.columns import number_by_visit
from jaxtag.files.forms.choice import choose_form
from jaxtag.files.forms.histories import read_histories
from jaxtag.files.forms.kinds import with_causes
from jaxtag.files.forms.logs import read_collar_log, read_nest_log
from jaxtag.files.forms.matrix import read_matrix
from jaxtag.files.forms.nests import read_nests
from jaxtag.files.forms.records import read_records
from jaxtag.files.forms.released_alive import with_released_alive
from jaxtag.files.forms.returns import read_returns
from jaxtag.files.forms.telemetry import read_telemetry
from jaxtag.files.forms.wide import read_occasions
from jaxtag.files.mark.inp import read_inp
from jaxtag.files.mark.statements import looks_like_inp
from jaxtag.files.options import Options
from jaxtag.files.tables import headers
from jaxtag.files.tables.delimited import from_text, is_table
from jaxtag.files.tables.table import Table, from_frame
from jaxtag.files.tables.workbooks import from_workbook
from jaxtag.files.text import NOT_UTF8, decode, read_bytes

# Each form's reader, what a message calls the form, and the options that only some forms have.
_FORMS: dict[str, tuple[Callable[[Table], Histories], str, set[str]]] = {
    "histories": (read_histories, "a table of histories", {"kind"}),
    "occasions": (read_occasions, "a table with a column for each occasion", {"counts"}),
    "matrix": (read_matrix, "a recovery matrix", set()),
    "records": (read_records, "field records", {"season", "periods", "step", "day_first", "events"}),
    "nests": (read_nests, "nests", {"season", "day_first", "events"}),
    "telemetry": (read_telemetry, "a telemetry table", {"season", "day_first", "events", "step", "kind"}),
    "returns": (read_returns, "tag returns", {"season", "day_first", "released", "kind", "stratum"}),
    "collar log": (read_collar_log, "a log of checks", {"season", "day_first", "events", "step"}),
    "nest log": (read_nest_log, "a log of visits to nests", {"season", "day_first", "events"}),
}


def read(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    groups: Mapping[str, Sequence[Any]] | Sequence[str] | None = None,
    covariates: Sequence[str] | None = None,
    begin_time: float | None = None,
    intervals: Sequence[float] | None = None,
    initial_age: float | str | Mapping[Any, Any] | None = None,
    layout: str | None = None,
    columns: Mapping[str, Any] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    season: str | Sequence[str] | None = None,
    periods: Sequence[Any] | None = None,
    day_first: bool | None = None,
    events: Mapping[str, str] | None = None,
    step: str | int | None = None,
    counts: bool | None = None,
    by_visit: Sequence[str] | None = None,
    released: str | os.PathLike[str] | pd.DataFrame | None = None,
    released_alive: str | os.PathLike[str] | pd.DataFrame | Histories | None = None,
    kind: str | None = None,
    stratum: str | None = None,
) -> Histories:
    """Read data from a .inp, CSV, TSV or .xlsx file, or from a DataFrame.

    They may be histories, recovery matrices, tag returns, field records, nests, a telemetry table or a log of checks.

    Args:
        source: A path or a DataFrame. Its content tells its form.
        groups: In a .inp file, names the frequency columns or the matrices: `{"sex": ["Male", "Female"]}`. In a table,
            makes columns factors, with their levels in this order; a list of column names leaves them sorted.
        covariates: In a .inp file, names the columns after the frequencies. In a table, the only columns to keep.
        begin_time: The label of the first occasion: 1, or the first year in the headers or the records.
        intervals: The length of each interval. In a robust design, 0 joins two occasions in one session.
        initial_age: The age at first release: a number, a column's name, or a mapping from a column's levels to ages.
            By default the column `initial.age` or `initial_age`, or else 0.
        layout: "LLLL" or "LDLD". By default the family decides how digits are read.
        columns: Headers that jaxtag would not recognise, by role: `ch`, `freq`, `occasions` (a list), `released`,
            `animal`, `nest`, `date`, `year`, `month`, `day`, `event`, `state`, `session`, `visit`, `first_found`,
            `last_present`, `last_checked`, `entry`, `exit`, `fate`, `release` and `recovery`. None says that no
            column has the role.
        sheet: The name of a worksheet, or its number from 1.
        encoding: The code page of a file that is not Unicode. By default Windows-1252.
        decimal: "." or ",", for a file that leaves it open.
        season: For field records and returns, the day on which each year starts ("07-01"), or the first and last day
            of the capture season ("11-01", "02-28"). For nests and telemetry with dates, the first day.
        periods: For field records, the first and last date of each occasion.
        day_first: Whether 03/04/2020 is in April.
        events: For field records, what the file's own words mean: "captured", "resighted", "dead" or "removed".
            For nests, "failed" or "survived". For telemetry, "dead" or "censored".
        step: For telemetry, the length of an interval: "day", "week", "month", "year" or a number of days. It also
            makes known fates of a log of checks. For captures, "day" makes each day with a record an occasion.
        counts: For a column for each occasion, whether its numbers count sightings, so that any above 0 is 1.
        by_visit: Covariates such as "mass" whose columns mass1, mass2, ... count the occasions, whatever their times.
        released: With a row for each return of a tag, the table of the numbers released by year or date, and by group.
        released_alive: With recovery matrices of harvested fish, the matrices of those let go alive without their tag.
        kind: The column that says what kind each return or death is, such as "fleet" or "cause". Formulas then know
            it by that name. It is for tag returns, a table of histories or a telemetry table.
        stratum: For tag returns, the column that both a release and a return have, such as "region" for
            `release_region` and `recovery_region`. Formulas then know it as `stratum`.
    """
    call = _recorded(locals())
    origin = _origin(source)
    if decimal not in (None, ".", ","):
        raise origin.error(f'decimal must be "." or ",", not {decimal!r}.')
    if not isinstance(released, str | os.PathLike | pd.DataFrame | None):
        raise origin.error("released must be a file or a DataFrame, with columns such as year and released.")
    options = Options(
        groups=None if isinstance(groups, Mapping | list | tuple) and not groups else groups,
        covariates=_names(covariates, "covariates", origin),
        begin_time=begin_time,
        intervals=intervals,
        initial_age=initial_age,
        layout=layout,
        columns=_roles(columns, origin),
        sheet=sheet,
        encoding=encoding,
        decimal=decimal,
        season=season,
        periods=periods,
        day_first=day_first,
        events=events,
        step=step,
        counts=counts,
        by_visit=_names(by_visit, "by_visit", origin),
        released=released,
        kind=kind,
        stratum=stratum,
    )
    # A reader fills in the options that its file states, so a second file needs its own.
    others = replace(options, levels={}, notes=[], warnings=[], unusable={}, on_use={}, changing=[])
    try:
        data = _read(source, options)
        if released_alive is not None:
            if not isinstance(released_alive, Histories):
                others.sheet = sheet if str(released_alive).lower().endswith(".xlsx") else None
                released_alive = _read(released_alive, others)
            data = with_released_alive(data, released_alive)
    except JaxtagError as error:
        # A doubt may explain the refusal that followed it.
        error.args = ("\n".join([str(error), *(f"A possible cause: {each}" for each in options.warnings)]),)
        raise
    data.remarks = replace(data.remarks, call=call)
    for message in data.warnings:
        warnings.warn(message, JaxtagWarning, stacklevel=2)
    return data


def _recorded(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments that were given, as plain values for the report; none if one of them is not such."""

    def plain(value: Any) -> Any:
        if isinstance(value, dt.date):
            return f"{value:%Y-%m-%d}"
        return list(value) if isinstance(value, range) else value.tolist()

    given = {name: value for name, value in arguments.items() if value is not None}
    try:
        given |= {name: Path(given[name]).name for name in ("source", "released", "released_alive") if name in given}
        return json.loads(json.dumps(given, default=plain, allow_nan=False))
    except (TypeError, ValueError, AttributeError, RecursionError):
        return {}


def _origin(source: Any) -> Origin:
    if isinstance(source, pd.DataFrame):
        return Origin()
    if not isinstance(source, str | os.PathLike):
        raise JaxtagError(f"read takes a path or a DataFrame, not {type(source).__name__}. For arrays, use Histories.")
    if re.search("[\0\n]", str(source)):
        raise JaxtagError("read takes the name of a file, not its content. Write the text to a file first.")
    return Origin(Path(source).name or str(source))


def _read(source: Any, options: Options) -> Histories:
    origin = _origin(source)
    if isinstance(source, pd.DataFrame):
        data = _from_table(from_frame(source, options))
    else:
        data = _from_file(Path(source).expanduser(), origin, options)
    if options.kinds is not None:
        data = with_kinds(data, options.kinds)
    if options.recoveries and are_recoveries(data):
        rows, data = data.origin, like(data, data.codes, data.symbols, data.freq, np.arange(len(data)), "", Recoveries)
        data.origin = rows
    if options.by_visit:
        data.covariates = number_by_visit(data, options.by_visit)
        options.notes.append(f"The columns of {', '.join(options.by_visit)} now bear the times of their visits.")
    check_outcomes(data, options)
    check_levels(data.covariates, data.origin, options)
    data.remarks = options.remarks()
    return data


def _from_file(path: Path, origin: Origin, options: Options) -> Histories:
    content = read_bytes(path, origin)
    if content.startswith(b"PK\x03\x04"):
        return _from_table(from_workbook(content, origin.source, options))
    text = decode(content, options.encoding, origin, options.notes)
    content = content if NOT_UTF8 in options.notes else b""
    named_inp = path.suffix.lower() == ".inp"
    if looks_like_inp(text) or (named_inp and not is_table(text, options)):
        options.forbid(origin, "a .inp file", "kind", "stratum")
        data = read_inp(text, origin.source, options)
    else:
        data = _from_table(from_text(text, origin.source, options, named_inp))
    check_code_page(content, data.covariates, origin, options)
    return data


def _from_table(table: Table) -> Histories:
    table.form = choose_form(table)
    reader, name, own = _FORMS[table.form]
    table.options.forbid(table.origin, name, *sorted(set().union(*(each for *_, each in _FORMS.values())) - own))
    return reader(table) if table.options.kind is None or table.form == "returns" else with_causes(reader, table)


def _names(given: Any, option: str, origin: Origin) -> list[str] | None:
    if given is None:
        return None
    if isinstance(given, Mapping | pd.DataFrame) or not np.iterable(given):
        raise origin.error(f'{option} must be a list of column names, such as ["mass", "length"].')
    return [label(name) for name in (given.split(",") if isinstance(given, str) else given)]


def _roles(columns: Any, origin: Origin) -> dict[str, Any]:
    if columns is not None and not isinstance(columns, Mapping):
        raise origin.error('columns must map roles to headers, as in {"animal": "Band", "date": "Seen on"}.')
    roles: dict[str, Any] = {}
    for role, name in (columns or {}).items():
        if role not in headers.ROLES:
            meant = "visit" if role in ("occasion", "night") else str(role)
            raise origin.error(f"columns has no role '{role}'. {suggest(meant, headers.ROLES)}")
        roles[role] = _names(name, "occasions", origin) if role == "occasions" else label(name) or None
    return roles
