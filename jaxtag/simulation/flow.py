"""How animals pass along paths: a Markov chain on a directed graph with no cycles."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

NOWHERE = -1


class Flow(NamedTuple):
    """A node is an occasion, a kind of animal, and all that is known of its state. A path leads from node to node.

    The probabilities of the paths that leave a node sum to 1, so their counts are multinomial, given the number that
    reach it. Every path into a node is listed before any path out of it, so one pass over the paths can draw them.
    """

    entry: Any  # [releases] the node into which each is released
    source: Any  # [paths]
    sink: Any  # [sinks, paths] the node at which it ends, then that of each step's aside; or NOWHERE

    def expected_counts(self, probabilities: Array, released: Array, depth: int) -> Array:
        """[paths] the mean number on each. No animal may take more than `depth` paths, one after another.

        It solves count(path) = P(path) (released at its source + the counts of the paths into it) by iteration.
        """
        # There are no more nodes than releases and paths, and one more entry stands for NOWHERE.
        entering = jnp.zeros(len(self.entry) + len(self.source) + 1).at[self.entry].add(released)

        def pass_on(_: int, counts: Array) -> Array:
            return entering.at[self.sink].add(counts)[self.source] * probabilities

        return jax.lax.fori_loop(0, depth, pass_on, jnp.zeros(len(self.source)))
