"""One self-contained page about a fit, a selection or a posterior, to send to a colleague."""

import copy
import os
import platform
from collections.abc import Sequence
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import jaxtag
from jaxtag.arguments import whole_number
from jaxtag.data.summary import headline, sections_of
from jaxtag.engine.model import BuiltModel
from jaxtag.errors import JaxtagError
from jaxtag.files.safe_writing import atomic_write
from jaxtag.fitting.fitted import Fitted
from jaxtag.fitting.ranking import Ranking
from jaxtag.output import names, plots, summaries
from jaxtag.output.averaged import Averaged
from jaxtag.output.page import Page
from jaxtag.output.report import estimates, findings, methods, tests_of_fit
from jaxtag.output.report.call import python_call
from jaxtag.output.report.document import code, document, folded, references
from jaxtag.output.report.parts import MOST_ROWS, LeftOut, attempt, plot
from jaxtag.output.report.sources import cited_in


def write(
    result: Any,
    path: str | os.PathLike[str],
    *,
    call: str | None = None,
    n: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    average: Sequence[str] = (),
    averaged: Averaged | None = None,
) -> None:
    """Write the report of a Fit, a Selection or a Posterior.

    `call` is the command that made the result; by default Python is rebuilt from the model. The tests of fit take `n`
    replicates from `seed`: by default 200, or fewer for a large study; 0 leaves them out. `average` names the
    parameters to average over a selection, whose tables `averaged` may already hold.
    """
    target = _checked(path)
    n, seed = None if n is None else whole_number("n", n, 0), whole_number("seed", seed, 0)
    ranking = result if isinstance(result, Ranking) else None
    best = result if ranking is None else ranking.best
    model, is_fit = best.model, isinstance(best, Fitted)
    averaged = (averaged or Averaged(result)) if average else None

    # The tables come first, because finding their intervals can add a caution.
    sections = {} if averaged is None else {"Averaged estimates": estimates.of_average(averaged, average)}
    sections["Estimates" + " of the best model" * (ranking is not None)] = estimates.of_model(best)
    opening = findings.opening(result, averaged, average)
    if ranking is not None:
        sections["Ranking"] = _ranking(ranking)
    sections["Data"] = [html for name, part in model.data_sets.items() for html in _data(part, name)]
    tested = best if ranking is None else ranking.fits[ranking.most_general]
    count = tests_of_fit.replicates(tested.model, n)
    if is_fit:
        subject = f"The most general model, {tested.model.name}, was tested. " * (ranking is not None)
        tests = tests_of_fit.of_fit(tested, n, seed, progress, opening, subject)
        sections["Fit" + " of the most general model" * (ranking is not None)] = [_statistics(tested), *tests]
    else:
        tests = attempt(_predictive_check, best, count, seed, opening) if count else tests_of_fit.not_run(n)
        sections["Fit"] = tests
    sections["To reproduce"] = [code(python_call(result) if call is None else call), _versions(model, is_fit)]
    paragraph = methods.paragraph(result, averaged, average, 0 if isinstance(tests[0], LeftOut) else count)
    sections["Methods"] = [Page().line(paragraph).html(), references(cited_in(paragraph))]

    subject = model.title if ranking is None else f"{len(ranking.table)} models"
    text = document(_title(model), f"{subject}, fitted to {summaries.basis(model)}", opening, sections)
    with atomic_write(target) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="replace")


def _title(model: BuiltModel) -> str:
    meaning = next((model.family.meanings.get(name) for name in names.headline(model)), None) or "estimates"
    return f"{meaning[0].upper()}{meaning[1:]} from {model.data.source}"


def _statistics(fit: Fitted) -> str:
    return Page().line(f"{fit.model.title}: {summaries.measures(fit)}.").html()


def _checked(path: Any) -> Path:
    """Refuse a bad path before the work is done."""
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in (".html", ".htm"):
        raise JaxtagError(f"a report is a web page, so its name must end in .html, which {str(path)!r} does not.")
    target = Path(path).expanduser()
    if not target.parent.is_dir():
        raise JaxtagError(f"{target} cannot be written: there is no folder {target.parent}. Make it first.")
    return target


def _data(model: BuiltModel, part: str) -> list[str]:
    data = model.data
    if data.layout != model.process.layout:
        # Describe the histories as the family read them, and not as they would be guessed.
        data = copy.copy(data)
        data.layout = model.process.layout
    summary, page, details = data.summary(), Page(), Page()
    if part:
        page.heading(f"The part '{part}'")
    for line in headline(summary):
        page.line(line)
    followed = model.process.followed
    for title, table in sections_of(summary):
        # An m-array says little where every animal is found at every check.
        is_detail = title not in ("Groups", "Covariates") if followed else title in ("Occasions", "First releases")
        (details if is_detail else page).heading(title).table(table, right=True)
    what = "The numbers followed at each check" if followed else "Animals met and released on each occasion"
    return [page.html(), folded(what, details)]


def _ranking(selection: Ranking) -> list[str]:
    parts = [
        summaries.ranking(selection, MOST_ROWS).html(),
        *plot(partial(plots.weights, selection), "The weight of each model"),
    ]
    if len(importance := selection.importance()):
        parts.append(folded("Summed weight of each term", Page().table(importance, MOST_ROWS), printed=True))
    return parts


def _predictive_check(posterior: Any, n: int, seed: int, opening: Page) -> list[str]:
    from jaxtag.bayes import predictive

    check = predictive.check(posterior, n, None, seed)
    if check.p_value <= 0.05:
        opening.warnings([f"The model does not fit the data (Bayesian p-value {check.p_value:.3f})."])
    page = Page().heading("Posterior predictive check").line(f"{check!r}.")
    return [page.line(f"A p-value near 0 means a poor fit. This is check with seed={seed}.").html()]


def _versions(model: BuiltModel, is_fit: bool) -> str:
    packages = ["jax", "numpy", "scipy", "pandas", "formulaic", *([] if is_fit else ["numpyro"])]
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in packages)
    page = Page().line(f"jaxtag {jaxtag.__version__}, Python {platform.python_version()}, {versions}.")
    fingerprints = " and ".join(part.data.fingerprint for part in model.data_sets.values())
    return page.line(f"Reports of the same histories share the fingerprint {fingerprints}.").html()
