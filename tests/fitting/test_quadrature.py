"""Effects of animals and of small groups, against plain sums over a fine grid of the effect."""

import jax
import numpy as np
import oracle
import pytest
import unmarked_oracle
from scipy.special import expit, logsumexp
from studies import AWKWARD, releases

import jaxtag as jt

SCORES = np.linspace(-7, 7, 71)
WEIGHTS = np.exp(-(SCORES**2) / 2) / np.exp(-(SCORES**2) / 2).sum()
ANIMAL = "1 + (1 | animal)"


def cjs_chances(ch, Phi, p):
    """[scores] for values of p [scores]."""
    seen = np.array([each == "1" for each in ch])
    first, last = np.flatnonzero(seen)[[0, -1]]
    never = 1.0
    for _ in range(len(seen) - 1 - last):
        never = 1 - Phi + Phi * (1 - p) * never
    again = seen.sum() - 1
    return Phi ** (last - first) * p**again * (1 - p) ** (last - first - again) * never


def brood_logs(data, coef):
    """[broods, scores]"""
    logs = np.log([cjs_chances(ch, expit(coef[0]), expit(coef[1] + coef[2] * SCORES)) for ch in data.ch])
    brood = np.asarray(data.covariates["brood"])
    return np.array([data.freq[brood == each] @ logs[brood == each] for each in np.unique(brood)])


@pytest.fixture(scope="module")
def broods():
    return jt.CJS(jt.read(AWKWARD / "broods.csv"), p="1 + (1 | brood)").fit()


@pytest.fixture(scope="module")
def closed():
    """300 animals whose capture varies much, simulated one by one."""
    generator = np.random.default_rng(3)
    caught = generator.random((300, 6)) < expit(generator.normal(-0.7, 1.1, (300, 1)))
    histories, freq = np.unique(caught[caught.any(axis=1)].astype(int), axis=0, return_counts=True)
    return jt.Histories(["".join(map(str, each)) for each in histories], freq, layout="LLLL"), histories


def test_broods_of_two_get_the_values_of_fine_quadrature(broods):
    coef = broods.coef["estimate"].to_numpy()
    assert (broods.n2ll, coef[2], expit(coef[0])) == pytest.approx((606.69, 1.420, 0.777), abs=0.006)
    assert broods.n2ll == pytest.approx(-2 * logsumexp(brood_logs(broods.data, coef), 1, WEIGHTS).sum(), abs=1e-3)
    assert broods.k == 3 and not broods.warnings


def test_the_effect_of_a_group_is_its_mean_given_its_histories(broods):
    coef = broods.coef["estimate"].to_numpy()
    shares = np.exp(brood_logs(broods.data, coef)) * WEIGHTS
    effects = broods.effects.set_index("level").sort_index()["estimate"]
    np.testing.assert_allclose(effects, coef[2] * shares @ SCORES / shares.sum(axis=1), atol=1e-3)
    assert broods.predict("p", {"brood": ["b1"]})["estimate"][0] == pytest.approx(expit(coef[1] + effects["b1"]))


def test_the_models_log_likelihood_integrates_the_effects_out_and_has_a_gradient(broods):
    def exact(coef):
        return logsumexp(brood_logs(broods.data, coef), 1, WEIGHTS).sum()

    point = np.array([0.8, 0.1, 2.0])
    value, gradient = jax.value_and_grad(broods.model.log_likelihood)(point)
    assert broods.model.terms.equals(broods.coef[["parameter", "term"]])
    assert value == pytest.approx(exact(point), abs=2e-3)
    assert gradient == pytest.approx([(exact(point + h) - exact(point - h)) / 2e-4 for h in 1e-4 * np.eye(3)], abs=5e-3)


