import os
import pickle
import subprocess
import sys
from concurrent.futures import Executor, Future

import numpy as np
import pytest
from bayes.textbook import log_likelihood, m_array
from scipy import stats
from scipy.special import expit, logsumexp

import jaxtag as jt
from jaxtag.bayes import calibration, runs
from jaxtag.bayes.batch import sample_each

pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge:jaxtag.JaxtagWarning")
# Those of the posterior `constant`, so that these tests share its programs. So is the warm-up of 1,000.
PRIORS = {"p": "Beta(30, 30)"}


class Elsewhere(Executor):
    """Sends each task and its result as another process would get them."""

    def submit(self, *call):
        function, *arguments = pickle.loads(pickle.dumps(call))
        future = Future()
        future.set_result(pickle.loads(pickle.dumps(function(*arguments))))
        return future


@pytest.fixture(scope="module")
def model(birds):
    return jt.CJS(birds)


@pytest.fixture(scope="module")
def prior(model):
    return model.sample_prior(6, seed=2, priors=PRIORS)


@pytest.fixture(scope="module")
def batch(prior):
    return prior.simulate(6, seed=1)


@pytest.fixture(scope="module")
def posteriors(model, batch):
    return model.sample_batch(batch, warmup=1000, chains=2, priors=PRIORS)


def test_replicate_i_comes_from_draw_i(model, prior, batch):
    np.testing.assert_array_equal(batch.values("Phi"), prior.values("Phi"))
    np.testing.assert_array_equal(batch[4:0:-2].values("p"), prior.values("p")[[4, 2]])
    fits = model.fit_batch(batch)
    Phi = fits.real("Phi")
    errors = Phi["estimate"] - prior.values("Phi")[:, 0]
    assert np.ptp(prior.values("Phi")) > 8 * Phi["se"].median() and (errors.abs() < 4 * Phi["se"]).all()
    row = fits.summary().iloc[0]
    expected = [prior.values("Phi").mean(), errors.mean(), np.sqrt((errors**2).mean()), errors.std()]
    np.testing.assert_allclose(row[["truth", "bias", "rmse", "sd"]].to_numpy(float), expected)


def test_a_batch_knows_its_new_effects(birds):
    yearly = jt.CJS(birds, Phi="1 + (1 | time)")
    batch = yearly.simulate({"Phi": {"Intercept": 0.5, "sd(1 | time)": 0.8}, "p": 0.9}, 30, seed=1)
    # With p near 1, the share of a year's releases that is seen again follows that year's survival.
    counts = np.array([m_array(data) for data in batch])
    seen_next = np.diagonal(counts, offset=1, axis1=1, axis2=2) / counts.sum(axis=2)
    assert np.corrcoef(seen_next.ravel(), batch.values("Phi").ravel())[0, 1] > 0.9


def test_each_posterior_matches_integration(batch, posteriors):
    logit, p = np.meshgrid(np.linspace(-5, 5, 401), np.linspace(0.2, 0.8, 121))
    for data, row in zip(batch, posteriors.real("Phi").itertuples(), strict=True):
        logs = log_likelihood(m_array(data), expit(logit)[..., None], p[..., None])
        logs += stats.norm(0, 1.5).logpdf(logit) + stats.beta(30, 30).logpdf(p)
        weights = np.exp(logs - logsumexp(logs))
        mean = np.sum(weights * expit(logit))
        sd = np.sqrt(np.sum(weights * (expit(logit) - mean) ** 2))
        assert abs(row.estimate - mean) < 4 * sd / np.sqrt(row.ess)
        assert abs(row.se - sd) < 6 * sd / np.sqrt(row.ess)


def test_the_summary_judges_each_by_its_own_truth(model, prior, batch, posteriors):
    real = posteriors.real("p", level=0.5)
    assert list(real) == ["replicate", "estimate", "se", "lcl", "ucl", "status", "ess", "r_hat", "converged"]
    np.testing.assert_allclose(real["estimate"], posteriors.values("p").mean(axis=1)[:, 0])
    truth = prior.values("p")[:, 0]
    summary = posteriors.summary(level=0.5)
    assert list(summary) == list(model.fit_batch(batch).summary())
    assert summary["coverage"][1] == ((real["lcl"] < truth) & (truth < real["ucl"])).mean()
    assert summary["rmse"][1] == pytest.approx(np.sqrt(np.mean((real["estimate"] - truth) ** 2)))
    assert summary["mean"][2] == pytest.approx(posteriors.coef[:, 0].mean())


