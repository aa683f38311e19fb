"""The result of testing a fit's deviance against the parametric bootstrap (Barker and White 2001), with c-hat."""

import json
import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.diagnostics.bootstrap import Bootstrap
from jaxtag.diagnostics.cohorts import cohorts_of, groups_of, is_closed, mostly_alone, strata_of
from jaxtag.diagnostics.contingency.results import tests_of
from jaxtag.diagnostics.contingency.tables import captures_of
from jaxtag.diagnostics.dispersion import Dispersion
from jaxtag.diagnostics.first_captures import n2ll_given_seen, spent_on_unseen
from jaxtag.diagnostics.residual_tables import Residuals
from jaxtag.diagnostics.residuals import pearson, table_deviance
from jaxtag.diagnostics.samples import Sample, real_sample
from jaxtag.diagnostics.saturated import saturated_n2ll
from jaxtag.engine.composite import Composite
from jaxtag.engine.model import BuiltModel
from jaxtag.engine.runtime.parallel import run_all
from jaxtag.engine.structure import Structure
from jaxtag.errors import JaxtagError
from jaxtag.fitting.fitted import Fitted
from jaxtag.likelihoods.recovery import has_only_returns

_INDIVIDUAL = (
    "Individual covariates leave most animals alone in their cohort, so the deviance of the histories says nothing of "
    "fit. This is the deviance of the m-array, pooled over those covariates; it cannot show whether their effects have "
    "the right shape. For c-hat, prefer a general model without them."
)
_RANDOM = (
    "With random terms, this is the deviance of the m-array. Each simulated data set has new effects and is fitted "
    "anew, so the test looks for misfit beyond the variation that the terms describe."
)
_KNOWN_FATES = (
    "With known fates, this tests the deaths in each group and interval against those expected. Variation in time or "
    "between groups that the model leaves out cannot be told from overdispersion, and the shape of a covariate's "
    "effect is not tested."
)
_NO_ROOM = "The model reproduces any data of this design, so its fit cannot be tested and there is no c-hat."


def contingency_of(model: BuiltModel, components: bool = False) -> pd.DataFrame | None:
    """The contingency tests in the model's groups, if its data are live recaptures that leave something to test."""
    if isinstance(model.structure, Composite) or model.process.layout != "LLLL" or is_closed(model.structure):
        return None
    captures = captures_of(model.data, "LLLL")
    is_plain = len(model.process.codes) == 2
    if not is_plain and not set(captures.kinds) <= set(strata_of(model.structure)):
        return None
    has_strata = not is_plain and len(captures.kinds) > 1
    table = tests_of(captures, groups_of(model.structure), components, has_strata)
    return table if table["df"].sum() else None


def _deviance(
    structure: Structure, cohort: np.ndarray, sample: Sample, coef: np.ndarray, n2ll: np.ndarray
) -> np.ndarray:
    """[data sets] the deviance of the histories."""
    if structure.events.process.first_capture is not None:
        n2ll = n2ll_given_seen(structure, sample, coef)
    return n2ll - saturated_n2ll(sample, cohort)


def deviance_of_fit(fit: Fitted) -> float:
    """As MARK has it. In a model of first captures, it is that of the histories given that they were seen."""
    structure, process = fit.model.structure, fit.model.process
    if (process.followed and not mostly_alone(structure)) or (process.first_capture and structure.has_random_terms):
        return max(float(table_deviance(Residuals(fit).counts)[0]), 0.0)
    at_fit = real_sample(structure), fit.solution.coef[None], np.array([fit.n2ll])
    return max(float(_deviance(structure, cohorts_of(structure), *at_fit)[0]), 0.0)


def _fills_its_table(bootstrap: Bootstrap) -> bool:
    """Whether a model of first captures has a parameter for each free count.

    The deviance does not tell, since the full likelihood has its maximum a little apart from that given the seen.
    """
    structure = bootstrap.fit.model.structure
    if structure.events.process.first_capture is None:
        return False
    exists = bootstrap.array.exists
    return bool(exists.sum() - len(exists) <= bootstrap.fit.k - spent_on_unseen(structure))


