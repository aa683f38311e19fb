"""Values that are fixed by time, by a column or by a formula without coefficients."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxtag as jt

BY_TIME = {2012: 0.7, 2013: 0.8, 2015: 0.6, 2016: 0.75, 2017: 0.7, 2018: 0.8}
LISTED = [BY_TIME.get(time) for time in range(2012, 2019)]
OCCASIONS = {"time": list(BY_TIME), "efficiency": list(BY_TIME.values())}


def test_a_formula_with_only_an_offset_fixes_its_values(birds):
    fit = jt.CJS(birds, p="0 + offset(0 * Time + 1)").fit()
    assert (fit.n2ll, fit.k, fit.converged) == (pytest.approx(1703.027, abs=1e-3), 1, True)
    assert fit.n2ll == pytest.approx(jt.CJS(birds, fixed={"p": expit(1)}).fit().n2ll)
    assert fit.real("p")[["estimate", "status"]].iloc[0].tolist() == [pytest.approx(expit(1)), "fixed"]
    trend = jt.CJS(birds, p="0 + offset(Time / 4)").fit()
    assert trend.real("p")["estimate"].tolist() == pytest.approx(expit(np.arange(7) / 4))
    assert trend.predict("p", {"time": 2020})["estimate"][0] == pytest.approx(expit(2))


def test_offsets_alone_serve_shares_and_rates(fish):
    model = jt.POPAN(jt.example("turtles"), pent="0 + offset(0 * Time - 1)", by=[])
    share = np.exp(-1) / (1 + 6 * np.exp(-1))
    assert model.fit().real("pent")["estimate"].tolist() == pytest.approx([share] * 6)
    offset = jt.InstantaneousRates(fish, F="time", M="0 + offset(0 * Time + log(0.2))")
    fixed = jt.InstantaneousRates(fish, F="time", fixed={"M": 0.2})
    coef = np.full(len(fixed.terms), -0.2)
    assert offset.log_likelihood(coef) == pytest.approx(float(fixed.log_likelihood(coef)))


@pytest.mark.parametrize(
    "given", [LISTED, np.array(LISTED, dtype=float), pd.Series(LISTED), BY_TIME, pd.Series(BY_TIME), "efficiency"]
)
def test_values_by_time_are_those_conditions(birds, given, tmp_path):
    conditions = {f"time == {time}": value for time, value in BY_TIME.items()}
    fit = jt.CJS(birds, fixed={"p": given}, occasions=OCCASIONS).fit()
    assert (fit.n2ll, fit.k) == (pytest.approx(jt.CJS(birds, fixed={"p": conditions}).fit().n2ll), 2)
    fit.save(tmp_path / "fit.jaxtag")
    table = jt.load(tmp_path / "fit.jaxtag").predict("p", {"time": [2013, 2014]})
    assert (table["estimate"][0], table["status"].tolist()) == (0.8, ["fixed", "ok"])


def test_a_column_of_the_data_fixes_each_animals_value():
    histories, p = np.array([[1, 1, 0], [1, 0, 1], [0, 1, 1]]), np.array([0.3, 0.5, 0.9])
    model = jt.CJS(jt.Histories(histories, covariates={"known": p}), fixed={"p": "known"})
    assert model.log_likelihood([0.0]) == pytest.approx(float(jt.likelihoods.cjs(0.5, p[:, None], histories)))
    assert model.name == "Phi(1) p=known"


def test_lists_follow_the_times_of_each_family():
    frogs, turtles = jt.example("frogs"), jt.example("turtles")
    nights = [0.3] + [None] * (frogs.codes.shape[1] - 1)
    assert "0.3 if session == " in jt.RobustDesign(frogs, fixed={"p": nights}).name
    assert "0 if time == 7" in jt.POPAN(turtles, fixed={"pent": [None] * 5 + [0]}).name
    data = jt.Histories(["AA0", "A0A", "0AA"], [9, 4, 7])
    model = jt.Multistate(data, strata="AB", fixed={"p": [0.4, 0.6]})
    assert {"0.4", "0.6", "0"} == {rule.split(" if ")[0] for rule in model.name.split(") Psi")[0].split("; ")[1:]}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"p": [0.5] * 8}}, "p has 7 times .*2012.* lists 8 values"),
        ({"fixed": {"p": [1.5] * 7}}, "from 0 to 1"),
        ({"fixed": {"p": "0.5"}}, "cannot be fixed at '0.5'"),
        ({"fixed": {"p": {2011: 0.5}}}, "never holds"),
        ({"fixed": {"p": "eficiency"}, "occasions": OCCASIONS}, "no variable 'eficiency'"),
        ({"fixed": {"p": "sex"}}, "column 'sex', which holds"),
        ({"fixed": {"p": "x"}, "occasions": {"time": [1, 2], "x": [0.5, 0.5]}}, "no value for any of its times"),
        ({"p": "0 + offset(Time)", "links": {"p": "identity"}}, "impossible value 2"),
    ],
)
def test_mistakes_are_refused(birds, options, message):
    with pytest.raises(jt.JaxtagError, match=message):
        jt.CJS(birds, **options)
