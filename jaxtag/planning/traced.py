"""Parameter values and plans as a user states them, where any number may be one that JAX is tracing."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxtag.arguments import as_mapping
from jaxtag.design.distinct import distinct
from jaxtag.design.links import LINKS
from jaxtag.design.parameter_design import Design, Rows
from jaxtag.design.quantities import Quantities
from jaxtag.engine.cells.block import Predictor
from jaxtag.engine.model import BuiltModel
from jaxtag.engine.stated_values import internal_coefficients
from jaxtag.errors import JaxtagError, suggest
from jaxtag.planning.plan import checked_shares, known_column, level_index, numbers, share_levels


def _is_traced(given: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(given))


def coefficients(model: BuiltModel, coef: np.ndarray, values: Any) -> Any:
    """Internal coefficients: `coef`, changed for the parameters and terms that `values` names."""
    structure = model.structure
    if values is None:
        return coef
    if not isinstance(values, Mapping):
        if not _is_traced(values):
            return internal_coefficients(model, values)
        internal_coefficients(model, np.zeros(jnp.asarray(values).shape))
        return structure.from_user @ jnp.asarray(values)
    terms = {
        design.name: dict(zip(design.columns, design.to_user @ coef[span], strict=True))
        for design, span in zip(structure.designs, structure.spans, strict=False)
        if design.size
    }
    # Stand-ins for traced numbers let their names and shapes be checked in the usual way.
    stated: dict[str, Any] = dict(terms)
    for name, given in values.items():
        if isinstance(given, Mapping):
            known = {term: 0.0 if _is_traced(value) else value for term, value in given.items()}
            stated[name] = terms.get(name, {}) | known
        else:
            stated[name] = terms.get(name, {}) if _is_traced(given) else given
    result: Any = internal_coefficients(model, stated)
    for name, given in values.items():
        design, span = structure.by_name[name]
        if isinstance(given, Mapping):
            columns = [column.replace(" ", "") for column in design.columns]
            for term, value in given.items():
                if _is_traced(value):
                    result = result + value * structure.from_user[:, span.start + columns.index(term.replace(" ", ""))]
        elif _is_traced(given):
            own = _from_real(design, model.real_values(name).inputs[name][0], jnp.asarray(given, dtype=float))
            result = jnp.asarray(result).at[span].set(own)
    return result


def _from_real(design: Design, quantities: Quantities, values: jax.Array) -> jax.Array:
    """NaN if the formula cannot give these values, which cannot be refused while they are traced."""
    transform, count, free = design.transform, len(quantities.pick), ~quantities.fixed
    if values.shape not in ((), (count,)):
        raise JaxtagError(f"{design.name} takes one value, or one for each of its {count} rows, not {values.size}.")
    wanted, pick = jnp.broadcast_to(values, count)[free], quantities.pick[free]
    matrix, offset = quantities.rows.matrix[pick], quantities.rows.offset[pick]
    if transform.link == "mlogit":
        matrix = np.hstack([matrix, (pick // transform.group)[:, None] == np.unique(pick // transform.group)])
    elif values.ndim == 0:
        # One value holds for every animal, whatever its covariates.
        own = design.table.rows.take(np.flatnonzero(np.isnan(design.table.rows.fixed)))
        matrix, offset = np.vstack([matrix, own.matrix]), np.append(offset, own.offset)
    if values.ndim and np.linalg.matrix_rank(matrix[:, : design.size]) < design.size:
        raise JaxtagError(f"the rows of {design.name} do not give its covariates' effects. Give coefficients by term.")
    highest = 1 if transform.kind == "probability" else np.inf
    inside = jnp.clip(wanted if values.ndim else values, 1e-15, highest - 1e-15)
    forward = LINKS["log" if transform.link == "mlogit" else transform.link].forward
    coef = np.linalg.pinv(matrix)[: design.size] @ (forward(inside) - offset)
    return coef * jnp.where(jnp.all(jnp.abs(quantities.values(coef)[free] - wanted) < 1e-6), 1.0, jnp.nan)


class TracedFixed:
    """The fixed values that JAX is tracing. A model is built with a marker in place of each, which is then replaced."""

    def __init__(self, fixed: Any) -> None:
        self._traced: dict[float, Any] = {}
        self.marked = jax.tree.map(self._marker, fixed)
        self.names = [name for name, each in fixed.items() if _is_traced(each)] if self._traced else []

    def _marker(self, value: Any) -> Any:
        if not isinstance(value, jax.core.Tracer):
            return value
        if value.ndim:
            return [self._marker(each) for each in value]
        # A number that any parameter may have, and that no user would state.
        marker = np.pi / 10 + 1e-9 * len(self._traced)
        self._traced[marker] = value
        return marker

    def put_into(self, tree: Any) -> Any:
        """A pytree of designs, with the traced values in place of their markers."""

        def has_fixed(node: Any) -> bool:
            return isinstance(node, Rows | Predictor)

        def filled(node: Any) -> Any:
            for marker, value in self._traced.items() if has_fixed(node) else ():
                node = node._replace(fixed=jnp.where(node.fixed == marker, value, node.fixed))
            return node

        return jax.tree.map(filled, tree, is_leaf=has_fixed)


def _amounts(what: str, given: Any, count: int, each: str, *, positive: bool) -> Any:
    """Traced amounts that are out of range become NaN."""
    if _is_traced(given):
        values: Any = jnp.asarray(given, dtype=float)
        values = values * jnp.where(values > 0 if positive else values >= 0, 1.0, jnp.nan)
    else:
        values = numbers(what, given, positive)
    if values.shape not in ((), (count,)):
        raise JaxtagError(f"{what} takes one number, or one for each of the {count} {each}, not {values.size}.")
    return values * np.ones(count)


def releases(plan: pd.DataFrame, released: Any, shares: Any) -> Any:
    """The number released in each row of the plan, after `shares` has divided them anew."""
    count = len(plan)
    result = _amounts("released", plan["released"] if released is None else released, count, "rows", positive=False)
    for given, share in as_mapping("shares", shares, '{"branded": 0.3}').items():
        name = known_column("shares", given, plan.drop(columns="released"))
        levels = share_levels(name, share) if _is_traced(share) else checked_shares(name, share)
        level = level_index("shares", plan[name], levels)
        others = (pd.factorize(plan[each])[0] for each in plan.columns.drop([name, "released"]))
        group, firsts = distinct(others, count)
        if not len(distinct([group, level], count)[1]) == count == len(firsts) * len(levels):
            raise JaxtagError(f"to divide releases by {name}, the plan needs one row for each of its levels in each.")
        parts = _amounts("shares", list(levels.values()), len(levels), "levels", positive=False)
        if _is_traced(share):
            parts = parts * jnp.where(jnp.abs(parts.sum() - 1) < 1e-9, 1.0, jnp.nan)
        result = result[np.argsort(group).reshape(len(firsts), -1)].sum(axis=1)[group] * parts[level]
    return result


def efforts(planned: Mapping[str, pd.Series], effort: Any) -> Any:
    """The effort on every parameter at every time, as one vector."""
    given = as_mapping("effort", effort, '{"p": 2}')
    for name in given.keys() - planned.keys():
        remedy = suggest(name, planned) if planned else f"Give the Study effort={{'{name}': 1}}."
        raise JaxtagError(f"the study has no effort on '{name}'. {remedy}")
    parts = [
        _amounts(f"the effort on {name}", given.get(name, own), len(own), "times", positive=True)
        for name, own in planned.items()
    ]
    return (jnp if _is_traced(parts) else np).concatenate([np.zeros(0), *parts])
