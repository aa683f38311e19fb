"""Tables with a column of histories, and what they share with those that have a column for each occasion."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.data.covariates import group_table
from jaxtag.data.encounters import last_true
from jaxtag.data.histories import Histories, checked
from jaxtag.data.labels import distinct, key, label
from jaxtag.data.origin import Refusals
from jaxtag.data.symbols import Coded, cell_symbol, encode_strings, is_encounter
from jaxtag.files.checks.counts import count_columns, factor_name
from jaxtag.files.checks.identities import check_one_row_each
from jaxtag.files.checks.strays import check_beside_histories
from jaxtag.files.checks.unused import Understood
from jaxtag.files.columns import remaining_covariates, with_usable_names
from jaxtag.files.tables.headed import CENSORED
from jaxtag.files.tables.table import Table


def read_histories(table: Table) -> Histories:
    """A table with a `ch` column."""
    column, refusals = table.take("ch"), Refusals()
    coded = refusals.attempt(encode_strings, column, table.origin)
    if coded is not None:
        symbols = {*coded[1], "", "."}
        check_beside_histories(table, coded[0].shape[1], lambda name: symbols_of(table.columns[name]) <= symbols)
    return assemble(table, coded, refusals)


def symbols_of(column: Any) -> set[str]:
    """The symbols that the cells of a column would be in a history."""
    return {cell_symbol(each) for each in distinct(column)[1]}


def assemble(table: Table, coded: Coded | None, refusals: Refusals, **defaults: Any) -> Histories:
    """Coded histories with the frequencies and covariates of the table. They are None if `refusals` says why."""
    options = table.options
    counted = refusals.attempt(_frequencies, table, coded)
    if counted is not None and counted[0].shape[1] == 1:
        check_one_row_each(table, counted[0][:, 0])
    layout = options.for_histories(**defaults)["layout"]
    ended = None if coded is None or counted is None else _may_have_ended(coded, counted[0], layout)
    frame = refusals.attempt(remaining_covariates, table, Understood(ended))
    refusals.finish()
    assert coded is not None
    (codes, symbols), (freq, groups), origin = coded, counted, table.origin
    if groups is not None:
        groups = with_usable_names(groups, origin, options)
        if shared := set(groups.columns) & set(frame.columns):
            raise origin.error(f"'{min(shared)}' names both the frequency columns and a covariate. Rename one.")
        row, group = np.divmod(np.arange(freq.size), len(groups))
        frame = pd.concat([part.reset_index(drop=True) for part in (groups.iloc[group], frame.iloc[row])], axis=1)
        codes, origin = codes[row], origin.take(row)
    return checked(codes, symbols, freq.ravel(), frame, origin, **options.for_histories(**defaults))


def _may_have_ended(coded: Coded, freq: np.ndarray, layout: str | None) -> np.ndarray:
    """Which histories end in a removal, or in what some family reads as a death."""
    codes, symbols = coded
    last = last_true(is_encounter(symbols)[codes])
    in_pairs = codes.shape[1] % 2 == 0 and str(layout).upper() != "LLLL"
    is_dead_state = np.array([symbol == "D" for symbol in symbols])[codes[np.arange(len(codes)), last]]
    return (freq < 0).any(axis=1) | (in_pairs & (last % 2 == 1)) | is_dead_state


def _frequencies(table: Table, coded: Coded | None) -> tuple[np.ndarray, pd.DataFrame | None]:
    """The frequencies [rows, groups], and the groups if each has a column."""
    options, groups = table.options, None
    removed = _censored(table)
    names = options.frequency_columns or _columns_of_groups(table)
    if names:
        groups, options.groups = group_table(options.groups, table.origin), None
        if len(groups) != len(names):
            raise table.origin.error(
                f"groups names {len(groups)} groups, but there are {len(names)} frequency columns."
            )
    else:
        own = own_frequencies(table)
        names = [] if coded is None else count_columns(table, coded, own)
        if not names:
            freq = np.ones(table.rows) if own is None else own
            return np.where(removed, -np.abs(freq), freq)[:, None], None
        if len(names) > 1:
            name = factor_name(names)
            groups = group_table({f"{name}_counted" if name in table.columns else name: names}, table.origin)
    counts = np.column_stack([_counts(table, name, blank_is_0=len(names) > 1) for name in names])
    return np.where(removed[:, None], -np.abs(counts), counts), groups


def own_frequencies(table: Table) -> np.ndarray | None:
    """Take the column `freq`, if there is one."""
    name = table.find("freq")
    if name is None:
        return None
    freq = table.numbers.require(table.pop(name), "the frequency")
    on_air = (((freq > 140) & (freq < 175)) | ((freq > 140_000) & (freq < 175_000))).all()
    if on_air and len(freq) > 2 and "freq" not in table.options.columns:
        table.options.warn(
            table.origin,
            f"'{name}' is taken for the number of animals in each row, but its values such as {label(freq[0])} look "
            f'like radio frequencies. If they are, pass columns={{"freq": None}}. '
            f'If not, pass columns={{"freq": "{name}"}}.',
        )
    return freq


def _counts(table: Table, name: str, blank_is_0: bool) -> np.ndarray:
    column = table.pop(name)
    if blank_is_0:
        index, labels = distinct(column)
        column = np.array([each if each not in ("", "-") else "0" for each in labels], dtype=object)[index]
    return table.numbers.require(column, "the frequency", whole=True)


def _columns_of_groups(table: Table) -> list[str]:
    """The frequency columns, when the labels of the groups head one each, as in a .inp file."""
    groups, names = table.options.groups, set(map(key, table.columns))
    if not isinstance(groups, Mapping) or len(groups) != 1 or names & set(map(key, groups)):
        return []
    labels = list(group_table(groups, table.origin).iloc[:, 0])
    levels = set(map(key, labels))
    if not levels <= names or len(levels) < len(labels):
        return []
    found = [table.named(each, "groups") for each in labels]
    for name in set(table.candidates("freq")) - set(found):
        del table.columns[name]
        table.options.notes.append(f"Skipped the column '{name}', since each group has its own frequencies.")
    return found


def _censored(table: Table) -> np.ndarray:
    """Which rows the headed format's column RC: calls removed."""
    if CENSORED not in table.columns:
        return np.zeros(table.rows, dtype=bool)
    values = table.numbers.require(table.pop(CENSORED), CENSORED)
    remedy = "Write -1 for an animal that was removed at its last capture, and 0 for any other."
    problem = (~np.isin(values, (-1, 0, 1)), f"{CENSORED} censors an animal on a given occasion", remedy)
    table.origin.refuse([problem], lambda row: label(values[row]))
    return values != 0
