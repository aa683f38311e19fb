"""Every column is used, is an ordinary covariate, or is named; and each remedy that a message gives works."""

import io
import json
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxtag.data import Histories, Recoveries, from_arrays
from jaxtag.data.arrays import to_arrays
from jaxtag.errors import JaxtagError, JaxtagWarning
from jaxtag.files import read

CH = ["1000", "1100", "1010", "1110", "1101", "1111", "0100", "0110", "0101", "0111", "0010", "0011"]
COUNTS = [21, 9, 4, 5, 2, 3, 18, 8, 3, 4, 15, 10]
OTHERS = [12, 9, 0, 5, 2, 3, 10, 8, 3, 4, 9, 10]
RECORDS = {"tag": ["K1", "K2", "K1", "K3", "K2", "K1"], "year": [2001, 2001, 2002, 2002, 2003, 2003]}
WIDE = {"y2001": [1, 1, 0, 1], "y2002": [1, 0, 1, 0], "y2003": [1, 1, 0, 0]}


def csv(*parts, **columns):
    return pd.concat([pd.DataFrame(part) for part in (*parts, columns)], axis=1).to_csv(index=False)


@pytest.mark.parametrize("name", ["n", "Count", "N_birds", "Anzahl", "effectif", "freq.all"])
def test_a_count_under_another_name_is_the_frequency(doubted, quietly, remedies, name):
    text = csv({"ch": CH, name: COUNTS})
    data, message = doubted(text)
    confirm, deny = remedies(message)
    assert f"'{name}'" in message and data == quietly(text, **confirm) == Histories(CH, COUNTS)
    assert quietly(text, **deny).freq.sum() == quietly(text, covariates=[name]).freq.sum() == len(CH)


@pytest.mark.parametrize(
    "labels", [("Males", "Females"), ("adults", "juveniles"), ("g1", "g2"), ("n_male", "n_female")]
)
def test_a_count_for_each_group(doubted, quietly, remedies, labels):
    text = csv({"ch": CH, labels[0]: COUNTS, labels[1]: [each or "" for each in OTHERS]})
    data, message = doubted(text)
    assert data == quietly(text, **remedies(message)[0])
    assert data.summary().groups.to_numpy().tolist() == [[labels[0], 102], [labels[1], 75]]


@pytest.mark.parametrize(
    "columns",
    [{"North": COUNTS, "South": OTHERS}, {"tally": COUNTS}, {"": COUNTS}, {"freq": 1, "n": COUNTS}],
    ids=str,
)
def test_other_columns_that_look_like_counts_are_named(doubted, quietly, remedies, columns):
    text = csv({"ch": CH} | columns)
    data, message = doubted(text)
    use, deny = remedies(message)
    assert data.freq.sum() == quietly(text, **deny).freq.sum() == len(CH)
    assert quietly(text, **use).freq.sum() == (177 if "South" in columns else 102)


def test_radio_frequencies_are_not_numbers_of_animals(doubted, quietly, remedies):
    text = csv(ch=CH[:3], frequency=[150.12, 150.34, 151.02])
    assert quietly(text, **remedies(doubted(text)[1])[0]).freq.tolist() == [1, 1, 1]
    assert quietly(csv(RECORDS, freq=[150.1, 150.3, 150.1, 151, 150.3, 150.1])).freq.tolist() == [1, 1, 1]


@given(st.integers(0, 10_000), st.sampled_from([8, 30, 200]), st.sampled_from([4, 12]), st.booleans())
def test_ordinary_covariates_raise_no_alarm(seed, rows, occasions, wide):
    rng = np.random.default_rng(seed)
    seen = rng.random((rows, occasions)) < 0.4
    seen[np.arange(rows), rng.integers(0, occasions, rows)] = True
    histories = pd.DataFrame(seen.astype(int), columns=[f"y{2001 + each}" for each in range(occasions)])
    frame = histories if wide else pd.DataFrame({"ch": histories.astype(str).agg("".join, axis=1)})
    frame = frame.assign(
        male=rng.integers(0, 2, rows),
        adult=rng.integers(0, 2, rows),
        sex=rng.choice(["F", "M"], rows),
        mass=rng.integers(15, 30, rows),
        clutch=rng.integers(0, 6, rows),
        bci=rng.normal(size=rows),
        total=seen.sum(axis=1),
        band=[f"A{each}" for each in range(rows)],
        bred2001=rng.integers(0, 2, rows),
        bred2002=rng.integers(0, 2, rows),
    )
    data = read(frame)
    assert not data.warnings and np.array_equal(data.codes, seen) and data.covariates.shape[1] == 10


