"""Formulas, expanded into terms as R expands them, and the conditions under which a parameter is fixed."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import pandas as pd

from jaxtag.errors import JaxtagError
from jaxtag.formulas.expression import blame, check, evaluate, is_logical, variables_of
from jaxtag.formulas.functions import BASES, FACTOR_MAKERS, bind
from jaxtag.formulas.levels import Columns
from jaxtag.formulas.random_terms import RandomEffect, is_random, random_effects
from jaxtag.formulas.splines import CurveBasis
from jaxtag.formulas.syntax import Call, Chain, Literal, Name, Node, Prefix, children, parse, render
from jaxtag.limits import MAX_COEFFICIENTS

# Pairs of terms that one interaction may try, many of which can turn out to be the same term.
_MAX_PAIRS = 25 * MAX_COEFFICIENTS
_ONE = Literal(1.0, "1")
# A term is a set of indices into the expressions met so far.
_Terms = list[frozenset[int]]


@dataclass(frozen=True)
class Formula:
    """A parsed formula.

    `variables` are those of the fixed part, offsets and random slopes included; `discrete`, those that only make
    classes; `random`, the groupings of `effects`. `terms` are canonical labels: the fixed terms in R's order, then the
    random ones, without the intercept or offsets. `products` holds the expressions that each fixed term multiplies.
    """

    text: str
    variables: tuple[str, ...]
    random: tuple[str, ...]
    terms: tuple[str, ...]
    discrete: frozenset[str]
    intercept: bool
    products: tuple[tuple[Node, ...], ...] = field(repr=False)
    offsets: tuple[Node, ...] = field(repr=False)
    effects: tuple[RandomEffect, ...] = field(repr=False)

    @property
    def has_basis(self) -> bool:
        """Whether some term is a spline or a polynomial, whose columns depend on the data."""
        return any(isinstance(node, Call) and node.function in BASES for term in self.products for node in term)


@dataclass(frozen=True)
class Condition:
    """A parsed condition, such as `time == 2010`."""

    text: str
    variables: tuple[str, ...]
    tree: Node = field(repr=False)

    def evaluate(self, frame: pd.DataFrame) -> np.ndarray:
        """Whether the condition holds in each row: bool [rows]."""
        with blame("condition", self.text):
            return np.full(len(frame), evaluate(self.tree, Columns(frame)), dtype=bool)


def parse_formula(text: str) -> Formula:
    """Read a formula in R's notation, with or without its ~."""
    if not isinstance(text, str):
        raise JaxtagError(f'A formula must be text, such as "1" or "time + sex", not {text!r}.')
    return _parse_formula(text)


def parse_condition(text: str) -> Condition:
    """Read an expression that is true or false in each row."""
    if not isinstance(text, str):
        raise JaxtagError(f'A condition must be text, such as "time == 2010", not {text!r}.')
    with blame("condition", text):
        tree = parse(text)
        check(tree)
        if not is_logical(tree):
            raise JaxtagError("it is not true or false. Write a comparison, such as time == 2010 or caught == 1.")
    return Condition(text, variables_of(tree), tree)


def makes_classes(node: Node) -> bool:
    """Whether an expression sorts rows into classes: a factor(), a bins() or a comparison."""
    return is_logical(node) or (isinstance(node, Call) and node.function in ("bins", *FACTOR_MAKERS))


@lru_cache(maxsize=1024)
def _parse_formula(text: str) -> Formula:
    with blame("formula", text):
        if text.strip() in ("", "~"):
            raise JaxtagError('it is empty. For a constant, write "1".')
        tree = parse(text)
        expansion = _Expansion()
        terms = sorted(expansion.expand(_ONE if tree == Name(".") else tree), key=len)
    expressions = list(expansion.indices)
    products, offsets, random = [], [], []
    for term in terms:
        product = tuple(expressions[index] for index in sorted(term))
        match product[0]:
            case Call("offset") as offset:
                offsets.append(bind(offset)["x"])
            case node if is_random(node):
                random += random_effects(node)
            case _:
                products.append(product)
    used = [expressions[index] for index in sorted(frozenset().union(*terms))]
    used = [node for node in used if not is_random(node)]
    used += [node for effect in random for node in effect.expressions]
    variables = variables_of(*used)
    labels = [":".join(sorted(map(render, product), key=lambda part: (part.casefold(), part))) for product in products]
    return Formula(
        text=text,
        variables=variables,
        random=tuple(dict.fromkeys(effect.grouping for effect in random if not effect.is_curve)),
        terms=(*labels, *(effect.label for effect in random)),
        discrete=frozenset(variables).difference(_outside_classes(used)),
        intercept=expansion.intercept,
        products=tuple(products),
        offsets=tuple(offsets),
        effects=tuple(random),
    )


def _outside_classes(nodes: Iterable[Node]) -> Iterator[str]:
    for node in nodes:
        if isinstance(node, Name):
            yield node.name
        elif not makes_classes(node):
            yield from _outside_classes(children(node))


