"""The shape of work that suits the device."""

import os

from jaxtag.engine.runtime.compilation import default_device

# For a device that does not say how much memory it has.
_USUAL_BYTES = 2**30


def runs_in_step() -> bool:
    """Whether the data sets of a batch go side by side, as suits a GPU. JAXTAG_IN_STEP overrides it."""
    chosen = os.environ.get("JAXTAG_IN_STEP", "")
    return chosen != "0" if chosen else default_device().platform != "cpu"


def bytes_for_a_call() -> int:
    """Two threads keep a device busy, and each may take a quarter of its memory."""
    return (default_device().memory_stats() or {}).get("bytes_limit", _USUAL_BYTES) // 4
