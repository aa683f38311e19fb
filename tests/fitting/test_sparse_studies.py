"""Studies with occasions that caught nothing, with hardly a recapture, or with unequal intervals."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from studies import blanked

import jaxtag as jt

pytestmark = pytest.mark.filterwarnings("ignore:.*no animal")

YEAR_2020 = [3, 4, 5]
FEW = jt.Histories(["1000", "0100", "0010", "0001", "0110", "1100"], [10, 18, 24, 23, 1, 1])


def cautions(model, words):
    """Those of the model's data, which need no fit."""
    return [each for each in model._record.data_cautions if words in each]


def rebuilt(data, **options):
    options = {"intervals": data.intervals, "begin_time": data.begin_time, "layout": "LLLL"} | options
    return jt.Histories(np.array(data.symbols)[data.codes], data.freq, **options)


@pytest.fixture(scope="module")
def frogs():
    return jt.example("frogs")


@pytest.fixture(scope="module")
def ponds(frogs):
    """No frog of the smaller pond is caught in 2020."""
    is_small = np.arange(len(frogs)) % 5 == 0
    return blanked(rebuilt(frogs, covariates={"pond": np.where(is_small, "b", "a")}), YEAR_2020, is_small)


@pytest.mark.parametrize("options", [{}, pytest.param({"abundance": "full", "f0": "session"}, marks=pytest.mark.slow)])
def test_a_session_that_was_not_worked_has_no_abundance(frogs, options):
    model = jt.RobustDesign(blanked(frogs, YEAR_2020), fixed={"p": {"session == 2020": 0}}, **options)
    table = model.fit().real("N").set_index("session")
    assert table["status"].tolist() == ["ok", "confounded", "ok", "ok", "ok"]
    assert table.loc[2020, ["estimate", "lcl", "ucl"]].isna().all()
    assert not cautions(model, "no animal")


def test_a_group_of_which_none_was_caught_may_still_be_there(ponds):
    fit = jt.RobustDesign(ponds).fit()
    row = fit.real("N").set_index(["session", "pond"]).loc[2020, "b"]
    assert row[["estimate", "lcl", "interval"]].tolist() == [0, 0, "binomial"]
    # So many animals are all missed on three nights once in 40 studies, at the least p that the data allow.
    assert (1 - fit.real("p")["lcl"][0]) ** (3 * row["ucl"]) == pytest.approx(0.025, rel=0.05)
    assert cautions(fit.model, "no animal with pond 'b' was caught in session 2020")


@pytest.mark.slow
def test_a_posterior_counts_the_animals_that_may_have_been_missed(ponds):
    model = jt.RobustDesign(ponds, emigration="random")
    fit, posterior = model.fit(), model.sample(500, 200, 2)
    fitted, sampled = fit.real("N"), posterior.real("N")
    empty = fitted["estimate"] == 0
    assert sampled["se"][~empty].to_numpy() == pytest.approx(fitted["se"][~empty].to_numpy(), rel=0.15)
    # A likelihood of (1 - p)^(3 N) is an exponential distribution, whose mean is also its standard deviation.
    mean = -1 / (3 * np.log1p(-fit.real("p")["estimate"][0]))
    assert sampled.loc[empty, ["estimate", "se"]].iloc[0].tolist() == pytest.approx([mean, mean], rel=0.15)


@pytest.mark.parametrize(
    ("family", "example", "occasions", "place", "condition"),
    [
        (jt.RobustDesign, "frogs", YEAR_2020, "in session 2020", "session == 2020"),
        (jt.RobustDesign, "frogs", [4], "at time 2 of session 2020", "session == 2020 & time == 2"),
        (jt.CJS, "turtles", [3], "at time 4", "time == 4"),
        (jt.POPAN, "turtles", [3], "at time 4", "time == 4"),
        (jt.Pradel, "turtles", [0], "at time 1", "time == 1"),
        (jt.Closed, "voles", [2], "at time 3", "time == 3"),
        (jt.Huggins, "voles", [5], "at time 6", "time == 6"),
    ],
)
def test_an_occasion_without_captures_is_named_until_p_is_fixed_there(family, example, occasions, place, condition):
    data = jt.example(example)
    [caution] = cautions(family(blanked(data, occasions)), "no animal")
    assert place in caution and f'fixed={{"p": {{"{condition}": 0}}}}' in caution
    assert not cautions(family(blanked(data, occasions), fixed={"p": {condition: 0}}), "no animal")
    assert not cautions(family(data), "no animal")


