"""The result of testing a fit's residuals for the patterns of Latour, Hoenig and Pollock (2002)."""

import json
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxtag.diagnostics.patterns import PATTERNS, PatternTests, Test
from jaxtag.models.advice import PLACES, Adviser
from jaxtag.models.bootstrap import Bootstrap
from jaxtag.models.residuals import Residuals

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ALPHA = 0.05


class Diagnosis:
    """Which assumption fails, if any. `Fit.diagnose` makes one.

    `table` has a row for each `violation`, with its `pattern` in the residuals, a `score` like a z value, its bootstrap
    `p_value`, the `result`, and in words the `finding` and the `advice`. One violation can bend the residuals into
    several patterns, so `found` lists those at the 5% level that no stronger one explains, the strongest first.
    """

    def __init__(self, bootstrap: Bootstrap) -> None:
        self._fit = fit = bootstrap.fit
        self.model, self.n, self.seed, self.notes = fit.model, bootstrap.n, bootstrap.seed, list(bootstrap.notes)
        table = Residuals(fit)
        patterns = PatternTests(table.array, fit._solution.coef, fit.model._estimator.start(fit.model._structure))
        observed = patterns.scores(table.counts.observed - table.counts.expected)[0] / np.sqrt(fit.c_hat)
        simulated = [patterns.scores(seen - fitted) for seen, fitted in bootstrap.counts(table.array)]
        tests = patterns.judge(observed, np.concatenate(simulated), _ALPHA)

        adviser = Adviser(fit.model, table.array.times)
        rows = {name: _row(name, test, adviser) for name, test in tests.items()}
        self.found: list[str] = [row["violation"] for row in rows.values() if row["result"] == "found"]
        self.table = pd.DataFrame([rows[name] for name in PATTERNS])
        if fit.c_hat != 1:
            self.notes.append(f"The scores allow for a c-hat of {fit.c_hat:.3g}.")

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON, with None for what is not defined."""
        tests = json.loads(self.table.to_json(orient="records", double_precision=15))
        return {"found": list(self.found), "tests": tests, "n": self.n, "seed": self.seed, "notes": list(self.notes)}

    def plot(self) -> "Figure":
        """The residuals that were tested."""
        return self._fit.plot_residuals()

    def __repr__(self) -> str:
        from jaxtag.output import summaries

        return summaries.of_diagnosis(self).text()

    def _repr_html_(self) -> str:
        from jaxtag.output import summaries

        return summaries.of_diagnosis(self).html()


def _row(pattern: str, test: Test, adviser: Adviser) -> dict[str, Any]:
    finding = advice = ""
    if test.shape is None and test.absorbed:
        result, advice = "not detectable under this model", adviser.for_absorbed(pattern)
        finding = "The model's own parameters absorb this pattern, so it could bias them without showing."
    elif test.shape is None:
        result, finding = "too few data", "Too few encounters are expected where this pattern would show."
    elif test.p_value > _ALPHA:
        result = "not found"
    else:
        finding, advice = adviser.finding(test.shape, test.score), adviser.remedy(test.shape)
        result = "found" if test.explained_by is None else f"may follow from {adviser.names[test.explained_by]}"
    row = {"violation": adviser.names[pattern], "pattern": PLACES[pattern], "score": test.score}
    return row | {"p_value": test.p_value, "result": result, "finding": finding, "advice": advice}
