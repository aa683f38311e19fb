"""Conformance cases with hidden states. Each likelihood is a sum over every life that an animal could have had."""

from itertools import product

import numpy as np
import oracle
import unmarked_oracle
from awkward import BEGIN, TIMES
from conformance import OWN, TREND, Case, captures, live_data, unmarked_data
from scipy.special import softmax

import jaxtag as jt


def over_lives(history, starts, step, paired=False):
    """`starts(code, occasion)` and `step(state, step, report, code)` give {state: probability}. None is dead."""
    live = [*history[0::2], "."] if paired else list(history)
    reports = history[1::2] if paired else ["."] * len(live)

    def onward(state, occasion):
        if state is None:
            return set(live[occasion + 1 :]) | set(reports[occasion:]) <= set("0.")
        if occasion == len(live) - 1:
            return 1.0
        ways = step(state, occasion, reports[occasion], live[occasion + 1])
        return sum(chance * onward(new, occasion + 1) for new, chance in ways.items() if chance)

    first = next(index for index, code in enumerate(live) if code not in "0.")
    return sum(chance * onward(state, first) for state, chance in starts(live[first], first).items())


def sighting(code, p, shown):
    """For an animal that is seen with chance p, and then gives each code with a chance."""
    return 1.0 if code == "." else 1 - p * sum(shown.values()) if code == "0" else p * shown.get(code, 0)


def moves(values, step, origin, **more):
    odds = [values.eta("Psi", TIMES[step] - BEGIN, tostratum=each, **more) * (each != origin) for each in "AB"]
    return dict(zip("AB", softmax(odds), strict=True))


def multievent_with_memory():
    def probability(history, values):
        def shown(stratum, occasion):
            Delta = values.at("Delta", TIMES[occasion] - BEGIN, stratum=stratum)
            return {stratum: Delta, "u": 1 - Delta}

        def starts(code, occasion):
            shares = softmax([0, values.eta("pi", TIMES[occasion] - BEGIN)])
            return {
                ("none", each): pi * shown(each, occasion).get(code, 0) for each, pi in zip("AB", shares, strict=True)
            }

        def step(state, step, _, code):
            previous, stratum = state
            S = values.step("S", step, stratum=stratum)
            return {None: (1 - S) * (code in "0.")} | {
                (stratum, new): S * Psi * sighting(code, values.step("p", step), shown(new, step + 1))
                for new, Psi in moves(values, step, stratum, previous=previous).items()
            }

        return over_lives(history, starts, step)

    options = {"S": "stratum", "p": TREND, "Psi": "previous + tostratum", "Delta": f"stratum + {OWN}", "pi": OWN}
    return Case(jt.Multievent, live_data(["A", "B", "u"]), options, probability, "Delta")


def cjs_mixture():
    def probability(history, values):
        first = next(index for index, code in enumerate(history) if code not in "0.")
        pi = values.at("pi", TIMES[first] - BEGIN)
        each = [oracle.cjs(history, lambda *at, level=level: values.step(*at, mixture=level)) for level in "12"]
        return pi * each[0] + (1 - pi) * each[1]

    return Case(jt.CJS, live_data(["1"]), {"Phi": "mixture + size", "p": "mixture", "pi": OWN}, probability, "Phi")


