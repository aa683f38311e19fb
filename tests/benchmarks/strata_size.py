"""Measures the size and power of the contingency tests for strata, for docs/benchmarks.md.

python tests/benchmarks/strata_size.py [studies] prints the percentage that each test rejects at the 5% level.
"""

import sys
import warnings
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from diagnostics.violations import movements

import jaxtag as jt

ROWS = [(None, 30), (None, 150), (None, 1500), ("transients", 150), ("memory", 150), ("trap response", 150)]


def measure(row, studies):
    violation, released = ROWS[row]
    generator = np.random.default_rng(row)
    tables = [jt.contingency_tests(movements(violation, generator, released)) for _ in range(studies)]
    rejected = 100 * np.mean([table["p_value"] <= 0.05 for table in tables], axis=0)
    c_hat = np.mean([table["c_hat"].iloc[-1] for table in tables])
    cells = [violation or "none", f"{released:,}", *(f"{each:.1f}" for each in rejected), f"{c_hat:.2f}"]
    print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*sparse tables")
    print("| violation | marked on each occasion | 3G.SR | 3G.SM | WBWA | M.ITEC | M.LTEC | total | mean c-hat |")
    for each in range(len(ROWS)):
        measure(each, int(sys.argv[1]) if sys.argv[1:] else 500)
