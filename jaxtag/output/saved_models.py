"""Models in an archive: what the user gave to each, from which its constructor builds it again."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.data import Histories
from jaxtag.data.arrays import from_arrays, to_arrays
from jaxtag.errors import JaxtagError
from jaxtag.models.cjs import CJS
from jaxtag.models.joint import Barker, Burnham
from jaxtag.models.mark_loss import MarkLoss
from jaxtag.models.model import Model
from jaxtag.models.multistate import Multistate
from jaxtag.models.recoveries import Brownie, InstantaneousRates, Seber
from jaxtag.output.archive import Archive, Writer

# A file names its family, and only these names mean anything: nothing is imported at a file's word.
_BUILT_IN: dict[str, type[Model]] = {
    family.__name__: family
    for family in (Brownie, Seber, InstantaneousRates, CJS, Burnham, Barker, MarkLoss, Multistate)
}


def write_models(writer: Writer, models: Sequence[Model]) -> None:
    """Store models, and once each the data and the tables of occasions that they share. Call it once an archive."""
    data = {id(model.data): model.data for model in models}
    tables = {id(table): table for model in models if (table := model._animals.population.occasions) is not None}
    writer.record["data"] = []
    for number, each in enumerate(data.values()):
        meta, arrays = to_arrays(each)
        writer.record["data"].append({"meta": meta, "arrays": writer.add_arrays(f"data/{number}", arrays)})
    writer.record["occasions"] = [_table_record(table) for table in tables.values()]
    data_number, table_number = ({key: number for number, key in enumerate(each)} for each in (data, tables))
    writer.record["models"] = [
        {
            "family": type(model).__name__,
            "built_in": type(model) in _BUILT_IN.values(),
            "data": data_number[id(model.data)],
            "occasions": table_number.get(id(model._animals.population.occasions)),
            "options": model._options,
            "settings": model._settings,
            "formulas": model._formulas,
            "terms": _terms(model),
        }
        for model in models
    ]


def read_models(archive: Archive) -> list[Model]:
    """The models that `write_models` stored, with the same `terms` in the same order. Nothing is compiled."""
    record = archive.record
    data = [
        from_arrays(each["meta"], archive.arrays(f"data/{number}", each["arrays"]))
        for number, each in enumerate(record["data"])
    ]
    models = []
    # Models that differ only in their formulas share their designs, as they did when they were fitted.
    bases: dict[str, tuple[Model, dict]] = {}
    for each in record["models"]:
        key = json.dumps(each | {"formulas": list(each["formulas"]), "terms": None})
        if key in bases:
            base, designs = bases[key]
            model = base._with(each["formulas"], designs)
        else:
            model = _construct(archive, each, data[each["data"]])
            bases[key] = model, {design.specification: design for design in model._structure.designs}
        if _terms(model) != each["terms"]:
            raise JaxtagError(
                f"the saved coefficients do not have the terms of {type(model).__name__} {model.name}, so they cannot "
                "be used. Load it with the family that it was fitted with, or refit."
            )
        models.append(model)
    return models


def _terms(model: Model) -> list[list[str]]:
    return [[design.name, column] for design in model._structure.designs for column in design.columns]


def _construct(archive: Archive, record: dict[str, Any], data: Histories) -> Model:
    name, number = record["family"], record["occasions"]
    families: dict[str, Any] = _BUILT_IN if record["built_in"] else {each.__name__: each for each in archive.families}
    if name not in families:
        remedy = "Upgrade jaxtag." if record["built_in"] else f"Open it with jaxtag.load(path, family={name})."
        raise JaxtagError(f"it holds a model of the family {name}, which is not one of jaxtag's own. {remedy}")
    occasions = None if number is None else _table(archive.record["occasions"][number])
    return families[name](data, occasions=occasions, **record["options"], **record["settings"], **record["formulas"])


def _table_record(table: pd.DataFrame) -> list[dict[str, Any]]:
    columns = []
    for name, column in table.reset_index().items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            columns.append({"name": name, "levels": list(column.cat.categories), "values": column.cat.codes.tolist()})
        else:
            # As text, because JSON has no NaN.
            columns.append({"name": name, "levels": None, "values": [repr(each) for each in column.tolist()]})
    return columns


def _table(columns: list[dict[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            each["name"]: np.array([float(value) for value in each["values"]])
            if each["levels"] is None
            else pd.Categorical.from_codes(each["values"], each["levels"])
            for each in columns
        }
    )
