"""The objective of merged cells: from coefficients, through distinct rows, to the probability of each cell."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtag.engine.blocks import BlockDerivatives, BlockSum, over_blocks
from jaxtag.engine.wiring import Wiring
from jaxtag.likelihoods.backward import add_rows, steps_log_likelihood, table_slopes
from jaxtag.likelihoods.first_capture import Chances, cohort_constant, first_chances, unseen_log_likelihood
from jaxtag.likelihoods.forward import (
    Filtered,
    Steps,
    forward,
    move_table,
    reciprocal,
    sighting_table,
    take,
    weighted_log,
)
from jaxtag.likelihoods.process import total
from jaxtag.likelihoods.recovery import Cohorts, recovery_factors

_LARGEST_TANGENT = 20_000_000


class Predictor(NamedTuple):
    """One slot's distinct rows within a block."""

    matrix: Array  # [situations * components, columns]
    offset: Array  # [situations * components]
    fixed: Array  # [situations * components], NaN where free
    length: Array | None  # [situations]


Situations = tuple[Array | None, ...]  # for each slot that is needed, a row of its predictor


class Recursion(NamedTuple):
    """Cells of the forward recursion, and the distinct moves and sightings that they are made of."""

    steps: Steps
    moving: Situations  # each [moves]
    report: Array  # [moves]
    release: Array  # [moves]
    aside: Array | None  # [moves]
    seeing: Situations  # each [sightings]
    code: Array  # [sightings]


class Multinomial(NamedTuple):
    """Cells of the recovery multinomial."""

    cohorts: Cohorts
    situations: Situations  # each [years, cohorts]


class FirstCells(NamedTuple):
    """Cells of the first captures. Their weights follow the recursion's: [occasions + sessions, kinds], flattened.

    The first rows count the animals first caught on each occasion, and the others those caught at all in each session.
    """

    situations: Situations  # each [occasions, kinds], or [steps, kinds] for a parameter of the intervals
    member: Array  # [sessions, occasions]
    present: Array  # [kinds], false for padding
    observed: Array  # false where the weights are not of whole histories, and the likelihood must be linear in them
    released: Array | None  # for each situation of the state at first capture, its place in [occasions, kinds]


class Block(NamedTuple):
    """As many cells as fit in the processor's cache."""

    predictors: tuple[Predictor, ...]
    cells: Recursion | Multinomial
    first: FirstCells | None = None


def predict(wiring: Wiring, coef: Array, columns: Sequence[Array], block: Block) -> tuple[list[Array], Array]:
    """Each slot's values [situations, components], and their log distance from limits that no link enforces."""
    tables, clearance = [], jnp.zeros(())
    for slot, index, (matrix, offset, fixed, length) in zip(wiring.slots, columns, block.predictors, strict=True):
        transform, values = slot.transform, fixed
        if matrix.shape[1]:
            eta = matrix @ take(coef, index) + offset
            values = transform.values(eta, fixed)
            if transform.can_leave_range:
                free = jnp.where(fixed >= 0, 0.5, values)
                room = free * (1 - free) if transform.kind == "probability" else free / (1 + jnp.abs(free))
                clearance += jnp.sum(jnp.log(room))
        values = values.reshape(-1, len(slot.keys or [None]))
        tables.append(values if length is None else transform.over_interval(values, length[:, None]))
    return tables, clearance


def before_marking(wiring: Wiring, values: list[Array], first: FirstCells) -> tuple[list[Array], Chances, Array | None]:
    """The values with the state at first capture filled in, the chances, and the numbers unseen [sessions, kinds]."""
    model, named = wiring.process.first_capture, wiring.name_by_occasion(values, first.situations)
    assert model is not None
    chances = first_chances(model, named, first.member)
    if first.released is not None:
        shares = [chances.state.get(state, 0 * chances.first).ravel() for state in wiring.process.states]
        values = [*values[:-1], take(jnp.stack(shares, axis=1), first.released)]
    return values, chances, None if model.unseen is None else named[model.unseen][first.member.argmax(axis=1)]


