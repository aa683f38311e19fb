"""Logs of collar checks and of visits to nests, and the columns that give a fate."""

import numpy as np
import pandas as pd
import pytest

import jaxtag as jt

COLLARS = """id,date,status,sex
A,2021-01-01,alive,F
A,2021-02-01,alive,F
A,2021-03-01,alive,F
A,2021-04-01,alive,F
B,2021-01-01,collared,M
B,2021-02-01,alive,
B,2021-03-01,dead,
B,2021-04-01,dead,
C,2021-02-01,alive,F
C,2021-03-01,alive,F
C,2021-04-01,not heard,F
"""
MONTHS = ["101010", "101100", "001000"]


def test_a_log_of_checks_gives_known_fates(quietly):
    data = quietly(COLLARS, step="month")
    assert list(data.ch) == MONTHS and data.covariates.to_dict("list") == {"id": list("ABC"), "sex": list("FMF")}
    header, *rows = COLLARS.splitlines()
    assert quietly("\n".join([header, *rows[::-1]]), step="month") == data
    assert list(quietly(COLLARS.replace("-01,", "-15,"), step="month").ch) == MONTHS
    assert quietly(COLLARS.replace("date", "check_date"), step="month") == data
    assert quietly(COLLARS.replace("status", "signal"), step="month", columns={"event": "signal"}) == data


def test_checks_on_numbered_days(quietly):
    text = "id,day,dead\nA,1,0\nA,8,0\nA,15,0\nB,1,no\nB,8,no\nB,15,yes\n"
    assert list(quietly(text, step=7).ch) == ["1010", "1011"]


def test_an_animal_is_not_at_risk_between_two_collars(quietly):
    text = COLLARS + "D,2021-01-01,alive,F\nD,2021-02-01,dropped,F\nD,2021-03-01,collared,F\nD,2021-04-01,alive,F\n"
    assert list(quietly(text, step="month").ch) == [*MONTHS, "100000", "000010"]
    data = quietly(COLLARS + "A,2021-04-01,dropped,F\nA,2021-06-10,shot,F\n", step="month")
    assert list(data.ch) == MONTHS and any("do not count" in each for each in data.notes)


def test_a_log_without_a_step_is_not_taken_for_known_fates_in_silence(quietly, refusal, remedies):
    assert remedies(refusal(COLLARS.replace("not heard", "lost")))[-1] == {"step": "month"}
    text = "id,date,status\nA,2021-01-01,alive\nA,2021-03-01,alive\nB,2021-01-01,alive\nB,2021-02-09,dead\n"
    with pytest.warns(jt.JaxtagWarning, match='step="month"'):
        jt.KnownFate(quietly(text)).fit()
    fit = jt.KnownFate(quietly(text, step="month")).fit()
    assert fit.n2ll == pytest.approx(-2 * (3 * np.log(3 / 4) + np.log(1 / 4)), abs=1e-4) and not fit.warnings


def test_deaths_between_rare_checks_are_doubted(doubted):
    assert "too low" in doubted(COLLARS, step="day")[1]


def test_faulty_logs(refusal, doubted, quietly, remedies):
    assert "after its death.\n  line 13" in refusal(COLLARS + "B,2021-05-01,alive,M", step="month")
    assert "line 13: E" in doubted(COLLARS + "E,2021-02-01,dead,M", step="month")[1]
    coded = "id,date,status\nA,2021-01-01,1\nA,2021-02-01,0\nB,2021-01-01,1\nB,2021-02-01,1\n"
    assert list(quietly(coded, step="month", **remedies(refusal(coded, step="month"))[0]).ch) == ["11", "10"]


def test_captures_are_not_taken_for_checks(refusal):
    assert "periods" in refusal("id,date,event\nA,2021-01-01,banded\nA,2021-03-01,shot\n", step="month")


