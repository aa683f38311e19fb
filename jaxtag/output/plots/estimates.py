"""Estimates with their intervals, by time, group or covariate, for a fit, an average or a posterior."""

import re
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxtag.design.labels import OUTCOME
from jaxtag.engine.model import BuiltModel
from jaxtag.errors import JaxtagError, suggest
from jaxtag.formulas.levels import label
from jaxtag.output import names
from jaxtag.output.averaged import Averaged, models_of
from jaxtag.output.plots.style import COLOURS, DASHES, MARKERS, blank, described, new_figure, plain, tidy, whole_ticks
from jaxtag.output.typical import ORDERED, Dependence

_MOST_PANELS = 12
_STATUS = {
    "boundary": "open: on a boundary",
    "fixed": "×: fixed",
    "confounded": "left out: confounded",
}


def estimates(result: Any, name: str, by: str | None = None) -> Figure:
    """`by` is the variable along the axis; groups become series, and other covariates are held at typical values."""
    models = models_of(result)
    dependence = Dependence(result, name)
    table = dependence.table
    labels = table[names.labels_of(table)]
    by = dependence.usual_axis if by is None else _axis(name, labels, by, names.worded(models, name, table).column_of)
    curves = by in dependence.numbers
    classes = [] if by is None or curves else _classes_of(models, name, by, labels)
    table, held = dependence.along(by)
    varying = [each for each in names.labels_of(table) if table[each].nunique(dropna=False) > 1 and each not in held]
    notes = _notes(result, table, held, names.worded(models, name, table).table)

    table, column_of = names.worded(models, name, table)
    is_ordered, ordered = by in ORDERED, [column_of[each] for each in ORDERED if each in column_of]
    by = None if by is None else column_of[by]
    if classes and pd.api.types.is_numeric_dtype(table[by]):
        # Each value of `by` stands for a whole class, so a scale would show a trend that the model does not have.
        table[by] = [described(row) for _, row in table[[column_of[each] for each in classes]].iterrows()]
    varying = list(dict.fromkeys(column_of[each] for each in varying))
    series = _series_variables(result.model, table, by, sorted(varying, key=lambda each: each in ordered))
    panels = _panels(table, series)
    if len(panels) > _MOST_PANELS:
        raise JaxtagError(
            f"{name} has too many values to plot by {by}. Choose another `by`, or plot some from predict."
        )

    places = [] if by is None else list(pd.unique(table[by]))
    on_a_scale = by is not None and pd.api.types.is_numeric_dtype(table[by]) and not table[by].isna().any()
    on_a_scale = curves or (on_a_scale and (is_ordered or len(places) > 2))
    width = 4.0 if len(panels) > 1 else 6.5 if on_a_scale else float(np.clip(2.5 + 0.9 * len(places), 4, 8))
    figure, grid = new_figure(width, 3.4, len(panels))
    styles: dict[str, int] = {}
    shared = len({key for _, lines in panels for key in lines}) <= len(COLOURS)
    top = _top(table)
    for axes, (title, lines) in zip(grid, panels, strict=True):
        if len(styles.keys() | lines.keys()) > len(COLOURS):
            styles = {}
        for index, (key, line) in enumerate(lines.items()):
            style = styles.setdefault(key, len(styles))
            line = line if top is None else line.assign(ucl=line["ucl"].clip(upper=2 * top))
            if curves:
                _curve(axes, line[by].to_numpy(), line, style)
                continue
            if on_a_scale:
                line = line.sort_values(by)
                x, gap = line[by].to_numpy(dtype=float), np.diff(np.sort(places)).min() if places[1:] else 1
            else:
                x, gap = (np.zeros(1) if by is None else pd.Index(places).get_indexer(line[by])), 1
            shift = gap * min(0.14, 0.6 / len(lines)) * (index - (len(lines) - 1) / 2)
            _points(axes, x + shift, line, style, joined=on_a_scale and is_ordered)
        _label_axis(axes, by, places, on_a_scale)
        axes.set_title(plain(title, 40), size=10)
        if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            axes.set_ylabel(plain(names.named(result.model, name), 34))
        if top is not None:
            axes.set_ylim(0, top)
        if series and not shared:
            axes.legend(*_key({key: styles[key] for key in lines}, curves), fontsize=8.5)
        tidy(axes)
    if series and shared:
        handles, keys = _key(styles, curves)
        across = int(np.clip(12 * figure.get_figwidth() // (max(map(len, keys)) + 8), 1, 4))
        figure.legend(handles, keys, loc="outside upper center", ncols=across, fontsize=9, frameon=False)
    notes += ["some intervals run off the top: see the table"] * (top is not None)
    figure.supxlabel(plain("; ".join(notes), int(13 * figure.get_figwidth())), size=8.5, color="0.3")
    return figure


def _axis(name: str, labels: pd.DataFrame, by: str, column_of: dict[str, str]) -> str:
    """The label that goes along the axis. It may be asked for as a printed table names it."""
    for each in (*(each for each in labels if each == by), *(each for each in labels if column_of[each] == by)):
        return str(each)
    known = suggest(str(by), list(labels)) if len(labels.columns) else "It has one value, so leave by out."
    raise JaxtagError(f"{name} does not depend on '{by}' in this model. {known}")


def _top(table: pd.DataFrame) -> float | None:
    """Where to end the axis, if an upper limit is infinite or would flatten all the estimates."""
    shown = table[table["status"] != "confounded"]
    highest = max(shown["estimate"].max(), 1.0)
    wild = shown["ucl"] > 20 * highest
    return 1.1 * float(np.nanmax([1.5 * highest, *shown["ucl"][~wild]])) if wild.any() else None


def _notes(result: Any, table: pd.DataFrame, held: dict[str, str], worded: pd.DataFrame) -> list[str]:
    """What stands under the figure."""
    notes = ["95% credible intervals" if "r_hat" in table else "95% intervals"]
    if isinstance(result, Averaged):
        notes.insert(0, f"averaged over {len(result.models)} models")
    words, fixed = dict(_STATUS), worded[worded["status"] == "fixed"]
    if len(fixed) == 1:
        place = described(fixed[names.labels_of(fixed)].iloc[0].drop(list(held), errors="ignore").dropna())
        words["fixed"] += f" at {place}" * bool(place)
    notes += [text for status, text in words.items() if (table["status"] == status).any()]
    if "interval" in table:
        notes += _interval_notes(table[table["status"].isin(["ok", "boundary"])]["interval"])
    notes += held.values()
    return notes + ["NOT CONVERGED"] * (not getattr(result, "converged", True))


def _interval_notes(methods: pd.Series) -> list[str]:
    profiled = methods.str.startswith("profile")
    notes = ["from the profile likelihood" + ("" if profiled.all() else " where needed")] * bool(profiled.any())
    return notes + ["some intervals may be too narrow: see the table"] * bool(methods.str.contains("doubtful").any())


def axes_of(result: Any, name: str) -> list[str | None]:
    """Values of `by` that between them show all that a parameter depends on; none if it has one value."""
    dependence = Dependence(result, name)
    table = dependence.table
    ordered = [each for each in ORDERED if each in names.labels_of(table) and table[each].nunique() > 1]
    axes: list[str | None] = list(dict.fromkeys([*ordered[:1], *dependence.numbers]))
    return axes or [None] * (len(table) > 1)


def _classes_of(models: list[BuiltModel], name: str, variable: str, labels: pd.DataFrame) -> list[str]:
    """The columns, such as bins(Age, 2), that are all that a parameter knows of a variable."""
    designs = [design for model in models for design in model.designs_of(name)]
    variables = {variable, *(each for design in designs for each in (*design.variables, *design.parameter.by))}
    classes = [each for each in labels if each not in variables and variable in re.findall(r"[\w.]+", each)]
    if not classes or labels[variable].nunique() < 2:
        return []
    return classes if (labels.groupby(classes, dropna=False)[variable].nunique() <= 1).all() else []


def _series_variables(model: Any, table: pd.DataFrame, by: str | None, varying: list[str]) -> list[str]:
    """The fewest variables that, with `by`, tell the rows apart."""
    population = model.population
    by_occasion = ["time", "Time", *([] if population.occasions is None else population.occasions.columns)]
    chosen = [] if by is None else [by]
    for name in varying:
        # Two years may have the same effort, and still belong to one series.
        repeats_axis = name == by or (by in by_occasion and name in by_occasion)
        if not repeats_axis and len(table[[*chosen, name]].drop_duplicates()) > len(table[chosen].drop_duplicates()):
            chosen.append(name)
    return chosen[1:]


def _split(table: pd.DataFrame, columns: list[str]) -> dict[str, pd.DataFrame]:
    if not columns:
        return {"": table}
    groups = table.groupby(columns, sort=False, dropna=False, observed=True)
    return {described(each[columns].iloc[0]): each for _, each in groups}


def _panels(table: pd.DataFrame, series: list[str]) -> list[tuple[str, dict[str, pd.DataFrame]]]:
    """Titles, each with as many series as can be told apart."""
    outer = 0
    while outer < len(series) - 1 and len(_split(table, series[outer:])) > 4:
        outer += 1
    panels = []
    for title, part in _split(table, series[:outer]).items():
        lines = list(_split(part, series[outer:]).items())
        panels += [(title, dict(lines[first : first + len(COLOURS)])) for first in range(0, len(lines), len(COLOURS))]
    return panels


def _key(styles: dict[str, int], curves: bool) -> tuple[list[Line2D], list[str]]:
    handles = [
        Line2D([], [], color=COLOURS[each], linestyle=DASHES[each], marker=None if curves else MARKERS[each])
        for each in styles.values()
    ]
    return handles, [plain(key, 32) for key in styles]


def _curve(axes: Axes, x: np.ndarray, line: pd.DataFrame, style: int) -> None:
    estimate = line["estimate"].where(line["status"] != "confounded")
    axes.fill_between(x, line["lcl"], line["ucl"], color=COLOURS[style], alpha=0.18, linewidth=0)
    axes.plot(x, estimate, color=COLOURS[style], linestyle=DASHES[style], linewidth=2)


def _points(axes: Axes, x: np.ndarray, line: pd.DataFrame, style: int, joined: bool) -> None:
    colour, status = COLOURS[style], line["status"].to_numpy()
    estimate = np.where(status == "confounded", np.nan, line["estimate"])
    axes.update_datalim(np.column_stack([x, x]), updatey=False)
    if joined:
        axes.plot(x, np.where(status == "fixed", np.nan, estimate), color=colour, linestyle=DASHES[style], linewidth=1)
    axes.vlines(x, line["lcl"], line["ucl"], color=colour, linewidth=1.4)
    for kind, marker, face in (
        ("ok", MARKERS[style], colour),
        ("boundary", MARKERS[style], "white"),
        ("fixed", "x", colour),
    ):
        here = status == kind
        axes.plot(
            x[here], estimate[here], linestyle="", marker=marker, color=colour, markerfacecolor=face, markersize=6
        )


def _label_axis(axes: Axes, by: str | None, places: list[Any], on_a_scale: bool) -> None:
    axes.set_xlabel("" if by in (None, OUTCOME) else plain(by))
    if on_a_scale:
        whole_ticks(axes, places)
        return
    ticks = [blank(by) if pd.isna(each) else plain(label(each), 12) for each in places]
    crowded = sum(max(map(len, each.split("\n"))) for each in ticks) > 55
    axes.set_xticks(range(len(ticks)), ticks, rotation=60 if crowded else 0, ha="right" if crowded else "center")
    axes.set_xlim(-0.6, max(len(ticks), 1) - 0.4)
