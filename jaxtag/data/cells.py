"""What the text of a cell means: labels, missing values and numbers, however they were spelled."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.data.origin import Origin

MISSING = frozenset({"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "<NA>", "NULL"})
MISSING_NUMBER = frozenset({"", "na", "n/a", "#n/a", "nan", "<na>", "null", "none", ".", "-", "?"})
DASHES = str.maketrans(dict.fromkeys("‐‑‒–−﹣－", "-") | {"—": "-", "＋": "+"})
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")

# Text that a spreadsheet would run, or turn into another number or a date, and text that would pass for missing.
_FRAGILE = re.compile(
    r"'*(?:[=+\-@\t\r].*|0[\d.,]+|\d{12,}|\d+[eE]\d+|[\d.]*\.[\d.]*0|\.[\d.]+|\d+\.|\d+(?:[-/:]\d+)+|"
    + "|".join(re.escape(word) for word in sorted(MISSING - {""}))
    + ")",
    re.DOTALL,
)
_PLAIN = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_NUMERIC = re.compile(r"[\W\deE]+")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{mark} '’]\d{{3}})+", re.ASCII) for mark in ",."}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)


def guard(text: str) -> str:
    """Text with the apostrophe before it that keeps a spreadsheet from changing it, if it needs one."""
    return "'" + text if _FRAGILE.fullmatch(text) else text


def unguard(text: str) -> str:
    """The inverse of `guard`."""
    return text[1:] if text.startswith("'") and _FRAGILE.fullmatch(text, 1) else text


def label(value: Any) -> str:
    """Any cell as trimmed text: whole numbers have no decimals, and a missing value is empty."""
    if isinstance(value, str):
        return value.strip() if value.isascii() else unicodedata.normalize("NFC", _tidy(value))
    if isinstance(value, bytes):
        return label(value.decode("utf-8", "replace"))
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, float | np.floating):
        if value != value:
            return ""
        return str(int(value)) if abs(float(value)) < 1e15 and value == int(value) else str(value)
    return str(value)


def _tidy(text: str) -> str:
    return _INVISIBLE.sub("", text).replace("\xa0", " ").replace("\u202f", " ").strip()


def key(name: object) -> str:
    """A header without its letter case and punctuation, so that `Initial.Age` matches `initial_age`."""
    return re.sub(r"[\W_]+", "", label(name).casefold())


def distinct(values: Any) -> tuple[np.ndarray, list[str]]:
    """For each cell an index into a list of labels, so that work in Python is done once for each distinct cell."""
    if not isinstance(values, pd.Series | pd.Categorical | np.ndarray):
        values = np.fromiter(values, dtype=object)
    try:
        index, uniques = pd.factorize(values)
    except TypeError:  # cells that cannot be hashed, such as lists
        index, uniques = pd.factorize(np.fromiter(map(str, values), dtype=object))
    cells = np.asarray(uniques, dtype=object).tolist()
    labels = [each.strip() if type(each) is str and each.isascii() else label(each) for each in cells]
    if (index < 0).any():
        index = np.where(index < 0, len(labels), index)
        labels.append("")
    return index, labels


def flags(labels: list[str], test: Callable[[str], object]) -> np.ndarray:
    """Which labels pass a test."""
    return np.fromiter((bool(test(each)) for each in labels), dtype=bool, count=len(labels))


def _number(text: str, decimal: str) -> float:
    text = text.translate(DASHES)
    thousands = "," if decimal == "." else "."
    whole, mark, fraction = text.partition(decimal)
    if _GROUPED[thousands].fullmatch(whole):
        whole = re.sub(r"[,. '’]", "", whole)
    if thousands in whole + fraction:
        return np.nan
    text = whole + ("." if mark else "") + fraction
    return float(text) if len(text) < 400 and _PLAIN.fullmatch(text) else np.nan


def decimal_shown(labels: list[str]) -> str | None:
    """The decimal mark, if some number can be read with only one of the two."""
    votes = {".": 0, ",": 0}
    for text in labels:
        if "." in text or "," in text:
            readable = [mark for mark in votes if not np.isnan(_number(text, mark))]
            if len(readable) == 1:
                votes[readable[0]] += 1
                if votes[readable[0]] > 200:
                    break
    return max(votes, key=lambda mark: votes[mark]) if any(votes.values()) else None


@dataclass(frozen=True)
class NumberReader:
    """Reads the numbers of one source, whose decimal mark may be known, likely or open."""

    origin: Origin
    decimal: str | None = None  # as the user gave it
    elsewhere: str | None = None  # as other columns show it
    semicolons: bool = False  # between the cells, as is usual with decimal commas

    def parse(self, values: Any, name: str, whole: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The numbers, with NaN where there is none, and a mask of the cells that hold something else.

        `whole` says that the column counts animals, which settles that 1,048 is over a thousand.
        """
        if getattr(values, "dtype", np.dtype(object)).kind in "biuf":
            numbers = pd.Series(values).to_numpy(dtype=float, na_value=np.nan, copy=True)
            return numbers, np.isinf(numbers)
        if (plain := self.plain(values)) is not None:
            return plain, np.zeros(len(plain), dtype=bool)
        index, labels = distinct(values)
        missing = flags(labels, lambda text: len(text) < 5 and text.translate(DASHES).lower() in MISSING_NUMBER)
        present = [text for text, gap in zip(labels, missing.tolist(), strict=True) if not gap]
        numbers = np.full(len(labels), np.nan)
        decimal = self._decimal_mark(present, whole)
        if decimal is None:
            wrong = f"in {name}, a point or comma before three digits may be a decimal mark or may separate thousands"
            remedy = 'Write all the numbers alike, and give the decimal mark: decimal="." or decimal="," (--decimal).'
            doubtful = flags(labels, _EITHER.fullmatch)[index]
            self.origin.refuse([(doubtful, wrong, remedy)], lambda row: labels[index[row]])
        numbers[~missing] = _numbers(present, decimal or ".")
        return numbers[index], (~missing & ~np.isfinite(numbers))[index]

    def require(self, values: Any, name: str, whole: bool = False) -> np.ndarray:
        """The numbers of a column in which every cell must hold one."""
        numbers, wrong = self.parse(values, name, whole)
        self.origin.refuse(
            [
                (wrong, f"{name} is not a number", "Correct the value."),
                (np.isnan(numbers) & ~wrong, f"{name} is missing", "Fill it in, or delete the row."),
            ],
            lambda row: label(np.asarray(values, dtype=object)[row]),
        )
        return numbers

    def plain(self, values: Any) -> np.ndarray | None:
        """The quick way, for the usual column in which every cell is a number with at most a decimal point."""
        if self.semicolons or "," in (self.decimal, self.elsewhere):
            return None
        try:
            cells = np.asarray(values, dtype=object)
            numbers = cells.astype(float)
            joined = "".join(cells)
        except (TypeError, ValueError, OverflowError):
            return None
        return numbers if joined.isascii() and "_" not in joined and np.isfinite(numbers).all() else None

    def _decimal_mark(self, texts: list[str], whole: bool) -> str | None:
        """The decimal mark of a column, or None when numbers such as 1,048 could mean two things."""
        joined = "".join(texts)
        if "," not in joined and not ("." in joined and (self.semicolons or "," in (self.decimal, self.elsewhere))):
            return "."
        shown = decimal_shown(texts)
        doubtful = {text[-4] for text in texts if _EITHER.fullmatch(text)}
        if not doubtful:
            return shown or "."
        if self.decimal or len(doubtful) > 1:
            return self.decimal
        (mark,) = doubtful
        usual = "," if self.semicolons else "."
        known = shown or self.elsewhere
        if known:
            return known if known in (mark, usual) else None
        if whole:
            return "." if mark == "," else ","
        return mark if mark == usual else None


def _numbers(texts: list[str], decimal: str) -> np.ndarray:
    joined = "".join(texts)
    if joined.isascii() and "_" not in joined and ("," if decimal == "." else ".") not in joined:
        try:
            return np.array([float(text.replace(",", ".")) for text in texts])
        except ValueError:
            pass
    return np.array([_number(text, decimal) if _NUMERIC.fullmatch(text) else np.nan for text in texts])
