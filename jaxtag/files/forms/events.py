"""Taking the column that says what happened to an animal or a nest."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxtag.data.covariates import is_free_text
from jaxtag.data.labels import MISSING, distinct, key
from jaxtag.files.tables.table import Table
from jaxtag.files.vocabulary import (
    ALIVE,
    ANIMAL_CHECKS,
    CAPTURED,
    DEAD,
    DIED,
    EVENTS,
    FATES,
    KINDS,
    NEST_CHECKS,
    REMOVED,
    RESIGHTED,
    answers_under,
    fate_words,
    word_of,
)

_BY_CONVENTION = {"1": DIED, "0": ALIVE}  # MARK's for a fate, and that of survival analysis for an event


def events_of(table: Table, animal: np.ndarray | None) -> np.ndarray:
    """Take the column that says what happened in each field record, as one of KINDS."""
    meanings = EVENTS | _own_meanings(table, KINDS)
    name = _event_column(table, meanings, animal)
    if name is None:
        _look_for_events(table, meanings)
        table.options.notes.append("No column says what happened, so every record is a capture.")
        return np.full(table.rows, CAPTURED)
    advice = f" If '{name}' is something else, and every record is a capture, pass columns={{\"event\": None}}."
    if table.options.step is None and (words_in(table, name) - meanings.keys()) & fate_words(of_nests=False).keys():
        advice = ' If the records are checks of collared animals, give the length of an interval, as in step="month".'
    return _translate(table, name, meanings, "event", ", ".join(KINDS), advice)


def fates_of(table: Table, of_nests: bool, of_checks: bool = False) -> np.ndarray:
    """Take the column of fates, as ALIVE, DIED, LEFT or NOT_FOUND. With `of_checks`, each row is one check."""
    usual = ((NEST_CHECKS if of_nests else ANIMAL_CHECKS) if of_checks else {}) | fate_words(of_nests)
    own = _own_meanings(table, FATES)
    # To say what one of 0 and 1 means is to say it of both.
    for digit, other in ("01", "10"):
        if digit in own:
            own.setdefault(other, ALIVE if own[digit] == DIED else DIED)

    def meanings(name: str) -> dict[str, int]:
        return usual | (answers_under(name, of_nests) or _BY_CONVENTION) | own

    def tells_of_deaths(name: str) -> bool:
        fates = set(map(meanings(name).get, map(word_of, distinct(table.columns[name])[1])))
        return DIED in fates and None not in fates and (ALIVE in fates or not of_checks)

    # A column `status` may say where an animal went, and leave its death to another.
    telling = [name for name in table.all_candidates("fate") if tells_of_deaths(name)]
    likeliest = table.candidates("fate")
    name = telling[0] if telling and len(set(telling) & set(likeliest)) < 2 else table.find("fate")
    if name is None:
        raise table.origin.error('there is no column \'fate\'. Add it, or name it with columns={"fate": "Outcome"}.')
    if name not in likeliest:
        table.options.notes.append(f"The fates are in '{name}', because '{likeliest[0]}' does not give them.")
    is_coded = words_in(table, name) & (_BY_CONVENTION.keys() - own.keys())
    fates = _translate(
        table, name, meanings(name), "fate", "failed or survived" if of_nests else "dead, alive or censored"
    )
    # The days of a nest, and the order of checks, refuse a code that was read the wrong way round.
    if is_coded and not of_nests and not of_checks:
        _tell_coding(table, name, meanings(name)["1"] == DIED)
    return fates


def words_in(table: Table, name: str) -> set[str]:
    """The words in a column's filled cells."""
    return {word_of(each) for each in distinct(table.columns[name])[1] if each not in MISSING}


def _tell_coding(table: Table, name: str, one_is_death: bool) -> None:
    dead, alive = "10" if one_is_death else "01"
    reading = f"in '{name}', {dead} is a death, and {alive} an animal that was alive when it left the study."
    if answers_under(name, of_nests=False) or key(name) in ("fate", "finalfate", "event"):
        table.options.notes.append(f"I{reading[1:]}")
    else:
        table.options.warn(
            table.origin,
            f'{reading} Confirm that with events={{"1": "dead", "0": "censored"}}. If it is the other way round, '
            'pass events={"0": "dead", "1": "censored"}.',
        )


