"""The family for movement between strata."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from jaxtag.api.model import Model, check_data
from jaxtag.arguments import as_mapping
from jaxtag.data import Histories
from jaxtag.design.fixing import as_conditions
from jaxtag.design.parameters import Parameter
from jaxtag.design.population import Population
from jaxtag.engine.family import Family
from jaxtag.errors import JaxtagError, suggest
from jaxtag.likelihoods.multistate import multistate_process
from jaxtag.limits import MAX_STRATA
from jaxtag.planning.recipe import PlanDefaults


def _parameters(strata: Sequence[str], recoveries: bool) -> tuple[Parameter, ...]:
    by = {"stratum": tuple(strata)}
    return (
        Parameter("S", per_time=True, start=0.7, by=by, meaning="survival" if recoveries else "apparent survival"),
        Parameter("p", at="occasion", by=by, meaning="recapture probability"),
        Parameter(
            "Psi",
            start=0.2,
            by=by | {"tostratum": tuple(strata)},
            sums_over=1,
            reference=operator.eq,
            in_last_interval=False,
            meaning="transition probability",
        ),
        *([Parameter("r", start=0.2, by=by, meaning="reporting probability")] if recoveries else []),
    )


def _planned_strata(values: Any, options: Mapping[str, Any]) -> PlanDefaults:
    named = [*options, *(values if isinstance(values, Mapping) else ()), *(options.get("fixed") or ())]
    # A stratum in which nothing is released can still be watched.
    return PlanDefaults("LDLD" if "r" in named else "LLLL", ["A", "B"], {"unobservable": ()})


class Multistate(Model):
    """Survival and movement between strata, which may be sites or states such as breeding.

    Args:
        data: Histories with a letter for each stratum, as in A0BB; or with dead recoveries, as in A000B1.
        S: The formula for survival, which may use `stratum`: where the animal starts the interval.
        p: The formula for recapture probability, which may use `stratum`.
        Psi: The formula for a survivor's move from `stratum` to `tostratum`, as log odds against staying. With
            `links={"Psi": "logit"}`, each move has a logit of its own instead.
        r: With dead recoveries, the formula for the probability that a death is reported.
        strata: The strata, in order. By default they are the letters in the histories.
        unobservable: The strata in which `p` is 0. By default they are those that no history has.
        **options: `fixed`, `same`, `links` and `occasions`, as for `Model`.

    Example:
        >>> import jaxtag as jt
        >>> fit = jt.Multistate(jt.example("ducks"), p="stratum", Psi="tostratum").fit()
        >>> fit.real("p")[["stratum", "estimate", "se"]].round(2)
          stratum  estimate    se
        0       A      0.62  0.04
        1       B      0.42  0.03
        2       C      0.50  0.04

    References:
        Arnason (1973) and Brownie et al. (1993). Barker, White and McDougall (2005) add dead recoveries.
    """

    family = Family(
        parameters=_parameters(("A", "B"), recoveries=False),
        process=multistate_process(("A", "B"), recoveries=False),
        default_starts=6,
        headline=("S", "Psi"),
        method="the multistate model (Arnason 1973; Brownie et al. 1993)",
        plan=_planned_strata,
    )

    def __init__(
        self,
        data: Histories,
        *,
        strata: Sequence[str] | None = None,
        unobservable: Sequence[str] | None = None,
        **options: Any,
    ) -> None:
        check_data(data)
        recoveries = data.likely_layout == "LDLD"
        live = data.encounters(data.likely_layout).live
        seen = sorted(
            each for index, each in enumerate(data.symbols) if each not in ("0", ".") and (live == index).any()
        )
        names = seen if strata is None else _names(strata)
        hidden = [name for name in names if name not in seen] if unobservable is None else _names(unobservable)
        _check_strata(data, names, seen, hidden)
        self.family = replace(
            self.family,
            parameters=_parameters(names, recoveries),
            process=multistate_process(names, recoveries),
            options={"strata": names, "unobservable": hidden},
            method=self.family.method + ", with dead recoveries (Barker et al. 2005)" * recoveries,
        )
        capture = self.family.parameters[1]
        zero = {f"stratum == '{name}'": 0.0 for name in hidden}
        fixed = as_mapping("fixed", options.pop("fixed", None), '{"r": 0}')
        if zero:
            given = as_conditions(Population(data, data.likely_layout), capture, fixed.get("p", {}))
            # The user's own values hold in the strata that can be observed.
            watched = " & ".join(f"stratum != '{name}'" for name in hidden)
            rules = given.items() if isinstance(given, dict) else [(watched, given)]
            fixed["p"] = {
                (text if value == 0 or watched in text else f"({text}) & {watched}"): value for text, value in rules
            } | zero
        super().__init__(data, fixed=fixed, **options)


def _names(given: Sequence[str]) -> list[str]:
    """A list of strata, which may also be written "A,B,C" or "ABC"."""
    if isinstance(given, str) and "," in given:
        given = given.split(",")
    return [str(name).strip() for name in given]


def _check_strata(data: Histories, names: list[str], seen: list[str], hidden: list[str]) -> None:
    if len(set(names)) < len(names) or any(name in ("0", "dead") or not name.isalnum() for name in names):
        raise JaxtagError(f"strata must be distinct letters or words other than 0 and 'dead', not {', '.join(names)}.")
    if len(names) > MAX_STRATA:
        raise JaxtagError(f"{data.source} has {len(names)} strata; the limit is {MAX_STRATA}. Merge some.")
    for name in (*seen, *hidden):
        if name not in names:
            raise JaxtagError(f"'{name}' is not among the strata. Add it to them. {suggest(name, names)}")
    for name in set(seen) & set(hidden):
        raise JaxtagError(f"stratum '{name}' is said to be unobservable, but {data.source} has captures in it.")
