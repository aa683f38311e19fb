"""A column that no form has taken must not contradict, in silence, what was read of fate, time or identity."""

import numpy as np
import pandas as pd
import pytest

import jaxtag as jt

RECORDS = {"band": ["K1", "K2", "K1", "K3", "K2", "K1"], "year": [2001, 2001, 2002, 2002, 2003, 2003]}
TELEMETRY = {"entry": 1, "exit": [3, 2, 3], "fate": ["alive", "dead", "alive"]}
NESTS = {"FirstFound": 1, "LastPresent": [3, 2, 3], "LastChecked": 3, "Fate": [0, 1, 0]}
RETURNS = {"release_year": 2001, "recovery_year": ["", 2002, ""]}
HISTORIES = {"ch": ["110", "101", "011"]}


def csv(table, **columns):
    return pd.DataFrame(table | columns).to_csv(index=False)


def nights(name, sessions):
    """Three animals caught on two nights of each session, with nothing but `name` to tell the sessions apart."""
    rows = [(tag, session, night) for session in sessions for tag in "ABC" for night in (1, 2)]
    return pd.DataFrame(rows, columns=["tag", name, "night"]).to_csv(index=False)


CONTRADICTIONS = {
    "dead": csv(RECORDS, event="captured", dead=[0, 0, 0, 0, 0, 1]),
    "alive": csv(RECORDS, alive=list("YYYYYN")),
    "condition": csv(RECORDS, event="captured", condition=[*["good"] * 5, "dead in trap"]),
    "date_of_death": csv(RECORDS, date_of_death=["", "2003-11-02", "", "", "2003-11-02", ""]),
    "cause": csv(TELEMETRY, cause=["", "shot", "predation"]),
    "survived": csv(TELEMETRY, survived=["yes", "yes", ""]),
    "outcome": csv(NESTS, outcome=["fledged", "failed", "abandoned"]),
    "disposition": csv(RETURNS, disposition=["", "released", ""]),
    "harvested": csv(RETURNS, harvested=[0, 1, 1]),
    "removed": csv(HISTORIES, removed=[0, 1, 0]),
    "fate": "y2001,y2002,fate\n1,1,died\n1,0,released\n",
    "season": csv(RECORDS, season=["spring", "fall"] * 3),
    "month": csv(RECORDS, month=[5, 6] * 3, night=[1, 2, 2, 1, 3, 1]),
    "primary": csv(RECORDS, primary=[1, 2, 1, 2, 1, 2]),
    "survey": nights("survey", [1, 2, 3]),
    "Fang": nights("Fang", ["Mai", "Juni", "Juli"]),
    "old_band": csv(RECORDS, old_band=["", "", "", "K2", "", ""]),
    "pit": csv({"band": list("ABCDEF"), "year": RECORDS["year"]}, pit=["p1", "p2", "p3", "p4", "p1", ""]),
}


@pytest.mark.parametrize("name", CONTRADICTIONS)
def test_a_contradiction_is_named_until_it_is_settled(doubted, quietly, remedies, name):
    data, message = doubted(CONTRADICTIONS[name])
    assert f"'{name}'" in message
    assert list(quietly(CONTRADICTIONS[name], **remedies(message)[-1]).ch) == list(data.ch)


@pytest.mark.parametrize(
    "text",
    [
        csv(RECORDS, event=[*["captured"] * 5, "dead"], dead=[1, 0, 1, 0, 0, 1]),
        csv(RECORDS, nest_fate=["fledged", "depredated"] * 3),
        csv(RECORDS, period=["before"] * 4 + ["after"] * 2),
        csv(RECORDS, month=[5, 6] * 3),
        csv(RECORDS, visit=[1, 2, 2, 1, 3, 1]),
        csv(RECORDS, mate_band=["K2", "K1", "K3", "K1", "K1", "K2"]),
        csv(RECORDS, pit=["p1", "p2", "p1", "", "p2", "p1"]),
        csv(TELEMETRY, cause=["", "predation", ""], collar_status=["dead", "", ""]),
        csv(HISTORIES, treatment=["hunted", "removal", "control"]),
        csv(HISTORIES, freq=[1, -1, 1], removed=[0, 1, 0]),
        "ch,dead\n1001,1\n1010,0\n",
        "tag,night,trap\nA,1,4\nA,2,7\nB,1,2\nB,2,4\n",
    ],
)
def test_columns_that_agree_raise_no_alarm(quietly, text):
    assert len(quietly(text)) > 1


