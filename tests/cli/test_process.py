"""What the command meets in a real shell."""

import io
import os
import subprocess
import sys
from pathlib import Path

import pytest

from jaxtag.cli import main
from jaxtag.cli.words import join_quoted


def test_help_loads_no_pandas_and_describe_no_jax_or_rich(jaxtag):
    script = """if True:
        import contextlib, sys
        from jaxtag.cli import main
        def run(*words):
            with contextlib.suppress(SystemExit):
                main(words)
        if sys.argv[1] == "help":
            for words in (["--help"], ["fit", "--help"], ["--version"]):
                run(*words)
        else:
            run("describe", "birds.inp", "--json")
            run("convert", "birds.inp", "birds.csv")
        print(sorted({"jax", "pandas", "rich.console"} & set(sys.modules)))
    """
    for part, loaded in (("help", "['rich.console']"), ("describe", "['pandas']")):
        done = subprocess.run([sys.executable, "-c", script, part], capture_output=True, check=True)
        assert done.stdout.decode("utf-8", "replace").splitlines()[-1] == loaded


@pytest.mark.parametrize(
    "command", ["describe", "convert", "fit", "select", "sample", "gof", "simulate", "show", "predict"]
)
def test_every_command_has_help(command, jaxtag):
    assert command in jaxtag("").out
    run = jaxtag(f"{command} --help")
    assert run.status == 0
    assert f"jaxtag {command}" in run.out


def test_a_closed_pipe_is_no_error():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "jaxtag", "--version"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")


def test_files_are_written_after_the_pipe_has_closed(jaxtag, monkeypatch):
    class Closed(io.StringIO):
        def write(self, text):
            raise BrokenPipeError(32, "Broken pipe")

    monkeypatch.setattr(sys, "stdout", Closed())
    assert jaxtag("show fit.jaxtag -o out.json").status == 0
    assert Path("out.json").exists()


@pytest.mark.parametrize("code_page", ["cp1252", "cp437"])
def test_output_survives_a_windows_code_page(code_page, jaxtag, monkeypatch):
    Path("sites.csv").write_text("ch,site\n110,Łódź\n101,Åre\n", "utf-8")
    stream = io.TextIOWrapper(io.BytesIO(), code_page)
    monkeypatch.setattr(sys, "stdout", stream)
    for words in (["describe", "sites.csv"], ["describe", "sites.csv", "--json"], ["fit", "--help"]):
        with pytest.raises(SystemExit) as stop:
            main(words)
        assert not stop.value.code
    text = stream.buffer.getvalue().decode(code_page)
    assert all(part in text for part in ("Åre", r"\u0141ód\u017a", r'"\u00c5re"', "--groups"))


def test_single_quotes_as_windows_cmd_passes_them(jaxtag):
    line = "fit barker 'my geese.csv' 'R~time' 'S~sex + time' --fix 'p=0 if sex == 'Male'' --same='RPrime=R' o'clock"
    assert join_quoted(line.split()) == [
        *("fit", "barker", "my geese.csv", "R~time", "S~sex + time"),
        *("--fix", "p=0 if sex == 'Male'", "--same=RPrime=R", "o'clock"),
    ]
    run = jaxtag("describe dipper.inp --json --groups", "'sex=Old", "males,Females'")
    assert [row["sex"] for row in run.json["groups"]] == ["Old males", "Females"]
