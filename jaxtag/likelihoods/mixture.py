"""Two hidden classes, one of which each animal is in for life (Pledger 2000; Pledger, Pollock and Norris 2003)."""

from jaxtag.design.links import Array
from jaxtag.likelihoods.combination import combine
from jaxtag.likelihoods.process import Process

MIXTURE = "mixture"
CLASSES = ("1", "2")
_STATES = tuple(f"class {level}" for level in CLASSES)


def _shares(pi: Array) -> list[Array]:
    return [pi, 1 - pi]


def _shows_nothing() -> dict:
    return {state: {"1": 1.0} for state in _STATES}


_CLASS = Process(states=_STATES, codes=("1",), initial=_shares, emission=_shows_nothing)


def with_classes(life: Process) -> Process:
    """Any parameter that is by the variable `mixture` has a value for each class, and the first has the share `pi`."""
    return combine(life, _CLASS, MIXTURE)
