"""How often the default fit finds the best optimum, in small simulated studies.

    python tests/benchmarks/best_optimum.py [--studies 200] [MODEL ...]

The truth is constant, and the fitted model has trends or time effects. A study is a miss if the n2ll is more than 0.1
above that of the best of 30 starts from another seed. The script fails if `fit`, `select` or `fit_batch` misses in more
than 1% of all studies, or in more than 5% for one model.
"""

import argparse
import sys
import warnings
from functools import reduce

import numpy as np
import pandas as pd

import jaxtag as jt
from jaxtag.api.result import record_of
from jaxtag.engine.cells.layout import Sizes


class OneMark(jt.MarkLoss):
    """With one mark and no permanent one, only a trend tells its loss from death."""


LIVE, DEAD = {"Phi": 0.7, "p": 0.4}, {"S": 0.6, "r": 0.3}
JOINT = {"S": 0.75, "p": 0.4, "r": 0.25, "F": 0.9}
RESIGHTED = JOINT | {"R": 0.3, "RPrime": 0.15, "FPrime": 0.25}
TWO_STRATA = {"stratum": {"A": [20] * 6, "B": [20] * 6}}
TRUTH = {
    jt.CJS: (LIVE, {"releases": [30] * 7}),
    jt.Seber: (DEAD, {"releases": [40] * 7}),
    jt.Brownie: ({"S": 0.6, "f": 0.12}, {"releases": [40] * 7}),
    jt.Burnham: (JOINT, {"releases": [35] * 7}),
    jt.Barker: (RESIGHTED, {"releases": [40] * 5}),
    jt.InstantaneousRates: ({"F": 0.3, "M": 0.2, "reporting": 0.4}, {"releases": [100] * 7}),
    jt.POPAN: (LIVE | {"pent": 0.1}, {"population": 300, "n_occasions": 7}),
    jt.Pradel: (LIVE | {"f": 0.35}, {"releases": 200, "n_occasions": 7}),
    jt.MarkLoss: (LIVE | {"tau": {"I(tag1 + tag2)": -1.7}}, {"releases": [35] * 7}),
    OneMark: (LIVE | {"tau": 0.15}, {"releases": [35] * 7}),
    jt.Multistate: ({"S": 0.75, "p": 0.5, "Psi": {"Intercept": -1.4}}, {"releases": TWO_STRATA}),
    jt.Multievent: (
        {"S": 0.75, "p": 0.5, "Psi": {"Intercept": -1.4}, "Delta": 0.7, "pi": [0.5, 0.5]},
        {"releases": TWO_STRATA},
    ),
}
OPTIONS = {jt.Multistate: {"strata": "AB"}, jt.Multievent: {"strata": "AB"}}
MODELS = [
    (jt.Burnham, "S=Age F=Age r=Age"),
    (jt.Burnham, "S=Time F=Time r=Time p=Time"),
    (jt.Burnham, "S=Age"),
    (jt.Burnham, "S=time r=time F=time"),
    (jt.CJS, "Phi=Age p=Age"),
    (jt.CJS, "Phi=Time p=Time"),
    (jt.CJS, "Phi=Age+Time p=Age+Time"),
    (jt.CJS, "Phi=Age"),
    (jt.CJS, "Phi=Age p=time"),
    (jt.CJS, "Phi=time p=time"),
    (jt.CJS, "Phi=age p=age"),
    (jt.CJS, "Phi=time+Age p=time"),
    (jt.Seber, "S=Age r=Age"),
    (jt.Seber, "S=Time r=Time"),
    (jt.Seber, "S=Age r=Time"),
    (jt.Seber, "S=time r=time"),
    (jt.Seber, "S=time"),
    (jt.Brownie, "S=Age f=Age"),
    (jt.Brownie, "S=Time f=Time"),
    (jt.Barker, "S=Age F=Age r=Age"),
    (jt.Barker, "S=time p=time"),
    (jt.InstantaneousRates, "F=Time M=Time"),
    (jt.InstantaneousRates, "F=time"),
    (jt.POPAN, "Phi=Time p=Time pent=Time"),
    (jt.Pradel, "Phi=Time p=Time f=Time"),
    (jt.MarkLoss, "Phi=Age"),
    (jt.MarkLoss, "tau=I(tag1+tag2)+I(tag1+tag2):Age"),
    (jt.MarkLoss, "p=Time"),
    (jt.MarkLoss, "Phi=Age p=Age"),
    (OneMark, "Phi=Age"),
    (OneMark, "tau=Age"),
    (jt.Multistate, "S=Age"),
    (jt.Multistate, "S=Time p=Time Psi=Time"),
    (jt.Multistate, "Psi=I(tostratum==previous)"),
    (jt.Multievent, "S=stratum p=stratum Delta=stratum Psi=stratum"),
    (jt.CJS, "p=mixture"),
    (jt.CJS, "Phi=mixture"),
    (jt.CJS, "Phi=Age+(1|time) p=Age"),
    (jt.CJS, "Phi=Age+(1|time)"),
]


def studies(family, formulas, count):
    values, plan = TRUTH[family]
    batch = jt.Study(family, values=values, **plan, **OPTIONS.get(family, {})).simulate(count, seed=1)
    models = [family(data, **formulas) for data in batch]
    # One size for them all, so that one program is compiled.
    sizes = reduce(Sizes.covering, (record_of(model).layout.sizes for model in models))
    for model in models:
        record_of(model).layout.pad(sizes)
    return batch, models


def misses(family, text, count):
    formulas = dict(each.split("=", 1) for each in text.split()) | OPTIONS.get(family, {})
    batch, models = studies(family, formulas, count)
    found = {
        "one start": [model.fit(1).n2ll for model in models],
        "fit": [model.fit().n2ll for model in models],
        "select": [jt.select(family, data, **formulas).best.n2ll for data in batch],
        "fit_batch": models[0].fit_batch(batch).n2ll,
    }
    best = np.array([model.fit(30, seed=99).n2ll for model in models])
    return {method: 100 * np.mean(~(np.array(n2ll) <= best + 0.1)) for method, n2ll in found.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="*", help="parts of their names, such as Seber")
    parser.add_argument("--studies", type=int, default=200)
    given, rows = parser.parse_args(), {}
    for family, text in MODELS:
        if any(each in (name := f"{family.__name__} {text}") for each in given.models or [""]):
            rows[name] = misses(family, text, given.studies)
            print(name, rows[name], file=sys.stderr)
    table = pd.DataFrame(rows).T
    print("Percent of studies missed", table.round(1).to_string(), table.mean().round(2).to_string(), sep="\n")
    defaults = table.drop(columns="one start")
    return defaults.mean().max() <= 1 and defaults.max(axis=None) <= 5


if __name__ == "__main__":
    warnings.simplefilter("ignore", jt.JaxtagWarning)
    sys.exit(not main())
