"""Digests of rows that depend on what they hold, not on how they are ordered, merged or coded."""

import hashlib
from collections.abc import Sequence

import numpy as np
import pandas as pd


def _mix(hashes: np.ndarray, values: np.ndarray) -> np.ndarray:
    # The finaliser of SplitMix64. It is written out because saved fits rely on digests that never change.
    mixed = (hashes ^ values) + np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return mixed ^ (mixed >> np.uint64(31))


def history_hashes(codes: np.ndarray, symbols: Sequence[str]) -> np.ndarray:
    """64 bits for each history."""
    values = np.frombuffer(b"".join(hashlib.sha256(each.encode()).digest()[:8] for each in symbols), dtype="<u8")
    hashes = np.zeros(len(codes), dtype=np.uint64)
    for column in codes.T:
        hashes = _mix(hashes, values[column])
    return hashes


def with_numbers(hashes: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """The hashes of rows with one more column."""
    # Adding 0 makes -0 and 0 alike, and infinity stands for every NaN.
    return _mix(hashes, np.where(np.isnan(numbers), np.inf, numbers + 0.0).view(np.uint64))


def digest(hashes: np.ndarray, freq: np.ndarray) -> str:
    """A hex digest of how many animals, released and removed, have each hash."""
    keys = _mix(hashes, (freq < 0).astype(np.uint64))[freq != 0]
    totals = pd.Series(freq[freq != 0], dtype=float).groupby(keys).sum()
    # Sums of fractions differ in their last bits with the order of the terms.
    mantissa, exponent = np.frexp(totals.to_numpy())
    rounded = np.ldexp(np.round(mantissa * 2.0**32), exponent - 32)
    return hashlib.sha256(totals.index.to_numpy().astype("<u8").tobytes() + rounded.astype("<f8").tobytes()).hexdigest()
