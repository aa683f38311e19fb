"""Fleets, regions and causes of death, against probabilities that are worked out by hand."""

import numpy as np
import oracle
import pandas as pd
import pytest
from scipy.special import expit, softmax

import jaxtag as jt
from jaxtag.engine.stated_values import internal_coefficients

CAUSES = {"cause": ["hit", "shot", "starved"]}
FLEETS = {"fleet": ["net", "rod"]}
S, P, FIDELITY = 0.6, 0.45, 0.8
SHARE = dict(zip(CAUSES["cause"], softmax([0, 0.4, -0.7]), strict=True))
R = dict(zip(CAUSES["cause"], expit([-1, 0.5, -2]), strict=True))


def fates(family):
    """Every life of two intervals from the first occasion, with its probability."""
    lives = [((), True, 1.0)]
    for step in range(2):
        longer = []
        for history, is_alive, chance in lives:
            if not is_alive:
                longer.append(((*history, "0", "0"), False, chance))
                continue
            if step == 0 or family is jt.KnownFate:
                captures = [("1", 1.0)]
            elif family is jt.Burnham:
                captures = [("1", FIDELITY * P), ("0", 1 - FIDELITY * P)]
            else:
                captures = [("0", 1.0)]
            for code, seen in captures:
                longer.append(((*history, code, "0"), True, chance * seen * S))
                for cause, share in SHARE.items():
                    r = 1 if family is jt.KnownFate else R[cause]
                    for report, each in [(cause, r), ("0", 1 - r)]:
                        longer.append(((*history, code, report), False, chance * seen * (1 - S) * share * each))
        lives = longer
    table = pd.DataFrame([(",".join(life[0]), life[-1]) for life in lives if life[-1]], columns=["ch", "chance"])
    return table.groupby("ch")["chance"].sum()


BY_CAUSE = {"share": list(SHARE.values()), "r": list(R.values())}


@pytest.mark.parametrize(
    ("family", "formulas", "values"),
    [
        (jt.Seber, {"r": "cause"}, BY_CAUSE),
        (jt.Brownie, {}, {"f": [(1 - S) * SHARE[each] * R[each] for each in SHARE]}),
        (jt.Burnham, {"r": "cause"}, BY_CAUSE | {"p": P, "F": FIDELITY}),
        (jt.KnownFate, {}, {"share": BY_CAUSE["share"]}),
    ],
)
def test_causes_of_death_by_enumeration(family, formulas, values):
    chances = fates(family)
    assert chances.sum() == pytest.approx(1)
    counts = np.arange(1.0, len(chances) + 1)
    model = family(jt.Histories(chances.index, counts), kinds=CAUSES, **formulas)
    coef = model._record.structure.to_user @ internal_coefficients(model._record, values | {"S": S})
    assert model.log_likelihood(coef) == pytest.approx(counts @ np.log(chances), rel=1e-10)


def test_known_causes_have_the_shares_of_the_deaths():
    table = pd.DataFrame({"ch": ["1010", "1100", "1011", "1011"], "freq": [60, 10, 5, 15]})
    data = jt.read(table.assign(cause=["", "shot", "shot", "hit by car"]), kind="cause")
    fit = jt.KnownFate(data).fit()
    shares = fit.real("share", interval="wald").set_index("cause")
    assert shares["estimate"].to_dict() == pytest.approx({"hitbycar": 0.5, "shot": 0.5}, abs=1e-5)
    assert shares["se"].tolist() == pytest.approx([np.sqrt(0.25 / 30)] * 2, rel=1e-4)
    assert fit.real("S", interval="wald")["estimate"].item() == pytest.approx(140 / 170, abs=1e-5)
    assert fit.simulate(seed=1)[0].kinds == data.kinds
    assert (fit.expected() + fit.residuals("raw")).to_numpy()[0] == pytest.approx([10, 20, 140])


def test_an_animal_is_not_followed_after_a_death_of_any_kind():
    with pytest.raises(jt.JaxtagError, match="after its death"):
        jt.KnownFate(jt.Histories(["1,shot,1,0", "1,0,1,hit"]), kinds=CAUSES)


@pytest.fixture(scope="module")
def fishery():
    values = {"F": [0.3, 0.1], "M": 0.2}
    fixed = {"reporting": 0.5, "shedding": 0.1}
    return jt.Study(jt.InstantaneousRates, [500] * 4, values, kinds=FLEETS, fishery=(0.25, 0.5), fixed=fixed)


def test_the_fish_survive_all_fleets_and_not_their_tags(fishery):
    survival, caught = oracle.year_of_fishing(np.array([0.3, 0.1]), 0.2, (0.25, 0.5))
    assert fishery.precision("S")["truth"].item() == pytest.approx(survival)
    assert fishery.precision("Z")["truth"].item() == pytest.approx(0.6)
    assert fishery.precision("u")["truth"].tolist() == pytest.approx(caught)
    assert fishery.precision("u", {})["truth"].item() == pytest.approx(caught.sum())