@pytest.mark.parametrize("header", ["2004 (partial)", "y2004*", "yr2004", "Y 2004b"])
def test_an_occasion_with_an_odd_header_is_kept(doubted, quietly, remedies, header):
    text = csv(WIDE, {header: [0, 1, 1, 0], "sex": list("FMFM")})
    data, message = doubted(text)
    confirm, deny = remedies(message)
    assert header in message and list(data.ch) == ["1110", "1011", "0101", "1000"]
    assert quietly(text, **confirm) == data
    assert list(quietly(text, **deny).covariates) == [header, "sex"]


@pytest.mark.parametrize("header", ["final", "y2003b", "resight2004", "2OO4", "", "y2007 (new)"])
def test_what_may_be_one_more_occasion_is_named(doubted, quietly, remedies, header):
    text = csv(WIDE, {header: [0, 1, 1, 0]})
    data, message = doubted(text)
    use, deny = remedies(message)
    assert header in message and data.codes.shape[1] == quietly(text, **deny).codes.shape[1] == 3
    assert list(quietly(text, **use).ch) == ["1110", "1011", "0101", "1000"]


def test_odd_headers_inside_the_run_beside_histories_and_in_a_matrix(doubted):
    assert doubted("2001,2002 wet,2003\n1,0,1\n0,1,1\n")[0] == Histories(["101", "011"], begin_time=2001)
    assert "'y2005'" in doubted(csv(ch=CH[:4], y2005=[0, 1, 0, 1]))[1]
    data, _ = doubted("year,released,1960,1961,1962*\n1960,90,7,4,1\n1961,80,,7,3\n")
    assert data == Recoveries([[7, 4, 1], [0, 7, 3]], [90, 80], begin_time=1960)


def test_numbered_columns_do_not_turn_records_into_a_wide_table(doubted, quietly, remedies):
    expected = ["111", "101", "010"]
    text = csv(RECORDS, obs1=[1, 1, 0, 1, 0, 1], obs2=[0, 1, 1, 0, 1, 1], obs3=[1, 0, 1, 0, 0, 1])
    data, message = doubted(text)
    records, wide = remedies(message)
    assert list(data.ch) == list(quietly(text, **records).ch) == expected
    assert doubted(text, **wide)[0].ch[0] == "101"
    assert list(quietly(csv(RECORDS, note1="", note2=["*", *[""] * 5], note4="a b")).ch) == expected
    assert list(quietly(csv(RECORDS, wing1=[61, 62, 63, 64, 65, 66], wing2=60, wing3=61)).ch) == expected


def test_a_year_or_a_release_beside_a_wide_table_is_a_covariate(quietly):
    for column in ({"year": [2001, 2001, 2002, 2001]}, {"released": [2001, 2001, 2002, 2001]}, {"released": "dam"}):
        data = quietly(csv({"id": list("abcd"), "status": "adult"} | column, WIDE))
        assert list(data.ch) == ["111", "101", "010", "100"]


JUNK = {
    "mass": ["12", "13", "l4", "15", "16", "17"],
    "size": ["1,048"] * 6,
    "morph": ["red", "red", "Red", "red", "red", "red"],
    "ratio": ["a", "b", "#DIV/0!", "a", "b", "a"],
    "time": ["08:00"] * 6,
    "Cohort": ["a"] * 6,
    "#": list("abcdef"),
    "type": ["mist net", "trap"] * 3,
    "mark": ["red/blue", "green"] * 3,
    "history": ["bred here before"] * 6,
    "comments": ["seen", "", "", "", "", ""],
}


@pytest.mark.parametrize("name", JUNK)
@pytest.mark.parametrize("table", [RECORDS, {"ch": ["111", "101", "010"] * 2}], ids=["records", "histories"])
def test_an_unused_column_causes_no_refusal(quietly, table, name):
    assert list(quietly(csv(table, {name: JUNK[name]})).ch) == list(quietly(csv(table)).ch)


