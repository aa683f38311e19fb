"""The ranks of a simulation-based calibration."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import binom

from jaxtag.output.plots.style import COLOURS, new_figure, plain, tidy
from jaxtag.output.summaries import p_text

_MOST_PANELS = 24


def ranks(table: pd.DataFrame, found: np.ndarray, draws: int) -> Figure:
    """A histogram of the ranks [data sets, quantities] for each row of the table, or for the least uniform ones."""
    shown = table.nsmallest(_MOST_PANELS, "p_value").sort_index()
    found = found[~np.isnan(found[:, 0])]
    bins = int(min(np.clip(len(found) // 15, 4, 20), draws + 1))
    edges = np.linspace(0, draws + 1, bins + 1).round()
    # Bars may differ in width by a rank, so each is shown against the count that it should have.
    expected = len(found) * np.diff(edges) / (draws + 1)
    lower, upper = (limit / expected for limit in binom.interval(0.99, len(found), expected / len(found)))
    figure, panels = new_figure(2.7, 2.1, len(shown), across=4)
    for axes, (index, row) in zip(panels, shown.iterrows(), strict=True):
        counts, _ = np.histogram(found[:, index], edges)
        axes.stairs(upper, edges, baseline=lower, fill=True, color="0.85", label="99% range if calibrated")
        axes.stairs(counts / expected, edges, baseline=None, color=COLOURS[0], linewidth=2, label="found")
        axes.set_title(f"{plain(f'{row.parameter} {row.term}', 30)}\n{p_text(row.p_value)}", size=9)
        axes.set_xlim(0, draws + 1)
        tidy(axes)
    panels[0].set_ylim(bottom=0)
    figure.supxlabel(f"rank of the truth among {draws} posterior draws", size=10)
    figure.supylabel("data sets, over the number expected", size=10)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return figure