def test_a_row_is_as_many_animals_as_its_frequency_and_a_column_of_names_means_the_same(birds):
    merged = jt.CJS(birds, p=ANIMAL)
    ch = np.repeat(birds.ch, birds.freq.astype(int))
    named = jt.CJS(jt.Histories(ch, covariates={"bird": [f"b{each}" for each in range(len(ch))]}), p="1 + (1 | bird)")
    exact = birds.freq @ np.log([cjs_chances(each, expit(0.5), expit(0.9 * SCORES)) @ WEIGHTS for each in birds.ch])
    assert [each.log_likelihood([0.5, 0, 0.9]) for each in (merged, named)] == pytest.approx([exact] * 2, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("family", [jt.Huggins, jt.Closed])
def test_the_logit_normal_model_of_closed_captures(closed, family):
    data, histories = closed
    fit = family(data, p=ANIMAL).fit()
    coef, [N] = fit.coef["estimate"].to_numpy(), fit.real("N").itertuples()
    p, caught = expit(coef[0] + coef[-1] * SCORES), data.freq.sum()
    times = histories.sum(axis=1, keepdims=True)
    value, never = data.freq @ np.log(p**times * (1 - p) ** (6 - times) @ WEIGHTS), (1 - p) ** 6 @ WEIGHTS
    if family is jt.Huggins:
        value, estimate = value - caught * np.log(1 - never), caught / (1 - never)
    else:
        value, estimate = value + unmarked_oracle.binomial(caught, np.exp(coef[1]), never), caught + np.exp(coef[1])
    assert (fit.n2ll, N.estimate) == pytest.approx((-2 * value, estimate), abs=0.01)
    assert N.lcl < 300 < N.ucl and family(data).fit().real("N")["ucl"][0] < 300


def test_an_open_populations_size_is_averaged_over_its_animals():
    model = jt.POPAN(jt.example("birds"), by=[], Phi=ANIMAL)
    coef = np.array([0.8, -0.2, -1.5, 5.0, 1.3])
    real = model._record.real_values("N").values(
        model._record.structure.from_user[:, model._record.stated_order] @ coef
    )
    entries = np.exp(coef[2] * (np.arange(len(real)) > 0))
    entries *= (model.data.freq.sum() + np.exp(coef[3])) / entries.sum()
    lasting = [expit(coef[0] + coef[4] * SCORES) ** age @ WEIGHTS for age in range(len(real))]
    np.testing.assert_allclose(real, np.convolve(entries, lasting)[: len(real)], rtol=1e-6)


def test_another_family_with_correlated_effects_of_each_animal():
    values = {"S": 0.7, "p": 0.5, "r": 0.3, "R": 0.3, "RPrime": 0.2, "F": 0.8, "FPrime": 0.3}
    data = jt.Barker(releases(3, 4, paired=True)).simulate(values, seed=1)[0]
    tied = dict.fromkeys(("S", "p"), "(1 | a | animal)")
    model = jt.Barker(data, **tied, fixed={name: each for name, each in values.items() if name not in tied})
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)

    def chance(history, _):
        def at(one, other):
            own = {"S": expit(0.6 + 0.7 * one), "p": expit(-0.1 + 0.5 * (-0.6 * one + 0.8 * other))}
            return oracle.barker(history, lambda name, *_: (values | own)[name])

        return weights @ [[at(one, other) for other in nodes] for one in nodes] @ weights / weights.sum() ** 2

    assert model.terms["term"].tolist()[2:] == ["sd(1 | animal)", "sd(1 | animal)", "cor(S, p | animal)"]
    exact = oracle.log_likelihood(data, chance)
    assert model.log_likelihood([0.6, -0.1, 0.7, 0.5, -0.6]) == pytest.approx(exact, abs=1e-4)


def test_simulated_animals_and_the_expected_counts_have_the_averaged_chances():
    model = jt.CJS(releases(4, 200_000, cohorts=[0]), p=ANIMAL)
    data = model.simulate({"Phi": 0.8, "p": {"Intercept": -0.3, "sd(1 | animal)": 1.5}}, seed=1)[0]
    expected = 200_000 * np.array([cjs_chances(ch, 0.8, expit(1.5 * SCORES - 0.3)) @ WEIGHTS for ch in data.ch])
    assert len(data) == 8 and np.abs((data.freq - expected) / np.sqrt(expected)).max() < 3.5
    # Those that are caught again are the bold, so a second release expects more than a first.
    fit = jt.CJS(jt.Histories(data.ch, expected / 100, layout="LLLL"), p=ANIMAL).fit()
    assert np.nanmax(np.abs(fit.residuals().to_numpy())) < 0.05
    row, p = list(data.ch).index("1000"), expit(1.5 * SCORES - 0.3)
    alive = (0.8 * (1 - p)) ** 3 @ WEIGHTS / (cjs_chances("1000", 0.8, p) @ WEIGHTS)
    assert fit.states().query(f"row == {row} and time == 4")["alive"].item() == pytest.approx(alive, abs=1e-3)


def test_simulated_closed_captures_keep_the_population_and_miss_the_shy(closed):
    model = jt.Closed(closed[0], p=ANIMAL)
    batch = model.simulate({"p": {"Intercept": -1, "sd(1 | animal)": 1.5}, "f0": 1e5}, seed=2)
    [data], p = batch, expit(1.5 * SCORES - 1)
    times = np.array([[ch.count("1")] for ch in data.ch])
    expected = (1e5 + closed[0].freq.sum()) * (p**times * (1 - p) ** (6 - times) @ WEIGHTS)
    assert len(data) == 63 and np.abs((data.freq - expected) / np.sqrt(expected)).max() < 4


