"""Live recaptures shrink the standard error of survival against recoveries alone (Barker and White 2001).

The study of banded ducks is imagined, and the standard errors come from its expected information.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxtag as jt

BANDED = [500] * 6
DUCKS = {"S": 0.55, "r": 0.15}

alone = jt.Study(jt.Seber, BANDED, DUCKS).precision("S")["se"][0]
capture = np.array([0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5])


def joint(p, **options):
    fidelity = {} if options else {"F": 0.8}
    return jt.Study(jt.Burnham, BANDED, DUCKS | {"p": p} | fidelity, **options).precision("S")["se"][0]


table = pd.DataFrame(
    {
        "some ducks leave for good": [joint(p) for p in capture],
        "emigration is random": [joint(p, emigration="random") for p in capture],
    },
    index=pd.Index(capture, name="capture probability"),
)
print(f"Recoveries alone estimate survival with a standard error of {alone:.4f}. With recaptures it is:")
print(table.round(4))
gain = (alone / table.loc[0.2]) ** 2
print(f"\nTo match recaptures at p = 0.2, recoveries alone need {gain.min():.1f} to {gain.max():.1f} times the bands.")

figure, axes = plt.subplots(figsize=(6.5, 4), layout="constrained")
axes.axhline(alone, color="black", linestyle="--", label="recoveries alone")
for (name, se), marker in zip(table.items(), "os", strict=True):
    axes.plot(se, marker=marker, label=f"with recaptures; {name}")
axes.set(xlabel="Capture probability", ylabel="Standard error of survival", ylim=(0, 1.1 * alone))
axes.legend(loc="lower left")
figure.savefig("recaptures_and_precision.png", dpi=120)
