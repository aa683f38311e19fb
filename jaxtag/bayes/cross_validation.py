"""Leaving out one animal at a time, by Pareto-smoothed importance sampling (Vehtari, Gelman and Gabry 2017)."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp

from jaxtag.bayes.arviz_versions import leave_one_out_weights
from jaxtag.bayes.latent import LatentPosterior
from jaxtag.engine.cells.layout import Layout
from jaxtag.engine.random_effects.terms import RandomTerms
from jaxtag.engine.structure import Structure
from jaxtag.fitting.search import programs
from jaxtag.numerics import TINY

# The most numbers to hold for the cells of some draws, and for the histories of all draws.
_CELLS = 2_000_000
_HISTORIES = 50_000_000


def history_logs(structure: Structure, coef: np.ndarray, most: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """[merged paths, draws] the log probability of one animal's history, and the path of each row of the data.

    The draws [draws, coefficients] are thinned to about `most` numbers in all, but not below 1,000 draws.
    """

    def thinned(paths: int) -> np.ndarray:
        return coef if most is None else coef[:: max(1, len(coef) // max(1000, most // paths))]

    if structure.latent is not None:
        return LatentPosterior(RandomTerms(structure), coef).history_logs(thinned(len(structure.population.data)))
    layout = Layout([structure])
    return _merged_logs(structure, layout, thinned(len(layout.paths.start))), layout.path_of


def _merged_logs(structure: Structure, layout: Layout, coef: np.ndarray) -> np.ndarray:
    objective = jax.device_put(layout.objective(structure))
    at_once = int(np.clip(_CELLS // np.prod(layout.shape), 1, 250))
    logs = np.empty((len(layout.paths.start), len(coef)))
    for first in range(0, len(coef), at_once):
        points = coef[np.arange(first, first + at_once) % len(coef)]
        found = layout.path_logs(np.asarray(programs.cell_probabilities(objective, points)))
        logs[:, first : first + at_once] = found[: len(coef) - first].T
    return logs


class Pointwise(NamedTuple):
    """For one animal of each row of the data."""

    elpd: np.ndarray  # the log probability of its history, with the animal left out
    fitted: np.ndarray  # and with it left in
    pareto_k: np.ndarray  # NaN for a history whose probability is the same in every draw
    draws: int


def leave_one_out(structure: Structure, coef: np.ndarray, efficiency: float) -> Pointwise:
    """`efficiency` is the effective share of the draws [draws, coefficients], which are thinned for very large data."""
    logs, path_of = history_logs(structure, coef, _HISTORIES)
    count = len(logs)
    thinning = len(coef) / logs.shape[1]
    elpd = logs[:, 0].copy()
    fitted = logs[:, 0].copy()
    pareto_k = np.full(count, np.nan)
    with np.errstate(invalid="ignore"):
        varying = np.flatnonzero(np.ptp(logs, axis=1) > 1e-12)
    for first in range(0, len(varying), 1000):
        rows = varying[first : first + 1000]
        weights, pareto_k[rows] = leave_one_out_weights(logs[rows], min(1.0, efficiency * thinning))
        elpd[rows] = logsumexp(weights + logs[rows], axis=1) - logsumexp(weights, axis=1)
        fitted[rows] = logsumexp(logs[rows], axis=1) - np.log(logs.shape[1])
    return Pointwise(elpd[path_of], fitted[path_of], pareto_k[path_of], logs.shape[1])


def total(values: np.ndarray, animals: np.ndarray) -> tuple[float, float]:
    """The sum over animals of a value for each row, and its standard error."""
    values = values[animals > 0]
    animals = animals[animals > 0]
    whole = float(animals @ values)
    return whole, float(np.sqrt(animals @ (values - whole / animals.sum()) ** 2))


def stacking_weights(elpd: np.ndarray, animals: np.ndarray) -> np.ndarray:
    """The mixture of models that best predicts left-out animals (Yao et al. 2018), from `elpd` [models, rows]."""
    from scipy.optimize import minimize

    count = len(elpd)
    elpd = elpd[:, animals > 0]
    animals = animals[animals > 0]
    density = np.exp(elpd - elpd.max(axis=0))

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        mixed = np.maximum(weights @ density, TINY)
        return -animals @ np.log(mixed), -density @ (animals / mixed)

    whole = {"type": "eq", "fun": lambda weights: weights.sum() - 1}
    found = minimize(
        loss, np.full(count, 1 / count), jac=True, bounds=[(0, 1)] * count, constraints=whole, tol=1e-10
    ).x.clip(0)
    return found / found.sum()
