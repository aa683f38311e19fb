"""Sessions of closed captures, between which animals die and move (Pollock 1982; Kendall et al. 1997).

Whether an animal has been caught in this session decides between p and c, so the states keep track of it. The
likelihood is then each session's closed one, times an open model of the sessions with p* in place of p.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from jaxtag.design.links import Array
from jaxtag.likelihoods.first_capture import recurrence
from jaxtag.likelihoods.process import DEAD, FirstCapture, Process
from jaxtag.likelihoods.values import ByLevel

_STAGES = _NOT_YET, _CAUGHT, _EARLIER = "not yet caught", "caught", "caught earlier"
_HERE = ""
_AWAY = "away"

ByPlace = Mapping[str, Array]


def _state(place: str, stage: str) -> str:
    return f"{place}, {stage}" if place else stage


def _transitions(S: ByPlace, moves: Mapping[str, ByPlace], p: ByPlace, c: ByPlace, interval: Array) -> dict:
    """A place that has no `p` is one state, in which no animal is caught."""
    between = 1.0 * (interval > 0)
    within = 1 - between
    rows = {}
    for origin, shares in moves.items():
        for stage in _STAGES if origin in p else [None]:
            row = {}
            for place, share in shares.items():
                arrives = between * S[origin] * share + (within if place == origin and stage in (_NOT_YET, None) else 0)
                if place in p:
                    row[_state(place, _NOT_YET)] = arrives * (1 - p[place])
                    row[_state(place, _CAUGHT)] = arrives * p[place]
                else:
                    row[place] = arrives
            if stage in (_CAUGHT, _EARLIER):
                row[_state(origin, _CAUGHT)] += within * c[origin]
                row[_state(origin, _EARLIER)] = within * (1 - c[origin])
            rows[origin if stage is None else _state(origin, stage)] = row | {DEAD: between * (1 - S[origin])}
    return rows


def _with_emigration(S: Array, GammaDoublePrime: Array, GammaPrime: Array, p: Array, c: Array, interval: Array) -> dict:
    moves = {place: {_HERE: 1 - away, _AWAY: away} for place, away in ((_HERE, GammaDoublePrime), (_AWAY, GammaPrime))}
    return _transitions({_HERE: S, _AWAY: S}, moves, {_HERE: p}, {_HERE: c}, interval)


def _with_no_movement(Phi: Array, p: Array, c: Array, interval: Array) -> dict:
    return _transitions({_HERE: Phi}, {_HERE: {_HERE: 1.0}}, {_HERE: p}, {_HERE: c}, interval)


def _with_strata(S: ByLevel, Psi: ByLevel, p: ByLevel, c: ByLevel, interval: Array) -> dict:
    moves = {origin: {place: Psi[origin, place] for place in S} for origin in S}
    return _transitions(S, moves, p, c, interval)  # type: ignore[arg-type]


@dataclass(frozen=True)
class _Shown:
    codes: tuple[tuple[str, str], ...]  # of each place

    def __call__(self) -> dict:
        return {_state(place, _CAUGHT): {code: 1.0} for place, code in self.codes}


def first_in_session(p: Array, interval: Array) -> dict[str, Array]:
    """The chance of a first capture on each occasion, for an animal that is there when its session opens."""
    between = 1.0 * (interval > 0)
    return {_CAUGHT: recurrence(1.0, (1 - between) * (1 - p[:-1]), between) * p}


def _first_in_stratum(p: ByLevel, interval: Array, marked_in: Array) -> dict[str, Array]:
    return {
        _state(str(place), _CAUGHT): (marked_in[:1] == index) * first_in_session(own, interval)[_CAUGHT]
        for index, (place, own) in enumerate(p.items())
    }


def robust_process(full: bool) -> Process:
    """With temporary emigration; and with each session's animals never seen, or conditional on capture."""
    return Process(
        states=[*_STAGES, _AWAY, DEAD],
        codes=["1"],
        transition=_with_emigration,
        emission=_Shown(((_HERE, "1"),)),
        first_capture=FirstCapture(first_in_session, unseen="f0" if full else None),
        sessions=True,
    )


def robust_strata_process(strata: Sequence[str]) -> Process:
    """An animal stays in one stratum within a session, and survivors move between sessions."""
    return Process(
        states=[*(_state(place, stage) for place in strata for stage in _STAGES), DEAD],
        codes=strata,
        transition=_with_strata,
        emission=_Shown(tuple((place, place) for place in strata)),
        first_capture=FirstCapture(_first_in_stratum),
        sessions=True,
    )


def resident_process(first_capture: FirstCapture) -> Process:
    """With no movement, for a model of recruitment. Its first captures must be in the state "caught"."""
    return Process(
        states=[*_STAGES, DEAD],
        codes=["1"],
        transition=_with_no_movement,
        emission=_Shown(((_HERE, "1"),)),
        first_capture=first_capture,
        sessions=True,
    )
