import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
from studies import EXAMPLES, example, releases

import jaxtag as jt
from jaxtag.fitting.search import local, programs
from jaxtag.fitting.search.starts import space_of


@pytest.fixture(scope="module")
def birds():
    model = jt.CJS(example("birds.inp"), Phi="time")
    batch = model.fit().simulate(1200, seed=1)
    return model, batch, model.fit_batch(batch)


def assert_agrees(fits, index, single):
    assert fits.n2ll[index] == pytest.approx(single.n2ll, abs=1e-5)
    for name in single.model.formulas:
        own = fits.real(name).query("replicate == @index").drop(columns=["replicate", "converged"])
        pd.testing.assert_frame_equal(
            own.reset_index(drop=True), single.real(name, interval="wald"), rtol=1e-3, atol=1e-6
        )


def test_replicates_agree_with_single_fits(birds):
    _, batch, fits = birds
    assert fits.coef.shape == fits.se.shape == (1200, 8) and fits.converged.all()
    for index in (0, 700, 1199):
        single = jt.CJS(batch[index], Phi="time").fit()
        assert_agrees(fits, index, single)
        np.testing.assert_allclose([fits.coef[index], fits.se[index]], single.coef[["estimate", "se"]].T, atol=1e-5)


@pytest.mark.slow
def test_mallard_replicates_converge_on_boundaries_too(reference):
    model = jt.Brownie(jt.read(reference / "data" / "brownadt.inp"), S="time", f="time")
    batch = model.fit().simulate(2000, seed=1)
    fits = model.fit_batch(batch)
    on_boundary = fits.real("S").query("status == 'boundary'")["replicate"].unique()
    assert fits.converged.mean() >= 0.999 and len(on_boundary) > 50
    for index in (*range(10), *on_boundary[:20]):
        assert_agrees(fits, index, jt.Brownie(batch[index], S="time", f="time").fit())


