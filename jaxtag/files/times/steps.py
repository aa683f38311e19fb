"""Cutting time into steps of one length, or into the periods that the user lists."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtag.data.labels import key, label
from jaxtag.data.origin import Origin
from jaxtag.files.tables.dates import parse_dates
from jaxtag.files.tables.table import Table


class Step(NamedTuple):
    """The length of an interval, in days or else in calendar months."""

    days: int = 0
    months: int = 0

    def __str__(self) -> str:
        return next((f"one {name}" for name, step in NAMED_STEPS.items() if step == self), f"{self.days} days")

    def cuts(self, opening: np.datetime64, last: np.datetime64, origin: Origin) -> np.ndarray:
        """The first day of each interval, until after the last date."""
        whole = int((last - opening).astype(int)) // (self.days or 28 * self.months)
        origin.check_size(occasions=whole if self.days else 0)
        offsets = [pd.DateOffset(days=self.days * each, months=self.months * each) for each in range(whole + 3)]
        return np.array([pd.Timestamp(opening) + offset for offset in offsets], dtype="datetime64[D]")


NAMED_STEPS = {"day": Step(days=1), "week": Step(days=7), "month": Step(months=1), "year": Step(months=12)}
DAY = NAMED_STEPS["day"]


def step_of(given: Any) -> Step | None:
    """What a value of the option `step` means, if anything."""
    if label(given).isdecimal():
        return Step(days=int(label(given))) if int(label(given)) else None
    return NAMED_STEPS.get(key(given).removesuffix("s").removesuffix("ly").replace("dai", "day"))


def stated_periods(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last dates of the option `periods`."""
    periods = table.options.periods
    periods = periods.to_numpy() if hasattr(periods, "to_numpy") else periods
    periods = periods.split(",") if isinstance(periods, str) else periods
    try:
        pairs = [each.split("..") if isinstance(each, str) else list(each) for each in periods]
    except TypeError:
        pairs = []
    if isinstance(periods, Mapping) or len(pairs) < 2 or any(len(pair) != 2 for pair in pairs):
        raise table.origin.error(
            "periods needs the first and last date of two or more occasions, as in "
            '[("2020-05-01", "2020-06-30"), ("2021-05-01", "2021-06-30")].'
        )
    where = Origin(table.origin.source, np.repeat(np.arange(len(pairs)) + 1, 2), "period")
    starts, ends = parse_dates([each for pair in pairs for each in pair], where, table.options).reshape(-1, 2).T
    wrong = (ends < starts) | np.append(False, starts[1:] <= ends[:-1])
    problem = (wrong, "a period ends before it starts, or overlaps the one before", "List the periods in order.")
    Origin(table.origin.source, unit="period").refuse([problem], lambda row: f"{starts[row]} to {ends[row]}")
    return starts, ends
