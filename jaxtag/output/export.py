"""Results as tables for a spreadsheet, or as JSON."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.errors import JaxtagError
from jaxtag.files.safe_writing import write_tables
from jaxtag.fitting.fitted import Fitted
from jaxtag.fitting.ranking import Ranking
from jaxtag.output.strict_json import write_json
from jaxtag.output.summaries import n_animals


def write(result: Any, path: str | os.PathLike[str]) -> list[Path]:
    """Write a Fit, a Selection or a Posterior as .csv, .tsv, .xlsx or .json. Returns the files written.

    A workbook has a sheet for each table. With .csv and .tsv, the main table goes to `path` and the others beside it.
    """
    suffix = Path(path).suffix.lower()
    if suffix == ".json":
        return write_json(as_record(result), path)
    if suffix not in (".csv", ".tsv", ".xlsx"):
        raise JaxtagError(f"Cannot write results to {path}: the name must end in .csv, .tsv, .xlsx or .json.")
    return write_tables(path, as_tables(result))


def as_record(result: Any) -> dict[str, Any]:
    """Everything that JSON holds of a result. A selection has its `table`, and its `best` fit in the shape of a fit."""
    if isinstance(result, Ranking):
        return {
            "criterion": result.criterion,
            "c_hat": result.c_hat,
            "table": result.table,
            "best": as_record(result.best),
            "warnings": result.warnings,
        }
    model = result.model
    record = {
        "family": model.family.name,
        "model": model.name,
        "data": model.data.source,
        "n_animals": n_animals(model),
        "n_occasions": model.population.encounters.live.shape[1],
        "formulas": model.formulas,
    }
    if isinstance(result, Fitted):
        names = ["n2ll", "k", "n_eff", "aic", "aicc", "c_hat", *["qaic", "qaicc"] * (result.c_hat != 1), "converged"]
        record |= {name: getattr(result, name) for name in names}
        if len(model.data_sets) > 1:
            record["parts"] = model.shares(result.solution.coef, result.n2ll)
        coef, real = result.coef, result.tables()
    else:
        chains, draws, _ = result.internal.shape
        record |= {"chains": chains, "draws": draws, **result.run}
        record |= {"converged": result.converged, "priors": result.priors}
        coef, real = result.coef, {name: result.table(name) for name in model.names}
    return record | {"coef": coef, "real": real, "warnings": result.warnings}


def as_tables(result: Any) -> dict[str, pd.DataFrame]:
    """The tables of a result, the main one first. Each says whether the fit converged, as it may be read alone."""
    record, tables = as_record(result), {}
    if isinstance(result, Ranking):
        tables["ranking"], best = record["table"], record["best"]
        record = {"criterion": record["criterion"], **best, "warnings": record["warnings"] + best["warnings"]}
    state = {"converged": record["converged"]}
    items = [(name, value) for name, value in record.items() if isinstance(value, str | int | float | np.generic)]
    items += [("warning", text) for text in dict.fromkeys(record["warnings"])]
    return tables | {
        "real": beside(stacked(record["real"]), state),
        "coef": beside(record["coef"], state),
        **({"priors": record["priors"]} if "priors" in record else {}),
        "summary": pd.DataFrame(items, columns=["name", "value"], dtype=object),
    }


def stacked(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Tables of several parameters as one: a `parameter` column, the labels of them all, then the estimates."""
    labels = [name for table in tables.values() for name in table.columns[: table.columns.get_loc("estimate")]]
    whole = pd.concat([table.astype(object) for table in tables.values()], ignore_index=True).infer_objects()
    whole = whole[list(dict.fromkeys([*labels, *whole.columns]))]
    named = beside(whole, {"parameter": [name for name, table in tables.items() for _ in range(len(table))]})
    return named[["parameter", *named.columns[:-1]]]


def beside(table: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    """A table with more columns. A covariate that has the name of one is kept, as `name_`."""
    return table.rename(columns={name: f"{name}_" for name in columns}).assign(**columns)
