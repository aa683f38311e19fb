"""Profile-likelihood intervals for a fit's real values."""

import warnings
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxtag.diagnostics.profile import Profiler
from jaxtag.errors import JaxtagWarning
from jaxtag.inference.estimates import normal_quantile, real_gradients
from jaxtag.models.cautions import require_plain_maximum

if TYPE_CHECKING:
    from jaxtag.models.fit import Fit
    from jaxtag.models.model import Asked


def profile(fit: "Fit", name: str, newdata: Any, level: float) -> pd.DataFrame:
    """The work of `Fit.profile`."""
    model, asked = fit.model, fit.model._ask(name, newdata)
    require_plain_maximum(fit, "A profile interval")
    found = fit._estimates(asked, level)
    if asked.derived is None:
        kind = asked.inputs[name][0].transform.kind
    else:
        kind = "rate" if asked.derived.link == "log" else "probability"
    lower, upper = found.lcl.copy(), found.ucl.copy()
    rows = np.flatnonzero((found.status != "fixed") & ~np.isnan(found.estimate))
    if len(rows):
        profiler = Profiler(model._structure, model._estimator, fit._solution, normal_quantile(level) ** 2 * fit.c_hat)
        for row in rows:
            lower[row], upper[row] = profiler.limits(partial(_with_gradient, _one_row(asked, int(row))), kind)
        if profiler.lowest < fit.n2ll - 0.01:
            message = (
                f"The profile of {name} met an n2ll of {profiler.lowest:.3f}, below the fit's {fit.n2ll:.3f}, so the "
                "fit is not the maximum and these intervals are wrong. Fit with more starting points (starts=10)."
            )
            warnings.warn(message, JaxtagWarning, stacklevel=3)
        if lost := int(np.isnan(lower[rows]).sum() + np.isnan(upper[rows]).sum()):
            message = (
                f"{lost} of the profile limits of {name} could not be found, and are NaN. The usual cause is a link "
                "that lets a value reach the end of its range, such as identity; use the default link."
            )
            warnings.warn(message, JaxtagWarning, stacklevel=3)
    return asked.labels.assign(**found._replace(lcl=lower, ucl=upper)._asdict())


def _one_row(asked: "Asked", row: int) -> "Asked":
    inputs = {}
    for name, (quantities, span) in asked.inputs.items():
        group = quantities.transform.group
        first, place = divmod(int(quantities.pick[row]), group)
        rows = quantities.rows.take(first * group + np.arange(group))
        inputs[name] = replace(quantities, rows=rows, pick=np.array([place])), span
    return asked._replace(inputs=inputs)


def _with_gradient(asked: "Asked", coef: np.ndarray) -> tuple[float, np.ndarray]:
    values = {name: quantities.values(coef[span]) for name, (quantities, span) in asked.inputs.items()}
    gradient = np.zeros(len(coef))
    for name, (quantities, span) in asked.inputs.items():
        slope = 1.0
        if asked.derived is not None:
            step = 1e-5 * np.maximum(values[name], 1e-6)
            above, below = (asked.derived.function(**values | {name: values[name] + each}) for each in (step, -step))
            slope = (above - below) / (2 * step)
        gradient[span] += slope * real_gradients(quantities, coef[span])[0]
    return float((asked.derived.function(**values) if asked.derived else values[name])[0]), gradient
