"""Saving results with their data, and opening them again without refitting.

Format 1 is an `archive` whose record has a `kind`. Whatever depends on the internal basis is stored on the scale of the
user's own terms, so that a version with another basis can open it.
"""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxtag.errors import JaxtagError
from jaxtag.inference.covariance import Uncertainty
from jaxtag.inference.estimation import Solution
from jaxtag.inference.rank import Redundancy
from jaxtag.models.fit import Fit
from jaxtag.models.model import Model
from jaxtag.models.selection import Selection
from jaxtag.output.archive import Archive, Writer, reading, writing
from jaxtag.output.saved_models import read_models, write_models

_POINTS, _DIRECTIONS = ("coef", "generic_point"), ("root", "ridge", "redundant")


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Keep a Fit, a Selection or a Posterior with its data in one file, which `load` opens."""
    if isinstance(result, Fit):
        with writing(path, "fit") as writer:
            _write_fits(writer, [result])
    elif isinstance(result, Selection):
        with writing(path, "selection") as writer:
            _write_fits(writer, result.fits)
            writer.record |= {"criterion": result.criterion, "failures": result._failures}
    else:
        from jaxtag.output import saved_posterior

        with writing(path, "posterior") as writer:
            saved_posterior.store(writer, result)


def load(path: str | os.PathLike[str], family: type[Model] | Sequence[type[Model]] | None = None) -> Any:
    """Open a Fit, a Selection or a Posterior that `save` wrote. Nothing is refitted, and no code in the file is run.

    For a family that you declared yourself, give the class as `family`, or a list of them.
    """
    families: list[Any] = [] if family is None else list(family) if isinstance(family, list | tuple) else [family]
    if not all(isinstance(each, type) and issubclass(each, Model) for each in families):
        raise JaxtagError(f"family must be a subclass of jaxtag.Model, or a list of them, not {family!r}.")
    if not isinstance(path, str | os.PathLike):
        raise JaxtagError(f"load takes the name of a file, not {type(path).__name__}.")
    with reading(path, families) as archive:
        record = archive.record
        if record["kind"] == "fit":
            return _read_fits(archive)[0]
        if record["kind"] == "selection":
            return Selection(_read_fits(archive), record["criterion"], _failures=record["failures"])
        if record["kind"] == "posterior":
            from jaxtag.output import saved_posterior

            return saved_posterior.restore(archive)
        raise JaxtagError(f"it holds a '{record['kind']}', which this version cannot open. Upgrade jaxtag.")


def _write_fits(writer: Writer, fits: Sequence[Fit]) -> None:
    write_models(writer, [fit.model for fit in fits])
    writer.record["fits"] = [_write_solution(writer, f"fits/{number}", fit) for number, fit in enumerate(fits)]


def _read_fits(archive: Archive) -> list[Fit]:
    pairs = enumerate(zip(read_models(archive), archive.record["fits"], strict=True))
    return [
        model._result(_read_solution(archive, f"fits/{number}", record, model)).with_c_hat(record["c_hat"])
        for number, (model, record) in pairs
    ]


def _write_solution(writer: Writer, folder: str, fit: Fit) -> dict[str, Any]:
    solution, to_user = fit._solution, fit.model._structure.to_user
    root, ridge, redundancy = solution.uncertainty[:3]
    internal = solution.coef, redundancy.point, root, ridge, redundancy.directions
    arrays = {name: to_user @ array for name, array in zip((*_POINTS, *_DIRECTIONS), internal, strict=True)}
    writer.add_arrays(folder, arrays | {"optima": np.array(solution.optima, dtype=float).reshape(-1, 3)})
    return {
        "n2ll": repr(float(solution.n2ll)),  # as text, because JSON has no infinity
        "k": solution.k,
        "converged": solution.converged,
        "iterations": solution.iterations,
        "c_hat": fit.c_hat,
        "random": None if solution.random is None else writer.add_arrays(f"{folder}/random", solution.random),
    }


def _read_solution(archive: Archive, folder: str, record: dict[str, Any], model: Model) -> Solution:
    arrays = archive.arrays(folder, [*_POINTS, *_DIRECTIONS, "optima"])
    if any(arrays[name].ndim != 1 + (name in _DIRECTIONS) for name in (*_POINTS, *_DIRECTIONS)):
        raise ValueError("the estimates have the wrong shape")
    coef, point, root, ridge, redundant = (
        model._structure.from_user @ arrays[name] for name in (*_POINTS, *_DIRECTIONS)
    )
    # Directions that were orthonormal in the basis of the version that saved them may not be in this one.
    ridge, redundant = (np.linalg.qr(each)[0] if each.size else each for each in (ridge, redundant))
    return Solution(
        coef=coef,
        n2ll=float(record["n2ll"]),
        k=int(record["k"]),
        converged=record["converged"] is True,
        iterations=int(record["iterations"]),
        uncertainty=Uncertainty(root, ridge, Redundancy(point, redundant)),
        optima=tuple((n2ll, int(starts), bool(converged)) for n2ll, starts, converged in arrays["optima"].tolist()),
        random=None if record["random"] is None else archive.arrays(f"{folder}/random", record["random"]),
    )
