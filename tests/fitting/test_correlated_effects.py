"""Effects that are shared between parameters, and random slopes."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize
from scipy.special import log_expit, logit
from studies import releases

import jaxtag as jt

YEARS, TIED = 14, dict.fromkeys(("S", "f"), "(1 | y | time)")
TRUTH = {"S": {"Intercept": 0.5, "sd(1 | time)": 0.4}, "f": {"Intercept": -2, "sd(1 | time)": 0.3}}
TRUTH["f"]["cor(S, f | time)"] = -0.6


@pytest.fixture(scope="module")
def design():
    return jt.Brownie(jt.Recoveries(np.zeros((YEARS, YEARS)), [20_000] * YEARS), **TIED)


@pytest.fixture(scope="module")
def fit(design):
    return jt.Brownie(design.simulate(TRUTH, seed=4)[0], **TIED).fit()


@pytest.mark.slow
def test_with_plentiful_data_the_spread_is_that_of_a_normal_model_of_the_yearly_estimates(fit):
    yearly = jt.Brownie(fit.data, S="0 + time", f="0 + time").fit()
    estimates, kind = yearly.coef["estimate"].to_numpy(), (yearly.coef["parameter"] == "f").to_numpy(dtype=int)
    year = np.append(np.arange(YEARS - 1), np.arange(YEARS))

    def deviance(point):
        root = np.array([[point[2], 0], [point[3] * np.tanh(point[4]), point[3] / np.cosh(point[4])]])
        process = (root @ root.T)[np.ix_(kind, kind)] * (year[:, None] == year)
        return -stats.multivariate_normal(point[kind], process + yearly.vcov).logpdf(estimates)

    best = minimize(deviance, [0.5, -2, 0.3, 0.3, 0]).x
    assert fit.coef["term"].tolist()[2:] == ["sd(1 | time)", "sd(1 | time)", "cor(S, f | time)"] and fit.k == 5
    np.testing.assert_allclose(fit.coef["estimate"], [*best[:4], np.tanh(best[4])], atol=0.02)
    assert fit.coef["lcl"].iloc[-1] < -0.6 < fit.coef["ucl"].iloc[-1] and "and correlations" in str(fit)


def test_new_effects_have_the_stated_spread_and_a_fit_keeps_its_own_unless_asked(design, fit):
    def yearly(batch):
        fits = jt.Brownie(fit.data, S="time", f="time").fit_batch(batch)
        return [logit(fits.real(name)["estimate"].to_numpy().reshape(len(batch), -1)[:, 2:10]) for name in TIED]

    S, f = yearly(design.simulate(TRUTH, 100, seed=1))
    assert (S.std(), f.std(), np.corrcoef(S.ravel(), f.ravel())[0, 1]) == pytest.approx((0.4, 0.3, -0.6), abs=0.06)
    held, new = (yearly(fit.simulate(100, seed=1, new_effects=each))[1].std(axis=0).mean() for each in (False, True))
    assert held < 0.04 and new == pytest.approx(fit.coef["estimate"][3], rel=0.1)


def test_the_prior_of_three_tied_terms_is_lkj(birds):
    model = jt.Burnham(releases(3, 5, paired=True), **dict.fromkeys(("S", "p", "r"), "(1 | y | time)"))
    prior = model.sample_prior(4000, priors={"p": {"cor": "LKJ(2)"}}).coef
    # Each correlation of an LKJ(eta) matrix of size d has variance 1 / (2 eta + d - 1).
    np.testing.assert_allclose(prior.query("term.str.startswith('cor')")["se"], [np.sqrt(1 / 6)] * 3, atol=0.015)


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda data: jt.Brownie(data, S="(1 | y | time)"), "no other term has it"),
        (lambda data: jt.Brownie(data, S="(1 | y | time)", f="(1 | y | cohort)"), "one grouping"),
        (lambda data: jt.Brownie(data, S="(Time | time)"), r"\(1 \+ Time \| site\)"),
        (lambda data: jt.Brownie(data, **TIED).sample(priors={"f": {"cor": "Normal(0, 1)"}}), "LKJ"),
        (lambda data: jt.Brownie(data, **TIED).simulate(TRUTH | {"S": 0.6}), "each of its terms"),
        (lambda data: jt.Brownie(data, **TIED).simulate([0, -2, 0.3, 0.3, 1.5]), "between -1 and 1"),
    ],
)
def test_mistakes_are_refused_with_their_remedy(fish, work, message):
    with pytest.raises(jt.JaxtagError, match=message):
        work(fish)


def test_random_slopes_match_a_sum_over_a_grid():
    sites = [f"s{each}" for each in range(12)]
    followed = jt.Histories(["10" * 5] * 12, [60] * 12, {"site": sites}, layout="LDLD")
    model = jt.KnownFate(followed, S="(0 + Time | site)")
    [data] = model.simulate({"S": {"Intercept": 1.5, "sd(0 + Time | site)": 0.3}}, seed=1)
    fit, scores = jt.KnownFate(data, S="(0 + Time | site)").fit(), np.linspace(-6, 6, 241)
    pairs = np.array([[ch[step : step + 2] for step in range(0, 10, 2)] for ch in data.ch])
    member = (np.asarray(data.covariates["site"]) == np.array(sites)[:, None]) * data.freq
    lived, died = (member @ (pairs == each) for each in ("10", "11"))

    def n2ll(point):
        logit = point[0] + point[1] * np.outer(np.arange(5), scores)
        logs = lived @ log_expit(logit) + died @ log_expit(-logit) + stats.norm.logpdf(scores) + np.log(0.05)
        return -2 * np.logaddexp.reduce(logs, axis=1).sum()

    exact = minimize(n2ll, [1, 0.2])
    assert [fit.n2ll, *fit.coef["estimate"]] == pytest.approx([exact.fun, *np.abs(exact.x)], abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("centred", [False, True])
def test_the_posterior_of_the_correlation_is_that_of_the_normal_model(fit, centred, tmp_path):
    yearly = jt.Brownie(fit.data, S="0 + time", f="0 + time").fit()
    estimates, kind = yearly.coef["estimate"].to_numpy(), (yearly.coef["parameter"] == "f").to_numpy(dtype=int)
    year = np.append(np.arange(YEARS - 1), np.arange(YEARS))
    grid = np.stack(np.meshgrid(*[np.linspace(0.1, 0.9, 17)] * 2, np.linspace(-0.97, 0.97, 30)), axis=-1).reshape(-1, 3)
    alike = kind[:, None] == kind
    process = grid[:, kind, None] * grid[:, None, kind] * np.where(alike, 1, grid[:, 2, None, None])
    covariance = process * (year[:, None] == year) + yearly.vcov + 1.5**2 * alike
    logs = np.linalg.slogdet(covariance)[1] + np.linalg.inv(covariance) @ estimates @ estimates
    density = np.exp(-(logs - logs.min() + np.sum(grid[:, :2] ** 2, axis=1)) / 2)
    posterior = fit.model.sample(draws=1000, warmup=400, chains=2, centred=centred)
    np.testing.assert_allclose(posterior.coef["estimate"][2:], density @ grid / density.sum(), atol=0.025)
    posterior.save(tmp_path / "tied.jaxtag")
    assert "cor_S_f_time" in posterior.idata.posterior and jt.load(tmp_path / "tied.jaxtag").coef.shape == (5, 8)
