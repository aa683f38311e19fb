"""Progress in a notebook, where Rich shows none without ipywidgets."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SECONDS_BETWEEN_UPDATES = 0.25


def in_notebook() -> bool:
    return "ipykernel" in sys.modules


@contextmanager
def notebook_line(transient: bool) -> Iterator[Callable[[str], None]]:
    """A function that rewrites one line. A `transient` line is rubbed out at the end, and quick work has none."""
    written = ""
    latest = ""
    due = time.monotonic() + _SECONDS_BETWEEN_UPDATES * transient

    def write(text: str, end: str = "") -> None:
        nonlocal written
        print(f"\r{text.ljust(len(written))}", end=end, file=sys.stderr, flush=True)
        written = text

    def update(text: str) -> None:
        nonlocal latest, due
        latest = text
        if time.monotonic() >= due:
            due = time.monotonic() + _SECONDS_BETWEEN_UPDATES
            write(text)

    try:
        yield update
    finally:
        if not transient:
            write(latest, end="\n")
        elif written:
            write("", end="\r")
