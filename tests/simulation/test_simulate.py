from collections import Counter

import numpy as np
import oracle
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from studies import example, releases

import jaxtag as jt

T = 4
JOINT = {"S": 0.8, "p": 0.5, "r": 0.3, "F": 0.8}
BARKER = JOINT | {"R": 0.4, "RPrime": 0.2, "FPrime": 0.3}
BETAS = (-1.5, -1.0, 1.2)
PSI = np.array([[0.7, 0.3], [0.1, 0.9]])


def constant(values):
    return lambda name, *_: values.get(name, 0)


def after_capture(name, step, caught):
    return (0.5 if caught else 0.1) if name == "r" else BARKER[name]


def first_cohort(**options):
    return releases(T, 200_000, cohorts=[0], **options)


CASES = {
    "CJS": (
        lambda: jt.CJS(first_cohort(initial_age=1), Phi="Age", p="caught"),
        {"Phi": {"Intercept": 2, "Age": -0.4}, "p": [0.3, 0.7]},
        lambda history: oracle.cjs(
            history, lambda name, step, caught: expit(2 - 0.4 * (1 + step)) if name == "Phi" else 0.3 + 0.4 * caught
        ),
    ),
    "Burnham": (
        lambda: jt.Burnham(first_cohort(paired=True)),
        JOINT,
        lambda history: oracle.barker(history, constant(JOINT)),
    ),
    "Barker": (
        lambda: jt.Barker(first_cohort(paired=True), r="caught"),
        BARKER | {"r": [0.1, 0.5]},
        lambda history: oracle.barker(history, after_capture),
    ),
    "one mark": (
        lambda: jt.MarkLoss(first_cohort(codes=["+"]), fixed={"p": 0.6}),
        {"Phi": 0.8, "tau": 0.2},
        lambda history: oracle.mark_loss(history, constant({"Phi": 0.8, "p": 0.6, "tau": 0.2}), False),
    ),
    "two marks": (
        lambda: jt.MarkLoss(first_cohort(codes=["++"]), tau="tag1 * tag2", permanent=True),
        {"Phi": 0.8, "p": 0.6, "tau": dict(zip(("tag1", "tag2", "tag1:tag2"), BETAS, strict=True))},
        lambda history: oracle.mark_loss(history, constant({"Phi": 0.8, "p": 0.6, "tau": BETAS}), True),
    ),
    "Multistate": (
        lambda: jt.Multistate(
            first_cohort(codes=["A"], paired=True), strata="AB", unobservable=[], S="stratum", Psi="stratum"
        ),
        {"S": [0.8, 0.6], "p": 0.5, "r": 0.3, "Psi": PSI.ravel()},
        lambda history: oracle.multistate(
            history, constant({"S": np.array([0.8, 0.6]), "p": [0.5] * 2, "r": 0.3, "Psi": PSI}), ["A", "B"], True
        ),
    ),
    # Survival and recovery may sum to more than 1 in Brownie's model.
    "Brownie": (
        lambda: jt.Brownie(first_cohort(paired=True)),
        {"S": 0.9, "f": 0.2},
        lambda history: oracle.recovery(history, constant({"S": 0.9, "f": 0.2})),
    ),
    "Seber": (
        lambda: jt.Seber(first_cohort(paired=True)),
        {"S": 0.6, "r": 0.5},
        lambda history: oracle.recovery(history, constant({"S": 0.6, "f": 0.2})),
    ),
    "InstantaneousRates": (
        lambda: jt.InstantaneousRates(first_cohort(paired=True), fixed={"reporting": 0.5}),
        {"F": 0.3, "M": 0.2},
        lambda history: oracle.recovery(history, constant({"S": np.exp(-0.5), "f": 0.5 * 0.6 * (1 - np.exp(-0.5))})),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_simulated_frequencies_agree_with_the_probabilities(name):
    build, values, probability = CASES[name]
    data = build().simulate(values, seed=1)[0]
    expected = 200_000 * np.array([probability([data.symbols[code] for code in row]) for row in data.codes])
    assert data.freq.sum() == 200_000 and len(set(data.ch)) == len(data) and expected.sum() > 199_990
    assert stats.chi2.sf(np.sum((data.freq - expected) ** 2 / expected), len(data) - 1) > 0.001


def test_a_replicate_is_the_same_however_many_are_drawn():
    model = jt.CJS(example("birds.inp"))
    few, many, other = (model.simulate({"Phi": 0.6, "p": 0.7}, n, seed=seed) for n, seed in [(3, 1), (600, 1), (3, 2)])
    assert list(few) == list(many[:3]) and few[0] != few[1] and few[0] != other[0]
    assert many[250:300][-1] == many[299] == many[1::2][149] and many[-1] != many[599 - 256]
    with pytest.raises(IndexError):
        many[600]


def test_releases_covariates_gaps_and_removals_are_kept():
    covariates = pd.DataFrame({"sex": ["F", "M", "M", "M", "F"], "mass": [1.0, 2, 2, 2, 3]})
    real = jt.Histories(
        ["1.00", "0110", "0110", "0100", "0001"], [500, -3000, 1000, -7, 9], covariates, begin_time=2001
    )
    data = jt.CJS(real, Phi="mass").simulate({"Phi": {"Intercept": -9, "mass": 9}, "p": 0.5}, seed=1)[0]
    frame = data.to_frame()
    released = (
        frame["freq"].abs().groupby([frame["sex"], frame["mass"], frame["ch"].str.index("1")], observed=True).sum()
    )
    assert released.to_dict() == {("F", 1, 0): 500, ("F", 3, 3): 9, ("M", 2, 1): 4007} and data.begin_time == 2001
    assert all((history[1] == ".") == (history[0] == "1") for history in data.ch)
    removed = Counter({history: -freq for history, freq in zip(data.ch, data.freq, strict=True) if freq < 0})
    # Half of the males are recaptured, and three quarters of those removed, as in the real data.
    assert removed["0100"] == 7 and removed["0110"] == pytest.approx(1500, abs=100)


def test_only_animals_with_a_permanent_mark_are_seen_without_marks():
    model = jt.MarkLoss(example("seals.csv"), permanent="branded")
    frame = model.simulate({"Phi": 0.9, "p": 0.8, "tau": {"I(tag1+tag2)": -0.5}}, seed=1)[0].to_frame()
    assert set(frame["branded"][frame["ch"].str.contains("--")]) == {"yes"}


def test_recoveries_stay_recoveries():
    fish = example("fish.csv")
    replicate = jt.Seber(fish).simulate({"S": 0.6, "r": 0.2}, seed=1)[0]
    assert isinstance(replicate, jt.Recoveries) and (replicate.released == fish.released).all()


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"Phi": 0.5}, "give a value for p"),
        ({"Phi": 0.5, "p": 1.5}, "is a probability"),
        ({"Phi": [0.5, 0.6], "p": 0.5}, "each of its 3 rows"),
        ({"Phi": [0.5, 0.9, 0.6], "p": 0.5}, "'Time' cannot give Phi the values"),
        ({"Phi": {"time": 1}, "p": 0.5}, "Did you mean 'Time'"),
        ({"Phi": 0.5, "p": 0.5, "r": 0.5}, "not a parameter"),
        ([0, 0], "has 3 coefficients"),
    ],
)
def test_values_that_do_not_suit_the_model_are_refused(values, message):
    with pytest.raises(jt.JaxtagError, match=message):
        jt.CJS(releases(T, 10), Phi="Time").simulate(values)
