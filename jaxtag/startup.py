"""What jaxtag sets when JAX starts: float64, and one option of the CPU compiler.

Neither is left in the environment, so child processes inherit nothing. A worker that runs jaxtag's tasks imports
jaxtag, and so sets them for itself. JAX is not imported here, because reading data does not need it.
"""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# The spellings that JAX takes for false.
_OFF = ("0", "f", "false", "n", "no", "off")
# One kernel for a loop, and not a call for each operation, is several times faster for a recursion.
_LOOP_FLAG = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=10000000"
# From this version the compiler's own threshold is higher.
_NEEDS_NO_LOOP_FLAG = (0, 12)

# The flags that the compiler was given besides the user's. They are part of a program's name on disk.
added_flags: list[str] = []


def configure_jax() -> None:
    """Now if JAX has been imported, and otherwise as soon as it is, before the user can make an array."""
    if "jax" in sys.modules:
        _configure(sys.modules["jax"])
    else:
        sys.meta_path.insert(0, _ConfigureOnImport())


class _ConfigureOnImport:
    """A finder of modules that lets the other finders find JAX, configures it once it has loaded, and then leaves."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name != "jax":
            return None
        later = sys.meta_path[sys.meta_path.index(self) + 1 :]
        specs = (finder.find_spec(name, path, target) for finder in later if hasattr(finder, "find_spec"))
        spec: Any = next(filter(None, specs), None)
        if spec is None:
            return None
        load = spec.loader.exec_module

        def load_and_configure(module: ModuleType) -> None:
            load(module)
            if module.__name__ == "jax" and self in sys.meta_path:
                # Another thread may be going through the old list.
                sys.meta_path = [finder for finder in sys.meta_path if finder is not self]
                _configure(module)

        spec.loader.exec_module = load_and_configure
        return spec


def _configure(jax: Any) -> None:
    if os.environ.get("JAX_ENABLE_X64", "").lower() not in _OFF:
        jax.config.update("jax_enable_x64", True)
    if jax.__version_info__ < _NEEDS_NO_LOOP_FLAG:
        _start_cpu_with_loop_flag()


def _start_cpu_with_loop_flag() -> None:
    """XLA takes this option from the environment alone, and reads that once, when JAX first computes."""
    from jax._src import xla_bridge

    def start_cpu() -> Any:
        with _loop_flag_in_environment():
            return xla_bridge.make_cpu_client()

    if not xla_bridge.backends_are_initialized():
        xla_bridge.register_backend_factory("cpu", start_cpu, priority=0, fail_quietly=False)


@contextmanager
def _loop_flag_in_environment() -> Iterator[None]:
    original = os.environ.get("XLA_FLAGS")
    flags = _as_flags(original or "")
    if flags is None or "xla_backend_extra_options" in flags:
        yield
        return
    os.environ["XLA_FLAGS"] = f"{_LOOP_FLAG} {flags}"
    added_flags.append(_LOOP_FLAG)
    try:
        yield
    finally:
        if original is None:
            del os.environ["XLA_FLAGS"]
        else:
            os.environ["XLA_FLAGS"] = original


def _as_flags(setting: str) -> str | None:
    """XLA_FLAGS may name a file of flags, but cannot hold a name and flags together. None if that cannot be read."""
    setting = setting.strip()
    if not setting or setting.startswith("--"):
        return setting
    try:
        with open(setting, encoding="utf-8") as file:
            return file.read()
    except (OSError, ValueError):
        return None
