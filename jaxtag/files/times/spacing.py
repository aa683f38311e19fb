"""Whether the intervals between occasions agree with the calendar, and whether numbers that label them are times."""

import numpy as np

from jaxtag.data.labels import label
from jaxtag.files.tables.table import Table

_YEAR = 365.25
_UNITS = np.array([1, 7, 14, _YEAR / 12, _YEAR])  # days, in which people count time
_UNEVEN = 1.15
_MONTHLY_DRIFT = 10  # days: months differ by three, and a visit may come two days early or late


def are_even(days: np.ndarray) -> bool:
    """Whether steps of so many days are equal, as nearly as fieldwork allows."""
    return bool(days.max() <= _UNEVEN * days.min() or (days.min() > 23 and np.ptp(days) <= _MONTHLY_DRIFT))


def keep_time(steps: np.ndarray, days: np.ndarray) -> bool:
    """Whether the steps between labels measure the days between the occasions. Long steps need a usual unit."""
    if not are_even(days / steps * steps.min()):
        return False
    return bool(steps.min() < 10 or (np.abs(np.log(days.sum() / steps.sum() / _UNITS)) < np.log(_UNEVEN)).any())


def check_spacing(table: Table, what: str, starts: np.ndarray, intervals: np.ndarray) -> None:
    """Warn if the intervals in use are not in proportion to the time between the dates on which occasions start."""
    days = np.diff(starts).astype(float)
    if table.options.intervals is None and len(days) > 1 and not are_even(days / intervals * intervals.min()):
        table.options.warn(
            table.origin,
            f"the {what} are unevenly spaced, but the intervals count as {_listed(intervals)}. For survival per year, "
            f"give the time from start to start: intervals={np.round(days / _YEAR, 3).tolist()}.",
        )


def steps_of_codes(labels: np.ndarray) -> np.ndarray | None:
    """The likeliest intervals between rising labels that look like codes, such as 201912. None for any others."""
    if len(labels) < 2:
        return None
    codes = next((each for each in (labels, labels * 10, labels * 100) if np.allclose(each, np.round(each), 0)), None)
    if codes is None:
        return None
    codes = np.round(codes).astype(int)
    year, month = np.divmod(codes, 100)
    if ((labels > 190_000) & (labels < 210_000) & (month >= 1) & (month <= 12)).all() and np.ptp(year):
        months = np.diff(12 * year + month)
        return months / (1 if (months % 12).any() else 12)
    steps = np.diff(codes)
    are_years = labels[0] >= 1800 and labels[-1] < 2100 and (codes == labels).all()
    for base in (100,) if are_years else (10, 100, 1000):
        front, back = np.divmod(codes, base)
        jumps = np.diff(front) > 0
        if front[0] == 0 or not jumps.any() or back.max() > 0.55 * base:
            continue
        after_a_year = labels[0] > 19_000 and front[0] >= 1900 and front[-1] < 2100 and back.min() > 0
        if after_a_year or (not jumps.all() and steps[jumps].min() > max(3 * steps[~jumps].max(), base / 2)):
            return np.ones(len(steps))
    # Codes of another kind, such as 1219 for December 2019, cannot be worked out. They might be days after all.
    in_hundreds = (np.diff(labels) % 100 == 0).mean() >= 0.5
    return np.diff(labels) if in_hundreds or np.diff(labels).max() > max(50, 20 * np.diff(labels).min()) else None


def warn_of_codes(table: Table, what: str, labels: np.ndarray, intervals: np.ndarray) -> None:
    """Say which intervals stand in for those between labels that are no times."""
    table.options.warn(
        table.origin,
        f"the {what} {_listed(labels)} look like codes and not like times. They are taken in this order, with "
        f"intervals of {_listed(intervals)}. Confirm that with "
        f"intervals=[{', '.join(map(label, intervals.tolist()))}], or give the true lengths.",
    )


def _listed(numbers: np.ndarray) -> str:
    return ", ".join(label(round(each, 6)) for each in numbers[:12].tolist()) + ", ..." * (len(numbers) > 12)
