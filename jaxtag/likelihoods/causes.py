"""Causes of death: each death is of one kind, which its report shows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from jaxtag.design.links import Array
from jaxtag.likelihoods.arrays import times, total
from jaxtag.likelihoods.process import DEAD, NOTHING, Function, Process
from jaxtag.likelihoods.recovery import Rates, is_recovery, rates_of, recovery_process
from jaxtag.likelihoods.values import ByLevel, ComposedFunction, Values, call


def with_causes(life: Process, variable: str, kinds: Sequence[str]) -> Process:
    """A death is of each kind with the probability `share`, and the chance that it is reported may be by `variable`.

    In Brownie's model there is no `share`, since the recovery rate of each kind includes it.
    """
    if is_recovery(life):
        return recovery_process(_Rates(rates=rates_of(life), variable=variable, kinds=len(kinds)), tuple(kinds))
    return replace(life, transition=_Transition(life=life, variable=variable, kinds=tuple(kinds)), reports=kinds)


def _of_kind(values: Values, variable: str, position: int) -> dict[str, Any]:
    return {name: each.at(variable, position) if isinstance(each, ByLevel) else each for name, each in values.items()}


def _share(share: Array = 1.0) -> Array:
    return share


@dataclass(frozen=True)
class _Rates(ComposedFunction):
    rates: Rates
    variable: str
    kinds: int

    @property
    def parts(self) -> tuple[Function, ...]:
        return self.rates, _share

    def __call__(self, **values: Any) -> tuple[Array, ...]:
        returns = []
        for position in range(self.kinds):
            own = _of_kind(values, self.variable, position)
            S, f = call(self.rates, own)
            returns.append(times(call(_share, own), f))
        return S, *returns


@dataclass(frozen=True)
class _Transition(ComposedFunction):
    life: Process
    variable: str
    kinds: tuple[str, ...]

    @property
    def parts(self) -> tuple[Function, ...]:
        return self.life.transition, _share

    def __call__(self, **values: Any) -> dict:
        states = self.life.states
        terms: dict[str, dict[tuple[str, str], list[Array]]] = {}
        for position, kind in enumerate(self.kinds):
            own = _of_kind(values, self.variable, position)
            for each in self.life.transitions(own):
                row = terms.setdefault(states[each.origin], {})
                destination = states[each.destination]
                if destination == DEAD and each.origin != each.destination:
                    outcome = (DEAD, kind if each.report else NOTHING)
                    row.setdefault(outcome, []).append(times(call(_share, own), each.probability))
                else:
                    row[destination, NOTHING] = [each.probability]
        return {origin: {outcome: total(each) for outcome, each in row.items()} for origin, row in terms.items()}
