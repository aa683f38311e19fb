"""Which form a table has. What the user states wins; otherwise the cells decide between what the headers allow."""

import json
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxtag.data.labels import MISSING, distinct, key, labels_of
from jaxtag.files.forms.events import words_in
from jaxtag.files.forms.matrix import holds_counts
from jaxtag.files.forms.returns import time_columns
from jaxtag.files.forms.wide import runs_of, share_met
from jaxtag.files.tables import headers
from jaxtag.files.tables.table import Table, no_header
from jaxtag.files.times.steps import DAY, step_of
from jaxtag.files.times.years import filled
from jaxtag.files.vocabulary import DEAD, EVENTS, word_of

_ROLES: Mapping[str, set[str]] = {
    "histories": {"ch", "freq", "animal"},
    "occasions": {"occasions", "freq", "animal"},
    "matrix": {"occasions", "released", "year"},
    "records": {"animal", "date", "year", "month", "day", "event", "state", "session", "visit"},
    "nests": {*headers.NEST_ROLES, "fate", "freq", "animal"},
    "telemetry": {*headers.TELEMETRY_ROLES, "freq", "animal"},
    "returns": {"release", "recovery", "released", "animal", "freq"},
    "collar log": {"animal", "date", "year", "month", "day", "fate", "event"},
    "nest log": {"nest", "animal", "date", "year", "month", "day", "fate", "event"},
}
_SAMPLE = 1000


def choose_form(table: Table) -> str:
    """The name of the table's form."""
    stated = {role: name for role, name in table.options.columns.items() if name is not None}
    for role, name in stated.items():
        if role != "occasions" and not (role == "released" and table.options.released is not None):
            table.named(name, "columns")
    if len(alone := stated.get("occasions", ())) == 1 and _has(table, "animal") and not _may_be_matrix(table):
        advice = f'If one column holds the occasion of each record, pass columns={{"visit": "{alone[0]}"}} instead.'
        raise table.origin.error(
            "occasions lists the columns of a table that has one for each occasion. "
            + ("Leave it out." if "visit" in stated else advice)
        )
    form = _stated_form(table, set(stated)) or _likeliest_form(table)
    if form == "records" or (form == "occasions" and not runs_of(table)) or table.form == "nest log":
        form = _kind_of_log(table) or form
    for role in sorted(stated.keys() - _ROLES[form]):
        table.options.warn(
            table.origin,
            f"columns gives the role '{role}', which this form of table ({form}) does not have. Leave it out.",
        )
    return form


def _has(table: Table, *roles: str) -> bool:
    return all(table.candidates(role) for role in roles)


def _may_be_records(table: Table) -> bool:
    return _has(table, "animal") and any(_has(table, role) for role in ("date", "year", "session"))


def _may_be_matrix(table: Table) -> bool:
    released = table.candidates("released")
    return bool(released) and ("released" in table.options.columns or holds_counts(table.columns[released[0]]))


def _stated_form(table: Table, roles: set[str]) -> str | None:
    if roles & {"release", "recovery"} or (table.options.released is not None and not _holds_encounters(table)):
        return "returns"
    if "ch" in roles:
        return "histories"
    if "released" in roles:
        return "matrix"
    if "occasions" in roles:
        return "matrix" if _may_be_matrix(table) and not _is_of_animals(table) else "occasions"
    if roles & set(headers.NEST_ROLES):
        return "nests"
    if roles & {"entry", "exit"} or (table.options.step is not None and _has(table, *headers.TELEMETRY_ROLES)):
        return "telemetry"
    of_records = roles & (_ROLES["records"] - {"animal"})
    if (
        of_records
        and (_may_be_records(table) or ("visit" in roles and _has(table, "animal")))
        and not (of_records == {"year"} and _is_matrix(table))
    ):
        return "records"
    return None


