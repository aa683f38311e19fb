"""A small, awkward study of each family, with its likelihood written apart from jaxtag.

Every parameter follows the same simple rule, which `Values` works out by hand from the coefficients.
"""

from collections.abc import Callable
from math import lgamma, log, prod
from typing import NamedTuple

import numpy as np
import oracle
import pandas as pd
import unmarked_oracle
from awkward import BEGIN, LENGTHS, TIMES, awkward_data, half
from scipy.special import expit, softmax

import jaxtag as jt

ANIMALS = 40
TREND = "I(Time / 4)"
OWN = f"size + {TREND}"
ON_OCCASIONS = {"p", "c"}


class Values:
    """One animal's parameters. `effect` is added to the linear predictor of the parameter `random`."""

    def __init__(self, case, terms, row, effect):
        self.case, self.terms, self.effect = case, terms, effect
        self.size = case.data.covariates["size"].iloc[row]

    def eta(self, name, time, **levels):
        own = self.terms[name]
        found = own.get("Intercept", 0) + own.get("size", 0) * self.size + own.get(TREND, 0) * time / 4
        found += sum(own.get(f"{variable}[{level}]", 0) for variable, level in levels.items())
        return found + self.effect * (name == self.case.random)

    def at(self, name, time=0, **levels):
        return expit(self.eta(name, time, **levels))

    def step(self, name, step, caught=None, **levels):
        """In the awkward studies, where `Time` counts from the first occasion on which a parameter acts."""
        time = TIMES[step + 1] - TIMES[1] if name in ON_OCCASIONS else TIMES[step] - BEGIN
        return self.at(name, time, **levels) ** (LENGTHS[step] if name in ("S", "Phi") else 1)


class Case(NamedTuple):
    family: type
    data: jt.Histories
    options: dict
    probability: Callable  # of a history at some `Values`; where first captures are modelled, given that it is seen
    random: str  # the parameter that may have an effect of each animal
    seen: Callable = lambda history, values: 1.0
    unseen: Callable = lambda terms, seen: 0.0

    def model(self, random=False):
        effects = {self.random: self.options.get(self.random, "1") + " + (1 | animal)"} if random else {}
        return self.family(self.data, **self.options | effects)

    def log_likelihood(self, model, coef):
        terms = {
            name: dict(zip(own["term"], coef[own.index], strict=True)) for name, own in model.terms.groupby("parameter")
        }
        sd = terms.get(self.random, {}).get("sd(1 | animal)")
        nodes, weights = (np.zeros(1), np.ones(1)) if sd is None else np.polynomial.hermite_e.hermegauss(15)
        seen = {}

        def averaged(history, row):
            values = [Values(self, terms, row, node * (sd or 0)) for node in nodes]
            shares = weights / weights.sum() * [self.seen(history, each) for each in values]
            seen[row] = shares.sum()
            return shares @ [self.probability(history, each) for each in values] / shares.sum()

        return oracle.log_likelihood(self.data, averaged) + self.unseen(terms, seen[0])


def live_data(codes, possible=lambda history: True, reports=None):
    return awkward_data(1, codes, reports, possible, ANIMALS)


def cjs():
    return Case(jt.CJS, live_data(["1"]), {"Phi": OWN, "p": OWN}, lambda h, v: oracle.cjs(h, v.step), "Phi")


def barker():
    data = live_data(["1"], lambda history: oracle.barker(history, half) > 0, list("0000122."))
    return Case(jt.Barker, data, {"S": OWN, "R": OWN, "F": "size"}, lambda h, v: oracle.barker(h, v.step), "S")


def burnham():
    def probability(history, values):
        return oracle.barker(history, lambda name, *at: values.step(name, *at) if name in values.terms else 0)

    data = live_data(["1"], lambda history: oracle.barker(history, half) > 0, list("00001"))
    return Case(jt.Burnham, data, {"S": OWN, "r": OWN, "p": TREND}, probability, "p")


def mark_loss():
    data = live_data(["+", "-"], lambda history: oracle.mark_loss(history, half, True) > 0)
    return Case(
        jt.MarkLoss, data, {"tau": OWN, "permanent": True}, lambda h, v: oracle.mark_loss(h, v.step, True), "Phi"
    )


def by_stratum(values, strata):
    """What `oracle.multistate` takes."""

    def value(name, step, caught):
        if name != "Psi":
            return np.array([values.step(name, step, stratum=each) for each in strata])
        eta = np.array(
            [[values.eta(name, TIMES[step] - BEGIN, stratum=a, tostratum=b) for b in strata] for a in strata]
        )
        return softmax(eta * (1 - np.eye(len(strata))), axis=1)

    return value


