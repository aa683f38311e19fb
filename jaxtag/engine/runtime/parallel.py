"""Spreading work over the cores, the devices, or a user's executor."""

import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache, partial
from itertools import cycle
from typing import Any, TypeVar

import jax
from threadpoolctl import ThreadpoolController

from jaxtag.engine.runtime.compilation import default_device
from jaxtag.engine.runtime.interruption import delegated, interruptibly, result_of
from jaxtag.engine.runtime.notebook import in_notebook, notebook_line

Result = TypeVar("Result")
_SECONDS_UNANNOUNCED = 3.0
_stage: ContextVar[list[str] | None] = ContextVar("stage", default=None)


def cores() -> int:
    """How many processor cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_all(
    function: Callable[..., Result], tasks: Iterable[tuple], executor: Executor | None = None
) -> Iterator[Result]:
    """function(*task) for each task, in order. Only a few tasks are made ahead, so memory stays bounded.

    Without an executor, threads take the local devices in turn, or all take the user's `jax.default_device`: a
    compiled program runs free of Python's lock.
    """
    if executor is not None:
        remote = partial(_with_precision, jax.enable_x64.value, function)
        yield from _in_order(executor, ((remote, *task) for task in tasks), ahead=max(64, 4 * cores()))
        return
    devices = jax.local_devices() if jax.default_device.value is None else [default_device()]
    workers = max(len(devices), cores()) if devices[0].platform == "cpu" else 2 * len(devices)

    def on_device(device: Any, *task: Any) -> Result:
        with jax.default_device(device):
            return function(*task)

    threads = ThreadPoolExecutor(workers, thread_name_prefix="jaxtag")
    try:
        # Every core has a task already, and BLAS's own threads would spin beside them.
        with _one_blas_thread, delegated(on_device) as call:
            calls = ((call, device, *task) for device, task in zip(cycle(devices), tasks, strict=False))
            yield from _in_order(threads, calls, ahead=4 * workers)
    finally:
        # After Ctrl-C the user does not wait for the tasks in hand.
        threads.shutdown(wait=False)


def _with_precision(float64: bool, function: Callable[..., Result], *task: Any) -> Result:
    """A worker computes as its caller would, whatever its own settings are."""
    with jax.enable_x64(float64):
        return function(*task)


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # JAX loads this copy of BLAS only when it first needs it

    return ThreadpoolController().select(user_api="blas")


class _OneBlasThread:
    """The limit holds for the whole process, so of the threads that want it the first sets it and the last lifts it."""

    def __init__(self) -> None:
        # Reentrant, since the garbage collector can close an abandoned `run_all` at any time.
        self._lock = threading.RLock()
        self._users = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if self._users == 1:
                self._limit = _blas().limit(limits=1)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


_one_blas_thread = _OneBlasThread()


def _in_order(executor: Executor, calls: Iterable[tuple], ahead: int) -> Iterator[Any]:
    waiting: deque[Future] = deque()
    try:
        for call in calls:
            waiting.append(executor.submit(*call))
            if len(waiting) >= ahead:
                yield result_of(waiting.popleft())
        while waiting:
            yield result_of(waiting.popleft())
    finally:
        for future in waiting:
            future.cancel()


@contextmanager
def progress_bar(description: str, total: int, show: bool | None) -> Iterator[Callable[[int], None]]:
    """A bar on standard error, and the function that advances it. By default only a terminal or a notebook has one."""
    if not _is_watched(show):
        yield lambda _: None
        return
    if in_notebook():
        with notebook_line(transient=show is None) as write:
            finished = 0

            def advance(done: int) -> None:
                nonlocal finished
                finished += done
                write(f"{description} {finished:,}/{total:,}")

            advance(0)
            yield advance
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), transient=show is None, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=total)
        yield lambda done: bar.advance(task, done)


def with_progress(work: Callable[[], Result], description: str, show: bool | None) -> Result:
    """work(), whose length nobody knows, open to Ctrl-C. If it proves long, a line shows its stage and the time."""
    if _stage.get() is not None:
        return work()  # part of longer work, which has the line already
    if not _is_watched(show):
        return interruptibly(work)
    began, stage = time.monotonic(), [""]

    def announced() -> Result:
        _stage.set(stage)
        return work()

    with ExitStack() as stack:
        line: Any = None

        def update() -> None:
            nonlocal line
            if (seconds := time.monotonic() - began) > _SECONDS_UNANNOUNCED or show:
                line = line or stack.enter_context((notebook_line if in_notebook() else _line)(transient=show is None))
                line(f"{description}{stage[0]} ({seconds:.0f} s)")

        update()
        return interruptibly(announced, update)


def announce(stage: str) -> None:
    """Say how far the work under `with_progress` has come."""
    if (shown := _stage.get()) is not None:
        shown[0] = f": {stage}"


@contextmanager
def _line(transient: bool) -> Iterator[Callable[[str], None]]:
    from rich.console import Console
    from rich.live import Live

    with Live(console=Console(stderr=True), transient=transient, auto_refresh=False, redirect_stdout=False) as live:
        yield partial(live.update, refresh=True)


def _is_watched(show: bool | None) -> bool:
    if show is not None:
        return show
    return in_notebook() or (sys.stderr is not None and sys.stderr.isatty())
