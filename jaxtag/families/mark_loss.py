"""The family for live recaptures with the loss of marks."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.api.model import Model, check_data
from jaxtag.data import Histories
from jaxtag.data.encounters import first_true, last_true
from jaxtag.design.parameters import Parameter
from jaxtag.design.population import Population
from jaxtag.engine.family import Family
from jaxtag.engine.variables import users_of, varying_by
from jaxtag.errors import JaxtagError
from jaxtag.families.cjs import CJS
from jaxtag.families.retention import retention
from jaxtag.families.strata import Strata, symbols_in
from jaxtag.formulas.levels import label
from jaxtag.likelihoods.mark_loss import MARKS, UNREAD, mark_loss_process
from jaxtag.likelihoods.strata import STRATUM, with_strata
from jaxtag.planning.recipe import PlanDefaults

_CODE = re.compile(r"(?P<stratum>[^\W_]*?)(?P<marks>[+\-u]{1,2})")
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
_UNREAD_OUTCOMES = {
    (0, 0): "both marks read",
    (1, 0): "left mark unread",
    (0, 1): "right mark unread",
    (1, 1): "neither read",
}
_RECOVERY = Parameter("r", start=0.2, meaning="reporting probability")


def _named(values: Any, options: Mapping[str, Any]) -> set[str]:
    """The parameters of which the user says anything."""
    fixed = options.get("fixed")
    return {*options, *(values if isinstance(values, Mapping) else ()), *(fixed if isinstance(fixed, Mapping) else ())}


def _planned_marks(values: Any, options: Mapping[str, Any]) -> PlanDefaults:
    tau = values.get("tau") if isinstance(values, Mapping) else None
    described = f"{options.get('tau')} {tau} {options.get('fixed')}"
    four_outcomes = "tau" not in options and not isinstance(tau, Mapping) and np.size(np.array(tau, object)) == 4
    double = "tag1" in described or "tag2" in described or four_outcomes
    named = _named(values, options)
    # The releases of a plan show no unread mark, and need not be in every stratum.
    more = ({"unobservable": ()} if "Psi" in named else {}) | ({"unread": "."} if "unread" in named else {})
    return PlanDefaults("LDLD" if "r" in named else "LLLL", ["++" if double else "+"], more)


def _parts(symbols: Sequence[str]) -> tuple[list[str], list[str]]:
    """The stratum and the marks of each symbol; both are empty for one that shows no marks."""
    found = [_CODE.fullmatch(symbol) for symbol in symbols]
    return [each["stratum"] if each else "" for each in found], [each["marks"] if each else "" for each in found]


class MarkLoss(Model):
    """Survival and mark loss, for animals that are recaptured alive and may lose one mark or two.

    The formulas of `Phi`, `p`, `tau` and `r` may use `marks`, the number that the animal carries.

    Args:
        data: Histories of one mark (`+` or `-`) or of two (`++`, `+-`, `-+` or `--`), as in `++,0,+-`. A mark
            that was not read is `u`, and a stratum may come before the marks, as in `A+u`. With dead recoveries the
            histories are live-dead pairs, in which a return is `1` or shows the marks that were left.
        Phi: The formula for apparent survival.
        p: The formula for recapture probability, from the second occasion on.
        tau: The formula for mark loss. With two marks it is log-linear in `tag1` and `tag2`, which are 1 where that
            mark is lost, and has no intercept. The default is then `I(tag1 + tag2)`: independent losses at one rate.
        unread: With `u` in the histories, the formula for not reading a mark at a recapture. It is written like `tau`.
        Psi, strata, unobservable: With strata, as for `Multistate`. The other formulas may then use `stratum`.
        r: With dead recoveries, the formula for the probability that the death of a marked animal is reported.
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
        process=mark_loss_process(double=False),
        headline=("Phi", "tau"),
        method="the Cormack-Jolly-Seber model with the loss of marks (Laake et al. 2014)",
        tables={"retention": retention},
        plan=_planned_marks,
    )

    def __init__(
        self,
        data: Histories,
        *,
        permanent: str | bool = False,
        strata: Sequence[str] | None = None,
        unobservable: Sequence[str] | None = None,
        **options: Any,
    ) -> None:
        check_data(data)
        if not isinstance(permanent, str | bool | np.bool_):
            raise JaxtagError(f"permanent must be the name of a column, True or False, not {permanent!r}.")
        permanent = permanent if isinstance(permanent, str) else bool(permanent)
        # A 1 among marks can only be a death.
        is_paired = "1" in data.symbols and data.layout is None and data.codes.shape[1] % 2 == 0
        has_marks = any(_parts(data.symbols)[1])
        layout = "LDLD" if has_marks and (is_paired or data.layout == "LDLD" or "r" in options) else "LLLL"
        family = replace(self.family, options={"permanent": permanent}, known=partial(_recognisable, permanent, layout))
        self.family = _in_strata(_with_marks(family, data, layout, options), data, (strata, unobservable), options)
        super().__init__(data, **options)


