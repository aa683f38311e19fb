"""The families for animals and nests whose fates are known."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxtag.api.model import Model
from jaxtag.arguments import whole_number
from jaxtag.data import Histories
from jaxtag.data.nests import Nests
from jaxtag.design.follow_up import nests_followed_to_age
from jaxtag.design.parameters import Parameter
from jaxtag.engine.family import Family
from jaxtag.errors import JaxtagError
from jaxtag.families.kinds import ModelWithCauses
from jaxtag.families.products import Product
from jaxtag.likelihoods.known_fate import PROCESS
from jaxtag.limits import MAX_OCCASIONS
from jaxtag.planning.recipe import PlanDefaults


def _refuse_nests(data: Histories) -> dict[str, np.ndarray]:
    if isinstance(data, Nests):
        raise JaxtagError(f"{data.source} holds nests, whose days of failure are not known. Use NestSurvival.")
    return {}


def _require_nests(data: Histories) -> dict[str, np.ndarray]:
    if not isinstance(data, Nests):
        raise JaxtagError(
            f"{data.source} holds encounter histories, but NestSurvival needs a table of FirstFound, LastPresent, "
            "LastChecked and Fate. For animals that are checked in every interval, use KnownFate."
        )
    return {}


def _planned_nests(values: Any, options: Mapping[str, Any]) -> PlanDefaults:
    days = _days("days", options.get("days"))
    if days is None:
        raise JaxtagError("a plan of nests needs days, the age at which a nest has succeeded and is left alone.")
    return PlanDefaults("LDLD", ["1"], follow=partial(nests_followed_to_age, days), stay=days)


class KnownFate(ModelWithCauses):
    """Survival of animals that are followed, as by radio, so that every death is known.

    The fit also gives `S_overall`, survival over the whole study. With `S="time"` that is the Kaplan-Meier estimate.

    Args:
        data: A table of entries, exits and fates, or histories with a pair of digits for each interval: 10 if the
            animal lived through it, 11 if it died, and 00 if it was not followed.
        S: The formula for survival over one unit of time.
        share: With kinds, the formula for each one's share of the deaths, as log odds against the first.
        kinds: The causes of death, as in `{"cause": ["hunted", "other"]}`. By default they are those that `kind` read.
        **options: `fixed`, `same`, `links` and `occasions`, as for `Model`.

    Example:
        >>> import jaxtag as jt
        >>> fit = jt.KnownFate(jt.example("deer", step="month"), S="sex").fit()
        >>> fit.real("S_overall")[["sex", "estimate", "se"]].round(2)
              sex  estimate    se
        0  Female      0.87  0.04
        1    Male      0.57  0.06

    References:
        Pollock et al. (1989).
    """

    family = Family(
        parameters=(Parameter("S", per_time=True, start=0.85, meaning="survival"),),
        process=PROCESS,
        derived={"S_overall": Product("S")},
        known=_refuse_nests,
        meanings={"S_overall": "survival over the study"},
        captions={"S": "for one unit of time"},
        headline=("S", "S_overall"),
        method="the known-fate model, which allows late entry and censoring (Pollock et al. 1989)",
    )


class NestSurvival(Model):
    """Daily survival of nests that are visited now and then.

    Args:
        data: A table of nests, with the columns FirstFound, LastPresent, LastChecked and Fate.
        S: The formula for survival from one day to the next. It may use `Time`, the days since day 1 of the season,
            and `NestAge`, if the data have a column `AgeFound` or `AgeDay1`.
        days: The length of the nesting period. With it the fit also gives `success`, the chance of lasting so long.
        visit_every: The days between visits in simulated data and in a `Study`. By default the visits are spaced as
            those of the failed nests were, or daily if there are none.
        **options: `fixed`, `same`, `links` and `occasions`, as for `Model`.

    Example:
        >>> import jaxtag as jt
        >>> fit = jt.NestSurvival(jt.example("nests"), S="habitat", days=28).fit()
        >>> fit.real("success")[["habitat", "estimate", "se"]].round(2)
          habitat  estimate    se
        0   marsh      0.46  0.06
        1  meadow      0.25  0.05

    References:
        Dinsmore, White and Knopf (2002).
    """

    family = Family(
        parameters=(Parameter("S", per_time=True, start=0.95, meaning="daily survival"),),
        process=PROCESS,
        known=_require_nests,
        captions={"S": "from which nest success follows if `days` gives the nesting period"},
        method="the model of daily nest survival (Dinsmore et al. 2002)",
        plan=_planned_nests,
    )

    def __init__(
        self, data: Histories, *, days: int | None = None, visit_every: int | None = None, **options: Any
    ) -> None:
        days = _days("days", days)
        self.family = replace(self.family, options={"days": days, "visit_every": _days("visit_every", visit_every)})
        if days is not None:
            self.family = replace(
                self.family,
                derived={"success": Product("S", days)},
                meanings={"success": "nest success"},
                captions={"success": f"over {days} days"},
                headline=("S", "success"),
            )
        super().__init__(data, **options)


def _days(name: str, given: Any) -> int | None:
    days = None if given is None else whole_number(name, given, 1)
    if (days or 0) > MAX_OCCASIONS:
        raise JaxtagError(f"{name} is {days:,}; the limit is {MAX_OCCASIONS:,}.")
    return days
