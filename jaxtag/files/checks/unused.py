"""The one rule for the columns that a form has not taken.

A column that speaks of fate, time or identity must agree with what was read. If it does not, a warning names it, until
the user gives it a role, denies that role, or calls it a covariate.
"""

import json
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtag.data.covariates import ANIMAL_NAMES
from jaxtag.data.labels import MISSING, distinct, flags, key, unguard
from jaxtag.errors import JaxtagError
from jaxtag.files.checks.strays import as_covariate
from jaxtag.files.tables import headers
from jaxtag.files.tables.dates import parse_dates
from jaxtag.files.tables.table import ROW_NAMES, Table
from jaxtag.files.times.placed import Placed
from jaxtag.files.times.spacing import check_spacing
from jaxtag.files.vocabulary import ALIVE, DEAD, DIED, EVENTS, REMOVED, answers_under, fate_words, word_of

_OF_FATE = re.compile(r"fate|status|outcome|event|condition|disposition|cause|result|^how|^state$")
_OF_OTHERS = re.compile(r"nest|brood|breed|clutch|^mate|partner|chick|offspring|mother|collar|^tag|battery")
_END = "(?:death|dead|died|mortality|mort|recovery|recovered|harvest|harvested|kill|killed|shot|failure|failed|removal)"
_DETAIL = "(?:date|day|year|yr|cause)"
_OF_AN_END = re.compile(rf"{_DETAIL}(?:of)?(?:found)?{_END}|{_END}{_DETAIL}")
_NO_DETAIL = {"0", "-", ".", "no", "none", "alive", "censored", "survived"}
_PLAINLY_DEAD = re.compile(r"(?:found)?dead\w*|died\w*|death|\w*mortality|trapdeath|euthani[sz]ed|lostoncapture")
_PLAINLY_ALIVE = re.compile(r"alive|live|survived|(?:re)?released(?:alive)?|fledged|successful")
_TIME_OF_DAY = {"am", "pm", "morning", "afternoon", "evening", "day", "night"}
_MARK = "(?:band|ring|tag|pit|mark|id)(?:id|no|nr|num|number|code)?"
_CHANGED = "(?:old|new|prev|previous|former|original|orig|other|replacement|replaced|replaces|added|re)"
_OTHER_NAME = re.compile(rf"{_CHANGED}{_MARK}(?:ged|ded|ed)?(?:as|to)?|{_MARK}{_CHANGED}|replaces|replacedby|alias")
_LONG_STUDY = 60  # days, beyond which visits are not those to a closed population


class Understood(NamedTuple):
    """What a form has made of each row. It leaves out what it does not know."""

    ended: np.ndarray | None = None  # bool: the row counts as a death, a failure or a removal
    animal: np.ndarray | None = None  # int, where an animal may have several rows
    names: Sequence[str] = ()  # of the animals
    named_by: str = ""  # the header of those names
    placed: Placed | None = None


def check_unused(table: Table, understood: Understood) -> None:
    """Warn of each remaining column that contradicts what was understood."""
    for name, column in table.columns.items():
        if name == ROW_NAMES or table.options.is_covariate(name):
            continue
        index, labels = distinct(column)
        for doubt_of in (_fate, _time, _identity):
            if doubt := doubt_of(table, understood, name, index, labels):
                # Beside totals, the option covariates names the columns of those.
                remedy = as_covariate(table, name, {}) if table.options.released is None else 'columns={"fate": None}'
                table.options.warn(table.origin, f"{doubt} If '{name}' is only a covariate, say so with {remedy}.")
                break
        else:
            _check_dates(table, understood, name, index, labels)


def _denied(table: Table, *roles: str) -> bool:
    return any(table.options.columns.get(role, "") is None for role in roles)


