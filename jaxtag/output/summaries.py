"""What a result shows when it is printed."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pandas as pd

from jaxtag.diagnostics.residuals import LEAST_EXPECTED
from jaxtag.output.page import Page

if TYPE_CHECKING:
    from jaxtag.models.diagnosis import Diagnosis
    from jaxtag.models.fit import Fit
    from jaxtag.models.goodness import GoodnessOfFit
    from jaxtag.models.selection import Selection

CRITERIA = {"aic": "AIC", "aicc": "AICc", "qaic": "QAIC", "qaicc": "QAICc"}


def real_tables(fit: "Fit") -> dict[str, pd.DataFrame]:
    """The real values of every parameter, derived ones last."""
    return {name: fit._table(name) for name in (*fit.model._structure.by_name, *fit.model._derived)}


def measures(fit: "Fit") -> str:
    """The likelihood and the criteria, in one line."""
    text = f"n2ll {fit.n2ll:.3f}, k {fit.k}, n_eff {fit.n_eff:.10g}, AIC {fit.aic:.3f}, AICc {fit.aicc:.3f}"
    return text if fit.c_hat == 1 else f"{text}, c-hat {fit.c_hat:.3g}, QAICc {fit.qaicc:.3f}"


def shown_tables(fit: "Fit") -> Iterator[tuple[str, str, pd.DataFrame]]:
    """The name, heading and table of each parameter that the model's title does not already give."""
    for name, table in real_tables(fit).items():
        design = fit.model._structure.by_name.get(name, (None,))[0]
        if design is None or (design.name == name and (design.size or len(table) > 1)):
            limits = (table["status"] == "boundary") & (table["estimate"] < 1e-3)
            table = table.assign(estimate=table["estimate"].mask(limits, table["estimate"].round(4)))
            caption = fit.model._captions.get(name) if design else "derived"
            yield name, f"{name} ({caption})" if caption else name, table


def of_fit(fit: "Fit", most: int | None = 60) -> Page:
    """The model, its measures of fit, its real parameters and its warnings."""
    state = "" if fit.converged else " (DID NOT CONVERGE)"
    page = Page().heading(f"{type(fit.model).__name__} {fit.model.name}{state}")
    page.line(f"{fit.data.source}: {measures(fit)}")
    for name, heading, table in shown_tables(fit):
        page.heading(heading).table(table, most, f' in real("{name}")')
    if count := sum(len(design.random) for design in fit.model._structure.designs):
        page.heading("Standard deviations of random terms, on the link scale").table(fit._coef().iloc[-count:])
    return page.warnings(fit.warnings)


def ranking(selection: "Selection", most: int | None) -> Page:
    """The table of models under its heading."""
    table, best = selection.table, selection.best
    adjusted = f" with c-hat {selection.c_hat:.3g}" if selection.c_hat != 1 else ""
    page = Page().heading(
        f"{len(table)} models of {best.data.source}, ranked by {CRITERIA[selection.criterion]}{adjusted}"
    )
    hidden = ["error", *(["converged"] if table["converged"].all() else [])]
    return page.table(table.drop(columns=hidden, errors="ignore"), most, " in the table")


def of_selection(selection: "Selection", most: int | None = 30) -> Page:
    """The ranking and its warnings."""
    return ranking(selection, most).warnings(selection.warnings)


def p_text(p_value: float) -> str:
    """A p-value for a sentence."""
    return "no p-value" if pd.isna(p_value) else "p < 0.001" if p_value < 0.0005 else f"p = {p_value:.3f}"


def of_goodness(result: "GoodnessOfFit") -> Page:
    """The deviance against its bootstrap, Pearson's chi-square, and what they show."""
    page = Page().heading(f"Goodness of fit of {type(result.model).__name__} {result.model.name}")
    c_hat = "" if pd.isna(result.c_hat) else f", c-hat {result.c_hat:.3f}"
    page.line(
        f"Deviance {result.deviance:.2f}, against a mean of {result.simulated.mean():.2f} in {result.n:,} simulated "
        f"data sets: {p_text(result.p_value)}{c_hat}"
    )
    if result.pearson is not None and result.pearson_p_value is not None:
        page.line(
            f"Pearson chi-square {result.pearson:.2f} on {result.pearson_df} df, with cells pooled to expect at least "
            f"{LEAST_EXPECTED:g}: {p_text(result.pearson_p_value)} (unpooled {result.pearson_unpooled:.2f})"
        )
    return page.line(result.verdict).warnings(result.notes)


def of_diagnosis(result: "Diagnosis") -> Page:
    """The four tests, then what was found and what could not be looked for."""
    page = Page().heading(f"Diagnosis of {type(result.model).__name__} {result.model.name}")
    page.table(result.table.drop(columns=["finding", "advice"]))
    rows = result.table.set_index("violation")
    for name in result.found:
        page.heading(f"Found: {name}").line(f"{rows.finding[name]} {rows.advice[name]}")
    if not result.found and rows["p_value"].notna().any():
        page.heading("No pattern found").line(f"None of those tested stands out from {result.n:,} simulated data sets.")
    for (outcome, *words), untested in rows[rows["p_value"].isna()].groupby(["result", "finding", "advice"]):
        page.heading(f"{outcome.capitalize()}: {', '.join(untested.index)}").line(" ".join(words).strip())
    return page.warnings(result.notes)
