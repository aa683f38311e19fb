"""Histories that are each possible, but together cannot be those of a whole study."""

import numpy as np

from jaxtag.data.encounters import first_true
from jaxtag.data.histories import Histories
from jaxtag.data.nests import Nests
from jaxtag.data.symbols import is_encounter
from jaxtag.files.options import Options

SEVERAL = 10  # animals, too many to share an outcome by chance
ONLY_RECOVERED = (
    "every animal in the file was recovered, but survival cannot be estimated without those that never were. Add them, "
    'or write one row for each return, with its release_year and recovery_year, and pass released="totals.csv".'
)


def check_outcomes(data: Histories, options: Options) -> None:
    """Warn if no animal was ever missed, or if none escaped recovery."""
    if np.abs(data.freq).sum() < SEVERAL or isinstance(data, Nests):
        return
    met = is_encounter(data.symbols)[data.codes]
    if data.likely_layout == "LDLD":
        is_death = np.array([symbol == "1" for symbol in data.symbols])
        released_once = (met[:, 0::2].sum(axis=1) == 1).all()
        # Where fates are known, a death has an L in its own pair.
        is_later = (first_true(is_death[data.codes[:, 1::2]]) > first_true(met[:, 0::2])).any()
        if released_once and is_later and is_death[data.codes[:, 1::2]].any(axis=1).all():
            options.warn(data.origin, ONLY_RECOVERED)
        return
    codes = [symbol for symbol in data.symbols if symbol not in ("0", ".")]
    if len(codes) < 2:
        return
    after_release = np.arange(met.shape[1]) > first_true(met)[:, None]
    missed = np.array([symbol == "0" for symbol in data.symbols])[data.codes] & after_release
    if not missed.any():
        options.warn(
            data.origin,
            "no history has a 0 after its first entry, so every animal counts as seen on every occasion. If a code "
            f"such as {max(codes)} means not seen, as in BUGS and JAGS, write 0 in its place.",
        )
