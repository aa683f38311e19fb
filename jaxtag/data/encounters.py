"""Reading the columns of a history as occasions (LLLL), or as occasions and the intervals after them (LDLD)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxtag.data.kinds import is_death
from jaxtag.data.origin import Problem
from jaxtag.data.rows import Rows
from jaxtag.data.symbols import is_encounter, used_codes

LAYOUTS = ("LLLL", "LDLD")


class Encounters(NamedTuple):
    """Histories as a family reads them. Occasions count from 0."""

    live: np.ndarray  # uint8 [rows, T], indices into the symbols
    reports: np.ndarray | None  # uint8 [rows, T], the D columns; None for LLLL
    first: np.ndarray  # int [rows], the occasion of first capture
    last: np.ndarray  # int [rows], the occasion of last capture
    intervals: np.ndarray  # float64 [T - 1] for LLLL, [T] for LDLD
    times: np.ndarray  # float64 [len(intervals) + 1]; the occasions of one session share a time

    @property
    def session(self) -> np.ndarray:
        """int [T]: the session of each occasion, from 0. Without intervals of 0, each occasion is a session."""
        return np.append(0, np.cumsum(self.intervals > 0))[: self.live.shape[1]]

    @property
    def visit(self) -> np.ndarray:
        """int [T]: the place of each occasion within its session, from 0."""
        session = self.session
        return np.arange(len(session)) - np.searchsorted(session, session)


def first_true(mask: np.ndarray) -> np.ndarray:
    """The first true column of each row, or the number of columns when there is none."""
    return np.where(mask.any(axis=1), mask.argmax(axis=1), mask.shape[1])


def last_true(mask: np.ndarray) -> np.ndarray:
    """The last true column of each row, or -1 when there is none."""
    return mask.shape[1] - 1 - first_true(mask[:, ::-1])


def faults_in_any_layout(codes: np.ndarray, symbols: Sequence[str]) -> list[Problem]:
    """What is wrong with histories however they are read."""
    returns = np.zeros(len(codes), dtype=bool)
    marks = [symbol if set(symbol) <= {"+", "-"} else "" for symbol in symbols]
    for position in range(max(map(len, marks))):
        lost, worn = (np.array([mark[position : position + 1] == sign for mark in marks])[codes] for sign in "-+")
        returns |= last_true(worn) > first_true(lost)
    return [
        (
            ~is_encounter(symbols)[codes].any(axis=1),
            "a history has no release",
            "Enter the occasion on which the animal was marked, or delete the row.",
        ),
        (
            returns,
            "a lost mark returns",
            "Check whether the mark was missed or the two marks were swapped. "
            "Enter an animal that was marked again as removed (frequency -1), and then as a new release.",
        ),
    ]


def family_for(symbols: Sequence[str]) -> str | None:
    """The family that some symbols point to, for a message."""
    if any("+" in symbol for symbol in symbols):
        return "MarkLoss"
    if any(symbol.isalpha() for symbol in symbols):
        return "Multistate"
    if "3" in symbols and "2" not in symbols:
        return "InstantaneousRates, if 3 is a fish that was let go alive"
    return "Barker (or Multistate, if the digits are strata)" if "2" in symbols else None


def split(data: Rows, layout: str, evidence: str) -> Encounters:
    """Read the histories in a layout, and refuse what they cannot mean in it.

    `evidence` is the result of `evidence_of_pairs`.
    """
    origin, columns = data.origin, data.codes.shape[1]
    for_pairs = family_for(data.symbols) or "Brownie, Seber, Burnham or Barker"
    if data.layout not in (None, layout):
        raise origin.error(
            "these data hold dead recoveries or resightings between occasions (LDLD), but the model reads live "
            f"captures only (LLLL). Use {for_pairs}. "
            'If every entry is a live encounter, read the data with layout="LLLL".'
            if layout == "LLLL"
            else "these data hold live captures only (LLLL), but the model needs a live and a dead column for each "
            'occasion (LDLD). Use a live family such as CJS, or read the data with layout="LDLD" if they are such.'
        )
    if layout == "LDLD" and columns % 2:
        raise origin.error(
            f"the histories have {columns} entries, an odd number, but this model reads a live and a dead column for "
            "each occasion (LDLD). Use a live family such as CJS, or add the missing column."
        )
    if layout == "LLLL" and data.layout is None and evidence == "sure":
        raise origin.error(
            "these histories are almost surely live-dead pairs (LDLD): animals are released only in the odd columns, "
            f"and are not met again after a 1 in an even column. Use {for_pairs}. "
            'If they really are live captures only, read them with layout="LLLL" (--layout LLLL).'
        )
    live = data.codes if layout == "LLLL" else np.ascontiguousarray(data.codes[:, 0::2])
    reports = None if layout == "LLLL" else np.ascontiguousarray(data.codes[:, 1::2])
    occasions = live.shape[1]
    origin.check_size(occasions=occasions)
    needed = occasions - (layout == "LLLL")
    intervals = np.ones(needed) if data.intervals is None else data.intervals
    if len(intervals) != needed:
        which = "one between each two occasions" if layout == "LLLL" else "one after each occasion, the last included"
        raise origin.error(
            f"intervals has {len(intervals)} values, but {occasions} occasions read as {layout} need {needed}: {which}."
        )
    captured = is_encounter(data.symbols)[live]
    first, last = first_true(captured), last_true(captured)
    if reports is not None:
        data.refuse(_faults_in_pairs(data, reports, first, last))
    times = np.round(data.begin_time + np.concatenate([[0.0], np.cumsum(intervals)]), 9)
    return Encounters(live, reports, first, last, intervals, times)


def _faults_in_pairs(data: Rows, reports: np.ndarray, first: np.ndarray, last: np.ndarray) -> list[Problem]:
    reported = is_encounter(data.symbols)[reports]
    dead = is_death(data.symbols, data.kinds)[reports]
    death, last_report = first_true(dead), last_true(reported)
    twice = last_true(dead) > death
    live_only = "If these are live captures only, use a live family such as CJS."
    return [
        (last < 0, "a history has a report but no release", f"Enter the release in its L column. {live_only}"),
        (
            (last >= 0) & (first_true(reported) < first),
            "an animal is reported before its first release",
            f"In each LD pair the capture comes first, then the report from the interval after it. {live_only}",
        ),
        (twice, "an animal has two deaths", "Keep the true one. A live resighting between occasions is written 2."),
        (
            ~twice & (np.maximum(last, last_report) > death),
            "an animal is encountered after its death",
            "Check the animal's identity, and remove the death or the later encounter.",
        ),
        (
            (data.freq < 0) & (last >= 0) & (last_report >= last),
            "an animal is reported after its removal",
            "A negative frequency means not released at the last capture. Make it positive, or remove the report.",
        ),
    ]


def evidence_of_pairs(codes: np.ndarray, symbols: Sequence[str], freq: np.ndarray) -> str:
    """How clearly histories of unknown layout are LDLD: "sure", "likely" or "none"."""
    columns = codes.shape[1]
    if columns % 2:
        return "none"
    encounter = is_encounter(symbols)
    live, reports = ({symbols[code] for code in used_codes(codes[:, side::2]) if encounter[code]} for side in (0, 1))
    if not reports or not reports <= {"1", "2"}:
        return "none"
    if live and all(symbol.isalpha() for symbol in live):
        return "sure"
    met, weight = encounter[codes], np.abs(freq)
    first, last = first_true(met), last_true(met)
    # A few faulty rows must not hide the layout, since only the right reading can point them out.
    misplaced = weight[first % 2 == 1].sum()
    if misplaced > 0.01 * weight.sum():
        return "none"
    # In live data an animal seen on an occasion is at least as likely to be seen later as one seen the occasion
    # before. The surprise is minus the log of the chance that all the returns fall to the second kind.
    dead = np.array([symbol == "1" for symbol in symbols])
    surprise = observed = 0.0
    for column in range(1, columns - 1, 2):
        later = last > column
        free = np.where((freq > 0) | later, weight, 0.0)
        before, died = free * met[:, column - 1], free * dead[codes[:, column]]
        surprise += before[later].sum() * np.log1p(died.sum() / (before.sum() + 1))
        observed += died[later].sum()
    if surprise > 12 and observed <= 0.02 * surprise:
        return "sure"
    if observed or misplaced or ((freq < 0) & (last % 2 == 1)).any():
        return "none"
    return "likely" if surprise > 3 or np.unique(first).size > 2 or ("2" in reports and live == {"1"}) else "none"
