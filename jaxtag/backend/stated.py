"""A model whose values are stated one by one, so that its formulas say only what they vary by."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxtag.data.histories import like
from jaxtag.design.distinct import distinct
from jaxtag.design.grid import LENGTH, Grid
from jaxtag.design.latent import ANIMAL
from jaxtag.design.links import Array, Transform
from jaxtag.design.parameter_design import Design, Rows, Table
from jaxtag.design.parameters import Parameter
from jaxtag.design.quantities import Quantities, numbered_quantities, typical_frame
from jaxtag.engine.structure import Structure
from jaxtag.errors import JaxtagError, suggest

# Shares that come from a softmax, or from a table of six decimals, sum to 1 within this.
_SUM_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False)
class StatedParameter:
    """One parameter's values, with a row for each that can differ, and where the likelihood takes each row."""

    design: Design
    grid: Grid
    labels: pd.DataFrame
    quantities: Quantities
    row_of: np.ndarray  # [situations, components]; -1 for the share that the others leave
    typical_row: np.ndarray  # [rows] its place in the table that holds measurements at their mean

    @classmethod
    def of(cls, design: Design) -> "StatedParameter":
        grid = _grid_with_every_level(design)
        typical = numbered_quantities([design], typical_frame([design], grid.frame[list(design.variables)]))
        situations = grid.frame.drop(columns=LENGTH, errors="ignore")
        # In the order of the data, so that a value for each animal cannot be taken for another's.
        order = np.argsort(grid.animal, kind="stable")
        own = numbered_quantities([design], situations.take(order).reset_index(drop=True), in_order=True)
        row_of = own.row_of[np.argsort(order)]
        if len(own.labels) == len(typical.labels):
            own = typical
            row_of = typical.row_of
        typical_row = np.zeros(len(own.labels), dtype=int)
        typical_row[row_of[row_of >= 0]] = typical.row_of[row_of >= 0]
        return cls(
            design, grid, labels=own.labels, quantities=own.quantities[0], row_of=row_of, typical_row=typical_row
        )

    @property
    def is_individual(self) -> bool:
        """Whether it has a value for each value of a measurement."""
        return len(self.typical_row) > int(self.typical_row.max(initial=-1)) + 1

    @cached_property
    def _merged(self) -> tuple[np.ndarray, Table]:
        """`row_of` for the distinct situations, and their table at values that rule nothing out."""
        parameter = self.design.parameter
        frame = self.grid.frame
        length = frame[LENGTH].to_numpy() if LENGTH in frame and len(frame) else None
        number, examples = distinct([*self.row_of.T, *([] if length is None else [length])], len(frame))
        # Where a parameter never acts, the likelihood still looks a value up.
        row_of = self.row_of[examples] if len(frame) else np.full((1, self.row_of.shape[1]), -1)
        usual = np.full(row_of.size, 1 / parameter.group if parameter.sums_over else parameter.start)
        table = Table(
            rows=Rows(matrix=np.zeros((len(usual), 0)), offset=0 * usual, fixed=usual, outside=usual < 0),
            length=None if length is None else length[examples],
            lookup=self.grid.lookup.renumbered(number),
            components=row_of.shape[1],
        )
        return row_of, table

    @property
    def table(self) -> Table:
        return self._merged[1]

    def table_values(self, values: Array) -> Array:
        """[situations, components] for the intervals as they are, from the value of each row."""
        row_of, table = self._merged
        if not len(self.labels):
            return jnp.asarray(table.rows.fixed).reshape(row_of.shape)
        cells = values[np.maximum(row_of, 0)]
        if (row_of < 0).any():
            cells = jnp.where(row_of < 0, 1 - jnp.sum(cells * (row_of >= 0), axis=1, keepdims=True), cells)
        return cells if table.length is None else self.design.transform.over_interval(cells, table.length[:, None])

    def is_valid(self, values: Array) -> Array:
        """Whether the values of the rows are in range, with shares that sum to 1."""
        parameter = self.design.parameter
        valid = jnp.all((values >= 0) & (values <= (1 if parameter.kind == "probability" else jnp.inf)))
        if parameter.sums_over:
            shares = self.table_values(values).reshape(-1, parameter.group)
            valid &= jnp.all(shares >= -_SUM_TOLERANCE) & jnp.all(jnp.abs(shares.sum(axis=1) - 1) < _SUM_TOLERANCE)
        return valid

    def by_row(self, name: str, given: Any) -> Array:
        """[rows] from a number, or from an array in any of the orders that `Model.distribution` takes."""
        try:
            given = jnp.asarray(given.to_numpy() if isinstance(given, pd.Series) else given, dtype=float)
        except (TypeError, ValueError):
            raise JaxtagError(f"the values of {name} must be numbers, not {given!r}.") from None
        typical_rows = self.typical_row.max(initial=-1) + 1
        animals = len(self.design.population.data)
        if given.shape == (len(self.labels),):
            return given
        if given.ndim == 0:
            return self._everywhere(given)
        if given.shape == (typical_rows,):
            return given[self.typical_row]
        by_animal = self.is_individual and self.grid.lookup.table.shape[1:] == (1, 1) and self.row_of.shape[1] == 1
        if given.shape == (animals,) and by_animal:
            return self._by_animal(given)
        individual = f', or of the {len(self.labels)} of rows("{name}", at_mean=False)' * self.is_individual
        raise JaxtagError(
            f'{name} takes one value, or one for each of the {typical_rows} rows of model.rows("{name}"){individual}, '
            f"but has the shape {given.shape}. Its formula says what it may vary by. For several sets, use jax.vmap."
        )

    def _everywhere(self, number: Array) -> Array:
        """One number leaves alone the rows that are fixed, unless all are. A reference cell takes what is left."""
        parameter = self.design.parameter
        fixed = self.quantities.rows.fixed[self.quantities.pick]
        values = jnp.where((fixed >= 0) & ~(fixed >= 0).all(), fixed, number)
        if not parameter.sums_over or parameter.over_time:
            return values
        is_reference = np.tile([parameter.is_reference(each) for each in parameter.components], len(self.row_of))
        others = self.row_of.ravel()[~is_reference].reshape(-1, parameter.group - 1)
        return values.at[self.row_of.ravel()[is_reference]].set(1 - values[others].sum(axis=1))

    def _by_animal(self, given: Array) -> Array:
        """Animals that the formula cannot tell apart must have one value, and a row is NaN if theirs differ."""
        situation = self.grid.lookup.table[self.grid.lookup.kind_of, 0, 0]
        animal = np.flatnonzero(situation >= 0)
        row = self.row_of[situation[animal], 0]
        values = given[animal[np.unique(row, return_index=True)[1]]]
        differs = jnp.zeros(len(values), dtype=bool).at[row].max(~jnp.isclose(given[animal], values[row]))
        return jnp.where(differs, jnp.nan, values)