def _own_meanings(table: Table, kinds: Mapping[str, int]) -> dict[str, int]:
    own = table.options.events
    if own is not None and not (isinstance(own, Mapping) and all(key(each) in kinds for each in own.values())):
        raise table.origin.error(f"each word in events must stand for one of {', '.join(kinds)}, but it is {own!r}.")
    return {word_of(word): kinds[key(meaning)] for word, meaning in (own or {}).items()}


def _translate(
    table: Table, name: str, meanings: dict[str, int], what: str, choices: str, advice: str = ""
) -> np.ndarray:
    index, labels = distinct(table.pop(name))
    kinds = np.array([meanings.get(word_of(each), -1) for each in labels])
    unknown = [each[:30] for each, kind in zip(labels[:50], kinds, strict=False) if kind < 0 and each not in MISSING]
    example = json.dumps(dict.fromkeys(unknown[:6], "..."), ensure_ascii=False)
    remedy = f"Write {choices}" + f", or say what each word means, as in events={example}" * bool(unknown)
    problem = (kinds[index] < 0, f"the {what} is missing or unknown", f"{remedy}.{advice}")
    table.origin.refuse([problem], lambda row: labels[index[row]])
    return kinds[index]


def _event_column(table: Table, meanings: dict[str, int], animal: np.ndarray | None) -> str | None:
    found = table.candidates("event")
    if "event" not in table.options.columns and not any(
        set(distinct(table.columns[name])[1]) - MISSING for name in found
    ):
        return None
    if "event" in table.options.columns or key(found[0]) not in ("fate", "status", "type"):
        return table.find("event")
    # These headers are used for much else, such as the breeding status or the type of trap.
    labels = {name: set(distinct(table.columns[name])[1]) - MISSING for name in found}
    telling = [name for name in found if any(word_of(each) in meanings for each in labels[name])]
    if len(telling) == 1:
        return telling[0]
    if telling or any(key(name) == "fate" and labels[name] for name in found):
        return table.find("event")
    for name in found:
        coded = all(len(each) < 3 for each in labels[name])
        if len(labels[name]) > 1 and (coded or (animal is not None and _may_hold_deaths(table.columns[name], animal))):
            example = json.dumps(dict.fromkeys(sorted(labels[name])[:6], "..."), ensure_ascii=False)
            table.options.warn(
                table.origin,
                f"'{name}' holds no known event, so every record counts as a live capture. If it says what happened, "
                f'give the meaning of each value: events={example}. If not, pass columns={{"event": None}}.',
            )
        elif labels[name]:
            table.options.notes.append(f"'{name}' holds no known event, and is a covariate.")
    return None


def _may_hold_deaths(column: Any, animal: np.ndarray) -> bool:
    """Whether some word is said at most once of any animal, and only of animals that have another record."""
    index, labels = distinct(column)
    if len(labels) > 12:
        return False
    alone = np.bincount(animal)[animal] == 1
    said = [index == code for code, text in enumerate(labels) if text not in MISSING]
    return any(not alone[rows].any() and np.bincount(animal[rows]).max() == 1 for rows in said)


def _look_for_events(table: Table, meanings: dict[str, int]) -> None:
    """A column that holds nothing but events may be theirs, under a header that we do not know."""
    if "event" in table.options.columns:
        return
    for name, column in table.columns.items():
        labels = set(distinct(column)[1]) - MISSING
        if table.options.is_covariate(name) or is_free_text(name) or len(labels) > 1000:
            continue
        kinds = {meanings.get(key(each)) for each in labels}
        message = (
            f"there is no column 'event', but '{name}' seems to say what happened. Use it with "
            f'columns={{"event": "{name}"}}, or pass columns={{"event": None}} if every record is a capture.'
        )
        if None not in kinds and CAPTURED in kinds and kinds & {REMOVED, DEAD}:
            raise table.origin.error(message)
        if None not in kinds and RESIGHTED in kinds and not kinds & {REMOVED, DEAD}:
            table.options.warn(table.origin, message)
