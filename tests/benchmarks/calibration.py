"""Simulation-based calibration of the sampler in every family, with the default priors.

    python tests/benchmarks/calibration.py [data sets] [case ...]

Each posterior has one short chain, which is a harder test than the default four long ones. The run fails if the
smallest p-value is below 0.01 over the number of quantities, or if a data set cannot be sampled.
"""

import sys
import time
from pathlib import Path

import jaxtag as jt

sys.path.insert(0, str(Path(__file__).parents[1]))
from studies import releases

WARMUP = 200
DRAWS = 400
YEARLY = "1 + (1 | time)"


def cases():
    live = releases(5, 40)
    dead = releases(4, 100, paired=True)
    return {
        "CJS": lambda: jt.CJS(live, Phi="time"),
        "CJS-years": lambda: jt.CJS(live, Phi=YEARLY),
        "Brownie": lambda: jt.Brownie(dead),
        "Seber": lambda: jt.Seber(dead),
        "InstantaneousRates": lambda: jt.InstantaneousRates(dead, fixed={"reporting": 0.5}),
        "Closed": lambda: jt.Closed(jt.example("voles"), by=[]),
        "Huggins": lambda: jt.Huggins(jt.example("voles"), by=[]),
        "POPAN": lambda: jt.POPAN(live),
        "Pradel": lambda: jt.Pradel(live),
        "KnownFate": lambda: jt.KnownFate(jt.example("deer")),
        "NestSurvival": lambda: jt.NestSurvival(jt.example("nests")),
        "Burnham": lambda: jt.Burnham(dead),
        "Barker": lambda: jt.Barker(dead),
        "MarkLoss": lambda: jt.MarkLoss(releases(4, 40, codes=["++"]), permanent=False),
        "Multistate": lambda: jt.Multistate(releases(4, 30, codes="AB")),
        "RobustDesign": lambda: jt.RobustDesign(releases(6, 25, intervals=[0, 1, 0, 1, 0]), abundance="huggins"),
        "Multievent": lambda: jt.Multievent(releases(4, 30, codes="AB")),
        "CJS-mixture": lambda: jt.CJS(releases(6, 40), p="mixture"),
        "Pradel-sessions": lambda: jt.Pradel(releases(6, 25, intervals=[0, 1, 0, 1, 0])),
        "CJS-animals": lambda: jt.CJS(releases(5, 15), p="1 + (1 | animal)"),
    }


def main(count, wanted):
    p_values = []
    failures = 0
    print(f"{'case':20}{'quantities':>11}{'least p':>9}{'failed':>8}{'seconds':>9}  least uniform")
    for name, build in cases().items():
        if wanted and name not in wanted:
            continue
        began = time.process_time()
        found = build().calibrate(count, draws=DRAWS, warmup=WARMUP, chains=1, seed=1)
        worst = found.table.loc[found.table["p_value"].idxmin()]
        print(
            f"{name:20}{len(found.table):11}{worst['p_value']:9.4f}{len(found.errors):8}"
            f"{time.process_time() - began:9.0f}  {worst['parameter']} {worst['term']}",
            *list(found.errors.values())[:1],
            flush=True,
        )
        p_values += found.table["p_value"].tolist()
        failures += len(found.errors)
    return min(p_values) > 0.01 / len(p_values) and not failures


if __name__ == "__main__":
    sys.exit(not main(int(sys.argv[1]) if sys.argv[1:] else 500, sys.argv[2:]))
