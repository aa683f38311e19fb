"""What a process lets an observer see in one step, and what each such event gives away about the state.

A process is a set of functions, so its structure is found by calling them at many arbitrary values: the probes.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from jaxtag.design.distinct import distinct
from jaxtag.design.parameters import Parameter
from jaxtag.engine.wiring import FIRST_STATE, INTERVAL
from jaxtag.errors import JaxtagError
from jaxtag.likelihoods.hmm import matches
from jaxtag.likelihoods.matrices import evaluate
from jaxtag.likelihoods.process import (
    AT_RISK,
    DEAD,
    NOTHING,
    DenseTransitions,
    Emission,
    Process,
    Transition,
    living_states,
)
from jaxtag.likelihoods.recovery import is_recovery
from jaxtag.likelihoods.values import ByLevel, Values, arguments
from jaxtag.numerics import STATED_TOLERANCE, ZERO_PROBABILITY

# So many probes have inputs of 0 and 1, and at most so many more have the inputs of real animals.
_PLAIN_PROBES = 8
_REAL_PROBES = 2000

Entry = TypeVar("Entry", Transition, Emission)
InitialProbs = Mapping[int, Mapping[int, Any]]  # by first code, then by state


class Events:
    """An event is a report from an interval with the code on the occasion that closes it; either may be '.'.

    Attributes:
        report, code: [events] the parts of each. One past the last report or code is '.'.
        blank: [events] the event of seeing nothing, with a '.' wherever this one has one.
        reveals: [events] the state that an event leaves no doubt of, or -1. A history factors there.
        is_final: [events] whether nothing more can be seen after it.
        has_asides: Whether the report of an animal that is known to have survived a step is a factor of its own.
        initial_state: [codes + 1] the state at a first capture with each code; the number of states plus the code if
            the process gives the states' probabilities; and -1 if no history can start with it.
        models_first_event: Whether the first code has a probability of its own, and is not conditioned on.
        at_release: The names of the values on which the initial probabilities depend.
    """

    def __init__(self, process: Process, parameters: Sequence[Parameter], inputs: Mapping[str, np.ndarray]) -> None:
        self.process = process
        self.missed_code = len(process.codes)
        self.missed_report = len(process.reports)
        count = (self.missed_report + 1) * (self.missed_code + 1)
        self.report, self.code = np.divmod(np.arange(count), self.missed_code + 1)
        self.dtype = np.min_scalar_type(count)
        self.is_capture = (self.code > 0) & (self.code < self.missed_code)
        self.unobserved = self.dtype.type(count - 1)
        self.blank = self.number(
            np.where(self.report == self.missed_report, self.report, 0),
            np.where(self.code == self.missed_code, self.code, 0),
        ).astype(self.dtype)

        values = _probes(parameters, inputs, process.states, seed=0)
        given = process.transitions(values)
        transitions = _valid_entries(process, "transition probabilities from", given)
        emissions = _valid_entries(process, "observation probabilities of", process.emissions(values))
        _check_columns(process, values, emissions)
        living = living_states(transitions) | {each.state for each in emissions if each.code}
        self.is_alive = np.isin(np.arange(len(process.states)), list(living))
        self._find_ends(transitions, emissions, living)
        # Probes cannot try every value that an input may have, so a process with inputs is taken as it comes.
        is_plain = not (inputs or process.followed or isinstance(given, DenseTransitions))
        self.has_asides = is_plain and living == living_states(transitions) and _report_alike(transitions, living)

        initial_probs = process.initial_probs(values)
        self.models_first_event = _are_joint(process, initial_probs)
        self.initial_state = np.array([self._state_at_first(code, initial_probs, emissions) for code in self.codes])
        self.has_first_events = bool((self.initial_state >= len(process.states)).any())
        others = _probes(parameters, inputs, process.states, seed=1)
        self.at_release = _taken_at_release(process, parameters, values, others) if self.has_first_events else set()

    @property
    def codes(self) -> range:
        """The index of each code, and of '.'."""
        return range(self.missed_code + 1)

    def number(self, report: Any, code: Any) -> Any:
        """The event that a report and a code make."""
        return report * (self.missed_code + 1) + code

    def first_code(self, initial_state: np.ndarray) -> np.ndarray:
        """The code whose initial probabilities each path starts from; 0 if it starts from a known state."""
        return np.maximum(initial_state - len(self.process.states), 0)

    def _find_ends(self, transitions: Sequence[Transition], emissions: Sequence[Emission], living: set[int]) -> None:
        reached = [
            {each.destination for each in transitions if each.report in matches(report, self.missed_report)}
            for report in range(self.missed_report + 1)
        ]
        shown = [
            {each.state for each in emissions if each.code in matches(code, self.missed_code)} for code in self.codes
        ]
        ends = [reached[report] & shown[code] for report, code in zip(self.report, self.code, strict=True)]
        self.possible = np.array([bool(each) for each in ends])
        self.reveals = np.array([min(each) if len(each) == 1 else -1 for each in ends])
        self.is_final = np.array([len(each) == 1 and not each & living for each in ends])

    def _state_at_first(self, code: int, initial_probs: InitialProbs, emissions: Sequence[Emission]) -> int:
        if code in (0, self.missed_code):
            return -1
        in_doubt = len(self.process.states) + code
        given = [state for state, probability in initial_probs.get(code, {}).items() if np.any(probability)]
        if self.models_first_event:
            return in_doubt if given else -1
        states = given or list({each.state for each in emissions if each.code == code})
        if len(states) == 1:
            return states[0]
        return in_doubt if given else -1


def _probes(
    parameters: Sequence[Parameter], inputs: Mapping[str, np.ndarray], states: Sequence[str], seed: int
) -> dict[str, Any]:
    """Arbitrary valid values of the parameters, and of all else that a process may take."""
    real = {name: np.asarray(values, dtype=float) for name, values in inputs.items()}
    rows = distinct(real.values(), max(map(len, real.values()), default=0))[1][:_REAL_PROBES]
    count = _PLAIN_PROBES + len(rows)
    alternating = np.arange(count) % 2.0
    values: dict[str, Any] = {name: np.append(alternating[:_PLAIN_PROBES], each[rows]) for name, each in real.items()}
    values |= {INTERVAL: alternating, AT_RISK: alternating}
    values[FIRST_STATE] = ByLevel((("state", tuple(states)),), np.full((len(states), count), 1 / len(states)))

    generator = np.random.default_rng(seed)
    for parameter in parameters:
        draws = generator.uniform(0.1, 0.9, (len(parameter.components), count))
        if parameter.sums_over:
            draws /= draws.reshape(-1, parameter.group, count).sum(axis=1).repeat(parameter.group, axis=0)
        values[parameter.name] = ByLevel(parameter.variables, draws) if parameter.by else draws[0]
    return values


def _valid_entries(process: Process, what: str, entries: Iterable[Entry]) -> list[Entry]:
    """The entries of a matrix that are not always 0. Refuses a row that is not a distribution."""
    entries = list(entries)
    for state, name in enumerate(process.states):
        _check_row(process, f"{what} '{name}'", [each.probability for each in entries if each[0] == state])
    return [each for each in entries if np.any(each.probability)]


def _sums_to_one(row: Iterable[Any]) -> bool:
    return bool(np.allclose(sum(row), 1, rtol=0, atol=STATED_TOLERANCE))


def _check_row(process: Process, what: str, row: Sequence[Any]) -> None:
    if not _sums_to_one(row):
        sums = np.ravel(sum(row))
        raise JaxtagError(
            f"the {what} sum to {sums[np.abs(sums - 1).argmax()]:.6g} for some values of the parameters, and must "
            "sum to 1. List every outcome, death and not being seen included."
        )
    if any(np.min(each) < -ZERO_PROBABILITY for each in row) and not is_recovery(process):
        raise JaxtagError(
            f"one of the {what} is negative for some values of the parameters. Write competing outcomes as products "
            "of conditional probabilities, or as one parameter with sums_over."
        )


def _check_columns(process: Process, values: Values, emissions: Sequence[Emission]) -> None:
    """Refuse what textbooks often write: an emission matrix whose last column is for not being seen."""
    of_the_dead = [process.codes[each.code] for each in emissions if process.states[each.state] == DEAD]
    if of_the_dead == [process.codes[-1]] and not isinstance(evaluate(process.observation, values), Mapping):
        raise JaxtagError(
            f"the emission matrix has the dead always seen as '{process.codes[-1]}'. Its first column is for not "
            f"being seen; to have that last, list the codes as {[*process.codes[1:], NOTHING]}."
        )


def _are_joint(process: Process, initial_probs: InitialProbs) -> bool:
    """Whether the initial probabilities are of the code and the state together. If not, each code's must sum to 1."""
    everything = [each for row in initial_probs.values() for each in row.values()]
    if process.initial is not None or (len(initial_probs) > 1 and _sums_to_one(everything)):
        _check_row(process, "initial probabilities", everything)
        return len(initial_probs) > 1
    for code, row in initial_probs.items():
        _check_row(process, f"release probabilities for '{process.codes[code]}'", list(row.values()))
    return False


