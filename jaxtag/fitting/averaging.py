"""Values averaged over models, with the unconditional standard errors of Burnham and Anderson (2004)."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.engine.model import common_rows
from jaxtag.engine.runtime.parallel import progress_bar
from jaxtag.engine.user_function import UserFunction
from jaxtag.errors import JaxtagError, JaxtagWarning
from jaxtag.fitting.cautions import rows_in_words
from jaxtag.fitting.fitted import Fitted
from jaxtag.fitting.intervals.choice import (
    DOUBTFUL_LOG_NORMAL,
    DOUBTFUL_PROFILE,
    DOUBTFUL_WALD,
    LOG_NORMAL,
    PROFILE,
    usual_method,
)
from jaxtag.fitting.intervals.subjects import Subject
from jaxtag.fitting.intervals.tail_areas import MULTIPLES, averaged_limit
from jaxtag.fitting.intervals.trust import understates
from jaxtag.fitting.intervals.wald import STATUSES, Estimates, normal_quantile

# Models with less weight than this, together, decide neither the status of an average nor its method.
NEGLIGIBLE = 0.01
# The lightest models, up to this share of one tail together, are left out of a profile interval.
_TOO_LIGHT = 0.1
_WEIGHTLESS = 1e-9


def average(
    fits: Sequence[Fitted], weights: np.ndarray, name: str, newdata: Any, level: float, method: str
) -> pd.DataFrame:
    """The work of `Selection.average`. The fits are in order of weight."""
    require_in_all(fits, name)
    if newdata is None:
        newdata = common_rows([fit.model for fit in fits], name)
    asked = [fit.model.real_values(name, newdata) for fit in fits]
    subjects = [fit.subject(one, level) for fit, one in zip(fits, asked, strict=True)]
    return _average_of(fits, weights, subjects, name, asked[0].labels, level, method)


def average_of_function(
    fits: Sequence[Fitted], weights: np.ndarray, function: UserFunction, level: float, method: str
) -> pd.DataFrame:
    """The work of `Selection.derive`: the function within each model, on the same rows, and then its average."""
    rows = {}
    for name in function.names:
        require_in_all(fits, name)
        rows[name] = common_rows([fit.model for fit in fits], name) if function.newdata is None else function.newdata
    # A model with next to no weight moves no digit, and each costs a compilation.
    fits = [fit.with_outside(function) for fit, weight in zip(fits, weights, strict=True) if weight > _WEIGHTLESS]
    labels, subjects = zip(*(fit.function_subject(function, rows, level) for fit in fits), strict=True)
    return _average_of(fits, weights[: len(fits)], subjects, "the function", labels[0], level, method)


def require_in_all(fits: Sequence[Fitted], name: str) -> None:
    """Refuse a parameter that only some of the models have."""
    if 0 < len(lacking := [fit for fit in fits if name not in fit.model.names]) < len(fits):
        raise JaxtagError(f"{lacking[0].model.title} has no {name}. Average it over a set whose models all have one.")


def _average_of(
    fits: Sequence[Fitted],
    weights: np.ndarray,
    subjects: Sequence[Subject],
    name: str,
    labels: pd.DataFrame,
    level: float,
    method: str,
) -> pd.DataFrame:
    found, usable = _wald_average(subjects, weights, level)
    table = labels.assign(**found._asdict(), interval=usual_method(subjects[0]))
    if method == "wald":
        return table

    heavy = int(np.sum(np.cumsum(weights[::-1]) > _TOO_LIGHT * (1 - level) / 2))
    with progress_bar("Averaging profiles", 2 * heavy, None if heavy > 5 else False) as advance:
        doubtful = np.zeros(usable.shape, dtype=bool)
        for index, (fit, subject) in enumerate(zip(fits[:heavy], subjects, strict=False)):
            doubtful[index] = fit.intervals.doubtful(subject) if method == "auto" else subject.profilable
            doubtful[index] |= fit.intervals.is_unbounded(subject) & fit.intervals.can_profile
            advance(1)
        structural = weights @ np.array([subject.structural for subject in subjects]) >= NEGLIGIBLE
        wanted = (np.sum(usable * doubtful, axis=0) >= NEGLIGIBLE) | (found.status == "boundary")
        beyond = np.sum(usable * [subject.beyond * np.ones(len(table)) for subject in subjects], axis=0) >= NEGLIGIBLE
        pairs = zip(fits[:heavy], subjects, strict=False)
        loose = weights[:heavy] @ [fit.intervals.is_unbounded(subject) for fit, subject in pairs] >= NEGLIGIBLE
        wanted &= ~beyond | (found.status != "ok") | loose
        rows = np.flatnonzero(wanted & ~np.isnan(found.estimate) & (~structural | (method == "profile")))
        tails = []
        used = np.full(len(rows), PROFILE, dtype=object)
        for index, (fit, subject) in enumerate(zip(fits[:heavy], subjects, strict=False)):
            profiled = (doubtful[index] & (usable[index] > 0))[rows]
            if not fit.intervals.can_profile:
                used[profiled] = DOUBTFUL_WALD
                profiled = np.zeros_like(profiled)
            tail, settled = _tails(fit, subject, rows, profiled, normal_quantile(level))
            settled &= not (fit.intervals.spike and weights[index] >= NEGLIGIBLE)
            used[~settled & (used == PROFILE)] = DOUBTFUL_PROFILE
            tails.append(tail)
            advance(1)

    lower = found.lcl.copy()
    upper = found.ucl.copy()
    interval = table["interval"].to_numpy(dtype=object, copy=True)
    interval[rows] = used
    for place in np.flatnonzero(used != DOUBTFUL_WALD):
        row = rows[place]
        own = np.array([tail[place] for tail in tails])
        known = (usable[:heavy, row] > 0) & ~np.isnan(own).any(axis=(1, 2))
        share = usable[:heavy, row][known] / usable[:heavy, row][known].sum()
        quantile = normal_quantile(level)
        lower[row] = min(-averaged_limit(-own[known, 0], share, quantile), found.estimate[row])
        upper[row] = max(averaged_limit(own[known, 1], share, quantile), found.estimate[row])
    interval[loose & (interval == LOG_NORMAL)] = DOUBTFUL_LOG_NORMAL
    interval[loose & (interval == PROFILE)] = DOUBTFUL_PROFILE
    table = table.assign(lcl=subjects[0].limited(lower, found.estimate), ucl=upper, interval=interval)
    if loose.any():
        message = (
            f"The average of {rows_in_words(name, labels, np.flatnonzero(loose))} gives weight to a model in "
            "which the data hardly bound it from above. Only its lower limit can be relied on."
        )
        warnings.warn(message, JaxtagWarning, stacklevel=5)
    if len(small := np.flatnonzero(understates(table, normal_quantile(level)))):
        message = (
            f"The average of {rows_in_words(name, labels, small)} rests on fits that lie on or near a "
            "boundary, so its standard error is too small. Use its interval, which is from the models' profiles."
        )
        warnings.warn(message, JaxtagWarning, stacklevel=5)
    return table


def _wald_average(subjects: Sequence[Subject], weights: np.ndarray, level: float) -> tuple[Estimates, np.ndarray]:
    """With the weights [models, rows] that were used."""
    each = Estimates.joined([subject.wald for subject in subjects], np.stack)
    share = {status: weights @ (each.status == status) for status in STATUSES}
    confounded = share["confounded"] >= NEGLIGIBLE
    usable = weights[:, None] * (((each.status != "confounded") | confounded) & ~np.isnan(each.estimate))
    with np.errstate(all="ignore"):
        usable /= usable.sum(axis=0)
        values = np.nan_to_num(each.estimate)
        estimate = np.sum(usable * values, axis=0)
        se = np.sqrt(np.sum(usable * (np.nan_to_num(each.se) ** 2 + (values - estimate) ** 2), axis=0))
        fixed = (each.status == "fixed").all(axis=0) & (np.ptp(values, axis=0) == 0)
        status = np.where(fixed, 3, np.where(confounded, 2, (share["boundary"] >= 0.5).astype(int)))
        se = np.where(status == 0, se, np.where(fixed, 0, np.nan))
        limits = subjects[0].quantity.scale.wald_limits(estimate, se, normal_quantile(level))
    lower, upper = (np.where(fixed, estimate, each) for each in limits)
    return Estimates(
        estimate=estimate, se=se, lcl=subjects[0].limited(lower, estimate), ucl=upper, status=STATUSES[status]
    ), usable


def _tails(
    fit: Fitted, subject: Subject, rows: np.ndarray, profiled: np.ndarray, quantile: float
) -> tuple[np.ndarray, np.ndarray]:
    """One model's estimate and its limits at the `MULTIPLES` [rows, 2, 4], and whether each row's profile settled."""
    wald = subject.wald
    scale = subject.quantity.scale
    tails = np.tile(wald.estimate[rows, None, None], (1, 2, 1 + len(MULTIPLES)))
    settled = np.ones(len(rows), dtype=bool)
    for column, multiple in enumerate(MULTIPLES, 1):
        with np.errstate(all="ignore"):
            limits = np.where(
                wald.se == 0, wald.estimate, scale.wald_limits(wald.estimate, wald.se, multiple * quantile)
            )
        tails[:, :, column] = limits.T[rows]
        if profiled.any():
            lower, upper, ended = fit.intervals.limits(subject, rows[profiled], multiple * quantile)
            tails[profiled, :, column] = np.column_stack([lower, upper])
            settled[profiled] &= ended
    return tails, settled
