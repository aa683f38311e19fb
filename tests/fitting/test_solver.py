"""The solver's drivers and steps, on functions whose minima are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from jaxtag.engine.objective import Derivatives
from jaxtag.fitting.search.solver import FromFunctions, Settings, minimise, minimise_on_host

ROSENBROCK = FromFunctions(lambda point: (optimize.rosen(point), optimize.rosen_der(point)), optimize.rosen_hess)
START = np.array([-1.2, 1.0, 0.5])


class TracedRosenbrock:
    def value(self, point):
        return jnp.sum(100 * (point[1:] - point[:-1] ** 2) ** 2 + (1 - point[:-1]) ** 2)

    def derivatives(self, point, effort):
        hessian = jax.hessian(self.value)(point) if effort is not None else jnp.zeros((3, 3))
        return Derivatives(*jax.value_and_grad(self.value)(point), hessian)


def test_both_drivers_take_the_same_path_to_the_minimum():
    on_host = minimise_on_host(ROSENBROCK, START, Settings())
    compiled = minimise(TracedRosenbrock(), START, Settings())
    assert on_host.converged and compiled.converged and on_host.iterations == compiled.iterations
    assert_allclose([on_host.point, compiled.point], 1, atol=1e-9)
    assert_allclose([on_host.hessian, compiled.hessian], [optimize.rosen_hess(np.ones(3))] * 2, atol=1e-2)


def test_hessian_free_steps_reach_the_minimum_from_nearby():
    inverse = np.linalg.inv(optimize.rosen_hess(np.ones(3)))
    assert_allclose(minimise(TracedRosenbrock(), np.array([0.9, 0.9, 1.0]), Settings(), inverse).point, 1, atol=1e-6)


def test_an_unconfirmed_search_from_a_good_guess_computes_no_hessian():
    objective = ROSENBROCK._replace(hessian=lambda point: pytest.fail("a Hessian was computed"))
    found = minimise_on_host(objective, np.full(3, 1.001), Settings.unconfirmed(), optimize.rosen_hess(np.ones(3)))
    assert found.converged
    assert_allclose(found.point, 1, atol=1e-5)


@pytest.mark.parametrize("settings", [Settings(), Settings.unconfirmed()])
def test_a_search_backs_off_from_invalid_values_and_reports_an_invalid_start(settings):
    def poisson(rate):
        return (rate - 0.01 * np.log(rate)).sum() if rate.min() > 0 else np.inf, 1 - 0.01 / rate

    objective = FromFunctions(poisson, lambda rate: np.diag(0.01 / rate**2))
    found = minimise_on_host(objective, np.array([1.0]), settings)
    assert found.converged and found.point == pytest.approx([0.01], abs=2e-6)
    invalid = minimise_on_host(objective, np.array([-1.0]), settings)
    assert invalid.value == np.inf and not invalid.converged


def test_a_search_that_runs_out_of_iterations_says_so():
    found = minimise_on_host(ROSENBROCK, START, Settings(iterations=3))
    assert not found.converged and found.value < optimize.rosen(START)
    assert_allclose(found.hessian, optimize.rosen_hess(found.point))


def test_a_function_of_nothing_is_at_its_minimum():
    objective = FromFunctions(lambda point: (2.0, point), lambda point: np.zeros((0, 0)))
    found = minimise_on_host(objective, np.zeros(0), Settings.unconfirmed())
    assert found.converged and found.value == 2
