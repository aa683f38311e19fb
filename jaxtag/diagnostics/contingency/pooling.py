"""Merging the sparse rows and columns of a table of counts, by the rules that U-CARE has for each test."""

import numpy as np

LEAST_EXPECTED = 2.0
_ROWS, _COLUMNS = 0, 1


def expected_counts(table: np.ndarray) -> np.ndarray:
    """Under the independence of rows and columns."""
    return np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()


def pool_neighbours(table: np.ndarray) -> np.ndarray:
    """The last sparse column joins the one before it (the first, the one after), until none is or two are left."""
    while table.shape[1] > 2 and len(sparse := np.flatnonzero(expected_counts(table).min(axis=0) < LEAST_EXPECTED)):
        table = np.add.reduceat(table, np.delete(np.arange(table.shape[1]), max(sparse[-1], 1)), axis=1)
    return table


def pool_smallest(table: np.ndarray) -> np.ndarray:
    """The row or the column of the lowest cell takes in the smallest other one, until none is low or it is 2 by 2."""
    while max(table.shape) > 2 and (cell := _lowest_cell(expected_counts(table))):
        rows, columns = table.shape
        axis = _COLUMNS if rows == 2 else _ROWS if columns == 2 else _sparser_line(table, *cell)
        table = _merged(table, axis, cell[axis])
    return table


def pool_mixtures(mixtures: np.ndarray, bases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `pool_smallest`, but the bases stay apart, and one mixture and one column more than the bases remain."""
    while True:
        table = np.vstack([mixtures, bases])
        columns_can_merge = table.shape[1] > len(bases) + 1
        rows_can_merge = len(mixtures) > 1
        expected = expected_counts(table)
        # Only a merger of columns can help a cell of a base.
        cell = _lowest_cell(expected if columns_can_merge else expected[: len(mixtures)])
        if cell is None or not (columns_can_merge or rows_can_merge):
            return mixtures, bases
        row, column = cell
        if not columns_can_merge or (rows_can_merge and row < len(mixtures) and _sparser_line(table, *cell) == _ROWS):
            mixtures = _merged(mixtures, _ROWS, row)
        else:
            mixtures, bases = np.split(_merged(table, _COLUMNS, column), [len(mixtures)])


def _lowest_cell(expected: np.ndarray) -> tuple[int, int] | None:
    """The row and column of the least count, if it is too low. Of several, it is the top one of the leftmost."""
    column, row = divmod(int(expected.T.argmin()), len(expected))
    return (row, column) if expected[row, column] < LEAST_EXPECTED else None


def _sparser_line(table: np.ndarray, row: int, column: int) -> int:
    return _COLUMNS if table[row].mean() > table[:, column].mean() else _ROWS


def _merged(table: np.ndarray, axis: int, line: int) -> np.ndarray:
    """A row or column absorbs the first of the others that has the least total."""
    lines = np.moveaxis(table, axis, 0).copy()
    totals = lines.sum(axis=1)
    totals[line] = np.inf
    other = totals.argmin()
    lines[line] += lines[other]
    return np.moveaxis(np.delete(lines, other, axis=0), 0, axis)
