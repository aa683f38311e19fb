"""Every family, through every objective that can serve it, has the likelihood of the independent oracle."""

from functools import cache

import conformance
import hidden_cases
import numpy as np
import pytest

import jaxtag as jt
from jaxtag.engine.by_animal.layout import AnimalLayout, can_go_by_animal
from jaxtag.engine.cells.layout import Layout
from jaxtag.engine.filtering import follow, initial_probs
from jaxtag.engine.objective import EXACT, Sum
from jaxtag.engine.runtime.compilation import Unoptimised

CASES = conformance.CASES | hidden_cases.CASES
DERIVATIVES = Unoptimised(lambda objective, coef: objective.derivatives(coef, EXACT), 0)
STEP = 1e-3
QUICK = {"CJS", "Seber"}
NAMES = [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in CASES]


def point_of(model):
    return np.abs(np.random.default_rng(1).normal(0, 0.3, len(model.terms))) * (-1) ** np.arange(len(model.terms))


@cache
def expected(name):
    """A model, a point, a direction, and the oracle's log-likelihood with its two derivatives along the direction."""
    case = CASES[name]()
    model = case.model()
    point = point_of(model)
    direction = np.random.default_rng(2).normal(size=len(point)) / np.sqrt(len(point))
    values = np.array([case.log_likelihood(model, point + times * STEP * direction) for times in range(-2, 3)])
    slope = values @ [1, -8, 0, 8, -1] / (12 * STEP)
    curvature = values @ [-1, 16, -30, 16, -1] / (12 * STEP**2)
    return model._record.structure, point, direction, (values[2], slope, curvature)


def check(objective, name):
    structure, point, direction, answers = expected(name)
    point, direction = structure.from_user @ point, structure.from_user @ direction
    value, gradient, hessian = DERIVATIVES(objective, point)
    assert -value == pytest.approx(answers[0], rel=1e-11)
    assert -gradient @ direction == pytest.approx(answers[1], rel=1e-7, abs=1e-8)
    assert -direction @ hessian @ direction == pytest.approx(answers[2], rel=1e-5, abs=1e-5)


def test_every_family_has_a_case():
    families = [each for name in dir(jt) if isinstance(each := getattr(jt, name), type) and issubclass(each, jt.Model)]
    assert {each.__name__ for each in families} - set(CASES) == {"Model", "Joint"}


@pytest.mark.parametrize("name", NAMES)
def test_cells(name):
    structure = expected(name)[0]
    check(Layout([structure]).objective(structure), name)


@pytest.mark.parametrize("name", NAMES)
def test_animals_side_by_side(name):
    structure = expected(name)[0]
    first = structure.wiring.process.first_capture
    counts_unseen = first is not None and first.unseen is not None
    assert can_go_by_animal(structure) == (not counts_unseen and len(structure.wiring.process.states) <= 8)
    if can_go_by_animal(structure):
        check(AnimalLayout([structure]).objective(structure), name)


def test_a_sum_of_two_halves():
    structure = expected("CJS")[0]
    parts = [layout([structure]).objective(structure) for layout in (Layout, AnimalLayout)]
    halves = tuple(part.with_weights(part.weights / 2) for part in parts)
    check(Sum(parts=halves, maps=(np.eye(structure.size),) * 2, size=structure.size), "CJS")


@pytest.mark.parametrize("name", NAMES)
def test_quadrature(name):
    case = CASES[name]()
    if case.random is None:
        with pytest.raises(jt.JaxtagError, match="cannot have an effect of each animal"):
            case._replace(random="p").model(random=True)
        return
    model = case.model(random=True)
    point = np.append(point_of(model)[:-1], 0.4)
    assert model.log_likelihood(point) == pytest.approx(case.log_likelihood(model, point), rel=1e-7)


@pytest.mark.parametrize("name", [name for name in CASES if name not in ("Closed", "POPAN")])
def test_the_filter_that_simulates(name):
    structure, point, _, answers = expected(name)
    coef, paths = structure.from_user @ point, structure.animals.paths
    values = structure.table_values(coef)
    chance = initial_probs(structure, values, paths.animal, paths.start, paths.initial_state).sum(axis=0)
    if structure.wiring.process.first_capture is not None:
        chance *= structure.first_chances(values)[0].first[paths.start, structure.kinds_before_marking[0]]
    for rows, possible, chosen in follow(structure, coef, paths):
        chance[rows] *= possible.probability[chosen, np.arange(len(rows))]
    assert np.abs(structure.population.data.freq) @ np.log(chance) == pytest.approx(answers[0], rel=1e-11)
