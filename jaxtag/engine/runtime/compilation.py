"""Compiling once: in memory within a process, and on disk between processes.

Whatever jaxtag compiles should be a `Program`. A bare `jax.jit` has neither the disk cache nor the standard settings.
"""

import gc
import threading
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import Any, ClassVar, TypeVar
from weakref import WeakSet

import jax
import numpy as np

from jaxtag.engine.runtime.disk_cache import load_or_compile
from jaxtag.engine.runtime.interruption import stop_if_abandoned
from jaxtag.jax_settings import standard_settings

Tree = TypeVar("Tree")
_PROGRAMS: WeakSet["Program"] = WeakSet()


def compiler_options() -> dict[str, Any]:
    """Settings that shorten compilation."""
    # Up to JAX 0.10 the older CPU code generator is still there, and takes half the time for code that is as fast.
    return {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}


def default_device() -> Any:
    """Where JAX puts this thread's work. `jax.default_device` may name a device or a platform."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def on_device(tree: Tree) -> Tree:
    """A pytree with its NumPy arrays moved to the device, so that a program need not copy them at every call."""
    return jax.tree.map(lambda leaf: jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf, tree)


class Program:
    """A jitted function whose leading arguments are static. Threads that need the same program wait for one."""

    options: ClassVar[dict[str, Any]] = {}

    def __init__(self, function: Callable[..., Any], static: int) -> None:
        self.function, self.static = function, static
        self._compiled: dict[Any, Any] = {}
        self._lock = threading.Lock()
        _PROGRAMS.add(self)

    @cached_property
    def jitted(self) -> Any:
        # With every argument kept, a program's text and constants say all that it does, and name it on disk.
        return jax.jit(self.function, static_argnums=range(self.static), keep_unused=True)

    def __call__(self, *arguments: Any) -> Any:
        return self._run(self._key(arguments), *arguments)

    def like(self, *arguments: Any) -> Callable[..., Any]:
        """For many short calls with arguments of just these kinds, which are then not looked at again."""
        return partial(self._run, self._key(arguments))

    def _run(self, key: tuple, *arguments: Any) -> Any:
        stop_if_abandoned()
        _, _, kinds, device = key
        with standard_settings():
            if None in kinds or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
                return self.jitted(*arguments)
            if (program := self._compiled.get(key)) is None:
                with self._lock:
                    if (program := self._compiled.get(key)) is None:
                        make_room()
                        options = compiler_options() | self.options
                        program = self._compiled[key] = load_or_compile(self.jitted.lower(*arguments), options, device)
            return program(*arguments[self.static :])

    def forget(self) -> None:
        """Let go of what has been compiled. The disk cache still has it."""
        self._compiled.clear()

    def is_ready(self, *arguments: Any) -> bool:
        """Whether this process can run it on such arguments at once."""
        return self._key(arguments) in self._compiled

    def _key(self, arguments: tuple) -> tuple:
        leaves, tree = jax.tree.flatten(arguments[self.static :])
        return arguments[: self.static], tree, tuple(map(_kind, leaves)), default_device()


def make_room(share: float = 0.75) -> None:
    """Let go of every compiled program, if the process has used this share of the memory maps that Linux allows it.

    A program takes hundreds of the usual 65,530, and XLA crashes when there are none left.
    """
    try:
        allowed = int(Path("/proc/sys/vm/max_map_count").read_bytes())
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
    except (OSError, ValueError):
        return
    if used > share * allowed:
        for program in list(_PROGRAMS):
            program.forget()
        jax.clear_caches()
        gc.collect()


def _kind(leaf: Any) -> Any:
    """What a program depends on of an argument; None for one that the user is tracing, or has tied to a device."""
    if isinstance(leaf, jax.Array):
        if isinstance(leaf, jax.core.Tracer) or leaf.committed:
            return None
        return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)
    return (leaf.shape, leaf.dtype, False) if hasattr(leaf, "dtype") else type(leaf)


class Unoptimised(Program):
    """A program that runs too briefly to repay polish: it compiles in half the time, and runs a few times slower."""

    options: ClassVar[dict[str, Any]] = {"xla_backend_optimization_level": 0}


def compiled(*, static: int) -> Callable[[Callable[..., Any]], Program]:
    """Decorate a function as a `Program`."""
    return lambda function: Program(function, static)
