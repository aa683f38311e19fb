"""Hidden states reduce to the simpler families, are recovered from expected data, and refuse what cannot happen."""

import numpy as np
import pytest

import jaxtag as jt

IN_TWO = {"stratum": {"A": [100] * 4, "B": [100] * 4}}


def log_prob(model, **values):
    return float(model.distribution(**values).log_prob(model.observed))


def estimates(fit, name):
    return fit.real(name, interval="wald")["estimate"].to_numpy()


def test_classes_come_in_one_order_from_any_start_and_count_every_capture():
    values = {"Phi": 0.8, "p": [0.8, 0.2], "pi": 0.3}
    expected = jt.Study(jt.CJS, [500] * 6, values, p="mixture").expected()
    model = jt.CJS(expected, p="mixture")
    for fit in (model.fit(), model.fit(values)):
        assert [*estimates(fit, "p"), *estimates(fit, "pi")] == pytest.approx([0.2, 0.8, 0.7], abs=1e-5)
    assert fit.n_eff == pytest.approx(expected.to_array().sum(axis=1) @ expected.freq)


@pytest.mark.parametrize(
    ("family", "ch", "name", "formula"),
    [(jt.CJS, "101", "p", "mixture"), (jt.Multistate, "A0B", "Psi", "previous"), (jt.MarkLoss, "+0+", "p", "marks")],
)
def test_a_column_with_the_name_of_a_new_variable_keeps_its_meaning(family, ch, name, formula):
    models = [
        family(jt.Histories([ch] * 3, covariates={column: [1.0, 2, 4]}), **{name: column}) for column in (formula, "x")
    ]
    assert models[0].process == models[1].process
    assert list(models[0].terms["term"].replace(formula, "x")) == list(models[1].terms["term"])


def test_a_code_that_looks_unknown_is_doubted():
    model = jt.Multistate(jt.Histories(["AuB", "B0u"]))
    assert any('Multievent with unknown="u"' in each for each in model._record.data_cautions)
    assert not jt.Multistate(jt.Histories(["ULL", "L0U"]))._record.data_cautions


@pytest.mark.slow
def test_memory_is_recovered_and_can_be_written_as_a_return_to_the_previous_stratum():
    Psi = "I(tostratum == previous)"
    values = {"S": 0.8, "p": 0.6, "Psi": {"Intercept": -1.5, f"{Psi}[TRUE]": 1.2}}
    fit = jt.Multistate(jt.Study(jt.Multistate, IN_TWO, values, Psi=Psi).expected(), Psi=Psi).fit()
    assert fit.coef["estimate"].tolist()[2:] == pytest.approx([-1.5, 1.2], abs=1e-5)
    assert set(fit.most_likely_path()["state"]) >= {"A, new", "B after A", "dead"}


@pytest.mark.slow
def test_multievent_is_simulated_fitted_in_batches_tested_and_saved(tmp_path):
    values = {"S": 0.8, "p": 0.6, "Psi": [0.7, 0.3, 0.2, 0.8], "Delta": [0.4, 0.8], "pi": [0.7, 0.3]}
    formulas = {"Psi": "stratum", "Delta": "stratum"}
    study = jt.Study(jt.Multievent, {"stratum": {"A": [300] * 3, "B": [300] * 3}}, values, **formulas)
    batch = study.simulate(100, seed=1)
    summary = study.model.fit_batch(batch).summary().query("scale == 'real'")
    assert (summary["coverage"] > 0.88).all() and (summary["bias"].abs() < summary["sd"] / 3).all()
    planned = study.precision("pi")["se"].iloc[0]
    assert summary.query("parameter == 'pi'")["sd"].iloc[0] == pytest.approx(planned, rel=0.2)
    fit = jt.Multievent(batch[0], **formulas).fit()
    assert 0.02 < fit.gof(50, seed=1).p_value < 0.98
    fit.save(tmp_path / "fit.jaxtag")
    assert jt.load(tmp_path / "fit.jaxtag").real("pi", interval="wald").equals(fit.real("pi", interval="wald"))


