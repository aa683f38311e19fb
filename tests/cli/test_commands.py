"""The commands give what the library gives."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxtag as jt

SEXES = "--groups sex=Male,Female"


def dippers():
    return jt.read("dipper.inp", groups={"sex": ["Male", "Female"]})


def assert_rows(rows, table):
    pd.testing.assert_frame_equal(pd.DataFrame(rows), table, check_dtype=False, check_categorical=False)


def test_fit_prints_the_summary(jaxtag):
    run = jaxtag(f"fit cjs dipper.inp 'Phi~time' 'p~1' {SEXES}")
    assert run == (0, f"{jt.CJS(dippers(), Phi='time').fit()}\n", "")


def test_json_and_files_agree_and_each_warning_goes_once_to_standard_error(jaxtag):
    run = jaxtag(f"fit cjs dipper.inp Phi~time p~time {SEXES} --c-hat 1.5 --json --save a.jaxtag -o a.json -o a.csv")
    fit = jt.CJS(dippers(), Phi="time", p="time").fit(c_hat=1.5)
    for name in ("n2ll", "k", "n_eff", "aic", "aicc", "qaicc", "converged", "warnings"):
        assert run.json[name] == getattr(fit, name)
    assert_rows(run.json["coef"], fit.coef)
    assert_rows(run.json["real"]["Phi"], fit.real("Phi"))
    assert run.err.count("Confounded") == 1
    assert Path("a.json").read_text("utf-8") == run.out
    np.testing.assert_allclose(pd.read_csv("a-coef.csv")["se"], fit.coef["se"])
    shown = jaxtag("show a.jaxtag --coef")
    assert f"QAICc {fit.qaicc:.3f}" in shown.out
    assert "time[7]" in shown.out
    assert "Warning" not in shown.out


def test_a_fit_that_did_not_converge_says_so(jaxtag):
    run = jaxtag("fit cjs birds.inp Phi~time --max-iterations 1")
    assert "DID NOT CONVERGE" in run.out
    assert run.err.count("did not converge") == 1
    assert "--starts 30" in run.err


def test_reading_flags_and_an_occasions_file(jaxtag):
    Path("floods.csv").write_text("time;depth\n" + "".join(f"{2001 + i};{i % 3},5\n" for i in range(8)), "cp1252")
    run = jaxtag(
        f"fit cjs dipper.inp 'Phi~depth + Age' {SEXES} --begin-time 2001 --initial-age Male=0,Female=2 "
        "--occasions floods.csv --fix 'p=0.7 if time == 2004' --json"
    )
    data = jt.read("dipper.inp", groups={"sex": ["M", "F"]}, begin_time=2001, initial_age={"M": 0, "F": 2})
    floods = {"time": range(2001, 2009), "depth": np.arange(8) % 3 + 0.5}
    fit = jt.CJS(data, Phi="depth + Age", occasions=floods, fixed={"p": {"time == 2004": 0.7}}).fit()
    assert_rows(run.json["real"]["Phi"], fit.real("Phi"))
    assert (run.json["model"], len(run.json["real"]["p"])) == (fit.model.name, 2)


def test_profile_intervals_are_shown_for_the_chosen_model(jaxtag):
    record = jaxtag("show selection.jaxtag --show 2 --profile Phi --json").json
    assert_rows(record["profile"]["Phi"], jt.load("selection.jaxtag")[1].profile("Phi"))


@pytest.mark.slow
def test_select_prints_the_ranking_then_the_best_and_writes_a_report(jaxtag):
    run = jaxtag(f"select cjs dipper.inp 'Phi~1' 'Phi~time' 'p~1' 'p~time' {SEXES} --report out.html")
    ranking = jt.select(jt.CJS, dippers(), Phi=["1", "time"], p=["1", "time"])
    places = [run.out.index(f"{each:.3f}") for each in ranking.table["aicc"]]
    assert places == sorted(places)
    assert run.out.endswith(f"{ranking.best}\n")
    assert "jaxtag select cjs dipper.inp" in Path("out.html").read_text("utf-8")


def test_select_shows_another_row_averages_and_term_weights(jaxtag):
    run = jaxtag(
        "select cjs birds.inp Phi~1 Phi~time Phi~tme p~1 p~sex --criterion aic --show 2 --average Phi,p --importance "
        "--json -o models.xlsx"
    )
    ranking = jt.select(jt.CJS, jt.read("birds.inp"), "aic", Phi=["1", "time"], p=["1", "sex"])
    assert [row["aic"] for row in run.json["table"]] == [*ranking.table["aic"], None, None]
    assert (run.json["best"]["n2ll"], run.json["shown"]["n2ll"]) == (ranking[0].n2ll, ranking[1].n2ll)
    assert_rows(run.json["average"]["p"], ranking.average("p"))
    assert_rows(run.json["importance"], ranking.importance())
    assert run.err.count("Did you mean 'time'?") == 2
    assert {"ranking", "real", "average", "importance"} <= set(pd.read_excel("models.xlsx", sheet_name=None))


def test_show_ranks_a_saved_selection_again(jaxtag):
    saved = jt.load("selection.jaxtag")
    table = jaxtag("show selection.jaxtag --c-hat 1 --criterion aic --json").json["table"]
    assert [row["aic"] for row in table[:6]] == sorted(fit.n2ll + 2 * fit.k for fit in saved)
    run = jaxtag("show selection.jaxtag --top 2 --show 3 --average p --importance")
    assert "6 more rows" in run.out
    assert saved[2].model.name in run.out


def test_predict(jaxtag):
    saved = jt.load("selection.jaxtag")
    coef = saved[1].coef.set_index(["parameter", "term"])["estimate"]["Phi"]
    rows = jaxtag("predict selection.jaxtag Phi flood=no,yes sex=Male,Female --show 2 --json").json["predictions"]
    np.testing.assert_allclose([row["estimate"] for row in rows], expit(coef.cumsum()).repeat(2))
    Path("new.csv").write_text("time,sex\n2012,Male\n2015,Female\n", "utf-8")
    assert jaxtag("predict selection.jaxtag Phi --newdata new.csv --average --level 0.8 -o out.csv").status == 0
    assert_rows(pd.read_csv("out.csv"), saved.average("Phi", pd.read_csv("new.csv"), level=0.8))
    assert_rows(jaxtag("predict fit.jaxtag p --json").json["predictions"], jt.load("fit.jaxtag").real("p"))


@pytest.mark.slow
def test_sample(jaxtag):
    run = jaxtag(f"sample cjs dipper.inp 'Phi~(1|time)' {SEXES}", "--save", "posterior.jaxtag")
    assert "sd(1 | time)" in run.out
    assert run.out == f"{jt.load('posterior.jaxtag')}\n"
    record = jaxtag("show posterior.jaxtag --loo --json -o posterior.xlsx").json
    fit = jt.CJS(dippers(), Phi="time").fit()
    assert (record["chains"], record["draws"], record["converged"]) == (4, 1000, True)
    assert record["real"]["p"][0]["estimate"] == pytest.approx(fit.real("p")["estimate"][0], abs=0.02)
    assert record["checks"]["looic"] == pytest.approx(fit.aic, abs=5)
    assert {"real", "coef", "priors", "checks"} <= set(pd.read_excel("posterior.xlsx", sheet_name=None))


def test_gof(jaxtag):
    record = jaxtag("gof cjs birds.inp Phi~time --n 100 --seed 3 --residuals raw --json -o gof.csv").json
    fit = jt.CJS(jt.read("birds.inp"), Phi="time").fit()
    assert fit.gof(100, seed=3).to_dict().items() <= record.items()
    assert record["diagnosis"] == fit.diagnose(100, seed=3).to_dict()
    np.testing.assert_allclose(pd.read_csv("gof-residuals.csv")["never"], fit.residuals("raw")["never"], atol=1e-12)
    run = jaxtag("gof cjs birds.inp Phi~time --n 100 --seed 3 --residuals pearson")
    assert f"c-hat {record['c_hat']:.3f}" in " ".join(run.out.split())
    assert all(part in run.out for part in ("Diagnosis", "Pearson residuals"))


def test_simulate_from_a_plan_a_file_or_a_saved_fit(jaxtag):
    run = jaxtag("simulate cjs --releases 4000,0 --begin-time 2020 --value Phi=0.8,p=0.5 --seed 1 -o plan.inp")
    data = jt.read("plan.inp")
    assert (run.out, data.begin_time, data.freq.sum()) == ("", 2020, 4000)
    assert data.freq[[each[1] == "1" for each in data.ch]].sum() == pytest.approx(4000 * 0.8 * 0.5, abs=100)

    Path("plan.csv").write_text("time,sex,released\n1,F,30\n1,M,20\n2,F,10\n", "utf-8")
    jaxtag("simulate seber S~sex --releases plan.csv --value S=0.5,0.6 --value r=0.3 -o groups.csv")
    assert jt.read("groups.csv").to_frame().groupby("sex")["freq"].sum().to_dict() == {"F": 40, "M": 20}

    jaxtag(
        "simulate cjs birds.inp Phi~Time --value Phi:Intercept=1 --value Phi:Time=-0.1 --value p=0.6 --seed 2 -o a.csv"
    )
    values = {"Phi": {"Intercept": 1, "Time": -0.1}, "p": 0.6}
    assert jt.read("a.csv") == jt.CJS(jt.read("birds.inp"), Phi="Time").simulate(values, seed=2)[0]

    record = jaxtag("simulate fit.jaxtag --n 10 -o b.csv --json").json
    assert record["files"][::9] == ["b-01.csv", "b-10.csv"]
    assert jt.read("b-10.csv") == jt.load("fit.jaxtag").simulate(10, seed=record["seed"])[9]

    jaxtag("simulate cjs birds.inp Phi~time --seed 4 -o c.csv")
    assert jt.read("c.csv") == jt.CJS(jt.read("birds.inp"), Phi="time").fit().simulate(seed=4)[0]


def test_describe_and_convert_field_records(jaxtag):
    Path("records.csv").write_text(
        "Leg,When,What\nA,03/11/2019,ringed\nB,05/01/2020,ringed\nA,04/12/2020,ringed\nB,06/04/2021,X\n", "utf-8"
    )
    flags = "--columns animal=Leg,date=When --columns event=What --events ringed=captured,X=dead --day-first"
    assert jaxtag(f"convert records.csv records.inp {flags} --season 11-01,02-28").status == 0
    assert sorted(jt.read("records.inp").ch) == ["1001", "1010"]
    periods = "--periods 2019-11-01..2020-02-28,2020-11-01..2021-02-28"
    assert jaxtag(f"describe records.csv {flags} {periods} --json").json["n_occasions"] == 2
    assert jaxtag("describe birds.inp").out == f"{jt.read('birds.inp').summary()}\n"


def test_a_warning_of_the_reader_is_given_once(jaxtag):
    Path("gap.csv").write_text("animal,year\nA,2001\nA,2003\nB,2001\n", "utf-8")
    run = jaxtag("describe gap.csv")
    assert (run.out + run.err).count("no record in 2002") == run.err.count("no record in 2002") == 1


def test_barker_with_shared_and_fixed_parameters(jaxtag):
    geese = jt.read("geese.csv", begin_time=2007)
    missed = [each[:6] + "0" + each[7:] for each in geese.ch]
    kept = np.array([each.index("1") != 6 for each in geese.ch])
    jt.Histories(np.array(missed)[kept], geese.freq[kept], begin_time=2007, layout="LDLD").write("geese.csv")
    record = jaxtag("fit barker geese.csv 'R~time' --same RPrime=R --fix 'p=0 if time == 2010' --json").json
    assert len(record["real"]["R"]) == 7
    assert record["real"]["RPrime"] == record["real"]["R"]
    assert [(row["time"], row["estimate"]) for row in record["real"]["p"] if row["status"] == "fixed"] == [(2010, 0)]


@pytest.mark.slow
def test_one_command_ranks_the_108_bear_models(jaxtag, reference):
    expected = pd.read_csv(reference / "bear_sweep.csv")
    formulas = [f"{name}~{formula}" for name in ("Phi", "p", "tau") for formula in expected[name].unique()]
    command = "select mark-loss --begin-time 2002 --permanent perm --criterion aic --show 3 --json"
    record = jaxtag(command, reference / "data" / "bear.txt", *formulas).json
    both = expected.merge(pd.DataFrame(record["table"]), on=["Phi", "p", "tau"], suffixes=("_marked", ""))
    assert len(both) == 108
    assert both["converged"].all()
    assert (both["k"] == both["k_marked"]).all()
    np.testing.assert_allclose(both["n2ll"], both["n2ll_marked"], atol=0.005)
    # Table 4 of Laake et al. is for the model that ranks third here.
    assert record["shown"]["formulas"]["tau"] == "I(tag1+tag2)+tagAge:I(tag1+tag2)+tag1:tag2"
    survival = [row["estimate"] for row in record["shown"]["real"]["Phi"]]
    np.testing.assert_allclose(survival, [0.772, 0.099, 0.806, 0.396], atol=0.00051)


def test_fleets_are_read_and_simulated(jaxtag):
    described = jaxtag("describe cod.csv --released cod_totals.csv --kind fleet --json").json
    returned = Path("cod.csv").read_text("utf-8").count(",rod")
    assert sum(each["dead: rod"] for each in described["occasions"]) == returned
    values = "--value F=0.2,0.1 --value M=0.2 --fix reporting=0.5 --fishery 0.25,0.5"
    assert jaxtag(f"simulate instantaneous-rates --releases 99,99 --kinds fleet=net,rod {values} -o s.csv").status == 0
    assert jt.read("s.csv").kinds == ("fleet", ("net", "rod"))
