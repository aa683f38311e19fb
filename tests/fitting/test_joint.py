"""Several data sets that share parameters."""

import numpy as np
import pytest

import jaxtag as jt

SHARED = {"S": ["live.Phi", "dead.S"]}


@pytest.fixture(scope="module")
def parts():
    live = jt.Study(jt.CJS, releases=[120] * 5, values={"Phi": 0.6, "p": 0.5}, n_occasions=6, begin_time=2001)
    dead = jt.Study(jt.Seber, releases=[400] * 4, values={"S": 0.6, "r": 0.3}, n_occasions=5, begin_time=2003)
    return {"live": jt.CJS(live.simulate(seed=1)[0]), "dead": jt.Seber(dead.simulate(seed=2)[0])}


@pytest.fixture(scope="module")
def trend(parts):
    return jt.Joint(parts, SHARED, S="Time").fit()


def test_the_likelihood_is_the_sum_with_one_origin_of_time(parts, trend):
    level, slope, p, r = trend.coef["estimate"]
    live = float(jt.CJS(parts["live"].data, Phi="Time").log_likelihood([level, slope, p]))
    dead = float(jt.Seber(parts["dead"].data, S="Time").log_likelihood([level + 2 * slope, slope, r]))
    assert trend.parts["n2ll"].tolist() == pytest.approx([-2 * live, -2 * dead])
    assert trend.n2ll == pytest.approx(-2 * (live + dead))
    assert float(trend.model.log_likelihood(trend.coef)) == pytest.approx(live + dead)
    assert (trend.k, trend.n_eff) == (4, trend.parts["n_eff"].sum())
    assert trend.predict("dead.S", {"time": 2004})["estimate"][0] == pytest.approx(trend.real("S")["estimate"][3])


def test_a_parameter_by_part_is_the_separate_fits(parts):
    joint = jt.Joint(parts, SHARED, S="part").fit()
    alone = [parts["live"].fit().real("Phi"), parts["dead"].fit().real("S")]
    for column in ("estimate", "se"):
        assert joint.real("S")[column].tolist() == pytest.approx([each[column][0] for each in alone], rel=1e-4)


def test_one_part_frees_what_the_other_confounds(parts):
    fit = jt.Joint(parts, SHARED, S="time", **{"live.p": "time"}).fit()
    assert fit.k == 7 + 5 + 1
    assert fit.real("live.p", interval="wald")["status"].iloc[-1] != "confounded"


def test_a_selection_is_saved_and_reported(parts, tmp_path):
    ranking = jt.select(jt.Joint, parts, shared=SHARED, S=["1", "Time"])
    ranking.save(tmp_path / "joint.jaxtag")
    loaded = jt.load(tmp_path / "joint.jaxtag")
    assert loaded.table.equals(ranking.table)
    assert np.allclose(loaded.average("S")["se"], ranking.average("S")["se"])
    loaded.report(tmp_path / "joint.html")
    assert "jt.Joint" in (tmp_path / "joint.html").read_text(encoding="utf-8")


def test_what_needs_one_data_set_says_so(parts, trend):
    for call in (trend.gof, trend.residuals, trend.simulate, trend.states, trend.diagnose):
        with pytest.raises(jt.JaxtagError, match="a Joint has several"):
            call()
    with pytest.raises(jt.JaxtagError, match="different data"):
        jt.Selection([trend, parts["live"].fit()])


def test_parts_that_cannot_be_matched_are_refused(parts):
    data = parts["live"].data

    def with_live(**options):
        return {**parts, "live": jt.CJS(jt.Histories(data.ch, data.freq, **options))}

    with pytest.raises(jt.JaxtagError, match="begin_time"):
        jt.Joint(with_live(), SHARED, S="Time")
    with pytest.raises(jt.JaxtagError, match="only one has an occasion at 2003"):
        jt.Joint(with_live(begin_time=2003, intervals=[0.5] * 5), SHARED, S="time")
    with pytest.raises(jt.JaxtagError, match="per unit of time"):
        jt.Joint(parts, {"S": ["live.p", "dead.S"]})
    with pytest.raises(jt.JaxtagError, match="no formula"):
        jt.Joint({**parts, "live": jt.CJS(data, Phi="time")}, SHARED)
    with pytest.raises(jt.JaxtagError, match=r"live\.Phi"):
        jt.Joint(parts, {"S": ["live.phi", "dead.S"]})


def test_abundances_keep_their_own_tables():
    closed = {name: jt.Closed(jt.Histories(["100", "010", "001", "110", "011", "111"], freq))
              for name, freq in {"a": [20, 22, 18, 12, 11, 7], "b": [41, 39, 40, 22, 24, 12]}.items()}  # fmt: skip
    joint = jt.Joint(closed, {"p": ["a.p", "b.p"]}, p="part").fit()
    for name, part in closed.items():
        columns = ["estimate", "se", "lcl", "ucl"]
        assert np.allclose(joint.real(f"{name}.N")[columns], part.fit().real("N")[columns], rtol=1e-3)


@pytest.mark.slow
def test_random_years_and_the_posterior(parts, trend):
    years = jt.Joint(parts, SHARED, S="1 + (1 | time)").fit()
    assert years.converged and len(years.effects) == 7
    assert years.parts["n2ll"].sum() == pytest.approx(years.n2ll)
    posterior = trend.model.sample(draws=400, warmup=300, chains=2)
    assert np.allclose(posterior.coef["estimate"], trend.coef["estimate"], atol=0.3 * trend.coef["se"])