def with_first_captures(wiring: Wiring, values: list[Array], block: Block, weights: Array) -> tuple[list[Array], Array]:
    """The values that the recursion takes, and the log-likelihood of a block's first captures, if they have one."""
    first, model = block.first, wiring.process.first_capture
    if first is None or model is None:
        return values, jnp.zeros(())
    values, chances, unseen = before_marking(wiring, values, first)
    (sessions, occasions), kinds = first.member.shape, len(first.present)
    counts = weights[occasions - 1 :].ravel()[: (occasions + sessions) * kinds].reshape(-1, kinds)
    value = weighted_log(counts[:occasions], chances.first) + cohort_constant(
        model, first.observed * counts[:occasions]
    )
    if unseen is not None:
        binomial = unseen_log_likelihood(chances.seen, first.observed * counts[occasions:], unseen)
        # The number seen tells only its expectation, which is what the rank test must know of it.
        seen = jnp.clip(chances.seen, 1e-100, 1 - 1e-15)
        linear = counts[occasions:] * jnp.log((unseen + 1e-100) * seen / (1 - seen))
        value += jnp.sum(first.present * jnp.where(first.observed, binomial, linear))
    return values, value


def _gather(wiring: Wiring, values: Sequence[Array], situations: Situations) -> dict[str, Any]:
    def components(table: Array, index: Array) -> list[Array]:
        rows = jnp.broadcast_to(table[0], (*index.shape, table.shape[1])) if len(table) == 1 else take(table, index)
        return [rows[..., component] for component in range(table.shape[1])]

    return wiring.name(
        [None if each is None else components(table, each) for table, each in zip(values, situations, strict=True)]
    )


def tables_of(wiring: Wiring, values: Sequence[Array], cells: Recursion) -> tuple[Array, Array]:
    """The tables of moves and of sightings."""
    return (
        move_table(wiring.process, _gather(wiring, values, cells.moving), cells.report, cells.release, cells.aside),
        sighting_table(wiring.process, _gather(wiring, values, cells.seeing), cells.code),
    )


def _probabilities(wiring: Wiring, values: Sequence[Array], cells: Recursion | Multinomial) -> Array:
    if isinstance(cells, Multinomial):
        return recovery_factors(wiring.process, _gather(wiring, values, cells.situations), cells.cohorts)
    return forward(*tables_of(wiring, values, cells), cells.steps).probability


