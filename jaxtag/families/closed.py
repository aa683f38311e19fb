"""The families for abundance in a population that is closed, throughout or within each session."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxtag.api.model import Model
from jaxtag.arguments import one_of
from jaxtag.data import Histories
from jaxtag.design.parameters import Parameter
from jaxtag.design.population import Population
from jaxtag.design.specification import is_constant
from jaxtag.engine.classes import with_mixture
from jaxtag.engine.family import Family
from jaxtag.errors import JaxtagError
from jaxtag.families.strata import Strata, symbols_in
from jaxtag.families.unmarked import (
    COUNTED,
    HORVITZ_THOMPSON,
    RECAPTURE,
    in_groups,
    planned_with_first_captures,
    with_unseen,
)
from jaxtag.likelihoods.closed import closed_process
from jaxtag.likelihoods.process import MARKED_IN
from jaxtag.likelihoods.sessions import robust_process, robust_strata_process

_S = Parameter("S", per_time=True, start=0.7, meaning="apparent survival")
_LEAVING = Parameter("GammaDoublePrime", start=0.2, meaning="temporary emigration")
_STAYING = Parameter("GammaPrime", start=0.3, after_capture=False, meaning="probability of staying away")
_P = Parameter("p", at="occasion", start=0.3, before_marking=True, meaning="capture probability")


class _ClosedCaptures(Model):
    def __init__(self, data: Histories, *, by: str | Sequence[str] | None = None, **options: Any) -> None:
        family = in_groups(self.family, data, by)
        if family.process.first_capture and family.process.first_capture.unseen:
            family = with_unseen(family, data, options)
        # Here the variable is never a column of the data.
        self.family = with_mixture(family, None, options)
        super().__init__(data, **options)


_CLOSED = Family(
    parameters=(_P, RECAPTURE),
    process=closed_process(full=True),
    derived={"N": COUNTED},
    n_eff="animals times occasions",
    meanings={"N": "abundance"},
    headline=("N",),
    method="the full-likelihood model for a closed population (Otis et al. 1978)",
    plan=planned_with_first_captures,
)


class Closed(_ClosedCaptures):
    """Abundance `N` in a closed population, by the full likelihood.

    Args:
        data: Histories with a digit for each occasion, as in 0110.
        p: The formula for the probability of first capture. It may have the variable `c`, for a response to capture,
            and `mixture`, for two hidden classes of animals.
        c: The formula for the probability of recapture. Without one, `c` shares the coefficients of `p`.
        pi: The formula for the share of the animals that is in the first hidden class.
        f0: The formula for the number that is never seen.
        by: The columns whose groups are populations of their own. By default it is every column of text with a few
            levels, and `by=[]` pools them.
        **options: `fixed`, `same`, `links` and `occasions`, as for `Model`.

    Example:
        >>> import jaxtag as jt
        >>> fit = jt.Closed(jt.example("voles"), p="c", f0="sex").fit()
        >>> fit.real("N")[["sex", "estimate", "lcl", "ucl"]].round()
              sex  estimate   lcl   ucl
        0  Female      86.0  83.0  96.0
        1    Male      72.0  69.0  82.0

    References:
        Otis et al. (1978), and Pledger (2000) for hidden classes.
    """

    family = _CLOSED


class Huggins(_ClosedCaptures):
    """Abundance `N` in a closed population, given the animals that were seen. It can take individual covariates.

    Args:
        data: Histories with a digit for each occasion, as in 0110.
        p: The formula for the probability of first capture. It may have the variable `c`, for a response to capture,
            and `mixture`, for two hidden classes of animals.
        c: The formula for the probability of recapture. Without one, `c` shares the coefficients of `p`.
        pi: The formula for the share of the animals that is in the first hidden class.
        by: The columns whose groups are populations of their own. By default it is every column of text with a few
            levels, and `by=[]` pools them.
        **options: `fixed`, `same`, `links` and `occasions`, as for `Model`.

    Example:
        >>> import jaxtag as jt
        >>> fit = jt.Huggins(jt.example("voles"), p="mass + c").fit()
        >>> fit.real("N")[["sex", "estimate", "lcl", "ucl"]].round()
              sex  estimate   lcl    ucl
        0  Female      89.0  84.0  102.0
        1    Male      75.0  70.0   86.0

    References:
        Huggins (1989), and Pledger (2000) for hidden classes.
    """

    family = replace(
        _CLOSED,
        process=closed_process(full=False),
        derived={"N": HORVITZ_THOMPSON},
        method="the conditional-likelihood model for a closed population (Huggins 1989)",
    )


class RobustDesign(Model):
    """Survival, temporary emigration and the abundance `N` in each session, from sessions of closed captures.

    Args:
        data: Histories in which intervals of 0 join the occasions of a session, or field records with sessions.
        S: The formula for apparent survival over one unit of time.
        GammaDoublePrime: The formula for the probability that an animal that is present is away in the next session.
        GammaPrime: The formula for the probability that an animal that is away stays away.
        p: The formula for first capture within a session. It may have `session`, `c`, and `time` within the session.
        c: The formula for recapture within a session. Without one, `c` shares the coefficients of `p`.
        abundance: "huggins", or "full", which adds the parameter `f0`, the number never seen in each session.
        emigration: "markov", "random" (the two Gammas are equal) or "none".
        Psi: With letters in the histories, the formula for moving between those strata from one session to the next.
            It takes the place of the Gammas, the other formulas may use `stratum`, and `N` is by stratum.
        strata, unobservable: As for `Multistate`.
        by: The columns whose groups are populations of their own. By default it is every column of text with a few
            levels, and `by=[]` pools them.
        **options: `fixed`, `same`, `links` and `occasions`, as for `Model`.

    Example:
        >>> import jaxtag as jt
        >>> fit = jt.RobustDesign(jt.example("frogs"), emigration="random").fit()
        >>> fit.real("GammaDoublePrime")[["estimate", "se"]].round(2)
           estimate    se
        0      0.34  0.06

    References:
        Kendall, Nichols and Hines (1997).
    """

    family = Family(
        parameters=(_S, _LEAVING, _STAYING, _P, RECAPTURE),
        process=robust_process(full=False),
        derived={"N": HORVITZ_THOMPSON},
        n_eff="releases and last captures",
        meanings={"N": "abundance"},
        headline=("N", "S"),
        method="the robust design (Kendall et al. 1997)",
        plan=planned_with_first_captures,
    )

    def __init__(
        self,
        data: Histories,
        *,
        abundance: str = "huggins",
        emigration: str = "markov",
        by: str | Sequence[str] | None = None,
        strata: Sequence[str] | None = None,
        unobservable: Sequence[str] | None = None,
        **options: Any,
    ) -> None:
        full = one_of("abundance", abundance, ["huggins", "full"]) == "full"
        emigration = one_of("emigration", emigration, ["markov", "random", "none"])
        family = replace(self.family, options={"abundance": abundance.lower(), "emigration": emigration})
        family = in_groups(family, data, by)
        if data.intervals is None or data.intervals.all() or not data.intervals.any():
            raise JaxtagError(
                f"a robust design needs two or more sessions, and {data.source} does not have them. Read it with "
                "intervals of 0 between the occasions of a session, as in intervals=[0, 0, 1, 0, 0]."
            )
        seen = symbols_in(data, data.codes)
        if strata is not None or any(map(str.isalpha, seen)):
            if full or emigration == "random":
                raise JaxtagError(
                    'with strata, Psi takes the place of emigration, and abundance must be "huggins". Leave both '
                    "options out; for animals that are away, add a stratum that is unobservable."
                )
            self.family = _with_strata(family, data, Strata.of(data, seen, strata, unobservable), options)
            super().__init__(data, **options)
            return
        leaving = replace(_LEAVING, fixed=0.0 if emigration == "none" else None)
        staying = replace(_STAYING, fixed=leaving.fixed, same=leaving.name if emigration == "random" else None)
        for name in (each.name for each in (leaving, staying) if each.fixed is not None or each.same):
            if not is_constant(options.pop(name, "1")) or np.any((options.get("fixed") or {}).get(name, 0) != 0):
                raise JaxtagError(
                    f'emigration="{emigration}" leaves {name} no formula or value of its own. Leave it out.'
                )
        if not full and options.keys() & {"f0", "N"}:
            raise JaxtagError('f0 is a parameter only with abundance="full". Add that, or leave f0 out.')
        self.family = replace(family, parameters=(_S, leaving, staying, _P, RECAPTURE))
        if full:
            counting = replace(self.family, process=robust_process(full=True), derived={"N": COUNTED})
            self.family = with_unseen(counting, data, options)
        super().__init__(data, **options)


def _with_strata(family: Family, data: Histories, strata: Strata, options: dict[str, Any]) -> Family:
    S, p, c = (replace(each, by=strata.by) for each in (_S, _P, RECAPTURE))
    population = Population(data, "LLLL", sessions=True)
    for each in (p, c) if "c" in options else (p,):
        strata.fix_where_unobservable(population, each, options)
    return replace(
        family,
        parameters=(S, strata.movement(), p, c),
        process=robust_strata_process(strata.names),
        options={**family.options, **strata.options},
        known=partial(_marked_in, strata.names),
        default_starts=6,
        headline=("N", "S", "Psi"),
        method="the multistate robust design (Nichols and Coffman 1999)",
    )


def _marked_in(strata: Sequence[str], data: Histories) -> dict[str, np.ndarray]:
    """The stratum of each first capture. Refuses a move within a session."""
    encounters = data.encounters("LLLL")
    stratum = np.array([strata.index(each) if each in strata else -1 for each in data.symbols])[encounters.live]
    moves = np.zeros(len(data), dtype=bool)
    for session in np.split(stratum, np.flatnonzero(np.diff(encounters.session)) + 1, axis=1):
        moves |= ((session >= 0) & (session != session.max(axis=1, keepdims=True))).any(axis=1)
    remedy = (
        "The model keeps an animal in one stratum throughout a session. Give it one, such as that of its first capture."
    )
    data.refuse([(moves, "an animal is in two strata within one session", remedy)])
    return {MARKED_IN: np.maximum(stratum[np.arange(len(data)), encounters.first], 0)}
