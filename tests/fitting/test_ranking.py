import numpy as np
import pytest
from scipy import stats
from studies import example, releases

import jaxtag as jt

FORMULAS = {"Phi": ["1", "time", "sex"], "p": ["1", "sex"]}


@pytest.fixture(scope="module")
def birds():
    return example("birds.inp")


@pytest.fixture(scope="module")
def ranking(birds):
    return jt.select(jt.CJS, birds, **FORMULAS)


def test_the_table_is_that_of_single_fits(birds, ranking):
    table = ranking.table
    assert list(table.columns) == ["Phi", "p", "k", "n2ll", "aicc", "delta", "weight", "converged"]
    singles = [jt.CJS(birds, Phi=row.Phi, p=row.p).fit() for row in table.itertuples()]
    aicc = np.array([fit.n2ll + 2 * fit.k * fit.n_eff / (fit.n_eff - fit.k - 1) for fit in singles])
    assert len(table) == 6 and (np.diff(aicc) > 0).all()
    np.testing.assert_allclose(table["delta"], aicc - aicc[0], atol=1e-6)
    np.testing.assert_allclose(
        table["weight"], np.exp(-(aicc - aicc[0]) / 2) / np.exp(-(aicc - aicc[0]) / 2).sum(), atol=1e-7
    )
    np.testing.assert_allclose(ranking[3].coef["se"], singles[3].coef["se"], rtol=1e-5)


def test_c_hat_gives_qaicc_and_wider_errors(ranking):
    adjusted = jt.Selection(ranking, c_hat=4)
    row, fit = adjusted.table.iloc[0], adjusted.best
    assert row["qaicc"] == pytest.approx(fit.n2ll / 4 + 2 * fit.k * fit.n_eff / (fit.n_eff - fit.k - 1))
    np.testing.assert_allclose(fit.coef["se"], 2 * fit.with_c_hat(1).coef["se"])
    assert jt.Selection(ranking, "aic").table["aic"][0] == min(fit.n2ll + 2 * fit.k for fit in ranking)


def test_summed_weights(ranking):
    table, weights = ranking.table, ranking.importance().set_index(["parameter", "term"])
    assert weights.loc[("Phi", "time")].tolist() == pytest.approx([table["weight"][table["Phi"] == "time"].sum(), 2])
    assert weights.loc[("p", "sex")].tolist() == pytest.approx([table["weight"][table["p"] == "sex"].sum(), 3])


def test_model_averaging_adds_the_spread_between_models(ranking):
    at, weights = {"time": 2, "sex": "Male"}, ranking.table["weight"].to_numpy()
    estimates, errors = np.array([fit.predict("Phi", at)[["estimate", "se"]].iloc[0] for fit in ranking]).T
    mean = weights @ estimates
    expected = mean, np.sqrt(weights @ (errors**2 + (estimates - mean) ** 2))
    assert tuple(ranking.average("Phi", at)[["estimate", "se"]].iloc[0]) == pytest.approx(expected)
    everywhere = ranking.average("Phi").set_index(["time", "sex"])
    assert len(everywhere) == 14 and everywhere.loc[(2, "Male"), "se"] == pytest.approx(expected[1])


def test_likelihood_ratio(birds):
    constant, by_time, by_sex = (jt.CJS(birds, Phi=formula).fit() for formula in ("1", "time", "sex"))
    statistic = constant.n2ll - by_time.n2ll
    assert jt.likelihood_ratio_test(by_time, constant) == pytest.approx((statistic, 6, stats.chi2.sf(statistic, 6)))
    with pytest.raises(jt.JaxtagError, match="neither is a special case"):
        jt.likelihood_ratio_test(by_sex, jt.CJS(birds, p="sex").fit())


def test_one_failed_model_does_not_lose_the_others(birds):
    with pytest.warns(jt.JaxtagWarning, match=r"Phi\(mass\) could not be fitted"):
        table = jt.select(jt.CJS, birds, Phi=["mass", "1", "time"]).table
    assert table["Phi"].tolist()[-1] == "mass" and "no variable 'mass'" in table["error"].iloc[-1]
    assert table["converged"].tolist() == [True, True, False] and table["weight"].sum() == pytest.approx(1)
    with pytest.raises(jt.JaxtagError, match="no variable 'mass'"):
        jt.select(jt.CJS, birds, Phi=["mass"])


def test_fits_of_different_data_refuse_to_be_ranked(birds, ranking):
    other = jt.CJS(jt.Histories(birds.ch[1:], birds.freq[1:])).fit()
    for compare in (lambda *fits: jt.Selection(fits), jt.likelihood_ratio_test):
        with pytest.raises(jt.JaxtagError, match="different data"):
            compare(ranking.best, other)


def test_families_can_be_ranked_together():
    fish = example("fish.csv")
    table = jt.Selection(
        [jt.Seber(fish).fit(), jt.InstantaneousRates(fish, F="time", fixed={"reporting": 0.4}).fit()]
    ).table
    assert table["model"].str.split().str[0].tolist() == ["InstantaneousRates", "Seber"]


def test_a_model_set_compiles_once(compilations):
    # No other test has this many occasions, so the program cannot be there already.
    data = jt.CJS(releases(23, 10)).simulate({"Phi": 0.7, "p": 0.5}, seed=1)[0]
    compilations.clear()
    jt.select(jt.CJS, data, Phi=["1", "Time", "Age", "Cohort"], p=["1", "Time", "poly(Time, 2)"])
    assert len(compilations) == 1


def test_a_set_that_is_too_large_is_refused_at_once(birds):
    trends = [f"I(Time > {each})" for each in range(200)]
    with pytest.raises(jt.JaxtagError, match="40,000 models"):
        jt.select(jt.CJS, birds, Phi=trends, p=trends)


def test_the_progress_bar_goes_to_standard_error(birds, capsys):
    jt.select(jt.CJS, birds, **FORMULAS, progress=True)
    shown = capsys.readouterr()
    assert "6/6" in shown.err and not shown.out
