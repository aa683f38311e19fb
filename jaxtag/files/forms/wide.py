"""Tables with a column for each occasion."""

import re
from typing import Any

import numpy as np

from jaxtag.data.histories import Histories
from jaxtag.data.labels import distinct
from jaxtag.data.origin import Refusals
from jaxtag.data.symbols import cell_symbol, encode_columns
from jaxtag.files.checks.strays import numbers_of, with_strays
from jaxtag.files.forms.histories import assemble, symbols_of
from jaxtag.files.tables import headers
from jaxtag.files.tables.table import Table
from jaxtag.files.times.spacing import steps_of_codes, warn_of_codes

_PAIRS = {"00", "01", "10", "11"}  # some write the states of two marks so, or a live and a dead column
_EMPTY = {"", "0", ".", "-"}
_CODE = re.compile(r"|\.|\d|[A-Za-z]|[+-]{1,2}|[✓✔√]|[01]{2}|#.*")
_SAMPLE = 1000


def read_occasions(table: Table) -> Histories:
    """A table with a column for each occasion."""
    names, defaults = _occasion_columns(table)
    options, refusals = table.options, Refusals()
    columns = _as_encounters(table, names, [table.pop(name) for name in names])
    if len(columns) > len(names) and "intervals" in defaults:
        defaults["intervals"] = [*defaults["intervals"], 1.0]
    coded = refusals.attempt(encode_columns, columns, table.origin)
    options.notes.append(f"The occasions are the {len(names)} columns from '{names[0]}' to '{names[-1]}'.")
    return assemble(table, coded, refusals, **defaults)


def runs_of(table: Table) -> dict[str, dict[str, int]]:
    """The series of numbered headers that could be the occasions, by their common start."""
    names = [name for name in table.columns if not table.options.is_covariate(name)]
    return {start: run for start, run in headers.series(names).items() if len(run) > 1}


def share_met(table: Table, run: dict[str, int]) -> float:
    """The share of rows with an encounter in these columns; 0 if they hold neither codes nor counts of sightings."""
    sampled = [distinct(table.columns[name][:_SAMPLE]) for name in run]
    symbols = [np.array([cell_symbol(each) for each in labels], dtype=object)[index] for index, labels in sampled]
    found, met = set(np.concatenate(symbols)), ~np.isin(np.column_stack(symbols), list(_EMPTY))
    counts = all(each.isdigit() for each in found - _EMPTY) and not met.all()
    return float(met.any(axis=1).mean()) if counts or all(map(_CODE.fullmatch, found)) else 0.0


def _occasion_columns(table: Table) -> tuple[list[str], dict[str, Any]]:
    """The columns of the occasions in order, and the times and layout that their headers give."""
    chosen = table.options.columns.get("occasions")
    if chosen is not None:
        names = [table.named(name, "columns") for name in chosen]
        if len(set(names)) < len(names):
            raise table.origin.error("columns names an occasion twice. List each once, in order.")
        run = numbers_of(names) or {}
        are_years = run and min(run.values()) >= 1000 and (np.diff(list(run.values())) > 0).all()
        return names, times_of(table, run) if are_years else {}

    every = runs_of(table)
    for live, dead in (("l", "d"), ("live", "dead")):
        if live in every and dead in every:
            return _paired(table, every[live], every[dead])
    start = _likeliest(table, every)
    own = set().union(*(symbols_of(table.columns[name][:_SAMPLE]) for name in every[start])) | _EMPTY | {"1"}
    counted = any(each.isdigit() and int(each[:9]) > 1 for each in own)

    def fits(name: str) -> bool:
        index, labels = distinct(table.columns[name][:_SAMPLE])
        symbols = [cell_symbol(each) for each in labels]
        filled = np.array([bool(each) for each in symbols])[index]
        alike = np.array([each in own or (counted and each.isdigit()) for each in symbols])[index]
        return name in table.faults or (bool(filled.any()) and alike[filled].mean() > 0.5)

    run = with_strays(table, every[start], fits, by_place=True)
    if start == "(dates)" and table.options.intervals is None:
        table.options.warn(table.origin, "the occasions are dates, but each interval counts as 1. Give intervals.")
    # With the years in its headers, the table says that each column is an occasion.
    layout = "LLLL" if min(run.values()) >= 1000 else None
    return sorted(run, key=run.__getitem__), times_of(table, run) | {"layout": layout}


def _paired(table: Table, live: dict[str, int], dead: dict[str, int]) -> tuple[list[str], dict[str, Any]]:
    if sorted(live.values()) != sorted(dead.values()):
        raise table.origin.error("the live and the dead columns do not pair up. Give one of each for every year.")
    pairs = zip(*(sorted(side, key=side.__getitem__) for side in (live, dead)), strict=True)
    times = times_of(table, live)
    if "intervals" in times:
        times["intervals"] = [*times["intervals"], 1.0]
    return [name for pair in pairs for name in pair], times | {"layout": "LDLD"}


