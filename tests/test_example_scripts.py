"""Each script in examples/ runs, and shows what it says that it shows."""

import re
import runpy
from pathlib import Path

import matplotlib
import numpy as np
import pages
import pytest

import jaxtag as jt
from jaxtag.examples import FOLDER

matplotlib.use("Agg")
SCRIPTS = sorted((pages.ROOT / "examples").glob("*.py"))


def numbers_in(pattern, printed):
    return np.array(re.findall(pattern, printed), dtype=float)


def check_make_data(script, printed):
    """The seeds still give the files that come with the package."""
    assert {path.name for path in script["FOLDER"].iterdir()} == {path.name for path in FOLDER.iterdir()}
    for path in FOLDER.iterdir():
        # The last cohort in the packaged bass is another draw from the same model.
        lines = slice(-1) if path.name.startswith("bass") else slice(None)
        made = (script["FOLDER"] / path.name).read_text("utf-8")
        assert made.splitlines()[lines] == path.read_text("utf-8").splitlines()[lines], path.name


def check_mark_loss_bias(script, printed):
    estimates = script["ignored"]  # by dependence and by the share that is branded
    assert estimates.loc[0].tolist() == pytest.approx([0.85] * 4, abs=1e-5)
    assert estimates[1].tolist() == pytest.approx([0.85] * 5, abs=1e-5)
    assert (np.diff(estimates[0]) < 0).all()
    assert (np.diff(estimates.loc[3]) > 0).all()
    assert (np.diff(script["se"]) < 0).all()
    assert f"{estimates.loc[3, 0]:.3f}" in printed


def check_own_family(script, printed):
    rows = numbers_in(r"truth (\S+), fit (\S+) \((\S+)\), NUTS (\S+) \((\S+)\)", printed)
    truth, estimate, se, mean, sd = rows.T
    assert truth.tolist() == [0.8, 0.5, 0.3, 0.12]
    assert (np.abs(estimate - truth) < 3 * se).all()
    assert (np.abs(mean - estimate) < se / 2).all()
    assert sd == pytest.approx(se, rel=0.2)


def check_integrated_population(script, printed):
    truth, mode, se, mean, sd = numbers_in(r"truth (\S+), maximum (\S+) \((\S+)\), NUTS (\S+) \((\S+)\)", printed).T
    assert len(truth) == 5 and (np.abs(mode - truth) < 3 * se).all()
    assert (np.abs(mean - mode) < se / 2).all()
    assert sd == pytest.approx(se, rel=0.2)


def check_neural_survival(script, printed):
    # The best straight line on the logit scale is 0.3 from the truth.
    assert np.abs(script["learnt"] - script["true_survival"](script["grid"])).max() < 0.1
    assert numbers_in(r"probability (\S+),", printed) == pytest.approx([0.6], abs=0.03)


def check_finite_sample_power(script, printed):
    first, tuned = numbers_in(r"power of (\S+)", printed)
    # Each has a standard error of 0.016.
    assert tuned > first + 0.08


def check_plan_a_study(script, printed):
    predicted, simulated = numbers_in(r"(\S+) predicted, (\S+) in simulation", printed).T
    # A standard deviation of 500 replicates has an error of 3%.
    assert simulated == pytest.approx(predicted, rel=0.1)
    assert predicted[1] < predicted[0]
    plan = script["best"].plan
    assert 0.99 * 36_000 < plan["released"] @ plan["cost"] <= 36_000


def check_recaptures_and_precision(script, printed):
    table = script["table"]
    assert (table < script["alone"]).all(axis=None)
    assert (np.diff(table, axis=0) < 0).all()
    # The standard error for recoveries alone is that of a fit to the expected data.
    expected = jt.Study(jt.Seber, script["BANDED"], script["DUCKS"]).expected()
    assert f"standard error of {jt.Seber(expected).fit().real('S')['se'].item():.4f}" in printed


def check_yearly_survival(script, printed):
    free, shrunken, bayesian = (result.real("Phi")["estimate"] for result in script["results"].values())
    assert np.ptp(shrunken) < np.ptp(free)
    assert bayesian.tolist() == pytest.approx(shrunken.tolist(), abs=0.02)
    assert str(script["posterior"]) in printed


@pytest.mark.slow
@pytest.mark.parametrize("path", SCRIPTS, ids=lambda path: path.stem)
def test_example_runs(path, capsys):
    with pages.workplace():
        script = runpy.run_path(str(path), run_name="__main__")
        globals()[f"check_{path.stem}"](script, capsys.readouterr().out)
        if "figure" in script:
            assert Path(f"{path.stem}.png").read_bytes().startswith(b"\x89PNG")


def test_every_example_has_a_check():
    assert {f"check_{path.stem}" for path in SCRIPTS} == {name for name in globals() if name.startswith("check_")}
