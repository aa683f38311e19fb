"""Hidden classes in any family: what the variable `mixture` adds to it, and which class is called the first."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxtag.data import Histories
from jaxtag.design.parameter_design import Design
from jaxtag.design.parameters import CLASSES, MIXTURE, Parameter
from jaxtag.design.specification import is_constant
from jaxtag.engine.family import Family
from jaxtag.engine.real_values import Derived
from jaxtag.engine.structure import Structure
from jaxtag.engine.variables import users_of, varying_by
from jaxtag.errors import JaxtagError
from jaxtag.likelihoods.mixture import SHARES, with_classes
from jaxtag.likelihoods.recovery import is_recovery
from jaxtag.likelihoods.values import arguments
from jaxtag.numerics import STATED_TOLERANCE

_STARTS = 6


def with_mixture(family: Family, data: Histories | None, options: dict[str, Any]) -> Family:
    """The family with two classes, if some formula names `mixture` and that is no column of the data."""
    names = [each.name for each in family.parameters]
    if any(MIXTURE in each.by for each in family.parameters) or is_recovery(family.process) or family.process.followed:
        return family
    share = next((name for name in SHARES if name not in names), None)
    users = users_of(MIXTURE, options, data) & set(names)
    if not users or share is None:
        # In a set of models, the formula for the share is given to those without classes too.
        if share is not None and not is_constant(options.pop(share, "1")):
            raise JaxtagError(f'{share} is the share of the first of two classes. To have classes, write p="mixture".')
        return family
    for each in family.parameters:
        if each.name in users and each.at == "session":
            raise JaxtagError(f"{each.name} describes the whole population, so it cannot differ by {MIXTURE}.")
    linked = [arguments(each.function) or () for each in family.derived.values() if isinstance(each, Derived)]
    at: Any = "release" if family.process.first_capture is None else "session"
    return replace(
        family,
        parameters=[
            *varying_by(family.parameters, users, MIXTURE, CLASSES, options, linked),
            Parameter(share, at=at, start=0.4, meaning="share in the first class"),
        ],
        process=with_classes(family.process, share),
        default_starts=max(family.default_starts, _STARTS),
        n_eff="captures" if family.n_eff == "releases" else family.n_eff,
        method=family.method and f"{family.method}, with two hidden classes of animals (Pledger 2000)",
    )


def class_order(structure: Structure) -> Callable[[np.ndarray], np.ndarray] | None:
    """What renames the classes, in coefficients [..., size], so that the first has the lower values.

    They are compared by the first parameter that they differ in. It is None unless the classes can change places with
    no change in the likelihood, which a fixed value or a random term of one class may prevent.
    """
    mixed = [(design, span) for design, span in _designs(structure) if MIXTURE in design.parameter.by]
    shares = [
        (design, span) for design, span in _designs(structure) if design.name in SHARES and not design.parameter.by
    ]
    if not (mixed and shares) or shares[-1][0].transform.link not in ("logit", "probit", "sin"):
        return None
    matrix = np.eye(structure.size)
    shift = np.zeros(structure.size)
    contrast = np.zeros(structure.size)
    for design, span in [*mixed, shares[-1]]:
        rows = design.rows
        other = rows._replace(matrix=-rows.matrix, offset=-rows.offset, fixed=1 - rows.fixed)
        if MIXTURE in design.parameter.by:
            cells = np.arange(len(rows.offset)).reshape(-1, len(CLASSES), len(design.parameter.components) // 2)
            other = rows.take(cells[:, ::-1].ravel())
            if not (np.abs(contrast) > STATED_TOLERANCE).any():
                contrast[span] = (rows.matrix[cells[:, 1]] - rows.matrix[cells[:, 0]]).mean(axis=(0, 1))
        # The columns of latent terms are 0, and their coefficients stay as they are.
        wanted = np.column_stack([other.matrix - rows.matrix, other.offset - rows.offset])
        change = np.linalg.lstsq(rows.matrix, wanted)[0]
        is_exact = np.allclose(rows.matrix @ change, wanted, rtol=0, atol=1e3 * STATED_TOLERANCE)
        if not (is_exact and np.allclose(other.fixed, rows.fixed, equal_nan=True)) or _has_own_effects(design):
            return None
        matrix[span, span] += change[:, :-1]
        shift[span] = change[:, -1]

    return partial(_in_order, contrast, matrix, shift)


def _in_order(contrast: np.ndarray, matrix: np.ndarray, shift: np.ndarray, coef: np.ndarray) -> np.ndarray:
    return np.where((coef @ contrast < 0)[..., None], coef @ matrix.T + shift, coef)


def _designs(structure: Structure) -> list[tuple[Design, slice]]:
    return list(zip(structure.designs, structure.spans, strict=False))


def _has_own_effects(design: Design) -> bool:
    """Random effects have a prior, which a change of coefficients would not carry along."""
    return bool(design.random) and (
        MIXTURE not in design.parameter.by or any(MIXTURE in term.effect.label for term in design.random)
    )
