"""The command that tests whether a model fits."""

from typing import TYPE_CHECKING, Annotated

import typer

import jaxtag
from jaxtag.cli import console, files, models, showing, words
from jaxtag.cli.files import Output, Report, Strict
from jaxtag.cli.flags import (
    OUTPUT,
    FamilyOrSaved,
    Formulas,
    Json,
    Modelling,
    Progress,
    Reading,
    Seed,
    Starts,
    Text,
    flag,
    forbid,
)
from jaxtag.cli.remedies import for_the_shell
from jaxtag.errors import JaxtagError

if TYPE_CHECKING:
    import pandas as pd

    from jaxtag.api.fit import Fit

_TABLES = ("diagnosis", "residuals", "contingency", "components")


def gof(
    family: FamilyOrSaved,
    file: Annotated[Text, typer.Argument(metavar="FILE", help="The data, unless the fit was saved.")] = None,
    formulas: Formulas = None,
    *,
    n: Annotated[
        int | None,
        flag("How many data sets to simulate and refit: 1,000, or 200 with random terms.", "N", "--n", "-n", min=1),
    ] = None,
    seed: Seed = 0,
    starts: Starts = None,
    c_hat: Annotated[float | None, flag("Overdispersion for the diagnosis to allow for.", "X")] = None,
    show: Annotated[
        int | None, flag("Of a selection, this rank instead of the most general.", "RANK", "--show")
    ] = None,
    reading: Reading,
    modelling: Modelling,
    residuals: Annotated[Text, flag("Also print residuals: raw, pearson or deviance.", "KIND", panel=OUTPUT)] = None,
    components: Annotated[
        bool, flag("Also print the contingency tests by occasion.", None, "--components", panel=OUTPUT)
    ] = False,
    json: Json = False,
    output: Output = None,
    report: Report = None,
    plot: Annotated[Text, flag("Draw the residuals: .png, .pdf or .svg.", "FILE", panel=OUTPUT)] = None,
    strict: Strict = False,
    progress: Progress = None,
) -> None:
    """Test a model's fit by the parametric bootstrap, estimate c-hat, and look for the cause of a poor fit."""
    targets = [each for path in output or () for each in files.with_tables(path, _TABLES)]
    targets += [] if report is None else [files.ending_in(report, files.REPORT_ENDINGS)]
    targets += [] if plot is None else [files.ending_in(plot, files.PLOT_ENDINGS)]
    files.check_targets(targets, [family, file, modelling.occasions, *reading.files])
    models.check_c_hat(c_hat)
    kind = words.choice("--residuals", residuals or "pearson", ["raw", "pearson", "deviance"])
    if models.is_saved(family, [file], reading, modelling):
        forbid("a saved result", starts=starts)
        saved = models.load(family)
        if show is None and models.is_selection(saved):
            show = models.record(saved).most_general + 1
            console.notice(f"Testing the most general model of the selection, which has rank {show}.")
        fit = models.at_rank(saved, show)
        if not isinstance(fit, jaxtag.Fit):
            raise JaxtagError(f"{family} holds a posterior. To test its fit, use: jaxtag show {family} --check")
    else:
        forbid("a single model", show=show)
        fit = models.build(family, file, formulas, reading, modelling).fit(starts, seed=seed)
    if strict:
        showing.require_convergence(fit)
    fit = fit if c_hat is None else fit.with_c_hat(c_hat)

    import pandas as pd

    from jaxtag.diagnostics.bootstrap import Bootstrap
    from jaxtag.diagnostics.goodness import DevianceTest, contingency_of
    from jaxtag.diagnostics.patterns.diagnosis import Findings
    from jaxtag.output import checks, export

    # Fit.gof and Fit.diagnose would each refit the same replicates.
    bootstrap = Bootstrap(models.record(fit), n, seed, progress=progress)
    test, table = DevianceTest(bootstrap), _residuals(fit, kind)
    try:
        diagnosis = Findings(bootstrap)
    except JaxtagError as error:
        diagnosis = None
        console.notice(f"The diagnosis is left out: {error}")
    by_occasion = contingency_of(bootstrap.fit.model, components=True)
    cautions = list(dict.fromkeys([*fit.warnings, *test.notes, *(diagnosis.notes if diagnosis else ())]))
    record = test.to_dict() | {
        "components": by_occasion,
        "diagnosis": diagnosis and diagnosis.to_dict(),
        "residuals": {"kind": kind, "table": table, "forced": fit.forced().to_dict()},
        "fit": export.as_record(models.record(fit)),
        "warnings": cautions,
    }
    if json:
        console.say_json(record)
    else:
        page = checks.of_goodness(test, diagnosis)
        page.parts = [(part, for_the_shell(each) if part == "line" else each) for part, each in page.parts]
        if components and by_occasion is not None:
            page.heading(checks.by_occasion(by_occasion)).table(by_occasion)
        elif components:
            page.warnings(["TEST 2 and TEST 3 are for live recaptures alone in an open population, so there are none."])
        if residuals:
            by = "group and time of death" if test.basis == "life table" else "release and next encounter"
            page.heading(f"{kind.capitalize()} residuals, by {by}")
            page.table(table.map(lambda each: round(each, 2) + 0.0 if isinstance(each, float) else each))
            page.line(str(fit.forced()))
        showing.say(page)
    for message in cautions:
        console.warn(message)
    items = [
        ("model", fit.model.name),
        *(each for each in test.to_dict().items() if each[0] not in ("notes", "contingency")),
    ]
    summary = pd.DataFrame([*items, *(("warning", each) for each in cautions)], columns=["name", "value"], dtype=object)
    others = zip(_TABLES, (diagnosis and diagnosis.table, table, test.contingency, by_occasion), strict=True)
    tables = {"gof": summary} | {name: each for name, each in others if each is not None}
    for path in output or ():
        files.write_output(path, tables, record)
    if report is not None:
        files.write_report(models.record(fit), report, n=bootstrap.n, seed=seed, progress=progress)
    if plot is not None:
        files.write_plot(fit.plot_residuals(kind), plot)


def _residuals(fit: "Fit", kind: str) -> "pd.DataFrame":
    """The residuals with their labels as ordinary columns."""
    from jaxtag.formulas.levels import label

    table = fit.residuals(kind)
    names = [" ".join(filter(None, map(label, each))) if isinstance(each, tuple) else label(each) for each in table]
    return table.set_axis(names, axis=1).reset_index()