@pytest.mark.parametrize(
    ("text", "name", "words"),
    [
        ("ch,sex\n11,F\n10,F\n01,f\n", "sex", ["'f' beside 'F'", "line 4"]),
        ("ch,mass\n11,12\n10,13\n01,l4\n", "mass", ["'mass' holds numbers", "line 4: l4"]),
        ("ch,mass\n11,12\n10,#DIV/0!\n", "mass", ["'mass' holds numbers", "line 3"]),
        ("ch,site\n11,a\n10,#REF!\n", "site", ["error", "line 3"]),
        ('ch,mass\n11,"1,048"\n', "mass", ["decimal", "line 2"]),
        ("ch;mass\n11;1.048\n", "mass", ["decimal", "line 2"]),
        ('ch,mass\n11,1.048\n11,"1,049"\n', "mass", ["decimal", "line 3"]),
        ("ch,x,x\n11,1,2\n", "x", ["two columns"]),
    ],
)
def test_a_faulty_column_is_set_aside_until_it_is_asked_for(quietly, refusal, text, name, words):
    data, message = quietly(text), refusal(text, covariates=[name])
    assert all(each in message for each in words), message
    assert name not in data.covariates and data.remarks.unusable == {name: message}
    assert f"Left out the column '{name}'" in str(data.summary())


def test_a_doubled_or_nameless_column_matters_only_if_it_is_needed(quietly, refusal):
    assert "two columns" in refusal("ch,ch\n11,10\n") and "two columns" in refusal("2001,2002,2002\n1,0,0\n")
    data = quietly("ch,,sex\n11,ask Jo,F\n10,,M\n,checked,\n")
    assert data == Histories(["11", "10"], covariates={"sex": ["F", "M"]}) and "column 2" in str(data.summary())


def test_an_age_column_of_classes(quietly, refusal, remedies):
    text = csv(ch=CH[:4], age=["A", "J", "A", "SY"])
    data = quietly(text)
    assert list(data.covariates) == ["age_at_marking"]
    for message in (data.remarks.on_use["age"], refusal(text, initial_age="age")):
        aged = quietly(text, **remedies(message)[0])
        assert aged.initial_age.tolist() == [2, 0, 2, 1] and not aged.remarks.on_use
    assert quietly(text, initial_age={"age": {"A": 3, "J": 0, "SY": 1}}).initial_age.tolist() == [3, 0, 3, 1]
    assert '{"big": ..., "small": ...}' in refusal(csv(ch=CH[:2], age=["small", "big"]), initial_age="age")


def test_counts_of_sightings(doubted, quietly, refusal, remedies):
    text = "2011,2012,2013\n0,0,3\n12,0,1\n0,10,0\n4,7,0\n"
    data, message = doubted(text)
    counts, strata = remedies(message)
    assert data == quietly(text, **counts) and list(data.ch) == ["001", "101", "010", "110"]
    assert quietly(text, **strata).ch[1] == "12,0,1"
    small = quietly("t1,t2,t3\n0,2,3\n1,0,1\n")
    assert small.remarks.maybe_counts and list(small.ch) == ["023", "101"]
    assert "do not hold encounters" in refusal("id,mass1,mass2\na,12,14\nb,15,13\n")


def test_covariates_numbered_by_visit(quietly, refusal):
    text = csv(ch=CH[:2], mass1=[1.5, 2], mass2=[3, 4.5], mass3=[5, 6.5])
    data = quietly(text, intervals=[2, 0.5, 1], by_visit=["mass"])
    assert data.covariates.to_dict("list") == {"mass1": [1.5, 2], "mass3": [3, 4.5], "mass3.5": [5, 6.5]}
    assert "Did you mean 'mass'" in refusal(text, by_visit=["mas"])


@pytest.mark.parametrize(
    "name", ["unbanded", "No Tag", "?", "-", "unknown", "UNMARKED 2", "9.85121e+14", "9,85E+14", "#REF!"]
)
def test_names_that_would_join_animals_are_refused(refusal, name):
    message = refusal(csv({"tag": [*RECORDS["tag"], name], "year": [*RECORDS["year"], 2002]}))
    assert f"line 8: {name}" in message


def test_tags_in_a_column_of_decimal_numbers():
    years = {"year": [2001, 2002]}
    for tags in (np.array([9.85121012345678e16] * 2), np.array([985121012] * 2, dtype=np.float32)):
        with pytest.raises(JaxtagError, match="rounded"):
            read(pd.DataFrame({"tag": tags} | years))
    with pytest.warns(JaxtagWarning, match="end in zeros"):
        read(pd.DataFrame({"tag": [9.85121e14, 9.85122e14]} | years))
    for tags in ([985121012345678.0, 985121012345679.0], ["1e+05", "100001"]):
        assert len(read(pd.DataFrame({"tag": tags} | years))) == 2


