"""Draws as labelled arrays, for ArviZ."""

from typing import Any

import numpy as np
import pandas as pd
import xarray

from jaxtag import __version__
from jaxtag.bayes.draws import Drawn
from jaxtag.engine.model import BuiltModel
from jaxtag.engine.random_effects.terms import RandomTerms
from jaxtag.formulas.levels import label

DRAWS = ("chain", "draw")


def deviation_names(terms: RandomTerms) -> list[str]:
    """The variable that holds each hyperparameter of the random terms."""
    return [each.variable for each in terms.hyperparameters]


def named_draws(drawn: Drawn, like: Drawn | None = None) -> tuple[dict[str, Any], dict[str, Any]]:
    """The variables and the coordinates of a Dataset, with the rows of the draws that it is to be `like`.

    Values that are fixed, and so have no diagnostics, are left out.
    """
    model = drawn.model
    terms = drawn.terms
    variables: dict[str, Any] = {}
    coordinates: dict[str, Any] = {}
    for name in (*(design.name for design in model.structure.designs), *model.family.derived):
        asked = model.real_values(name)
        values = drawn.draws_of(asked)
        free = ~asked.fixed & ~asked.outside & ~np.isnan(asked.values((like or drawn).flat[:1])[0])
        labels = asked.labels[free].dropna(axis=1, how="all")
        if free.sum() == 1 and labels.empty:
            variables[name] = DRAWS, values[..., free.argmax()]
        elif free.any():
            dimension, coordinates[dimension] = _coordinate(name, labels)
            variables[name] = (*DRAWS, dimension), values[..., free]
    for index, name in enumerate(deviation_names(terms)):
        variables[name] = DRAWS, drawn.deviations[..., index]
    if terms.fixed.size:
        variables["coef"] = (*DRAWS, "term"), drawn.fixed_effects
        coordinates["term"] = [": ".join(pair) for pair in model.terms.to_numpy()[terms.fixed]]
    if terms.random.size:
        variables["effects"] = (*DRAWS, "level"), drawn.internal[..., terms.random]
        coordinates["level"] = [": ".join(pair) for pair in model.terms.to_numpy()[terms.random]]
    return variables, coordinates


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


def dataset(model: BuiltModel, variables: dict[str, Any], coordinates: dict[str, Any]) -> xarray.Dataset:
    """With any chains and draws numbered from 0."""
    attributes = {"inference_library": "jaxtag", "inference_library_version": __version__, "model": model.name}
    found = xarray.Dataset(variables, coordinates, attributes)
    return found.assign_coords({name: np.arange(found.sizes[name]) for name in DRAWS if name in found.sizes})
