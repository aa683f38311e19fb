"""What a result shows when it is printed."""

from typing import TYPE_CHECKING

import pandas as pd

from jaxtag.output.page import Page

if TYPE_CHECKING:
    from jaxtag.models.fit import Fit
    from jaxtag.models.selection import Selection

CRITERIA = {"aic": "AIC", "aicc": "AICc", "qaic": "QAIC", "qaicc": "QAICc"}


def real_tables(fit: "Fit") -> dict[str, pd.DataFrame]:
    """The real values of every parameter, derived ones last."""
    return {name: fit._table(name) for name in (*fit.model._structure.by_name, *fit.model._derived)}


def of_fit(fit: "Fit", most: int | None = 60) -> Page:
    """The model, its measures of fit, its real parameters and its warnings."""
    state = "" if fit.converged else " (DID NOT CONVERGE)"
    page = Page().heading(f"{type(fit.model).__name__} {fit.model.name}{state}")
    measures = f"n2ll {fit.n2ll:.3f}, k {fit.k}, n_eff {fit.n_eff:.10g}, AIC {fit.aic:.3f}, AICc {fit.aicc:.3f}"
    if fit.c_hat != 1:
        measures += f", c-hat {fit.c_hat:.3g}, QAICc {fit.qaicc:.3f}"
    page.line(f"{fit.data.source}: {measures}")
    for name, table in real_tables(fit).items():
        design = fit.model._structure.by_name.get(name, (None,))[0]
        # The title already gives a parameter that is fixed everywhere, or the same as another.
        if design is None or (design.name == name and (design.size or len(table) > 1)):
            limits = (table["status"] == "boundary") & (table["estimate"] < 1e-3)
            table = table.assign(estimate=table["estimate"].mask(limits, table["estimate"].round(4)))
            page.heading(name if design else f"{name} (derived)").table(table, most, f' in real("{name}")')
    return page.warnings(fit.warnings)


def of_selection(selection: "Selection", most: int | None = 30) -> Page:
    """The ranking and its warnings."""
    table, best = selection.table, selection.best
    adjusted = f" with c-hat {selection.c_hat:.3g}" if selection.c_hat != 1 else ""
    page = Page().heading(
        f"{len(table)} models of {best.data.source}, ranked by {CRITERIA[selection.criterion]}{adjusted}"
    )
    hidden = ["error", *(["converged"] if table["converged"].all() else [])]
    return page.table(table.drop(columns=hidden, errors="ignore"), most, " in the table").warnings(selection.warnings)
