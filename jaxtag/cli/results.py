"""The commands that open a saved result. They refit nothing."""

from collections.abc import Iterable
from itertools import product
from typing import Annotated, Any

import typer

import jaxtag
from jaxtag.cli import console, files, models, showing, words
from jaxtag.cli.files import Output, Writing
from jaxtag.cli.flags import CHat, Json, Rank, Text, Texts, flag, forbid, table
from jaxtag.cli.showing import Checks, Details, RankingFlags
from jaxtag.errors import JaxtagError

Saved = Annotated[str, typer.Argument(metavar="SAVED", help="A file that --save wrote.")]


def show(
    saved: Saved,
    *,
    criterion: Annotated[Text, flag("Rank a selection again, by aic or aicc.", "NAME")] = None,
    c_hat: CHat = None,
    writing: Writing,
    ranking: RankingFlags,
    details: Details,
    checks: Checks,
) -> None:
    """Show a saved result again, export it, or adjust it for overdispersion."""
    writing.check([saved], showing.table_names(details, ranking))
    result = _adjusted(models.load(saved), c_hat, criterion)
    if not models.is_selection(result):
        forbid("a single model", **vars(ranking))
    if isinstance(result, jaxtag.Fit | jaxtag.Selection):
        forbid("a maximum-likelihood fit", **vars(checks))
    else:
        forbid("a posterior", profile=details.profile)
    showing.present(result, writing, details, ranking, checks)


def predict(
    saved: Saved,
    parameter: Annotated[str, typer.Argument(metavar="PARAMETER", help="Such as Phi.")],
    values: Annotated[
        Texts, typer.Argument(metavar="[NAME=A,B...]", help="Values of the variables; every combination gets a row.")
    ] = None,
    *,
    newdata: Annotated[Text, flag("A table of the variables, with a row for each prediction.", "FILE")] = None,
    average: Annotated[bool, flag("Of a selection, average over the models.", None, "--average")] = False,
    show: Rank = None,
    level: Annotated[float, flag("The coverage of the intervals.", "X")] = 0.95,
    interval: Annotated[Text, flag("Make every interval wald, or profile.", "METHOD")] = None,
    c_hat: CHat = None,
    json: Json = False,
    output: Output = None,
) -> None:
    """Predict a parameter from a saved result. With no variables, give each of its distinct values."""
    files.check_targets([files.ending_in(path, files.RESULT_ENDINGS) for path in output or ()], [saved, newdata])
    if values and newdata:
        raise JaxtagError("give the variables either as NAME=A,B or with --newdata, not both.")
    rows: Any = table(newdata) if newdata else _combinations(values) if values else None
    result = _adjusted(models.load(saved), c_hat, None)
    _check_variables(models.at_rank(result, None).model, rows if values else ())
    if not isinstance(result, jaxtag.Fit | jaxtag.Selection):
        forbid("a posterior", interval=interval)
    options: dict[str, Any] = {"level": level} | ({} if interval is None else {"interval": interval})
    if average and models.is_selection(result):
        forbid("an average", show=show)
        title, predicted = "averaged over the models", result.average(parameter, rows, **options)
        state = {}
    else:
        forbid("a single model", average=average)
        result = models.at_rank(result, show)
        title = f"under {models.record(result.model).title}"
        predicted = result.real(parameter, **options) if rows is None else result.predict(parameter, rows, **options)
        state = {"converged": result.converged}

    from jaxtag.output.export import beside
    from jaxtag.output.page import Page
    from jaxtag.output.summaries import estimates

    record = {"parameter": parameter, "level": level, **state, "predictions": predicted, "warnings": result.warnings}
    if json:
        console.say_json(record)
    else:
        caution = "" if state.get("converged", True) else " (DID NOT CONVERGE)"
        page = Page().heading(f"{parameter} {title}, with {100 * level:g}% intervals{caution}")
        showing.say(Page(page.parts + estimates(predicted, level=level).parts))
    for message in result.warnings:
        console.warn(message)
    for path in output or ():
        files.write_output(path, {parameter: beside(predicted, state)}, record)


def _adjusted(result: Any, c_hat: float | None, criterion: str | None) -> Any:
    models.check_c_hat(c_hat)
    if models.is_selection(result):
        criterion = criterion or result.criterion.removeprefix("q")
        return jaxtag.Selection(result.fits, criterion, c_hat, _failures=models.record(result).failures)
    forbid("a single model", criterion=criterion)
    if not isinstance(result, jaxtag.Fit):
        forbid("a posterior", c_hat=c_hat)
    return result if c_hat is None else result.with_c_hat(c_hat)


def _check_variables(model: Any, names: Iterable[str]) -> None:
    """Refuse a mistyped name, which would otherwise pass for a column that the formula does not need."""
    for name in names:
        if not any(name in parameter.by for parameter in model.parameters):
            models.record(model).population.resolve(name)


def _combinations(given: list[str]) -> dict[str, list[Any]]:
    columns = {name: _typed(words.items(text)) for name, text in words.pairs(given, "predict", "sex=F,M").items()}
    return dict(zip(columns, map(list, zip(*product(*columns.values()), strict=True)), strict=True))


def _typed(texts: list[str]) -> list[Any]:
    """Numbers, unless they would not keep their spelling as labels do."""
    if any(text[:1] == "0" and text[1:2].isdigit() for text in texts):
        return texts
    try:
        numbers = [words.number(text, "") for text in texts]
    except JaxtagError:
        return texts
    return (
        [int(each) for each in numbers] if all(each.is_integer() and abs(each) < 1e15 for each in numbers) else numbers
    )