def _with_marks(family: Family, data: Histories, layout: str, options: dict[str, Any]) -> Family:
    marks = _parts(data.symbols)[1]
    double = any(len(each) == 2 for each in marks)
    if double:
        is_single = np.array([len(each) == 1 for each in marks])[data.codes].any(axis=1)
        remedy = "Write an animal that carries one mark as +- or -+, and as -- once it has lost it."
        data.refuse([(is_single, "one mark is written among pairs", remedy)])
    tau = _TWO_MARKS if double else _ONE_MARK
    parameters = [*CJS.parameters, tau]
    has_unread = UNREAD in "".join(marks) or "unread" in _named(None, options)
    if has_unread:
        outcomes: Any = _UNREAD_OUTCOMES if double else {}
        parameters.append(
            replace(tau, name="unread", at="occasion", start=0.2, meaning="unread marks", outcomes=outcomes)
        )
        if options.get("unread") == ".":
            options["unread"] = tau.formula
    returns = None
    if layout == "LDLD":
        parameters.append(_RECOVERY)
        returns = MARKS if any(_parts(symbols_in(data, data.encounters(layout).reports))[1]) else "1"

    users = users_of(MARKS, options, data)
    for name in users - {"Phi", "p", "r", *["tau"] * double}:
        raise JaxtagError(f"{name} cannot depend on the number of {MARKS}. Leave that out.")
    parameters = varying_by(parameters, users - {"tau"}, MARKS, range(double + 1, -1, -1), options)
    return replace(
        family,
        parameters=varying_by(parameters, users & {"tau"}, MARKS, (2, 1), options),
        process=mark_loss_process(double, has_unread, returns),
        captions={"tau": "the chance of each outcome for an animal that has both marks"} if double else {},
    )


def _in_strata(family: Family, data: Histories, given: tuple[Any, Any], options: dict[str, Any]) -> Family:
    encounters = data.encounters(family.process.layout)
    seen = sorted(set(_parts(symbols_in(data, encounters.live))[0]))
    if not any(seen) and given[0] is None:
        return family
    stratum, marks = _parts(data.symbols)
    has_none = np.array([bool(own) and not name for name, own in zip(stratum, marks, strict=True)])[encounters.live]
    data.refuse([(has_none.any(axis=1), "a capture has marks but no stratum", "Write the stratum first, as in A+-.")])
    strata = Strata.of(data, [each for each in seen if each], *given)
    memory = strata.has_memory(data, options)
    users = users_of(STRATUM, options) | {"Phi", "p"}
    Phi, p, *others = varying_by(family.parameters, users, STRATUM, strata.names, options)
    strata.fix_where_unobservable(Population(data, family.process.layout), p, options)
    in_returns = encounters.reports is not None and any(_parts(symbols_in(data, encounters.reports))[0])
    return replace(
        family,
        parameters=(Phi, p, strata.movement(memory), *others),
        process=with_strata(family.process, strata.names, memory=memory, in_returns=in_returns),
        options={**family.options, **strata.options},
        default_starts=3,
        method=f"{family.method}, and movement between strata (Johnson et al. 2016)",
    )


def _recognisable(given: str | bool, layout: str, data: Histories) -> dict[str, np.ndarray]:
    """Which animals have a permanent mark. Refuses histories that marks could not have made."""
    permanent = _permanent(data, given)
    encounters = data.encounters(layout)
    marks = _parts(data.symbols)[1]

    def where(test: Any) -> np.ndarray:
        return np.array([bool(each) and test(each) for each in marks])[data.codes]

    comes_back = np.zeros(len(data), dtype=bool)
    for side in (0, -1):
        worn, lost = (where(lambda each, side=side, sign=sign: each[side] == sign) for sign in "+-")
        comes_back |= last_true(worn) > first_true(lost)
    first = encounters.first * (1 + (layout == "LDLD"))
    data.refuse(
        [
            (
                where(lambda each: "+" not in each).any(axis=1) & (permanent == 0),
                "an animal with no permanent mark is seen without marks",
                "It could not have been recognised. Give `permanent` the column that says which animals have one, or "
                "write 0.",
            ),
            (
                comes_back,
                "a lost mark returns",
                "Check whether the two were swapped. Write u for a mark that was not read.",
            ),
            (
                where(lambda each: UNREAD in each)[np.arange(len(data)), first],
                "a mark is unread at the first capture",
                "The model starts from the marks that an animal was released with. Write + or -.",
            ),
            (
                _lost_in_last_interval(data, layout, marks),
                "a return shows fewer marks than the animal had at the start of its interval",
                "In this model only survivors lose marks. Write 1 for every return, to leave their marks out.",
            ),
        ]
    )
    return {"permanent": permanent}


def _lost_in_last_interval(data: Histories, layout: str, marks: Sequence[str]) -> np.ndarray:
    encounters = data.encounters(layout)
    found = np.zeros(len(data), dtype=bool)
    for side in (0, -1) if encounters.reports is not None else ():
        worn, lost = (np.array([each[side:][:1] == sign for each in marks]) for sign in "+-")
        found |= (worn[encounters.live] & lost[encounters.reports]).any(axis=1)
    return found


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