def _kind_of_log(table: Table) -> str | None:
    """Whether rows with a name, a day and a fate are checks of nests or of collars, and not captures."""
    options = table.options
    if not _has(table, "fate") or not (
        _has(table, "day") or headers.dates_of_checks(list(table.columns), options.columns)
    ):
        return None
    words = set().union(*(words_in(table, name) for name in table.all_candidates("fate")))
    # Ringed chicks have a nest too, and a column `id` may name anything.
    animals = [name for name in table.candidates("animal") if not key(name).startswith("id")]
    of_nests = words & {"fledged", "hatched", "successful"} and words & {"active", "incubating", "laying"}
    if options.columns.get("nest") or (_has(table, "nest") and not _has(table, "animal")) or (of_nests and not animals):
        return "nest log"
    if options.step is None or not _has(table, "animal"):
        return None
    events = options.events if isinstance(options.events, Mapping) else {}
    own = {word_of(word): key(meaning) for word, meaning in events.items()}
    words = {own.get(word, word) for word in words}
    if words <= EVENTS.keys() - {"alive", "live"} and not options.columns.get("fate"):
        return None
    # A step of one day is also how the nights of one season of trapping are asked for.
    has_deaths = any(EVENTS.get(word) == DEAD for word in words)
    return "collar log" if step_of(options.step) != DAY or has_deaths or options.columns.get("fate") else None


def _is_of_animals(table: Table) -> bool:
    """Whether each row is one animal, of which `released` gives the year, the day or a yes or no."""
    labels = set(distinct(table.columns[table.candidates("released")[0]])[1]) - MISSING
    years = {str(number) for run in runs_of(table).values() for number in run.values() if number >= 1000}
    named = [distinct(table.columns[name])[1] for name in table.candidates("animal")]
    if any(len(each) == table.rows for each in named) and not _has(table, "year"):
        cells = {cell for run in runs_of(table).values() for name in run for cell in distinct(table.columns[name])[1]}
        return cells <= {"0", "1", ""}
    return table.rows > 2 and bool(named or not _has(table, "year")) and (labels <= {"0", "1"} or labels <= years)


def _is_matrix(table: Table) -> bool:
    runs = headers.series(list(table.columns))
    return bool(runs) and _may_be_matrix(table) and not _is_of_animals(table) and _counts_returns(table, runs)


def _counts_returns(table: Table, runs: dict[str, dict[str, int]]) -> bool:
    """A column such as `tag` may name the groups of a matrix. Then numbered columns count a part of those released."""
    if not _repeats(table):
        return True

    def numbers(name: str) -> np.ndarray:
        index, labels = distinct(table.columns[name][:_SAMPLE])
        digits = [re.sub(r"^-.*|\.0+$|\D", "", each) for each in labels]
        return np.array([float(each or 0) for each in digits])[index]

    released = numbers(table.candidates("released")[0])
    return any(
        len(run) > 1
        and (headers.OCCASION_WORD.fullmatch(start) or start.startswith("r"))
        and (sum(map(numbers, run)) <= released).mean() > 0.5
        for start, run in runs.items()
    )


def _likeliest_form(table: Table) -> str:
    options, records = table.options, _may_be_records(table)
    ch = table.candidates("ch")
    named_ch = bool(ch) and key(ch[0]) == "ch" and not _is_single(table, ch[0])
    if ch and (named_ch or _holds_histories(table, ch[0])) and not (records and _is_logged(table, ch[0])):
        return "histories"
    if _has(table, *headers.NEST_ROLES):
        return "nests"
    if _is_matrix(table):
        return "matrix"
    shares = {start: share_met(table, run) for start, run in runs_of(table).items() if (start, len(run)) != ("tag", 2)}
    run = runs_of(table)[max(shares, key=shares.__getitem__)] if shares else {}
    wide = bool(run) and max(shares.values()) > (0.9 if records else 0)
    logged = records and _repeats(table) > 0
    if _has(table, *headers.TELEMETRY_ROLES) and not (wide and len(run) > 2) and not (logged and _has_own_date(table)):
        return "telemetry"
    if not wide and _are_returns(table):
        return "returns"
    if records and any(
        getattr(options, name) is not None for name in ("season", "periods", "step", "events", "day_first")
    ):
        return "records"
    if records and wide:
        return _records_or_occasions(table, run, max(shares.values()))
    by_visit = _has(table, "animal") and headers.has_visits_alone(table.candidates)
    if records or (by_visit and not (ch or wide or table.form == "matrix")):
        return "records"
    if table.form == "returns" and not wide:
        of_totals = " If it holds the numbers released, pass it as `released` when you read the returns."
        raise table.origin.error(no_header(options, list(table.columns)) + of_totals * _has(table, "year"))
    return "histories" if ch and not wide else "matrix" if table.form == "matrix" and not wide else "occasions"


