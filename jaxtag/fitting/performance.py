"""How the estimates from many data sets compare with the truth that simulated each."""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxtag.engine.abundance import counts_animals
from jaxtag.engine.model import BuiltModel, common_rows, unshared_classes
from jaxtag.engine.random_effects.terms import RandomTerms
from jaxtag.engine.real_values import RealValues
from jaxtag.fitting.intervals.wald import Estimates
from jaxtag.formulas.levels import label
from jaxtag.simulation.replicates import Truth


def performance(
    model: BuiltModel,
    truth: Truth | None,
    used: np.ndarray,
    real: Callable[[RealValues], Estimates],
    coefficients: Estimates,
) -> pd.DataFrame:
    """The table of `BatchFit.summary`, over the replicates that are `used`. Estimates are [replicates, rows]."""
    tables = []
    for name in model.estimated:
        asked, true_values = _real_truth(model, truth, name)
        found = real(asked)
        table = real_labels(name, asked).assign(**_measures(found, true_values, used), power=np.nan)
        tables.append(table[~(found.status[used] == "fixed").all(axis=0)])
    measures = _measures(coefficients, true_coefficients(model, truth), used)
    power = ((coefficients.lcl > 0) | (coefficients.ucl < 0))[used].mean(axis=0)
    tables.append(RandomTerms(model.structure).coefficient_labels().assign(scale="link", **measures, power=power))
    return pd.concat(tables, ignore_index=True)


def real_labels(name: str, asked: RealValues) -> pd.DataFrame:
    """The `parameter`, `term` and `scale` of each row, for a table that also has coefficients."""
    rows = [
        ", ".join(f"{key}={label(value)}" for key, value in row.items() if pd.notna(value))
        for _, row in asked.labels.iterrows()
    ]
    return pd.DataFrame({"parameter": name, "term": rows, "scale": "real"})


def _measures(found: Estimates, truth: np.ndarray, used: np.ndarray) -> dict[str, np.ndarray]:
    """`truth` is [rows], or [replicates, rows]."""
    truth = np.broadcast_to(truth, found.estimate.shape)[used]
    estimate, se, lower, upper, status = (array[used] for array in found)
    estimate = np.where(status == "confounded", np.nan, estimate)
    covers = np.where(np.isnan(se) | np.isnan(truth), np.nan, (lower <= truth) & (truth <= upper))
    # Taking off the first leaves a truth that all share exact.
    own_truth = truth - truth[0]
    with warnings.catch_warnings():
        # A column that is NaN throughout has a mean of NaN, as it should.
        warnings.simplefilter("ignore", RuntimeWarning)
        return {
            "truth": truth[0] + own_truth.mean(axis=0),
            "mean": np.nanmean(estimate, axis=0),
            "bias": np.nanmean(estimate - truth, axis=0),
            "rmse": np.sqrt(np.nanmean((estimate - truth) ** 2, axis=0)),
            "sd": np.nanstd(estimate - np.nan_to_num(own_truth), axis=0, ddof=1),
            "median_se": np.nanmedian(se, axis=0),
            "coverage": np.nanmean(covers, axis=0),
            "no_interval": np.isnan(se).mean(axis=0),
        }


def _real_truth(model: BuiltModel, truth: Truth | None, name: str) -> tuple[RealValues, np.ndarray]:
    """Rows that tell apart the values of both the fitted and the generating model, and the true values in them."""
    if truth is None or name not in truth.model.names or unshared_classes([model, truth.model], name):
        return model.real_values(name), np.full(len(model.real_values(name).labels), np.nan)
    labels = common_rows([model, truth.model], name)
    return model.real_values(name, labels), true_values(truth, name, labels)


def true_values(truth: Truth, name: str, newdata: pd.DataFrame | None) -> np.ndarray:
    """[rows], or [replicates, rows] where each replicate has its own."""
    source = truth.model
    asked = source.real_values(name, newdata)
    if source.population.sessions and counts_animals(source.family.derived.get(name)):
        # The number present in a session is random, and the simulation does not follow the animals never seen.
        return np.full(len(asked.labels), np.nan)
    return np.asarray(asked.values(truth.coef))


def true_coefficients(model: BuiltModel, truth: Truth | None) -> np.ndarray:
    """[..., fixed effects and hyperparameters], known where a parameter has the truth's link and at least its terms."""
    structure = model.structure
    terms = RandomTerms(structure)
    if truth is None:
        return np.full(terms.estimated, np.nan)
    source = truth.model.structure
    coef = truth.coef @ source.to_user.T
    columns = np.full((structure.size, *coef.shape[:-1]), np.nan)
    for design, span in zip(structure.designs, structure.spans, strict=False):
        true_design, true_span = source.by_name.get(design.name, (None, None))
        if (
            true_design
            and (true_design.transform, true_design.formula.offsets) == (design.transform, design.formula.offsets)
            and set(true_design.columns) <= set(design.columns)
        ):
            known = dict(zip(true_design.columns, coef.T[true_span], strict=True))
            for index, column in enumerate(design.columns, span.start):
                columns[index] = known.get(column, 0.0)
    spread = {}
    if truth.spread is not None:
        true_terms = RandomTerms(source)
        spread = dict(zip(true_terms.spread_labels(), true_terms.covariance.reported(truth.spread).T, strict=True))
    found = [*columns[terms.fixed], *(spread.get(each, np.nan) for each in terms.spread_labels())]
    return np.array(np.broadcast_arrays(*found)).T
