"""Tables with a row for each animal that was followed: when it entered the study, when it left, and its fate."""

from typing import Any

import numpy as np
import pandas as pd

from jaxtag import limits
from jaxtag.data.histories import Histories, checked
from jaxtag.data.labels import MISSING, distinct, flags, label
from jaxtag.data.origin import Problem, Refusals
from jaxtag.files.checks.unused import Understood
from jaxtag.files.columns import remaining_covariates
from jaxtag.files.forms.events import fates_of
from jaxtag.files.forms.histories import own_frequencies
from jaxtag.files.tables.dates import days_or_dates
from jaxtag.files.tables.table import Table
from jaxtag.files.times.seasons import calendar_years, stated_season
from jaxtag.files.times.steps import DAY, NAMED_STEPS, Step, step_of
from jaxtag.files.vocabulary import DIED

BIAS = 0.05  # of mortality, past which it is told


def read_telemetry(table: Table) -> Histories:
    """Known fates, from a row for each time that an animal was followed."""
    options, origin, refusals = table.options, table.origin, Refusals()
    times = refusals.attempt(days_or_dates, table, ("entry", "exit"))
    fate = refusals.attempt(fates_of, table, of_nests=False)
    # In a table of transmitters, a frequency is in megahertz unless it is said to count animals.
    counted = [name for name in table.candidates("freq") if "freq" in options.columns or _counts(table.columns[name])]
    freq = refusals.attempt(own_frequencies, table) if counted else None
    names = [table.columns[name] for name in table.candidates("animal")[:1]]
    frame = refusals.attempt(remaining_covariates, table, Understood(None if fate is None else fate == DIED))
    refusals.finish()
    entry, leaving = times
    dead = fate == DIED
    freq = np.ones(table.rows) if freq is None else freq
    problems: list[Problem] = [
        (leaving < entry, "an animal leaves the study before it enters", "Correct the dates."),
        (freq < 0, "a frequency is negative", "Give the number of animals with these dates and this fate."),
    ]
    origin.refuse(
        problems + (_faults_of_animals(names[0], entry, leaving, dead) if names else []),
        lambda row: f"{label(entry[row])} to {label(leaving[row])}, {'dead' if dead[row] else 'censored'}",
    )
    return known_fates(table, times, dead, freq, frame, chosen_step(table, times))


def known_fates(
    table: Table,
    times: np.ndarray,
    dead: np.ndarray,
    freq: np.ndarray,
    frame: pd.DataFrame,
    step: Step,
    from_first_day: bool = False,
) -> Histories:
    """Histories with 10 for an interval that an animal survived, 11 for that of its death, and otherwise 00.

    `times` holds the days of entry and exit, [2, rows]. Months start on the 1st, unless `from_first_day`.
    """
    options, origin = table.options, table.origin
    if str(options.layout or "LDLD").upper() != "LDLD":
        raise origin.error("the table holds known fates, so its layout is LDLD. Leave layout out.")
    if times.dtype.kind != "M":
        problem = ((times != np.round(times)).any(axis=0), "a time is not whole", "Give whole days, or dates.")
        origin.refuse([problem], lambda row: " to ".join(map(label, times[:, row])))
    exact = step == DAY
    shorter = "Check the dates." if exact else 'Give a shorter step, as in step="day".'
    cuts, begin_time = _cuts(table, times, step, from_first_day)
    start, end = times.astype(np.int64)
    # A step of one day is the time from one date to the next. A longer one holds whole days, both ends included.
    end = np.maximum(end, start + dead) if exact else end + 1
    cuts, lengths = _ending_with_the_study(cuts, end[freq > 0], dead[freq > 0])
    first = np.searchsorted(cuts, start)
    stop = np.where(dead, np.searchsorted(cuts, end), np.searchsorted(cuts, end, side="right") - 1)
    unused = (stop <= first) & (freq > 0)
    if unused.all():
        raise origin.error(f"no animal was followed from the start of an interval to its end. {shorter}")
    if unused.any():
        options.warn(
            origin,
            f"{unused.sum()} animal(s), of which {(unused & dead).sum()} died, were not followed from the start of any "
            f"interval to its end or their death, and are left out. "
            f"The first is in {origin.place(int(unused.argmax()))}. {shorter}",
        )
    interval = np.arange(stop[~unused].max())
    origin.check_size(occasions=len(interval))
    codes = np.zeros((table.rows, 2 * len(interval)), dtype=np.uint8)
    codes[:, 0::2] = (first[:, None] <= interval) & (interval < stop[:, None])
    codes[:, 1::2] = dead[:, None] & (interval == stop[:, None] - 1)
    intervals = None
    if (lengths := lengths[: len(interval)])[-1] < 1:
        intervals = lengths.tolist()
        options.notes.append(f"The study ends within the last interval, whose length is therefore {lengths[-1]:g}.")
    kept, stop = np.where(unused, 0, freq), np.minimum(stop, len(cuts) - 2)
    partway = ~dead & (first <= stop) & (end < cuts[stop + 1])
    if (uncounted := freq * partway * (end - cuts[stop]) / np.diff(cuts)[stop]).any():
        _check_censoring(table, kept @ codes, stop, uncounted)
    settings = options.for_histories(begin_time=begin_time, layout="LDLD", intervals=intervals)
    return checked(codes, ("0", "1"), kept, frame, origin, **settings)


