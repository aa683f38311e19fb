"""Kinds of return, such as fleets or causes of death. Each kind's name is its symbol in the D columns."""

import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

LONGEST_NAME = 40
# The symbol of a return is the name of its stratum, if it shows one, followed by that of its kind.
WORD = re.compile(rf"[^\W\d_][^\W_]{{0,{2 * LONGEST_NAME}}}")


class Kinds(NamedTuple):
    """The name by which formulas know the kind of a return, and its levels."""

    variable: str
    levels: tuple[str, ...]

    def as_record(self) -> dict[str, list[str]]:
        """In the form that a family's option `kinds` takes, and that is saved."""
        return {self.variable: list(self.levels)}

    @classmethod
    def from_record(cls, record: Any) -> "Kinds":
        """The inverse of `as_record`. Anything else is a ValueError."""
        if not isinstance(record, dict) or len(record) != 1:
            raise ValueError("the kinds need one name")
        [(variable, levels)] = record.items()
        are_words = isinstance(levels, list | tuple) and all(
            isinstance(each, str) and WORD.fullmatch(each) for each in levels
        )
        if not (isinstance(variable, str) and are_words and 0 < len(levels) == len(set(levels))):
            raise ValueError("the kinds are not distinct words")
        return cls(variable=variable, levels=tuple(levels))

    def split(self, symbol: str, strata: Collection[str] = ()) -> tuple[str, str]:
        """The stratum and the kind that a return shows. Either is empty if it shows none."""
        endings = sorted((each for each in self.levels if symbol.endswith(each)), key=len, reverse=True)
        in_known_stratum = [each for each in endings if symbol.removesuffix(each) in strata]
        kind = next(iter(in_known_stratum + endings), "")
        return symbol.removesuffix(kind), kind


def is_death(symbols: Sequence[str], kinds: Kinds | None) -> np.ndarray:
    """Which symbols report a death, where they stand in a D column."""
    return np.array([each == "1" or (kinds is not None and each.endswith(kinds.levels)) for each in symbols])
