"""Series, correlated slopes and smooths. Known fates make each likelihood a binomial one, written out here."""

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, optimize, stats
from scipy.special import expit, logit, logsumexp

import jaxtag as jt

RELEASED = 150
SURVIVORS = np.array([88, 97, 118, 125, 116, 92, 74, 81, 103, 121])
STEPS = {"equal": np.ones(10), "gaps": np.array([1, 1, 2, 1, 1, 3, 1, 1, 1, 1.0]), "uneven": np.tile([0.8, 1.3], 5)}


def series(intervals, survivors=SURVIVORS):
    """Each interval has animals of its own."""
    count = len(intervals)
    rows = ["00" * index + fate + "00" * (count - 1 - index) for fate in ("10", "11") for index in range(count)]
    return jt.Histories(rows, np.append(survivors, RELEASED - survivors), layout="LDLD", intervals=intervals)


def followed(survived, **covariates):
    """Animals that are each followed for one interval."""
    return jt.Histories(np.where(survived, "10", "11"), covariates=covariates, layout="LDLD")


def laplace_n2ll(intercept, covariance, intervals, survivors=SURVIVORS):
    """For survival expit(intercept + effect) ** interval, by Newton's method on the scores."""
    variances, axes = np.linalg.eigh(covariance)
    factor = axes * np.sqrt(np.maximum(variances, 0))

    def by_interval(effects):
        survival = expit(intercept + effects) ** intervals
        return -survivors * np.log(survival) - (RELEASED - survivors) * np.log1p(-survival)

    scores = np.zeros(len(intervals))
    for _ in range(7):
        behind, here, ahead = (by_interval(factor @ scores + step) for step in (-1e-3, 0, 1e-3))
        precision = np.eye(len(scores)) + factor.T * ((ahead - 2 * here + behind) / 1e-6) @ factor
        scores -= np.linalg.solve(precision, factor.T @ (ahead - behind) / 2e-3 + scores)
    return 2 * here.sum() + scores @ scores + np.linalg.slogdet(precision)[1]


def series_covariance(function, intervals, sd, rho=None):
    times = np.cumsum(intervals) - intervals
    if function == "ar1":
        return sd**2 * rho ** np.abs(times[:, None] - times)
    centring = np.eye(len(times)) - 1 / len(times)
    return sd**2 * centring @ np.minimum(times[:, None], times) @ centring


@pytest.fixture(scope="module")
def autoregressive():
    return jt.KnownFate(series(STEPS["equal"]), S="ar1(time)").fit()


@pytest.mark.parametrize(("function", "steps"), [("ar1", "gaps"), ("ar1", "uneven"), ("rw", "uneven")])
def test_a_series_has_the_maximum_of_its_covariance(function, steps):
    intervals = STEPS[steps]
    fits = jt.KnownFate(series(intervals), S=f"{function}(time)").fit_batch([series(intervals)])
    count = 2 + (function == "ar1")

    def n2ll(point):
        return laplace_n2ll(point[0], series_covariance(function, intervals, *point[1:]), intervals)

    start = [0.5, 0.5, 0.5][:count]
    best = optimize.minimize(n2ll, start, method="Powell", bounds=[(-2, 3), (0.01, 3), (0.01, 0.99)][:count], tol=1e-8)
    assert fits.converged[0] and fits.n2ll[0] == pytest.approx(best.fun, abs=1e-3)
    assert fits.coef[0] == pytest.approx(best.x, abs=5e-3)


@pytest.mark.slow
def test_the_limits_of_rho_are_those_of_its_profile(autoregressive):
    intervals = STEPS["equal"]
    row = autoregressive.coef.set_index("term").loc["rho(ar1(time))"]
    for rho in row[["lcl", "ucl"]]:
        held = optimize.minimize(
            lambda point, rho=rho: laplace_n2ll(
                point[0], series_covariance("ar1", intervals, point[1], rho), intervals
            ),
            [0.5, 0.5],
            method="Nelder-Mead",
        )
        assert held.fun - autoregressive.n2ll == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.03)


def test_good_and_bad_years_in_turn_have_a_negative_rho(autoregressive):
    data = series(STEPS["equal"], np.array([80, 120, 85, 110, 70, 125, 95, 105, 88, 118]))
    assert autoregressive.model.fit_batch([data]).coef[0, -1] < -0.7