def test_a_name_unlike_the_others_is_doubted(doubted):
    tags = [*(f"K{each}" for each in range(10)), "sans bague", "sans bague"]
    assert "'sans bague'" in doubted(csv(tag=tags, year=[2001, 2002] * 6))[1]


def test_an_animal_with_two_rows(doubted, quietly, remedies):
    text = csv({"id": ["K7", "K8", "k7", "K9"]}, WIDE)
    _, message = doubted(text)
    assert "'K7' has two rows (line 2 and line 4)" in message
    assert len(quietly(text, **remedies(message)[0])) == 4
    assert len(quietly("id,ch,freq\nA,110,-1\nA,011,1\nB,101,1\n")) == 3
    assert len(quietly(csv(ch=CH, tag=["PIT", "Floy"] * 6))) == 12


@pytest.mark.parametrize("odd", ["Female.", "Ｆｅｍａｌｅ", "Fe male", "Fémale", "Fеmale"])
def test_levels_that_are_probably_one(doubted, odd):
    assert f"'{odd}' (line 5) beside 'Female'" in doubted(csv(ch=CH[:4], sex=["Female", "Male", "Female", odd]))[1]


def test_levels_that_differ_on_purpose(quietly):
    quietly(csv(ch=CH[:8], kind=["A+", "A-", "A", "<5", ">5", "1-5", "15", "F?"]))


@pytest.mark.parametrize(
    ("encoding", "levels"),
    [
        ("cp1251", ["самец", "самка"]),
        ("cp1251", ["м", "ж"]),
        ("cp932", ["雄", "雌"]),
        ("cp932", ["オス", "メス"]),
        ("gbk", ["雄性", "雌性"]),
        ("cp949", ["수컷", "암컷"]),
        ("big5", ["雄性", "雌性"]),
        ("cp1250", ["Łódź", "Białystok"]),
    ],
)
def test_another_code_page_is_named(doubted, quietly, remedies, encoding, levels):
    content = csv(ch=CH[:2], sex=levels).encode(encoding)
    assert {"encoding": encoding} in remedies(doubted(content)[1])
    assert quietly(content, encoding=encoding).covariates.sex.tolist() == levels


def test_western_labels_are_no_other_code_page(quietly):
    levels = [
        "Été",
        "Müritz",
        "Ærø",
        "São João",
        "O’Brien",
        "“big”",
        "5°C",
        "Größe",
        "Þórshöfn",
        "Å",
        "Šumava",
        "a – b",
    ]
    assert quietly(csv(ch=CH, site=levels).encode("cp1252")).covariates.site.tolist() == levels


def workbook(rows, old=b"", new=b""):
    book, content, changed = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(content)
    with zipfile.ZipFile(content) as source, zipfile.ZipFile(changed, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new) if old else source.read(name))
    return changed.getvalue()


def test_workbook_cells_without_a_value(quietly, refusal):
    header = ["y2001", "y2002", "x"]
    message = refusal(workbook([header, [1, 1, 2], ["=1", 1, 3]]), "a.xlsx")
    assert "formula with no stored value" in message and "row 3" in message
    for error in ("#N/A", "#REF!"):
        assert "row 2" in refusal(workbook([header, [error, 1, 2], [1, None, 3]]), "a.xlsx")
    assert "formula" in quietly(workbook([header, [1, 1, "=A2"]]), "a.xlsx").remarks.unusable["x"]
    for stored, expected in [(b"><f>7</f><v>1</v>", "11"), (b' t="str"><f>7</f><v></v>', "01")]:
        content = workbook([header, ["=7", 1, 2]], b"><f>7</f><v />", stored)
        assert list(quietly(content, "a.xlsx").ch) == [expected]


def test_what_the_reader_found_is_saved_with_the_data(doubted):
    data, _ = doubted(csv(ch=CH, n=COUNTS, age="J", mass=[1] * 11 + ["x"]))
    meta, arrays = to_arrays(data)
    assert from_arrays(json.loads(json.dumps(meta)), arrays).remarks == data.remarks
    assert data.summary().to_dict()["warnings"] == list(data.warnings)
    with pytest.raises(JaxtagError, match="damaged"):
        from_arrays(meta | {"remarks": {"warnings": [1]}}, arrays)


