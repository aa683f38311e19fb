"""Link functions. Each, and its inverse, serves NumPy (set-up and reporting) and JAX (the likelihood) alike."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxtag.design.parameters import Parameter
from jaxtag.errors import JaxtagError, suggest

Array = Any  # a NumPy array or a JAX one, traced or not
# In place of a fixed value: the cell takes what the others of its sum leave, each of which has a link of its own.
REMAINDER = -2.0


def namespace(*arrays: Array) -> Any:
    """jax.numpy if any of the arrays is JAX's, and otherwise NumPy."""
    for array in arrays:
        if not isinstance(array, np.ndarray | np.generic | float | int):
            return array.__array_namespace__()
    return np


def _logistic(eta: Array) -> Array:
    if namespace(eta) is np:
        return np.exp(-np.logaddexp(0, -eta))
    from jax.nn import sigmoid

    return sigmoid(eta)


def _normal_cdf(eta: Array) -> Array:
    if namespace(eta) is np:
        from scipy.special import ndtr
    else:
        from jax.scipy.special import ndtr  # type: ignore[no-redef]
    return ndtr(eta)


def _normal_quantile(value: Array) -> Array:
    if namespace(value) is np:
        from scipy.special import ndtri
    else:
        from jax.scipy.special import ndtri  # type: ignore[no-redef]
    return ndtri(value)


def _log(value: Array) -> Array:
    return namespace(value).log(value)


def _log_of_rest(value: Array) -> Array:
    return namespace(value).log1p(-value)


def _exp(eta: Array) -> Array:
    # Capped so that a far extrapolation gives a large number, and no inf * 0 in a derivative.
    xp = namespace(eta)
    return xp.exp(xp.minimum(eta, 300.0))


class Link(NamedTuple):
    """A link, its inverse, and the inverse's derivative."""

    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    slope: Callable[[np.ndarray], np.ndarray]
    complement: Callable[[Array], Array] | None = None  # 1 less the inverse, where that subtraction would lose it


_LOGIT = Link(
    lambda value: _log(value) - _log_of_rest(value),
    _logistic,
    lambda eta: _logistic(eta) * _logistic(-eta),
    lambda eta: _logistic(-eta),
)
LINKS = {
    "logit": _LOGIT,
    # One cell of a multinomial logit is reported on the logit scale, against all the other cells.
    "mlogit": _LOGIT,
    "log": Link(_log, _exp, _exp),
    "probit": Link(
        _normal_quantile,
        _normal_cdf,
        lambda eta: np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi),
        lambda eta: _normal_cdf(-eta),
    ),
    "cloglog": Link(
        lambda value: _log(-_log_of_rest(value)),
        lambda eta: -namespace(eta).expm1(-_exp(eta)),
        lambda eta: np.exp(eta - _exp(eta)),
        lambda eta: namespace(eta).exp(-_exp(eta)),
    ),
    "loglog": Link(
        lambda value: -_log(-_log(value)),
        lambda eta: namespace(eta).exp(-_exp(-eta)),
        lambda eta: np.exp(-eta - _exp(-eta)),
        lambda eta: -namespace(eta).expm1(-_exp(-eta)),
    ),
    "identity": Link(lambda value: value, lambda eta: eta, np.ones_like),
    "sin": Link(
        lambda value: namespace(value).arcsin(2 * value - 1),
        lambda eta: (namespace(eta).sin(eta) + 1) / 2,
        lambda eta: np.cos(eta) / 2,
    ),
}


def choose_link(parameter: Parameter, asked: str | None) -> str:
    """The name of the parameter's link: the default, or the user's choice if it suits."""
    if parameter.log_linear:
        allowed = ["mlogit"]
    elif parameter.kind == "count":
        allowed = ["log"]
    elif parameter.kind == "number":
        allowed = ["identity"]
    elif parameter.kind == "rate":
        allowed = ["log", "identity"]
    else:
        allowed = ["logit", "probit", "cloglog", "loglog", "identity", "sin", "log"]
        allowed = ["mlogit", *allowed] if parameter.sums_over else allowed
    name = allowed[0] if asked is None else str(asked).lower()
    if name not in allowed:
        raise JaxtagError(f"{parameter.name} cannot have the link '{asked}'. {suggest(name, allowed)}")
    return name


class Transform(NamedTuple):
    """All that turns one parameter's linear predictor into values. Hashable, so a compiled program can depend on it."""

    link: str
    kind: str
    group: int

    @property
    def has_remainder(self) -> bool:
        """Whether values sum to 1 because one of them is found by subtraction."""
        return self.group > 1 and self.link != "mlogit"

    @property
    def can_leave_range(self) -> bool:
        """Whether some coefficients give values that the parameter cannot have."""
        unbounded = self.link == "identity" or (self.link == "log" and self.kind == "probability")
        return (unbounded and self.kind != "number") or self.has_remainder

    @property
    def reaches_limits(self) -> bool:
        """Whether finite coefficients can put a value at the end of its range."""
        return self.can_leave_range or self.link == "sin"

    def values(self, eta: Array, fixed: Array) -> Array:
        """Real values [..., cells] from the linear predictor [..., cells]; `fixed` [cells] is NaN for a free cell."""
        xp = namespace(eta, fixed)
        free = xp.isnan(fixed)
        fixed = xp.where(free, 0.0, fixed)
        if self.has_remainder:
            own = xp.where(free, LINKS[self.link].inverse(eta), xp.maximum(fixed, 0.0))
            left = 1 - own.reshape(*eta.shape[:-1], len(free) // self.group, self.group).sum(axis=-1)
            return xp.where(fixed == REMAINDER, xp.repeat(left, self.group, axis=-1), own)
        if self.link != "mlogit":
            return xp.where(free, LINKS[self.link].inverse(eta), fixed)
        free, fixed = free.reshape(-1, self.group), fixed.reshape(-1, self.group)
        grouped = xp.where(free, eta.reshape(*eta.shape[:-1], len(free), self.group), -1e30)
        odds = xp.exp(grouped - _constant(grouped.max(axis=-1, keepdims=True)))
        # The free cells share whatever the fixed ones leave.
        share = odds / odds.sum(axis=-1, keepdims=True) * xp.maximum(1 - fixed.sum(axis=-1, keepdims=True), 0)
        return xp.where(free, share, fixed).reshape(eta.shape)

    @property
    def has_complement(self) -> bool:
        """Whether the link gives 1 less a value more exactly than a subtraction does."""
        return self.group == 1 and LINKS[self.link].complement is not None

    def complements(self, eta: Array, fixed: Array, length: Array | None) -> Array:
        """1 less the values, for intervals of the given lengths."""
        xp = namespace(eta, fixed)
        exact = LINKS[self.link].complement
        assert exact is not None
        complement = xp.where(xp.isnan(fixed), exact(eta), 1 - xp.nan_to_num(fixed))
        if length is None:
            return complement
        is_small = complement < 0.5
        near_1 = -xp.expm1(length * xp.log1p(-xp.where(is_small, complement, 0.0)))
        return xp.where(is_small, near_1, 1 - self.over_interval(self.values(eta, fixed), length))

    def over_interval(self, values: Array, length: Array) -> Array:
        """Values per unit of time, as values for intervals of the given lengths."""
        if self.kind == "rate":
            return values * length
        xp = namespace(values, length)
        # A power of exactly 0 has no finite derivative.
        return xp.where(values > 0, xp.where(values > 0, values, 1.0) ** length, values)


def _constant(array: Array) -> Array:
    if namespace(array) is np:
        return array
    from jax.lax import stop_gradient

    return stop_gradient(array)
