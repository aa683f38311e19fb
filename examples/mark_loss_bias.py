"""Dependent tag loss biases survival low, and a permanently marked share cures it (Laake et al. 2014).

The study is imagined, and the figures are large-sample ones from its expected data.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxtag as jt

SURVIVAL = 0.85
INDEPENDENT, DEPENDENT = "I(tag1 + tag2)", "I(tag1 + tag2) + tag1:tag2"


def seals(dependence, share):
    """Seals with two tags, of which a share is branded too. `dependence` is the log odds ratio of the two losses."""
    values = {"Phi": SURVIVAL, "p": 0.5, "tau": {"I(tag1 + tag2)": -2.6, "tag1:tag2": dependence}}
    return jt.Study(jt.MarkLoss, [200] * 5, values, tau=DEPENDENT, shares={"branded": share}, permanent="branded")


dependences = np.linspace(0, 3, 5)
ignored = pd.DataFrame(
    {
        share: [seals(each, share).bias("Phi", tau=INDEPENDENT)["estimate"][0] for each in dependences]
        for share in (0, 0.25, 0.5, 1)
    },
    index=pd.Index(dependences, name="dependence"),
).rename_axis(columns="share branded")
print(f"Survival is {SURVIVAL}. A model that takes the losses to be independent estimates:")
print(ignored.round(3))

shares = np.array([0, 0.025, 0.05, 0.1, 0.15, 0.25, 0.5, 0.75, 1])
se = np.array([seals(3, share).precision("Phi")["se"][0] for share in shares])
print("\nA model with the dependence (3) is unbiased, and a few branded animals make it far more precise:")
print(pd.DataFrame({"share branded": shares, "se": se.round(4)}).to_string(index=False))

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for (share, estimates), marker in zip(ignored.items(), "osD^", strict=True):
    left.plot(estimates, marker=marker, label=f"{share:.0%} branded")
left.set(title="Dependence ignored", xlabel="Dependence of the two losses (log odds ratio)", ylabel="Survival")
left.legend(loc="lower left")
right.fill_between(100 * shares, SURVIVAL - 1.96 * se, SURVIVAL + 1.96 * se, alpha=0.25, label="95% of estimates")
right.axhline(SURVIVAL, color="black", label="truth, and the large-sample estimate")
right.axhline(ignored[0].iloc[-1], color="C0", linestyle="--", label="dependence ignored, none branded")
right.set(title="Dependence of 3, modelled", xlabel="Share branded (%)")
right.legend(loc="upper right")
figure.savefig("mark_loss_bias.png", dpi=120)
