"""The part of a report that has each parameter's table, with its plots beside it."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import pandas as pd

from jaxtag.fitting.fitted import Fitted
from jaxtag.output import names, plots, summaries
from jaxtag.output.averaged import Averaged
from jaxtag.output.page import Page
from jaxtag.output.report.document import beside, folded
from jaxtag.output.report.parts import MOST_ROWS, plot

_MOST_IN_VIEW = 30
_REST = ", which write() exports"


def of_model(result: Any) -> list[str]:
    """For a fit or a posterior. What the study is for comes first."""
    model, is_fit = result.model, isinstance(result, Fitted)
    parts = [Page().line(_key(result.c_hat) if is_fit else _POSTERIOR_KEY).html()]
    tables = {name: table for name, _, table in summaries.shown_tables(result)}
    for name in dict.fromkeys([*names.headline(model), *tables]):
        parts += _parameter(result, name, tables[name])
    if is_fit and (retention := model.family.tables.get("retention")) is not None:
        parts.append(Page().heading("Retention of marks").html())
        description = "The probability of keeping the marks, by time since marking"
        parts += plot(lambda: plots.retention(retention(result, 0.95)), description)
    if not is_fit:
        parts.append(Page().heading("Priors").table(result.priors, MOST_ROWS, _REST).html())
    if model.structure.has_random_terms:
        title = "Coefficients, and standard deviations of random terms, on the link scale"
        page = Page().heading(title).table(result.coef, MOST_ROWS, _REST)
        return [*parts, (summaries.with_smooths(page, result) if is_fit else page).html()]
    return [*parts, folded("Coefficients on the link scale", Page().table(result.coef, MOST_ROWS, _REST), printed=True)]


def of_average(averaged: Averaged, wanted: Sequence[str]) -> list[str]:
    key = (
        f"Each estimate is averaged over the {len(averaged.models)} models by their weights. Its standard error (se) "
        "and its 95% interval (lcl to ucl) allow for not knowing which model is right."
    )
    parts = [Page().line(key).html()]
    for name in wanted:
        parts += _parameter(averaged, name, summaries.readable(averaged.models, name, averaged.table(name)))
    return parts


_POSTERIOR_KEY = (
    "Each estimate is a posterior mean, with its standard deviation (se) and its central 95% credible interval (lcl to "
    "ucl). The effective number of draws is ess, and r_hat is near 1 if the chains agree."
)


def _key(c_hat: float) -> str:
    inflated = f", which allow for a c-hat of {c_hat:.3g}" * (c_hat != 1)
    return (
        f"Each estimate has its standard error (se) and its 95% interval (lcl to ucl){inflated}. The last column says "
        "whether the interval is from the standard error (wald, log-normal) or, where that is unsafe, from the "
        "likelihood (profile)."
    )


def _parameter(result: Any, name: str, table: pd.DataFrame) -> list[str]:
    figures = []
    for by in plots.axes_of(result, name):
        description = f"Estimates of {names.named(result.model, name)} with their intervals"
        figures += plot(partial(plots.estimates, result, name, by), description)
    heading, shown = Page().heading(names.heading(result.model, name)), summaries.estimates(table, MOST_ROWS, _REST)
    if len(table) > _MOST_IN_VIEW:
        return [heading.html(), beside(*figures), folded(f"The {len(table):,} values", shown, printed=True)]
    return [heading.html(), beside(shown.html(), *figures)]
