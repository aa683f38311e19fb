"""Functions of the parameters, against closed forms and a profile that is found by brute force."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxtag as jt

Z = stats.norm.ppf(0.975)
LIVED = {"Female": 52, "Male": 44}
FOLLOWED = 60


@pytest.fixture(scope="module")
def ranking():
    """Known fates over one interval, so that each survival is a binomial proportion."""
    rows = [(ch, n, sex) for sex, lived in LIVED.items() for ch, n in (("10", lived), ("11", FOLLOWED - lived))]
    data = jt.read(pd.DataFrame(rows, columns=["ch", "freq", "sex"]), layout="LDLD")
    return jt.select(jt.KnownFate, data, S=["1", "sex"])


@pytest.fixture(scope="module")
def by_sex(ranking):
    return next(fit for fit in ranking if fit.k == 2)


def test_outside_estimates_add_their_variance_which_c_hat_leaves_alone(by_sex):
    def growth(S, young):
        matrix = np.zeros((1, 1))
        matrix[0, 0] = S[0] * young
        return np.abs(np.linalg.eigvals(matrix)).max()

    S = LIVED["Male"] / FOLLOWED
    found = by_sex.with_c_hat(2).derive(growth, {"sex": "Male"}, outside={"young": (0.8, 0.1)}).iloc[0]
    assert found["estimate"] == pytest.approx(0.8 * S)
    assert found["se"] ** 2 == pytest.approx(0.8**2 * 2 * S * (1 - S) / FOLLOWED + S**2 * 0.1**2, rel=1e-4)


def test_a_profile_varies_the_outside_estimates_too(by_sex):
    dead = FOLLOWED - LIVED["Female"]

    def excess(total):
        def deviance(rate):
            binomial = stats.binom.logpmf(dead, FOLLOWED, [dead / FOLLOWED, rate])
            return 2 * (binomial[0] - binomial[1]) + ((total * rate - 1000) / 200) ** 2

        return optimize.minimize_scalar(deviance, bounds=(1e-3, 0.9), method="bounded").fun - Z**2

    found = by_sex.derive(lambda S, H: H / (1 - S), {"sex": "Female"}, outside={"H": (1000, 200)}).iloc[0]
    assert found["interval"] == "profile"
    expected = [optimize.brentq(excess, 7500, end) for end in (2000, 40000)]
    assert [found["lcl"], found["ucl"]] == pytest.approx(expected, rel=2e-3)


def test_rows_are_labelled_by_name_and_only_where_they_follow_newdata(by_sex):
    def results(S):
        return {"life": -1 / np.log(S), "both": S.prod(), "contrasts": np.array([S[0] / S[1], S[0] - S[1]])}

    table = by_sex.derive(results, {"sex": ["Male", "Female"]}, interval="wald")
    assert table["quantity"].tolist() == ["life", "life", "both", "contrasts", "contrasts"]
    assert table["sex"].fillna("").tolist() == ["Male", "Female", "", "", ""]
    assert table["element"].dropna().tolist() == [0, 1]
    male, female = LIVED["Male"] / FOLLOWED, LIVED["Female"] / FOLLOWED
    expected = [-1 / np.log(male), -1 / np.log(female), male * female, male / female, male - female]
    assert table["estimate"].tolist() == pytest.approx(expected, rel=1e-5)


def test_an_average_takes_the_function_within_each_model(ranking):
    weight = dict(zip(ranking.table["k"], ranking.table["weight"], strict=True))
    S = np.array(list(LIVED.values())) / FOLLOWED
    found = ranking.derive(lambda S, shift: {"gap": S[0] - S[1] + shift}, outside={"shift": (0, 0.01)}).iloc[0]
    gap = weight[2] * (S[0] - S[1])
    within = weight[2] * np.sum(S * (1 - S)) / FOLLOWED + 0.01**2
    se = np.sqrt(within + weight[2] * (S[0] - S[1] - gap) ** 2 + weight[1] * gap**2)
    assert found[["estimate", "se", "lcl"]].tolist() == pytest.approx([gap, se, gap - Z * se], rel=1e-4)


@pytest.mark.filterwarnings("ignore:Two parts have the same histories")
def test_a_joint_fit_gives_its_parts_parameters_in_a_dict(by_sex):
    parts = {"one": jt.KnownFate(by_sex.data), "other": by_sex.model}
    found = jt.Joint(parts).fit().derive(lambda real: real["other.S"] - real["one.S"], {"sex": "Male"})
    assert found["estimate"][0] == pytest.approx((LIVED["Male"] - LIVED["Female"]) / (2 * FOLLOWED), abs=1e-5)


@pytest.mark.parametrize(
    ("function", "outside", "message"),
    [
        (lambda S, young: S, None, "no parameter 'young'.*outside="),
        (lambda S: S, {"young": (1, 0.1)}, "does not take 'young'"),
        (lambda S, young: S, {"young": 0.8}, "estimate and its standard error"),
        (lambda S, young: S, {"young": (0.8, -1)}, "at least 0"),
        (lambda S: S, {"S": (0.8, 1)}, "another name"),
        (lambda S: None, None, "must return a number"),
        (lambda S: [S, S.prod()], None, "name them in a dict"),
    ],
)
def test_mistakes(by_sex, function, outside, message):
    with pytest.raises(jt.JaxtagError, match=message):
        by_sex.derive(function, outside=outside)
