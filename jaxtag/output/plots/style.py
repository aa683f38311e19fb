"""What all the figures share."""

import textwrap
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxtag.design import labels
from jaxtag.output.plots.showing import ShowableFigure

# Neighbours differ in lightness, marker and dash as well as in hue.
COLOURS = ("#12436d", "#e07b1a", "#2a8c82", "#801650", "#8f7fc4", "#3d3d3d")
MARKERS = ("o", "s", "^", "D", "v", "P")
DASHES: tuple[Any, ...] = ("-", "--", ":", "-.", (0, (6, 1.5)), (0, (1, 3)))


def new_figure(
    width: float, height: float, panels: int = 1, across: int = 3, share: bool = True
) -> tuple[Figure, list[Axes]]:
    """A figure of so many panels, each of the given size in inches."""
    columns = 2 if panels == 4 and across > 1 else min(panels, across)
    rows = -(-panels // columns)
    figure = ShowableFigure(figsize=(width * columns, height * rows), layout="constrained")
    grid = figure.subplots(rows, columns, sharey=share, squeeze=False).ravel().tolist()
    for spare in grid[panels:]:
        spare.remove()
    return figure, grid[:panels]


def plain(text: object, width: int = 80) -> str:
    """A user's words, wrapped, and safe from being read as mathematics."""
    printable = "".join(each if each.isprintable() else " " for each in str(text))
    return textwrap.fill(printable, width, max_lines=4).replace("$", r"\$")


def blank(name: object) -> str:
    """What a missing label means: the times that are not named, or any value of another variable."""
    return "other" if name == "time" else "any"


def described(row: pd.Series) -> str:
    """Labels such as "sex Female, age 2"."""
    return labels.described(row.astype(object).mask(row.isna(), [blank(name) for name in row.index]))


def tidy(axes: Axes, grid: Literal["x", "y"] = "y") -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis=grid, color="0.9")
    axes.set_axisbelow(True)


def whole_ticks(axes: Axes, values: Any) -> None:
    """Years are whole, and are written in full."""
    if (np.asarray(values) % 1 == 0).all():
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axes.ticklabel_format(axis="x", useOffset=False)
