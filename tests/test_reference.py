"""Real data with right answers from other programs and from the papers."""

import contextlib
import json
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS, init_to_value
from scipy.special import logit

import jaxtag as jt

_FILES = [Path(os.environ.get("JAXTAG_REFERENCE", ""), name) for name in ("cases.json", "mark_cases.json")]
CASES = [case for file in _FILES if file.exists() for case in json.loads(file.read_text(encoding="utf-8"))]
CASES = CASES or [{"name": "all"}]


_CALLS = [Path(os.environ.get("JAXTAG_REFERENCE", ""), folder, "cases.json") for folder in ("data", "simulated")]
CALLS = [
    case | {"folder": file.parent}
    for file in _CALLS
    if file.exists()
    for case in json.loads(file.read_text(encoding="utf-8"))
    if "n2ll" in case
]


def fit_of(reference, case):
    if "call" in case:
        with contextlib.chdir(case["folder"]):
            return eval(case["call"], {"jt": jt, "pd": pd, "np": np}).fit()
    options = {
        name: reference / "data" / each if name == "released_alive" else each for name, each in case["read"].items()
    }
    data = jt.read(reference / "data" / case["file"], **options)
    return getattr(jt, case["family"])(data, **case["model"]).fit()


@pytest.mark.parametrize(
    "case", [*CASES, *(pytest.param(case, marks=pytest.mark.slow) for case in CALLS)], ids=lambda case: case["name"]
)
def test_case(reference, case):
    fit = fit_of(reference, case)
    assert fit.converged
    assert fit.n2ll == pytest.approx(case["n2ll"], abs=0.005)
    assert fit.k == case["k"]
    assert fit.n_eff == case.get("n_eff", fit.n_eff)
    for expected in case.get("real", ()):
        # Only the cases that have limits wait for any profile.
        interval = "auto" if expected.keys() & {"lcl", "ucl"} else "wald"
        [row] = fit.predict(expected["parameter"], pd.DataFrame([expected["at"]]), interval=interval).itertuples()
        assert row.status == expected.get("status", "ok")
        for column in expected.keys() & {"estimate", "lcl", "ucl"}:
            assert getattr(row, column) == pytest.approx(expected[column], abs=0.001, rel=0.001)
        if "se" in expected:
            assert row.se == pytest.approx(expected["se"], rel=0.02)
    for expected in case.get("coef", ()):
        found = fit.coef.set_index(["parameter", "term"]).loc[expected["parameter"], expected["term"]]
        assert [found["estimate"], found["se"]] == pytest.approx(
            [expected["estimate"], expected["se"]], abs=0.02 * expected["se"]
        )


@pytest.mark.slow
@pytest.mark.parametrize("case", {case.get("family"): case for case in CASES}.values(), ids=lambda case: case["name"])
def test_a_case_of_each_family_prints_with_its_intervals(reference, case):
    fit = fit_of(reference, case)
    assert f"n2ll {fit.n2ll:.3f}" in str(fit)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["iid", "ar1", "rw", "smooth"])
def test_structured_effects_agree_with_tmb_and_mgcv(reference, monkeypatch, name):
    monkeypatch.chdir(reference / "simulated")
    [case] = [each for each in json.loads(Path("cases.json").read_text("utf-8")) if each["name"] == name]
    fit = eval(case["call"], {"jt": jt}).fit()
    slack = case.get("slack", 1)
    assert fit.converged
    if "n2ll" in case:
        assert (fit.n2ll, fit.k) == (pytest.approx(case["n2ll"], abs=0.005), case["k"])
    # The intervals of `coef` would take longer than the fit.
    for expected in case.get("coef", ()):
        typical = fit.predict(expected["parameter"], interval="wald").iloc[0]
        assert logit(typical["estimate"]) == pytest.approx(expected["estimate"], abs=0.02 * expected["se"])
        assert typical["se"] / typical["estimate"] / (1 - typical["estimate"]) == pytest.approx(
            expected["se"], rel=0.02
        )
    for expected in case.get("real", ()):
        row = fit.predict(expected["parameter"], pd.DataFrame([expected["at"]])).iloc[0]
        assert row["estimate"] == pytest.approx(expected["estimate"], abs=0.001 * slack)
        assert row["se"] == pytest.approx(expected["se"], rel=0.02 * slack)


