"""The part of a report that says whether a model fits."""

from functools import partial

import pandas as pd

from jaxtag.diagnostics.bootstrap import Bootstrap
from jaxtag.diagnostics.goodness import DevianceTest, contingency_of
from jaxtag.diagnostics.patterns.diagnosis import Findings
from jaxtag.diagnostics.residual_tables import Residuals
from jaxtag.engine.model import BuiltModel
from jaxtag.errors import JaxtagError
from jaxtag.fitting.fitted import Fitted
from jaxtag.formulas.levels import label
from jaxtag.output import checks, plots
from jaxtag.output.page import Page
from jaxtag.output.report.document import folded
from jaxtag.output.report.parts import MOST_ROWS, attempt, plot

REPLICATES = 200
# Rows of data times coefficients, past which a bootstrap is not run unasked.
_MOST_WORK = 100_000


def not_run(model: BuiltModel, n: int | None) -> list[str]:
    """Why there are no tests by simulation, if there are to be none."""
    if n or (n is None and len(model.data) * model.structure.size <= _MOST_WORK):
        return []
    why = "" if n == 0 else ", because they are slow on a study of this size"
    return [Page().line(f"The tests of fit by simulation were not run{why}.").html()]


def of_fit(fit: Fitted, n: int | None, seed: int, progress: bool | None, opening: Page, subject: str) -> list[str]:
    """The tests and the residuals. A failure is also said in the page's `opening`, after `subject`."""
    parts = not_run(fit.model, n) or attempt(_by_simulation, fit, n or REPLICATES, seed, progress, opening, subject)
    if (table := contingency_of(fit.model)) is not None:
        components = Page().table(contingency_of(fit.model, components=True), MOST_ROWS)
        parts += [checks.of_contingency(table).html(), folded(checks.by_occasion(table), components)]
    return [*parts, *attempt(_residuals, fit)]


def _by_simulation(fit: Fitted, n: int, seed: int, progress: bool | None, opening: Page, subject: str) -> list[str]:
    bootstrap = Bootstrap(fit, n, seed, progress=progress)
    goodness = DevianceTest(bootstrap)
    try:
        diagnosis = Findings(bootstrap)
        diagnosed = checks.of_diagnosis(diagnosis)
    except JaxtagError as error:
        diagnosis, diagnosed = None, Page().line(f"No causes of misfit were sought, since {error}")
    conclusion = checks.conclusion(goodness, diagnosis)
    if goodness.fails or (diagnosis is not None and diagnosis.found):
        opening.warnings([subject + conclusion])
    return [
        Page().line(conclusion).html(),
        checks.of_deviance(goodness).warnings(goodness.notes).html(),
        *plot(partial(plots.bootstrap, goodness), "Simulated deviances and the observed one"),
        diagnosed.line(f"These tests are gof and diagnose with n={n}, seed={seed}.").html(),
    ]


def _residuals(fit: Fitted) -> list[str]:
    table = Residuals(fit)
    page, forced = Page().heading("Residuals"), table.forced()
    if fit.model.structure.has_random_terms:
        page.line("These are given the estimated random deviations.")
    values = table.table("pearson")
    cells = values.map(lambda value: "" if pd.isna(value) else f"{value:.2f}".replace("-0.00", "0.00"))
    cells = cells.mask(forced.cells, "forced").rename(columns=label)
    cells.attrs = {}
    numbers = Page().table(cells.reset_index(allow_duplicates=True), MOST_ROWS, right=True)
    figure = plot(partial(plots.residuals, table), "Pearson residuals")
    return [page.line(repr(forced)).html(), *figure, folded("Pearson residuals as numbers", numbers)]