def test_the_number_of_a_survey_beside_its_days(load, quietly, remedies):
    dates = ["2022-05-14", "2022-05-15", "2022-05-17", "2022-05-18"]
    text = csv({"tag": list("ABAB"), "date": dates, "Survey": [1, 1, 2, 2]})
    with pytest.warns(jt.JaxtagWarning):
        message = load(text).warnings[-1]
    assert list(quietly(text, **remedies(message)[0]).ch) == ["11", "11"]


@pytest.mark.parametrize("time", [{"session": [1, 2, 3], "night": 1}, {"session": [1, 2, 3]}, {"visit": [1, 2, 3]}])
def test_dates_under_any_header_check_the_intervals(load, remedies, time):
    text = csv({"tag": "A"} | time, survey_date=["2016-06-14", "2017-06-14", "2020-06-14"])
    with pytest.warns(jt.JaxtagWarning):
        message = load(text).warnings[-1]
    assert remedies(message)[0]["intervals"] == pytest.approx([1, 3], abs=0.01)


@pytest.mark.parametrize("time", [{"Jahr": [2016, 2017, 2020]}, {"year": 2019, "month": [1, 2, 5]}])
def test_years_and_months_check_the_intervals(doubted, remedies, time):
    first, second = remedies(doubted(csv({"tag": "A", "session": [1, 2, 3], "night": 2} | time))[1])[0]["intervals"]
    assert second / first == pytest.approx(3, abs=0.15)


def test_a_date_of_death_may_be_a_recovery(doubted, quietly, remedies):
    text = "tag,date,death_date\nA,2001-03-13,2002-05-01\nB,2002-03-13,\n"
    assert list(quietly(text, **remedies(doubted(text)[1])[0]).ch) == ["1001", "0010"]


def test_the_year_of_marking_is_not_that_of_each_record(quietly):
    for header, times in [("encounter_year", [2001, 2002]), ("date", ["2001-06-01", "2002-06-01"])]:
        assert list(quietly(csv({"band": "A", "banding_year": 2001, header: times})).ch) == ["11"]


def test_a_column_that_changes_between_captures_makes_no_populations(quietly, tmp_path):
    animal, night = np.nonzero(np.random.default_rng(1).random((60, 4)) < 0.4)
    records = {"animal": [f"M{each}" for each in animal], "night": night + 1, "sex": np.where(animal % 2, "F", "M")}
    data = quietly(csv(records, weather=np.array(["dry", "rain", "dry", "wind"])[night]))
    data.write(tmp_path / "copy.csv")
    expected = jt.Closed(quietly(csv(records)), f0="sex").fit().n2ll
    for each in (data, jt.read(tmp_path / "copy.csv")):
        assert jt.Closed(each, f0="sex").fit().n2ll == pytest.approx(expected, abs=1e-6)


def test_sites_between_which_few_animals_move_stay_populations(quietly):
    animal, night = np.nonzero(np.random.default_rng(1).random((60, 4)) < 0.4)
    site = np.where(animal % 2, "east", "west")
    site[np.flatnonzero(np.diff(animal) == 0)[0] + 1] = "north"
    with pytest.warns(jt.JaxtagWarning, match="differ in 'site'"):
        jt.Closed(quietly(csv({"animal": animal + 1, "night": night + 1, "site": site})), f0="site").fit()


def test_what_only_a_recovery_says_is_set_aside_with_a_note(quietly):
    events = [*["captured"] * 5, "dead"]
    data = quietly(csv(RECORDS, event=events, stratum=list("AAABBB"), fleet=[*[""] * 5, "trawl"]))
    assert "fleet" not in data.covariates and "reported" in data.remarks.unusable["fleet"]
    assert any("'fleet'" in each for each in data.notes) and any("stratum" in each for each in data.notes)


def test_a_file_of_only_the_recovered_asks_for_the_others(refusal, doubted):
    rows = [f"B{each},2001,banded\nB{each},{2001 + each % 3},shot\n" for each in range(12)]
    assert "released=" in refusal("band,year,event\n" + "".join(rows))
    assert "released=" in refusal("band,year,event\nB1,2002,shot\nB2,2003,shot\n")
    assert "released=" in refusal(csv({"band": range(1, 13), "banding_year": 2001, "year": [2001, 2002] * 6}))
    assert "released=" in doubted("ch,freq\n1100,9\n1001,4\n0011,7\n", layout="LDLD")[1]


@pytest.mark.parametrize(
    "text",
    [
        "V1,V2,V3\n" + "1,3,3\n3,2,1\n2,3,2\n" * 4,
        "V1,V2,V3\n" + "1,3,3\nNA,2,1\n2,3,2\n" * 4,
        "ch,freq\n133,9\n321,4\n",
    ],
)
def test_the_code_for_not_seen_in_bugs_is_doubted(doubted, text):
    assert "3 means not seen" in doubted(text)[1]
