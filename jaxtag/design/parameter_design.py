"""One parameter's formula, link and fixed values, as a design over the situations in which it acts."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from typing import NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from jaxtag.design.basis import find_basis
from jaxtag.design.covariances import deviation_of
from jaxtag.design.distinct import codes_of, distinct, distinct_rows
from jaxtag.design.fixing import Rule, fixed_values, in_range, leave_remainders, settle_sums
from jaxtag.design.grid import LENGTH, Grid, Lookup, build_grid, stacked_grid
from jaxtag.design.links import LINKS, Array, Transform
from jaxtag.design.parameters import MIXTURE, Parameter
from jaxtag.design.population import Population
from jaxtag.design.rmark import translation
from jaxtag.errors import JaxtagError
from jaxtag.formulas.formula import parse_formula
from jaxtag.formulas.levels import label
from jaxtag.formulas.model_matrix import Coding
from jaxtag.formulas.random_terms import RandomTerm
from jaxtag.limits import MAX_COEFFICIENTS, MAX_DESIGN_CELLS

# Past this many situations, looking for equal rows pays only if the formula makes classes.
_WORTH_MERGING = 20_000

Found = TypeVar("Found")


class Latent(NamedTuple):
    """A grouping whose levels are not coefficients. See `design.latent`."""

    name: str
    alone: bool  # whether each level is one animal
    correlations: tuple[str, ...]  # the labels of those with earlier parameters' terms


@dataclass(frozen=True)
class Specification:
    """What the user asked of one parameter. `followers` are the parameters that are the same as it."""

    parameter: Parameter
    formula: str
    link: str
    rules: tuple[Rule, ...] = ()
    followers: tuple[Parameter, ...] = ()
    latent: Latent | None = None
    # For models saved in format 1, whose knots are quantiles over the situations of the whole formula.
    knots_from_all_terms: bool = False


class Use(NamedTuple):
    """Where a design that several data sets share acts in one of them."""

    population: Population
    members: tuple[Parameter, ...]


class Rows(NamedTuple):
    """Rows of a design, for internal coefficients."""

    matrix: np.ndarray  # [cells, coefficients]
    offset: np.ndarray  # [cells]
    fixed: np.ndarray  # [cells], NaN where free
    outside: np.ndarray  # [cells], true where the design says nothing of the cell

    def take(self, cells: np.ndarray) -> "Rows":
        return Rows(*(array[cells] for array in self))


@dataclass(frozen=True, eq=False)
class Table:
    """A parameter's distinct rows for some animals. Each situation has one cell for each component."""

    rows: Rows  # situations * components cells
    length: np.ndarray | None  # [situations] of the interval, if values must be scaled to it
    lookup: Lookup
    components: int = 1
    loadings: np.ndarray | None = None  # [cells, latent terms] what each term's effect is multiplied by

    @property
    def situations(self) -> int:
        return len(self.rows.offset) // self.components

    def cells_of(self, situations: np.ndarray) -> np.ndarray:
        """[..., n] situations as [..., n * components] cells."""
        cells = situations[..., None] * self.components + np.arange(self.components)
        return cells.reshape(*situations.shape[:-1], -1)

    def values(self, transform: Transform, coef: Array) -> Array:
        """[situations, components] for the intervals as they are."""
        values = transform.values(self.rows.matrix @ coef + self.rows.offset, self.rows.fixed)
        values = values.reshape(-1, self.components)
        return values if self.length is None else transform.over_interval(values, self.length[:, None])


def known_table(values: np.ndarray) -> Table:
    """The table of something that is known for each row of the data, such as having a permanent mark."""
    levels, kind_of = np.unique(values.astype(float), return_inverse=True)
    rows = Rows(np.zeros((len(levels), 0)), np.zeros(len(levels)), levels, np.zeros(len(levels), dtype=bool))
    return Table(rows, None, Lookup(kind_of, np.arange(len(levels), dtype=np.int32).reshape(-1, 1, 1)))