def test_returns_that_show_no_marks_have_the_likelihood_of_a_death_that_is_reported_if_a_mark_is_left():
    data = jt.Histories(["++,0,+-,1", "++,0,0,1"])
    tau = np.array([0.64, 0.16, 0.16, 0.04])
    dies = 0.3 * 0.4
    expected = np.log(0.7 * 0.16 * 0.5 * dies) + np.log(0.7 * 0.96 * 0.5 * dies)
    assert log_prob(jt.MarkLoss(data), Phi=0.7, p=0.5, tau=tau, r=0.4) == pytest.approx(expected)


def test_a_return_in_multistate_may_show_its_stratum():
    model = jt.Multistate(jt.Histories(["A00B", "B0AA"], layout="LDLD"))
    expected = np.log(0.7 * 0.2 * 0.5 * 0.3 * 0.4) * 2
    assert log_prob(model, S=0.7, p=0.5, Psi=0.2, r=0.4) == pytest.approx(expected)


@pytest.mark.slow
def test_abundance_by_stratum_is_each_catch_over_its_chance():
    data = jt.Histories(["AA0B", "0ABB", "B00A", "00A0", "0B00"], [5, 3, 4, 2, 6], intervals=[0, 1, 0])
    fit = jt.RobustDesign(data, strata="ABC", fixed={"p": {"stratum == 'A'": 0.5, "stratum == 'B'": 0.2}}).fit()
    table = fit.real("N", interval="wald").set_index(["session", "stratum"])
    expected = {(1, "A"): 8 / 0.75, (1, "B"): 10 / 0.36, (2, "A"): 6 / 0.75, (2, "B"): 8 / 0.36}
    assert table["estimate"].dropna().to_dict() == pytest.approx(expected)
    assert set(table.xs("C", level="stratum")["status"]) == {"confounded"}


@pytest.mark.slow
def test_a_planned_pradel_study_with_sessions_is_marked_as_its_growth_says():
    intervals = [0, 0, 1, 0, 0, 1, 0, 0]
    study = jt.Study(jt.Pradel, [200] * 3, {"Phi": 0.7, "p": 0.3, "f": 0.5}, intervals=intervals)
    fit = jt.Pradel(study.expected()).fit()
    assert estimates(fit, "Lambda") == pytest.approx([1.2], abs=1e-5)
    assert np.diff(np.log(estimates(fit, "N"))) == pytest.approx(np.log([1.2, 1.2]), abs=1e-5)
    drawn = study.model.fit_batch(study.simulate(200, seed=1)).real("f")["estimate"]
    assert drawn.std() == pytest.approx(fit.real("f", interval="wald")["se"].item(), rel=0.15)


@pytest.mark.slow
def test_an_open_population_whose_classes_survive_differently():
    data = jt.Histories(["110", "011", "101", "001"], [9, 8, 4, 9], layout="LLLL")
    fixed = {"Phi": {"mixture == '1'": 0.2, "mixture == '2'": 0.9}, "pi": 0.25, "p": 0.5, "f0": 10, "pent": 0.25}
    alive = 0.25 * 0.2 + 0.75 * 0.9
    expected = [20, 10 + 20 * alive, 10 + 10 * alive + 20 * (0.25 * 0.04 + 0.75 * 0.81)]
    assert estimates(jt.POPAN(data, fixed=fixed).fit(), "N") == pytest.approx(expected)


@pytest.mark.parametrize(
    ("family", "ch", "options", "message"),
    [
        (jt.MarkLoss, ["A++,A++,0", "A+-,B+u,A++"], {}, "a lost mark returns"),
        (jt.MarkLoss, ["++,++,0", "+u,++,0"], {}, "unread at the first capture"),
        (jt.MarkLoss, ["++,++,0", "++,uu,0"], {}, "no permanent mark is seen without marks"),
        (jt.MarkLoss, ["A++,A++,0", "A++,++,0"], {}, "marks but no stratum"),
        (jt.MarkLoss, ["++,0,0,+-", "++,+-,0,0"], {"layout": "LDLD"}, "only survivors lose marks"),
        (jt.RobustDesign, ["AAB0", "AB00"], {"intervals": [0, 1, 0]}, "two strata within one session"),
    ],
)
def test_an_impossible_history_is_refused_with_its_row_and_its_reason(family, ch, options, message):
    with pytest.raises(jt.JaxtagError, match=message) as error:
        family(jt.Histories(ch, **options))
    assert "row 2" in str(error.value)
