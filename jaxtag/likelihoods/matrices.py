"""Reading what a process's function returns, which may be dicts, nested lists or a matrix."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtag.design.links import Array, namespace
from jaxtag.errors import JaxtagError
from jaxtag.likelihoods.complements import called, plain
from jaxtag.likelihoods.values import ByLevel, ComposedFunction, Values, taken


class Matrices(NamedTuple):
    """Transition probabilities as arrays [from, to, ...animals], by report. They compile alike for any states."""

    by_report: Mapping[str, Array]


def is_array(thing: Any) -> bool:
    return isinstance(thing, np.ndarray | jax.Array) and thing.ndim > 0


def labelled(rows: Any, labels: Sequence[str], what: str) -> Mapping[Any, Any]:
    """A dict as it is, or a list or an array by the labels of its first axis."""
    if isinstance(rows, Mapping):
        return rows
    if not (isinstance(rows, list | tuple) or is_array(rows)):
        raise JaxtagError(f"{what} must be a dict, a list or an array, and not {type(rows).__name__}.")
    if len(rows) != len(labels):
        raise JaxtagError(f"{what} has {len(rows)} entries, but needs one for each of: {', '.join(labels)}.")
    return {label: rows[index] for index, label in enumerate(labels)}


def evaluate(function: Callable[..., Any], values: Values) -> Any:
    """A function's probabilities for all the animals, whose axes come last in every array.

    A function that builds arrays is written for one animal, as in a textbook, and is mapped over them. Any other is
    arithmetic on each probability, which serves for all the animals at once.
    """
    own = taken(function, values)
    if isinstance(function, ComposedFunction):
        return function(**own)
    known = _memory(function)
    if "form" not in known:
        known["form"] = _form(function, own)
    if known["form"] == "one animal" and own:
        return _for_each_animal(function, plain(own))
    found = called(function, own)
    if known["form"] == "animals first" and is_array(found):
        return namespace(found).moveaxis(found, 0, -1)
    return found


@lru_cache(maxsize=256)
def _memory(function: Callable[..., Any]) -> dict[str, str]:
    return {}


def _form(function: Callable[..., Any], values: Values) -> str:
    """Found by trying the function on one animal."""
    half = np.float64(0.5)
    single = {
        name: ByLevel(each.variables, [half] * len(each)) if isinstance(each, ByLevel) else half
        for name, each in values.items()
    }
    try:
        found = function(**single)
    except (TypeError, ValueError, IndexError, AttributeError):
        # It indexes its arguments, so it expects a first axis of animals.
        return "animals first"
    if isinstance(found, Matrices):
        return "elementwise"
    rows = found.values() if isinstance(found, Mapping) else found if isinstance(found, list | tuple) else [found]
    return "one animal" if any(map(is_array, rows)) else "elementwise"


@lru_cache(maxsize=64)
def _mapped(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(jax.vmap(lambda values: function(**values), out_axes=-1))


def _for_each_animal(function: Callable[..., Any], values: Values) -> Any:
    leaves, tree = jax.tree.flatten(values)
    xp = namespace(*leaves)
    shape = np.broadcast_shapes(*map(np.shape, leaves))
    count = int(np.prod(shape))
    flat = [xp.broadcast_to(xp.asarray(leaf, dtype=float), shape).ravel() for leaf in leaves]
    if xp is np:
        # Each size costs a compilation, so there are only a few.
        size = 16 ** max(2, -(-count.bit_length() // 4)) if count < 2**16 else 1 << count.bit_length()
        flat = [np.pad(leaf, (0, size - count), constant_values=0.5) for leaf in flat]
    try:
        found = _mapped(function)(jax.tree.unflatten(tree, flat))
    except jax.errors.JAXTypeError as error:
        raise JaxtagError(
            f"JAX cannot trace {getattr(function, '__name__', 'a function of the process')}. Build its matrix with "
            "jax.numpy or as nested lists, and not with NumPy, and use jax.numpy.where in place of `if`."
        ) from error

    def restored(array: Array) -> Array:
        return (np if xp is np else jnp).asarray(array, dtype=float)[..., :count].reshape(*array.shape[:-1], *shape)

    return jax.tree.map(restored, found)
