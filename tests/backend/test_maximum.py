"""`maximise` and `expectation`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxtag as jt
from jaxtag.fitting.search.sweep import definite_inverse, generalised_inverse

SAMPLE = np.array([3.0, 7, 8, 1, 6]) * 1000


def normal_fit(sample):
    def log_likelihood(x):
        return dist.Normal(x["mean"], jnp.exp(x["log_sd"][0])).log_prob(sample).sum()

    return jt.maximise(log_likelihood, {"mean": 0, "log_sd": np.array([5.0])})


def test_a_pytree_of_any_scale_under_vmap_with_derivatives_of_the_estimate_and_its_error():
    found = jax.jit(jax.vmap(normal_fit))(np.array([SAMPLE, SAMPLE / 1000]))
    assert found.converged.all()
    np.testing.assert_allclose(found.estimate["mean"], [5000, 5], rtol=1e-7)
    np.testing.assert_allclose(found.se["mean"][0], SAMPLE.std() / np.sqrt(5), rtol=1e-6)
    np.testing.assert_allclose(found.se["log_sd"], np.full((2, 1), np.sqrt(1 / 10)), rtol=1e-6)
    slopes = jax.jit(jax.jacrev(lambda y: (lambda fit: (fit.estimate["mean"], fit.se["mean"]))(normal_fit(y))))(SAMPLE)
    np.testing.assert_allclose(slopes[0], 0.2, rtol=1e-6)
    np.testing.assert_allclose(slopes[1], (SAMPLE - 5000) / SAMPLE.std() / 5**1.5, rtol=1e-5)


def test_what_is_not_determined_has_no_standard_error_and_a_failure_is_said():
    found = jt.maximise(lambda x: -((x[0] + x[1] - 1) ** 2) - 2 * (x[2] - 3) ** 2, np.zeros(3))
    assert found.converged and found.estimate[2] == pytest.approx(3)
    np.testing.assert_allclose(found.se, [np.nan, np.nan, 0.5])
    with pytest.warns(jt.JaxtagWarning, match="did not reach a maximum"):
        assert not jt.maximise(lambda x: x**2, 0.0).converged


def test_natural_mortality_follows_the_assumed_reporting_rate(fish):
    model = jt.InstantaneousRates(fish, F="time", fixed={"reporting": 0.43})

    def M(reporting):
        def log_likelihood(logs):
            return model.distribution(**jax.tree.map(jnp.exp, logs), reporting=reporting).log_prob(model.observed)

        return jnp.exp(jt.maximise(log_likelihood, {"F": np.full(len(model.rows("F")), -1.5), "M": -1.5}).estimate["M"])

    def refitted(reporting):
        fit = jt.InstantaneousRates(fish, F="time", fixed={"reporting": reporting}).fit()
        return fit.real("M", interval="wald")["estimate"].item()

    value, slope = jax.jit(jax.value_and_grad(M))(0.43)
    assert value == pytest.approx(refitted(0.43), rel=1e-6)
    assert slope == pytest.approx((refitted(0.431) - refitted(0.429)) / 0.002, rel=1e-4)


@given(st.integers(0, 1000))
def test_the_sweep_inverts_and_mends(seed):
    generator = np.random.default_rng(seed)
    root = generator.normal(size=(4, 6))
    definite, other = root @ root.T, root[:, :4] + root[:, :4].T
    for found in (jax.jit(definite_inverse)(definite)[0], jax.jit(generalised_inverse)(definite).inverse):
        np.testing.assert_allclose(found @ definite, np.eye(4), atol=1e-8)
    inverse, added = jax.jit(definite_inverse)(other)
    assert np.linalg.eigvalsh(inverse).min() > 0
    np.testing.assert_allclose(inverse @ (other + np.diag(added)), np.eye(4), atol=1e-6)


def test_the_gradient_of_a_finite_sample_chance_and_of_the_statistics_own_argument():
    """Of 20 animals, each is seen again with chance Phi / 2."""
    model = jt.CJS(jt.Histories(["11", "10"], [8, 12]), fixed={"p": 0.5})
    seen = np.flatnonzero(model.distribution(Phi=0.5).labels["seen"] == "1").item()

    def mean(Phi, scale):
        return jt.expectation(lambda y: scale * (y[seen] >= 9), model.distribution(Phi=Phi), jax.random.key(0), 40_000)

    value, slopes = jax.jit(jax.value_and_grad(mean, argnums=(0, 1)))(0.8, 2.0)
    chance = stats.binom.sf(8, 20, 0.4)
    np.testing.assert_allclose([value, *slopes], [2 * chance, 20 * stats.binom.pmf(8, 19, 0.4), chance], rtol=0.03)
