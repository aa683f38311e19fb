"""Formulas that are carried over from RMark."""

import re

import numpy as np
import pandas as pd
import pytest
from studies import example

import jaxtag as jt


def advised(family, data, **formulas):
    with pytest.raises(jt.JaxtagError, match="For RMark's") as error:
        family(data, **formulas)
    return re.search(r"(?:as in|write(?! the)) (.*)\.$", str(error.value))[1]


def of_rmark(model):
    return [text for text in model._record.data_cautions if "RMark" in text]


@pytest.mark.parametrize(("name", "variable"), [("A", "stratum"), ("toB", "tostratum")])
def test_an_indicator_of_a_stratum_is_translated(name, variable):
    ducks = example("ducks.csv")
    model = jt.Multistate(ducks, Psi=advised(jt.Multistate, ducks, Psi=name))
    [(design, _)] = [model._record.structure.by_name["Psi"]]
    assert design.used == (variable,) and design.size == 2 and f"'{name[-1]}'" in model.formulas["Psi"]


def test_groups_and_initial_ages_are_translated():
    frame = example("birds.inp").to_frame()
    rows = np.arange(len(frame))
    data = jt.read(frame.assign(site=np.where(rows % 2, "N", "S"), initial_age=rows % 3 / 10), intervals=[1 / 3] * 7)
    for name, levels in (("group", 4), ("initial.age.class", 3)):
        assert len(jt.CJS(data, Phi=advised(jt.CJS, data, Phi=name)).terms.query("parameter == 'Phi'")) == levels


def test_the_variables_of_a_parameter_are_among_those_offered():
    with pytest.raises(jt.JaxtagError, match="Choose from: stratum, tostratum"):
        jt.Multistate(example("ducks.csv"), Psi="xyz")
    with pytest.raises(jt.JaxtagError, match="Did you mean 'tostratum'"):
        jt.Multistate(example("ducks.csv"), Psi="toStratum")


def test_known_fates_from_mark_warn_of_a_cut_in_age_or_time(tmp_path):
    table = pd.DataFrame({"ch": ["10101010", "10101100", "00101011", "11000000"], "freq": [20, 3, 4, 2]})
    data = jt.read(table, layout="LDLD")
    data.write(tmp_path / "deer.inp")
    from_file = jt.read(tmp_path / "deer.inp")
    assert "I(Age < 3)" in of_rmark(jt.KnownFate(from_file, S="I(Age < 3)"))[0]
    assert of_rmark(jt.KnownFate(from_file, S="time", fixed={"S": {"time == 2": 0.9}}))
    assert of_rmark(jt.KnownFate(data, S="~bins(Age, 2)"))
    # These are the same models in both programs, or show no sign of RMark.
    for source, formula in ((from_file, "time"), (from_file, "Age"), (from_file, "C(age)"), (data, "I(Age < 3)")):
        assert not of_rmark(jt.KnownFate(source, S=formula))


def test_a_shared_trend_warns_only_where_rmark_fits_another_model():
    voles = jt.Histories(["1100", "0110", "1011", "0001"], [9, 8, 7, 6], layout="LLLL")
    assert "again for c" in of_rmark(jt.Huggins(voles, p="~Time"))[0]
    for formulas in ({"p": "Time"}, {"p": "~Time + c"}, {"p": "~time"}, {"p": "~Time", "c": "~Time"}):
        assert not of_rmark(jt.Huggins(voles, **formulas))
    robust = jt.read(jt.Histories(["11011010", "01100011", "00100100"]).to_frame(), intervals=[0, 1] * 3 + [0])
    [caution] = of_rmark(jt.RobustDesign(robust, GammaDoublePrime="~Time", emigration="random"))
    assert "write I(Time - GammaPrime)" in caution
    restarted = jt.RobustDesign(robust, GammaDoublePrime="~I(Time - GammaPrime)", emigration="random")
    assert not of_rmark(restarted)
    values = restarted.values(np.linspace(0.1, 0.5, len(restarted.terms)))
    np.testing.assert_allclose(values["GammaPrime"], values["GammaDoublePrime"][:-1])
