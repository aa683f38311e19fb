"""A user's own JAX program may have any settings."""

import inspect
import os
import subprocess
import sys
import textwrap
from contextlib import contextmanager

import jax
import numpy as np
import pytest

import jaxtag as jt
from jaxtag.engine.runtime.compilation import Program


@contextmanager
def strict():
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.default_prng_impl("rbg"),
        jax.debug_nans(True),
    ):
        yield


def printed_by(script, **environment):
    """In a new process, which has none of JAX's variables but those given."""
    usual = {name: value for name, value in os.environ.items() if name not in ("XLA_FLAGS", "JAX_ENABLE_X64")}
    command = [sys.executable, "-c", textwrap.dedent(script)]
    return subprocess.run(command, env=usual | environment, capture_output=True, text=True, check=True).stdout.split()


@pytest.mark.parametrize("imports", ["jaxtag, jax", "jax, jaxtag"])
def test_float64_and_whole_loops_are_the_default_and_leave_no_trace_in_the_environment(imports):
    script = f"""
        import importlib.util, os, sys
        import {imports.split(",")[0]}
        importlib.util.find_spec("jax")
        import {imports}
        ones = jax.numpy.ones(1000)
        loop = jax.jit(lambda x: jax.lax.fori_loop(0, 9, lambda _, x: x * x[::-1] + 1, x))
        print(ones.dtype, "xla_cpu_small_call" in loop.lower(ones).compile().as_text())
        print("XLA_FLAGS" in os.environ or "JAX_ENABLE_X64" in os.environ)
        print(any("jaxtag" in type(finder).__module__ for finder in sys.meta_path))
        jax.config.update("jax_enable_x64", False)
        jaxtag.likelihoods, jaxtag.CJS
        print(jax.numpy.ones(1).dtype)
    """
    assert printed_by(script) == ["float64", "True", "False", "False", "float32"]


def test_float32_by_the_environment_is_respected_and_workers_still_get_float64():
    script = """
        from concurrent.futures import ThreadPoolExecutor
        import jax, jaxtag as jt
        try:
            jt.CJS(jt.example("birds"))
        except jt.JaxtagError as error:
            print("JAX_ENABLE_X64" in str(error))
        with jax.enable_x64(True), ThreadPoolExecutor(1) as executor:
            model = jt.CJS(jt.example("birds"))
            print(model.fit_batch([model.data], executor=executor).converged.all())
        print(jax.numpy.ones(1).dtype)
    """
    assert printed_by(script, JAX_ENABLE_X64="0", XLA_FLAGS=os.environ["XLA_FLAGS"]) == ["True", "True", "float32"]


def test_without_float64_nothing_is_computed(birds):
    model = jt.CJS(birds)
    fit = model.fit()
    calls = [
        lambda: jt.CJS(birds),
        model.fit,
        lambda: model.log_likelihood([0.3, 1.0]),
        lambda: model.fit_batch([birds, birds]),
        lambda: model.sample(10, 10, 1),
        lambda: fit.derive(lambda Phi: Phi**2),
    ]
    with jax.enable_x64(False):
        for call in calls:
            with pytest.raises(jt.JaxtagError, match="float64"):
                call()


@pytest.mark.parametrize("name", jt.likelihoods.__all__)
def test_every_likelihood_refuses_float32(name):
    function = getattr(jt.likelihoods, name)
    with jax.enable_x64(False), pytest.raises(jt.JaxtagError, match="float64"):
        function(**dict.fromkeys(inspect.signature(function).parameters))


def test_strict_settings_change_no_answer_and_are_left_as_they_were(birds):
    def draws():
        return Program(lambda x: x + jax.random.normal(jax.random.PRNGKey(1), (2, 3)), static=0)(np.arange(3))

    usual, fit, histories = draws(), jt.CJS(birds).fit(), np.array([[1, 1, 0], [1, 0, 1]])
    with strict():
        np.testing.assert_array_equal(draws(), usual)
        assert jt.CJS(birds).fit().n2ll == fit.n2ll
        slope = jax.jit(jax.grad(lambda Phi: jt.likelihoods.cjs(Phi, 0.5, histories)))(0.8)
        assert jax.numpy_rank_promotion.value == "raise"
    assert slope == pytest.approx(3 / 0.8 - 0.5 / (1 - 0.4))


@pytest.mark.slow
def test_a_file_of_xla_flags_and_the_default_device(tmp_path):
    (tmp_path / "flags").write_text("--xla_force_host_platform_device_count=2\n--xla_backend_optimization_level=0\n")
    script = """if True:
        import jaxtag as jt, jax
        from jaxtag.fitting.search import programs
        used, maximise = set(), programs.minimum
        def watched(*arguments):
            found = maximise(*arguments)
            used.update(device.id for device in found.point.devices())
            return found
        programs.minimum = watched
        with jax.default_device(jax.devices()[1]):
            jt.Brownie(jt.example("fish")).fit()
            jt.select(jt.Brownie, jt.example("fish"), S=["1"])
        print(sorted(used))
    """
    environment = os.environ | {"XLA_FLAGS": str(tmp_path / "flags")}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "[1]"