def test_a_simulated_brood_shares_one_effect():
    pairs = releases(2, 2, groups={"brood": [f"b{each}" for each in range(1500)]})
    model = jt.CJS(pairs, p="1 + (1 | brood)", fixed={"Phi": 1})
    [data] = model.simulate({"p": {"sd(1 | brood)": 2.0}}, seed=1)
    both = np.sum((np.asarray(data.ch) == "11") & (data.freq == 2)) / 1500
    assert both == pytest.approx(expit(2 * SCORES) ** 2 @ WEIGHTS, abs=0.035)


def test_batches_tests_of_fit_profiles_and_saving_accept_random_terms(broods, tmp_path):
    batch = broods.simulate(3, seed=1)
    fits, alone = broods.model.fit_batch(batch), jt.CJS(batch[1], p="1 + (1 | brood)").fit()
    assert fits.n2ll[1] == pytest.approx(alone.n2ll, abs=0.01) and fits.terms.equals(alone.coef[["parameter", "term"]])
    np.testing.assert_allclose([fits.coef[1], fits.se[1]], alone.coef[["estimate", "se"]].T, atol=5e-3)
    assert fits.summary()["truth"].iloc[-1] == pytest.approx(1.420, abs=1e-3)
    goodness = broods.gof(9)
    assert goodness.basis == "m-array" and 0 < goodness.p_value <= 1 and not broods.diagnose(9).found
    limit = broods.profile("Phi")["lcl"][0]
    held = jt.CJS(broods.data, p="1 + (1 | brood)", fixed={"Phi": limit}).fit()
    assert held.n2ll - broods.n2ll == pytest.approx(3.8415, abs=0.03)
    broods.save(tmp_path / "broods.jaxtag")
    np.testing.assert_allclose(jt.load(tmp_path / "broods.jaxtag").effects["se"], broods.effects["se"], atol=1e-3)


@pytest.mark.slow
def test_laplaces_method_on_a_second_grouping_of_few_animals_gets_a_warning(broods):
    covariates = broods.data.covariates.assign(nest=[f"n{each % 8}" for each in range(len(broods.data))])
    data = jt.Histories(broods.data.ch, broods.data.freq, covariates)
    fit = jt.CJS(data, Phi="1 + (1 | nest)", p="1 + (1 | brood)").fit()
    assert fit.n2ll <= broods.n2ll + 0.01 and fit.k == 4
    assert any("(1 | nest) of Phi is integrated by the Laplace" in each for each in fit.warnings)


@pytest.mark.slow
def test_the_posterior_matches_a_grid_and_keeps_the_broods_out_of_its_tables(broods, tmp_path):
    model = jt.CJS(broods.data, p="1 + (1 | brood)", fixed={"Phi": 0.777})
    posterior = model.sample(draws=1000, warmup=300, chains=2)
    means, deviations = np.meshgrid(np.linspace(-1.8, 0.8, 14), np.linspace(0.1, 3.1, 16))
    points = np.column_stack([np.full(means.size, np.log(0.777 / 0.223)), means.ravel(), deviations.ravel()])
    logs = [logsumexp(brood_logs(broods.data, each), 1, WEIGHTS).sum() for each in points]
    density = np.exp(logs - np.max(logs) - (points[:, 1] / 1.5) ** 2 / 2 - points[:, 2] ** 2 / 2)
    np.testing.assert_allclose(posterior.coef["estimate"], density @ points[:, 1:] / density.sum(), atol=0.04)
    assert "b1" not in str(posterior) and "effects" not in posterior.idata.posterior and not posterior.warnings
    assert np.corrcoef(posterior.effects["estimate"], broods.effects["estimate"])[0, 1] > 0.999
    assert np.diff(posterior.predict("p", {"brood": ["b1", "b0"]})["estimate"]) > 0.2
    assert posterior.loo().n == 140 and 1 < posterior.loo().p_loo < 4
    posterior.save(tmp_path / "broods.jaxtag")
    np.testing.assert_allclose(jt.load(tmp_path / "broods.jaxtag").effects["se"], posterior.effects["se"])


def test_the_terms_are_the_levels_up_to_200_and_their_deviation_beyond():
    def terms(sites):
        data = releases(3, 10, groups={"site": [f"s{number}" for number in range(sites)]})
        return jt.CJS(data, Phi="1 + (1 | site)").terms["term"].tolist()

    assert len(terms(200)) == 202
    assert terms(201) == ["Intercept", "Intercept", "sd(1 | site)"]
