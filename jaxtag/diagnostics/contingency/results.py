"""The contingency tests, summed by group or by occasion."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxtag.data import Histories
from jaxtag.diagnostics.contingency import strata, tables
from jaxtag.diagnostics.contingency.independence import Component, independence
from jaxtag.diagnostics.contingency.mixtures import mixture_test
from jaxtag.diagnostics.contingency.pooling import pool_neighbours, pool_smallest
from jaxtag.diagnostics.contingency.tables import Captures, ContingencyTable, captures_of
from jaxtag.diagnostics.groups import Groups, groups_by, groups_in
from jaxtag.errors import JaxtagError, JaxtagWarning
from jaxtag.limits import MAX_STRATA

TOTAL, ALL = "total", "all"
_DIRECTED = ("3.SR", "2.CT", "3G.SR")
_COLUMNS = ("test", "time", "stratum", "statistic", "df", "p_value", "signed", "c_hat", "method")
# With this share of the df from Fisher's test, the c-hat of a sound study is about a tenth too low.
_MOSTLY_SPARSE = 0.25


def contingency_tests(
    data: Histories, *, by: str | Sequence[str] | None = None, components: bool = False
) -> pd.DataFrame:
    """The tests of RELEASE and U-CARE, of a model in which everything varies by time in each group.

    They are TEST 3.SR, 3.Sm, 2.CT and 2.CL of the CJS model. Data with strata have 3G.SR, 3G.SM, WBWA, M.ITEC and
    M.LTEC of the JMV model instead (Pradel, Wintrebert and Gimenez 2003).

    The table has a row for each group and `test`, with its chi-square `statistic`, `df` and `p_value`, and a last row
    for their "total", which with strata has a `c_hat`: its statistic over its df. `signed` is a z value: positive in
    3.SR and 3G.SR for transients, and in 2.CT negative for trap-happiness and positive for trap-shyness.

    Args:
        data: Live recaptures, from `read`.
        by: The columns that make the groups. By default they are the data's factors; `[]` pools all the animals.
        components: Give a row for each `time` (and `stratum`) of each test instead, with its table's `method`.
    """
    if not isinstance(data, Histories):
        raise JaxtagError(f"contingency_tests takes the data that read() gives, not {type(data).__name__}.")
    captures = captures_of(data, data.likely_layout)
    if not (np.count_nonzero(captures.code, axis=1) > 1).any():
        raise JaxtagError(
            f"TEST 2 and TEST 3 need live recaptures, and no animal of {data.source} is caught at two different times. "
            "Test a fitted model with gof and diagnose."
        )
    if len(captures.times) < 3:
        raise JaxtagError(f"TEST 2 and TEST 3 need at least 3 occasions, and {data.source} has {len(captures.times)}.")
    kinds = captures.kinds
    has_strata = len(kinds) > 1 and all(kind.isalnum() for kind in kinds)
    if has_strata and len(kinds) > MAX_STRATA:
        raise JaxtagError(f"{data.source} has {len(kinds)} strata; the limit is {MAX_STRATA}. Merge some.")
    groups = groups_in(data) if by is None else groups_by(data, [by] if isinstance(by, str) else list(by))
    table = tests_of(captures, groups, components, has_strata)
    for caution in [*_cautions(data, kinds, has_strata), *table.attrs.get("notes", ())]:
        warnings.warn(caution, JaxtagWarning, stacklevel=2)
    return table


def _cautions(data: Histories, kinds: list[str], has_strata: bool) -> list[str]:
    found = []
    if data.likely_layout == "LDLD":
        found.append(f"The tests use the live captures of {data.source}, and leave out the reports between occasions.")
    for kind in (kind for kind in kinds if has_strata and kind in ("u", "U")):
        found.append(
            f"The tests take the '{kind}' of {data.source} for a stratum. If it means that the stratum is unknown, "
            "they do not apply, and can fail a sound study. Test a fitted model with gof."
        )
    if len(kinds) > 1 and not has_strata:
        found.append(
            f"{data.source} has several states of marks. TEST 3 compares animals released in the same one, "
            "but TEST 2 must pool them, so a difference between them can fail it. Test a fitted model with gof."
        )
    if (np.abs(data.freq - np.round(data.freq)) > 1e-6).any():
        found.append(f"{data.source} holds fractions of animals, but the tests assume that they are whole counts.")
    return found


def tests_of(captures: Captures, groups: Groups, components: bool, has_strata: bool) -> pd.DataFrame:
    """The table of `contingency_tests`. What must be said beside it is in `attrs["notes"]`."""
    kind = strata if has_strata else tables
    parts: dict[tuple[Any, ...], list[Component]] = defaultdict(list)
    if not components:
        parts |= {(group, test): [] for group in range(len(groups.labels)) for test in range(len(kind.TESTS))}
    for table in kind.tables(captures, groups.of_row):
        key = table.group, kind.TESTS.index(table.test), table.occasion, table.stratum or ALL
        parts[key if components else key[:2]].append(_tested(table))

    columns = [name for name in _COLUMNS if has_strata or name not in ("stratum", "c_hat")]
    labels = groups.labels.rename(columns={name: f"{name}_" for name in columns})
    rows = []
    for (group, test, *place), found in sorted(parts.items()):
        row = {"test": kind.TESTS[test]} | _summed(found, kind.TESTS[test] in _DIRECTED)
        if components:
            occasion, stratum = place
            methods = " and ".join(sorted({each.method for each in found if each.df})) or "none"
            row |= {"time": captures.times[occasion], "stratum": stratum, "method": methods}
        rows.append(row | {name: column.iloc[group] for name, column in labels.items()})
    everything = [each for found in parts.values() for each in found]
    total = _summed(everything, False)
    if not components:
        total["c_hat"] = total["statistic"] / total["df"] if total["df"] else np.nan
        rows.append(total | {"test": TOTAL} | dict.fromkeys(labels, ALL))
    hidden = ("c_hat",) if components else ("time", "stratum", "method")
    result = pd.DataFrame(rows, columns=[*labels, *(name for name in columns if name not in hidden)])
    exact = sum(each.method == "Fisher" for each in everything)
    if has_strata and not components and exact > _MOSTLY_SPARSE * total["df"]:
        result.attrs["notes"] = [
            f"{exact} of the {total['df']} degrees of freedom come from sparse tables, which make these tests "
            "cautious and their c-hat too low. Use the c-hat of the bootstrap in gof."
        ]
    return result


def _tested(table: ContingencyTable) -> Component:
    if table.test in strata.OF_MIXTURES:
        return mixture_test(table.counts)
    return independence(table.counts, pool_smallest if table.test in strata.TESTS else pool_neighbours)


def _summed(found: Sequence[Component], directed: bool) -> dict[str, Any]:
    statistic, df = float(sum(each.statistic for each in found)), sum(each.df for each in found)
    return {
        "statistic": statistic,
        "df": df,
        "p_value": float(chdtrc(df, statistic)) if df else np.nan,
        "signed": sum(each.root for each in found) / np.sqrt(df) if df and directed else np.nan,
    }