def test_a_failure_harms_no_other_on_an_executor(model, batch, posteriors, compilations):
    shorter = jt.Histories(["110", "101"], layout="LLLL")
    with pytest.warns(jt.JaxtagWarning, match="1 of the 6 data sets could not be sampled"):
        found = model.sample_batch([shorter, *batch[1:]], warmup=1000, chains=2, priors=PRIORS, executor=Elsewhere())
    assert not {"jit(_stretch)", "jit(_with_gradients)"} & set(compilations)
    assert list(found.errors) == [0] and "occasions" in found.errors[0] and not found.converged[0]
    assert found.real("p")["status"].tolist() == ["failed"] + ["ok"] * 5 and np.isnan(found.coef[0]).all()
    np.testing.assert_array_equal(found.values("Phi")[1:], posteriors.values("Phi")[1:])
    assert found.summary()["truth"].isna().all()


def test_bad_batches_are_refused(model, birds):
    with pytest.raises(jt.JaxtagError, match="sample_batch takes"):
        model.sample_batch([])
    with pytest.raises(jt.JaxtagError, match="no data set can be sampled"):
        model.sample_batch([jt.Histories(["110"], layout="LLLL")])
    with pytest.raises(jt.JaxtagError, match="Take fewer draws"):
        model.sample_batch([birds] * 100_000)
    with pytest.raises(jt.JaxtagError, match="10 or more"):
        model.calibrate(3)
    with pytest.raises(jt.JaxtagError, match="huggins"):
        jt.RobustDesign(jt.example("frogs"), abundance="full").calibrate(20)


def test_calibration_passes_the_sampler_and_catches_a_wrong_prior(model, monkeypatch):
    right = model.calibrate(30, draws=200, chains=1, priors=PRIORS)
    assert right.table["parameter"].tolist() == ["Phi", "p", "Phi", "p"] and right.ranks.shape == (30, 4)
    assert right.table["p_value"].min() > 0.01 and "not uniform" not in str(right)
    assert len(right.plot().axes) == 4

    def with_another_prior(built, data_sets, _, *rest):
        return sample_each(built, data_sets, runs.priors_of(built, {"p": "Beta(700, 300)"}), *rest)

    monkeypatch.setattr(calibration, "sample_each", with_another_prior)
    wrong = model.calibrate(10, draws=200, chains=1, priors=PRIORS)
    assert wrong.table["mean_rank"][1] < 0.1 and "not uniform" in wrong.warnings[0]


def test_the_test_of_ranks_has_its_level_and_power():
    generator = np.random.default_rng(0)
    uniform = calibration.uniformity_p_values(generator.integers(100, size=(50, 20_000)), 99)
    assert (uniform < 0.05).mean() == pytest.approx(0.05, abs=0.007)
    # The truth lies half as far again from the posterior mean as the posterior says.
    narrow = generator.binomial(99, stats.norm.cdf(1.5 * generator.normal(size=(200, 100))))
    assert (calibration.uniformity_p_values(narrow, 99) < 0.01).all()


def test_truths_of_an_abundance_are_drawn_given_the_catch():
    built = jt.Closed(jt.Histories(["110", "011", "100"], [10, 10, 20], layout="LLLL"))._record
    priors = runs.priors_of(built, {"p": "Beta(4, 6)", "f0": "Gamma(2, 0.05)"})
    coef, _ = calibration._truths(built, priors, 1000, np.random.default_rng(0))
    p, f0 = np.meshgrid(np.linspace(0.001, 0.999, 300), np.arange(600))
    weights = (
        stats.beta(4, 6).pdf(p) * stats.gamma(2, scale=20).pdf(f0) * stats.binom.pmf(40, 40 + f0, 1 - (1 - p) ** 3)
    )
    for name, grid in (("p", p), ("f0", f0)):
        drawn = built.real_values(name).values(coef)
        assert drawn.mean() == pytest.approx(np.average(grid, weights=weights), abs=4 * drawn.std() / np.sqrt(800))


PROGRAM = """
import hashlib, jax, numpy, jaxtag as jt
from jaxtag.bayes.joint_density import _from_prior
from jaxtag.bayes.priors.sites import Priors
model = jt.CJS(jt.Histories(["110", "101"], layout="LLLL"), Phi="1 + (1 | time)")
priors = Priors(model._record.structure, {"p": "Normal(0.5, 0.1)"})
lowered = _from_prior.jitted.lower(priors.plan, priors.settings, None, numpy.zeros((1, 2), "uint32"))
print(hashlib.sha256(lowered.as_text().encode()).hexdigest())
"""


def test_programs_do_not_depend_on_the_hash_seed(tmp_path):
    found = []
    for seed in ("1", "2"):
        environment = os.environ | {"PYTHONHASHSEED": seed, "JAXTAG_CACHE": str(tmp_path)}
        done = subprocess.run(
            [sys.executable, "-c", PROGRAM], env=environment, capture_output=True, text=True, check=True
        )
        found.append((done.stdout, sorted(tmp_path.iterdir())))
    assert found[0] == found[1] and all(found[0])
