"""Starting points at which every observed history is possible."""

import numpy as np

from jaxtag.design.parameter_design import Design, once_for_each_design
from jaxtag.engine.filtering import follow
from jaxtag.engine.paths import Paths
from jaxtag.engine.structure import Structure
from jaxtag.errors import JaxtagError

_usual_start = once_for_each_design(Design.start)


def default_start(structure: Structure, shrink: float = 1.0, lifetime: float = 1.0) -> np.ndarray:
    """Every parameter near its plausible value, for animals that live `lifetime` times as long.

    Values below a half are multiplied by `shrink`.
    """
    if shrink == lifetime == 1:
        return np.concatenate([_usual_start(design) for design in structure.designs])
    parts = [design.start(shrink if design.parameter.start < 0.5 else 1.0, lifetime) for design in structure.designs]
    return np.concatenate(parts)


def long_lived_starts(structure: Structure, most: int) -> list[np.ndarray]:
    """Few recoveries can mean that few deaths are reported or that few animals die, and each may be an optimum."""
    lifetimes = (6.0, 40.0) if structure.population.layout == "LDLD" else ()
    return [default_start(structure, lifetime=each) for each in lifetimes[:most]]


def valid_start(structure: Structure, paths: Paths) -> np.ndarray:
    """A start at which the likelihood is finite. Refuses histories that the fixed values rule out."""
    for shrink in (1, 0.1, 1e-2, 1e-4):
        start = default_start(structure, shrink)
        ruled_out = impossible_paths(structure, start, paths)
        if ruled_out is not None:
            problem = "the model gives a history no chance"
            remedy = (
                "A value fixed at 0 or 1, or the order of its codes, rules it out. Correct the history, or `fixed`."
            )
            structure.population.data.refuse([(paths.animal[ruled_out], problem, remedy)])
            return start
    raise JaxtagError(
        "no starting point keeps every probability between 0 and 1. Check the fixed values and offsets, and give a "
        "parameter with an identity or log link an intercept."
    )


def impossible_paths(structure: Structure, coef: np.ndarray, paths: Paths) -> np.ndarray | None:
    """Which paths have probability 0; None if some probability is out of range."""
    table_values = structure.table_values(coef)
    for design, values in zip(structure.all_designs, table_values, strict=False):
        if values.min() < 0 or (design.transform.kind == "probability" and values.max() > 1):
            return None
    impossible = np.zeros(len(paths.start), dtype=bool)
    if structure.wiring.process.first_capture is not None:
        first = structure.first_chances(table_values)[0].first
        if first.min() < -1e-12:
            return None
        impossible = first[paths.start, structure.kinds_before_marking[0][paths.animal]] <= 0
    for rows, possible, chosen in follow(structure, coef, paths):
        if not possible.probability.min(initial=0) > -1e-12:
            return None
        impossible[rows] |= possible.probability[chosen, np.arange(len(rows))] <= 0
    return impossible


def scattered(structure: Structure, centre: np.ndarray, generator: np.random.Generator, spread: float) -> np.ndarray:
    """A random point within `spread` of the centre, on the logit scale or its like."""
    shift = generator.uniform(-spread, spread, len(centre))
    for design, span in zip(structure.designs, structure.spans, strict=False):
        transform, point = design.transform, centre[span]
        # Links that are not like the logit have less room.
        if transform.link == "identity":
            shift[span] *= np.abs(point * (1 - point) if transform.kind == "probability" else point) / 2
        elif transform.link == "sin":
            shift[span] *= np.abs(np.cos(point)) / 3
        elif transform.can_leave_range:
            shift[span] *= np.minimum(np.abs(point), 1) / 2
    return centre + shift
