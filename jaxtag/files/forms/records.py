"""Field records, one row for each encounter, turned into histories."""

import re

import numpy as np
import pandas as pd

from jaxtag.data.covariates import factor, is_free_text
from jaxtag.data.histories import Histories, check_layout, checked
from jaxtag.data.labels import MISSING, distinct, flags, key
from jaxtag.data.origin import Problem, Refusals
from jaxtag.data.remarks import FOLLOWED
from jaxtag.data.symbols import SYMBOL, cell_symbol
from jaxtag.files.checks.identities import animals_of, naming_column
from jaxtag.files.checks.outcomes import ONLY_RECOVERED, SEVERAL
from jaxtag.files.checks.unused import Understood
from jaxtag.files.columns import remaining_covariates
from jaxtag.files.forms.by_animal import at_first_capture, set_aside_reports
from jaxtag.files.forms.calendar import place
from jaxtag.files.forms.events import events_of
from jaxtag.files.forms.sessions import place_by_visit, place_in_sessions
from jaxtag.files.tables.table import ROW_NAMES, Table
from jaxtag.files.times.placed import Placed
from jaxtag.files.times.seasons import check_early_reports
from jaxtag.files.vocabulary import CAPTURED, DEAD, KINDS, REMOVED, RESIGHTED

MAX_CELLS = 4_000_000_000  # a few records can span many animals and occasions


def read_records(table: Table) -> Histories:
    """One history for each animal, in the order in which the animals first appear."""
    origin, options = table.origin, table.options
    table.columns.pop(ROW_NAMES, None)
    _check_counts(table)
    name, refusals = naming_column(table), Refusals()
    animals = refusals.attempt(animals_of, table, name)
    kind = refusals.attempt(events_of, table, animals and animals[0])
    placed = refusals.attempt(_place, table, kind)
    states = _state_column(table)
    refusals.finish()
    animal, names = animals
    for clock in [each for each in table.columns if key(each) == "time"]:
        del table.columns[clock]
        options.notes.append(f"Skipped the time of day, '{clock}'.")

    def show(row: int) -> str:
        return f"{names[animal[row]]}, {list(KINDS)[kind[row]]} {placed.texts[row]}"

    reports = np.isin(kind, (RESIGHTED, DEAD) if states is None else DEAD)
    in_sessions = placed.intervals is not None and 0 in placed.intervals
    layout = check_layout(options.layout or ("LDLD" if reports.any() and not in_sessions else "LLLL"), origin)
    live = np.isin(kind, (CAPTURED, REMOVED)) | ((kind == RESIGHTED) & (layout == "LLLL"))
    state, symbols = _states(states, live, table)
    order = np.lexsort((np.array([each.count("-") for each in symbols])[state], kind, placed.order, animal))
    problems = _faults(animal, kind, live, placed, order) + _faults_of_states(
        animal, live, state, symbols, placed, order
    )
    if layout == "LLLL":
        remedy = "Leave out the layout, or delete the records of deaths."
        if in_sessions:
            by_option = ', or pass events={"dead": "removed"}' * (not options.events)
            remedy = f"For a death in a trap, write removed{by_option}. Delete any other death."
        problems.append((kind == DEAD, "live-only histories cannot hold a death", remedy))
    refusals.attempt(origin.refuse, problems, show)
    understood = Understood(np.isin(kind, (DEAD, REMOVED)), animal, names, str(name), placed)
    frame = refusals.attempt(remaining_covariates, table, understood)
    refusals.finish()
    if (kind == DEAD).sum() == live.sum() == len(names) >= SEVERAL:
        raise origin.error(ONLY_RECOVERED)

    if placed.season is not None:
        check_early_reports(table, placed.season, placed.texts, live, show)
    step = 1 if layout == "LLLL" else 2
    if len(names) * placed.occasions * step > MAX_CELLS:
        raise origin.error(f"{len(names):,} animals by {placed.occasions} occasions are too many. Pool the occasions.")
    codes = np.zeros((len(names), placed.occasions * step), dtype=np.uint8)
    symbols = [*symbols, "1", "2"]
    code = np.where(live, state, np.where(kind == DEAD, len(symbols) - 2, len(symbols) - 1))
    # A cell takes its latest record: the marks with which the animal left, and a death after a resighting.
    cell = (animal * codes.shape[1] + placed.occasion * step + ~live)[order]
    latest = ~pd.Series(cell).duplicated(keep="last").to_numpy()
    used = ("0", *sorted({symbols[each] for each in np.unique(code[order[latest]])}))
    codes.ravel()[cell[latest]] = np.array([used.index(each) if each in used else 0 for each in symbols])[
        code[order[latest]]
    ]

    freq = np.ones(len(names))
    freq[animal[kind == REMOVED]] = -1
    if layout == "LDLD":
        _forget_resightings_before_removal(codes, animal[kind == REMOVED], placed.occasion[kind == REMOVED])
    first = order[np.append(True, np.diff(animal[order]) > 0)]
    frame = _without_reports(table, frame, states, live)
    frame = at_first_capture(frame, animal, first, table, show)
    if placed.is_dated:
        options.on_use[FOLLOWED] = (
            f"{origin.source}: an animal counts as having survived the whole of any interval in which it has a record, "
            "even if it was lost during it. If the records are checks that found it alive or dead, give a step in "
            'place of years or periods, as in step="month".'
        )
    frame.insert(0, "animal" if key(name) in ("tag1", "tag2") else str(name), factor(np.arange(len(names)), names))
    settings = options.for_histories(begin_time=placed.begin_time, layout=layout)
    if placed.intervals is not None:
        closing = [1.0] * (layout == "LDLD" and len(placed.intervals) < placed.occasions)
        settings["intervals"] = [*placed.intervals, *closing]
    return checked(codes, used, freq, frame, origin.take(first), **settings)


