"""The product of two processes: an animal's life, and a trait that changes while it lives.

Strata, marks, emigration and the classes of a mixture are all traits. With life states s and trait states k,

    transition[(k, s), (k', s')] = life.transition[s, s' | k] * trait.transition[k, k']
    emission[(k, s), (d, c)]     = life.emission[s, c | k] * trait.emission[k, d]

where "| k" says that a parameter of the life may have a value for each state of the trait. The dead have no trait.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxtag.design.links import Array, namespace
from jaxtag.errors import JaxtagError
from jaxtag.likelihoods.arrays import times, total
from jaxtag.likelihoods.matrices import Matrices
from jaxtag.likelihoods.process import DEAD, NOTHING, DenseTransitions, Emission, Function, Process, Transition
from jaxtag.likelihoods.values import ByLevel, ComposedFunction, Values, arguments, call, stack

SEEN = "1"


def combine(
    life: Process,
    trait: Process,
    variable: str | Mapping[str, Sequence[Hashable]] | None = None,
    *,
    returns: Process | None = None,
) -> Process:
    """The process of an animal that has a `trait`, such as a stratum or a hidden class, while it is alive.

    `life` says whether the animal survives and is seen, and its state "dead" is shared by all the trait's states. The
    trait's transition acts on the survivors, and its emission says what is recorded of one that is seen: "0" if it is
    not recognised, and "1" if nothing is learnt of the trait. A code of the result is the trait's followed by the
    life's, less any "1".

    A parameter of `life` that is `by` the `variable` has a value for each of the trait's states, in their order. That
    of survival is taken where the interval starts. Where states share a level, give the level of each state, as in
    {"marks": [2, 1, 1, 0]}. The result may be the life of a further trait.

    `returns` has the trait's states, and its emission says in the same way what the report of a death shows of the
    state in which the interval began.

    Example:
        >>> import jaxtag as jt
        >>> def moves(Psi):
        ...     return [[1 - Psi, Psi], [Psi, 1 - Psi]]
        >>> sites = jt.Process(["A", "B"], ["A", "B"], moves, lambda: {"A": {"A": 1}, "B": {"B": 1}})
        >>> jt.combine(jt.CJS.process, sites).states
        ('A', 'B', 'dead')
    """
    if not (isinstance(life, Process) and isinstance(trait, Process)):
        raise JaxtagError("combine takes two of jaxtag.Process, such as jaxtag.CJS.process and a trait of your own.")
    if trait.layout != "LLLL" or trait.first_capture or trait.sessions or trait.followed or DEAD in trait.states:
        raise JaxtagError("a trait has no deaths, reports, sessions or first_capture. Give the life first.")
    given = {variable: None} if isinstance(variable, str) else variable or {}
    variables = tuple((name, None if levels is None else tuple(levels)) for name, levels in given.items())
    pair = _Pair(life=life, trait=trait, variables=variables, returns=returns)
    first_capture = life.first_capture and replace(
        life.first_capture,
        chances=_FirstCapture(pair, life.first_capture.chances),
        within_session=life.first_capture.within_session and _FirstCapture(pair, life.first_capture.within_session),
    )
    release: Function | None = None
    if first_capture is not None:
        if trait.release is None or not _is_for_life(trait):
            raise JaxtagError("with a first_capture, a trait needs its initial probabilities and no transition.")
        release = _StateGivenOccasion(pair)
    elif life.release is not None or trait.release is not None:
        release = _Release(pair)
    return Process(
        states=pair.states,
        codes=[_joined(shown, code) for shown in trait.codes[1:] for code in life.codes[1:]],
        transition=_Transition(pair),
        observation=_Emission(pair),
        reports=[_joined(shown, each) for shown in (returns.codes[1:] if returns else [SEEN]) for each in life.reports],
        release=release,
        first_capture=first_capture,
        sessions=life.sessions,
        followed=life.followed,
    )


def life_of(process: Process) -> Process:
    """The process without the traits that `combine` gave it."""
    return life_of(process.transition.pair.life) if isinstance(process.transition, _Transition) else process


def _is_for_life(trait: Process) -> bool:
    return trait.transition is Process.transition


def _joined(shown: str, code: str) -> str:
    """The code that is made of the trait's and the life's."""
    if NOTHING in (shown, code):
        return NOTHING
    return "".join(each for each in (shown, code) if each != SEEN) or SEEN


@dataclass(frozen=True)
class _Pair:
    life: Process
    trait: Process
    variables: tuple[tuple[str, tuple[Hashable, ...] | None], ...]  # each with its level in each state, if it is given
    returns: Process | None

    @property
    def living(self) -> list[int]:
        return [index for index, name in enumerate(self.life.states) if name != DEAD]

    @property
    def levels(self) -> range:
        return range(len(self.trait.states))

    @property
    def states(self) -> list[str]:
        """The trait varies fastest, and the dead come last."""
        alive = [self.name(level, state) for state in self.living for level in self.levels]
        return [*alive, DEAD] if DEAD in self.life.states else alive

    def name(self, level: int, state: int) -> str:
        """That of a state of the product. Where both parts are codes, so is the whole."""
        own = self.life.states[state]
        trait = self.trait.states[level]
        if own == DEAD:
            return DEAD
        if len(self.living) == 1:
            return trait
        return trait + own if trait in self.trait.codes and own in self.life.codes else f"{trait}, {own}"

    def at_each_level(self, function: Any, values: Values, takes: Function | None) -> list[Any]:
        """A function of the life's values in each state of the trait. States whose values are alike share a call."""
        wanted = {} if takes is None else arguments(takes)
        varying = [
            (name, variable, self._positions(name, dict(value.variables)[variable], variable, levels))
            for name, value in values.items()
            if isinstance(value, ByLevel) and (wanted is None or name in wanted)
            for variable, levels in self.variables
            if variable in dict(value.variables)
        ]
        keys = [tuple(positions[level] for _, _, positions in varying) for level in self.levels]
        found = {}
        for key in dict.fromkeys(keys):
            own = dict(values)
            for (name, variable, _), position in zip(varying, key, strict=True):
                own[name] = own[name].at(variable, position)
            found[key] = function(own)
        return [found[key] for key in keys]

    def _positions(self, name: str, own: Sequence[Hashable], variable: str, levels: Any) -> Sequence[int]:
        """For each state of the trait, the place of its level among a parameter's own levels."""
        levels = own if levels is None else levels
        if len(levels) != len(self.trait.states) or not set(levels) <= set(own):
            raise JaxtagError(f"{name} needs a level of {variable} for each of: {', '.join(self.trait.states)}.")
        return [own.index(level) for level in levels]


