"""Precision, bias and the best plan. Studies share their shapes, since compilation is most of the time."""

import itertools

import jax
import jax.flatten_util
import numpy as np
import pandas as pd
import pytest

import jaxtag as jt
from jaxtag.simulation.expected import expected_data

COST = {"sex": {"F": 2, "M": 5}}
POINT = {
    "values": {"Phi": np.array([0.8, 0.6]), "p": {"Intercept": -0.7}},
    "released": np.array([300.0, 200, 100, 150, 250, 350]),
    "effort": {"p": np.array([1.0, 2, 0.5])},
    "shares": {"sex": {"F": 0.4, "M": 0.6}},
}


def jit(function):
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


def birds(releases=300, effort=(1, 2, 0.5), values=None):
    releases = {"sex": {"F": releases, "M": releases}} if np.isscalar(releases) else releases
    values = values or {"Phi": [0.8, 0.6], "p": 0.4}
    return jt.Study(jt.CJS, releases, values, n_occasions=4, Phi="sex", effort={"p": effort})


def fish(releases=(500, 500, 500), **options):
    return jt.Study(jt.Seber, list(releases), {"S": 0.6, "r": 0.3}, **options)


def information_by_differences(model, coef):
    """From the probabilities of whole histories, which share no code with the sums over stretches."""

    def counts(change):
        return expected_data(model._record.structure, model._record.structure.from_user @ (coef + change)).freq

    slopes = np.array([(counts(step) - counts(-step)) / 2e-5 for step in 1e-5 * np.eye(len(coef))])
    return slopes / counts(0) @ slopes.T


def assert_gradient_matches_differences(function, point):
    def at(point):
        share = point["shares"]["sex"]["F"]
        return function(**point | {"shares": {"sex": {"F": share, "M": 1 - share}}})[0]

    flat, unflatten = jax.flatten_util.ravel_pytree(point)
    flat, both = np.asarray(flat), jit(jax.value_and_grad(lambda flat: at(unflatten(flat))))
    steps = np.diag(1e-4 * np.abs(flat))
    differences = [(both(flat + step)[0] - both(flat - step)[0]) / (2 * step.sum()) for step in steps]
    value, gradient = both(flat)
    assert np.count_nonzero(np.abs(gradient) > 1e-7) >= len(flat) - 1
    np.testing.assert_allclose(gradient, differences, rtol=1e-5, atol=1e-10)
    return value


def study_at_point():
    totals = POINT["released"].reshape(2, 3).sum(axis=0)
    return birds({"sex": {"F": 0.4 * totals, "M": 0.6 * totals}}, values=POINT["values"])


def test_a_standard_error_has_the_gradient_of_its_finite_differences():
    value = assert_gradient_matches_differences(birds().experiment.se("Phi"), POINT)
    assert value == pytest.approx(study_at_point().precision("Phi")["se"][0], rel=1e-9)


@pytest.mark.slow
def test_bias_is_that_of_a_fit_to_the_expected_data_and_has_an_implicit_gradient():
    value = assert_gradient_matches_differences(birds().experiment.bias("Phi", Phi="1"), POINT)
    study = study_at_point()
    options = {"p": "offset(log(e))", "links": {"p": "cloglog"}, "occasions": study.effort.rename(columns={"p": "e"})}
    assert value == pytest.approx(jt.CJS(study.expected(), **options).fit().real("Phi")["estimate"][0] - 0.8, abs=1e-7)


def test_a_right_model_has_no_bias_and_a_confounded_value_has_no_estimate():
    table = fish().bias("S", S="time", r="time")
    np.testing.assert_allclose(table["bias"], [0, 0, np.nan], atol=1e-7)


def test_a_model_that_rules_out_the_data_is_refused():
    study = jt.Study(jt.MarkLoss, [50] * 2, {"Phi": 0.8, "p": 0.5, "tau": 0.1}, permanent=True)
    with pytest.raises(jt.JaxtagError, match="no chance"):
        study.bias("Phi", fixed={"tau": 0})


def test_information_is_that_of_whole_histories_where_sightings_leave_the_state_in_doubt():
    values = {"S": {"Intercept": 1, "Age": 0.2}, "r": {"Intercept": -1, "caught": 0.5}, "p": 0.5, "R": 0.3, "F": 0.8}
    options = {"S": "Age", "r": "caught", "same": {"RPrime": "R"}, "intervals": [1, 0.5, 2, 1]}
    study = jt.Study(jt.Barker, [90, 0, 60], values | {"FPrime": 0.3}, effort={"p": [1, 2, 3], "R": 2}, **options)
    coef = study.model._record.structure.to_user @ study._record.coef
    np.testing.assert_allclose(
        jit(study.experiment.information())(), information_by_differences(study.model, coef), rtol=1e-6, atol=1e-8
    )


RESIGHTED = {"S": 0.8, "p": 0.55, "r": 0.25, "R": 0.3, "RPrime": 0.15, "F": 0.85, "FPrime": 0.2}


