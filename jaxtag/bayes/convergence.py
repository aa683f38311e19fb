"""Bulk effective sample size and rank-normalised split R-hat (Vehtari et al. 2021), for many quantities at once."""

from functools import lru_cache

import numpy as np
from numpyro.diagnostics import gelman_rubin
from scipy import fft
from scipy.special import ndtri


def ess_and_r_hat(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each [quantities], from draws [chains, draws, quantities]; NaN for a constant, or with too few draws."""
    half = draws.shape[1] // 2
    if half < 2 or not draws.size:
        return np.full(draws.shape[2], np.nan), np.full(draws.shape[2], np.nan)
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    bulk = _normal_scores(split)
    tails = _normal_scores(np.abs(split - np.median(split, axis=(0, 1))))
    varies = np.ptp(split, axis=(0, 1)) > 0
    with np.errstate(all="ignore"):
        measures = _effective_size(bulk), np.fmax(gelman_rubin(bulk), gelman_rubin(tails))
    return np.where(varies, measures[0], np.nan), np.where(varies, measures[1], np.nan)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    # scipy.stats has rankdata, but takes longer to import than a small model takes to sample.
    count = draws.shape[0] * draws.shape[1]
    scores = np.empty((draws.shape[2], count))
    by_half_rank = _scores_by_half_rank(count)
    for column, values in zip(scores, np.ascontiguousarray(draws.reshape(count, -1).T), strict=True):
        order = np.argsort(values)
        ranked = values[order]
        edges = np.flatnonzero(np.concatenate([[True], ranked[1:] != ranked[:-1], [True]]))
        column[order] = np.repeat(by_half_rank[edges[:-1] + edges[1:] - 1], np.diff(edges))
    return scores.T.reshape(draws.shape)


@lru_cache(maxsize=1)
def _scores_by_half_rank(count: int) -> np.ndarray:
    """Blom's score for the ranks 1, 1.5, ..., count. Tied draws have the mean of their ranks."""
    return ndtri((1 + np.arange(2 * count - 1) / 2 - 3 / 8) / (count + 1 / 4))


def _effective_size(draws: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence. NumPyro's own can go negative on the anticorrelated draws of NUTS."""
    chains, length, _ = draws.shape
    means = draws.mean(axis=1, keepdims=True)
    padded = fft.next_fast_len(2 * length)
    power = np.abs(fft.rfft(draws - means, padded, axis=1)) ** 2
    covariance = fft.irfft(power.mean(axis=0), padded, axis=0)[:length] / length
    pooled = covariance[0] + means[:, 0].var(axis=0, ddof=1)
    correlation = 1 - (covariance[0] * length / (length - 1) - covariance) / pooled
    correlation[0] = 1
    pairs = correlation[: length - 1 : 2] + correlation[1::2]
    going = np.minimum.accumulate(pairs, axis=0)
    # The first lag of the pair that ends the sum still counts, if it is positive.
    ending = np.take_along_axis(correlation, 2 * np.minimum((going > 0).sum(axis=0), len(pairs) - 1)[None], axis=0)[0]
    steps = 2 * np.maximum(going, 0).sum(axis=0) - 1 + np.maximum(ending, 0)
    return chains * length / np.maximum(steps, 1 / np.log10(chains * length))
