"""When animals of known fate were at risk and when they were checked: as it happened, and as it was planned."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtag.data import Encounters, Histories
from jaxtag.data.encounters import last_true
from jaxtag.data.histories import like
from jaxtag.data.nests import AGE_ON_DAY_1, SYMBOLS, Nests, Visits, nest_codes
from jaxtag.data.symbols import is_encounter
from jaxtag.design.distinct import codes_of, distinct
from jaxtag.errors import JaxtagError

_MOST_STRATA = 24
_GOLDEN = (5**0.5 - 1) / 2


class Following(NamedTuple):
    """Which follow-up is meant: that of the data, or the one that was planned for them."""

    visit_every: int | None = None  # days between the planned visits to a nest
    as_planned: bool = False


class FollowUp(NamedTuple):
    """Each animal is followed from step `start` to step `end` - 1, apart from any gaps."""

    start: np.ndarray  # [rows]
    end: np.ndarray  # [rows]
    died: np.ndarray  # [rows] whether the last check found it dead
    at_risk: np.ndarray  # [steps, rows]
    checked: np.ndarray  # [steps, rows] whether the animal was looked at on the occasion that closes the step

    @property
    def gaps(self) -> np.ndarray:
        """[steps, rows] where an animal was lost for a time. It is known to be alive only because it came back."""
        return _within(self.start, self.end, len(self.at_risk)) & ~self.at_risk


def _within(start: np.ndarray, end: np.ndarray, steps: int) -> np.ndarray:
    step = np.arange(steps)[:, None]
    return (start <= step) & (step < end)


def observed_follow_up(data: Histories, encounters: Encounters) -> FollowUp:
    """Refuses histories that do not tell of known fates."""
    start, steps = encounters.first.astype(np.int32), len(encounters.intervals)
    if isinstance(data, Nests):
        _, present, checked, fate = data.visits
        end = (checked - 1).astype(np.int32)
        at_risk = _within(start, end, steps)
        looked = _within(start, present - 1, steps) | _within(end - 1, end, steps)
        return FollowUp(start, end, fate == 1, at_risk, looked)
    assert encounters.reports is not None
    met, dot = is_encounter(data.symbols), np.array([symbol == "." for symbol in data.symbols])
    at_risk, dead = met[encounters.live] & ~dot[encounters.reports], met[encounters.reports]
    data.refuse(
        [
            (
                (dead & ~at_risk).any(axis=1),
                "an animal dies in an interval in which it was not followed (01)",
                "Write 11 if it was followed then. If it had been lost, write 00, because such a death was found by "
                "chance; to use these reports, fit Burnham.",
            ),
            (
                dead.any(axis=1) & (dead.argmax(axis=1) < last_true(at_risk)),
                "an animal is followed after its death",
                "Check the animal's identity, and remove the death or the later intervals.",
            ),
            (
                data.freq < 0,
                "the frequency is negative",
                "With known fates an animal leaves the study by 00 in the intervals that follow. Make it positive.",
            ),
        ]
    )
    start = np.where(at_risk.any(axis=1), at_risk.argmax(axis=1), start).astype(np.int32)
    end = np.maximum(last_true(at_risk) + 1, start).astype(np.int32)
    return FollowUp(start, end, dead.any(axis=1), np.ascontiguousarray(at_risk.T), _within(start, end, steps))


def _clock_lead(data: Histories, start: np.ndarray) -> np.ndarray:
    """What to add to a step for the time by which follow-up ends: the calendar for animals, and age for nests."""
    if not isinstance(data, Nests):
        return np.zeros(len(start), dtype=int)
    column = data.covariates.get(AGE_ON_DAY_1)
    is_known = column is not None and column.dtype == float and bool((column.abs() < 1e4).all())
    lead = np.round(data.covariates[AGE_ON_DAY_1].to_numpy()).astype(int) if is_known else -start
    return lead - (lead + start).min()


def horizon(data: Histories, seen: FollowUp) -> np.ndarray:
    """[rows] the step before which follow-up ends, whatever an animal's fate: no nest outlasts the oldest."""
    steps, lead = len(seen.at_risk), _clock_lead(data, seen.start)
    return np.minimum((seen.end + lead).max() - lead, steps) if isinstance(data, Nests) else np.full(len(lead), steps)


def planned_follow_up(data: Histories, seen: FollowUp, visit_every: int | None) -> FollowUp:
    """The follow-up that the animals would have had if none had died, which is what a simulation holds fixed.

    Those that died are censored as the survivors of their group were. Nests are visited at the given spacing, or else
    at the spacings that the failed nests show.
    """
    steps, stratum, alive = len(seen.at_risk), _strata(data), np.zeros_like(seen.died)
    end = np.minimum(_censoring(data, seen, stratum), steps).astype(np.int32)
    if isinstance(data, Nests):
        at_risk = _within(seen.start, end, steps)
        spacing = _spacings(data) if visit_every is None else visit_every
        due = (np.arange(1, steps + 1)[:, None] - seen.start) % spacing == 0
        return FollowUp(seen.start, end, alive, at_risk, at_risk & due | _within(end - 1, end, steps))
    worked = np.array([np.bincount(stratum, each) > 0 for each in seen.at_risk])[:, stratum]
    at_risk = seen.at_risk | (_within(seen.end, end, steps) & worked)
    return FollowUp(seen.start, end, alive, at_risk, _within(seen.start, end, steps))


