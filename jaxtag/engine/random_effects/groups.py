"""The groups of animals that share some random effects, laid out side by side for quadrature."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd

from jaxtag.design.latent import group_column
from jaxtag.design.parameter_design import Table
from jaxtag.engine.by_animal.block import BeforeMarking
from jaxtag.engine.by_animal.fields import padded_size
from jaxtag.engine.by_animal.layout import AnimalLayout, fields_before_marking
from jaxtag.engine.first_capture import membership
from jaxtag.engine.random_effects.integral import CatchByKind, Integrand
from jaxtag.engine.random_effects.terms import Subset
from jaxtag.engine.structure import Structure
from jaxtag.formulas.levels import label


def group_of(structure: Structure, name: str) -> tuple[np.ndarray, pd.Index]:
    """The level of each row of the data, and the levels."""
    codes, levels = pd.factorize(group_column(structure.population, name), sort=True)
    return codes, pd.Index(np.asarray(levels))


class EffectGroups:
    """For the terms of one grouping. Where each animal is `alone` in its group, animals that are alike share one."""

    def __init__(self, structure: Structure, subset: Subset) -> None:
        self.structure = structure
        self.subset = subset
        self.alone = structure.latent is not None and structure.latent.alone
        level = np.zeros(len(structure.population.data), dtype=int)
        if not self.alone:
            level, self.levels = group_of(structure, subset.terms[0].variable)

        loaded, kept = _with_loadings(structure, subset)
        layout = AnimalLayout([loaded], level)
        weights = layout.observed_weights[:, 0]
        self.histories = len(layout.paths.start)  # how many are distinct
        self.place = layout.place_of_row  # [rows of the data] among the animals of all the blocks
        self.of_row = self.place if self.alone else level  # [rows of the data] the group
        self.size = weights.size if self.alone else padded_size(len(self.levels))
        group = np.arange(weights.size) if self.alone else np.zeros(weights.size, dtype=int)
        group[self.place] = self.of_row
        self.occupied = np.bincount(group, weights.ravel(), self.size) > 0  # [groups]
        self.integrand = Integrand(
            wiring=structure.wiring,
            alone=self.alone,
            columns=tuple(kept[span] for span in loaded.spans),
            blocks=layout.blocks(loaded),
            weights=weights,
            group=group.reshape(weights.shape),
            catch=_catch(loaded) if self.alone and structure.wiring.process.first_capture else None,
        )

    def level_of(self, levels: pd.Index) -> np.ndarray:
        """The group of each of some levels; -1 for one that these data lack."""
        return pd.Index([label(each) for each in self.levels]).get_indexer([label(each) for each in levels])


def _with_loadings(structure: Structure, subset: Subset) -> tuple[Structure, np.ndarray]:
    """The structure with loadings for each of the terms in place of any columns, and the coefficients that it keeps."""
    tables = tuple(_loaded(table, span, subset) for table, span in zip(structure.tables, structure.spans, strict=True))
    return replace(structure, tables=tables), np.setdiff1d(np.arange(structure.size), subset.columns)


def _loaded(table: Table, span: slice, subset: Subset) -> Table:
    coefficients = np.arange(span.start, span.stop)
    matrix = table.rows.matrix
    loadings = np.zeros((len(matrix), len(subset.terms)))
    if table.loadings is not None:
        loadings[:, np.isin([term.first for term in subset.terms], coefficients)] = table.loadings
        return replace(table, loadings=loadings)
    is_level = np.isin(coefficients, subset.columns)
    if not is_level.any():
        return table
    for number, term in enumerate(subset.terms):
        loadings[:, number] = matrix @ np.isin(coefficients, term.columns)
    return replace(table, rows=table.rows._replace(matrix=matrix[:, ~is_level]), loadings=loadings)


def _catch(structure: Structure) -> CatchByKind:
    paths = structure.animals.paths
    member = membership(structure.population)
    kind, examples = structure.kinds_before_marking
    kinds = padded_size(len(examples))
    animal = np.pad(examples, (0, kinds - len(examples)), mode="edge")
    fields = fields_before_marking([structure], animal[None], with_loadings=True)
    one_block = jax.tree.map(lambda each: each[0], tuple(map(fields.get, structure.tables)))

    def by_kind(is_counted: np.ndarray) -> np.ndarray:
        freq = np.abs(structure.population.data.freq)
        return np.array([np.bincount(kind[row], freq[row], kinds) for row in is_counted], dtype=float)

    return CatchByKind(
        before_marking=BeforeMarking(fields=one_block, member=member),
        first=by_kind(paths.start == np.arange(member.shape[1])[:, None]),
        ever=by_kind(member @ paths.captures(structure.events) > 0),
        present=np.arange(kinds) < len(examples),
    )
