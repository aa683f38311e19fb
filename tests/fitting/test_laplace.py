from itertools import product

import numpy as np
import pytest
from bayes.textbook import log_likelihood, m_array
from scipy.optimize import minimize
from scipy.special import expit, logsumexp

import jaxtag as jt
from jaxtag.engine.objective import EXACT, GRADIENT
from jaxtag.engine.random_effects.terms import RandomTerms
from jaxtag.fitting.random_effects.marginal import Marginal


def marginal_of(model):
    return Marginal.of(RandomTerms(model._record.structure), lambda: model._record.layout)


def differences(function, point, step):
    return np.array([function(point + h) - function(point - h) for h in step * np.eye(len(point))]) / (2 * step)


@pytest.fixture(scope="module")
def fit(birds):
    return jt.CJS(birds, Phi="1 + (1 | time)").fit()


@pytest.fixture(scope="module")
def sites(birds):
    """The birds' histories, given out to three sites with unequal survival."""
    ch = np.tile(birds.ch, 3)
    captures = np.array([history.count("1") for history in birds.ch])
    freq = np.concatenate([np.round(birds.freq * factor ** (captures - 2)) for factor in (0.7, 1.0, 1.4)])
    return jt.Histories(ch, freq, {"site": np.repeat(list("abc"), len(birds))}), freq.reshape(3, -1)


def test_the_marginal_likelihood_and_its_maximum_match_quadrature(birds, sites):
    data, freq = sites
    counts = [m_array(jt.Histories(birds.ch, each)) for each in freq]
    scores = np.linspace(-7, 7, 1401)
    weights = -(scores**2) / 2 - logsumexp(-(scores**2) / 2)

    def n2ll(point):
        Phi, p = expit(point[0] + point[2] * scores)[:, None], expit(point[1])
        return -2 * sum(logsumexp(weights + log_likelihood(each, Phi, p)) for each in counts)

    fit = jt.CJS(data, Phi="1 + (1 | site)").fit()
    exact = minimize(n2ll, [0, 0, 0.5])
    assert fit.n2ll == pytest.approx(exact.fun, abs=0.005)
    np.testing.assert_allclose(fit.coef["estimate"], [*exact.x[:2], abs(exact.x[2])], atol=1e-3)
    hessian = differences(lambda point: differences(n2ll, point, 1e-3), fit.coef["estimate"].to_numpy(), 1e-3)
    np.testing.assert_allclose(fit.vcov, np.linalg.inv(hessian / 2), rtol=0.01, atol=2e-5)
    for end in fit.coef.iloc[-1][["lcl", "ucl"]]:
        profile = minimize(lambda rest, end=end: n2ll([*rest, end]), exact.x[:2]).fun
        assert profile - exact.fun == pytest.approx(3.8415, abs=0.01)
    assert any("only 3 level" in text for text in fit.warnings)


def test_years_that_do_not_factor_match_quadrature():
    ch = ["1000", "1100", "1010", "1110", "1101", "1111", "0100", "0110", "0101", "0111", "0010", "0011"]
    data = jt.Histories(ch, [60, 35, 6, 12, 3, 9, 70, 14, 4, 10, 45, 50], layout="LLLL")
    nodes, weights = np.polynomial.hermite_e.hermegauss(50)
    grid = np.array(list(product(range(50), repeat=3)))
    logs = log_likelihood(m_array(data), expit(0.3 + 0.4 * nodes[grid]), expit(1.0))
    exact = logsumexp(logs + np.log(weights / weights.sum())[grid].sum(axis=1))
    value = marginal_of(jt.CJS(data, Phi="1 + (1 | time)")).value(np.array([0.3, 1.0, 0.4]))
    assert -value == pytest.approx(exact, abs=0.02)


@pytest.mark.parametrize("deviations", [(0.5, 0.2, 0.7), (0.0, -0.3, 1e-3)])
def test_derivatives_with_several_terms_match_differences(birds, deviations):
    marginal = marginal_of(jt.CJS(birds, Phi="sex + (1 | time) + (1 | cohort)", p="(1 | time)"))
    point = np.array([0.2, 0.5, 0.9, *deviations])
    found = marginal.derivatives(point, EXACT)
    np.testing.assert_allclose(found.gradient, differences(marginal.value, point, 1e-4), atol=1e-4)
    hessian = differences(lambda each: marginal.derivatives(each, GRADIENT).gradient, point, 1e-4)
    np.testing.assert_allclose(found.hessian, hessian, atol=2e-3, rtol=1e-4)


