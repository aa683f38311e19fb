"""Forecasts, against the closed forms of each covariance and an integral that is taken apart from jaxtag."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxtag as jt
from jaxtag.api.result import record_of
from jaxtag.engine.forecast import NewLevels
from jaxtag.engine.random_effects.terms import RandomTerms

DRAWS = 20_000
EFFECTS = np.linspace(-0.6, 0.6, 7)


def logits(model, names, newdata, spread):
    """Forecasts on the link scale, where the fixed effects are 0 and each term's effects are the first `EFFECTS`."""
    built = record_of(model)
    coef = np.zeros(built.structure.size)
    for term in RandomTerms(built.structure).terms:
        coef[term.columns] = np.resize(EFFECTS, len(term.columns))
    draws = NewLevels(built, names, newdata).draws(np.tile(coef, (DRAWS, 1)), np.tile(spread, (DRAWS, 1)))
    return special.logit(np.hstack([draws[name] for name in names]))


@pytest.mark.parametrize(
    ("formula", "spread", "mean", "covariance"),
    [
        ("(1 | time)", [0.5], [0, 0], np.eye(2)),
        ("ar1(time)", [0.5, -0.7], [-0.42, -0.6 * 0.7**3], [[0.51, 0.49 * 0.51], [0.49 * 0.51, 1 - 0.7**6]]),
        ("rw(time)", [0.5], [0.6, 0.6], [[1, 1], [1, 3]]),
    ],
)
def test_a_series_carries_on_from_its_last_effect(birds, formula, spread, mean, covariance):
    found = logits(jt.CJS(birds, Phi=formula), ["Phi"], {"time": [2017, 2018, 2020]}, spread)
    assert found[:, 0] == pytest.approx(0.6)
    assert found[:, 1:].mean(axis=0) == pytest.approx(mean, abs=0.02)
    assert np.cov(found[:, 1:].T) == pytest.approx(0.25 * np.array(covariance), abs=0.02)


def test_a_new_level_keeps_its_correlations(birds):
    slopes = logits(jt.CJS(birds, Phi="(1 + Age | time)"), ["Phi"], {"Age": [0, 2]}, [0.5, 0.2, -0.6])
    assert np.cov(slopes.T) == pytest.approx(np.array([[0.25, 0.13], [0.13, 0.17]]), abs=0.01)
    # Capture was observed in 2018, and survival from then was not.
    tied = jt.CJS(birds, Phi="(1 | y | time)", p="(1 | y | time)")
    found = logits(tied, ["Phi"], {"time": 2018}, [0.5, 0.4, 0.8])
    assert [found.mean(), found.std()] == pytest.approx([0.8 * 0.5 / 0.4 * 0.6, 0.5 * 0.6], abs=0.01)
    animals = logits(jt.CJS(birds, Phi="(1 | animal) + (1 | time)"), ["Phi"], {"time": 2017}, [0.5, 0.9])
    assert [animals.mean(), animals.std()] == pytest.approx([0.6, 0.9], abs=0.02)


@pytest.fixture(scope="module", params=[(55, 71, 62, 80, 49, 66), (63, 65, 64, 66, 62, 64)], ids=["varied", "alike"])
def sites(request):
    """How many of 100 animals lived at each site. Where they are alike, the standard deviation is estimated at 0."""
    lived = request.param
    rows = [(ch, n, f"s{site}") for site, own in enumerate(lived) for ch, n in (("10", own), ("11", 100 - own))]
    data = jt.read(pd.DataFrame(rows, columns=["ch", "freq", "site"]), layout="LDLD")
    return np.array(lived), jt.select(jt.KnownFate, data, S=["1", "(1 | site)"])


def test_a_fit_allows_for_not_knowing_the_standard_deviation(sites):
    lived, ranking = sites
    mean, sd = np.meshgrid(np.linspace(-1.5, 2.7, 121), np.arange(0.005, 2, 0.01))
    nodes, shares = np.polynomial.hermite_e.hermegauss(80)
    survival = special.expit(mean[..., None] + sd[..., None] * nodes)
    weights = stats.halfnorm.pdf(sd) * np.prod([survival**n * (1 - survival) ** (100 - n) @ shares for n in lived], 0)
    fit = next(each for each in ranking if each.k == 2)
    found = fit.predict("S", {"site": "elsewhere"}, new_effects=True).iloc[0]
    tails = [np.average(stats.norm.cdf(special.logit(found[end]), mean, sd), weights=weights) for end in ("lcl", "ucl")]
    assert tails == pytest.approx([0.025, 0.975], abs=0.007)

    share = ranking.table.set_index("k")["weight"]
    constant = next(each for each in ranking if each.k == 1).real("S").iloc[0]
    averaged = ranking.derive(lambda S: 2 * S, new_effects=True).iloc[0]
    variance = share[2] * found["se"] ** 2 + share[1] * constant["se"] ** 2
    assert averaged["se"] == pytest.approx(2 * np.sqrt(variance), rel=0.1)


def test_mistakes(birds, sites):
    fit = next(each for each in sites[1] if each.k == 2)
    with pytest.raises(jt.JaxtagError, match=r"no level 'elsewhere'.*new_effects=True"):
        fit.predict("S", {"site": "elsewhere"})
    with pytest.raises(jt.JaxtagError, match="level of it that was not observed"):
        fit.predict("S", {"site": "s1"}, new_effects=True)
    series = jt.CJS(birds, Phi="ar1(time)")
    for newdata, message in (({}, "how far ahead"), ({"time": 2018.5}, "whole steps")):
        with pytest.raises(jt.JaxtagError, match=message):
            logits(series, ["Phi"], newdata, [0.5, -0.2])
