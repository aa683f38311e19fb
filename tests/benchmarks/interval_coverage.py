"""How often the default 95% intervals hold the truth, in small simulated studies of every family.

    python tests/benchmarks/interval_coverage.py RECORD.csv [--constant 200] [--time 100] [--sparse 150] [FAMILY ...]

Each family is fitted with constant parameters, and with parameters by time. Every replicate counts: a fit that fails,
and a value that has no interval, are misses. Only the values that no replicate can estimate are left out.
The families that count animals also get sparse studies, with a handful of recaptures, and every abundance is checked.

The record keeps every interval, and a second run adds only the replicates that it lacks. With 0 replicates the script
prints the tables of a record. It fails if a parameter, pooled over its values, is covered in under 90% of them.
"""

import argparse
import sys
import time
import warnings
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxtag as jt
from jaxtag.api.result import record_of
from jaxtag.engine.cells.layout import Sizes

TARGET, SEED = 0.9, 1
# Replicates are drawn in rounds, so that a longer run begins with those of a shorter one.
ROUND = 50
NIGHTS, SESSIONS = 3, 5


class Design(NamedTuple):
    """`plan` has the arguments of `Study`, `model` those of the family, and `by_time` the formulas that vary."""

    family: type
    values: dict[str, Any]
    plan: dict[str, Any]
    by_time: dict[str, Any]
    model: dict[str, Any] = {}  # noqa: RUF012
    constant: dict[str, Any] = {}  # noqa: RUF012


def by_time(*names):
    return dict.fromkeys(names, "time")


LIVE, JOINT = {"Phi": 0.7, "p": 0.4}, {"S": 0.75, "p": 0.4, "r": 0.25}
SIX_COHORTS = {"releases": [50] * 6}
DESIGNS = {
    "CJS": Design(jt.CJS, LIVE, {"releases": [40] * 6}, by_time("Phi", "p")),
    "Brownie": Design(jt.Brownie, {"S": 0.6, "f": 0.12}, SIX_COHORTS, by_time("S", "f")),
    "Seber": Design(jt.Seber, {"S": 0.6, "r": 0.3}, SIX_COHORTS, by_time("S", "r")),
    # With one F for all years, only a known reporting rate separates it from M.
    "InstantaneousRates": Design(
        jt.InstantaneousRates,
        {"F": 0.3, "M": 0.2, "reporting": 0.4},
        {"releases": [500] * 8},
        by_time("F"),
        constant={"fixed": {"reporting": 0.4}},
    ),
    "Burnham": Design(jt.Burnham, JOINT | {"F": 0.95}, SIX_COHORTS, by_time("S", "p", "r")),
    "Barker": Design(
        jt.Barker, JOINT | {"R": 0.3, "RPrime": 0.15, "F": 0.85, "FPrime": 0.25}, SIX_COHORTS, by_time("S", "p")
    ),
    "MarkLoss": Design(
        jt.MarkLoss,
        LIVE | {"tau": {"I(tag1 + tag2)": -2.5, "tag1:tag2": 1.0}},
        SIX_COHORTS | {"shares": {"branded": 0.3}},
        by_time("Phi", "p"),
        {"tau": "I(tag1 + tag2) + tag1:tag2", "permanent": "branded"},
    ),
    "Multistate": Design(
        jt.Multistate,
        {"S": 0.75, "p": 0.5, "Psi": {}},
        {"releases": {"stratum": {"A": [25] * 5, "B": [25] * 5}}},
        {"S": "time", "Psi": "0 + stratum:time"},
        {"strata": "AB", "p": "stratum"},
        {"Psi": "0 + stratum"},
    ),
    "Multievent": Design(
        jt.Multievent,
        {"S": 0.75, "p": 0.5, "Psi": {}, "Delta": 0.7, "pi": [0.5, 0.5]},
        {"releases": {"stratum": {"A": [25] * 5, "B": [25] * 5}}},
        by_time("S"),
        {"strata": "AB", "Psi": "0 + stratum"},
    ),
    "CJS-mixture": Design(
        jt.CJS, {"Phi": 0.75, "p": [0.25, 0.75], "pi": 0.5}, {"releases": [40] * 7}, by_time("Phi"), {"p": "mixture"}
    ),
    "Multistate-memory": Design(
        jt.Multistate,
        {"S": 0.75, "p": 0.5, "Psi": {}},
        {"releases": {"stratum": {"A": [25] * 5, "B": [25] * 5}}},
        by_time("S"),
        {"strata": "AB", "Psi": "I(tostratum == previous)"},
    ),
    "Pradel-sessions": Design(
        jt.Pradel, LIVE | {"f": 0.35}, {"releases": [70] * 4, "intervals": ([0, 0, 1] * 4)[:-1]}, by_time("Phi", "f")
    ),
    "POPAN": Design(
        jt.POPAN, LIVE | {"pent": 0.12}, {"population": 400, "n_occasions": 6}, by_time("Phi", "p", "pent")
    ),
    "Pradel": Design(jt.Pradel, LIVE | {"f": 0.35}, {"releases": 250, "n_occasions": 6}, by_time("Phi", "p", "f")),
    "Closed": Design(jt.Closed, {"p": 0.2}, {"population": 350, "n_occasions": 5}, by_time("p")),
    "Huggins": Design(jt.Huggins, {"p": 0.2}, {"population": 350, "n_occasions": 5}, by_time("p")),
    "RobustDesign": Design(
        jt.RobustDesign,
        {"S": 0.75, "GammaDoublePrime": 0.2, "GammaPrime": 0.4, "p": 0.35},
        {"population": 130},
        {"S": "time", "p": "session"},
    ),
    "KnownFate": Design(jt.KnownFate, {"S": 0.95}, {"releases": [40] * 6}, by_time("S")),
    "NestSurvival": Design(
        jt.NestSurvival,
        {"S": 0.96},
        {"releases": [10] * 20},
        {"S": "bins(Time, 8, 16, 24)"},
        {"days": 20, "visit_every": 4},
    ),
}
# Each has 1,500 animals, or 500 in a closed population, and about two to five recaptures.
SPARSE_ROBUST = {"S": 0.75, "GammaDoublePrime": 0, "GammaPrime": 0, "p": 0.015}
SPARSE = {
    "POPAN": Design(jt.POPAN, {"Phi": 0.6, "p": 0.03, "pent": 0.2}, {"population": 1500, "n_occasions": 4}, {}),
    "Closed": Design(jt.Closed, {"p": 0.03}, {"population": 500, "n_occasions": 4}, {}),
    "Huggins": Design(jt.Huggins, {"p": 0.03}, {"population": 500, "n_occasions": 4}, {}),
    "RobustDesign": Design(jt.RobustDesign, SPARSE_ROBUST, {"population": 300}, {}, {"emigration": "none"}),
    "RobustDesign-full": Design(
        jt.RobustDesign,
        SPARSE_ROBUST,
        {"population": 300},
        {},
        {"emigration": "none", "abundance": "full", "f0": "session"},
    ),
}


