"""The columns that no role has taken become covariates. A faulty one is refused only when somebody asks for it."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.data.ages import ages_to_suggest
from jaxtag.data.covariates import BUILT_IN, convert, group_table, is_initial_age
from jaxtag.data.histories import Histories
from jaxtag.data.labels import distinct, key, label
from jaxtag.data.origin import Origin, Refusals
from jaxtag.errors import JaxtagError, suggest
from jaxtag.files.checks.unused import Understood, check_unused
from jaxtag.files.options import Options
from jaxtag.files.tables.table import ROW_NAMES, Table, is_unnamed


def remaining_covariates(table: Table, understood: Understood, all_needed: bool = False) -> pd.DataFrame:
    """The columns that no role has taken, or those of them that the options ask for."""
    options = table.options
    check_unused(table, understood)
    row_names = table.columns.pop(ROW_NAMES, None)
    if row_names is not None and not all(each.isdigit() for each in distinct(row_names)[1]):
        table.columns = {"row_id" if "id" in map(key, table.columns) else "id": row_names} | table.columns
    factors = _declared_factors(table)
    asked = {table.named(name, "covariates") for name in options.covariates or ()}
    asked |= {name for name in table.columns if name in factors or _gives_ages(name, table.columns[name], options)}
    refusals, converted = Refusals(), {}

    def column(name: str) -> Any:
        return convert({name: table.pop(name)}, table.numbers, table.rows, factors)[name]

    for name in list(table.columns):
        if name in asked or (all_needed and options.covariates is None and not is_unnamed(name)):
            converted[name] = refusals.attempt(column, name)
        elif is_unnamed(name):
            options.notes.append(f"Skipped {name.strip('()')}, which has no header.")
        elif options.covariates is None:
            try:
                converted[name] = column(name)
            except JaxtagError as error:
                options.set_aside(name, str(error), table.origin)
    refusals.finish()
    return with_usable_names(
        pd.DataFrame(converted, index=pd.RangeIndex(table.rows), copy=False), table.origin, options
    )


def _declared_factors(table: Table) -> dict[str, list[str] | None]:
    factors, groups = dict(table.options.levels), table.options.groups
    if isinstance(groups, Mapping):
        for name, levels in groups.items():
            given = None if levels is None else group_table({name: levels}, table.origin).iloc[:, 0]
            factors[table.named(name, "groups")] = None if given is None else list(given.cat.categories)
    elif groups is not None:
        names = groups if np.iterable(groups) and not isinstance(groups, str) else [groups]
        factors |= {table.named(name, "groups"): None for name in names}
    return factors


def _gives_ages(name: str, column: Any, options: Options) -> bool:
    ages = options.initial_age
    if is_initial_age(name) or (isinstance(ages, str) and key(name) == key(ages)):
        return True
    if not isinstance(ages, Mapping):
        return False
    if any(isinstance(each, Mapping) for each in ages.values()):
        return name in ages
    levels = {each.casefold() for each in distinct(column)[1]} - {""}
    return bool(levels) and levels <= {label(level).casefold() for level in ages}


def with_usable_names(frame: pd.DataFrame, origin: Origin, options: Options) -> pd.DataFrame:
    """Rename the columns that have the name of a built-in variable, or of a column that `write` adds."""
    renamed: dict[str, str] = {}
    for name in frame.columns:
        ages = options.initial_age
        built_in = name.casefold() in BUILT_IN
        if not (built_in or key(name) in ("ch", "freq", "")) or (
            isinstance(ages, str) and built_in and key(ages) == key(name)
        ):
            continue
        new = f"{name}_at_marking" if built_in else f"{key(name) or 'unnamed'}_column"
        while new in frame.columns or new in renamed.values():
            new += "_"
        renamed[name] = new
        if isinstance(ages, Mapping) and isinstance(ages.get(name), Mapping):
            options.initial_age = {new: ages[name]}
        why = "a built-in variable" if built_in else "reserved"
        options.notes.append(f"The column '{name}' is called '{new}', because its own name is {why}.")
        is_age = key(name) == "age"
        if built_in and not (is_age and (ages is not None or any(map(is_initial_age, frame.columns)))):
            options.on_use[name.casefold()] = (
                f"{origin.source}: the model uses the built-in variable, and not the column '{name}'. For the column, "
                f"write {new}.{_as_initial_age(name, frame[name]) if is_age else ''}"
            )
    return frame.rename(columns=renamed)


def _as_initial_age(name: str, column: pd.Series) -> str:
    ages = ages_to_suggest(list(column.cat.categories)) if column.dtype == "category" else f'"{name}"'
    return f" Every animal now starts at age 0. If the column gives the age at first release, pass initial_age={ages}."


def number_by_visit(data: Histories, stems: Sequence[str]) -> pd.DataFrame:
    """The covariates, with mass1, mass2, ... relabelled by the times of the first occasion, the second, and so on."""
    lengths = np.ones(data.codes.shape[1]) if data.intervals is None else data.intervals
    times = np.unique(np.round(data.begin_time + np.append(0, np.cumsum(lengths)), 9))
    renamed = {}
    for stem in stems:
        pattern = re.compile(rf"({re.escape(stem)}[._]?)(\d+)", re.IGNORECASE)
        matches = [match for match in map(pattern.fullmatch, data.covariates.columns) if match]
        if not matches:
            known = {re.sub(r"[._]?\d+$", "", name) for name in data.covariates.columns if name[-1].isdigit()}
            raise data.origin.error(
                f"by_visit names '{stem}', but there are no columns {stem}1, {stem}2 and so on. "
                + (suggest(stem, sorted(known)) if known else "Leave it out.")
            )
        for match in matches:
            if not 1 <= int(match[2]) <= len(times):
                raise data.origin.error(
                    f"'{match[0]}' cannot be numbered by visit: the visits are 1 to {len(times)}. Rename the column, "
                    "or leave by_visit out."
                )
            renamed[match[0]] = match[1] + f"{times[int(match[2]) - 1]:.9f}".rstrip("0").rstrip(".")
    frame = data.covariates.rename(columns=renamed)
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise data.origin.error(f"numbered by visit, two columns would be '{twice}'. Rename or delete one.")
    return frame
