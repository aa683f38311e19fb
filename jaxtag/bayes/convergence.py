"""Bulk effective sample size and rank-normalised split R-hat (Vehtari et al. 2021), for many quantities at once."""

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
    for column, values in zip(scores, draws.reshape(count, -1).T, strict=True):
        _, place, ties = np.unique(values, return_inverse=True, return_counts=True)
        column[:] = ndtri((np.cumsum(ties) - (ties - 1) / 2 - 3 / 8) / (count + 1 / 4))[place]
    return scores.T.reshape(draws.shape)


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
