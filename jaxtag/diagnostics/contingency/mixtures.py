"""The test that some rows of a table are mixtures of the others, as in TEST M."""

import numpy as np

from jaxtag.diagnostics.contingency.independence import Component
from jaxtag.diagnostics.contingency.pooling import pool_mixtures

# A change in the log-likelihood this small leaves the statistic right to about 0.001.
_TOLERANCE = 1e-8
_MOST_ITERATIONS = 10_000
_TINY = 1e-300


def mixture_test(table: np.ndarray) -> Component:
    """Pearson's chi-square for counts [2 K, columns], whose first K rows are mixtures of the last K, the bases."""
    mixtures, bases = np.split(table[:, table.any(axis=0)], 2)
    mixtures = mixtures[mixtures.any(axis=1)]
    if not len(mixtures) or not bases.any(axis=1).all() or bases.shape[1] <= len(bases):
        return Component()
    mixtures, bases = pool_mixtures(mixtures, bases)
    observed = np.vstack([mixtures, bases])
    expected = _fitted_probs(mixtures, bases) * observed.sum(axis=1, keepdims=True)
    statistic = np.sum((observed - expected) ** 2 / np.maximum(expected, _TINY))
    return Component(statistic=float(statistic), df=len(mixtures) * (bases.shape[1] - len(bases)), method="chi-square")


def _fitted_probs(mixtures: np.ndarray, bases: np.ndarray) -> np.ndarray:
    """[mixtures + bases, columns] the probabilities of maximum likelihood, by EM.

    A sparse table can have several maxima, so there is a start that leans to each base. They are the first axis.
    """
    observed = np.vstack([mixtures, bases])
    weights = _shares(np.eye(len(bases))[:, None] + np.full((len(mixtures), 1), 0.1))
    base_probs = np.tile(_shares(bases + 0.5), (len(bases), 1, 1))
    before = np.full(len(bases), -np.inf)
    for _ in range(_MOST_ITERATIONS):
        probs = np.maximum(np.concatenate([weights @ base_probs, base_probs], axis=1), _TINY)
        log_likelihood = np.sum(observed * np.log(probs), axis=(1, 2))
        if (log_likelihood - before).max() < _TOLERANCE:
            break
        before = log_likelihood
        ratio = mixtures / probs[:, : len(mixtures)]
        from_each_base = weights * (ratio @ base_probs.mT)
        base_probs = _shares(bases + base_probs * (weights.mT @ ratio))
        weights = _shares(from_each_base)
    return probs[log_likelihood.argmax()]


def _shares(counts: np.ndarray) -> np.ndarray:
    return counts / counts.sum(axis=-1, keepdims=True)
