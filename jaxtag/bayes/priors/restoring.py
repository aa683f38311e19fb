"""Priors from their table, which is all that a saved posterior keeps of them."""

from typing import Any

import pandas as pd

from jaxtag.bayes.priors.sites import Priors
from jaxtag.engine.structure import Structure
from jaxtag.errors import JaxtagError


def priors_in(table: pd.DataFrame, structure: Structure) -> Priors | None:
    """None if the table does not say all of some prior, as for a distribution that text cannot name."""
    given: dict[str, dict[Any, Any]] = {}
    for parameter, term, scale, prior in table.itertuples(index=False):
        if scale != "standardised link":
            given.setdefault(parameter, {})["value" if scale == "real" else term] = prior
    try:
        priors = Priors(structure, given)
    except JaxtagError:
        return None
    return priors if priors.table.to_numpy().tolist() == table.to_numpy().tolist() else None
