"""A posterior as labelled arrays, for ArviZ."""

from typing import Any

import numpy as np
import pandas as pd
import xarray

from jaxtag import __version__
from jaxtag.bayes.arviz_versions import inference_data
from jaxtag.bayes.cross_validation import history_logs
from jaxtag.bayes.posterior import Sampled
from jaxtag.engine.random_effects.terms import RandomTerms
from jaxtag.formulas.levels import label

_DRAWS = ("chain", "draw")
_LARGEST_LOG_LIKELIHOOD = 25_000_000


def deviation_names(terms: RandomTerms) -> list[str]:
    """The variable that holds each hyperparameter of the random terms."""
    return [each.variable for each in terms.hyperparameters]


def groups_of(posterior: Sampled) -> dict[str, xarray.Dataset]:
    """The groups `posterior` and `sample_stats`. Values that are fixed, and so have no diagnostics, are left out."""
    model = posterior.model
    terms = posterior.terms
    variables: dict[str, Any] = {}
    coordinates: dict[str, Any] = {}
    for name in (*(design.name for design in model.structure.designs), *model.family.derived):
        asked = model.real_values(name)
        values = posterior.draws_of(asked)
        free = ~asked.fixed & ~np.isnan(values[0, 0])
        labels = asked.labels[free].dropna(axis=1, how="all")
        if free.sum() == 1 and labels.empty:
            variables[name] = _DRAWS, values[..., free.argmax()]
        elif free.any():
            dimension, coordinates[dimension] = _coordinate(name, labels)
            variables[name] = (*_DRAWS, dimension), values[..., free]
    for index, name in enumerate(deviation_names(terms)):
        variables[name] = _DRAWS, posterior.deviations[..., index]
    if terms.fixed.size:
        variables["coef"] = (*_DRAWS, "term"), posterior.fixed_effects
        coordinates["term"] = [": ".join(pair) for pair in model.terms.to_numpy()[terms.fixed]]
    if terms.random.size:
        variables["effects"] = (*_DRAWS, "level"), posterior.internal[..., terms.random]
        coordinates["level"] = [": ".join(pair) for pair in model.terms.to_numpy()[terms.random]]
    statistics = {name: (_DRAWS, array) for name, array in posterior.statistics.items()}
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


def _dataset(posterior: Sampled, variables: dict[str, Any], coordinates: dict[str, Any]) -> xarray.Dataset:
    draws = {name: np.arange(size) for name, size in zip(_DRAWS, posterior.internal.shape, strict=False)}
    attributes = {"inference_library": "jaxtag", "inference_library_version": __version__}
    return xarray.Dataset(variables, draws | coordinates, attributes | {"model": posterior.model.name})


def inference_data_of(posterior: Sampled) -> Any:
    """The work of `Posterior.idata`."""
    groups = groups_of(posterior)
    structure = posterior.model.structure
    animals = np.abs(posterior.data.freq)
    # ArviZ takes each entry for one observation, so merged rows would give it a wrong LOO.
    if (animals % 1 == 0).all() and max(animals.sum(), len(animals)) * len(posterior.flat) <= _LARGEST_LOG_LIKELIHOOD:
        rows = np.repeat(np.arange(len(animals)), animals.astype(int))
        # An animal released on the last occasion has probability 1 in every draw, whose tail ArviZ cannot smooth.
        logs, path_of = history_logs(structure, posterior.flat)
        rows = rows[(np.abs(logs).max(axis=1) > 1e-12)[path_of[rows]]]
        values = logs[path_of[rows]].T.reshape(*posterior.internal.shape[:2], -1)
        coordinates = {"animal": np.arange(len(rows)), "row": ("animal", rows)}
        groups["log_likelihood"] = _dataset(posterior, {"history": ((*_DRAWS, "animal"), values)}, coordinates)
    return inference_data(groups)
