"""Which limits a table gets unasked. The limits of the simulated files are from independent likelihoods."""

import itertools
import json
import sys
import time
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from studies import AWKWARD as FOLDER

import jaxtag as jt
from jaxtag.fitting.intervals import choice, profile
from jaxtag.fitting.intervals.tail_areas import MULTIPLES, averaged_limit

RISE = stats.chi2.ppf(0.95, 1)


def limits(table, row=0):
    return pytest.approx(table.iloc[row][["lcl", "ucl"]].tolist(), abs=1e-3)


@pytest.fixture(scope="module")
def rates():
    return jt.InstantaneousRates(jt.read(FOLDER / "ir_boundary.csv"), F="time").fit()


@pytest.fixture(scope="module")
def seber():
    return jt.Seber(jt.read(FOLDER / "seber_boundary.csv"), S="time", r="time").fit()


@pytest.fixture(scope="module")
def ranking():
    return jt.select(jt.InstantaneousRates, jt.read(FOLDER / "ir_average.csv"), F=["time", "Time", "1"])


def test_a_value_that_trades_off_against_a_boundary_is_profiled(rates):
    default, wald = rates.real("M"), rates.real("M", interval="wald")
    assert (limits(default), limits(wald)) == ([0, 0.445], [0.347, 0.448])
    assert list(default) == ["estimate", "se", "lcl", "ucl", "status", "interval"]
    assert (default["interval"][0], wald["interval"][0]) == ("profile", "wald")
    pd.testing.assert_frame_equal(default[["estimate", "se", "status"]], wald[["estimate", "se", "status"]])
    assert default["status"][0] == "ok"


def test_a_value_on_a_boundary_has_limits_and_one_that_the_design_confounds_has_none(seber):
    assert limits(seber.real("S"), 3) == [0.440, 0.953]
    assert limits(seber.predict("S", {"time": [2001, 2004, 2004]}), 2) == [0.440, 0.953]
    r = seber.real("r").set_index("time")
    assert r.loc[2004, ["status", "ucl"]].tolist() == ["boundary", 1] and np.isnan(r["se"][2004])
    held = jt.Seber(seber.data, S="time", r="time", fixed={"r": {"time == 2004": r["lcl"][2004]}}).fit()
    assert held.n2ll - seber.n2ll == pytest.approx(RISE, abs=2e-3)
    assert r["status"][2006] == "confounded" and r.loc[2006, ["lcl", "ucl"]].isna().all()


def test_a_value_near_a_boundary_is_profiled_and_one_far_from_any_is_not():
    fit = jt.Burnham(jt.read(FOLDER / "burnham_fidelity.csv")).fit()
    assert (limits(fit.real("F")), limits(fit.real("F", interval="wald"))) == ([0.667, 0.956], [0.619, 0.916])
    pd.testing.assert_frame_equal(fit.real("p"), fit.real("p", interval="wald"))
    assert fit.real("p", interval="profile")["interval"][0] == "profile"
    with pytest.raises(jt.JaxtagError, match="interval"):
        fit.real("p", interval="bootstrap")


def test_fitting_and_ranking_profile_nothing_and_nor_does_printing_plentiful_data(birds, seber, monkeypatch):
    monkeypatch.delattr(profile.Profiler, "limits")
    assert "On a boundary: r" in str(jt.select(jt.Seber, seber.data, S=["time"], r=["time"]))
    assert "wald" in str(jt.CJS(birds).fit())


def test_printing_a_small_fit_needs_no_program_but_the_fits_own(seber, compilations):
    # No other test has this link, so nothing has been compiled for it. Profile limits do not depend on the link.
    fit = jt.Seber(seber.data, S="time", r="time", links={"S": "probit"}).fit()
    assert compilations
    compilations.clear()
    text = str(fit)
    assert not compilations
    assert "0.4403  0.9535" in text and "0.2110   0.3938" in text and "too small" in text