def planned(design, options, count, seed):
    """Data sets from `Study`, each with the true table of every quantity."""
    values = {name: value for name, value in design.values.items() if name not in options.get("fixed", ())}
    plan = design.plan
    if "Psi" in values:
        # Each move has a coefficient of its own, and all are the log odds of 0.15.
        terms = jt.Study(design.family, values=values, **plan, **options).model.terms.query("parameter == 'Psi'")
        values["Psi"] = dict.fromkeys(terms["term"], np.log(0.15 / 0.85))
    batch = jt.Study(design.family, values=values, **plan, **options).simulate(count, seed=seed)
    model, coef, _ = record_of(batch).truth
    # The number never seen differs between replicates, and its interval is that of the abundance, shifted.
    # Pradel's replicates keep the number marked, and so have no true abundance.
    unscored = ("f0", "N") if design.family is jt.Pradel else ("f0",)
    asked = {name: model.real_values(name) for name in model.estimated if name not in unscored}
    truth = {name: each.labels.assign(truth=each.values(coef))[~each.fixed] for name, each in asked.items()}
    return [(data, truth) for data in batch]


def robust_design(design, count, seed):
    """Animals are followed one by one, since the number present in a session differs between replicates."""
    generator, true = np.random.default_rng(seed), design.values
    population = design.plan["population"]
    recruits = round(population * (1 - true["S"]) * 1.3)
    entry = np.repeat(range(SESSIONS), [population] + [recruits] * (SESSIONS - 1))
    intervals = ([0] * (NIGHTS - 1) + [1]) * SESSIONS
    for _ in range(count):
        alive, away, present = np.ones(len(entry), bool), np.zeros(len(entry), bool), []
        for session in range(SESSIONS):
            old, chance = entry < session, generator.random((2, len(entry)))
            alive &= ~old | (chance[0] < true["S"])
            away = old & (chance[1] < np.where(away, true["GammaPrime"], true["GammaDoublePrime"]))
            present.append(alive & ~away & (entry <= session))
        caught = np.repeat(present, NIGHTS, axis=0).T & (generator.random((len(entry), NIGHTS * SESSIONS)) < true["p"])
        histories = ["".join(map(str, row)) for row in caught[caught.any(axis=1)].astype(int)]
        yield jt.Histories(histories, layout="LLLL", intervals=intervals[:-1]), true | {"N": np.sum(present, axis=1)}