def _fate(table: Table, understood: Understood, name: str, index: np.ndarray, labels: list[str]) -> str | None:
    ended = understood.ended
    if ended is None or _denied(table, "event", "fate"):
        return None
    said = _fates_said(table, name, labels)[index]
    if understood.animal is not None:
        ended = (np.bincount(understood.animal, ended) > 0)[understood.animal]
    remedy = {
        "records": "Write what happened in a column 'event', with a row for each death.",
        "histories": "Enter a death in the history, and a removal as a negative frequency.",
        "occasions": "Enter a death in the history, and a removal as a negative frequency.",
    }.get(table.form, "Make the columns agree.")
    has_one_row_each = table.form == "records" and len(understood.names) == table.rows
    if has_one_row_each and _OF_AN_END.fullmatch(key(name)) and re.search("date|year|yr", key(name)):
        remedy = f'If each row is a tag with its release and its recovery, pass columns={{"recovery": "{name}"}}.'
    if (uncounted := (said == DIED) & ~ended).any():
        row = int(uncounted.argmax())
        return (
            f"'{name}' seems to tell of deaths or removals in {uncounted.sum():,} row(s) that count as alive "
            f"({table.origin.place(row)}: {labels[index[row]]}). {remedy}"
        )
    # Only where a row holds an animal's whole story, and a column that never changes may describe its release.
    is_final = table.form in ("telemetry", "nests", "returns") and (len(labels) > 1 or ended.all())
    if is_final and (survivors := (said == ALIVE) & ended).any():
        row = int(survivors.argmax())
        return (
            f"'{name}' seems to tell of survivors in {survivors.sum():,} row(s) that count as deaths "
            f"({table.origin.place(row)}: {labels[index[row]]}). {remedy}"
        )
    return None


def _fates_said(table: Table, name: str, labels: list[str]) -> np.ndarray:
    """DIED or ALIVE for each label that says so, and otherwise -1."""
    header = key(name)
    of_nests = table.form in ("nests", "nest log")
    if _OF_OTHERS.search(header) and not of_nests:
        return np.full(len(labels), -1)
    if _OF_AN_END.fullmatch(header):
        return np.where(flags(labels, lambda each: each in MISSING or each.casefold() in _NO_DETAIL), -1, DIED)
    # Those who are not censored are dead only in a study that follows them to the end.
    answers = {} if "censored" in header and table.form != "telemetry" else answers_under(name, of_nests)
    if len(labels) > 1000:
        return np.full(len(labels), -1)
    # Under other headers, a word such as "hunted" or "removal" may name a treatment.
    any_word = bool(answers or _OF_FATE.search(header))

    def fate(word: str) -> int:
        if word in answers:
            return answers[word]
        is_end = fate_words(of_nests).get(word) == DIED or EVENTS.get(word) in (DEAD, REMOVED)
        if _PLAINLY_DEAD.fullmatch(word) or (is_end and (any_word or table.form == "records")):
            return DIED
        return ALIVE if any_word and _PLAINLY_ALIVE.fullmatch(word) else -1

    return np.array([fate(word_of(each)) for each in labels])


def _time(table: Table, understood: Understood, name: str, index: np.ndarray, labels: list[str]) -> str | None:
    placed = understood.placed
    if placed is None or understood.animal is None or len(labels) < 2 or _denied(table, "session", "visit"):
        return None
    if table.options.calendar(table.origin) or {each.casefold() for each in labels} <= _TIME_OF_DAY:
        return None
    records = pd.DataFrame({"animal": understood.animal, "occasion": placed.occasion, "level": index})
    divides = {"days": _pools_days, "years": _splits_years}.get(placed.unit, _splits_visits)
    if not divides(table, placed, records, name, labels):
        return None
    role = "visit" if placed.unit == "days" and not headers.TRIP.fullmatch(key(name)) else "session"
    advice = f"pass columns={json.dumps({role: name}, ensure_ascii=False)}"
    if placed.unit == "years" and not placed.is_dated and not table.candidates("visit"):
        advice = "number the occasions of the whole study in a column 'visit', in place of the years"
    elif role in table.options.columns or placed.unit == "sessions" or _are_dates(name, labels):
        advice = f"number the {role}s of the whole study in a column '{role}'"
    return (
        f"the {placed.unit} are the occasions, but '{name}' seems to divide the time in another way. "
        f"If it does, {advice}."
    )


def _pools_days(table: Table, placed: Placed, records: pd.DataFrame, name: str, labels: list[str]) -> bool:
    """Whether a column such as `survey` gives other occasions than the days do."""
    if not (headers.TRIP.fullmatch(key(name)) or headers.ROUND.fullmatch(key(name))):
        return False
    return len(records.drop_duplicates(["occasion", "level"])) > min(placed.occasions, len(labels))


