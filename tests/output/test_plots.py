"""Figures hold the numbers of their tables."""

import io
import re
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from diagnostics.violations import MODELS
from matplotlib import pyplot
from matplotlib.collections import EllipseCollection, LineCollection, PatchCollection
from output.stated import fit_at
from scipy import special
from studies import example

import jaxtag as jt
from jaxtag.api.result import record_of
from jaxtag.diagnostics.panels import panels
from jaxtag.diagnostics.residual_tables import Residuals
from jaxtag.output.plots.style import new_figure
from jaxtag.output.report import findings

RATES, BROWNIE = MODELS.values()

SST = [0.1, -0.4, -1.1, 0.3, 1.2, 0.6, 0.0]


def marks(axes):
    """The points of each series that has any, as [x, y]."""
    return [line.get_xydata() for line in axes.lines if line.get_linestyle() == "None" and len(line.get_xdata())]


def words(figure):
    figure.savefig(io.BytesIO(), format="svg")
    return [each.get_text() for each in figure.findobj(lambda each: hasattr(each, "get_text"))]


def test_estimates_by_time_with_a_series_for_each_group():
    fit = jt.CJS(example("birds.inp", begin_time=2001), Phi="time + sex").fit()
    figure, table = fit.plot("Phi"), fit.real("Phi")
    [axes] = figure.axes
    bars = [each.get_segments() for each in axes.collections if isinstance(each, LineCollection)]
    for (_, rows), points, segments in zip(table.groupby("sex"), marks(axes), bars, strict=True):
        assert points[:, 0].round().tolist() == rows["time"].tolist()
        assert points[:, 1] == pytest.approx(rows["estimate"].to_numpy())
        assert np.array(segments)[..., 1] == pytest.approx(rows[["lcl", "ucl"]].to_numpy())
    assert {"time", "apparent survival (Phi)", "sex Female", "sex Male", "2004"} <= set(words(figure))
    # Series can be told apart in grey.
    assert len({line.get_marker() for line in axes.lines if len(line.get_xdata())} - {"None"}) == 2
    assert figure._repr_png_().startswith(b"\x89PNG")

    assert [each.get_text() for each in fit.plot("Phi", by="sex").axes[0].get_xticklabels()] == ["Female", "Male"]
    assert marks(fit.plot("p").axes[0])[0][0, 1] == fit.real("p")["estimate"][0]
    with pytest.raises(jt.JaxtagError, match="does not depend on 'Sex'"):
        fit.plot("Phi", by="Sex")


def test_a_confounded_value_is_left_out_and_a_class_is_not_a_trend():
    figure = jt.CJS(example("birds.inp"), Phi="time", p="time").fit().plot("Phi")
    assert marks(figure.axes[0])[0][:, 0].tolist() == [1, 2, 3, 4, 5, 6]
    assert "95% intervals; left out: confounded" in words(figure)
    [axes] = jt.CJS(example("birds.inp"), Phi="I(time >= 4)").fit().plot("Phi").axes
    assert (axes.get_xlabel(), marks(axes)[0][:, 0].tolist()) == ("time", [0, 1])
    assert [each.get_text() for each in axes.get_xticklabels()] == ["<4", "4+"]


def test_a_covariate_gives_a_curve_and_labels_are_not_mathematics():
    frame = example("birds.inp").to_frame()
    frame["mass"] = 10.0 + np.arange(len(frame)) % 7
    frame["sex"] = frame["sex"].map({"Female": r"$\nonsense{$", "Male": "_m"})
    fit = fit_at(jt.CJS(jt.read(frame), Phi="mass + sex", fixed={"Phi": {"time == 1": 0.5}}), [-1, 0.1, 0.5, 0.3])
    figure = fit.plot("Phi")
    mass, Phi = figure.axes[0].lines[0].get_xydata().T
    assert (mass[0], mass[-1]) == (10, 16)
    assert Phi == pytest.approx(1 / (1 + np.exp(1 - 0.1 * mass)))
    assert "sex _m" in words(figure)
    assert any("×: fixed at time 1; mass at its mean" in text for text in words(fit.plot("Phi", by="sex")))


@pytest.fixture(scope="module")
def senescence():
    """At stated coefficients, with survival at its peak at age 2."""
    climate = {"time": range(1, 8), "sst": SST}
    return fit_at(jt.CJS(example("birds.inp"), Phi="Age + I(Age^2) + sst", occasions=climate), [0, 1, -0.25, 0.5, 1])


def test_one_curve_is_drawn_with_the_other_covariates_at_stated_values(senescence):
    figure = senescence.plot("Phi", by="Age")
    [axes] = figure.axes
    [(age, Phi)] = [line.get_xydata().T for line in axes.lines]
    assert age.tolist() == list(range(7)) and len(axes.collections) == 1
    assert special.logit(Phi) == pytest.approx(age - age**2 / 4 + 0.5 * np.mean(SST))
    assert any("sst at its mean of 0.1" in text for text in words(figure))

    histories = senescence.data.to_frame()
    spans = histories["ch"].str.strip("0").str.len().repeat(histories["freq"].abs().astype(int))
    median = np.median(np.concatenate([np.arange(span) for span in spans]))
    figure = senescence.plot("Phi", by="sst")
    [(sst, Phi)] = [line.get_xydata().T for line in figure.axes[0].lines]
    assert (sst[0], sst[-1]) == (min(SST), max(SST))
    assert special.logit(Phi) == pytest.approx(median - median**2 / 4 + 0.5 * sst)
    assert any(f"Age at its median of {median:g}" in text for text in words(figure))
    [years] = marks(senescence.plot("Phi").axes[0])
    assert special.logit(years[:, 1]) == pytest.approx(median - median**2 / 4 + 0.5 * np.array(SST))


