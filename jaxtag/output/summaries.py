"""What a result shows when it is printed."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxtag.data.nests import Nests
from jaxtag.engine.model import BuiltModel
from jaxtag.errors import JaxtagError
from jaxtag.fitting.fitted import Fitted
from jaxtag.fitting.intervals.choice import DOUBTFUL_PROFILE, DOUBTFUL_WALD, LOG_NORMAL, WALD
from jaxtag.fitting.intervals.trust import understates
from jaxtag.fitting.intervals.wald import normal_quantile
from jaxtag.fitting.ranking import Ranking
from jaxtag.output import names
from jaxtag.output.page import Page

if TYPE_CHECKING:
    from jaxtag.bayes.draws import Drawn
    from jaxtag.bayes.posterior import Sampled
    from jaxtag.planning.study import PlannedStudy

CRITERIA = {"aic": "AIC", "aicc": "AICc", "qaic": "QAIC", "qaicc": "QAICc"}
_MOST_CAUTIONS = 4
_SPREAD = "Standard deviations{} of random terms, on the link scale"
_DOUBTS = {
    DOUBTFUL_WALD: "  Doubtful: on or near a boundary, or tied to a value that is, so the interval may be too narrow.",
    DOUBTFUL_PROFILE: "  Doubtful: a limit did not settle or rests on too few recaptures, so it may be too narrow.",
}


def n_animals(model: BuiltModel) -> float:
    """Those that were removed included."""
    count = float(abs(model.data.freq).sum())
    return int(count) if count.is_integer() else count


def size(model: BuiltModel, between: str = ", ") -> str:
    """Such as "560 animals, 8 occasions"."""
    animals, occasions = ("nests", "days") if isinstance(model.data, Nests) else ("animals", "occasions")
    return f"{n_animals(model):,.10g} {animals}{between}{model.population.encounters.live.shape[1]} {occasions}"


def basis(model: BuiltModel) -> str:
    """The data's name and size, by which a misread file shows at once."""
    return f"{model.data.source} ({size(model)})"


def measures(fit: Fitted) -> str:
    """The likelihood and the criteria, in one line."""
    text = f"n2ll {fit.n2ll:.3f}, k {fit.k}, n_eff {fit.n_eff:.10g}, AIC {fit.aic:.3f}, AICc {fit.aicc:.3f}"
    return text if fit.c_hat == 1 else f"{text}, c-hat {fit.c_hat:.3g}, QAICc {fit.qaicc:.3f}"


def shown_tables(result: "Fitted | Drawn", most: int | None = None) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """The name, heading and readable table of each parameter that the model's title does not already give."""
    model, tables = result.model, result.tables(most) if isinstance(result, Fitted) else {}
    for name in names.shown_names(model):
        table = tables[name] if name in tables else result.table(name)
        yield name, names.heading(model, name), readable([model], name, table)


def readable(models: Sequence[BuiltModel], name: str, table: pd.DataFrame) -> pd.DataFrame:
    """A parameter's table as it is shown: with its labels in words, and a boundary at 0 as 0."""
    limits = (table["status"] == "boundary") & (table["estimate"] < 1e-3)
    table = table.assign(estimate=table["estimate"].mask(limits, table["estimate"].round(4)))
    return names.worded(models, name, table).table


def estimates(table: pd.DataFrame, most: int | None = None, rest: str = "", level: float = 0.95) -> Page:
    """A table of real values, with a mark and a note wherever a number should not be taken as it stands."""
    if "interval" not in table or "lcl" not in table:
        return Page().table(table, most, rest)
    starred, methods = np.flatnonzero(understates(table, normal_quantile(level))[:most]), set(table["interval"][:most])
    # A value with no interval has no method to name.
    unnamed = table["status"].eq("fixed") | (table["lcl"].isna() & table["interval"].isin([WALD, LOG_NORMAL]))
    shown = table.assign(interval=table["interval"].mask(unnamed))
    shown.attrs = {"starred": starred.tolist()}
    page = Page().table(shown, most, rest)
    if len(starred):
        page.line("  * This standard error is too small. Use the interval.")
    for method, note in _DOUBTS.items():
        if method in methods:
            page.line(note)
    return page


def of_fit(fit: Fitted, most: int | None = 60) -> Page:
    """The model, its measures of fit, its real parameters and its warnings."""
    state = "" if fit.converged else " (DID NOT CONVERGE)"
    page = Page().heading(f"{fit.model.title}{state}")
    page.line(basis(fit.model)).line(measures(fit))
    if len(fit.model.data_sets) > 1:
        page.heading("Parts").table(fit.model.shares(fit.solution.coef, fit.n2ll).round({"n2ll": 3}))
    for name, heading, table in shown_tables(fit, most):
        page.heading(heading).parts += estimates(table, most).parts
        if more := len(fit.model.real_values(name).labels) - len(table):
            page.line(f'  ... and {more:,} more rows in real("{name}")')
    if fit.spread is not None:
        _with_spread(page, fit.coef.iloc[-len(fit.spread) :])
    with_smooths(page, fit)
    return page.warnings(fit.warnings)