@pytest.mark.parametrize("Phi", ["1", pytest.param("1 + (1 | time)", marks=pytest.mark.slow)])
def test_two_recaptures_do_not_show_that_every_animal_was_caught(Phi):
    fit = jt.POPAN(FEW, Phi=Phi).fit()
    row = fit.real("N_super").iloc[0]
    assert fit.warnings[0].startswith("The recaptures are too few")
    assert row["lcl"] == pytest.approx(77) and row["ucl"] > 1500 and row["interval"] == "profile (doubtful)"


def test_the_widened_limit_is_about_that_of_the_likelihood_which_has_no_spike():
    # Pradel's likelihood conditions on capture, and with these formulas is nearly the same model.
    full, conditional = (family(FEW).fit().real("p")["lcl"][0] for family in (jt.POPAN, jt.Pradel))
    assert special.logit(full) == pytest.approx(special.logit(conditional), abs=0.5)


@pytest.mark.parametrize("counts", [[20, 25, 19, 25], [12, 17, 18, 19]])
def test_no_recaptures_say_nothing_of_survival(counts):
    row = jt.POPAN(jt.Histories(FEW.ch[:4], counts, layout="LLLL")).fit().real("Phi").iloc[0]
    assert [row["lcl"], row["ucl"]] == [0, 1]


def test_no_recaptures_give_the_exact_lower_limit():
    fit = jt.Huggins(jt.Histories(FEW.ch[:4], [15] * 4, layout="LLLL")).fit()
    p = fit.real("p")["ucl"][0]
    seen = 1 - (1 - p) ** 4
    # At this p, all of 60 animals that were caught would be caught only once in one study of 40.
    assert (4 * p * (1 - p) ** 3 / seen) ** 60 == pytest.approx(0.025, rel=0.01)
    assert fit.real("N")[["lcl", "ucl"]].iloc[0].tolist() == pytest.approx([60 / seen, np.inf], rel=0.01)


def test_an_average_keeps_the_doubt():
    with pytest.warns(jt.JaxtagWarning):
        row = jt.select(jt.POPAN, FEW, pent=["1", "Time"]).average("N_super").iloc[0]
    assert row["ucl"] > 1500 and row["interval"] == "profile (doubtful)"


def test_many_recaptures_do_show_it():
    fit = jt.POPAN(jt.Histories(["1111", "1110", "1100", "1000", "0111", "0110", "0011", "0001"], [9] * 8)).fit()
    row = fit.real("N_super").iloc[0]
    assert not any("too few" in each for each in fit.warnings) and row["interval"] == "profile"
    assert row["estimate"] == pytest.approx(72) and row["ucl"] < 72 + stats.chi2.ppf(0.95, 1)


def test_a_share_of_entry_that_ignores_unequal_intervals_is_pointed_out():
    lengths = [1, 1, 6, 1, 1, 1]
    turtles = jt.example("turtles")
    uneven = rebuilt(turtles, intervals=lengths)
    for formula in ("1", "Time"):
        [caution] = cautions(jt.POPAN(uneven, pent=formula), "pent")
        assert "from 1 to 6" in caution and 'pent="offset(log(length))"' in caution
    occasions = pd.DataFrame({"time": 1 + np.cumsum(lengths), "length": lengths})
    steady = jt.POPAN(uneven, pent="offset(log(length))", occasions=occasions)
    for model in (steady, jt.POPAN(uneven, pent="time"), jt.POPAN(turtles)):
        assert not cautions(model, "pent")
    rates = steady.fit().real("pent")["estimate"] / lengths
    assert rates.tolist() == pytest.approx([rates[0]] * 6)
