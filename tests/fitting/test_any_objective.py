"""The search, the profile and the batch, on an objective that belongs to no model: a sum of two."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import jaxtag as jt
from jaxtag.engine.objective import Sum
from jaxtag.fitting.batch import Portion, solve_each
from jaxtag.fitting.intervals.profile import Profiler
from jaxtag.fitting.intervals.quantity import Quantity, Scale
from jaxtag.fitting.intervals.surface import Surface
from jaxtag.fitting.maximum_likelihood import solution_of
from jaxtag.fitting.search.exploration import Starts, find_optima
from jaxtag.fitting.search.local import BatchSearch, LocalSearch
from jaxtag.fitting.search.space import Redundancy, Space

SPACE = Space(start=np.zeros(1))


def n2ll(survival, survived=37, died=23):
    return -2 * (survived * np.log(survival) + died * np.log1p(-survival))


def exact_limits(copies):
    def excess(survival):
        return copies * (n2ll(survival) - n2ll(37 / 60)) - 3.84

    return [optimize.brentq(excess, end, 37 / 60) for end in (0.01, 0.99)]


def profile_limits(objective, coef, least):
    survival = Quantity(special.expit, Scale("probability"), in_numpy=True)
    return Profiler(Surface(objective, SPACE, coef), least).limits([(survival, np.arange(1))], 3.84).values[0]


@pytest.fixture(scope="module")
def objective():
    """Two studies of one interval in which every survivor is seen, so that together they are one binomial."""
    parts = []
    for freq in ([30, 10], [7, 13]):
        model = jt.CJS(jt.Histories(["11", "10"], freq, layout="LLLL"), fixed={"p": 1})._record
        parts.append(model.layout.objective(model.structure))
    return Sum(parts=tuple(parts), maps=tuple(np.eye(part.size, 1) for part in parts), size=1)


def test_the_maximum_and_the_profile_of_a_sum_are_those_of_the_pooled_binomial(objective):
    solution = solution_of(find_optima(LocalSearch(objective, SPACE), SPACE, Starts(3)), SPACE)
    assert solution.converged and solution.k == 1
    assert_allclose([*special.expit(solution.coef), solution.n2ll], [37 / 60, n2ll(37 / 60)])
    assert_allclose(solution.uncertainty.standard_errors(np.eye(1)), np.sqrt(1 / 37 + 1 / 23), rtol=1e-5)

    assert_allclose(profile_limits(objective, solution.coef, solution.n2ll), exact_limits(copies=1), atol=1e-4)


def test_a_profile_needs_no_search_before_it(objective):
    twice = Sum(parts=objective.parts * 2, maps=objective.maps * 2, size=1)
    limits = profile_limits(twice, special.logit([37 / 60]), 2 * n2ll(37 / 60))
    assert_allclose(limits, exact_limits(copies=2), atol=1e-4)


def test_a_batch_of_sums_has_the_maximum_of_each(objective):
    first, second = (part.weights for part in objective.parts)
    weights = np.array([first, first, 0 * first]), np.array([second, 2 * second, second])
    portion = Portion(range(3), BatchSearch(objective, SPACE, weights, capacity=4))
    found = solve_each([portion], 3, Starts(1), None, Redundancy.none(SPACE.start), None, lambda _: None)
    assert found.converged.all()
    assert_allclose(special.expit(found.coef[:, 0]), [37 / 60, 44 / 80, 7 / 20], atol=1e-7)
