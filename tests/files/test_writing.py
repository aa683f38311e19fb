import csv
import shlex

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxtag.data import Histories, Recoveries, from_arrays
from jaxtag.data.arrays import to_arrays
from jaxtag.errors import JaxtagError
from jaxtag.files import read
from jaxtag.files.safe_writing import atomic_write, write_tables

# The drawn covariates have names and levels that the reader doubts.
pytestmark = pytest.mark.filterwarnings("ignore::jaxtag.JaxtagWarning")
SUFFIXES = [".inp", ".csv", ".tsv", ".txt", ".xlsx"]
LEVELS = [
    "F",
    "M",
    "1",
    "02",
    "1,5",
    "1.048",
    "=1+1",
    "-",
    "@x",
    "'t Zand",
    "NA",
    "true",
    "a;b",
    'a "b"',
    "*/",
    "Åland",
    "Total",
]
NAMES = ["sex", "mass", "id", "count", "year", "x1", "x2", "wing length", "=odd", "größe", "history"]
NUMBERS = st.floats(allow_nan=False, allow_infinity=False) | st.integers(-9, 9) | st.just(1.048)


@st.composite
def histories(draw, gaps):
    rows, occasions = draw(st.integers(1, 5)), draw(st.sampled_from([2, 3, 4, 13, 18]))

    def column(values):
        return draw(st.lists(values, min_size=rows, max_size=rows))

    symbols = draw(st.sampled_from(["01", "01.", "01E", "0AB", ["0", "+"], ["0", "+-"], ["0", "12", "ab"]]))
    history = st.lists(st.sampled_from(symbols), min_size=occasions, max_size=occasions)
    covariates = {}
    for name in draw(st.lists(st.sampled_from(NAMES), max_size=3, unique=True)):
        levels = draw(st.lists(st.sampled_from(LEVELS), max_size=3, unique=True))
        if levels:
            covariates[name] = pd.Categorical(column(st.sampled_from([*levels, None])), levels)
        else:
            covariates[name] = np.array(column(NUMBERS | st.just(np.nan) if gaps else NUMBERS), dtype=float)
    return Histories(
        [",".join(each) for each in column(history.filter(lambda each: set(each) - {"0", "."}))],
        column(st.integers(1, 2000) | st.just(-1) | st.floats(0.001, 1e6)),
        covariates,
        begin_time=draw(st.sampled_from([None, 2002, -0.5])),
        intervals=draw(st.none() | st.lists(st.floats(0.01, 9), min_size=occasions - 1, max_size=occasions - 1)),
        initial_age=draw(st.sampled_from([None, 1, column(st.floats(0, 9))])),
        layout=draw(st.sampled_from([None, "LLLL"])),
    )


@st.composite
def recoveries(draw):
    groups, years = draw(st.integers(1, 3)), draw(st.integers(1, 4))
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    shape = (groups, draw(st.integers(1, years)), years)
    recovered = np.triu(rng.integers(0, 4, shape) * draw(st.sampled_from([1, 500, 0.1])))
    released = recovered.sum(axis=2) + rng.integers(1, 3, shape[:2])
    gap = rng.random(shape[:2]) < 0.3
    gap[:, -1] = False
    recovered[gap], released[gap] = 0, 0
    labels = st.lists(st.sampled_from(LEVELS), min_size=groups, max_size=groups, unique=True)
    return Recoveries(
        recovered,
        released,
        groups=draw(st.none() | st.fixed_dictionaries({draw(st.sampled_from(["sex", "kind"])): labels})),
        begin_time=draw(st.sampled_from([None, 1990, 0.5])),
        intervals=draw(st.sampled_from([None, [0.5] * years])),
        initial_age=draw(st.sampled_from([None, 1, list(range(groups))])),
    )


@pytest.mark.slow
@pytest.mark.parametrize("suffix", SUFFIXES)
@given(drawn=st.data())
def test_histories_read_back_equal(tmp_path_factory, suffix, drawn):
    data, path = drawn.draw(histories(gaps=suffix != ".inp")), tmp_path_factory.getbasetemp() / f"trip{suffix}"
    data.write(path)
    for back in (read(path), from_arrays(*to_arrays(data))):
        assert back == data
        assert (list(back.ch), back.freq.tolist(), back.layout) == (list(data.ch), data.freq.tolist(), data.layout)
        for name, column in data.covariates.items():
            pd.testing.assert_series_equal(back.covariates[name], column, check_exact=True)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", SUFFIXES)
