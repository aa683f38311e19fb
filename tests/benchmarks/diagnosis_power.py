"""Measures the size and power of diagnose and gof, for docs/benchmarks.md.

python tests/benchmarks/diagnosis_power.py [row ...] prints those rows of the table, by number; by default all of them.
"""

import sys
from itertools import product
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from diagnostics.violations import LIVE_VIOLATIONS, MODELS, VIOLATIONS, movements, recaptures, returns

import jaxtag as jt
from jaxtag.diagnostics.bootstrap import Bootstrap
from jaxtag.diagnostics.goodness import DevianceTest
from jaxtag.diagnostics.patterns.diagnosis import Findings

# With 99 replicates, a p-value of at most 0.05 has a probability of exactly 5% under an exact test.
REPLICATES, TRUE_STUDIES, BENT_STUDIES = 99, 500, 100
TRUE_STUDIES_OF_STRATA = 200  # which are slower
ROWS = [*product(MODELS, (None, *VIOLATIONS)), *product(["CJS"], (None, *LIVE_VIOLATIONS))]
ROWS += product(["Multistate"], (None, "memory"))


def study_fit(model, violation, generator):
    if model in MODELS:
        return MODELS[model](returns(violation, generator=generator)).fit()
    if model == "Multistate":
        return jt.Multistate(movements(violation, generator), S="stratum", p="stratum", Psi="stratum:tostratum").fit()
    return jt.CJS(recaptures(violation, generator), Phi="time", p="time").fit()


def measure(row):
    model, violation = ROWS[row]
    generator, outcomes = np.random.default_rng(row), []
    sound = TRUE_STUDIES_OF_STRATA if model == "Multistate" else TRUE_STUDIES
    for study in range(BENT_STUDIES if violation else sound):
        # diagnose and gof would each simulate these same replicates.
        bootstrap = Bootstrap(study_fit(model, violation, generator)._record, REPLICATES, study)
        diagnosis, goodness = Findings(bootstrap), DevianceTest(bootstrap)
        # The finding of a trap response says that heterogeneity looks alike.
        named = diagnosis.found[:1] == [violation.replace("heterogeneity", "trap response")] if violation else np.nan
        outcomes.append([goodness.p_value <= 0.05, bool(diagnosis.found), named])
    shares = ["-" if np.isnan(each) else f"{100 * each:.3g}" for each in np.mean(outcomes, axis=0)]
    print("|", " | ".join([model, violation or "none", *shares]), "|", flush=True)


if __name__ == "__main__":
    print("| model | violation | deviance rejects | any finding | named first |")
    for each in map(int, sys.argv[1:] or range(len(ROWS))):
        measure(each)
