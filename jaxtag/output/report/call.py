"""Python that makes a result again, rebuilt from its data and its model."""

import math
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.data import Histories
from jaxtag.data.covariates import is_initial_age
from jaxtag.engine.model import BuiltModel
from jaxtag.fitting.fitted import Fitted
from jaxtag.fitting.ranking import Ranking

_WIDTH = 100


def python_call(result: Any) -> str:
    """A script for a fit, a selection or a posterior."""
    if isinstance(result, Ranking):
        model, lines = result.best.model, _selection(result)
    elif isinstance(result, Fitted):
        model, lines = result.model, [_model("model = ", result.model), _call("fit = model.fit", [], _fitting(result))]
    else:
        sampling = _call("posterior = model.sample", [], _sampling(result))
        model, lines = result.model, [_model("model = ", result.model), sampling]
    return "\n".join(["import jaxtag as jt", "", *_inputs(model), *lines])


def _inputs(model: BuiltModel) -> list[str]:
    """Lines that set `data`, which for a Joint is its parts."""
    if not model.originals:
        return [_reading(model.data)]
    lines = ["parts = {}"]
    for name, part in model.originals.items():
        lines += [_reading(part.data), _model(f"parts[{name!r}] = ", part)]
    return [*lines, "data = parts"]


def _literal(value: Any) -> Any:
    """The value in Python's own types, whose repr is code."""
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("list")
    if hasattr(value, "items"):
        return {_literal(key): _literal(each) for key, each in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_literal(each) for each in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return None if math.isnan(value) else int(value) if value.is_integer() else value
    return value


def _call(head: str, code: list[str], options: dict[str, Any]) -> str:
    parts = [*code, *(f"{name}={_literal(value)!r}" for name, value in options.items() if name.isidentifier())]
    if dotted := {name: value for name, value in options.items() if not name.isidentifier()}:
        parts.append(f"**{_literal(dotted)!r}")
    line = f"{head}({', '.join(parts)})"
    return line if len(line) <= _WIDTH else "\n".join([f"{head}(", *(f"    {part}," for part in parts), ")"])


def _reading(data: Histories) -> str:
    if data.remarks.call.get("derived"):
        return f"data = ...  # from {data.source}: {data.notes[-1]}"
    if "source" in (given := dict(data.remarks.call)):
        return _call("data = jt.read", [repr(given.pop("source"))], given)
    # Data from arrays or from an older saved file do not know their call.
    suffix, columns = PurePath(data.source).suffix.lower(), data.covariates
    options: dict[str, Any] = {}
    if not suffix:
        return "data = ...  # the data were not read from a file"
    if suffix == ".inp":
        factors = [name for name in columns if isinstance(columns[name].dtype, pd.CategoricalDtype)]
        if len(factors) == 1:
            options["groups"] = {factors[0]: list(columns[factors[0]].cat.categories)}
        if len(factors) < len(columns.columns):
            options["covariates"] = [name for name in columns if name not in factors]
    if data.begin_time != 1:
        options["begin_time"] = data.begin_time
    if data.intervals is not None:
        options["intervals"] = data.intervals
    if data.initial_age.any() and not any(map(is_initial_age, columns)):
        options["initial_age"] = _initial_age(data)
    code = [repr(data.source)]
    # The data do not record which frequency column held which combination, and a guess would swap groups silently.
    if suffix == ".inp" and len(factors) > 1:
        return f"# Fill in groups: the {' and '.join(map(repr, factors))} of each frequency column.\n" + _call(
            "data = jt.read", [*code, "groups=..."], options
        )
    return _call("data = jt.read", code, options)


def _initial_age(data: Histories) -> Any:
    ages = pd.Series(data.initial_age, data.covariates.index)
    if ages.nunique() == 1:
        return ages.iloc[0]
    for name, column in data.covariates.items():
        if column.dtype == float and (column == ages).all():
            return name
    for _, column in data.covariates.items():
        by_level = ages.groupby(column, observed=True)
        if by_level.ngroups <= 50 and (by_level.nunique() == 1).all():
            return by_level.first().to_dict()
    return ...


def _family(model: BuiltModel) -> str:
    name = model.family.name
    return f"jt.{name}" if model.family.built_in else name


def _settings(model: BuiltModel) -> dict[str, Any]:
    options = {name: value for name, value in (model.family.options | model.settings).items() if value not in ({}, [])}  # type: ignore[operator]
    if (occasions := model.occasions) is not None:
        options["occasions"] = occasions.reset_index()
    return _literal(options)


def _model(start: str, model: BuiltModel) -> str:
    return _call(start + _family(model), ["data"], model.given | _settings(model))


def _fitting(fit: Fitted) -> dict[str, Any]:
    starts = sum(count for _, count, _ in fit.solution.optima)
    # The same starts come in the same order, whether they were counted out by the user or by the design.
    options = {"starts": starts} if starts > fit.model.family.default_starts else {}
    return options | ({"c_hat": fit.c_hat} if fit.c_hat != 1 else {})


def _sampling(posterior: Any) -> dict[str, Any]:
    chains, draws, _ = posterior.internal.shape
    priors: dict[str, Any] = {}
    # The default priors on coefficients are the standardised ones, which need not be given.
    for row in posterior.priors.itertuples():
        if row.scale == "real":
            priors[row.parameter] = row.prior
        elif row.scale == "link" and not (row.term.startswith("sd(") and row.prior == "HalfNormal(1)"):
            if isinstance(priors.get(row.parameter), str):
                priors[row.parameter] = {"value": priors[row.parameter]}
            priors.setdefault(row.parameter, {})[row.term] = row.prior
    return {"draws": draws, "chains": chains, **posterior.run} | ({"priors": priors} if priors else {})


def _selection(selection: Ranking) -> list[str]:
    models, best = [fit.model for fit in selection.fits], selection.best.model
    ranking = {} if selection.criterion.endswith("aicc") else {"criterion": "aic"}
    ranking |= {"c_hat": selection.c_hat} if selection.c_hat != 1 else {}  # type: ignore[dict-item]
    tried = [*(model.given for model in models), *(best.given | each for each, _ in selection.failures)]
    alike = all((each.family.name, _settings(each)) == (best.family.name, _settings(best)) for each in models)
    if alike and all(each.keys() == tried[0].keys() for each in tried):
        lists = {name: sorted({each[name] for each in tried}, key=lambda text: (len(text), text)) for name in tried[0]}
        if math.prod(map(len, lists.values())) == len({tuple(each[name] for name in lists) for each in tried}):
            formulas = {name: each if each[1:] else each[0] for name, each in lists.items()}
            options = formulas | _settings(best) | _fitting(selection.best) | ranking
            return [_call("ranking = jt.select", [_family(best), "data"], options)]
    fits = [_model("", fit.model) + _call(".fit", [], _fitting(fit)) + "," for fit in selection.fits]
    listed = ["    " + line for fit in fits for line in fit.split("\n")]
    return ["fits = [", *listed, "]", _call("ranking = jt.Selection", ["fits"], ranking)]
