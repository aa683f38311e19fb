"""From the costs and limits that a user states to the best plan."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial

from jaxtag.arguments import as_mapping
from jaxtag.errors import JaxtagError
from jaxtag.formulas.levels import label
from jaxtag.planning import traced
from jaxtag.planning.experiment import Forecaster, Target
from jaxtag.planning.information import Forecast, expected_variances
from jaxtag.planning.optimisation import Planner, Prices
from jaxtag.planning.plan import by_row, numbers
from jaxtag.planning.recipe import by_time
from jaxtag.simulation.checks import check_probabilities


class Terms(NamedTuple):
    """The arguments of `Study.optimise` that say what can be bought."""

    cost: Any
    at_least: Any
    at_most: Any
    effort_cost: Any
    max_effort: Any


def prices_of(plan: pd.DataFrame, effort: Mapping[str, pd.Series], terms: Terms) -> Prices:
    """The releases, then the efforts. Effort that has no price stays as it is."""
    price = by_row("cost", ("cost" if "cost" in plan else 1) if terms.cost is None else terms.cost, plan)
    least = np.ceil(by_row("at_least", terms.at_least, plan))
    most = np.full(len(plan), np.inf) if terms.at_most is None else np.floor(by_row("at_most", terms.at_most, plan))
    for bad, fault in [(price == 0, "the cost must be above 0"), (least > most, "at_least is above at_most")]:
        if bad.any():
            raise JaxtagError(f"the plan, row {bad.argmax() + 1}: {fault}. Correct it.")
    if not most.any():
        raise JaxtagError("at_most allows no animal to be released.")
    # The search starts from equal spending, so that it favours no release.
    start = np.clip(plan["released"].mean() * price.mean() / price, least, most)
    parts = [(price, least, most, np.ones(len(plan)), start)]

    prices = as_mapping("effort_cost", terms.effort_cost, '{"p": 500}')
    limits = as_mapping("max_effort", terms.max_effort, '{"p": 10}')
    traced.efforts(effort, prices)
    for name in limits.keys() - prices.keys():
        raise JaxtagError(f"max_effort names '{name}', whose effort stays as it is. Give it an effort_cost too.")
    for name, series in effort.items():
        now = series.to_numpy()
        # Steps of about a hundredth of the study's own effort; never 1, which marks an animal.
        unit = np.full(len(now), min(10 ** (np.floor(np.log10(now.mean())) - 2), 0.1))
        if name in prices:
            high = by_time(f"max_effort of {name}", limits[name], series.index) if name in limits else np.inf + now
            cost = by_time(f"effort_cost of {name}", prices[name], series.index)
            parts.append((cost, np.minimum(unit, high), high, unit, np.minimum(now.mean(), high)))
        else:
            parts.append((np.zeros(len(now)), now, now, unit, now))
    return Prices._make(np.concatenate(each) for each in zip(*parts, strict=True))


def best_amounts(forecaster: Forecaster, target: Target, market: Prices, budget: Any, se: Any) -> np.ndarray:
    """The plan of least mean variance within the budget, or the cheapest in which no standard error is above `se`."""
    if (budget is None) == (se is None):
        raise JaxtagError(
            "give either a budget, for the most precise plan, or an se, for the cheapest that reaches it."
        )
    what, given = ("budget", budget) if se is None else ("se", se)
    limit = numbers(what, given, positive=True)
    if limit.ndim:
        raise JaxtagError(f"{what} must be one number, not {given!r}.")
    planner = Planner(
        Partial(_variances, target.values, forecaster.forecast, forecaster.coef), len(target.labels), market
    )
    variances = planner.measure(market.start).variances
    check_probabilities(not np.isnan(variances).any())
    if (lost := np.isinf(variances) | target.outside).any():
        row = target.labels.iloc[int(lost.argmax())]
        where = ", ".join(f"{key} {label(value)}" for key, value in row.items() if pd.notna(value))
        raise JaxtagError(
            f"no plan of these releases can estimate the value{f' at {where}' * bool(where)}: it is confounded or on "
            "a boundary. Choose the values that matter with newdata, or simplify the formulas."
        )
    if not variances.any():
        raise JaxtagError("the value is fixed, so it has no variance to lower.")
    return planner.most_precise(float(limit)) if se is None else planner.cheapest(float(limit) ** 2)


def _variances(real: Callable, forecast: Forecast, coef: Array, amounts: Array) -> Array:
    rows = len(forecast.flow.entry)
    return expected_variances(real, forecast, coef, amounts[:rows], amounts[rows:])
