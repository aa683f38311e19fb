"""The log-likelihood with each group's effects integrated out by adaptive Gauss-Hermite quadrature. Pure JAX.

Its inputs are the coefficients, and the factor that turns a group's standard normal scores into its effects. The nodes
are placed for each group (Naylor and Smith 1982), and stay where they are under differentiation.

Where first captures are modelled, animals that have effects of their own are seen with the chance averaged over all
animals. In a larger group, each animal is taken as seen at the group's own effects.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtag.engine.cells.objective import Predictor
from jaxtag.engine.random_effects.recursion import Met, Seen, first_capture_chances, history_logs
from jaxtag.engine.wiring import Wiring
from jaxtag.likelihoods.first_capture import cohort_constant, unseen_log_likelihood
from jaxtag.likelihoods.forward import take, weighted_log
from jaxtag.likelihoods.process import total


class Scheme(NamedTuple):
    """The static part."""

    wiring: Wiring
    alone: bool  # whether each animal is a group
    releases: bool  # whether some animals start in doubt of their state


class Source(NamedTuple):
    """One slot's rows."""

    predictor: Predictor
    columns: Array  # the coefficient of each column of its matrix
    steps: Array | None  # [blocks, steps or 1, width] the situations that the recursion takes
    occasions: Array | None  # [blocks, occasions or steps, width] and those of first captures
    kinds: Array | None  # [occasions or steps, kinds] the same for each kind of animal
    by_step: Met | None  # if it has random terms, all but the values
    by_occasion: Met | None
    by_kind: Met | None


class Caught(NamedTuple):
    """The numbers caught of each kind of animal."""

    member: Array  # [sessions, occasions]
    first: Array  # [occasions, kinds] for the first time
    ever: Array  # [sessions, kinds]
    present: Array  # [kinds] false for padding


class Arrays(NamedTuple):
    """The data, in blocks of distinct animals that are sorted by release."""

    sources: tuple[Source, ...]
    seen: Seen  # with a leading axis of blocks
    size: Array  # [blocks, width] in animals
    group: Array  # [blocks, width]
    caught: Caught | None


class Nodes(NamedTuple):
    """A rule for standard normal scores, and where it is placed for each group: at centre + root @ node."""

    nodes: Array  # [nodes, terms]
    weights: Array  # [nodes]
    centre: Array  # [terms, groups]
    root: Array  # [terms, terms, groups], lower triangular
    plain: tuple[Array, Array]  # the nodes and weights of an average over animals that have not been seen


class Integral(NamedTuple):
    value: Array
    mean: Array  # [terms, groups] of the scores, given the group's histories
    covariance: Array  # [terms, terms, groups]


def _tables(scheme: Scheme, coef: Array, arrays: Arrays) -> tuple[tuple, tuple, tuple, Array]:
    """Each slot's values by step, by occasion and by kind, and whether all are in their range."""
    found, valid = [], jnp.ones((), dtype=bool)
    for slot, source in zip(scheme.wiring.slots, arrays.sources, strict=True):
        (matrix, offset, fixed, length), transform = source.predictor, slot.transform
        table = matrix @ take(coef, source.columns) + offset
        is_random = any(each is not None for each in source[5:])
        table = (table if is_random else transform.values(table, fixed)).reshape(-1, len(slot.keys or [None]))
        if transform.can_leave_range:
            valid &= jnp.all((table >= 0) & ((table <= 1) | (transform.kind != "probability")))
        if length is not None and not is_random:
            table = transform.over_interval(table, length[:, None])
        found.append([None if index is None else gathered(table, index) for index in source[2:5]])
    steps, occasions, kinds = zip(*found, strict=True)
    return steps, occasions, kinds, valid


def gathered(table: Any, index: Any) -> Any:
    """[..., components, 1, animals] from a table [situations, components] and situations [..., animals]."""
    rows = take(table, index) if isinstance(table, Array) else table[index]
    return rows.swapaxes(-1, -2)[..., None, :]


def _met(values: tuple, rest: tuple) -> tuple[Met | None, ...]:
    pairs = zip(values, rest, strict=True)
    return tuple(
        None if own is None else Met(own) if more is None else more._replace(values=own) for own, more in pairs
    )


