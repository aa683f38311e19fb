import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from bayes.textbook import log_likelihood, m_array
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, special, stats
from scipy.special import expit, logsumexp

import jaxtag as jt
from jaxtag.bayes.arviz_versions import _arviz
from jaxtag.bayes.convergence import ess_and_r_hat
from jaxtag.bayes.cross_validation import stacking_weights
from jaxtag.bayes.priors.sites import Priors
from jaxtag.bayes.sampling import Chains

az, OLD = _arviz()


def agrees(row, mean, sd):
    """Within four Monte Carlo errors. That of a deviation allows for a skewed posterior."""
    error = sd / np.sqrt(row["ess"])
    return abs(row["estimate"] - mean) < 4 * error and abs(row["se"] - sd) < 6 * error


def with_draws(posterior, model=None, coef=None, **statistics):
    coef = posterior._record.internal if coef is None else coef
    chains = Chains(coef, posterior._record.deviations, posterior._record.statistics | statistics)
    return jt.Posterior(model or posterior.model, chains, posterior.priors, posterior._record.run)


def test_dippers_match_jags(reference):
    expected = json.loads((reference / "dipper_posterior.json").read_text(encoding="utf-8"))
    dippers = jt.read(reference / "data" / "dipper.inp", groups={"sex": ["Male", "Female"]})
    posterior = jt.CJS(dippers, Phi="1 + (1 | time)").sample()
    found = pd.concat([posterior.real("Phi"), posterior.real("p"), posterior.coef.tail(1)])
    for (_, row), answer in zip(found.iterrows(), [*expected["Phi"], expected["p"], expected["sd"]], strict=True):
        assert agrees(row, **answer)
    assert posterior.warnings == []


@pytest.fixture(scope="module")
def grid(birds):
    """The posterior of `constant`, whose prior on p is on the real scale, by integration."""
    logit, p = np.meshgrid(np.linspace(-0.3, 1.3, 161), np.linspace(0.5, 0.9, 161))
    logs = log_likelihood(m_array(birds), expit(logit)[..., None], p[..., None])
    logs += stats.norm(0, 1.5).logpdf(logit) + stats.beta(30, 30).logpdf(p)
    return expit(logit).ravel(), p.ravel(), (logs - logsumexp(logs)).ravel()


@pytest.mark.slow
def test_a_posterior_matches_integration(constant, grid):
    weights = np.exp(grid[2])
    for name, values in zip(("Phi", "p"), grid, strict=False):
        mean = weights @ values
        assert agrees(constant.real(name).iloc[0], mean, np.sqrt(weights @ (values - mean) ** 2))


def test_a_random_term_matches_importance_sampling(birds, yearly):
    draws = np.column_stack([yearly._record.flat, np.log(yearly._record.deviations.ravel())])
    proposal = stats.multivariate_t(draws.mean(axis=0), np.cov(draws.T), df=4, seed=1)
    points = proposal.rvs(100_000)
    Phi, deviation = expit(points[:, :1] + points[:, 1:8]), np.exp(points[:, 9])
    with np.errstate(all="ignore"):
        logs = log_likelihood(m_array(birds), Phi, expit(points[:, 8:9])) - proposal.logpdf(points)
    logs += stats.norm(0, 1.5).logpdf(points[:, [0, 8]]).sum(axis=1) + stats.halfnorm.logpdf(deviation) + points[:, 9]
    logs += stats.norm(0, deviation[:, None]).logpdf(points[:, 1:8]).sum(axis=1)
    weights = np.nan_to_num(np.exp(logs - np.nanmax(logs)))
    found = pd.concat([yearly.real("Phi"), yearly.coef.tail(1)])
    for (_, row), values in zip(found.iterrows(), [*Phi.T, deviation], strict=True):
        mean = np.average(values, weights=weights)
        assert agrees(row, mean, np.sqrt(np.average((values - mean) ** 2, weights=weights)))


