"""A family's hidden Markov process: its states, its moves between them, and what is seen of them."""

import inspect
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any, NamedTuple
from uuid import uuid4
from weakref import WeakKeyDictionary, WeakValueDictionary

from jaxtag.design.links import Array
from jaxtag.errors import JaxtagError, suggest

NOTHING, AT_RISK = "0", "at_risk"
Values = Mapping[str, Any]  # each parameter's array, or its dict of arrays by level
_PASSPORTS: WeakKeyDictionary[Callable[..., Any], str] = WeakKeyDictionary()
_ARRIVED: WeakValueDictionary[str, Callable[..., Any]] = WeakValueDictionary()


class Move(NamedTuple):
    """One way through an interval, by the indices of the states and of the report."""

    origin: int
    destination: int
    report: int
    probability: Array


class Sighting(NamedTuple):
    """One thing that can be observed of a state on an occasion."""

    state: int
    code: int
    probability: Array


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
    """

    chances: Callable[..., Mapping[str, Array]]
    unseen: str | None = None
    relative: bool = False
    by_cohort: bool = False


@dataclass(frozen=True)
class Process:
    """The states of an animal, how it moves between them, and what is seen of them.

    `codes` are the symbols that a history can hold on an occasion, and `reports` those that it can hold between
    occasions; "0" is always among them. With reports, histories are read as LDLD, where "1" is a death.

    The functions take the parameters that they name, each an array over animals, and return dicts of probabilities in
    which an outcome that is left out is impossible:

    - `transition`: {from: {to: probability}}, where `to` may be a pair (state, report). A state left out is absorbing.
    - `observation`: {state: {code: probability}}, with "0" for not seen. A state left out is never seen.
    - `release`: {code: {state: probability}}, needed only if the code at first release does not tell the state.

    They must be pure, act on each animal separately, and return the same keys whatever the values. Besides the
    parameters they may take `interval`, the length of the interval.

    With a `first_capture`, the likelihood includes the first capture too, and `release` may take `first_state`: the
    probability of each state, given when that was. With `sessions`, intervals of 0 join occasions into a session, and
    parameters that act in intervals have values only between sessions.

    Animals that are `followed` have known fates, and every report is a death. `transition` must then take `at_risk`,
    which is 0 in an interval when an animal was lost and so could not be found dead, and otherwise 1.
    """

    states: Sequence[str]
    codes: Sequence[str]
    transition: Callable[..., Mapping[str, Mapping[Any, Array]]]
    observation: Callable[..., Mapping[str, Mapping[str, Array]]]
    reports: Sequence[str] = ()
    release: Callable[..., Mapping[str, Mapping[str, Array]]] | None = None
    first_capture: FirstCapture | None = None
    sessions: bool = False
    followed: bool = False

    def __post_init__(self) -> None:
        for name in ("codes", "reports"):
            symbols = [str(symbol) for symbol in getattr(self, name)]
            object.__setattr__(self, name, tuple(dict.fromkeys([NOTHING, *symbols])))
        object.__setattr__(self, "states", tuple(self.states))
        if len(set(self.states)) < len(self.states) or len(self.codes) < 2 or "." in (*self.codes, *self.reports):
            raise JaxtagError("a process needs distinct states, and a code other than '0'. The code '.' is reserved.")
        if (self.first_capture or self.sessions) and (len(self.codes) > 2 or len(self.reports) > 1):
            raise JaxtagError("a process with first_capture or sessions can have only one code, and no reports.")
        if self.followed and (len(self.codes) > 2 or "1" not in self.reports or not self.takes(AT_RISK)):
            raise JaxtagError(f"a followed process needs one code, the report '1', and a transition with {AT_RISK}.")

    def takes(self, name: str) -> bool:
        """Whether any of its functions names this value."""
        functions = self.transition, self.observation, self.release, self.first_capture and self.first_capture.chances
        return any(name in (arguments(function) or ()) for function in functions if function is not None)

    def __getstate__(self) -> tuple[dict[str, Any], dict[str, str]]:
        return vars(self), {name: _passport(value) for name, value in vars(self).items() if callable(value)}

    def __setstate__(self, state: tuple[dict[str, Any], dict[str, str]]) -> None:
        # A function from a script or a notebook reaches a worker as a new object with every task. Taking the one that
        # came first lets the worker see that it has compiled this process already.
        fields, passports = state
        vars(self).update(fields)
        for name, passport in passports.items():
            if passport:
                vars(self)[name] = _ARRIVED.setdefault(passport, fields[name])

    @property
    def layout(self) -> str:
        """How histories are read: "LLLL" or "LDLD"."""
        return "LDLD" if len(self.reports) > 1 else "LLLL"

    def transitions(self, values: Values) -> list[Move]:
        """Every way through an interval, at the given values."""
        rows = {state: {state: 1.0} for state in self.states} | dict(call(self.transition, values))
        moves = []
        for origin, row in rows.items():
            for outcome, probability in row.items():
                destination, report = outcome if isinstance(outcome, tuple) else (outcome, NOTHING)
                report = _find("report", str(report), self.reports)
                moves.append(Move(self._state(origin), self._state(destination), report, probability))
        return moves

    def emissions(self, values: Values) -> list[Sighting]:
        """Everything that can be observed of each state, at the given values."""
        rows = {state: {NOTHING: 1.0} for state in self.states} | dict(call(self.observation, values))
        return [
            Sighting(self._state(state), _find("code", str(code), self.codes), probability)
            for state, row in rows.items()
            for code, probability in row.items()
        ]

    def initial_probs(self, values: Values) -> dict[int, dict[int, Array]]:
        """For each code that `release` describes, the probability of each state."""
        rows = call(self.release, values) if self.release else {}
        return {
            _find("code", str(code), self.codes): {self._state(state): share for state, share in row.items()}
            for code, row in rows.items()
        }

    def _state(self, name: str) -> int:
        return _find("state", name, self.states)


def _passport(function: Callable[..., Any]) -> str:
    """A name that this very function has in every process to which it is sent; empty if it cannot have one."""
    try:
        return _PASSPORTS.setdefault(function, uuid4().hex)
    except TypeError:
        return ""


def _find(kind: str, name: str, known: Sequence[str]) -> int:
    if name not in known:
        raise JaxtagError(
            f"the process returns the {kind} '{name}', which it does not declare. {suggest(str(name), known)}"
        )
    return known.index(name)


@lru_cache(maxsize=256)
def arguments(function: Callable[..., Any]) -> dict[str, bool] | None:
    """The names that a function takes, and whether each is required; None if it takes any."""
    parameters = inspect.signature(function).parameters.values()
    if any(each.kind is each.VAR_KEYWORD for each in parameters):
        return None
    return {each.name: each.default is each.empty for each in parameters}


def call(function: Callable[..., Any], values: Values) -> Any:
    """Call a function with those of the values that it names."""
    names = arguments(function)
    if names is None:
        return function(**values)
    for name, required in names.items():
        if required and name not in values:
            raise JaxtagError(f"the function takes '{name}', which is not a parameter. {suggest(name, values)}")
    return function(**{name: values[name] for name in names if name in values})


def total(terms: Iterable[Array]) -> Array:
    """A sum that adds no 0 to the compiled program."""
    terms = list(terms)
    return reduce(operator.add, terms) if terms else 0.0


def movers(moves: Iterable[Move]) -> set[int]:
    """The states that an animal can leave, or be reported from."""
    return {move.origin for move in moves if move.destination != move.origin or move.report}


def matches(observed: Array, options: int) -> dict[int, Array]:
    """Which of the options each observation allows. The index one past the last is '.', which allows them all."""
    if isinstance(observed, int):
        return dict.fromkeys(range(options) if observed == options else [observed], 1.0)
    return {0: 1.0} if options == 1 else {each: (observed == each) | (observed == options) for each in range(options)}
