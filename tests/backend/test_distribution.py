"""`model.distribution` has the model's likelihood, and draws from it."""

import pickle

import conformance
import hidden_cases
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro.infer import Predictive
from scipy.special import expit

import jaxtag as jt

CASES = conformance.CASES | hidden_cases.CASES
# Each way of making a distribution, with (True) and without an individual covariate.
OTHERS = [(name, False) for name in ("Barker", "Brownie", "POPAN", "KnownFate", "Multievent", "Pradel with sessions")]
OTHERS += [(name, True) for name in ("Seber", "Huggins", "NestSurvival", "CJS with classes", "Burnham")]


def model_of(name, individual, times=1):
    """With or without the individual covariate, and with whole animals."""
    case = CASES[name]()
    data = case.data
    data.freq = times * np.sign(data.freq) * np.ceil(np.abs(data.freq))
    options = {
        key: each.replace("0 * size", "0 * Time").replace("size", "1")
        if isinstance(each, str) and not individual
        else each
        for key, each in case.options.items()
    }
    model = case.family(data, **options)
    return model, np.random.default_rng(1).normal(0, 0.2, len(model.terms))


@pytest.mark.parametrize(
    ("name", "individual"),
    [("CJS", False), ("CJS", True), *(pytest.param(*each, marks=pytest.mark.slow) for each in OTHERS)],
)
def test_log_prob_is_the_likelihood_and_the_draws_have_its_score(name, individual):
    model, coef = model_of(name, individual, times=3)
    counts_unseen = name in ("Closed", "POPAN")
    is_counts = model.observed.ndim == 1
    if name in ("CJS", "Barker", "Brownie", "KnownFate", "Pradel", "RobustDesign"):
        assert is_counts != individual

    def at(coef):
        return model.distribution(**model.values(coef))

    expected = float(model.log_likelihood(coef))
    assert at(coef).log_prob(model.observed) == pytest.approx(expected, rel=1e-11)
    assert at(coef).pointwise().sum() == pytest.approx(expected, rel=1e-11)
    assert len(at(coef).labels) == len(model.observed)

    draws = at(coef).sample(jax.random.key(0), (2000,))
    direction = np.random.default_rng(2).normal(size=len(coef)) * (model.terms["parameter"] != "f0").to_numpy()

    def along(step, draw):
        return at(coef + step * direction).draw_log_prob(draw)

    score, curvature = jax.jit(jax.vmap(lambda draw: jax.jvp(lambda x: jax.grad(along)(x, draw), (0.0,), (1.0,))))(
        draws
    )
    assert abs(score.mean()) < 4 * score.std() / np.sqrt(len(score))
    assert score.var() == pytest.approx(float(-curvature.mean()), rel=0.13)
    if is_counts:
        error = np.sqrt((draws.var(axis=0) + 0.01) / len(draws))
        rounding = 0.02 * counts_unseen * at(coef).mean
        assert (np.abs(draws.mean(axis=0) - at(coef).mean) < 5 * error + rounding).all()


def test_the_counts_are_the_m_array_with_its_empty_cells():
    model = jt.CJS(jt.Histories(["110", "101", "010", "110"], [3, 2, 4, -1]))
    distribution = model.distribution(Phi=0.8, p=0.5)
    cells = distribution.labels.assign(count=model.observed, mean=distribution.mean).set_index(["time", "seen"])
    assert cells["count"].to_dict() == {(1, "1"): 4, (1, "0 1"): 2, (1, "0 0"): 0, (2, "1"): 0, (2, "0"): 7}
    # Of the four animals that were caught again on the second occasion, one was removed.
    assert cells["mean"][1, "0 1"] == pytest.approx(6 * 0.8 * 0.5 * 0.8 * 0.5)
    assert cells["mean"][2, "1"] == pytest.approx((4 + 6 * 0.4 * 0.75) * 0.4)


