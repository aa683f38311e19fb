"""Everything that can happen to released animals: whole histories, or the stretches that they factor into."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from jaxtag.data import Histories
from jaxtag.data.histories import like
from jaxtag.design.distinct import distinct
from jaxtag.engine.paths import SURVIVOR, Paths
from jaxtag.engine.structure import Structure
from jaxtag.errors import JaxtagError
from jaxtag.likelihoods.recovery import has_only_returns
from jaxtag.simulation.asides import with_asides, without_asides
from jaxtag.simulation.codes import as_codes, symbols_of
from jaxtag.simulation.enumeration import Enumeration, TooManyPaths, enumerate_paths
from jaxtag.simulation.flow import Flow
from jaxtag.simulation.releases import never_released, planned_paths, release_kinds, removal_rates
from jaxtag.simulation.tree import concatenate

MAX_HISTORIES = 1 << 20
MAX_STRETCHES = 300_000


def stretches(structures: Sequence[Structure], coef: np.ndarray) -> tuple[Paths, Flow]:
    """Every path from a known state to the next, which the first structure allows at `coef`.

    The flow has an entry for each row of the data. Animals share their paths unless a structure tells them apart.
    """
    releases = planned_paths(structures[0].as_planned)._replace(animal=stretch_kinds(structures))
    try:
        return stretches_from(structures, coef, releases, MAX_STRETCHES)
    except TooManyPaths:
        raise JaxtagError(
            f"more than {MAX_STRETCHES:,} different things can happen between one capture and the next, which is "
            "too many to sum over. Plan fewer occasions or groups, or use simulate and fit_batch."
        ) from None


def stretch_kinds(structures: Sequence[Structure]) -> np.ndarray:
    """[rows] the first row of the data that no structure tells from each."""
    missed = structures[0].as_planned.animals.missed
    kinds = [table.lookup.kind_of for each in structures for table in each.tables]
    kind, examples = distinct([*kinds, *missed], missed.shape[1])
    return examples[kind]


def _cuts(structures: Sequence[Structure]) -> tuple[np.ndarray, bool]:
    """The events after which a new stretch starts, and whether the reports of survivors are set aside."""
    events = structures[0].events
    always_watched = (events.report[structures[0].as_planned.animals.missed] != events.missed_report).all()
    has_asides = always_watched and all(each.events.has_asides for each in structures)
    # What a branch has promised must not be forgotten, even where its state is known.
    return (events.reveals >= 0) & (events.is_capture | (not has_asides)), has_asides


def stretches_from(structures: Sequence[Structure], coef: np.ndarray, releases: Paths, most: int) -> tuple[Paths, Flow]:
    """`stretches`, with an entry for each of some releases. More than `most` raise `TooManyPaths`."""
    structure = structures[0].as_planned
    cut_after, has_asides = _cuts(structures)
    regroup = partial(without_asides, structure) if has_asides else None
    found = enumerate_paths(structure, coef, releases, cut_after=cut_after, most=most, regroup=regroup)
    return with_asides(structure, coef, found.paths, found.flow) if has_asides else (found.paths, found.flow)


def cut_like_stretches(structures: Sequence[Structure], paths: Paths) -> tuple[Paths, np.ndarray]:
    """Whole histories as the stretches that they take, and the history that each is from."""
    events = structures[0].events
    cut_after, has_asides = _cuts(structures)
    step = np.arange(len(paths.events))[:, None]
    is_aside = paths.asides(events) & has_asides
    happened = np.where(is_aside, events.number(events.missed_report, events.code)[paths.events], paths.events)
    is_end = (paths.start <= step) & (step < paths.end) & (cut_after[happened] | (step == paths.end - 1))
    row, last = np.nonzero(is_end.T)
    is_first = np.diff(row, prepend=-1) > 0
    before = happened[np.roll(last, 1), row]
    pieces = Paths(
        animal=paths.animal[row],
        start=np.where(is_first, paths.start[row], np.roll(last, 1) + 1),
        end=last + 1,
        initial_state=np.where(is_first, paths.initial_state[row], events.reveals[before]),
        caught=is_first | events.is_capture[before],
        events=happened[:, row],
    )
    only_first_event = np.flatnonzero((paths.start == paths.end) & events.models_first_event)
    aside_step, aside_row = np.nonzero(is_aside)
    report = events.number(events.report[paths.events[aside_step, aside_row]], events.missed_code)
    asides = Paths(
        animal=paths.animal[aside_row],
        start=aside_step,
        end=aside_step + 1,
        initial_state=np.full(len(report), SURVIVOR),
        caught=paths.captures(events)[aside_step, aside_row],
        events=np.tile(report, (len(step), 1)),
    )
    return concatenate([pieces, paths.take(only_first_event), asides]), np.concatenate(
        [row, only_first_event, aside_row]
    )


def whole_histories(structure: Structure, coef: np.ndarray, rows: np.ndarray) -> tuple[Paths, Histories]:
    """Every history that these rows of the data could have had, as paths, and as data with one animal of each row."""
    structure = structure.as_planned
    process = structure.events.process
    data = structure.population.data
    removal = removal_rates(structure)
    try:
        found = enumerate_paths(
            structure,
            coef,
            planned_paths(structure).take(rows),
            list_after=structure.events.is_capture if removal.any() else False,
            most=MAX_HISTORIES,
        )
    except TooManyPaths:
        raise JaxtagError(
            f"the animals of {data.source} could have more than {MAX_HISTORIES:,} different histories, which is too "
            "many to list. Use fewer occasions or covariates, or simulate a large data set. The precision and bias of "
            "a Study need no such list."
        ) from None

    path, freq = _with_removals(structure, found, removal)
    order = np.lexsort((freq > 0, found.paths.end[path], found.paths.animal[path]))
    paths = found.paths.take(path[order])
    histories = like(
        data,
        as_codes(structure, paths),
        symbols_of(process),
        freq[order],
        paths.animal,
        "the expected data",
        type(data) if has_only_returns(process) or process.followed else Histories,
        structure.population.layout,
    )
    return paths, histories


def _with_removals(structure: Structure, found: Enumeration, removal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The path and the probability of each history, where a recapture may end in removal. That makes it negative."""
    events = structure.events
    paths = found.paths
    kept = np.where(never_released(structure)[paths.animal], -found.probability, found.probability)
    removed = np.zeros(len(kept))
    for step in np.flatnonzero(removal):
        is_recaptured = events.is_capture[paths.events[step]]
        taken = np.where(is_recaptured, kept * removal[step], 0)
        removed = np.where(paths.end == step + 1, -taken, removed)
        kept = kept - taken
    is_whole = (paths.end >= planned_paths(structure).end[paths.animal]) | events.is_final[paths.events].any(axis=0)
    freq = np.array([removed, np.where(is_whole, kept, 0)])
    fate, path = np.nonzero(freq)
    return path, freq[fate, path]


def expected_data(structure: Structure, coef: np.ndarray) -> Histories:
    """The mean of the data sets that a model simulates at internal coefficients, with fractional frequencies."""
    structure = structure.as_planned
    kind, examples = release_kinds(structure)
    released = np.bincount(kind, np.abs(structure.population.data.freq))
    paths, expected = whole_histories(structure, coef, examples[released > 0])
    freq = expected.freq * released[kind[paths.animal]]
    return like(expected, expected.codes, expected.symbols, freq, np.arange(len(freq)), expected.source)
