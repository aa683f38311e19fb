"""The families for tag recoveries alone."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from jaxtag.api.model import Model, check_data
from jaxtag.arguments import as_mapping, one_of
from jaxtag.data import Histories
from jaxtag.design.links import Array
from jaxtag.design.parameters import Parameter
from jaxtag.engine.family import Family
from jaxtag.engine.real_values import Derived
from jaxtag.errors import JaxtagError
from jaxtag.likelihoods import recovery
from jaxtag.planning.recipe import PlanDefaults


class Brownie(Model):
    """Brownie's model, for bands or tags that are reported from harvested animals.

    Args:
        data: A recovery matrix, or live-dead (LDLD) histories without recaptures.
        S: The formula for survival, which has no value in the last year.
        f: The formula for the recovery rate: being killed in a year, and having the mark reported.
        **options: `fixed`, `same`, `links` and `occasions`, as for `Model`.

    Example:
        >>> import jaxtag as jt
        >>> fit = jt.Brownie(jt.example("fish"), f="time").fit()
        >>> fit.real("S")[["estimate", "se"]].round(2)
           estimate    se
        0      0.61  0.01

    References:
        Brownie et al. (1985).
    """

    family = Family(
        parameters=(
            Parameter("S", per_time=True, start=0.6, in_last_interval=False, meaning="survival"),
            Parameter("f", start=0.08, meaning="recovery rate"),
        ),
        process=recovery.BROWNIE,
        method="the tag-recovery model of survival and recovery rates (Brownie et al. 1985)",
    )


class Seber(Model):
    """Seber's model, for marked animals that are found dead from any cause.

    Args:
        data: A recovery matrix, or live-dead (LDLD) histories without recaptures.
        S: The formula for survival.
        r: The formula for the probability that a death is reported.
        **options: `fixed`, `same`, `links` and `occasions`, as for `Model`.

    Example:
        >>> import jaxtag as jt
        >>> fit = jt.Seber(jt.example("fish"), r="time").fit()
        >>> fit.real("S")[["estimate", "se"]].round(2)
           estimate    se
        0      0.61  0.01

    References:
        Seber (1970).
    """

    family = Family(
        parameters=(
            Parameter("S", per_time=True, start=0.6, meaning="survival"),
            Parameter("r", start=0.2, meaning="reporting probability"),
        ),
        process=recovery.SEBER,
        default_starts=3,
        method="the tag-recovery model of survival and reporting probabilities (Seber 1970)",
    )


def _total_mortality(F: Array, M: Array) -> Array:
    return F + M


# With catch and release, these describe the fish, of which only a share of those let go are lost with their tags.
def _fish_mortality(F: Array, FA: Array, M: Array, hooking: Array) -> Array:
    return F + hooking * FA + M


def _fish_survival(F: Array, FA: Array, M: Array, hooking: Array) -> Array:
    return recovery.survival(F + hooking * FA, M)


def _continuous_harvest(F: Array, FA: Array, M: Array, hooking: Array) -> Array:
    return recovery.continuous_exploitation(F, hooking * FA + M)


def _pulse_harvest(F: Array, FA: Array, hooking: Array) -> Array:
    return recovery.continuous_exploitation(F, hooking * FA)


_OF_RELEASE = (
    Parameter("FA", kind="rate", per_time=True, start=0.1, meaning="catch-and-release rate"),
    Parameter("reporting_alive", meaning="reporting of released fish"),
    Parameter("hooking", start=0.1, fixed=0.0, meaning="hooking mortality"),
)


def _planned_fishery(values: Any, options: Mapping[str, Any]) -> PlanDefaults:
    named = _named(options) | set(values if isinstance(values, Mapping) else ())
    return PlanDefaults("LDLD", ["1"], {"catch_and_release": "FA" in named})


class InstantaneousRates(Model):
    """Fishing and natural mortality from tag returns, with or without catch and release.

    The fit also gives survival `S`, total mortality `Z` and the exploitation rate `u`.

    Args:
        data: A matrix of tag returns. For catch and release, read it with a second matrix as `released_alive`.
        F: The formula for the instantaneous rate of fishing mortality.
        M: The formula for the instantaneous rate of natural mortality.
        reporting: The formula for the probability that a harvested fish's tag is reported. It is usually fixed.
        retention: The formula for surviving tagging with the tag in place. Without a formula or a value it is 1.
        FA: With catch and release, the formula for the rate at which fish are let go without their tags.
        reporting_alive: The formula for the reporting of those tags. Without a formula or a value it is `reporting`.
        hooking: The share of those fish that die. It is 0 unless `fixed` gives it another value.
        fishery: "continuous", or "pulse" for a short season at the start of each year.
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
        process=recovery.FISHERIES["continuous"],
        default_starts=3,
        meanings={"S": "survival", "Z": "total mortality", "u": "exploitation rate"},
        headline=("S", "F", "M"),
        method="the instantaneous-rates model for tag returns (Hoenig et al. 1998)",
        plan=_planned_fishery,
    )

    def __init__(
        self, data: Histories, *, fishery: str = "continuous", catch_and_release: bool = False, **options: Any
    ) -> None:
        check_data(data)
        fishery = one_of("fishery", fishery, list(recovery.FISHERIES))
        exploitation: Any = recovery.pulse_exploitation if fishery == "pulse" else recovery.continuous_exploitation
        self.family = replace(
            self.family,
            parameters=self.parameters,
            process=recovery.FISHERIES[fishery],
            derived={
                "S": Derived(recovery.survival, "logit"),
                "Z": Derived(_total_mortality, "log"),
                "u": Derived(exploitation, "logit"),
            },
            options={"fishery": fishery},
            method=self.family.method + ", for a pulse fishery at the start of each year" * (fishery == "pulse"),
        )
        named = _named(options)
        if catch_and_release or recovery.FISHERIES_WITH_RELEASE[fishery].reports[-1] in data.symbols:
            self.family = _with_release(self.family, fishery, named)
            same = as_mapping("same", options.get("same"), '{"FA": "F"}')
            if "reporting_alive" not in named:
                options["same"] = same | {"reporting_alive": "reporting"}
        elif wanted := [each.name for each in _OF_RELEASE if each.name in named]:
            raise JaxtagError(
                f"{wanted[0]} describes fish that are let go alive, and {data.source} has none. Read their matrix "
                "with released_alive, or leave it out."
            )
        super().__init__(data, **options)


