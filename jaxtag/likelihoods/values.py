"""The values of parameters as a process's functions take them: by name, and by level."""

import inspect
from collections.abc import Callable, Hashable, Iterator, Mapping
from functools import lru_cache
from itertools import product
from typing import Any

import jax

from jaxtag.design.links import Array, namespace
from jaxtag.errors import JaxtagError, suggest
from jaxtag.likelihoods.complements import called

Values = Mapping[str, Any]  # each parameter's array over animals, or its `ByLevel`
Variables = tuple[tuple[str, tuple[Hashable, ...]], ...]  # names, each with its levels
Arguments = dict[str, bool] | None  # the names that a function takes, and whether each is required; None for any


@jax.tree_util.register_pytree_node_class
class ByLevel(Mapping[Hashable, Array]):
    """A parameter that has a value for each level of some variables, keyed by level (by tuple, with several).

    `components` is a list of arrays, or one array [components, ...] that is cut only where a value is asked for. The
    last variable varies fastest.
    """

    def __init__(self, variables: Variables, components: Any) -> None:
        self.variables = variables
        self.components = components

    def __getitem__(self, key: Hashable) -> Array:
        return self.components[_places(self.variables)[key]]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(_places(self.variables))

    def __len__(self) -> int:
        return len(_places(self.variables))

    def __or__(self, other: Mapping[Hashable, Array]) -> dict[Hashable, Array]:
        return {**self, **other}

    def __ror__(self, other: Mapping[Hashable, Array]) -> dict[Hashable, Array]:
        return {**other, **self}

    def tree_flatten(self) -> tuple[list[Array], Variables]:
        return list(self.components), self.variables

    @classmethod
    def tree_unflatten(cls, variables: Variables, components: Any) -> "ByLevel":
        return cls(variables, list(components))

    @property
    def array(self) -> Array:
        """The values as one array, with an axis for each variable before those of the animals."""
        stacked = stack(self.components) if isinstance(self.components, list) else self.components
        return stacked.reshape(*(len(levels) for _, levels in self.variables), *stacked.shape[1:])

    def at(self, variable: str, position: int) -> Any:
        """The values at one level of a variable, which they need not vary by."""
        names = [name for name, _ in self.variables]
        if variable not in names:
            return self
        axis = names.index(variable)
        cells = product(*(range(len(levels)) for _, levels in self.variables))
        chosen = [self.components[index] for index, cell in enumerate(cells) if cell[axis] == position]
        others = self.variables[:axis] + self.variables[axis + 1 :]
        return ByLevel(others, chosen) if others else chosen[0]


@lru_cache(maxsize=256)
def _places(variables: Variables) -> dict[Hashable, int]:
    cells = product(*(levels for _, levels in variables))
    return {cell[0] if len(cell) == 1 else cell: index for index, cell in enumerate(cells)}


def stack(arrays: list[Array]) -> Array:
    """Arrays, which need only broadcast together, along a new first axis."""
    xp = namespace(*arrays)
    return xp.stack(xp.broadcast_arrays(*(xp.asarray(each, dtype=float) for each in arrays)))


class ComposedFunction:
    """A function that is made of others, and takes by name whatever they take."""

    @property
    def parts(self) -> tuple[Callable[..., Any] | None, ...]:
        raise NotImplementedError


@lru_cache(maxsize=256)
def arguments(function: Callable[..., Any]) -> Arguments:
    """The names that a function takes, and whether each is required; None if it takes any."""
    if isinstance(function, ComposedFunction):
        return _union([arguments(part) for part in function.parts if part is not None])
    parameters = inspect.signature(function).parameters.values()
    if any(each.kind is each.VAR_KEYWORD for each in parameters):
        return None
    return {each.name: each.default is each.empty for each in parameters}


def _union(each: list[Arguments]) -> Arguments:
    found: dict[str, bool] = {}
    for names in each:
        if names is None:
            return None
        found |= {name: required or found.get(name, False) for name, required in names.items()}
    return found


def taken(function: Callable[..., Any], values: Values) -> dict[str, Any]:
    """Those of the values that a function names."""
    names = arguments(function)
    if names is None:
        return dict(values)
    for name, required in names.items():
        if required and name not in values:
            raise JaxtagError(f"the function takes '{name}', which is not a parameter. {suggest(name, values)}")
    return {name: values[name] for name in names if name in values}


def call(function: Callable[..., Any], values: Values) -> Any:
    """Call a function with those of the values that it names."""
    return called(function, taken(function, values))
