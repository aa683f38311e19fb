"""Tag returns from instantaneous rates of fishing and natural mortality (Hoenig et al. 1998).

A tag leaves the study at the rate Z = selectivity (sum of F + FA) + M + shedding, and survives with exp(-Z). Each
fleet takes its rate's share of the tags that leave during the fishing season.
"""

from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

from jax.typing import ArrayLike

from jaxtag.design.links import Array, namespace
from jaxtag.jax_settings import with_standard_settings
from jaxtag.likelihoods.arrays import times, total
from jaxtag.likelihoods.process import Process
from jaxtag.likelihoods.recovery import matrix_log_likelihood, recovery_process
from jaxtag.likelihoods.values import ByLevel


class FishingSeason(NamedTuple):
    """When fishing opens and closes, as shares of the interval."""

    opens: float
    closes: float

    @classmethod
    def of(cls, fishery: Any) -> "FishingSeason":
        """From the option `fishery`. Anything else is a ValueError."""
        if isinstance(fishery, str) and fishery in SEASONS:
            return SEASONS[fishery]
        is_pair = isinstance(fishery, list | tuple) and len(fishery) == 2
        if not (is_pair and all(isinstance(each, Real) for each in fishery) and 0 <= fishery[0] <= fishery[1] <= 1):
            raise ValueError(
                'fishery must be "continuous" or "pulse", or the shares of the year at which the season opens and '
                f"closes, such as (0.25, 0.5), not {fishery!r}."
            )
        return cls(opens=float(fishery[0]), closes=float(fishery[1]))

    def caught_per_rate(self, fishing: Array, other: Array) -> Array:
        """The chance of being caught by a fleet, over that fleet's rate. `other` is the rate of all other losses."""
        xp = namespace(fishing, other)
        length = self.closes - self.opens
        Z = fishing + (other if length == 1 else length * other) if length else fishing
        # (1 - exp(-Z)) / Z is 0 / 0 at Z = 0, so its series stands in there.
        small = Z < 1e-5
        safe = xp.where(small, 1.0, Z)
        in_season = xp.where(small, 1 - Z / 2 + Z * Z / 6, -xp.expm1(-safe) / safe)
        return xp.exp(-self.opens * other) * in_season if self.opens else in_season


SEASONS = {"continuous": FishingSeason(opens=0.0, closes=1.0), "pulse": FishingSeason(opens=0.0, closes=0.0)}


@dataclass(frozen=True)
class _Rates:
    """Survival of a tag, then its return by each fleet, or from a fish that is kept and from one that is let go."""

    season: FishingSeason
    fleets: int

    def __call__(
        self,
        F: Any,
        M: Array,
        reporting: Any,
        retention: Array,
        FA: Array | None = None,
        reporting_alive: Array | None = None,
        selectivity: Any = 1.0,
        shedding: Array | None = None,
    ) -> tuple[Array, ...]:
        rates = [times(*pair) for pair in zip(self._by_fleet(selectivity), self._by_fleet(F), strict=True)]
        reported = self._by_fleet(reporting)
        if FA is not None:
            rates.append(times(selectivity, FA))
            reported.append(reporting_alive)
        fishing = total(rates)
        other = M if shedding is None else M + shedding
        caught = self.season.caught_per_rate(fishing, other)
        returns = [retention * chance * (rate * caught) for rate, chance in zip(rates, reported, strict=True)]
        return namespace(fishing, other).exp(-fishing - other), *returns

    def _by_fleet(self, value: Any) -> list[Array]:
        return list(value.values()) if isinstance(value, ByLevel) else [value] * self.fleets


def fishery_process(
    season: FishingSeason, fleets: tuple[str, ...] = ("1",), catch_and_release: bool = False
) -> Process:
    """Its state "dead" is that of the tag, which may be shed, or cut off a fish that is let go (Jiang et al. 2007)."""
    return recovery_process(_Rates(season=season, fleets=len(fleets)), fleets + ("3",) * catch_and_release)


@with_standard_settings
def instantaneous_rates(
    F: ArrayLike,
    M: ArrayLike,
    reporting: ArrayLike,
    recovered: ArrayLike,
    released: ArrayLike,
    retention: ArrayLike = 1.0,
    fishery: str | tuple[float, float] = "continuous",
) -> Array:
    """Log-likelihood of `recovered` [I, J] out of `released` [I]. Each parameter has J values.

    `fishery` is "continuous", "pulse", or the shares of the year at which the season opens and closes. It is a static
    argument under `jit`.
    """
    given = {"F": F, "M": M, "reporting": reporting, "retention": retention}
    return matrix_log_likelihood(fishery_process(FishingSeason.of(fishery)), given, released, recovered)


@with_standard_settings
def catch_and_release(
    F: ArrayLike,
    FA: ArrayLike,
    M: ArrayLike,
    reporting: ArrayLike,
    harvested: ArrayLike,
    released_alive: ArrayLike,
    released: ArrayLike,
    reporting_alive: ArrayLike | None = None,
    retention: ArrayLike = 1.0,
    fishery: str | tuple[float, float] = "continuous",
) -> Array:
    """Log-likelihood of the tags returned from fish `harvested` and `released_alive`, each [I, J], of `released` [I].

    `FA` is the rate at which fish are let go without their tag. `reporting_alive` is `reporting` unless it is given.
    The rest is as in `instantaneous_rates`.
    """
    given = {"F": F, "FA": FA, "M": M, "reporting": reporting, "retention": retention}
    given["reporting_alive"] = reporting if reporting_alive is None else reporting_alive
    process = fishery_process(FishingSeason.of(fishery), catch_and_release=True)
    return matrix_log_likelihood(process, given, released, harvested, released_alive)
