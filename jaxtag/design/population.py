"""The marked animals of a study as formulas see them: which variables exist, and their values."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxtag.data import Encounters, Histories
from jaxtag.data.labels import time_column
from jaxtag.data.nests import AGE_ON_DAY_1, NEST_AGE
from jaxtag.design.follow_up import Following, FollowUp, observed_follow_up, planned_follow_up
from jaxtag.design.occasion_groups import matching_columns, values_by_group
from jaxtag.design.parameters import Parameter
from jaxtag.errors import JaxtagError, suggest

Kind = Literal["occasion", "session", "cohort", "age", "caught", "covariate", "varying"]
_BUILT_IN: dict[str, Kind] = {
    "time": "occasion",
    "Time": "occasion",
    "cohort": "cohort",
    "Cohort": "cohort",
    "age": "age",
    "Age": "age",
    "tagAge": "age",
    "caught": "caught",
}
_OF_SESSIONS: dict[str, Kind] = {"session": "session", "Session": "session"}
_VARYING = re.compile(r"(.*?[^\d.])(\d+(?:\.\d+)?)")


def as_times(column: pd.Series) -> pd.Series:
    """Times or ages that a user gave, rounded as the occasions are; NaN for any that is not a number."""
    return pd.to_numeric(column.astype(object), errors="coerce").astype(float).round(9)


def time_label(time: float) -> str:
    """An occasion's label as users write it: 2003, or 2003.5."""
    return f"{time:.9f}".rstrip("0").rstrip(".")