def test_one_table_or_all_give_the_same_limits(seber, tmp_path):
    seber.model.fit().write(tmp_path / "fit.json")
    together = pd.DataFrame(json.loads((tmp_path / "fit.json").read_text("utf-8"))["real"]["S"])
    alone = seber.model.fit().real("S")
    np.testing.assert_allclose(together[["lcl", "ucl"]].astype(float), alone[["lcl", "ucl"]], atol=1e-4)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_long_work_shows_its_progress_on_a_terminal(seber, monkeypatch, capsys, is_terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    # Ten seconds pass between any two looks at the clock.
    monkeypatch.setattr(time, "monotonic", partial(next, itertools.count(step=10)))
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    seber.with_c_hat(1).real("r")
    shown = capsys.readouterr()
    assert ("Profiling intervals" in shown.err) == is_terminal and not shown.out


def test_a_function_of_the_values_follows(rates, seber):
    assert limits(rates.derive(lambda M: 10 * M).assign(ucl=lambda table: table["ucl"] / 10)) == [0, 0.445]
    # NumPy's functions cannot be traced, and a falling function swaps the limits.
    [lifetime] = seber.derive(lambda S: -np.log(np.asarray(S)[3])).itertuples()
    assert lifetime.interval == "profile" and np.exp([-lifetime.ucl, -lifetime.lcl]) == pytest.approx(
        [0.440, 0.953], abs=1e-3
    )
    assert seber.derive(lambda r: r[3])[["status", "interval"]].iloc[0].tolist() == ["boundary", "profile"]


def test_an_average_does_not_rest_quietly_on_a_boundary_fit(ranking):
    with pytest.warns(jt.JaxtagWarning, match="standard error is too small"):
        average = ranking.average("M")
    assert limits(average) == [0.066, 0.381] and average["interval"][0] == "profile"
    assert limits(ranking.average("M", interval="wald")) == [0.312, 0.383]
    assert any("On a boundary: reporting" in text and "100% of the weight" in text for text in ranking.warnings)


def test_averaged_tails_are_those_of_a_mixture():
    means, errors, weights, quantile = np.array([0, 1.5, -1]), np.array([1, 0.6, 2]), np.array([0.5, 0.3, 0.2]), 1.96
    outwards = means[:, None] + errors[:, None] * quantile * np.append(0, MULTIPLES)
    limit = optimize.brentq(lambda x: weights @ stats.norm.sf(x, means, errors) - special.ndtr(-quantile), 0, 9)
    assert averaged_limit(outwards, weights, quantile) == pytest.approx(limit)


def test_a_selection_takes_a_c_hat(ranking):
    adjusted = ranking.with_c_hat(2)
    assert (adjusted.criterion, adjusted.best.c_hat, adjusted.with_c_hat(1).criterion) == ("qaicc", 2, "aicc")
    pd.testing.assert_frame_equal(adjusted.table, jt.Selection(ranking.fits, c_hat=2).table)
    assert adjusted.best.real("M")["ucl"][0] > ranking.best.real("M")["ucl"][0] + 0.01


def test_plots_reports_exports_and_saved_fits_have_the_same_limits(seber, tmp_path):
    for name in ("fit.json", "fit.csv"):
        seber.write(tmp_path / name)
    seber.save(tmp_path / "fit.jaxtag")
    seber.report(tmp_path / "fit.html", n=0)
    exported = pd.DataFrame(json.loads((tmp_path / "fit.json").read_text("utf-8"))["real"]["S"])
    for table in (exported, pd.read_csv(tmp_path / "fit.csv"), jt.load(tmp_path / "fit.jaxtag").real("S")):
        assert (limits(table, 3), table["interval"][3]) == ([0.440, 0.953], "profile")
    assert "0.4403" in (tmp_path / "fit.html").read_text("utf-8")
    bars = seber.plot("S").axes[0].collections[0].get_segments()
    assert bars[3][:, 1] == pytest.approx([0.440, 0.953], abs=1e-3)


@pytest.mark.parametrize("limit", ["MAX_PROFILES", "MAX_PROFILE_WORK"])
def test_limits_that_were_not_profiled_are_marked(seber, monkeypatch, limit):
    monkeypatch.setattr(choice, limit, 2)
    with pytest.warns(jt.JaxtagWarning, match="too many such values"):
        assert seber.with_c_hat(1).real("S")["interval"][3] == "wald (doubtful)"


@pytest.mark.parametrize("link", ["identity", pytest.param("sin", marks=pytest.mark.slow)])
def test_profile_limits_do_not_depend_on_the_link(link):
    data = jt.Study(jt.CJS, [30] * 5, {"Phi": 0.9, "p": 0.5}).simulate(4, seed=2)[3]
    logit, other = (jt.CJS(data, Phi="time", links={"Phi": each}).fit().profile("Phi") for each in ("logit", link))
    assert "boundary" in set(other["status"]) and set(other["interval"]) == {"profile"}
    np.testing.assert_allclose(other[["lcl", "ucl"]], logit[["lcl", "ucl"]], atol=1e-4, equal_nan=False)