def _with_release(family: Family, fishery: str, named: set[str]) -> Family:
    F, M, reporting, retention = family.parameters
    FA, reporting_alive, hooking = _OF_RELEASE
    harvest: Any = _pulse_harvest if fishery == "pulse" else _continuous_harvest
    deaths = "with hooking mortality" if "hooking" in named else "if every fish that is let go survives"
    return replace(
        family,
        parameters=(F, FA, M, reporting, reporting_alive, retention, hooking),
        process=recovery.FISHERIES_WITH_RELEASE[fishery],
        derived={
            "S": Derived(_fish_survival, "logit"),
            "Z": Derived(_fish_mortality, "log"),
            "u": Derived(harvest, "logit"),
        },
        options={"fishery": fishery, "catch_and_release": True},
        captions=dict.fromkeys(("S", "Z"), deaths),
        method=f"{family.method}, with fish that are caught and released (Jiang et al. 2007)",
    )


def _named(options: Mapping[str, Any]) -> set[str]:
    """The parameters of which the user says anything."""
    settings = [each for key in ("fixed", "same", "links") if isinstance(each := options.get(key), Mapping)]
    same = options.get("same")
    leaders = [str(each) for each in same.values()] if isinstance(same, Mapping) else []
    return {*options, *leaders, *(name for each in settings for name in each)}