@pytest.mark.parametrize(("function", "spread"), [("ar1", [0.5, 0.7]), ("rw", [0.3])])
def test_simulated_series_have_their_covariance(function, spread):
    intervals = STEPS["uneven"]
    large = jt.Histories(series(intervals).ch, np.full(20, 500_000), layout="LDLD", intervals=intervals)
    effects = []
    for data in jt.KnownFate(large, S=f"{function}(time)").simulate([0.5, *spread], 200, seed=1):
        freq = pd.Series(data.freq, data.ch).groupby(level=0).sum()[large.ch[:10]]
        effects.append(logit((freq.to_numpy() / 1e6) ** (1 / intervals)) - 0.5)
    expected = series_covariance(function, intervals, *spread)
    variances, axes = np.linalg.eigh(expected)
    has_variance = variances > 1e-9
    scores = np.array(effects) @ axes[:, has_variance] / np.sqrt(variances[has_variance])
    np.testing.assert_allclose(scores.T @ scores / 200, np.eye(has_variance.sum()), atol=0.33)


@pytest.mark.parametrize("animals", [40, pytest.param(8, marks=pytest.mark.slow)], ids=["listed", "latent"])
def test_a_level_and_a_slope_are_correlated(animals):
    generator = np.random.default_rng(3)
    sites = 1600 // animals
    site = np.repeat(range(sites), animals)
    x = np.tile([-1.0, 0.0, 1.0, 2.0], 400)
    effects = generator.multivariate_normal([0.4, 0.2], [[0.8, 0.3], [0.3, 0.4]], sites)[site]
    survived = generator.random(len(x)) < expit(effects[:, 0] + effects[:, 1] * x)
    data = followed(survived, site=[f"s{each}" for each in site], x=x)
    # A batch has no profile intervals to wait for.
    fits = jt.KnownFate(data, S="x + (1 + x | site)").fit_batch([data])
    first, second = (each.ravel() for each in np.meshgrid(*[np.linspace(-5, 5, 61)] * 2))
    log_weights = -(first**2 + second**2) / 2 - logsumexp(-(first**2 + second**2) / 2)
    lived = survived.reshape(sites, -1, 4).sum(axis=1)

    def n2ll(point):
        intercept, slope, sd, slope_sd, cor = point
        slopes = slope + slope_sd * (cor * first + np.sqrt(1 - cor**2) * second)
        survival = expit(intercept + sd * first + slopes * x[:4, None])
        logs = lived @ np.log(survival) + (animals // 4 - lived) @ np.log1p(-survival)
        return -2 * logsumexp(logs + log_weights, axis=1).sum()

    best = optimize.minimize(n2ll, [0, 0, 1, 0.5, 0], bounds=[(-2, 2)] * 4 + [(-1, 1)])
    assert fits.terms["term"].tolist()[2:] == ["sd(1 | site)", "sd(0 + x | site)", "cor(S, S:x | site)"]
    assert fits.n2ll[0] == pytest.approx(best.fun, abs=0.02)
    assert fits.coef[0] == pytest.approx(best.x, abs=0.01)


def test_brackets_in_two_parameters_are_independent(birds):
    model = jt.CJS(birds, Phi="(1 + Time | cohort)", p="(1 + Time | cohort)")
    with pytest.raises(jt.JaxtagError, match="has no term"):
        model.simulate({"Phi": {"cor(Phi, p | cohort)": 0.5}, "p": 0.5})
    own = {"sd(1 | cohort)": 0.3, "sd(0 + Time | cohort)": 0.1, "cor(p, p:Time | cohort)": 0.5}
    assert len(model.simulate({"Phi": 0.6, "p": own}, seed=1)) == 1


@pytest.fixture(scope="module")
def curved():
    generator = np.random.default_rng(0)
    x = generator.choice(np.linspace(0, 6, 25), 1500)
    sex = generator.choice(["F", "M"], 1500)
    survived = generator.random(1500) < expit(np.where(sex == "F", 1.5 * np.sin(x), 0.3 * x - 1))
    return pd.DataFrame({"survived": survived, "x": x, "sex": sex})


@pytest.fixture(scope="module")
def smooth(curved):
    return jt.KnownFate(followed(**curved), S="s(x, k=7)").fit()


def test_a_smooth_is_the_spline_that_its_penalty_on_curvature_gives(curved, smooth):
    knots = np.linspace(0, 6, 7)
    splines = interpolate.CubicSpline(knots, np.eye(7), bc_type="natural")
    curvature = splines(np.linspace(0, 6, 6001), nu=2)
    penalty = curvature.T @ curvature
    penalty *= np.trace(np.linalg.pinv(penalty, rcond=1e-9)) / 7 / smooth.coef["estimate"].iloc[-1] ** 2
    matrix = splines(curved["x"])
    values = np.zeros(7)
    for _ in range(10):
        survival = expit(matrix @ values)
        information = matrix.T * (survival * (1 - survival)) @ matrix
        gradient = matrix.T @ (curved["survived"] - survival) - penalty @ values
        values += np.linalg.solve(information + penalty, gradient)
    predicted = logit(smooth.predict("S", {"x": [*knots, 7, 8]}, interval="wald")["estimate"].to_numpy())
    assert predicted[:7] == pytest.approx(values, abs=0.01)
    assert np.diff(predicted[6:]) == pytest.approx([splines(6, nu=1) @ values] * 2, abs=0.01)
    effective = float(str(smooth).split("s(x, k=7) of S has ")[1].split()[0])
    assert effective == pytest.approx(np.trace(np.linalg.solve(information + penalty, information)) - 1, abs=0.02)
    assert smooth.k == 3 and not smooth.warnings


def test_a_smooth_does_not_depend_on_units_or_on_other_terms(curved, smooth):
    data = followed(**curved.assign(x=2000 + 50 * curved["x"], other=np.arange(1500) % 3))
    assert jt.KnownFate(data, S="s(x, k=7) + offset(0 * other)").fit().n2ll == pytest.approx(smooth.n2ll, abs=1e-5)


def test_each_level_of_by_has_its_own_smooth(curved):
    both = jt.KnownFate(followed(**curved), S="s(x, k=7, by=sex)").fit()
    apart = [
        jt.KnownFate(followed(**own.reset_index(drop=True)), S="s(x, k=7)").fit() for _, own in curved.groupby("sex")
    ]
    assert (both.n2ll, both.k) == (pytest.approx(sum(each.n2ll for each in apart), abs=1e-4), 6)
    at = {"x": [1.5, 4.5]}
    for sex, each in zip("FM", apart, strict=True):
        found = both.predict("S", at | {"sex": sex}, interval="wald")["estimate"]
        assert found.tolist() == pytest.approx(each.predict("S", at, interval="wald")["estimate"].tolist(), abs=1e-4)


def test_new_effects_keep_a_fitted_curve(smooth):
    kept, new = (smooth.simulate(1, seed=1, new_effects=each)[0] for each in (False, True))
    assert list(kept.ch) == list(new.ch) and list(kept.freq) == list(new.freq)


@pytest.mark.slow
def test_saved_fits_are_the_same(autoregressive, smooth, tmp_path):
    for name, fit, newdata in (("series", autoregressive, {"time": [2, 5]}), ("smooth", smooth, {"x": [0.3, 7]})):
        fit.save(tmp_path / f"{name}.jaxtag")
        again = jt.load(tmp_path / f"{name}.jaxtag")
        assert str(again) == str(fit)
        pd.testing.assert_frame_equal(*(each.predict("S", newdata, interval="wald") for each in (again, fit)))


@pytest.mark.slow
def test_the_posterior_of_a_series_is_that_of_its_marginal_likelihood(tmp_path):
    intervals = STEPS["uneven"]
    model = jt.KnownFate(series(intervals), S="ar1(time)")
    posterior = model.sample(1000, 400, 2, priors={"S": {"Intercept": "Normal(0.5, 0.5)", "sd": "HalfNormal(0.6)"}})
    # Draws from the priors, weighted by the likelihood.
    generator = np.random.default_rng(0)
    draws = np.column_stack(
        [generator.normal(0.5, 0.5, 2000), abs(generator.normal(0, 0.6, 2000)), generator.beta(0.8, 1, 2000)]
    )
    logs = np.array([-laplace_n2ll(b, series_covariance("ar1", intervals, *rest), intervals) / 2 for b, *rest in draws])
    expected = np.exp(logs - logsumexp(logs)) @ draws
    assert (abs(posterior.coef["estimate"] - expected) < 0.2 * posterior.coef["se"]).all()
    posterior.save(tmp_path / "posterior.jaxtag")
    pd.testing.assert_frame_equal(jt.load(tmp_path / "posterior.jaxtag").coef, posterior.coef)


@pytest.mark.slow
def test_the_posterior_of_a_smooth_agrees_with_its_fit(smooth):
    at = {"x": [0.5, 2, 3.5, 5]}
    fitted, sampled = smooth.predict("S", at), smooth.model.sample(600, 300, 2).predict("S", at)
    assert (abs(sampled["estimate"] - fitted["estimate"]) < 0.3 * fitted["se"]).all()
    assert sampled["se"].tolist() == pytest.approx(fitted["se"].tolist(), rel=0.15)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("ar1(sex)", "levels that are numbers"),
        ("rw(animal)", "animals have no order"),
        ("ar1(time + 1)", "name of one variable"),
        ("s(time)", "time is a factor"),
        ("s(Time, k=2)", "from 3 to 100"),
        ("s(Time):sex", "cannot interact"),
        ("I(2 * s(Time))", "a term of its own"),
        ("s(caught)", "three or more distinct"),
        ("(1 | sex) + (1 + Time | sex)", "twice"),
        ("(1 + Time | y | sex)", "only one effect"),
    ],
)
def test_mistakes_are_refused(birds, formula, message):
    with pytest.raises(jt.JaxtagError, match=message):
        jt.CJS(birds, Phi=formula)
