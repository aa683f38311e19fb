"""Probabilities that know their complement.

At a logit of 37 a probability rounds to 1, and `1 - p` to 0. A link can give the complement exactly, so a value may
carry it, and give it in place of that subtraction.
"""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax

from jaxtag.design.links import Array


def _on_the_value(operation: Callable[[Any, Any], Any], reflected: bool = False) -> Any:
    def method(self: "WithComplement", other: Any) -> Array:
        return operation(plain(other), self.value) if reflected else operation(self.value, plain(other))

    return method


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WithComplement:
    """In arithmetic it is its `value`."""

    value: Array
    complement: Array

    __array_ufunc__ = None  # so that NumPy's arrays leave the arithmetic to this class
    __add__ = __radd__ = _on_the_value(operator.add)
    __mul__ = __rmul__ = _on_the_value(operator.mul)
    __sub__ = _on_the_value(operator.sub)
    __truediv__ = _on_the_value(operator.truediv)
    __rtruediv__ = _on_the_value(operator.truediv, reflected=True)
    __pow__ = _on_the_value(operator.pow)

    def __rsub__(self, other: Any) -> Array:
        return self.complement if type(other) in (int, float) and other == 1 else other - self.value

    def __getitem__(self, index: Any) -> "WithComplement":
        return WithComplement(value=self.value[index], complement=self.complement[index])

    def __eq__(self, other: Any) -> Array:
        return self.value == plain(other)


def _is_pair(thing: Any) -> bool:
    return isinstance(thing, WithComplement)


def plain(thing: Any) -> Any:
    """The same, with only the value of each probability."""
    if type(thing) is dict:
        return {key: plain(each) for key, each in thing.items()}
    if type(thing) in (list, tuple):
        return type(thing)(map(plain, thing))
    if isinstance(thing, Mapping):
        return jax.tree.map(plain, thing, is_leaf=_is_pair) if _has_pairs(thing) else thing
    return thing.value if _is_pair(thing) else thing


def _has_pairs(value: Any) -> bool:
    components = getattr(value, "components", [value])
    return isinstance(components, list) and _is_pair(components[0])


def called(function: Callable[..., Any], values: Mapping[str, Any]) -> Any:
    """function(**values). One that does more than arithmetic with a probability gets the plain values."""
    if not any(map(_has_pairs, values.values())):
        return function(**values)
    try:
        return plain(function(**values))
    except (TypeError, AttributeError):
        return function(**plain(dict(values)))
