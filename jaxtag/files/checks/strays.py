"""Columns that look like one more occasion, but whose headers do not follow the others."""

import json
import re
from collections.abc import Callable

import numpy as np

from jaxtag.data.labels import distinct, flags, key
from jaxtag.data.symbols import cell_symbol
from jaxtag.files.tables import headers
from jaxtag.files.tables.table import ROW_NAMES, Table, is_unnamed

_PARTS = re.compile(r"(\D*?)[ ._-]?(\d{1,4})(\D.*)?", re.DOTALL)
_A_VISIT = re.compile(
    r"final|extra|last(?:visit|year|survey)?$|recap|resight|visit|survey|occasion|session|spring|summer|autumn|fall$"
    r"|winter|^(?:jan|feb|mar|apr|may|jun|jul|aug|sep|sept|oct|nov|dec|january|february|march|april|june|july|august"
    r"|september|october|november|december)\d*$|^[12][\do]{3}$"
)


def with_strays(table: Table, run: dict[str, int], fits: Callable[[str], bool], by_place: bool) -> dict[str, int]:
    """The run of occasions with the columns that surely continue it. Warns of those, and of others that may.

    `fits` says whether a column holds what the occasions hold. With `by_place`, a column's place among them counts.
    """
    names, run = list(table.columns), dict(run)
    stem = _parts(next(iter(run)))[0]
    others = [name for name in names if name not in run and name != ROW_NAMES and not table.options.is_covariate(name)]
    places = [names.index(name) for name in run]
    dated = bool(headers.DATE.fullmatch(next(iter(run))))
    added, doubtful = [], []
    for name in sorted(others, key=lambda name: abs((_parts(name)[1] or 0) - min(run.values()))):
        start, number, end = _parts(name)
        numbers = sorted(run.values())
        near = number is not None and not dated and numbers[0] - 5 <= number <= numbers[-1] + 5
        alike = start == stem or all(headers.OCCASION_WORD.fullmatch(each) for each in (start, stem))
        # Columns such as bred2001 and bred2002 are one covariate that varies in time.
        series = [_parts(each)[1] for each in others if number is not None and _parts(each)[::2] == (start, end)]
        if (len(series) > 1 and set(series) & set(numbers) and (start != stem or len(end) > 1)) or not fits(name):
            continue
        if (
            near
            and alike
            and number is not None
            and number not in numbers
            and numbers[0] - 2 < number < numbers[-1] + 2
        ):
            run[name] = number
            added.append(name)
        elif (near and (alike or (numbers[0] >= 1000 and number not in numbers))) or headers.DATE.search(name):
            doubtful.append(name)
        elif by_place:
            place, unbroken = names.index(name), max(places) - min(places) <= len(places) + 1
            beside = min(places) - 1 <= place <= max(places) + 1
            if (
                (unbroken and min(places) < place < max(places))
                or _A_VISIT.search(key(name))
                or (beside and (is_unnamed(name) or _completes(table, run, name)))
            ):
                doubtful.append(name)
    ordered = sorted(run, key=run.__getitem__)
    for name in added:
        table.options.warn(
            table.origin,
            f"'{name}' is read as an occasion, although its header is unlike the others. Confirm that with "
            f"{_as_occasions(ordered)}. If it is none, pass {as_covariate(table, name, run)}.",
        )
    for name in doubtful:
        table.options.warn(
            table.origin,
            f"'{name}' looks like one more occasion, but is left out of the histories. If it is one, list them all in "
            f"order: {_as_occasions([each for each in names if each in run or each == name])}. If not, say so with "
            f"{as_covariate(table, name, run)}.",
        )
    return run


def _completes(table: Table, run: dict[str, int], name: str) -> bool:
    """Whether some rows have no encounter in the run, and each of them has one in this column."""

    def met(column: str) -> np.ndarray:
        index, labels = distinct(table.columns[column])
        return flags(labels, lambda each: cell_symbol(each) not in ("", "0", ".", "-"))[index]

    unmet = ~np.logical_or.reduce([met(each) for each in run])
    return bool(unmet.any() and met(name)[unmet].all())


def check_beside_histories(table: Table, width: int, fits: Callable[[str], bool]) -> None:
    """Warn of a column such as y2005 beside histories, unless such columns merely spell the histories out."""
    for stem, run in headers.series([name for name in table.columns if not table.options.is_covariate(name)]).items():
        is_occasion = stem in ("", "y", "yr", "year", "occ", "occasion", "ch") and all(map(fits, run))
        if is_occasion and len(run) < min(width - 1, 3):
            name = next(iter(run))
            table.options.warn(
                table.origin,
                f"'{name}' looks like one more occasion, but is not part of the histories. If it is one, add it to "
                f"them. If not, say so with {as_covariate(table, name, {})}.",
            )


def numbers_of(names: list[str]) -> dict[str, int] | None:
    """The number in each header, if all have one."""
    numbers = {name: _parts(name)[1] for name in names if not headers.DATE.fullmatch(name)}
    found = {name: number for name, number in numbers.items() if number is not None}
    return found if len(found) == len(names) else None


def _parts(name: str) -> tuple[str, int | None, str]:
    match = None if is_unnamed(name) else _PARTS.fullmatch(name)
    return (key(match[1]), int(match[2]), key(match[3] or "")) if match else (key(name), None, "")


def _as_occasions(names: list[str]) -> str:
    return f"columns={json.dumps({'occasions': names}, ensure_ascii=False)}"


def as_covariate(table: Table, name: str, run: dict[str, int]) -> str:
    """The option keeps only the columns that it names, so it must name the other covariates too."""
    taken = {ROW_NAMES, *run, *table.faults, *table.candidates("freq")}
    kept = table.options.covariates or [each for each in table.columns if each not in taken]
    return f"covariates={json.dumps(list(dict.fromkeys([*kept, name])), ensure_ascii=False)}"
