"""Live recaptures of animals that lose their marks (Laake et al. 2014, sections 2 and 3)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtag.jax_settings import with_standard_settings
from jaxtag.likelihoods.arrays import IMPOSSIBLE, times, total
from jaxtag.likelihoods.burnham import LIVE_AND_DEAD
from jaxtag.likelihoods.cjs import PROCESS as CJS
from jaxtag.likelihoods.combination import combine
from jaxtag.likelihoods.histories import as_histories, by_step, history_log_likelihood
from jaxtag.likelihoods.process import NOTHING, Process
from jaxtag.likelihoods.values import call

MARKS = "marks"
UNREAD = "u"
# Each state of two marks, and which of (tag1, tag2) it has lost.
LOST = {"++": (0, 0), "+-": (0, 1), "-+": (1, 0), "--": (1, 1)}


def _loss_of_one(tau: Array) -> dict:
    return {"+": {"+": 1 - tau, "-": tau}}


def _loss_of_two(tau: Mapping[tuple, Array]) -> dict:
    """`tau` is by the marks that are lost, and before those it may be by the number that the animal carries."""

    def chance(marks: int, lost: tuple[int, int]) -> Array:
        return tau[lost] if lost in tau else tau[marks, *lost]

    rows: dict[str, dict] = {"++": {state: chance(2, lost) for state, lost in LOST.items()}}
    for state in ("+-", "-+"):
        # The last mark goes with the probability of losing it given that the other is lost; never, if neither can be.
        other_lost = chance(1, LOST[state]) + chance(1, (1, 1))
        last_goes = chance(1, (1, 1)) / (other_lost + (other_lost < IMPOSSIBLE))
        rows[state] = {state: 1 - last_goes, "--": last_goes}
    return rows


def as_read(state: str, missed: Sequence[int]) -> str:
    """The code of some marks, with "u" for each that was not read."""
    return "".join(UNREAD if is_missed else mark for mark, is_missed in zip(state, missed, strict=True))


def _recognised(readings: Mapping[str, Any], permanent: Array) -> dict[str, Array]:
    """An animal is recognised by a mark that is read, or else by a permanent one."""
    row = {code: chance if "+" in code else times(chance, permanent) for code, chance in readings.items()}
    bare = [chance for code, chance in readings.items() if "+" not in code]
    return row | {NOTHING: times(total(bare), 1 - permanent)} if bare else row


@dataclass(frozen=True)
class _Reading:
    states: tuple[str, ...]

    def __call__(self, permanent: Array, unread: Any = None) -> dict:
        patterns = {(0,) * len(self.states[0]): 1.0} if unread is None else unread
        if not isinstance(patterns, Mapping):
            patterns = {(0,): 1 - unread, (1,): unread}
        return {
            state: _recognised({as_read(state, missed): chance for missed, chance in patterns.items()}, permanent)
            for state in self.states
        }


@dataclass(frozen=True)
class _Return:
    states: tuple[str, ...]
    shows_marks: bool

    def __call__(self, permanent: Array) -> dict:
        rows = {state: _recognised({state: 1.0}, permanent) for state in self.states}
        if self.shows_marks:
            return rows
        return {
            state: {code if code == NOTHING else "1": each for code, each in row.items()} for state, row in rows.items()
        }


def _survival_and_recovery(Phi: Array, r: Array) -> dict:
    return call(LIVE_AND_DEAD.transition, {"S": Phi, "r": r})


def marks_trait(double: bool, unread: bool = False) -> Process:
    """The loss of one mark or of two. With `unread`, a capture may leave any of them unread."""
    states = tuple(LOST) if double else ("+", "-")
    patterns = list(product([0, 1] if unread else [0], repeat=len(states[0])))
    return Process(
        states=states,
        codes=[as_read(state, missed) for missed in patterns for state in states],
        transition=_loss_of_two if double else _loss_of_one,
        emission=_Reading(states),
    )


def mark_loss_process(double: bool, unread: bool = False, returns: str | None = None) -> Process:
    """`returns` is None without dead recoveries, "1" if a return shows no marks, and "marks" if it does."""
    trait = marks_trait(double, unread)
    states = tuple(trait.states)
    marks = {MARKS: [state.count("+") for state in states]}
    if returns is None:
        return combine(CJS, trait, marks)
    shown = Process(states, states if returns == MARKS else ["1"], emission=_Return(states, returns == MARKS))
    return combine(replace(LIVE_AND_DEAD, transition=_survival_and_recovery), trait, marks, returns=shown)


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
    return history_log_likelihood(mark_loss_process(double=False), values, histories, freq)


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
        mark_loss_process(double=True), _shared(Phi, p, permanent, animals, steps) | {"tau": outcomes}, histories, freq
    )
