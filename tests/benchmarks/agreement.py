"""Prints how far fits lie from those of other programs: python tests/benchmarks/agreement.py REFERENCE_FOLDER"""

import json
import sys
from pathlib import Path

import pandas as pd

import jaxtag as jt

folder = Path(sys.argv[1])
rows = []
for case in json.loads((folder / "cases.json").read_text(encoding="utf-8")):
    fit = getattr(jt, case["family"])(jt.read(folder / "data" / case["file"], **case["read"]), **case["model"]).fit()
    for real in case["real"]:
        found = fit.predict(real["parameter"], real["at"]).iloc[0]
        gaps = {
            "n2ll": abs(fit.n2ll - case["n2ll"]),
            "estimate": abs(found["estimate"] - real.get("estimate", found["estimate"])),
            "se %": 100 * abs(found["se"] / real["se"] - 1) if "se" in real else 0,
            "k": abs(fit.k - case["k"]),
        }
        rows.append({"family": case["family"], "file": case["file"], "case": case["name"]} | gaps)
by_file = pd.DataFrame(rows).groupby(["family", "file"], sort=False)
print(
    by_file.max().drop(columns="case").assign(models=by_file["case"].nunique()).to_string(float_format="{:.1e}".format)
)

expected = pd.read_csv(folder / "bear_sweep.csv")
formulas = {name: list(expected[name].unique()) for name in ("Phi", "p", "tau")}
ranking = jt.select(jt.MarkLoss, jt.read(folder / "data" / "bear.txt"), "aic", permanent="perm", **formulas)
both = ranking.table.merge(expected, on=list(formulas))
print(
    "108 bear models: n2ll", (both["n2ll_x"] - both["n2ll_y"]).abs().max(), "k", (both["k_x"] - both["k_y"]).abs().max()
)
papers_best = both.index[both["tau"] == "I(tag1+tag2)+tagAge:I(tag1+tag2)+tag1:tag2"][0]
print(both.assign(delta=both["aic"] - both["aic"][papers_best])[[*formulas, "k_x", "delta"]].head(20).to_string())
print(ranking[papers_best].real("Phi"))
