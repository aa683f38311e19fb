"""jaxtag's side of each benchmark, through its public calls. `speed.py` runs each in a process of its own."""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxtag as jt

MALLARD_RELEASES = [231, 649, 885, 550, 943, 1077, 1250, 938, 312]
SMALL_MODELS = {
    "birds": ("CJS", "birds", {"Phi": "sex * time", "p": "sex * time"}),
    "turtles": ("POPAN", "turtles", dict.fromkeys(["Phi", "p", "pent"], "time")),
    "frogs": ("RobustDesign", "frogs", {"S": "time", "p": "session * time"}),
    "geese": ("Barker", "geese", dict.fromkeys(["S", "p", "r", "R", "RPrime", "F", "FPrime"], "time")),
    "fish": ("Brownie", "fish", dict.fromkeys(["S", "f"], "1 + (1 | time)")),
    "ducks": ("Multistate", "ducks", {"p": "stratum", "Psi": "0 + stratum:tostratum"}),
}


def timed(work, repeats=3):
    """The time of the first call, which compiles, the median of some more, and the result."""
    times = []
    for _ in range(1 + repeats):
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    return {"first": times[0], "warm": float(np.median(times[1:] or [np.nan]))}, result


def write_cjs(path, animals, occasions, slope=0.0, yearly_sd=0.0, animal_sd=0.0):
    """Simulated live histories, released evenly, with a covariate `mass` if it has an effect."""
    generator = np.random.default_rng(1)
    mass, first = generator.normal(size=animals), generator.integers(occasions - 1, size=animals)
    seen, alive = np.arange(occasions) == first[:, None], np.ones(animals, dtype=bool)
    p = 1 / (1 + np.exp(-animal_sd * generator.normal(size=animals))) if animal_sd else 0.5
    for occasion in range(1, occasions):
        survival = 1 / (1 + np.exp(-1 - slope * mass - yearly_sd * generator.normal()))
        alive &= (occasion <= first) | (generator.random(animals) < survival)
        seen[:, occasion] |= alive & (occasion > first) & (generator.random(animals) < p)
    table = pd.DataFrame({"ch": (seen + np.uint8(ord("0"))).view(f"S{occasions}").ravel().astype(str)})
    (table.assign(mass=mass) if slope else table).to_csv(path, index=False)


def first_answer(name):
    """A small model, from its data to its printed fit."""
    family, example, formulas = SMALL_MODELS[name]
    model = getattr(jt, family)
    return timed(lambda: str(model(jt.example(example), **formulas).fit()), 1)[0]


def sweep(reference):
    models = pd.read_csv(Path(reference, "bear_sweep.csv"))
    formulas = {name: list(models[name].unique()) for name in ("Phi", "p", "tau")}

    def work():
        ranking = jt.select(jt.MarkLoss, jt.read(Path(reference, "data", "bear.txt")), permanent="perm", **formulas)
        return ranking.table, [fit.coef for fit in ranking]

    times, (table, _) = timed(work, 5)
    return times | {"last_n2ll": table.merge(models.tail(1), on=list(formulas))["n2ll_x"][0]}


def batch(peer_answers=None):
    model = jt.Brownie(jt.Recoveries(np.zeros((9, 9)), MALLARD_RELEASES), S="time", f="time")
    replicates = model.simulate({"S": 0.64, "f": 0.065}, 10_000, seed=1)
    times, fits = timed(lambda: model.fit_batch(replicates), 5)
    if peer_answers is None:
        return times
    counts = np.reshape(json.loads(Path(peer_answers).read_text(encoding="utf-8"))["counts"], (-1, 9, 10))
    same = model.fit_batch([jt.Recoveries(each[:, :9], MALLARD_RELEASES) for each in counts])
    return times | {"converged": fits.converged.mean(), "n2ll": same.n2ll.tolist()}


def large(path):
    data = jt.read(path)
    times, fit = timed(lambda: jt.CJS(data, Phi="mass", p="time").fit())
    return times | {"n2ll": fit.n2ll}


def merged(path):
    data = jt.read(path)
    building, model = timed(lambda: jt.CJS(data, Phi="time", p="time", fixed={"p": {"time == 15": 0.5}}))
    times, _ = timed(model.fit, 9)
    whole, _ = timed(lambda: jt.CJS(data, Phi="time", p="time", fixed={"p": {"time == 15": 0.5}}).fit())
    return times | {"building": building["warm"], "whole": whole["warm"]}


