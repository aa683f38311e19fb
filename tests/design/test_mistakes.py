"""Calls that would otherwise give a quiet wrong number."""

import warnings

import numpy as np
import pytest
from studies import example

import jaxtag as jt


@pytest.fixture(scope="module")
def birds():
    return example("birds.inp", begin_time=2011)


@pytest.fixture(scope="module")
def weighed(birds):
    """One row for each bird, with a mass, and a weight on each occasion that is known from its release on."""
    table = birds.to_frame()
    table = table.loc[table.index.repeat(table.pop("freq").astype(int))].reset_index(drop=True)
    generator, first = np.random.default_rng(0), table["ch"].str.index("1")
    weights = {
        f"w{2011 + step}": np.where(first <= step, generator.normal(20, 2, len(table)), np.nan) for step in range(7)
    }
    return table.assign(mass=generator.normal(20, 3, len(table)).round(1), **weights)


@pytest.mark.parametrize("formula", ["bins(Time, 2014)", "I(Time > 2013)", "time + Time"])
def test_a_term_without_effect_is_named(birds, formula):
    [warning] = jt.CJS(birds, Phi=formula).fit().warnings
    assert "has no effect" in warning and "Time counts from 0" in warning
    with pytest.warns(jt.JaxtagWarning, match="has no effect"):
        jt.select(jt.CJS, birds, Phi=["1", formula])
    assert not jt.CJS(birds, Phi="bins(time, 2014)").fit().warnings


def test_a_trend_is_predicted_by_label_and_warns_of_a_year_given_as_a_count(birds):
    fit = jt.CJS(birds, Phi="Time").fit()
    assert fit.predict("Phi", {"time": 2020})["estimate"][0] == fit.predict("Phi", {"Time": 9})["estimate"][0]
    with pytest.warns(jt.JaxtagWarning, match="Time counts from 0"):
        fit.predict("Phi", {"Time": 2012})


@pytest.mark.parametrize(
    ("formula", "condition", "newdata"),
    [
        ("Time", "time == 2014", {"Time": [2, 3]}),
        ("Age", "age >= 3", {"Age": [2, 3]}),
        ("Cohort", "cohort == 2014", {"Cohort": [2, 3]}),
        ("time", "Time == 3", {"time": ["2013", "2014"]}),
    ],
)
def test_a_prediction_keeps_a_value_that_is_fixed_by_a_twin_variable(birds, formula, condition, newdata):
    fit = jt.CJS(birds, Phi=formula, fixed={"Phi": {condition: 0.1}}).fit()
    both = fit.predict("Phi", newdata)
    assert list(both["status"]) == ["ok", "fixed"] and both["estimate"][1] == 0.1
    first = fit.predict("Phi", {name: values[:1] for name, values in newdata.items()})
    assert first["estimate"][0] == pytest.approx(both["estimate"][0])


def test_the_mean_of_a_varying_covariate_ignores_the_cells_that_are_not_used(weighed):
    used = np.nanmean(weighed.filter(like="w20"))
    for table in (weighed, weighed.fillna(dict.fromkeys(weighed.filter(like="w20"), 0)).assign(w2018=1000.0)):
        assert jt.CJS(jt.read(table, begin_time=2011), Phi="w").rows("Phi")["w"][0] == pytest.approx(used)


@pytest.mark.parametrize("formula", ["1", "mass"])
def test_a_condition_on_a_measurement_shows_the_free_and_the_fixed_value_once(weighed, formula):
    fit = jt.CJS(jt.read(weighed), Phi=formula, fixed={"Phi": {"mass > 19": 0.7}}).fit()
    assert list(fit.real("Phi")["status"]) == ["ok", "fixed"]


@pytest.mark.parametrize(
    ("reduced", "nested"), [({"p": "sex"}, False), ({"Phi": "mass"}, False), ({"Phi": "Time"}, True), ({}, True)]
)
def test_a_likelihood_ratio_test_warns_of_models_that_are_not_nested(weighed, reduced, nested):
    data = jt.read(weighed)
    fits = jt.CJS(data, Phi="time * sex").fit(), jt.CJS(data, **reduced).fit()
    with warnings.catch_warnings(record=True, action="always") as caught:
        jt.likelihood_ratio_test(*fits)
    assert ["does not contain" in str(each.message) for each in caught] == [True] * (not nested)


def test_python_habits_get_their_own_remedies(birds):
    for options, remedy in [({"Phi": 1}, '"1" in quotes'), ({"link": "sin"}, "links"), ({"c_hat": 2}, "option of fit")]:
        with pytest.raises(jt.JaxtagError, match=remedy):
            jt.CJS(birds, **options)
    with pytest.raises(jt.JaxtagError, match="Did you mean 'Phi'"):
        jt.CJS(birds).fit().derive(lambda phi: phi.prod())


@pytest.mark.parametrize(
    ("family", "name", "right"),
    [(jt.CJS, "seals.csv", "MarkLoss"), (jt.CJS, "ducks.csv", "Multistate"), (jt.Burnham, "geese.csv", "Barker")],
)
def test_the_wrong_family_is_told_the_right_one(family, name, right):
    with pytest.raises(jt.JaxtagError, match=right) as refusal:
        family(example(name))
    assert str(refusal.value).count(name) == 1


@pytest.fixture(scope="module")
def long_study():
    """Thirty years of recoveries that fall off by 30% a year, so that the last dozen years have none."""
    lag = np.arange(30) - np.arange(3)[:, None]
    return jt.Recoveries(np.round(60 * 0.7 ** np.abs(lag)) * (lag >= 0), [1000] * 3)


@pytest.mark.slow
def test_seber_finds_the_optimum_at_which_animals_outlive_the_study(long_study):
    fit = jt.Seber(long_study, S="age", fixed={"r": 0.3}).fit()
    cells = np.append(long_study.recovered[0], 1000 - long_study.recovered[0].sum())
    saturated = -6 * cells[cells > 0] @ np.log(cells[cells > 0] / 1000)
    assert fit.n2ll == pytest.approx(saturated, abs=1e-3)
    assert fit.real("S")["estimate"][0] == pytest.approx(1 - 0.06 / 0.3, abs=1e-5)


def test_reporting_is_confounded_with_survival_by_age_however_long_the_study(long_study):
    fit = jt.Seber(long_study, S="age").fit()
    assert fit.k == 30 and fit.real("r")["status"][0] == "confounded" and fit.profile("r")["ucl"][0] == 1


def test_each_data_set_of_a_batch_is_confounded_by_its_own_gaps():
    whole = np.array(
        [[70, 40, 22, 12, 7], [0, 65, 38, 20, 11], [0, 0, 60, 33, 19], [0, 0, 0, 58, 30], [0, 0, 0, 0, 61]]
    )
    releases = [np.array(each) for each in ([1, 0, 1, 1, 1], [1, 1, 1, 1, 1], [1, 1, 1, 0, 1])]
    data_sets = [jt.Recoveries(whole * each[:, None], 1000 * each) for each in releases]
    together = jt.Brownie(data_sets[0], S="time", f="time").fit_batch(data_sets).real("S")
    for index, data in enumerate(data_sets):
        alone, own = jt.Brownie(data, S="time", f="time").fit().real("S"), together[together["replicate"] == index]
        assert list(own["status"]) == list(alone["status"])
        np.testing.assert_allclose(own["se"], alone["se"], rtol=1e-4)
