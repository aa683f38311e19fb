"""Spends a budget on tags where they tell most about survival, and checks the plan on simulated data."""

import matplotlib.pyplot as plt
import numpy as np

import jaxtag as jt

REPLICATES = 500

# Fish that get dearer to tag each year. Tags are returned for five years.
plan = {"time": [2026, 2027, 2028, 2029, 2030], "released": 600, "cost": [10, 11, 12, 13, 14]}
even = jt.Study(jt.Seber, plan, {"S": 0.6, "r": 0.25})
best = even.optimise("S", budget=600 * sum(plan["cost"]), at_least=100, at_most=1500)
print(best, "\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for shift, name, study in [(-0.2, "even", even), (0.2, "optimised", best)]:
    estimates = study.model.fit_batch(study.simulate(REPLICATES, seed=1)).real("S")["estimate"]
    predicted = study.precision("S")["se"][0]
    print(f"The {name} plan: standard error {predicted:.4f} predicted, {estimates.std():.4f} in simulation.")
    left.bar(study.plan["time"] + shift, study.plan["released"], width=0.4, label=name)
    right.hist(estimates, np.linspace(0.48, 0.72, 33), histtype="step", linewidth=2, label=name)
left.set(title="Two plans for one budget", xlabel="Year", ylabel="Fish tagged")
right.set(title=f"{REPLICATES} simulated studies of each", xlabel="Estimate of survival", ylabel="Studies")
right.axvline(0.6, color="black", linestyle="--", label="truth")
left.legend()
right.legend()
figure.savefig("plan_a_study.png", dpi=120)
