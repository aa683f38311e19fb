"""The forward recursion, over histories that share whatever steps they have in common."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtag.likelihoods.process import Process, Values, advance, matches


class Steps(NamedTuple):
    """Steps of histories, each array [levels, width]. A step continues one in the level before, or starts afresh."""

    parent: Array  # its position in the level before, or -1 - root
    code: Array  # index into the process's codes; one past the last is '.'
    report: Array  # likewise


def step_probabilities(process: Process, values: Values, steps: Steps) -> Array:
    """The probability [levels, width] of what each step observes, given the history before it."""

    def level(previous: list[Array], inputs: tuple[Values, Steps]) -> tuple[list[Array], Array]:
        values, (parent, code, report) = inputs
        afresh, position = parent < 0, jnp.maximum(parent, 0)
        roots = process.root_belief(values, -1 - parent)
        belief = [jnp.where(afresh, root, take(old, position)) for root, old in zip(roots, previous, strict=True)]
        reports, codes = matches(report, len(process.reports)), matches(code, len(process.codes))
        return advance(belief, process.moves(values), process.sightings(values), reports, codes)

    return jax.lax.scan(level, [jnp.zeros(steps.parent.shape[1])] * len(process.states), (values, steps))[1]


def take(array: Array, index: Array) -> Array:
    """array[index], for indices known to be in range."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def weighted_log(weights: ArrayLike, probabilities: Array) -> Array:
    """The sum of weight * log(probability). A cell that is empty may be impossible; none may be negative."""
    idle = (weights == 0) & (probabilities < 1e-100)
    value = jnp.sum(weights * jnp.log(jnp.where(idle, 1.0, probabilities)))
    # Rounding alone can take a cell that should be 0 a little below it.
    return jnp.where(jnp.any(probabilities < -1e-14), -jnp.inf, value)


def by_step(name: str, values: ArrayLike, animals: int, count: int, *, before: int = 0, after: int = 0) -> Array:
    """A parameter with `count` values in time as [steps, animals], padded for the steps in which it does not act."""
    values = jnp.asarray(values, dtype=float)
    if (
        values.ndim > 2
        or values.shape[-1:] not in ((), (1,), (count,))
        or values.shape[:-1] not in ((), (1,), (animals,))
    ):
        raise ValueError(f"{name} has shape {values.shape}, but needs (), ({count},) or ({animals}, {count}).")
    return jnp.pad(jnp.broadcast_to(values, (animals, count)).T, ((before, after), (0, 0)), constant_values=0.5)


def history_log_likelihood(process: Process, values: Values, histories: Array, freq: ArrayLike | None) -> Array:
    """The log-likelihood of whole histories, for values [steps, animals]. Code c at release means state c - 1."""
    animals = len(histories)
    freq = jnp.ones(animals) if freq is None else jnp.asarray(freq, dtype=float)
    live = histories.T
    report = jnp.zeros_like(live[1:])
    if process.layout == "LDLD":
        if len(live) % 2:
            raise ValueError(f"LDLD histories need an even number of columns, not {len(live)}.")
        live, report = jnp.pad(live[0::2], ((0, 1), (0, 0)), constant_values=-1), live[1::2]
    step, caught = jnp.arange(len(report))[:, None], live > 0
    first, last = jnp.argmax(caught, axis=0), len(live) - 1 - jnp.argmax(caught[::-1], axis=0)
    active = caught.any(axis=0) & (step >= first) & ((freq >= 0) | (step < last))
    steps = Steps(
        parent=jnp.where(step > first, jnp.arange(animals), -jnp.maximum(live[first, jnp.arange(animals)], 1)),
        code=jnp.where(active & (live[1:] >= 0), live[1:], len(process.codes)),
        report=jnp.where(active & (report >= 0), report, len(process.reports)),
    )
    # A symbol that the family does not have must not pass for '.'.
    foreign = jnp.any(live >= len(process.codes)) | jnp.any(report >= len(process.reports))
    value = weighted_log(active * jnp.abs(freq), step_probabilities(process, values, steps))
    return jnp.where(foreign, -jnp.inf, value)
