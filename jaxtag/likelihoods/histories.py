"""The log-likelihood of a process for an array of histories, which is what the public functions compute."""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtag.errors import JaxtagWarning
from jaxtag.likelihoods.arrays import reciprocal, total, weighted_log
from jaxtag.likelihoods.first_capture import cohort_constant, first_chances, unseen_log_likelihood
from jaxtag.likelihoods.hmm import forward_step
from jaxtag.likelihoods.process import Process
from jaxtag.likelihoods.values import Values

# A value that is valid for any parameter, for the steps in which it does not act.
_IDLE = 0.5


class Observed(NamedTuple):
    """What was seen in each step. One past the last report or code is '.'."""

    report: Array  # [steps, animals]
    code: Array  # [steps, animals]
    active: Array  # [steps, animals] whether the animal has been released, and not yet removed


def by_step(name: str, values: ArrayLike, animals: int, count: int, *, before: int = 0, after: int = 0) -> Array:
    """A parameter with `count` values in time as [steps, animals], padded for the steps in which it does not act."""
    values = jnp.asarray(values, dtype=float)
    fits_time = values.shape[-1:] in ((), (1,), (count,))
    fits_animals = values.shape[:-1] in ((), (1,), (animals,))
    if not (fits_time and fits_animals):
        raise ValueError(f"{name} has shape {values.shape}, but needs (), ({count},) or ({animals}, {count}).")
    return jnp.pad(jnp.broadcast_to(values, (animals, count)).T, ((before, after), (0, 0)), constant_values=_IDLE)


def by_occasion(values: Mapping[str, ArrayLike], histories: Array, less: int = 0) -> dict[str, Array]:
    """Parameters that have a value on all occasions but `less`, each as [occasions - less, animals]."""
    animals, occasions = histories.shape
    return {name: by_step(name, value, animals, occasions - less) for name, value in values.items()}


def as_histories(histories: ArrayLike) -> Array:
    """For a family with several codes, whose numbers matter."""
    if getattr(histories, "dtype", None) == np.uint8:
        warnings.warn(
            "these histories look like `data.codes`, which number only the symbols that a data set has, and so may be "
            "misread. Pass `data.to_array()` instead, or any array of signed integers.",
            JaxtagWarning,
            stacklevel=4,
        )
    return jnp.asarray(histories, dtype=int)


def frequencies(freq: ArrayLike | None, animals: int) -> Array:
    return jnp.ones(animals) if freq is None else jnp.asarray(freq, dtype=float)


def in_pairs(histories: Array) -> tuple[Array, Array]:
    """The live codes and the reports of LDLD histories, each [occasions, animals]."""
    if histories.shape[1] % 2:
        raise ValueError(f"LDLD histories need an even number of columns, not {histories.shape[1]}.")
    return histories[:, 0::2].T, histories[:, 1::2].T


def filter_log_likelihood(
    process: Process, values: Values, initial_probs: Sequence[ArrayLike], observed: Observed, counts: Array
) -> Array:
    """The forward recursion, for values [steps, animals] and each state's probability [animals] at release."""

    def advance(state_probs: list[Array], inputs: tuple[Values, Observed]) -> tuple[list[Array], Array]:
        values, (report, code, active) = inputs
        # A value that an animal never meets may be NaN.
        values = jax.tree.map(lambda each: jnp.where(active, each, _IDLE), values)
        joint = forward_step(process, values, report, code, state_probs)
        probability = jnp.where(active, total(joint), 1.0)
        scale = reciprocal(probability)
        return [jnp.where(active, new * scale, old) for new, old in zip(joint, state_probs, strict=True)], probability

    start = [jnp.broadcast_to(jnp.asarray(each, dtype=float), counts.shape) for each in initial_probs]
    _, probability = jax.lax.scan(advance, start, (dict(values), observed))
    return weighted_log(observed.active * counts, probability)


def _observed(process: Process, live: Array, report: Array, freq: Array) -> tuple[Observed, Array]:
    """From codes [steps + 1, animals] and reports [steps, animals], with the occasion of each first capture."""
    caught = live > 0
    first = jnp.argmax(caught, axis=0)
    last = len(live) - 1 - jnp.argmax(caught[::-1], axis=0)
    step = jnp.arange(len(report))[:, None]
    observed = Observed(
        report=jnp.where(report >= 0, report, len(process.reports)),
        code=jnp.where(live[1:] >= 0, live[1:], len(process.codes)),
        active=caught.any(axis=0) & (step >= first) & ((freq >= 0) | (step < last)),
    )
    return observed, first


def history_log_likelihood(process: Process, values: Values, histories: Array, freq: ArrayLike | None) -> Array:
    """The log-likelihood from first release on, for values [steps, animals]. Code c at release means state c - 1."""
    animals = len(histories)
    freq = frequencies(freq, animals)
    if process.layout == "LDLD":
        live, report = in_pairs(histories)
        live = jnp.pad(live, ((0, 1), (0, 0)), constant_values=-1)
    else:
        live = histories.T
        report = jnp.zeros_like(live[1:])
    observed, first = _observed(process, live, report, freq)
    first_code = live[first, jnp.arange(animals)]
    initial_probs = [first_code == state + 1 for state in range(len(process.states))]
    value = filter_log_likelihood(process, values, initial_probs, observed, jnp.abs(freq))
    # A symbol that the family does not have must not pass for '.'.
    foreign = jnp.any(live >= len(process.codes)) | jnp.any(report >= len(process.reports))
    return jnp.where(foreign, -jnp.inf, value)


def whole_log_likelihood(
    process: Process, values: Values, histories: Array, freq: ArrayLike | None, session: np.ndarray | None = None
) -> Array:
    """The log-likelihood of 0/1 histories from before their first capture, for values as `FirstCapture` takes them.

    `session` [occasions] counts from 0. Animals that are never seen have the values of the first row.
    """
    model = process.first_capture
    assert model is not None
    animals, occasions = histories.shape
    freq = frequencies(freq, animals)
    counts = jnp.abs(freq)
    session = np.zeros(occasions, dtype=int) if session is None else session
    member = 1.0 * (session == np.arange(session[-1] + 1)[:, None])
    caught = histories.T > 0
    observed, first = _observed(process, histories.T, jnp.zeros_like(histories.T[1:]), freq)

    chances = first_chances(model, values, member)
    first_caught = counts * (jnp.arange(occasions)[:, None] == first)
    value = weighted_log(first_caught, chances.first) + cohort_constant(model, first_caught.sum(axis=1))

    # A step takes the values of the occasion that closes it.
    later = jax.tree.map(lambda each: each[1 - occasions :], dict(values))
    at_first = {state: each[first, jnp.arange(animals)] for state, each in chances.state.items()}
    initial_probs = [at_first.get(state, 0.0) for state in process.states]
    value += filter_log_likelihood(process, later, initial_probs, observed, counts)

    if model.unseen is not None:
        unseen = values[model.unseen][member.argmax(axis=1), 0]
        value += jnp.sum(unseen_log_likelihood(chances.seen[:, 0], (member @ caught > 0) @ counts, unseen))
    foreign = jnp.any((histories < 0) | (histories > 1)) | ~caught.any(axis=0).all()
    return jnp.where(foreign, -jnp.inf, value)
