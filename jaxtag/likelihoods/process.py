"""A hidden Markov model of one animal: its initial, transition and emission probabilities."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import InitVar, dataclass
from functools import cached_property
from typing import Any, NamedTuple
from uuid import uuid4
from weakref import WeakKeyDictionary, WeakValueDictionary

import numpy as np

from jaxtag.design.links import Array
from jaxtag.errors import JaxtagError, suggest
from jaxtag.likelihoods.arrays import IMPOSSIBLE, is_constant, times, total
from jaxtag.likelihoods.matrices import Matrices, evaluate, is_array, labelled
from jaxtag.likelihoods.values import ComposedFunction, Values, arguments

NOTHING = "0"
DEAD = "dead"
AT_RISK = "at_risk"
# The index, among several codes, of that with which each animal was marked. Its first capture is conditional on that.
MARKED_IN = "marked_in"
Function = Callable[..., Any]


class Transition(NamedTuple):
    """One entry of a transition matrix, by the indices of its states and of the report that goes with it."""

    origin: int
    destination: int
    report: int
    probability: Array


class Emission(NamedTuple):
    """One entry of an emission matrix, by the indices of its state and its code."""

    state: int
    code: int
    probability: Array


class DenseTransitions(Iterable[Transition]):
    """Whole transition matrices [from, to, ...animals] by report, which can also be read an entry at a time."""

    def __init__(self, matrices: Mapping[int, Array]) -> None:
        self.matrices = matrices

    @cached_property
    def _entries(self) -> list[Transition]:
        return [
            Transition(origin=origin, destination=to, report=report, probability=matrix[origin, to])
            for report, matrix in self.matrices.items()
            for origin, to in np.ndindex(matrix.shape[:2])
        ]

    def __iter__(self) -> Iterator[Transition]:
        return iter(self._entries)


@dataclass(frozen=True)
class FirstCapture:
    """A model of when animals are first caught, for a family that does not condition on it.

    `chances` takes parameters by name, each an array [occasions, animals], or [intervals, animals] if it acts in
    intervals. It returns {state: array [occasions, animals]}: the chance that an animal is first caught on each
    occasion, and is in that state then. With sessions it is the chance for one that is there, unmarked, when the
    session opens. It is called with NumPy's arrays and with JAX's.

    `unseen` names the parameter that counts the animals never seen. Without one the likelihood is conditional on being
    seen at all, and the chances may be `relative`: known only up to a factor. `by_cohort` takes off the log factorial
    of each occasion's first captures, a constant that MARK has in POPAN.

    With sessions, `within_session` may give the chances for an animal that is there when its session opens. `chances`
    is then for the whole study, so that the likelihood includes the session of each first capture.
    """

    chances: Callable[..., Mapping[str, Array]]
    unseen: str | None = None
    relative: bool = False
    by_cohort: bool = False
    within_session: Callable[..., Mapping[str, Array]] | None = None

    @property
    def of_session(self) -> Callable[..., Mapping[str, Array]]:
        """The function whose chances sum, over a session, to that of being seen in it."""
        return self.within_session or self.chances


def _no_entries() -> dict:
    return {}


@dataclass(frozen=True)
class Process:
    """A hidden Markov model: the states of an animal, how it moves between them, and what is seen of them.

    `codes` are the symbols that a history can hold on an occasion, and `reports` those that it can hold between
    occasions; "0" is always among them. With reports, histories are read as LDLD, where "1" is a death.

    Each function takes the parameters that it names, and returns probabilities:

    - `transition`: {from: {to: probability}}, where `to` may be a pair (state, report). A state left out is absorbing.
    - `emission`, also called `observation`: {state: {code: probability}}, with "0" for not seen. A state left out is
      never seen.
    - `initial`: {state: probability} at first capture. The first code then has a probability of its own, which is that
      of `emission` for an animal that is seen. Without it the likelihood is conditional on the first code.
    - `release`, in place of `initial`: {code: {state: probability}}. Either each row sums to 1, and gives the state of
      an animal that is first seen with that code, or all sum to 1 together, and give the code too.

    An outcome that is left out is impossible. In place of any dict a function may return a list or an array, in the
    order of `states` and `codes`. The first column of an emission matrix is "0", unless `codes` lists it elsewhere.
    With reports, `transition` gives {report: matrix}.

    The functions must be pure, and return the same keys whatever the values. One that builds an array is written for
    one animal; the others get arrays over animals. They may also take `interval`, the length of the interval. `initial`
    and `release` get the values of the occasion of first capture.

    With a `first_capture`, the likelihood includes when that was, and `release` may take `first_state`: the probability
    of each state then. With `sessions`, intervals of 0 join occasions into a session, and parameters that act in
    intervals have values only between sessions.

    Animals that are `followed` have known fates, and every report is a death. `transition` must then take `at_risk`,
    which is 0 in an interval when an animal was lost and so could not be found dead, and otherwise 1.
    """

    states: Sequence[str]
    codes: Sequence[str]
    transition: Function = _no_entries
    observation: Function = _no_entries
    reports: Sequence[str] = ()
    release: Function | None = None
    first_capture: FirstCapture | None = None
    sessions: bool = False
    followed: bool = False
    initial: Function | None = None
    emission: InitVar[Function | None] = None

    def __post_init__(self, emission: Function | None) -> None:
        def assign(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        listed = tuple(str(code) for code in self.codes)
        assign("states", tuple(self.states))
        assign("codes", tuple(dict.fromkeys([NOTHING, *listed])))
        assign("reports", tuple(dict.fromkeys([NOTHING, *map(str, self.reports)])))
        assign("observation", emission or self.observation)
        for name in ("transition", "observation", "release", "initial"):
            if not (getattr(self, name) is None or callable(getattr(self, name))):
                raise JaxtagError(f"{name} must be a function of the parameters that returns the probabilities.")
        if NOTHING in listed[1:]:
            assign("observation", _WithColumns(self.observation, listed))
        if self.initial is not None:
            if not isinstance(self.release, _FirstEvent | None):
                raise JaxtagError("initial and release both give the state at first capture. Keep one of them.")
            emission = self.observation if len(self.codes) > 2 else None
            assign("release", _FirstEvent(self.initial, emission, states=self.states, codes=self.codes))
        self._check()

    def _check(self) -> None:
        if len(set(self.states)) < len(self.states) or len(self.codes) < 2 or "." in (*self.codes, *self.reports):
            raise JaxtagError("a process needs distinct states, and a code other than '0'. The code '.' is reserved.")
        if (self.first_capture or self.sessions) and len(self.reports) > 1:
            raise JaxtagError("a process with first_capture or sessions can have no reports.")
        if self.first_capture and len(self.codes) > 2 and (self.first_capture.unseen or not self.takes(MARKED_IN)):
            raise JaxtagError("a process with first_capture can have only one code.")
        if self.followed and (len(self.codes) > 2 or len(self.reports) < 2 or not self.takes(AT_RISK)):
            raise JaxtagError(f"a followed process needs one code, a report of death, and a transition with {AT_RISK}.")

    def takes(self, name: str) -> bool:
        """Whether any of its functions names this value."""
        functions = self.transition, self.observation, self.release, self.first_capture and self.first_capture.chances
        return any(name in (arguments(function) or ()) for function in functions if function is not None)

    @property
    def layout(self) -> str:
        """How histories are read: "LLLL" or "LDLD"."""
        return "LDLD" if len(self.reports) > 1 else "LLLL"

    def transitions(self, values: Values) -> Iterable[Transition]:
        """The entries of the transition matrices, at the given values."""
        found = evaluate(self.transition, values)
        if isinstance(found, Matrices):
            by_report = found.by_report
        elif not isinstance(found, Mapping):
            by_report = {NOTHING: found}
        elif found and all(str(key) in self.reports and not isinstance(row, Mapping) for key, row in found.items()):
            by_report = found
        else:
            absorbing = {state: {state: 1.0} for state in self.states}
            return self._entries(absorbing | dict(found), NOTHING)
        square = (len(self.states),) * 2
        if all(is_array(matrix) and matrix.shape[:2] == square for matrix in by_report.values()):
            return DenseTransitions({self.reports.index(str(report)): each for report, each in by_report.items()})
        return [entry for report, matrix in by_report.items() for entry in self._entries(matrix, str(report))]

    def _entries(self, matrix: Any, usual_report: str) -> list[Transition]:
        entries = []
        for origin, row in _rows(matrix, self.states, self.states, "the transition matrix").items():
            for outcome, probability in row.items():
                destination, report = outcome if isinstance(outcome, tuple) else (outcome, usual_report)
                entry = Transition(
                    origin=_index("state", origin, self.states),
                    destination=_index("state", destination, self.states),
                    report=_index("report", str(report), self.reports),
                    probability=probability,
                )
                entries.append(entry)
        return entries

    def emissions(self, values: Values) -> list[Emission]:
        """The entries of the emission matrix, at the given values."""
        never_seen = {state: {NOTHING: 1.0} for state in self.states}
        rows = never_seen | _rows(evaluate(self.observation, values), self.states, self.codes, "the emission matrix")
        return [
            Emission(
                state=_index("state", state, self.states),
                code=_index("code", str(code), self.codes),
                probability=probability,
            )
            for state, row in rows.items()
            for code, probability in row.items()
        ]

    def initial_probs(self, values: Values) -> dict[int, dict[int, Array]]:
        """For each first code that the process describes, the probability of each state, by their indices."""
        if self.release is None:
            return {}
        rows = _rows(evaluate(self.release, values), self.codes[1:], self.states, "the release matrix")
        return {
            _index("code", str(code), self.codes): {_index("state", name, self.states): p for name, p in row.items()}
            for code, row in rows.items()
        }

    # The names under which these three were first released.
    moves = transitions
    sightings = emissions
    releases = initial_probs

    def __getstate__(self) -> tuple[dict[str, Any], dict[str, str]]:
        return vars(self), {name: _identifier(value) for name, value in vars(self).items() if callable(value)}

    def __setstate__(self, state: tuple[dict[str, Any], dict[str, str]]) -> None:
        # A function from a script or a notebook reaches a worker as a new object with every task. Taking the one that
        # came first lets the worker see that it has compiled this process already.
        fields, identifiers = state
        vars(self).update(fields)
        for name, identifier in identifiers.items():
            if identifier:
                vars(self)[name] = _UNPICKLED.setdefault(identifier, fields[name])


_IDENTIFIERS: WeakKeyDictionary[Function, str] = WeakKeyDictionary()
_UNPICKLED: WeakValueDictionary[str, Function] = WeakValueDictionary()


def _identifier(function: Function) -> str:
    """A name that this very function has in every worker to which it is sent; empty if it cannot have one."""
    try:
        return _IDENTIFIERS.setdefault(function, uuid4().hex)
    except TypeError:
        return ""


@dataclass(frozen=True)
class _WithColumns(ComposedFunction):
    """An emission function whose matrix has its columns in an order of its own."""

    emission: Function
    columns: tuple[str, ...]

    @property
    def parts(self) -> tuple[Function, ...]:
        return (self.emission,)

    def __call__(self, **values: Any) -> Any:
        found = evaluate(self.emission, values)
        if isinstance(found, Mapping):
            return {state: labelled(row, self.columns, "a row of the emission matrix") for state, row in found.items()}
        return [labelled(row, self.columns, "a row of the emission matrix") for row in found]


@dataclass(frozen=True)
class _FirstEvent(ComposedFunction):
    """P(code c and state s at first capture) = initial[s] emission[s, c] / (1 - emission[s, "0"]) (Pradel 2005)."""

    initial: Function
    emission: Function | None  # None where there is only one code
    states: Sequence[str]
    codes: Sequence[str]

    @property
    def parts(self) -> tuple[Function | None, ...]:
        return self.initial, self.emission

    def __call__(self, **values: Any) -> dict[str, dict[str, Array]]:
        initial = _without_zeros(labelled(evaluate(self.initial, values), self.states, "the initial vector"))
        if self.emission is None:
            return {self.codes[1]: initial}
        emission = _rows(evaluate(self.emission, values), self.states, self.codes, "the emission matrix")
        joint: dict[str, dict[str, Array]] = {}
        for state, probability in initial.items():
            row = emission.get(state, {})
            seen = {str(code): each for code, each in row.items() if str(code) != NOTHING}
            if len(seen) == 1:
                seen = dict.fromkeys(seen, 1.0)
            elif len(seen) < len(row):
                capture = total(seen.values()) + IMPOSSIBLE
                seen = {code: each / capture for code, each in seen.items()}
            for code, given_seen in seen.items():
                joint.setdefault(code, {})[state] = times(probability, given_seen)
        return joint


def _rows(matrix: Any, rows: Sequence[str], columns: Sequence[str], what: str) -> dict[Any, dict[Any, Array]]:
    """A matrix in any form as {row: {column: probability}}."""
    return {
        name: _without_zeros(labelled(row, columns, f"the row '{name}' of {what}"))
        for name, row in labelled(matrix, rows, what).items()
    }


def _without_zeros(row: Mapping[Any, Array]) -> dict[Any, Array]:
    return {name: probability for name, probability in row.items() if not is_constant(probability, 0)}


def _index(kind: str, name: str, known: Sequence[str]) -> int:
    if name not in known:
        raise JaxtagError(
            f"the process returns the {kind} '{name}', which it does not declare. {suggest(str(name), known)}"
        )
    return known.index(name)


def living_states(transitions: Iterable[Transition]) -> set[int]:
    """The states that an animal can leave, or be reported from."""
    return {each.origin for each in transitions if each.destination != each.origin or each.report}