def _place(table: Table, kind: np.ndarray | None) -> Placed:
    # Where the events were refused, the dates are still checked, but no occasions are guessed from them.
    captured = np.full(table.rows, bool(table.options.step)) if kind is None else np.isin(kind, (CAPTURED, REMOVED))
    return place_in_sessions(table) or place_by_visit(table) or place(table, captured)


def _without_reports(table: Table, frame: pd.DataFrame, states: object, live: np.ndarray) -> pd.DataFrame:
    """A history holds only that a report was made. What else its row says, such as the place, is left out."""
    if live.all():
        return frame
    if states is not None:
        index, labels = distinct(states)
        if not flags(labels, MISSING.__contains__)[index[~live]].all():
            table.options.notes.append("The stratum or the marks in the row of a death or a resighting are not used.")
    filled = frame.notna()
    names = [name for name in frame if filled[name][~live].any() and not filled[name][live].any()]
    for name in names:
        set_aside_reports(table, name)
    return frame.drop(columns=names)


def _check_counts(table: Table) -> None:
    """Records have a row for each encounter of one animal, so no column can count animals."""
    for name in table.candidates("freq"):
        labels = set(distinct(table.columns[name])[1]) - MISSING
        if labels - {"1"} and all(re.fullmatch(r"-?\d{1,2}", each) for each in labels):
            table.options.warn(
                table.origin,
                f"field records have a row for each encounter of one animal, so '{name}' is not used to count animals. "
                'Give each animal its own rows, or if the column is something else pass columns={"freq": None}.',
            )


def _state_column(table: Table) -> object:
    """The column of mark states or strata, known by its header or else by what it holds."""
    if "state" in table.options.columns:
        return table.take("state")
    for name in table.candidates("state"):
        symbols = {cell_symbol(each) for each in distinct(table.columns[name][:1000])[1]}
        # A column 'mark' or 'tags' may as well describe the marks, by their kind, colours or numbers.
        if key(name) == "stratum" or any(re.fullmatch(r"[+-]*\+[+-]*|#.*|[01]{2}", each) for each in symbols):
            return _as_states(table, name)
    for name, column in table.columns.items():
        if table.options.is_covariate(name) or is_free_text(name):
            continue
        symbols = {cell_symbol(each) for each in distinct(column[:1000])[1]} - {""}
        letters = key(name) == "state" and all(len(each) == 1 for each in symbols)
        if symbols and (letters or symbols & {"++", "+-", "-+"}):
            return _as_states(table, name)
    return None


def _as_states(table: Table, name: str) -> object:
    table.options.notes.append(
        f"The states are in the column '{name}'. If they are none, pass columns={{\"state\": None}}."
    )
    return table.pop(name)