@pytest.fixture(scope="module")
def sweep(reference):
    expected = pd.read_csv(reference / "bear_sweep.csv")
    formulas = {name: list(expected[name].unique()) for name in ("Phi", "p", "tau")}
    bears = jt.read(reference / "data" / "bear.txt", begin_time=2002)
    return expected, jt.select(jt.MarkLoss, bears, criterion="aic", permanent="perm", **formulas)


def test_all_108_bear_models(sweep):
    expected, ranking = sweep
    both = expected.merge(ranking.table, on=["Phi", "p", "tau"], suffixes=("_marked", ""))
    assert len(both) == 108
    assert both["converged"].all()
    assert (both["k"] == both["k_marked"]).all()
    np.testing.assert_allclose(both["n2ll"], both["n2ll_marked"], atol=0.005)


def test_the_papers_best_bear_model_gives_table_4(sweep):
    _, ranking = sweep
    [row] = np.flatnonzero(np.isclose(ranking.table["delta"], 1.573, atol=0.001))
    assert ranking.table["tau"][row] == "I(tag1+tag2)+tagAge:I(tag1+tag2)+tag1:tag2"
    table_4 = [
        [0.772, 0.151, 0.387, 0.948],
        [0.099, 0.051, 0.035, 0.250],
        [0.806, 0.030, 0.741, 0.858],
        [0.396, 0.066, 0.276, 0.529],
    ]
    np.testing.assert_allclose(
        ranking[row].real("Phi", interval="wald")[["estimate", "se", "lcl", "ucl"]], table_4, atol=0.00051
    )


@pytest.mark.slow
def test_the_integrated_model_of_the_woodchat_shrikes(reference):
    """Schaub and Kéry (2022), section 5.3."""
    broods, counts = (pd.read_csv(reference / "data" / f"woodchat_{name}.csv") for name in ("broods", "counts"))
    marks = jt.CJS(jt.read(reference / "data" / "woodchat_histories.csv"), Phi="bins(Age, 1)")

    def shrikes():
        sj, sa, p = (numpyro.sample(name, dist.Uniform(0, 1)) for name in ("sj", "sa", "p"))
        f1, f2 = (numpyro.sample(name, dist.Uniform(0, 10)) for name in ("f1", "f2"))
        sigma = numpyro.sample("sigma", dist.Uniform(0.5, 100))
        first = numpyro.sample("first", dist.Uniform(1, 300).expand([2]))
        leslie = jnp.array([[sj * f1 / 2, sj * f2 / 2], [sa, sa]])
        _, total = jax.lax.scan(lambda N, _: (leslie @ N, N.sum()), first, length=len(counts))
        numpyro.sample("counts", dist.Normal(total, sigma), obs=counts["count"].to_numpy())
        numpyro.sample(
            "young", dist.Poisson(jnp.where(broods["age"].to_numpy() == 1, f1, f2)), obs=broods["young"].to_numpy()
        )
        numpyro.sample("marks", marks.distribution(Phi=jnp.array([sj, sa]), p=p), obs=marks.observed)

    kernel = NUTS(
        shrikes, dense_mass=True, init_strategy=init_to_value(values={"sj": 0.3, "sa": 0.5, "f1": 3.0, "f2": 3.0})
    )
    sampler = MCMC(kernel, num_warmup=400, num_samples=800, progress_bar=False)
    sampler.run(jax.random.key(0))
    printed = {"sj": (0.298, 0.010), "sa": (0.539, 0.012), "p": (0.608, 0.019)}
    printed |= {"f1": (2.671, 0.076), "f2": (3.674, 0.085), "sigma": (16.976, 3.149)}
    for name, (mean, sd) in printed.items():
        assert sampler.get_samples()[name].mean() == pytest.approx(mean, abs=sd / 4)
