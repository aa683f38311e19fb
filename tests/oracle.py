"""Plain whole-history likelihoods, written from the papers' tables with no code of jaxtag's.

A history is a list of symbols. `value(name, step, caught)` gives a parameter in one step.
"""

from itertools import product

import numpy as np
from scipy.linalg import expm


def _forward(history, paired, start, matrix):
    live = [*history[0::2], "."] if paired else list(history)
    reports = history[1::2] if paired else ["0"] * len(live)
    first = next(index for index, symbol in enumerate(live) if symbol not in "0.")
    belief = start(live[first])
    for step in range(first, len(live) - 1):
        belief = belief @ matrix(step, live[step] not in "0.", reports[step], live[step + 1])
    return belief.sum()


def _seen(code, chances):
    """The diagonal matrix of an occasion, from each state's code and its chance of being seen."""
    if code == ".":
        return np.eye(len(chances))
    return np.diag([1 - chance if code == "0" else chance * (own == code) for own, chance in chances])


def barker(history, value):
    def matrix(step, caught, report, code):
        S, r, R, RPrime, F, FPrime = (value(name, step, caught) for name in ("S", "r", "R", "RPrime", "F", "FPrime"))
        lives = {"0": S * (1 - R), "1": 0, "2": S * R, ".": S}[report]
        dies = (1 - S) * {"0": (1 - r) * (1 - RPrime), "1": r, "2": (1 - r) * RPrime, ".": 1}[report]
        moves = [
            [lives * F, lives * (1 - F), dies],
            [lives * FPrime, lives * (1 - FPrime), dies],
            [0, 0, report in "0."],
        ]
        return np.array(moves) @ _seen(code, [("1", value("p", step, caught)), ("", 0), ("", 0)])

    return _forward(history, True, lambda _: np.array([1.0, 0, 0]), matrix)


def cjs(history, value):
    def matrix(step, caught, _, code):
        Phi = value("Phi", step, caught)
        return np.array([[Phi, 1 - Phi], [0, 1]]) @ _seen(code, [("1", value("p", step, caught)), ("", 0)])

    return _forward(history, False, lambda _: np.array([1.0, 0]), matrix)


def mark_loss(history, value, permanent):
    """With two marks, `tau` is the three betas of Laake et al."""
    states = ["++", "+-", "-+", "--"] if max(map(len, history)) == 2 else ["+", "-"]

    def matrix(step, caught, _, code):
        Phi, p, tau = (value(name, step, caught) for name in ("Phi", "p", "tau"))
        if len(states) == 2:
            loss = np.array([[1 - tau, tau], [0, 1]])
        else:
            odds = np.exp([0, tau[1], tau[0], sum(tau)])
            first, second = (1 / (1 + np.exp(-beta - tau[2])) for beta in tau[:2])
            loss = np.array([odds / odds.sum(), [0, 1 - first, 0, first], [0, 0, 1 - second, second], [0, 0, 0, 1]])
        moves = np.block([[Phi * loss, np.full((len(states), 1), 1 - Phi)], [np.zeros(len(states)), 1]])
        return moves @ _seen(code, [*((state, p * ("+" in state or permanent)) for state in states), ("", 0)])

    return _forward(history, False, lambda code: np.eye(len(states) + 1)[states.index(code)], matrix)


def multistate(history, value, strata, paired):
    def matrix(step, caught, report, code):
        S, p, Psi = (value(name, step, caught) for name in ("S", "p", "Psi"))
        r = value("r", step, caught) if paired else 0
        dies = (1 - S) * {"0": 1 - r, "1": r, ".": 1}[report]
        moves = np.block([[(report != "1") * S[:, None] * Psi, dies[:, None]], [np.zeros(len(strata)), report != "1"]])
        return moves @ _seen(code, [*zip(strata, p, strict=True), ("", 0)])

    return _forward(history, paired, lambda code: np.eye(len(strata) + 1)[strata.index(code)], matrix)


def recovery(history, value):
    """`value` gives S and f."""
    first, reports = history[0::2].index("1"), history[1::2]
    alive, cells = 1.0, {}
    for year in range(first, len(reports)):
        cells[year] = alive * value("f", year, year == first) * (reports[year] != ".")
        alive *= value("S", year, year == first)
    return cells[reports.index("1")] if "1" in reports else 1 - sum(cells.values())


def year_of_fishing(F, other, season):
    """The chances of being at large after a year, and caught by each fleet, from the chain in continuous time."""
    opens, closes = season
    chances = np.eye(len(F) + 1)[0]
    for length, fishing in [(opens, 0 * F), (closes - opens, F), (1 - closes, 0 * F)]:
        generator = np.zeros((len(F) + 1,) * 2)
        generator[0] = [-fishing.sum() - other * length, *fishing]
        chances = chances @ expm(generator)
    return chances[0], chances[1:]


def returns(history, strata, year):
    """`year(step)` gives a matrix of survival with movement, and the chance of each return from each stratum."""
    first = next(index for index, symbol in enumerate(history[0::2]) if symbol not in "0.")
    at_large, cells = 1.0 * (np.array(strata) == history[2 * first]), {}
    for step, report in list(enumerate(history[1::2]))[first:]:
        onward, chances = year(step)
        cells |= {(step, symbol): at_large @ each for symbol, each in chances.items() if report != "."}
        at_large = at_large @ onward
    found = [cells[cell] for cell in enumerate(history[1::2]) if cell in cells]
    return found[0] if found else 1 - sum(cells.values())


def log_likelihood(data, probability):
    """The sum over a data set of `probability(history, row)`. A removed animal is no longer watched."""
    total = 0.0
    for row, (codes, freq) in enumerate(zip(data.codes, data.freq, strict=True)):
        history = [data.symbols[code] for code in codes]
        if freq < 0:
            last = max(index for index, symbol in enumerate(history) if symbol not in "0.")
            history[last + 1 :] = "." * (len(history) - last - 1)
        total += abs(freq) * np.log(probability(history, row))
    return total


def all_histories(release, occasions, codes, reports=None):
    """Every sequence of symbols after a release on the first occasion, possible or not."""
    columns = [codes] * (occasions - 1) if reports is None else [reports, codes] * (occasions - 1) + [reports]
    return [[release, *rest] for rest in product(*columns)]