def _strata(data: Histories) -> np.ndarray:
    stratum = np.zeros(len(data), dtype=int)
    for _, column in data.covariates.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            finer, firsts = distinct([stratum, codes_of(column)], len(data))
            stratum = finer if len(firsts) <= min(_MOST_STRATA, data.freq.sum() / 10) else stratum
    return stratum


def _even_quantiles(weights: np.ndarray) -> np.ndarray:
    """A number between 0 and 1 for each row, spread evenly over the animals and unrelated to the order of the rows."""
    order, quantiles = np.argsort(np.arange(len(weights)) * _GOLDEN % 1), np.empty(len(weights))
    quantiles[order] = (np.cumsum(weights[order]) - weights[order] / 2) / max(weights.sum(), 1e-300)
    return quantiles


def _censoring(data: Histories, seen: FollowUp, stratum: np.ndarray) -> np.ndarray:
    """[rows] the end of follow-up; for the dead, a quantile of its Kaplan-Meier distribution beyond their death."""
    lead = _clock_lead(data, seen.start)
    entered, left, freq = seen.start + lead, seen.end + lead, data.freq
    dead, strata = np.flatnonzero(seen.died), stratum.max() + 1
    quantile, staying, last = _even_quantiles(freq[dead]), np.ones(len(dead)), np.full(len(dead), -1)
    for time in np.unique(left):
        censored = (left == time) & ~seen.died
        alive = np.bincount(stratum, freq * ((entered < time) & (time < left) | censored), strata)
        kept = (alive - np.bincount(stratum, freq * censored, strata)) / np.maximum(alive, 1e-300)
        staying *= np.where(left[dead] <= time, kept[stratum[dead]], 1)
        last = np.where((last < 0) & (staying <= quantile), time, last)
    end = seen.end.copy()
    end[dead] = last - lead[dead]
    return end


def _spacings(data: Nests) -> np.ndarray:
    """[rows] days between visits, distributed as the waits in which nests failed."""
    _, present, checked, fate = data.visits
    waits, weights = (checked - present)[fate == 1], data.freq[fate == 1]
    if not weights.any():
        return np.ones(len(data), dtype=int)
    # A nest keeps one spacing throughout, and its chance of failing does not depend on that.
    shares = np.cumsum(np.bincount(waits, weights)) / weights.sum()
    return np.clip(np.searchsorted(shares, _even_quantiles(data.freq)), 1, waits.max())


def spelled(
    data: Histories, planned: FollowUp, animal: np.ndarray, report: np.ndarray, symbols: Sequence[str]
) -> np.ndarray:
    """LD pairs [histories, 2 steps], as indices into `symbols`, for these rows of the data.

    `report` [steps, histories] is the index of a death's symbol in the step whose check finds it, and otherwise 0.
    """
    step, died = np.arange(len(report))[:, None], report.any(axis=0)
    end = np.where(died, (report > 0).argmax(axis=0) + 1, planned.end[animal])
    if isinstance(data, Nests):
        found = planned.start[animal] + 1
        present = np.maximum(found, last_true((planned.checked[:, animal] & (step < end - died)).T) + 2)
        codes = nest_codes(Visits(found, present, end + 1, died.astype(int)), len(report))
        return np.array([symbols.index(each) for each in SYMBOLS], dtype=np.uint8)[codes]
    live = planned.at_risk[:, animal] & (step < end)
    return np.stack([live.T * np.uint8(symbols.index("1")), report.T], axis=2).reshape(len(animal), -1)


def followed_to_the_end(releases: Histories) -> Histories:
    """From histories that hold only a first release, those of animals that are followed to the end of the study."""
    codes = releases.codes.copy()
    codes[:, 0::2] = np.maximum.accumulate(codes[:, 0::2], axis=1)
    return like(releases, codes, releases.symbols, releases.freq, np.arange(len(codes)), releases.source)


def nests_followed_to_age(days: int, releases: Histories) -> Histories:
    """The same for nests, which are followed until they are `days` old. They are found at their initial age."""
    found, season = releases.encounters("LDLD").first + 1, releases.codes.shape[1] // 2
    covariates = releases.covariates
    if AGE_ON_DAY_1 not in covariates:
        covariates = covariates.assign(**{AGE_ON_DAY_1: releases.initial_age - found + 1})
    age = np.floor(covariates[AGE_ON_DAY_1].to_numpy(dtype=float) + found - 1).astype(int)
    if (age >= days).any():
        raise JaxtagError(f"the plan finds nests at an age of {age.max()} days, but they succeed at {days}.")
    present = np.minimum(found + days - age, season + 1)
    codes = nest_codes(Visits(found, present, present, 0 * found), season)
    nests = like(releases, codes, SYMBOLS, releases.freq, np.arange(len(codes)), releases.source, Nests)
    nests.covariates = covariates
    return nests
