import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxtag.data import Histories, Recoveries
from jaxtag.errors import JaxtagError, JaxtagWarning
from jaxtag.files import read

SEXES = {"sex": ["Male", "Female"]}


def test_comments_groups_covariates_and_signed_frequencies(load):
    text = "/* two; groups\n 111 9 9 9; */ 110 /* id 7; */ 2 0 1.5; 011 0.5\n -1 -2e1 ; // done\n101 0 0 3;;"
    data = load(text, "a.inp", groups=SEXES, covariates=["mass"])
    assert data.to_frame().to_numpy().tolist() == [
        ["110", 2, "Male", 1.5],
        ["011", 0.5, "Male", -20],
        ["011", -1, "Female", -20],
    ]
    assert list(data.covariates.sex.cat.categories) == ["Male", "Female"]


def test_several_factors(load):
    data = load("11 1 2 3 4;", "a.inp", groups={"sex": ["M", "M", "F", "F"], "site": [1, 2, 1, 2]})
    assert data.covariates.to_numpy().tolist() == [["M", "1"], ["M", "2"], ["F", "1"], ["F", "2"]]


def test_statements_name_the_columns(load):
    text = (
        "proc title Two groups;\nproc chmatrix occasions=3 groups=2 icovar=1;\nGLABEL(2) = Old birds;\n"
        "group label (1)='Young';\ntime interval 1 0.5;\nicovariates mass;\n110 1 2 9;\nproc stop;"
    )
    data = load(text, "a.inp")
    assert data.to_frame().to_numpy().tolist() == [["110", 1, "Young", 9], ["110", 2, "Old birds", 9]]
    assert data.intervals.tolist() == [1, 0.5]
    assert load(text, "a.inp", groups=SEXES).covariates.sex.tolist() == ["Male", "Female"]


@pytest.mark.parametrize(
    "head", ["glabel(1)=Females; glabel(2)=Males;", '/* jaxtag {"groups": {"sex": ["Female", "Male"]}} */']
)
def test_groups_in_another_order_than_the_files_own_give_a_warning(load, head):
    with pytest.warns(JaxtagWarning, match="swaps them"):
        load(f"{head}\n110 2 1;", "a.inp", groups=SEXES)
    with warnings.catch_warnings(action="error"):
        assert load(f"{head}\n110 2 1;", "a.inp", groups={"sex": ["F", "M"]}).covariates.sex.tolist() == ["F", "M"]


def test_marks_format_is_known_under_any_name(load):
    assert load("/* x */\n110 2;\n011 1;\n", "a.txt") == Histories(["110", "011"], [2, 1])


def test_recovery_matrices_square_or_not(load):
    text = (
        "recovery matrix group=2;\n1 2 3;\n0 4 5;\n30 40;\nRecovery Matrix Group = 1;\n6 7 8;\n09 10;\n11;\n50 60 70;"
    )
    data = load(text, "a.inp", groups=SEXES, begin_time=1990)
    assert isinstance(data, Recoveries)
    assert data.recovered.tolist() == [[[6, 7, 8], [0, 9, 10], [0, 0, 11]], [[1, 2, 3], [0, 4, 5], [0, 0, 0]]]
    assert data.released.tolist() == [[50, 60, 70], [30, 40, 0]]
    assert data.groups.sex.tolist() == ["Male", "Female"]
    assert load(text, "a.inp").groups.group.tolist() == ["1", "2"]


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("11 1 0;", {}, ["ambiguous", "--groups", "--covariates"]),
        ("11 1 2.5 3;", {"covariates": ["mass"]}, ["3 numbers", "account for 2"]),
        ("11 1;", {"groups": SEXES}, ["account for 2"]),
        ("11 1 0;", {"groups": {"a": ["x", "y"], "b": ["z"]}}, ["equal length"]),
        ("11 1 2;\n/*\n*/\n10 1;\n", {"covariates": ["mass"]}, ["missing", "line 4: 10 1"]),
        ("11 1 2;\n10 1 .;\n", {"covariates": ["mass"]}, ["'mass' is missing", "line 2"]),
        ("11 1 2;\n10 1 nan;\n", {"covariates": ["mass"]}, ["'mass' is missing", "line 2"]),
        ("11 1;\n10 1\n01 1;\n", {}, ["semicolon", "line 2"]),
        ("11 1;\n10 1", {}, ["no semicolon", "line 2"]),
        ("11;\n10;", {}, ["no frequency"]),
        ("11 1;\n10 l;", {}, ["not a number", "line 2: l"]),
        ("11 1;\n10 inf;", {}, ["not a number", "line 2"]),
        ("11 1;\n10 1_0;", {}, ["not a number", "line 2"]),
        ("11 1;\r\n/* open\r\n10 1;", {}, ["line 2", "never closes"]),
        ("11 1; */", {}, ["not open"]),
        ("/* nothing */", {}, ["no histories"]),
        ("11 1;\n\n00 1;", {}, ["no release", "line 3: 00"]),
        ("glabel(2)=a;\n11 1 1;", {}, ["1 to 2"]),
        ("glabel(1)=a\n11 1;\n10 1;", {}, ["line 1", "semicolon"]),
        ("recovery matrix group=1;\n1 2;\n9;\n5 5;", {}, ["more recoveries than releases", "line 3"]),
        ("recovery matrix group=1;\n1 2 3;\n1;\n9 9;", {}, ["does not fit", "line 3"]),
        ("recovery matrix group=1;\n1 2;\n1;\n9;", {}, ["one number released", "line 4"]),
        ("recovery matrix group=1;\n1 x;\n9;", {}, ["not a number", "line 2"]),
        ("recovery matrix group=2;\n1 2;\n9;", {}, ["misnumbered"]),
        ("recovery matrix group=1;\n1 2;\n9;", {"groups": SEXES}, ["2 groups", "1 recovery"]),
    ],
)
def test_faults_are_named(refusal, text, options, words):
    message = refusal(text, "a.inp", **options)
    assert all(each in message for each in words), message


