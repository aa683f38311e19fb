import copy
import pickle

import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import expit

import jaxtag as jt
from jaxtag.bayes import groups
from jaxtag.bayes.arviz_versions import _arviz
from jaxtag.bayes.outcomes import LaterEncounters
from jaxtag.bayes.priors.restoring import priors_in
from jaxtag.bayes.priors.sites import Priors

az, OLD = _arviz()


def expected_encounters(data, rows, Phi, p):
    """[draws, animals] in CJS with constant Phi and p [draws, 1]."""
    chances = np.array([len(history) - 1 - history.index("1") for history in data.ch])[rows]
    return p * Phi * (1 - Phi**chances) / (1 - Phi)


def test_nothing_is_drawn_until_it_is_read(constant, monkeypatch):
    def refuse(*_):
        raise AssertionError("computed")

    monkeypatch.setattr(groups, "prior_draws", refuse)
    monkeypatch.setattr(LaterEncounters, "replicated", refuse)
    monkeypatch.setattr(Priors, "log_densities", refuse)
    idata = copy.deepcopy(groups.posterior_data(constant._record))
    az.summary(idata), az.loo(idata), repr(idata)
    for group, name in (("prior", "p"), ("log_prior", "p"), ("prior_predictive", "history")):
        with pytest.raises(AssertionError, match="computed"):
            idata[group][name].to_numpy()


@pytest.mark.parametrize("group", ["posterior", "prior"])
def test_each_replicate_comes_from_its_own_draw(birds, constant, group):
    idata = constant.idata
    observed = idata.observed_data["history"]
    rows = observed["row"].to_numpy()
    assert observed.round().to_numpy().tolist() == [birds.ch[row].count("1") - 1 for row in rows]
    Phi, p = (idata[group][name].to_numpy().reshape(-1, 1) for name in ("Phi", "p"))
    expected = expected_encounters(birds, rows, Phi, p)
    errors = idata[f"{group}_predictive"]["history"].round().to_numpy().reshape(expected.shape) - expected
    assert np.abs(errors.mean(axis=0) / stats.sem(errors)).max() < 4.5
    # Were the draws out of order, the errors would fall as the expectation rose.
    assert abs(stats.pearsonr(errors.sum(axis=1), expected.sum(axis=1)).statistic) < 0.15


def test_loo_pit_is_uniform_and_the_plots_draw(constant):
    idata = constant.idata
    pit = az.loo_pit(idata, y="history") if OLD else az.loo_pit(idata)["history"].to_numpy()
    assert stats.kstest(pit, "uniform").pvalue > 0.01
    if OLD:
        assert len(az.plot_ppc(idata, num_pp_samples=5, mean=False).lines) >= 6
    else:
        assert az.plot_ppc_rootogram(idata).viz["figure"].item().axes
    plt.close("all")


def test_the_prior_and_its_density_are_those_that_were_stated(constant, yearly):
    idata = constant.idata
    assert stats.kstest(idata.prior["p"].to_numpy().ravel(), stats.beta(30, 30).cdf).pvalue > 0.01
    np.testing.assert_allclose(idata.log_prior["p"], stats.beta(30, 30).logpdf(idata.posterior["p"]))
    logit = idata.posterior["coef"][..., 0]
    np.testing.assert_allclose(idata.log_prior["Phi"], stats.norm.logpdf(logit / 1.5))
    sd = yearly.idata.posterior["sd_Phi_time"]
    np.testing.assert_allclose(yearly.idata.log_prior["sd_Phi_time"], stats.halfnorm.logpdf(sd))
    assert yearly.idata.prior["Phi"]["Phi_time"].to_numpy().tolist() == list(range(2011, 2018))


def test_power_scaling_finds_the_prior_that_conflicts(constant):
    def sensitivity(prior):
        if OLD:
            return az.psens(constant.idata, component="prior", component_var_names=[prior])["p"]
        return az.psense(constant.idata, group="prior", group_var_names=[prior])["p"]

    # The data put p near 0.7, and its prior near 0.5.
    assert sensitivity("p") > 0.05 > sensitivity("Phi")


def test_a_prior_sample_has_idata(constant):
    prior = constant.model.sample_prior(50, priors={"p": "Beta(30, 30)"})
    idata = pickle.loads(pickle.dumps(prior.idata))
    np.testing.assert_array_equal(idata.prior["p"][0], prior.values("p")[:, 0])
    assert idata.prior_predictive["history"].shape == (1, 50, *idata.observed_data["history"].shape)


def test_a_saved_posterior_has_the_priors_that_its_table_can_name(birds, constant, tmp_path):
    constant.save(tmp_path / "posterior.jaxtag")
    again = jt.load(tmp_path / "posterior.jaxtag").idata
    np.testing.assert_allclose(again.log_prior["p"], constant.idata.log_prior["p"])
    structure = constant._record.model.structure
    assert priors_in(Priors(structure, {"p": dist.Kumaraswamy(2.0, 2.0)}).table, structure) is None


def test_too_many_animals_are_given_as_counts(fish, monkeypatch):
    monkeypatch.setattr(groups, "_MOST_VALUES", 20_000)
    model = jt.Seber(fish)
    idata = model.sample_prior(100).idata
    np.testing.assert_array_equal(idata.observed_data["counts"], model.observed)
    assert idata.observed_data.indexes["cell"].is_unique
    assert (idata.prior_predictive["counts"].sum("cell") == fish.freq.sum()).all()


def test_replicates_have_new_latent_effects():
    data = jt.Histories(["11000", "01100", "00101"], [300, 300, 300], layout="LLLL")
    built = jt.Huggins(data, p="1 + (1 | animal)")._record
    coef = np.tile(built.internal([-1.0, 1.5]), (20, 1))
    drawn = LaterEncounters(built.structure, np.ones(3, dtype=bool)).replicated(coef, np.random.default_rng(0))
    p = expit(stats.norm(-1, 1.5).ppf(np.linspace(0, 1, 2001)[1::2]))
    chances = stats.binom.pmf(np.arange(1, 6)[:, None], 5, p).mean(axis=1)
    assert stats.chisquare(np.bincount(drawn.ravel()), drawn.size * chances / chances.sum()).pvalue > 0.01
