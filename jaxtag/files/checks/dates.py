"""Dates that are valid one by one, but together suggest that the occasions are not what the user means."""

import numpy as np
import pandas as pd

from jaxtag.files.tables.table import Table

_FAR = 7  # days


def check_stray_days(table: Table, dates: np.ndarray, session: np.ndarray) -> None:
    """Where each day with a record is an occasion, a mistyped date makes one of its own."""
    records = pd.DataFrame({"session": session, "day": dates.astype(int)})
    days = records.value_counts().sort_index().rename("records").reset_index()
    within = days.groupby("session")["day"]
    before, after = within.diff(), -within.diff(-1)
    alone = np.fmin(before, after) > max(_FAR, 3 * before.median() if before.notna().any() else 0)
    stray = days[alone & (days["records"] <= max(1, days["records"].median() / 5)) & (days["records"].median() > 2)]
    if len(stray):
        row = int(
            ((records["session"] == stray["session"].iloc[0]) & (records["day"] == stray["day"].iloc[0])).argmax()
        )
        table.options.warn(
            table.origin,
            f"{len(stray)} day(s) with hardly any records lie far from the other days of trapping, and each counts "
            f"as an occasion ({table.origin.place(row)}: {dates[row]}). Correct the date, or if it is right, number "
            "the occasions in a column 'visit'.",
        )
