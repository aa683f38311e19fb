"""The analysis of deviance against binomial deviances, and sets of models that cross options."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxtag as jt
from jaxtag.api.choices import alternatives

LIVED = np.array([55, 71, 62, 80, 49])
SST = np.array([-0.5, 0.2, 0.4, 1.0, -0.3])


@pytest.fixture(scope="module")
def years():
    """A hundred animals with known fates in each year."""
    rows = [
        ("00" * year + fate + "00" * (4 - year), n)
        for year, lived in enumerate(LIVED)
        for fate, n in (("10", lived), ("11", 100 - lived))
    ]
    return jt.read(pd.DataFrame(rows, columns=["ch", "freq"]), layout="LDLD")


def test_skalskis_f_and_r_squared(years):
    def deviance(survival):
        return -2 * stats.binom.logpmf(LIVED, 100, survival).sum()

    line = optimize.minimize(lambda coef: deviance(special.expit(coef[0] + coef[1] * SST)), [0, 0]).fun
    explained = deviance(LIVED.mean() / 100) - line
    residual = line - deviance(LIVED / 100)
    statistic = explained / (residual / 3)
    expected = statistic, 1, 3, stats.f.sf(statistic, 1, 3), explained / (explained + residual)
    occasions = {"time": range(1, 6), "sst": SST}
    fits = list(jt.select(jt.KnownFate, years, c_hat=2, S=["1", "sst", "time"], occasions=occasions))
    assert jt.analysis_of_deviance(*fits) == pytest.approx(expected, rel=1e-5)
    with pytest.raises(jt.JaxtagError, match="three that each contain the last"):
        jt.analysis_of_deviance(fits[0], fits[0], fits[1])


def test_another_parameter_may_not_change_on_the_way(birds):
    fits = [jt.CJS(birds, Phi=Phi, p=p).fit() for Phi, p in (("1", "1"), ("Time", "1"), ("time", "sex"))]
    with pytest.raises(jt.JaxtagError, match="p must have one formula"):
        jt.analysis_of_deviance(*fits)


def test_crossed_options_give_the_fits_that_each_gives_alone(fish):
    ranking = jt.select(
        jt.InstantaneousRates, fish, fishery=["pulse", "continuous"], F="time", fixed={"reporting": 0.4}
    )
    assert sorted(ranking.table["fishery"]) == ["continuous", "pulse"]
    for fishery, fit in zip(ranking.table["fishery"], ranking, strict=True):
        alone = jt.InstantaneousRates(fish, fishery=fishery, F="time", fixed={"reporting": 0.4}).fit()
        assert fit.coef["estimate"].tolist() == pytest.approx(alone.coef["estimate"].tolist(), abs=1e-5)
    assert ranking[0].real("M")["estimate"][0] != pytest.approx(ranking[1].real("M")["estimate"][0], rel=1e-3)


def test_an_option_whose_value_is_a_list_is_one_value():
    own = {"strata": [1, 2], "by": ["sex", "site"], "occasions": [{"time": 1}], "unobservable": []}
    crossed = {"emigration": ["none", "random"], "fixed": [{}, {"p": 1}], "S": ["1", "time"]}
    assert alternatives(jt.RobustDesign, own | crossed) == crossed
    assert alternatives(jt.RobustDesign, {"strata": [["A"], ["A", "B"], ["A"]]}) == {"strata": [["A"], ["A", "B"]]}
    assert not alternatives(jt.InstantaneousRates, {"fishery": (0.2, 0.5)})
    assert alternatives(jt.InstantaneousRates, {"fishery": ["pulse", (0.2, 0.5)]})
