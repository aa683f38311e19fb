"""Names of animals that would join different animals, or part one animal's records."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.data.labels import MISSING, SPREADSHEET_ERROR, distinct, flags, key, unguard
from jaxtag.files.tables.table import ROW_NAMES, Table

_PLACEHOLDER = re.compile(
    r"(?:un|non|not?)(?:band(?:ed)?|ring(?:ed)?|mark(?:ed)?|tag(?:ged)?|collar(?:ed)?|id|read(?:able)?|identified)s?\d*"
    r"|(?:unknown|unkn?|unid|illegible|missing|none|na|null|tbd)|unknown\d+"
    r"|(?:lost|shed|missing|unknown)(?:band|ring|tag)|(?:band|ring|tag)(?:lost|missing)"
)
_DOUBTFUL = re.compile(r"0+|x+|9{3,}|u|ub|unb|um|nb|nt|new|lost|no")
_SCIENTIFIC = re.compile(r"(\d)(?:[.,](\d+))?[eE]\+(\d+)")
_AS_TEXT = "Format the column as text and enter the numbers again. In pandas, read the column with dtype=str."


def animals_of(table: Table, header: str | None) -> tuple[np.ndarray, list[str]]:
    """Take the column that names the animal of each field record: an index for each record, and the names."""
    assert header is not None
    column = table.pop(header)
    index, labels = distinct(column)
    merged, names = distinct([unguard(each) for each in labels])
    animal = merged[index]
    missing = flags(labels, MISSING.__contains__)[index]
    placeholder = flags(names, _is_placeholder)[animal] & ~missing
    broken = flags(names, SPREADSHEET_ERROR.fullmatch)[animal]
    usual = _usual_spellings(animal, [_spelling(each) for each in names])
    odd = (usual[animal] != animal) & ~missing & ~placeholder
    table.origin.refuse(
        [
            (missing, "the animal is not named", "Fill it in, or delete the row."),
            (
                placeholder,
                f"'{header}' has a word or sign in place of an animal's name, so different animals would count as one",
                "Delete the rows of animals that were not marked or not identified.",
            ),
            (broken, f"'{header}' holds a spreadsheet's error", "Enter the animal's name again."),
            (
                flags(names, _is_rounded)[animal] | _beyond_precision(column),
                "the animal's number has been rounded, to scientific notation or to fit a column of decimal numbers, "
                "so animals would be confused",
                _AS_TEXT,
            ),
            (
                odd,
                "the names of two animals differ only in letter case, width, spaces, a final stop or leading zeros",
                "Spell them alike if they are one animal, and give them different names if they are not.",
            ),
        ],
        lambda row: labels[index[row]] + f" (elsewhere {names[usual[animal[row]]]})" * bool(odd[row]),
    )
    _warn_of_punctuation(table, animal, names)
    _warn_of_doubtful_names(table, header, animal, names)
    return animal, names


def naming_column(table: Table) -> str | None:
    """The column that names the animals. Of several that tell them apart alike, any will do."""
    found = table.candidates("animal")
    indices = [distinct(table.columns[name])[0] for name in found] if len(found) > 1 else []
    if indices and all(np.array_equal(indices[0], each) for each in indices):
        return found[0]
    # Two columns that both name every animal could give different histories. One with gaps cannot name them, and
    # nor can words such as "trout" beside numbers.
    whole = [name for name in found if not MISSING & set(distinct(table.columns[name])[1])] if indices else []
    whole = [name for name in whole if re.search(r"\d", "".join(distinct(table.columns[name])[1]))] or whole
    if len(whole) == 1:
        table.options.notes.append(f"Of the columns {', '.join(found)}, '{whole[0]}' is taken to name the animals.")
        return whole[0]
    return table.find("animal")


def check_one_row_each(table: Table, freq: np.ndarray) -> None:
    """Warn of an animal that has two histories, and of histories of animals that have no mark."""
    stated = table.options.columns.get("animal") is not None
    found = table.candidates("animal") or [ROW_NAMES] * (
        ROW_NAMES in table.columns and "animal" not in table.options.columns
    )
    for header in found:
        index, labels = distinct(table.columns[header])
        if not stated and (np.median(np.bincount(index)) > 3 or (np.abs(freq) > 1).any()):
            continue  # a kind of tag or of animal, and not its name
        unnamed = flags(labels, MISSING.__contains__)[index]
        placeholder = flags(labels, _is_placeholder)[index] & ~unnamed
        remedy = f"If '{header}' does not name the animals, pass columns={{\"animal\": None}}."
        if placeholder.any():
            row = int(placeholder.argmax())
            table.options.warn(
                table.origin,
                f"'{header}' is '{labels[index[row]]}' in {table.origin.place(row)}, and the row counts as a marked "
                f"animal. Delete the rows of animals that were not marked. {remedy}",
            )
        # An animal that was removed may be released anew, in a row of its own.
        rows = np.flatnonzero(~unnamed & ~placeholder & (freq > 0))
        animal = distinct([_spelling(unguard(each)) for each in labels])[0][index[rows]]
        again = pd.Series(animal).duplicated().to_numpy()
        if again.any():
            first, second = rows[animal == animal[again.argmax()]][:2]
            more = f", as have {np.unique(animal[again]).size - 1} more" * (np.unique(animal[again]).size > 1)
            table.options.warn(
                table.origin,
                f"the animal '{labels[index[first]]}' has two rows ({table.origin.place(first)} and "
                f"{table.origin.place(second)}){more}, and each row counts as another animal. Merge an animal's rows "
                f"into one, or give different animals different names. {remedy}",
            )
            return


def _usual_spellings(animal: np.ndarray, plain: list[str]) -> np.ndarray:
    """For each name, the one with the most records among those that have the same plain form."""
    if len(set(plain)) == len(plain):
        return np.arange(len(plain))
    order = np.argsort(-np.bincount(animal), kind="stable")
    usual = {plain[name]: name for name in order[::-1].tolist()}
    return np.array([usual[each] for each in plain])


def _warn_of_punctuation(table: Table, animal: np.ndarray, names: list[str]) -> None:
    """K-12 and K12 are probably one animal, but toe clips such as 1-2 and 12, or colours such as R/ and /R, are two."""
    plain = [
        each if each.isalnum() else re.sub(r"(?<=[^\W\d])[-_./](?=\d)|(?<=\d{3})[-_./](?=\d{3})", "", each)
        for each in names
    ]
    usual = _usual_spellings(animal, plain)
    if (odd := usual[animal] != animal).any():
        row = int(odd.argmax())
        table.options.warn(
            table.origin,
            f"'{names[animal[row]]}' ({table.origin.place(row)}) and '{names[usual[animal[row]]]}' count as two "
            "animals. Spell them alike if they are one, and give them different names if they are not.",
        )


def _spelling(name: str) -> str:
    name = name if name.isascii() else unicodedata.normalize("NFKC", name)
    return name.casefold().replace(" ", "").removesuffix(".").lstrip("0")


def _is_placeholder(name: str) -> bool:
    word = key(name) if not name.isalnum() else name.lower()
    return bool(_PLACEHOLDER.fullmatch(word) or (not word and re.fullmatch(r"[?？.\-–—_/ ]+", name)))


def _is_rounded(name: str) -> bool:
    """Whether a number in scientific notation has lost digits. R writes 100000 as 1e+05, which has lost none."""
    match = _SCIENTIFIC.fullmatch(name) if "+" in name else None
    if not match:
        return False
    digits, places = 1 + len(match[2] or ""), int(match[3]) + 1
    return places > 15 or (digits < min(places, 13) and (digits > 1 or places > 7))


def _beyond_precision(column: Any) -> np.ndarray:
    dtype = getattr(column, "dtype", np.dtype(object))
    if dtype.kind != "f":
        return np.zeros(len(column), dtype=bool)
    return np.abs(np.asarray(column, dtype=float)) >= (2.0**24 if dtype.itemsize <= 4 else 2.0**53)


def _warn_of_doubtful_names(table: Table, header: str, animal: np.ndarray, names: list[str]) -> None:
    records = np.bincount(animal)
    has_digit = flags(names, lambda each: not each.isalpha() and re.search(r"\d", each))
    long = [each for each in names if len(each) >= 12 and each.isdigit()]
    # A number that was rounded and then written in full ends in zeros: from the 7th digit, or from the 16th.
    zeros = [each for each in long if each.endswith("00000") or (len(each) > 15 and not each[15:].strip("0"))]
    if len(zeros) > max(len(long) * 0.9, 0 if all(each.endswith("00000") for each in zeros) else 4):
        table.options.warn(
            table.origin,
            f"the long numbers in '{header}' all end in zeros, as {zeros[0]} does. If they have been rounded, animals "
            f"have been confused. {_AS_TEXT}",
        )
    most = (records == records.max()) & ((records == records.max()).sum() == 1) & (records > 2)
    if "0" in names and "1" in names and records.max() <= 2 * np.sort(records)[-2]:
        most[:] = False  # the animals are numbered from 0
    unlike = ~has_digit & (records > 1) if has_digit.mean() > 0.85 else np.zeros(len(names), dtype=bool)
    odd = unlike | flags(names, lambda each: "?" in each)
    odd[most] |= flags([names[each] for each in np.flatnonzero(most)], lambda each: _DOUBTFUL.fullmatch(key(each)))
    if not {"1", "01", "001", "0001", "998", "9998", "99998"} & set(names):  # which would continue a series
        odd |= flags(names, re.compile(r"0+|9{3,}").fullmatch) & (records > 1)
    if odd.any():
        which = int(odd.argmax())
        table.options.warn(
            table.origin,
            f"'{names[which]}' in '{header}' ({table.origin.place(int((animal == which).argmax()))}) counts as one "
            f"animal with {records[which]} record(s), but is unlike the other names. If it stands for animals that "
            "were not marked or not identified, delete its rows.",
        )
