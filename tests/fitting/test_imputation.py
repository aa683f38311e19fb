"""Missing individual covariates, against Gauss-Hermite sums over every missing value."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit
from scipy.stats import norm

import jaxtag as jt
from jaxtag.api.result import record_of

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(14)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def history_probability(ch, phi, p):
    caught = [index for index, code in enumerate(ch) if code == "1"]
    never = 1.0
    for step in reversed(range(caught[-1], len(ch) - 1)):
        never = 1 - phi[step] + phi[step] * (1 - p[step]) * never
    steps = range(caught[0], caught[-1])
    return never * np.prod([phi[t] * (p[t] if ch[t + 1] == "1" else 1 - p[t]) for t in steps])


def test_a_constant_covariate(tmp_path):
    generator = np.random.default_rng(0)
    ch = generator.choice(["100", "110", "101", "111", "010", "011"], 90)
    mass = np.where(generator.random(90) < 0.3, np.nan, generator.normal(-3, 2, 90))
    data = jt.Histories(ch, covariates={"mass": mass})
    with pytest.raises(jt.JaxtagError, match='impute="mass"'):
        jt.CJS(data, Phi="mass")
    model = jt.CJS(data, Phi="mass", impute="mass")

    def probability(history, x):
        return history_probability(history, [expit(1 + 0.3 * x)] * 2, [0.6] * 2)

    expected = sum(
        np.log(WEIGHTS @ [probability(history, -2.5 + 1.8 * node) for node in NODES])
        if np.isnan(x)
        else np.log(probability(history, x)) + norm.logpdf(x, -2.5, 1.8)
        for history, x in zip(ch, mass, strict=True)
    )
    assert float(model.log_likelihood([1, 0.3, logit(0.6), -2.5, np.log(1.8)])) == pytest.approx(expected, abs=1e-4)
    fit = model.fit()
    [mean] = fit.real("mass.mean").itertuples()
    assert fit.k == 5 and mean.status == "ok" and mean.lcl < mean.estimate < mean.ucl < 0
    fit.save(tmp_path / "fit.jaxtag")
    assert jt.load(tmp_path / "fit.jaxtag").coef.round(8).equals(fit.coef.round(8))
    with pytest.raises(jt.JaxtagError, match="imputed"):
        fit.gof()
    with pytest.raises(jt.JaxtagError, match="cannot be compared"):
        jt.Selection([fit, jt.CJS(data).fit()])


def test_a_covariate_that_changes_over_unequal_intervals():
    generator = np.random.default_rng(1)
    ch = generator.choice(["100", "110", "101", "111", "011"], 40)
    lengths = np.array([1.0, 2.0])
    mass = np.where([[code == "1" for code in each] for each in ch], generator.normal(20, 2, (40, 3)), np.nan)
    data = jt.Histories(ch, covariates=pd.DataFrame(mass, columns=["mass1", "mass2", "mass4"]), intervals=lengths)
    model = jt.CJS(data, Phi="mass", p="mass", impute="mass")
    kept = 0.5**lengths
    sd = 1.7 * np.sqrt((1 - kept**2) / 0.75)
    expected = 0.0
    for history, measured in zip(ch, mass, strict=True):
        first = history.index("1")
        gaps = [t for t in range(first, 3) if np.isnan(measured[t])]
        total = 0.0
        for nodes in product(range(len(NODES)), repeat=len(gaps)):
            x, weight = np.nan_to_num(measured), WEIGHTS[list(nodes)].prod()
            for t in range(first + 1, 3):
                mean = 20.5 + kept[t - 1] * (x[t - 1] - 20.5)
                if t in gaps:
                    x[t] = mean + sd[t - 1] * NODES[nodes[gaps.index(t)]]
                else:
                    weight *= np.exp(-(((x[t] - mean) / sd[t - 1]) ** 2) / 2) / sd[t - 1] / np.sqrt(2 * np.pi)
            total += weight * history_probability(history, expit(0.3 * x[:2] - 5) ** lengths, expit(2 - 0.1 * x[1:]))
        expected += np.log(total)
    coef = [-5, 0.3, 2, -0.1, 20.5, np.log(1.7), 0]
    assert float(model.log_likelihood(coef)) == pytest.approx(expected, abs=1e-4)


def test_classes_of_an_imputed_covariate_are_said_to_be_rough():
    mass = np.where(np.arange(40) % 4, np.linspace(15, 25, 40), np.nan)
    data = jt.Histories(["110", "101", "100", "111", "010"] * 8, covariates={"mass": mass})
    for formula, is_rough in {"bins(mass, 20)": True, "I(mass > 20)": True, "ns(mass, df=2)": False}.items():
        cautions = record_of(jt.CJS(data, Phi=formula, impute="mass")).data_cautions
        assert any("n2ll is rough" in each for each in cautions) == is_rough


def test_what_cannot_be_imputed_is_refused():
    birds = jt.example("birds")
    with pytest.raises(jt.JaxtagError, match="Multievent"):
        jt.CJS(birds, impute="sex")
    with pytest.raises(jt.JaxtagError, match="never caught"):
        jt.Huggins(birds, impute="mass")
