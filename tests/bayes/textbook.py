"""The CJS likelihood on the m-array, written apart from the engine."""

import numpy as np


def m_array(data):
    seen = np.array([[symbol == "1" for symbol in history] for history in data.ch])
    occasions = seen.shape[1]
    counts = np.zeros((occasions, occasions + 1))
    for row, freq in zip(seen, data.freq, strict=True):
        times = np.flatnonzero(row)
        counts[times, [*times[1:], occasions]] += freq
    return counts[:-1]


def log_likelihood(counts, Phi, p):
    """For Phi and p that broadcast to [..., intervals]."""
    intervals = len(counts)
    Phi, p, _ = np.broadcast_arrays(Phi, p, np.zeros(intervals))
    total = 0
    for release in range(intervals):
        unseen, never = 1, 1
        for step in range(release, intervals):
            cell = unseen * Phi[..., step] * p[..., step]
            total = total + counts[release, step + 1] * np.log(cell)
            unseen, never = unseen * Phi[..., step] * (1 - p[..., step]), never - cell
        total = total + counts[release, -1] * np.log(never)
    return total