def with_barrier(wiring: Wiring, value: Array, clearance: Array, barrier: Array | float) -> Array:
    """Reject values past a limit. A positive `barrier` also keeps them away from it."""
    if wiring.can_leave_range:
        return jnp.where(jnp.isfinite(clearance), value + barrier * clearance, -jnp.inf)
    return value


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MergedCells(BlockSum):
    """Minus the log-likelihood of merged cells, for weights [blocks, levels, width]."""

    def block_log_likelihood(self, coef: Array, block: Block, weights: Array) -> Array:
        wiring = self.wiring
        values, clearance = predict(wiring, coef, self.columns, block)
        if isinstance(block.cells, Recursion):
            values, value = with_first_captures(wiring, values, block, weights)
            steps = block.cells.steps
            value += steps_log_likelihood(*tables_of(wiring, values, block.cells), steps, weights[: len(steps.parent)])
        else:
            value = weighted_log(weights, _probabilities(wiring, values, block.cells))
        return with_barrier(wiring, value, clearance, self.barrier)

    def block_derivatives(self, coef: Array, block: Block, weights: Array) -> BlockDerivatives:
        if isinstance(block.cells, Recursion):
            tangents = max(len(block.cells.report), weights.shape[1]) * len(self.wiring.process.states) ** 2 * len(coef)
            if tangents <= _LARGEST_TANGENT:
                return BlockDerivatives(*_through_tables(self.wiring, coef, self.columns, block, weights, self.barrier))
        with_gradient = jax.value_and_grad(lambda coef: self.block_log_likelihood(coef, block, weights))
        (value, gradient), linear = jax.linearize(with_gradient, coef)
        at_once = min(max(1, _LARGEST_TANGENT // (100 * weights.size)), len(coef))
        return BlockDerivatives(
            value, gradient, lambda: jax.lax.map(lambda each: linear(each)[1], jnp.eye(len(coef)), batch_size=at_once)
        )

    def cell_probabilities(self, coef: Array) -> Array:
        """Each cell's probability [blocks, levels, width]. A path's probability is the product over its cells."""
        wiring = self.wiring

        def one(block: Block) -> Array:
            values = predict(wiring, coef, self.columns, block)[0]
            if block.first is None:
                return _probabilities(wiring, values, block.cells)
            values, chances, _ = before_marking(wiring, values, block.first)
            later = _probabilities(wiring, values, block.cells)
            spare = chances.seen.size + -(chances.first.size + chances.seen.size) % later.shape[1]
            return jnp.concatenate([later, jnp.append(chances.first, jnp.ones(spare)).reshape(-1, later.shape[1])])

        return over_blocks(one, self.blocks)


def _through_tables(
    wiring: Wiring, point: Array, columns: Sequence[Array], block: Block, counts: Array, barrier: Any
) -> tuple:
    cells = block.cells
    assert isinstance(cells, Recursion)
    steps, weights, counts = cells.steps, counts, counts[: len(cells.steps.parent)]

    def tables_at(coef: Array) -> tuple[Array, Array, Array, Array]:
        values, clearance = predict(wiring, coef, columns, block)
        values, first = with_first_captures(wiring, values, block, weights)
        return *tables_of(wiring, values, cells), clearance, first

    def with_gradient(coef: Array) -> tuple[tuple[Array, Array, Array], tuple]:
        tables, pull_back = jax.vjp(tables_at, coef)
        moves, sightings, clearance, first = jax.lax.stop_gradient(tables)
        filtered, onward, by_move, by_sighting = table_slopes(moves, sightings, steps, counts)
        [gradient] = pull_back((by_move, by_sighting, jnp.asarray(barrier, dtype=float), jnp.ones(())))
        return (tables[0], tables[1], gradient), (filtered, onward, clearance, first)

    (moves, sightings, gradient), linear, (filtered, onward, clearance, first) = jax.linearize(
        with_gradient, point, has_aux=True
    )

    def hessian() -> Array:
        move_slopes, sighting_slopes, within_tables = jax.vmap(linear, out_axes=-1)(jnp.eye(len(point)))
        return within_tables + _between_steps(
            moves, sightings, move_slopes, sighting_slopes, steps, filtered, onward, counts
        )

    return (
        with_barrier(wiring, first + weighted_log(counts, filtered.probability), clearance, barrier),
        gradient,
        hessian,
    )


def _between_steps(
    moves: Array,
    sightings: Array,
    move_slopes: Array,
    sighting_slopes: Array,
    steps: Steps,
    filtered: Filtered,
    onward: Array,
    counts: Array,
) -> Array:
    """The Hessian that remains if the tables are linear in the coefficients, with the given slopes [..., coefficients].

    For a stretch with probability P it is P''/P - (P'/P)^2, where P'' pairs each table entry with every earlier one.
    """
    (levels, width), (_, states, size) = counts.shape, sighting_slopes.shape
    parents = jnp.arange(levels - 1)[:, None] * width + jnp.maximum(steps.parent[1:], 0)
    ending = add_rows(counts.ravel(), parents, jnp.where(steps.parent[1:] < 0, 0, -counts[1:])).reshape(levels, width)

    def level(carry: tuple, inputs: tuple[Steps, Filtered, Array, Array]) -> tuple[tuple, None]:
        previous, by_move, by_sighting, squares = carry
        step, (probability, before, arrived), onward, ending = inputs
        # Slopes of the beliefs [width, states, coefficients], rescaled by the same constants as the beliefs.
        old = jnp.where(step.parent[:, None, None] < 0, 0, take(previous, jnp.maximum(step.parent, 0)))
        moved = total(
            old[:, state, None] * take(moves[:, state], step.move)[..., None]
            + before[:, state, None, None] * take(move_slopes[:, state], step.move)
            for state in range(states)
        )
        seen = take(sightings, step.sighting)
        new = moved * seen[..., None] + arrived[..., None] * take(sighting_slopes, step.sighting)
        new *= reciprocal(probability)[:, None, None]
        score = jnp.sum(new, axis=1)  # a sum that is written out would be fused, and `new` computed twice
        by_move = add_rows(by_move, step.move, old[:, :, None] * (seen * onward)[:, None, :, None])
        by_sighting = add_rows(by_sighting, step.sighting, moved * onward[..., None])
        return (new, by_move, by_sighting, squares + (score * ending[:, None]).T @ score), None

    start = (
        jnp.zeros((width, states, size)),
        jnp.zeros_like(move_slopes),
        jnp.zeros_like(sighting_slopes),
        jnp.zeros((size, size)),
    )
    _, by_move, by_sighting, squares = jax.lax.scan(level, start, (steps, filtered, onward, ending))[0]
    pairs = by_move.reshape(-1, size).T @ move_slopes.reshape(-1, size)
    pairs += by_sighting.reshape(-1, size).T @ sighting_slopes.reshape(-1, size)
    return pairs + pairs.T - squares
