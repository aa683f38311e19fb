"""Forecasts from one fit or from several, as the mean and the quantiles of draws that the fits share by weight."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtag.design.quantities import as_newdata
from jaxtag.engine.forecast import NewLevels, require_new_levels
from jaxtag.engine.user_function import UserFunction
from jaxtag.errors import JaxtagError
from jaxtag.fitting.averaging import NEGLIGIBLE, require_in_all
from jaxtag.fitting.fitted import Fitted
from jaxtag.fitting.intervals.choice import method_of
from jaxtag.fitting.intervals.wald import normal_quantile
from jaxtag.formulas.levels import label

PREDICTION = "prediction"
# With so many, a 95% limit is good to about 2% of the forecast's standard deviation.
_DRAWS = 20_000


class _Drawn(NamedTuple):
    """One real value's forecast."""

    labels: pd.DataFrame
    draws: np.ndarray  # [draws, rows]
    status: np.ndarray  # [rows]


def forecast(
    fits: Sequence[Fitted], weights: Sequence[float], name: str, newdata: Any, level: float, interval: Any
) -> pd.DataFrame:
    """The table of `predict` or `average` with new effects."""
    labels, draws, status = _draw(fits, weights, [name], newdata, interval)[name]
    return labels.assign(**_columns(draws, status, level))


def forecast_of_function(
    fits: Sequence[Fitted], weights: Sequence[float], function: UserFunction, level: float, interval: Any
) -> pd.DataFrame:
    """The table of `derive` with new effects."""
    drawn = _draw(fits, weights, function.names, function.newdata, interval)
    for name, each in drawn.items():
        if len(lacking := each.status[~np.isin(each.status, ("ok", "fixed"))]):
            raise JaxtagError(
                f"{name} has the status '{lacking[0]}' at some of these rows, so a fit cannot say how uncertain it is. "
                "Simplify its formula, or use sample()."
            )
    labels, results = function.over_draws({name: each.draws for name, each in drawn.items()})
    status = np.where(np.ptp(results, axis=0) == 0, "fixed", "ok").astype(object)
    return labels.assign(**_columns(results, status, level))


def _draw(
    fits: Sequence[Fitted], weights: Sequence[float], names: Sequence[str], newdata: Any, interval: Any
) -> dict[str, _Drawn]:
    if method_of(interval) != "auto":
        raise JaxtagError("a forecast has a prediction interval, so leave interval out with new_effects=True.")
    for name in names:
        require_in_all(fits, name)
    counts = np.round(np.asarray(weights) * _DRAWS).astype(int)
    pairs = [(fit, count) for fit, count in zip(fits, counts.tolist(), strict=True) if count]
    forecasts = [_forecast_of(fit, names, newdata, is_one_of_several=len(fits) > 1) for fit, _ in pairs]
    if not any(fit.model.structure.has_random_terms for fit, count in zip(fits, counts, strict=True) if not count):
        require_new_levels(forecasts)
    generator = np.random.default_rng(0)
    draws = [each.draws(*fit.draws(count, generator)) for (fit, count), each in zip(pairs, forecasts, strict=True)]
    shares = counts[counts > 0] / counts.sum()
    found = {}
    for name in names:
        statuses = np.array(
            [fit.estimates(each.typical[name]).status for (fit, _), each in zip(pairs, forecasts, strict=True)]
        )
        status = np.where((statuses == "fixed").all(axis=0), "fixed", "ok").astype(object)
        for fault in ("boundary", "confounded"):
            status[shares @ (statuses == fault) >= NEGLIGIBLE] = fault
        found[name] = _Drawn(
            labels=forecasts[0].typical[name].labels, draws=np.vstack([each[name] for each in draws]), status=status
        )
    return found


def _forecast_of(fit: Fitted, names: Sequence[str], newdata: Any, is_one_of_several: bool) -> NewLevels:
    times = as_newdata({} if newdata is None else newdata).get("time")
    for design in (design for name in names for design in fit.model.designs_of(name)):
        if design.coding is None or "time" not in design.terms or design.parameter.over_time:
            continue
        if times is None or not {*map(label, times)} <= {*map(label, design.grid.frame["time"])}:
            raise JaxtagError(
                f"{fit.model.name} gives each time a value of its own, and so says nothing of a new one. Use "
                f"(1 | time) in place of time{', or leave that model out of the set' * is_one_of_several}."
            )
    return NewLevels(fit.model, names, newdata)


def _columns(draws: np.ndarray, status: np.ndarray, level: float) -> dict[str, Any]:
    """Without a standard error for the typical value, the draws say nothing of the uncertainty."""
    normal_quantile(level)
    is_known = np.isin(status, ("ok", "fixed"))
    # Taking off the first draw leaves a fixed value exact.
    changes = draws - draws[0]
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    spread = {"se": changes.std(axis=0), "lcl": lower, "ucl": upper}
    return {
        "estimate": np.where(is_known, draws[0] + changes.mean(axis=0), np.median(draws, axis=0)),
        **{name: np.where(is_known, column, np.nan) for name, column in spread.items()},
        "status": status,
        "interval": PREDICTION,
    }
