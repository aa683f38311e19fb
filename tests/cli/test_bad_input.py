"""Bad input ends with status 2 and one message, before any long work."""

import contextlib
import shlex
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxtag as jt
from jaxtag.cli import files, words
from jaxtag.cli.flags import Modelling
from jaxtag.cli.remedies import for_the_shell
from jaxtag.engine.runtime.compilation import Program


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit cjss birds.inp", "Did you mean 'cjs'?"),
        ("fit birds.inp cjs", "The family comes before the file"),
        ("fit cjs Phi~time", "the data file must follow the family"),
        ("fit cjs absent.inp", "no such file"),
        ("fit cjs .", "cannot read it"),
        ("fit cjs dipper.inp", "Name the frequency columns with --groups sex=Male,Female. Name"),
        ("fit cjs birds.inp Phi~sex + time", "'+' is not a formula"),
        ("fit cjs birds.inp p=1", "--fix p=1"),
        ("fit cjs birds.inp Phi~", "not a formula"),
        ("fit cjs birds.inp phi~time", "Did you mean 'Phi'?"),
        ("fit cjs birds.inp fixed~1", "no parameter 'fixed'"),
        ("fit barker geese.csv data~1", "no parameter 'data'"),
        ("fit cjs birds.inp Phi~tme", "Did you mean 'time'?"),
        ("fit cjs birds.inp Phi~1 Phi~time", "jaxtag select"),
        ("fit cjs birds.inp --fix p", "NAME=VALUE"),
        ("fit cjs birds.inp --fix p=0,5", "needs a number"),
        ("fit cjs birds.inp --fix p=1.5", "from 0 to 1"),
        ("fit cjs birds.inp --fix 'p=0 if'", "condition"),
        ("fit cjs birds.inp --fix p=0.5 --fix p=0.6", "two values"),
        ("fit cjs birds.inp --fix p=0.5 --fix 'p=0 if time == 3'", "both everywhere"),
        ("fit cjs birds.inp --link p=logt", "logit"),
        ("fit cjs birds.inp --fishery pulse", "--fishery does not apply to CJS"),
        ("fit cjs birds.inp --intervals 1,x", "--intervals needs a number"),
        ("fit cjs birds.inp --begin-time nan", "--begin-time"),
        ("fit cjs birds.inp --occasions absent.csv", "no such file"),
        ("fit cjs birds.inp --starts 0", "at least 1"),
        ("fit cjs birds.inp --c-hat 0.8", "use 1"),
        ("fit cjs birds.inp --profile S", "no parameter 'S'"),
        ("fit mark-loss seals.csv", "Give --permanent the column"),
        ("fit cjs birds.inp --output absent/out.csv", "does not exist"),
        ("fit cjs birds.inp --output out.pdf", "must end in"),
        ("fit cjs birds.inp --report out.txt", "must end in"),
        ("fit cjs birds.inp --save .", "folder"),
        ("fit cjs birds.inp --save out.csv", "--output"),
        (f"fit cjs birds.inp --save {'long' * 100}", "Cannot write"),
        ("fit cjs birds.inp -o a.json -o ./a.json", "twice"),
        ("fit barker geese.csv --output geese.csv", "this command reads it"),
        ("select cjs birds.inp Phi~1 Phi~time --criterion bic", "'bic'"),
        ("select cjs birds.inp Phi~1 Phi~time --show 3", "from 1 to 2"),
        ("select cjs birds.inp Phi~1 Phi~time --average S", "no parameter 'S'"),
        ("select cjs birds.inp criterion~aic", "no parameter 'criterion'"),
        ("sample cjs birds.inp --prior 'Beta(2, 2)'", "--prior takes"),
        ("gof cjs", "the data file must follow the family"),
        ("gof cjs birds.inp --residuals student", "pearson"),
        ("gof fit.jaxtag --fix p=1", "does not apply to a saved result"),
        ("simulate cjs -o a.csv", "--releases"),
        ("simulate cjs --releases 50 --value Phi=0.5,p=0.5 -o a.csv", "--n-occasions"),
        ("simulate cjs birds.inp --value Phi=0.5 -o a.csv", "give a value for p"),
        ("simulate cjs birds.inp --releases 5,5 -o a.csv", "--releases does not apply"),
        ("simulate multistate --releases 5,5 --value S=0.5 -o a.csv", "Give --releases a table"),
        ("fit cjs fit.jaxtag", "jaxtag show"),
        ("convert birds.inp birds.inp", "this command reads it"),
        ("show birds.inp", "not a result that jaxtag saved"),
        ("show fit.jaxtag --average Phi", "does not apply to a single model"),
        ("show selection.jaxtag --show 7", "from 1 to 6"),
        ("predict fit.jaxtag Phi sex=Male", "depends on 'time'"),
        ("predict fit.jaxtag Phi tme=2012", "Did you mean 'time'?"),
        ("predict fit.jaxtag Phi --level 95", "level"),
    ],
)
def test_refusal(line, message, jaxtag, monkeypatch):
    monkeypatch.setattr(Program, "__call__", lambda *_: pytest.fail("the work began"))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    run = jaxtag(line)
    assert (run.status, run.out, run.err.count("Error: ")) == (2, "", 1)
    assert message in run.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("line", ["fti", "fit cjs", "fit cjs birds.inp --grups a", "fit cjs birds.inp --starts many"])
