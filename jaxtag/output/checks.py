"""What the tests of fit show when they are printed."""

import pandas as pd

from jaxtag.diagnostics.contingency import strata
from jaxtag.diagnostics.goodness import DevianceTest
from jaxtag.diagnostics.patterns.diagnosis import Findings
from jaxtag.diagnostics.residuals import LEAST_EXPECTED
from jaxtag.output.page import Page
from jaxtag.output.summaries import p_text


def of_goodness(result: DevianceTest, diagnosis: Findings | None = None) -> Page:
    """The overall tests, what they show, the classical tests, and the diagnosis if there is one."""
    page = of_deviance(result).line(conclusion(result, diagnosis)).warnings(result.notes)
    if result.contingency is not None:
        page.parts += of_contingency(result.contingency).parts
    if diagnosis is not None:
        page.parts += of_diagnosis(diagnosis).parts
    return page


def of_deviance(result: DevianceTest) -> Page:
    """The deviance against its bootstrap, Pearson's chi-square, and c-hat."""
    page = Page().heading(f"Goodness of fit of {result.title}")
    ratio = "" if pd.isna(result.deviance_ratio) else f", ratio {result.deviance_ratio:.3f}"
    page.line(
        f"Deviance {result.deviance:.2f}, against a mean of {result.simulated.mean():.2f} in {result.n:,} simulated "
        f"data sets: {p_text(result.p_value)}{ratio}"
    )
    if result.pearson is not None and result.pearson_p_value is not None:
        page.line(
            f"Pearson chi-square {result.pearson:.2f} on {result.pearson_df} df, with cells pooled to expect at least "
            f"{LEAST_EXPECTED:g}: {p_text(result.pearson_p_value)} (unpooled {result.pearson_unpooled:.2f})"
        )
    if pd.notna(result.c_hat):
        limits = f" (95% interval {result.c_hat_lcl:.2f} to {result.c_hat_ucl:.3g})" * pd.notna(result.c_hat_lcl)
        page.line(f"Overdispersion: c-hat {result.c_hat:.3f}{limits}")
    return page


def of_contingency(table: pd.DataFrame) -> Page:
    """The contingency tests, with how to read them."""
    if is_of_strata(table):
        page = Page().heading("TEST 3G and TEST M (U-CARE)").table(table, 100)
        return page.line(
            "These test the JMV model, with survival, movement and capture by time and stratum in each group, "
            "whichever model was fitted. 3G.SR finds transients, WBWA memory of the stratum before, and M.ITEC a trap "
            "response or a stratum that is never watched. The c-hat is the total over its df."
        ).warnings(table.attrs.get("notes", []))
    page = Page().heading("TEST 2 and TEST 3 (RELEASE, U-CARE)").table(table, 100)
    return page.line(
        "These test the CJS model with survival and capture by time in each group, whichever model was fitted. The "
        "signed statistic is positive in 3.SR for transients, and negative in 2.CT for trap-happiness. Heterogeneity "
        "in capture gives both."
    )


def is_of_strata(table: pd.DataFrame) -> bool:
    """Whether a table of contingency tests has those for strata."""
    return bool(table["test"].isin(strata.TESTS).any())


def by_occasion(table: pd.DataFrame) -> str:
    """The title of the components of the contingency tests."""
    return "TEST 3G and TEST M by occasion and stratum" if is_of_strata(table) else "TEST 2 and TEST 3 by occasion"


def of_diagnosis(result: Findings) -> Page:
    """The tests, then what was found and what could not be looked for."""
    page = Page().heading(f"Diagnosis of {result.title}")
    shown = result.table[["pattern", "violation", "score", "p_value", "result"]]
    page.table(shown.rename(columns={"violation": "usual cause"}))
    rows = result.table.set_index("violation")
    for name in result.found:
        page.heading(f"Pattern found: {rows.pattern[name]}").line(f"{rows.finding[name]} {rows.advice[name]}")
    if not result.found and rows["p_value"].notna().any():
        page.heading("No pattern found").line(f"None of those tested stands out from {result.n:,} simulated data sets.")
    for (outcome, *words), untested in rows[rows["p_value"].isna()].groupby(["result", "finding", "advice"]):
        page.heading(f"{outcome.capitalize()}: {', '.join(untested.index)}").line(" ".join(words).strip())
    return page.warnings(result.notes)


def conclusion(goodness: DevianceTest, diagnosis: Findings | None) -> str:
    """What the two tests show together. It describes patterns, and leaves their causes to the diagnosis."""
    if diagnosis is None or not diagnosis.found:
        return goodness.verdict
    overall = (
        "The model does not fit, and its residuals have a pattern."
        if goodness.fails
        else "The overall test finds no failure, but the residuals have a pattern, which a test aimed at it does find."
    )
    return f"{overall} {' '.join(diagnosis.seen)} The diagnosis gives possible causes, and a model to try."
