"""Simulates the files in jaxtag/examples/data. Run from the project's folder; the animals are not real."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxtag as jt

FOLDER = Path("jaxtag/examples/data")
FOLDER.mkdir(parents=True, exist_ok=True)


def releases(occasions, each, groups, code="1", separator="", live_dead=False):
    """Histories that hold only a first release: so many animals of each group on each occasion."""
    columns = 2 * occasions if live_dead else occasions
    starts = range(0, columns, 2) if live_dead else range(occasions - 1)
    ch = [separator.join(code if column == start else "0" for column in range(columns)) for start in starts]
    kinds = len(next(iter(groups.values())))
    covariates = {name: np.repeat(levels, len(ch)) for name, levels in groups.items()}
    return ch * kinds, np.full(len(ch) * kinds, each), covariates


def keep(name, model, values, seed=1):
    write(name, model.simulate(values, seed=seed)[0])


def write(name, data):
    if name.endswith(".csv") and not isinstance(data, jt.Recoveries):
        data.to_frame().astype({"freq": int}).to_csv(FOLDER / name, index=False, lineterminator="\n")
    else:
        data.write(FOLDER / name)
    print(data)


sexes = {"sex": ["Female", "Male"]}

# Seals with two flipper tags whose losses are dependent; half of the animals are also branded.
groups = {"sex": ["Female", "Male"] * 2, "branded": ["yes", "yes", "no", "no"]}
seals = jt.Histories(*releases(8, 30, groups, code="++", separator=","))
model = jt.MarkLoss(seals, Phi="sex", tau="I(tag1 + tag2) + tag1:tag2", permanent="branded")
keep("seals.csv", model, {"Phi": [0.88, 0.78], "p": 0.6, "tau": {"I(tag1 + tag2)": -2.6, "tag1:tag2": 2.6}})

# Live recaptures of a songbird, with two bad years.
birds = jt.Histories(*releases(8, 40, sexes))
values = {"Phi": [0.62, 0.45, 0.48, 0.66, 0.6, 0.7, 0.58], "p": [0.7, 0.8]}
keep("birds.inp", jt.CJS(birds, Phi="time", p="sex"), values, seed=2)

# Geese that are recaptured, resighted and recovered.
geese = jt.Histories(*releases(7, 120, sexes, live_dead=True), layout="LDLD")
values = {"S": [0.82, 0.76], "p": 0.5, "r": 0.3, "R": 0.35, "RPrime": 0.15, "F": 0.85, "FPrime": 0.25}
keep("geese.csv", jt.Barker(geese, S="sex"), values)

# Ducks that move between three moult sites, and are recovered by hunters.
ch = [history for site in "ABC" for history in releases(6, 0, {"site": [site]}, code=site, live_dead=True)[0]]
ducks = jt.Histories(ch, np.full(len(ch), 100), layout="LDLD")
model = jt.Multistate(ducks, p="stratum", Psi="tostratum")
keep("ducks.csv", model, {"S": 0.7, "p": [0.6, 0.45, 0.5], "r": 0.2, "Psi": {"Intercept": -1.2, "tostratum[C]": -0.8}})

# Tag returns of a fish, with a known reporting rate of 0.4.
fish = jt.Recoveries(np.zeros((8, 8)), np.full(8, 1500), begin_time=2011)
model = jt.InstantaneousRates(fish, F="time", fixed={"reporting": 0.4})
keep("fish.csv", model, {"F": [0.2, 0.25, 0.3, 0.35, 0.3, 0.22, 0.18, 0.2], "M": 0.2})

# Bass whose tags come back both from the harvest and from anglers who let them go.
values = {"F": [0.12, 0.14, 0.2, 0.24, 0.22, 0.16], "FA": 0.1, "M": 0.15}
bass = jt.Study(jt.InstantaneousRates, [1500] * 6, values, begin_time=2015, F="time", fixed={"reporting": 0.45})
bass = bass.simulate(seed=1)[0]
write("bass.csv", jt.Recoveries(bass.recovered, bass.released, begin_time=2015))
write("bass_released.csv", jt.Recoveries(bass.released_alive, bass.released, begin_time=2015))

# A banding station's records of warblers, a row for each capture. Males survive better, and 2018 was a bad year.
values = {"Phi": {"Intercept": 0.1, "sex[Male]": 0.35, "time[4]": -1.2, "time[6]": 0.5}, "p": 0.6}
warblers = jt.CJS(jt.Histories(*releases(8, 45, sexes)), Phi="sex + time").simulate(values, seed=2)[0]
each = np.repeat(np.arange(len(warblers)), warblers.freq.astype(int))
generator = np.random.default_rng(1)
bird, occasion = np.nonzero(warblers.codes[each])
days = pd.to_timedelta(generator.integers(0, 40, len(bird)), "D")
dates = pd.to_datetime([f"{2015 + year}-05-10" for year in occasion]) + days
records = pd.DataFrame({"band": bird, "date": dates, "sex": warblers.covariates["sex"].to_numpy()[each[bird]]})
records = records.sort_values(["date", "band"])
records["band"] = [f"W{number + 1:04}" for number in pd.factorize(records["band"])[0]]
records.to_csv(FOLDER / "warblers.csv", index=False, lineterminator="\n")

# Turtles in an open population, of which 400 females and 300 males are there at some time.
values = {"Phi": [0.85, 0.75], "p": 0.4, "pent": [0.1, 0.08, 0.2, 0.06, 0.08, 0.08]}
sizes = {"sex": {"Female": 400, "Male": 300}}
turtles = jt.Study(jt.POPAN, values=values, population=sizes, n_occasions=7, Phi="sex", pent="time")
write("turtles.csv", turtles.simulate(seed=1)[0])

# A closed population of 100 female and 80 male voles. Heavy ones are caught more often, and all become trap-happy.
generator = np.random.default_rng(1)
sex, mass, caught = np.repeat(sexes["sex"], [100, 80]), generator.normal(30, 5, 180).round(), np.zeros((180, 6), int)
for night in range(6):
    caught[:, night] = generator.random(180) < expit(-0.9 + 0.1 * (mass - 30) + 0.8 * caught.any(axis=1))
seen = caught.any(axis=1)
write("voles.csv", jt.Histories(caught[seen], covariates={"sex": sex[seen], "mass": mass[seen]}))

# Frogs that are caught on three nights of each spring, and skip a third of the breeding seasons.
values = {"S": 0.7, "GammaDoublePrime": 0.3, "p": 0.4}
nights = [0, 0, 1] * 4 + [0, 0]
frogs = jt.Study(jt.RobustDesign, [90, 45, 30, 50, 35], values, intervals=nights, emigration="random")
frogs = frogs.simulate(seed=1)[0]
frog, occasion = np.nonzero(np.repeat(frogs.codes, frogs.freq.astype(int), axis=0))
year = 2019 + occasion // 3
dates = [f"{each}-04-{10 + 2 * night}" for each, night in zip(year, occasion % 3, strict=True)]
records = pd.DataFrame({"tag": [f"F{each + 1:03}" for each in frog], "session": year, "date": dates})
records.sort_values(["date", "tag"]).to_csv(FOLDER / "frogs.csv", index=False, lineterminator="\n")

# Deer that wear radio collars for up to a year. Monthly survival is 0.98 for does and 0.95 for bucks.
generator, months = np.random.default_rng(3), pd.date_range("2021-01-01", periods=13, freq="MS")
sex, entry = np.repeat(sexes["sex"], 70), generator.choice(3, 140, p=[0.7, 0.2, 0.1])
death = entry + generator.geometric(np.where(sex == "Female", 0.02, 0.05)) - 1
failure = entry + generator.geometric(0.01, 140)
fate = np.where(death < np.minimum(failure, 12), "dead", np.where(failure < 12, "collar failure", "alive"))
month = np.where(fate == "dead", death, np.minimum(failure, 12))
leaving = months[month] + pd.to_timedelta(np.where(fate == "dead", generator.integers(1, 27, 140), 0), "D")
collars = [f"D{each + 1:03}" for each in range(140)]
deer = pd.DataFrame({"animal": collars, "sex": sex, "entry": months[entry], "exit": leaving, "fate": fate})
deer.to_csv(FOLDER / "deer.csv", index=False, lineterminator="\n")

# Nests that last 28 days and are visited every fourth. Daily survival is 0.96 in meadows and 0.98 in marshes.
generator, habitat = np.random.default_rng(1), np.repeat(["meadow", "marsh"], 90)
found, age = generator.integers(0, 30, 180), 4 * generator.integers(0, 4, 180)
lasted = np.minimum(generator.geometric(np.where(habitat == "meadow", 0.04, 0.02)) - 1, 28 - age)
failed, present = lasted < 28 - age, found + lasted // 4 * 4
days = {"FirstFound": found, "LastPresent": present, "LastChecked": present + 4 * failed}
nests = pd.DataFrame({name: pd.Timestamp("2022-05-01") + pd.to_timedelta(each, "D") for name, each in days.items()})
nests = nests.assign(Fate=failed.astype(int), AgeFound=age + 1, habitat=habitat)
nests.sort_values("FirstFound", kind="stable").to_csv(FOLDER / "nests.csv", index=False, lineterminator="\n")


def keep_returns(name, totals, kind, chances, seed):
    """A row for each return, and the totals. `chances` gives a release's survival and returns by year and kind."""
    generator = np.random.default_rng(seed)
    rows = []
    for release in totals.to_dict("records"):
        at_large = release.pop("released")
        first = release.pop("year")
        for year in range(first, totals["year"].max() + 1):
            S, returns = chances(year, **release)
            *counts, at_large, _ = generator.multinomial(at_large, [*returns.values(), S, 0])
            for level in np.repeat(list(returns), counts):
                rows.append(release | {"release_year": first, "recovery_year": year} | ({kind: level} if kind else {}))
    pd.DataFrame(rows).to_csv(FOLDER / f"{name}.csv", index=False, lineterminator="\n")
    totals.to_csv(FOLDER / f"{name}_totals.csv", index=False, lineterminator="\n")


def yearly(years, column, numbers):
    rows = [(year, level, number) for level, number in numbers.items() for year in years]
    return pd.DataFrame(rows, columns=["year", column, "released"])


def hunted(year, reward):
    """Mallards with a survival of 0.62. Hunters report 60% of standard bands, and every reward band."""
    harvest = [0.10, 0.12, 0.09, 0.11, 0.14, 0.12][year - 2018]
    return 0.62, {"shot": harvest * (1 if reward == "yes" else 0.6)}


def fished(year, reward):
    """Cod with a natural mortality of 0.2, which shed their tags at a rate of 0.1."""
    F = np.array([0.2, 0.1]) * [0.8, 1.0, 1.4, 1.1, 0.9][year - 2019]
    Z = F.sum() + 0.2 + 0.1
    reporting = 1 if reward == "high" else np.array([0.3, 0.6])
    return np.exp(-Z), dict(zip(["net", "rod"], reporting * F / Z * (1 - np.exp(-Z)), strict=True))


keep_returns("mallards", yearly(range(2018, 2024), "reward", {"no": 800, "yes": 250}), None, hunted, seed=2)
keep_returns("cod", yearly(range(2019, 2024), "reward", {"none": 600, "high": 200}), "fleet", fished, seed=1)