JOINT = {"S": 0.8, "p": 0.5, "r": 0.3, "F": 0.8}
STUDIES = {
    "CJS": (jt.CJS, {}, {}, {"Phi": 0.7, "p": 0.5}),
    "Brownie": (jt.Brownie, {"paired": True}, {}, {"S": 0.6, "f": 0.1}),
    "Seber": (jt.Seber, {"paired": True}, {}, {"S": 0.6, "r": 0.3}),
    "InstantaneousRates": (
        jt.InstantaneousRates,
        {"paired": True},
        {"fixed": {"reporting": 0.5}},
        {"F": 0.3, "M": 0.2},
    ),
    "Burnham": (jt.Burnham, {"paired": True}, {}, JOINT),
    "Barker": (jt.Barker, {"paired": True}, {}, JOINT | {"R": 0.4, "RPrime": 0.3, "FPrime": 0.3}),
    "MarkLoss": (
        jt.MarkLoss,
        {"codes": ["++"]},
        {"permanent": True},
        {"Phi": 0.8, "p": 0.5, "tau": {"I(tag1 + tag2)": -2}},
    ),
    "Multistate": (jt.Multistate, {"codes": ["A", "B"]}, {}, {"S": 0.8, "p": 0.5, "Psi": [0.8, 0.2, 0.2, 0.8]}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_intervals_cover_at_their_level_in_a_large_study(name):
    family, plan, options, values = STUDIES[name]
    model = family(releases(5, 20_000, **plan), **options)
    fits = model.fit_batch(model.simulate(values, 1000, seed=2))
    table = fits.summary()
    assert fits.converged.all()
    # Three and a half standard errors of a share among 1,000 replicates.
    np.testing.assert_allclose(table["coverage"], 0.95, atol=0.024)
    np.testing.assert_allclose(table["sd"], table["median_se"], rtol=0.1)
    assert (table["bias"].abs() < 0.2 * table["sd"]).all()


def test_the_summary_of_a_wrong_model(birds):
    model, batch, fits = birds
    constant = jt.CJS(model.data).fit_batch(batch)
    table, estimates = constant.summary().query("parameter == 'Phi' and scale == 'real'"), constant.real("Phi")
    truth = model.fit().real("Phi")["estimate"].to_numpy()
    np.testing.assert_allclose(table["bias"], estimates["estimate"].mean() - truth)
    np.testing.assert_allclose(table["rmse"], [np.sqrt(((estimates["estimate"] - each) ** 2).mean()) for each in truth])
    np.testing.assert_allclose(
        table["coverage"], [((estimates["lcl"] <= each) & (each <= estimates["ucl"])).mean() for each in truth]
    )
    power = fits.summary().query("scale == 'link'")["power"]
    np.testing.assert_allclose(power, (np.abs(fits.coef / fits.se) > 1.959964).mean(axis=0))


def test_a_bad_data_set_is_flagged_and_harms_no_other(birds):
    model, batch, fits = birds
    shorter = jt.Histories(["101", "110"])
    foreign = jt.Histories(["10A00000", "11000000"])
    never_seen_again = releases(8, 5)
    with pytest.warns(jt.JaxtagWarning, match="2 of the data sets could not be fitted"):
        mixed = model.fit_batch([batch[0], shorter, batch[1], never_seen_again, foreign, batch[2]])
    assert mixed.converged.tolist() == [True, False, True, True, False, True] and list(mixed.errors) == [1, 4]
    np.testing.assert_allclose(mixed.coef[[0, 2, 5]], fits.coef[:3], atol=1e-5)
    status = mixed.real("p")["status"]
    assert status[1] == "failed" and status[3] != "ok" and np.isnan(mixed.se[[1, 3, 4]]).all()


@pytest.mark.slow
def test_real_data_sets_with_covariates_of_their_own():
    generator, sites = np.random.default_rng(1), []
    for seed in range(3):
        plan = releases(8, 1, groups={"mass": generator.normal(size=120) + seed})
        sites.append(jt.CJS(plan, Phi="mass").simulate({"Phi": {"mass": 0.5}, "p": 0.6}, seed=seed)[0])
    fits = jt.CJS(sites[0], Phi="mass").fit_batch(sites)
    single = jt.CJS(sites[2], Phi="mass").fit()
    np.testing.assert_allclose([fits.coef[2], fits.se[2]], single.coef[["estimate", "se"]].T, atol=1e-5)


class CountingExecutor(ThreadPoolExecutor):
    tasks = 0

    def submit(self, *arguments):
        self.tasks += 1
        return super().submit(*arguments)


def test_many_pools_compile_once(monkeypatch, compilations):
    # No other test has this many occasions, so the program cannot be there already.
    model = jt.CJS(releases(13, 10))
    batch = model.simulate({"Phi": 0.7, "p": 0.5}, 40, seed=1)
    last = model.fit_batch(batch[-1:])
    monkeypatch.setattr("jaxtag.fitting.pooling._ROWS_IN_A_POOL", 60)
    compilations.clear()
    with CountingExecutor(1) as executor:
        fits = model.fit_batch(batch, executor=executor)
    assert executor.tasks >= 5 and len(compilations) == 1
    assert fits.converged.all() and fits.n2ll[-1] == pytest.approx(last.n2ll[0], abs=1e-6)


def test_any_executor_gives_the_same_results(birds):
    model, batch, fits = birds
    with ThreadPoolExecutor(3) as executor:
        np.testing.assert_array_equal(model.fit_batch(batch, executor=executor).coef, fits.coef)


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(birds):
    distributed = pytest.importorskip("distributed")
    model, batch, fits = birds
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        executor, killed = client.get_executor(pure=False), threading.Event()
        victim = next(iter(cluster.workers.values())).process.process
        submit = executor.submit

        def submit_and_kill(*arguments):
            future = submit(*arguments)
            if submit_and_kill.calls == 3:
                victim.kill()
                killed.set()
            submit_and_kill.calls += 1
            return future

        submit_and_kill.calls, executor.submit = 0, submit_and_kill
        remote = model.fit_batch(batch, executor=executor)
        formulas = {"Phi": ["1", "time", "sex"], "p": ["1", "time", "sex"]}
        ranking = jt.select(jt.CJS, model.data, **formulas, executor=executor)
        assert killed.is_set() and not victim.is_alive()
    np.testing.assert_array_equal(remote.coef, fits.coef)
    pd.testing.assert_frame_equal(ranking.table, jt.select(jt.CJS, model.data, **formulas).table)


@pytest.mark.slow
def test_several_devices(birds):
    script = f"""
import jax, jaxtag as jt
from jaxtag.fitting.search import programs
used, maximise = set(), programs.minima
def watched(*arguments):
    found = maximise(*arguments)
    used.update(found.point.devices())
    return found
programs.minima = watched
model = jt.CJS(jt.read({str(EXAMPLES / "birds.inp")!r}), Phi="time")
print(model.fit_batch(model.fit().simulate(1200, seed=1)).n2ll.sum(), len(used))
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    result = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=True)
    assert list(map(float, result.stdout.split())) == pytest.approx([birds[2].n2ll.sum(), 2])


@pytest.mark.slow
@pytest.mark.parametrize("model", [lambda: jt.Barker(example("geese.csv")), lambda: jt.Brownie(example("fish.csv"))])
def test_the_fitting_programs_lower_for_cuda(model):
    model = model()
    structure, layout = model._record.structure, model._record.layout
    space = space_of(structure)
    search = local.BatchSearch(layout.objective(structure), space, layout.observed_weights[None], 4)
    objective, weights, _, start, inverse, settings = jax.device_put(search.arguments(space.start))

    def both(weights):
        first = programs.first_pass_in_step.function(objective, weights, start, inverse, settings)
        return tuple(programs.newton_in_step.function(objective, weights, first.point, settings, 0.0))

    exported = jax.export.export(jax.jit(both), platforms=["cuda"])(weights)
    assert exported.platforms == ("cuda",) and "lapack" not in exported.mlir_module()


@pytest.mark.slow
def test_a_batch_in_the_shape_for_a_gpu_has_the_same_fits(monkeypatch):
    study = jt.Study(jt.CJS, [40] * 5, {"Phi": 0.75, "p": 0.5}, Phi="time", p="time")
    batch = study.simulate(300, seed=1)
    in_turn = study.model.fit_batch(batch)
    monkeypatch.setenv("JAXTAG_IN_STEP", "1")
    monkeypatch.setattr(jax.lax.linalg, "cholesky", None)  # in batches it can deadlock
    in_step = study.model.fit_batch(batch)
    assert in_step.converged.all()
    np.testing.assert_allclose(in_step.n2ll, in_turn.n2ll, atol=1e-4)
    one, other = (each.real("Phi") for each in (in_turn, in_step))
    assert (one["status"] == other["status"]).all()
    is_ok = one["status"] == "ok"
    np.testing.assert_allclose(other[is_ok][["estimate", "se"]], one[is_ok][["estimate", "se"]], atol=1e-4)
