"""How well a posterior predicts: cross-validation, comparison, and the posterior predictive check."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxtag.bayes.cross_validation import leave_one_out, stacking_weights, total
from jaxtag.bayes.discrepancy import freeman_tukey
from jaxtag.bayes.draws import Drawn
from jaxtag.data import Histories
from jaxtag.data.contents import history_hashes
from jaxtag.errors import JaxtagError, JaxtagWarning

_FEWEST_DRAWS = 100


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """`LeaveOneOut` documents the measures."""

    elpd: float
    se: float
    p_loo: float
    n: float
    pointwise: pd.DataFrame
    warnings: list[str]

    @property
    def looic(self) -> float:
        """-2 `elpd`, which is on the scale of AIC."""
        return -2 * self.elpd


def warn_of(messages: Sequence[str], stacklevel: int = 3) -> None:
    for message in messages:
        warnings.warn(message, JaxtagWarning, stacklevel=stacklevel)


def cross_validate(posterior: Drawn) -> CrossValidation:
    """The work of `Posterior.loo`."""
    coef = posterior.flat
    animals = np.abs(posterior.data.freq)
    if len(coef) < _FEWEST_DRAWS:
        raise JaxtagError(f"cross-validation needs at least {_FEWEST_DRAWS} draws in all. Sample again with more.")
    efficiency = float(np.clip(np.nan_to_num(posterior.coef["ess"].mean()) / len(coef), 0.01, 1))
    found = leave_one_out(posterior.model.structure, coef, efficiency)
    # An animal that was released on the last occasion, or removed at once, is no observation.
    animals = animals * (np.abs(found.elpd) > 1e-12)
    limit = min(1 - 1 / np.log10(found.draws), 0.7)
    notes = []
    if doubtful := animals[found.pareto_k > limit].sum():
        notes.append(
            f"For {posterior.model.name}, {doubtful:,.10g} animal(s) have a Pareto k above {limit:.2f}: each sways the "
            "posterior so much that leaving it out is poorly approximated, and elpd may be too high. Look at those "
            "rows in `pointwise`, and pool the times or classes that rest on them."
        )
    pointwise = pd.DataFrame({"animals": animals, "elpd": found.elpd, "pareto_k": found.pareto_k})
    elpd, se = total(found.elpd, animals)
    return CrossValidation(elpd, se, total(found.fitted, animals)[0] - elpd, float(animals.sum()), pointwise, notes)


def compare(posteriors: Sequence[Drawn], results: Sequence[CrossValidation], converged: Sequence[bool]) -> pd.DataFrame:
    """The work of `Posterior.compare`."""
    first = posteriors[0]
    for other in posteriors:
        if not _same_rows(first.data, other.data) or first.model.process.layout != other.model.process.layout:
            raise JaxtagError(
                f"{first.model!r} and {other.model!r} do not have the same rows of data, so they cannot be compared "
                "animal by animal. Build both models on one data set."
            )
    animals = np.max([result.pointwise["animals"] for result in results], axis=0)
    warn_of([message for result in results for message in result.warnings], stacklevel=4)
    elpd = np.array([result.pointwise["elpd"] for result in results])
    best = elpd[np.argmax([result.elpd for result in results])]
    with np.errstate(invalid="ignore"):
        delta, delta_se = zip(*(total(best - each, animals) for each in elpd), strict=True)
    table = pd.DataFrame(
        {
            "model": [f"{each.model.title}" for each in posteriors],
            **{name: [getattr(result, name) for result in results] for name in ("elpd", "se", "p_loo", "looic")},
            "delta": delta,
            "delta_se": delta_se,
            "weight": stacking_weights(elpd, animals).round(8),
            "converged": converged,
        }
    )
    return table.sort_values("delta", kind="stable")


def _same_rows(one: Histories, other: Histories) -> bool:
    return one is other or (
        np.array_equal(one.freq, other.freq)
        and np.array_equal(history_hashes(one.codes, one.symbols), history_hashes(other.codes, other.symbols))
    )


@dataclass(frozen=True, eq=False, repr=False)
class PredictiveCheck:
    """The discrepancy of the `observed` data and of `replicated` data, for each of some posterior draws."""

    observed: np.ndarray
    replicated: np.ndarray

    @property
    def p_value(self) -> float:
        """The Bayesian p-value: how often the replicated discrepancy is the larger. A tie counts half."""
        return float(np.mean((self.replicated > self.observed) + (self.replicated == self.observed) / 2))

    def __repr__(self) -> str:
        return (
            f"Bayesian p-value {self.p_value:.3f} from {len(self.observed):,} replicates: mean discrepancy "
            f"{self.observed.mean():.4g} observed, {self.replicated.mean():.4g} replicated"
        )


def check(posterior: Drawn, n: int, statistic: Callable[[Histories], float] | None, seed: int) -> PredictiveCheck:
    """The work of `Posterior.check`."""
    model = posterior.model
    coef, batch = posterior.replicates(n, seed)
    if statistic is None:
        observed = [freeman_tukey(model.structure, point) for point in coef]
        replicated = [freeman_tukey(model.on(data), point) for data, point in zip(batch, coef, strict=True)]
    else:
        observed = [statistic(model.data)] * len(coef)
        replicated = [statistic(data) for data in batch]
    both = np.array([observed, replicated], dtype=float)
    if both.ndim != 2 or np.isnan(both).any():
        raise JaxtagError("the statistic must give one number, and not NaN, for every data set.")
    return PredictiveCheck(*both)