def _scores(nodes: Nodes, centre: Array, root: Array) -> tuple[Array, Array]:
    """[terms, nodes, groups], and the log weight [nodes, groups] of each node."""
    terms = range(len(centre))
    scores = [centre[i] + total(root[i, j] * nodes.nodes[:, j, None] for j in range(i + 1)) for i in terms]
    plain = jnp.log(nodes.weights) + jnp.sum(nodes.nodes**2, axis=1) / 2
    volume = total(jnp.log(root[i, i]) for i in terms)
    return jnp.stack(scores), plain[:, None] + volume - total(each**2 for each in scores) / 2


def _effects(factor: Array, scores: Array) -> Array:
    return jnp.stack([total(factor[i, j] * scores[j] for j in range(i + 1)) for i in range(len(factor))])


def _block_logs(
    scheme: Scheme, member: Array | None, rest: tuple, scores: Array, values: tuple, factor: Array
) -> Array:
    """[nodes, width] the log probability of each history."""
    (seen, *more), wiring, effects = rest, scheme.wiring, _effects(factor, scores)
    by_step, by_occasion = map(_met, values, more)
    if member is None:
        return history_logs(wiring, scheme.releases, by_step, None, effects, seen)
    by_state, _ = first_capture_chances(wiring, by_occasion, effects)
    is_first = jnp.arange(member.shape[1])[:, None] == seen.start
    first = {state: jnp.sum(is_first[:, None] * each, axis=0) for state, each in by_state.items()}
    chance = total(first.values())
    shares = {state: (each + 1e-100) / (chance + 1e-100 * len(first)) for state, each in first.items()}
    if not scheme.alone:
        in_session = member.T @ (member @ is_first)
        chance /= jnp.maximum(jnp.sum(in_session[:, None] * total(by_state.values()), axis=0), 1e-100)
    return history_logs(wiring, scheme.releases, by_step, shares, effects, seen) + jnp.log(jnp.maximum(chance, 1e-300))


def _conditioning(scheme: Scheme, arrays: Arrays, nodes: Nodes, kinds: tuple, factor: Array) -> tuple[Array, Array]:
    """What the animals never seen add to the log-likelihood, and the mean chance of being seen [sessions, kinds]."""
    caught, model = arrays.caught, scheme.wiring.process.first_capture
    if caught is None or model is None or not scheme.alone:
        return jnp.zeros(()), jnp.ones((1, 1))
    met = _met(kinds, tuple(source.by_kind for source in arrays.sources))
    by_state, named = first_capture_chances(scheme.wiring, met, _effects(factor, nodes.plain[0].T[..., None]))
    seen = caught.member @ jnp.sum(total(by_state.values()) * nodes.plain[1][:, None], axis=1)
    value = cohort_constant(model, caught.first) - weighted_log(caught.member @ caught.first, seen)
    if model.unseen is not None:
        unseen = named[model.unseen][caught.member.argmax(axis=1), 0]
        value += jnp.sum(caught.present * unseen_log_likelihood(seen, caught.ever, unseen))
    return value, seen


def _posterior(logs: Array) -> tuple[Array, Array]:
    """The log of each group's integral, and the share [nodes, groups] of each node in it."""
    top = logs.max(axis=0)
    shares = jnp.exp(logs - top)
    whole = shares.sum(axis=0)
    return top + jnp.log(whole), shares / whole


def _moments(scores: Array, shares: Array) -> tuple[Array, Array]:
    mean = jnp.sum(scores * shares, axis=1)
    apart = scores - mean[:, None]
    return mean, jnp.sum(apart[:, None] * apart * shares, axis=2)


def _by_block(arrays: Arrays, values: Array) -> Array:
    """[..., groups] as [blocks, ..., width]."""
    return jnp.moveaxis(values[..., arrays.group], -2, 0)


def _by_animal(values: Array) -> Array:
    """[blocks, ..., width] as [..., animals]."""
    return jnp.moveaxis(values, 0, -2).reshape(*values.shape[1:-1], -1)


def _blocks(scheme: Scheme, arrays: Arrays, nodes: Nodes) -> tuple[Any, tuple]:
    """The function that gives a block's logs, and its arguments that no coefficient changes."""
    more = tuple(tuple(source[index] for source in arrays.sources) for index in (5, 6))
    place = _by_block(arrays, nodes.centre), _by_block(arrays, nodes.root)
    return partial(_block_logs, scheme, arrays.caught and arrays.caught.member), ((arrays.seen, *more), place)


