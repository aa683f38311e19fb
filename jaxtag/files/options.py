"""The options of one call to `read`, and those that a file written by jaxtag carries with it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxtag import limits
from jaxtag.data.histories import Histories
from jaxtag.data.kinds import Kinds
from jaxtag.data.labels import key
from jaxtag.data.nests import Nests
from jaxtag.data.origin import Origin
from jaxtag.data.recoveries import Recoveries, are_plain
from jaxtag.data.remarks import Remarks

STAMP = "jaxtag {"
EPOCH = np.datetime64("1899-12-30")  # from which a spreadsheet usually counts its dates


@dataclass
class Options:
    """The arguments of `read`, and notes on what reading has skipped or assumed."""

    groups: Any = None
    covariates: list[str] | None = None
    begin_time: Any = None
    intervals: Any = None
    initial_age: Any = None
    layout: str | None = None
    columns: Mapping[str, Any] = field(default_factory=dict)
    sheet: str | int | None = None
    encoding: str | None = None
    decimal: str | None = None
    season: Any = None
    periods: Any = None
    day_first: bool | None = None
    events: Mapping[str, str] | None = None
    step: Any = None
    counts: bool | None = None
    by_visit: list[str] | None = None
    released: Any = None
    kind: str | None = None
    stratum: str | None = None
    # What the file says of itself.
    days: int = 0  # of a nesting season
    epoch: np.datetime64 = EPOCH
    recoveries: bool = False  # whether histories were written from recovery matrices
    kinds: Kinds | None = None
    frequency_columns: list[str] | None = None  # one for each group, where their headers are not the groups' labels
    levels: dict[str, list[str] | None] = field(default_factory=dict)  # factors that the file declares
    # The parts of Remarks.
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    unusable: dict[str, str] = field(default_factory=dict)
    on_use: dict[str, str] = field(default_factory=dict)
    maybe_counts: bool = False
    changing: list[str] = field(default_factory=list)

    def remarks(self) -> Remarks:
        """What the reading has found so far."""
        said = tuple(self.notes), tuple(self.warnings)
        return Remarks(*said, self.unusable, self.on_use, {}, self.maybe_counts, tuple(self.changing))

    def is_covariate(self, name: str) -> bool:
        """Whether the user, or the file's own settings, have said that a column is a covariate."""
        ages = [self.initial_age] if isinstance(self.initial_age, str) else []
        stated = [*(self.covariates or ()), *ages, *self.levels]
        return self.is_group(name) or (bool(key(name)) and key(name) in map(key, stated))

    def is_group(self, name: str) -> bool:
        """Whether the user has named a column in `groups`."""
        groups = self.groups if isinstance(self.groups, Mapping | list | tuple) else [self.groups]
        return bool(key(name)) and key(name) in map(key, groups)

    def for_histories(self, **defaults: Any) -> dict[str, Any]:
        """The arguments that every form passes on, with the form's own defaults for those not given."""
        given = {name: getattr(self, name) for name in ("begin_time", "intervals", "initial_age", "layout")}
        return {name: defaults.get(name) if value is None else value for name, value in given.items()}

    def calendar(self, origin: Origin) -> str | None:
        """The option by which the user cuts dates into occasions."""
        stated = [name for name in ("season", "periods", "step") if getattr(self, name) is not None]
        if len(stated) > 1:
            raise origin.error(f"{stated[0]} and {stated[1]} both define the occasions. Give one of them.")
        return stated[0] if stated else None

    def warn(self, origin: Origin, message: str) -> None:
        """Note an assumption that could change an estimate."""
        self.notes.append(message[0].upper() + message[1:])
        self.warnings.append(f"{origin.source}: {message}")

    def set_aside(self, name: str, error: str, origin: Origin) -> None:
        """Leave out a faulty column. The error is raised if a model asks for the column."""
        self.unusable[name] = error
        why = " ".join(error.removeprefix(f"{origin.source}: ").split("\n")[:2]).replace("   ", " See ")
        self.notes.append(f"Left out the column '{name}', because {why}")

    def forbid(self, origin: Origin, form: str, *names: str) -> None:
        """Refuse options that mean nothing for this form of data."""
        for name in names:
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Mapping) and not value):
                raise origin.error(f"the option {name} does not apply to {form}. Leave it out.")

    def adopt(self, stamp: str, origin: Origin) -> dict[str, Any]:
        """Take from a file's stamp what the caller has not given, and return all of it."""
        try:
            stored = json.loads(stamp[len(STAMP) - 1 :])
            levels = dict(stored.get("levels", {}))
            lists = [stored.get("covariates", []), stored.get("changing", []), *stored.get("groups", {}).values()]
            lists += [each for each in levels.values() if each is not None]
            valid = all(isinstance(each, list) and all(isinstance(text, str) for text in each) for each in lists)
            valid = valid and stored.get("days", 0) in range(limits.MAX_OCCASIONS + 1)
            self.kinds = Kinds.from_record(stored["kinds"]) if "kinds" in stored else None
        except (ValueError, TypeError, AttributeError, RecursionError):
            valid = False
        if not valid:
            raise origin.error(f"the settings that start with '{STAMP}' are damaged. Delete them, and give options.")
        self.levels, self.days = levels, int(stored.get("days", 0))
        self.changing = stored.get("changing", [])
        self.recoveries = stored.get("form") == "recoveries"
        for name in ("begin_time", "intervals", "layout"):
            if getattr(self, name) is None:
                setattr(self, name, stored.get(name))
        return stored


def settings_of(data: Histories) -> dict[str, Any]:
    """What a stamp must say of data, besides their covariates, for them to read back equal."""
    days = data.codes.shape[1] // 2
    settings = {
        "begin_time": None if data.begin_time == 1 else data.begin_time,
        "intervals": None if data.intervals is None else data.intervals.tolist(),
        "layout": None if isinstance(data, Nests) else data.layout,
        "days": days if isinstance(data, Nests) and data.visits.last_checked.max() <= days else None,
        # One file cannot hold two matrices for a group, so such recoveries are written as histories.
        "form": "recoveries" if isinstance(data, Recoveries) and not are_plain(data) else None,
        "kinds": data.kinds and data.kinds.as_record(),
        "changing": list(data.remarks.changing) or None,
    }
    return {name: value for name, value in settings.items() if value is not None}


def make_stamp(settings: Mapping[str, Any]) -> str:
    """Settings as one line that is safe in a .inp comment and in a header cell."""
    text = json.dumps(settings).replace("/", "\\/").replace(";", "\\u003b")
    return STAMP + text[1:]