def bayes(path):
    data = jt.read(path)
    times, posterior = timed(lambda: jt.CJS(data, Phi="1 + (1 | time)").sample(draws=5000, chains=4), 0)
    survival = posterior.real("Phi")
    least = min(table["ess"].min() for table in (posterior.coef, survival, posterior.real("p")))
    return times | {"least_ess": least, "survival": survival["estimate"].tolist()}


def stan(path, individual=""):
    data = jt.read(path)
    model = {"Phi": "mass + (1 | time)", "p": "1 + (1 | animal)" if individual else "1"}
    times, posterior = timed(lambda: jt.CJS(data, **model).sample(), 0)
    return times | {"least_ess": posterior.coef["ess"].min(), "means": posterior.coef["estimate"].tolist()}


def fine_n2ll(path, intercept, slope, detection, sd):
    """That of `animal` by 100 points of quadrature, written apart from jaxtag."""
    table = pd.read_csv(path, dtype={"ch": str})
    seen = np.array([list(each) for each in table["ch"]]) == "1"
    first, unseen = seen.argmax(axis=1)[:, None], seen[:, ::-1].argmax(axis=1)[:, None]
    lived, recaptures = seen.shape[1] - 1 - unseen - first, seen.sum(axis=1, keepdims=True) - 1
    nodes, weights = np.polynomial.hermite_e.hermegauss(100)
    survival, p, never = expit(intercept + slope * table[["mass"]].to_numpy()), expit(detection + sd * nodes), 1.0
    for step in range(seen.shape[1]):
        never = np.where(step < unseen, 1 - survival + survival * (1 - p) * never, never)
    chance = survival**lived * p**recaptures * (1 - p) ** (lived - recaptures) * never
    return -2 * np.log(chance @ weights / weights.sum()).sum()


def animal(path, check=""):
    data = jt.read(path)
    times, fit = timed(lambda: jt.CJS(data, Phi="mass", p="1 + (1 | animal)").fit())
    estimates = fit.coef["estimate"].tolist()
    return times | {"n2ll": fit.n2ll, "sd": estimates[-1], "fine": fine_n2ll(path, *estimates) if check else None}


def unmarked(name, covariate, animals):
    """POPAN on 10 occasions, or the robust design on 5 sessions of 3."""
    if name == "POPAN":
        study = jt.Study(jt.POPAN, values={"Phi": 0.8, "p": 0.5, "pent": 0.07}, n_occasions=10, population=int(animals))
        formulas = {"Phi": "time", "pent": "time"}
    else:
        values = {"S": 0.8, "GammaDoublePrime": 0.2, "GammaPrime": 0.4, "p": 0.35}
        study = jt.Study(jt.RobustDesign, values=values, intervals=([0, 0, 1] * 5)[:-1], releases=int(animals) // 5)
        formulas = {"S": "time", "p": "session"}
    data = study.simulate(1, seed=1)[0]
    if covariate:
        ch = data.ch.repeat(data.freq.astype(int))
        mass = {"mass": np.random.default_rng(1).normal(size=len(ch))}
        data = jt.Histories(ch, covariates=mass, intervals=data.intervals, layout="LLLL")
        formulas = {"S": "mass", "p": "session", "abundance": "huggins"}
    times, fit = timed(lambda: getattr(jt, name)(data, **formulas).fit())
    return times | {"seen": data.freq.sum(), "converged": fit.converged}


def barker():
    values = {"S": 0.8, "p": 0.55, "r": 0.25, "R": 0.3, "RPrime": 0.15, "F": 0.85, "FPrime": 0.2}
    data = jt.Study(jt.Barker, releases=[1000] * 20, values=values).simulate(1, seed=1)[0]
    times, fit = timed(lambda: jt.Barker(data, **dict.fromkeys(values, "time")).fit(), 1)
    bootstrap, check = timed(lambda: fit.gof(n=500, seed=1), 0)
    found = {"k": fit.k, "n2ll": fit.n2ll, "converged": fit.converged, "p_value": check.p_value}
    return times | found | {"bootstrap": bootstrap["first"]}


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
