"""What the text of a cell means: labels and missing values, however they were spelled."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

MISSING = frozenset({"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "<NA>", "NULL"})
SPREADSHEET_ERROR = re.compile(r"#[A-ZÀ-Я¡¿/0]{3,15}[!?]|Err:\d{3}")  # such as #REF! and #DIV/0!
DASHES = str.maketrans(dict.fromkeys("‐‑‒–−﹣－", "-") | {"—": "-", "＋": "+"})
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")

# Text that a spreadsheet would run, or turn into another number or a date, and text that would pass for missing.
_FRAGILE = re.compile(
    r"'*(?:[=+\-@\t\r].*|0[\d.,]+|\d{12,}|\d+[eE]\d+|[\d.]*\.[\d.]*0|\.[\d.]+|\d+\.|\d+(?:[-/:]\d+)+|"
    + "|".join(re.escape(word) for word in sorted(MISSING - {""}))
    + ")",
    re.DOTALL,
)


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
    return _key(name if type(name) is str else label(name))


@lru_cache(maxsize=4096)
def _key(text: str) -> str:
    return re.sub(r"[\W_]+", "", label(text).casefold())


def time_column(names: Iterable[Any]) -> Any:
    """The header that labels the occasions in a table of them: time, or else the only other word for an occasion."""
    names = list(names)
    for words in ("time", "year yr occasion occ", "visit night survey period season day week month", "session"):
        if found := [name for name in names if key(name) in words.split()]:
            return found[0] if len(found) == 1 else None
    return None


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


def labels_of(values: Any) -> np.ndarray:
    """Each cell as trimmed text."""
    index, labels = distinct(values)
    return np.array(labels, dtype=object)[index]


def flags(labels: list[str], test: Callable[[str], object]) -> np.ndarray:
    """Which labels pass a test."""
    return np.fromiter((bool(test(each)) for each in labels), dtype=bool, count=len(labels))
