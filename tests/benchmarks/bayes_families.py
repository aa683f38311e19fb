"""Samples every family on its reference data, and recovers a simulated process variance in two of them.

    JAXTAG_REFERENCE=folder python tests/benchmarks/bayes_families.py [case or "variance" ...]

A posterior mean is compared with the maximum-likelihood value wherever that has a standard error below 0.05.
"""

import json
import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxtag as jt

DEVIATION, OCCASIONS, RELEASED = 0.5, 21, 300


def against_maximum_likelihood(folder, case):
    model = getattr(jt, case["family"])(jt.read(folder / "data" / case["file"], **case["read"]), **case["model"])
    fit, posterior = model.fit(), model.sample()
    best, mean = (pd.concat([each.real(name) for name in model.formulas]).reset_index() for each in (fit, posterior))
    plentiful = (best["status"] == "ok") & (best["se"] < 0.05)
    gap = ((mean["estimate"] - best["estimate"]).abs() / best["se"])[plentiful]
    print(
        f"{case['name']} ({case['family']}): {plentiful.sum()} values, at most {gap.max():.2f} standard errors apart; "
        f"least ESS {mean['ess'].min():.0f}, highest R-hat {mean['r_hat'].max():.3f}",
        *(f"\n    {text}" for text in posterior.warnings),
        flush=True,
    )


def recovers_variance(family, survival, histories, values, **options):
    model = family(histories, **{survival: "1 + (1 | time)"}, **options)
    effects = np.random.default_rng(1).normal(size=len(model.rows(survival)))
    effects *= DEVIATION / effects.std(ddof=1)
    data = model.simulate(values | {survival: 1 / (1 + np.exp(-1 - effects))}, seed=1)[0]
    model = family(data, **{survival: "1 + (1 | time)"}, **options)
    print(f"{family.__name__}: the simulated years have a standard deviation of {DEVIATION}")
    covered = []
    for method, result in (("fit", model.fit()), ("sample", model.sample(500, 500, 2))):
        row = result.coef.iloc[-1]
        print(
            f"    {method}: {row['estimate']:.3f} ({row['lcl']:.3f} to {row['ucl']:.3f})", *result.warnings, flush=True
        )
        covered.append(row["lcl"] < DEVIATION < row["ucl"])
    return all(covered)


def variances():
    counts = np.full(OCCASIONS - 1, RELEASED)
    pairs = ["00" * first + "10" + "00" * (OCCASIONS - first - 2) for first in range(OCCASIONS - 1)]
    marks = [",".join("++" if each == first else "0" for each in range(OCCASIONS)) for first in range(OCCASIONS - 1)]
    barker = {"p": 0.5, "r": 0.3, "R": 0.35, "RPrime": 0.15, "F": 0.85, "FPrime": 0.25}
    mark_loss = {"p": 0.6, "tau": {"I(tag1 + tag2)": -2.5}}
    return [
        recovers_variance(jt.Barker, "S", jt.Histories(pairs, counts, layout="LDLD"), barker),
        recovers_variance(jt.MarkLoss, "Phi", jt.Histories(marks, counts), mark_loss, permanent=False),
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", jt.JaxtagWarning)
    folder, wanted = Path(os.environ["JAXTAG_REFERENCE"]), sys.argv[1:]
    cases = json.loads((folder / "cases.json").read_text(encoding="utf-8"))
    for case in cases:
        if not wanted or case["name"] in wanted:
            against_maximum_likelihood(folder, case)
    if not wanted or "variance" in wanted:
        sys.exit(not all(variances()))