def with_smooths(page: Page, fit: Fitted) -> Page:
    """The page, with a line for the effective number of parameters of each smooth."""
    for title, count in fit.effective_parameters.items():
        page.line(f"  {title} has {count:.2f} effective parameters, where a straight line has 1.")
    return page


def in_full(fit: Fitted, deviance: float | None) -> Page:
    """`of_fit` with nothing cut short, and with the deviance and the coefficients."""
    parts = of_fit(fit, most=None).parts
    line = [] if deviance is None else [("line", f"deviance {deviance:.3f}")]
    page = Page([*parts[:3], *line, *(part for part in parts[3:] if part[0] != "warning")])
    fixed = fit.coef if fit.spread is None else fit.coef.iloc[: -len(fit.spread)]
    return page.heading("Coefficients on the link scale").table(fixed).warnings(fit.warnings)


def _with_spread(page: Page, table: pd.DataFrame) -> None:
    page.heading(_SPREAD.format(" and correlations" * (not table["term"].str.startswith("sd(").all()))).table(table)


def ranking(selection: Ranking, most: int | None) -> Page:
    """The table of models under its heading."""
    table, best = selection.table, selection.best
    adjusted = f" with c-hat {selection.c_hat:.3g}" if selection.c_hat != 1 else ""
    page = Page().heading(
        f"{len(table)} models of {basis(best.model)}, ranked by {CRITERIA[selection.criterion]}{adjusted}"
    )
    hidden = ["error", *(["converged"] if table["converged"].all() else [])]
    return page.table(table.drop(columns=hidden, errors="ignore"), most, " in the table")


def of_selection(selection: Ranking, most: int | None = 30) -> Page:
    """The ranking and its warnings."""
    page, found = ranking(selection, most), selection.warnings
    shown = len(selection.faults) + _MOST_CAUTIONS
    page.warnings(found[:shown])
    if most is not None and len(found) > shown:
        return page.warnings([f"Models with less weight have {len(found) - shown} more cautions: see `warnings`."])
    return page.warnings(found[shown:])


def p_text(p_value: float) -> str:
    """A p-value for a sentence."""
    return "no p-value" if pd.isna(p_value) else "p < 0.001" if p_value < 0.0005 else f"p = {p_value:.3f}"


def _with_draws(page: Page, drawn: "Drawn", most: int | None) -> Page:
    for name, heading, table in shown_tables(drawn):
        page.heading(heading).table(table, most, f' in real("{name}")')
    if drawn.terms.terms:
        _with_spread(page, drawn.coef.iloc[len(drawn.terms.fixed) :])
    return page.heading("Priors").table(drawn.priors, most, " in priors")


def of_prior(drawn: "Drawn", most: int | None = 60) -> Page:
    """The tables of draws from the priors."""
    return _with_draws(Page().heading(f"Prior of {drawn.model.title}").line(f"{len(drawn.flat):,} draws"), drawn, most)


def of_posterior(posterior: "Sampled", most: int | None = 60) -> Page:
    """The run, the tables of the draws, and the warnings."""
    chains, draws, _ = posterior.internal.shape
    page = Page().heading(f"Posterior of {posterior.model.title}")
    page.line(
        f"{basis(posterior.model)}: {chains} chain{'s' * (chains > 1)} of {draws:,} draws after "
        f"{posterior.run['warmup']:,} of warm-up, {posterior.statistics['diverging'].sum():,} divergent"
    )
    return _with_draws(page, posterior, most).warnings(posterior.warnings)


def of_study(study: "PlannedStudy") -> Page:
    """The plan, and the precision that it promises."""
    page, times = Page().heading(f"A study for {study.model.title}"), study.times
    total = study.plan["released"].sum()
    page.line(f"{total:,.10g} animals marked; {len(times)} occasions, from {times[0]:g} to {times[-1]:g}.")
    if study.goal:
        page.line(study.goal)
    page.heading("Plan").table(study.plan_by_time(), 60, " in plan")
    try:
        for name in study.unit.estimated:
            table = study.precision(name).round({"truth": 4, "cv": 3})
            page.heading(f"{names.titled(study.model, name)}, expected precision")
            page.table(names.worded([study.model], name, table).table, 30, f' in precision("{name}")')
    except JaxtagError as error:
        page.warnings([f"no standard errors: {error}"])
    return page
