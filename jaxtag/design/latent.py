"""Which grouping of animals, if any, has too many levels for each to be a coefficient.

Its effects are *latent*. Each of its hyperparameters is then a coefficient whose column in the design is 0, so that
real values are those of a typical animal. The model is the same either way. But `Model.terms` lists either the levels
or their standard deviation, and `Model.log_likelihood` is conditional on the former and integrates over the latter.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtag.design.block_diagonal import BlockDiagonal
from jaxtag.design.covariances import is_by_level
from jaxtag.design.links import Transform
from jaxtag.design.parameter_design import Latent, Specification
from jaxtag.design.population import Population
from jaxtag.errors import JaxtagError
from jaxtag.formulas.formula import parse_formula
from jaxtag.formulas.random_terms import RandomEffect, RandomTerm

ANIMAL = "animal"
# A grouping has a coefficient for each level while the levels are this few,
MOST_LISTED = 200
# and hold this many animals on average.
LEAST_IN_A_LEVEL = 10
# A product rule has points ** terms nodes.
MOST_TERMS = 3


class _Grouping(NamedTuple):
    """In this order, so that the greatest has the best claim to be latent."""

    alone: bool  # whether each level is one animal
    levels: float  # 0 unless it groups the animals
    implicit: bool  # whether it has no column
    name: str


def group_column(population: Population, name: str) -> pd.Series | None:
    """The column that a random term names, if it groups the animals."""
    kind, spelled = population.resolve(name)
    return population.data.covariates[spelled] if kind == "covariate" else None


def with_latent(
    population: Population, specifications: list[Specification], first_captures: bool
) -> list[Specification]:
    """The specifications, each told of any latent terms that it has."""
    by_name = {each.parameter.name: each for each in specifications}
    terms = [RandomTerm(parameter=name, effect=effect) for name, each in by_name.items() for effect in _effects(each)]
    _check_ties(terms)
    animals = np.abs(population.data.freq).sum()
    candidates = []
    for name in dict.fromkeys(term.variable for term in terms if not term.effect.is_curve):
        grouping = _grouping(population, name)
        obstacle = _obstacle([term for term in terms if term.variable == name], by_name)
        if obstacle and grouping.implicit:
            raise JaxtagError(obstacle)
        many = grouping.levels > MOST_LISTED or animals < LEAST_IN_A_LEVEL * grouping.levels
        # An animal that was never seen belongs to no known group, so abundance needs the effect of each.
        if not obstacle and (grouping.alone or (many and not first_captures)):
            candidates.append(grouping)
    if not candidates:
        return specifications
    if len(single := [each.name for each in candidates if each.alone]) > 1:
        raise JaxtagError(f"{' and '.join(single)} both name single animals. Use one of them in every formula.")
    chosen = max(candidates)
    covariance = BlockDiagonal([term for term in terms if term.variable == chosen.name])
    return [replace(each, latent=_latent(chosen, covariance, name)) for name, each in by_name.items()]


def _latent(grouping: _Grouping, covariance: BlockDiagonal, parameter: str) -> Latent | None:
    own = [each for each in covariance.hyperparameters if each.parameter == parameter]
    if not own:
        return None
    labels = [f"partial {each.label}" if each.is_partial else each.label for each in own if not each.is_deviation]
    return Latent(name=grouping.name, alone=grouping.alone, correlations=tuple(labels))


def _effects(specification: Specification) -> tuple[RandomEffect, ...]:
    try:
        return parse_formula(specification.formula).effects
    except JaxtagError as error:
        raise JaxtagError(f"{specification.parameter.name}: {error}") from None


def _grouping(population: Population, name: str) -> _Grouping:
    freq = np.abs(population.data.freq)
    try:
        column = group_column(population, name)
    except JaxtagError:
        if name == ANIMAL:
            return _Grouping(alone=True, levels=freq.sum(), implicit=True, name=name)
        # The design refuses an unknown name.
        column = None
    if column is None:
        return _Grouping(alone=False, levels=0, implicit=False, name=name)
    remedy = "Fill it in, or leave those animals out."
    population.data.refuse([(column.isna().to_numpy(), f"'{column.name}' is missing", remedy)])
    levels = column.nunique()
    alone = levels == len(column) and (name.lower() == ANIMAL or (freq <= 1).all())
    return _Grouping(alone=bool(alone), levels=levels, implicit=False, name=name)


def _obstacle(terms: Sequence[RandomTerm], specifications: dict[str, Specification]) -> str | None:
    """Why these terms cannot have an effect for each animal."""
    if len(terms) > MOST_TERMS:
        return f"a model can have at most {MOST_TERMS} random terms for each animal, and this has {len(terms)}."
    for term in terms:
        parameter = specifications[term.parameter].parameter
        link = specifications[term.parameter].link
        if not is_by_level(term.effect):
            return f"animals have no order, so {term.title} has no meaning. Use (1 | {term.variable})."
        if parameter.at == "session":
            return f"{parameter.name} describes a population, so it cannot have an effect for each animal."
        if Transform(link, parameter.kind, parameter.group).can_leave_range:
            return (
                f"under the {link} link, a normal effect for each animal would put some values of "
                f"{parameter.name} outside their range. Use its default link."
            )
    return None


def _check_ties(terms: Sequence[RandomTerm]) -> None:
    for index, term in enumerate(terms):
        name = term.parameter
        effect = term.effect
        others = [*terms[:index], *terms[index + 1 :]]
        if any(other.title == term.title for other in others):
            raise JaxtagError(f"{name} has the term {effect.label} twice. Keep one.")
        if effect.tie is None:
            continue
        partners = [other for other in others if other.effect.tie == effect.tie]
        what = f"'{effect.tie}' between two bars ties random terms together, so that their effects are correlated"
        if not partners:
            raise JaxtagError(
                f"{name}: {what}, but no other term has it. Give it to another parameter too, or write {effect.label}."
            )
        if any(other.variable != term.variable for other in partners):
            raise JaxtagError(f"{name}: {what}, so they must all have one grouping. Use another name for each.")
        if any(other.parameter == name for other in partners):
            remedy = f"Within one, write (1 + x | {term.variable})."
            raise JaxtagError(f"{name}: {what}, but it is for terms of different parameters. {remedy}")