def _grid_with_every_level(design: Design) -> Grid:
    """The situations, told apart by a random term's levels even where those are no coefficients."""
    latent = design.specification.latent
    if latent is None or latent.name in design.variables:
        return design.grid
    population = design.population
    data = population.data
    if latent.name == ANIMAL and ANIMAL not in map(str.lower, data.covariates):
        rows = np.arange(len(data))
        numbered = like(data, data.codes, data.symbols, data.freq, rows, data.source)
        numbered.covariates = data.covariates.assign(**{ANIMAL: rows.astype(float)})
        population = population.of(numbered, population.inputs)
    return design.grid_for(population, [*design.variables, latent.name])


class StatedModel:
    """A structure with a table for each parameter, even one that is the same as another, and no coefficients."""

    def __init__(self, original: Structure) -> None:
        self.original = original
        by_design = {design: StatedParameter.of(design) for design in original.all_designs}
        self.parameters = {name: by_design[design] for name, (design, _) in original.by_name.items()}

    @cached_property
    def structure(self) -> Structure:
        views = [
            _without_coefficients(design, member, self.parameters[member.name].table)
            for design in self.original.all_designs
            for member in design.members
        ]
        return Structure.of(self.original.animals, views).as_planned

    def values(self, coef: Array) -> dict[str, Array]:
        """Each parameter's rows, at internal coefficients."""
        if (latent := self.original.latent) is not None:
            raise JaxtagError(
                f"the coefficients hold the spread of the effects of {latent.name}, and not the effects, so they give "
                "no values. Draw the effects in your own model, and give `distribution` the values that they make."
            )
        spans = self.original.by_name
        return {name: each.quantities.values(coef[spans[name][1]]) for name, each in self.parameters.items()}

    def completed(self, given: Mapping[str, Any]) -> dict[str, Array]:
        """Each parameter's rows. One that is left out keeps its fixed values, or takes those that it is the same as."""
        for name in given.keys() - self.parameters.keys():
            raise JaxtagError(f"the model has no parameter '{name}'. {suggest(name, self.parameters)}")
        values = {name: self.parameters[name].by_row(name, each) for name, each in given.items()}
        for name, each in self.parameters.items():
            if name not in values and each.design.name in values:
                values[name] = values[each.design.name]
            elif name not in values and each.quantities.fixed.all():
                values[name] = jnp.asarray(each.quantities.rows.fixed[each.quantities.pick])
        if missing := [name for name in self.parameters if name not in values]:
            raise JaxtagError(f"give a value for {', '.join(missing)} too.")
        for name in given:
            if not isinstance(values[name], jax.core.Tracer):
                self._check(name, values[name])
        return values

    def _check(self, name: str, values: Array) -> None:
        own = self.parameters[name]
        parameter = own.design.parameter
        with jax.ensure_compile_time_eval():
            if own.is_valid(values):
                return
        sums = f" They must sum to 1 over {' and '.join(parameter.summed)}." * bool(parameter.sums_over)
        alike = " Animals that its formula cannot tell apart must have one value." * own.is_individual
        raise JaxtagError(f"{name} is a {parameter.kind}, and cannot be {np.asarray(values)}.{sums}{alike}")

    def is_valid(self, values: Mapping[str, Array]) -> Array:
        return jnp.all(jnp.array([each.is_valid(values[name]) for name, each in self.parameters.items()]))

    def table_values(self, values: Mapping[str, Array]) -> list[Array]:
        """What `Structure.table_values` gives, from the values of the rows."""
        structure = self.structure
        stated = [self.parameters[each.name].table_values(values[each.name]) for each in structure.designs]
        known = [jnp.asarray(each.rows.fixed).reshape(-1, each.components) for each in structure.tables[len(stated) :]]
        return structure.with_first_state([*stated, *known])


def _without_coefficients(design: Design, member: Parameter, table: Table) -> Design:
    view = copy.copy(design)
    view.name = member.name
    view.members = (member,)
    view.shared = []
    view.random = []
    view.table = replace(table)
    view.transform = Transform("mlogit" if member.sums_over else "log", member.kind, member.group)
    if member.kind == "probability" and not member.sums_over:
        view.transform = view.transform._replace(link="logit")
    return view
