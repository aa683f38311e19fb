"""A ranking's model-averaged estimates, in the shape in which a fit gives its own."""

import warnings
from typing import Any

import pandas as pd

from jaxtag.engine.model import BuiltModel
from jaxtag.engine.user_function import UserFunction
from jaxtag.errors import JaxtagWarning
from jaxtag.fitting.ranking import Ranking


class Averaged:
    """It keeps its tables, which can take many profiles, and in `cautions` the warnings that came with them."""

    def __init__(self, ranking: Ranking) -> None:
        self._ranking, self.model, self.data = ranking, ranking.best.model, ranking.best.data
        self.models = [fit.model for fit in ranking.fits]
        self.cautions: list[str] = []
        self._tables: dict[str, pd.DataFrame] = {}

    def table(self, name: str, newdata: Any = None, interval: str = "auto") -> pd.DataFrame:
        if newdata is not None or interval != "auto":
            return self._ranking.average(name, newdata, interval=interval)
        if name not in self._tables:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", JaxtagWarning)
                self._tables[name] = self._ranking.average(name)
            self.cautions += [str(each.message) for each in caught if issubclass(each.category, JaxtagWarning)]
            for each in caught:
                warnings.warn(each.message, stacklevel=4)
        return self._tables[name]

    def derive(self, function: UserFunction) -> pd.DataFrame:
        return self._ranking.derive(function, 0.95, "auto")


def models_of(result: Any) -> list[BuiltModel]:
    """The models behind the tables of a fit, a posterior or an average."""
    return result.models if isinstance(result, Averaged) else [result.model]