def test_bad_usage(line, jaxtag):
    run = jaxtag(line)
    assert (run.status, run.out) == (2, "")
    assert "Usage" in run.err


def test_a_table_beside_the_output_may_not_replace_the_data(jaxtag):
    Path("geese.csv").rename("out-coef.csv")
    assert "this command reads it" in jaxtag("fit barker out-coef.csv -o out.csv").err


def test_a_folder_that_cannot_be_written_is_found_at_once(jaxtag, monkeypatch):
    def denied(**_):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(files.tempfile, "TemporaryFile", denied)
    assert "Cannot write out.xlsx: Permission denied" in jaxtag("fit cjs absent.inp -o out.xlsx").err


@pytest.mark.parametrize(
    ("python", "shell"),
    [
        ("Try more (starts=10), or stop.", "Try more (--starts 10), or stop."),
        ('Use criterion="aic".', "Use --criterion aic."),
        ('with columns={"ch": "My History"}.', 'with --columns "ch=My History".'),
        ('pass columns={"event": None} if', "pass --columns event= if"),
        ('columns={"occasions": ["y1", "y2", ...]}.', "--columns occasions=y1,y2,...."),
        ("as in events={'X': '...', 'Y': '...'}.", "as in --events X=... --events Y=...."),
        ("initial_age={'sex': {'F': 0, 'M': 1}}.", "--initial-age sex:F=0,M=1."),
        ('read them with layout="LLLL" (--layout LLLL).', "read them with --layout LLLL."),
        ("Say day_first=True or day_first=False.", "Say --day-first or --month-first."),
        ("give encoding=. Or check begin_time.", "give --encoding. Or check --begin-time."),
        ('Try Phi="sex + I(tagAge == 0)".', 'Try "Phi~sex + I(tagAge == 0)".'),
        ("the formula 'x + initial_age + y' in c_hat.csv:\n  line 3: a, seed=4", None),
    ],
)
def test_remedies_are_given_as_flags(python, shell):
    assert for_the_shell(python) == (shell or python)


@pytest.mark.parametrize(
    "text",
    [
        "ch,Count,mass\n110,5,2\n101,3,x\n011,2,3\n",
        "Tag,Year,Fate\nA,2001,captured\nA,2002,dead\nB,2001,captured\n",
        "My history,sex\n110,F\n101,M\n",
    ],
)
def test_no_python_syntax_is_left_in_the_readers_remedies(text, jaxtag):
    Path("field.csv").write_text(text, "utf-8")
    assert not set(jaxtag("describe field.csv").err) & set("{}[]")


def test_the_flags_of_a_family_become_its_arguments():
    flags = Modelling(
        fix=["r=0,F=1", "p=0 if time == 3", "p = 0.5 if I(time >= 5, 1)"], same=["RPrime=R"], link=["S=sin,p=probit"]
    )
    assert flags.options(jt.Barker) == {
        "fixed": {"r": 0, "F": 1, "p": {"time == 3": 0, "I(time >= 5, 1)": 0.5}},
        "same": {"RPrime": "R"},
        "links": {"S": "sin", "p": "probit"},
        "occasions": None,
    }
    assert Modelling(emigration="random").options(jt.Burnham)["emigration"] == "random"
    assert Modelling(fishery="pulse").options(jt.InstantaneousRates)["fishery"] == "pulse"
    assert Modelling(permanent="No").options(jt.MarkLoss)["permanent"] is False
    assert Modelling(strata="A, B,C", unobservable="C").options(jt.Multistate)["strata"] == ["A", "B", "C"]
    assert words.groups(["sex=M,M,F,F", "site=A,B,A,B"]) == {"sex": list("MMFF"), "site": list("ABAB")}
    assert words.formulas(["Phi ~ a + b", "Phi=~1", "p(I(x))"]) == {"Phi": ["a + b", "1"], "p": ["I(x)"]}
    assert words.values(["p=0.4,0.6,S:bins(Age, 2)[2+]=1,S:I(x == 0)=-1"]) == {
        "p": [0.4, 0.6],
        "S": {"bins(Age, 2)[2+]": 1, "I(x == 0)": -1},
    }
    assert words.priors(["p=Beta(2, 2)", "tau:I(tagAge == 0):tag1=Normal(0, 1)"]) == {
        "p": {"value": "Beta(2, 2)"},
        "tau": {"I(tagAge == 0):tag1": "Normal(0, 1)"},
    }
    assert all(issubclass(getattr(jt, words.require_family(name)), jt.Model) for name in words.FAMILIES)


@given(st.lists(st.text("pPhi=,:~()'. if01-e", max_size=14), max_size=3))
def test_any_words_give_a_value_or_our_own_error(texts):
    for parse in (words.formulas, words.fixed, words.values, words.priors, words.groups):
        with contextlib.suppress(jt.JaxtagError):
            assert isinstance(parse(texts), dict | list)


@given(st.text("ab '\"$~*(|!=", min_size=1, max_size=10))
def test_a_quoted_word_reads_back(word):
    assert shlex.split(words.quoted(word)) == [word]
