"""Live recaptures of animals that lose their marks (Laake et al. 2014, sections 2 and 3)."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtag.jax_settings import with_standard_settings
from jaxtag.likelihoods.arrays import IMPOSSIBLE
from jaxtag.likelihoods.cjs import PROCESS as CJS
from jaxtag.likelihoods.combination import combine
from jaxtag.likelihoods.histories import as_histories, by_step, history_log_likelihood
from jaxtag.likelihoods.process import Process

# Each state of two marks, and which of (tag1, tag2) it has lost.
LOST = {"++": (0, 0), "+-": (0, 1), "-+": (1, 0), "--": (1, 1)}


def _loss_of_one(tau: Array) -> dict:
    return {"+": {"+": 1 - tau, "-": tau}}


def _loss_of_two(tau: dict[tuple[int, int], Array]) -> dict:
    rows: dict[str, dict] = {"++": {state: tau[lost] for state, lost in LOST.items()}}
    for state in ("+-", "-+"):
        # The last mark goes with the probability of losing it given that the other is lost; never, if neither can be.
        other_lost = tau[LOST[state]] + tau[1, 1]
        last_goes = tau[1, 1] / (other_lost + (other_lost < IMPOSSIBLE))
        rows[state] = {state: 1 - last_goes, "--": last_goes}
    return rows


def _recognised(states: tuple[str, ...], permanent: Array) -> dict:
    return {state: {state: 1.0} if "+" in state else {state: permanent, "0": 1 - permanent} for state in states}


def _reading_of_one(permanent: Array) -> dict:
    return _recognised(("+", "-"), permanent)


def _reading_of_two(permanent: Array) -> dict:
    return _recognised(tuple(LOST), permanent)


ONE_MARK = Process(states=("+", "-"), codes=("+", "-"), transition=_loss_of_one, emission=_reading_of_one)
TWO_MARKS = Process(states=tuple(LOST), codes=tuple(LOST), transition=_loss_of_two, emission=_reading_of_two)
SINGLE = combine(CJS, ONE_MARK)
DOUBLE = combine(CJS, TWO_MARKS)


def _shared(Phi: ArrayLike, p: ArrayLike, permanent: ArrayLike, animals: int, steps: int) -> dict:
    given = {"Phi": Phi, "p": p, "permanent": jnp.asarray(permanent)[..., None]}
    return {name: by_step(name, value, animals, steps) for name, value in given.items()}


@with_standard_settings
def single_mark_loss(
    Phi: ArrayLike,
    p: ArrayLike,
    tau: ArrayLike,
    histories: ArrayLike,
    freq: ArrayLike | None = None,
    permanent: ArrayLike = False,
) -> Array:
    """Log-likelihood of histories [animals, T] coded 1 for "+" and 2 for "-". Each parameter has T - 1 values.

    `permanent` [animals] says which animals are still recognised without their mark.
    """
    histories = as_histories(histories)
    animals = len(histories)
    steps = histories.shape[1] - 1
    values = _shared(Phi, p, permanent, animals, steps) | {"tau": by_step("tau", tau, animals, steps)}
    return history_log_likelihood(SINGLE, values, histories, freq)


@with_standard_settings
def double_mark_loss(
    Phi: ArrayLike,
    p: ArrayLike,
    tau: ArrayLike,
    histories: ArrayLike,
    freq: ArrayLike | None = None,
    permanent: ArrayLike = False,
) -> Array:
    """Log-likelihood of histories [animals, T] coded 1 to 4 for "++", "+-", "-+" and "--".

    Each parameter has T - 1 values. `tau` has a further, last axis: the probabilities that an animal with both marks
    is left with each of the four states. `permanent` [animals] says which animals are still recognised without marks.
    """
    histories = as_histories(histories)
    tau = jnp.asarray(tau)
    animals = len(histories)
    steps = histories.shape[1] - 1
    if tau.shape[-1:] != (4,):
        raise ValueError(f"tau has shape {tau.shape}, but its last axis must hold the four outcomes.")
    outcomes = {lost: by_step("tau", tau[..., index], animals, steps) for index, lost in enumerate(LOST.values())}
    return history_log_likelihood(
        DOUBLE, _shared(Phi, p, permanent, animals, steps) | {"tau": outcomes}, histories, freq
    )
