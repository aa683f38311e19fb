"""Histories as text, to and from a matrix of small integers."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.data.kinds import WORD
from jaxtag.data.labels import DASHES, MISSING, distinct, flags
from jaxtag.data.origin import Origin, Problem

Coded = tuple[np.ndarray, tuple[str, ...]]  # codes uint8 [rows, columns], and the symbols that they index

SYMBOL = re.compile(r"\.|(?:[^\W_]|[+\-*?_]){1,8}")
# Between commas, a history may also spell out a stratum or a kind of return.
LONG_SYMBOL = re.compile(f"{SYMBOL.pattern}|{WORD.pattern}")
MAX_SYMBOLS = 256
_BLOCK = 20_000
_SCIENTIFIC = re.compile(r"\d(?:[.,]\d+)?[eE]\+\d+")
_AS_TEXT = "Format the column as text and enter the histories again, or go back to the file that they came from"
_SPREADSHEET_ERROR = re.compile(r"#[A-Z¿]|Err:\d|=")


def encode_strings(values: Any, origin: Origin) -> Coded:
    """Code one history for each row: a character for each column, or symbols between commas."""
    index, given = distinct(values)
    texts = [text.removeprefix("'") for text in given]
    if re.search(r"[^0-9A-Za-z.,+\-]", "".join(texts)):
        texts = [_clean(text) for text in given]
    joined = "".join(texts)
    problems = _damage(texts, joined)
    origin.refuse([(hit[index], *words) for hit, *words in problems], lambda row: given[index[row]])  # type: ignore[misc]

    commas = "," in joined
    lengths = np.array([text.count(",") + 1 for text in texts] if commas else list(map(len, texts)))
    origin.check_size(occasions=(int(lengths.max()) + 1) // 2)
    if lengths.min() != lengths.max():
        origin.refuse([_unequal(texts, lengths, index)], lambda row: f"{given[index[row]]} has {lengths[index[row]]}")
    if commas:
        numbers: dict[str, int] = {}
        blocks = []
        for start in range(0, len(texts), _BLOCK):
            block, tokens = pd.factorize(np.array(",".join(texts[start : start + _BLOCK]).split(","), dtype=object))
            known = [numbers.setdefault(token, len(numbers)) for token in tokens]
            _check_variety(len(numbers), origin)
            blocks.append(np.array(known, dtype=np.uint8)[block])
        raw, found = np.concatenate(blocks), list(numbers)
    else:
        found = sorted(set(joined))
        _check_variety(len(found), origin)
        numbered = joined.translate({ord(each): number for number, each in enumerate(found)})
        raw = np.frombuffer(numbered.encode("latin-1"), dtype=np.uint8)
    return _in_order(raw.reshape(len(texts), -1)[index], found, origin, LONG_SYMBOL)


def encode_columns(columns: Sequence[Any], origin: Origin) -> Coded:
    """Code a column of cells for each occasion."""
    origin.check_size(occasions=(len(columns) + 1) // 2)
    numbers: dict[str, int] = {}
    raw = np.empty((len(columns[0]), len(columns)), dtype=np.uint8)
    for position, column in enumerate(columns):
        index, labels = distinct(column)
        known = [numbers.setdefault(text if text == "#N/A" else cell_symbol(text), len(numbers)) for text in labels]
        _check_variety(len(numbers), origin)
        raw[:, position] = np.array(known, dtype=np.uint8)[index]
    found = list(numbers)
    if not any("+" in each for each in found):  # without marks to lose, a dash is an empty cell
        found = ["" if each == "-" else each for each in found]
    if "" in found:
        blank = flags(found, lambda each: not each)[raw]
        released = np.logical_or.accumulate(flags(found, lambda each: each not in ("", "0", "."))[raw], axis=1)
        # A table without any 0 writes "not seen" as a blank. Beside zeros, a blank could as well mean "not looked for".
        if "0" in numbers:
            remedy = "Write 0 where the animal was not seen, and . where it could not have been."
            problem = ((blank & released).any(axis=1), "an occasion after release is blank, a dash or NA", remedy)
            origin.refuse([problem], lambda row: ",".join(found[code] for code in raw[row]))
        found = [each or "0" for each in found]
    return _in_order(raw, found, origin, SYMBOL)


def cell_symbol(text: str) -> str:
    """The symbol that a cell stands for, which is empty when the cell is missing."""
    if text in MISSING:
        return ""
    text = _clean(text)
    if text.lower() in ("true", "false", "yes", "no"):
        return "1" if text.lower() in ("true", "yes") else "0"
    return re.sub(r"^(\d+)[.,]0+$", r"\1", text)


def decode(codes: np.ndarray, symbols: Sequence[str]) -> np.ndarray:
    """The history strings, as an array of objects."""
    if all(len(symbol) == 1 and symbol not in "+-" for symbol in symbols):
        characters = np.array(symbols, dtype="U1")
        return np.ascontiguousarray(characters[codes]).view(f"U{codes.shape[1]}")[:, 0].astype(object)
    table = np.array(symbols, dtype=object)
    blocks = (table[codes[start : start + _BLOCK]].tolist() for start in range(0, len(codes), _BLOCK))
    return np.fromiter((",".join(row) for block in blocks for row in block), dtype=object, count=len(codes))


def without_unused(codes: np.ndarray, symbols: tuple[str, ...]) -> Coded:
    """The same histories, without the symbols that none of them holds."""
    used = np.union1d(used_codes(codes), [0])
    return np.searchsorted(used, np.arange(len(symbols))).astype(np.uint8)[codes], tuple(symbols[each] for each in used)


def used_codes(codes: np.ndarray) -> np.ndarray:
    """The distinct codes, found without widening them to eight bytes each."""
    return np.sort(pd.unique(codes.ravel()))


def is_encounter(symbols: Sequence[str]) -> np.ndarray:
    """Which symbols say that the animal was met."""
    return np.array([symbol not in ("0", ".") for symbol in symbols])


def is_return(symbols: Sequence[str], let_go: str) -> np.ndarray:
    """Which symbols, among recoveries alone, say that a tag came back from a dead animal."""
    return np.array([symbol not in ("0", ".", let_go) for symbol in symbols])


def _clean(text: str) -> str:
    # Word processors turn -- into one long dash. People keep zeros in a spreadsheet with '0110 or ="0110".
    text = "".join(text.replace("—", "--").translate(DASHES).replace("…", "...").split())
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1]
    return text.strip("'’‘")


def _damage(texts: list[str], joined: str) -> list[Problem]:
    problems: list[Problem] = [
        (flags(texts, MISSING.__contains__), "a history is missing", "Fill it in, or delete the row.")
    ]
    if "E+" in joined or "e+" in joined:
        wrong = "a spreadsheet has turned a history into a number in scientific notation, and its digits are lost"
        problems.append((flags(texts, _SCIENTIFIC.fullmatch), wrong, f"{_AS_TEXT}."))
    if len(texts) > 2 and all(text.endswith(".0") and text[:-2].isdigit() and text[0] != "0" for text in texts):
        wrong = "every history ends in .0, so they have been saved as numbers, without their leading zeros"
        problems.append((np.ones(len(texts), dtype=bool), wrong, f"{_AS_TEXT}."))
    if "#" in joined or "=" in joined or ":" in joined:
        wrong = "a spreadsheet took a history that starts with + or - for a formula, and left this in its place"
        problems.append((flags(texts, _SPREADSHEET_ERROR.match), wrong, f"{_AS_TEXT}."))
    return problems


def _unequal(texts: list[str], lengths: np.ndarray, index: np.ndarray) -> Problem:
    longest = lengths.max()
    one_too_long = len(set(lengths)) == 2 and (lengths[index] == longest).sum() == 1 and len(index) > 3
    usual = np.bincount(lengths[index]).argmax()
    if all(text.isdigit() and (text == "0" or text[0] != "0") for text in texts) and not one_too_long:
        return (
            lengths[index] < longest,
            f"histories are of unequal length: the longest have {longest} characters. None starts with 0, so a "
            "spreadsheet or pandas has probably read them as numbers and dropped their leading zeros",
            f"{_AS_TEXT}. In pandas, read with dtype={{'ch': str}}.",
        )
    return (
        lengths[index] != usual,
        f"histories are of unequal length: most have {usual} entries",
        "Give every history an entry for each occasion, with its leading zeros and 0 where the animal was not seen.",
    )


def _check_variety(count: int, origin: Origin) -> None:
    if count >= MAX_SYMBOLS:
        raise origin.error(
            f"the histories hold more than the limit of {MAX_SYMBOLS - 1} different symbols. Are these the histories?"
        )


def _in_order(raw: np.ndarray, found: list[str], origin: Origin, symbol: re.Pattern[str]) -> Coded:
    """Renumber the codes so that 0 comes first and the rest are sorted, and refuse what is no symbol."""
    broken = flags(found, _SPREADSHEET_ERROR.match)
    strange = ~flags(found, symbol.fullmatch) & ~broken
    if broken.any() or strange.any():
        names = ", ".join(repr(each[:12]) for each, bad in zip(found, strange, strict=True) if bad)[:80]
        between = "," if any(len(each) != 1 for each in found) else ""
        origin.refuse(
            [
                (
                    broken[raw].any(axis=1),
                    "a spreadsheet left the error of a formula in place of an encounter",
                    "Enter the encounter again. Format cells as text before typing a mark state such as ++.",
                ),
                (
                    strange[raw].any(axis=1),
                    f"a history holds {names}, which is no code for an encounter",
                    "Use 0 for not seen, . for not looked for, and digits, letters or + and - for encounters.",
                ),
            ],
            lambda row: between.join(found[code] for code in raw[row]),
        )
    symbols = ("0", *sorted(set(found) - {"0"}))
    return np.array([symbols.index(each) for each in found], dtype=np.uint8)[raw], symbols