def _states(column: object, live: np.ndarray, table: Table) -> tuple[np.ndarray, list[str]]:
    """The state of the marks, or the stratum, as an index into symbols. It is "" where none is given."""
    if column is None:
        return np.zeros(table.rows, dtype=int), ["1"]
    index, labels = distinct(column)
    merged, symbols = distinct([cell_symbol(each) for each in labels])
    state = merged[index]
    broken = flags(symbols, lambda each: each.startswith(("#", "=")))[state]
    unusable = flags(symbols, lambda each: each in ("0", ".") or not SYMBOL.fullmatch(each))[state]
    folded = pd.Series([each.casefold() for each in symbols]).duplicated(keep=False).to_numpy()[state]
    table.origin.refuse(
        [
            (
                live & broken,
                "a spreadsheet took a mark state such as ++ for a formula, and left this in its place",
                "Format the column as text, and enter the states again.",
            ),
            (
                live & unusable & ~broken,
                "a live encounter has no usable state",
                "Write the marks as ++, +-, -+ or --, or the stratum as a letter. "
                'If the column is something else, pass columns={"state": None}.',
            ),
            (live & folded, "two states differ only in letter case", "Spell them alike."),
        ],
        lambda row: labels[index[row]],
    )
    if len(symbols) > 250:
        raise table.origin.error(
            'there are more than 250 states. If they are something else, pass columns={"state": None}.'
        )
    return state, symbols


def _earlier(flag: np.ndarray, animal: np.ndarray, order: np.ndarray) -> np.ndarray:
    """For each record, whether an earlier one of the same animal has the flag."""
    seen = pd.Series(flag[order].astype(np.int64)).groupby(animal[order]).cumsum().to_numpy() - flag[order]
    result = np.empty(len(order), dtype=bool)
    result[order] = seen > 0
    return result


def _faults(animal: np.ndarray, kind: np.ndarray, live: np.ndarray, placed: Placed, order: np.ndarray) -> list[Problem]:
    dead, removed = _earlier(kind == DEAD, animal, order), _earlier(kind == REMOVED, animal, order)
    ever_released = np.bincount(animal, live) > 0
    check = "Check the animal's identity and the dates."
    return [
        (
            ~ever_released[animal],
            "an animal has no release",
            f"Add the record of its marking. {check}" if live.any() else ONLY_RECOVERED[0].upper() + ONLY_RECOVERED[1:],
        ),
        (
            ever_released[animal] & ~live & ~_earlier(live, animal, order),
            "an animal is reported before its first release",
            check,
        ),
        (dead & (kind == DEAD), "an animal has two deaths", f"Keep the true one. {check}"),
        (dead & (kind != DEAD), "an animal is encountered after its death", check),
        (removed & ~dead, "an animal is encountered after its removal", check),
        (
            live & ~placed.within,
            "a live encounter falls between the occasions",
            'Widen the season or the period. Between occasions an animal can only be "resighted" or "dead" (LDLD).',
        ),
    ]


def _faults_of_states(
    animal: np.ndarray, live: np.ndarray, state: np.ndarray, symbols: list[str], placed: Placed, order: np.ndarray
) -> list[Problem]:
    marks = [each if set(each) <= {"+", "-"} else "" for each in symbols]
    returns = np.zeros(len(animal), dtype=bool)
    for position in range(max(map(len, marks))):
        lost, worn = (
            live & np.array([each[position : position + 1] == sign for each in marks])[state] for sign in "-+"
        )
        returns |= worn & _earlier(lost, animal, order)
    rows = order[(live & ~flags(marks, bool)[state])[order]]
    moved = (np.diff(animal[rows]) == 0) & (np.diff(placed.occasion[rows]) == 0) & (np.diff(state[rows]) != 0)
    return [
        (returns, "a lost mark returns", "Check whether the mark was missed or the two marks were swapped."),
        (rows[1:][moved], "an animal is in two strata on one occasion", "Keep one record, or use shorter occasions."),
    ]


def _forget_resightings_before_removal(codes: np.ndarray, animal: np.ndarray, occasion: np.ndarray) -> None:
    """The interval after a removal is not part of the history, so a sighting during that occasion says nothing."""
    codes[animal, 2 * occasion + 1] = 0
