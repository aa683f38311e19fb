import openpyxl
import pandas as pd
import pytest

from jaxtag.errors import JaxtagError
from jaxtag.files.plain_table import read_table

CLEAN = {"time": [2001.0, 2002.0, 2003.0], "effort": [1.5, 0.25, 3.0], "año": ["wet", "dry", "wet"]}


def columns(path):
    return read_table(path).to_dict("list")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("time,effort,año\n2001,1.5,wet\n2002,0.25,dry\n2003,3,wet\n", "utf-8-sig"),
        ("time;effort;año\r\n2001;1,5;wet\r\n2002;0,25;dry\r\n2003;3;wet\r\n\x1a", "cp1252"),
        ("time\teffort\taño\r2001\t1,5\twet\r2002\t0,25\tdry\r2003\t3\twet", "utf-16"),
        ("Effort by year,,\n,,\ntime, effort ,año\n2001,1.5,wet\n\n2002, 0.25,dry\n2003,3,wet\nTotal,4.75,\n", "utf-8"),
        ("Effort; from the logs\ntime,effort,año\n2001,1.5,wet\n2002,0.25,dry\n2003,3,wet\n", "utf-8"),
        ('"","time","effort","año"\n"1",2001,1.5,"wet"\n"2",2002,0.25,"dry"\n"3",2003,3,"wet"\n', "utf-8"),
        ('"time" "effort" "año"\n"1" 2001 1.5 "wet"\n"2" 2002 0.25 "dry"\n"3" 2003 3 "wet"\n', "utf-8"),
        ("time  effort año\n2001  1.5    wet\n2002  0.25   dry\n2003  3      wet\n", "utf-8"),
    ],
)
def test_a_table_as_really_saved_gives_the_clean_one(text, encoding, tmp_path):
    (tmp_path / "table.csv").write_bytes(text.encode(encoding))
    assert columns(tmp_path / "table.csv") == CLEAN


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("mass\n1,5\n2,25\n", {"mass": [1.5, 2.25]}),
        ("site\nNorth bay\nSouth bay\nWest bay\n", {"site": ["North bay", "South bay", "West bay"]}),
        ("sex\nF\nM\n", {"sex": ["F", "M"]}),
        ("sex,site\nF,A\n", {"sex": ["F"], "site": ["A"]}),
        ("time;effort\n1;1,5\n2;2,5\n3;0,5\n", {"time": [1, 2, 3], "effort": [1.5, 2.5, 0.5]}),
    ],
)
def test_narrow_tables(text, expected, tmp_path):
    (tmp_path / "table.csv").write_text(text, "utf-8")
    assert columns(tmp_path / "table.csv") == expected


def test_a_workbook_with_a_title_and_an_empty_sheet(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Effort"], [], list(CLEAN), *zip(*CLEAN.values(), strict=True)):
        book.active.append(row)
    spare = book.create_sheet("Spare")
    book.save(tmp_path / "table.xlsx")
    assert columns(tmp_path / "table.xlsx") == CLEAN
    for row in (["time"], [1]):
        spare.append(row)
    book.save(tmp_path / "table.xlsx")
    with pytest.raises(JaxtagError, match="Sheet, Spare all hold tables"):
        read_table(tmp_path / "table.xlsx")


def test_gaps_are_missing_values(tmp_path):
    (tmp_path / "table.csv").write_text("time,effort\n1,2\n2,NA\n3,\n", "utf-8")
    assert pd.isna(columns(tmp_path / "table.csv")["effort"]).tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3,4\n", "cannot find the headers"),
        ("time,effort\n", "cannot find the headers"),
        ("time,effort\n1,2\n2,3\n3,4O\n", "line 4: 4O"),
        ("time,effort\n1,2\n2,3\n3,4,5\n", "line 4: 3,4,5"),
        ("time,effort\n1,2,5\n2,3,5\n3,4,5\n", "headers"),
    ],
)
def test_faults_are_refused(text, message, tmp_path):
    (tmp_path / "table.csv").write_text(text, "utf-8")
    with pytest.raises(JaxtagError, match=message):
        read_table(tmp_path / "table.csv")


@pytest.mark.parametrize("header", ["Year", "occasion"])
def test_another_word_for_time_may_label_the_occasions(jaxtag, tmp_path, header):
    (tmp_path / "rings.csv").write_text("ch,freq\n111,5\n101,3\n110,6\n100,9\n011,4\n010,5\n", "utf-8")
    fits = []
    for name in ("time", header):
        (tmp_path / "effort.csv").write_text(f"{name},hours\n2003,30\n2001,0\n2002,12\n", "utf-8")
        fits.append(jaxtag("fit cjs rings.csv p~0+hours --begin-time 2001 --occasions effort.csv --json").json["n2ll"])
    assert fits[0] == fits[1]


def test_returns_with_their_totals(jaxtag, tmp_path):
    (tmp_path / "returns.csv").write_text("band,banding_year,recovery_year\nA,2001,2001\nB,2001,2002\n", "utf-8")
    (tmp_path / "totals.csv").write_text("year,banded\n2001,20\n", "utf-8")
    assert "--released totals.csv" in jaxtag("describe returns.csv").err
    assert jaxtag("convert returns.csv matrix.csv --released totals.csv").status == 0
    assert (tmp_path / "matrix.csv").read_text("utf-8").split() == ["year,released,2001,2002", "2001,20,1,1"]
    assert jaxtag("convert returns.csv totals.csv --released totals.csv").status == 2
