"""The family for live recaptures with the loss of marks."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.api.model import Model, check_data
from jaxtag.data import Histories
from jaxtag.design.parameters import Parameter
from jaxtag.design.population import Population
from jaxtag.engine.family import Family
from jaxtag.errors import JaxtagError
from jaxtag.families.cjs import CJS
from jaxtag.families.retention import retention
from jaxtag.formulas.levels import label
from jaxtag.likelihoods.mark_loss import DOUBLE, SINGLE
from jaxtag.planning.recipe import PlanDefaults

_ONE_MARK = Parameter("tau", start=0.1, meaning="mark loss")
_TWO_MARKS = Parameter(
    "tau",
    start=0.1,
    formula="I(tag1 + tag2)",
    by={"tag1": (0, 1), "tag2": (0, 1)},
    sums_over=2,
    log_linear=True,
    meaning="mark loss",
    outcomes={
        (0, 0): "both marks kept",
        (1, 0): "left mark lost",
        (0, 1): "right mark lost",
        (1, 1): "both marks lost",
    },
)
_TRUTH = dict.fromkeys(("yes", "y", "true", "t", "1"), 1.0) | dict.fromkeys(("no", "n", "false", "f", "0"), 0.0)


def _planned_marks(values: Any, options: Mapping[str, Any]) -> PlanDefaults:
    tau = values.get("tau") if isinstance(values, Mapping) else None
    described = f"{options.get('tau')} {tau} {options.get('fixed')}"
    four_outcomes = "tau" not in options and not isinstance(tau, Mapping) and np.size(np.array(tau, object)) == 4
    double = "tag1" in described or "tag2" in described or four_outcomes
    return PlanDefaults("LLLL", ["++" if double else "+"])


class MarkLoss(Model):
    """Survival and mark loss, for animals that are recaptured alive and may lose one mark or two.

    Args:
        data: Histories of one mark (`+` or `-`) or of two (`++`, `+-`, `-+` or `--`), as in `++,0,+-`.
        Phi: The formula for apparent survival.
        p: The formula for recapture probability, from the second occasion on.
        tau: The formula for mark loss. With two marks it is log-linear in `tag1` and `tag2`, which are 1 where that
            mark is lost, and has no intercept. The default is then `I(tag1 + tag2)`: independent losses at one rate.
        permanent: Which animals also have a permanent mark: a column of yes and no, or True or False for all.
        **options: `fixed`, `same`, `links` and `occasions`, as for `Model`.

    Example:
        >>> import jaxtag as jt
        >>> seals = jt.example("seals")
        >>> fit = jt.MarkLoss(seals, Phi="sex", tau="I(tag1 + tag2) + tag1:tag2", permanent="branded").fit()
        >>> fit.real("Phi")[["sex", "estimate", "se"]].round(2)
              sex  estimate    se
        0  Female      0.87  0.01
        1    Male      0.76  0.02

    References:
        Laake et al. (2014).
    """

    family = Family(
        parameters=(*CJS.parameters, _ONE_MARK),
        process=SINGLE,
        headline=("Phi", "tau"),
        method="the Cormack-Jolly-Seber model with the loss of marks (Laake et al. 2014)",
        tables={"retention": retention},
        plan=_planned_marks,
    )

    def __init__(self, data: Histories, *, permanent: str | bool = False, **options: Any) -> None:
        check_data(data)
        if not isinstance(permanent, str | bool | np.bool_):
            raise JaxtagError(f"permanent must be the name of a column, True or False, not {permanent!r}.")
        double = any(symbol in DOUBLE.codes[1:] for symbol in data.symbols)
        if double:
            single = [index for index, symbol in enumerate(data.symbols) if symbol in SINGLE.codes[1:]]
            remedy = "Write an animal that carries one mark as +- or -+, and as -- once it has lost it."
            data.refuse([(np.isin(data.codes, single).any(axis=1), "one mark is written among pairs", remedy)])
        permanent = permanent if isinstance(permanent, str) else bool(permanent)
        self.family = replace(self.family, options={"permanent": permanent}, known=partial(_recognisable, permanent))
        if double:
            self.family = replace(
                self.family,
                parameters=(*CJS.parameters, _TWO_MARKS),
                process=DOUBLE,
                captions={"tau": "the chance of each outcome for an animal that has both marks"},
            )
        super().__init__(data, **options)


def _recognisable(given: str | bool, data: Histories) -> dict[str, np.ndarray]:
    """Which animals have a permanent mark. Refuses a sighting without marks of any other."""
    permanent = _permanent(data, given)
    bare = [index for index, symbol in enumerate(data.symbols) if symbol in ("-", "--")]
    remedy = (
        "It could not have been recognised. Give `permanent` the column that says which animals have one, or write 0."
    )
    unrecognisable = np.isin(data.codes, bare).any(axis=1) & (permanent == 0)
    data.refuse([(unrecognisable, "an animal with no permanent mark is seen without marks", remedy)])
    return {"permanent": permanent}


def _permanent(data: Histories, permanent: str | bool) -> np.ndarray:
    if not isinstance(permanent, str):
        return np.full(len(data), float(permanent))
    kind, name = Population(data, "LLLL").resolve(permanent)
    if kind != "covariate":
        raise JaxtagError(f"permanent must name a column of {data.source}, and '{permanent}' is not one.")
    codes, levels = pd.factorize(data.covariates[name], use_na_sentinel=False)
    values = np.array([_TRUTH.get(label(level).lower(), np.nan) for level in levels])[codes]
    data.refuse([(np.isnan(values), f"'{name}' is neither yes nor no", "Write yes or no, true or false, or 1 or 0.")])
    return values
