"""Strata as a trait: movement between them, with or without memory, and captures that may leave them in doubt."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from jaxtag.likelihoods.combination import combine
from jaxtag.likelihoods.matrices import Matrices
from jaxtag.likelihoods.process import NOTHING, Process
from jaxtag.likelihoods.values import ByLevel

STRATUM = "stratum"
PREVIOUS = "previous"
NO_PREVIOUS = "none"
# Past this many strata the movement is one matrix, since a program with a term for each move is slow to compile.
_FEW_STRATA = 7


def _movement(Psi: ByLevel) -> dict | Matrices:
    _, strata = Psi.variables[-1]
    if len(strata) > _FEW_STRATA:
        return Matrices({NOTHING: Psi.array})
    return {origin: {destination: Psi[origin, destination] for destination in strata} for origin in strata}


def _remembering(previous: Any, stratum: Any) -> str:
    return f"{stratum}, new" if previous == NO_PREVIOUS else f"{stratum} after {previous}"


def _movement_with_memory(Psi: ByLevel) -> dict:
    """A chain of the second order is one of the first on pairs of strata (Brownie et al. 1993)."""
    rows: dict[str, dict] = {}
    moves: dict[Any, Any] = dict(Psi)
    for (previous, origin, destination), probability in moves.items():
        rows.setdefault(_remembering(previous, origin), {})[_remembering(origin, destination)] = probability
    return rows


@dataclass(frozen=True)
class _States:
    """The functions of a trait whose states each have a stratum. An animal is marked in one of the first few."""

    strata: tuple[tuple[str, str], ...]  # each state, with its stratum
    unknown: str | None

    def shown(self) -> dict:
        return {state: {stratum: 1.0} for state, stratum in self.strata}

    def sometimes_shown(self, Delta: ByLevel) -> dict:
        return {state: {stratum: Delta[stratum], self.unknown: 1 - Delta[stratum]} for state, stratum in self.strata}

    def at_marking(self) -> dict:
        return {stratum: {state: 1.0} for state, stratum in reversed(self.strata)}

    def initial(self, pi: ByLevel) -> dict:
        return {state: pi[stratum] for state, stratum in self.strata[: len(pi)]}


@dataclass(frozen=True)
class _Method:
    """One of those functions. Unlike a bound method it equals that of an equal trait, so the two share programs."""

    states: _States
    name: str

    @property
    def __wrapped__(self) -> Any:
        return getattr(self.states, self.name)

    def __call__(self, **values: Any) -> dict:
        return self.__wrapped__(**values)


def with_strata(
    life: Process, strata: Sequence[str], *, memory: bool = False, unknown: str | None = None, in_returns: bool = False
) -> Process:
    """Survivors move by `Psi`, and any parameter of the life may be by `stratum`.

    Args:
        memory: Whether `Psi` is by the `previous` stratum too.
        unknown: The code of a capture that does not show the stratum, which happens with 1 - `Delta`. The stratum at
            first capture then has the probabilities `pi` (Pradel 2005).
        in_returns: Whether the report of a death shows the stratum in which its interval began.
    """
    pairs = [(each, each) for each in strata]
    if memory:
        pairs = [(_remembering(previous, each), each) for previous in (NO_PREVIOUS, *strata) for each in strata]
    states = _States(strata=tuple(pairs), unknown=unknown)
    names = [state for state, _ in pairs]
    trait = Process(
        states=names,
        codes=strata if unknown is None else [*strata, unknown],
        transition=_movement_with_memory if memory else _movement,
        emission=_Method(states, "shown" if unknown is None else "sometimes_shown"),
        initial=None if unknown is None else _Method(states, "initial"),
        release=_Method(states, "at_marking") if memory and unknown is None else None,
    )
    returns = Process(states=names, codes=strata, emission=_Method(states, "shown")) if in_returns else None
    return combine(life, trait, {STRATUM: [stratum for _, stratum in pairs]}, returns=returns)
