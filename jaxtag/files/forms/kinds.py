"""The options `kind` and `stratum`: columns that say what kind a return is, and where it was made."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.data.histories import Histories, with_kinds
from jaxtag.data.kinds import LONGEST_NAME, Kinds, is_death
from jaxtag.data.labels import MISSING, distinct, key
from jaxtag.data.origin import Origin
from jaxtag.data.symbols import without_unused
from jaxtag.files.tables.table import Table
from jaxtag.limits import MAX_KINDS


def take_labels(table: Table, name: str) -> np.ndarray:
    """The cells of a column as text, which is empty where one is missing."""
    index, labels = distinct(table.pop(name))
    return np.array(["" if each in MISSING or each in (".", "-") else each for each in labels], dtype=object)[index]


def as_symbols(table: Table, column: str, labels: Sequence[str], most: int) -> dict[str, str]:
    """A word for each of a column's distinct labels, by which histories and formulas know it."""
    if len(labels) > most:
        raise table.origin.error(f"'{column}' has {len(labels):,} levels; the limit is {most}. Merge some.")
    words = {}
    for text in sorted(labels):
        word = re.sub(r"[\W_]", "", text)
        # A digit has a meaning of its own in a history, and so has the state "dead".
        needs_prefix = not word[:1].isalpha() or word == "dead"
        prefix = key(column) if key(column)[:1].isalpha() else "level"
        words[text] = (prefix * needs_prefix + word)[:LONGEST_NAME]
    first: dict[str, str] = {}
    for text, word in words.items():
        if (other := first.setdefault(word.casefold(), text)) != text:
            raise table.origin.error(
                f"'{column}' has both '{other}' and '{text}'. Spell them alike, or if they differ, rename one."
            )
    if renamed := [f"'{text}' is called {word}" for text, word in words.items() if text != word]:
        table.options.notes.append(f"In '{column}', {', '.join(renamed)}.")
    return words


def take_kinds(table: Table) -> tuple[str, np.ndarray]:
    """The header of the column that `kind` names, and its labels."""
    name = table.named(table.options.kind, "kind")
    return name, take_labels(table, name)


def kinds_of(
    table: Table, name: str, labels: np.ndarray, is_return: np.ndarray, origin: Origin
) -> tuple[Kinds, np.ndarray]:
    """The kinds that the returns have, and the symbol of each return. `origin` is that of the labels."""
    found = [each for each in pd.unique(labels[is_return]) if each]
    origin.refuse(
        [
            (
                is_return & (labels == ""),
                f"a death or a return has no '{name}'",
                "Fill it in. Where it is not known, write 'unknown', which is then a kind of its own.",
            ),
            (
                ~is_return & pd.Series(labels).isin(found).to_numpy(),
                f"an animal has a '{name}', but is not reported dead or returned",
                f"Enter its death or return, or leave '{name}' blank.",
            ),
        ],
        labels.__getitem__,
    )
    if not found:
        raise origin.error(f"there is no death or return, so '{name}' has no levels. Leave kind out.")
    if unused := sorted(set(labels[~is_return]) - {""}):
        table.options.notes.append(f"No death has the '{name}' {', '.join(map(repr, unused[:6]))}, so it is no kind.")
    words = as_symbols(table, name, found, MAX_KINDS)
    kinds = Kinds(variable=name, levels=tuple(sorted(words.values())))
    return kinds, renamed(labels[is_return], words)


def renamed(labels: Any, words: dict[str, str]) -> np.ndarray:
    """The word for each label."""
    return pd.Series(labels, dtype=object).map(words).to_numpy(dtype=object)


def with_causes(reader: Callable[[Table], Histories], table: Table) -> Histories:
    """Read a table with a row for each history, and put each row's kind in place of the 1 of its death."""
    name, labels = take_kinds(table)
    data = reader(table)
    if data.kinds is not None or data.layout == "LLLL" or data.codes.shape[1] % 2:
        raise table.origin.error("kind needs live-dead pairs (LDLD) in which a death is written 1. Leave it out.")
    deaths = is_death(data.symbols, None)[data.encounters("LDLD").reports]
    row_of = pd.Index(_numbers(table.origin, table.rows)).get_indexer(_numbers(data.origin, len(data)))
    kinds, words = kinds_of(table, name, labels[row_of], deaths.sum(axis=1) > 0, data.origin)

    symbols = ("0", *sorted({*data.symbols[1:], *kinds.levels}))
    codes = pd.Index(symbols).get_indexer(data.symbols).astype(np.uint8)[data.codes]
    codes[:, 1::2][deaths] = pd.Index(symbols).get_indexer(words)
    return with_kinds(data, kinds, without_unused(codes, symbols))


def _numbers(origin: Origin, rows: int) -> np.ndarray:
    return np.arange(1, rows + 1) if origin.numbers is None else origin.numbers