@dataclass(frozen=True, eq=False)
class Population:
    """A data set with one reading of its histories.

    Step t runs from occasion t through the interval that it opens to the capture on occasion t + 1, if there is one.
    """

    data: Histories
    layout: str
    occasions: pd.DataFrame | None = None  # covariates indexed by time
    recaptures: bool = True  # whether an animal can be caught after its first release
    inputs: Mapping[str, np.ndarray] = field(default_factory=dict)  # known values that the family needs for each row
    sessions: bool = False  # whether intervals of 0 join occasions into sessions
    counts_visits: bool = False  # whether `time` counts the occasions within a session
    groups: tuple[str, ...] = ()  # the columns that part the animals into populations, each with its own abundance
    following: Following | None = None  # where fates are known
    began: float | None = None  # the time from which Cohort counts, if other data began before these

    def as_seen_by(self, parameter: Parameter) -> "Population":
        """With `time` as it labels this parameter."""
        counts_visits = self.sessions and parameter.at == "occasion"
        return self if counts_visits == self.counts_visits else replace(self, counts_visits=counts_visits)

    def of(self, data: Histories, inputs: Mapping[str, np.ndarray]) -> "Population":
        """Other animals in the same study."""
        return replace(self, data=data, inputs=inputs)

    @cached_property
    def encounters(self) -> Encounters:
        return self.data.encounters(self.layout)

    @cached_property
    def follow_up(self) -> FollowUp | None:
        """When each animal was at risk and when it was checked, where fates are known."""
        if self.following is None:
            return None
        seen = observed_follow_up(self.data, self.encounters)
        return planned_follow_up(self.data, seen, self.following.visit_every) if self.following.as_planned else seen

    @property
    def steps(self) -> int:
        return len(self.encounters.intervals)

    @cached_property
    def times(self) -> np.ndarray:
        """The value of `time` on each occasion."""
        return self.visit + 1.0 if self.counts_visits else self.encounters.times

    @cached_property
    def session(self) -> np.ndarray:
        """The session of each occasion, from 0. A study that has no sessions is one."""
        return np.append(0, np.cumsum(self.encounters.intervals > 0)) * self.sessions

    @cached_property
    def visit(self) -> np.ndarray:
        """The place of each occasion within its session, from 0."""
        return np.arange(len(self.session)) - np.searchsorted(self.session, self.session)

    def origin(self, parameter: Parameter) -> float:
        """The time from which a parameter's Time counts."""
        times = np.unique(self.times)
        return times[min(parameter.first_occasion, len(times) - 1)]

    def has_variable(self, name: str) -> bool:
        """Whether a formula's name already has a meaning."""
        return name in self._variables

    def resolve(self, name: str, others: Sequence[str] = (), hint: str = "") -> tuple[Kind, str]:
        """What kind of variable a formula's name is, and how the data spell it.

        The error for an unknown name gives the `hint`, or else offers the known names and some `others`.
        """
        known = self._variables
        alike = [each for each in known if each.lower() == name.lower() and each not in _BUILT_IN]
        spelled = name if name in known else alike[0] if len(alike) == 1 else None
        if spelled is None or known[spelled] == "varying":
            self._refuse_unread(name, exists=spelled is not None)
        if spelled == "caught" and self.following is not None:
            raise JaxtagError("'caught' describes recaptures, and animals that are followed have none. Leave it out.")
        if spelled is None:
            quoted = [each if each.replace(".", "_").isidentifier() else f"`{each}`" for each in known]
            remedy = hint or suggest(name, [*others, *quoted])
            raise JaxtagError(f"there is no variable '{name}' in {self.data.source}. {remedy}")
        if spelled in self._occasion_columns and spelled in self.data.covariates:
            raise JaxtagError(f"'{name}' is a column both of {self.data.source} and of occasions. Rename one.")
        if known[spelled] == "covariate" and len(varying := self._varying.get(spelled, {})) > 1:
            raise JaxtagError(
                f"{self.data.source} has a column '{spelled}', and also columns such as '{min(varying.values())}' that "
                "make it vary in time. Rename one or the other."
            )
        return known[spelled], spelled

    def _refuse_unread(self, name: str, exists: bool) -> None:
        """Refuse a column that the reader set aside, and numbered columns of which none has an occasion's time."""
        pattern = re.compile(rf"{re.escape(name)}(?:[._]?\d+(?:\.\d+)?)?", re.IGNORECASE)
        for column, error in self.data.remarks.unusable.items():
            if pattern.fullmatch(column):
                raise JaxtagError(error)
        if not exists and len(numbered := list(filter(pattern.fullmatch, self.data.covariates.columns))) > 1:
            raise JaxtagError(
                f"{self.data.source} has columns such as '{numbered[0]}', but their numbers are not the times of the "
                f"occasions, which start at {time_label(self.data.begin_time)}. Give begin_time, or if the columns "
                f'count the visits, read the data with by_visit=["{name}"].'
            )

    @cached_property
    def occasion_groups(self) -> dict[str, str]:
        """The columns of `occasions` that say which animals a row is for, each with the data's column."""
        return matching_columns(self.occasions, self.data.covariates, self.sessions)

    @property
    def _occasion_columns(self) -> list[str]:
        keys = [*self.occasion_groups, *(_OF_SESSIONS if self.sessions else ())]
        return [] if self.occasions is None else [name for name in self.occasions if name not in keys]

    def groups_for(self, name: str) -> list[str]:
        """The covariates of the animals by which a column of `occasions` differs."""
        return list(self.occasion_groups.values()) if self.resolve(name)[1] in self._occasion_columns else []

    @cached_property
    def _variables(self) -> dict[str, Kind]:
        known: dict[str, Kind] = dict.fromkeys(self._varying, "varying")
        known.update(dict.fromkeys(self.data.covariates.columns, "covariate"))
        known.update(dict.fromkeys(self._occasion_columns, "occasion"))
        if AGE_ON_DAY_1 in self.data.covariates:
            known.setdefault(NEST_AGE, "age")
        return known | _BUILT_IN | (_OF_SESSIONS if self.sessions else {})

    @cached_property
    def _varying(self) -> dict[str, dict[int, str]]:
        """For columns such as mass2003: the stem, and its column on each occasion."""
        occasion_of = {time_label(time): index for index, time in enumerate(self.encounters.times)}
        stems: dict[str, dict[int, str]] = {}
        for column in self.data.covariates.columns:
            for label, occasion in occasion_of.items() if _VARYING.fullmatch(column) else ():
                stem = column.removesuffix(label)
                if stem != column and not stem[-1:].isdigit() and not re.search(r"\d\.$", stem):
                    for name in {stem, stem.rstrip("._")}:
                        stems.setdefault(name, {})[occasion] = column
        return stems

    def columns(self, name: str) -> list[str]:
        """The columns of the data that hold a variable."""
        kind, spelled = self.resolve(name)
        return [spelled] if kind == "covariate" else list(self._varying[spelled].values()) if kind == "varying" else []

    def occasions_of(self, name: str) -> list[int]:
        """The occasion of each of the `columns` of a covariate that varies in time."""
        return list(self._varying[self.resolve(name)[1]])

    def values(self, name: str, animal: np.ndarray, occasion: np.ndarray, origin: float) -> Any:
        """A variable for rows of the data on given occasions; `origin` is the time from which Time counts."""
        kind, spelled = self.resolve(name)
        times = self.encounters.times
        if kind == "covariate":
            return self.data.covariates[spelled].array.take(animal)
        if kind == "varying":
            return self._varying_values(spelled, animal, occasion)
        if kind == "occasion" and name not in _BUILT_IN:
            groups = {own: self.data.covariates[own].array.take(animal) for own in self.groups_for(name)}
            return self.occasion_values(spelled, occasion, groups)
        if spelled == NEST_AGE:
            return np.round(self.data.covariates[AGE_ON_DAY_1].to_numpy()[animal] + times[occasion] - times[0], 7)
        if name in ("time", "session", "cohort"):
            levels, codes = np.unique(self.times if name == "time" else times, return_inverse=True)
            return pd.Categorical.from_codes(
                codes[self.encounters.first[animal] if name == "cohort" else occasion], levels
            )
        if name in ("Time", "Session"):
            return np.round(self.times[occasion] - origin if name == "Time" else times[occasion] - times[0], 9)
        released = times[self.encounters.first[animal]]
        if name == "Cohort":
            return np.round(released - (times[0] if self.began is None else self.began), 9)
        age = np.round(times[occasion] - released + (0 if name == "tagAge" else self.data.initial_age[animal]), 7)
        return pd.Categorical(age) if name == "age" else age

    def occasion_values(self, name: str, occasion: np.ndarray, covariates: Mapping[str, Any]) -> Any:
        """A column of `occasions`, for animals with the given values of the covariates in `occasion_groups`."""
        assert self.occasions is not None
        groups = {column: covariates[own] for column, own in self.occasion_groups.items()}
        if self.sessions and "session" in self.occasions:
            # Then `time` counts the occasions within a session, and an interval takes the last of them.
            table, groups["session"] = self.occasions, self.encounters.times[occasion]
            return values_by_group(table, name, self.visit[occasion] + 1.0, groups)
        if groups:
            return values_by_group(self.occasions, name, self.encounters.times[occasion], groups)
        return self.occasions[name].reindex(self.encounters.times).array.take(occasion)

    def _varying_values(self, stem: str, animal: np.ndarray, occasion: np.ndarray) -> Any:
        columns, table = self._varying[stem], self.data.covariates
        factors = [table[name] for name in columns.values() if isinstance(table[name].dtype, pd.CategoricalDtype)]
        levels = sorted({level for column in factors for level in column.cat.categories})
        values = np.full(len(animal), np.nan)
        for index, name in columns.items():
            column, here = table[name], self.encounters.times[occasion] == self.encounters.times[index]
            if not factors:
                values[here] = column.to_numpy()[animal[here]]
            elif isinstance(column.dtype, pd.CategoricalDtype):
                values[here] = column.cat.set_categories(levels).cat.codes.to_numpy()[animal[here]]
            elif column.notna().any():
                raise JaxtagError(f"in {self.data.source}, '{name}' holds numbers but '{factors[0].name}' holds text.")
        return pd.Categorical.from_codes(np.nan_to_num(values, nan=-1).astype(int), levels) if factors else values