def _likeliest(table: Table, runs: dict[str, dict[str, int]]) -> str:
    """Of the series that hold encounters, the one in which every animal is met and whose headers say so."""
    starts = list(runs)
    if len(starts) > 1:
        shares = {start: share_met(table, run) for start, run in runs.items()}
        starts = [start for start in starts if shares[start]] or starts
        named = [start for start in starts if headers.OCCASION_WORD.fullmatch(start.strip("()"))]
        starts = named if len(named) == 1 else [start for start in starts if shares[start] == 1] or starts
        others = [start for start in runs if shares[start] == 1 and start not in starts]
        if len(starts) == 1 and others and (symbols_of(table.columns[next(iter(runs[others[0]]))]) & _EMPTY):
            first, other = (next(iter(runs[start])) for start in (starts[0], others[0]))
            table.options.notes.append(
                f"The columns that start at '{other}' are covariates, unlike those at '{first}'."
            )
    if len(starts) != 1:
        found = " or ".join(f"'{next(iter(runs[start]))}'" for start in starts)
        raise table.origin.error(
            (
                f"the occasions could be the columns that start at {found}. "
                if starts
                else "no columns are left for the occasions. "
            )
            + 'List them with columns={"occasions": ["y1", "y2", ...]}.'
        )
    return starts[0]


def _as_encounters(table: Table, names: list[str], columns: list[Any]) -> list[Any]:
    """The columns, with counts and ticks turned into 1, and pairs such as 10 parted if the layout is LDLD."""
    options, cells = table.options, [distinct(column) for column in columns]
    symbols = [[cell_symbol(each) for each in labels] for _, labels in cells]
    found = set().union(*symbols) - _EMPTY

    def recoded(change: Any) -> list[np.ndarray]:
        return [
            np.array(
                [text if each in _EMPTY else change(each) for text, each in zip(labels, own, strict=True)], dtype=object
            )[index]
            for (index, labels), own in zip(cells, symbols, strict=True)
        ]

    if str(options.layout).upper() == "LDLD" and found <= _PAIRS and found:
        halves = zip(recoded(lambda each: each[0]), recoded(lambda each: each[1]), strict=True)
        return [half for pair in halves for half in pair]
    if (ticks := {each.casefold() for each in found}) and (ticks <= {"x", "✓", "✔", "√"} or ticks == {"y", "n"}):
        return recoded(lambda each: "0" if each.casefold() == "n" else "1")
    whole = all(each.isdecimal() for each in found)
    large = sorted(each for each in found if re.fullmatch(r"-?[\d.,]{2,}", each) and each not in _PAIRS)
    if options.counts and not whole:
        odd = min(each for each in found if not each.isdecimal())
        raise table.origin.error(f"the occasions hold '{odd}', which is no count of sightings. Leave counts out.")
    guessed = options.counts is None and bool(large)
    if guessed and (not whole or _is_no_table_of_animals(cells, symbols)):
        if "occasions" in options.columns:
            return columns
        raise table.origin.error(
            f"there is no column 'ch', and the columns from '{names[0]}' on do not hold encounters such as 0 and 1. "
            'Name the histories with columns={"ch": "MyHistory"}, or a recovery matrix with a column \'released\'.'
            + " If they count the sightings of each animal, pass counts=True."
            * whole
        )
    if guessed:
        options.warn(
            table.origin,
            f"the occasions hold numbers such as {large[-1]}, which are read as counts of sightings: any number above "
            "0 is one encounter. Confirm that with counts=True. If they are strata, pass counts=False.",
        )
    if guessed or options.counts:
        return recoded(lambda each: "1" if each.strip("0") else "0")
    options.maybe_counts = options.counts is None and whole and bool(found - {"1"})
    return columns


def _is_no_table_of_animals(cells: list[tuple[np.ndarray, list[str]]], symbols: list[list[str]]) -> bool:
    """Whether numbers have no gaps, like measurements, or fill a triangle, like a recovery matrix."""
    met = np.column_stack([~np.isin(own, list(_EMPTY))[index] for (index, _), own in zip(cells, symbols, strict=True)])
    first = met.argmax(axis=1)
    steps = np.diff(first)
    return bool(
        met.all()
        or (first[0] == 0 and (steps == 1).any() and ((steps == 1) | (first[1:] == 0)).all() and (steps != 0).all())
    )


def times_of(table: Table, run: dict[str, int]) -> dict[str, Any]:
    """The `begin_time` and `intervals` that a run of numbered headers gives."""
    numbers = sorted(run.values())
    steps = np.diff(numbers)
    if (steps == 0).any():
        raise table.origin.error(
            f"two columns are numbered {numbers[steps.argmin()]}. Rename one, or list the occasions in order with "
            'columns={"occasions": [...]}.'
        )
    times: dict[str, Any] = {"begin_time": numbers[0]} if numbers[0] > 1 else {}
    if (steps > 1).any() and table.options.intervals is None:
        gap = f"the headers jump from {numbers[(steps > 1).argmax()]} to {numbers[(steps > 1).argmax() + 1]}"
        if numbers[0] < 1000 or table.form == "matrix":
            raise table.origin.error(
                f"{gap}. Add the missing column, or give the length of each interval as intervals."
            )
        if (decoded := steps_of_codes(np.array(numbers))) is not None:
            warn_of_codes(table, "headers", np.array(numbers), decoded)
            return times if (decoded == 1).all() else times | {"intervals": decoded.tolist()}
        table.options.notes.append(f"The intervals follow the years, since {gap}.")
        times["intervals"] = steps.tolist()
    return times
