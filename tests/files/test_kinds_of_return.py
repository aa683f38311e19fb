"""The options `kind` and `stratum`."""

import pandas as pd
import pytest

import jaxtag as jt

TOTALS = pd.DataFrame({"region": ["North Sea", "2", "2"], "year": [2020, 2020, 2021], "released": [10, 20, 30]})
RETURNS = pd.DataFrame(
    {
        "release_region": ["North Sea", "North Sea", "2", "2"],
        "release_year": [2020, 2020, 2020, 2021],
        "recovery_year": [2020, 2021, 2021, 2021],
        "recovery_region": ["North Sea", "2", "2", "2"],
        "fleet": ["recreational", "net", "net", "recreational"],
    }
)
EXPECTED = {
    "NorthSea,NorthSearecreational,0,0": 1,
    "NorthSea,0,0,region2net": 1,
    "NorthSea,0,0,0": 8,
    "region2,0,0,region2net": 1,
    "region2,0,0,0": 19,
    "0,0,region2,region2recreational": 1,
    "0,0,region2,0": 29,
}


def read(returns=RETURNS, **options):
    return jt.read(returns, **{"released": TOTALS, "kind": "fleet", "stratum": "region"} | options)


def counts(data):
    return dict(zip(data.ch, data.freq, strict=True))


def test_returns_have_their_stratum_and_kind():
    data = read()
    assert counts(data) == EXPECTED
    assert data.recovered.tolist() == [[1, 2], [0, 1]]
    assert data.released.tolist() == [30, 30]
    assert (data.freq @ data.to_array()[:, 1::2]).tolist() == [1, 3]
    assert any("'North Sea' is called NorthSea" in note for note in data.notes)
    with pytest.raises(jt.JaxtagError, match="write stratum"):
        jt.InstantaneousRates(data, F="region")


def test_a_row_for_each_tag_gives_the_same():
    unseen = pd.DataFrame({"release_region": TOTALS["region"], "release_year": TOTALS["year"], "freq": [8, 19, 29]})
    assert read(pd.concat([RETURNS.assign(freq=1), unseen], ignore_index=True), released=None) == read()


@pytest.mark.parametrize("ending", ["csv", "inp", "txt"])
def test_they_are_written_and_read_again(tmp_path, ending):
    read().write(tmp_path / f"data.{ending}")
    assert jt.read(tmp_path / f"data.{ending}") == read()


def test_a_telemetry_table_has_causes():
    table = pd.DataFrame(
        {"entry": [1, 1, 2], "exit": [3, 2, 3], "fate": ["alive", "dead", "dead"], "cause": [None, "wolf", "car"]}
    )
    assert counts(jt.read(table, kind="cause", step="day")) == {"1,0,1,0": 1, "1,wolf,0,0": 1, "0,0,1,car": 1}


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("fleet", None, r"no 'fleet'.\n  row 4"),
        ("fleet", "Net", "both 'Net' and 'net'"),
        ("recovery_region", None, r"no 'recovery_region'.\n  row 4"),
        ("recovery_region", "North Sea", r"move only between years.\n  row 4"),
    ],
)
def test_faulty_rows(column, value, message):
    returns = RETURNS.copy()
    returns.loc[3, column] = value
    with pytest.raises(jt.JaxtagError, match=message):
        read(returns)


def test_columns_that_are_lacking():
    with pytest.raises(jt.JaxtagError, match="'recovery_region'"):
        read(RETURNS.drop(columns="recovery_region"))
    with pytest.raises(jt.JaxtagError, match="kind names 'gear'"):
        read(kind="gear")
    with pytest.raises(jt.JaxtagError, match="not reported dead"):
        jt.read(pd.DataFrame({"ch": ["1010", "1100"], "cause": "shot"}), kind="cause")


def test_a_stratum_without_releases_is_pointed_out():
    with pytest.warns(jt.JaxtagWarning, match="'Baltic', where none was released"):
        read(RETURNS.assign(recovery_region=["North Sea", "Baltic", "2", "2"]))
