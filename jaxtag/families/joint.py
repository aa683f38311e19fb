"""The families for live and dead encounters together."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxtag.api.model import Model
from jaxtag.arguments import as_mapping, one_of
from jaxtag.data import Histories
from jaxtag.design.parameters import Parameter
from jaxtag.design.specification import is_constant
from jaxtag.engine.family import Family
from jaxtag.errors import JaxtagError
from jaxtag.families.kinds import GivenKinds, with_causes_of_death, with_given_kinds
from jaxtag.likelihoods.barker import PROCESS as BARKER
from jaxtag.likelihoods.burnham import PROCESS as BURNHAM

_S = Parameter("S", per_time=True, start=0.7, meaning="survival")
_P = Parameter("p", at="occasion", meaning="recapture probability")
_R = Parameter("r", start=0.2, meaning="reporting probability")
_F = Parameter("F", start=0.85, in_last_interval=False, meaning="site fidelity")
_F_PRIME = Parameter("FPrime", start=0.2, in_last_interval=False, after_capture=False, meaning="probability of return")
# Barker and White (2001), Table 1.
_EMIGRATION: dict[str, dict[str, float]] = {
    "markov": {},
    "permanent": {"FPrime": 0.0},
    "random": {"F": 1.0, "FPrime": 0.0},
}


def _restricted(family: Family, emigration: str, options: dict[str, Any]) -> Family:
    """With those parameters fixed that the kind of emigration leaves no room for. Their formulas leave `options`."""
    fixed = as_mapping("fixed", options.get("fixed"), '{"r": 0}')
    same = as_mapping("same", options.get("same"), '{"RPrime": "R"}')
    parameters = [replace(each, fixed=_EMIGRATION[emigration].get(each.name)) for each in family.parameters]
    for name, value in ((each.name, each.fixed) for each in parameters if each.fixed is not None):
        if not is_constant(options.pop(name, "1")) or name in same or not np.array_equal(fixed.get(name, value), value):
            raise JaxtagError(
                f"{emigration} emigration fixes {name} at {value:g}, so {name} can have no formula or other value. "
                "Leave it out, or choose another kind of emigration."
            )
    return replace(family, parameters=parameters, options={"emigration": emigration})


class Burnham(Model):
    """Burnham's model, for marked animals that are both recaptured alive and reported dead.

    Args:
        data: Live-dead (LDLD) histories, as in 101001.
        S: The formula for true survival.
        p: The formula for recapture probability, from the second occasion on.
        r: The formula for the probability that a death is reported.
        F: The formula for site fidelity: staying in the study area from one occasion to the next.
        emigration: "permanent"; "random", which fixes `F` at 1; or "markov", which adds the probability of return,
            `FPrime`.
        share: With kinds, the formula for each one's share of the deaths, as log odds against the first.
        kinds: The causes of death, as in `{"cause": ["hunted", "other"]}`. By default they are those that `kind` read.
        **options: `fixed`, `same`, `links` and `occasions`, as for `Model`.

    Example:
        >>> import jaxtag as jt
        >>> study = jt.Study(jt.Burnham, [300] * 6, {"S": 0.7, "p": 0.5, "r": 0.25, "F": 0.85})
        >>> fit = jt.Burnham(study.simulate(seed=1)[0]).fit()
        >>> fit.real("F")[["estimate", "se"]].round(2)
           estimate    se
        0      0.85  0.03

    References:
        Burnham (1993).
    """

    family = Family(
        parameters=(_S, _P, _R, _F),
        process=BURNHAM,
        method="the joint model for live recaptures and dead recoveries (Burnham 1993)",
    )

    def __init__(
        self, data: Histories, *, emigration: str = "permanent", kinds: GivenKinds = None, **options: Any
    ) -> None:
        data = with_given_kinds(data, kinds, options)
        emigration = one_of("emigration", emigration, list(_EMIGRATION))
        returning = (_F_PRIME,) if emigration == "markov" else ()
        family = replace(self.family, parameters=(*self.family.parameters, *returning))
        self.family = with_causes_of_death(_restricted(family, emigration, options), data.kinds, options)
        super().__init__(data, **options)


class Barker(Model):
    """Barker's model, for marked animals that are recaptured, resighted between occasions and reported dead.

    Args:
        data: Live-dead (LDLD) histories, in which the second digit of a pair is 1 for a death and 2 for a resighting.
        S: The formula for true survival.
        p: The formula for recapture probability, from the second occasion on.
        r: The formula for the probability that a death is reported.
        R: The formula for the probability that an animal that survives the interval is resighted in it.
        RPrime: The formula for the probability that an animal that dies unreported was resighted first.
        F: The formula for site fidelity: staying in the study area from one occasion to the next.
        FPrime: The formula for the probability that an animal that is away returns.
        emigration: "markov"; "permanent", which fixes `FPrime` at 0; or "random", which fixes `F` at 1.
        **options: `fixed`, `same`, `links` and `occasions`, as for `Model`.

    Example:
        >>> import jaxtag as jt
        >>> fit = jt.Barker(jt.example("geese"), S="sex").fit()
        >>> fit.real("S")[["sex", "estimate", "se"]].round(2)
              sex  estimate    se
        0  Female      0.80  0.01
        1    Male      0.75  0.01

    References:
        Barker (1997). Barker and White (2001) describe its use and the kinds of emigration.
    """

    family = Family(
        parameters=(
            _S,
            _P,
            _R,
            Parameter("R", start=0.3, meaning="resighting probability"),
            Parameter("RPrime", start=0.15, meaning="resighting before death"),
            _F,
            _F_PRIME,
        ),
        process=BARKER,
        method="the joint model for live recaptures, resightings and dead recoveries (Barker 1997)",
    )

    def __init__(self, data: Histories, *, emigration: str = "markov", **options: Any) -> None:
        self.family = _restricted(self.family, one_of("emigration", emigration, list(_EMIGRATION)), options)
        super().__init__(data, **options)
