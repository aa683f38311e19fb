"""Keeping the reports of survivors from multiplying the stretches.

In Barker's model an animal may be resighted in any interval, so k intervals between two captures can pass in 2^k ways.
But where it is known to have survived a step, its report is independent of all else: an aside. So a stretch has '.' for
those reports, and each aside is a path of one step, from a node that the stretch feeds.
"""

import numpy as np

from jaxtag.design.distinct import distinct
from jaxtag.engine.events import Events
from jaxtag.engine.filtering import Outcomes, outcomes
from jaxtag.engine.paths import SURVIVOR, Paths
from jaxtag.engine.structure import Structure
from jaxtag.numerics import ZERO_PROBABILITY
from jaxtag.simulation.flow import NOWHERE, Flow
from jaxtag.simulation.tree import Branches, concatenate


def without_asides(structure: Structure, step: int, branches: Branches, possible: Outcomes) -> Outcomes:
    """What can follow branches that have '.' for the report of every step that the animal is later proved to survive.

    Such a '.' promises that something more is seen. Any other event but a capture promises that nothing is.
    """
    events = structure.events
    is_at_large = (branches.place >= 0) & ~events.is_capture[branches.event]
    will_be_seen = is_at_large & (events.report[branches.event] == events.missed_report)
    will_stay_unseen = is_at_large & ~will_be_seen

    # An event keeps its report only if nothing is seen after it.
    is_blank = events.blank[possible.events] == possible.events
    keeps_promise = np.where(is_blank[:, None], ~will_be_seen, ~will_stay_unseen)
    may_be_last = keeps_promise & ~events.is_capture[possible.events, None]

    survived = _summed_over_reports(events, possible)
    has_time_left = step < structure.population.steps - 1
    may_be_proved = ~will_stay_unseen & (events.is_capture[survived.events, None] | has_time_left)
    return Outcomes(
        events=np.append(possible.events, survived.events),
        probability=np.vstack(
            [np.where(may_be_last, possible.probability, 0), np.where(may_be_proved, survived.probability, 0)]
        ),
        filtered_probs=np.concatenate([possible.filtered_probs, survived.filtered_probs]),
    )


def _summed_over_reports(events: Events, possible: Outcomes) -> Outcomes:
    """The outcomes of surviving a step and showing each code, whatever the report."""
    code = events.code[possible.events]
    codes = np.unique(code)
    alive = np.where(events.is_alive[:, None], possible.probability[:, None] * possible.filtered_probs, 0)
    joint = np.array([alive[code == each].sum(axis=0) for each in codes]).reshape(len(codes), *alive.shape[1:])
    probability = joint.sum(axis=1)
    return Outcomes(
        events=events.number(events.missed_report, codes),
        probability=probability,
        filtered_probs=joint / np.where(probability > 0, probability, 1)[:, None],
    )


def with_asides(structure: Structure, coef: np.ndarray, stretches: Paths, flow: Flow) -> tuple[Paths, Flow]:
    """The stretches, and then a path for each report that a '.' of theirs can stand for."""
    events = structure.events
    table_values = structure.table_values(coef)
    paths = [stretches]
    sources = [flow.source]
    sinks = np.full(stretches.events.shape, NOWHERE)
    first_node = int(flow.source.max()) + 1
    for step, event in enumerate(stretches.events):
        is_under_way = (stretches.start <= step) & (step < stretches.end)
        rows = np.flatnonzero(is_under_way & (events.report[event] == events.missed_report))
        animal = stretches.animal[rows]
        caught = stretches.caught_before(step, events, rows)
        number, examples = distinct([animal, caught], len(rows))
        sinks[step, rows] = first_node + number
        asides, node = _asides(structure, table_values, step, animal[examples], caught[examples])
        paths.append(asides)
        sources.append(first_node + node)
        first_node += len(examples)

    source = np.concatenate(sources)
    sink = np.vstack([flow.sink, sinks])
    sink = np.pad(sink, ((0, 0), (0, len(source) - len(flow.source))), constant_values=NOWHERE)
    return concatenate(paths), Flow(entry=flow.entry, source=source, sink=sink)


def _asides(
    structure: Structure, table_values: list[np.ndarray], step: int, animal: np.ndarray, caught: np.ndarray
) -> tuple[Paths, np.ndarray]:
    """A path for each report that some survivors of a step can have, and which of them it is for."""
    events = structure.events
    count = len(animal)
    # Survivors report alike, so any living state will do.
    alive = np.tile(events.is_alive[:, None] / events.is_alive.sum(), count)
    no_code = np.full(count, events.number(0, events.missed_code))
    possible = outcomes(structure, table_values, step, animal, caught, np.full(count, -1), alive, no_code)
    survives = possible.probability * possible.filtered_probs[:, events.is_alive].sum(axis=1)
    choice, rows = np.nonzero(survives > ZERO_PROBABILITY)
    paths = Paths(
        animal=animal[rows],
        start=np.full(len(rows), step),
        end=np.full(len(rows), step + 1),
        initial_state=np.full(len(rows), SURVIVOR),
        caught=caught[rows],
        events=np.tile(possible.events[choice].astype(events.dtype), (structure.population.steps, 1)),
    )
    return paths, rows
