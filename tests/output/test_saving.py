import io
import json
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from studies import EXAMPLES

import jaxtag as jt
from jaxtag.api.fit import fit_of
from jaxtag.design import parameter_design as matrix
from jaxtag.engine.runtime.compilation import Program
from jaxtag.fitting.covariance import Uncertainty
from jaxtag.fitting.identifiability import Redundancy
from jaxtag.fitting.maximum_likelihood import Solution
from jaxtag.output import export, strict_json
from jaxtag.output.saved import archive

FIXTURES = Path(__file__).parents[1] / "fixtures"
FIT, SELECTION = FIXTURES / "format-1-fit.jaxtag", FIXTURES / "format-1-selection.jaxtag"
KEPT = ["fit", "selection", "mark-loss", "multistate"]


@pytest.fixture
def nothing_is_compiled(monkeypatch):
    monkeypatch.setattr(Program, "__call__", lambda *_: pytest.fail("a saved result ran a compiled program"))


def plain(result):
    return json.loads(strict_json.to_json(export.as_record(result._record)))


def assert_holds(found, expected):
    """Everything that is expected is there, although there may be more."""
    if isinstance(expected, dict):
        for name in expected.keys() - {"warnings"}:
            assert_holds(found[name], expected[name])
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_holds(*pair)
    else:
        assert found == (pytest.approx(expected, rel=1e-8, abs=1e-10) if isinstance(expected, float) else expected)


def made_up_fit(model, **changes):
    """A result at random coefficients, which costs no compilation."""
    size, generator = model._record.structure.size, np.random.default_rng(0)
    coef, root = generator.normal(-1, 0.3, size), generator.normal(0, 0.1, (size, size))
    uncertainty = Uncertainty(root, root[:, :0], Redundancy.none(coef))
    solution = Solution(coef, 123.4, size, True, 7, uncertainty, ((123.4, 2, True), (np.inf, 1, False)))
    return fit_of(model, solution._replace(**changes))


def reloaded(result, folder, **options):
    result.save(folder / "saved.jaxtag")
    return jt.load(folder / "saved.jaxtag", **options)


def altered(source, folder, change=None, members=()):
    """A copy of a saved file with its record changed, or some members replaced."""
    with zipfile.ZipFile(source) as original:
        content = {name: original.read(name) for name in original.namelist()} | dict(members)
    record = json.loads(content["jaxtag.json"])
    if change:
        change(record)
    with zipfile.ZipFile(folder / "altered.jaxtag", "w") as copy:
        for name, member in (content | {"jaxtag.json": json.dumps(record)}).items():
            copy.writestr(name, member)
    return folder / "altered.jaxtag"


@pytest.mark.parametrize("name", KEPT)
def test_format_1_still_opens(name, nothing_is_compiled):
    expected = json.loads((FIXTURES / f"format-1-{name}.json").read_text("utf-8"))
    assert_holds(plain(jt.load(FIXTURES / f"format-1-{name}.jaxtag")), expected)


@pytest.mark.parametrize("name", KEPT)
def test_a_version_with_another_basis_gives_the_same_results(name, monkeypatch):
    find_basis = matrix.find_basis

    def another(rows):
        basis = find_basis(rows)
        size = len(basis.kept)
        mix = np.eye(size) + np.triu(np.random.default_rng(1).uniform(-1, 1, (size, size)), 1)
        return replace(basis, from_user=mix @ basis.from_user, to_user=basis.to_user @ np.linalg.inv(mix))

    monkeypatch.setattr(matrix, "find_basis", another)
    expected = json.loads((FIXTURES / f"format-1-{name}.json").read_text("utf-8"))
    assert_holds(plain(jt.load(FIXTURES / f"format-1-{name}.jaxtag")), expected)


