"""From the covariates of each record to those of each animal."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxtag.data.covariates import is_free_text
from jaxtag.data.labels import key
from jaxtag.files.tables.table import Table

_FEW_CHANGES = 0.1  # of the animals with several records: so many may move between sites that are still populations


def at_first_capture(
    frame: pd.DataFrame, animal: np.ndarray, first: np.ndarray, table: Table, show: Callable[[int], str]
) -> pd.DataFrame:
    """Each animal's covariates: as at its first capture, with a gap filled where all its other records agree."""
    columns, options = {}, table.options
    for name, column in frame.items():
        by_animal = column.groupby(animal)
        varies = by_animal.nunique().to_numpy() > 1
        value = column.iloc[first].reset_index(drop=True)
        # A measurement or an age from a later year says nothing of the first, but a label such as the sex does.
        if column.dtype == "category" and "age" not in key(name):
            value = value.where(value.notna() | varies, by_animal.first().reset_index(drop=True))
        columns[name] = value
        if varies.any() and not is_free_text(name):
            row = first[varies.argmax()]
            message = (
                f"an animal's records differ in '{name}' ({table.origin.place(row)}: {show(row)}). "
                "The value at first capture is used."
            )
            # An animal's mass or place may change. If its sex does, two animals may share a name.
            if key(name) in ("sex", "species"):
                options.warn(table.origin, message)
                continue
            options.on_use[name.casefold()] = f"{table.origin.source}: {message}"
            is_usual = varies.sum() > _FEW_CHANGES * (by_animal.count() > 1).sum()
            if column.dtype == "category" and is_usual and not options.is_group(name):
                options.changing.append(name)
                message += " It does not part the animals into populations, unless `by` names it."
            options.notes.append(f"A{message[1:]}")
    return pd.DataFrame(columns, index=pd.RangeIndex(len(first)))


def set_aside_reports(table: Table, name: str) -> None:
    """Leave out a column that is known only of the animals that were reported, and so cannot describe them all."""
    error = (
        f"'{name}' is known only of the animals that were reported, so no model can use it. Reports of every kind "
        "and place are pooled, unless `kind` or `stratum` names the column."
    )
    table.options.set_aside(name, str(table.origin.error(error)), table.origin)
