"""Figures of results. None needs a display, and none leans on colour alone."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxtag.diagnostics.goodness import DevianceTest
from jaxtag.fitting.ranking import Ranking
from jaxtag.output.plots.estimates import axes_of, estimates
from jaxtag.output.plots.residuals import residuals
from jaxtag.output.plots.style import COLOURS, DASHES, MARKERS, described, new_figure, plain, tidy, whole_ticks
from jaxtag.output.summaries import CRITERIA, p_text

__all__ = ["axes_of", "bootstrap", "estimates", "residuals", "retention", "weights"]

_MOST_MODELS = 15


def weights(selection: Ranking) -> Figure:
    """A bar for the weight of each of the best models."""
    table, fits = selection.table.iloc[: min(len(selection.fits), _MOST_MODELS)], selection.fits[:_MOST_MODELS]
    if "model" in table:
        names = table["model"].tolist()
        for option, values in selection.differing_options.items():
            names = [
                name + f", {option}={value}" * (value is not None) for name, value in zip(names, values, strict=False)
            ]
    else:
        # Formulas that every model shares tell none apart.
        differing = [name for name in selection.best.model.formulas if selection.table[name].nunique() > 1]
        names = [
            " ".join(f"{name}({fit.model.formulas.get(name)})" for name in differing) or fit.model.name for fit in fits
        ]
    names = [plain(name + " (not converged)" * (not fit.converged), 60) for name, fit in zip(names, fits, strict=True)]
    shares = table["weight"].tolist()
    if len(selection.fits) > _MOST_MODELS:
        names, shares = [*names, f"the other {len(selection.fits) - _MOST_MODELS}"], [*shares, max(1 - sum(shares), 0)]
    lines = max(name.count("\n") for name in names)
    figure, [axes] = new_figure(7.5, 1 + (0.3 + 0.15 * lines) * len(names))
    axes.bar_label(axes.barh(range(len(names)), shares, color=COLOURS[0], height=0.65), fmt="%.3f", padding=3, size=9)
    axes.set_yticks(range(len(names)), names)
    axes.set(
        xlabel=f"{CRITERIA[selection.criterion]} weight", xlim=(0, 1.15 * max(shares)), ylim=(len(names) - 0.4, -0.6)
    )
    axes.set_xticks([tick for tick in axes.get_xticks() if tick <= min(1.0, 1.15 * max(shares))])
    tidy(axes, grid="x")
    return figure


def bootstrap(result: DevianceTest) -> Figure:
    """The simulated deviances, with the observed one marked."""
    figure, [axes] = new_figure(6.5, 3.2)
    bins = int(np.clip(np.sqrt(result.n), 5, 40))
    axes.hist(result.simulated, bins, color="0.72", edgecolor="white", label=f"{result.n:,} simulated from the model")
    observed = f"observed {result.deviance:.1f} ({p_text(result.p_value)})"
    axes.axvline(result.deviance, color=COLOURS[0], linewidth=2.2, label=observed)
    axes.set(xlabel="deviance" + f" of the {result.basis}" * (result.basis != "histories"), ylabel="data sets")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    tidy(axes)
    return figure


def retention(table: pd.DataFrame) -> Figure:
    """The curves of `Fit.retention`, with a panel for each group."""
    names = list(table.columns[: list(table.columns).index("marks")])
    groups = [each for _, each in table.groupby(names, sort=False, observed=True)] if names else [table]
    figure, panels = new_figure(6 if len(groups) == 1 else 3.6, 3.4, len(groups))
    for axes, group in zip(panels, groups, strict=True):
        for style, (marks, curve) in enumerate(group.groupby("marks", sort=False)):
            line = {"color": COLOURS[style], "linestyle": DASHES[style], "marker": MARKERS[style], "markersize": 4}
            name = {"one": "the mark", "both": "both marks"}.get(str(marks), f"{marks} mark")
            axes.plot("tagAge", "estimate", data=curve, label=f"{name} (95% interval)", **line)  # type: ignore[arg-type]
            axes.fill_between(
                "tagAge", "lcl", "ucl", data=curve, color=COLOURS[style], alpha=0.2, linewidth=0, label=""
            )
        axes.set(xlabel="time since marking", ylim=(0, 1.03))
        axes.set_title(plain(described(group[names].iloc[0]), 40), size=10)
        if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            axes.set_ylabel("probability of retention")
        whole_ticks(axes, group["tagAge"])
        tidy(axes)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return figure