def occasion_table(occasions: Any) -> pd.DataFrame | None:
    """The user's covariates by occasion (a DataFrame, a mapping of columns or a file), indexed by time."""
    if occasions is None:
        return None
    if isinstance(occasions, str | os.PathLike):
        from jaxtag.files.plain_table import read_table

        occasions = read_table(occasions)
    try:
        table = pd.DataFrame(occasions)
    except (TypeError, ValueError) as error:
        raise JaxtagError(f"occasions must be a table with a 'time' column: {error}.") from None
    if table.index.name is not None and time_column([table.index.name, *table.columns]) == table.index.name:
        table = table.reset_index()
    labelling = time_column(table.columns)
    table = table.rename(columns=lambda name: "time" if name == labelling else str(name).strip())
    if list(table.columns).count("time") != 1 or table.columns.has_duplicates:
        raise JaxtagError("occasions needs one 'time' column with the label of each occasion, and distinct names.")
    time = as_times(table.pop("time"))
    if (bad := time.isna().to_numpy()).any():
        raise JaxtagError(f"occasions, row {bad.argmax() + 1}: the time is not a number. Give the occasion's label.")
    for name in table.columns:
        if name in _BUILT_IN:
            raise JaxtagError(f"occasions has a column '{name}', which would hide a built-in variable. Rename it.")
        table[name] = _numbers_or_factor(table[name])
    return table.set_axis(pd.Index(time, name="time"))


def _numbers_or_factor(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.rename_categories(str)
    numbers = pd.to_numeric(column, errors="coerce").astype(float)
    words = (numbers.isna() & column.notna()).to_numpy()
    if not words.any():
        return numbers
    if words.sum() <= numbers.notna().sum():
        raise JaxtagError(
            f"occasions, row {words.argmax() + 1}: '{column.iloc[words.argmax()]}' in '{column.name}' is not a number "
            "like the others. Correct it, or leave it empty."
        )
    return column.where(column.isna(), column.astype(str)).astype("category")
