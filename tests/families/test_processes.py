"""A user's own process: matrices, the first event, combinations, and the one declaration."""

from itertools import product

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit, logit

import jaxtag as jt

STATES = ["well", "ill", "dead"]
TRUTH = {"S": 0.8, "ill": 0.3, "p": 0.6, "right": 0.85, "pi": 0.7}
PARAMETERS = (
    jt.Parameter("S", start=0.7),
    jt.Parameter("ill", start=0.2),
    jt.Parameter("p", at="occasion"),
    jt.Parameter("right", at="occasion", start=0.8),
    jt.Parameter("pi", at="release"),
)


def transition(S, ill):
    return [[S * (1 - ill), S * ill, 1 - S], [0, S, 1 - S], [0, 0, 1]]


def emission(p, right):
    return [[1 - p, p * right, p * (1 - right)], [1 - p, p * (1 - right), p * right], [1, 0, 0]]


def initial(pi):
    return [pi, 1 - pi, 0]


def as_dicts(rows, columns):
    return {state: dict(zip(columns, row, strict=True)) for state, row in zip(STATES, rows, strict=True)}


def by_combining():
    trait = jt.Process(
        STATES[:2],
        "WI",
        transition=lambda ill: [[1 - ill, ill], [0, 1]],
        emission=lambda right: [[0, right, 1 - right], [0, 1 - right, right]],
        initial=lambda pi: [pi, 1 - pi],
    )
    life = jt.Process(["alive", "dead"], "1", lambda S: [[S, 1 - S], [0, 1]], jt.CJS.process.observation)
    return jt.combine(life, trait)


FORMS = {
    "lists": lambda: jt.Process(STATES, "WI", transition, emission, initial=initial),
    "arrays": lambda: jt.Process(
        STATES,
        "WI",
        transition=lambda S, ill: jnp.array(transition(S, ill)),
        emission=lambda p, right: jnp.array(emission(p, right)),
        initial=lambda pi: jnp.array(initial(pi)),
    ),
    "dicts": lambda: jt.Process(
        STATES,
        "WI",
        lambda S, ill: as_dicts(transition(S, ill), STATES),
        lambda p, right: as_dicts(emission(p, right), "0WI"),
        initial=lambda pi: {"well": pi, "ill": 1 - pi},
    ),
    "combined": by_combining,
}


def family_of(process, **more):
    return type("Health", (jt.Model,), {"family": jt.Family(PARAMETERS, process, **more)})


def sequences(history, pi, right, S=0.8, ill=0.3, p=0.6):
    """The probability of each sequence of states with the history. `right` is by occasion."""
    first = next(index for index, code in enumerate(history) if code != "0")
    found = {}
    for states in product(range(3), repeat=len(history) - first):
        chance = initial(pi)[states[0]] * emission(1, right[first])[states[0]]["0WI".index(history[first])]
        for occasion, old, new in zip(range(first + 1, len(history)), states, states[1:], strict=False):
            chance *= transition(S, ill)[old][new] * emission(p, right[occasion])[new]["0WI".index(history[occasion])]
        found[states] = chance
    return found


HISTORIES = ["".join(each) for each in product("0WI", repeat=3)][1:]
DATA = jt.Histories(HISTORIES, np.arange(1, 27), layout="LLLL")


@pytest.mark.parametrize("form", FORMS)
def test_each_form_has_the_likelihood_of_all_sequences_of_states(form):
    model = family_of(FORMS[form]())(DATA, right="time", p="time", pi="Time")
    assert list(model.rows("right")["time"]) == list(model.rows("pi")["Time"] + 1) == [1, 2, 3]
    assert list(model.rows("p")["time"]) == [2, 3]
    coef = [logit(0.8), logit(0.3), logit(0.6), 0, 1, 0.5, -2, 0.2, 0.4]
    by_hand = sum(
        count
        * np.log(sum(sequences(each, expit(0.2 + 0.4 * (3 - len(each.lstrip("0")))), expit([1, 1.5, -1])).values()))
        for each, count in zip(HISTORIES, DATA.freq, strict=True)
    )
    assert model.log_likelihood(coef) == pytest.approx(by_hand, rel=1e-12)


