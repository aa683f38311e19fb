"""What is peculiar to animals side by side: brief designs, long histories, limits and threads."""

import numpy as np
import pytest
from awkward import OCCASIONS, awkward_data
from scipy.special import expit

import jaxtag as jt
from jaxtag.engine.by_animal.layout import AnimalLayout
from jaxtag.engine.cells import layout as merged
from jaxtag.engine.model import sharing
from jaxtag.engine.objective import EXACT
from jaxtag.engine.runtime.compilation import Unoptimised
from jaxtag.fitting.search import on_all_cores
from jaxtag.fitting.search.starts import default_start

VALUE = Unoptimised(lambda objective, coef: -objective.value(coef), 0)
DERIVATIVES = Unoptimised(lambda objective, *at: objective.derivatives(*at), 0)


def live(**options):
    return jt.CJS(awkward_data(1, ["1"], None, lambda history: True), occasions=OCCASIONS, **options)


@pytest.fixture
def few_situations_are_many(monkeypatch):
    monkeypatch.setattr(merged, "_MANY_SITUATIONS", 50)


def near_the_start(structure):
    return default_start(structure) + np.random.default_rng(1).normal(0, 0.2, structure.size)


def value_in(layout, structure, point):
    point = np.pad(point, (0, layout.sizes.coefficients - structure.size))
    return float(VALUE(layout.objective(structure), point))


@pytest.mark.parametrize(
    "formulas", [["size", "size * time", "sex + time", "1"], ["size + time", "caught * time * sex * size + fat"]]
)
def test_the_models_of_a_set_share_one_shape(formulas, few_situations_are_many):
    first = live()
    with sharing({}):
        structures = [jt.CJS(first.data, **first.formulas | {"Phi": each})._record.structure for each in formulas]
    animals, cells = AnimalLayout(structures), merged.Layout(structures)
    assert (animals.objective(structures[0]).blocks.fields[0].basis is None) == ("fat" in formulas[1])
    for structure in structures:
        point = near_the_start(structure)
        assert value_in(animals, structure, point) == pytest.approx(value_in(cells, structure, point), rel=1e-11)


def test_a_history_too_long_for_its_probability_to_be_a_float():
    seen, mass = np.random.default_rng(0).integers(2, size=(3, 1000)), np.array([-1.0, 0.0, 2.0])
    seen[:, [0, -1]] = 1
    structure = jt.CJS(jt.Histories(seen, covariates={"mass": mass}), Phi="mass")._record.structure
    captures = seen[:, 1:].sum()
    expected = 999 * np.log(expit(1 + mass / 2)).sum() + captures * np.log(0.5) + (3 * 999 - captures) * np.log(0.5)
    found = value_in(AnimalLayout([structure]), structure, structure.from_user @ [1, 0.5, 0])
    assert found == pytest.approx(expected, rel=1e-11)


def test_recoveries_may_not_sum_past_one_even_for_an_animal_that_was_recovered():
    data = jt.Histories(["110000", "100000", "100100"], covariates={"mass": [1.0, 0.0, 0.0]})
    structure = jt.Brownie(data, f="mass")._record.structure
    values = [value_in(AnimalLayout([structure]), structure, structure.from_user @ [2, -3, each]) for each in (1, 4)]
    assert np.isfinite(values[0]) and values[1] == -np.inf


def test_a_covariate_is_needed_only_until_the_history_ends():
    fat = {"fat1": [0.1, 0.2, 0.3], "fat2": [0.5, np.nan, 0.1], "fat3": [0.3, np.nan, 0.2]}
    AnimalLayout([jt.Seber(jt.Histories(["100000", "110000", "100001"], covariates=fat), S="fat")._record.structure])
    model = jt.Seber(jt.Histories(["100000", "100100", "100001"], covariates=fat), S="fat")
    with pytest.raises(jt.JaxtagError, match="varies in time is missing"):
        AnimalLayout([model._record.structure])


def test_the_parts_that_threads_take_add_up_to_the_whole(monkeypatch):
    structure = live(Phi="size")._record.structure
    animals, point = AnimalLayout([structure]), near_the_start(structure)
    objective = animals.objective(structure)
    whole = DERIVATIVES(objective, point, EXACT)
    for work in (1, 200):
        monkeypatch.setattr(on_all_cores, "_WORK_IN_A_PART", work)
        for one, other in zip(whole, on_all_cores.OnAllCores(objective).derivatives(point, EXACT), strict=True):
            np.testing.assert_allclose(one, other, rtol=1e-12)