def _taken_at_release(process: Process, parameters: Sequence[Parameter], values: Values, others: Values) -> set[str]:
    """A parameter that cancels, as the probability of capture does for an animal that is seen, is left out."""
    assert process.release is not None

    def listed(values: Values) -> np.ndarray:
        rows = process.initial_probs(values).values()
        return np.concatenate([np.ravel(each) for row in rows for each in row.values()])

    taken = set(arguments(process.release) or values)
    usual = listed(values)
    for name in (each.name for each in parameters if each.name in taken):
        if np.allclose(listed({**values, name: others[name]}), usual, rtol=0, atol=ZERO_PROBABILITY):
            taken.remove(name)
    return taken


def _report_alike(transitions: Sequence[Transition], living: set[int]) -> bool:
    """Whether survivors have several reports, whose chances depend neither on their states nor on their moves."""
    among = [each for each in transitions if each.origin in living and each.destination in living]
    reports = sorted({each.report for each in among})
    if len(reports) < 2:
        return False
    states = max(living) + 1
    chances = np.zeros((len(reports), states * states, _PLAIN_PROBES))
    for each in among:
        chances[reports.index(each.report), each.origin * states + each.destination] += each.probability
    independent = chances.sum(axis=0) * chances.sum(axis=1, keepdims=True)
    return np.allclose(chances * chances.sum(axis=(0, 1)), independent, rtol=ZERO_PROBABILITY, atol=0)
