"""What was read, as tables that a biologist can check against the field notes."""

import html
import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxtag.data.ages import with_initial_ages
from jaxtag.data.encounters import Encounters, first_true
from jaxtag.data.kinds import is_death
from jaxtag.data.labels import label
from jaxtag.data.rows import Rows
from jaxtag.data.symbols import is_encounter, is_return, used_codes

_MAX_GROUPS = 24
_SHOWN = 40  # rows and columns of a printed table


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """A description of data. It prints as text, shows as HTML in a notebook, and holds its tables as DataFrames."""

    source: str
    layout: str
    layout_known: bool
    symbols: tuple[str, ...]
    rows: int
    animals: float
    occasions: pd.DataFrame  # for each occasion: its interval, and the animals met and released
    groups: pd.DataFrame  # the animals in each combination of the factors
    covariates: pd.DataFrame
    releases: pd.DataFrame  # first releases, by group and occasion
    m_array: pd.DataFrame  # all releases, by the occasion of the next capture; the recovery matrix if none has one
    recoveries: pd.DataFrame | None  # all releases, by the interval of a death that came before any recapture
    notes: tuple[str, ...]
    released_alive: pd.DataFrame | None = None  # as `recoveries`, for fish that were let go without their tag
    unit: str = "animals"
    warnings: tuple[str, ...] = ()  # those of the notes that could change an estimate

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables that have something to say, by name."""
        names = ("occasions", "groups", "covariates", "releases", "m_array", "recoveries", "released_alive")
        return {name: table for name in names if (table := getattr(self, name)) is not None and len(table)}

    def to_dict(self) -> dict[str, Any]:
        """Everything as plain values for JSON. Each table is a list of rows."""
        facts = ("source", "layout", "layout_known", "rows", "animals")
        result = {name: getattr(self, name) for name in facts} | {"n_occasions": len(self.occasions)}
        result |= {"warnings": list(self.warnings)}
        result |= {"symbols": list(self.symbols), "notes": list(self.notes), "covariates": [], "recoveries": []}
        for name, table in self.tables.items():
            result[name] = json.loads(table.to_json(orient="records", double_precision=15))
        return result

    def __repr__(self) -> str:
        tables = [f"{title}\n{table.to_string(index=False)}" for title, table in sections_of(self)]
        text = "\n\n".join(["\n".join(headline(self)), *tables])
        return "\n".join(line.rstrip() for line in text.split("\n"))

    def _repr_html_(self) -> str:
        tables = [f"<h4>{title}</h4>{table.to_html(index=False, border=0)}" for title, table in sections_of(self)]
        return f"<div><p>{'<br>'.join(map(html.escape, headline(self)))}</p>{''.join(tables)}</div>"


def headline(summary: Summary) -> list[str]:
    """The lines above the tables."""
    kind = "live captures (LLLL)" if summary.layout == "LLLL" else "live-dead pairs (LDLD)"
    times = summary.occasions["time"]
    sessions = f" in {summary.occasions['session'].max()} sessions" if "session" in summary.occasions else ""
    span = f"{label(times.iloc[0])} to {label(times.iloc[-1])}"
    return [
        f"{summary.source}: {summary.animals:,.10g} {summary.unit} in {summary.rows:,} rows",
        f"{len(times)} days, {span}"
        if summary.unit == "nests"
        else f"{len(times)} occasions{sessions}, {span}; "
        f"{'' if summary.layout_known else 'read as '}{kind}; codes {' '.join(summary.symbols)}",
        *summary.notes,
    ]


def sections_of(summary: Summary) -> list[tuple[str, pd.DataFrame]]:
    """Each table with its title, as text."""
    only_dead = summary.recoveries is not None and summary.recoveries is summary.m_array
    titles = {
        "occasions": "Days" if summary.unit == "nests" else "Occasions",
        "groups": "Groups" if len(summary.groups) > 1 else "",
        "covariates": "Covariates",
        "releases": "First releases" if len(summary.groups) > 1 else "",
        "m_array": "" if only_dead else "m-array: releases by occasion of next capture",
        "recoveries": "Recovery matrix: releases by interval in which they were reported dead",
        "released_alive": "Releases by interval in which they were caught and let go alive",
    }
    return [(titles[name], _as_text(table)) for name, table in summary.tables.items() if titles[name]]


def describe(data: Rows, seen: Encounters, let_go: str | None = None) -> Summary:
    """Describe data as they have been read in one layout. `let_go` is the code of a fish released without its tag."""
    layout = "LLLL" if seen.reports is None else "LDLD"
    weight = np.abs(data.freq)
    occasions = seen.live.shape[1]
    times = [label(time) for time in seen.times[:occasions]]
    if has_sessions := bool(seen.visit.any()):
        times = [f"{time}/{visit + 1}" for time, visit in zip(times, seen.visit, strict=True)]
    captured = is_encounter(data.symbols)[seen.live]

    def tally(occasion: np.ndarray, where: Any = slice(None)) -> np.ndarray:
        return np.bincount(occasion[where], weight[where], occasions + 1)[:occasions]

    def totals(mask: np.ndarray) -> np.ndarray:
        return np.array([weight[column].sum() for column in mask.T])

    def by_release(reported: np.ndarray) -> pd.DataFrame:
        cells = np.bincount(seen.last * (occasions + 1) + first_true(reported), weight, occasions * (occasions + 1))
        return _matrix(cells.reshape(occasions, -1)[:, :-1], released, times, 0)

    new, removed, caught = tally(seen.first), tally(seen.last, data.freq < 0), totals(captured)
    released = caught - removed
    by_occasion = {
        "time": seen.times[:occasions],
        **({"session": seen.session + 1, "visit": seen.visit + 1} if has_sessions else {}),
        "interval": np.append(seen.intervals, np.nan)[:occasions],
        "new": new,
        "recaptured": np.round(caught - new, 9),
        "removed": removed,
        "released": released,
    }
    codes = [index for index in used_codes(seen.live) if is_encounter(data.symbols)[index]]
    if len(codes) > 1:
        by_occasion |= {f"met as {data.symbols[index]}": totals(seen.live == index) for index in codes}
    m_array = _matrix(_next_captures(captured, weight), released, times, 1)
    recoveries = released_alive = None
    if seen.reports is not None:
        # Among recoveries alone, any other symbol is the stratum of a return.
        is_dead = is_death(data.symbols, data.kinds) if let_go is None else is_return(data.symbols, let_go)
        dead = is_dead[seen.reports]
        by_occasion["resighted"] = totals(is_encounter(data.symbols)[seen.reports] & ~dead)
        by_occasion["dead"] = totals(dead)
        for index in (each for each in used_codes(seen.reports) if is_dead[each] and data.symbols[each] != "1"):
            stratum, kind = data.kinds.split(data.symbols[index]) if data.kinds else (data.symbols[index], "")
            by_occasion[" ".join(filter(None, ["dead:", stratum, kind]))] = totals(seen.reports == index)
        recoveries = by_release(dead)
        if let_go in data.symbols:
            by_occasion["released alive"] = by_occasion.pop("resighted")
            released_alive = by_release(seen.reports == data.symbols.index(let_go))
        if (seen.first == seen.last).all():
            m_array = recoveries
    groups, releases = _groups(data, seen, times)
    return Summary(
        source=data.source,
        layout=layout,
        layout_known=data.layout is not None,
        symbols=data.symbols,
        rows=len(data),
        animals=float(weight.sum()),
        occasions=pd.DataFrame(by_occasion),
        groups=groups,
        covariates=_covariates(data),
        releases=releases,
        m_array=m_array,
        recoveries=recoveries,
        notes=data.remarks.notes,
        warnings=data.remarks.warnings,
        released_alive=released_alive,
    )


def describe_nests(data: Rows, seen: Encounters) -> Summary:
    """Describe nests, which have days in place of occasions, and no m-array."""
    assert seen.reports is not None
    days, met = seen.live.shape[1], is_encounter(data.symbols)
    by_day = {
        "time": seen.times[:days],
        "found": np.bincount(seen.first, data.freq, days),
        "survived the day": data.freq @ met[seen.live],
        "found failed next day": data.freq @ met[seen.reports],
    }
    groups = _groups(data, seen, [label(time) for time in seen.times[:days]])[0]
    return Summary(
        source=data.source,
        layout="LDLD",
        layout_known=True,
        symbols=data.symbols,
        rows=len(data),
        animals=float(data.freq.sum()),
        occasions=pd.DataFrame(by_day),
        groups=groups.rename(columns={"animals": "nests"}),
        covariates=_covariates(data),
        releases=pd.DataFrame(),
        m_array=pd.DataFrame(),
        recoveries=None,
        notes=data.remarks.notes,
        warnings=data.remarks.warnings,
        unit="nests",
    )


def _next_captures(captured: np.ndarray, weight: np.ndarray) -> np.ndarray:
    occasions = captured.shape[1]
    counts, previous = np.zeros((occasions, occasions)), np.full(len(weight), occasions)
    for occasion in range(occasions):
        rows = np.flatnonzero(captured[:, occasion])
        counts[:, occasion] = np.bincount(previous[rows], weight[rows], occasions + 1)[:-1]
        previous[rows] = occasion
    return counts


def _matrix(counts: np.ndarray, released: np.ndarray, times: list[str], lag: int) -> pd.DataFrame:
    """A row for each release that can be followed up, blank before the first occasion on which it can."""
    size = len(times) - lag
    cells = np.where(np.tri(size, k=-1, dtype=bool), np.nan, counts[:size, lag:])
    table = pd.DataFrame(cells, columns=times[lag:])
    front = pd.DataFrame(
        {"time": [time if "/" in time else float(time) for time in times[:size]], "released": released[:size]}
    )
    return pd.concat([front, table, pd.DataFrame({"total": np.nansum(cells, axis=1)})], axis=1)


def _groups(data: Rows, seen: Encounters, times: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Groups are the combinations of the factors, as long as they stay few: an animal's number is no group."""
    weight, group, names = np.abs(data.freq), np.zeros(len(data), dtype=np.int64), []
    for name, column in data.covariates.items():
        if column.dtype == "category" and len(column.cat.categories) <= min(_MAX_GROUPS, max(weight.sum() - 1, 2)):
            finer = np.unique(group * (_MAX_GROUPS + 1) + column.cat.codes.to_numpy() + 1, return_inverse=True)[1]
            if finer.max() < _MAX_GROUPS:
                group = finer
                names.append(name)
    examples = np.unique(group, return_index=True)[1]
    levels = data.covariates[names].iloc[examples].reset_index(drop=True)
    levels = levels.rename(columns={name: f"{name}_" for name in names if name in ("animals", *times)})
    first = np.bincount(group * len(times) + seen.first, weight, len(examples) * len(times)).reshape(-1, len(times))
    return levels.assign(animals=first.sum(axis=1)), pd.concat([levels, pd.DataFrame(first, columns=times)], axis=1)


def _covariates(data: Rows) -> pd.DataFrame:
    rows = []
    for name, column in with_initial_ages(data.covariates, data.initial_age).items():
        present = column.notna().to_numpy()
        if column.dtype == "category":
            levels = list(column.cat.categories)
            kind, values = "factor", ", ".join(levels[:6]) + (f", ... ({len(levels):,} levels)" if levels[6:] else "")
        elif present.any():
            mean = np.average(column[present], weights=np.abs(data.freq[present]) + 1e-300)
            kind, values = "number", f"{column.min():.6g} to {column.max():.6g}, mean {mean:.6g}"
        else:
            kind, values = "number", ""
        rows.append((name, kind, values, int((~present).sum())))
    return pd.DataFrame(rows, columns=["name", "type", "values", "missing"])


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    def text(value: Any) -> str:
        return f"{value:.10g}" if isinstance(value, float) and np.isfinite(value) else label(value)

    shown = (
        table.iloc[:_SHOWN, :_SHOWN]
        .astype(object)
        .map(lambda each: text(round(each, 4) if isinstance(each, float) else each))
    )
    if table.shape[1] > _SHOWN:
        shown["..."] = "..."
    if len(table) > _SHOWN:
        shown.loc[len(shown)] = "..."
    return shown