@given(data=recoveries())
def test_recoveries_read_back_equal(tmp_path_factory, suffix, data):
    path = tmp_path_factory.getbasetemp() / f"trip{suffix}"
    data.write(path)
    back = read(path)
    assert back == data == from_arrays(*to_arrays(data))
    if suffix != ".txt":
        assert np.array_equal(back.recovered, data.recovered)


def test_written_files_are_what_other_programs_expect(tmp_path):
    data = Histories(["011", "110"], [2, -1], {"sex": ["M", "F"], "mass": [1.5, 2]})
    for name in ("a.inp", "a.txt", "a.csv"):
        data.write(tmp_path / name)
    lines = {path.suffix: path.read_text(encoding="utf-8").splitlines() for path in tmp_path.iterdir()}
    assert lines[".inp"][1:] == ["011 0 2 1.5;", "110 -1 0 2;"]
    assert lines[".txt"] == ["ch\tfreq\tsex\tmass", "011\t2\tM\t1.5", "110\t-1\tF\t2"]
    assert lines[".csv"] == ["ch,freq,sex,mass", "'011,2,M,1.5", "110,-1,F,2"]


def test_what_a_format_cannot_hold_is_refused_and_the_old_file_stays(tmp_path):
    (tmp_path / "a.inp").write_text("old", encoding="utf-8")
    data = Histories(["11", "10"], covariates={"mass": [1, np.nan]})
    for name, words in [("a.inp", "'mass' is missing"), ("a.doc", ".xlsx"), ("none/a.csv", "does not exist")]:
        with pytest.raises(JaxtagError, match=words):
            data.write(tmp_path / name)
    assert [path.read_text(encoding="utf-8") for path in tmp_path.iterdir()] == ["old"]


def test_an_interrupted_write_leaves_the_old_file_whole(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("old", encoding="utf-8")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as temporary:
        temporary.write_text("half", encoding="utf-8")
        raise KeyboardInterrupt
    assert [each.read_text(encoding="utf-8") for each in tmp_path.iterdir()] == ["old"]


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    texts = ["=1+1", "++,0", "-1 + time", "@x", "0011", "101010101010"]
    tables = {"real": pd.DataFrame({"=name": texts, "x": [-1.5, 0.1 + 0.2, np.nan, np.inf, 2, 3]})}
    tables["coef"] = pd.DataFrame({"ok": [True]})
    write_tables(tmp_path / "a.xlsx", tables)
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    assert [(cell.value, cell.data_type) for cell in book["real"]["A"]] == [(each, "s") for each in ["=name", *texts]]
    assert [cell.value for cell in book["real"]["B"]] == ["x", -1.5, 0.1 + 0.2, None, "inf", 2, 3]
    assert book["coef"]["A2"].value is True
    assert [path.name for path in write_tables(tmp_path / "a.csv", tables)] == ["a.csv", "a-coef.csv"]
    with open(tmp_path / "a.csv", encoding="utf-8", newline="") as file:
        rows = list(csv.reader(file))
    assert [row[0] for row in rows] == [f"'{each}" for each in ["=name", *texts]]
    assert rows[1][1] == "-1.5"


def test_r_finds_as_many_cells_in_each_row_as_there_are_headers(tmp_path):
    data = Histories(["011", "110"], covariates={"site": ["Long Point", "#2"], "mass": [1.5, np.nan]}, begin_time=2001)
    data.write(tmp_path / "a.txt")
    # Like R's read.table, shlex parts cells at any space outside quotes, and skips what follows #.
    rows = [shlex.split(line, comments=True) for line in (tmp_path / "a.txt").read_text("utf-8").splitlines()]
    assert rows == [["ch", "freq", "site", "mass"], ["011", "1", "Long Point", "1.5"], ["110", "1", "#2", "NA"]]
    assert read(tmp_path / "a.txt") == data
