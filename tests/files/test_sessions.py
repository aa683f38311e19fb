"""The sessions of a robust design."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxtag.data import Histories, from_arrays
from jaxtag.data.arrays import to_arrays
from jaxtag.files import read

RECORDS = """id,session,date,event
A,2001,2001-06-01,captured
B,2001,2001-06-02,captured
A,2002,2002-06-05,captured
B,2002,2002-06-06,seen
C,2002,2002-06-08,removed
A,2004,2004-06-01,captured
"""


@pytest.mark.parametrize("suffix", [".inp", ".csv"])
def test_intervals_of_0_make_sessions(tmp_path, suffix):
    data = Histories(["10110", "01001"], intervals=[0, 2, 0, 0], begin_time=2001)
    seen = data.encounters("LLLL")
    assert (data.sessions.tolist(), seen.visit.tolist()) == ([0, 0, 1, 1, 1], [0, 1, 0, 1, 2])
    assert "5 occasions in 2 sessions" in str(data.summary())
    assert data.summary().to_dict()["m_array"][0]["2003/1"] == 1
    data.write(tmp_path / f"a{suffix}")
    assert read(tmp_path / f"a{suffix}") == data == from_arrays(*to_arrays(data))


def test_records_with_sessions_and_dates(quietly):
    data = quietly(RECORDS)
    assert (list(data.ch), data.freq.tolist()) == (["101001", "010100", "000010"], [1, 1, -1])
    assert (data.begin_time, data.intervals.tolist(), data.layout) == (2001, [0, 1, 0, 0, 2], "LLLL")
    assert quietly(RECORDS, intervals=[0.5, 3]).intervals.tolist() == [0, 0.5, 0, 0, 3]
    assert quietly(RECORDS.replace("session", "year"), columns={"session": "year"}) == data


def test_sessions_numbered_anew_each_year_are_unevenly_spaced(doubted):
    dates = ["2001-05-01", "2001-05-02", "2001-07-01", "2002-05-01", "2002-07-01"]
    text = pd.DataFrame({"id": "A", "session": [1, 1, 2, 1, 2], "date": dates}).to_csv(index=False)
    data, message = doubted(text)
    assert data.sessions.tolist() == [0, 0, 1, 2, 3] and "unevenly" in message


def test_a_session_that_is_something_else(quietly):
    text = "id,session,date\nA,am,2001-06-01\nB,pm,2001-06-01\nA,pm,2002-06-01\nB,am,2002-06-01\n"
    assert list(quietly(text).ch) == ["11", "11"]
    assert quietly(RECORDS.replace("2004", "2003"), columns={"session": None}, layout="LLLL").ch[0] == "111"
    assert list(quietly("id,session\nA,1\nB,2\nA,3\n").ch) == ["101", "010"]


@given(st.lists(st.integers(2, 4), min_size=2, max_size=4), st.integers(0, 99), st.booleans())
def test_numbered_visits_give_back_the_histories(sizes, seed, numbered_through):
    rng = np.random.default_rng(seed)
    seen = np.vstack([np.ones(sum(sizes), dtype=bool), rng.random((5, sum(sizes))) < 0.5])
    session = np.repeat(np.arange(len(sizes)), sizes)
    visit = np.arange(sum(sizes)) - (0 if numbered_through else np.searchsorted(session, session))
    animal, occasion = rng.permutation(np.argwhere(seen)).T
    data = read(pd.DataFrame({"id": animal, "primary": session[occasion] + 1, "night": visit[occasion] + 1}))
    assert np.array_equal(data.codes, seen[data.covariates.id.astype(int)]) and np.array_equal(data.sessions, session)


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("A,,2004-06-02,captured", "session is missing"),
        ("A,2004,2004-06-02,dead", "death in a trap"),
        ("C,2004,2004-06-02,captured", "after its removal"),
    ],
)
def test_faulty_records(refusal, row, words):
    message = refusal(RECORDS + row)
    assert words in message and "line 8" in message


def test_a_date_in_the_wrong_session(refusal):
    message = refusal(RECORDS + "D,2001,2002-06-07,captured")
    assert "overlap" in message and "line 8" in message


def trapping(**columns):
    """Records of two nights in each session. Each list has a value for each session; `date` is of the first night."""
    sessions = pd.DataFrame(columns)
    frame = pd.concat([sessions.assign(tag=tag, night=night) for tag, night in [("A", 1), ("A", 2), ("B", 2)]])
    for name in {"date", "survey_date", "Datum"} & set(columns):
        frame[name] = pd.to_datetime(frame[name]) + pd.to_timedelta(frame["night"] - 1, "D")
    return frame.to_csv(index=False)


def between(data):
    return data.intervals[data.intervals > 0].tolist()


def test_sessions_in_uneven_years(doubted, quietly, remedies):
    text = trapping(year=[2016, 2017, 2020, 2021], primary=[1, 2, 3, 4])
    data, message = doubted(text)
    assert between(data) == [1, 3, 1] and data == quietly(text, **remedies(message)[0])
    assert between(quietly(trapping(year=[2016, 2017, 2020], primary=[1, 2, 5]))) == [1, 3]
    assert "intervals" in doubted(trapping(year=[2016, 2016, 2019, 2019], primary=[1, 2, 3, 4]))[1]
    assert between(quietly(trapping(year=[2016, 2016, 2017, 2017], primary=[1, 2, 3, 4]))) == [1, 1, 1]


@pytest.mark.parametrize(
    ("codes", "expected"),
    [
        ([201910, 201911, 201912, 202001], [1, 1, 1]),
        ([201904, 202004, 202204], [1, 2]),
        ([1910, 1911, 1912, 2001], [1, 1, 1]),
        ([20191, 20192, 20201, 20202], [1, 1, 1]),
        ([2019.1, 2019.2, 2020.2], [1, 1]),
        ([101, 102, 201, 202], [1, 1, 1]),
        ([11, 12, 21, 22], [1, 1, 1]),
        ([120, 1119, 1219], [999, 100]),
    ],
)
def test_codes_of_sessions_are_no_times(doubted, quietly, remedies, codes, expected):
    data, message = doubted(text := trapping(session=codes))
    assert "codes" in message and between(data) == expected
    assert data == quietly(text, **remedies(message)[0])


@pytest.mark.parametrize(
    "times", [[1, 2, 3, 11], [2001, 2002, 2012], [2019.25, 2019.5, 2020.25], [120, 150, 210], [201904, 201906, 201910]]
)
def test_times_of_sessions_are_no_codes(quietly, times):
    assert between(quietly(trapping(session=times))) == np.diff(times).tolist()


@pytest.mark.parametrize("labels", [[201904, 202004, 202104], [100, 200, 300], [2019.1, 2020.1, 2021.1], [1, 2, 90]])
def test_dates_overrule_the_labels_of_sessions(quietly, labels):
    data = quietly(trapping(session=labels, date=["2019-04-10", "2020-04-12", "2021-04-08"]))
    assert between(data) == pytest.approx([1, 1])


def test_monthly_sessions_may_drift(quietly, doubted):
    dates = ["2021-01-12", "2021-02-08", "2021-03-12", "2021-04-08", "2021-05-12"]
    assert between(quietly(trapping(session=range(1, 6), date=dates))) == [1] * 4
    assert "unevenly" in doubted(trapping(session=range(1, 6), date=[*dates[:4], "2021-06-10"]))[1]


@pytest.mark.parametrize("header", ["period", "Trip", "session_no"])
def test_other_words_for_a_session(quietly, header):
    text = trapping(**{header: range(1, 6)})
    assert quietly(text) == quietly(text.replace("night", "occasion")) == quietly(trapping(session=range(1, 6)))


def test_codes_in_the_headers_of_occasions(doubted):
    data, message = doubted("1911,1912,2001\n1,0,1\n0,1,1\n")
    assert "codes" in message and data.intervals is None
