"""Random terms, written as in lme4 and brms: (1 | time), (0 + Time | site), and (1 | y | time).

A term adds `matrix @ effects` to the linear predictor. How the effects are distributed is in `design.covariances`.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxtag.errors import JaxtagError
from jaxtag.formulas.expression import check, evaluate
from jaxtag.formulas.levels import Columns, label
from jaxtag.formulas.syntax import Call, Chain, Literal, Name, Node, render


class RandomEffect(NamedTuple):
    """A random term as a formula states it: an effect for each level of `grouping`."""

    grouping: str
    slope: Node | None = None  # what the effect multiplies
    tie: str | None = None  # terms with the same one are correlated
    function: str | None = None  # the name of its covariance, if it is not written with a bar

    @property
    def label(self) -> str:
        """The term in its canonical spelling."""
        grouping = render(Name(self.grouping))
        if self.slope is None:
            return f"(1 | {grouping})"
        return f"(0 + {render(self.slope)} | {grouping})"

    def levels_in(self, frame: pd.DataFrame) -> pd.Index:
        """[effects] what each effect belongs to."""
        return pd.Index(np.asarray(frame[self.grouping].drop_duplicates().sort_values()))

    def matrix(self, frame: pd.DataFrame, levels: pd.Index) -> np.ndarray:
        """[rows, effects] the term's columns. Rows that name no level get the typical one, whose effect is 0."""
        matrix = np.zeros((len(frame), len(levels)))
        if self.grouping in frame:
            matrix[np.arange(len(frame)), self.positions(frame[self.grouping], levels)] = self.multiplier(frame)
        return matrix

    def positions(self, values: pd.Series, levels: pd.Index) -> np.ndarray:
        """[values] the place of each among the levels."""
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        place = {label(level): index for index, level in enumerate(levels)}
        for value in distinct:
            if label(value) not in place:
                raise JaxtagError(
                    f"{self.label} has no level '{label(value)}'. Leave {self.grouping} out for a typical one."
                )
        return np.array([place[label(value)] for value in distinct], dtype=int)[codes]

    def multiplier(self, frame: pd.DataFrame) -> np.ndarray:
        """[rows] what the effect is multiplied by."""
        if self.slope is None:
            return np.ones(len(frame))
        values = evaluate(self.slope, Columns(frame))
        if not isinstance(values, np.ndarray):
            raise JaxtagError(
                f"the slope in {self.label} must be a number that varies, and not a factor. Use a number such as Time "
                "or Age, or a comparison in I()."
            )
        return values.astype(float)

    def unit(self, frame: pd.DataFrame) -> float:
        """The size of an effect that moves the linear predictor of these rows by about 1."""
        root_mean_square = float(np.sqrt(np.mean(self.multiplier(frame) ** 2)))
        if not root_mean_square:
            raise JaxtagError(f"the slope in {self.label} is 0 throughout these data. Leave the term out.")
        return 1 / root_mean_square

    @property
    def expressions(self) -> list[Node]:
        """What a row must give a value to, even for a typical level."""
        return [] if self.slope is None else [self.slope]


class RandomTerm(NamedTuple):
    """A random term of one parameter, with what it has learned from the data.

    Its effects are coefficients, unless it is latent (see `design.latent`). Then its standard deviation is one.
    """

    parameter: str
    effect: RandomEffect
    levels: pd.Index = pd.Index([])  # none if it is latent
    first: int = 0  # the place of its first coefficient
    unit: float = 1.0  # an effect of this size moves the linear predictor by about 1

    @property
    def is_latent(self) -> bool:
        return not len(self.levels)

    @property
    def columns(self) -> np.ndarray:
        """[levels] the coefficients that are its effects."""
        return self.first + np.arange(len(self.levels))

    def matrix(self, frame: pd.DataFrame) -> np.ndarray:
        """[rows, effects] its columns. A latent term has one, which holds what its effect is multiplied by."""
        return self.effect.multiplier(frame)[:, None] if self.is_latent else self.effect.matrix(frame, self.levels)

    @property
    def slot(self) -> int | None:
        """If it is latent, the coefficient that is its standard deviation."""
        return self.first if self.is_latent else None

    @property
    def variable(self) -> str:
        return self.effect.grouping

    @property
    def title(self) -> str:
        """What messages call it."""
        return f"{self.effect.label} of {self.parameter}"


def is_random(node: Node) -> bool:
    """Whether a term of a formula is a random one."""
    return isinstance(node, Chain) and node.operators[0] == "|"


def random_effects(node: Node) -> list[RandomEffect]:
    """Read a term that `is_random`."""
    assert isinstance(node, Chain)
    left, *middle, grouping = node.operands
    ties = [render(each) for each in middle if isinstance(each, Name | Literal)]
    if isinstance(grouping, Name) and len(middle) == len(ties) <= 1:
        check(grouping)
        tie = ties[0] if ties else None
        match left:
            case Literal(_, "1"):
                return [RandomEffect(grouping=grouping.name, tie=tie)]
            case Chain((Literal(_, "0"), Name() | Call() as slope), ("+",)):
                check(slope)
                return [RandomEffect(grouping=grouping.name, slope=slope, tie=tie)]
    raise JaxtagError(
        "a random effect is written (1 | name), in parentheses and with one variable. A random slope is a term of its "
        "own, as in (1 | site) + (0 + Time | site). For 'or', put the whole test in I()."
    )