@pytest.mark.parametrize(
    ("family", "file", "options"),
    [
        ("Brownie", "fish.csv", {"S": "time", "f": "poly(Time, 2)"}),
        ("Seber", "fish.csv", {"links": {"S": "sin"}}),
        (
            "InstantaneousRates",
            "fish.csv",
            {
                "F": "offset(log(effort))",
                "fishery": "pulse",
                "fixed": {"reporting": np.float32(0.5)},
                "occasions": {"time": range(2011, 2019), "effort": np.linspace(0.1, 0.9, 8), "gap": np.nan},
            },
        ),
        ("CJS", "birds.inp", {"Phi": "~ sex * Time", "fixed": {"p": {"time == 3 & sex == 'Male'": 0.5}}}),
        ("Burnham", "geese.csv", {}),
        ("Barker", "geese.csv", {"r": "caught", "same": {"RPrime": "R"}, "emigration": "random"}),
        ("MarkLoss", "seals.csv", {"permanent": "branded"}),
        ("Multistate", "ducks.csv", {"strata": "ABCD", "fixed": {"p": {"time == 3": 0.4}}, "S": "stratum"}),
    ],
)
def test_every_family_comes_back_equal(family, file, options, tmp_path):
    data = jt.read(EXAMPLES / file)
    if family == "Burnham":
        data = jt.Histories([each.replace("2", "0") for each in data.ch], data.freq, layout="LDLD")
    fit = made_up_fit(getattr(jt, family)(data, **options)).with_c_hat(1.5)
    again = reloaded(fit, tmp_path)
    assert type(again.model) is type(fit.model)
    assert again.data == fit.data
    assert str(again) == str(fit)
    assert_holds(plain(again), plain(fit))
    np.testing.assert_allclose(again.vcov, fit.vcov, atol=1e-12)
    pd.testing.assert_frame_equal(again.optima, fit.optima)


def test_a_loaded_fit_predicts_for_new_animals_with_a_large_covariate(tmp_path):
    birds = jt.read(EXAMPLES / "birds.inp")
    mass = 16_000 + np.random.default_rng(0).normal(0, 50, len(birds))
    fit = made_up_fit(jt.CJS(jt.Histories(birds.ch, birds.freq, {"mass": mass}), Phi="mass + I(mass^2)"))
    new = {"mass": [15_900, 16_000, 16_150]}
    pd.testing.assert_frame_equal(reloaded(fit, tmp_path).predict("Phi", new), fit.predict("Phi", new), rtol=1e-8)


def test_a_fit_that_did_not_converge_still_says_so(tmp_path):
    again = reloaded(made_up_fit(jt.load(FIT).model, converged=False, n2ll=np.inf), tmp_path)
    assert (again.converged, again.n2ll) == (False, np.inf)
    with pytest.warns(jt.JaxtagWarning, match="did not converge"):
        again.real("Phi")


def test_what_a_fit_knows_of_its_random_terms_is_kept(tmp_path):
    model = jt.CJS(jt.read(EXAMPLES / "birds.inp"), Phi="(1 | time)")
    random = {
        "deviations": np.array([0.4]),
        "deviation_root": np.full((1, model._record.structure.size), 0.03),
        "limits": np.array([[0.1, np.inf]]),
    }
    fit = made_up_fit(model, random=random)
    again = reloaded(fit, tmp_path)
    assert again.coef["term"].iloc[-1] == "sd(1 | time)"
    pd.testing.assert_frame_equal(again.coef, fit.coef)
    pd.testing.assert_frame_equal(again.effects, fit.effects)


def test_a_selection_keeps_its_failures_and_stores_its_data_once(tmp_path):
    selection = jt.load(SELECTION)
    again = reloaded(selection, tmp_path)
    pd.testing.assert_frame_equal(again.table, selection.table)
    assert again.table["error"].notna().sum() == 2
    assert again.warnings == selection.warnings
    assert len({id(fit.data) for fit in again}) == 1
    pd.testing.assert_frame_equal(again.average("p"), selection.average("p"))
    with zipfile.ZipFile(tmp_path / "saved.jaxtag") as file:
        assert sum(name.endswith("codes.npy") for name in file.namelist()) == 1
        assert all(name.endswith((".npy", ".json")) for name in file.namelist())


def test_a_selection_of_several_families_and_settings(tmp_path):
    fish = jt.read(EXAMPLES / "fish.csv")
    models = [jt.Brownie(fish, S="time"), jt.Brownie(fish, f="time"), jt.Seber(fish), jt.Seber(fish, fixed={"r": 0.2})]
    selection = jt.Selection([made_up_fit(model) for model in models], "aic")
    pd.testing.assert_frame_equal(reloaded(selection, tmp_path).table, selection.table)


