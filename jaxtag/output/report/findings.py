"""The opening of a report: the sizes of the effects, the estimates and every caution, in sentences."""

from collections.abc import Sequence
from typing import Any

from jaxtag.fitting.ranking import Ranking
from jaxtag.output import effect_sizes, names, sentences
from jaxtag.output.averaged import Averaged
from jaxtag.output.page import Page
from jaxtag.output.summaries import CRITERIA


def opening(result: Any, averaged: Averaged | None, average: Sequence[str]) -> Page:
    """`average` names the parameters to give from `averaged`. The others are those of the best model."""
    best = result.best if isinstance(result, Ranking) else result
    page = Page()
    if averaged is not None:
        found = " ".join(sentences.of_parameter(averaged, name, not place) for place, name in enumerate(average))
        effects = effect_sizes.of_parameters(averaged, list(average))
        page.line(" ".join([f"These estimates are averaged over {len(averaged.models)} models.", *effects, found]))
    paragraphs = sentences.of_model(best, leave_out=average)
    wanted = [
        name
        for name in dict.fromkeys([*names.headline(best.model), *names.shown_names(best.model)])
        if name not in average
    ]
    if effects := effect_sizes.of_parameters(best, wanted):
        paragraphs.insert(0, " ".join(effects))
    if best is not result:
        page.line(_support(result) + " The estimates that follow are from that model alone." * bool(paragraphs))
    for paragraph in paragraphs:
        page.line(paragraph)
    cautions = [*result.warnings, *(averaged.cautions if averaged else ())]
    cautions += [each for each in best.warnings if not any(each in other for other in cautions)]
    if best.converged:
        return page.warnings(cautions)
    # Numbers that must not be used do not come first.
    return Page(Page().warnings(cautions).parts + page.parts)


def _support(ranking: Ranking) -> str:
    best, share = ranking.best.model, ranking.weights[0]
    weight = "over 99%" if share > 0.99 and len(ranking.fits) > 1 else f"{share:.0%}"
    criterion = CRITERIA[ranking.criterion]
    text = f"The best of {len(ranking.fits)} models is {best.title}, with {weight} of the {criterion} weight."
    return text + " Other models have much support too, which its own intervals do not allow for." * bool(share < 0.9)