@dataclass(frozen=True)
class _Transition(ComposedFunction):
    pair: _Pair

    @property
    def parts(self) -> tuple[Function | None, ...]:
        pair = self.pair
        return pair.life.transition, pair.trait.transition, None if pair.returns is None else pair.returns.observation

    def __call__(self, **values: Any) -> Any:
        pair = self.pair
        changes = pair.trait.transitions(values)
        fates = [list(each) for each in pair.at_each_level(pair.life.transitions, values, pair.life.transition)]
        if isinstance(changes, DenseTransitions) and pair.returns is None:
            return self._in_blocks(fates, changes.matrices[0])

        readings = pair.returns.emissions(values) if pair.returns else []
        rows: dict[str, dict[tuple[str, str], Array]] = {}
        for level in pair.levels:
            for fate in (each for each in fates[level] if each.origin in pair.living):
                row = rows.setdefault(pair.name(level, fate.origin), {})
                report = pair.life.reports[fate.report]
                if fate.destination not in pair.living:
                    for shown, chance in self._shown_by(report, level, readings):
                        earlier = [row[DEAD, shown]] if (DEAD, shown) in row else []
                        row[DEAD, shown] = total([*earlier, times(fate.probability, chance)])
                    continue
                for change in (each for each in changes if each.origin == level):
                    destination = pair.name(change.destination, fate.destination)
                    row[destination, report] = times(fate.probability, change.probability)
        return rows

    def _shown_by(self, report: str, level: int, readings: Sequence[Emission]) -> list[tuple[str, Array]]:
        """What the life's report of a death becomes, with each chance."""
        returns = self.pair.returns
        if returns is None or report == NOTHING:
            return [(report, 1.0)]
        return [
            (_joined(returns.codes[each.code], report), each.probability) for each in readings if each.state == level
        ]

    def _in_blocks(self, fates: Sequence[Sequence[Transition]], change: Array) -> Matrices:
        """For a trait with a matrix [from, to, ...animals]. Each transition of the life becomes a block."""
        pair = self.pair
        by_level = {own[0][:3]: stack([each.probability for each in own]) for own in zip(*fates, strict=True)}
        xp = namespace(change, *by_level.values())
        animals = np.broadcast_shapes(change.shape[2:], *(each.shape[1:] for each in by_level.values()))
        order = [*pair.living, *(index for index in range(len(pair.life.states)) if index not in pair.living)]

        def spread(array: Array, leading: int) -> Array:
            padding = (1,) * (len(animals) + leading - array.ndim)
            return array.reshape(*array.shape[:leading], *padding, *array.shape[leading:])

        def block(origin: int, destination: int, report: int) -> Array:
            shape = [len(pair.levels) if state in pair.living else 1 for state in (origin, destination)]
            if (origin, destination, report) not in by_level:
                return xp.zeros((*shape, *animals))
            found = spread(by_level[origin, destination, report], 1)[: shape[0], None]
            if destination in pair.living:
                found = found * spread(change, 2)
            return xp.broadcast_to(found, (*shape, *animals))

        def matrix(report: int) -> Array:
            return xp.concatenate([xp.concatenate([block(i, j, report) for j in order], axis=1) for i in order])

        return Matrices({name: matrix(report) for report, name in enumerate(pair.life.reports)})


