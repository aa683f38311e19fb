"""The effects of the levels that are not coefficients, given their animals' histories."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtag.engine.random_effects.groups import EffectGroups
from jaxtag.engine.random_effects.terms import labels_of
from jaxtag.errors import JaxtagError
from jaxtag.formulas.levels import label


class Levels(NamedTuple):
    """Of a latent grouping. Without a column of its own, each row of the data is a level, which its animals share."""

    name: str
    labels: pd.Index
    group: np.ndarray  # [levels] its place among the groups

    @classmethod
    def of(cls, groups: EffectGroups) -> "Levels":
        name = groups.subset.terms[0].variable
        population = groups.structure.population
        if not groups.alone:
            return cls(name=name, labels=groups.levels, group=np.arange(len(groups.levels)))
        try:
            labels = pd.Index(np.asarray(population.data.covariates[population.resolve(name)[1]]))
        except JaxtagError:
            labels = pd.RangeIndex(len(population.data))
        return cls(name=name, labels=labels, group=groups.of_row)

    def table(self, groups: EffectGroups) -> pd.DataFrame:
        return labels_of([term._replace(levels=self.labels) for term in groups.subset.terms])

    def groups_of(self, asked: pd.Series) -> np.ndarray:
        """The group of each level that new data name."""
        found = pd.Index([label(each) for each in self.labels]).get_indexer([label(each) for each in asked])
        if (found < 0).any():
            unknown = label(asked.iloc[np.argmax(found < 0)])
            raise JaxtagError(f"(1 | {self.name}) has no level '{unknown}'. Leave {self.name} out for a typical one.")
        return self.group[found]
