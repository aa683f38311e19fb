"""The distinct situations in which a parameter acts, and which of them each animal meets at each step."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxtag.data.nests import AGE_ON_DAY_1, NEST_AGE
from jaxtag.design.distinct import codes_of, distinct
from jaxtag.design.follow_up import horizon
from jaxtag.design.parameters import Parameter
from jaxtag.design.population import Population, time_label
from jaxtag.errors import JaxtagError

# A column that no formula can name: the length of the interval, where lengths are not all 1.
LENGTH = "`length"
_UNUSED, UNKNOWN = -1, -2


@dataclass(frozen=True, eq=False)
class Lookup:
    """From an animal, a step and whether it was just caught, to a situation."""

    kind_of: np.ndarray  # [data rows] animals of one kind meet the same situations
    # UNKNOWN where a covariate is missing. A value on the first occasion is in a further, last step: step -1.
    table: np.ndarray  # [kinds, steps or 1, 2 or 1]

    def __call__(self, animal: np.ndarray, step: np.ndarray | int, caught: np.ndarray) -> np.ndarray:
        _, steps, captures = self.table.shape
        return self.table[self.kind_of[animal], step if steps > 1 else 0, caught.astype(int) if captures > 1 else 0]

    def at_release(self, animal: np.ndarray, occasion: np.ndarray | int, on_occasion: bool) -> np.ndarray:
        """The situation at a first capture: that of its occasion, or of the interval that this opens."""
        step = occasion - 1 if on_occasion else np.minimum(occasion, self.table.shape[1] - 1)
        return self(animal, step, np.array(not on_occasion))

    def renumbered(self, numbers: np.ndarray) -> "Lookup":
        # Where the parameter cannot matter any situation serves, and the first lets most stretches merge.
        table = np.append(numbers, [UNKNOWN, 0]).astype(np.int32)[self.table]
        return replace(self, table=table)


@dataclass(frozen=True, eq=False)
class Grid:
    """Every situation that the releases make possible, whether or not an animal lived to meet it."""

    frame: pd.DataFrame  # [situations, variables]
    lookup: Lookup  # to rows of frame; negative where there is none
    animal: np.ndarray  # [situations] a row of the data that can meet each


def build_grid(
    population: Population, parameters: Sequence[Parameter], names: Sequence[str], origin: float | None = None
) -> Grid:
    """The situations of the first parameter, which the others share, as far as the named variables tell them apart."""
    parameter, data, first = parameters[0], population.data, population.encounters.first
    kinds = {population.resolve(name)[0] for name in names}
    lengths = population.encounters.intervals
    by_length = parameter.per_time and bool((lengths != 1).any())
    by_step = by_length or bool(kinds & {"occasion", "session", "age", "varying"})
    for name in names if parameter.from_the_start else ():
        if population.resolve(name)[0] in ("cohort", "age", "caught"):
            raise JaxtagError(
                f"'{name}' counts from an animal's captures, but {parameter.name} also acts on animals that have not "
                "been caught yet. Use time, groups or covariates."
            )

    static = [name for name in names if population.resolve(name)[0] == "covariate"]
    missing = "Fill it in, or leave those animals out."
    imputed = 'To allow for that, give the model impute="{}". Or leave those animals out, with `subset`.'
    can_impute = not parameter.from_the_start
    data.refuse(
        (
            data.covariates[column].isna().to_numpy(),
            f"'{column}' is missing",
            imputed.format(name) if can_impute and data.covariates[column].dtype == float else missing,
        )
        for name in static
        for column in population.columns(name)
    )
    keys = [codes_of(data.covariates[column]) for name in names for column in population.columns(name)]
    if ("age", NEST_AGE) in map(population.resolve, names):
        data.refuse([(data.covariates[AGE_ON_DAY_1].isna().to_numpy(), f"'{AGE_ON_DAY_1}' is missing", missing)])
        keys.append(codes_of(data.covariates[AGE_ON_DAY_1]))
    if {"age", "Age"} & set(names):
        keys.append(data.initial_age)
    if by_cohort := bool(kinds & {"cohort", "age", "caught"}) or parameter.at == "release":
        keys.append(first)
    follow_up = population.follow_up if kinds & {"age", "varying"} else None
    if follow_up is not None:
        gaps, ends = follow_up.gaps, horizon(data, follow_up)
        keys += [ends, *gaps[gaps.any(axis=1)]]
    kind_of, example = distinct(keys, len(data))
    earliest = np.full(len(example), population.steps + 1)
    np.minimum.at(earliest, kind_of, first.astype(earliest.dtype))

    # What is possible depends only on the earliest release of a kind: [cohorts, steps, not caught or caught].
    possible = np.logical_or.reduce([_possible(population, each) for each in parameters])
    if not possible[:, -1].any():
        possible = possible[:, :-1]
    if "caught" not in kinds:
        possible = possible.any(axis=2, keepdims=True)
    if not by_step:
        possible = possible.any(axis=1, keepdims=True)
    possible = possible[earliest]
    if follow_up is not None:
        possible &= (~gaps[:, example].T & (np.arange(population.steps) < ends[example, None]))[..., None]
    kind, step, caught = np.nonzero(possible)

    animal, occasion = example[kind], (step + parameter.on_occasion) % (population.steps + 1)
    origin = population.origin(parameter) if origin is None else origin
    columns = {
        name: caught.astype(float) if name == "caught" else population.values(name, animal, occasion, origin)
        for name in names
    }
    if by_length:
        columns[LENGTH] = lengths[step]
    frame = pd.DataFrame(columns, index=pd.RangeIndex(len(kind)))

    table = np.full(possible.shape, _UNUSED, dtype=np.int32)
    cells = np.flatnonzero(possible)
    if "varying" in kinds:
        # A value may be missing where the animal was already dead; whoever needs it later refuses it.
        unknown = frame[[name for name in names if population.resolve(name)[0] == "varying"]].isna().any(axis=1)
        known = ~unknown.to_numpy()
        _check_columns_exist(population, names, occasion, known)
        table.flat[cells[~known]] = UNKNOWN
        frame, cells, animal = frame[known], cells[known], animal[known]
    numbers, firsts = np.arange(len(frame)), np.arange(len(frame))
    if by_step or by_cohort:
        numbers, firsts = distinct((codes_of(frame[name]) for name in frame.columns), len(frame))
        frame = frame.take(firsts)
    table.flat[cells] = numbers
    return Grid(frame.reset_index(drop=True), Lookup(kind_of, table), animal[firsts])


def stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Tables of the same variables, one after another. A factor gets the levels of them all."""
    columns = {}
    for name in frames[0].columns:
        parts = [frame[name] for frame in frames]
        is_factor = [isinstance(part.dtype, pd.CategoricalDtype) for part in parts]
        if any(is_factor) and not all(is_factor):
            raise JaxtagError(f"'{name}' holds text in one data set and numbers in another. Make them alike.")
        if all(is_factor):
            levels = list(dict.fromkeys(level for part in parts for level in part.cat.categories))
            levels = levels if any(isinstance(level, str) for level in levels) else sorted(levels)
            parts = [part.cat.set_categories(levels) for part in parts]
        columns[name] = pd.concat(parts, ignore_index=True)
    return pd.DataFrame(columns, index=pd.RangeIndex(sum(map(len, frames))))


