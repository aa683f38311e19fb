"""The draws of a saved posterior: as plain arrays, and as the netCDF of earlier releases."""

import io
import json
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxtag as jt
from jaxtag.bayes.sampling import Chains
from jaxtag.fitting.identifiability import Redundancy
from jaxtag.output.saved.hdf5 import Hdf5

SHAPE = (2, 10)
RELEASED = Path(__file__).parents[1] / "bayes" / "fixtures" / "posterior-1.jaxtag"


@pytest.fixture(scope="module")
def saved(birds, tmp_path_factory):
    """A posterior of made-up draws, which costs no compilation, and its file."""
    generator = np.random.default_rng(0)
    statistics = {name: generator.random(SHAPE) for name in ("acceptance_rate", "step_size", "energy", "lp")}
    statistics |= {name: generator.random(SHAPE) < 0.2 for name in ("diverging", "reached_max_treedepth")}
    statistics |= {name: generator.integers(1, 9, SHAPE) for name in ("n_steps", "tree_depth")}
    chains = Chains(generator.normal(size=(*SHAPE, 2)), np.zeros((*SHAPE, 0)), statistics)
    run = {"warmup": 10, "seed": 0, "target_accept": 0.9, "centred": False}
    posterior = jt.Posterior(jt.CJS(birds), chains, pd.DataFrame({"parameter": ["Phi"]}), run, [])
    posterior._record.redundancy = Redundancy.none(np.zeros(2))
    path = tmp_path_factory.mktemp("saved") / "posterior.jaxtag"
    posterior.save(path)
    return chains, path


def with_member(source, folder, name, content):
    with zipfile.ZipFile(source) as original, zipfile.ZipFile(folder / "changed.jaxtag", "w") as copy:
        for each in original.namelist():
            copy.writestr(each, content if each == name else original.read(each))
    return folder / "changed.jaxtag"


def released_draws():
    with zipfile.ZipFile(RELEASED) as archive:
        return archive.read("draws.nc")


def test_a_file_gives_back_its_draws(saved):
    chains, path = saved
    loaded = jt.load(path)._record
    np.testing.assert_allclose(loaded.internal, chains.coef)
    for name, array in chains.statistics.items():
        np.testing.assert_array_equal(loaded.statistics[name], array, strict=True)
    with zipfile.ZipFile(path) as archive:
        assert json.loads(archive.read("jaxtag.json"))["format"] == 2


@pytest.mark.parametrize("array", [np.zeros((*SHAPE, 1)), np.zeros((10, 2, 2)), np.zeros((*SHAPE, 2), np.int8)])
def test_draws_that_do_not_suit_the_model_are_refused(array, saved, tmp_path):
    np.save(content := io.BytesIO(), array)
    with pytest.raises(jt.JaxtagError, match=r"changed\.jaxtag.*coef in the draws has the wrong shape or type"):
        jt.load(with_member(saved[1], tmp_path, "draws/coef.npy", content.getvalue()))


def test_netcdf_draws_open_and_save_again_without_h5py(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "h5py", None)
    posterior = jt.load(RELEASED)
    posterior.save(tmp_path / "again.jaxtag")
    assert str(jt.load(tmp_path / "again.jaxtag")) == str(posterior)
    # The real values were stored too, and loading works them out anew from the coefficients.
    stored = Hdf5(released_draws()).array("posterior", "Phi")
    np.testing.assert_allclose(posterior.values("Phi"), stored.reshape(100, 7))


@pytest.mark.parametrize("variables", [2, 20, 70])
def test_netcdf_is_read_as_it_was_written(variables, tmp_path):
    """A group keeps its links in its header, in a heap of one block, or in a heap and a tree of two levels."""
    pytest.importorskip("h5py")
    h5netcdf = pytest.importorskip("h5netcdf")
    generator = np.random.default_rng(0)
    arrays = {f"sd_Phi_année{'s' * each}": generator.normal(size=SHAPE) for each in range(variables)}
    arrays["n_steps"] = generator.integers(9, size=SHAPE)
    with h5netcdf.File(tmp_path / "draws.nc", "w") as file:
        group = file.create_group("posterior")
        group.dimensions = dict(zip(("chain", "draw"), SHAPE, strict=True))
        for name, array in arrays.items():
            group.create_variable(name, ("chain", "draw"), data=array)
    read = Hdf5((tmp_path / "draws.nc").read_bytes())
    for name, array in arrays.items():
        np.testing.assert_array_equal(read.array("posterior", name), array, strict=True)


@pytest.mark.parametrize(
    "options",
    [
        {"shape": (2, 50), "dtype": float, "external": [("elsewhere.bin", 0, 800)]},
        {"shape": (2, 50_000_000), "dtype": float},
        {"shape": (2, 50), "dtype": "S50000000"},
        {"data": np.zeros((2, 50)), "compression": "gzip"},
    ],
)
def test_netcdf_that_is_not_plain_numbers_within_the_file_is_refused(options, tmp_path):
    content = io.BytesIO(released_draws())
    with pytest.importorskip("h5py").File(content, "r+") as file:
        del file["sample_stats/energy"]
        file.create_dataset("sample_stats/energy", track_order=True, **options)
    with pytest.raises(jt.JaxtagError, match=r"changed\.jaxtag.*energy in the draws"):
        jt.load(with_member(RELEASED, tmp_path, "draws.nc", content.getvalue()))


@pytest.mark.parametrize("length", [0, 100, 5000])
def test_netcdf_that_was_cut_short_is_refused(length, tmp_path):
    with pytest.raises(jt.JaxtagError, match=r"changed\.jaxtag is damaged"):
        jt.load(with_member(RELEASED, tmp_path, "draws.nc", released_draws()[:length]))
