"""A built model's merged likelihood equals a plain one, history by history, whatever its formulas use."""

import jax
import numpy as np
import oracle
import pytest
from awkward import BEGIN, LENGTHS, OCCASIONS, RAIN, TIMES, T, awkward_data, half
from scipy.special import expit, ndtr, softmax

import jaxtag as jt
from jaxtag.data.histories import unchecked
from jaxtag.fitting.maximum_likelihood import estimator_of


class Animal:
    """One row's variables on an occasion, worked out by hand."""

    def __init__(self, data, row, occasion, caught):
        first = next(index for index, code in enumerate(data.codes[row]) if data.symbols[code] not in "0.")
        released = TIMES[first // (2 if data.layout == "LDLD" else 1)]
        own = data.covariates.iloc[row]
        self.time, self.tag_age, self.cohort = TIMES[occasion], TIMES[occasion] - released, released - BEGIN
        self.age, self.caught, self.rain = data.initial_age[row] + self.tag_age, caught, RAIN[occasion]
        self.male, self.size, self.fat = own["sex"] == "M", own["size"], own[f"fat{self.time:g}"]


def check(model, rules, probability):
    """`rules` gives each parameter from its coefficients, by term, and an Animal."""
    coef = np.random.default_rng(1).normal(0, 0.3, len(model.terms))
    named = {
        name: dict(zip(rows["term"], coef[rows.index], strict=True)) for name, rows in model.terms.groupby("parameter")
    }

    def plain(history, row):
        def value(name, step, caught):
            found = rules[name](named.get(name, named), Animal(model.data, row, step + (name == "p"), caught))
            return found ** LENGTHS[step] if name in ("S", "Phi") else found

        return probability(history, value, row)

    assert model.log_likelihood(coef) == pytest.approx(oracle.log_likelihood(model.data, plain), rel=1e-11)


def test_cjs():
    data = awkward_data(1, ["1"], None, lambda history: True)
    model = jt.CJS(
        data,
        Phi="sex * Age + fat + Cohort",
        p="caught + rain + Time + I(size^2)",
        links={"p": "probit"},
        occasions=OCCASIONS,
    )
    rules = {
        "Phi": lambda b, a: expit(
            b["Intercept"]
            + a.male * (b["sex[M]"] + b["sex[M]:Age"] * a.age)
            + b["Age"] * a.age
            + b["fat"] * a.fat
            + b["Cohort"] * a.cohort
        ),
        "p": lambda b, a: ndtr(
            b["Intercept"]
            + b["caught"] * a.caught
            + b["rain"] * a.rain
            + b["Time"] * (a.time - TIMES[1])
            + b["I(size^2)"] * a.size**2
        ),
    }
    check(model, rules, lambda history, value, _: oracle.cjs(history, value))


@pytest.fixture(scope="module")
def barker_model():
    data = awkward_data(2, ["1"], list("0000122."), lambda history: oracle.barker(history, half) > 0)
    formulas = {"S": "bins(Age, 2)", "p": "sex", "r": "caught", "R": "time", "F": "size", "FPrime": "tagAge"}
    return jt.Barker(
        data, **formulas, same={"RPrime": "R"}, fixed={"p": {"time == 2004 & sex == 'M'": 0.3}}, links={"r": "cloglog"}
    )


def test_barker(barker_model):
    def resighting(b, a):
        return expit(b["Intercept"] + b.get(f"time[{a.time:g}]", 0))

    rules = {
        "S": lambda b, a: expit(b["Intercept"] + b["bins(Age, 2)[2+]"] * (a.age >= 2)),
        "p": lambda b, a: 0.3 if a.time == 2004 and a.male else expit(b["Intercept"] + b["sex[M]"] * a.male),
        "r": lambda b, a: 1 - np.exp(-np.exp(b["Intercept"] + b["caught"] * a.caught)),
        "R": resighting,
        "RPrime": lambda all_, a: resighting(all_["R"], a),
        "F": lambda b, a: expit(b["Intercept"] + b["size"] * a.size),
        "FPrime": lambda b, a: expit(b["Intercept"] + b["tagAge"] * a.tag_age),
    }
    check(barker_model, rules, lambda history, value, _: oracle.barker(history, value))


@pytest.mark.slow
def test_the_closed_form_hessian_is_the_automatic_one(barker_model):
    design = barker_model.data
    study = {name: getattr(design, name) for name in ("begin_time", "intervals", "initial_age", "layout")}
    plenty = unchecked(design.codes, design.symbols, 40 * design.freq, design.covariates, **study)
    options = barker_model._record.given | barker_model._record.settings
    values = {"S": 0.8, "p": {}, "r": 0.3, "R": 0.4, "F": 0.7, "FPrime": 0.3}
    model = jt.Barker(jt.Barker(plenty, **options).simulate(values, seed=1)[0], **options)
    fit = model.fit()
    assert fit.converged and model.log_likelihood(fit.coef) == pytest.approx(-fit.n2ll / 2, abs=1e-8)
    hessian = np.asarray(jax.jit(jax.hessian(model.log_likelihood))(fit.coef["estimate"].to_numpy()))
    np.testing.assert_allclose(fit.vcov, np.linalg.inv(-hessian), rtol=1e-4, atol=1e-7)


def test_the_closed_form_gradient_has_the_right_derivatives(barker_model):
    structure, estimator = barker_model._record.structure, estimator_of(barker_model._record)
    objective, generator = estimator.layout.objective(structure), np.random.default_rng(0)
    point = generator.normal(0, 0.5, estimator.layout.sizes.coefficients)

    def log_likelihood(x):
        # The last entry bends the counts, by which study design differentiates.
        observed = estimator.layout.observed_weights
        weights = observed * (1 + x[-1] * np.cos(np.arange(observed.shape[-1])))
        return -objective.with_weights(weights).value(x[:-1])

    x = np.append(point, 0.1)
    value, gradient, hessian = (jax.jit(order(log_likelihood)) for order in (lambda f: f, jax.grad, jax.hessian))
    for function, derivative in ((value, gradient), (gradient, hessian)):
        differences = [(function(x + step) - function(x - step)) / 2e-5 for step in 1e-5 * np.eye(len(x))]
        np.testing.assert_allclose(derivative(x), differences, rtol=1e-6, atol=1e-5)


def test_burnham_with_return():
    data = awkward_data(3, ["1"], list("00001"), lambda history: oracle.barker(history, half) > 0)
    rules = dict.fromkeys(("S", "p", "r", "F", "FPrime"), lambda b, a: expit(b["Intercept"])) | dict.fromkeys(
        ("R", "RPrime"), lambda b, a: 0
    )
    check(jt.Burnham(data, emigration="markov"), rules, lambda history, value, _: oracle.barker(history, value))
    rules["FPrime"] = rules["R"]
    check(jt.Burnham(data), rules, lambda history, value, _: oracle.barker(history, value))


@pytest.mark.parametrize("codes", [["+", "-"], ["++", "+-", "-+", "--"]])
def test_mark_loss_with_a_mixture_of_marks(codes):
    double = len(codes) == 4
    tau = (lambda *_: (0, 0, 0)) if double else half
    data = awkward_data(
        4,
        codes,
        None,
        lambda history: oracle.mark_loss(history, lambda name, *_: tau() if name == "tau" else 0.5, True) > 0,
    )
    permanent = np.array(
        [codes[-1] in history.split(",") or row % 2 == 0 for row, history in enumerate(data.to_frame()["ch"])]
    )
    options = {"begin_time": BEGIN, "intervals": data.intervals, "initial_age": data.initial_age}
    data = jt.Histories(data.ch, data.freq, data.covariates.assign(tattoo=permanent), layout="LLLL", **options)
    model = jt.MarkLoss(
        data, tau="tag1 + tag2 + tagAge:I(tag1 + tag2) + tag1:tag2" if double else "tagAge", permanent="tattoo"
    )
    rules = dict.fromkeys(("Phi", "p"), lambda b, a: expit(b["Intercept"]))
    if double:
        rules["tau"] = lambda b, a: (
            *(b[tag] + b["tagAge:I(tag1 + tag2)"] * a.tag_age for tag in ("tag1", "tag2")),
            b["tag1:tag2"],
        )
    else:
        rules["tau"] = lambda b, a: expit(b["Intercept"] + b["tagAge"] * a.tag_age)
    check(model, rules, lambda history, value, row: oracle.mark_loss(history, value, permanent[row]))


def test_multistate_with_recoveries_and_an_unobservable_stratum():
    strata = ["A", "B", "X"]
    even = {"Psi": np.full((3, 3), 1 / 3)}

    def possible(history):
        return oracle.multistate(history, lambda name, *_: even.get(name, np.full(3, 0.5)), strata, True) > 0

    data = awkward_data(5, ["A", "B"], list("00001"), possible)
    fixed = {"Psi": {"stratum == 'X' & tostratum == 'B'": 0}}
    model = jt.Multistate(data, strata=strata, S="stratum + sex", p="stratum", Psi="tostratum + size", fixed=fixed)

    def movement(b, a):
        eta = (
            b["Intercept"] + b["size"] * a.size + np.array([0, b["tostratum[B]"], b["tostratum[X]"]]) * np.ones((3, 1))
        )
        np.fill_diagonal(eta, 0)
        eta[2, 1] = -np.inf
        return softmax(eta, axis=1)

    rules = {
        "S": lambda b, a: expit(
            b["Intercept"] + b["sex[M]"] * a.male + np.array([0, b["stratum[B]"], b["stratum[X]"]])
        ),
        "p": lambda b, a: np.array([expit(b["Intercept"]), expit(b["Intercept"] + b["stratum[B]"]), 0]),
        "r": lambda b, a: np.full(3, expit(b["Intercept"])),
        "Psi": movement,
    }
    check(model, rules, lambda history, value, _: oracle.multistate(history, value, strata, True))


@pytest.fixture(scope="module")
def recoveries():
    def possible(history):
        return history[0::2].count("1") == 1 and history[1::2].count("1") <= 1

    return awkward_data(6, ["1"], list("0000001."), possible)


def test_brownie(recoveries):
    rules = {
        "S": lambda b, a: expit(b["Intercept"] + b["size"] * a.size),
        "f": lambda b, a: expit(b["Intercept"] + b["caught"] * a.caught - 3 + a.rain),
    }
    model = jt.Brownie(recoveries, S="size", f="caught + offset(rain - 3)", occasions=OCCASIONS)
    check(model, rules, lambda history, value, _: oracle.recovery(history, value))


@pytest.mark.parametrize("fishery", ["continuous", "pulse"])
def test_instantaneous_rates_with_effort_and_non_mixing(recoveries, fishery):
    def rates(b, a):
        length = LENGTHS[list(TIMES).index(a.time)]
        F = np.exp(b["F"]["Intercept"] + b["F"]["I(tagAge == 0)[TRUE]"] * (a.tag_age == 0)) * (2 + a.rain)
        Z = F + np.exp(b["M"]["Intercept"] + b["M"]["sex[M]"] * a.male)
        u = 1 - np.exp(-F * length) if fishery == "pulse" else F / Z * (1 - np.exp(-Z * length))
        return np.exp(-Z), 0.9 * expit(b["reporting"]["Intercept"]) * u

    occasions = OCCASIONS.assign(effort=2 + RAIN)
    options = {"fishery": fishery, "fixed": {"retention": 0.9}, "occasions": occasions}
    model = jt.InstantaneousRates(recoveries, F="I(tagAge == 0) + offset(log(effort))", M="sex", **options)
    rules = {"S": lambda b, a: rates(b, a)[0], "f": lambda b, a: rates(b, a)[1]}
    check(model, rules, lambda history, value, _: oracle.recovery(history, value))


@pytest.mark.parametrize("family", ["CJS", "Seber"])
def test_thousands_of_individual_covariates_in_blocks(family):
    generator, animals, paired = np.random.default_rng(7), 3200, family == "Seber"
    first, mass = generator.integers(T, size=animals), generator.normal(size=animals)
    live = (np.arange(T) == first[:, None]) | (not paired) & (np.arange(T) > first[:, None]) & (
        generator.random((animals, T)) < 0.4
    )
    dead = np.arange(T) == (first + generator.integers(2 * T, size=animals))[:, None]
    histories = (np.stack([live, dead], axis=2).reshape(animals, -1) if paired else live).astype(int)
    data = jt.Histories(histories, covariates={"mass": mass})
    model = jt.Seber(data, S="mass") if paired else jt.CJS(data, Phi="mass")
    assert model._record.layout.sizes.blocks > 1

    def plain(history, row):
        survival = expit(0.4 + 0.7 * mass[row])
        values = {"Phi": survival, "S": survival, "p": expit(-0.3), "f": (1 - survival) * expit(-0.3)}
        return (oracle.recovery if paired else oracle.cjs)(history, lambda name, *_: values[name])

    assert model.log_likelihood([0.4, 0.7, -0.3]) == pytest.approx(oracle.log_likelihood(data, plain), rel=1e-11)
    if not paired:
        model = jt.CJS(model.simulate([0.4, 0.7, -0.3], seed=1)[0], Phi="mass")
        fit = model.fit()
        hessian = np.asarray(jax.jit(jax.hessian(model.log_likelihood))(fit.coef["estimate"].to_numpy()))
        np.testing.assert_allclose(fit.vcov, np.linalg.inv(-hessian), rtol=1e-5)


def test_without_individual_covariates_the_cells_do_not_grow_with_the_animals():
    histories = np.array(oracle.all_histories("1", 9, "01"))
    sizes = [
        len(jt.CJS(jt.Histories(np.tile(histories, (copies, 1))), Phi="time")._record.layout.cells.event)
        for copies in (1, 20)
    ]
    # From each of 8 releases, each later occasion is a capture or a miss.
    assert sizes == [8 * 9] * 2


@pytest.mark.parametrize(
    ("link", "eta", "log_of_rest", "slope"), [("logit", 37.5, -37.5, -1), ("cloglog", 3.7, -np.exp(3.7), -np.exp(3.7))]
)
@pytest.mark.parametrize("animals", [1, pytest.param(2500, marks=pytest.mark.slow)])
def test_the_likelihood_stays_right_where_a_probability_rounds_to_1(link, eta, log_of_rest, slope, animals):
    """One animal is missed once. The other dies in an interval of 2, which is twice as likely as a miss."""
    mass = np.linspace(-1, 1, 2 * animals)
    data = jt.Histories(["101", "110"] * animals, covariates={"mass": mass}, intervals=[1, 2], layout="LLLL")
    model = jt.CJS(data, Phi="mass", links={"Phi": link, "p": link})
    value, gradient = jax.value_and_grad(model.log_likelihood)(np.array([eta, 0, eta]))
    assert value == pytest.approx(animals * (2 * log_of_rest + np.log(3)), rel=1e-9)
    np.testing.assert_allclose(gradient[::2], animals * slope * np.array([2 / 3, 4 / 3]), rtol=1e-9)
