"""The probability of whole histories at many values of each animal's effects, for any process.

Every array ends in [nodes or 1, animals], so what no effect touches is computed once for all the nodes.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtag.design.links import LINKS
from jaxtag.engine.wiring import FIRST_STATE, Slot, Wiring
from jaxtag.likelihoods.process import call, matches, total

# A shorter history that matters cannot underflow, so its beliefs need no rescaling.
_LONG = 40


class Met(NamedTuple):
    """What some animals meet of one slot. Each array is [times or 1, components, 1, animals]."""

    values: Array  # or the linear predictor, if it has `loadings`
    loadings: tuple[Array | None, ...] | None = None  # for each term
    fixed: Array | None = None
    length: Array | None = None


class Seen(NamedTuple):
    """The histories of a block of animals."""

    report: Array  # [steps, animals]
    code: Array  # [steps, animals]
    start: Array  # [animals]
    end: Array  # [animals]
    root: Array  # [animals]
    first_step: Array  # that any of them takes
    last_step: Array


def real_values(slot: Slot, met: Met, effects: Array) -> Array:
    """[times or 1, components, nodes or 1, animals] for effects [terms, nodes, animals or 1]."""
    if met.loadings is None:
        return met.values
    transform = slot.transform
    eta = met.values + total(each * effects[term] for term, each in enumerate(met.loadings) if each is not None)
    free, fixed = (True, 0 * met.values) if met.fixed is None else (jnp.isnan(met.fixed), jnp.nan_to_num(met.fixed))
    if transform.link == "mlogit":

        def by_sum(array: Array) -> Array:
            return array.reshape(len(array), -1, transform.group, *array.shape[2:])

        left = jnp.maximum(1 - by_sum(fixed).sum(axis=2, keepdims=True), 0)
        values = (jax.nn.softmax(by_sum(jnp.where(free, eta, -1e30)), axis=2) * left).reshape(eta.shape)
    else:
        values = LINKS[transform.link].inverse(eta)
    values = values if met.fixed is None else jnp.where(free, values, fixed)
    return values if met.length is None else transform.over_interval(values, met.length)


def first_capture_chances(wiring: Wiring, met: tuple[Met | None, ...], effects: Array) -> tuple[dict, dict[str, Any]]:
    """The chance [occasions, nodes or 1, animals] of first capture in each state, and the values that give it."""
    named: dict[str, Any] = {}
    for slot, each in zip(wiring.slots, met, strict=True):
        if each is not None:
            values = real_values(slot, each, effects)
            own = values[:, 0] if slot.keys is None else dict(zip(slot.keys, values.swapaxes(0, 1), strict=True))
            named |= dict.fromkeys(slot.names, values[0] if slot.over_time else own)
    assert wiring.process.first_capture is not None
    return dict(call(wiring.process.first_capture.chances, named)), named


def history_logs(
    wiring: Wiring, releases: bool, met: tuple[Met | None, ...], first_state: dict | None, effects: Array, seen: Seen
) -> Array:
    """[nodes, animals] from each first release. `releases` says whether some start in doubt of their state."""
    varying = tuple(each if each is not None and len(each.values) > 1 else None for each in met)
    constant = wiring.name(
        [
            None if each is None or len(each.values) > 1 else list(real_values(slot, each, effects)[0])
            for slot, each in zip(wiring.slots, met, strict=True)
        ]
    )
    constant |= {} if first_state is None else {FIRST_STATE: first_state}
    *belief, scale = _run(wiring, releases, (constant, effects), varying, seen)
    return jnp.log(jnp.maximum(total(belief), 1e-300)) + scale


def _step(wiring: Wiring, releases: bool, seen: Seen, step: Array, carry: tuple, shared: tuple, now: tuple) -> tuple:
    process, (*belief, scale), (constant, effects) = wiring.process, carry, shared
    values = constant | wiring.name(
        [
            None if each is None else list(real_values(slot, each, effects)[0])
            for slot, each in zip(wiring.slots, now, strict=True)
        ]
    )
    before = list(belief)
    for code, shares in process.initial_probs(values).items() if releases else ():
        is_new = (seen.start == step) & (seen.root == len(belief) + code)
        before = [jnp.where(is_new, shares.get(state, 0.0), each) for state, each in enumerate(before)]
    reports, codes = matches(seen.report[step], len(process.reports)), matches(seen.code[step], len(process.codes))
    moves, sightings = process.transitions(values), process.emissions(values)
    after = [
        total(
            before[each.origin] * (reports[each.report] * each.probability) for each in moves if each.destination == to
        )
        * total(codes[each.code] * each.probability for each in sightings if each.state == to)
        for to in range(len(belief))
    ]
    active = (seen.start <= step) & (step < seen.end)
    after = [jnp.where(active, new, old) for new, old in zip(after, belief, strict=True)]
    if len(seen.code) > _LONG:
        size = jax.lax.stop_gradient(total(map(jnp.abs, after)))
        size = jnp.where(size > 1e-100, size, 1.0)
        after, scale = [each / size for each in after], scale + jnp.log(size)
    return (*after, scale)


def _start(wiring: Wiring, effects: Array, seen: Seen) -> tuple:
    shape, states = (effects.shape[1], len(seen.root)), len(wiring.process.states)
    # An animal that takes no step has probability 1, whatever its root.
    root = jnp.where(seen.root < states, seen.root, 0)
    belief = [jnp.broadcast_to(1.0 * (root == state), shape) for state in range(states)]
    return (*belief, jnp.zeros(shape if len(seen.code) > _LONG else ()))


def _at(step: Array, arrays: Any) -> Any:
    return jax.tree.map(lambda each: jax.lax.dynamic_slice_in_dim(each, step, 1), arrays)


def _put(step: Array, arrays: Any, parts: Any) -> Any:
    return jax.tree.map(lambda each, part: jax.lax.dynamic_update_slice_in_dim(each, part, step, 0), arrays, parts)


# JAX cannot reverse a loop whose length is an argument, and a block's steps before its releases are half the work.
@partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _run(wiring: Wiring, releases: bool, shared: tuple, varying: tuple, seen: Seen) -> tuple:
    def advance(step: Array, carry: tuple) -> tuple:
        return _step(wiring, releases, seen, step, carry, shared, _at(step, varying))

    return jax.lax.fori_loop(seen.first_step, seen.last_step, advance, _start(wiring, shared[1], seen))


def _run_forward(wiring: Wiring, releases: bool, shared: tuple, varying: tuple, seen: Seen) -> tuple:
    def advance(step: Array, state: tuple) -> tuple:
        carry, kept = state
        kept = _put(step, kept, tuple(each[None] for each in carry[:-1]))
        return _step(wiring, releases, seen, step, carry, shared, _at(step, varying)), kept

    start = _start(wiring, shared[1], seen)
    blank = tuple(jnp.zeros((len(seen.code), *each.shape)) for each in start[:-1])
    carry, kept = jax.lax.fori_loop(seen.first_step, seen.last_step, advance, (start, blank))
    return carry, (kept, shared, varying, seen)


def _run_backward(wiring: Wiring, releases: bool, residuals: tuple, slopes: tuple) -> tuple:
    kept, shared, varying, seen = residuals

    def retreat(count: Array, state: tuple) -> tuple:
        (slopes, by_shared, by_varying), step = state, seen.last_step - 1 - count
        carry = (*(each[step] for each in kept), 0 * slopes[-1])
        _, pull = jax.vjp(partial(_step, wiring, releases, seen, step), carry, shared, _at(step, varying))
        slopes, more, now = pull(slopes)
        by_values = _put(step, by_varying, [None if each is None else each.values for each in now])
        return slopes, jax.tree.map(jnp.add, by_shared, more), by_values

    blank = jax.tree.map(jnp.zeros_like, (shared, [None if each is None else each.values for each in varying]))
    _, by_shared, by_values = jax.lax.fori_loop(0, seen.last_step - seen.first_step, retreat, (slopes, *blank))
    pairs = zip(jax.tree.map(jnp.zeros_like, varying), by_values, strict=True)
    return by_shared, tuple(None if each is None else each._replace(values=own) for each, own in pairs), None


_run.defvjp(_run_forward, _run_backward)
