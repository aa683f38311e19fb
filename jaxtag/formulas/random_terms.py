"""Random terms, written as in lme4, brms and mgcv: (1 + Time | site), (1 | y | time), ar1(time) and s(mass).

A term adds `matrix @ effects` to the linear predictor. How the effects are distributed is in `design.covariances`.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from jaxtag.errors import JaxtagError
from jaxtag.formulas.expression import check, constant_numbers, evaluate
from jaxtag.formulas.functions import Signature, bind
from jaxtag.formulas.levels import Columns, Factor, label, listing
from jaxtag.formulas.splines import cardinal_splines
from jaxtag.formulas.syntax import Call, Chain, Literal, Name, Node, render

_USUAL_KNOTS = 10
_MOST_KNOTS = 100


@dataclass(frozen=True)
class RandomEffect:
    """A random term as a formula states it: an effect for each level of `grouping`."""

    grouping: str
    slope: Node | None = None  # what the effect multiplies
    tie: str | None = None  # terms with the same one are correlated, whatever their parameters
    bracket: str | None = None  # so are those of one parameter that were written together, as in (1 + x | g)
    function: str | None = None  # the name of its covariance, if it is not written with a bar

    # Whether the effects are the values of one unknown curve, and not a sample of levels that others might follow.
    is_curve: ClassVar[bool] = False

    @property
    def label(self) -> str:
        """The term in its canonical spelling."""
        grouping = render(Name(self.grouping))
        if self.slope is None:
            return f"(1 | {grouping})"
        return f"(0 + {render(self.slope)} | {grouping})"

    @property
    def fixed_terms(self) -> list[tuple[Node, ...]]:
        """The products that it adds to the fixed part of its formula."""
        return []

    @property
    def expressions(self) -> list[Node]:
        """What a row must give a value to, even for a typical level."""
        return [] if self.slope is None else [self.slope]

    def parts(self, frame: pd.DataFrame) -> list["RandomEffect"]:
        """The terms that it stands for in these rows, each with a standard deviation of its own."""
        return [self]

    def levels_in(self, frame: pd.DataFrame) -> pd.Index:
        """[effects] what each effect belongs to."""
        return pd.Index(np.asarray(frame[self.grouping].drop_duplicates().sort_values()))

    def matrix(self, frame: pd.DataFrame, levels: pd.Index) -> np.ndarray:
        """[rows, effects] the term's columns. Rows that name no level get the typical one, whose effect is 0."""
        matrix = np.zeros((len(frame), len(levels)))
        if self.grouping in frame:
            matrix[np.arange(len(frame)), self._positions(frame[self.grouping], levels)] = self.multiplier(frame)
        return matrix

    def _positions(self, values: pd.Series, levels: pd.Index) -> np.ndarray:
        """[values] the place of each among the levels."""
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
        place = {label(level): index for index, level in enumerate(levels)}
        for value in distinct:
            if label(value) not in place:
                raise JaxtagError(
                    f"{self.label} has no level '{label(value)}'. To forecast one that was not observed, give "
                    "new_effects=True."
                )
        return np.array([place[label(value)] for value in distinct], dtype=int)[codes]

    def multiplier(self, frame: pd.DataFrame) -> np.ndarray:
        """[rows] what the effect is multiplied by."""
        if self.slope is None:
            return np.ones(len(frame))
        values = evaluate(self.slope, Columns(frame))
        if not isinstance(values, np.ndarray) or values.shape != (len(frame),):
            raise JaxtagError(
                f"the slope in {self.label} must be a number that varies, such as Time. For an effect of each class "
                f"within each {self.grouping}, add a column that joins the two, and group by that."
            )
        return values.astype(float)

    def unit(self, frame: pd.DataFrame) -> float:
        """The size of an effect that moves the linear predictor of these rows by about 1."""
        root_mean_square = float(np.sqrt(np.mean(self.multiplier(frame) ** 2)))
        if not root_mean_square:
            raise JaxtagError(f"the slope in {self.label} is 0 throughout these data. Leave the term out.")
        return 1 / root_mean_square


@dataclass(frozen=True)
class SeriesEffect(RandomEffect):
    """ar1(time) or rw(time): an effect for each level, where the levels are numbers and near ones are alike."""

    @property
    def label(self) -> str:
        return f"{self.function}({render(Name(self.grouping))})"

    def levels_in(self, frame: pd.DataFrame) -> pd.Index:
        levels = super().levels_in(frame)
        numbers = np.asarray(pd.to_numeric(levels, errors="coerce"), dtype=float)
        if np.isnan(numbers).any() or len(np.unique(numbers)) < max(len(levels), 2):
            raise JaxtagError(
                f"{self.label} needs two or more levels that are numbers, such as times or ages, and has "
                f"{listing(levels, 5)}. For levels that have no order, use (1 | {self.grouping})."
            )
        return levels[np.argsort(numbers)]


