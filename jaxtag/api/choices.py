"""Which arguments of `select` are lists of alternatives, and which are one value that happens to be a list."""

import inspect
from collections.abc import Mapping, Sequence
from types import UnionType
from typing import Any, Union, get_args, get_origin

from jaxtag.errors import JaxtagError


def alternatives(family: type, options: Mapping[str, Any]) -> dict[str, list[Any]]:
    """The distinct alternatives of each formula and option that has some."""
    annotations = {
        name: parameter.annotation
        for each in reversed(family.__mro__)
        for name, parameter in inspect.signature(each.__init__).parameters.items()  # type: ignore[misc]
    }
    found = {}
    for name, value in options.items():
        if not isinstance(value, list | tuple):
            continue
        if name not in annotations:
            if not value or not all(isinstance(formula, str) for formula in value):
                raise JaxtagError(f'{name} must be a list of one or more formulas, such as ["1", "time"].')
        elif not value or _is_one_value(annotations[name], value):
            continue
        found[name] = list({repr(each): each for each in value}.values())
    return found


def _is_one_value(annotation: Any, value: Sequence[Any]) -> bool:
    """Whether an option takes this list as it stands, as in strata=["A", "B"]. One of unknown type does."""
    for kind in get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,):
        if kind in (Any, inspect.Parameter.empty) or isinstance(kind, str):
            return True
        container = get_origin(kind) or kind
        if isinstance(container, type) and (issubclass(list, container) or issubclass(tuple, container)):
            element = next(iter(get_args(kind)), Any)
            if element in (int, float):
                return not any(isinstance(each, str | Mapping | Sequence) for each in value)
            return element is not str or not any(isinstance(each, list | tuple | Mapping | None) for each in value)
    return False