def test_tables_have_a_fits_columns(yearly):
    measures = ["estimate", "se", "lcl", "ucl"]
    assert list(yearly.coef) == ["parameter", "term", *measures, "ess", "r_hat"]
    assert list(yearly.real("Phi")) == ["time", *measures, "status", "ess", "r_hat"]
    asked = yearly.predict("Phi", {"time": [2013, 2011]}, level=0.5)
    np.testing.assert_allclose(asked["lcl"], np.quantile(yearly.values("Phi"), 0.25, axis=0)[[2, 0]])
    whole = yearly.derive(lambda Phi: Phi.prod())
    assert whole["estimate"].item() == pytest.approx(yearly.values("Phi").prod(axis=1).mean())
    scaled = yearly.derive(lambda Phi, young: {"recruits": Phi * young}, {"time": [2013]}, outside={"young": (2, 0.5)})
    Phi = yearly.values("Phi")[:, 2]
    assert scaled[["quantity", "time", "status"]].to_numpy().tolist() == [["recruits", 2013, "ok"]]
    assert scaled["se"].item() ** 2 == pytest.approx(4.25 * np.mean(Phi**2) - 4 * Phi.mean() ** 2, rel=0.05)
    new, typical = (special.logit(yearly.values("Phi", {}, new_effects=new)) for new in (True, False))
    assert np.mean((new - typical) ** 2) == pytest.approx(np.mean(yearly._record.deviations**2), rel=0.1)
    assert "sd(1 | time)" in str(yearly) and "<table>" in yearly._repr_html_()


def test_the_seed_decides_the_draws_and_a_short_run_warns(yearly, capsys):
    with pytest.warns(jt.JaxtagWarning) as caught:
        short, other = (yearly.model.sample(20, chains=1, seed=seed, progress=True) for seed in (0, 1))
        again = yearly.model.sample(30, chains=1)
    np.testing.assert_array_equal(short._record.internal, again._record.internal[:, :20])
    assert not np.allclose(short._record.internal, other._record.internal)
    assert any("Sample again with draws=" in str(each.message) for each in caught)
    printed = capsys.readouterr()
    assert not short.converged and not printed.out and "Sampling" in printed.err


def test_divergences_and_chains_that_disagree_get_a_remedy(constant):
    assert constant.converged and constant.warnings == []
    diverging = np.arange(2000).reshape(4, 500) < 3
    [text] = with_draws(constant, diverging=diverging).warnings
    assert text.startswith("3 of the 2,000 draws") and "target_accept=0.99" in text
    apart = constant._record.internal + np.multiply.outer([0, 0, 0, 1], [0, 1])[:, None]
    assert "for Intercept of p" in with_draws(constant, coef=apart).warnings[0]


def test_a_confounded_value_rests_on_its_prior(fish):
    posterior = jt.InstantaneousRates(fish).sample(500, priors={"reporting": "Beta(43, 57)"})
    reporting = posterior.real("reporting").iloc[0]
    assert reporting["status"] == "confounded"
    assert reporting["estimate"] == pytest.approx(0.43, abs=0.01)
    assert reporting["se"] == pytest.approx(stats.beta(43, 57).std(), rel=0.15)
    assert [posterior.real(name)["status"].item() for name in ("F", "Z", "retention")] == ["confounded", "ok", "fixed"]
    assert posterior.real("retention").iloc[0][["estimate", "se"]].tolist() == [1, 0]
    assert any("rest on the priors" in text for text in posterior.warnings)


def test_a_default_prior_that_pulls_is_named(birds):
    priors, noise = Priors(jt.CJS(birds)._record.structure), np.random.default_rng(0).normal(size=(500, 2))
    assert priors.strained([6, 1] + 0.6 * noise) == ["Intercept of Phi"]
    assert priors.strained([6, 1] + 0.02 * noise) == []


def test_arviz_reads_the_draws(yearly):
    idata = yearly.idata
    assert type(idata).__name__ == ("InferenceData" if OLD else "DataTree")
    assert idata.posterior["Phi"]["Phi_time"].to_numpy().tolist() == list(range(2011, 2018))
    summary, real = az.summary(idata, var_names=["Phi", "sd_Phi_time"], round_to=8), yearly.real("Phi")
    assert summary.index[0] == "Phi[2011]"
    np.testing.assert_allclose(summary["mean"][:7], real["estimate"], rtol=1e-6)
    np.testing.assert_allclose(summary["ess_bulk"][:7], real["ess"], rtol=0.01)
    np.testing.assert_allclose(summary["r_hat"][:7], real["r_hat"], rtol=1e-6)
    assert {"diverging", "energy", "lp"} <= set(idata.sample_stats.data_vars)
    theirs, ours = az.loo(idata), yearly.loo()
    # ArviZ 1.x divides the variance by n - 1.
    se = theirs.se * np.sqrt(1 if OLD else 1 - 1 / ours.n)
    expected = (theirs.elpd_loo, se, theirs.p_loo) if OLD else (theirs.elpd, se, theirs.p)
    np.testing.assert_allclose([ours.elpd, ours.se, ours.p_loo], expected, atol=0.02)


