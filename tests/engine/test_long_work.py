"""Work that is too large is refused at once, and long work can be watched, stopped and shared out."""

import _thread
import os
import pickle
import signal
import sys
import threading
from concurrent.futures import CancelledError
from functools import partial

import numpy as np
import pytest
import threadpoolctl

import jaxtag as jt
from jaxtag.engine.runtime.compilation import Program, make_room
from jaxtag.engine.runtime.interruption import interruptibly, stop_if_abandoned
from jaxtag.engine.runtime.parallel import progress_bar, run_all, with_progress
from jaxtag.formulas.model_matrix import Coding


@pytest.mark.parametrize("formula", ["id", "id + time", "id:sex"])
def test_too_many_levels_are_refused_before_a_matrix_is_built(formula, monkeypatch):
    covariates = {"id": [f"bird {index}" for index in range(6000)], "sex": ["f", "m"] * 3000}
    data = jt.Histories(np.tile(list("1101"), (6000, 1)), covariates=covariates)
    monkeypatch.setattr(Coding, "_build", lambda *_: pytest.fail("the matrix was built"))
    with pytest.raises(jt.JaxtagError, match="past the limit"):
        jt.CJS(data, Phi=formula)


def test_too_many_replicates_are_refused(birds):
    fit = jt.CJS(birds).fit()
    for call in (fit.simulate, fit.gof):
        with pytest.raises(jt.JaxtagError, match="limit of 1,000,000 replicates"):
            call(n=10**9)


def test_ctrl_c_returns_at_once_and_the_work_stops_before_its_next_program(request):
    # A background job starts with Ctrl-C ignored.
    request.addfinalizer(
        partial(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.default_int_handler))
    )
    heard, ended, outcome = threading.Event(), threading.Event(), []

    def work():
        _thread.interrupt_main()
        heard.wait(60)
        try:
            stop_if_abandoned()
        except CancelledError:
            outcome.append("stopped")
        ended.set()

    with pytest.raises(KeyboardInterrupt):
        interruptibly(work)
    assert not ended.is_set()
    heard.set()
    assert ended.wait(60) and outcome == ["stopped"]


def test_a_fit_shows_progress_only_where_it_is_watched(birds, capsys):
    jt.CJS(birds).fit()
    assert capsys.readouterr().err == ""
    jt.CJS(birds).fit(progress=True)
    assert "Fitting 2 coefficients" in capsys.readouterr().err


def test_a_notebook_has_progress_as_plain_text_and_none_for_quick_work(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    with progress_bar("Fitting models", 3, None):
        pass
    assert capsys.readouterr().err == ""
    with progress_bar("Fitting models", 3, True) as advance:
        advance(1)
        advance(2)
    with_progress(lambda: None, "Fitting", True)
    lines = [line.split("\r")[-1] for line in capsys.readouterr().err.split("\n")]
    assert lines == ["Fitting models 3/3", "Fitting (0 s)", ""]


def test_work_that_overlaps_gives_blas_its_threads_back():
    def threads():
        return {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"}

    list(run_all(abs, [(1,)]))  # which loads every copy of BLAS
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threads()
        first, second = (run_all(abs, [(1,), (2,)]) for _ in range(2))
        assert next(first) == next(second) == 1
        list(first)
        assert threads() <= {1}
        list(second)
        assert threads() == before


def test_a_declared_process_is_the_same_one_in_every_task_so_it_is_compiled_once():
    cloudpickle = pytest.importorskip("cloudpickle")

    def declared(power):
        return jt.Process(
            ["alive", "dead"],
            ["1"],
            lambda Phi: {"alive": {"alive": Phi**power, "dead": 1 - Phi**power}},
            lambda p: {"alive": {"1": p, "0": 1 - p}},
        )

    process = declared(1)
    first, second, other = (pickle.loads(cloudpickle.dumps(each)) for each in (process, process, declared(2)))
    assert first == second and hash(first) == hash(second) and first != other


@pytest.mark.skipif(not os.path.exists("/proc/sys/vm/max_map_count"), reason="only Linux limits memory maps")
def test_programs_are_let_go_when_memory_maps_run_short():
    program = Program(lambda x: 2 * x, static=0)
    assert program(np.ones(2)).tolist() == [2, 2]
    make_room(1.0)
    assert program.is_ready(np.ones(2))
    make_room(0.0)
    assert not program.is_ready(np.ones(2))
    assert program(np.ones(2)).tolist() == [2, 2]
