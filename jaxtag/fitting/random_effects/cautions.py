"""What should not be taken at face value in a fit with random terms, in words."""

from collections.abc import Mapping

import numpy as np

from jaxtag.design.hyperparameters import Hyperparameter
from jaxtag.design.latent import group_column
from jaxtag.engine.composite import Composite
from jaxtag.engine.random_effects.averaging import loaded
from jaxtag.engine.random_effects.quadrature import WORST
from jaxtag.engine.random_effects.terms import RandomTerms
from jaxtag.engine.structure import Structure
from jaxtag.fitting.random_effects.conditional import by_quadrature, groups_animals
from jaxtag.fitting.search.starts import impossible_paths
from jaxtag.formulas.random_terms import RandomTerm
from jaxtag.numerics import TINY

_FEW_LEVELS = 5
_FEW_ANIMALS = 20


def spread_cautions(terms: RandomTerms, spread: np.ndarray, limits: np.ndarray) -> list[str]:
    """From the estimates and the limits [hyperparameters, 2] as tables show them."""
    found = []
    for each, value, ends in zip(terms.hyperparameters, spread, limits, strict=True):
        if each.is_deviation:
            found += _of_deviation(each, terms.terms[each.terms[0]], value, ends)
        elif not spread[list(each.terms)].all():
            which = "one of its standard deviations" if len(each.terms) > 1 else "its standard deviation"
            found.append(f"{each.title} has no estimate, because {which} is 0.")
        elif not each.range.is_inside(value):
            found.append(
                f"On a boundary: {each.title} is estimated at {value:.0f}, as often happens with few levels or sparse "
                "data. Read its interval and not its estimate, or use sample()."
            )
    return found


def _of_deviation(deviation: Hyperparameter, term: RandomTerm, value: float, ends: np.ndarray) -> list[str]:
    found = []
    what = deviation.title
    if value == 0:
        reach = f"as large as {ends[1]:.3g}" if np.isfinite(ends[1]) else "any size"
        found.append(
            f"On a boundary: {what} is estimated at 0, but could be {reach}. The standard errors of "
            f"{term.parameter} take it to be 0, and so are too small if it is not; sample() allows for that."
        )
    elif ends[1] == np.inf:
        found.append(
            f"The data set no upper limit to {what}, so its estimate and those that depend on it mean little. "
            "Leave the term out, or sample() with a prior that you can defend."
        )
    if np.isnan(ends).any():
        found.append(f"The interval of {what} reaches values at which the approximation fails. Use sample().")
    if 0 < len(term.levels) < _FEW_LEVELS and not term.effect.is_curve:
        found.append(
            f"{what} rests on only {len(term.levels)} level(s), and is likely to be too small. Use "
            f"{term.variable} as a fixed effect, or sample() with a prior that you can defend."
        )
    return found


def integration_cautions(terms: RandomTerms, random: Mapping[str, np.ndarray]) -> list[str]:
    """Where the integral over the effects may be wrong."""
    found = []
    points, error = random.get("quadrature", (0, 0))
    exact = {term.variable for term in by_quadrature(terms).terms} if points else set()
    if error > WORST:
        found.append(
            f"Quadrature over {' and '.join(exact)} did not settle: at its finest rule, of {points:.0f} points, n2ll "
            f"still moves by {error:.2g}. That happens when a standard deviation is very large. Do not rely on the "
            "estimates or the AIC. Use fewer random terms, or sample() with a firm prior."
        )
    for term in terms.terms:
        if term.variable not in exact and (animals := _animals_in_a_level(terms.structure, term)) < _FEW_ANIMALS:
            found.append(
                f"{term.effect.label} of {term.parameter} is integrated by the Laplace approximation, and its levels "
                f"hold only about {animals:.0f} animal(s) each. With groups so small, that can put the standard "
                "deviation a third too low. Use sample(), which needs no approximation."
            )
    return found


def model_cautions(terms: RandomTerms, coef: np.ndarray) -> list[str]:
    """Where the model itself is doubtful at these coefficients, however it is fitted."""
    structure = terms.structure
    found: list[str] = []
    if isinstance(structure, Composite):
        return found
    first = structure.wiring.process.first_capture
    if structure.latent is not None and structure.wiring.has_open_limits and _leaves_range(terms, coef):
        found.append(
            f"At these estimates, the effects of {structure.latent.name} give more than 1% of the animals "
            "probabilities that sum to more than 1, so the model is not valid and its estimates may be far out. Use a "
            "form in which any values are possible, such as reporting given death in place of a recovery rate."
        )
    if first is None:
        return found
    acting = {
        name
        for slot, used in zip(structure.wiring.slots, structure.wiring.before_marking, strict=True)
        if used
        for name in slot.names
    }
    for term in (each for each in terms.terms if each.parameter in acting):
        if term.slot is not None and structure.population.sessions and coef[term.slot] > 0:
            found.append(
                f"The effects in {term.effect.label} of {term.parameter} are taken to be normal among the unmarked "
                "animals of each session. The bold are marked first, so that is only roughly true after the first "
                "session, and later abundances may be biased."
            )
        elif term.slot is None and not term.effect.is_curve and _animals_in_a_level(structure, term) < _FEW_ANIMALS / 4:
            found.append(
                f"The levels of {term.effect.label} of {term.parameter} hold few animals, so some may have gone wholly "
                "unseen. The model cannot allow for those, and any abundance is likely to be too low."
            )
    return found


def _leaves_range(terms: RandomTerms, coef: np.ndarray) -> bool:
    structure = loaded(terms.structure)
    factor = terms.latent_factor(coef)
    # The point of each term's distribution that 1% of the animals pass, with the other terms' expected effects.
    covariance = factor @ factor.T
    shifts = 2.33 * covariance / np.sqrt(np.maximum(np.diag(covariance), TINY))[:, None]
    for shift in (*shifts, *-shifts):
        point = coef.copy()
        point[terms.effect_slots] = shift
        if impossible_paths(structure, point, structure.animals.paths) is None:
            return True
    return False


def _animals_in_a_level(structure: Structure, term: RandomTerm) -> float:
    """The median for a grouping of animals. Any other term has the mean number of releases."""
    if term.effect.is_curve or not groups_animals(structure, term):
        return sum(part.structure.animals.releases for part in structure.parts) / len(term.levels)
    population = structure.by_name[term.parameter][0].population
    column = group_column(population, term.variable)
    assert column is not None
    return float(np.median(np.bincount(column.factorize()[0], np.abs(population.data.freq))))
