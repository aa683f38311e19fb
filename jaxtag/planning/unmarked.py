"""A study of a family that models first captures. The true values, and not the plan, say when animals are marked."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.arguments import as_mapping, whole_number
from jaxtag.data import Histories
from jaxtag.data.histories import like
from jaxtag.engine.abundance import counts_animals
from jaxtag.engine.first_capture import membership
from jaxtag.engine.model import BuiltModel, common_rows
from jaxtag.engine.runtime.compilation import Unoptimised
from jaxtag.engine.stated_values import internal_coefficients
from jaxtag.errors import JaxtagError, JaxtagWarning
from jaxtag.fitting.fitted import Fitted
from jaxtag.fitting.search.solver import MAX_ITERATIONS
from jaxtag.fitting.solving import solve_model
from jaxtag.planning.experiment import Forecaster
from jaxtag.planning.information import expected_counts
from jaxtag.planning.plan import first_releases, is_one_number_each, numbers, plan_table, split
from jaxtag.planning.recipe import PlanDefaults, Recipe
from jaxtag.planning.study import Arguments, PlannedStudy, only_code
from jaxtag.simulation.checks import check_probabilities
from jaxtag.simulation.expected import expected_data

_STEP = 1e-5
# A study this many times as large has estimates at their limit.
_ENLARGED = 1e4
_counts = Unoptimised(expected_counts, static=0)


class UnmarkedStudy(PlannedStudy):
    """The plan has a row for each session and group. The models' data have one for each occasion of those."""

    def __init__(
        self,
        name: str,
        build: Callable[[Histories, Mapping[str, Any]], BuiltModel],
        defaults: PlanDefaults,
        given: Arguments,
    ) -> None:
        if given.effort:
            raise JaxtagError(
                f"in {name}, effort would also change how many animals are marked. State the capture probability that "
                'it gives on each occasion, with p="time".'
            )
        self._name, self._effort, self.cost, self.goal = name, {}, None, ""
        table, self.times, session = _session_plan(name, given)
        table = split(table, as_mapping("shares", given.shares, '{"branded": 0.3}'))
        starts = self.times[np.flatnonzero(np.diff(session, prepend=-1))]
        row, self._occasion = np.nonzero(np.searchsorted(starts, table["time"])[:, None] == session)
        self._session = session[self._occasion]
        size = table["released"].to_numpy(dtype=float)[row]
        coded = (table if "code" in table else table.assign(code=only_code(name, defaults.codes))).take(row)
        even = size / np.bincount(session)[self._session]
        data = first_releases(
            coded.assign(released=even), self.times, defaults.layout, given.intervals, given.initial_age, self._occasion
        )
        self._recipe = _with_free_unseen(Recipe(build, data, given.options))
        model = self._recipe.model(even, {})
        first = model.process.first_capture
        assert first is not None
        self._unseen = first.unseen if first.unseen and model.structure.by_name[first.unseen][0].size else None
        stated = self._unseen is not None and not (
            isinstance(given.values, Mapping) and self._unseen not in given.values
        )
        if stated and (given.population is not None or model.population.sessions):
            raise JaxtagError(f"{self._unseen} follows from the plan and the other values. Give the others by name.")
        coef = internal_coefficients(
            model, {**given.values, self._unseen: 1} if self._unseen and not stated else given.values
        )

        chances, named = model.structure.first_chances(model.structure.table_values(coef))
        check_probabilities(chances.first.min() > -1e-9 and chances.seen.min() > 0)
        kind = model.structure.kinds_before_marking[0]
        if stated:
            size = size * (1 + named[str(self._unseen)][0, kind] / np.bincount(kind, even)[kind])
        if stated or given.population is not None:
            size = size * chances.seen[0, kind]
        if first.within_session is not None:
            # The true values say in which session animals are marked too, so only the plan's total counts.
            cell = kind * len(self.times) + self._occasion
            size = np.bincount(kind, even)[kind] * even / np.bincount(cell, even)[cell]
        released = size * np.maximum(chances.first[self._occasion, kind], 0)
        self._plan = table.assign(released=np.bincount(row, released))
        self.model = self.unit = self._recipe.model(released, {})
        self._coef = self.unit.structure.from_user @ model.structure.to_user @ coef
        if self._unseen:
            self._coef[self.unit.structure.by_name[self._unseen][1]] = self._unseen_coefficients()

    @cached_property
    def forecaster(self) -> Forecaster:
        raise JaxtagError(
            f"in {self._name} the true values decide when animals are marked, so there are no releases to optimise or "
            "to differentiate by. Compare plans with precision, or plan for survival alone with CJS."
        )

    @cached_property
    def _later(self) -> Forecaster:
        """What follows the first captures."""
        return Forecaster(self._recipe, self.unit, self._coef, pd.DataFrame({"released": self.unit.data.freq}), {})

    @cached_property
    def _caught(self) -> np.ndarray:
        """[sessions, kinds] the expected number of animals caught, those marked in earlier sessions included."""
        structure, population = self.unit.structure, self.unit.population
        kind, examples = structure.kinds_before_marking
        caught = np.zeros((self._session.max() + 1, len(examples)))
        np.add.at(caught, (self._session, kind), population.data.freq)
        if population.sessions:
            paths = self._later.stretches[0]
            later = np.arange(len(caught))[:, None] > population.session[paths.start]
            again = later * (membership(population) @ paths.captures(structure.events) > 0)
            passing = np.asarray(_counts(self._later.forecast, *self._later.inputs()))
            np.add.at(caught.T, kind[paths.animal], (again * passing).T)
        return caught

    def _before_marking(self, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log chance of each row's first capture; and [sessions, kinds] that of being seen, and the unseen."""
        structure = self.unit.structure
        chances, named = structure.first_chances(structure.table_values(coef))
        first = np.log(np.maximum(chances.first[self._occasion, structure.kinds_before_marking[0]], 1e-100))
        return (
            first,
            chances.seen,
            named[str(self._unseen)][structure.population.visit == 0] if self._unseen else chances.seen,
        )

    def _unseen_coefficients(self) -> np.ndarray:
        structure, seen = self.unit.structure, self._before_marking(self._coef)[1]
        design = structure.by_name[str(self._unseen)][0]
        slot, wanted = structure.all_designs.index(design), np.maximum(self._caught * (1 - seen) / seen, 1e-9).ravel()
        situations = structure.situations_before_marking(structure.kinds_before_marking[1])[slot]
        rows = structure.tables[slot].rows.take(np.asarray(situations)[structure.population.visit == 0].ravel())
        coef = np.linalg.lstsq(rows.matrix, np.log(wanted) - rows.offset)[0]
        if not np.allclose(design.transform.values(rows.matrix @ coef + rows.offset, rows.fixed), wanted, rtol=1e-6):
            raise JaxtagError(
                f"the formula of {design.name} cannot give the numbers never seen that follow from the plan. Leave out "
                "its formula and its link."
            )
        return coef

    @cached_property
    def _perfect_fit(self) -> Fitted:
        coef, released = self._coef, self.unit.data.freq
        moved = [[self._before_marking(coef + step) for step in sign * _STEP * np.eye(len(coef))] for sign in (1, -1)]
        first, seen, unseen = (
            (np.array(up) - np.array(down)) / (2 * _STEP)
            for up, down in zip(*(zip(*each, strict=True) for each in moved), strict=True)
        )
        information = self._information(self._later) + (first * released) @ first.T
        if self.unit.process.first_capture.unseen:  # type: ignore[union-attr]
            # The number caught is binomial, and its score is the slope of its mean over its variance.
            chance = np.clip(self._before_marking(coef)[1], 1e-12, 1 - 1e-12)
            size = self._caught / chance
            slopes = (size * seen + chance * unseen * bool(self._unseen)).reshape(len(coef), -1)
            information = information + (slopes / np.maximum(size * chance * (1 - chance), 1e-100).ravel()) @ slopes.T
        # Abundance takes the numbers caught in each session from its model's data.
        kind = self.unit.structure.kinds_before_marking[0]
        cell = self._session * self._caught.shape[1] + kind
        share = released + 1e-100
        counted = self._recipe.model(self._caught[self._session, kind] * share / np.bincount(cell, share)[cell], {})
        change = self.unit.structure.from_user @ counted.structure.to_user
        return self._fit_with(counted, np.linalg.solve(change, coef), change.T @ information @ change)

    def _newdata(self, newdata: Any) -> Any:
        return newdata

    def bias(self, name: str, newdata: Any, changes: Mapping[str, Any]) -> pd.DataFrame:
        expected = expected_data(self.unit.structure, self._coef)
        rows = np.arange(len(expected))
        large = like(expected, expected.codes, expected.symbols, _ENLARGED * expected.freq, rows, expected.source)
        other = self._recipe.build(large, self._recipe.changed(changes).options)
        solution = solve_model(other, None, 0, MAX_ITERATIONS)
        if not solution.converged:
            message = "the model did not converge on the expected data. Check the values, or simulate and fit instead."
            warnings.warn(message, JaxtagWarning, stacklevel=3)
        values = other.real_values(name, common_rows([other, self.unit], name) if newdata is None else newdata)
        found, truth = Fitted(other, solution).estimates(values), self.precision(name, values.labels)["truth"]
        estimate = np.where(found.status == "confounded", np.nan, found.estimate)
        estimate /= _ENLARGED if counts_animals(other.family.derived.get(name)) or name == self._unseen else 1
        return values.labels.assign(truth=truth, estimate=estimate, bias=estimate - truth)


def _session_plan(name: str, given: Arguments) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """A row for each session and group; and the time and the session of every occasion."""
    count = None if given.n_occasions is None else whole_number("n_occasions", given.n_occasions, 2)
    lengths = None if given.intervals is None else numbers("intervals", given.intervals).ravel()
    if lengths is not None and count not in (None, len(lengths) + 1):
        raise JaxtagError(f"{count} occasions have {count - 1} intervals, not {len(lengths)}.")
    if lengths is not None and not lengths.all():
        if given.population is not None:
            raise JaxtagError("with sessions, give releases: the number of new animals that each session will mark.")
        # Every session can mark animals, as every year of a recovery study can.
        table, starts = plan_table(given.releases, "LDLD", None, given.begin_time, np.append(lengths[lengths > 0], 1))
        session = np.append(0, np.cumsum(lengths > 0))
        return table, starts[session], session
    amounts = given.releases if given.population is None else given.population
    whole = is_one_number_each(amounts)
    if whole and count is None and lengths is None:
        raise JaxtagError("one number holds for the whole study, so give n_occasions too.")
    table, times = plan_table(amounts, "LLLL", count, given.begin_time, lengths)
    if whole:
        table = table[table["time"] == table["time"].min()]
    elif table["time"].nunique() > 1:
        message = (
            f"in {name} the true values decide when animals are first caught, so only each group's total is used "
            f"({table['released'].sum():,.10g} in all). To say so, give one number for each group, with n_occasions."
        )
        warnings.warn(message, JaxtagWarning, stacklevel=4)
    table = table.assign(time=table["time"].min() if whole else times[0])
    table = table.groupby(list(table.columns.drop("released")), sort=False, dropna=False, observed=True).sum()
    return table.reset_index(), times, np.zeros(len(times), dtype=int)


def _with_free_unseen(recipe: Recipe) -> Recipe:
    """Unless the user says otherwise, each group and session has its own number of animals that are never seen."""
    model = recipe.model(recipe.data.freq, {})
    unseen = model.process.first_capture and model.process.first_capture.unseen
    terms = ["session"] * model.population.sessions + list(model.population.groups)
    if not (unseen and terms) or unseen in model.given:
        return recipe
    return replace(recipe, options={**recipe.options, unseen: " * ".join(terms)})
