"""The families for recruitment and abundance in an open population."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from jaxtag.api.model import Model, check_data
from jaxtag.arguments import one_of
from jaxtag.data import Histories
from jaxtag.design.links import Array, namespace
from jaxtag.design.parameters import Parameter
from jaxtag.engine.abundance import Abundance
from jaxtag.engine.family import Family
from jaxtag.engine.model import BuiltModel
from jaxtag.engine.real_values import Derived
from jaxtag.errors import JaxtagError
from jaxtag.families.unmarked import (
    COUNTED,
    HORVITZ_THOMPSON,
    RECAPTURE,
    in_groups,
    planned_with_first_captures,
    with_unseen,
)
from jaxtag.likelihoods import jolly_seber
from jaxtag.likelihoods.first_capture import recurrence

_FEW_REMOVALS = 0.01  # of the captures
_PHI = Parameter("Phi", per_time=True, start=0.7, before_marking=True, meaning="apparent survival")
_P = Parameter("p", at="occasion", before_marking=True, meaning="capture probability")


def _births(caught: Array, f0: Array, pent: Array) -> Array:
    return (caught + f0) * pent[1:]


def _present(caught: Array, removed: Array, f0: Array, pent: Array, Phi: Array) -> Array:
    return recurrence((caught + f0)[0] * pent[0], Phi, _births(caught, f0, pent) - removed[:-1] * Phi)


def _gross_births(caught: Array, f0: Array, pent: Array, Phi: Array) -> Array:
    xp = namespace(Phi)
    # log(Phi) / (Phi - 1) is 0 / 0 at 1, so its series stands in there.
    safe = xp.clip(Phi, 1e-100, 1 - 1e-6)
    return _births(caught, f0, pent) * xp.where(Phi > 1 - 1e-6, 1.5 - Phi / 2, xp.log(safe) / (safe - 1))


def _gross_total(caught: Array, f0: Array, pent: Array, Phi: Array) -> Array:
    return (caught + f0) * pent[:1] + _gross_births(caught, f0, pent, Phi).sum(axis=0, keepdims=True)


class POPAN(Model):
    """Survival, entry and abundance in an open population, from live captures.

    The fit also gives the abundance `N` on each occasion, the superpopulation `N_super`, the entries `B` in each
    interval, and `B_gross` and `N_gross`, which add the animals that came and went between two occasions.

    Args:
        data: Histories with a digit for each occasion, as in 0110.
        Phi: The formula for apparent survival: staying alive and in the study area for one unit of time.
        p: The formula for capture probability, from the first occasion on.
        pent: The formula for the share of all the animals that enters just before each occasion after the first.
        f0: The formula for the number that is never seen. It may be given as `N`, as in RMark.
        by: The columns whose groups are populations of their own. By default it is every column of text with a few
            levels, and `by=[]` pools them.
        **options: `fixed`, `same`, `links` and `occasions`, as for `Model`.

    Example:
        >>> import jaxtag as jt
        >>> fit = jt.POPAN(jt.example("turtles"), Phi="sex", pent="time", f0="sex").fit()
        >>> fit.real("N_super")[["sex", "estimate", "se"]].round()
              sex  estimate    se
        0  Female     395.0  15.0
        1    Male     299.0  15.0

    References:
        Schwarz and Arnason (1996).
    """

    family = Family(
        parameters=(_PHI, _P),
        process=jolly_seber.POPAN,
        derived={
            "N_super": replace(COUNTED, spread_of_unseen=False),
            "N": Abundance(_present, "occasion", at_least_caught=True),
            "B": Abundance(_births, "interval"),
            "B_gross": Abundance(_gross_births, "interval"),
            "N_gross": Abundance(_gross_total, at_least_caught=True),
        },
        n_eff="captures",
        meanings={
            "N_super": "superpopulation size",
            "N": "abundance",
            "B": "net number of entries",
            "B_gross": "gross number of entries",
            "N_gross": "gross superpopulation size",
        },
        headline=("N_super", "N", "Phi"),
        method="the POPAN form of the Jolly-Seber model (Schwarz and Arnason 1996)",
        plan=planned_with_first_captures,
    )

    def __init__(self, data: Histories, *, by: str | Sequence[str] | None = None, **options: Any) -> None:
        family = in_groups(self.family, data, by)
        times = tuple(data.encounters("LLLL").times.tolist())
        entry = Parameter("pent", at="session", by={"time": times}, sums_over=1, meaning="entry probability")
        self.family = with_unseen(replace(family, parameters=(*family.parameters, entry)), data, options)
        super().__init__(data, **options)


def _growth_from_recruitment(Phi: Array, f: Array) -> Array:
    return Phi + f


def _seniority_from_recruitment(Phi: Array, f: Array) -> Array:
    return Phi / (Phi + f)


def _growth_from_seniority(Phi: Array, Gamma: Array) -> Array:
    return Phi / Gamma


def _recruitment_from_seniority(Phi: Array, Gamma: Array) -> Array:
    return Phi / Gamma - Phi


def _recruitment_from_growth(Phi: Array, Lambda: Array) -> Array:
    return Lambda - Phi


def _seniority_from_growth(Phi: Array, Lambda: Array) -> Array:
    return Phi / Lambda


_GAINS = {
    "f": (
        Parameter("f", kind="rate", start=0.3, before_marking=True, meaning="recruitment"),
        {"Gamma": Derived(_seniority_from_recruitment, "logit"), "Lambda": Derived(_growth_from_recruitment, "log")},
    ),
    "Gamma": (
        Parameter("Gamma", start=0.7, before_marking=True, meaning="seniority"),
        {"f": Derived(_recruitment_from_seniority, "log"), "Lambda": Derived(_growth_from_seniority, "log")},
    ),
    "Lambda": (
        Parameter("Lambda", kind="rate", start=1.0, before_marking=True, meaning="population growth rate"),
        {"f": Derived(_recruitment_from_growth, "log"), "Gamma": Derived(_seniority_from_growth, "logit")},
    ),
}


def _removals(model: BuiltModel) -> list[str]:
    removed = -model.data.freq[model.data.freq < 0].sum()
    if removed <= _FEW_REMOVALS * model.animals.sample_size("captures"):
        return []
    return [
        f"{removed:g} animals were removed at capture, but this model takes the population to grow as if they had "
        "stayed. Lambda is therefore higher than the growth that took place, and f may be too low. POPAN allows for "
        "removals."
    ]


class Pradel(Model):
    """Survival, recruitment and population growth, from live captures.

    Give a formula or a value to only one of `f`, `Gamma` and `Lambda`; by default the model has `f`. The fit derives
    the other two from Lambda = Phi + f = Phi / Gamma. Each is per unit of time.

    Args:
        data: Histories with a digit for each occasion, as in 0110.
        Phi: The formula for apparent survival: staying alive and in the study area for one unit of time.
        p: The formula for capture probability, from the first occasion on.
        f: The formula for recruitment: new animals on the next occasion for each one present now.
        Gamma: The formula for seniority: that an animal present on the next occasion is already present now.
        Lambda: The formula for the population's growth rate.
        c, abundance, f0, by: Where intervals of 0 join occasions into sessions, as for `RobustDesign`. The fit then
            also gives the abundance `N` in each session.
        **options: `fixed`, `same`, `links` and `occasions`, as for `Model`.

    Example:
        >>> import jaxtag as jt
        >>> fit = jt.Pradel(jt.example("turtles"), Phi="sex", f="sex").fit()
        >>> fit.real("Lambda")[["sex", "estimate", "se"]].round(2)
              sex  estimate    se
        0  Female      1.10  0.02
        1    Male      0.99  0.03

    References:
        Pradel (1996).
    """

    family = Family(
        parameters=(_PHI, _P, _GAINS["f"][0]),
        process=jolly_seber.pradel_process("f"),
        n_eff="captures",
        meanings={name: each.meaning for name, (each, _) in _GAINS.items()},
        headline=("Lambda", "Phi"),
        method="the temporal symmetry model of survival and recruitment (Pradel 1996)",
        cautions=_removals,
        plan=planned_with_first_captures,
    )

    def __init__(
        self, data: Histories, *, abundance: str | None = None, by: str | Sequence[str] | None = None, **options: Any
    ) -> None:
        check_data(data)
        named = [*options, *(name for each in ("fixed", "links") for name in options.get(each) or ())]
        chosen = [name for name in _GAINS if name in named] or ["f"]
        if len(chosen) > 1:
            raise JaxtagError(f"{' and '.join(chosen)} each follow from the other and Phi. Give a formula to only one.")
        gain, derived = _GAINS[chosen[0]]
        process = jolly_seber.pradel_process(gain.name)
        self.family = replace(self.family, parameters=(_PHI, _P, gain), process=process, derived=derived)
        if data.intervals is not None and data.intervals.any() and not data.intervals.all():
            self.family = _with_sessions(self.family, data, abundance or "huggins", by, options)
        elif abundance is not None or by is not None or options.keys() & {"c", "f0"}:
            raise JaxtagError(
                f"abundance, by, c and f0 describe sessions, and {data.source} has none. Read it with intervals of 0 "
                "between the occasions of a session, or for abundance use POPAN."
            )
        super().__init__(data, **options)


def _with_sessions(
    family: Family, data: Histories, abundance: str, by: str | Sequence[str] | None, options: dict[str, Any]
) -> Family:
    full = one_of("abundance", abundance, ["huggins", "full"]) == "full"
    if not full and options.keys() & {"f0", "N"}:
        raise JaxtagError('f0 is a parameter only with abundance="full". Add that, or leave f0 out.')
    Phi, p, gain = family.parameters
    family = replace(
        family,
        parameters=(Phi, p, RECAPTURE, gain),
        process=jolly_seber.pradel_process(gain.name, sessions=True, full=full),
        derived={**family.derived, "N": COUNTED if full else HORVITZ_THOMPSON},
        options={"abundance": abundance.lower()},
        meanings={**family.meanings, "N": "abundance"},
        method=f"{family.method}, with sessions of closed captures (Pollock 1982)",
    )
    family = in_groups(family, data, by)
    return with_unseen(family, data, options) if full else family
