"""Some of the animals of a data set, or one kind of their encounters."""

import copy
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxtag.data.encounters import Encounters
from jaxtag.data.rows import Rows
from jaxtag.data.symbols import without_unused

Data = TypeVar("Data", bound=Rows)


def subset(data: Data, table: pd.DataFrame, keep: Any) -> Data:
    """See `Histories.subset`. `table` is what a condition can name."""
    named = [name for name in table.select_dtypes("category") if isinstance(keep, str) and name in keep]
    if isinstance(keep, str):
        try:
            keep = table.eval(keep, engine="python", local_dict={}, global_dict={})
        except (NameError, SyntaxError, TypeError, ValueError, AttributeError) as error:
            raise data.origin.error(
                f"the condition cannot be read ({error}). Write it as in \"sex == 'F' and mass > 20\", with the "
                f"columns {', '.join(table.columns)}."
            ) from None
    is_kept = np.asarray(keep)
    if is_kept.dtype != bool or is_kept.shape != (len(data),):
        raise data.origin.error(f"subset takes a condition, or True or False for each of the {len(data):,} rows.")
    rows = np.flatnonzero(is_kept)
    if not len(rows):
        levels = "".join(f" '{name}' has the levels {', '.join(table[name].cat.categories[:12])}." for name in named)
        raise data.origin.error(f"no animal meets the condition. Check its spelling.{levels}")
    kept = _derived(data, f"kept {np.abs(data.freq[rows]).sum():,.10g} of {np.abs(data.freq).sum():,.10g} animals")
    kept.codes, kept.symbols = without_unused(data.codes[rows], data.symbols)
    kept.freq = data.freq[rows]
    kept.initial_age = data.initial_age[rows]
    kept.origin = data.origin.take(rows)
    kept.covariates = data.covariates.take(rows).reset_index(drop=True)
    for name in kept.covariates.select_dtypes("category"):
        kept.covariates[name] = kept.covariates[name].cat.remove_unused_categories()
    return kept


def recaptures_of(data: Data, encounters: Encounters) -> Data:
    """The live columns of live-dead histories."""
    if not (encounters.last > encounters.first).any():
        raise data.origin.error("no animal was recaptured, so nothing would be left but the releases.")
    kept = _derived(data, "kept the recaptures alone")
    kept.codes, kept.symbols = without_unused(encounters.live, data.symbols)
    kept.intervals = None if data.intervals is None else data.intervals[:-1]
    kept.layout = "LLLL"
    return kept


def recoveries_of(data: Data, encounters: Encounters) -> Data:
    """The first release and any death in live-dead histories."""
    assert encounters.reports is not None
    remedy = "Recoveries alone cannot say when it left the study. Keep the recaptures, or leave it out with `subset`."
    data.refuse([(data.freq < 0, "an animal was removed at a capture", remedy)])
    symbols = ("0", "1", ".")
    as_report = np.array([symbols.index(each) if each in symbols else 0 for each in data.symbols], dtype=np.uint8)
    codes = np.zeros_like(data.codes)
    codes[:, 1::2] = as_report[encounters.reports]
    codes[np.arange(len(data)), 2 * encounters.first] = 1
    kept = _derived(data, "kept the first releases and the dead recoveries alone")
    kept.codes, kept.symbols = without_unused(codes, symbols)
    kept.layout = "LDLD"
    return kept


def _derived(data: Data, note: str) -> Data:
    """A copy with nothing cached, which no call of `read` would give."""
    kept = copy.copy(data)
    for name in vars(kept).keys() - Rows.__annotations__.keys():
        delattr(kept, name)
    kept.remarks = replace(data.remarks, notes=(*data.remarks.notes, note), call={"derived": True})
    return kept