def test_small_tables_of_counts_and_signed_groups(doubted):
    assert "'Males'" in doubted("ch,Males\n1000,3\n1100,9\n1010,4\n")[1]
    assert "'Good' and 'Poor'" in doubted("ch,Good,Poor\n1000,21,3\n1100,9,4\n1010,4,0\n0100,12,5\n")[1]
    assert "'A' and 'B'" in doubted("ch,A,B\n1000,1,0\n1100,0,1\n1000,1,0\n1010,0,-1\n")[1]


@pytest.mark.parametrize(
    "columns",
    [{"fish": "trout"}, {"event": ""}, {"date": "n/a"}, {"start": "08:00", "end": "10:00", "status": "new"}],
    ids=str,
)
def test_headers_with_a_role_over_cells_without_one(quietly, columns):
    assert list(quietly(csv(RECORDS | columns)).ch) == ["111", "101", "010"]


def test_an_unknown_word_that_may_be_a_death_is_named(doubted):
    assert '"tot": "..."' in doubted(csv(RECORDS, status=["lebend"] * 4 + ["tot"] * 2))[1]


@pytest.mark.parametrize("text", ["x,,X\n,x,\n", "Y,N,y\nn,Y,N\n", "✓,,✓\n,✓,\n"])
def test_ticks_for_encounters(quietly, text):
    assert list(quietly(f"2001,2002,2003\n{text}").ch) == ["101", "010"]


def test_the_call_that_read_the_data_is_kept(quietly):
    data = quietly(csv(ch=CH, n=COUNTS), columns={"freq": "n"}, intervals=np.array([1, 2, 1]))
    assert data.remarks.call == {"source": "data.csv", "columns": {"freq": "n"}, "intervals": [1, 2, 1]}


@pytest.mark.parametrize("names", [("Colony A", "Colony B"), ("Site1", "Site2"), ("2019 cohort", "2020 cohort")])
def test_counts_are_named_even_under_the_name_of_a_measurement(doubted, load, remedies, names):
    text = f"ch,{','.join(names)}\n1000,21,17\n0100,14,12\n1100,5,4\n1010,2,0\n1110,1,3\n0110,3,2\n0111,1,1\n"
    assert load(text, **remedies(doubted(text)[1])[0]).freq.sum() == 86


def test_a_column_called_ch_beside_the_occasions(quietly):
    assert list(quietly("ch,2001,2002,2003\nA,1,0,1\nB,0,1,0\n").ch) == ["101", "010"]


def test_a_refusal_names_the_column_that_may_have_caused_it(refusal, load, remedies):
    text = "pilot,2002,2003,2004\n1,0,0,0\n1,1,0,1\n0,1,1,0\n0,0,1,0\n"
    assert list(load(text, **remedies(refusal(text))[0]).ch) == ["1000", "1101", "0110", "0010"]


def test_zero_in_place_of_a_name(doubted):
    text = "band,year\nA7,2001\nA7,2002\nA7,2003\nB2,2002\n0,2001\n0,2003\n"
    assert "'0' in 'band'" in doubted(text)[1]


def test_survivors_without_an_exit_are_not_to_be_deleted(refusal):
    message = refusal("id,entry,exit,fate\nA,2020-01-15,2020-09-03,dead\nC,2020-02-01,,alive\n")
    assert "line 3" in message and "still alive" in message and "delete" not in message


def test_both_spellings_of_a_name_are_shown(refusal, doubted):
    tags = ["9851204471", "9851204471", "985 1204471"]
    assert "line 4: 985 1204471 (elsewhere 9851204471)" in refusal(csv(tag=tags, year=[2001, 2002, 2003]))
    assert "'K-1' (line 7) and 'K1'" in doubted(csv(RECORDS | {"tag": [*RECORDS["tag"][:5], "K-1"]}))[1]


@pytest.mark.parametrize("name", ["tag", "band"])
def test_the_groups_of_a_matrix_may_be_kinds_of_tag(quietly, name):
    rows = "1990,reward,90,9,4\n1991,reward,80,,7\n1990,plain,70,3,1\n1991,plain,60,,2\n"
    data = quietly(f"year,{name},released,1990,1991\n{rows}")
    assert data.recovered.tolist() == [[[9, 4], [0, 7]], [[3, 1], [0, 2]]]
