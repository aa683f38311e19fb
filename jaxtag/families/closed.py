"""The families for abundance in a population that is closed, throughout or within each session."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxtag.arguments import one_of
from jaxtag.data import Histories
from jaxtag.design.parameters import Parameter
from jaxtag.design.specification import is_constant
from jaxtag.engine.structure import Animals
from jaxtag.errors import JaxtagError
from jaxtag.families.unmarked import COUNTED, HORVITZ_THOMPSON, Unmarked, captures
from jaxtag.likelihoods.closed import CLASSES, closed_process, robust_process

_S = Parameter("S", per_time=True, start=0.7, meaning="apparent survival")
_PI = Parameter("pi", at="session", start=0.4, meaning="share in the first class")
_P = Parameter("p", at="occasion", start=0.3, before_marking=True, meaning="capture probability")
_C = Parameter("c", at="occasion", start=0.3, within_session=True, same="p", meaning="recapture probability")


def _animal_occasions(animals: Animals) -> float:
    return float(np.abs(animals.population.data.freq).sum()) * (animals.population.steps + 1)


class _ClosedCaptures(Unmarked):
    _meanings, _headline = {"N": "abundance"}, ("N",)
    _n_eff = staticmethod(_animal_occasions)
    _counts_unseen: bool

    def __init__(self, data: Histories, *, by: str | Sequence[str] | None = None, **options: Any) -> None:
        self._part_into_groups(data, by)
        mixture = any(re.search(r"\bmixture\b", str(options.get(name))) for name in ("p", "c"))
        # In a set of models, the formula for pi is given to those without classes too.
        if not mixture and not is_constant(options.pop("pi", "1")):
            raise JaxtagError('pi is the share of the first of two classes. To have classes, write p="mixture".')
        parameters = [replace(each, by={"mixture": CLASSES}) if mixture else each for each in (_P, _C)]
        parameters += [self._unseen(data, options)] if self._counts_unseen else []
        self.parameters = parameters + [_PI] * mixture
        self.process = closed_process(mixture, self._counts_unseen)
        self._derived = {"N": COUNTED if self._counts_unseen else HORVITZ_THOMPSON}
        self._method += ", with two hidden classes of capture probability (Pledger 2000)" * mixture
        self.default_starts = 6 if mixture else 1  # type: ignore[misc]
        super().__init__(data, **options)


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

    _counts_unseen = True
    _method = "the full-likelihood model for a closed population (Otis et al. 1978)"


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

    _counts_unseen = False
    _method = "the conditional-likelihood model for a closed population (Huggins 1989)"


def _releases(animals: Animals) -> float:
    return captures(animals) + float(np.minimum(animals.population.data.freq, 0).sum())


class RobustDesign(Unmarked):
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

    _n_eff = staticmethod(_releases)
    _meanings, _headline = {"N": "abundance"}, ("N", "S")
    _method = "the robust design (Kendall et al. 1997)"

    def __init__(
        self,
        data: Histories,
        *,
        abundance: str = "huggins",
        emigration: str = "markov",
        by: str | Sequence[str] | None = None,
        **options: Any,
    ) -> None:
        full = one_of("abundance", abundance, ["huggins", "full"]) == "full"
        emigration = one_of("emigration", emigration, ["markov", "random", "none"])
        self._options = {"abundance": abundance.lower(), "emigration": emigration}
        self._part_into_groups(data, by)
        if data.intervals is None or data.intervals.all() or not data.intervals.any():
            raise JaxtagError(
                f"a robust design needs two or more sessions, and {data.source} does not have them. Read it with "
                "intervals of 0 between the occasions of a session, as in intervals=[0, 0, 1, 0, 0]."
            )
        leaving = Parameter(
            "GammaDoublePrime", start=0.2, fixed=0.0 if emigration == "none" else None, meaning="temporary emigration"
        )
        staying = Parameter(
            "GammaPrime", start=0.3, fixed=leaving.fixed, after_capture=False, meaning="probability of staying away"
        )
        staying = replace(staying, same=leaving.name) if emigration == "random" else staying
        for name in (each.name for each in (leaving, staying) if each.fixed is not None or each.same):
            if not is_constant(options.pop(name, "1")) or np.any((options.get("fixed") or {}).get(name, 0) != 0):
                raise JaxtagError(
                    f'emigration="{emigration}" leaves {name} no formula or value of its own. Leave it out.'
                )
        if not full and options.keys() & {"f0", "N"}:
            raise JaxtagError('f0 is a parameter only with abundance="full". Add that, or leave f0 out.')
        unseen = [self._unseen(data, options)] if full else []
        self.parameters = (_S, leaving, staying, _P, _C, *unseen)
        self.process, self._derived = robust_process(full), {"N": COUNTED if full else HORVITZ_THOMPSON}
        super().__init__(data, **options)
