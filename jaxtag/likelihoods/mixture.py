"""Two hidden classes, one of which each animal is in for life (Pledger 2000; Pledger, Pollock and Norris 2003)."""

from jaxtag.design.links import Array
from jaxtag.design.parameters import CLASSES, MIXTURE
from jaxtag.likelihoods.combination import combine
from jaxtag.likelihoods.process import Process

_STATES = tuple(f"class {level}" for level in CLASSES)


def _shares(pi: Array) -> list[Array]:
    return [pi, 1 - pi]


def _shares_by_another_name(piClass: Array) -> list[Array]:
    return _shares(piClass)


def _shows_nothing() -> dict:
    return {state: {"1": 1.0} for state in _STATES}


# The name of the first class's share, and its name in a family that has a `pi` already.
SHARES = {"pi": _shares, "piClass": _shares_by_another_name}


def with_classes(life: Process, share: str = "pi") -> Process:
    """Any parameter that is by the variable `mixture` has a value for each class."""
    classes = Process(states=_STATES, codes=("1",), initial=SHARES[share], emission=_shows_nothing)
    return combine(life, classes, MIXTURE)
