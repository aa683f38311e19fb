"""Small simulated studies for the tests."""

from pathlib import Path

import numpy as np

import jaxtag as jt
from jaxtag.examples import FOLDER

EXAMPLES, AWKWARD = FOLDER, Path(__file__).parent / "fixtures" / "studies"


def example(name, **options):
    return jt.read(EXAMPLES / name, **options)


def releases(occasions, each, codes=("1",), paired=False, cohorts=None, groups=None, **options):
    """First releases alone: so many animals with each code, in each cohort and each row of `groups`."""
    columns, groups = occasions * (1 + paired), groups or {}
    starts = [cohort * (1 + paired) for cohort in (range(occasions - 1 + paired) if cohorts is None else cohorts)]
    rows = [[code if column == start else "0" for column in range(columns)] for start in starts for code in codes]
    kinds = len(next(iter(groups.values()), [0]))
    covariates = {name: np.repeat(levels, len(rows)) for name, levels in groups.items()}
    layout = "LDLD" if paired else "LLLL"
    return jt.Histories(np.array(rows * kinds), np.full(len(rows) * kinds, each), covariates, layout=layout, **options)


def blanked(data, occasions, rows=slice(None)):
    """The study as it would be had nothing been caught on these occasions, which count from 0."""
    symbols = np.array(data.symbols)[data.codes]
    symbols[np.ix_(np.arange(len(data))[rows], occasions)] = "0"
    seen = (symbols != "0").any(axis=1)
    options = {"layout": data.likely_layout, "intervals": data.intervals, "begin_time": data.begin_time}
    return jt.Histories(symbols[seen], data.freq[seen], data.covariates[seen].reset_index(drop=True), **options)