def _ending_with_the_study(cuts: np.ndarray, end: np.ndarray, dead: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cuts, and each interval's length in steps. In a last one that nobody completes, only deaths would count."""
    lengths, last = np.ones(len(cuts)), np.searchsorted(cuts, closing := end.max(initial=cuts[0])) - 1
    share, within = (closing - cuts[last]) / (cuts[last + 1] - cuts[last] or 1), end > cuts[last]
    if last >= 0 and (within & ~dead).any() and (share >= 0.5 or (within & dead).any()):
        cuts, lengths[last] = np.append(cuts[: last + 1], closing), round(share, 4)
    return cuts, lengths


def _check_censoring(table: Table, counts: np.ndarray, stop: np.ndarray, uncounted: np.ndarray) -> None:
    """An interval counts against an animal that dies in it, but not for one that leaves alive before it ends.

    `counts` are those at risk and dead in each interval, in pairs. Each row has lived for an `uncounted` share of the
    interval `stop`.
    """
    at_risk, deaths = counts.reshape(-1, 2).T
    lost = np.bincount(stop, uncounted, len(deaths))[: len(deaths)]
    excess = deaths * lost / np.maximum(at_risk + lost, 1e-9)
    if (bias := excess.sum() / max(deaths.sum() - excess.sum(), 1e-9)) > BIAS:
        row = int(np.argmax((uncounted > 0) & (stop == excess.argmax())))
        table.options.warn(
            table.origin,
            f"{np.count_nonzero(uncounted)} animal(s) left the study alive partway through an interval (see "
            f"{table.origin.place(row)}). That interval does not count for them, though deaths in it do, so mortality "
            f'comes out about {bias:.0%} too high. Give a shorter step, as in step="day".',
        )


def _counts(column: Any) -> bool:
    return all(each.isdigit() and len(each) < 3 for each in distinct(column)[1])


def _faults_of_animals(names: Any, entry: np.ndarray, leaving: np.ndarray, dead: np.ndarray) -> list[Problem]:
    """An animal may have several rows, such as one for each collar, but they must follow one another."""
    index, labels = distinct(names)
    if np.median(np.bincount(index)) > 10:  # a kind of tag or of animal, and not its name
        return []
    order = np.lexsort((leaving, entry, index))
    earlier, later = order[:-1], order[1:]
    same = (index[earlier] == index[later]) & ~flags(labels, MISSING.__contains__)[index[later]]
    check = 'Check its name and dates. If the column does not name the animals, pass columns={"animal": None}.'
    return [
        (later[same & dead[earlier]], "an animal enters the study again after its death", check),
        (
            later[same & ~dead[earlier] & (entry[later] < leaving[earlier])],
            "an animal has two rows for one time",
            check,
        ),
    ]


def chosen_step(table: Table, times: np.ndarray) -> Step:
    """The step that the user gives, or else the shortest that leaves few enough occasions."""
    given = table.options.step
    dated = times.dtype.kind == "M"
    if given is not None:
        step = step_of(given)
        if step is None or (step.months and not dated):
            choices = '"day", "week", "month", "year" or a number of days' if dated else "a whole number"
            raise table.origin.error(f"step must be {choices}, not {given!r}.")
        return step
    span = int(np.ptp(times).astype(int))
    if not dated or span < limits.MAX_OCCASIONS:
        return DAY
    name = "week" if span < 7 * limits.MAX_OCCASIONS else "month"
    table.options.warn(
        table.origin,
        f"{span:,} days are too many for an occasion each, so survival is estimated for each {name}. Confirm "
        f'that with step="{name}", or give another step.',
    )
    return NAMED_STEPS[name]


def _cuts(table: Table, times: np.ndarray, step: Step, from_first_day: bool) -> tuple[np.ndarray, float]:
    """The first day of each interval and of the one after the last, and the label of the first."""
    options, origin = table.options, table.origin
    first, last = times.min(), times.max()
    if times.dtype.kind != "M":
        options.forbid(origin, "numbered times", "season")
        origin.check_size(occasions=int(last - first) // step.days)
        options.notes.append(
            f"Each interval is {step.days} unit(s) of the times of entry and exit, from {label(first)}."
        )
        return np.arange(int(first), int(last) + step.days + 2, step.days), float(first) if step == DAY else 1.0
    opening = first
    if season := stated_season(table):
        if season.end is not None:
            raise origin.error(f"for animals that are followed, season is only the first day: {season.option}.")
        opening = season.opening_before(np.array([first]))[0]
    elif step.months and not from_first_day:
        opening = first.astype("datetime64[M]").astype("datetime64[D]")
    cuts = step.cuts(opening, last, origin)
    options.notes.append(f"Each interval is {step}, and the first starts on {cuts[0]}. Survival is for that time.")
    return cuts.astype(np.int64), float(calendar_years(cuts)[0]) if step.months == 12 else 1.0
