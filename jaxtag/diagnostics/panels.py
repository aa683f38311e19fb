"""The m-array cut into panels that are small enough to draw, and large enough to mean something."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtag.diagnostics.m_array import NEVER, MArray
from jaxtag.diagnostics.residual_tables import Residuals
from jaxtag.diagnostics.residuals import residuals
from jaxtag.formulas.levels import label

_FEWEST_ANIMALS, _MOST_COLUMNS_BY_CODE = 5, 16


class Panel(NamedTuple):
    """A matrix of residuals [rows, columns], whose last row and column are sums. NaN where there is no cell."""

    title: str
    values: np.ndarray
    forced: np.ndarray
    rows: list[str]
    columns: list[str]
    by_time: bool = True


def panels(table: Residuals, kind: str) -> list[Panel]:
    """One for each group. A wide array is summed over the marks or strata, which then get a panel of their own."""
    array = table.array
    assert isinstance(array, MArray)
    columns = np.array([label(each) for each in array.columns])
    own = [each[array.groups.shape[1] :] if isinstance(each, tuple) else (each,) for each in array.index]
    rows = np.array([" ".join(map(label, each[::-1])) for each in own])
    order = np.unique(np.column_stack([array.row_step, ~array.row_is_unmarked]), axis=0, return_inverse=True)[1].ravel()
    has_kinds = array.structure.population.data.kinds is not None
    if array.is_recovery and len(columns) > array.steps + 1 and (has_kinds or len(own[0]) > 1):
        return _by_return(table, kind, rows, columns)
    found = []
    if len(own[0]) > 1 and len(columns) > _MOST_COLUMNS_BY_CODE:
        when, _, how = np.char.partition(columns, " ").T
        codes = np.array([label(each[0]) for each in own])
        everyone = np.argsort(codes, kind="stable")
        found = [_pooled(table, kind, "all groups and times", everyone, codes, np.where(how == "", NEVER, how))]
        rows = np.array([label(each[-1]) for each in own])
        columns = np.where(np.append(array.column_is_capture, True), when, columns)
    by_group = []
    for title, groups in _large_enough(table):
        members = np.flatnonzero(np.isin(array.row_group, groups))
        if found or len(groups) > 1:
            members = members[np.argsort(order[members], kind="stable")]
        by_group.append(_pooled(table, kind, title, members, rows, columns))
    return by_group + [each._replace(by_time=False) for each in found]


def _by_return(table: Residuals, kind: str, rows: np.ndarray, columns: np.ndarray) -> list[Panel]:
    """A recovery matrix for each group and each fleet, cause or stratum of return."""
    when, _, how = np.char.partition(columns, " ").T
    found = []
    for title, groups in _large_enough(table):
        members = np.flatnonzero(np.isin(table.array.row_group, groups))
        for name in pd.unique(how[:-1]):
            heading = ", ".join(filter(None, [title, f"returns: {name}"]))
            found.append(_pooled(table, kind, heading, members, rows, when, shown=np.isin(how, [name, ""])))
    return found


def _large_enough(table: Residuals) -> list[tuple[str, list[int]]]:
    """Titles and their groups. A group of very few animals joins the one that is most like it."""
    array = table.array
    sizes = np.bincount(array.group_of, np.abs(array.structure.population.data.freq), len(array.groups))
    joined = {int(group): [int(group)] for group in np.unique(array.row_group)}
    labels = array.groups.astype(str).to_numpy()
    while len(joined) > 1 and sizes[small := min(joined, key=lambda group: sizes[group])] < _FEWEST_ANIMALS:
        members = joined.pop(small)
        nearest = max(joined, key=lambda group: ((labels[group] == labels[small]).sum(), -sizes[group]))
        joined[nearest] += members
        sizes[nearest] += sizes[small]
    others = ", with a few animals of other groups"
    return [(table.group_names[main] + others * (len(groups) > 1), groups) for main, groups in joined.items()]


def _pooled(
    table: Residuals,
    kind: str,
    title: str,
    members: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    shown: np.ndarray | None = None,
) -> Panel:
    """The sums over the `members` among the rows, and over the columns that are `shown`, that have the same name."""
    array, zero = table.array, table.zero
    (row_of, row_names), (column_of, column_names) = pd.factorize(rows[members]), pd.factorize(columns)
    gather = np.vstack([np.eye(len(row_names))[row_of].T, np.ones(len(members))])
    # The sums leave out the animals that were never seen again.
    spread = np.column_stack([np.eye(len(column_names))[column_of], columns != NEVER])
    if shown is not None:
        spread *= shown[:, None]
    seen, fitted, cells, free = (
        gather @ each[members] @ spread
        for each in (table.observed, table.expected, array.exists, array.exists & ~zero.cells)
    )
    forced = free == 0
    if shown is None:
        forced[:-1, -1] |= gather[:-1] @ ~zero.rows[members] == 0
    groups = np.unique(array.row_group[members])
    forced[-1, :-2] |= (~zero.columns[groups]).sum(axis=0) @ spread[:-1, :-2] == 0
    # Cells that were summed can be forced together though not one by one.
    forced |= (cells > 1) & (fitted > 0.5) & (np.abs(seen - fitted) < 1e-5) & zero.columns.any()
    values = np.where(forced, 0.0, residuals(seen, fitted, kind))
    absent = cells == 0
    absent[-1, -2:] = True
    return Panel(title, np.where(absent, np.nan, values), forced & ~absent, [*row_names, "sum"], [*column_names, "sum"])
