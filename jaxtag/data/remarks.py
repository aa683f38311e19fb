"""What a reader had to say of a file. It stays with the data, so that it can be said again beside each result."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

FOLLOWED = "(followed)"  # the key in `on_use` for a model in which every animal's fate is known


@dataclass(frozen=True)
class Remarks:
    """The findings of one reading."""

    notes: tuple[str, ...] = ()  # everything that was skipped or assumed, for the summary
    warnings: tuple[str, ...] = ()  # those of the notes that could change an estimate, with the file's name
    unusable: Mapping[str, str] = field(default_factory=dict)  # columns left out, with the error if a model names one
    on_use: Mapping[str, str] = field(default_factory=dict)  # variables in lower case, with the warning if one is used
    call: Mapping[str, Any] = field(default_factory=dict)  # the arguments of `read`, if JSON can hold them all
    maybe_counts: bool = False  # the digits of a wide table, which may be strata or may count sightings
    changing: tuple[str, ...] = ()  # factors that differ between an animal's records, and so make no populations

    def as_record(self) -> dict[str, Any]:
        """Those that say something, as values that JSON can hold."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return {name: list(value) if isinstance(value, tuple) else value for name, value in values.items() if value}


def from_record(record: Mapping[str, Any]) -> Remarks:
    """The inverse of `as_record`. Raises ValueError or TypeError if the record is damaged."""
    lists = [record.get("notes", []), record.get("warnings", []), record.get("changing", [])]
    unusable, on_use = dict(record.get("unusable", {})), dict(record.get("on_use", {}))
    call = dict(record.get("call", {}))
    texts = [*lists[0], *lists[1], *lists[2], *unusable, *unusable.values(), *on_use, *on_use.values()]
    if not all(isinstance(name, str) and name.isidentifier() for name in call):
        raise ValueError("bad remarks")
    if not all(isinstance(each, list) for each in lists) or not all(isinstance(each, str) for each in texts):
        raise ValueError("bad remarks")
    notes, warnings, changing = map(tuple, lists)
    return Remarks(notes, warnings, unusable, on_use, call, bool(record.get("maybe_counts")), changing)
