"""Everything that can happen to released animals: whole histories, or the stretches that they factor into."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from jaxtag.data import Histories
from jaxtag.data.histories import like
from jaxtag.design.distinct import distinct
from jaxtag.engine.paths import Paths
from jaxtag.engine.structure import Structure
from jaxtag.errors import JaxtagError
from jaxtag.likelihoods.recovery import is_recovery
from jaxtag.simulation.asides import with_asides, without_asides
from jaxtag.simulation.codes import as_codes, symbols_of
from jaxtag.simulation.enumeration import Enumeration, TooManyPaths, enumerate_paths
from jaxtag.simulation.flow import Flow
from jaxtag.simulation.releases import never_released, planned_paths, release_kinds, removal_rates

MAX_HISTORIES = 1 << 20
MAX_STRETCHES = 300_000


def stretches(structures: Sequence[Structure], coef: np.ndarray) -> tuple[Paths, Flow]:
    """Every path from a known state to the next, which the first structure allows at `coef`.

    The flow has an entry for each row of the data. Animals share their paths unless a structure tells them apart.
    """
    structure = structures[0].as_planned
    events = structure.events
    planned = planned_paths(structure)
    kinds = [table.lookup.kind_of for each in structures for table in each.tables]
    kind, examples = distinct([*kinds, *planned.events], len(planned.animal))

    always_watched = (events.report[planned.events] != events.missed_report).all()
    has_asides = always_watched and all(each.events.has_asides for each in structures)
    cut_after = events.reveals >= 0
    if has_asides:
        # What a branch has promised must not be forgotten, even where its state is known.
        cut_after &= events.is_capture
    try:
        found = enumerate_paths(
            structure,
            coef,
            planned._replace(animal=examples[kind]),
            cut_after=cut_after,
            most=MAX_STRETCHES,
            regroup=partial(without_asides, structure) if has_asides else None,
        )
    except TooManyPaths:
        raise JaxtagError(
            f"more than {MAX_STRETCHES:,} different things can happen between one capture and the next, which is "
            "too many to sum over. Plan fewer occasions or groups, or use simulate and fit_batch."
        ) from None
    return with_asides(structure, coef, found.paths, found.flow) if has_asides else (found.paths, found.flow)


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
        type(data) if is_recovery(process) or process.followed else Histories,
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
