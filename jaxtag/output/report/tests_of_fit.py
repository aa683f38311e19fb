"""The part of a report that says whether a model fits."""

from functools import partial

import pandas as pd

from jaxtag.design.distinct import distinct
from jaxtag.diagnostics.bootstrap import Bootstrap
from jaxtag.diagnostics.cohorts import kinds_of
from jaxtag.diagnostics.goodness import DevianceTest, contingency_of
from jaxtag.diagnostics.patterns.diagnosis import Findings
from jaxtag.diagnostics.residual_tables import Residuals
from jaxtag.engine.composite import Composite
from jaxtag.engine.model import BuiltModel
from jaxtag.errors import JaxtagError
from jaxtag.fitting.fitted import Fitted
from jaxtag.formulas.levels import label
from jaxtag.output import checks, plots
from jaxtag.output.page import Page
from jaxtag.output.report.document import folded
from jaxtag.output.report.parts import MOST_ROWS, attempt, plot

# The replicates that are run unasked, by the most rows of data times coefficients that leave them a few minutes' work.
_REPLICATES = {100_000: 200, 500_000: 99}


def replicates(model: BuiltModel, n: int | None) -> int:
    """How many data sets the tests simulate, if the user asked for `n`."""
    if n is not None or isinstance(model.structure, Composite):
        # The tests of a composite give their own reason for not running.
        return 1 if n is None else n
    data, structure = model.data, model.structure
    rows = len(data)
    if not structure.has_random_terms:
        # Animals that the model cannot tell apart are fitted as one.
        rows = len(distinct([kinds_of(structure), *data.codes.T], rows)[1])
    return next((count for most, count in _REPLICATES.items() if rows * structure.size <= most), 0)


def not_run(asked: int | None) -> list[str]:
    """Why there are no tests by simulation."""
    why = (
        ""
        if asked == 0
        else ", because they are slow on a study of this size. To run them, give n=200 (--report-n 200)"
    )
    return [Page().line(f"The tests of fit by simulation were not run{why}.").html()]


def of_fit(fit: Fitted, n: int | None, seed: int, progress: bool | None, opening: Page, subject: str) -> list[str]:
    """The tests and the residuals. A failure is also said in the page's `opening`, after `subject`."""
    count = replicates(fit.model, n)
    parts = attempt(_by_simulation, fit, count, seed, progress, opening, subject) if count else not_run(n)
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
