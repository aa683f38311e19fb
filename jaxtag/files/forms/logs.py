"""Logs with a row for each check of a collared animal or of a nest."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtag.data.covariates import factor
from jaxtag.data.histories import Histories
from jaxtag.data.labels import label
from jaxtag.data.origin import Refusals
from jaxtag.files.checks.identities import animals_of, naming_column
from jaxtag.files.checks.unused import Understood
from jaxtag.files.columns import remaining_covariates
from jaxtag.files.forms.by_animal import at_first_capture
from jaxtag.files.forms.calendar import dates_of
from jaxtag.files.forms.events import fates_of
from jaxtag.files.forms.nests import nests_on
from jaxtag.files.forms.telemetry import BIAS, chosen_step, known_fates
from jaxtag.files.tables.dates import days_or_dates
from jaxtag.files.tables.headers import dates_of_checks
from jaxtag.files.tables.table import ROW_NAMES, Table
from jaxtag.files.times.steps import DAY, Step
from jaxtag.files.vocabulary import ALIVE, DIED, LEFT, NOT_FOUND


class _Spells(NamedTuple):
    """The times during which an animal or a nest was followed without a break."""

    table: Table  # with a row for each spell
    first: np.ndarray
    last_alive: np.ndarray
    last: np.ndarray  # the check that found a death, or else `last_alive`
    died: np.ndarray
    covariates: pd.DataFrame


def read_collar_log(table: Table) -> Histories:
    """Known fates. An animal is at risk from its first check until its death, or the last check that found it."""
    spells = _spells(table, naming_column(table), of_nests=False)
    step = chosen_step(table, np.array([spells.first, spells.last]))
    table.options.notes.append(
        "Each row is a check. An animal is at risk from its first check until it was found dead or last found alive."
    )
    _check_unseen_deaths(spells, step)
    # An animal that is dead at the check which opens an interval has died in the one before.
    before = (spells.died & (spells.last > spells.last_alive) & (step != DAY)).astype(int)
    leaving = spells.last - (before.astype("timedelta64[D]") if spells.last.dtype.kind == "M" else before)
    times = np.array([spells.first, leaving])
    ones = np.ones(spells.table.rows)
    return known_fates(spells.table, times, spells.died, ones, spells.covariates, step, _on_one_day(spells, step))


def read_nest_log(table: Table) -> Histories:
    """Nests, with MARK's three days worked out from the visits."""
    spells = _spells(table, table.find("nest") or naming_column(table), of_nests=True)
    table.options.notes.append(
        "Each row is a visit. A nest that succeeded counts as active until the visit that found so."
    )
    days = np.array([spells.first, spells.last_alive, spells.last])
    return nests_on(spells.table, days, spells.died.astype(int), np.ones(spells.table.rows), spells.covariates)


def _spells(table: Table, header: str | None, of_nests: bool) -> _Spells:
    refusals = Refusals()
    table.columns.pop(ROW_NAMES, None)
    subjects = refusals.attempt(animals_of, table, header)
    times = refusals.attempt(_times, table)
    fate = refusals.attempt(fates_of, table, of_nests, of_checks=True)
    refusals.finish()
    subject, names = subjects
    frame = remaining_covariates(table, Understood(fate == DIED, subject, names, str(header)))

    def show(row: int) -> str:
        return f"{names[subject[row]]}, {label(times[row])}"

    order = np.lexsort((fate, times, subject))
    order = order[fate[order] != NOT_FOUND]
    _check_order(table, pd.Series(fate[order], order), subject[order], of_nests, show)
    # A spell opens with a first check, or with the first after the animal had left the study.
    opens = np.append(True, (np.diff(subject[order]) > 0) | (fate[order][:-1] == LEFT))
    checks = pd.DataFrame({"row": order, "fate": fate[order], "spell": np.cumsum(opens)})
    begun = checks.groupby("spell")["fate"].transform("first").to_numpy() == ALIVE
    # An end that is recorded again adds nothing, and nor does a death after the collar was lost.
    if not begun.any():
        raise table.origin.error("no check found anything alive. Add the checks at which each was marked or found.")
    _tell_left_out(table, subject, order[begun], order[opens & (fate[order] == DIED)], show)
    checks = checks[begun]
    first = checks.groupby("spell")["row"].first()
    last_alive = checks[checks["fate"] != DIED].groupby("spell")["row"].last()
    death = checks[checks["fate"] == DIED].groupby("spell")["row"].first()
    last = death.reindex(first.index).fillna(last_alive).to_numpy(dtype=int)

    rows = checks["row"].to_numpy()
    spell = first.index.get_indexer(checks["spell"])
    covariates = at_first_capture(
        frame.iloc[rows].reset_index(drop=True),
        spell,
        np.flatnonzero(np.diff(spell, prepend=-1)),
        replace(table, origin=table.origin.take(rows)),
        lambda row: show(rows[row]),
    )
    covariates.insert(0, str(header), factor(subject[first], names))
    by_spell = replace(table, rows=len(first), origin=table.origin.take(first.to_numpy()))
    return _Spells(by_spell, times[first], times[last_alive], times[last], fate[last] == DIED, covariates)