@dataclass(frozen=True)
class SmoothEffect(RandomEffect):
    """s(x): a natural cubic spline. Its line is a fixed term, and its effects are what it adds to that at the knots.

    The `slope` is its `by` variable. If that is a factor, each of its levels has a smooth of its own.
    """

    knots: int = _USUAL_KNOTS
    by_level: str | None = None

    is_curve: ClassVar[bool] = True

    @property
    def label(self) -> str:
        knots = "" if self.knots == _USUAL_KNOTS else f", k={self.knots}"
        by = "" if self.slope is None else f":{render(self.slope)}"
        level = "" if self.by_level is None else f"[{self.by_level}]"
        return f"s({render(Name(self.grouping))}{knots}){by}{level}"

    @property
    def fixed_terms(self) -> list[tuple[Node, ...]]:
        x = Name(self.grouping)
        return [(x,)] if self.slope is None else [(self.slope,), (x, self.slope)]

    @property
    def expressions(self) -> list[Node]:
        return [Name(self.grouping), *super().expressions]

    def parts(self, frame: pd.DataFrame) -> list[RandomEffect]:
        by = None if self.slope is None else evaluate(self.slope, Columns(frame))
        if isinstance(by, Factor):
            return [replace(self, by_level=label(level)) for level in by.present()]
        if isinstance(by, np.ndarray) and by.dtype == bool:
            return [replace(self, by_level=label(level)) for level in np.unique(by)]
        return [self]

    def levels_in(self, frame: pd.DataFrame) -> pd.Index:
        """The knots, at quantiles of the distinct values. If those are few, each is a knot."""
        distinct = np.unique(self._x(frame).round(9))
        if len(distinct) < 3:
            raise JaxtagError(
                f"{self.label} needs three or more distinct values of {self.grouping}, and the data have "
                f"{len(distinct)}. Use {self.grouping} as a plain term."
            )
        return pd.Index(np.quantile(distinct, np.linspace(0, 1, min(self.knots, len(distinct)))))

    def matrix(self, frame: pd.DataFrame, levels: pd.Index) -> np.ndarray:
        return cardinal_splines(levels.to_numpy(), self._x(frame)) * self.multiplier(frame)[:, None]

    def multiplier(self, frame: pd.DataFrame) -> np.ndarray:
        if self.slope is None or self.by_level is None:
            return super().multiplier(frame)
        by = evaluate(self.slope, Columns(frame))
        if isinstance(by, Factor):
            return np.array([label(level) == self.by_level for level in by.levels], dtype=float)[by.codes]
        return 1.0 * (np.asarray(by, dtype=bool) == (self.by_level == label(True)))

    def unit(self, frame: pd.DataFrame) -> float:
        return super().unit(frame) if self.by_level is None else 1.0

    def _x(self, frame: pd.DataFrame) -> np.ndarray:
        values = evaluate(Name(self.grouping), Columns(frame))
        if not isinstance(values, np.ndarray):
            raise JaxtagError(f"{self.label} needs a number, such as Time or Age, and {self.grouping} is a factor.")
        return values.astype(float)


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

    @property
    def correlated_with(self) -> str | tuple[str, str] | None:
        """What it shares with the terms that it is correlated with."""
        return self.effect.tie if self.effect.bracket is None else (self.parameter, self.effect.bracket)


_SIGNATURES = {"ar1": Signature(("time",)), "rw": Signature(("time",)), "s": Signature(optional=("k", "by"))}


def is_random(node: Node) -> bool:
    """Whether a term of a formula is a random one."""
    if isinstance(node, Call):
        return node.function in _SIGNATURES
    return isinstance(node, Chain) and node.operators[0] == "|"


def random_effects(node: Node) -> list[RandomEffect]:
    """Read a term that `is_random`."""
    if isinstance(node, Call):
        return [_from_call(node)]
    assert isinstance(node, Chain)
    left, *middle, grouping = node.operands
    ties = [render(each) for each in middle if isinstance(each, Name | Literal)]
    slopes = _slopes(left)
    if not (slopes and isinstance(grouping, Name) and len(middle) == len(ties) <= 1):
        raise JaxtagError(
            "a random effect is written (1 | name), in parentheses and with one variable. With a slope, write "
            "(1 + Time | site), or (0 + Time | site) for the slope alone. For 'or', put the whole test in I()."
        )
    check(grouping)
    if len(slopes) == 1:
        return [RandomEffect(grouping=grouping.name, slope=slopes[0], tie=ties[0] if ties else None)]
    if ties:
        raise JaxtagError(f"in ({render(node)}), a name between two bars can tie only one effect. Leave it out.")
    return [RandomEffect(grouping=grouping.name, slope=slope, bracket=render(node)) for slope in slopes]


def _slopes(left: Node) -> list[Node | None]:
    """What each effect before a bar multiplies, with None for the level's own; none if it cannot be read."""
    is_sum = isinstance(left, Chain) and set(left.operators) == {"+"}
    first, *rest = left.operands if isinstance(left, Chain) and is_sum else (left,)
    if not (isinstance(first, Literal) and render(first) in ("0", "1")):
        return []
    if not all(isinstance(each, Name | Call) for each in rest):
        return []
    for slope in rest:
        check(slope)
    return [None, *rest] if render(first) == "1" else [*rest]


def _from_call(call: Call) -> RandomEffect:
    arguments = bind(call, _SIGNATURES[call.function])
    variable = next(iter(arguments.values()))
    if not isinstance(variable, Name):
        raise JaxtagError(f"{render(call)} takes the name of one variable. For anything else, add a column.")
    check(variable)
    if call.function != "s":
        return SeriesEffect(grouping=variable.name, function=call.function)
    knots = constant_numbers(arguments["k"]) if "k" in arguments else np.array([_USUAL_KNOTS])
    if len(knots) != 1 or knots[0] not in range(3, _MOST_KNOTS + 1):
        raise JaxtagError(f"in {render(call)}, k must be a whole number from 3 to {_MOST_KNOTS}.")
    by = arguments.get("by")
    if by is not None:
        if not isinstance(by, Name | Call) or by == variable:
            raise JaxtagError(f"in {render(call)}, by must be another variable, as in by=sex.")
        check(by)
    return SmoothEffect(grouping=variable.name, slope=by, function="s", knots=int(knots[0]))