def replicates(design, options, count, seed):
    """Each data set's model, and the truth."""
    if design.family is not jt.RobustDesign:
        return [(design.family(data, **options), truth) for data, truth in planned(design, options, count, seed)]
    pairs = [(design.family(data, **options), true) for data, true in robust_design(design, count, seed)]
    names = [name for name in pairs[0][1] if not (name.startswith("Gamma") and options.get("emigration") == "none")]
    return [(model, {name: model.rows(name).assign(truth=true[name]) for name in names}) for model, true in pairs]


def intervals(model, truth):
    """A row for each true value, with its default interval and the Hessian's."""
    fit = model.fit()
    tables, parts = record_of(fit).tables(), []
    for name, true in truth.items():
        labels = list(true.columns.drop("truth"))
        wald = fit.real(name, interval="wald")
        table = tables[name].assign(wald_lcl=wald["lcl"], wald_ucl=wald["ucl"])
        table = true.merge(table, how="left", on=labels) if labels else table.assign(truth=true["truth"])
        rows = [" ".join(map(str, row)) for row in table[labels].to_numpy()]
        parts.append(table.drop(columns=labels).assign(parameter=name, row=rows))
    columns = ["parameter", "row", "truth", "estimate", "lcl", "ucl", "status", "interval", "wald_lcl", "wald_ucl"]
    return pd.concat(parts)[columns].assign(converged=fit.converged, animals=model.data.freq.sum())


def run(name, kind, count, record):
    design = (SPARSE if kind == "sparse" else DESIGNS)[name]
    options = design.model | (design.by_time if kind == "time" else design.constant)
    done = set(read(record).query("family == @name and kind == @kind")["replicate"]) if record.exists() else set()
    wanted, pairs = sorted(set(range(count)) - done), {}
    for each in {index // ROUND for index in wanted}:
        pairs |= enumerate(replicates(design, options, ROUND, SEED + each), each * ROUND)
    layouts = [record_of(pairs[index][0]).layout for index in wanted]
    # One size for them all, so that one program is compiled.
    sizes = layouts and reduce(Sizes.covering, (layout.sizes for layout in layouts))
    for index, layout in zip(wanted, layouts, strict=True):
        layout.pad(sizes)
        began = time.process_time()
        table = intervals(*pairs.pop(index)).assign(family=name, kind=kind, replicate=index)
        table.assign(seconds=time.process_time() - began).to_csv(
            record, mode="a", header=not record.exists(), index=False
        )


def read(record):
    return pd.read_csv(record, dtype={"row": str}).fillna({"row": ""})


def summary(rows):
    """For each parameter: the coverage over its values, its Monte Carlo error, and that of its worst single value."""
    parameter = ["family", "kind", "parameter"]
    for column, (lower, upper) in {"covered": ("lcl", "ucl"), "wald": ("wald_lcl", "wald_ucl")}.items():
        rows[column] = rows["converged"] & rows["truth"].between(rows[lower], rows[upper])
    rows["profiled"] = rows["interval"].str.startswith("profile", na=False)
    rows["open"] = rows["status"] == "confounded"
    rows = rows[~rows.groupby([*parameter, "row"])["open"].transform("all")]
    each = rows.groupby([*parameter, "replicate"], sort=False)[["covered", "wald", "profiled"]].mean()
    each = each.groupby(parameter, sort=False)
    values = rows.groupby([*parameter, "row"])["covered"].mean().groupby(parameter)
    # The values of one replicate miss together, so the error is taken over replicates.
    table = each.mean().assign(error=each["covered"].sem(), worst=values.min())
    return (100 * table).round(1).assign(values=values.size(), replicates=each.size())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("record", type=Path)
    parser.add_argument("families", nargs="*", default=list(DESIGNS | SPARSE))
    parser.add_argument("--constant", type=int, default=200)
    parser.add_argument("--time", type=int, default=100)
    parser.add_argument("--sparse", type=int, default=150)
    given = parser.parse_intermixed_args()
    for name in given.families:
        for kind in ["constant", "time"] * (name in DESIGNS) + ["sparse"] * (name in SPARSE):
            run(name, kind, getattr(given, kind), given.record)
    table = summary(read(given.record).query("family in @given.families").copy())
    print(table.to_string())
    return (table["covered"] >= 100 * TARGET).all()


if __name__ == "__main__":
    warnings.simplefilter("ignore", jt.JaxtagWarning)
    sys.exit(not main())