def multistate(strata="AB"):
    options = {"S": "stratum + size", "p": TREND, "Psi": f"tostratum + {OWN}", "strata": strata, "unobservable": []}
    data = live_data(list(strata))
    return Case(
        jt.Multistate, data, options, lambda h, v: oracle.multistate(h, by_stratum(v, strata), list(strata), False), "S"
    )


def recovery_case(family, options, rates, random):
    def probability(history, values):
        return oracle.recovery(history, lambda name, step, _: rates(values, step)[name == "f"])

    data = live_data(["1"], lambda h: h[0::2].count("1") == 1 and h[1::2].count("1") <= 1, list("0000001."))
    return Case(family, data, options, probability, random)


def brownie():
    def rates(values, step):
        return values.step("S", step), expit(values.eta("f", TIMES[step] - BEGIN) - 3)

    return recovery_case(jt.Brownie, {"S": OWN, "f": f"{OWN} + offset(0 * size - 3)"}, rates, "S")


def seber():
    def rates(values, step):
        return values.step("S", step), (1 - values.step("S", step)) * values.step("r", step)

    return recovery_case(jt.Seber, {"S": OWN, "r": TREND}, rates, "S")


def instantaneous_rates():
    def rates(values, step):
        F, M = (np.exp(values.eta(name, TIMES[step] - BEGIN)) * LENGTHS[step] for name in "FM")
        return np.exp(-F - M), 0.4 * F / (F + M) * (1 - np.exp(-F - M))

    return recovery_case(jt.InstantaneousRates, {"F": TREND, "M": "size", "fixed": {"reporting": 0.4}}, rates, "M")


def fishery_case(strata, fleets, season, options):
    reports = {(stratum + fleet).strip("1"): (stratum, fleet) for stratum in strata for fleet in fleets}

    def probability(history, values):
        def year(step):
            def rate(name, **levels):
                return np.exp(values.eta(name, TIMES[step] - BEGIN, **levels))

            survival, chances = [], {}
            for stratum in strata:
                F = np.array([rate("F", stratum=stratum, fleet=each) for each in fleets])
                F *= rate("selectivity") if "selectivity" in options else 1
                S, caught = oracle.year_of_fishing(F * LENGTHS[step], (rate("M") + 0.1) * LENGTHS[step], season)
                survival.append(S)
                for fleet, each in zip(fleets, caught, strict=True):
                    chance = each * values.at("reporting", fleet=fleet)
                    chances[(stratum + fleet).strip("1")] = chance * (np.array(strata) == stratum)
            moves = by_stratum(values, strata)("Psi", step, None) if len(strata) > 1 else 1
            return np.array(survival)[:, None] * moves, chances

        return oracle.returns(history, strata, year)

    def possible(history):
        releases, returned = ([each not in "0." for each in history[side::2]] for side in (0, 1))
        if sum(releases) != 1 or sum(returned) > 1:
            return False
        stratum, report = history[2 * releases.index(True) :][:2]
        return reports.get(report, [stratum])[0] == stratum

    shared = {"M": "size", "fixed": {"shedding": 0.1}, "fishery": season}
    data = live_data(strata, possible, [*"0" * 3 * len(reports), *reports, "."])
    return Case(jt.InstantaneousRates, data, shared | options, probability, "M")


def fleets():
    options = {"F": f"fleet + {TREND}", "reporting": "fleet", "selectivity": "size", "kinds": {"fleet": ["net", "rod"]}}
    return fishery_case(["1"], ["net", "rod"], (0.25, 0.5), options)


def regions():
    options = {"F": "stratum", "Psi": f"stratum + {TREND}"}
    return fishery_case(["east", "west"], ["1"], (0, 1), options)


def unmarked_data(intervals=None, codes="01"):
    generator = np.random.default_rng(0)
    rows = generator.choice(list(codes), size=(ANIMALS, 5))
    rows = rows[(rows != "0").any(axis=1)]
    covariates = {"size": generator.normal(size=len(rows))}
    return jt.Histories(rows, generator.choice([1, 2, -1], len(rows)), covariates, intervals=intervals, layout="LLLL")


def captures(history):
    """As 0 and 1, and whether the animal was removed before the end."""
    return np.array([symbol not in "0." for symbol in history], dtype=int), history[-1] == "."


def binomial(data, terms, seen):
    caught = np.abs(data.freq).sum()
    return caught * log(seen) + unmarked_oracle.binomial(caught, np.exp(terms["f0"]["Intercept"]), 1 - seen)


def closed_case(family, formula, classes):
    def chance(history, removed, values):
        shares = [values.at("pi"), 1 - values.at("pi")] if classes == "12" else [1]
        return sum(
            share
            * unmarked_oracle.closed_history(
                history,
                [values.at("p", time, mixture=level) for time in range(5)],
                [values.at("c", time - 1, mixture=level) for time in range(5)],
                removed,
            )
            for level, share in zip(classes, shares, strict=True)
        )

    def seen(history, values):
        return 1 - chance(np.zeros(5), False, values)

    options = {"p": formula, "c": formula}
    return Case(family, unmarked_data(), options, lambda h, v: chance(*captures(h), v) / seen(h, v), "p", seen)


