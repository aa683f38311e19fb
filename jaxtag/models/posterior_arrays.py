"""A posterior as labelled arrays, for ArviZ and for netCDF."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray

from jaxtag import __version__
from jaxtag.design.levels import label
from jaxtag.inference.arviz_versions import inference_data
from jaxtag.inference.cross_validation import history_logs
from jaxtag.inference.layout import Layout
from jaxtag.inference.random_terms import RandomTerms

if TYPE_CHECKING:
    from jaxtag.models.posterior import Posterior

_DRAWS = ("chain", "draw")
_LARGEST_LOG_LIKELIHOOD = 25_000_000


def deviation_names(terms: RandomTerms) -> list[str]:
    """The variable that holds the standard deviation of each random term."""
    return [f"sd_{term.parameter}_{term.variable}" for term in terms.terms]


def groups_of(posterior: "Posterior") -> dict[str, xarray.Dataset]:
    """The groups `posterior` and `sample_stats`. Values that are fixed, and so have no diagnostics, are left out."""
    model, terms = posterior.model, posterior._terms
    variables: dict[str, Any] = {}
    coordinates: dict[str, Any] = {}
    for name in (*(design.name for design in model._structure.designs), *model._derived):
        asked = model._ask(name)
        values = posterior._values(asked)
        fixed = np.all([quantities.fixed for quantities, _ in asked.inputs.values()], axis=0)
        free = ~fixed & ~np.isnan(values[0, 0])
        labels = asked.labels[free].dropna(axis=1, how="all")
        if free.sum() == 1 and labels.empty:
            variables[name] = _DRAWS, values[..., free.argmax()]
        elif free.any():
            dimension, coordinates[dimension] = _coordinate(name, labels)
            variables[name] = (*_DRAWS, dimension), values[..., free]
    for index, name in enumerate(deviation_names(terms)):
        variables[name] = _DRAWS, posterior._deviations[..., index]
    if terms.fixed.size:
        variables["coef"] = (*_DRAWS, "term"), posterior._fixed
        coordinates["term"] = [": ".join(pair) for pair in model.terms.to_numpy()[terms.fixed]]
    if terms.random.size:
        variables["effects"] = (*_DRAWS, "level"), posterior._internal[..., terms.random]
        coordinates["level"] = [": ".join(pair) for pair in model.terms.to_numpy()[terms.random]]
    statistics = {name: (_DRAWS, array) for name, array in posterior._statistics.items()}
    return {
        "posterior": _dataset(posterior, variables, coordinates),
        "sample_stats": _dataset(posterior, statistics, {}),
    }


def _coordinate(name: str, labels: pd.DataFrame) -> tuple[str, Any]:
    """The name and the values of a parameter's dimension. It has the parameter's name, as each has its own times."""
    varying = [column for column in labels if labels[column].nunique(dropna=False) > 1] or list(labels)
    # A class such as bins(Age, 2) repeats what its variable says.
    columns = [column for column in varying if "(" not in column and "/" not in column]
    dimension = "_".join([name, *columns]) if columns else f"{name}_row"
    if len(columns) == 1 and labels[columns[0]].is_unique and labels[columns[0]].notna().all():
        return dimension, np.array(labels[columns[0]].tolist())
    texts = [", ".join(label(each) for each in row if pd.notna(each)) for row in labels[columns].to_numpy(object)]
    return dimension, texts if columns and len(set(texts)) == len(texts) else labels.index.to_numpy()


def _dataset(posterior: "Posterior", variables: dict[str, Any], coordinates: dict[str, Any]) -> xarray.Dataset:
    draws = {name: np.arange(size) for name, size in zip(_DRAWS, posterior._internal.shape, strict=False)}
    attributes = {"inference_library": "jaxtag", "inference_library_version": __version__}
    return xarray.Dataset(variables, draws | coordinates, attributes | {"model": posterior.model.name})


def inference_data_of(posterior: "Posterior") -> Any:
    """The work of `Posterior.idata`."""
    groups, structure, animals = groups_of(posterior), posterior.model._structure, np.abs(posterior.data.freq)
    # ArviZ takes each entry for one observation, so merged rows would give it a wrong LOO.
    if (animals % 1 == 0).all() and max(animals.sum(), len(animals)) * len(posterior._flat) <= _LARGEST_LOG_LIKELIHOOD:
        layout, rows = Layout([structure]), np.repeat(np.arange(len(animals)), animals.astype(int))
        # An animal released on the last occasion has probability 1 in every draw, whose tail ArviZ cannot smooth.
        logs = history_logs(structure, layout, posterior._flat)
        rows = rows[(np.abs(logs).max(axis=1) > 1e-12)[layout.path_of[rows]]]
        values = logs[layout.path_of[rows]].T.reshape(*posterior._internal.shape[:2], -1)
        coordinates = {"animal": np.arange(len(rows)), "row": ("animal", rows)}
        groups["log_likelihood"] = _dataset(posterior, {"history": ((*_DRAWS, "animal"), values)}, coordinates)
    return inference_data(groups)