VISITS = """nest,date,status,habitat
N1,2022-05-02,incubating,marsh
N1,2022-05-03,active,marsh
N1,2022-05-05,depredated,marsh
N1,2022-05-09,depredated,marsh
N2,2022-05-01,active,meadow
N2,2022-05-03,hatched,meadow
N2,2022-05-06,fledged,meadow
N3,2022-05-02,active,meadow
N3,2022-05-04,active,meadow
N3,2022-05-08,unknown,meadow
"""
DAYS = [[2, 3, 5, 1], [1, 6, 6, 0], [2, 4, 4, 0]]


@pytest.mark.parametrize(
    "text",
    [VISITS, VISITS.replace("nest,", "ID,"), VISITS.replace("2022-05-0", "").replace("nest,date", "Nest ID,day")],
    ids=["dates", "id", "days"],
)
def test_a_log_of_visits_gives_nests(quietly, text):
    data = quietly(text)
    assert np.column_stack(data.visits).tolist() == DAYS
    assert data.covariates.habitat.tolist() == ["marsh", "meadow", "meadow"]


@pytest.mark.parametrize("row", ["N1,2022-05-20,active,marsh", "N2,2022-05-20,failed,meadow"])
def test_a_nest_has_one_end(refusal, row):
    assert "line 12" in refusal(VISITS + row)


def test_the_final_fate_in_every_row_does_not_hide_the_visits(quietly):
    text = "nest,visit,visit_date,status,fate\nA,1,2020-05-01,active,failed\nA,2,2020-05-05,failed,failed\n"
    assert np.column_stack(quietly(text).visits).tolist() == [[1, 1, 5, 1]]


def test_the_nest_of_a_ringed_chick_is_a_covariate(quietly):
    assert list(quietly("ring,nest,date,status\nA,N1,2021-06-01,new\nA,N2,2022-06-01,recap\n").ch) == ["11"]


def test_a_nest_that_succeeded_needs_no_last_check(quietly, refusal):
    text = "FirstFound,LastPresent,LastChecked,Fate\n2,3,5,1\n1,6,,0\n2,4,NA,0\n"
    assert np.column_stack(quietly(text).visits).tolist() == DAYS
    assert "line 5" in refusal(text + "2,4,,1")


def test_the_age_of_a_nest_on_each_day(quietly):
    nests = pd.DataFrame(
        [*DAYS, [1, 2, 4, 1], [3, 6, 6, 0]], columns=["FirstFound", "LastPresent", "LastChecked", "Fate"]
    )
    ages = np.array([3, 1, 6, 2, -1])
    daily = nests.assign(**{f"NestAge{day}": ages + day - 1 for day in range(1, 6)})
    fits = [jt.NestSurvival(jt.read(each), S="NestAge").fit() for each in (daily, nests.assign(AgeDay1=ages))]
    assert fits[0].n2ll == pytest.approx(fits[1].n2ll, abs=1e-6)


def followed(**columns):
    return pd.DataFrame({"entry": 1, "exit": [3, 2, 3]} | columns).to_csv(index=False)


WEEKS = ["1010", "1100", "1010"]


@pytest.mark.parametrize(
    "columns",
    [
        {"status": ["active", "active", "dispersed"], "dead": [0, 1, 0]},
        {"status": ["resident", "resident", "migrant"], "died": ["no", "yes", "no"]},
        {"status": ["alive", "dead", "alive"], "mortality": ["", "wolf", ""]},
        {"alive": [1, 0, 1]},
        {"censored": [1, 0, 1]},
    ],
    ids=str,
)
def test_the_column_that_tells_of_deaths_gives_the_fates(quietly, columns):
    assert list(quietly(followed(**columns)).ch) == WEEKS


def test_the_reading_of_a_status_of_0_and_1_is_stated(doubted, quietly, remedies):
    data, message = doubted(text := followed(status=[0, 1, 0]))
    confirm, swap = remedies(message)
    assert list(data.ch) == list(quietly(text, **confirm).ch) == WEEKS
    assert list(quietly(text, **swap).ch) == list(quietly(text, events={"1": "alive"}).ch) == ["1011", "1000", "1011"]
