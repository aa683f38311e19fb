from functools import cache, partial

import jax
import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxtag as jt
from jaxtag import likelihoods

T = 4
SEEDS = st.integers(0, 2**32 - 1)
PAIRS = ["0", "++", "+-", "-+", "--"]


def draw(seed, **shapes):
    generator = np.random.default_rng(seed)
    return {name: generator.uniform(0.02, 0.98, shape) for name, shape in shapes.items()}


def by_step(values, **shifts):
    """The oracle's view of arrays over time. A step in which a parameter does not act gets any value."""

    def value(name, step, _):
        array = values[name]
        return array[np.clip(step - shifts.get(name, 0), 0, len(array) - 1)]

    return value


def live_case(name, seed):
    """The arguments of a family's function, and the oracle for the same values."""
    if name == "cjs":
        values = draw(seed, Phi=T - 1, p=T - 1)
        return values, partial(oracle.cjs, value=by_step(values))
    if name in ("barker", "burnham"):
        values = draw(
            seed, S=T, p=T - 1, r=T, F=T - 1, **({"R": T, "RPrime": T, "FPrime": T - 2} if name == "barker" else {})
        )
        return values, partial(
            oracle.barker, value=by_step({"R": [0], "RPrime": [0], "FPrime": [0]} | values, FPrime=1)
        )
    if name.endswith("mark_loss"):
        values, permanent = draw(seed, Phi=T - 1, p=T - 1, tau=T - 1), bool(seed % 2)
        if name == "single_mark_loss":
            return values | {"permanent": permanent}, partial(
                oracle.mark_loss, value=by_step(values), permanent=permanent
            )
        betas = np.random.default_rng(seed).normal(size=(T - 1, 3))
        odds = np.exp(np.c_[np.zeros(T - 1), betas[:, 1], betas[:, 0], betas.sum(axis=1)])
        plain = partial(oracle.mark_loss, value=by_step(values | {"tau": betas}), permanent=permanent)
        return values | {"tau": odds / odds.sum(axis=1, keepdims=True), "permanent": permanent}, plain
    paired = name == "multistate with recoveries"
    values = draw(seed, S=(T - 1 + paired, 2), p=(T - 1, 2), Psi=(T - 1, 2, 2), **({"r": (T, 2)} if paired else {}))
    values["Psi"] /= values["Psi"].sum(axis=2, keepdims=True)
    return values, partial(oracle.multistate, value=by_step(values), strata=["1", "2"], paired=paired)


LIVE = {
    "cjs": (["0", "1"], None),
    "burnham": (["0", "1"], ["0", "1"]),
    "barker": (["0", "1"], ["0", "1", "2"]),
    "single_mark_loss": (["0", "+", "-"], None),
    "double_mark_loss": (PAIRS, None),
    "multistate": (["0", "1", "2"], None),
    "multistate with recoveries": (["0", "1", "2"], ["0", "1"]),
}


@cache
def enumeration(name):
    codes, reports = LIVE[name]
    histories = oracle.all_histories(codes[1], T, codes, reports)
    numbers = np.array(
        [[int(symbol) if symbol.isdigit() else codes.index(symbol) for symbol in row] for row in histories]
    )
    function = getattr(likelihoods, name.split()[0])
    each = jax.jit(jax.vmap(lambda values, history: function(**values, histories=history[None]), (None, 0)))
    return histories, lambda values: np.exp(each(values, numbers))


@pytest.mark.slow
@pytest.mark.parametrize("name", LIVE)
@given(seed=SEEDS)
def test_all_histories_sum_to_one_and_match_the_papers_tables(name, seed):
    (histories, probabilities), (values, plain) = enumeration(name), live_case(name, seed)
    found = probabilities(values)
    assert found.sum() == pytest.approx(1, abs=1e-12)
    some = np.random.default_rng(seed).choice(len(histories), 20)
    np.testing.assert_allclose(found[some], [plain(histories[index]) for index in some], atol=1e-14)


def recovery_case(name, seed):
    values = draw(seed, first=T, second=T, third=T, fourth=T)
    if name == "brownie":
        rates = {"S": values["first"][:-1], "f": values["second"] / T}
        return likelihoods.brownie, rates, rates
    if name == "seber":
        S, r = values["first"], values["second"]
        return likelihoods.seber, {"S": S, "r": r}, {"S": S, "f": (1 - S) * r}
    F, M, reporting, retention = values.values()
    S = np.exp(-F - M)
    u = 1 - np.exp(-F) if name == "pulse" else F / (F + M) * (1 - S)
    given = {"F": F, "M": M, "reporting": reporting, "retention": retention}
    return partial(likelihoods.instantaneous_rates, fishery=name), given, {"S": S, "f": retention * reporting * u}