class Design:
    """The columns of one parameter. Fixed effects come first, then the levels of each random term, then any latent.

    A formula may name a follower, as in p = "time + c". That variable is 1 in the follower's values and 0 in the
    parameter's own, and the follower gets a design in `shared`, with the same columns and rows of its own.

    With `uses`, its situations are those of several data sets, whose releases the population pools.
    """

    def __init__(self, population: Population, specification: Specification, uses: Sequence[Use] = ()) -> None:
        self.parameter = parameter = specification.parameter
        population = population.as_seen_by(parameter)
        self.specification = specification
        self.population = population
        self.uses = tuple(Use(use.population.as_seen_by(use.members[0]), use.members) for use in uses)
        origins = [use.population.origin(use.members[0]) for use in self.uses]
        self.origin = min(origins, default=population.origin(parameter))
        self.name = parameter.name
        self.transform = Transform(specification.link, parameter.kind, parameter.group)
        with self._blame():
            self.formula = parse_formula(specification.formula)
            self._latent = specification.latent and specification.latent.name
            listed = [name for name in self.formula.random if name != self._latent]
            self.used = tuple(dict.fromkeys([*self.formula.variables, *listed]))
            names = [*self.used, *(name for rule in specification.rules for name in rule.variables)]
            self._apart = apart = [each for each in specification.followers if each.name in names]
            self.indicators = {each.name: 0.0 for each in apart}
            # The parameters that take these values.
            self.members = (parameter, *(each for each in specification.followers if each not in apart))
            names = [name for name in dict.fromkeys(names) if name not in (*parameter.by, *self.indicators)]
            for name in names:
                population.resolve(name, list(parameter.by), hint=translation(name, population, parameter))
            timed = [name for name in names if population.resolve(name)[0] == "occasion"]
            # Where the occasions are the components, so is all that varies with them.
            self.by_component = tuple(timed) if parameter.over_time else ()
            names = [name for name in names if name not in self.by_component]
            if set(timed) - {"Time"} and not parameter.over_time:
                from_table = population.counts_visits and set(timed) - {"time", "Time"}
                groups = [column for name in timed for column in population.groups_for(name)]
                names = list(dict.fromkeys([*(["session"] if from_table else []), "time", *groups, *names]))
            elif any(map(population.groups_for, timed)):
                raise JaxtagError("a share of the occasions cannot take a covariate that occasions gives by group.")
            self.variables = tuple(names)
            self.grid = self.grid_for(population)
            self._learn()

    @contextmanager
    def _blame(self) -> Iterator[None]:
        try:
            yield
        except JaxtagError as error:
            raise JaxtagError(f"{self.name}: {error}") from None

    def grid_for(self, population: Population, names: Sequence[str] | None = None) -> Grid:
        """The situations of some animals, as far as its variables, or the named ones, tell them apart."""
        names = self.variables if names is None else names
        if self.uses:
            return stacked_grid([build_grid(use.population, use.members, names, self.origin) for use in self.uses])
        return build_grid(population.as_seen_by(self.parameter), self.members, names, self.origin)

    def as_used_by(self, index: int) -> "Design":
        """The same columns, on the situations of one of its `uses`."""
        view = copy.copy(self)
        view.population, view.members = self.uses[index]
        view.uses = ()
        view.parameter = view.members[0]
        view.name = view.parameter.name
        view.specification = replace(self.specification, parameter=view.parameter, followers=view.members[1:])
        view.grid = view.grid_for(view.population)
        view.table = view.table_for(view.population)
        view.spanning_animals = view.grid.animal[
            find_basis(view.encode(view.grid.frame).matrix).anchors // len(view.parameter.components)
        ]
        return view

    def _follower_grids(self, names: Sequence[str]) -> list[Grid]:
        """The situations of each follower that has values of its own."""
        return [build_grid(self.population, [each], names, self.origin) for each in self._apart]

    def _cells_of(self, grids: Sequence[Grid]) -> tuple[pd.DataFrame, np.ndarray]:
        """Like `expand`, for the parameter's own grid and then the `_follower_grids`."""
        if not self._apart:
            return self.expand(grids[0].frame)
        indicators = [self.indicators, *(self.indicators | {each.name: 1.0} for each in self._apart)]
        frames = [grid.frame.assign(**own) for grid, own in zip(grids, indicators, strict=True)]
        return self.expand(pd.concat(frames, ignore_index=True))

    def _rows_for_basis(self, variables: Sequence[str]) -> pd.DataFrame:
        """The distinct values of some variables where the parameter is free, whatever else its formula has."""
        wanted = {*variables, *(name for rule in self.specification.rules for name in rule.variables)}
        names = [name for name in self.variables if name in wanted]
        cells, reference = self._cells_of([self.grid_for(self.population, names), *self._follower_grids(names)])
        coded = self._coded(self._fixed(cells, reference, strict=False), reference)
        rows = cells.loc[coded, list(variables)].dropna()
        return rows.take(distinct((codes_of(rows[name]) for name in variables), len(rows))[1])

    def _learn(self) -> None:
        grids = [self.grid, *self._follower_grids(self.variables)]
        cells, reference = self._cells_of(grids)
        fixed = self._fixed(cells, reference, strict=True)
        coded = self._coded(fixed, reference)
        frame = cells if coded.all() else cells[coded]
        self._check_known(frame)
        self.coding = None
        matrix, offset = np.zeros((len(frame), 0)), np.zeros(len(frame))
        if len(frame):
            self.coding = Coding(
                self.formula,
                frame,
                intercept=not (self.parameter.log_linear or self.parameter.relative),
                rows_for_basis=None if self.specification.knots_from_all_terms else self._rows_for_basis,
            )
            matrix, offset = self.coding.training
        matrix, offset = self._spread(matrix, coded, reference), self._spread(offset, coded, reference)
        free = np.isnan(fixed)
        self.basis = find_basis(matrix if free.all() else matrix * free[:, None])
        self.basis = self.basis.in_units_of(self.parameter.unit)
        self._check_nothing_cancels(matrix)

        self.columns = [self.coding.columns[index] for index in self.basis.kept] if self.coding else []
        self.terms = [self.coding.column_terms[index] for index in self.basis.kept] if self.coding else []
        self.fixed_effects = len(self.columns)
        self._add_random_terms(frame)
        if self.size > MAX_COEFFICIENTS or self.size * len(cells) > MAX_DESIGN_CELLS:
            raise JaxtagError(
                f"'{self.formula.text}' has {self.size:,} coefficients on {len(cells):,} rows, past the limit of "
                f"{MAX_COEFFICIENTS:,} coefficients or {MAX_DESIGN_CELLS:,} cells. Use fewer levels or interactions."
            )
        loaded = self._rows(cells, matrix, offset, fixed, coded, reference)
        self.rows = self._typical(loaded)
        components = len(self.parameter.components)
        # Rows of the data whose situations span the design.
        self.spanning_animals = np.concatenate([grid.animal for grid in grids])[self.basis.anchors // components]
        edges = np.cumsum([0, *(len(grid.frame) * components for grid in grids)])
        tables = [
            self._table(grid, Rows(*(array[first:last] for array in loaded)))
            for grid, first, last in zip(grids, edges, edges[1:], strict=False)
        ]
        self.table = tables[0]
        self.shared: list[Design] = []
        for follower, grid, table in zip(self._apart, grids[1:], tables[1:], strict=True):
            own = self.indicators | {follower.name: 1.0}
            view = copy.copy(self)
            view.name, view.parameter, view.members = follower.name, follower, (follower,)
            view.grid, view.indicators, view.table, view.shared = grid, own, table, []
            self.shared.append(view)

    def _add_random_terms(self, frame: pd.DataFrame) -> None:
        self.random: list[RandomTerm] = []
        if not len(frame) and any(effect.tie for effect in self.formula.effects):
            raise JaxtagError("it has no free value, so its random term cannot be correlated with another.")
        effects = sorted(self.formula.effects if len(frame) else (), key=lambda each: each.grouping == self._latent)
        for effect in (part for each in effects for part in each.parts(frame)):
            term = RandomTerm(parameter=self.name, effect=effect, first=len(self.columns), unit=effect.unit(frame))
            if effect.grouping == self._latent:
                columns = [deviation_of(term).label]
            else:
                rows = self._rows_for_basis([effect.grouping]) if effect.is_curve else frame
                term = term._replace(levels=effect.levels_in(rows))
                columns = [f"{effect.label}[{label(level)}]" for level in term.levels]
            self.random.append(term)
            self.columns += columns
            self.terms += [effect.label] * len(columns)
        self.slots = [term.first for term in self.random if term.is_latent]
        if self.slots and self.specification.latent is not None:
            self.columns += self.specification.latent.correlations
            self.terms += self.specification.latent.correlations

    def _typical(self, rows: Rows) -> Rows:
        """For an animal whose latent effects are 0."""
        return rows._replace(matrix=rows.matrix * ~np.isin(range(self.size), self.slots)) if self.slots else rows

    @property
    def size(self) -> int:
        return len(self.columns)

    @property
    def idle_terms(self) -> list[str]:
        """The fixed terms of which no column is kept. In a log-linear parameter some cancel by design."""
        if self.coding is None or self.parameter.log_linear:
            return []
        return [term for term in self.formula.terms[: len(self.formula.products)] if term not in self.terms]

    def expand(self, situations: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
        """A cell for each situation and component, and which of the cells are references."""
        parameter = self.parameter
        if absent := {name: value for name, value in self.indicators.items() if name not in situations}:
            situations = situations.assign(**absent)
        if not parameter.by:
            return situations, np.zeros(len(situations), dtype=bool)
        components = parameter.components
        cells = situations.take(np.repeat(np.arange(len(situations)), len(components))).reset_index(drop=True)
        for index, (name, levels) in enumerate(parameter.by.items()):
            codes = np.tile([list(levels).index(each[index]) for each in components], len(situations))
            if name == "time":
                for each in self.by_component:
                    cells[each] = self.population.values(each, 0 * codes, codes, self.origin)
            is_text = name == "time" or any(isinstance(level, str) for level in levels)
            cells[name] = pd.Categorical.from_codes(codes, levels) if is_text else np.array(levels, dtype=float)[codes]
        return cells, np.tile([parameter.is_reference(each) for each in components], len(situations))

    def encode(self, situations: pd.DataFrame, typical: bool = True) -> Rows:
        """The rows of new situations, a cell for each component. Random terms that they leave out count as 0.

        Unless they are `typical`, the column of each latent term holds what its effect is multiplied by.
        """
        with self._blame():
            cells, reference = self.expand(situations)
            fixed = self._fixed(cells, reference, strict=False)
            coded = self._coded(fixed, reference)
            matrix, offset = np.zeros((0, self.basis.aliases.shape[1])), np.zeros(0)
            if coded.any():
                if self.coding is None:
                    needed = ", ".join(self.variables) or "the variables of its conditions"
                    raise JaxtagError(f"it is only defined where it is fixed. Give {needed}, within the study.")
                self._check_known(cells[coded])
                matrix, offset = self.coding.matrix(cells[coded])
            matrix, offset = self._spread(matrix, coded, reference), self._spread(offset, coded, reference)
            rows = self._rows(cells, matrix, offset, fixed, coded, reference)
            return self._typical(rows) if typical else rows

    def table_for(self, population: Population) -> Table:
        """This design on other animals of the same study."""
        with self._blame():
            grid = self.grid_for(population)
        rows = self.encode(grid.frame, typical=False)
        if rows.outside.any():
            raise JaxtagError(
                f"{self.name}: {population.data.source} has combinations of {', '.join(self.used)} that the model's "
                "own data lack. Build the model on a data set that has them all."
            )
        return self._table(grid, rows)

    def _fixed(self, cells: pd.DataFrame, reference: np.ndarray, *, strict: bool) -> np.ndarray:
        fixed = fixed_values(self.parameter, self.specification.rules, cells, reference, strict=strict)
        fixed = settle_sums(fixed, self.parameter.group) if self.parameter.sums_over else fixed
        return leave_remainders(fixed, reference, self.parameter.group) if self.transform.has_remainder else fixed

    def _coded(self, fixed: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """The cells that the formula describes."""
        free = np.isnan(fixed)
        if self.parameter.log_linear:
            return free.reshape(-1, self.parameter.group).any(axis=1).repeat(self.parameter.group)
        return free & ~reference

    def _spread(self, values: np.ndarray, coded: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """Values of the coded cells as values of all cells, with 0 in a reference cell."""
        if not coded.all():
            spread = np.zeros((len(coded), *values.shape[1:]))
            spread[coded] = values
            values = spread
        return values - values[reference].repeat(self.parameter.group, axis=0) if self.parameter.log_linear else values

    def _rows(
        self,
        cells: pd.DataFrame,
        matrix: np.ndarray,
        offset: np.ndarray,
        fixed: np.ndarray,
        coded: np.ndarray,
        reference: np.ndarray,
    ) -> Rows:
        parts = [self.basis.convert(matrix)]
        for term in self.random:
            columns = np.zeros((len(cells), max(len(term.levels), 1)))
            if coded.any():
                columns[coded] = term.matrix(cells[coded])
            parts.append(columns * ~reference[:, None])
        parts.append(np.zeros((len(cells), self.size - sum(part.shape[1] for part in parts))))
        internal = np.hstack(parts) if self.random else parts[0]
        free = np.isnan(fixed)
        internal[~free] = 0
        outside = self.basis.outside(matrix) & free
        if not self.size and free.any():
            return Rows(internal, np.zeros(len(offset)), self._set_by_offset(offset * free, fixed), outside)
        return Rows(internal, offset * free, fixed, outside)

    def _set_by_offset(self, offset: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """A formula without a coefficient fixes every value."""
        values = self.transform.values(offset, fixed)
        if (wrong := ~in_range(self.parameter, values)).any():
            raise JaxtagError(
                f"'{self.formula.text}' has no coefficient, and gives the impossible value {values[wrong][0]:g}. An "
                f"offset is on the scale of the link, which is {self.transform.link}."
            )
        return values

    def _table(self, grid: Grid, rows: Rows) -> Table:
        table = self._merged(grid, rows)
        if not self.slots:
            return table
        return replace(table, rows=self._typical(table.rows), loadings=table.rows.matrix[:, self.slots])

    def _merged(self, grid: Grid, rows: Rows) -> Table:
        count, components = len(grid.frame), len(self.parameter.components)
        if count == 0:
            # The parameter never acts, but the likelihood still looks a value up.
            idle = np.full(components, 1 / max(2, self.parameter.group))
            rows = Rows(np.zeros((components, self.size)), np.zeros(components), idle, np.zeros(components, bool))
            return Table(rows, None, grid.lookup.renumbered(np.zeros(0)), components)
        length = grid.frame[LENGTH].to_numpy() if LENGTH in grid.frame else None
        table = Table(rows, length, grid.lookup, components)
        if count > _WORTH_MERGING and not self.formula.discrete:
            return Table(rows, length, grid.lookup.renumbered(np.arange(count)), components)
        parts = [rows.matrix, rows.offset, np.nan_to_num(rows.fixed, nan=-1), *([] if length is None else [length])]
        numbers, firsts = distinct_rows(*(part.reshape(count, part.size // count) for part in parts))
        length = None if length is None else length[firsts]
        return Table(rows.take(table.cells_of(firsts)), length, grid.lookup.renumbered(numbers), components)

    def _check_known(self, frame: pd.DataFrame) -> None:
        table = self.population.occasions
        for name in self.used if table is not None and "time" in frame else ():
            if name in frame and name not in self.parameter.by and (gaps := frame[name].isna()).any():
                times = ", ".join(label(time) for time in sorted(frame["time"][gaps].unique()))
                if groups := self.population.groups_for(name):
                    gap = frame[gaps].iloc[0]
                    times = " and ".join([label(gap["time"]), *(f"{each} '{label(gap[each])}'" for each in groups)])
                raise JaxtagError(f"occasions gives no '{name}' for time {times}. Add it, or check begin_time.")

    def _check_nothing_cancels(self, matrix: np.ndarray) -> None:
        if not self.parameter.log_linear or self.coding is None:
            return
        over = self.parameter.summed
        alive = {self.coding.column_terms[index] for index in np.flatnonzero(matrix.any(axis=0))}
        parts = {part for term in alive for part in term.split(":")}
        lost = [term for term in self.formula.terms if term not in alive and not set(term.split(":")) <= parts]
        lost = [term for term in lost if not any(name in term for name in over)]
        if lost or not self.coding.columns:
            term = lost[0] if lost else "1"
            remedy = f"{term}:" * bool(lost) + f"I({' + '.join(over)})"
            raise JaxtagError(f"'{term}' is the same for every outcome, so it cancels. Write {remedy} instead.")

    @cached_property
    def to_user(self) -> np.ndarray:
        """[size, size] user = to_user @ internal."""
        matrix = np.eye(self.size)
        matrix[: self.fixed_effects, : self.fixed_effects] = self.basis.to_user
        return matrix

    @cached_property
    def from_user(self) -> np.ndarray:
        """[size, size] internal = from_user @ user."""
        matrix = np.eye(self.size)
        matrix[: self.fixed_effects, : self.fixed_effects] = self.basis.from_user
        return matrix

    def start(self, shrink: float = 1.0, lifetime: float = 1.0) -> np.ndarray:
        """Coefficients that put every value near the parameter's plausible one, times `shrink`.

        A survival or a rate of mortality is set so that animals live `lifetime` times as long.
        """
        parameter, value = self.parameter, self.parameter.start * shrink
        if self.transform.has_remainder:
            value = min(value, 1 / parameter.group)
        if parameter.per_time:
            length = lifetime * float(self.population.encounters.intervals.mean())
            value = value / length if parameter.kind == "rate" else value ** (1 / length)
        coef = np.zeros(self.size)
        coef[self.slots] = [0.5 * term.unit for term in self.random if term.is_latent]
        if self.fixed_effects:
            # A sample of the rows is enough for a start, provided that it spans them.
            cells = np.union1d(self.basis.anchors, _spaced(len(self.rows.offset), 200))
            rows = self.rows.take(cells)
            # Hidden classes that start alike would stay alike.
            components = len(parameter.components)
            is_lower = (MIXTURE in parameter.by) & (cells % components < components // 2)
            target = LINKS[self.transform.link].forward(value * np.where(is_lower, 0.7, 1)) - rows.offset
            coef[: self.fixed_effects] = np.linalg.lstsq(rows.matrix[:, : self.fixed_effects], target)[0]
        return coef


def once_for_each_design(function: Callable[[Design], Found]) -> Callable[[Design], Found]:
    """Keep a result for as long as its design lasts. The models of a set share their designs."""
    kept: WeakKeyDictionary[Design, Found] = WeakKeyDictionary()

    @wraps(function)
    def keeping(design: Design) -> Found:
        return kept[design] if design in kept else kept.setdefault(design, function(design))

    return keeping


def _spaced(count: int, most: int) -> np.ndarray:
    return np.arange(0, count, -(-count // most))
