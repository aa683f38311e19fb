"""The forward recursion, over histories that share whatever steps they have in common."""

from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtag.likelihoods.process import Process, Values, matches, movers, total


class Steps(NamedTuple):
    """Steps of histories, each array [levels, width]. A step continues one in the level before, or starts afresh."""

    parent: Array  # its position in the level before, or -1 - the state that it starts in
    move: Array  # its row in the table of moves
    sighting: Array  # its row in the table of sightings


class Filtered(NamedTuple):
    """The forward recursion's results for each step."""

    probability: Array  # [levels, width] of what the step observes, given the history before it
    before: Array  # [levels, width, states] the belief at its start
    arrived: Array  # [levels, width, states] the belief moved through the interval, before the occasion is seen


def move_table(
    process: Process, values: Values, report: Array, release: Array | None = None, aside: Array | None = None
) -> Array:
    """[rows, from, to] the probability of each move together with the row's report; one past the last report is '.'.

    Where `release` is not 0 it is a code at first release, and every `from` stands for the states that this implies.
    Where `aside` is true nothing moves, and the probability is that of the report for an animal that survives.
    """
    states, allowed = range(len(process.states)), matches(report, len(process.reports))
    terms: dict[tuple[int, int], list[Array]] = {pair: [] for pair in product(states, states)}
    for move in (moves := process.transitions(values)):
        terms[move.origin, move.destination].append(allowed[move.report] * move.probability)
    entries = {pair: total(each) for pair, each in terms.items()}
    if aside is not None:
        living = movers(moves)
        surviving = total(move.probability for move in moves if {move.origin, move.destination} <= living)
        share = total(entries[pair] for pair in product(living, living)) * reciprocal(surviving)
        # Such a step starts from the first state, so the other rows do not matter.
        entries |= {(0, to): jnp.where(aside, 0.0 if to else share, entries[0, to]) for to in states}
    for code, shares in process.initial_probs(values).items():
        mixed = [total(share * entries[state, to] for state, share in shares.items()) for to in states]
        entries = {pair: jnp.where(release == code, mixed[pair[1]], entry) for pair, entry in entries.items()}
    return _columns(entries.values(), len(report)).reshape(len(report), len(states), len(states))


def sighting_table(process: Process, values: Values, code: Array) -> Array:
    """[rows, states] the probability of the row's code in each state; one past the last code is '.'."""
    allowed, sightings = matches(code, len(process.codes)), process.emissions(values)
    entries = (
        total(allowed[each.code] * each.probability for each in sightings if each.state == state)
        for state in range(len(process.states))
    )
    return _columns(entries, len(code))


def _columns(entries: Iterable[ArrayLike], rows: int) -> Array:
    return jnp.stack([jnp.broadcast_to(jnp.asarray(entry, dtype=float), rows) for entry in entries], axis=1)


def forward(moves: Array, sightings: Array, steps: Steps) -> Filtered:
    """The recursion. Beliefs are rescaled at every step, so long histories do not underflow."""
    states = sightings.shape[1]

    def level(previous: Array, step: Steps) -> tuple[Array, Filtered]:
        parent = step.parent[:, None]
        before = jnp.where(parent < 0, parent == -1 - np.arange(states), take(previous, jnp.maximum(step.parent, 0)))
        # Sums over the few states are written out: XLA fuses them, and is slow at tiny products and reductions.
        arrived = total(before[:, state, None] * take(moves[:, state], step.move) for state in range(states))
        joint = arrived * take(sightings, step.sighting)
        probability = total(joint[:, state] for state in range(states))
        return joint * reciprocal(probability)[:, None], Filtered(probability, before, arrived)

    return jax.lax.scan(level, jnp.zeros((steps.parent.shape[1], states)), steps)[1]


def reciprocal(probability: Array) -> Array:
    """1 / probability, or 1 where it is 0."""
    return 1 / jnp.where(probability > 1e-100, probability, 1.0)


def take(array: Array, index: Array) -> Array:
    """array[index], for indices known to be in range."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def cell_logs(weights: ArrayLike, probabilities: Array) -> Array:
    """log(probability), or 0 for a cell that is both empty and impossible."""
    return jnp.log(jnp.where((weights == 0) & (probabilities < 1e-100), 1.0, probabilities))


def weighted_log(weights: ArrayLike, probabilities: Array) -> Array:
    """The sum of weight * log(probability). A cell that is empty may be impossible; none may be negative."""
    value = jnp.sum(weights * cell_logs(weights, probabilities))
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
    code = jnp.where(active & (live[1:] >= 0), live[1:], len(process.codes))
    reported = jnp.where(active & (report >= 0), report, len(process.reports))
    values, row = jax.tree.map(jnp.ravel, values), jnp.arange(code.size).reshape(code.shape)
    parent = jnp.where(step > first, jnp.arange(animals), -jnp.maximum(live[first, jnp.arange(animals)], 1))
    tables = move_table(process, values, reported.ravel()), sighting_table(process, values, code.ravel())
    # A symbol that the family does not have must not pass for '.'.
    foreign = jnp.any(live >= len(process.codes)) | jnp.any(report >= len(process.reports))
    value = weighted_log(active * jnp.abs(freq), forward(*tables, Steps(parent, row, row)).probability)
    return jnp.where(foreign, -jnp.inf, value)
