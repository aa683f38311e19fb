"""The default search finds the best of several optima, and spends its starts only where there can be several."""

import numpy as np
import pytest
from studies import AWKWARD

import jaxtag as jt
from jaxtag.fitting.search.exploration import Search, Starts, find_optima
from jaxtag.fitting.search.solver import FromFunctions, Settings, minimise_on_host
from jaxtag.fitting.search.space import Space

# The right values are from likelihoods written apart from jaxtag's.
TRENDS = {
    "burnham_age.csv": (jt.Burnham, {"S": "Age", "F": "Age", "r": "Age"}, 638.043, 633.260),
    "cjs_age.csv": (jt.CJS, {"Phi": "Age", "p": "Age"}, 588.070, 585.548),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TRENDS)
def test_every_way_of_fitting_passes_the_lesser_optimum(name):
    family, formulas, lesser, best = TRENDS[name]
    data = jt.read(AWKWARD / name)
    model = family(data, **formulas)
    assert model.fit(starts=1).n2ll == pytest.approx(lesser, abs=0.001)
    fit = model.fit()
    found = [fit.n2ll, jt.select(family, data, **formulas).best.n2ll, *model.fit_batch([data, data]).n2ll]
    assert found == pytest.approx([best] * 4, abs=0.001)
    assert any("several optima" in each for each in fit.warnings)
    assert model.fit(starts=int(fit.optima["starts"].sum())).optima.equals(fit.optima)


@pytest.mark.parametrize("formulas", [{}, {"Phi": "time", "p": "sex"}, {"Phi": "Time"}, {"Phi": "bins(Age, 2)"}])
def test_a_design_with_one_optimum_takes_one_start(birds, formulas):
    assert jt.CJS(birds, **formulas).fit().optima["starts"].tolist() == [1]


@pytest.mark.slow
def test_mark_loss_that_stands_in_for_a_trend_in_survival_gets_more_starts():
    data = jt.Study(jt.MarkLoss, releases=[35] * 7, values={"Phi": 0.7, "p": 0.4, "tau": 0.15}).simulate(14, seed=1)[9]
    # The best is a step in the last interval, which a model with that step written out has as its only optimum.
    step = jt.MarkLoss(data, tau="I(Age == 5)", fixed={"tau": {"Age < 5": 0, "Age > 5": 1}}).fit()
    model = jt.MarkLoss(data, tau="Age")
    assert model.fit().n2ll == pytest.approx(step.n2ll, abs=0.01) and model.fit(starts=1).n2ll > step.n2ll + 0.9


@pytest.mark.slow
def test_random_terms_get_the_same_further_starts_however_they_are_fitted():
    data = jt.read(AWKWARD / "cjs_age.csv")
    model = jt.CJS(data, Phi="Age + (1 | time)", p="Age")
    fit = model.fit()
    # With a standard deviation of 0 this is the model without the term, so its best can be no worse.
    assert fit.n2ll < TRENDS["cjs_age.csv"][3] + 0.001 < model.fit(starts=1).n2ll
    assert model.fit_batch([data]).n2ll == pytest.approx([fit.n2ll], abs=0.001)
    assert model.fit(starts=7).optima.equals(fit.optima)


def test_a_distant_rival_is_listed_but_raises_no_alarm():
    data = jt.read(AWKWARD / "cjs_age.csv")
    fit = jt.CJS(jt.Histories(data.ch, 20 * data.freq, layout="LLLL"), Phi="Age", p="Age").fit()
    assert np.diff(fit.optima["n2ll"])[0] == pytest.approx(20 * (588.070 - 585.548), abs=0.05)
    assert not any("several optima" in each for each in fit.warnings)


class TwoWells(Search):
    """(x^2 - 1)^2 + tilt x, which for a small tilt has optima near 1 and, lower, near -1."""

    def __init__(self, tilt, sample=None):
        self.tilt = tilt
        self.sample = sample or self
        self.searches = 0

    def run(self, start, number=0):
        self.searches += 1
        objective = FromFunctions(
            lambda x: (np.sum((x**2 - 1) ** 2 + self.tilt * x), 4 * x * (x**2 - 1) + self.tilt),
            lambda x: np.diag(12 * x**2 - 4),
        )
        return minimise_on_host(objective, start, Settings())

    def on_a_sample(self):
        return self.sample


def test_further_starts_are_made_on_a_sample_and_each_of_its_optima_is_refined_once():
    search = TwoWells(0.2, sample=TwoWells(0.3))
    optima = find_optima(search, Space(start=np.array([0.9])), Starts(20))
    lower, _, upper = np.sort(np.roots([4, 0, -4, 0.2]))
    assert optima.best.point == pytest.approx([lower])
    assert [n2ll / 2 for n2ll, _, _ in optima.table] == pytest.approx(
        [(x**2 - 1) ** 2 + 0.2 * x for x in (lower, upper)]
    )
    assert (sum(starts for _, starts, _ in optima.table), search.sample.searches, search.searches) == (20, 20, 2)


@pytest.mark.slow
def test_a_large_study_gets_its_further_starts_and_the_optimum_of_all_its_animals():
    generator, animals = np.random.default_rng(1), 60_000
    mass, first = generator.normal(size=animals), generator.integers(4, size=animals)
    ch = ["0" * each + "1" + "0" * (4 - each) for each in first]
    values = {"Phi": {"Intercept": 0.8, "mass": 0.5}, "p": {"Intercept": 0.0, "mass": -0.3}}
    formulas = {"Phi": "mass", "p": "mass"}
    data = jt.CJS(jt.Histories(ch, covariates={"mass": mass}, layout="LLLL"), **formulas).simulate(values, seed=1)[0]
    model = jt.CJS(data, **formulas)
    fit = model.fit()
    assert fit.optima["starts"].sum() >= 20
    assert fit.n2ll == pytest.approx(model.fit(starts=1).n2ll, abs=1e-4)