def _is_comparison(node: Chain) -> bool:
    """Tell a test from the uses that a formula has for the same operators: (1 | time), and nesting by b %in% a."""
    if node.operators[-1] == "%in%":
        return not variables_of(node.operands[-1]) or any(
            isinstance(operand, Call) and operand.function == "c" for operand in node.operands
        )
    return is_logical(node) and node.operators[0] != "|"


def _refuse_ambiguous(node: Node) -> None:
    """R reads `sex + Age > 2` as one comparison of a sum, which is seldom what was meant."""
    if is_logical(node) and not isinstance(node, Call):
        for operand in children(node):
            if isinstance(operand, Chain) and not is_logical(operand) and variables_of(operand):
                raise JaxtagError("it is unclear what is compared. Put the comparison in I(), as in sex + I(Age > 2).")
            _refuse_ambiguous(operand)


def _distinct(terms: Iterable[frozenset[int]]) -> _Terms:
    distinct = list(dict.fromkeys(terms))
    if len(distinct) > MAX_COEFFICIENTS:
        raise _too_many_terms()
    return distinct


def _too_many_terms() -> JaxtagError:
    return JaxtagError(f"it expands to too many terms (the limit is {MAX_COEFFICIENTS:,}). Use fewer interactions.")


class _Expansion:
    """The algebra of terms. `keep` is False on the right of a minus, where 1 and 0 swap their meanings."""

    def __init__(self) -> None:
        self.indices: dict[Node, int] = {}
        self.intercept = True
        self._additive_only: dict[int, Node] = {}

    def expand(self, node: Node, keep: bool = True) -> _Terms:
        match node:
            case Literal(_, "0" | "1"):
                self.intercept = (node == _ONE) == keep
                return []
            case Literal():
                raise JaxtagError(f"{render(node)} is not a term. Put arithmetic in I(), and names without quotes.")
            case Prefix("+"):
                return self.expand(node.operand, keep)
            case Prefix("-"):
                self.expand(node.operand, not keep)
                return []
            case _ if is_random(node):
                products = [each for effect in random_effects(node) for each in effect.fixed_terms]
                fixed = [frozenset().union(*(self._term(factor)[0] for factor in each)) for each in products]
                return fixed + self._term(node, additive_only=True)
            case Chain((base, power), ("^",)):
                return self._power(self.expand(base, keep), power)
            case Chain() if not _is_comparison(node):
                terms = self.expand(node.operands[0], keep)
                for operator, operand in zip(node.operators, node.operands[1:], strict=True):
                    terms = self._combine(terms, operator, self.expand(operand, keep != (operator == "-")))
                return terms
            case Chain() | Prefix():
                _refuse_ambiguous(node)
                node = Call("I", ((None, node),))
            case Call("offset"):
                if not keep:
                    raise JaxtagError("an offset cannot be subtracted. Put the sign inside it: offset(-x).")
                check(bind(node)["x"])
                return self._term(node, additive_only=True)
            case Call(function) if function in BASES:
                CurveBasis.from_call(node)
                return self._term(node)
        check(node)
        return self._term(node)

    def _term(self, node: Node, additive_only: bool = False) -> _Terms:
        index = self.indices.setdefault(node, len(self.indices))
        if additive_only:
            self._additive_only[index] = node
        return [frozenset([index])]

    def _combine(self, left: _Terms, operator: str, right: _Terms) -> _Terms:
        if operator == "+":
            return _distinct(left + right)
        if operator == "-":
            removed = set(right)
            return [term for term in left if term not in removed]
        if operator not in (":", "*", "/", "%in%") or not left or not right:
            raise JaxtagError(f"'{operator}' cannot join these terms. Put arithmetic in I(), as in I(mass / 10).")
        if operator == ":":
            return self._interact(left, right)
        if operator == "*":
            return _distinct(left + right + self._interact(left, right))
        if operator == "/":
            return _distinct(left + self._interact([frozenset().union(*left)], right))
        return self._interact(left, [frozenset().union(*right)])

    def _interact(self, left: _Terms, right: _Terms) -> _Terms:
        if len(left) * len(right) > _MAX_PAIRS:
            raise _too_many_terms()
        if barred := frozenset().union(*left, *right).intersection(self._additive_only):
            raise JaxtagError(f"'{render(self._additive_only[min(barred)])}' cannot interact. Add it with +.")
        return _distinct(first | second for first in left for second in right)

    def _power(self, base: _Terms, power: Node) -> _Terms:
        # R reads mass^2 as plain mass, and says nothing.
        if len(base) < 2:
            raise JaxtagError("in a formula, ^ crosses the terms of a sum. For a power, write I(mass^2).")
        if not (isinstance(power, Literal) and isinstance(power.value, float) and power.value.is_integer()):
            raise JaxtagError("^ must be followed by a whole number, as in (sex + age + time)^2.")
        if power.value < 1:
            raise JaxtagError("^ must be followed by a number from 1 up, as in (sex + age + time)^2.")
        terms = base
        for _ in range(min(int(power.value), len(base)) - 1):
            terms = self._interact(base, terms)
        return terms