class DevianceTest:
    """`GoodnessOfFit` documents the results."""

    def __init__(self, bootstrap: Bootstrap) -> None:
        fit, structure = bootstrap.fit, bootstrap.fit.model.structure
        self.title, self.n, self.seed, self.notes = fit.model.title, bootstrap.n, bootstrap.seed, list(bootstrap.notes)
        pooled = structure.has_random_terms or mostly_alone(structure)
        self.basis = "life table" if fit.model.process.followed else "m-array" if pooled else "histories"
        if self.basis != "histories":
            table = Residuals(fit)
            deviance = table_deviance(table.counts)[0]
            simulated = [table_deviance(counts) for counts in bootstrap.counts(table.array)]
            why = _RANDOM if structure.has_random_terms else _INDIVIDUAL
            self.notes.insert(0, why if self.basis == "m-array" else _KNOWN_FATES)
        else:
            deviance_of = partial(_deviance, structure, cohorts_of(structure))
            [deviance] = deviance_of(real_sample(structure), fit.solution.coef[None], np.array([fit.n2ll]))
            simulated = list(run_all(deviance_of, bootstrap.samples()))
        self.deviance, self.simulated = max(float(deviance), 0.0), np.maximum(np.concatenate(simulated), 0)
        self.p_value = float((1 + np.sum(self.simulated >= self.deviance - 1e-6)) / (1 + self.n))
        self.deviance_ratio = self.deviance / max(float(self.simulated.mean()), 1e-300)
        # A replicate of a saturated model has a deviance only if it lands on a boundary.
        if (self.deviance < 1e-4 and np.mean(self.simulated < 1e-4) > 0.25) or _fills_its_table(bootstrap):
            self.p_value = self.deviance_ratio = math.nan
            self.notes.insert(0, _NO_ROOM)
        self.c_hat, self.c_hat_lcl, self.c_hat_ucl = self._dispersion(bootstrap)
        self._counts_animals = fit.model.process.first_capture is not None
        self._allowed, self.contingency = fit.c_hat, contingency_of(fit.model)
        self.pearson: float | None = None
        self.pearson_df: int | None = None
        self.pearson_p_value: float | None = None
        self.pearson_unpooled: float | None = None
        if has_only_returns(fit.model.process) and not structure.has_random_terms:
            self._add_pearson(Residuals(fit), fit.k)

    def _dispersion(self, bootstrap: Bootstrap) -> Dispersion:
        if math.isnan(self.p_value):
            return Dispersion()
        try:
            found = bootstrap.dispersion
        except JaxtagError as error:
            self.notes.append(f"There is no c-hat: {error}")
            return Dispersion()
        if math.isnan(found.c_hat):
            self.notes.append("The model reproduces any m-array of this design, so there is no c-hat.")
        elif found.lcl <= 1 and found.ucl > 3:
            self.notes.append("These data say little of overdispersion: they allow a c-hat of 1, and one above 3.")
        return found

    def _add_pearson(self, table: Residuals, k: int) -> None:
        self.pearson, df, self.pearson_p_value, self.pearson_unpooled = pearson(table.observed, table.expected, k)
        self.pearson_df = max(df, 0)
        if not table.array.rows_are_uniform:
            self.pearson_p_value = math.nan
            self.notes.append(
                "The rows of the recovery matrix mix animals that the model tells apart, so Pearson's statistic has no "
                "chi-square distribution and no p-value. Use the bootstrap's."
            )
        elif df <= 0:
            self.notes.append("Pooling leaves Pearson's chi-square no degree of freedom, so it has no p-value.")

    @property
    def fails(self) -> bool:
        """Whether the deviance is too large at the 5% level, or the interval of c-hat lies above 1."""
        return self.p_value <= 0.05 or self.c_hat_lcl > 1

    @property
    def verdict(self) -> str:
        """What the tests show, and what to do next."""
        if math.isnan(self.p_value):
            return "The fit cannot be tested."
        if not self.fails:
            return "There is no evidence that the model fails to fit."
        found, evidence = (
            "The model does not fit.",
            "the residuals" + " and the diagnosis" * (self.basis != "life table"),
        )
        if self.p_value > 0.05:
            found = "The model does not fit: the deviance misses it, but the counts vary more than the model allows."
        if self._counts_animals:
            found += " Misfit of this kind of model often means bias, which a c-hat does not remove."
        if self.c_hat > 3:
            return (
                f"{found} A c-hat of {self.c_hat:.2f} is too large to put down to overdispersion, unless animals are "
                f"known to share their fate in groups. Look at {evidence}, and change the model."
            )
        found += f" Look at {evidence} for a cause."
        if self._allowed > 1 and self._allowed >= self.c_hat_lcl:
            return f"{found} If there is none, the c-hat of {self._allowed:.3g} that is in use allows for the misfit."
        if self.c_hat > 1:
            return (
                f"{found} If there is none, and this is your most general model, allow for overdispersion with a "
                f"c-hat of {self.c_hat:.2f}."
            )
        return found

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON, with None for what is not defined."""
        names = ["deviance", "p_value", "deviance_ratio", "c_hat", "c_hat_lcl", "c_hat_ucl", "basis", "n", "seed"]
        names += ["fails", "verdict", "notes", "pearson", "pearson_df", "pearson_p_value", "pearson_unpooled"]
        values = {name: getattr(self, name) for name in names} | {"mean_simulated": float(self.simulated.mean())}
        tests = "null" if self.contingency is None else self.contingency.to_json(orient="records", double_precision=15)
        values["contingency"] = json.loads(tests)
        return {
            name: None if isinstance(each, float) and not math.isfinite(each) else each for name, each in values.items()
        }
