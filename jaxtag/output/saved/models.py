"""Models in an archive: what the user gave to each, from which its constructor builds it again."""

import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtag.data import Histories
from jaxtag.data.arrays import from_arrays, to_arrays
from jaxtag.engine.composite import Composite
from jaxtag.engine.model import BuiltModel
from jaxtag.errors import JaxtagError
from jaxtag.output.saved.archive import Archive, Writer


class SavedModel(NamedTuple):
    """What a family's constructor needs. Models with the same `key` differ only in their formulas."""

    family: str
    built_in: bool
    data: Histories | None
    options: dict[str, Any]
    formulas: dict[str, str]
    key: str
    terms: list[list[str]]
    knots_from_all_terms: bool
    parts: dict[str, "SavedModel"]  # of a Joint, which takes them in place of data

    def matches(self, model: BuiltModel) -> bool:
        return _terms(model) == self.terms

    def check(self, model: BuiltModel) -> None:
        """Refuse a model that does not have the saved terms in the same order."""
        if not self.matches(model):
            raise JaxtagError(
                f"the saved coefficients do not have the terms of {model.title}, so they cannot be used. Load it with "
                "the family that it was fitted with, or refit."
            )


def write_models(writer: Writer, models: Sequence[BuiltModel]) -> None:
    """Store models, and once each the data and the tables of occasions that they share. Call it once an archive."""
    every = [*models, *(part for model in models for part in model.originals.values())]
    data = {id(model.data): model.data for model in every if not model.originals}
    tables = {id(model.occasions): model.occasions for model in every if model.occasions is not None}
    writer.record["data"] = []
    for number, each in enumerate(data.values()):
        meta, arrays = to_arrays(each)
        writer.record["data"].append({"meta": meta, "arrays": writer.add_arrays(f"data/{number}", arrays)})
    writer.record["occasions"] = [_table_record(table) for table in tables.values()]
    data_number, table_number = ({key: number for number, key in enumerate(each)} for each in (data, tables))

    def as_record(model: BuiltModel) -> dict[str, Any]:
        parts = {name: as_record(part) for name, part in model.originals.items()}
        return {
            "family": model.family.name,
            "built_in": model.family.built_in,
            **({"parts": parts} if parts else {"data": data_number[id(model.data)]}),
            "occasions": table_number.get(id(model.occasions)),
            "options": model.family.options,
            "settings": model.settings,
            "formulas": model.given,
            "terms": _terms(model),
            "knots_from_all_terms": model.knots_from_all_terms,
        }

    writer.record["models"] = list(map(as_record, models))
    # A version that knows only format 1 has no composites, and would put the coefficients of a spline on other knots.
    is_composite = any(isinstance(model.structure, Composite) for model in models)
    if is_composite or any(model.has_basis and not model.knots_from_all_terms for model in models):
        writer.needs_format(2)


def read_models(archive: Archive) -> Iterator[SavedModel]:
    """The models that `write_models` stored."""
    record = archive.record
    data = [
        from_arrays(each["meta"], archive.arrays(f"data/{number}", each["arrays"]))
        for number, each in enumerate(record["data"])
    ]
    tables = [_table(each) for each in record["occasions"]]

    def saved(each: dict[str, Any]) -> SavedModel:
        occasions = None if each["occasions"] is None else tables[each["occasions"]]
        return SavedModel(
            family=each["family"],
            built_in=each["built_in"],
            data=None if "parts" in each else data[each["data"]],
            options=dict(occasions=occasions, **each["options"], **each["settings"]),
            formulas=each["formulas"],
            key=json.dumps(each | {"formulas": list(each["formulas"]), "terms": None}),
            terms=each["terms"],
            knots_from_all_terms=each.get("knots_from_all_terms", True) is True,
            parts={name: saved(part) for name, part in dict(each.get("parts", {})).items()},
        )

    return map(saved, record["models"])


def _terms(model: BuiltModel) -> list[list[str]]:
    return [[design.name, column] for design in model.structure.designs for column in design.columns]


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
