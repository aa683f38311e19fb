"""The declaration of a family."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.data import Histories
from jaxtag.design.parameters import Parameter
from jaxtag.engine.real_values import Aggregate, Derived
from jaxtag.likelihoods.process import Process


def _nothing_known(data: Histories) -> dict[str, np.ndarray]:
    return {}


@dataclass(frozen=True, eq=False)
class Family:
    """All that jaxtag knows of a family. Give it to a subclass of `Model`, as the attribute `family`.

    A family that depends on its data or on options sets `self.family` in its constructor, before it calls `Model`'s.

    Args:
        parameters: Those that take formulas.
        process: The hidden Markov model of one animal, whose functions take the parameters by name.
        derived: Further tables of a fit, by name: a `Derived` function of the parameters, or an `Abundance`.
        options: The further arguments of the constructor, as plain values. A saved fit is opened with them. Simulated
            animals of known fate are checked once in `visit_every` intervals, if that is among them.
        default_starts: The points that a fit starts from. Hidden states need several.
        known: From a data set to values for each of its rows, by name, which the process takes like parameters. It may
            also refuse the data.
        groups: The columns that part the animals into populations, each with its own abundance.
        n_eff: What the sample size of AICc counts: "releases" that an interval follows, all "captures", the "releases
            and last captures", or "animals times occasions".
        meanings: The derived quantities in plain words.
        captions: What to say beside the name of a parameter or a derived quantity, over its table.
        headline: What a study of this kind is for, if that is not the first parameter.
        method: How the methods of a report name the model, with its sources.

    Example:
        >>> import jaxtag as jt
        >>> def survival(M):
        ...     return [[1 - M, M], [0, 1]]
        >>> def capture(p):
        ...     return [[1 - p, p], [1, 0]]
        >>> class Mortality(jt.Model):
        ...     family = jt.Family(
        ...         parameters=[jt.Parameter("M"), jt.Parameter("p", at="occasion")],
        ...         process=jt.Process(["alive", "dead"], ["1"], transition=survival, emission=capture),
        ...         derived={"lifespan": jt.Derived(lambda M: 1 / M, "log")},
        ...     )
        >>> Mortality(jt.example("birds")).fit().real("lifespan")[["estimate", "se"]].round(2)
           estimate    se
        0      2.47  0.11
    """

    parameters: Sequence[Parameter]
    process: Process
    derived: Mapping[str, Derived | Aggregate] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    default_starts: int = 1
    known: Callable[[Histories], dict[str, np.ndarray]] = _nothing_known
    groups: tuple[str, ...] = ()
    n_eff: str | Callable[[Any], float] = "releases"
    meanings: Mapping[str, str] = field(default_factory=dict)
    captions: Mapping[str, str] = field(default_factory=dict)
    headline: tuple[str, ...] = ()
    method: str = ""

    # These take jaxtag's own records, and are no promise to users.
    cautions: Callable[[Any], list[str]] | None = field(default=None, repr=False)  # about a built model
    tables: Mapping[str, Callable[..., pd.DataFrame]] = field(default_factory=dict, repr=False)  # further ones of a fit
    plan: Callable[[Any, Mapping[str, Any]], Any] | None = field(default=None, repr=False)  # see `PlanDefaults`
    # The model fills these in, from its class.
    name: str = field(default="", repr=False)
    built_in: bool = field(default=False, repr=False)
