"""POPAN, Pradel, closed captures and the robust design, against sums over every possible life and by simulation."""

from itertools import product
from math import lgamma, log

import jax
import numpy as np
import pandas as pd
import pytest
import unmarked_oracle as oracle
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import jaxtag as jt
from jaxtag.likelihoods.first_capture import log_rising

pytestmark = pytest.mark.filterwarnings("ignore:f0 is the same")
ALL = np.array(list(product((0, 1), repeat=5)))[1:]
LENGTHS = np.array([1, 0.5, 2, 1.5])
SIZES, WITHIN = (2, 3, 2), [0, 2, 0, 0, 0.5, 0]
ALL_ROBUST = np.array(list(product((0, 1), repeat=7)))[1:]


def study(histories=ALL, removals=True, **options):
    """Every history in two groups, with uneven counts and some removals."""
    generator, rows = np.random.default_rng(0), np.tile(histories, (2, 1))
    freq = generator.integers(1, 9, len(rows)) * np.where(removals * generator.random(len(rows)) > 0.8, -1, 1)
    covariates = {"sex": np.repeat(["F", "M"], len(histories)), "mass": generator.normal(size=len(rows)).round(2)}
    return jt.Histories(rows, freq, covariates, **options), rows, freq, covariates


def somewhere(model):
    """Random coefficients, and those of each parameter."""
    coef = np.random.default_rng(1).normal(0, 0.5, len(model.terms))
    return coef, {name: coef[model.terms["parameter"] == name] for name in model.terms["parameter"]}


def by_level(coef):
    return coef[0] + np.append(0, coef[1:])


def test_popan_with_groups_removals_and_unequal_intervals():
    data, rows, freq, covariates = study(intervals=LENGTHS)
    model = jt.POPAN(data, Phi="sex", p="time", pent="Time + sex", N="sex")
    coef, b = somewhere(model)
    expected = 0
    for male, own in enumerate(covariates["sex"] == sex for sex in "FM"):
        odds = np.exp(b["pent"][0] + b["pent"][1] * np.cumsum([0, *LENGTHS[1:]]) + male * b["pent"][2])
        phi, f0 = expit(by_level(b["Phi"])[male]) ** LENGTHS, np.exp(by_level(b["f0"])[male])
        values = phi, expit(by_level(b["p"])), odds / (1 + odds.sum()), f0
        expected += (one := oracle.popan(rows[own], freq[own], *values))
        assert jax.jit(jt.likelihoods.popan)(*values, rows[own], freq[own]) == pytest.approx(one, rel=1e-10)
    assert model.log_likelihood(coef) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("gain", ["f", "Gamma", "Lambda"])
def test_pradel_with_groups_a_covariate_removals_and_unequal_intervals(gain):
    data, rows, freq, covariates = study(intervals=LENGTHS)
    model = jt.Pradel(data, Phi="sex", p="mass", **{gain: "time"})
    coef, b = somewhere(model)
    coef[-4] = b[gain][0] = 0.6
    expected = 0
    for row, n, sex, mass in zip(rows, freq, *covariates.values(), strict=True):
        phi, eta = expit(by_level(b["Phi"])[int(sex == "M")]), by_level(b[gain])
        growth = {"f": phi + np.exp(eta), "Gamma": phi / expit(eta), "Lambda": np.exp(eta)}[gain]
        p = np.full(5, expit(b["p"] @ [1, mass]))
        expected += abs(n) * oracle.pradel(row, phi**LENGTHS, p, growth**LENGTHS, n < 0)
    assert model.log_likelihood(coef) == pytest.approx(expected, rel=1e-10)


@pytest.mark.slow
def test_pradels_three_forms_are_one_model():
    data = jt.example("turtles")
    fits = [jt.Pradel(data, Phi="sex", **{gain: "sex"}).fit() for gain in ("f", "Gamma", "Lambda")]
    for fit, name in product(fits[1:], ("f", "Gamma", "Lambda")):
        columns = ["estimate", "se"]
        np.testing.assert_allclose(fit.real(name)[columns], fits[0].real(name)[columns], rtol=1e-4)
    one = oracle.pradel(ALL[4], np.full(4, 0.7), np.full(5, 0.4), np.full(4, 1.1))
    assert jt.likelihoods.pradel(0.7, 0.4, 0.4, ALL[4:5]) == pytest.approx(one)
    with pytest.raises(jt.JaxtagError, match="only one"):
        jt.Pradel(data, f="1", Lambda="time")