@cache
def recovery_cells(name):
    function = recovery_case(name, 0)[0]
    fates = np.eye(T + 1, T)[:, None]
    return jax.jit(lambda values: jax.vmap(lambda fate: function(**values, recovered=fate, released=np.ones(1)))(fates))


@pytest.mark.parametrize("name", ["brownie", "seber", "continuous", "pulse"])
@given(seed=SEEDS)
def test_recovery_cells_sum_to_one_and_match_the_formula(name, seed):
    _, values, rates = recovery_case(name, seed)
    found = np.exp(recovery_cells(name)(values))
    assert found.sum() == pytest.approx(1, abs=1e-12)
    np.testing.assert_allclose(found[:T], np.cumprod([1, *rates["S"][: T - 1]]) * rates["f"], rtol=1e-12)


def test_a_negative_never_seen_cell_is_rejected_even_if_it_is_empty():
    assert jax.jit(likelihoods.brownie)(0.9, 0.6, np.array([[3.0, 2.0]]), np.array([5.0])) == -np.inf


def barker_histories(keep):
    histories = np.array(oracle.all_histories("1", T, "01", "012"), dtype=int)
    possible = [oracle.barker(list(map(str, row)), lambda *_: 0.5) > 0 for row in histories]
    return histories[possible & keep(histories[:, 2::2], histories[:, 1::2])]


barker, burnham, cjs, seber = map(
    jax.jit, (likelihoods.barker, likelihoods.burnham, likelihoods.cjs, likelihoods.seber)
)


