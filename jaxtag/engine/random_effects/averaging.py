"""Latent effects in NumPy: a model's values at given effects, and the nodes of an average over all animals."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxtag.design.parameter_design import Rows
from jaxtag.design.quantities import as_newdata, predicted_quantities
from jaxtag.engine.random_effects.hermite import normal_rule
from jaxtag.engine.random_effects.terms import RandomTerms
from jaxtag.engine.real_values import RealValues
from jaxtag.engine.structure import Structure
from jaxtag.errors import JaxtagError

# The points for each of one, two and three terms, in rules from fine to coarse.
FINE = (100, 30, 14)
COARSE = (16, 8, 5)
_MOST_VALUES = 20_000_000


def loaded(structure: Structure) -> Structure:
    """The structure in which the coefficient of each latent term is an effect, and not a standard deviation."""
    tables = list(structure.tables)
    for index, (design, table) in enumerate(zip(structure.all_designs, tables, strict=False)):
        if table.loadings is not None:
            matrix = table.rows.matrix.copy()
            matrix[:, design.slots] = table.loadings
            tables[index] = replace(table, rows=table.rows._replace(matrix=matrix), loadings=None)
    return replace(structure, tables=tuple(tables))


class Mixture(NamedTuple):
    """A model whose animals each take one node of a rule for their latent effects. With none, there is one node."""

    structure: Structure  # `loaded`
    tables: list[np.ndarray]  # each [sets * nodes, situations, components]
    weights: np.ndarray  # [nodes] the share of all animals at each

    @classmethod
    def of(cls, structure: Structure, coef: np.ndarray, points: Sequence[int] = COARSE) -> "Mixture":
        """For coefficients [sets, coefficients]. A fine rule gives way to the coarse one if it would not fit."""
        weights = np.ones(1)
        if structure.latent is not None:
            terms = RandomTerms(structure)
            count = len(terms.latent.terms)
            values = len(coef) * sum(len(table.rows.offset) for table in structure.tables)
            nodes, weights = normal_rule(points[count - 1], count)
            if len(weights) * values > _MOST_VALUES:
                nodes, weights = normal_rule(COARSE[count - 1], count)
            effects = np.vstack([nodes @ terms.latent_factor(each).T for each in coef])
            structure = loaded(structure)
            coef = np.repeat(coef, len(weights), axis=0)
            coef[:, terms.effect_slots] = effects
        tables = [np.stack(each) for each in zip(*map(structure.table_values, coef), strict=True)]
        return cls(structure=structure, tables=tables, weights=weights)

    def first_captures(self) -> np.ndarray:
        """[sets, nodes, occasions, kinds] the chance of being at a node and of being first caught on an occasion."""
        chances = [self.structure.first_chances(each)[0] for each in zip(*self.tables, strict=True)]
        found = np.array([each.first * each.seen[self.structure.population.session] for each in chances])
        return found.reshape(-1, len(self.weights), *found.shape[1:]) * self.weights[:, None, None]


def node_count(structure: Structure) -> int:
    """How many nodes a coarse `Mixture` has."""
    count = len(RandomTerms(structure).latent.terms)
    return len(normal_rule(COARSE[count - 1], count)[1]) if count else 1


def over_all_animals(structure: Structure, names: Collection[str]) -> tuple[dict[str, Rows], np.ndarray]:
    """For those of some parameters that have latent terms, their rows at each node in turn; and the nodes' weights.

    An effect is then its standard deviation, which is a coefficient, times the node.
    """
    terms = RandomTerms(structure)
    designs = {name: structure.by_name[name] for name in names}
    spans = [span for _, span in designs.values()]
    own = [index for index, slot in enumerate(terms.effect_slots) if _within(slot, spans)]
    if any(len(each.terms) > 1 and set(each.terms) <= set(own) for each in terms.latent.covariance.hyperparameters):
        raise JaxtagError(
            "abundance cannot be averaged over correlated effects in the parameters that it needs. Make them "
            "independent, as in (1 | animal) + (0 + Time | animal)."
        )
    if not own:
        return {}, np.ones(1)
    nodes, weights = normal_rule((60, 20, 10)[len(own) - 1], len(own))
    found = {}
    scores = np.zeros((len(nodes), structure.size))
    scores[:, terms.slots[own]] = nodes
    for name, (design, span) in designs.items():
        table = structure.tables[structure.all_designs.index(design)]
        if table.loadings is not None:
            rows = table.rows.take(np.tile(np.arange(len(table.loadings)), len(nodes)))
            rows.matrix[:, design.slots] = np.vstack(scores[:, span][:, None, design.slots] * table.loadings)
            found[name] = rows
    return found, weights


def _within(index: int, spans: Sequence[slice]) -> bool:
    return any(span.start <= index < span.stop for span in spans)


def asks_for_levels(structure: Structure, sources: Sequence[str], newdata: Any) -> bool:
    """Whether new data name levels of a latent grouping that these parameters have."""
    latent = structure.latent
    if newdata is None or latent is None or latent.name not in as_newdata(newdata):
        return False
    return any(structure.by_name[name][0].slots for name in sources)


def with_loadings(structure: Structure, asked: RealValues) -> RealValues:
    """Values for new data, at coefficients of the `loaded` structure."""
    if asked.whole is not None:
        assert structure.latent is not None
        raise JaxtagError(f"this quantity is over all animals, so leave {structure.latent.name} out of newdata.")
    inputs = {
        name: (predicted_quantities(structure.by_name[name][0], asked.labels, typical=False), span)
        for name, (_, span) in asked.inputs.items()
    }
    return asked._replace(inputs=inputs)