def test_closed_with_a_mixture_a_response_groups_and_removals():
    data, rows, freq, covariates = study()
    model = jt.Closed(data, p="Time + c + mixture", pi="sex", f0="sex")
    coef, b = somewhere(model)
    p, c = (expit(b["p"][0] + b["p"][1] * np.arange(5) + again * b["p"][2] + [[0], [b["p"][3]]]) for again in (0, 1))
    expected = 0
    for male, own in enumerate(covariates["sex"] == sex for sex in "FM"):
        pi, f0 = expit(by_level(b["pi"])[male]), np.exp(by_level(b["f0"])[male])

        def mixed(row, removed=False, pi=pi):
            return np.dot([pi, 1 - pi], [oracle.closed_history(row, p[each], c[each], removed) for each in (0, 1)])

        one = sum(abs(n) * log(mixed(row, n < 0)) for row, n in zip(rows[own], freq[own], strict=True))
        expected += (one := one + oracle.binomial(np.abs(freq[own]).sum(), f0, mixed(0 * rows[0])))
        assert jt.likelihoods.closed(p.T, c.T[1:], f0, rows[own], freq[own], pi) == pytest.approx(one, rel=1e-10)
    assert model.log_likelihood(coef) == pytest.approx(expected, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("animals", [60, 3000])
def test_huggins_with_a_covariate_and_a_mixture_in_one_block_or_many(animals):
    generator = np.random.default_rng(0)
    rows, mass = ALL[generator.integers(len(ALL), size=animals)], generator.normal(size=animals)
    model = jt.Huggins(jt.Histories(rows, covariates={"mass": mass}), p="mass + mixture", c="mixture")
    coef, b = somewhere(model)
    p, c = expit(b["p"][0] + b["p"][1] * mass[:, None] + [0, b["p"][2]]), expit(by_level(b["c"]))
    weights, first, again = [expit(b["pi"][0]), expit(-b["pi"][0])], rows.argmax(axis=1)[:, None], rows.sum(axis=1) - 1
    each = (1 - p) ** first * p * c ** again[:, None] * (1 - c) ** (4 - first - again[:, None])
    expected = np.log(each @ weights / (1 - (1 - p) ** 5 @ weights)).sum()
    assert (model._record.layout.sizes.blocks > 1) == (animals > 1000)
    assert model.log_likelihood(coef) == pytest.approx(expected, rel=1e-10)
    by_time = np.broadcast_to(p[:, None], (animals, 5, 2))
    assert jt.likelihoods.huggins(by_time, c, rows, pi=weights[0]) == pytest.approx(expected, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("abundance", ["huggins", "full"])
def test_the_robust_design_with_groups_removals_and_unequal_intervals(abundance):
    data, rows, freq, covariates = study(ALL_ROBUST, intervals=WITHIN)
    full = {"f0": "session + sex"} if abundance == "full" else {}
    model = jt.RobustDesign(data, S="sex", GammaDoublePrime="time", p="time + session + c", abundance=abundance, **full)
    coef, b = somewhere(model)
    session, visit = np.repeat([0, 1, 2], SIZES), np.array([0, 1, 0, 1, 2, 0, 1])
    eta = by_level(b["p"][:3])[visit] + np.append(0, b["p"][3:5])[session]
    p, c, leave = expit(eta), expit(eta + b["p"][5]), expit(by_level(b["GammaDoublePrime"]))
    stay, expected = expit(b["GammaPrime"][0]), 0
    for male, own in enumerate(covariates["sex"] == sex for sex in "FM"):
        S, f0 = expit(by_level(b["S"])[male]) ** np.array([2, 0.5]), None
        pairs = zip(rows[own], freq[own], strict=True)
        one = sum(abs(n) * oracle.robust(row, SIZES, S, leave, [stay] * 2, p, c, n < 0) for row, n in pairs)
        if full:
            f0 = np.exp(by_level(b["f0"][:3]) + male * b["f0"][3])
            for each in range(3):
                caught, never = (
                    rows[own][:, session == each].any(axis=1) @ np.abs(freq[own]),
                    np.prod(1 - p[session == each]),
                )
                one += caught * log(1 - never) + oracle.binomial(caught, f0[each], never)
        pure = jt.likelihoods.robust_design(S, leave, stay, p, c, rows[own], SIZES, freq[own], f0)
        assert pure == pytest.approx(one, rel=1e-10)
        expected += one
    assert model.log_likelihood(coef) == pytest.approx(expected, rel=1e-10)


@pytest.mark.slow
def test_effort_by_session_and_occasion_in_the_robust_design():
    data = study(ALL_ROBUST, intervals=WITHIN)[0]
    effort = pd.DataFrame({"session": np.repeat([1, 3, 3.5], SIZES), "time": [1, 2, 1, 2, 3, 1, 2], "hours": range(7)})
    fit = jt.RobustDesign(data, p="hours", occasions=effort).fit()
    table = fit.real("p")
    assert table[["session", "time", "hours"]].to_numpy().tolist() == effort.to_numpy().tolist()
    assert fit.predict("p", {"session": 3, "time": 2})["estimate"][0] == pytest.approx(table["estimate"][3])


@given(st.floats(0, 1e4), st.floats(0, 1e5))
def test_the_ratio_of_factorials(start, count):
    found = log_rising(np.array(start), np.array(count))
    assert found == pytest.approx(lgamma(start + count + 1) - lgamma(start + 1), rel=1e-11, abs=1e-9)


def test_two_occasions_give_the_lincoln_petersen_estimate():
    fit = jt.Huggins(jt.Histories(["11", "10", "01"], [20, 80, 40]), p="time").fit()
    [row] = fit.real("N").itertuples()
    assert (row.estimate, row.se) == pytest.approx((100 * 60 / 20, np.sqrt(100 * 60 * 80 * 40 / 20**3)))
    assert (fit.k, fit.n_eff) == (2, 280)


def test_a_removal_study_gives_the_two_pass_estimate():
    fit = jt.Huggins(jt.Histories(["10", "01"], [90, 30]), fixed={"c": 0}).fit()
    assert fit.real("N")["estimate"][0] == pytest.approx(90**2 / (90 - 30))


def test_popans_abundance_loses_the_animals_that_were_removed():
    data, rows, freq, _ = study(intervals=LENGTHS)
    fit = jt.POPAN(data, by=[]).fit()
    N, B, [phi] = (fit.real(name)["estimate"].to_numpy() for name in ("N", "B", "Phi"))
    removed = np.bincount(4 - rows[:, ::-1].argmax(axis=1), np.maximum(-freq, 0))
    np.testing.assert_allclose(N[1:], (N - removed)[:-1] * phi**LENGTHS + B)
    assert N[0] + B.sum() == pytest.approx(fit.real("N_super")["estimate"][0])
    assert fit.real("pent")["time"].tolist() == [2, 2.5, 4.5, 6]


def test_groups_add_up():
    fit = jt.Huggins(study()[0], p="mass").fit()
    parts, whole = fit.real("N"), fit.predict("N")
    assert parts["sex"].tolist() == ["F", "M"] and whole["estimate"][0] == pytest.approx(parts["estimate"].sum())
    assert whole["lcl"][0] > np.abs(fit.data.freq).sum()
    assert fit.derive(lambda N: N.sum(), level=1 - 1e-12)["lcl"][0] == np.abs(fit.data.freq).sum()


def test_one_f0_for_two_groups_is_said():
    model = jt.Closed(study()[0])
    assert any('f0="sex"' in each for each in model.fit().warnings)
    assert model.rows("N").shape == (2, 1) and jt.Closed(study()[0], by=[]).rows("N").shape == (1, 0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jt.Closed(study()[0], p="mass"), "never seen have no value"),
        (lambda: jt.POPAN(study()[0], Phi="mass"), "never seen have no value"),
        (lambda: jt.POPAN(study()[0], Phi="sex", by=[]), r"by=\['sex'\]"),
        (lambda: jt.RobustDesign(study(ALL_ROBUST, intervals=WITHIN)[0], p="mass", abundance="full"), "never seen"),
        (lambda: jt.POPAN(study()[0], Phi="Age"), "not been caught yet"),
        (lambda: jt.Huggins(jt.Histories(["1.1", "011"])), "a history has a '.'"),
        (lambda: jt.RobustDesign(study()[0]), "intervals of 0"),
        (lambda: jt.CJS(study(ALL_ROBUST, intervals=WITHIN)[0]), "Use RobustDesign"),
        (lambda: jt.Closed(study()[0], pi="sex"), 'p="mixture"'),
        (lambda: jt.Huggins(study()[0], c="1", fixed={"p": {"time == 1": 0}}).fit(), "no chance"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(jt.JaxtagError, match=message):
        build()


@pytest.mark.slow
def test_a_set_of_models_may_differ_in_its_parameters(tmp_path):
    data = study(removals=False)[0]
    ranking = jt.select(jt.Closed, data, p=["1", "c", "mixture"], N="sex")
    assert sorted(ranking.table["k"]) == [3, 4, 5]
    each = np.array([fit.real("N")["estimate"] for fit in ranking])
    average = ranking.average("N")
    np.testing.assert_allclose(average["estimate"], ranking.table["weight"] @ each)
    assert (average["lcl"] >= [np.abs(data.freq[data.covariates["sex"] == sex]).sum() for sex in "FM"]).all()
    ranking.save(tmp_path / "voles.jaxtag")
    pd.testing.assert_frame_equal(jt.load(tmp_path / "voles.jaxtag").average("N"), average)


@pytest.mark.parametrize(
    ("family", "options", "values"),
    [
        (jt.POPAN, {}, {"Phi": 0.7, "p": 0.4, "pent": 0.15, "f0": 300_000}),
        (jt.Closed, {"p": "mixture"}, {"p": [0.2, 0.6], "pi": 0.7, "f0": 300_000}),
        (jt.Pradel, {}, {"Phi": 0.7, "p": 0.4, "f": 0.5}),
    ],
)
def test_simulated_histories_have_the_chances_of_the_sum_over_lives(family, options, values):
    model, phi, p = family(jt.Histories(ALL, 10_000), **options), np.full(4, 0.7), np.full(5, 0.4)
    expected = {
        jt.POPAN: lambda row: 610 * oracle.open_history(row, [0.4, *[0.15] * 4], phi, p),
        jt.Closed: lambda row: (
            610 * sum(w * oracle.closed_history(row, [q] * 5, [q] * 5) for w, q in [(0.7, 0.2), (0.3, 0.6)])
        ),
        jt.Pradel: lambda row: 310 * np.exp(oracle.pradel(row, phi, p, phi + 0.5)),
    }[family]
    counts = model.simulate(values, seed=1)[0].to_frame().groupby("ch")["freq"].sum()
    means = 1000 * np.array([expected(row) for row in ALL])
    assert np.abs((counts.to_numpy() - means) / np.sqrt(means)).max() < 3.6


@pytest.mark.parametrize(("catches", "bounded"), [([30, 32, 35], False), ([30, 25, 22], False), ([90, 30, 11], True)])
def test_a_removal_study_whose_catches_do_not_fall_bounds_nothing(catches, bounded):
    fit = jt.Huggins(jt.Histories(["100", "010", "001"], catches), fixed={"c": 0}).fit()
    [row] = fit.real("N").itertuples()
    assert any("do not bound N" in each for each in fit.warnings) != bounded
    assert (row.ucl == np.inf or "doubtful" in row.interval) != bounded
    assert sum(catches) <= row.lcl < 1000


def test_popans_limits_are_log_normal_but_never_below_the_number_seen():
    data, rows, freq, _ = study(removals=False)
    fit = jt.POPAN(data, by=[]).fit()
    for name, seen in [("N_super", freq.sum()), ("N", freq @ rows), ("B", 0)]:
        table = fit.real(name)
        spread = np.exp(1.959964 * np.sqrt(np.log1p((table["se"] / table["estimate"]) ** 2)))
        np.testing.assert_allclose(table["ucl"], table["estimate"] * spread, rtol=1e-6)
        least = np.minimum(seen, table["estimate"])
        np.testing.assert_allclose(table["lcl"], np.maximum(table["estimate"] / spread, least), rtol=1e-6)


@pytest.mark.slow
def test_popan_by_time_estimates_abundance_except_at_the_ends_as_jolly_did():
    data = jt.example("turtles")
    fit, caught = jt.POPAN(data, Phi="time", p="time", pent="time", by=[]).fit(), data.codes > 0
    table, freq = fit.real("N"), data.freq
    assert table["status"].tolist() == ["confounded", *["ok"] * 5, "confounded"]
    for time in range(1, 6):
        now, before, after = caught[:, time], caught[:, :time].any(axis=1), caught[:, time + 1 :].any(axis=1)
        n, m, r, z = (freq @ each for each in (now, now & before, now & after, ~now & before & after))
        assert table["estimate"][time] == pytest.approx(n * (m + n * z / r) / m, rel=0.01)
    assert fit.derive(lambda N: N[1:3] / N[:2])["status"].tolist() == ["confounded", "ok"]


def test_growth_below_survival_is_said_to_need_negative_recruitment():
    study = jt.Study(jt.Pradel, values={"Phi": 0.8, "p": 0.6, "f": 0.003}, releases=300, n_occasions=6)
    data = study.simulate(8, seed=1)[1]
    fit = jt.Pradel(data, Lambda="time").fit()
    assert fit.real("f", interval="wald")["estimate"].min() < 0
    assert any(each.startswith("Below 0, which is impossible: f at") for each in fit.warnings)


@pytest.mark.slow
def test_an_abundance_that_trades_off_against_a_boundary_is_profiled():
    plan = jt.Study(jt.POPAN, population=300, n_occasions=5, values={"Phi": 0.97, "p": 0.4, "pent": 0.1})
    fit = jt.POPAN(data := plan.simulate(12, seed=1)[7]).fit()
    assert fit.real("Phi")["status"][0] == "boundary"
    rival = jt.POPAN(data, fixed={"Phi": fit.real("Phi")["lcl"][0]}).fit()
    assert rival.n2ll - fit.n2ll == pytest.approx(3.84, abs=0.01)
    default, usual = (fit.real("N", interval=each)["lcl"].iloc[-1] for each in ("auto", "wald"))
    assert default < rival.real("N")["estimate"].iloc[-1] < usual


def test_a_total_is_not_passed_off_as_a_subtotal():
    fit = jt.Huggins(jt.example("voles"), by=[]).fit()
    with pytest.raises(jt.JaxtagError, match=r"by=\['sex'\]"):
        fit.predict("N", {"sex": ["Female", "Male"]})


@pytest.mark.slow
def test_likelihoods_of_different_things_are_not_compared():
    voles = jt.example("voles")
    closed, pooled, huggins = jt.Closed(voles).fit(), jt.Closed(voles, by=[]).fit(), jt.Huggins(voles).fit()
    for other in (pooled, huggins, jt.CJS(voles).fit()):
        for compare in (lambda *fits: jt.Selection(fits), jt.likelihood_ratio_test):
            with pytest.raises(jt.JaxtagError, match="cannot be compared"):
                compare(closed, other)
    assert jt.Selection([huggins, jt.Huggins(voles, by=[]).fit()]).table["delta"].max() == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
def test_the_classes_of_a_mixture_are_not_matched_with_a_model_that_has_none():
    ranking = jt.select(jt.Huggins, jt.example("voles"), p=["1", "mixture"])
    for name, words in (("p", "each mixture"), ("pi", "has no pi")):
        with pytest.raises(jt.JaxtagError, match=words):
            ranking.average(name)
    plain, mixed = sorted(ranking, key=lambda fit: fit.k)
    assert plain.model.fit_batch(mixed.simulate(3, seed=1)).summary().query("parameter == 'p'")["truth"].isna().all()


def test_pradel_says_that_it_does_not_allow_for_removals():
    with pytest.warns(jt.JaxtagWarning, match="removed at capture"):
        jt.Pradel(study()[0]).fit()
    assert not any("removed" in each for each in jt.Pradel(study(removals=False)[0]).fit().warnings)