def _splits_years(table: Table, placed: Placed, records: pd.DataFrame, name: str, labels: list[str]) -> bool:
    """Whether a column marks several spells of fieldwork in a year. Mere visits are meant to be pooled."""
    has_nights = key(name) == "month" and bool(set(table.candidates("visit")) - set(table.candidates("day")))
    is_trip = bool(headers.TRIP.fullmatch(key(name))) or has_nights
    if not (is_trip or headers.ROUND.fullmatch(key(name))) or table.options.columns.get("year"):
        return False
    if records.groupby("occasion")["level"].nunique().max() < 2:
        return False
    if is_trip and (not placed.is_dated or all(each[-1:].isdigit() for each in labels)):
        return True
    spans = pd.Series(placed.order).groupby(records["level"]).agg(["min", "max"]).sort_values("min").to_numpy()
    return bool((spans[1:, 0] > spans[:-1, 1]).all()) and len(labels) <= 4 * placed.occasions


def _splits_visits(table: Table, placed: Placed, records: pd.DataFrame, name: str, labels: list[str]) -> bool:
    """Whether a column tells apart visits that have the same number, as a session would."""
    if placed.unit == "visits" and (headers.TRIP.fullmatch(key(name)) or headers.ROUND.fullmatch(key(name))):
        return bool(records.groupby("occasion")["level"].nunique().max() > 1)
    # Under any header: hardly an animal is caught twice in a night, unless two nights have the same number.
    twice = records.duplicated(["animal", "occasion"]).sum()
    if twice <= 0.05 * table.rows or records.duplicated().sum() > 0.1 * twice:
        return False
    pairs = len(records.drop_duplicates(["occasion", "level"]))
    return _are_dates(name, labels) or 0.7 * len(labels) * placed.occasions < pairs <= table.rows / 2


def _are_dates(name: str, labels: list[str]) -> bool:
    return bool(headers.ANY_DATE.search(key(name))) or all(headers.DATE.fullmatch(each) for each in labels[:20])


def _check_dates(table: Table, understood: Understood, name: str, index: np.ndarray, labels: list[str]) -> None:
    """Where numbers give the occasions, dates or years beside them show whether the intervals are right."""
    placed = understood.placed
    if placed is None or placed.is_dated or table.options.intervals is not None:
        return
    are_years = all(re.fullmatch(r"(?:19|20)\d\d", each) for each in labels)
    if (placed.unit == "years" and placed.begin_time >= 1000) or not (are_years or _are_dates(name, labels)):
        return
    filled = np.flatnonzero(~flags(labels, MISSING.__contains__)[index])
    texts = np.array([each + "-01-01" * are_years for each in labels], dtype=object)[index[filled]]
    try:
        dates = parse_dates(texts, table.origin.take(filled), table.options) if filled.size else None
    except JaxtagError:
        dates = None  # it stays an ordinary covariate
    if dates is None:
        return
    times = np.append(0, np.cumsum(placed.intervals or np.ones(placed.occasions - 1)))[placed.occasion]
    spans = pd.Series(dates).groupby(times[filled]).agg(["min", "max"])
    starts, ends = spans.to_numpy(dtype="datetime64[D]").T
    # Dates that overlap from one occasion to the next are of something else, such as birth.
    if (starts[1:] > ends[:-1]).all() and (placed.unit != "visits" or np.ptp(starts).astype(int) > _LONG_STUDY):
        check_spacing(table, f"occasions, to judge by '{name}',", starts, np.diff(spans.index))


def _identity(table: Table, understood: Understood, name: str, index: np.ndarray, labels: list[str]) -> str | None:
    animal, names = understood.animal, understood.names
    is_other_name = _OTHER_NAME.fullmatch(key(name))
    # A column `animal` is the last word on identity, and a collar may pass from one animal to the next.
    is_second_mark = (
        ANIMAL_NAMES.fullmatch(key(name))
        and not re.match("id|collar", key(name))
        and not re.match("animal|individual", key(understood.named_by))
    )
    if animal is None or not (is_other_name or is_second_mark):
        return None
    if is_other_name:
        other = pd.Index(names).get_indexer([unguard(each) for each in labels])[index]
    else:
        rows = flags(labels, lambda each: re.search("[1-9]", each))[index]
        if 2 * np.unique(index[rows]).size < np.unique(animal[rows]).size + 2:
            return None  # a kind of mark, and not its number
        other = np.where(rows, pd.Series(animal).groupby(index).transform("first"), -1)
    if not (joined := (other >= 0) & (other != animal)).any():
        return None
    row = int(joined.argmax())
    return (
        f"'{names[other[row]]}' and '{names[animal[row]]}' count as two animals, but by '{name}' they seem to be one "
        f"({table.origin.place(row)}: {labels[index[row]]}). Give all of an animal's rows the same name."
    )
