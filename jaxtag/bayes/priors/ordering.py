"""Distributions as the arguments and results of compiled programs.

NumPyro lists a distribution's arrays in the order of a set of their names, which changes from one process to the next.
A program's text would change with it, and so miss the disk cache.
"""

from typing import Any, NamedTuple

import jax
from numpyro.distributions import Distribution


class _Packing(NamedTuple):
    kind: type[Distribution]
    static: Any  # what NumPyro keeps beside the arrays
    order: tuple[int, ...]  # NumPyro's place for each array


@jax.tree_util.register_pytree_node_class
class Ordered:
    """A pytree of a distribution, with its arrays in the order of their names."""

    def __init__(self, distribution: Distribution) -> None:
        self.distribution = distribution

    def tree_flatten(self) -> tuple[list[Any], _Packing]:
        kind = type(self.distribution)
        fields, static = self.distribution.tree_flatten()
        names = kind.gather_pytree_data_fields()
        order = tuple(range(len(fields)))
        # A user's own class may list its arrays in another way.
        if len(names) == len(fields):
            order = tuple(sorted(order, key=names.__getitem__))
        return [ordered(fields[place]) for place in order], _Packing(kind=kind, static=static, order=order)

    @classmethod
    def tree_unflatten(cls, packing: _Packing, children: Any) -> "Ordered":
        fields = tuple(plain(children[packing.order.index(place)]) for place in range(len(packing.order)))
        return cls(packing.kind.tree_unflatten(packing.static, fields))


def ordered(tree: Any) -> Any:
    """A pytree with each of its distributions wrapped in `Ordered`."""
    return jax.tree.map(
        lambda each: Ordered(each) if isinstance(each, Distribution) else each,
        tree,
        is_leaf=lambda each: isinstance(each, Distribution),
    )


def plain(tree: Any) -> Any:
    """The inverse of `ordered`."""
    return jax.tree.map(
        lambda each: each.distribution if isinstance(each, Ordered) else each,
        tree,
        is_leaf=lambda each: isinstance(each, Ordered),
    )
