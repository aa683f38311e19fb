"""A posterior in an archive. Its draws are the member `draws.nc`, a netCDF file that ArviZ can also open."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray

from jaxtag.bayes.arrays import deviation_names, groups_of
from jaxtag.bayes.posterior import Sampled
from jaxtag.bayes.sampling import Chains
from jaxtag.engine.model import BuiltModel
from jaxtag.engine.random_effects.terms import RandomTerms
from jaxtag.fitting.identifiability import Redundancy
from jaxtag.output.saved.archive import Archive, Writer
from jaxtag.output.saved.draws import read_draws
from jaxtag.output.saved.models import write_models

_MEMBER = "draws.nc"


def store(writer: Writer, posterior: Sampled) -> None:
    """The model, the draws on the scale of the user's own terms, and what would need a compilation to find again."""
    write_models(writer, [posterior.model])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, _MEMBER)
        xarray.DataTree.from_dict(groups_of(posterior)).to_netcdf(path, engine="h5netcdf")
        writer.add_bytes(_MEMBER, path.read_bytes())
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
    columns = {name: each for name, each in (("coef", terms.fixed), ("effects", terms.random)) if each.size}
    widths = {name: len(each) for name, each in columns.items()} | dict.fromkeys(deviation_names(terms), 1)
    draws, statistics = read_draws(archive.bytes(_MEMBER), widths, model.names)
    shape = statistics["diverging"].shape
    coef, deviations = np.empty((*shape, model.structure.size)), np.empty((*shape, len(terms.units)))
    for name, each in columns.items():
        coef[..., each] = draws[name]
    for index, name in enumerate(deviation_names(terms)):
        deviations[..., index] = draws[name][..., 0]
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