def test_a_comment_that_may_have_swallowed_a_record_gives_a_warning(load):
    with pytest.warns(JaxtagWarning, match="line 1"):
        assert len(load("/* 1 11 1;\n/* 2 */ 10 1;", "a.inp")) == 1


PIECES = [
    "101",
    "110",
    "0",
    "1",
    "2",
    "-1",
    "0.5",
    "1e999",
    "nan",
    "1,5",
    "A0B",
    "++,0,+-",
    ".",
    ";",
    ";",
    ";",
    " ",
    " ",
    "\n",
    "\r",
    "/*",
    "*/",
    "//",
    "=",
    "(",
    "é",
    "−",
    "\x1a",
    "\x00",
    "²",
    "٣",
    "'",
    "recovery matrix",
    "known fate",
    "nest survival",
    "proc estimate;",
    "group=1",
    "group=2",
    "glabel(1)=",
    "glabel(99999)=",
    "time interval ",
    "proc chmatrix groups=2",
    "icovariates ",
    "/* jaxtag {",
    "} */",
    '"groups": 3',
    '"groups": {"a": []}',
    '"intervals": {}',
    '"levels": {"x": []}',
    '"initial_age": [[1]]',
    '"layout": 1',
]
VALID = [
    "known fate group=1;\n10 1;\n9 2;\n",
    "proc chmatrix occasions=9 icovar=1;\nnest survival group=1;\n1 4 6 1 1 0.5;\n2 8 8 0 2 1.5;\n",
    "glabel(1)=a;\nglabel(2)=b;\n1010 1 0;\n0110 -2 1.5;\n",
    "recovery matrix group=1;\n1 2 3;\n4 5;\n30 40;\nrecovery matrix group=2;\n1 2 3;\n30;\n",
    '/* jaxtag {"groups": {"g": ["a"]}, "covariates": ["x"], "levels": {"x": ["u"]}, "initial_age": 1} */ ++,0 1 1;',
]


@st.composite
def damaged(draw):
    text = draw(st.sampled_from(VALID))
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(text)))
        text = text[:start] + draw(st.sampled_from(["", *PIECES])) + text[start + draw(st.integers(0, 4)) :]
    return text.encode()


@settings(max_examples=500)
@given(
    damaged() | st.lists(st.sampled_from(PIECES)).map(lambda pieces: "".join(pieces).encode()) | st.binary(),
    st.sampled_from([{}, {}, {"groups": SEXES}, {"covariates": ["x"]}]),
)
def test_malformed_input_raises_only_our_error(tmp_path_factory, content, options):
    path = tmp_path_factory.getbasetemp() / "fuzz.inp"
    path.write_bytes(content)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", JaxtagWarning)
        try:
            assert read(path, **options).summary().animals > 0
        except JaxtagError as error:
            assert "fuzz.inp" in str(error)


def test_a_data_type_that_jaxtag_lacks_is_named(refusal, doubted, quietly):
    text = "proc chmatrix occasions=3 groups=1 etype={};\n110 4;\n011 2;\n"
    for name in ("Occupancy", "RDOccupEG", "PoissonMR"):
        assert f"data type {name}, and jaxtag has no such model" in refusal(text.format(name), "a.inp")
    assert "ORDMS" in doubted(text.format("ORDMS"), "a.inp")[1]
    for name in ("Live", "CJSMixture"):
        assert len(quietly(text.format(name), "a.inp")) == 2
