"""Each sampler costs a compilation, so the tests share a few posteriors, whose programs the docs use too."""

from pathlib import Path

import pytest

import jaxtag as jt

DATA = Path(__file__).parents[2] / "examples" / "data"


@pytest.fixture(scope="session")
def birds():
    return jt.read(DATA / "birds.inp", begin_time=2011)


@pytest.fixture(scope="session")
def fish():
    return jt.read(DATA / "fish.csv")


@pytest.fixture(scope="session")
def ducks():
    return jt.read(DATA / "ducks.csv")


@pytest.fixture(scope="session")
def yearly(birds):
    return jt.CJS(birds, Phi="1 + (1 | time)").sample()


@pytest.fixture(scope="session")
def constant(birds):
    return jt.CJS(birds).sample(500, priors={"p": "Beta(30, 30)"})
