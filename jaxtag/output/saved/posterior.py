"""A posterior in an archive."""

import math
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.bayes.arrays import deviation_names
from jaxtag.bayes.posterior import Sampled
from jaxtag.bayes.sampling import Chains
from jaxtag.engine.model import BuiltModel
from jaxtag.engine.random_effects.terms import RandomTerms
from jaxtag.fitting.identifiability import Redundancy
from jaxtag.limits import MAX_DRAWN_VALUES
from jaxtag.output.saved.archive import Archive, Writer
from jaxtag.output.saved.hdf5 import Hdf5
from jaxtag.output.saved.models import write_models

_STATISTICS = {
    "diverging": bool,
    "reached_max_treedepth": bool,
    "n_steps": int,
    "tree_depth": int,
    "acceptance_rate": float,
    "step_size": float,
    "energy": float,
    "lp": float,
}
Arrays = dict[str, np.ndarray]


def store(writer: Writer, posterior: Sampled) -> None:
    """The model, the draws on the scale of the user's own terms, and what would need a compilation to find again."""
    write_models(writer, [posterior.model])
    writer.needs_format(2)
    effects = posterior.internal[..., posterior.terms.random]
    writer.add_arrays("draws", {"coef": posterior.fixed_effects, "effects": effects, "spread": posterior.deviations})
    writer.add_arrays("sample_stats", posterior.statistics)
    to_user, (point, directions) = posterior.model.structure.to_user, posterior.redundancy
    writer.add_arrays("posterior", {"generic_point": to_user @ point, "redundant": to_user @ directions})
    writer.record["posterior"] = {
        "run": posterior.run,
        "priors": posterior.priors.to_dict("list"),
        "strained": posterior.strained,
    }


def restore(archive: Archive, model: BuiltModel) -> tuple[tuple[Any, ...], Redundancy]:
    """What `store` kept: the arguments of `Sampled` after the model, and its redundancy. Nothing is compiled."""
    record = archive.record["posterior"]
    terms, from_user = RandomTerms(model.structure), model.structure.from_user
    draws, statistics = _read_draws(archive, terms)
    coef = np.empty((*statistics["diverging"].shape, model.structure.size))
    coef[..., terms.fixed] = draws["coef"]
    coef[..., terms.random] = draws["effects"]
    deviations = draws["spread"]
    if terms.slots.size:
        spread = np.apply_along_axis(terms.covariance.unreported, 2, deviations)
        coef[..., terms.slots] = spread[..., terms.latent.places]
    run = record["run"] | {
        "warmup": int(record["run"]["warmup"]),
        "target_accept": float(record["run"]["target_accept"]),
    }
    chains = Chains(coef @ from_user.T, deviations, statistics)
    arguments = chains, pd.DataFrame(record["priors"]), run, list(map(str, record["strained"]))
    point, directions = (
        from_user @ each for each in archive.arrays("posterior", ["generic_point", "redundant"]).values()
    )
    return arguments, Redundancy(point, np.linalg.qr(directions)[0] if directions.size else directions)


def _read_draws(archive: Archive, terms: RandomTerms) -> tuple[Arrays, Arrays]:
    """The draws [chains, draws, values] and the sampler's statistics [chains, draws]."""
    widths = {"coef": len(terms.fixed), "effects": len(terms.random), "spread": len(deviation_names(terms))}
    if archive.has("draws.nc"):
        draws, statistics = _from_netcdf(Hdf5(archive.bytes("draws.nc")), terms)
    else:
        draws = archive.arrays("draws", list(widths))
        statistics = archive.arrays("sample_stats", list(_STATISTICS))
    shape = statistics["diverging"].shape
    if len(shape) != 2 or not 0 < math.prod(shape) * max(1, *widths.values()) <= MAX_DRAWN_VALUES:
        raise ValueError("the draws are too many, or are not arranged in chains")
    return (
        {name: _checked(name, draws[name], (*shape, width), float) for name, width in widths.items()},
        {name: _checked(name, statistics[name], shape, kind) for name, kind in _STATISTICS.items()},
    )


def _from_netcdf(file: Hdf5, terms: RandomTerms) -> tuple[Arrays, Arrays]:
    """As earlier releases kept them: with a variable for each standard deviation, and none that is empty."""
    statistics = {name: file.array("sample_stats", name) for name in _STATISTICS}
    nothing = np.empty((*statistics["diverging"].shape, 0))
    spread = [file.array("posterior", name)[..., None] for name in deviation_names(terms)]
    draws = {
        "coef": file.array("posterior", "coef") if terms.fixed.size else nothing,
        "effects": file.array("posterior", "effects") if terms.random.size else nothing,
        "spread": np.concatenate([nothing, *spread], axis=-1),
    }
    return draws, statistics


def _checked(name: str, array: np.ndarray, shape: tuple[int, ...], kind: type) -> np.ndarray:
    if array.shape != shape or (array.dtype.kind == "f") != (kind is float):
        raise ValueError(f"{name} in the draws has the wrong shape or type")
    return array.astype(kind)