def test_release_gets_the_values_of_the_occasion_of_first_capture():
    def release(right):
        return {"W": {"well": right, "ill": 1 - right}, "I": {"ill": 1.0}}

    process = jt.Process(STATES, "WI", transition, emission, release=release)
    model = type("Own", (jt.Model,), {"parameters": PARAMETERS[:4], "process": process})(
        jt.Histories(["WW0", "0WW"], layout="LLLL"), fixed={"S": 1, "ill": 0, "p": 0.5, "right": [0.9, 0.7, 0.6]}
    )
    first = 0.5 * (0.9 * 0.7 + 0.1 * 0.3) * 0.5
    second = 0.5 * (0.7 * 0.6 + 0.3 * 0.4)
    assert model.log_likelihood([]) == pytest.approx(np.log(first * second), rel=1e-12)


@pytest.fixture(scope="module")
def health():
    return family_of(FORMS["lists"](), derived={"lifespan": jt.Derived(lambda S: 1 / (1 - S), "log")})


def test_simulation_draws_the_first_event_anew(health):
    releases = jt.Histories(["W00", "0W0", "00W"], [40_000] * 3, layout="LLLL")
    drawn = health(releases).simulate(TRUTH, seed=1)[0].to_frame().groupby("ch")["freq"].sum()
    expected = np.array([40_000 * sum(sequences(each, 0.7, [0.85] * 3).values()) for each in HISTORIES])
    assert np.abs((drawn[HISTORIES] - expected) / np.sqrt(expected)).max() < 4


def test_expected_data_give_the_truth_back_with_its_states_and_paths(health):
    freq = [1000 * sum(sequences(each, 0.7, [0.85] * 3).values()) for each in HISTORIES]
    fit = health(jt.Histories(HISTORIES, freq, layout="LLLL")).fit()
    assert fit.k == 5
    for name, value in (TRUTH | {"lifespan": 5}).items():
        assert fit.real(name, interval="wald")["estimate"].item() == pytest.approx(value, abs=1e-5)
    states, paths = fit.states(), fit.most_likely_path()
    for row, history in enumerate(HISTORIES):
        chances = sequences(history, 0.7, [0.85] * 3)
        assert list(paths["state"][paths["row"] == row]) == [STATES[each] for each in max(chances, key=chances.get)]
        well_at_first = sum(chance for each, chance in chances.items() if each[0] == 0) / sum(chances.values())
        assert states["well"][states["row"] == row].iloc[0] == pytest.approx(well_at_first, abs=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transition": lambda S: [[S, 1 - S], [0, 1]]}, "has 2 entries, but needs one for each of: well, ill, dead"),
        ({"transition": lambda S: np.array([[S, 0, 1 - S], [0, S, 1 - S], [0, 0, 1]])}, "jax.numpy or as nested lists"),
        ({"transition": lambda S: [[S, 0, 0], [0, S, 1 - S], [0, 0, 1]]}, "from 'well' sum to"),
        ({"initial": lambda pi: [pi, pi, 0]}, "initial probabilities sum to"),
        ({"transition": [[1, 0, 0]] * 3}, "must be a function"),
        ({"emission": lambda p: [[p, 0, 1 - p], [0, p, 1 - p], [0, 0, 1]]}, "first column"),
    ],
)
def test_a_faulty_process_is_refused_in_words(changes, message):
    given = {"transition": transition, "emission": emission, "initial": initial} | changes
    with pytest.raises(jt.JaxtagError, match=message):
        family_of(jt.Process(STATES, "WI", **given))(DATA)


def test_the_attributes_of_earlier_releases_declare_the_same_family(birds):
    class Earlier(jt.CJS):
        _derived = {"mortality": jt.Derived(lambda Phi: 1 - Phi, "logit")}  # noqa: RUF012
        default_starts = 2

        def __init__(self, data, tagged=True, **options):
            self._options = {"tagged": tagged}
            super().__init__(data, **options)

    model = Earlier(birds, tagged=False)
    family = model._record.family
    assert (family.options, family.default_starts, family.process) == ({"tagged": False}, 2, jt.CJS.family.process)
    fit = model.fit()
    assert fit.real("mortality")["estimate"].item() == pytest.approx(1 - fit.real("Phi")["estimate"].item())
