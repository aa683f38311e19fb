"""From a formula and a table of design rows to a model matrix, coded as R's model.matrix codes it."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from jaxtag.errors import JaxtagError
from jaxtag.formulas.expression import blame, constants, evaluate, variables_of
from jaxtag.formulas.formula import Formula, makes_classes
from jaxtag.formulas.functions import BASES, FACTOR_MAKERS, bind
from jaxtag.formulas.levels import Columns, Factor, as_factor, as_numbers, is_truth, label, recode
from jaxtag.formulas.splines import CurveBasis
from jaxtag.formulas.syntax import Call, Name, Node, children, render
from jaxtag.limits import MAX_COEFFICIENTS, MAX_DESIGN_CELLS

# Empty and aliased columns are dropped later, so there may be more columns here than coefficients.
_MAX_COLUMNS = 4 * MAX_COEFFICIENTS


@dataclass(frozen=True)
class _Part:
    """One expression within a term: a factor (with `levels`), a curve (with a `basis`) or a plain number."""

    node: Node
    levels: np.ndarray | None = None
    basis: CurveBasis | None = None
    # 1 where a factor is coded by contrasts with its first level, 0 where each level has a column.
    skipped: int = 0

    @property
    def width(self) -> int:
        if self.levels is not None:
            return len(self.levels) - self.skipped
        return self.basis.width if self.basis else 1

    def names(self) -> list[str]:
        name = render(self.node)
        if self.levels is not None:
            return [f"{name}[{label(level)}]" for level in self.levels[self.skipped :]]
        return [f"{name}[{index + 1}]" for index in range(self.width)] if self.width > 1 else [name]


class Coding:
    """The columns of a formula, with the levels and spline knots that it learns from `frame`.

    `columns` names them, `column_terms` gives the term of each, and `training` is the matrix and the offset for
    `frame`. `factors` are the variables that are factors in their own right, bare or as C(name). Empty and aliased
    columns are kept. With `intercept=False` the terms are coded as if there were an intercept, which is left out.

    `rows_for_basis` takes the variables of a spline or a polynomial, and gives the rows from which it learns its knots
    or its scaling. By default those are the rows of `frame`, as in R.
    """

    def __init__(
        self,
        formula: Formula,
        frame: pd.DataFrame,
        *,
        intercept: bool = True,
        rows_for_basis: Callable[[tuple[str, ...]], pd.DataFrame] | None = None,
    ) -> None:
        self.formula = formula
        self._intercept = intercept and formula.intercept
        with blame("formula", formula.text):
            if len(frame) == 0 and formula.variables:
                raise JaxtagError("there are no rows to which it applies.")
            columns = Columns(frame)
            values: dict[Node, np.ndarray] = {}
            self._parts: dict[Node, _Part] = {}
            for node in dict.fromkeys(node for term in formula.products for node in term):
                self._parts[node], values[node] = _learn(node, columns)
            self._learned = {name: getattr(columns[name], "levels", None) for name in formula.variables}
            self._terms = _choose_contrasts(formula, self._parts, formula.intercept or not intercept)
            self._widths = [math.prod(part.width for part in term) for term in self._terms]
            self._check_size(len(frame))
            self._check_filled(values, len(frame))
            for basis in (part.basis for part in self._parts.values() if part.basis):
                own = columns if rows_for_basis is None else Columns(rows_for_basis(variables_of(basis.x)))
                basis.learn(_numbers(basis.x, own))
            self.training = self._build(values, columns)
        names = ["Intercept"] * self._intercept
        terms = list(names)
        for term, width, term_label in zip(self._terms, self._widths, formula.terms, strict=False):
            # As in R, the first variable of an interaction varies fastest.
            names += [":".join(each[::-1]) for each in product(*(part.names() for part in term[::-1] if width))][:width]
            terms += [term_label] * width
        self.columns: tuple[str, ...] = tuple(_made_unique(names))
        self.column_terms: tuple[str, ...] = tuple(terms)
        factors = [node for node, part in self._parts.items() if part.levels is not None]
        self.factors: tuple[str, ...] = tuple(dict.fromkeys(filter(None, map(_plain_name, factors))))

    def matrix(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The matrix [rows, columns] and the offset [rows] for new rows, whose factors may be plain text or numbers."""
        with blame("formula", self.formula.text):
            self._check_size(len(frame))
            columns = Columns(frame, self._learned)
            values = {}
            for node, part in self._parts.items():
                if part.levels is None:
                    values[node] = _numbers(part.basis.x if part.basis else node, columns)
                else:
                    values[node] = recode(_factor(node, columns), part.levels, render(node))
            return self._build(values, columns)

    def classes(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The class of each row, as a categorical column for each bins(), comparison or other computed factor.

        A comparison inside a number, as in I(mass * (Age > 2)), has a column too.
        """
        columns = Columns(frame, self._learned)
        table = {}
        with blame("formula", self.formula.text):
            for node in self._class_makers([*self._parts, *self.formula.offsets]):
                factor = _factor(node, columns)
                table[render(node)] = pd.Categorical.from_codes(factor.codes, [label(each) for each in factor.levels])
        return pd.DataFrame(table, index=frame.index)

    def _class_makers(self, nodes: Iterable[Node]) -> Iterator[Node]:
        for node in nodes:
            if _plain_name(node):
                continue
            if makes_classes(node) or (node in self._parts and self._parts[node].levels is not None):
                yield node
            else:
                yield from self._class_makers(children(node))

    def _check_size(self, rows: int) -> None:
        count = self._intercept + sum(self._widths)
        remedy = "Use fewer interactions, or merge levels with bins()."
        if count > _MAX_COLUMNS:
            widest = self.formula.terms[self._widths.index(max(self._widths))]
            raise JaxtagError(f"it has more than {_MAX_COLUMNS:,} columns; the widest term is {widest}. {remedy}")
        if rows * count > MAX_DESIGN_CELLS:
            raise JaxtagError(
                f"{rows:,} rows of {count:,} columns pass the limit of {MAX_DESIGN_CELLS:,} cells. "
                f"{remedy} Rounding a covariate gives fewer distinct rows."
            )

    def _check_filled(self, values: dict[Node, np.ndarray], rows: int) -> None:
        """Count the columns that will not be empty, since to find the aliased among so many would take minutes."""
        if min(rows, self._intercept + sum(self._widths)) <= MAX_COEFFICIENTS:
            return
        filled = [_filled_columns(term, values, rows) for term in self._terms]
        if (count := self._intercept + sum(filled)) > MAX_COEFFICIENTS:
            raise JaxtagError(
                f"it has {count:,} coefficients, past the limit of {MAX_COEFFICIENTS:,}; the widest term is "
                f"{self.formula.terms[filled.index(max(filled))]}. Use fewer levels or interactions."
            )

    def _build(self, values: dict[Node, np.ndarray], columns: Columns) -> tuple[np.ndarray, np.ndarray]:
        matrix = np.zeros((len(columns), self._intercept + sum(self._widths)))
        start = int(self._intercept)
        matrix[:, :start] = 1
        blocks: dict[Node, np.ndarray] = {}
        for term, width, term_label in zip(self._terms, self._widths, self.formula.terms, strict=False):
            if width == 0:
                continue
            for part in term:
                if part.node not in blocks:
                    blocks[part.node] = part.basis.values(values[part.node]) if part.basis else values[part.node]
            try:
                with np.errstate(over="raise", under="ignore"):
                    _fill(matrix[:, start : start + width], term, blocks)
            except FloatingPointError:
                raise JaxtagError(f"the product {term_label} is too large to compute. Rescale it.") from None
            start += width
        offset = np.zeros(len(columns))
        for node in self.formula.offsets:
            offset += _numbers(node, columns)
        return matrix, offset


def _numbers(node: Node, columns: Columns) -> np.ndarray:
    return np.broadcast_to(as_numbers(evaluate(node, columns)), len(columns))


def _factor(node: Node, columns: Columns) -> Factor:
    factor = as_factor(evaluate(node, columns))
    return Factor(np.broadcast_to(factor.codes, len(columns)), factor.levels)


def _plain_name(node: Node) -> str | None:
    """The variable, if the expression is only a name or C(name)."""
    while isinstance(node, Call) and node.function in ("I", *FACTOR_MAKERS):
        node = bind(node)["x"]
    return node.name if isinstance(node, Name) else None


def _learn(node: Node, columns: Columns) -> tuple[_Part, np.ndarray]:
    """What kind of thing an expression is, and its numbers or its level codes: [rows]."""
    if isinstance(node, Call) and node.function in BASES:
        basis = CurveBasis.from_call(node)
        return _Part(node, basis=basis), _numbers(basis.x, columns)
    value = evaluate(node, columns)
    if isinstance(value, np.ndarray) and not is_truth(value):
        return _Part(node), np.broadcast_to(value, len(columns))
    factor = as_factor(value)
    # As in R, FALSE is the reference even when no row has it.
    levels = _reference_first(node, factor.levels if is_truth(value) else factor.present())
    return _Part(node, levels), np.broadcast_to(recode(factor, levels, render(node)), len(columns))


def _reference_first(node: Node, levels: np.ndarray) -> np.ndarray:
    if not isinstance(node, Call) or node.function not in ("I", *FACTOR_MAKERS):
        return levels
    arguments = bind(node)
    if "ref" not in arguments:
        return _reference_first(arguments["x"], levels)
    levels = _reference_first(arguments["x"], levels)
    reference = int(recode(as_factor(constants(arguments["ref"])[0]), levels, render(arguments["x"])))
    return np.concatenate([levels[reference : reference + 1], np.delete(levels, reference)])


def _choose_contrasts(formula: Formula, parts: dict[Node, _Part], intercept: bool) -> list[list[_Part]]:
    """R's rule: a factor loses its first level if the rest of its term is empty, or lies within an earlier term.

    Without an intercept, the first factor of all keeps every level.
    """
    bits = {node: 1 << index for index, node in enumerate(parts)}
    earlier = {0}
    terms = []
    for nodes in formula.products:
        whole = sum(bits[node] for node in nodes)
        term = []
        for node in nodes:
            part, rest = parts[node], whole - bits[node]
            if part.levels is not None:
                covered = rest in earlier or any(rest & other == rest for other in earlier)
                part = _Part(node, part.levels, skipped=int(covered and intercept))
                intercept = True
            term.append(part)
        terms.append(term)
        earlier.add(whole)
    return terms


def _fill(out: np.ndarray, term: list[_Part], blocks: dict[Node, np.ndarray]) -> None:
    """Write one term into zeros. Factors only pick a row's column, so no indicator matrix is ever made."""
    picked = np.zeros((), dtype=np.intp)
    active = np.ones((), dtype=bool)
    numeric, strides, stride = [], [], 1
    for part in term:
        block = blocks[part.node]
        if part.levels is None:
            numeric.append(block.reshape(len(out), part.width))
            strides.append(stride)
        else:
            picked = picked + (block - part.skipped) * stride
            active = active & (block >= part.skipped)
        stride *= part.width
    rows: slice | np.ndarray = slice(None)
    if active.ndim:
        rows = np.flatnonzero(active)
        picked = picked[rows]
    for choice in product(*(range(block.shape[1]) for block in numeric)):
        column = picked + sum(index * step for index, step in zip(choice, strides, strict=True))
        out[rows, column] = math.prod(block[rows, index] for block, index in zip(numeric, choice, strict=True))


def _filled_columns(term: list[_Part], values: dict[Node, np.ndarray], rows: int) -> int:
    """How many of a term's columns some row has a place in."""
    picked, active, width = np.zeros(rows, dtype=np.intp), np.ones(rows, dtype=bool), 1
    for part in term:
        if part.levels is None:
            width *= part.width
        else:
            picked = picked * len(part.levels) + values[part.node]
            active &= values[part.node] >= part.skipped
    return width * len(np.unique(picked[active]))


def _made_unique(names: list[str]) -> Iterator[str]:
    """Number repeats, which only levels that themselves hold brackets and colons can cause."""
    seen: Counter[str] = Counter()
    for name in names:
        seen[name] += 1
        yield name if seen[name] == 1 else f"{name} #{seen[name]}"
