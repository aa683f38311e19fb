"""The tables that test the time-specific CJS model (Burnham et al. 1987; Pradel 1993).

On each occasion, TEST 3 compares the futures of the new and the old animals that are released. TEST 2 compares those
of the animals that are released with those of the marked animals that were missed, among all that are caught later.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxtag.data import Histories
from jaxtag.data.encounters import first_true, last_true
from jaxtag.data.symbols import is_encounter, used_codes
from jaxtag.design.distinct import distinct

TESTS = ("3.SR", "3.Sm", "2.CT", "2.CL")


class Captures(NamedTuple):
    """The live captures of some data. Occasions with no time between them are one."""

    code: np.ndarray  # [rows, occasions] 0 where the animal was not caught
    unwatched: np.ndarray  # [rows, occasions] where its history has a '.'
    freq: np.ndarray  # [rows]
    times: np.ndarray  # [occasions]
    symbols: tuple[str, ...]  # what each code stands for

    @property
    def kinds(self) -> list[str]:
        """The symbols of the captures: strata, states of marks, or just 1."""
        return [self.symbols[code] for code in used_codes(self.code) if code]


class ContingencyTable(NamedTuple):
    test: str
    group: int
    occasion: int
    counts: np.ndarray  # [rows, columns]
    stratum: str | None = None


def captures_of(data: Histories, layout: str) -> Captures:
    seen = data.encounters(layout)
    times, opens = np.unique(seen.times[: seen.live.shape[1]], return_index=True)
    code = np.where(is_encounter(data.symbols)[seen.live], seen.live, 0)
    unwatched = np.array([symbol == "." for symbol in data.symbols])[seen.live]
    if len(times) < code.shape[1]:
        code, unwatched = np.maximum.reduceat(code, opens, axis=1), np.logical_and.reduceat(unwatched, opens, axis=1)
    return Captures(code=code, unwatched=unwatched, freq=data.freq, times=times, symbols=tuple(data.symbols))


def tables(captures: Captures, group: np.ndarray) -> Iterator[ContingencyTable]:
    """Every table. An occasion has several for one group if its animals differ in the occasions still to be watched."""
    caught, weight, (rows, occasions) = captures.code > 0, np.abs(captures.freq), captures.code.shape
    first, last = first_true(caught), last_true(caught)
    following, alike = np.full(rows, occasions), group
    for occasion in range(occasions - 2, 0, -1):
        following = np.where(caught[:, occasion + 1], occasion + 1, following)
        alike = distinct([alike, captures.unwatched[:, occasion + 1]], rows)[0]
        # The last column is for those never caught again.
        wait, width = following - occasion - 1, occasions - occasion
        released = caught[:, occasion] & ((captures.freq > 0) | (last > occasion))
        at_large = (first <= occasion) & (last > occasion)

        same_state = distinct([alike, captures.code[:, occasion]], rows)[0]
        for member, counts in _cross(released, same_state, first < occasion, wait, width, weight):
            again = counts[:, :-1]
            yield ContingencyTable("3.SR", group[member], occasion, np.column_stack([counts[:, -1], again.sum(axis=1)]))
            if width > 2:
                yield ContingencyTable("3.Sm", group[member], occasion, again)
        for member, counts in _cross(at_large, alike, caught[:, occasion], wait, width, weight) if width > 2 else ():
            later = counts[:, 1:-1]
            # The missed animals come first, so that trap-happiness is negative, as in U-CARE.
            yield ContingencyTable("2.CT", group[member], occasion, np.column_stack([counts[:, 0], later.sum(axis=1)]))
            if width > 3:
                yield ContingencyTable("2.CL", group[member], occasion, later)


def _cross(
    among: np.ndarray, stratum: np.ndarray, second_row: np.ndarray, column: np.ndarray, width: int, weight: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """For each stratum of some rows of the data: one of its rows, and its counts [2, width]."""
    rows = np.flatnonzero(among)
    number, firsts = distinct([stratum[rows]], len(rows))
    cell = (2 * number + second_row[rows]) * width + column[rows]
    counts = np.bincount(cell, weight[rows], len(firsts) * 2 * width).reshape(-1, 2, width)
    return zip(rows[firsts].tolist(), counts, strict=True)