def stacked_grid(grids: Sequence[Grid]) -> Grid:
    """The situations of several data sets, for a formula to be learnt from. Only the first's can be looked up."""
    frame = stacked([grid.frame.drop(columns=LENGTH, errors="ignore") for grid in grids])
    return Grid(frame=frame, lookup=grids[0].lookup, animal=np.concatenate([grid.animal for grid in grids]))


def _possible(population: Population, parameter: Parameter) -> np.ndarray:
    """[cohorts, steps + 1, not caught or caught]. The last step is step -1, which the first occasion closes."""
    steps = np.arange(population.steps)
    since = steps - np.arange(population.steps + 2)[:, None]
    caught = (since >= 0) if population.recaptures and parameter.at != "release" else (since == 0)
    possible = np.stack([(since > 0) & (parameter.at != "release"), caught & parameter.after_capture], axis=2)
    if population.layout == "LDLD" and (parameter.at == "occasion" or not parameter.in_last_interval):
        possible[:, -1] = False
    possible = np.pad(possible, ((0, 0), (0, 1), (0, 0)))
    if parameter.at_first_capture:
        cohort = np.arange(population.steps + 1)
        possible &= parameter.at != "release"
        if parameter.on_occasion:
            possible[cohort, cohort - 1, 0] = True
        else:
            possible[cohort, np.minimum(cohort, population.steps - 1), 1] = True
    if parameter.from_the_start:
        possible[:, : None if parameter.on_occasion else -1, 0] = True
    opens_session = np.roll(population.visit == 0, -1)
    if parameter.at == "session" or (population.sessions and parameter.at == "interval"):
        possible[:, ~opens_session] = False
    if parameter.within_session:
        possible[:, opens_session] = False
    if population.sessions and not parameter.after_capture:
        # An animal that was caught in a session was there throughout it.
        possible[:-1] &= (population.session > population.session[:, None])[..., None]
    return possible


def _check_columns_exist(population: Population, names: Sequence[str], occasion: np.ndarray, known: np.ndarray) -> None:
    """Refuse an occasion on which no animal has a time-varying covariate, which is nearly always a misnamed column."""
    for index in np.setdiff1d(occasion, occasion[known]):
        label = time_label(population.encounters.times[index])
        for name in names:
            kind, stem = population.resolve(name)
            if kind == "varying" and not any(
                column.removeprefix(stem).lstrip("._") == label for column in population.columns(name)
            ):
                raise JaxtagError(
                    f"'{name}' varies in time, but {population.data.source} has no column '{stem}{label}'. Add it, or "
                    "check begin_time: a capture probability takes the column of its own occasion, and any other "
                    "parameter that of the occasion that opens the interval. If the columns count the visits, read the "
                    f'data with by_visit=["{stem}"].'
                )
