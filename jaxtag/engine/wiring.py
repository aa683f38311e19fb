"""Which table of values feeds which argument of a process's functions."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from jaxtag.design.links import Transform
from jaxtag.likelihoods.process import Process, arguments
from jaxtag.likelihoods.recovery import is_recovery

# Values that the engine gives a process, beside its parameters.
INTERVAL = "interval"
GROUP = "`group"
FIRST_STATE = "first_state"


class Slot(NamedTuple):
    """One table of values, and the parameters that take them."""

    names: tuple[str, ...]
    keys: tuple[Hashable, ...] | None  # of its components, if it has a value for each level of some variables
    transform: Transform
    on_occasion: bool
    over_time: bool = False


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
    def before_marking(self) -> list[bool]:
        """Which slots the first captures depend on."""
        first = self.process.first_capture
        if first is None:
            return [False] * len(self.slots)
        return [
            FIRST_STATE not in slot.names and (taken or bool({first.unseen, GROUP} & {*slot.names}))
            for slot, taken in zip(self.slots, self.taken_by(first.chances), strict=True)
        ]

    def name_by_occasion(self, values: Sequence[Any], situations: Sequence[Any]) -> dict[str, Any]:
        """What `FirstCapture.chances` takes, from tables [situations, components, ...] and rows [occasions, kinds]."""
        named: dict[str, Any] = {}
        for slot, table, index in zip(self.slots, values, situations, strict=True):
            if index is not None and slot.over_time:
                named |= dict.fromkeys(slot.names, table[index[0]].swapaxes(0, 1))
            elif index is not None:
                columns = [table[index, each] for each in range(table.shape[1])]
                own = columns[0] if slot.keys is None else dict(zip(slot.keys, columns, strict=True))
                named |= dict.fromkeys(slot.names, own)
        return named

    def name(self, components: Sequence[Sequence[Any] | None]) -> dict[str, Any]:
        """Each slot's arrays, one for each component, under the names that the process knows."""
        return {
            name: arrays[0] if slot.keys is None else dict(zip(slot.keys, arrays, strict=True))
            for slot, arrays in zip(self.slots, components, strict=True)
            if arrays is not None
            for name in slot.names
        }

    def taken_by(self, *functions: Callable[..., Any] | None) -> list[bool]:
        """Which slots the functions of the process take."""
        wanted = [arguments(function) for function in functions if function is not None]
        return [any(names is None or names.keys() & slot.names for names in wanted) for slot in self.slots]
