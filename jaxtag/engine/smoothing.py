"""The probability of each hidden state on each occasion, given the whole of an animal's history."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import softmax

from jaxtag.engine.filtering import start_belief
from jaxtag.engine.random_effects.averaging import Mixture
from jaxtag.engine.structure import Structure
from jaxtag.errors import JaxtagError


def smoothed_states(structure: Structure, coef: np.ndarray) -> pd.DataFrame:
    """A row for each row of the data and each occasion on which it is in the study, with a column for each state."""
    mixture = Mixture.of(structure, coef[None])
    each = [_smoothed(mixture.structure, values) for values in zip(*mixture.tables, strict=True)]
    (table, _), states = each[0], list(structure.events.process.states)
    if len(each) > 1:
        weights = np.log(mixture.weights)[:, None]
        if structure.wiring.process.first_capture is not None:
            place = structure.animals.paths.start, structure.kinds_before_marking[0]
            weights = np.log(np.maximum(mixture.first_captures()[0][:, *place], 1e-300))
        shares = softmax(weights + [logs for _, logs in each], axis=0)[:, table["row"], None]
        table[states] = np.nansum(shares * [own[states] for own, _ in each], axis=0)
    return table


def _smoothed(structure: Structure, table_values: Sequence[np.ndarray]) -> tuple[pd.DataFrame, np.ndarray]:
    """The table, and the log probability of each history."""
    paths, events, process = structure.animals.paths, structure.events, structure.events.process
    steps, count, states = len(paths.events), len(paths.start), len(process.states)
    logs = np.zeros(count)

    def situation(step: int, rows: np.ndarray) -> tuple[dict, np.ndarray]:
        """The parameters, and the probability [rows, from, to] of each move together with what was observed."""
        report, code = events.report[paths.events[step, rows]], events.code[paths.events[step, rows]]
        situations = structure.situations(
            rows, step, paths.caught_before(step, events, rows), code == events.missed_code
        )
        values = dict(structure.values_at(table_values, [np.maximum(each, 0) for each in situations]))
        moves, seen = np.zeros((len(rows), states, states)), np.zeros((len(rows), 1, states))
        for move in process.transitions(values):
            moves[:, move.origin, move.destination] += (
                np.isin(report, (move.report, events.missed_report)) * move.probability
            )
        for sighting in process.emissions(values):
            seen[:, 0, sighting.state] += np.isin(code, (sighting.code, events.missed_code)) * sighting.probability
        return values, moves * seen

    belief = np.zeros((steps + 1, count, states))
    under_way = [np.flatnonzero((paths.start <= step) & (step < paths.end)) for step in range(steps)]
    for step in range(steps + 1):
        new = np.flatnonzero(paths.start == step)
        values, _ = situation(min(step, steps - 1), new)
        belief[step, new] = start_belief(process, values, paths.initial_state[new], np.zeros((states, len(new)))).T
        if step < steps:
            rows = under_way[step]
            ahead = np.einsum("ri,rij->rj", belief[step, rows], situation(step, rows)[1])
            belief[step + 1, rows] = _normalised(ahead)
            logs[rows] += np.log(np.maximum(ahead.sum(axis=1), 1e-300))
    # After the last occasion of LDLD histories the states are known only if every parameter acts in that interval.
    complete = process.layout == "LLLL" or all(design.parameter.in_last_interval for design in structure.designs)
    final = steps if complete else steps - 1
    if belief[: final + 1].min() < -1e-12:
        raise JaxtagError(
            "in this fit survival and recovery sum to more than 1, so states have no probabilities. Use "
            "a family that keeps them below 1."
        )

    future = np.ones((count, states))
    for step in reversed(range(steps)):
        rows = under_way[step]
        future[rows] = _normalised(np.einsum("rij,rj->ri", situation(step, rows)[1], future[rows]))
        belief[step, rows] = _normalised(belief[step, rows] * future[rows])

    follow_up = structure.population.follow_up
    last = np.where(structure.population.data.freq < 0 if follow_up is None else ~follow_up.died, paths.end, final)
    row, occasion = np.nonzero((paths.start[:, None] <= np.arange(steps + 1)) & (np.arange(steps + 1) <= last[:, None]))
    times = structure.population.encounters.times
    # A history that ends in a reported death stays in that state.
    table = pd.DataFrame(belief[np.minimum(occasion, paths.end[row]), row], columns=list(process.states))
    table.insert(0, "time", (times.astype(int) if (times % 1 == 0).all() else times)[occasion])
    table.insert(0, "row", row)
    return table, logs


def _normalised(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(axis=1, keepdims=True)
