"""How long marks last: the probability that a living animal still has them, by time since marking."""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from jaxtag.design.distinct import codes_of, distinct
from jaxtag.design.parameter_design import Design
from jaxtag.fitting.fitted import Fitted
from jaxtag.fitting.intervals.quantity import Quantity, Scale
from jaxtag.fitting.intervals.subjects import quantity_subject
from jaxtag.fitting.intervals.wald import STATUSES, Estimates, normal_quantile
from jaxtag.likelihoods.hmm import predict
from jaxtag.likelihoods.mark_loss import MARKS, marks_trait


def retention(fit: Fitted, level: float, interval: str = "auto") -> pd.DataFrame:
    """The work of `Fit.retention`."""
    design = fit.model.structure.by_name["tau"][0]
    # A curve is for an animal that stays in one stratum, or is of one hidden class.
    others = {name: levels for name, levels in design.parameter.by.items() if name not in (MARKS, "tag1", "tag2")}
    curves = [
        _curves(fit, design, row, labels | dict(zip(others, levels, strict=True)), means, level, interval)
        for row, labels, means in _typical_animals(fit, design)
        for levels in product(*others.values())
    ]
    return pd.concat(curves, ignore_index=True)


def _typical_animals(fit: Fitted, design: Design) -> list[tuple[int, dict, dict]]:
    """For each group that tau tells apart: a row of the data, its labels, and the means of continuous covariates."""
    population, real = design.population, fit.model.real_values("tau").labels
    data, first = population.data, population.encounters.first
    own = [name for name in design.variables if population.columns(name)]
    means = {name: real[name].iloc[0] for name in own if name in real and real[name].nunique(dropna=False) == 1}
    classes = [name for name in own if name not in means and population.resolve(name)[0] == "covariate"]
    # Classes of a number, such as those of bins(), are labelled by their least value.
    columns = {name: data.covariates[population.columns(name)[0]] for name in classes}
    listed = np.logical_and.reduce(
        [first < population.steps]
        + [each.isin(real[name]).to_numpy() for name, each in columns.items() if each.dtype == float and name in real]
    )
    group, found = distinct(map(codes_of, columns.values()), len(data))[0], []
    for number in np.unique(group[listed]):
        rows = np.flatnonzero((group == number) & listed)
        if {"age", "Age"} & set(design.variables):
            ages, age = np.unique(data.initial_age[rows], return_inverse=True)
            rows = rows[data.initial_age[rows] == ages[np.bincount(age, np.abs(data.freq[rows])).argmax()]]
        row = int(rows[first[rows].argmin()])
        labels = {name: column.iloc[row] for name, column in columns.items()}
        if {"age", "Age"} & set(design.variables):
            labels["initial_age"] = data.initial_age[row]
        if any(population.resolve(name)[0] in ("occasion", "cohort", "varying") for name in design.variables):
            labels["cohort"] = population.encounters.times[first[row]]
        found.append((row, labels, means))
    return found


def _curves(
    fit: Fitted, design: Design, row: int, labels: dict, means: dict, level: float, interval: str
) -> pd.DataFrame:
    population = design.population
    own = {name: levels for name, levels in design.parameter.by.items() if name not in labels}
    parameter = replace(design.parameter, by=own)
    first, times = population.encounters.first[row], population.encounters.times
    steps, components = np.arange(first, population.steps), len(parameter.components)
    step = steps.repeat(components)
    newdata = pd.DataFrame(parameter.components * len(steps), columns=list(parameter.by), index=range(len(step)))
    for name in design.variables:
        if name in means or name == "caught":
            newdata[name] = means.get(name, 1.0 * (step == first))
        else:
            newdata[name] = np.asarray(population.values(name, np.full(len(step), row), step, 0))
    asked = fit.model.real_values(
        "tau", newdata.assign(**{name: labels[name] for name in design.parameter.by.keys() - own})
    )

    def kept(coef: np.ndarray) -> dict[str, np.ndarray]:
        return _kept(parameter.keys, asked.values(coef).reshape(len(coef), len(steps), components))

    status = fit.estimates(asked).status.reshape(len(steps), components)
    unknown = np.append(False, np.cumsum((status == "confounded").any(axis=1)) > 0)
    varies = np.append(False, np.cumsum((status != "fixed").any(axis=1)) > 0)
    tables = []
    for marks in kept(fit.solution.coef[None]):
        quantity = Quantity(partial(lambda marks, coef: kept(coef)[marks], marks), Scale("probability"))
        columns = _columns(fit, quantity, unknown, varies, level, interval)
        tables.append(pd.DataFrame(labels | {"marks": marks, "tagAge": times[first:] - times[first]} | columns))
    return pd.concat(tables)


def _columns(
    fit: Fitted, quantity: Quantity, unknown: np.ndarray, varies: np.ndarray, level: float, interval: str
) -> dict[str, np.ndarray]:
    coef, uncertainty = fit.solution.coef, fit.solution.uncertainty
    estimate, se = quantity.at(coef[None])[0], uncertainty.standard_errors(quantity.gradients(coef))
    at_limit = (np.minimum(estimate, 1 - estimate) < 1e-5) | np.isnan(se)
    status = np.where(unknown, 2, np.where(varies, at_limit.astype(int), 3))
    estimate, se = np.where(unknown, np.nan, estimate), np.where(status == 0, se, np.where(status == 3, 0, np.nan))
    with np.errstate(all="ignore"):
        lower, upper = np.where(se == 0, estimate, quantity.scale.wald_limits(estimate, se, normal_quantile(level)))
    subject = quantity_subject(quantity, Estimates(estimate, se, lower, upper, STATUSES[status]), coef, uncertainty)
    return {name: each for name, each in fit.chosen(subject, level, interval)._asdict().items() if name != "status"}


def _kept(keys: tuple | None, tau: np.ndarray) -> dict[str, np.ndarray]:
    """From tau [points, steps, components], the probabilities [points, steps + 1] that a survivor has its marks."""
    marks = marks_trait(double=keys is not None)
    history = [[np.full(len(tau), float(state == 0)) for state in range(len(marks.states))]]
    for values in tau.transpose(1, 2, 0):
        named = {"tau": dict(zip(keys, values, strict=True)) if keys else values[0]}
        history.append(predict(marks.transitions(named), {0: 1.0}, history[-1]))
    intact, *_, bare = np.array(history).transpose(1, 2, 0)
    return {"both": intact, "at least one": 1 - bare} if keys else {"one": intact}
