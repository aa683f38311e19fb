"""Which values are estimated, on a boundary or arbitrary, in studies with gaps and in extreme data."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from studies import blanked

import jaxtag as jt

RISE = stats.chi2.ppf(0.95, 1)


def first_row(fit, name):
    return fit.real(name, interval="wald")[["estimate", "se", "status"]].iloc[0].tolist()


def test_a_missed_occasion_confounds_only_the_entries_beside_it():
    turtles, missed = blanked(jt.example("turtles"), [3]), {"p": {"time == 4": 0}}
    fit = jt.POPAN(turtles, pent="time", by=[], fixed=missed).fit()
    assert first_row(fit, "Phi") == [pytest.approx(0.754, abs=1e-3), pytest.approx(0.022, abs=1e-3), "ok"]
    assert fit.k == len(fit.coef) - 1
    assert fit.real("N", interval="wald").query("status == 'confounded'")["time"].tolist() == [4]
    growth = jt.Pradel(turtles, f="time", fixed=missed).fit()
    assert first_row(growth, "Phi") == pytest.approx(first_row(fit, "Phi"), abs=5e-3)
    assert growth.real("f", interval="wald").query("status == 'confounded'")["time"].tolist() == [3, 4]


def test_values_on_a_ridge_that_a_boundary_opens_are_confounded(reference):
    data = jt.read(reference / "data" / "shelduck_pooled.csv", begin_time=1986)
    formulas = dict.fromkeys(["S", "p", "F", "FPrime"], "time") | {"r": "time * caught"}
    models = (
        jt.Burnham(data, emigration="markov", **formulas, fixed={"S": fixed})
        for fixed in ({}, {1990: 0.3}, {1990: 0.6})
    )
    free, low, high = (model.fit() for model in models)
    assert [low.n2ll, high.n2ll] == pytest.approx([free.n2ll] * 2, abs=1e-4)
    table, one, other = (fit.real("r", interval="wald") for fit in (free, low, high))
    moves = np.abs(one["estimate"] - other["estimate"]) > 1e-3
    assert moves[table["time"] == 1990].all() and set(table["status"][moves]) == {"confounded"}
    assert set(table["status"][table["time"] < 1989]) == {"ok"}


def failed_nests(gap):
    found = np.arange(1, 5)
    return pd.DataFrame({"FirstFound": found, "LastPresent": found, "LastChecked": found + gap, "Fate": 1})


@pytest.mark.parametrize(("gap", "formula"), [(3, "1"), (10, "1"), (10, "Time")])
def test_nests_that_all_fail_before_a_revisit_have_a_survival_of_0(gap, formula):
    fit = jt.NestSurvival(jt.read(failed_nests(gap)), S=formula).fit()
    table = fit.real("S", interval="wald" if formula == "Time" else None)
    assert fit.converged and set(table["status"]) == {"boundary"} and table["estimate"].max() < 1e-6
    if formula == "1":
        upper = optimize.brentq(lambda S: -8 * np.log1p(-(S**gap)) - RISE, 0.01, 0.99)
        assert [table["lcl"][0], table["ucl"][0]] == pytest.approx([0, upper], abs=1e-3)


def test_so_does_one_group_of_nests_and_any_animal_over_long_intervals():
    others = failed_nests(6).assign(LastPresent=[7, 8, 6, 5], Fate=[0, 0, 1, 1], site="b")
    nests = jt.read(pd.concat([failed_nests(6).assign(site="a"), others]))
    table = jt.NestSurvival(nests, S="site").fit().real("S", interval="wald")
    assert table["status"].tolist() == ["boundary", "ok"] and table["estimate"][0] < 1e-6
    # Nothing outlives the first interval, so the data say nothing of the second.
    data = jt.Histories(["100"], [20], intervals=[30, 30])
    table = jt.CJS(data, Phi="time", fixed={"p": 0.9}).fit().real("Phi", interval="wald")
    assert table["status"].tolist() == ["boundary", "confounded"] and table["estimate"][0] < 1e-6


@pytest.mark.parametrize("family", [jt.Closed, jt.Huggins])
def test_first_captures_by_time_with_their_own_recaptures_cannot_give_abundance(family):
    fit = family(jt.example("voles"), p="time", c="1", by=[]).fit()
    assert set(fit.real("p")["status"]) == set(fit.real("N")["status"]) == {"confounded"}
    assert first_row(fit, "c")[2] == "ok" and fit.k == len(fit.coef) - 1