@settings(max_examples=10)
@given(st.floats(-0.8, 0.9), st.integers(1, 4), st.integers(300, 600))
def test_ess_is_that_of_arviz(correlation, chains, length):
    draws = signal.lfilter([1], [1, -correlation], np.random.default_rng(length).normal(size=(chains, length)))
    assert ess_and_r_hat(draws[..., None])[0].item() == pytest.approx(float(az.ess(draws)), rel=0.02)


def test_loo_matches_exact_cross_validation(birds, constant, grid):
    Phi, p, logs = grid
    exact = 0
    for history, animals in pd.Series(birds.freq).groupby(birds.ch).sum().items():
        counts = m_array(jt.Histories([history], [1], layout="LLLL"))
        exact -= animals * logsumexp(logs - log_likelihood(counts, Phi[:, None], p[:, None]))
    assert constant.loo().elpd == pytest.approx(exact, abs=0.3)


def test_loo_is_the_same_for_merged_and_unmerged_rows(birds, constant):
    apart = jt.Histories(np.repeat(birds.ch, birds.freq.astype(int)), begin_time=2011)
    merged, unmerged = constant.loo(), jt.CJS(apart).sample(500, priors={"p": "Beta(30, 30)"}).loo()
    assert len(unmerged.pointwise) == unmerged.n == merged.n > len(merged.pointwise)
    for name in ("elpd", "se", "p_loo"):
        assert getattr(unmerged, name) == pytest.approx(getattr(merged, name), abs=1e-6)
    with pytest.raises(jt.JaxtagError, match="same rows"):
        constant.compare(with_draws(constant, jt.CJS(apart)))


def test_comparison_prefers_the_years_that_were_simulated(constant, yearly):
    table = constant.compare(yearly)
    assert table.index.tolist() == [1, 0]
    assert table["delta"][0] == pytest.approx(yearly.loo().elpd - constant.loo().elpd)
    assert 0 < table["delta_se"][0] < table["delta"][0] and table["weight"][1] > 0.8
    # Each of two models predicts one kind of animal only, so their weights are the shares of the animals.
    weights = stacking_weights(np.array([[0, -50.0], [-50, 0]]), np.array([30.0, 10]))
    np.testing.assert_allclose(weights, [0.75, 0.25], atol=1e-5)


def test_the_predictive_check_notices_transients(birds, yearly):
    assert 0.05 < yearly.check(40).p_value < 0.95
    seen_once = np.array([history.count("1") == 1 for history in birds.ch])
    data = jt.Histories(birds.ch, birds.freq * (1 + 4 * seen_once), begin_time=2011)
    with warnings.catch_warnings(action="ignore", category=jt.JaxtagWarning):
        assert jt.CJS(data, Phi="1 + (1 | time)").sample(200, chains=1).check(40).p_value < 0.05
    assert yearly.check(5, statistic=lambda data: data.freq.sum()).p_value == 0.5


def test_a_posterior_saves_and_loads(yearly, tmp_path):
    yearly.save(tmp_path / "posterior.jaxtag")
    again = jt.load(tmp_path / "posterior.jaxtag")
    assert isinstance(again, jt.Posterior) and str(again) == str(yearly)
    pd.testing.assert_frame_equal(again.effects, yearly.effects)
    np.testing.assert_allclose(again.idata.posterior["Phi"], yearly.idata.posterior["Phi"])
    yearly.write(tmp_path / "posterior.json")
    assert json.loads((tmp_path / "posterior.json").read_text(encoding="utf-8"))["coef"][-1]["term"] == "sd(1 | time)"


def test_a_posterior_saved_in_format_1_still_opens():
    """The file has 2 chains of 50 draws of a model of the simulated birds in the .inp file beside it."""
    path = Path(__file__).parent / "fixtures" / "posterior-1.jaxtag"
    saved, birds = jt.load(path), jt.read(path.with_suffix(".inp"), begin_time=2011)
    yearly = jt.CJS(birds, Phi="1 + (1 | time)").sample()
    assert saved.data == yearly.data and saved.priors.equals(yearly.priors)
    for (_, row), expected in zip(saved.real("Phi").iterrows(), yearly.real("Phi").itertuples(), strict=True):
        assert agrees(row, expected.estimate, expected.se)


@pytest.mark.parametrize("options", [{"draws": 0}, {"chains": 1.5}, {"target_accept": 90}, {"draws": 10**9}])
def test_bad_options_are_refused(birds, options):
    with pytest.raises(jt.JaxtagError, match=next(iter(options))):
        jt.CJS(birds).sample(**options)
