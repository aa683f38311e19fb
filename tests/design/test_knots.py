"""A term's basis is its own, whatever else the formula has."""

import json
import zipfile

import numpy as np
import pytest

import jaxtag as jt


def value(model):
    return float(model.log_likelihood(np.linspace(0.2, 0.8, len(model.terms))))


def test_a_term_that_adds_nothing_changes_nothing(birds):
    for formula in ("ns(Age, df=2)", "ns(Age, df=2) + offset(0 * Time)"):
        assert jt.CJS(birds, Phi=formula).fit().n2ll == pytest.approx(1701.777, abs=1e-3)


@pytest.mark.parametrize(
    "term", ["ns(Age, 3)", "bs(Time, 4)", "0 + cr(Age, 4)", "poly(Cohort, 2)", "ns(Age + Time, 3)"]
)
@pytest.mark.parametrize("other", ["Cohort * Time * Age", "caught", "(sex == 'Male')"])
def test_every_basis_is_the_same_beside_other_variables(birds, term, other):
    assert value(jt.CJS(birds, Phi=f"{term} + offset(0 * {other})")) == pytest.approx(value(jt.CJS(birds, Phi=term)))


def test_so_it_is_where_other_terms_narrow_or_repeat_the_rows():
    nests, voles = jt.example("nests"), jt.example("voles")
    for family, data, name, term, other in (
        (jt.NestSurvival, nests, "S", "ns(Time, 3)", "Age"),
        (jt.Huggins, voles, "p", "ns(Time, 2)", "c"),
    ):
        models = (family(data, **{name: formula}) for formula in (term, f"{term} + offset(0 * {other})"))
        assert len({round(value(model), 7) for model in models}) == 1


def test_knots_are_quantiles_of_the_distinct_free_values(birds):
    fixed = {"Phi": {"Age >= 5 | Time == 6 & Age == 0": 0.5}}
    stated = jt.CJS(birds, Phi="ns(Age, knots=2, Boundary.knots=c(0, 4))", fixed=fixed)
    assert value(jt.CJS(birds, Phi="ns(Age, df=2)", fixed=fixed)) == pytest.approx(value(stated))


def test_a_saved_fit_keeps_the_knots_of_its_format(birds, tmp_path):
    def predictions(fit):
        return fit.predict("Phi", {"Age": range(7), "Time": 6}, interval="wald")["estimate"].tolist()

    new, old, again = (tmp_path / f"{name}.jaxtag" for name in ("new", "old", "again"))
    fit = jt.CJS(birds, Phi="ns(Age, df=2) + Time").fit()
    fit.save(new)
    assert predictions(jt.load(new)) == pytest.approx(predictions(fit))
    with zipfile.ZipFile(new) as source, zipfile.ZipFile(old, "w") as target:
        record = json.loads(source.read("jaxtag.json"))
        assert record["format"] == 2
        del record["models"][0]["knots_from_all_terms"]
        target.writestr("jaxtag.json", json.dumps(record | {"format": 1}))
        for name in set(source.namelist()) - {"jaxtag.json"}:
            target.writestr(name, source.read(name))
    jt.load(old).save(again)
    # The median age over the 28 pairs of age and time is 2.
    stated = jt.CJS(birds, Phi="ns(Age, knots=2) + Time")
    for path in (old, again):
        assert value(jt.load(path).model) == pytest.approx(value(stated))
    assert value(fit.model) != pytest.approx(value(stated))
