"""Refusing values that no data can be drawn from."""

from typing import Any

import numpy as np

from jaxtag.engine.structure import Structure
from jaxtag.errors import JaxtagError
from jaxtag.numerics import STATED_TOLERANCE


def check_probabilities(valid: Any) -> None:
    if not valid:
        raise JaxtagError(
            "these values give some history a negative probability. Lower the recovery rates or survival."
        )


def check_outcomes(structure: Structure, probability: np.ndarray, animal: np.ndarray) -> None:
    """Refuse probabilities [events, animals] that are negative, or unknown for want of a covariate."""
    check_probabilities(probability.min(initial=0) > -STATED_TOLERANCE)
    remedy = "Simulated or expected animals may outlive the real ones, so fill it in to the end of the study."
    lacking = np.unique(animal[probability.sum(axis=0) == 0])
    structure.population.data.refuse([(lacking, "a covariate that varies in time is missing", remedy)])