@pytest.mark.slow
def test_a_long_study_with_resightings_has_the_precision_of_a_fit_to_simulated_data():
    study = jt.Study(jt.Barker, [4000] * 32, RESIGHTED)
    fit = jt.Barker(study.simulate(1, seed=1)[0]).fit()
    for name in RESIGHTED:
        assert study.precision(name)["se"][0] == pytest.approx(fit.real(name)["se"][0], rel=0.03)


@pytest.mark.slow
def test_bias_with_resightings_is_that_of_a_fit_to_the_expected_data():
    study = jt.Study(jt.Barker, [100] * 4, RESIGHTED | {"R": [0.1, 0.5, 0.2, 0.4]}, R="time")
    fit = jt.Barker(study.expected()).fit()
    assert study.bias("R", R="1")["estimate"][0] == pytest.approx(fit.real("R")["estimate"][0], abs=1e-6)
    with pytest.raises(jt.JaxtagError, match="no chance"):
        study.bias("S", R="1", fixed={"R": 0})


def test_counts_under_vmap_are_the_expected_data():
    counts = fish().experiment.counts()
    found = jit(jax.vmap(lambda S: counts(values={"S": S})))(np.array([0.6, 0.3, 1.5]))
    data = fish().expected()
    assert counts.rows["ch"].tolist() == data.ch.tolist()
    np.testing.assert_allclose(found[0], data.freq)
    assert found[1, counts.rows["ch"].tolist().index("100100")] == pytest.approx(500 * 0.3 * 0.7 * 0.3)
    assert np.isnan(found[2]).all()


def test_a_long_study_has_the_textbook_variance_and_no_error_for_its_confounded_pair():
    T, Phi, p, new = 25, 0.8, 0.5, 100
    table = jt.Study(jt.CJS, new, {"Phi": Phi, "p": p}, n_occasions=T, Phi="time", p="time").precision("Phi")
    # Jolly's formula, from the marked (M), recaptured (m), released (R), later seen (r) and missed but later seen (z).
    M, seen = np.zeros(T), np.zeros(T)
    for i in range(1, T):
        M[i], seen[T - 1 - i] = Phi * (M[i - 1] + new), Phi * (p + (1 - p) * seen[T - i])
    R = p * M + new
    away, spread = (1 - p) * M, 1 / (R * seen + 1e-300) - 1 / R
    i = np.arange(T - 2)
    variance = Phi**2 * (
        away[i + 1] * (away + R)[i + 1] / M[i + 1] ** 2 * spread[i + 1]
        + away[i] / (away + R)[i] * spread[i]
        + (1 - Phi) / M[i + 1]
    )
    np.testing.assert_allclose(table["se"], [*np.sqrt(variance), np.nan], rtol=1e-8)
    assert table["status"].iloc[-1] == "confounded"


def test_a_confounded_value_is_infinite_and_harms_no_gradient():
    study = fish(S="time", r="time")
    se, released = study.experiment.se("S"), np.array([500.0, 300, 200])
    values, slopes = jit(lambda n: (se(released=n), jax.grad(lambda n: se(released=n)[0])(n)))(released)
    # A standard error falls as the root of the number of animals.
    assert np.isinf(values[2]) and np.isfinite(values[:2]).all()
    assert slopes @ released == pytest.approx(-values[0] / 2)


def test_a_known_fate_gives_the_binomial_error_and_a_limit_gives_none():
    study = jt.Study(jt.CJS, [200], {"Phi": 0.7}, fixed={"p": 1})
    assert study.precision("Phi")["se"][0] == pytest.approx(np.sqrt(0.7 * 0.3 / 200))
    assert study.precision(lambda Phi: 1 / (1 - Phi))["se"][0] == pytest.approx(np.sqrt(0.7 * 0.3 / 200) / 0.09)
    assert study.precision("p")["status"][0] == "fixed"
    certain = jt.Study(jt.CJS, [200], {"Phi": 1}, fixed={"p": 1}).precision("Phi")
    assert certain["status"][0] == "boundary" and np.isnan(certain["se"][0])


@pytest.mark.slow
def test_predicted_errors_match_simulation_and_the_best_plan_beats_an_even_one():
    even = birds(effort=1)
    budget = 900 * 7 + 3 * 400
    best = even.optimise("Phi", budget=budget, cost=COST, effort_cost={"p": 400}, at_least=10)
    prices = np.where(best.plan["sex"] == "F", 2, 5)
    assert best.plan["released"].dtype.kind == "i" and best.plan["released"].min() >= 10
    assert best.cost == pytest.approx(prices @ best.plan["released"] + 400 * best.effort["p"].sum())
    assert budget - 2 < best.cost <= budget
    spread = {}
    for study in (even, best):
        estimates = study.model.fit_batch(study.simulate(1000, seed=1)).real("Phi")
        spread[study] = estimates.groupby("sex")["estimate"].std().to_numpy()
        # A standard deviation of 1,000 replicates has a standard error of 2.2%.
        np.testing.assert_allclose(spread[study], study.precision("Phi")["se"], rtol=0.07)
    assert np.mean(spread[best] ** 2) < 0.6 * np.mean(spread[even] ** 2)
    assert "It costs" in repr(best) and "<table>" in best._repr_html_()


