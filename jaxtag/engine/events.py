"""What a process lets an observer see in one step, and what each such event gives away about the state."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxtag.design.parameters import Parameter
from jaxtag.engine.wiring import FIRST_STATE, INTERVAL
from jaxtag.errors import JaxtagError
from jaxtag.likelihoods.process import AT_RISK, Move, Process, matches, movers
from jaxtag.likelihoods.recovery import is_recovery

_PROBES = 4


class Events:
    """An event is a report from an interval with the code on the occasion that closes it; either may be '.'."""

    def __init__(self, process: Process, parameters: Sequence[Parameter], inputs: Sequence[str]) -> None:
        self.process = process
        self.missed_code, self.missed_report = len(process.codes), len(process.reports)
        self.report, self.code = np.divmod(
            np.arange((self.missed_report + 1) * (self.missed_code + 1)), self.missed_code + 1
        )
        self.dtype = np.min_scalar_type(len(self.code))
        self.is_capture = (self.code > 0) & (self.code < self.missed_code)

        # The event of seeing nothing, with a '.' wherever this one has one.
        self.blank = self.number(
            np.where(self.report == self.missed_report, self.report, 0),
            np.where(self.code == self.missed_code, self.code, 0),
        ).astype(self.dtype)

        values = _probe(parameters, inputs, process.states)
        moves, sightings, releases = (
            process.transitions(values),
            process.emissions(values),
            process.initial_probs(values),
        )
        states = process.states
        _check_sums("transition probabilities from", states, [(m.origin, m.probability) for m in moves], process)
        _check_sums("observation probabilities of", states, [(s.state, s.probability) for s in sightings], process)
        shares = [(code, share) for code, row in releases.items() for share in row.values()]
        _check_sums("release probabilities for", process.codes, shares, process)

        ends = [
            {move.destination for move in moves if move.report in matches(int(report), self.missed_report)}
            & {each.state for each in sightings if each.code in matches(int(code), self.missed_code)}
            for report, code in zip(self.report, self.code, strict=True)
        ]
        lively = movers(moves) | {each.state for each in sightings if each.code}
        self.is_alive = np.isin(np.arange(len(states)), list(lively))
        self.possible = np.array([bool(each) for each in ends])
        # The state that an event leaves no doubt of, or -1. A history factors into independent stretches there.
        self.reveals = np.array([min(each) if len(each) == 1 else -1 for each in ends])
        # After these nothing more can be seen.
        self.is_final = np.array([len(each) == 1 and not each & lively for each in ends])
        # Where an animal is known to have survived a step, its report is then an aside: a factor of its own. Probes
        # cannot try every value that an input may have, so a process with inputs is taken as it comes.
        plain = not inputs and not process.followed
        self.has_asides = plain and lively == movers(moves) and _survivors_report_alike(moves, lively)

        # The root of the belief at a first release with each code, or -1.
        self.initial_state = np.full(self.missed_code + 1, -1)
        for code in range(1, self.missed_code):
            possible = list(releases.get(code) or {each.state for each in sightings if each.code == code})
            if len(possible) == 1:
                self.initial_state[code] = possible[0]
            elif code in releases:
                self.initial_state[code] = len(states) + code

    def number(self, report: Any, code: Any) -> Any:
        """The event that a report and a code make."""
        return report * (self.missed_code + 1) + code


def _probe(parameters: Sequence[Parameter], inputs: Sequence[str], states: Sequence[str]) -> Mapping[str, Any]:
    """Arbitrary valid values of the parameters."""
    generator = np.random.default_rng(0)
    values: dict[str, Any] = {name: np.arange(_PROBES) % 2.0 for name in (*inputs, INTERVAL, AT_RISK)}
    values[FIRST_STATE] = dict.fromkeys(states, 1 / len(states))
    for parameter in parameters:
        draws = generator.uniform(0.1, 0.9, (len(parameter.components), _PROBES))
        if parameter.sums_over:
            draws /= draws.reshape(-1, parameter.group, _PROBES).sum(axis=1).repeat(parameter.group, axis=0)
        values[parameter.name] = dict(zip(parameter.keys, draws, strict=True)) if parameter.keys else draws[0]
    return values


def _survivors_report_alike(moves: Sequence[Move], lively: set[int]) -> bool:
    """Whether survivors have several reports, whose chances depend neither on their states nor on their moves."""
    among = [move for move in moves if move.origin in lively and move.destination in lively]
    reports, states = sorted({move.report for move in among}), max(lively, default=0) + 1
    chances = np.zeros((len(reports), states * states, _PROBES))
    for move in among:
        chances[reports.index(move.report), move.origin * states + move.destination] += move.probability
    independent = chances.sum(axis=0) * chances.sum(axis=1, keepdims=True)
    return len(reports) > 1 and np.allclose(chances * chances.sum(axis=(0, 1)), independent, rtol=1e-12, atol=0)


def _check_sums(what: str, names: Sequence[str], entries: list[tuple[int, Any]], process: Process) -> None:
    for index in sorted({index for index, _ in entries}):
        row = np.array([np.broadcast_to(share, _PROBES) for owner, share in entries if owner == index])
        sums = row.sum(axis=0)
        if not np.allclose(sums, 1, rtol=0, atol=1e-9):
            raise JaxtagError(
                f"the {what} '{names[index]}' sum to {sums[np.abs(sums - 1).argmax()]:.6g} for some values of the "
                "parameters, and must sum to 1. List every outcome, death and not being seen included."
            )
        if (row < -1e-12).any() and not is_recovery(process):
            raise JaxtagError(
                f"one of the {what} '{names[index]}' is negative for some values of the parameters. Write competing "
                "outcomes as products of conditional probabilities, or as one parameter with sums_over."
            )
