"""Expected counts, information and variances, as pure JAX functions of the coefficients and of the plan."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtag.design.links import Array as Either
from jaxtag.design.links import namespace
from jaxtag.design.parameter_design import Table
from jaxtag.engine.cells.layout import Layout
from jaxtag.engine.cells.objective import MergedCells
from jaxtag.engine.paths import Paths
from jaxtag.engine.structure import Structure
from jaxtag.simulation.flow import Flow

# An eigenvalue of the information below this share of the largest is rounding error.
NO_INFORMATION = 1e-12


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Forecast:
    """A model's likelihood on all the paths that a plan allows. It is passed to programs, never closed over."""

    shape: tuple[int, ...] = field(metadata={"static": True})  # of the cells
    objective: MergedCells  # with no weights
    factors: Any  # [steps, paths] the cells whose product is a path's probability; -1 where there is none
    order: Any  # where each coefficient of the objective lies among the model's, followed by the log efforts
    flow: Flow

    @classmethod
    def of(cls, structure: Structure, paths: Paths, flow: Flow, effort: Mapping[str, Any]) -> "Forecast":
        """`effort` has, for each parameter that effort acts on, the times of its amounts."""
        tables, order = list(structure.tables), [np.arange(span.start, span.stop) for span in structure.spans]
        times, taken = structure.population.encounters.times, structure.size
        for name, acts in effort.items():
            for slot, design in enumerate(structure.designs):
                if design.name == name and design.size:
                    own = times[int(design.parameter.at == "occasion") :]
                    own = np.append(own, np.nan)[: structure.population.steps]
                    tables[slot] = _with_offsets(tables[slot], own[:, None] == np.asarray(acts))
                    order[slot] = np.append(order[slot], taken + np.arange(len(acts)))
            taken += len(acts)
        extended = Structure(structure.animals, structure.designs, tuple(tables))
        layout = Layout([extended], paths)
        factors = layout.factors[:, layout.path_of]
        return cls(layout.shape, layout.objective(extended, np.zeros(0)), factors, np.concatenate(order), flow)

    def point(self, coef: Array, effort: Array) -> Array:
        return jnp.concatenate([coef, jnp.log(effort)])[self.order]

    def log_probabilities(self, coef: Array, effort: Array) -> Array:
        """[paths]; NaN if some probability is negative."""
        cells = self.objective.cell_probabilities(self.point(coef, effort)).ravel()
        logs = jnp.append(jnp.log(jnp.where(cells < 1e-100, 1e-100, cells)), 0.0)
        # Step by step, a Jacobian never holds steps * paths * coefficients numbers.
        first = jnp.full(self.factors.shape[1], jnp.where(jnp.any(cells < -1e-12), jnp.nan, 0.0))
        return jax.lax.scan(lambda total, index: (total + logs[index], None), first, self.factors)[0]

    def passing(self, probabilities: Array, released: Array) -> Array:
        """[paths] the expected number of animals on each, those that are released again included."""
        # No animal takes more paths, one after another, than a path has factors.
        return self.flow.expected_counts(probabilities, released, depth=len(self.factors))


def _with_offsets(table: Table, columns: np.ndarray) -> Table:
    """A table with further columns [steps, columns], whose coefficients act as offsets that can be differentiated."""
    steps, old = len(columns), table.lookup.table
    pairs, number = np.unique(np.maximum(old, 0) * steps + np.arange(steps)[:, None], return_inverse=True)
    situation, step = np.divmod(pairs, steps)
    rows = table.rows.take(table.cells_of(situation))
    added = columns[step].repeat(table.components, axis=0) * np.isnan(rows.fixed)[:, None]
    lookup = np.where(old < 0, old, number.reshape(len(old), steps, -1)).astype(np.int32)
    return replace(
        table,
        rows=rows._replace(matrix=np.hstack([rows.matrix, added])),
        length=None if table.length is None else table.length[situation],
        lookup=replace(table.lookup, table=lookup),
    )


def expected_counts(forecast: Forecast, coef: Array, released: Array, effort: Array) -> Array:
    """[paths]"""
    return forecast.passing(jnp.exp(forecast.log_probabilities(coef, effort)), released)


def expected_information(forecast: Forecast, coef: Array, released: Array, effort: Array) -> Array:
    """[coefficients, coefficients]. The scores of an animal's stretches are uncorrelated, so their squares add."""
    scores, logs = _with_jacobian(lambda coef: forecast.log_probabilities(coef, effort), coef)
    return scores.T @ (forecast.passing(jnp.exp(logs), released)[:, None] * scores)


def _with_jacobian(function: Callable[[Array], Array], coef: Array) -> tuple[Array, Array]:
    return jax.jacfwd(lambda coef: (function(coef),) * 2, has_aux=True)(coef)


def flat_directions(matrix: Either, tolerance: float) -> tuple[Either, Either]:
    """The eigenvectors of a matrix, with zeros for all but those along which it is flat; and its size."""
    xp = namespace(matrix)
    values, vectors = xp.linalg.eigh(matrix)
    size = xp.max(xp.abs(values))
    return vectors * (xp.abs(values) <= tolerance * size), xp.where(size > 0, size, 1.0)


def solve_where_determined(matrix: Array, right: Array, tolerance: float) -> tuple[Array, Array]:
    """The product of a generalised inverse with `right`, and the flat directions.

    Filling those directions with any constant gives a generalised inverse nearby too, so derivatives are exact, and
    none passes through eigenvectors, which have no derivative where eigenvalues tie.
    """
    flat, size = flat_directions(jax.lax.stop_gradient(matrix), tolerance)
    return jnp.linalg.solve(matrix + size * flat @ flat.T, right), flat


def is_confounded(gradients: Array, flat: Array, tolerance: float = 1e-6, least: float = 0.0) -> Array:
    """Which of the quantities with these gradients change along the flat directions."""
    gradients = jax.lax.stop_gradient(gradients)
    return jnp.linalg.norm(gradients @ flat, axis=1) > tolerance * jnp.linalg.norm(gradients, axis=1) + least


def expected_variances(
    real: Callable[[Array], Array], forecast: Forecast, coef: Array, released: Array, effort: Array
) -> Array:
    """The large-sample variance of each value of `real(coef)`; infinite where the plan cannot estimate it."""
    gradients = jax.jacfwd(real)(coef)
    information = expected_information(forecast, coef, released, effort)
    solved, flat = solve_where_determined(information, gradients.T, NO_INFORMATION)
    return jnp.where(is_confounded(gradients, flat), jnp.inf, jnp.sum(gradients.T * solved, axis=0))
