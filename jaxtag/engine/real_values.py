"""The real values that a user asks for, as functions of the coefficients."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtag.design.parameter_design import Design
from jaxtag.design.quantities import Quantities, as_newdata, distinct_quantities, predicted_quantities
from jaxtag.engine.structure import Structure

# In a table of results, a covariate with one of these names gets an underscore after it.
_RESULT_COLUMNS = {
    "estimate",
    "se",
    "lcl",
    "ucl",
    "status",
    "interval",
    "ess",
    "r_hat",
    "replicate",
    "converged",
    "truth",
    "parameter",
}


class Derived(NamedTuple):
    """A quantity that a family reports beside its parameters.

    `function` takes parameters by name, and is called with NumPy's arrays and with JAX's. `link` is the scale of its
    intervals: "logit" for a probability, "log" for anything else that is positive, or "identity".
    """

    function: Callable[..., Any]
    link: str


class Whole(NamedTuple):
    """What marks values as functions of whole tables: their function takes [..., any number] and gives [..., rows]."""

    floor: np.ndarray | float = 0.0  # [rows] the link applies to what lies above this
    variance: Callable[..., Any] | None = None  # of the same inputs: what the coefficients' own variance leaves out
    # If they rest on the counts too: the same rows for pooled data sets, from their structure and counts [sets, rows].
    pooled: Callable[[Structure, Any], "RealValues"] | None = None
    # [rows] where each row has input values of its own; by default every row takes them all.
    fixed: np.ndarray | None = None
    outside: np.ndarray | None = None
    least: np.ndarray | float = 0.0  # [rows] the number of animals seen, below which no limit may lie
    # The function with any counts replaced by what the parameters lead one to expect, for judging a design.
    structural: Callable[..., Any] | None = None
    # For a number that is the catch weighted up, and so is 0 if nothing was caught: what the rows' catch was.
    catch: "Callable[[], Catch] | None" = None
    counts_animals: bool = True  # on a log link: whether it is an abundance, and not a rate


class RealValues(NamedTuple):
    """Rows of a table of real values: their labels, and the parameters that they are made of."""

    labels: pd.DataFrame
    inputs: dict[str, tuple[Quantities, slice]]
    derived: Derived | None
    whole: Whole | None = None

    def values(self, coef: Any) -> Any:
        """[..., rows] at internal coefficients [..., coefficients], in NumPy or JAX."""
        parts = {name: quantities.values(coef[..., span]) for name, (quantities, span) in self.inputs.items()}
        return self.derived.function(**parts) if self.derived else next(iter(parts.values()))

    @property
    def structural(self) -> "RealValues":
        """The same values as the design alone makes them, for use at points that the data know nothing of."""
        if self.whole is None or self.whole.structural is None or self.derived is None:
            return self
        return self._replace(derived=self.derived._replace(function=self.whole.structural))

    @property
    def fixed(self) -> np.ndarray:
        """The rows that no coefficient changes."""
        if self.whole is not None and self.whole.fixed is not None:
            return self.whole.fixed
        if self.whole is not None:
            return np.full(len(self.labels), all(quantities.fixed.all() for quantities, _ in self.inputs.values()))
        return np.all([quantities.fixed for quantities, _ in self.inputs.values()], axis=0)

    @property
    def outside(self) -> np.ndarray:
        """The rows of which the formulas say nothing."""
        if self.whole is not None and self.whole.outside is not None:
            return self.whole.outside
        if self.whole is not None:
            return np.full(len(self.labels), any(quantities.outside.any() for quantities, _ in self.inputs.values()))
        return np.any([quantities.outside for quantities, _ in self.inputs.values()], axis=0)


class Catch(NamedTuple):
    """What was caught of some populations, each in one session."""

    caught: np.ndarray  # [rows]
    chance: RealValues  # that one of its animals is caught at least once
    captures_of_each: float  # the mean number of times that an animal of the study was caught


class Aggregate(ABC):
    """A derived quantity that takes many rows of its parameters, such as an abundance or a product over time."""

    link: str

    @abstractmethod
    def sources(self, structure: Structure) -> list[str]:
        """The parameters that it is made of."""

    @abstractmethod
    def rows(self, structures: Sequence[Structure]) -> pd.DataFrame:
        """New data with a row wherever any of these models has a distinct value."""

    @abstractmethod
    def real_values(self, structure: Structure, newdata: pd.DataFrame) -> RealValues:
        """Its values for new data, marked as `Whole`."""


def real_values(sources: Mapping[str, tuple[Design, slice]], derived: Derived | None, newdata: Any) -> RealValues:
    """The distinct values that some parameters give, or those for new data."""
    designs, spans = zip(*sources.values(), strict=True)
    taken = {each: f"{each}_" for design in designs for each in design.variables if each in _RESULT_COLUMNS}
    if newdata is None:
        labels, quantities = distinct_quantities(designs)
    else:
        labels = as_newdata(newdata)
        shown = {alias: each for each, alias in taken.items() if alias in labels}
        labels = labels.drop(columns=list(shown.values()), errors="ignore").rename(columns=shown) if shown else labels
        quantities = [predicted_quantities(design, labels) for design in designs]
    inputs = dict(zip(sources, zip(quantities, spans, strict=True), strict=True))
    return RealValues(labels.rename(columns=taken) if taken else labels, inputs, derived)
