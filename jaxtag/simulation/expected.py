"""Everything that can happen to released animals: whole histories, or the stretches that they factor into."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxtag.data import Histories
from jaxtag.data.histories import like
from jaxtag.design.distinct import codes_of, distinct
from jaxtag.engine.events import Events
from jaxtag.engine.filtering import Outcomes, outcomes
from jaxtag.engine.paths import SURVIVOR, Paths
from jaxtag.engine.structure import Structure
from jaxtag.errors import JaxtagError, JaxtagWarning
from jaxtag.likelihoods.recovery import is_recovery
from jaxtag.simulation.random import Simulator, check_outcomes

MAX_HISTORIES, MAX_STRETCHES = 1 << 20, 300_000
# Rounding leaves about 1e-16 where a probability is 0.
_IMPOSSIBLE = 1e-13


class Flow(NamedTuple):
    """How animals pass along paths. A node is a point at which paths start; the last node is where they all end."""

    entry: Any  # [data rows] the node into which each is released
    source: Any  # [paths]
    sink: Any  # [sinks, paths] the node at which it ends, then that of each step's asides; -1 for none


class _Open(NamedTuple):
    """Paths under way. The last axis of each array runs over them."""

    source: np.ndarray
    animal: np.ndarray
    start: np.ndarray
    root: np.ndarray
    opened_by_capture: np.ndarray
    caught: np.ndarray
    probability: np.ndarray
    belief: np.ndarray  # [states, paths]
    events: np.ndarray  # [steps, paths]

    @classmethod
    def at(cls, structure: Structure, step: int, source: Any, animal: np.ndarray, root: Any, caught: Any) -> "_Open":
        count, missed = len(animal), structure.animals.missed
        belief = np.zeros((len(structure.events.process.states), count))
        return cls(
            source, animal, np.full(count, step), root, caught, caught, np.ones(count), belief, missed[:, animal]
        )

    def take(self, rows: Any) -> "_Open":
        return _Open(*(array[..., rows] for array in self))

    def ended(self, end: Any) -> Paths:
        ends = np.broadcast_to(end, len(self.start))
        return Paths(self.animal, self.start, ends, self.root, self.opened_by_capture, self.events)


def _joined(parts: Sequence[Any]) -> Any:
    return type(parts[0])._make(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))


def _grown(
    structure: Structure, values: Sequence[np.ndarray], step: int, old: _Open, room: int, asides: bool = False
) -> _Open | None:
    """Each path with each event that can follow it; None if they are more than there is room for."""
    root = np.where(old.start == step, old.root, -1)
    possible = outcomes(structure, values, step, old.animal, old.caught, root, old.belief)
    check_outcomes(structure, possible.probability, old.animal)
    if asides:
        possible = _without_asides(structure.events, possible, old, step)
    rows, choice = np.nonzero(possible.probability.T > _IMPOSSIBLE)
    if len(rows) > room:
        return None
    new, event = old.take(rows), possible.events[choice]
    new.events[step] = event
    return new._replace(
        caught=structure.events.is_capture[event],
        probability=new.probability * possible.probability[choice, rows],
        belief=possible.filtered_probs[choice, :, rows].T,
    )


def _without_asides(events: Events, possible: Outcomes, old: _Open, step: int) -> Outcomes:
    """What can follow paths that have '.' for the report of every step that the animal is later proved to survive.

    Such a '.' promises that something more is seen. Any other event but a capture promises that nothing is.
    """
    last, begun = old.events[step - 1], old.start < step
    promised = begun & ~events.is_capture[last] & (events.report[last] == events.missed_report)
    silent = begun & ~events.is_capture[last] & ~promised
    event, code = possible.events, events.code[possible.events]
    is_blank = (events.blank[event] == event)[:, None]
    as_they_are = possible.probability * ~events.is_capture[event, None] * np.where(is_blank, ~promised, ~silent)

    unreported = events.number(events.missed_report, codes := np.unique(code))
    living = possible.probability[:, None] * possible.filtered_probs * events.is_alive[:, None]
    joint = np.tensordot(codes[:, None] == code, living, 1)
    chance = joint.sum(axis=1)
    can_be_kept = events.is_capture[unreported, None] | (step < len(old.events) - 1)
    return Outcomes(
        np.append(event, unreported),
        np.concatenate([as_they_are, chance * ~silent * can_be_kept]),
        np.concatenate([possible.filtered_probs, joint / np.where(chance > 0, chance, 1)[:, None]]),
    )


def _with_asides(structure: Structure, values: Sequence[np.ndarray], paths: Paths, flow: Flow) -> tuple[Paths, Flow]:
    """The paths, and one more for each report that a '.' of theirs can stand for."""
    events, nodes = structure.events, int(flow.source.max()) + 1
    parts, sources, sinks = [paths], [flow.source], np.full(paths.events.shape, -1)
    for step, event in enumerate(paths.events):
        rows = np.flatnonzero(
            (paths.start <= step) & (step < paths.end) & (events.report[event] == events.missed_report)
        )
        caught = paths.caught_before(step, events, rows)
        node, firsts = distinct([paths.animal[rows], caught], len(rows))
        sinks[step, rows], animal, caught = nodes + node, paths.animal[rows[firsts]], caught[firsts]
        living, count = events.is_alive / events.is_alive.sum(), len(animal)
        blank = np.full(count, events.number(0, events.missed_code))
        possible = outcomes(
            structure, values, step, animal, caught, np.full(count, -1), np.tile(living, (count, 1)).T, blank
        )
        choice, node = np.nonzero(
            possible.probability * possible.filtered_probs[:, events.is_alive].sum(axis=1) > _IMPOSSIBLE
        )
        happened, start = (
            np.tile(possible.events[choice].astype(events.dtype), (len(sinks), 1)),
            np.full(len(node), step),
        )
        parts.append(Paths(animal[node], start, start + 1, np.full(len(node), SURVIVOR), caught[node], happened))
        sources.append(nodes + node)
        nodes += count
    source = np.concatenate(sources)
    sink = np.pad(np.vstack([flow.sink, sinks]), ((0, 0), (0, len(source) - len(flow.source))), constant_values=-1)
    return _joined(parts), Flow(flow.entry, source, sink)


def stretches(structures: Sequence[Structure], coef: np.ndarray) -> tuple[Paths, Flow]:
    """Every path from a known state to the next, which the first structure allows at `coef`.

    Animals share their paths unless one of the structures tells them apart. Stretches that differ only in their asides
    are one path, and the asides have paths of their own, so their number does not double with each step.
    """
    structure = structures[0].as_planned
    events, releases, steps = structure.events, structure.animals.paths, structure.population.steps
    values, count = structure.table_values(coef), len(releases.start)
    kinds = (table.lookup.kind_of for each in structures for table in each.tables)
    kind, examples = distinct([*kinds, *structure.animals.missed], count)
    entry, nodes, room = np.full(count, -1), 0, MAX_STRETCHES
    going = closed = _Open.at(structure, 0, kind[:0], kind[:0], kind[:0], releases.caught[:0])
    paths, sources, sinks = [], [], []
    again, known = np.zeros(0, dtype=bool), kind[:0]
    watched = (events.report[structure.animals.missed] != events.missed_report).all()
    asides = watched and all(each.events.has_asides for each in structures)
    for step in range(steps):
        new = np.flatnonzero(releases.start == step)
        animal = examples[kind[np.append(new, closed.animal[again])]]
        root, caught = (
            np.append(releases.initial_state[new], known[again]),
            np.append(releases.caught[new], closed.caught[again]),
        )
        node, firsts = distinct([animal, root, caught], len(animal))
        entry[new], sink = nodes + node[: len(new)], np.full(len(again), -1)
        sink[again] = nodes + node[len(new) :]
        sinks.append(sink)
        opened = _Open.at(structure, step, nodes + np.arange(len(firsts)), animal[firsts], root[firsts], caught[firsts])
        nodes += len(firsts)

        grown = _grown(structure, values, step, _joined([going, opened]), room, asides)
        if grown is None:
            raise JaxtagError(
                f"more than {MAX_STRETCHES:,} different things can happen between one capture and the next, which is "
                "too many to sum over. Plan fewer occasions or groups, or use simulate and fit_batch."
            )
        event = grown.events[step]
        # What a path has promised must not be forgotten, even where its state is known.
        afresh = events.is_capture[event] | events.is_final[event] | (not asides)
        over = ((events.reveals[event] >= 0) & afresh) | (step == steps - 1)
        closed, going = grown.take(over), grown.take(~over)
        known, again = events.reveals[closed.events[step]], ~events.is_final[closed.events[step]]
        paths.append(closed.ended(step + 1))
        sources.append(closed.source)
        room -= len(again)
    sinks.append(np.full(len(again), -1))
    found = _joined(paths), Flow(entry, np.concatenate(sources), np.concatenate(sinks)[None])
    return _with_asides(structure, values, *found) if asides else found


def whole_histories(structure: Structure, coef: np.ndarray, animals: np.ndarray) -> tuple[Paths, Histories]:
    """Every history that these rows of the data could have had, as paths, and as data with one animal of each row."""
    with warnings.catch_warnings():
        # Only simulation has to round the releases.
        warnings.simplefilter("ignore", JaxtagWarning)
        simulator = Simulator(structure)
    structure = simulator.structure
    events, releases, steps = structure.events, structure.animals.paths, structure.population.steps
    values, room = structure.table_values(coef), MAX_HISTORIES
    start = np.where(simulator.never_released, steps, releases.start)

    def released(step: int) -> _Open:
        new = animals[start[animals] == step]
        return _Open.at(structure, step, new, new, releases.initial_state[new], releases.caught[new])

    idle = released(steps)
    going = idle.take(slice(0))
    ended = [(idle._replace(probability=np.where(simulator.never_released[idle.animal], -1.0, 1.0)), steps)]
    for step, removal in enumerate(simulator.removal):
        grown = _grown(structure, values, step, _joined([going, released(step)]), room)
        if grown is None:
            raise JaxtagError(
                f"the animals of {structure.population.data.source} could have more than {MAX_HISTORIES:,} different "
                "histories, which is too many to list. Use fewer occasions or covariates, or simulate a large data "
                "set. The precision and bias of a Study need no such list."
            )
        removed = grown.probability * removal * grown.caught
        grown = grown._replace(probability=grown.probability - removed)
        over, left = events.is_final[grown.events[step]] | (step >= simulator.last[grown.animal]), grown.probability > 0
        ended += [
            (grown._replace(probability=-removed).take(removed > 0), step + 1),
            (grown.take(over & left), step + 1),
        ]
        going, room = grown.take(~over & left), room - int(over.sum() + np.count_nonzero(removed))

    order = np.argsort(np.concatenate([each.animal for each, _ in ended]), kind="stable")
    paths = _joined([each.ended(end) for each, end in ended]).take(order)
    freq = np.concatenate([each.probability for each, _ in ended])[order]
    data, codes = structure.population.data, simulator.spell(paths.animal, paths.events)
    kind = type(data) if is_recovery(events.process) or events.process.followed else Histories
    layout = structure.population.layout
    return paths, like(data, codes, simulator.symbols, freq, paths.animal, "the expected data", kind, layout)


def expected_data(structure: Structure, coef: np.ndarray) -> Histories:
    """The mean of the data sets that a model simulates at internal coefficients, with fractional frequencies."""
    structure = structure.as_planned
    data, releases, missed = structure.population.data, structure.animals.paths, structure.animals.missed
    code = structure.population.encounters.live[np.arange(len(data)), releases.start]
    columns = [releases.start, code, (data.freq < 0) & (releases.end == releases.start), data.initial_age, *missed]
    kind, examples = distinct([*columns, *(codes_of(column) for _, column in data.covariates.items())], len(data))
    released = np.bincount(kind, np.abs(data.freq))
    paths, expected = whole_histories(structure, coef, examples[released > 0])
    freq = expected.freq * released[kind[paths.animal]]
    return like(expected, expected.codes, expected.symbols, freq, np.arange(len(freq)), expected.source)
