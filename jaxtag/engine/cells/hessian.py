"""The exact Hessian of the forward recursion, from one more pass down its levels.

A stretch with probability P adds P''/P - (P'/P)(P'/P)' to the Hessian of the log-likelihood. P is a product of table
entries, so P'' has a part from each entry's own second derivative, which autodiff finds from the gradient in the
tables, and a part that pairs each entry's slope with that of every earlier one, which is found here. See Lystig and
Hughes (2002), Journal of Computational and Graphical Statistics 11, 678-689.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtag.likelihoods.arrays import add_rows, reciprocal, take, total
from jaxtag.likelihoods.hmm import FEW_STATES, Filtered, Steps


class Tables(NamedTuple):
    """The two tables of the recursion, or something about each of their entries along a further axis."""

    transitions: Array  # [rows, from, to, ...]
    emissions: Array  # [rows, states, ...]


class _Sums(NamedTuple):
    """What one level passes to the next."""

    slopes: Array  # [width, states, coefficients] of the filtered probabilities, rescaled as they are
    earlier: Tables  # for each entry, the slope of all that comes before it, times all that comes after
    squares: Array  # [coefficients, coefficients] of the scores of the stretches that have ended


def between_steps(
    tables: Tables, slopes: Tables, steps: Steps, filtered: Filtered, beta: Array, counts: Array
) -> Array:
    """The Hessian that remains if the tables are linear in the coefficients, with these `slopes`."""
    levels, width = counts.shape
    _, states, size = slopes.emissions.shape
    parents = jnp.arange(levels - 1)[:, None] * width + jnp.maximum(steps.parent[1:], 0)
    going_on = jnp.where(steps.parent[1:] < 0, 0, counts[1:])
    ending = add_rows(counts.ravel(), parents, -going_on).reshape(levels, width)

    def level(sums: _Sums, inputs: tuple[Steps, Filtered, Array, Array]) -> tuple[_Sums, None]:
        step, own, beta, ending = inputs
        before = jnp.where(step.parent[:, None, None] < 0, 0, take(sums.slopes, jnp.maximum(step.parent, 0)))
        predicted = _predicted_slopes(tables.transitions, slopes.transitions, step.transition, own.state_probs, before)
        emission_probs = take(tables.emissions, step.emission)
        after = predicted * emission_probs[..., None]
        after += own.predicted_probs[..., None] * take(slopes.emissions, step.emission)
        after *= reciprocal(own.probability)[:, None, None]
        score = jnp.sum(after, axis=1)  # a sum that is written out would be fused, and `after` computed twice
        at_arrival = (emission_probs * beta)[:, None, :, None]
        earlier = Tables(
            transitions=add_rows(sums.earlier.transitions, step.transition, before[:, :, None] * at_arrival),
            emissions=add_rows(sums.earlier.emissions, step.emission, predicted * beta[..., None]),
        )
        return _Sums(slopes=after, earlier=earlier, squares=sums.squares + (score * ending[:, None]).T @ score), None

    start = _Sums(
        slopes=jnp.zeros((width, states, size)),
        earlier=jax.tree.map(jnp.zeros_like, slopes),
        squares=jnp.zeros((size, size)),
    )
    sums, _ = jax.lax.scan(level, start, (steps, filtered, beta, ending))
    pairs = total(
        one.reshape(-1, size).T @ own.reshape(-1, size) for one, own in zip(sums.earlier, slopes, strict=True)
    )
    return pairs + pairs.T - sums.squares


def _predicted_slopes(matrices: Array, slopes: Array, rows: Array, state_probs: Array, state_slopes: Array) -> Array:
    """The product rule, for state_probs @ matrices[rows]."""
    if state_probs.shape[1] > FEW_STATES:
        of_states = jnp.einsum("wic,wij->wjc", state_slopes, take(matrices, rows))
        return of_states + jnp.einsum("wi,wijc->wjc", state_probs, take(slopes, rows))
    return total(
        state_slopes[:, state, None] * take(matrices[:, state], rows)[..., None]
        + state_probs[:, state, None, None] * take(slopes[:, state], rows)
        for state in range(state_probs.shape[1])
    )