def node_logs(scheme: Scheme, arrays: Arrays, nodes: Nodes, coef: Array, factor: Array) -> tuple[Array, Array, Array]:
    """The logs [nodes, animals] of each history, those [nodes, groups] of each group with its weight, and the rest."""
    (steps, occasions, kinds, valid), (logs_of, constants) = (
        _tables(scheme, coef, arrays),
        _blocks(scheme, arrays, nodes),
    )

    def block(each: tuple) -> Array:
        (rest, place), values = each
        return logs_of(rest, _scores(nodes, *place)[0], values, factor)

    logs = _by_animal(jax.lax.map(block, (constants, (steps, occasions))))
    joint = logs
    if not scheme.alone:
        joint = jax.ops.segment_sum((logs * arrays.size.ravel()).T, arrays.group.ravel(), nodes.centre.shape[1]).T
    rest = jnp.where(valid, _conditioning(scheme, arrays, nodes, kinds, factor)[0], -jnp.inf)
    return logs, joint + _scores(nodes, nodes.centre, nodes.root)[1], rest


def integral(scheme: Scheme, arrays: Arrays, nodes: Nodes, coef: Array, factor: Array) -> Integral:
    _, joint, rest = node_logs(scheme, arrays, nodes, coef, factor)
    logs, shares = _posterior(joint)
    value = rest + jnp.sum(logs * arrays.size.ravel() if scheme.alone else logs)
    return Integral(value, *_moments(_scores(nodes, nodes.centre, nodes.root)[0], shares))


def left_out_logs(scheme: Scheme, arrays: Arrays, nodes: Nodes, coef: Array, factor: Array) -> tuple[Array, Array]:
    """[animals] the log probability of a history, given the rest of its group; and `_conditioning`'s chances."""
    logs, joint, _ = node_logs(scheme, arrays, nodes, coef, factor)
    seen = _conditioning(scheme, arrays, nodes, _tables(scheme, coef, arrays)[2], factor)[1]
    if scheme.alone:
        return _posterior(joint)[0], seen
    joint = joint[:, arrays.group.ravel()]
    return _posterior(joint)[0] - _posterior(joint - logs)[0], seen


def with_gradient(scheme: Scheme, arrays: Arrays, nodes: Nodes, coef: Array, factor: Array) -> tuple[Integral, tuple]:
    """The integral, and its gradients in `coef` and `factor`. No more than one block's recursion is ever held."""

    def outside(coef: Array, factor: Array) -> tuple[tuple, Array]:
        steps, occasions, kinds, valid = _tables(scheme, coef, arrays)
        return ((steps, occasions), _conditioning(scheme, arrays, nodes, kinds, factor)[0]), valid

    (values, rest), pull_outside, valid = jax.vjp(outside, coef, factor, has_aux=True)
    (logs_of, constants), shares = _blocks(scheme, arrays, nodes), None
    if not scheme.alone:
        # A group may span blocks, so the shares of its nodes need a pass of their own.
        logs, shares = _posterior(node_logs(scheme, arrays, nodes, coef, factor)[1])
        value, moments = logs.sum(), _moments(_scores(nodes, nodes.centre, nodes.root)[0], shares)
        shares = _by_block(arrays, shares)

    def block(each: tuple) -> tuple:
        (rest, place), own, count, shares = each
        scores, weights = _scores(nodes, *place)
        logs, pull = jax.vjp(partial(logs_of, rest, scores), own, factor)
        if shares is not None:
            return pull(count * shares), None
        whole, shares = _posterior(logs + weights)
        return pull(count * shares), (count @ whole, _moments(scores, shares))

    (by_values, by_factor), found = jax.lax.map(block, (constants, values, arrays.size, shares))
    if scheme.alone:
        value, moments = found[0].sum(), jax.tree.map(_by_animal, found[1])
    by_coef, more = pull_outside((by_values, jnp.ones(())))
    return Integral(jnp.where(valid, value + rest, -jnp.inf), *moments), (by_coef, more + by_factor.sum(axis=0))


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def log_likelihood(scheme: Scheme, arrays: Arrays, nodes: Nodes, coef: Array, factor: Array) -> Array:
    """The value alone, for reverse differentiation by JAX."""
    return integral(scheme, arrays, nodes, coef, factor).value


def _forward(scheme: Scheme, arrays: Arrays, nodes: Nodes, coef: Array, factor: Array) -> tuple[Array, tuple]:
    found, gradients = with_gradient(scheme, arrays, nodes, coef, factor)
    return found.value, gradients


def _backward(_: Scheme, gradients: tuple, slope: Array) -> tuple:
    return None, None, *(slope * each for each in gradients)


log_likelihood.defvjp(_forward, _backward)