def test_a_report_opens_with_the_sizes_of_the_effects(senescence):
    text = " ".join(findings.opening(senescence._record, None, ()).text().split())
    first, peak = special.expit([0.05, 1.05])
    assert re.search(rf"As Age goes from 0 to \d, apparent survival \(Phi\) goes from {first:.2f}", text)
    assert f"through a peak of {peak:.2f} at 2" in text
    assert text.index("As sst goes from -1.1 to 1.2") < text.index("ranges from")


def test_residuals_are_circles_and_forced_cells_are_hatched():
    fit = BROWNIE(example("fish.csv")).fit()
    [axes] = fit.plot_residuals().axes
    hatched = next(each for each in axes.collections if isinstance(each, PatchCollection) and each.get_hatch())
    # Two cells, eight never seen again, eight row sums and eight column sums.
    assert len(hatched.get_paths()) == 26
    values = fit.residuals("pearson").to_numpy()
    circles = [each for each in axes.collections if isinstance(each, EllipseCollection)]
    for sign, each in zip((1, -1), circles, strict=True):
        column, row = each.get_offsets().astype(int).T
        assert len(row) == np.sum(sign * values > 0)
        assert each.get_widths() ** 2 == pytest.approx(0.92**2 / 4 * sign * values[row, column])


def test_weights_and_the_bootstrap():
    ranking = jt.select(jt.InstantaneousRates, example("fish.csv"), F=["1", "time"], fixed={"reporting": 0.4})
    figure = ranking.plot()
    assert [bar.get_width() for bar in figure.axes[0].patches] == ranking.table["weight"].tolist()
    assert {"F(time)", "F(1)", "AICc weight"} <= set(words(figure))
    result = ranking.best.gof(30)
    [axes] = result.plot().axes
    assert sum(bar.get_height() for bar in axes.patches) == 30
    assert axes.lines[0].get_xdata()[0] == result.deviance


def test_retention_of_independent_marks_has_its_closed_form():
    model = jt.MarkLoss(example("seals.csv"), tau="I(tag1 + tag2) + I(tag1 + tag2):tagAge", permanent="branded")
    fit = fit_at(model, [1, 0.5, -2, 0.2])
    one = np.cumprod([1, *(1 / (1 + np.exp(-2 + 0.2 * np.arange(7))))])
    both, either = (line.get_ydata() for line in fit.plot_retention().axes[0].lines)
    assert both == pytest.approx(one**2)
    assert either == pytest.approx(1 - (1 - one) ** 2)
    with pytest.raises(jt.JaxtagError, match="Fit MarkLoss"):
        fit_at(jt.CJS(example("birds.inp")), [0, 0]).plot_retention()


def test_retention_of_one_mark_has_delta_method_errors_for_each_group():
    data = jt.Histories(["+,+,0", "+,-,-"] * 2, covariates={"sex": list("FFMM")})
    fit = fit_at(jt.MarkLoss(data, tau="sex", permanent=True), [1, 0.5, -2, 1])
    table = fit.retention().set_index(["sex", "tagAge"])
    for row in fit.real("tau").itertuples():
        assert table.loc[(row.sex, 2), "estimate"] == pytest.approx((1 - row.estimate) ** 2)
        assert table.loc[(row.sex, 2), "se"] == pytest.approx(2 * (1 - row.estimate) * row.se)
        assert table.loc[(row.sex, 1), ["lcl", "ucl"]].tolist() == pytest.approx([1 - row.ucl, 1 - row.lcl])
    assert [axes.get_title() for axes in fit.plot_retention().axes] == ["sex F", "sex M"]


def test_residuals_of_double_marks_are_summed_over_the_marks_and_no_panel_is_one_animal():
    table = example("seals.csv").to_frame()
    table["colony"] = ["stray", *["main"] * (len(table) - 1)]
    table.loc[0, "freq"] = 1
    fit = jt.MarkLoss(jt.read(table), permanent="branded").fit()
    figure, raw = fit.plot_residuals("raw"), fit.residuals("raw")
    titles = [axes.get_title() for axes in figure.axes]
    assert not any("stray" in title for title in titles) and titles[-1] == "all groups and times"
    assert figure.get_figwidth() <= 12 and max(len(axes.get_xticks()) for axes in figure.axes) < raw.shape[1] / 2
    by_marks = panels(Residuals(record_of(fit)), "raw")[-1]
    assert by_marks.values[:-1, -2] == pytest.approx(raw["never"].groupby("released as").sum()[by_marks.rows[:-1]])


def test_show_hands_the_figure_to_pyplot_once(monkeypatch):
    shown = []
    monkeypatch.setattr(pyplot, "show", lambda: shown.append([pyplot.figure(each) for each in pyplot.get_fignums()]))
    pyplot.close("all")
    figure, _ = new_figure(3, 2)
    figure.show()
    figure.show()
    pyplot.close(figure)
    figure.show()
    pyplot.close(figure)
    assert shown == [[figure]] * 3


def test_a_notebook_shows_each_figure_that_its_cell_neither_showed_nor_saved(monkeypatch):
    hooks = []
    shown = []
    events = SimpleNamespace(register=lambda _, hook: hooks.append(hook), unregister=lambda _, hook: hooks.remove(hook))
    shell = SimpleNamespace(kernel=None, events=events)
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell, version_info=(9, 0)))
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=shown.append))
    first, saved, second = (new_figure(3, 2)[0] for _ in range(3))
    saved.savefig(io.BytesIO())
    for hook in list(hooks):
        hook(None)
    assert shown == [first, second] and not hooks
