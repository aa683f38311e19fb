"""Which table of values feeds which argument of a process's functions."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxtag.design.links import Array, Transform, namespace
from jaxtag.likelihoods.complements import WithComplement, plain
from jaxtag.likelihoods.process import Process
from jaxtag.likelihoods.recovery import is_recovery
from jaxtag.likelihoods.values import ByLevel, Values, Variables, arguments

# Values that the engine gives a process, beside its parameters.
INTERVAL = "interval"
GROUP = "`group"
FIRST_STATE = "first_state"


class Slot(NamedTuple):
    """One table of values, and the parameters that take them."""

    names: tuple[str, ...]
    transform: Transform
    components: int = 1
    variables: Variables = ()  # those that it has a value for each level of
    on_occasion: bool = False
    over_time: bool = False
    at_release: bool = False  # whether the initial probabilities depend on it
    with_complements: bool = False  # whether its components are followed by 1 less each

    def named(self, components: Sequence[Array]) -> dict[str, Any]:
        """Its components, in a list or along the first axis of an array, as a process takes them."""
        if len(components) == 2 * self.components:
            pairs = zip(components[: self.components], components[self.components :], strict=True)
            components = [WithComplement(value=value, complement=complement) for value, complement in pairs]
        return dict.fromkeys(self.names, ByLevel(self.variables, components) if self.variables else components[0])

    @property
    def idle(self) -> float:
        """A value that is valid for each of its components."""
        return 1 / max(2, self.transform.group)


class Wiring(NamedTuple):
    """The part of a likelihood that a compiled program is specialised to: a process, and the tables that it takes."""

    process: Process
    slots: tuple[Slot, ...]

    @property
    def can_leave_range(self) -> bool:
        """Whether some link lets a value pass its limits."""
        return any(slot.transform.can_leave_range for slot in self.slots)

    @property
    def has_open_limits(self) -> bool:
        """Whether some coefficients give no valid probabilities: through a link, or a negative never-seen cell."""
        first = self.process.first_capture
        return self.can_leave_range or is_recovery(self.process) or (first is not None and first.relative)

    @property
    def has_first_state(self) -> bool:
        """Whether the last slot holds the probability of each state, given the occasion of first capture."""
        return FIRST_STATE in self.slots[-1].names

    @property
    def before_marking(self) -> list[bool]:
        """Which slots the first captures depend on."""
        first = self.process.first_capture
        if first is None:
            return [False] * len(self.slots)
        return [
            FIRST_STATE not in slot.names and (taken or bool({first.unseen, GROUP} & {*slot.names}))
            for slot, taken in zip(self.slots, self.taken_by(first.chances, first.within_session), strict=True)
        ]

    def with_complements(self) -> "Wiring":
        """The same, for a likelihood that stays right where a probability rounds to 1. A search never goes so far."""
        slots = (slot._replace(with_complements=slot.transform.has_complement) for slot in self.slots)
        return self._replace(slots=tuple(slots))

    def name_by_occasion(self, values: Sequence[Any], situations: Sequence[Any]) -> dict[str, Any]:
        """What `FirstCapture.chances` takes, from tables [situations, components, ...] and rows [occasions, kinds]."""
        named: dict[str, Any] = {}
        for slot, table, index in zip(self.slots, values, situations, strict=True):
            if index is not None and slot.over_time:
                named |= dict.fromkeys(slot.names, table[index[0]].swapaxes(0, 1))
            elif index is not None:
                named |= slot.named([table[index, each] for each in range(table.shape[1])])
        return named

    def name(self, components: Sequence[Sequence[Array] | None]) -> dict[str, Any]:
        """Each slot's components, where it has them, under the names that the process knows."""
        named: dict[str, Any] = {}
        for slot, own in zip(self.slots, components, strict=True):
            named |= {} if own is None else slot.named(own)
        return named

    def for_release(self, values: Values, is_release: Array = None) -> dict[str, Any]:
        """What the initial probabilities take. A value is idle if they do not depend on it, or if not `is_release`."""
        named: dict[str, Any] = {}
        for slot in self.slots:
            own = plain(values.get(slot.names[0]))
            if own is None or not slot.at_release:
                named |= slot.named([slot.idle] * slot.components)
                continue
            components = list(own.values()) if slot.variables else [own]
            if is_release is not None:
                components = [namespace(is_release, each).where(is_release, each, slot.idle) for each in components]
            named |= slot.named(components)
        return named

    def taken_by(self, *functions: Callable[..., Any] | None) -> list[bool]:
        """Which slots the functions of the process take."""
        wanted = [arguments(function) for function in functions if function is not None]
        return [any(names is None or names.keys() & slot.names for names in wanted) for slot in self.slots]
