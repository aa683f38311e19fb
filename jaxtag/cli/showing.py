"""What the commands print and write of a fit, a selection or a posterior."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from jaxtag.cli import console, models
from jaxtag.cli.files import Writing, write_plot
from jaxtag.cli.flags import OUTPUT, Rank, Texts, flag

if TYPE_CHECKING:
    from jaxtag.api.model import Model
    from jaxtag.output.page import Page

TABLES = ("real", "coef", "summary", "priors", "checks")
Coef = Annotated[bool, flag("Also print the coefficients.", None, "--coef", panel=OUTPUT)]


@dataclass
class Details:
    """What to add about one model."""

    coef: Coef = False
    profile: Annotated[Texts, flag("Add profile-likelihood intervals.", "PARAMETER", panel=OUTPUT)] = None


@dataclass
class RankingFlags:
    """What to show of a selection."""

    show: Rank = None
    top: Annotated[int | None, flag("Print only so many rows of the ranking.", "N", panel=OUTPUT, min=1)] = None
    average: Annotated[Texts, flag("Add a parameter averaged over the models.", "PARAMETER", panel=OUTPUT)] = None
    importance: Annotated[bool, flag("Add the summed weight of each term.", None, "--importance", panel=OUTPUT)] = False


@dataclass
class Checks:
    """What to add about a posterior."""

    loo: Annotated[bool, flag("Add leave-one-out cross-validation.", None, "--loo", panel=OUTPUT)] = False
    check: Annotated[bool, flag("Add a posterior predictive check.", None, "--check", panel=OUTPUT)] = False

    def of(self, posterior: Any) -> dict[str, float]:
        """The measures that were asked for."""
        found = {"bayesian_p_value": posterior.check().p_value} if self.check else {}
        if self.loo:
            loo = posterior.loo()
            found |= {"elpd": loo.elpd, "elpd_se": loo.se, "p_loo": loo.p_loo, "looic": loo.looic}
        return found


def names(given: Iterable[str] | None) -> list[str]:
    """Parameters, from a flag that may be repeated or hold a list."""
    return list(dict.fromkeys(name.strip() for word in given or () for name in word.split(",")))


def table_names(details: Details, ranking: RankingFlags) -> list[str]:
    """The tables that a result will be written with."""
    asked = {"profile": details.profile, "average": ranking.average, "importance": ranking.importance}
    return [*TABLES, *(name for name, wanted in asked.items() if wanted)]


def check_parameters(model: "Model", writing: Writing, details: Details, ranking: RankingFlags) -> None:
    """Refuse a mistyped parameter before any fitting."""
    for name in names([*(details.profile or ()), *(ranking.average or ()), *filter(None, [writing.plot_parameter])]):
        models.record(model).sources(name)


def present(
    result: Any, writing: Writing, details: Details, ranking: RankingFlags, checks: Checks | None = None
) -> None:
    """Print a result with whatever was asked of it, and write its files."""
    import pandas as pd

    from jaxtag.output import export
    from jaxtag.output.averaged import Averaged

    # Saving comes first, so that no later refusal can lose a long run.
    writing.keep(result)
    shown = models.at_rank(result, ranking.show)
    tables: dict[str, Any] = {}
    record: dict[str, Any] = {}
    if measures := checks and checks.of(result):
        record["checks"], tables["checks"] = measures, pd.DataFrame([measures])
    if details.profile:
        record["profile"] = {name: shown.profile(name) for name in names(details.profile)}
        tables["profile"] = export.stacked(record["profile"])
    if averaged := Averaged(models.record(result)) if ranking.average else None:
        record["average"] = {name: averaged.table(name) for name in names(ranking.average)}
        tables["average"] = export.stacked(record["average"])
    if ranking.importance:
        tables["importance"] = record["importance"] = result.importance()
    if ranking.show is not None:
        record["shown"] = {"rank": ranking.show} | export.as_record(models.record(shown))
        tables |= export.as_tables(models.record(shown))

    if writing.json:
        console.say_json(export.as_record(models.record(result)) | record)
    else:
        say(_page(result, shown, record, details, ranking))
    for message in [*result.warnings, *(shown.warnings if shown is not result else ())]:
        console.warn(message)
    writing.write(models.record(result), tables, record, average=names(ranking.average), averaged=averaged)
    if writing.plot is not None:
        _plot(
            averaged or models.record(shown),
            writing.plot_parameter or next(iter(names(ranking.average)), None),
            writing.plot,
        )
    if writing.strict:
        require_convergence(result)


def _plot(result: Any, name: str | None, path: str) -> None:
    from jaxtag.output import plots
    from jaxtag.output.names import headline

    write_plot(plots.estimates(result, name or headline(result.model)[0]), path)


def require_convergence(result: Any) -> None:
    """End the command with status 3, unless every fit converged."""
    if not models.is_selection(result):
        if not result.converged:
            console.fail("the fit did not converge, and --strict was given.", status=3)
    elif failed := int((~result.table["converged"].astype(bool)).sum()):
        console.fail(f"{failed} of the models did not converge, and --strict was given.", status=3)


def say(page: "Page") -> None:
    """Print a page, with its warnings on standard error."""
    from jaxtag.output.page import Page

    console.say(Page([part for part in page.parts if part[0] != "warning"]).text())
    for kind, message in page.parts:
        if kind == "warning":
            console.warn(message)


def _page(result: Any, shown: Any, record: dict[str, Any], details: Details, ranking: RankingFlags) -> "Page":
    from jaxtag.api.fit import Fit
    from jaxtag.output import summaries
    from jaxtag.output.page import Page

    page = Page()
    if shown is not result:
        for kind, content in summaries.of_selection(models.record(result), most=None).parts:
            if kind == "table":
                content.insert(0, "rank", range(1, len(content) + 1))
                page.table(content, ranking.top)
            else:
                page.parts.append((kind, content))
        page.heading("The best model:" if (ranking.show or 1) == 1 else f"The model of rank {ranking.show}:")
    summary: Any = summaries.of_fit if isinstance(shown, Fit) else summaries.of_posterior
    page.parts += summary(models.record(shown), most=None).parts
    if details.coef:
        page.heading("Coefficients on the link scale").table(shown.coef)
    for name, table in record.get("profile", {}).items():
        page.heading(f"{name}, with profile-likelihood intervals").parts += summaries.estimates(table).parts
    for name, table in record.get("average", {}).items():
        page.heading(f"{name}, averaged over the models").parts += summaries.estimates(table).parts
    if "checks" in record:
        page.heading("Predictive checks").line(
            ", ".join(f"{name} {each:.3f}" for name, each in record["checks"].items())
        )
    if "importance" in record:
        page.heading("Summed weight of each term").table(record["importance"])
    return page