@dataclass(frozen=True)
class _Emission(ComposedFunction):
    pair: _Pair

    @property
    def parts(self) -> tuple[Function, ...]:
        return self.pair.life.observation, self.pair.trait.observation

    def __call__(self, **values: Any) -> dict:
        pair = self.pair
        readings = pair.trait.emissions(values)
        rows = {}
        for level, captures in enumerate(pair.at_each_level(pair.life.emissions, values, pair.life.observation)):
            own = {pair.trait.codes[each.code]: each.probability for each in readings if each.state == level}
            if set(own) == {NOTHING}:
                continue
            for state in pair.living:
                terms: dict[str, list[Array]] = {}
                for capture in (each for each in captures if each.state == state):
                    code = pair.life.codes[capture.code]
                    for shown, chance in own.items() if code != NOTHING else [(NOTHING, 1.0)]:
                        terms.setdefault(_joined(shown, code), []).append(times(capture.probability, chance))
                rows[pair.name(level, state)] = {code: total(each) for code, each in terms.items()}
        return rows


@dataclass(frozen=True)
class _Release(ComposedFunction):
    pair: _Pair

    @property
    def parts(self) -> tuple[Function | None, ...]:
        return self.pair.life.release, self.pair.trait.release

    def __call__(self, **values: Any) -> dict:
        pair = self.pair
        lives = pair.at_each_level(lambda own: _initial_probs(pair.life, own), values, pair.life.release)
        rows: dict[str, dict[str, Array]] = {}
        for shown, levels in _initial_probs(pair.trait, values).items():
            for level, share in levels.items():
                for code, states in lives[level].items():
                    row = rows.setdefault(_joined(pair.trait.codes[shown], pair.life.codes[code]), {})
                    row |= {pair.name(level, state): times(share, each) for state, each in states.items()}
        return rows


def _initial_probs(process: Process, values: Values) -> dict[int, dict[int, Array]]:
    """With those of any code that names its state, or that only one state could show."""
    living = [name for name in process.states if name != DEAD]
    found = process.initial_probs(values)
    for index, code in enumerate(process.codes[1:], 1):
        if index not in found and (code in living or len(living) == 1):
            found[index] = {process.states.index(code if code in living else living[0]): 1.0}
    return found


@dataclass(frozen=True)
class _StateGivenOccasion:
    """The initial probabilities where first captures are modelled. Each code's states share its probability."""

    pair: _Pair

    def __call__(self, first_state: Values) -> dict:
        pair = self.pair
        if len(pair.life.codes) == 2:
            return {pair.life.codes[1]: first_state}
        rows: dict[str, dict[str, Array]] = {}
        for each in (each for each in pair.life.emissions({}) if each.code):
            own = {name: first_state[name] for name in (pair.name(level, each.state) for level in pair.levels)}
            rows[pair.life.codes[each.code]] = {name: share / total(own.values()) for name, share in own.items()}
        return rows


@dataclass(frozen=True)
class _FirstCapture(ComposedFunction):
    pair: _Pair
    chances: Function  # the life's

    @property
    def parts(self) -> tuple[Function | None, ...]:
        return self.chances, self.pair.trait.release

    def __call__(self, **values: Any) -> dict[str, Array]:
        pair = self.pair
        chances = self.chances
        [shares] = pair.trait.initial_probs(values).values()
        return {
            pair.name(level, pair.life.states.index(state)): shares[level] * chance
            for level, own in enumerate(pair.at_each_level(lambda own: call(chances, own), values, chances))
            for state, chance in own.items()
            if level in shares
        }
