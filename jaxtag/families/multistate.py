"""The families for movement between strata, which are known at each capture or only at some."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from jaxtag.api.model import Model, check_data
from jaxtag.data import Histories
from jaxtag.design.parameters import Parameter
from jaxtag.design.population import Population
from jaxtag.engine.family import Family
from jaxtag.engine.model import BuiltModel
from jaxtag.errors import JaxtagError
from jaxtag.families.strata import Strata, symbols_in
from jaxtag.likelihoods.burnham import LIVE_AND_DEAD
from jaxtag.likelihoods.multistate import LIVE
from jaxtag.likelihoods.strata import with_strata
from jaxtag.planning.recipe import PlanDefaults

_TWO_STRATA = Strata(names=["A", "B"], unobservable=[])
_LIKE_UNKNOWN = ("u", "unk", "unkn", "unknown", "na")


def _parameters(strata: Strata, recoveries: bool = False, memory: bool = False) -> tuple[Parameter, ...]:
    by = strata.by
    return (
        Parameter("S", per_time=True, start=0.7, by=by, meaning="survival" if recoveries else "apparent survival"),
        Parameter("p", at="occasion", by=by, meaning="recapture probability"),
        strata.movement(memory),
        *([Parameter("r", start=0.2, by=by, meaning="reporting probability")] if recoveries else []),
    )


def _of_doubt(strata: Strata) -> tuple[Parameter, Parameter]:
    return (
        Parameter("Delta", at="occasion", by=strata.by, meaning="probability that the stratum is recorded"),
        Parameter("pi", at="release", by=strata.by, sums_over=1, meaning="share of the first captures"),
    )


def _planned_strata(values: Any, options: Mapping[str, Any]) -> PlanDefaults:
    named = [*options, *(values if isinstance(values, Mapping) else ()), *(options.get("fixed") or ())]
    # A stratum in which nothing is released can still be watched.
    return PlanDefaults("LDLD" if "r" in named else "LLLL", ["A", "B"], {"unobservable": ()})


def _on_data(
    family: Family, data: Histories, given: tuple[Any, Any], options: dict[str, Any], unknown: str | None = None
) -> Family:
    """The family for the strata of some data. `given` are the user's `strata` and `unobservable`."""
    encounters = data.encounters(data.likely_layout)
    recoveries = encounters.reports is not None
    strata = Strata.of(data, [each for each in symbols_in(data, encounters.live) if each != unknown], *given)
    if unknown is not None and (unknown in strata.names or len(strata.names) < 2):
        raise JaxtagError(f"Multievent needs two or more strata other than '{unknown}'. List them in `strata`.")
    memory = strata.has_memory(data, options)
    parameters = _parameters(strata, recoveries, memory) + (() if unknown is None else _of_doubt(strata))
    for each in parameters:
        if each.name in ("p", "Delta", "pi"):
            strata.fix_where_unobservable(Population(data, data.likely_layout), each, options)
    in_returns = recoveries and bool(set(symbols_in(data, encounters.reports)) & set(strata.names) - {"1"})
    life = LIVE_AND_DEAD if recoveries else LIVE
    additions = ["with dead recoveries (Barker et al. 2005)"] * recoveries + ["with a memory of one occasion"] * memory
    return replace(
        family,
        parameters=parameters,
        process=with_strata(life, strata.names, memory=memory, unknown=unknown, in_returns=in_returns),
        options=strata.options | ({} if unknown is None else {"unknown": unknown}),
        method=", ".join([family.method, *additions]),
    )


def _codes_like_unknown(model: BuiltModel) -> list[str]:
    strata = model.family.options.get("strata", ())
    # A capital U among other strata is often the upper one, or the twenty-first.
    is_meant = len(strata) > 5 or {"L", "U"} <= set(strata) or {"D", "U"} <= set(strata)
    return [
        f"{model.data.source}: '{name}' is taken for a stratum of its own. If it is a capture whose stratum is not "
        f'known, that biases every estimate: use Multievent with unknown="{name}". If it is a real stratum, give it '
        "another name to end this warning."
        for name in strata
        if name.lower() in _LIKE_UNKNOWN and not (name == "U" and is_meant)
    ]


class Multistate(Model):
    """Survival and movement between strata, which may be sites or states such as breeding.

    Args:
        data: Histories with a letter for each stratum, as in A0BB; or with dead recoveries, as in A000B1.
        S: The formula for survival, which may use `stratum`: where the animal starts the interval.
        p: The formula for recapture probability, which may use `stratum`.
        Psi: The formula for a survivor's move from `stratum` to `tostratum`, as log odds against staying. With
            `links={"Psi": "logit"}`, each move has a logit of its own instead. It may use `previous`, the stratum on
            the occasion before, which is "none" in the interval after marking.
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
        parameters=_parameters(_TWO_STRATA),
        process=with_strata(LIVE, _TWO_STRATA.names),
        default_starts=6,
        headline=("S", "Psi"),
        method="the multistate model (Arnason 1973; Brownie et al. 1993)",
        cautions=_codes_like_unknown,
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
        self.family = _on_data(self.family, data, (strata, unobservable), options)
        super().__init__(data, **options)


class Multievent(Model):
    """Survival and movement between strata, where some captures do not show the animal's stratum.

    Args:
        data: Histories with a letter for each stratum, and `u` where an animal was seen but its stratum was not.
        S, p, Psi, r: As for `Multistate`.
        Delta: The formula for the probability that the stratum of an animal that is seen is recorded. It acts at the
            first capture too, and may use `stratum`.
        pi: The formula for the stratum at first capture, as log odds against the first stratum.
        unknown: The code of a capture that does not show the stratum. By default it is `u` or `U`.
        strata, unobservable: As for `Multistate`.
        **options: `fixed`, `same`, `links` and `occasions`, as for `Model`.

    Example:
        >>> import jaxtag as jt
        >>> values = {"S": 0.8, "p": 0.6, "Psi": [0.7, 0.3, 0.3, 0.7], "Delta": [0.4, 0.8], "pi": [0.6, 0.4]}
        >>> study = jt.Study(jt.Multievent, {"stratum": {"B": [100] * 6, "N": [100] * 6}}, values, Delta="stratum")
        >>> fit = jt.Multievent(study.simulate(seed=1)[0], Delta="stratum").fit()
        >>> fit.real("Delta")[["stratum", "estimate", "se"]].round(2)
          stratum  estimate    se
        0       B      0.43  0.02
        1       N      0.77  0.03

    References:
        Pradel (2005).
    """

    family = replace(
        Multistate.family,
        parameters=_parameters(_TWO_STRATA) + _of_doubt(_TWO_STRATA),
        process=with_strata(LIVE, _TWO_STRATA.names, unknown="u"),
        method="the multievent model for uncertain states (Pradel 2005)",
    )

    def __init__(
        self,
        data: Histories,
        *,
        unknown: str | None = None,
        strata: Sequence[str] | None = None,
        unobservable: Sequence[str] | None = None,
        **options: Any,
    ) -> None:
        check_data(data)
        usual = "U" if "U" in data.symbols and "u" not in data.symbols else "u"
        self.family = _on_data(
            self.family, data, (strata, unobservable), options, usual if unknown is None else str(unknown)
        )
        if unknown is not None and str(unknown) not in data.symbols and {"u", "U"} & set(data.symbols):
            raise JaxtagError(f"{data.source} has no code '{unknown}'. Give `unknown` the code of an unknown stratum.")
        super().__init__(data, **options)