@given(seed=SEEDS)
def test_each_row_of_barker_and_whites_table_1(seed):
    values = draw(seed, S=T, p=T - 1, r=T, R=T, RPrime=T, F=T - 1, FPrime=T - 2)
    S, p, r, F = (values[name] for name in "SprF")
    everything, unresighted, live, dead = TABLE_1_DATA

    def restricted(histories, **fixed):
        return float(
            barker(
                **values | {name: np.full_like(values[name], value) for name, value in fixed.items()},
                histories=histories,
            )
        )

    # Permanent emigration: whoever leaves never returns. Random emigration: only the product of F and p shows.
    never_returns = by_step(values | {"FPrime": [0]})
    some = everything[:: len(everything) // 15]
    assert restricted(some, FPrime=0) == pytest.approx(
        sum(np.log(oracle.barker(list(map(str, row)), never_returns)) for row in some)
    )
    random = barker(**values | {"FPrime": F[1:]}, histories=everything)
    assert barker(**values | {"F": np.ones(T - 1), "p": F * p}, histories=everything) == pytest.approx(random)
    assert restricted(unresighted, R=0, RPrime=0, FPrime=0) == pytest.approx(burnham(S, p, r, F, unresighted))
    assert restricted(unresighted, R=0, RPrime=0, F=1, FPrime=0) == pytest.approx(
        burnham(S, p, r, np.ones(T - 1), unresighted)
    )
    assert restricted(live, r=0, R=0, RPrime=0, F=1, FPrime=0) == pytest.approx(cjs(S[:-1], p, live[:, 0::2]))
    recovered = dead[:, 1::2].sum(axis=0, keepdims=True)
    assert restricted(dead, p=0, R=0, RPrime=0, F=1, FPrime=0) == pytest.approx(
        seber(S, r, recovered, np.array([len(dead)]))
    )


TABLE_1_DATA = [
    barker_histories(lambda live, reports: np.ones(len(live), dtype=bool)),
    barker_histories(lambda live, reports: (reports < 2).all(axis=1)),
    barker_histories(lambda live, reports: (reports == 0).all(axis=1)),
    barker_histories(lambda live, reports: (reports < 2).all(axis=1) & (live == 0).all(axis=1)),
]


def test_derivatives_match_finite_differences_and_stay_finite_at_0_and_1():
    histories = np.array([[1, 0, 1, 2, 0, 1], [1, 2, 0, 0, -1, 0], [0, 0, 1, 0, 1, 0], [0, 0, 0, 0, 1, 2]])

    def function(point):
        return likelihoods.barker(*point, histories, freq=np.array([2, 1.5, -3, 1]))

    value, gradient, hessian = jax.jit(function), jax.jit(jax.grad(function)), jax.jit(jax.hessian(function))
    point, steps = np.array([0.8, 0.5, 0.3, 0.4, 0.2, 0.9, 0.1]), 1e-6 * np.eye(7)
    np.testing.assert_allclose(
        gradient(point), [(value(point + h) - value(point - h)) / 2e-6 for h in steps], atol=1e-6
    )
    np.testing.assert_allclose(
        hessian(point), [(gradient(point + h) - gradient(point - h)) / 2e-6 for h in steps], atol=1e-5
    )
    edge = np.array([0.8, 0.5, 1, 0.4, 0, 1, 0])
    assert np.isfinite(gradient(edge)).all() and np.isfinite(hessian(edge)).all()


def test_rates_of_zero_have_finite_derivatives():
    def function(rates):
        return likelihoods.instantaneous_rates(rates[:2], rates[2], 0.5, np.array([[4.0, 0.0]]), np.array([50.0]))

    assert np.isfinite(jax.jit(jax.hessian(function))(np.array([0.3, 0, 0]))).all()


def test_long_histories_do_not_underflow():
    assert cjs(0.3, 0.2, np.ones((1, 900), dtype=int)) == pytest.approx(899 * np.log(0.06))
    late = np.eye(1, 900, 899)
    assert seber(0.1, 0.5, late, np.ones(1)) == pytest.approx(899 * np.log(0.1) + np.log(0.45))


def test_removals_missed_occasions_and_late_releases():
    histories = np.array([[1, -1, 1, 0], [0, 1, 1, 0], [0, 0, 0, 1]])
    expected = 2 * np.log(0.8**2 * 0.6 * (1 - 0.8 * 0.6)) + 3 * np.log(0.8 * 0.6)
    assert cjs(0.8, 0.6, histories, np.array([2.0, -3, 7])) == pytest.approx(expected)
    assert cjs(0.8, 0.6, histories * 2, np.ones(3)) == -np.inf


def test_a_parameter_of_the_wrong_length_is_refused():
    with pytest.raises(ValueError, match=r"p has shape \(4,\), but needs"):
        likelihoods.cjs(0.8, np.full(4, 0.5), np.ones((2, 4), dtype=int))


@pytest.mark.parametrize(
    ("ch", "options", "expected"),
    [
        (["++,0,--", "+-,.,+-"], {}, [[1, 0, 4], [2, -1, 2]]),
        (["C0A", "0CC"], {}, [[2, 0, 1], [0, 2, 2]]),
        (["C0A1", "00C0"], {"strata": "ABC"}, [[3, 0, 1, 1], [0, 0, 3, 0]]),
        (["1200", "0010"], {}, [[1, 2, 0, 0], [0, 0, 1, 0]]),
    ],
)
def test_data_give_the_integers_that_the_functions_take(ch, options, expected):
    assert jt.Histories(ch, layout="LDLD" if len(expected[0]) == 4 else "LLLL").to_array(**options).tolist() == expected


def test_the_codes_of_a_data_set_are_not_misread_in_silence():
    data = jt.Histories(["++,0,--", "++,+-,0"])
    tau = np.array([0.7, 0.1, 0.1, 0.1])
    with pytest.warns(jt.JaxtagWarning, match="to_array"):
        likelihoods.double_mark_loss(0.8, 0.5, tau, data.codes, permanent=True)
    model = jt.MarkLoss(data, permanent=True)
    expected = model.distribution(Phi=0.8, p=0.5, tau=tau).log_prob(model.observed)
    assert likelihoods.double_mark_loss(0.8, 0.5, tau, data.to_array(), permanent=True) == pytest.approx(
        float(expected)
    )


def test_a_value_from_before_release_may_be_nan():
    def values(Phi):
        matrix = likelihoods.seber(Phi, 0.3, np.array([[3, 2], [0, 4]]), np.array([20, 20]))
        return likelihoods.cjs(Phi, 0.5, np.array([[1, 0, 1], [0, 1, 1]])) + matrix

    gaps, whole = (jax.value_and_grad(values)(np.array([[0.6, 0.7], [each, 0.8]])) for each in (np.nan, 0.1))
    assert gaps[0] == whole[0] and (gaps[1] == whole[1]).all()
