"""Nests, known fates and telemetry."""

import datetime as dt
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxtag.data import Histories, from_arrays
from jaxtag.data.arrays import to_arrays
from jaxtag.data.nests import Nests
from jaxtag.errors import JaxtagError, JaxtagWarning
from jaxtag.files import read

HEADER = "FirstFound,LastPresent,LastChecked,Fate"
NESTS = f"{HEADER}\n2,3,5,1\n1,4,4,0\n2,2,4,1\n"


def test_nests_as_histories(quietly):
    data = quietly(NESTS)
    assert isinstance(data, Nests) and list(data.ch) == ["00100.01", "10101000", "000.0100"]
    seen = data.encounters("LDLD")
    assert (seen.first.tolist(), seen.times.tolist()) == ([1, 0, 1], [1, 2, 3, 4, 5])
    assert data.summary().occasions.to_numpy()[:, 1:].T.tolist() == [[1, 2, 0, 0], [1, 2, 1, 0], [0, 0, 1, 1]]
    assert "3 nests" in str(data.summary())
    with pytest.raises(JaxtagError, match="NestSurvival"):
        data.encounters("LLLL")


@pytest.mark.parametrize("suffix", [".inp", ".csv", ".txt", ".xlsx"])
@given(
    st.lists(
        st.tuples(*[st.integers(0, 5)] * 3, st.sampled_from("AB")).filter(lambda each: each[1] + each[2]), min_size=1
    )
)
def test_the_four_columns_come_back(tmp_path_factory, suffix, nests):
    start, lived, unknown, site = map(np.array, zip(*nests, strict=True))
    days = np.cumsum([start + 1, lived, unknown], axis=0)
    frame = pd.DataFrame(dict(zip(HEADER.split(","), [*days, np.sign(unknown)], strict=True)))
    data = read(frame.assign(Freq=2, site=site, AgeDay1=-start))
    assert np.array_equal(np.column_stack(data.visits), frame)
    data.write(path := tmp_path_factory.getbasetemp() / f"nests{suffix}")
    for back in (read(path), from_arrays(*to_arrays(data))):
        assert isinstance(back, Nests) and back == data


def test_marks_nest_file(quietly, refusal):
    text = "/* a */ Nest Survival Group = 2 ;\n2 2 4 1 1 0.3;\n"
    text += "nest survival group=1;\n/* b */ 2 3 5 1 2 0.1;\n1 4 4 0 1 0.2;"
    data = quietly(text, "a.txt", groups={"site": ["A", "B"]}, covariates=["cover"])
    assert data.to_frame().to_numpy().tolist() == [
        [2, 3, 5, 1, 2, "A", 0.1],
        [1, 4, 4, 0, 1, "A", 0.2],
        [2, 2, 4, 1, 1, "B", 0.3],
    ]
    longer = quietly(f"proc chmatrix occasions= 9 groups= 2 etype= Nest; time interval 1 1;\n{text}", "a.inp")
    assert len(longer.encounters("LDLD").intervals) == 8
    assert "line 5: 1 4 4 0 1" in refusal(text.replace(" 0.2", ""), "a.inp")


def test_nests_with_dates_and_words(quietly):
    def table(*openings):
        rows = [
            ",".join([*(f"{opening + dt.timedelta(day - 1):%d/%m/%Y}" for day in days), fate])
            for opening in openings
            for *days, fate in [(2, 3, 5, "Depredated"), (1, 4, 4, "hatched"), (2, 2, 4, "failed")]
        ]
        return "\n".join(["Date found,Last active,Last checked,Outcome", *rows])

    expected = list(quietly(NESTS).ch)
    assert list(quietly(table(dt.date(2020, 4, 29))).ch) == expected
    for month, day in [(4, 29), (12, 30)]:
        data = quietly(table(dt.date(2019, month, day), dt.date(2021, month, day)))
        assert list(data.ch) == expected * 2 and data.covariates.year.tolist() == ["2019"] * 3 + ["2021"] * 3
    assert quietly(table(dt.date(2020, 4, 29)), season="04-20").visits.first_found.tolist() == [11, 10, 11]


def test_the_age_on_day_1_follows_from_the_age_when_found(quietly):
    assert quietly(f"{HEADER},AgeFound\n73,89,89,0,13\n").covariates.AgeDay1.tolist() == [-59]


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("5,3,6,1", "before it was found"),
        ("1,5,4,1", "before it was last present"),
        ("1,5,5,1", "still present at its last check"),
        ("0,5,5,0", "whole number of 1 or more"),
        ("1,2.5,5,1", "whole number"),
        ("1,,5,1", "missing"),
        ("1,5,5,2", "fate is missing or unknown"),
    ],
)
def test_impossible_nests(refusal, row, words):
    message = refusal(NESTS + row)
    assert words in message and message.count("line 5") == 1


def test_success_written_as_1(quietly, refusal, remedies):
    swapped = f"{HEADER}\n2,3,5,0\n1,4,4,1\n2,2,4,0\n"
    message = refusal(swapped)
    assert "still present at its last check" in message
    assert quietly(swapped, **remedies(message)[0]) == quietly(NESTS)


def test_nests_that_say_less_than_their_rows(doubted):
    data, message = doubted(NESTS + "3,3,3,0")
    assert len(data) == 3 and "line 5" in message
    data, message = doubted(NESTS + "1,2,4,0")
    assert data.ch[3] == "10000000" and "line 5" in message


