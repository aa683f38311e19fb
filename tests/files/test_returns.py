"""A row for each tag, and a row for each return beside the totals that were released."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxtag.data import Recoveries
from jaxtag.errors import JaxtagError
from jaxtag.files import read

RETURNS = """band,sex,banding_year,recovery_year
B1,F,2001,2001
B2,F,2001,2003
B3,M,2001,2002
B4,F,2002,2002
B5,F,2002,2002
"""
TOTALS = "year,sex,banded\n2001,F,40\n2002,F,30\n2001,M,20\n2002,M,10\n"
EXPECTED = Recoveries(
    [[[1, 0, 1], [0, 2, 0]], [[0, 1, 0], [0, 0, 0]]], [[40, 30], [20, 10]], groups={"sex": ["F", "M"]}, begin_time=2001
)


@pytest.fixture
def totals(tmp_path):
    def totals(text=TOTALS):
        (tmp_path / "totals.csv").write_text(text, "utf-8")
        return tmp_path / "totals.csv"

    return totals


def frame(text):
    return pd.read_csv(io.StringIO(text))


def test_returns_and_totals_give_the_matrices(quietly, totals, tmp_path):
    data = quietly(RETURNS, released=totals())
    assert data == EXPECTED and np.array_equal(data.recovered, EXPECTED.recovered)
    assert data.remarks.call == {"source": "data.csv", "released": "totals.csv"}
    assert read(frame(RETURNS), released=frame(TOTALS)) == EXPECTED
    with pd.ExcelWriter(book := tmp_path / "both.xlsx") as writer:
        frame(TOTALS).to_excel(writer, sheet_name="totals", index=False)
        frame(RETURNS).to_excel(writer, sheet_name="returns", index=False)
    assert read(book, released=book, sheet="returns") == EXPECTED


@pytest.mark.parametrize(
    ("returns", "released"),
    [
        ("Band,Sex,B.Year,R.Year", "B.Year,SEX,Count"),
        ("BAND,SEX,BANDING_YEAR,ENCOUNTER_YEAR", "BANDING_YEAR,SEX,N banded"),
        ("Tag No,sex,Year tagged,Year recaptured", "Year,sex,Tagged"),
        ("ring,sex at ringing,ringed,recovered", "cohort,sex,ringed"),
        ("tag,release_sex,release_year,year", "release_year,sex,releases"),
        ("tag,sex,year,return_year", "year,sex,n"),
    ],
)
def test_the_usual_headings(quietly, totals, returns, released):
    text = "\n".join([released, *TOTALS.splitlines()[1:]])
    data = quietly("\n".join([returns, *RETURNS.splitlines()[1:]]), released=totals(text))
    assert np.array_equal(data.recovered, EXPECTED.recovered) and np.array_equal(data.released, EXPECTED.released)


def test_other_headings_can_be_named(quietly, totals):
    text = RETURNS.replace("banding_year,recovery_year", "von,bis")
    columns = {"release": "von", "recovery": "bis", "released": "Zahl"}
    assert (
        quietly(text, released=totals(TOTALS.replace("year,sex,banded", "von,sex,Zahl")), columns=columns) == EXPECTED
    )


DATED = """band,sex,banding_date,recovery_date
B1,F,2001-08-10,2002-01-15
B2,F,2001-08-11,2003-11-02
B3,M,2001-08-25,2002-10-20
B4,F,2002-08-09,2002-12-01
B5,F,2002-08-09,2003-01-20
"""
IN_PARTS = """band,sex,B Year,R Year,R Month,R Day
B1,F,2001,2002,1,99
B2,F,2001,2003,11,2
B3,M,2001,2002,10,20
B4,F,2002,2002,12,1
B5,F,2002,2003,1,20
"""


@pytest.mark.parametrize("text", [DATED, IN_PARTS])
def test_a_hunting_season_that_crosses_new_year(quietly, doubted, remedies, totals, text):
    assert quietly(text, released=totals(), season="08-01") == EXPECTED
    _, message = doubted(text, released=totals())
    assert quietly(text, released=totals(), **remedies(message)[0]) == EXPECTED


def test_dated_batches_are_added_up(quietly, totals):
    batches = "date,sex,n\n2001-08-10,F,15\n2001-08-11,F,25\n2002-08-09,F,30\n2001-08-25,M,20\n2002-08-12,M,10\n"
    assert quietly(DATED, released=totals(batches), season="08-01") == EXPECTED


def test_groups_can_be_pooled_and_can_give_ages(quietly, totals):
    assert quietly(RETURNS, released=totals(), covariates=[]).recovered.tolist() == [[1, 1, 1], [0, 2, 0]]
    by_age = [text.replace("sex", "age") for text in (RETURNS, TOTALS)]
    data = quietly(by_age[0], released=totals(by_age[1]), initial_age={"F": 1, "M": 0})
    assert data.freq @ data.initial_age == 70


def test_a_row_may_count_several_returns(quietly, refusal, remedies, totals):
    text = "sex,release_year,recovery_year,n\nF,2001,2001,1\nF,2001,2003,1\nM,2001,2002,1\nF,2002,2002,2\n"
    assert quietly(text, released=totals(), **remedies(refusal(text, released=totals()))[0]) == EXPECTED


def test_what_only_the_returns_say_is_set_aside_with_a_note(quietly, totals):
    data = quietly(frame(RETURNS).assign(fleet="trawl").to_csv(index=False), released=totals())
    assert data == EXPECTED and "fleet" in data.remarks.unusable and any("'fleet'" in each for each in data.notes)


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("B6,F,2000,2002", "totals.csv does not have"),
        ("B6,U,2001,2002", "totals.csv does not have"),
        ("B6,F,2002,2001", "before its release"),
        ("B6,F,,2002", "no time of release"),
        ("B6,F,2001,", "no time of recovery"),
        ("B6,F,2001,soon", "not a year"),
        ("B5,F,2002,2003", "second row"),
    ],
)
def test_faulty_returns_are_refused_with_their_line(refusal, totals, row, words):
    message = refusal(RETURNS + row, released=totals())
    assert words in message and "line 7" in message


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TOTALS.replace("F,30", "F,1"), "more returns of a release than there were tags.\n  line 3"),
        (TOTALS + "2001,F,40\n", "appears twice.\n  line 6"),
        (TOTALS.replace("F,30", "F,"), "missing.\n  line 3"),
        (TOTALS.replace("sex", "site"), "by 'site'"),
        (TOTALS.replace("banded", "x"), "number released"),
    ],
)
def test_faulty_totals(load, totals, text, words):
    with pytest.raises(JaxtagError, match=words) as caught:
        load(RETURNS, released=totals(text))
    assert "totals.csv" in str(caught.value)


def test_a_recovery_earlier_in_the_year_of_release_is_refused(refusal, totals):
    assert "line 7" in refusal(DATED + "B6,F,2002-08-09,2002-08-02", released=totals(), season="08-01")


def test_returns_that_were_pasted_twice(refusal, totals):
    assert "second row" in refusal(RETURNS + RETURNS.split("\n", 1)[1], released=totals())


def test_the_kind_of_tag_may_be_a_group(quietly, totals):
    text = frame(RETURNS).drop(columns="band").rename(columns={"sex": "tag"}).to_csv(index=False)
    assert np.array_equal(quietly(text, released=totals(TOTALS.replace("sex", "tag"))).recovered, EXPECTED.recovered)


def test_a_mistyped_year_is_doubted(doubted, totals):
    assert "line 7" in doubted(RETURNS + "B6,F,2001,2030", released=totals())[1]


@pytest.mark.parametrize("text", [RETURNS, DATED.replace("2002-01", "2001-12").replace("2003-01", "2002-12")])
def test_returns_alone_ask_for_the_totals(refusal, text):
    assert 'released="totals.csv"' in refusal(text)


@given(
    st.lists(st.tuples(st.integers(0, 2), st.integers(0, 3), st.sampled_from("FM")), min_size=1),
    st.sampled_from(["release_year", "year", "release_date"]),
)
def test_a_row_for_each_tag(tags, header):
    year, wait, sex = map(np.array, zip((0, 3, "F"), (0, 0, "F"), *tags, strict=True))
    table = pd.DataFrame({"tag": [f"T{each}" for each in range(len(year))], "sex": sex})
    table[header] = [f"{2001 + each}-01-15" for each in year] if "date" in header else 2001 + year
    table["recovery_year"] = np.where(wait < 3, 2001 + year + wait, np.nan)
    data = read(table, covariates=[])
    expected = np.zeros(data.recovered.shape)
    np.add.at(expected, (year[wait < 3], (year + wait)[wait < 3]), 1)
    assert np.array_equal(data.recovered, expected) and np.array_equal(data.released, np.bincount(year))
    data = read(table)
    assert data.freq[data.covariates.sex == "M"].sum() == (sex == "M").sum() and data.begin_time == 2001


TAGS = "tag,release_date,recovery_date,recovery_year,port\nA,2001-03-13,2002-06-01,2002,Hull\nB,2001-03-13,,,\n"


def test_the_columns_of_a_tags_recovery(quietly, refusal, remedies):
    data = quietly(TAGS)
    assert data == Recoveries([[0, 1]], [2], begin_time=2001) and "port" in data.remarks.unusable
    undated = TAGS + "C,2001-03-13,,2001,Hull\n"
    message = refusal(undated)
    assert "line 4" in message and quietly(undated, **remedies(message)[0]).recovered.tolist() == [[1, 1]]


def test_a_recapture_may_be_alive(doubted, quietly, remedies):
    data, message = doubted(text := "tag,release_year,recapture_year\nA,2001,2002\nB,2001,0\n")
    assert data == quietly(text, **remedies(message)[0]) == Recoveries([[0, 1]], [2], begin_time=2001)