def huggins():
    return closed_case(jt.Huggins, f"mixture + {OWN}", "12")


def closed():
    case = closed_case(jt.Closed, TREND, "1")
    return case._replace(unseen=lambda terms, seen: binomial(case.data, terms, seen))


def open_case(family, options, entries):
    def chance(history, removed, values):
        phi, p = ([values.at(name, time) for time in range(5)] for name in ("Phi", "p"))
        return unmarked_oracle.open_history(history, entries(values, np.array(phi[:4])), phi, p, removed)

    def seen(history, values):
        everyone = sum(entries(values, np.array([values.at("Phi", time) for time in range(4)])))
        return everyone - chance(np.zeros(5), False, values)

    return Case(family, unmarked_data(), options, lambda h, v: chance(*captures(h), v) / seen(h, v), "p", seen)


def popan():
    def unseen(terms, seen):
        first = (case.data.codes != case.data.symbols.index("0")).argmax(axis=1)
        return binomial(case.data, terms, seen) - sum(lgamma(n + 1) for n in np.bincount(first, np.abs(case.data.freq)))

    case = open_case(jt.POPAN, {"Phi": TREND, "p": TREND}, lambda v, _: softmax([0] + [v.eta("pent", 0)] * 4))
    return case._replace(unseen=unseen)


def pradel():
    def entries(values, phi):
        f = np.exp([values.eta("f", time) for time in range(4)])
        return np.append(1, np.cumprod([1, *(phi + f)[:-1]]) * f)

    return open_case(jt.Pradel, {"Phi": OWN, "p": "size", "f": TREND}, entries)


def robust_design():
    def probability(history, values):
        history, removed = captures(history)
        between = [[values.at(name)] * 2 for name in ("S", "GammaDoublePrime", "GammaPrime")]
        within = [np.full(5, values.at(name)) for name in "pc"]
        return np.exp(unmarked_oracle.robust(history, [2, 1, 2], *between, *within, removed))

    def seen(history, values):
        return 1 - (1 - values.at("p")) ** [2, 2, 1, 2, 2][captures(history)[0].argmax()]

    options = {"S": "size", "p": "size", "c": "size", "GammaPrime": "size"}
    data = unmarked_data([0, 1, 1, 0])
    return Case(jt.RobustDesign, data, options, probability, "p", seen)


def known_fate():
    def probability(history, values):
        fates = {"10": lambda S: S, "11": lambda S: 1 - S, "00": lambda S: 1}
        return prod(fates["".join(history[2 * time : 2 * time + 2])](values.at("S", time)) for time in range(4))

    generator = np.random.default_rng(0)
    histories = generator.choice(["10101010", "10001011", "00101100", "00001010", "11000000", "10100000"], ANIMALS)
    data = jt.Histories(histories, covariates={"size": generator.normal(size=ANIMALS)})
    return Case(jt.KnownFate, data, {"S": OWN}, probability, "S")


def nest_survival():
    generator = np.random.default_rng(0)
    found = np.append(1, generator.integers(1, 6, ANIMALS - 1))
    present = found + generator.integers(1, 4, ANIMALS)
    failed = generator.integers(2, size=ANIMALS)
    size = generator.normal(size=ANIMALS)
    table = {"FirstFound": found, "LastPresent": present, "LastChecked": present + 3 * failed, "Fate": failed}

    def probability(history, values):
        [nest] = np.flatnonzero(size == values.size)
        daily = [values.at("S", day) for day in range(12)]
        waited = daily[present[nest] - 1 : present[nest] + 2]
        return prod(daily[found[nest] - 1 : present[nest] - 1]) * (1 - prod(waited) if failed[nest] else 1)

    return Case(jt.NestSurvival, jt.read(pd.DataFrame(table | {"size": size})), {"S": OWN}, probability, "S")


CASES = {
    "CJS": cjs,
    "Burnham": burnham,
    "Barker": barker,
    "MarkLoss": mark_loss,
    "Multistate": multistate,
    "Multistate, as one matrix": lambda: multistate("ABCDEFGHIJKLM"),
    "Brownie": brownie,
    "Seber": seber,
    "InstantaneousRates": instantaneous_rates,
    "InstantaneousRates, with fleets": fleets,
    "InstantaneousRates, with regions": regions,
    "Closed": closed,
    "Huggins": huggins,
    "POPAN": popan,
    "Pradel": pradel,
    "RobustDesign": robust_design,
    "KnownFate": known_fate,
    "NestSurvival": nest_survival,
}