def marks_in_strata(paired):
    """Unread marks and strata; or returns that show both. No animal has a permanent mark."""
    lost = {"++": (0, 0), "+-": (0, 1), "-+": (1, 0), "--": (1, 1)}

    def outcomes(values, name, marks):
        own = values.terms.get(name, {"tag1": -np.inf, "tag2": -np.inf})
        both = own.get("I((marks == 2) * tag1 * tag2)", 0) * (marks == 2)
        return dict(
            zip(lost.values(), softmax([0, own["tag2"], own["tag1"], own["tag1"] + own["tag2"] + both]), strict=True)
        )

    def probability(history, values):
        def step(state, step, report, code):
            stratum, marks = state[0], state[1:]
            Phi = values.step("Phi", step, stratum=stratum)
            r = values.at("r") * ("+" in marks) if paired else 0
            ways = {None: (1 - Phi) * {"0": 1 - r, ".": 1, state: r}.get(report, 0) * (code in "0.")}
            tau = outcomes(values, "tau", marks.count("+"))
            left = {new: tau[gone] for new, gone in lost.items() if all(map(np.greater_equal, gone, lost[marks]))}
            for (new, chance), (place, Psi) in product(left.items(), moves(values, step, stratum).items()):
                shown = {}
                for missed, share in outcomes(values, "unread", 0).items():
                    read = "".join("u" if each else mark for mark, each in zip(new, missed, strict=True))
                    shown[place + read] = share * ("+" in read)
                p = 1 / (1 + np.exp(-values.eta("p", 0) - values.terms["p"]["marks"] * new.count("+")))
                ways[place + new] = (
                    (report in "0.") * Phi * Psi * chance / sum(left.values()) * sighting(code, p, shown)
                )
            return ways

        return over_lives(history, lambda code, _: {code: 1.0}, step, paired)

    class Any:
        terms = {name: {"tag1": 0, "tag2": 0, "marks": 0} for name in ("tau", "p", *["unread"] * (not paired))}  # noqa: RUF012
        step = at = eta = staticmethod(lambda *_, **__: 0.5)

    def possible(history):
        return "u" not in next(code for code in history if code not in "0.") and probability(history, Any) > 0

    codes = ["A++", "B++", "A+-", "B-+", *([] if paired else ["A+u", "Bu+"])]
    data = live_data(codes, possible, [*"000000", *codes] if paired else None)
    options = {"Phi": "stratum + size", "p": "marks", "tau": "tag1 + tag2 + I((marks == 2) * tag1 * tag2)"}
    return Case(jt.MarkLoss, data, options | ({} if paired else {"unread": "tag1 + tag2"}), probability, "Phi")


SESSIONS = [2, 1, 2]


def by_session(history):
    """Each session's captures, and the chance of those given that there are some."""
    parts = np.split(np.array(history), np.cumsum(SESSIONS)[:-1])

    def closed(part, p, c):
        caught, removed = captures(part)
        return unmarked_oracle.closed_history(caught, [p] * 2, [c] * 2, removed) / (1 - (1 - p) ** len(part))

    return parts, closed


def pradel_with_sessions():
    def probability(history, values):
        parts, closed = by_session(history)
        p, c, Phi, f = values.at("p"), values.at("c"), values.at("Phi"), np.exp(values.eta("f", 0))
        seen = np.array([captures(part)[0].any() for part in parts], dtype=int)
        stars = 1 - (1 - p) ** np.array(SESSIONS)
        between = unmarked_oracle.pradel(seen, np.full(2, Phi), stars, np.full(2, Phi + f), history[-1] == ".")
        return np.exp(between) * np.prod([closed(part, p, c) for part, each in zip(parts, seen, strict=True) if each])

    return Case(jt.Pradel, unmarked_data([0, 1, 1, 0]), {"Phi": "size", "p": "size", "c": "size"}, probability, None)


def robust_with_strata():
    def star(values, stratum, session):
        return 1 - (1 - values.at("p", stratum=stratum)) ** SESSIONS[session]

    def collapsed(history):
        return [next((code for code in part if code not in "0."), part[-1]) for part in by_session(history)[0]]

    def probability(history, values):
        def step(stratum, session, _, code):
            S = values.at("S", stratum=stratum)
            return {None: (1 - S) * (code in "0.")} | {
                new: S * Psi * sighting(code, star(values, new, session + 1), {new: 1})
                for new, Psi in moves(values, 0, stratum).items()
            }

        parts, closed = by_session(history)
        within = [
            closed(part, values.at("p", stratum=code), values.at("c", stratum=code))
            for part, code in zip(parts, collapsed(history), strict=True)
            if code not in "0."
        ]
        return np.prod(within) * over_lives(collapsed(history), lambda code, _: {code: 1.0}, step)

    def seen(history, values):
        return next(star(values, code, session) for session, code in enumerate(collapsed(history)) if code not in "0.")

    plain = unmarked_data([0, 1, 1, 0])
    strata = np.random.default_rng(0).choice(["A", "B"], (len(plain), 3)).repeat(SESSIONS, axis=1)
    histories = np.where(plain.to_array() > 0, strata, "0")
    data = jt.Histories(histories, plain.freq, plain.covariates, intervals=plain.intervals, layout="LLLL")
    options = {"S": "stratum", "p": "stratum + size", "c": "stratum", "Psi": "tostratum"}
    return Case(jt.RobustDesign, data, options, probability, "p", seen)


CASES = {
    "Multievent": multievent_with_memory,
    "CJS with classes": cjs_mixture,
    "MarkLoss with unread marks": lambda: marks_in_strata(paired=False),
    "MarkLoss with returns": lambda: marks_in_strata(paired=True),
    "Pradel with sessions": pradel_with_sessions,
    "RobustDesign with strata": robust_with_strata,
}