def test_a_family_of_ones_own_must_be_handed_over(tmp_path):
    class CJS(jt.CJS):
        parameters = (jt.Parameter("Phi", formula="sex"), jt.Parameter("p", at="occasion"))

    fit = made_up_fit(CJS(jt.read(EXAMPLES / "birds.inp")))
    assert_holds(plain(reloaded(fit, tmp_path, family=CJS)), plain(fit))
    with pytest.raises(jt.JaxtagError, match=r"jaxtag.load\(path, family=CJS\)"):
        reloaded(fit, tmp_path)
    with pytest.raises(jt.JaxtagError, match="do not have the terms"):
        reloaded(fit, tmp_path, family=jt.CJS)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda record: record.update(format=99), "format 99, from a newer jaxtag"),
        (lambda record: record.update(kind="study"), "Upgrade jaxtag"),
        (lambda record: record["models"][0].update(family="os.system"), "not one of jaxtag's own"),
        (lambda record: record["models"][0]["formulas"].update(Phi="I(open('ran', 'w'))"), "open"),
        (lambda record: record["models"][0]["formulas"].update(Phi="cohort"), "do not have the terms"),
        (lambda record: record["models"][0]["options"].update(occasions="other.csv"), "damaged"),
        (lambda record: record.pop("fits"), "damaged"),
        (lambda record: record["fits"][0].update(c_hat=0), "c_hat"),
    ],
)
def test_an_altered_record_is_refused_and_runs_nothing(change, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(jt.JaxtagError, match=rf"altered\.jaxtag.*{message}"):
        jt.load(altered(FIT, tmp_path, change))
    assert [path.name for path in tmp_path.iterdir()] == ["altered.jaxtag"]


def test_arrays_are_never_unpickled_nor_trusted_for_their_size(tmp_path):
    pickled, boastful = io.BytesIO(), io.BytesIO()
    np.save(pickled, np.array([{}], dtype=object))
    np.lib.format.write_array_header_1_0(boastful, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    for member in (pickled, boastful):
        with pytest.raises(jt.JaxtagError, match="not a plain array"):
            jt.load(altered(FIT, tmp_path, members={"fits/0/coef.npy": member.getvalue()}))


def test_an_oversized_archive_is_neither_read_nor_written(tmp_path, monkeypatch):
    fit = jt.load(FIT)
    monkeypatch.setattr(archive, "MAX_BYTES", 1000)
    with pytest.raises(jt.JaxtagError, match="unpacks to more"):
        jt.load(FIT)
    with pytest.raises(jt.JaxtagError, match="past the limit"):
        fit.save(tmp_path / "large.jaxtag")
    assert not list(tmp_path.iterdir())


def test_other_files_are_named_for_what_they_are(tmp_path):
    jt.load(FIT).write(tmp_path / "results.xlsx")
    for path in (EXAMPLES / "birds.inp", tmp_path / "results.xlsx"):
        with pytest.raises(jt.JaxtagError, match="not a result that jaxtag saved"):
            jt.load(path)
    with pytest.raises(jt.JaxtagError, match="no such file"):
        jt.load(tmp_path / "absent.jaxtag")
    with pytest.raises(jt.JaxtagError, match="Cannot read"):
        jt.load(tmp_path)


@given(place=st.floats(0, 1, exclude_max=True), bit=st.integers(0, 7), cut=st.booleans())
def test_a_cut_or_corrupted_file_never_gives_other_numbers(place, bit, cut, tmp_path_factory):
    content, path = bytearray(FIT.read_bytes()), tmp_path_factory.getbasetemp() / "corrupted.jaxtag"
    position = int(place * len(content))
    content[position] ^= 1 << bit
    path.write_bytes(content[:position] if cut else content)
    try:
        fit = jt.load(path)
    except jt.JaxtagError as error:
        assert "corrupted.jaxtag" in str(error)
    else:
        assert not cut
        pd.testing.assert_frame_equal(fit.coef, jt.load(FIT).coef)


def test_an_interrupted_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    path, selection = tmp_path / "kept.jaxtag", jt.load(SELECTION)
    path.write_bytes(FIT.read_bytes())
    add_bytes = archive.Writer.add_bytes

    def interrupted(writer, name, content):
        if name.startswith("fits/2"):
            raise KeyboardInterrupt
        add_bytes(writer, name, content)

    monkeypatch.setattr(archive.Writer, "add_bytes", interrupted)
    with pytest.raises(KeyboardInterrupt):
        selection.save(path)
    assert path.read_bytes() == FIT.read_bytes()
    assert list(tmp_path.iterdir()) == [path]
