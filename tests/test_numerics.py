"""Finite differences and the test of rank, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxtag import numerics

RATES = np.random.default_rng(0).normal(size=(3, 4))
POINT = np.array([0.3, -0.2, 0.1])


def exponentials(point):
    return np.exp(point @ RATES)


@pytest.mark.parametrize("batched", [False, True])
def test_differences_give_the_derivatives(batched):
    directions = np.random.default_rng(1).normal(size=(2, 3))
    value = exponentials(POINT)
    assert_allclose(numerics.central_differences(exponentials, POINT, batched=batched), RATES * value, rtol=1e-8)
    second = numerics.second_differences(exponentials, POINT, directions, value, batched=batched)
    assert_allclose(second, (directions @ RATES) ** 2 * value, atol=1e-6)
    assert numerics.central_differences(exponentials, POINT, directions[:0], batched=batched).shape == (0, 4)


def test_complex_steps_are_exact():
    assert_allclose(numerics.complex_step_derivatives(exponentials, POINT), RATES * exponentials(POINT), rtol=1e-14)


def test_quadratic_differences_give_the_hessian():
    value, gradient, hessian = numerics.quadratic_differences(
        lambda points: exponentials(points).sum(axis=-1), POINT[None], np.eye(3)[None]
    )
    terms = exponentials(POINT)
    assert_allclose(value[0], terms.sum())
    assert_allclose(gradient[0], RATES @ terms, rtol=1e-6)
    assert_allclose(hessian[0], RATES * terms @ RATES.T, atol=1e-3)


@pytest.mark.parametrize("array", [np.array, jnp.array])
@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e9])
def test_rank_does_not_depend_on_scale(array, scale):
    eigenvalues = array(np.linalg.eigvalsh(scale * RATES.T @ RATES))
    assert np.sum(eigenvalues > numerics.flat_below(eigenvalues)) == 3
    assert np.sum(eigenvalues > numerics.flat_below(eigenvalues, error=100 * scale)) == 0
