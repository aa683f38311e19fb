import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

import jaxtag as jt
from jaxtag.engine.runtime.compilation import make_room

# The tests compile many programs and run each briefly, so most of their time would go on polishing machine code.
# The flags are part of a program's name on disk, so they are spelled as the manual's pages spell them.
if "xla_backend_optimization_level" not in os.environ.get("XLA_FLAGS", ""):
    os.environ["XLA_FLAGS"] = f"--xla_backend_optimization_level=0 {os.environ.get('XLA_FLAGS', '')}".strip()

# Tracing makes millions of small objects, which the collector would otherwise keep going through.
gc.set_threshold(100_000, 20, 100)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    """The tests also compile with a bare jit, which makes no room for itself."""
    yield
    make_room(0.4)


@pytest.fixture(scope="session")
def reference():
    """The folder of real data with right answers, which is not part of the project."""
    folder = os.environ.get("JAXTAG_REFERENCE")
    if not folder or not Path(folder, "cases.json").exists():
        pytest.skip("set JAXTAG_REFERENCE to the folder that holds cases.json")
    return Path(folder)


@pytest.fixture
def compilations():
    """A list that grows each time JAX makes a new program, which is then compiled or read from the disk."""
    programs = []

    def listen(event, seconds, **details):
        if event == "/jax/core/compile/jaxpr_to_mlir_module_duration":
            programs.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield programs
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture(scope="session")
def birds():
    return jt.example("birds", begin_time=2011)


@pytest.fixture(scope="session")
def fish():
    return jt.example("fish")


@pytest.fixture(scope="session")
def ducks():
    return jt.example("ducks")
