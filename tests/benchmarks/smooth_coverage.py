"""How much of a true curve the 95% band of s(x) covers, in simulated studies of known fates.

python tests/benchmarks/smooth_coverage.py [studies]
"""

import sys
import warnings

import numpy as np
from scipy.special import expit

import jaxtag as jt

ANIMALS = 1000
CURVES = {
    "line": lambda x: 0.5 + 0.4 * x,
    "senescence": lambda x: 1.5 - 0.6 * np.maximum(x, 0) ** 2 - 0.3 * np.minimum(x, 0) ** 2,
    "wave": lambda x: 0.5 + np.sin(2 * x),
}
GRID = np.linspace(-1.9, 1.9, 39)


def main(studies=100):
    generator = np.random.default_rng(1)
    for name, curve in CURVES.items():
        truth = expit(curve(GRID))
        shares = []
        for _ in range(studies):
            x = generator.uniform(-2, 2, ANIMALS)
            fates = np.where(generator.random(ANIMALS) < expit(curve(x)), "10", "11")
            fit = jt.KnownFate(jt.Histories(fates, covariates={"x": x}, layout="LDLD"), S="s(x)").fit()
            band = fit.predict("S", {"x": GRID})
            shares.append(fit.converged * np.mean((band["lcl"] <= truth) & (truth <= band["ucl"])))
        print(
            f"{name}: {np.mean(shares):.1%} ± {np.std(shares, ddof=1) / np.sqrt(studies):.1%} of the curve is covered"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", jt.JaxtagWarning)
    main(*map(int, sys.argv[1:]))
