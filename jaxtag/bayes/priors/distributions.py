"""NumPyro distributions as priors: reading them from text, naming them, and checking that they suit."""

import math
import re
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution

from jaxtag.bayes.priors.ordering import Ordered, ordered, plain
from jaxtag.engine.runtime.compilation import Unoptimised
from jaxtag.errors import JaxtagError, suggest

# The arguments of each distribution that text may name. Those in _POSITIVE must be above 0.
_LISTED = {
    "Beta": ("concentration1", "concentration0"),
    "Cauchy": ("loc", "scale"),
    "Exponential": ("rate",),
    "Gamma": ("concentration", "rate"),
    "HalfCauchy": ("scale",),
    "HalfNormal": ("scale",),
    "Laplace": ("loc", "scale"),
    "Logistic": ("loc", "scale"),
    "LogNormal": ("loc", "scale"),
    "Normal": ("loc", "scale"),
    "StudentT": ("df", "loc", "scale"),
    "TruncatedNormal": ("loc", "scale", "low", "high"),
    "Uniform": ("low", "high"),
}
_POSITIVE = ("concentration1", "concentration0", "concentration", "rate", "scale", "df")
# A prior on a real value may spill this much of its mass past the value's range, and is cut off there.
_SPILL = 0.05
# As programs these come from the disk cache. Run step by step, each would be a dozen compilations in every process.
_made = Unoptimised(lambda kind, arguments: Ordered(kind(**plain(arguments))), static=1)
_log_prob = Unoptimised(lambda prior, values: prior.distribution.log_prob(values), static=0)


def _make(kind: Any, arguments: dict[str, Any]) -> Distribution:
    return _made(kind, ordered(arguments)).distribution


@partial(Unoptimised, static=2)
def _spill(lower: float | None, upper: float | None, prior: Ordered) -> Any:
    """The largest mass that any of a prior's values has outside these limits."""
    below = 0 if lower is None else prior.distribution.cdf(lower)
    above = 0 if upper is None else 1 - prior.distribution.cdf(upper)
    return jnp.max(below + above)


def log_density(prior: Distribution, values: np.ndarray) -> np.ndarray:
    return np.asarray(_log_prob(Ordered(prior), values))


def parse_prior(text: str) -> Distribution:
    """The NumPyro distribution that text such as "Normal(0, 1.5)" names. Nothing in the text is run."""
    if not (match := re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text)):
        raise JaxtagError(f"cannot read the prior '{text}'. Write a distribution and its numbers, as in Beta(43, 57).")
    name = next((each for each in _LISTED if each.lower() == match[1].lower()), None)
    if name is None:
        raise JaxtagError(f"the prior '{text}' names no listed distribution. {suggest(match[1], _LISTED)}")
    form = f"{name}({', '.join(_LISTED[name])})"
    try:
        numbers = dict(zip(_LISTED[name], map(float, match[2].split(",")), strict=True))
    except ValueError:
        raise JaxtagError(f"the prior '{text}' needs a plain number for each argument of {form}.") from None
    for argument, number in numbers.items():
        if not math.isfinite(number) or (argument in _POSITIVE and number <= 0):
            raise JaxtagError(f"in the prior '{text}', {argument} cannot be {number:g}. The form is {form}.")
    if numbers.get("low", 0) >= numbers.get("high", math.inf):
        raise JaxtagError(f"in the prior '{text}', low must be below high. The form is {form}.")
    return _make(getattr(dist, name), numbers)


def describe(prior: Distribution) -> str:
    """A distribution as text; `parse_prior` reads that of a listed one."""
    name = type(prior).__name__
    parts = [prior]
    if isinstance(getattr(prior, "base_dist", None), dist.Normal) and "Truncated" in name:
        name = "TruncatedNormal"
        parts.append(prior.base_dist)

    def shown(argument: str) -> str:
        value = next((getattr(part, argument) for part in parts if hasattr(part, argument)), None)
        if value is None:
            return {"low": "-inf", "high": "inf"}.get(argument, "...")
        return f"{value.item():.10g}" if (value := np.asarray(value)).size == 1 else "..."

    return f"{name}({', '.join(map(shown, _LISTED.get(name, prior.arg_constraints)))})"


def as_prior(given: Any, what: str, count: int) -> Distribution:
    """A user's prior for so many values, from a distribution or from text."""
    prior = parse_prior(given) if isinstance(given, str) else given
    if not isinstance(prior, Distribution):
        raise JaxtagError(
            f'the prior for {what} must be a NumPyro distribution, or text such as "Normal(0, 1)", not {given!r}. '
            "To hold a parameter at one value, use `fixed`."
        )
    support = prior.support
    if prior.is_discrete or getattr(support, "base_constraint", support).event_dim or isinstance(prior, dist.Delta):
        raise JaxtagError(f"the prior for {what} must be continuous, with a range for each value on its own.")
    if prior.shape() not in ((), (count,)):
        raise JaxtagError(f"the prior for {what} has shape {prior.shape()}, but describes {count} value(s).")
    return prior


def within(prior: Distribution, lower: float, upper: float, what: str, remedy: str) -> Distribution:
    """The prior for a value between these limits. Refuses one that was more likely meant for another scale."""
    support = getattr(prior.support, "base_constraint", prior.support)
    try:
        below = np.asarray(getattr(support, "lower_bound", -math.inf)).min() < lower
        above = np.asarray(getattr(support, "upper_bound", math.inf)).max() > upper
        if not (below or above):
            return prior
        suits = float(_spill(lower if below else None, upper if above else None, Ordered(prior))) <= _SPILL
    except NotImplementedError:
        suits = False
    except TypeError:
        # Inside a larger model the prior's arguments are being traced, and cannot be looked at.
        suits = True
    if not suits:
        limits = f"above {lower:g}" if upper == math.inf else f"between {lower:g} and {upper:g}"
        raise JaxtagError(f"{what} lies {limits}, but much of its prior does not. {remedy}")
    if isinstance(prior, dist.TwoSidedTruncatedDistribution.supported_types):
        high = None if upper == math.inf else upper
        return _make(dist.TruncatedDistribution, {"base_dist": prior, "low": lower, "high": high})
    return prior