def test_yearly_values_are_shrunken(birds, fit):
    free, shrunken = jt.CJS(birds, Phi="time").fit().real("Phi"), fit.real("Phi")
    assert shrunken["estimate"].std() < free["estimate"].std()
    assert shrunken["se"].mean() < free["se"].mean()
    np.testing.assert_allclose(shrunken["estimate"], expit(fit.coef["estimate"][0] + fit.effects["estimate"]))
    assert fit.predict("Phi")["estimate"].item() == pytest.approx(expit(fit.coef["estimate"][0]))
    assert (fit.k, list(fit.coef["term"])) == (3, ["Intercept", "Intercept", "sd(1 | time)"])
    assert "sd(1 | time)" in str(fit)


def test_standard_errors_include_the_uncertainty_of_the_fixed_effects(birds, fit):
    counts, point = m_array(birds), fit.coef["estimate"].to_numpy()

    def joint(effects, point):
        prior = effects @ effects / (2 * point[2] ** 2)
        return prior - log_likelihood(counts, expit(point[0] + effects), expit(point[1]))

    def logits(point):
        return point[0] + minimize(joint, np.zeros(7), (point,), jac="3-point", tol=1e-9).x

    mode = logits(point) - point[0]
    precision = differences(lambda at: differences(lambda each: joint(each, point), at, 1e-3), mode, 1e-3)
    slopes, Phi = differences(logits, point, 1e-3), expit(point[0] + mode)
    variance = np.diag(np.linalg.inv(precision) + slopes.T @ fit.vcov @ slopes)
    np.testing.assert_allclose(fit.real("Phi")["se"], Phi * (1 - Phi) * np.sqrt(variance), rtol=2e-3)


def test_a_deviation_of_zero_has_an_interval_and_a_warning(birds):
    fit, plain = jt.CJS(birds, Phi="time", p="(1 | time)").fit(), jt.CJS(birds, Phi="time").fit()
    row = fit.coef.iloc[-1]
    assert (row["estimate"], row["lcl"], np.isnan(row["se"])) == (0, 0, True)
    assert row["ucl"] > 0.1
    assert (fit.converged, fit.k) == (True, plain.k + 1)
    assert fit.n2ll == pytest.approx(plain.n2ll, abs=1e-6)
    np.testing.assert_allclose(fit.real("Phi")["se"], plain.real("Phi")["se"], rtol=1e-4)
    assert any("estimated at 0" in text for text in fit.warnings)


def test_a_confounded_pair_counts_once_and_spoils_nothing(fish):
    both = jt.InstantaneousRates(fish, F="(1 | time)", retention="1", fixed={"M": 0.2}).fit()
    product_only = both.derive(lambda reporting, retention: reporting * retention)
    assert (both.converged, both.k) == (True, 3)
    assert both.real("reporting")["status"].item() == "confounded"
    assert (both.real("F")["status"] == "ok").all()
    assert abs(product_only["estimate"].item() - 0.4) < 3 * product_only["se"].item() < 0.15


@pytest.mark.slow
def test_a_random_term_on_a_multinomial_parameter(ducks):
    fit = jt.Multistate(ducks, Psi="tostratum + (1 | time)", p="stratum").fit()
    assert (fit.converged, fit.k) == (True, 9)
    np.testing.assert_allclose(fit.real("Psi").groupby(["time", "stratum"])["estimate"].sum(), 1)
    # The ducks were simulated with the same movement in every year.
    assert fit.coef["lcl"].iloc[-1] == 0


def test_select_ranks_random_terms_beside_fixed_ones(birds, fit):
    table = jt.select(jt.CJS, birds, Phi=["1", "time", "1 + (1 | time)"]).table.set_index("Phi")
    assert table["k"].to_dict() == {"1": 2, "time": 8, "1 + (1 | time)": 3}
    assert table["n2ll"]["1 + (1 | time)"] == pytest.approx(fit.n2ll, abs=1e-6)


def test_starts_c_hat_and_saving(fit, tmp_path):
    assert fit.model.fit(starts=3).optima["starts"].tolist() == [3]
    wider = fit.with_c_hat(2).coef
    np.testing.assert_allclose(wider["se"], fit.coef["se"] * np.sqrt(2))
    assert wider["lcl"].iloc[-1] < fit.coef["lcl"].iloc[-1] < fit.coef["ucl"].iloc[-1] < wider["ucl"].iloc[-1]
    fit.save(tmp_path / "fit.jaxtag")
    again = jt.load(tmp_path / "fit.jaxtag")
    assert str(again) == str(fit)
    np.testing.assert_allclose(again.vcov, fit.vcov)
