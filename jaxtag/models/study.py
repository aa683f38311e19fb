"""A study that has not been done yet."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.errors import JaxtagError
from jaxtag.models.model import Model
from jaxtag.models.options import as_mapping, one_of, whole_number
from jaxtag.models.planning import Recipe, planned_effort, usual_code, usual_layout
from jaxtag.models.values import internal_coefficients
from jaxtag.simulation.plan import first_releases, plan_table, split
from jaxtag.simulation.replicates import Batch


class Study:
    """A plan of releases with the parameter values that you expect, before there are any data."""

    def __init__(
        self,
        family: type[Model],
        releases: Any,
        values: Any,
        *,
        n_occasions: int | None = None,
        begin_time: float | None = None,
        intervals: Any = None,
        initial_age: Any = None,
        shares: Mapping[str, Any] | None = None,
        effort: Mapping[str, Any] | None = None,
        layout: str | None = None,
        **options: Any,
    ) -> None:
        if not (isinstance(family, type) and issubclass(family, Model)):
            raise JaxtagError(f"a study needs a family, such as jaxtag.CJS, not {family!r}.")
        layout = one_of("layout", layout or usual_layout(family, values, options), ["llll", "ldld"]).upper()
        count = None if n_occasions is None else whole_number("n_occasions", n_occasions, 1 + (layout == "LLLL"))
        table, times = plan_table(releases, layout, count, begin_time, intervals)
        self._table = table = split(table, as_mapping("shares", shares, '{"branded": 0.3}'))
        coded = table if "code" in table else table.assign(code=usual_code(family, values, options))
        self._recipe = Recipe(family, first_releases(coded, times, layout, intervals, initial_age), options)
        self._released = table["released"].to_numpy(dtype=float)
        self.model = self._unit = self._recipe.model(self._released, {})
        self._effort = planned_effort(self.model, effort)
        if self._effort:
            self.model, self._unit = self._recipe.model(self._released, self._effort), self._at_unit_effort({})
        self._coef = internal_coefficients(self._unit, values)

    def _at_unit_effort(self, changes: Mapping[str, Any]) -> Model:
        ones = {name: pd.Series(1.0, each.index) for name, each in self._effort.items()}
        return self._recipe.changed(changes).model(self._recipe.data.freq, ones)

    @property
    def _model_coef(self) -> np.ndarray:
        return self.model._structure.from_user @ self._unit._structure.to_user @ self._coef

    def simulate(self, n: int = 1, *, seed: int | None = None) -> Batch:
        """`n` data sets that the study could give. `study.model.fit_batch` fits them all."""
        return self.model._simulate(self._model_coef, n, seed)