def test_fleets_survive_simulation_saving_and_batches(fishery, tmp_path):
    data_sets = fishery.simulate(2, seed=1)
    options = {"fishery": (0.25, 0.5), "fixed": {"reporting": 0.5, "shedding": 0.1}}
    fit = jt.InstantaneousRates(data_sets[1], **options).fit()
    Z = fit.real("Z")
    assert Z["interval"].item() == "wald"
    by_hand = fit.derive(lambda F, M: F.sum() + M, interval="wald")
    assert Z[["estimate", "se"]].to_numpy() == pytest.approx(by_hand[["estimate", "se"]].to_numpy(), rel=1e-5)
    fit.save(tmp_path / "fit.jaxtag")
    pd.testing.assert_frame_equal(jt.load(tmp_path / "fit.jaxtag").real("u"), fit.real("u"))
    batch = fit.model.fit_batch([data_sets[0], data_sets[1]])
    assert batch.real("Z")["estimate"].iloc[1] == pytest.approx(Z["estimate"].item(), rel=1e-4)
    observed = fit.expected() + fit.residuals("raw")
    assert observed["2 rod"].sum() == pytest.approx(data_sets[1].summary().occasions["dead: rod"][1])
    titles = [axes.get_title() for axes in fit.plot_residuals().axes]
    assert titles == ["returns: net", "returns: rod"]


def test_one_rate_for_every_fleet_is_pointed_out(fishery):
    model = jt.InstantaneousRates(fishery.simulate(seed=1)[0], F="time")
    assert any("not their total" in each for each in model._record.data_cautions)


def test_a_plan_with_regions_and_fleets_expects_the_returns_of_each():
    releases = {"stratum": {"east": [1000, 0], "west": [0, 1000]}}
    values = {"F": [0.15, 0.05], "M": 0.2, "Psi": [0.75, 0.25, 0.25, 0.75]}
    study = jt.Study(jt.InstantaneousRates, releases, values, F="stratum", kinds=FLEETS, fixed={"reporting": 1})
    expected = study.expected()
    counts = dict(zip(expected.ch, expected.freq, strict=True))
    assert counts["east,0,0,westrod"] == pytest.approx(1000 * np.exp(-0.5) * 0.25 * (1 - np.exp(-0.3)) / 6)


@pytest.mark.slow
def test_non_mixing_is_diagnosed_across_regions():
    releases = {"stratum": {"east": [1500] * 4, "west": [1500] * 4}}
    values = {"F": [0.15, 0.35], "M": 0.2, "Psi": [0.8, 0.2, 0.2, 0.8]}
    study = jt.Study(jt.InstantaneousRates, releases, values, F="I(tagAge > 0)", fixed={"reporting": 0.5})
    fit = jt.InstantaneousRates(study.simulate(seed=1)[0], fixed={"reporting": 0.5}).fit()
    assert "Pattern found: first two diagonals" in str(fit.diagnose(n=39, seed=1))


def test_selectivity_has_an_intercept_only_on_a_logit_link():
    fish = jt.example("fish")

    def terms(**options):
        table = jt.InstantaneousRates(fish, selectivity="Age", **options).terms
        return table["term"][table["parameter"] == "selectivity"].tolist()

    assert terms() == ["Age"]
    assert terms(links={"selectivity": "logit"}) == ["Intercept", "Age"]
    assert jt.InstantaneousRates(fish).name == "F(1) M(1) reporting(1) retention=1"


@pytest.mark.parametrize(
    ("histories", "options", "message"),
    [
        (["1100"], {"fishery": (0.5, 0.25)}, "opens and closes"),
        (["1100"], {"kinds": ["1", "2"]}, "distinct words"),
        (["1,rod,0,0"], {"kinds": {"time": ["rod"]}}, "also another variable"),
        (["1,rod,0,0"], {"kinds": FLEETS, "same": {"M": "F"}}, "one value for every fleet"),
        (["1,rod,0,0"], {"kinds": FLEETS, "M": "fleet"}, "no variable 'fleet'"),
        (["1,rod,0,0"], {"kinds": FLEETS, "catch_and_release": True}, "cannot be combined"),
        (["1,trawl,0,0"], {"kinds": FLEETS}, "'trawl'"),
        (["east,west,0,0"], {}, "move only between years"),
    ],
)
def test_mistakes(histories, options, message):
    with pytest.raises(jt.JaxtagError, match=message):
        jt.InstantaneousRates(jt.Histories(histories, layout="LDLD"), **options)
