"""The contingency tests for strata, and the diagnosis of memory."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from diagnostics.violations import movements
from scipy import optimize, special, stats

import jaxtag as jt
from jaxtag.cli import main
from jaxtag.diagnostics.contingency.mixtures import mixture_test

pytestmark = pytest.mark.filterwarnings("ignore:.*come from sparse tables")
BY_STRATUM = {"S": "stratum", "p": "stratum", "Psi": "stratum:tostratum"}


def study(violation=None, seed=1, **sizes):
    return movements(violation, np.random.default_rng(seed), **sizes)


def by_test(data, **options):
    return jt.contingency_tests(data, **options).set_index("test")


def test_the_geese_agree_with_u_care(reference):
    table = by_test(jt.read(reference / "data" / "geese.inp"))
    assert table["df"].to_dict() == {"3G.SR": 12, "3G.SM": 119, "WBWA": 20, "M.ITEC": 27, "M.LTEC": 19, "total": 197}
    np.testing.assert_allclose(table["statistic"].iloc[:3], [117.753, 302.769, 472.855], atol=0.001)
    np.testing.assert_allclose(table["statistic"].iloc[3:5], [68.22, 20.99], atol=0.1)
    assert table["c_hat"]["total"] == pytest.approx(982.587 / 197, abs=0.001)


def test_wbwa_is_the_chi_square_of_where_before_by_where_after():
    data = study("memory", released=1500)
    histories = pd.Series(data.ch).repeat(data.freq.astype(int))
    triples = histories[histories.str[2] == "B"].map(lambda each: (each[:2].strip("0"), each[3:].strip("0")))
    table = stats.contingency.crosstab(*zip(*((a[-1], b[0]) for a, b in triples if a and b), strict=True)).count
    [row] = by_test(data, components=True).loc["WBWA"].query("time == 3 and stratum == 'B'").itertuples()
    assert (row.statistic, row.df) == pytest.approx((stats.chi2_contingency(table).statistic, 4))


def test_the_mixtures_are_fitted_by_maximum_likelihood():
    table = np.array([[30.0, 22, 41, 9], [12, 35, 20, 30], [80, 20, 45, 10], [15, 70, 25, 50]])

    def probs(x):
        bases = special.softmax(np.column_stack([np.zeros(2), x[2:].reshape(2, 3)]), axis=1)
        return np.vstack([special.expit(np.outer(x[:2], [1, -1])) @ bases, bases])

    best = optimize.minimize(lambda x: -np.sum(table * np.log(probs(x))), np.zeros(8))
    pearson = stats.chisquare(table, probs(best.x) * table.sum(axis=1, keepdims=True), axis=None).statistic
    assert mixture_test(table)[:2] == pytest.approx((pearson, 4), abs=0.002)
    assert mixture_test(table * [[1], [1], [1], [0]]).df == 0


def test_sound_studies_give_each_test_its_chi_square():
    tables = pd.concat([by_test(study(seed=seed, released=2000, strata=2, occasions=5)) for seed in range(100)])
    for _, found in tables.groupby("test"):
        assert stats.kstest(found["p_value"], "uniform").pvalue > 0.005


@pytest.mark.parametrize(
    ("violation", "test"), {"transients": "3G.SR", "memory": "WBWA", "trap response": "M.ITEC"}.items()
)
def test_each_violation_fails_its_own_test(violation, test):
    table = by_test(study(violation, released=600))
    assert table["p_value"].iloc[:5].idxmin() == test and table["p_value"][test] < 0.001
    assert (table["signed"]["3G.SR"] > 3) == (violation == "transients")


def test_removed_animals_are_not_among_those_never_seen_again():
    data = study()
    more = jt.Histories([*data.ch, "00A000"], freq=[*data.freq, -500])
    pd.testing.assert_frame_equal(by_test(more), by_test(data))


def test_each_group_is_tested_on_its_own_strata():
    parts = [study(), study(strata=2)]
    frame = pd.concat(
        pd.DataFrame({"ch": each.ch, "freq": each.freq, "sex": sex}) for each, sex in zip(parts, "FM", strict=True)
    )
    table = jt.contingency_tests(jt.read(frame))
    for sex, part in zip("FM", parts, strict=True):
        np.testing.assert_allclose(table["statistic"][table["sex"] == sex], by_test(part)["statistic"].iloc[:5])


def test_what_spoils_the_tests_is_said():
    with pytest.warns(jt.JaxtagWarning, match="c-hat too low"):
        jt.contingency_tests(study(released=30))
    data = study()
    with pytest.warns(jt.JaxtagWarning, match="stratum is unknown"):
        jt.contingency_tests(jt.Histories([each.replace("C", "u") for each in data.ch], freq=data.freq))


def test_memory_is_named_only_where_it_is():
    diagnosis = jt.Multistate(study("memory", released=400), **BY_STRATUM).fit().diagnose(99, seed=1)
    assert diagnosis.found == ["memory"]
    assert 'Psi="stratum:tostratum + I(tostratum == previous) + I(stratum == previous)"' in str(diagnosis)
    sound = jt.Multistate(study(released=400), **BY_STRATUM).fit().diagnose(99, seed=1)
    assert sound.table.set_index("violation")["result"]["memory"] == "not found"


@pytest.mark.slow
def test_the_advice_for_memory_gives_the_true_model():
    data = study("memory", released=400)
    [formula] = re.findall('Psi="(.*?)"', str(jt.Multistate(data, **BY_STRATUM).fit().diagnose(19, seed=1)))
    cured = jt.Multistate(data, **BY_STRATUM | {"Psi": formula}).fit()
    memory = cured.coef[cured.coef["term"].str.contains("previous")]
    # Tripled odds of going back, and of staying on, which is a third of the odds of each move away.
    assert (np.abs(memory["estimate"] - np.log([3, 1 / 3])) < 3 * memory["se"]).all() and memory["se"].max() < 0.3
    assert cured.diagnose(19, seed=1).found == []


def test_the_command_and_the_report_give_the_tests(tmp_path, capsys):
    data = study(released=400)
    pd.DataFrame({"ch": data.ch, "freq": data.freq}).to_csv(tmp_path / "sites.csv", index=False)
    outputs = ["--components", "-o", str(tmp_path / "gof.json"), "--report", str(tmp_path / "gof.html")]
    formulas = [f"{name}~{formula}" for name, formula in BY_STRATUM.items()]
    with pytest.raises(SystemExit) as stop:
        main(["gof", "multistate", str(tmp_path / "sites.csv"), *formulas, "-n", "19", *outputs])
    assert not stop.value.code
    total = json.loads((tmp_path / "gof.json").read_text())["contingency"][-1]
    assert total["c_hat"] == pytest.approx(by_test(data)["c_hat"]["total"])
    report = (tmp_path / "gof.html").read_text(encoding="utf-8")
    for text in (capsys.readouterr().out, report):
        assert "M.LTEC" in text and "by occasion and stratum" in text
    assert "Pradel et al. 2003" in report and "Wintrebert" in report
