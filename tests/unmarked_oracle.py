"""Likelihoods of unmarked animals, summed over every life that an animal could have had. One animal at a time."""

from itertools import product
from math import lgamma, log, prod

import numpy as np


def chance(p, caught):
    return p if caught else 1 - p


def open_history(history, entries, phi, p, removed=False):
    """Over every occasion of entry and last occasion alive. `phi` is for the intervals as they are."""
    seen, count = np.flatnonzero(history), len(history)
    end = seen[-1] if removed else count - 1
    total = 0.0
    for entry, last in product(range(end + 1), repeat=2):
        if entry <= last and all(entry <= each <= last for each in seen):
            life = entries[entry] * prod(phi[entry:last]) * (1 - phi[last] if last < end else 1)
            total += life * prod(chance(p[each], history[each]) for each in range(entry, last + 1))
    return total


def binomial(caught, f0, never):
    return f0 * log(never) + lgamma(caught + f0 + 1) - lgamma(f0 + 1)


def popan(histories, freq, phi, p, pent, f0):
    entries = [1 - sum(pent), *pent]
    value = sum(abs(n) * log(open_history(h, entries, phi, p, n < 0)) for h, n in zip(histories, freq, strict=True))
    cohorts = np.bincount(histories.argmax(axis=1), np.abs(freq))
    never = open_history(0 * histories[0], entries, phi, p)
    return value + binomial(np.abs(freq).sum(), f0, never) - sum(lgamma(each + 1) for each in cohorts)


def pradel(history, phi, p, growth, removed=False):
    entries = np.append(1, np.cumprod([1, *growth[:-1]]) * (growth - phi))
    never = open_history(0 * history, entries, phi, p)
    return log(open_history(history, entries, phi, p, removed) / (entries.sum() - never))


def closed_history(history, p, c, removed=False):
    end = np.flatnonzero(history)[-1] + 1 if removed else len(history)
    return prod(chance(c[each] if history[:each].any() else p[each], history[each]) for each in range(end))


def robust(history, sizes, S, leave, stay_away, p, c, removed=False):
    """Given the first session of capture, over every sequence of present, away and dead."""
    parts = [np.split(each, np.cumsum(sizes)[:-1]) for each in (history, p, c)]
    seen = [index for index, each in enumerate(parts[0]) if each.any()]
    first, end = seen[0], seen[-1] if removed else len(sizes) - 1
    within = [closed_history(*each, removed and index == end) for index, each in enumerate(zip(*parts, strict=True))]
    total = 0.0
    for later in product("PAD", repeat=end - first):
        value = within[first] / (1 - prod(1 - parts[1][first]))
        for session, (old, new) in enumerate(zip(("P", *later), later, strict=False), first):
            away = leave[session] if old == "P" else stay_away[session]
            moves = {"P": S[session] * (1 - away), "A": S[session] * away, "D": 1 - S[session]}
            value *= (new == "D") if old == "D" else moves[new]
            value *= within[session + 1] if new == "P" else session + 1 not in seen
        total += value
    return log(total)
