"""Nests that are visited now and then, held as LDLD histories over the days of the season."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtag.data.ages import with_initial_ages
from jaxtag.data.encounters import Encounters, first_true
from jaxtag.data.histories import Histories, check_layout, checked
from jaxtag.data.labels import label
from jaxtag.data.origin import Origin, Problem
from jaxtag.data.summary import Summary, describe_nests
from jaxtag.data.symbols import is_encounter

SYMBOLS = ("0", ".", "1")
COLUMNS = ("FirstFound", "LastPresent", "LastChecked", "Fate")
AGE_ON_DAY_1, NEST_AGE = "AgeDay1", "NestAge"


class Visits(NamedTuple):
    """MARK's four columns, each int [rows]. Days count from 1."""

    first_found: np.ndarray
    last_present: np.ndarray
    last_checked: np.ndarray  # equal to last_present unless the nest failed
    fate: np.ndarray  # 1 is failure


class Nests(Histories):
    """Nests, as LDLD histories with a pair for each day. `isinstance(data, Nests)` tells them from other data.

    The pair of day t, which is occasion t - 1 counted from 0, tells of the time from day t to day t + 1:

    - `10` on the days in [FirstFound, LastPresent): the nest lived through the day.
    - For a failure, `0.` on the days in [LastPresent, LastChecked - 1) and `01` on day LastChecked - 1: the nest
      failed on one of these days, and nobody knows which.
    - `00` on every other day.

    So a nest found on day 2, active on day 3 and found empty on day 5 is `00 10 0. 01`, and one that had failed by its
    second visit has no 1 in an L column. In `encounters("LDLD")`, `first` is FirstFound - 1 for every nest, and `last`
    is the last day that it is known to have lived through, or `first` if there is none.

    `visits` gives the four columns back, and `nest_codes` is its inverse. The covariate `AgeDay1`, if there is one,
    is the nest's age on day 1, and formulas then have the variable `NestAge`, which on day t is AgeDay1 + t - 1.
    """

    @property
    def visits(self) -> Visits:
        """The days on which each nest was found, last active and last checked, and its fate."""
        lived = (self.codes[:, 0::2] > 0).sum(axis=1)
        reports = self.codes[:, 1::2]
        found = first_true(self.codes > 0) // 2 + 1
        failed = is_encounter(self.symbols)[reports].any(axis=1)
        return Visits(found, found + lived, found + lived + (reports > 0).sum(axis=1), failed.astype(int))

    def to_array(self, strata: Sequence[str] | None = None) -> np.ndarray:
        """The `visits` [nests, 4], which is what `jaxtag.likelihoods.nest_survival` takes."""
        return np.column_stack(self.visits)

    def encounters(self, layout: str) -> Encounters:
        """The histories as live-dead pairs, which is the one layout that nests have."""
        if check_layout(layout, self.origin) != "LDLD":
            raise self.origin.error("these data are nests, but the model reads live captures. Use NestSurvival.")
        live, reports = (np.ascontiguousarray(self.codes[:, side::2]) for side in (0, 1))
        visits, days = self.visits, live.shape[1]
        first = visits.first_found - 1
        last = np.maximum(first, visits.last_present - 2)
        return Encounters(live, reports, first, last, np.ones(days), self.begin_time + np.arange(days + 1.0))

    def to_frame(self) -> pd.DataFrame:
        """A table with `FirstFound`, `LastPresent`, `LastChecked`, `Fate`, `freq` and the covariates."""
        front = pd.DataFrame(dict(zip(COLUMNS, self.visits, strict=True)) | {"freq": self.freq})
        return pd.concat([front, with_initial_ages(self.covariates, self.initial_age)], axis=1)

    def summary(self) -> Summary:
        """What was read: days, groups, and the nests found, active and failed on each day."""
        return describe_nests(self, self.encounters("LDLD"))

    def refuse(self, problems: Any) -> None:
        """Raise one JaxtagError for all the (rows, what is wrong, remedy) that hit any row."""
        self.origin.refuse(problems, lambda row: _shown(self.visits, row))


def nest_codes(visits: Visits, days: int) -> np.ndarray:
    """uint8 [rows, 2 × days], indices into SYMBOLS. `days` is at least the latest LastChecked less 1."""
    day = np.arange(1, days + 1)
    found, present, last_checked, fate = (np.asarray(column)[:, None] for column in visits)
    codes = np.zeros((len(found), 2 * days), dtype=np.uint8)
    codes[:, 0::2][(found <= day) & (day < present)] = SYMBOLS.index("1")
    codes[:, 1::2][(fate == 1) & (present <= day) & (day < last_checked)] = SYMBOLS.index(".")
    codes[:, 1::2][(fate == 1) & (day == last_checked - 1)] = SYMBOLS.index("1")
    return codes


def faults_of_visits(visits: Visits, freq: np.ndarray, if_swapped: str = "") -> list[Problem]:
    """What no nest can have done. The columns may still be any numbers. `if_swapped` is advice on 1 for success."""
    found, present, last_checked, fate = visits
    days = np.column_stack([found, present, last_checked])
    check = "Check the days against the nest's card."
    return [
        (
            ((days < 1) | (days != np.round(days))).any(axis=1),
            "a day is not a whole number of 1 or more",
            "Number the days of the season from 1, or write dates.",
        ),
        (~np.isin(fate, (0, 1)), "the fate is neither 0 nor 1", "Write 1 for a nest that failed, and 0 for any other."),
        (present < found, "a nest is last present before it was found", check),
        (last_checked < present, "a nest is last checked before it was last present", check),
        (
            (fate == 1) & (last_checked == present),
            "a nest that failed is still present at its last check",
            "Give as LastChecked the visit that found the failure, at least a day after LastPresent." + if_swapped,
        ),
        (freq < 0, "the frequency of a nest is negative", "Give the number of nests with these days and this fate."),
    ]


def from_visits(
    visits: Visits, freq: np.ndarray, covariates: pd.DataFrame, origin: Origin, days: int = 0, **options: Any
) -> Histories:
    """The readers' constructor. The season has at least `days` days. A nest that was seen only once needs freq 0."""
    origin.refuse(faults_of_visits(visits, freq), lambda row: _shown(visits, row))
    intervals, layout = options.pop("intervals", None), options.pop("layout", None)
    if intervals is not None and any(label(each) not in ("1", "1.0") for each in np.ravel(intervals)):
        raise origin.error("nests are followed from day to day, so every interval is 1. Leave intervals out.")
    if check_layout(layout or "LDLD", origin) != "LDLD":
        raise origin.error("the layout of nests is LDLD. Leave layout out.")
    days = max(days, int(np.where(visits.fate == 1, visits.last_checked, visits.last_present).max()) - 1, 1)
    origin.check_size(occasions=days)
    return checked(nest_codes(visits, days), SYMBOLS, freq, covariates, origin, layout="LDLD", kind=Nests, **options)


def are_nests(data: Nests) -> bool:
    """Whether codes from elsewhere have the form that `Nests` describes."""
    if data.layout != "LDLD" or data.codes.shape[1] % 2 or not set(data.symbols) <= set(SYMBOLS):
        return False
    own = np.array([SYMBOLS.index(symbol) for symbol in data.symbols], dtype=np.uint8)[data.codes]
    return np.array_equal(own, nest_codes(data.visits, data.codes.shape[1] // 2)) and bool((data.freq >= 0).all())


def _shown(visits: Visits, row: int) -> str:
    return ", ".join(f"{name} {label(column[row])}" for name, column in zip(COLUMNS, visits, strict=True))