def test_values_are_by_row_per_unit_of_time_and_a_fixed_one_may_be_given_anew():
    data = jt.Histories(["111", "101", "110", "100"], intervals=[1, 2])
    model = jt.CJS(data, Phi="time", fixed={"p": 0.5})

    def by_hand(Phi, p):
        return float(jt.likelihoods.cjs(Phi, p, data.to_array()))

    assert model.distribution(Phi=[0.6, 0.9]).log_prob(model.observed) == pytest.approx(
        by_hand(np.array([0.6, 0.81]), 0.5)
    )
    assert model.distribution(Phi=0.9, p=0.2).log_prob(model.observed) == pytest.approx(
        by_hand(np.array([0.9, 0.81]), 0.2)
    )
    missed = jt.CJS(jt.Histories(["101", "100"]), fixed={"p": {"time == 2": 0}})
    assert missed.distribution(Phi=1, p=0.3).log_prob(missed.observed) == pytest.approx(np.log(0.3 * 0.7))


def test_a_parameter_that_is_the_same_as_another_may_be_left_out_or_differ():
    model = jt.Huggins(jt.Histories(["11", "10", "01"]))
    for c, given in ((0.4, {}), (0.9, {"c": 0.9})):
        expected = np.log(0.4 * c * 0.4 * (1 - c) * 0.6 * 0.4 / (1 - 0.36) ** 3)
        assert model.distribution(p=0.4, **given).log_prob(model.observed) == pytest.approx(expected)


@pytest.mark.parametrize("formula", ["mass", "1 + (1 | animal)"])
def test_each_animal_may_have_a_value_of_its_own(formula):
    histories = np.array([[0, 0, 1], [1, 1, 0], [1, 0, 1], [0, 1, 1], [1, 0, 0]])
    Phi = np.array([0.2, 0.9, 0.3, 0.5, 0.7])
    model = jt.CJS(jt.Histories(histories, covariates={"mass": [5.0, 4, 1, 3, 2]}), Phi=formula)
    assert len(model.rows("Phi")) == 1 and len(model.rows("Phi", at_mean=False)) == 4
    for given in (Phi, Phi[1:]):
        found = model.distribution(Phi=given, p=0.5).log_prob(model.observed)
        assert found == pytest.approx(float(jt.likelihoods.cjs(Phi[:, None], 0.5, histories)))


def test_predictive_simulates_and_the_distribution_is_a_pytree(birds):
    marks = jt.CJS(birds)

    def model():
        Phi = numpyro.sample("Phi", numpyro.distributions.Uniform(0.3, 0.9))
        numpyro.sample("marks", marks.distribution(Phi=Phi, p=0.7))

    drawn = Predictive(model, num_samples=50)(jax.random.key(0))
    assert drawn["marks"].shape == (50, len(marks.observed))
    assert np.corrcoef(drawn["Phi"], drawn["marks"].sum(axis=1))[0, 1] > 0.9
    both = jax.vmap(lambda Phi: marks.distribution(Phi=Phi, p=0.7))(jnp.array([0.5, 0.6]))
    found = jax.jit(jax.vmap(lambda each: each.log_prob(marks.observed)))(both)
    assert found[1] == pytest.approx(float(marks.log_likelihood(np.log([1.5, 7 / 3]))))
    assert pickle.loads(pickle.dumps(marks)).observed.sum() == marks.observed.sum()


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"S": 0.5, "p": 0.5}, "give a value for Psi too"),
        ({"S": 1.2, "p": 0.5, "Psi": 0.1}, "S is a probability"),
        ({"S": [0.5, 0.6], "p": 0.5, "Psi": 0.1}, "S takes one value"),
        ({"S": 0.5, "p": 0.5, "Psi": np.full(9, 0.2)}, "sum to 1 over tostratum"),
        ({"s": 0.5}, "no parameter 's'"),
    ],
)
def test_bad_values_are_refused(ducks, values, message):
    with pytest.raises(jt.JaxtagError, match=message):
        jt.Multistate(ducks, fixed={"r": 0.2}).distribution(**values)


def test_a_traced_value_out_of_range_has_no_probability(birds):
    model = jt.CJS(birds)
    assert jax.jit(lambda Phi: model.distribution(Phi=Phi, p=expit(1)).log_prob(model.observed))(1.01) == -np.inf