def _holds_encounters(table: Table) -> bool:
    return table.form in ("histories", "matrix") and not all(time_columns(table))


def _are_returns(table: Table) -> bool:
    """Whether each row is one tag, with the time of its release and of any recovery."""
    release, recovery = time_columns(table)
    if not release or not recovery or release[0] == recovery[0]:
        return False
    for name in (release[0], recovery[0]):
        cells = labels_of(table.columns[name][:_SAMPLE])
        times = pd.Series(cells[filled(cells)], dtype=str)
        # Under a header such as `recovered`, a 1 is a yes. Only a column of years may number them from 1.
        digits = 1 if re.search("year|yr", key(name)) else 4
        if len(times) and (times.str.count(r"\d") >= digits).mean() < 0.5:
            return False
    if not _may_be_records(table):
        return True
    # Animals with several rows make field records, unless the column gives only the kind of tag.
    rows_each = np.bincount(distinct(table.columns[table.candidates("animal")[0]])[0])
    is_kind = len(rows_each) <= 5 and rows_each.mean() > 10 and not _has(table, "event")
    return bool(rows_each.mean() < 1.1 or is_kind)


def _records_or_occasions(table: Table, run: dict[str, int], share: float) -> str:
    """Both readings fit the headers. An animal has one row in a wide table, and one for each encounter in records."""
    repeats, of_years = _repeats(table), min(run.values()) >= 1000
    if not repeats or (of_years and repeats < 0.2):
        return "occasions"
    if share == 1 and (len(run) > 2 or of_years):
        animal, when = table.candidates("animal")[0], next(r for r in ("date", "year", "session") if _has(table, r))
        as_records = json.dumps({"animal": animal, when: table.candidates(when)[0]}, ensure_ascii=False)
        table.options.warn(
            table.origin,
            f"animals have several rows, so the table is read as field records, and the columns from "
            f"'{next(iter(run))}' on are not occasions. Confirm that with columns={as_records}. "
            f"If they are the occasions, pass columns={json.dumps({'occasions': list(run)}, ensure_ascii=False)}.",
        )
    return "records"


def _repeats(table: Table) -> float:
    """The share of rows whose animal has an earlier row."""
    names = table.candidates("animal")
    return 1 - len(distinct(table.columns[names[0]])[1]) / table.rows if names and _may_be_records(table) else 0.0


def _holds_histories(table: Table, name: str) -> bool:
    labels = distinct(table.columns[name][:_SAMPLE])[1]
    return 2 * sum(bool(re.fullmatch(r"(?=.*[\d+])'?[\dA-Z.,+\-–− ]{2,}", each)) for each in labels) > len(labels)


def _is_single(table: Table, name: str) -> bool:
    return all(len(each) < 2 for each in distinct(table.columns[name][:_SAMPLE])[1])


def _is_logged(table: Table, ch: str) -> bool:
    """Whether a column that is called ch holds something else, such as a channel, in a table of field records."""
    is_as_written = list(table.columns)[:2] == ["ch", "freq"]
    return not is_as_written and _repeats(table) > 0 and not _holds_histories(table, ch)


def _has_own_date(table: Table) -> bool:
    """Whether the columns for entry and exit are the hours or the span of a survey, and the date is another."""
    hours = all(
        re.fullmatch(r"\d\d?[:h]\d\d.{0,6}|", each)
        for each in distinct(table.columns[table.candidates("entry")[0]][:_SAMPLE])[1]
    )
    return hours or bool(set(table.candidates("date")) - {*table.candidates("entry"), *table.candidates("exit")})
