"""A user's function of the real parameters and of estimates from other studies, and the labels of its results."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import ndtri

from jaxtag.design.quantities import as_newdata
from jaxtag.errors import JaxtagError, suggest
from jaxtag.jax_settings import with_standard_settings
from jaxtag.likelihoods.values import arguments

Values = dict[str, Any]  # an array for each name that the function takes

# The relative change in a row that shows which results depend on it.
_NUDGE = 1e-4
# Other draws are made from seed 0, and these must be independent of them.
_OUTSIDE_SEED = 1


class Outside(NamedTuple):
    """An estimate from another study: normal, and independent of the data and of any other. Its arrays are alike."""

    estimate: np.ndarray
    se: np.ndarray


class UserFunction:
    """What `derive` was asked for. It takes the real values `names` of a model, among those that are `known`."""

    @with_standard_settings
    def __init__(
        self, function: Callable[..., Any], known: Sequence[str], newdata: Any = None, outside: Any = None
    ) -> None:
        if not callable(function):
            raise JaxtagError(f"derive takes a function, such as lambda {known[0]}: {known[0]}**2, not {function!r}.")
        self._function = function
        self.newdata = None if newdata is None else as_newdata(newdata)
        if self.newdata is not None and not len(self.newdata):
            raise JaxtagError("newdata has no rows. Give at least one, or leave it out.")
        self.outside = _outside_estimates(outside, known)
        self.names, self._takes_dict = self._taken(known)

    def _taken(self, known: Sequence[str]) -> tuple[list[str], bool]:
        """The real values that it takes, and whether it takes them as one dict."""
        offered = [*known, *self.outside]
        wanted = arguments(self._function)
        if wanted is None:
            return list(known), False
        required = [name for name, needed in wanted.items() if needed or name in offered]
        unknown = [name for name in required if name not in offered]
        if unknown and len(required) == 1:
            is_misspelt = len(unknown[0]) > 1 and unknown[0].lower() in map(str.lower, offered)
            if not is_misspelt:
                return list(known), True
        if unknown:
            raise JaxtagError(
                f"the model has no parameter '{unknown[0]}'. {suggest(unknown[0], offered)} For an estimate from "
                f'another study, give outside={{"{unknown[0]}": (estimate, se)}}.'
            )
        if unused := [name for name in self.outside if name not in required]:
            raise JaxtagError(f"the function does not take '{unused[0]}'. Add it as an argument, or leave it out.")
        if not (names := [name for name in required if name in known]):
            raise JaxtagError(f"the function must take at least one of the parameters {', '.join(known)}.")
        return names, False

    @property
    def outside_count(self) -> int:
        """How many numbers the outside estimates hold."""
        return sum(each.estimate.size for each in self.outside.values())

    def outside_at(self, scores: np.ndarray) -> Values:
        """Each outside estimate [..., its shape], so many standard errors [..., outside_count] from its own value."""
        found = {}
        first = 0
        for name, each in self.outside.items():
            own = scores[..., first : first + each.estimate.size]
            found[name] = each.estimate + each.se * own.reshape(scores.shape[:-1] + each.estimate.shape)
            first += each.estimate.size
        return found

    def __call__(self, values: Values) -> Any:
        """The results at one set of values, with those of a dict in turn. JAX may be tracing them."""
        result = self._result(values)
        if not isinstance(result, Mapping):
            return result
        xp = np if all(isinstance(each, np.ndarray | np.generic) for each in values.values()) else jnp
        return xp.concatenate([xp.ravel(xp.asarray(each, dtype=float)) for each in result.values()])

    def _result(self, values: Values) -> Any:
        return self._function(values) if self._takes_dict else self._function(**values)

    def at_each(self, tables: Values) -> np.ndarray:
        """[points, results] from arrays [points, ...], one point at a time."""
        points = (dict(zip(tables, rows, strict=True)) for rows in zip(*tables.values(), strict=True))
        return np.array([np.ravel(self(values)) for values in points], dtype=float)

    def over_draws(self, real: Values) -> tuple[pd.DataFrame, np.ndarray]:
        """The labels, and the results [draws, results] at draws of the real values, each with new outside values."""
        labels = self.labels({name: draws[0] for name, draws in real.items()})
        count = len(real[self.names[0]])
        # Evenly spaced quantiles, in a random order, have next to no Monte Carlo error of their own.
        quantiles = np.tile(ndtri((np.arange(count) + 0.5) / count)[:, None], self.outside_count)
        scores = np.random.default_rng(_OUTSIDE_SEED).permuted(quantiles, axis=0)
        with np.errstate(invalid="ignore"):
            results = self.at_each(real | self.outside_at(scores))
        undefined = np.isnan(results).mean(axis=0)
        if (some := (undefined > 0) & (undefined < 1)).any():
            raise JaxtagError(
                f"the function has no value at {100 * undefined[some].max():.2g}% of the draws. Keep it within its "
                "domain; an outside estimate that must be positive can be given as its logarithm."
            )
        return labels, results

    def labels(self, real: Values) -> pd.DataFrame:
        """A row for each result, from the function at some real values. It may have no columns."""
        values = real | self.outside_at(np.zeros(self.outside_count))
        try:
            return self._labels_at(values, np.asarray)
        except AttributeError:
            # A function that is written for JAX may use its arrays' own methods.
            return self._labels_at(values, jnp.asarray)

    def _labels_at(self, values: Values, as_array: Callable[[Any], Any]) -> pd.DataFrame:
        result = self._result({name: as_array(each) for name, each in values.items()})
        is_named = isinstance(result, Mapping)
        entries = list(result.items()) if is_named else [(None, result)]
        sizes = [_size(entry) for _, entry in entries]
        if not sum(sizes):
            raise JaxtagError("the function returned nothing. Return a number, an array, or a dict of them.")
        depends = None
        parts = []
        for (name, entry), size, first in zip(entries, sizes, np.cumsum([0, *sizes]), strict=False):
            part = pd.DataFrame(index=range(size))
            by_row = False
            if self.newdata is not None and size == len(self.newdata) and not isinstance(entry, list | tuple):
                depends = self._dependence(values, as_array) if depends is None else depends
                by_row = _follows_rows(depends[first : first + size])
            if by_row and self.newdata is not None:
                part = self.newdata.reset_index(drop=True).rename(columns=_clear_of_results)
            elif size > 1 and is_named:
                part["element"] = np.arange(size)
            if is_named:
                part.insert(0, "quantity", str(name))
            parts.append(part)
        return _stacked(parts)

    def _dependence(self, values: Values, as_array: Callable[[Any], Any]) -> np.ndarray:
        """[results, rows of newdata] which change with which."""
        assert self.newdata is not None
        count = len(self.newdata)
        found = []
        for nudge in _NUDGE * np.eye(count + 1, count, -1):
            nudged = values | {name: values[name] * (1 - nudge) for name in self.names}
            found.append(np.array(self({name: as_array(each) for name, each in nudged.items()}), dtype=float).ravel())
        with np.errstate(invalid="ignore"):
            return (np.abs(np.array(found[1:]) - found[0]) > 0).T


def _size(entry: Any) -> int:
    try:
        if entry is not None:
            return np.asarray(entry, dtype=float).size
    except (TypeError, ValueError):
        pass
    raise JaxtagError(
        "the function must return a number, an array, or a dict of them. To return things of several lengths, name "
        'them in a dict, as in {"each": Phi, "all": Phi.prod()}.'
    )


def _follows_rows(depends: np.ndarray) -> bool:
    """Whether results [results, rows] belong to their rows: each takes its own, and those before it or those after.

    Two results from two rows, such as a ratio and a difference, must not be labelled as those rows.
    """
    return not (np.triu(depends, 1).any() and np.tril(depends, -1).any())


def _clear_of_results(name: Any) -> Any:
    taken = ("quantity", "element", "estimate", "se", "lcl", "ucl", "status", "interval", "ess", "r_hat")
    return f"{name}_" if name in taken else name


def _stacked(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Whole numbers stay whole in a column that only some of the parts have."""
    partial = {name for part in parts for name in part if not all(name in other for other in parts)}
    as_objects = [part.astype({name: object for name in part if name in partial}) for part in parts]
    return pd.concat(as_objects, ignore_index=True)


def _outside_estimates(outside: Any, known: Sequence[str]) -> dict[str, Outside]:
    example = 'outside={"young": (0.8, 0.1)}'
    if outside is not None and not isinstance(outside, Mapping):
        raise JaxtagError(f"outside gives an estimate and its standard error for each name, as in {example}.")
    found = {}
    for name, given in (outside or {}).items():
        if name in known:
            raise JaxtagError(f"'{name}' is a parameter of the model, so an outside estimate needs another name.")
        try:
            estimate, se = np.broadcast_arrays(*(np.asarray(each, dtype=float) for each in given))
        except (TypeError, ValueError):
            raise JaxtagError(
                f"outside['{name}'] must be an estimate and its standard error, as in {example}, or two arrays of one "
                "length. For a number that is known exactly, give a standard error of 0."
            ) from None
        if not (np.isfinite(estimate).all() and np.isfinite(se).all() and (se >= 0).all()):
            raise JaxtagError(f"outside['{name}'] needs finite estimates, and standard errors of at least 0.")
        found[name] = Outside(estimate=estimate, se=se)
    return found