def _tell_left_out(
    table: Table, subject: np.ndarray, used: np.ndarray, lone_deaths: np.ndarray, show: Callable[[int], str]
) -> None:
    """Say what does not count. `used` are the rows that do, and `lone_deaths` those of deaths outside any spell."""
    never_alive = np.isin(subject, subject[used], invert=True)
    if never_alive.any():
        row = int(never_alive.argmax())
        table.options.warn(
            table.origin,
            f"{np.unique(subject[never_alive]).size} of those checked were never found alive, and are left out "
            f"({table.origin.place(row)}: {show(row)}). Add any earlier checks, or delete their rows.",
        )
    if (late := lone_deaths[~never_alive[lone_deaths]]).size:
        table.options.notes.append(
            f"{late.size} death(s) came after the animal had left the study, and do not count "
            f"({table.origin.place(late[0])}: {show(late[0])})."
        )


def _times(table: Table) -> np.ndarray:
    """The date of each check, or the number of its day."""
    if found := dates_of_checks(list(table.columns), table.options.columns):
        table.options.columns = {**table.options.columns, "date": table.find("date") or found[0]}
        return days_or_dates(table, ["date"])[0]
    dates = dates_of(table)
    return days_or_dates(table, ["day"])[0] if dates is None else dates


def _check_order(
    table: Table, fate: pd.Series, subject: np.ndarray, of_nests: bool, show: Callable[[int], str]
) -> None:
    """Refuse what cannot follow an end. `fate` is in the order of time, and its index holds the rows."""

    def after(end: int) -> pd.Series:
        return (fate == end).groupby(subject).cummax() & (fate != end)

    remedy = "Check its name and the dates."
    if not table.options.events and (fate.groupby(subject).first() == DIED).mean() > 0.5:
        remedy = 'If 1 means alive, say so with events={"1": "alive", "0": "dead"}.'
    elif of_nests:
        remedy += " Give each nesting attempt a name of its own."
    wrong = (after(DIED) | after(LEFT)) if of_nests else (after(DIED) & (fate == ALIVE))
    what = "a nest has another fate after its end" if of_nests else "an animal is alive after its death"
    table.origin.refuse([(fate.index[wrong], what, remedy)], show)


def _check_unseen_deaths(spells: _Spells, step: Step) -> None:
    """An animal counts as alive until it is found dead, which matters if the checks are much rarer than the steps."""
    unseen = (spells.last - spells.last_alive).astype(float)
    excess = np.maximum(unseen - (step.days or 31 * step.months), 0) / 2
    bias = excess.sum() / max((spells.last - spells.first).astype(float).sum(), 1)
    if bias > BIAS:
        spells.table.options.warn(
            spells.table.origin,
            f"a death counts on the day that it was found, up to {unseen.max():.0f} days after the animal was last "
            f"known alive (see {spells.table.origin.place(int(unseen.argmax()))}). If it came halfway, mortality is "
            f"about {bias:.0%} too low. Write the day of each death, or give a step that spans the checks.",
        )


def _on_one_day(spells: _Spells, step: Step) -> bool:
    """Whether the checks come on the same day of each month, which then opens the intervals."""
    if not step.months:
        return False
    dates = np.concatenate([[spells.first.min()], spells.first, spells.last_alive])
    day = dates - dates.astype("datetime64[M]")
    return bool((day == day[0]).mean() > 0.5)