def test_the_cheapest_plan_reaches_the_target_and_agrees_with_the_budget():
    options = {"cost": COST, "effort_cost": {"p": 400}, "max_effort": {"p": 2}, "at_most": 400}
    cheapest = birds().optimise("Phi", se=0.02, **options)
    assert 0.0199 < cheapest.precision("Phi")["se"].max() <= 0.02
    assert cheapest.plan["released"].max() == 400 and cheapest.effort["p"].max() == 2
    poorer = birds().optimise("Phi", budget=0.99 * cheapest.cost, **options)
    assert poorer.precision("Phi")["se"].max() > 0.02
    with pytest.raises(jt.JaxtagError, match="comes down only to"):
        birds().optimise("Phi", se=0.001, **options)


@pytest.mark.slow
def test_optimised_plans_match_an_exhaustive_search():
    prices, study = np.array([3, 2, 5]), fish(S="time", r="time")
    # Information adds over animals, so three matrices give the variance of every plan.
    information = jit(study.experiment.information())
    each = np.array([information(released=row) for row in np.eye(3)])
    plans = np.array(list(itertools.product(range(1, 60), range(1, 80), range(1, 12))))
    inverses = np.linalg.pinv(np.tensordot(plans, each, 1), rcond=1e-12, hermitian=True)
    variances, costs = inverses[:, 0, 0] * (0.6 * 0.4) ** 2, plans @ prices

    def variance(best):
        return best.precision("S")["se"][0] ** 2

    best = study.optimise("S", {"time": 1}, budget=200, cost=prices, at_least=1)
    assert best.cost <= 200 and variance(best) == pytest.approx(variances[costs <= 200].min(), rel=0.01)
    cheapest = study.optimise("S", {"time": 1}, se=0.35, cost=prices, at_least=1)
    assert variance(cheapest) <= 0.35**2 and cheapest.cost <= costs[variances <= 0.35**2].min() + 2
    with pytest.raises(jt.JaxtagError, match="time 3: it is confounded"):
        study.optimise("S", {"time": 3}, budget=200)
    with pytest.raises(jt.JaxtagError, match="buys no plan"):
        study.optimise("S", {"time": 1}, budget=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either a budget"),
        ({"budget": 100, "se": 0.1}, "either a budget"),
        ({"budget": -5}, "above 0"),
        ({"budget": 100, "cost": 0}, "cost must be above 0"),
        ({"budget": 100, "cost": {"sex": {"F": 1}}}, "each sex"),
        ({"budget": 100, "cost": [1, 2]}, "6 rows"),
        ({"budget": 100, "at_least": 50}, "Raise the budget"),
        ({"budget": 100, "at_least": 5, "at_most": 4}, "above at_most"),
        ({"budget": 100, "effort_cost": {"Phi": 1}}, "no effort on 'Phi'"),
        ({"budget": 100, "max_effort": {"p": 1}}, "effort_cost too"),
    ],
)
def test_bad_terms_are_refused(options, message):
    with pytest.raises(jt.JaxtagError, match=message):
        birds().optimise("Phi", **options)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"values": {"phi": 0.5}}, "Did you mean 'Phi'"),
        ({"values": {"Phi": 1.5}}, "cannot be"),
        ({"released": [1, 2]}, "each of the 6 rows"),
        ({"shares": {"brand": 0.5}}, "not a column"),
        ({"effort": {"p": 0}}, "above 0"),
    ],
)
def test_bad_inputs_to_a_function_are_refused(inputs, message):
    with pytest.raises(jt.JaxtagError, match=message):
        birds().experiment.se("Phi")(**inputs)


def test_a_plan_table_keeps_its_costs():
    table = pd.DataFrame({"time": [1, 2, 3] * 2, "sex": list("FFFMMM"), "cost": [2] * 3 + [5] * 3, "released": 1})
    assert birds(table).optimise("Phi", budget=900).plan["released"].tolist() == (
        birds().optimise("Phi", budget=900, cost=COST).plan["released"].tolist()
    )


@pytest.mark.slow
def test_the_bias_from_a_wrong_fixed_value_has_a_gradient_in_that_value():
    study = fish()

    def bias(r):
        return study.experiment.bias("S", fixed={"r": r})()[0]

    value, slope = jit(jax.value_and_grad(bias))(0.25)
    assert value == pytest.approx(float(bias(0.25))) and abs(value) > 0.01
    assert slope == pytest.approx(float(bias(0.2501) - bias(0.2499)) / 0.0002, rel=1e-4)
