"""The example data come with the package."""

import pytest

import jaxtag as jt
from jaxtag.cli import main
from jaxtag.examples import EXAMPLES, FOLDER


def write_examples(folder):
    with pytest.raises(SystemExit) as stop:
        main(["examples", str(folder)])
    return stop.value.code or 0


@pytest.mark.filterwarnings("error::jaxtag.JaxtagWarning")
def test_the_command_writes_every_file_and_each_reads_as_its_example(tmp_path):
    folder = tmp_path / "new" / "folder"
    assert write_examples(folder) == write_examples(folder) == 0
    assert sorted(path.name for path in folder.iterdir()) == sorted(path.name for path in FOLDER.iterdir())
    for name, each in EXAMPLES.items():
        written = jt.read(folder / each.file, **each.options(folder))
        assert written.to_frame().equals(jt.example(name).to_frame())
        assert f'"{name}"' in jt.example.__doc__


def test_a_file_of_the_users_own_is_not_replaced(tmp_path, capsys):
    (tmp_path / "seals.csv").write_text("ch\n101\n")
    assert write_examples(tmp_path) == 2
    assert "seals.csv exists" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["ch\n101\n"]
    assert write_examples(tmp_path / "seals.csv") == 2


def test_an_example_takes_the_options_of_read_and_its_files_name():
    assert jt.example("birds.inp", begin_time=2011).begin_time == 2011


@pytest.mark.parametrize(("name", "remedy"), [("bird", "Did you mean 'birds'"), (None, "Choose from: bass, birds")])
def test_an_unknown_example_is_refused(name, remedy):
    with pytest.raises(jt.JaxtagError, match=remedy):
        jt.example(name)