def test_damaged_nests_do_not_load(quietly):
    meta, arrays = to_arrays(quietly(NESTS))
    with pytest.raises(JaxtagError, match="not nests"):
        from_arrays(meta, arrays | {"codes": arrays["codes"][:, ::-1]})


def test_known_fates_with_gaps_and_late_entry(quietly):
    seen = quietly("10001011 1;\n00001000 2;", "a.inp").encounters("LDLD")
    assert seen.live.tolist() == [[1, 0, 1, 1], [0, 0, 1, 0]] and seen.first.tolist() == [0, 2]
    assert list(quietly("w1,w2,w3\n10,00,11\n00,10,10\n", layout="LDLD").ch) == ["100011", "001010"]


def test_the_summary_form_of_known_fates(quietly, refusal):
    text = "known fate group=1;\n48 1;\n47 0;\nKnown Fate Group = 2;\n0 0;\n5 5;\n"
    assert quietly(text, "a.inp", groups={"sex": ["F", "M"]}) == Histories(
        ["1000", "1100", "0010", "0011"], [47, 1, 47, 5], {"sex": list("FFFM")}, layout="LDLD"
    )
    assert "line 6: 5 6" in refusal(text.replace("5 5", "5 6"), "a.inp")
    assert "fewer than the 2 intervals" in refusal(text.replace("0 0;", ""), "a.inp")


TELEMETRY = """id,entry,exit,fate,frequency
A,2021-01-01,2021-03-31,alive,150.1
B,2021-01-01,2021-02-01,dead,150.2
C,2021-01-20,2021-03-10,collar failure,150.3
"""


def test_telemetry_by_day_and_by_month(quietly):
    daily = quietly(TELEMETRY)
    seen = daily.encounters("LDLD")
    assert (seen.live.sum(axis=1).tolist(), seen.first.tolist()) == ([89, 31, 49], [0, 0, 19])
    assert np.argwhere(seen.reports).tolist() == [[1, 30]] and daily.freq.tolist() == [1, 1, 1]
    assert list(quietly(TELEMETRY, step="month").ch) == ["101010", "101100", "001000"]
    assert quietly(TELEMETRY, step="week") == quietly(TELEMETRY, step="7")


@given(st.lists(st.tuples(st.integers(1, 30), st.integers(1, 30), st.booleans()), min_size=1))
def test_telemetry_keeps_every_day_at_risk_and_every_death(animals):
    entry, days, dead = map(np.array, zip(*animals, strict=True))
    frame = pd.DataFrame({"start": entry, "stop": entry + days, "died": dead})
    seen = read(frame).encounters("LDLD")
    assert np.array_equal(seen.live.sum(axis=1), days) and np.array_equal(seen.reports.sum(axis=1), dead)
    assert np.array_equal(seen.times[seen.first], entry) and np.array_equal(seen.times[seen.last + 1], entry + days)


def collared(count, last_day, lost_on=None):
    """Simulated collars, all fitted on 1 January, with a constant hazard of 0.7 a year."""
    generator = np.random.default_rng(4)
    death = generator.exponential(365 / 0.7, count).astype(int)
    end = np.where(np.arange(count) % 2, last_day, last_day if lost_on is None else lost_on)
    days = pd.to_timedelta(np.minimum(death, end), "D")
    return pd.DataFrame({"entry": "2021-01-01", "exit": pd.Timestamp("2021-01-01") + days, "dead": death <= end})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("step", ["year", "month", 90])
def test_a_study_that_ends_within_an_interval_keeps_its_survivors(step):
    frame = collared(400, 713)
    data = read(frame, step=step)
    seen = data.encounters("LDLD")
    survival = 1 - seen.reports.sum(axis=0) / seen.live.sum(axis=0)
    assert survival.prod() == pytest.approx(1 - frame["dead"].mean()) and 0 < data.intervals[-1] < 1
    assert step != "year" or data.intervals.tolist() == pytest.approx([1, 349 / 365], abs=1e-4)


def test_the_bias_from_animals_that_leave_within_an_interval_is_told(remedies):
    frame = collared(4000, 364, lost_on=300)
    with pytest.warns(JaxtagWarning, match="partway") as caught:
        seen = read(frame, step="year").encounters("LDLD")
    told = int(re.search(r"(\d+)% too high", message := str(caught[-1].message))[1]) / 100
    assert seen.reports.sum() / seen.live.sum() / (1 - np.exp(-0.7)) - 1 == pytest.approx(told, abs=0.05)
    assert not read(frame, **remedies(message)[0]).warnings


def test_telemetry_says_what_it_leaves_out(doubted, quietly, remedies):
    text = TELEMETRY + "D,2021-03-05,2021-03-20,shot,150.4\n"
    data, message = doubted(text, step="month")
    assert len(data) == 3 and "of which 1 died" in message and "line 5" in message
    assert len(quietly(text, **remedies(message)[0])) == 4
    long = TELEMETRY.replace("2021-03-31", "2025-03-31")
    assert doubted(long)[0] == quietly(long, **remedies(doubted(long)[1])[0])


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("D,2021-03-05,2021-03-01,dead,", "before it enters"),
        ("D,2021-03-05,,alive,", "'exit' is missing"),
        ("D,2021-03-05,2021-03-09,failed,", "events="),
        ("B,2021-03-05,2021-03-09,alive,", "after its death"),
        ("A,2021-03-05,2021-04-09,alive,", "two rows for one time"),
    ],
)
def test_impossible_telemetry(refusal, row, words):
    message = refusal(TELEMETRY + row)
    assert words in message and "line 5" in message
