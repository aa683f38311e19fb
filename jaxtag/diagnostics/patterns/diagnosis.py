"""The result of testing a fit's residuals for the patterns that failed assumptions leave."""

import json
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.diagnostics.bootstrap import Bootstrap
from jaxtag.diagnostics.patterns.advice import PLACES, Advice
from jaxtag.diagnostics.patterns.judging import ALPHA, Test
from jaxtag.diagnostics.patterns.memory import memory_scores
from jaxtag.diagnostics.patterns.scores import PatternTests
from jaxtag.diagnostics.patterns.shapes import MEMORY, patterns_of
from jaxtag.engine.model import BuiltModel
from jaxtag.errors import JaxtagError
from jaxtag.fitting.maximum_likelihood import estimator_of


def require_encounters(model: BuiltModel) -> None:
    """Refuse a model that has no patterns to look for."""
    if model.process.followed:
        raise JaxtagError(
            "the diagnosis looks for patterns in recaptures and recoveries, and known fates have neither. "
            "Use gof and the residuals, and compare models with time, age or groups."
        )


class Findings:
    """`Diagnosis` documents the results."""

    def __init__(self, bootstrap: Bootstrap) -> None:
        fit, array = bootstrap.fit, bootstrap.array
        require_encounters(fit.model)
        self.title, self.n, self.seed, self.notes = fit.model.title, bootstrap.n, bootstrap.seed, list(bootstrap.notes)
        patterns = PatternTests(array, fit.solution.coef, estimator_of(fit.model).start(), fit.solution.uncertainty)
        observed = patterns.scores(bootstrap.real.observed - bootstrap.real.expected)[0]
        simulated = np.concatenate([patterns.scores(seen - fitted) for seen, fitted in bootstrap.replicates()])
        if MEMORY.pattern in patterns_of(array) and (memory := memory_scores(bootstrap)) is not None:
            patterns.add(MEMORY)
            observed = np.append(observed, memory[0])
            simulated = np.column_stack([simulated, memory[1:]])
        tests = patterns.judge(observed / np.sqrt(fit.c_hat), simulated)

        words = Advice(fit.model, array)
        found = {name: test for name, test in tests.items() if test.is_found}
        self.found: list[str] = [words.names[name] for name in found]
        self.seen: list[str] = [words.seen(test.shape, test.score) for test in found.values() if test.shape]
        self.table = pd.DataFrame([_row(name, tests[name], words) for name in patterns_of(array)])
        if fit.c_hat != 1:
            self.notes.append(f"The scores allow for a c-hat of {fit.c_hat:.3g}.")
        if found and (spread := bootstrap.dispersion).lcl > fit.c_hat:
            wider = patterns.judge(observed / np.sqrt(spread.c_hat), simulated)
            if weak := [words.names[name] for name in found if wider[name].p_value > ALPHA]:
                self.notes.append(
                    f"The data vary more than the model allows (c-hat {spread.c_hat:.2f}), and that alone could give "
                    f"the pattern of {' and of '.join(weak)}."
                )

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON, with None for what is not defined."""
        tests = json.loads(self.table.to_json(orient="records", double_precision=15))
        lists = {"found": list(self.found), "seen": list(self.seen), "tests": tests}
        return lists | {"n": self.n, "seed": self.seed, "notes": list(self.notes)}


def _row(pattern: str, test: Test, words: Advice) -> dict[str, Any]:
    finding = advice = ""
    if test.shape is None and test.absorbed:
        result, (finding, advice) = "not detectable under this model", words.for_absorbed(pattern)
    elif test.shape is None:
        result, finding = "too few data", "Too few encounters are expected where this pattern would show."
    elif test.p_value > ALPHA:
        result = "not found"
    else:
        finding = f"{words.seen(test.shape, test.score)} {words.causes(test.shape, test.score)}"
        advice = words.remedy(test.shape)
        result = "found" if test.explained_by is None else f"may follow from {words.names[test.explained_by]}"
    row = {"violation": words.names[pattern], "pattern": PLACES[pattern], "score": test.score}
    return row | {"p_value": test.p_value, "result": result, "finding": finding, "advice": advice}
