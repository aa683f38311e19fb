"""What a model's structure says of the space of its coefficients, and starts at which every history is possible."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from jaxtag.design.parameter_design import Design, once_for_each_design
from jaxtag.engine.classes import class_order
from jaxtag.engine.composite import Composite
from jaxtag.engine.filtering import follow, initial_probs
from jaxtag.engine.paths import Paths
from jaxtag.engine.structure import Structure
from jaxtag.errors import JaxtagError
from jaxtag.fitting.search.space import ParameterSpace, Space
from jaxtag.likelihoods.recovery import is_recovery
from jaxtag.numerics import ZERO_PROBABILITY

_SMALL_STUDY = 5000  # animals
_ROWS_LOOKED_AT = 400
# Multiples of the usual lifetime, at which a model of recoveries may have another optimum.
_LONG_LIFETIMES = (6.0, 40.0)

_usual_start = once_for_each_design(Design.start)


def space_of(structure: Structure, start: np.ndarray | None = None, animals: float | None = None) -> Space:
    """The space of a structure's coefficients, with no rank test.

    `animals` is the size of one study, where the structure's own data are a pool of many.
    """
    trends = [_trends_of(design) for design in structure.designs]
    has_trend = [each is not None for each in trends]
    suspects = np.any([_suspects(part.structure, has_trend, animals) for part in structure.parts], axis=0).tolist()
    parameters = tuple(
        ParameterSpace(
            span=span,
            transform=design.transform,
            matrix=_matrix_without_offsets(design),
            trends=own_trends,
            is_suspect=is_suspect and design.size > 0,
        )
        for design, span, own_trends, is_suspect in zip(
            structure.designs, structure.spans, trends, suspects, strict=False
        )
    )
    return Space(
        start=default_start(structure) if start is None else start,
        parameters=parameters,
        in_order=None if isinstance(structure, Composite) else class_order(structure),
        has_open_limits=structure.has_open_limits,
        far_starts=partial(_long_lived_starts, structure),
    )


def _suspects(structure: Structure, has_trend: list[bool], animals: float | None) -> list[bool]:
    """Which parameters may have a second optimum if the data say little of them."""
    process = structure.wiring.process
    if structure.population.layout != "LDLD":
        return [each and len(process.states) <= 3 for each in has_trend]
    if animals is None:
        animals = np.abs(structure.population.data.freq).sum()
    # An animal that is never seen again may have died unreported, or left.
    is_small_and_joint = not is_recovery(process) and animals < _SMALL_STUDY
    return [any(has_trend) or bool(is_small_and_joint) for _ in has_trend]


@once_for_each_design
def _trends_of(design: Design) -> np.ndarray | None:
    """[trends, coefficients] the columns that take more than two values, at the rows that span the design."""
    size = design.fixed_effects
    if size < 2:
        return None
    matrix = design.rows.matrix
    spanning = design.basis.from_user
    stride = -(-len(matrix) // _ROWS_LOOKED_AT)
    rows = np.sort(np.round(np.vstack([matrix[::stride, :size] @ spanning, spanning]), 9), axis=0)
    is_numeric = np.count_nonzero(np.diff(rows, axis=0), axis=0) > 1
    if not is_numeric.any():
        return None
    scaled = (spanning[:, is_numeric] - rows[0, is_numeric]) / np.ptp(rows[:, is_numeric], axis=0)
    return np.pad(scaled.T, ((0, 0), (0, design.size - size)))


def _matrix_without_offsets(design: Design) -> np.ndarray | None:
    """Only a link that reaches the end of its range needs it, and it may be large."""
    if design.transform.reaches_limits and not design.rows.offset.any():
        return design.rows.matrix
    return None


def default_start(structure: Structure, shrink: float = 1.0, lifetime: float = 1.0) -> np.ndarray:
    """Every parameter near its plausible value, for animals that live `lifetime` times as long.

    Values below a half are multiplied by `shrink`.
    """
    if shrink == lifetime == 1:
        return np.concatenate([_usual_start(design) for design in structure.designs])
    parts = [design.start(shrink if design.parameter.start < 0.5 else 1.0, lifetime) for design in structure.designs]
    return np.concatenate(parts)


def _long_lived_starts(structure: Structure) -> list[np.ndarray]:
    """Few recoveries can mean that few deaths are reported or that few animals die, and each may be an optimum."""
    has_recoveries = all(part.structure.population.layout == "LDLD" for part in structure.parts)
    lifetimes = _LONG_LIFETIMES if has_recoveries else ()
    return [default_start(structure, lifetime=each) for each in lifetimes]


def valid_start(structure: Structure, paths: Sequence[Paths]) -> np.ndarray:
    """A start at which the likelihood is finite. Refuses the `paths` of each part that the fixed values rule out."""
    for shrink in (1, 0.1, 1e-2, 1e-4):
        start = default_start(structure, shrink)
        found = [
            impossible_paths(part.structure, start[part.columns], own)
            for part, own in zip(structure.parts, paths, strict=True)
        ]
        if all(ruled_out is not None for ruled_out in found):
            problem = "the model gives a history no chance"
            remedy = (
                "A value fixed at 0 or 1, or the order of its codes, rules it out. Correct the history, or `fixed`."
            )
            for part, own, ruled_out in zip(structure.parts, paths, found, strict=True):
                part.structure.population.data.refuse([(own.animal[ruled_out], problem, remedy)])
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
    first_event = initial_probs(structure, table_values, paths.animal, paths.start, paths.initial_state).sum(axis=0)
    impossible = (paths.initial_state >= 0) & (first_event <= 0)
    if structure.wiring.process.first_capture is not None:
        first = structure.first_chances(table_values)[0].first
        if first.min() < -ZERO_PROBABILITY:
            return None
        impossible |= first[paths.start, structure.kinds_before_marking[0][paths.animal]] <= 0
    for rows, possible, chosen in follow(structure, coef, paths):
        if not possible.probability.min(initial=0) > -ZERO_PROBABILITY:
            return None
        impossible[rows] |= possible.probability[chosen, np.arange(len(rows))] <= 0
    return impossible


def scattered(structure: Structure, centre: np.ndarray, generator: np.random.Generator, spread: float) -> np.ndarray:
    """A random point within `spread` of the centre, on the logit scale or its like."""
    return space_of(structure, centre).scattered(centre, generator, spread)
