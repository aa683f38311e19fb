"""The family for fishing and natural mortality, with any fleets, regions, or catch and release."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxtag.api.model import Model
from jaxtag.arguments import as_mapping, one_of
from jaxtag.data import Histories
from jaxtag.data.kinds import WORD
from jaxtag.data.recoveries import HARVESTED, RELEASED_ALIVE, RETURNED_ELSEWHERE
from jaxtag.data.symbols import used_codes
from jaxtag.design.parameters import Parameter
from jaxtag.engine.family import Family
from jaxtag.engine.variables import varying_by
from jaxtag.errors import JaxtagError
from jaxtag.families.kinds import GivenKinds, by_kind, with_given_kinds
from jaxtag.families.mortality import derived_rates
from jaxtag.families.strata import Strata, symbols_in
from jaxtag.likelihoods.fishery import SEASONS, FishingSeason, fishery_process
from jaxtag.likelihoods.strata import STRATUM, with_strata
from jaxtag.planning.recipe import PlanDefaults

_OF_RELEASE = (
    Parameter("FA", kind="rate", per_time=True, start=0.1, meaning="catch-and-release rate"),
    Parameter("reporting_alive", meaning="reporting of released fish"),
    Parameter("hooking", start=0.1, fixed=0.0, meaning="hooking mortality"),
)
_SHEDDING = Parameter("shedding", kind="rate", per_time=True, start=0.05, fixed=0.0, meaning="tag shedding rate")
_RELATIVE_SELECTIVITY = Parameter(
    "selectivity", kind="rate", start=1.0, fixed=1.0, relative=True, meaning="selectivity"
)
_LOGISTIC_SELECTIVITY = Parameter("selectivity", start=0.7, fixed=1.0, meaning="selectivity")


def _planned_fishery(values: Any, options: Mapping[str, Any]) -> PlanDefaults:
    named = _named(options)
    stated = set(values if isinstance(values, Mapping) else ())
    formulas = {"shedding": "1"} if "shedding" in stated - named else {}
    return PlanDefaults("LDLD", ["1"], {"catch_and_release": "FA" in named | stated, **formulas})


class InstantaneousRates(Model):
    """Fishing and natural mortality from tag returns, with or without catch and release.

    The fit also gives survival `S`, total mortality `Z` and the exploitation rate `u`.

    Args:
        data: Tag returns. For catch and release, read their matrix with a second one as `released_alive`.
        F: The formula for the instantaneous rate of fishing mortality.
        M: The formula for the instantaneous rate of natural mortality.
        reporting: The formula for the probability that a harvested fish's tag is reported. It is usually fixed.
        retention: The formula for surviving tagging with the tag in place. Without a formula or a value it is 1.
        FA: With catch and release, the formula for the rate at which fish are let go without their tags.
        reporting_alive: The formula for the reporting of those tags. Without a formula or a value it is `reporting`.
        hooking: The share of those fish that die. It is 0 unless `fixed` gives it another value.
        selectivity: The formula for the share of `F` and `FA` that a fish meets. Without one it is 1. On its log link
            it is 1 at the formula's reference level; on a logit link the formula keeps its intercept.
        shedding: The formula for the instantaneous rate at which tags are shed. Without a formula or a value it is 0.
        Psi: With strata, the formula for a survivor's move from `stratum` to `tostratum`, as in `Multistate`.
        fishery: "continuous"; "pulse" for a short season at the start of each year; or the shares of the year at which
            the season opens and closes, such as (0.25, 0.5).
        kinds: The fleets, as in `{"fleet": ["gillnet", "trawl"]}`. By default they are those that `kind` read. Each
            has its own `F`, `reporting` and `selectivity`.
        strata: The regions, in order. By default they are those that `stratum` read.
        catch_and_release: Whether to model catch and release although the data have no such returns, as in a plan.
        **options: `fixed`, `same`, `links` and `occasions`, as for `Model`.

    Example:
        >>> import jaxtag as jt
        >>> fit = jt.InstantaneousRates(jt.example("fish"), F="time", fixed={"reporting": 0.4}).fit()
        >>> fit.real("M")[["estimate", "se"]].round(2)
           estimate    se
        0      0.23  0.01

    References:
        Hoenig et al. (1998), and Jiang et al. (2007) for catch and release.
    """

    family = Family(
        parameters=(
            Parameter("F", kind="rate", per_time=True, start=0.2, meaning="fishing mortality"),
            Parameter("M", kind="rate", per_time=True, start=0.2, meaning="natural mortality"),
            Parameter("reporting", meaning="tag reporting rate"),
            Parameter("retention", start=0.9, fixed=1.0, meaning="tag retention"),
        ),
        process=fishery_process(SEASONS["continuous"]),
        default_starts=3,
        meanings={"S": "survival", "Z": "total mortality", "u": "exploitation rate"},
        headline=("S", "F", "M"),
        method="the instantaneous-rates model for tag returns (Hoenig et al. 1998)",
        plan=_planned_fishery,
    )

    def __init__(
        self,
        data: Histories,
        *,
        fishery: str | Sequence[float] = "continuous",
        catch_and_release: bool = False,
        kinds: GivenKinds = None,
        strata: Sequence[str] | None = None,
        **options: Any,
    ) -> None:
        data = with_given_kinds(data, kinds, options)
        fishery = one_of("fishery", fishery, list(SEASONS)) if isinstance(fishery, str) else fishery
        try:
            season = FishingSeason.of(fishery)
        except ValueError as error:
            raise JaxtagError(str(error)) from None
        named = _named(options)
        regions = _regions(data, strata)
        lets_go = catch_and_release or (RELEASED_ALIVE in data.symbols and regions is None)
        if lets_go and (data.kinds or regions):
            raise JaxtagError(
                "catch and release cannot be combined with fleets or strata. Read the fish that were let go as a "
                "fleet of their own, whose F is then FA; Z and S then count them as dead."
            )
        family = replace(
            self.family,
            parameters=self.parameters,
            process=fishery_process(season, data.kinds.levels if data.kinds else (HARVESTED,), lets_go),
            options={"fishery": fishery if isinstance(fishery, str) else list(season)},
            method=self.family.method + _in_words(season),
        )
        if lets_go:
            family = _with_release(family, named)
            same = as_mapping("same", options.get("same"), '{"FA": "F"}')
            if "reporting_alive" not in named:
                options["same"] = same | {"reporting_alive": "reporting"}
        elif wanted := [each.name for each in _OF_RELEASE if each.name in named]:
            raise JaxtagError(
                f"{wanted[0]} describes fish that are let go alive, and {data.source} has none. Read their matrix "
                "with released_alive, or leave it out."
            )
        family = _with_optional_rates(family, named, options)
        if data.kinds is not None:
            family = by_kind(family, data.kinds, ["F", "reporting", "selectivity"], options)
        if regions is not None:
            family = _with_regions(family, regions, options)
        derived = derived_rates([each.name for each in family.parameters], season, data.kinds)
        self.family = replace(family, derived=derived)
        super().__init__(data, **options)


def _in_words(season: FishingSeason) -> str:
    if season == SEASONS["continuous"]:
        return ""
    if season == SEASONS["pulse"]:
        return ", for a pulse fishery at the start of each year"
    return f", for a fishery that is open from {season.opens:g} to {season.closes:g} of each year"


def _with_release(family: Family, named: set[str]) -> Family:
    F, M, reporting, retention = family.parameters
    FA, reporting_alive, hooking = _OF_RELEASE
    deaths = "with hooking mortality" if "hooking" in named else "if every fish that is let go survives"
    return replace(
        family,
        parameters=(F, FA, M, reporting, reporting_alive, retention, hooking),
        options={**family.options, "catch_and_release": True},
        captions=dict.fromkeys(("S", "Z"), deaths),
        method=f"{family.method}, with fish that are caught and released (Jiang et al. 2007)",
    )


def _with_optional_rates(family: Family, named: set[str], options: Mapping[str, Any]) -> Family:
    """With selectivity and shedding, if the user says anything of them."""
    link = as_mapping("links", options.get("links"), '{"selectivity": "logit"}').get("selectivity", "log")
    selectivity = _RELATIVE_SELECTIVITY if str(link).lower() == "log" else _LOGISTIC_SELECTIVITY
    added = [each for each in (selectivity, _SHEDDING) if each.name in named]
    captions = {"F": "of a fish that is fully selected"} if "selectivity" in named else {}
    return replace(family, parameters=[*family.parameters, *added], captions={**family.captions, **captions})


def _regions(data: Histories, given: Sequence[str] | None) -> Strata | None:
    """The strata of the releases and of the returns, if the releases have any."""
    if given is None and not any(map(WORD.fullmatch, data.symbols)):
        return None
    encounters = data.encounters("LDLD")
    released = symbols_in(data, encounters.live)
    if given is None and not all(map(WORD.fullmatch, released)):
        return None
    assert encounters.reports is not None
    shown = np.array([data.kinds.split(each, released)[0] if data.kinds else each for each in data.symbols])
    is_stratum = np.array([bool(WORD.fullmatch(each)) for each in shown])
    at_release = np.arange(len(data)), encounters.first
    at_once = encounters.reports[at_release]
    has_moved = is_stratum[at_once] & (shown[at_once] != np.array(data.symbols)[encounters.live[at_release]])
    data.refuse([(has_moved, *RETURNED_ELSEWHERE)])
    returned = [str(shown[each]) for each in used_codes(encounters.reports) if is_stratum[each]]
    return Strata.of(data, sorted({*released, *returned}), given, unobservable=[])


def _with_regions(family: Family, regions: Strata, options: Mapping[str, Any]) -> Family:
    # Retention acts at tagging, so the stratum of the return cannot bear on it.
    local = [each.name for each in family.parameters if each.name != "retention"]
    return replace(
        family,
        parameters=[*varying_by(family.parameters, local, STRATUM, regions.names, options), regions.movement()],
        process=with_strata(family.process, regions.names, in_returns=True),
        options={**family.options, "strata": regions.names},
        headline=(*family.headline, "Psi"),
        method=f"{family.method}, with movement between regions at the end of each year",
    )


def _named(options: Mapping[str, Any]) -> set[str]:
    """The parameters of which the user says anything."""
    settings = [each for key in ("fixed", "same", "links") if isinstance(each := options.get(key), Mapping)]
    same = options.get("same")
    leaders = [str(each) for each in same.values()] if isinstance(same, Mapping) else []
    return {*options, *leaders, *(name for each in settings for name in each)}
