"""The data as each animal's history, where covariates or hidden states leave nothing to count.

A history has the index of a code for each occasion and, in a live-dead family, that of a report for each interval
between them. It has -1 where the animal could not be seen, and after it was removed.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxtag.backend.first_captures import Unmarked
from jaxtag.engine.blocks import over_blocks
from jaxtag.engine.by_animal.differentiation import sum_over_blocks
from jaxtag.engine.first_capture import membership
from jaxtag.engine.paths import Paths
from jaxtag.engine.structure import Structure
from jaxtag.errors import JaxtagError
from jaxtag.likelihoods.arrays import ROUNDING, reciprocal, take, total
from jaxtag.likelihoods.hmm import code_probs, condition, matches, predict
from jaxtag.likelihoods.process import Process
from jaxtag.likelihoods.recovery import is_recovery
from jaxtag.likelihoods.side_by_side import Observations, history_probs
from jaxtag.likelihoods.values import Values
from jaxtag.limits import MAX_SIMULATED_ROWS
from jaxtag.simulation.releases import first_codes, planned_paths, removal_rates, removal_rates_at_marking

_BLOCK = 256  # animals


class _Histories(NamedTuple):
    """As the recursion reads them. One past the last report or code is '.'."""

    start: Any  # [animals]
    first_code: Any  # [animals]
    report: Any  # [steps, animals]
    code: Any  # [steps, animals]

    def captures(self, process: Process) -> Array:
        """[occasions, animals]"""
        is_first = np.arange(len(self.code) + 1)[:, None] == self.start
        return is_first | jnp.pad((self.code > 0) & (self.code < len(process.codes)), ((1, 0), (0, 0)))


class Codes:
    """`structure` is as planned, and `paths` are those of the data's rows. A row stands for one animal or several."""

    def __init__(self, structure: Structure, paths: Paths) -> None:
        self.structure = structure
        self._paths = paths
        self._process = structure.events.process
        freq = np.abs(structure.population.data.freq)
        copies = np.ceil(freq.round(6)).astype(int)
        if copies.sum() > MAX_SIMULATED_ROWS:
            raise JaxtagError(f"{copies.sum():,} animals are too many to list; the limit is {MAX_SIMULATED_ROWS:,}.")
        self._row = np.repeat(np.arange(len(freq)), copies)
        self._weight = freq[self._row] / copies[self._row]

    @cached_property
    def labels(self) -> pd.DataFrame:
        return pd.DataFrame({"row": self._row})

    @cached_property
    def observed(self) -> np.ndarray:
        """[animals, columns]"""
        return np.asarray(self._written(self._histories_of(self._paths), np))

    def log_prob(self, table_values: Sequence[Array], observed: Array) -> Array:
        histories = self._read(observed)
        shared, blocks = self._blocks(table_values, histories)
        weights = np.pad(self._weight, (0, -len(self._row) % _BLOCK)).reshape(-1, _BLOCK)
        value, _ = sum_over_blocks(partial(_weighted_sum, self._process), shared, (blocks, weights))
        return value + self._weight @ self._before_marking(table_values, histories, with_population=True)

    def pointwise(self, table_values: Sequence[Array], observed: Array, with_population: bool = True) -> Array:
        """[animals]. The terms for the animals never seen are shared evenly among those of their population."""
        histories = self._read(observed)
        shared, blocks = self._blocks(table_values, histories)
        logs = over_blocks(partial(_log_probs, self._process, shared), blocks).ravel()[: len(self._row)]
        return self._weight * (logs + self._before_marking(table_values, histories, with_population))

    def draw_log_prob(self, table_values: Sequence[Array], observed: Array) -> Array:
        """The log density of a draw, which keeps the number of animals that were seen."""
        return self.pointwise(table_values, observed, with_population=False).sum()

    def sample(self, table_values: Sequence[Array], key: Array) -> Array:
        """Each report and code is drawn from its probability given the animal's past, which the filter gives."""
        self.check_can_draw()
        process = self._process
        planned = self._histories_of(planned_paths(self.structure))
        at_marking, *keys = jax.random.split(key, 4)
        start, is_followed = self._draw_marking(table_values, planned.start, at_marking)
        first_code = planned.first_code
        if self.structure.events.models_first_event:
            rows = self._initial_rows(table_values, start)
            first_code = _choose(
                keys[0], [total(rows.get(code, {}).values()) for code in range(len(process.codes))], start
            )
        initial_probs = self._initial_probs(table_values, start, first_code)

        def advance(carry: tuple, inputs: tuple) -> tuple[tuple, tuple[Array, Array]]:
            state_probs, caught, is_followed = carry
            step, key, report, code, removal = inputs
            is_active = is_followed & (step >= start)
            values = self._values(table_values, step[None], caught | (step == start))
            values = jax.tree.map(lambda each: each[0], values)
            for_report, for_code, for_removal = jax.random.split(key, 3)
            after, report, code = _draw_step(process, values, state_probs, report, code, (for_report, for_code))
            state_probs = [jnp.where(is_active, new, old) for new, old in zip(after, state_probs, strict=True)]
            caught = is_active & (code > 0) & (code < len(process.codes))
            leaves = caught & (jax.random.uniform(for_removal, start.shape) < removal)
            if process.followed:
                leaves |= is_active & (code == 0)
            drawn = jnp.where(is_active, report, len(process.reports)), jnp.where(is_active, code, len(process.codes))
            return (state_probs, caught, is_followed & ~leaves), drawn

        steps = len(planned.code)
        if process.first_capture is not None:
            planned = planned._replace(report=0 * planned.report, code=0 * planned.code)
        inputs: tuple = np.arange(steps), jax.random.split(keys[1], steps), *planned[2:], removal_rates(self.structure)
        carry: tuple = initial_probs, jnp.zeros(len(start), bool), is_followed
        _, drawn = jax.lax.scan(advance, carry, inputs)
        report, code = drawn
        return self._written(_Histories(start=start, first_code=first_code, report=report, code=code), jnp)

    def check_can_draw(self) -> None:
        data = self.structure.population.data
        if not np.allclose(self._weight, 1):
            raise JaxtagError(f"{data.source} has fractions of animals, which cannot be drawn. Round the frequencies.")
        planned = planned_paths(self.structure)
        lacking = np.zeros(len(data), dtype=bool)
        for step, blank in enumerate(planned.events):
            rows = planned.under_way(step)
            is_missed = self.structure.events.code[blank[rows]] > 0
            lacking[rows] |= (
                np.min(self.structure.situations(rows, step, planned.start[rows] == step, is_missed), 0) < 0
            )
        remedy = "Simulated animals may outlive the real ones, so fill it in to the end of the study."
        data.refuse([(lacking, "a covariate that varies in time is missing", remedy)])

    def _draw_marking(self, table_values: Sequence[Array], start: np.ndarray, key: Array) -> tuple[Any, Any]:
        """The occasion of each first capture, within its session if the family models it, and who is released."""
        structure = self.structure
        if self._process.first_capture is None:
            return start, jnp.ones(len(start), dtype=bool)
        session = structure.entry_period
        kind = structure.kinds_before_marking[0][self._row]
        chances = Unmarked.at(structure, table_values).first[:, kind] * (session[:, None] == session[start])
        for_start, for_removal = jax.random.split(key)
        drawn = _choose(for_start, list(chances), start)
        return drawn, jax.random.uniform(for_removal, start.shape) >= jnp.asarray(removal_rates_at_marking(structure))[
            drawn
        ]

    def _histories_of(self, paths: Paths) -> _Histories:
        events = self.structure.events
        paths = paths.take(self._row)
        step = np.arange(len(paths.events))[:, None]
        # After a death that ends a history, a live-dead family sees nothing, which is not the same as not looking.
        end = paths.end
        if not self._process.followed:
            end = np.where(events.is_final[paths.events].any(axis=0), len(step), end)
        happened = np.where((paths.start <= step) & (step < end), paths.events, events.unobserved)
        return _Histories(
            start=paths.start,
            first_code=np.ones_like(paths.start) if self._process.followed else first_codes(self.structure, paths),
            report=events.report[happened],
            code=events.code[happened],
        )

    def _written(self, histories: _Histories, xp: Any) -> Array:
        process = self._process
        occasion = np.arange(len(histories.code) + 1)[:, None]
        live = xp.pad(xp.where(histories.code < len(process.codes), histories.code, -1), ((1, 0), (0, 0)))
        live = xp.where(occasion > histories.start, live, histories.first_code * (occasion == histories.start))
        if process.layout == "LLLL":
            return live.T.astype(np.int32)
        report = xp.where(histories.report < len(process.reports), histories.report, -1)
        pairs = xp.stack([live[:-1], report * (occasion[:-1] >= histories.start)], axis=1).reshape(-1, live.shape[1])
        # Known fates end with a last check.
        return (xp.vstack([pairs, live[-1:]]) if process.followed else pairs).T.astype(np.int32)

    def _read(self, observed: Array) -> _Histories:
        process = self._process
        xp = np if isinstance(observed, np.ndarray) else jnp
        live = observed.T.astype(np.int32)
        report = xp.zeros_like(live[1:])
        if process.layout == "LDLD":
            report = live[1::2]
            live = live[0::2] if process.followed else xp.pad(live[0::2], ((0, 1), (0, 0)), constant_values=-1)
        start = xp.argmax(live > 0, axis=0)
        is_released = np.arange(len(report))[:, None] >= start
        return _Histories(
            start=start,
            first_code=live[start, np.arange(len(start))],
            report=xp.where(is_released & (report >= 0), report, len(process.reports)).astype(np.int16),
            code=xp.where(is_released & (live[1:] >= 0), live[1:], len(process.codes)).astype(np.int16),
        )

    def _looked_up(self, slot: int, table: Array, step: Any, caught: Any) -> list[Array]:
        """Each component's values [steps or 1, animals or 1]."""
        lookup = self.structure.tables[slot].lookup
        kinds, steps, captures = lookup.table.shape
        kind = lookup.kind_of[self._row][None] if kinds > 1 else np.zeros((1, 1), dtype=int)
        index = kind, step if steps > 1 else 0, 1 * caught if captures > 1 else 0
        is_static = not any(isinstance(each, jax.Array) for each in index)
        situation = (np if is_static else jnp).asarray(np.maximum(lookup.table, 0))[index]
        return [take(table[:, component], situation) for component in range(table.shape[1])]

    def _values(self, table_values: Sequence[Array], step: Any, caught: Any) -> Values:
        wiring = self.structure.wiring
        taken = wiring.taken_by(self._process.transition, self._process.observation)
        return wiring.name(
            [
                self._looked_up(slot, table, step[:, None], caught) if is_taken else None
                for slot, (table, is_taken) in enumerate(zip(table_values, taken, strict=True))
            ]
        )

    def _initial_rows(self, table_values: Sequence[Array], start: Any) -> dict[int, dict[int, Array]]:
        wiring = self.structure.wiring
        if not self.structure.events.has_first_events:
            return {}
        components = []
        for index, (slot, table) in enumerate(zip(wiring.slots, table_values, strict=True)):
            last = self.structure.tables[index].lookup.table.shape[1] - 1
            step = start - 1 if slot.on_occasion else start.clip(max=last)
            found = self._looked_up(index, table, step[None], not slot.on_occasion) if slot.at_release else None
            components.append(found and [each[0] for each in found])
        return self._process.initial_probs(wiring.for_release(wiring.name(components)))

    def _initial_probs(self, table_values: Sequence[Array], start: Any, first_code: Any) -> list[Array]:
        states = len(self._process.states)
        initial_state = jnp.asarray(self.structure.events.initial_state)[first_code]
        probs = [1.0 * (initial_state == state) for state in range(states)]
        for code, row in self._initial_rows(table_values, start).items():
            for state, probability in row.items():
                probs[state] += jnp.where(initial_state == states + code, probability, 0.0)
        return probs

    def _blocks(self, table_values: Sequence[Array], histories: _Histories) -> tuple[Values, tuple]:
        """The values that all animals share, and all else with a leading axis of blocks."""
        process = self._process
        values = self._values(table_values, np.arange(len(histories.code)), histories.captures(process)[:-1])
        is_shared = {name: jax.tree.leaves(each)[0].shape[1] == 1 for name, each in values.items()}
        reports = [histories.report]
        if is_recovery(process):
            # The chance of never being seen must not be negative, even for an animal that was recovered.
            reports.append(histories.report * (histories.report == len(process.reports)))
        spare = -len(self._row) % _BLOCK

        def in_blocks(array: Any) -> Any:
            xp = np if isinstance(array, np.ndarray) else jnp
            padded = xp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, spare)], mode="edge")
            return xp.moveaxis(padded.reshape(*array.shape[:-1], -1, _BLOCK), -2, 0)

        values = jax.tree.map(lambda each: each[:, None], values)
        own = {name: each for name, each in values.items() if not is_shared[name]}
        observed = Observations(
            report=jnp.stack(reports, axis=1), code=histories.code[:, None], length=None, start=histories.start
        )
        initial_probs = self._initial_probs(table_values, histories.start, histories.first_code)
        shared = {name: each for name, each in values.items() if is_shared[name]}
        return shared, jax.tree.map(in_blocks, (own, initial_probs, observed))

    def _before_marking(self, table_values: Sequence[Array], histories: _Histories, with_population: bool) -> Any:
        """[animals]"""
        structure = self.structure
        if self._process.first_capture is None:
            return np.zeros(len(self._row))
        unmarked = Unmarked.at(structure, table_values)
        kind = structure.kinds_before_marking[0][self._row]
        logs = jnp.log(jnp.maximum(unmarked.first[histories.start, kind], 0))
        if not with_population:
            return logs
        kinds = unmarked.first.shape[1]
        first_caught = jnp.zeros(unmarked.first.shape).at[histories.start, kind].add(self._weight)
        is_caught = membership(structure.population) @ histories.captures(self._process) > 0
        caught = jax.ops.segment_sum((is_caught * self._weight).T, kind, kinds).T
        shares = unmarked.population_terms(first_caught, caught) / np.bincount(kind, self._weight, kinds).clip(1e-300)
        return logs + shares[kind]


def _log_probs(process: Process, shared: Values, block: tuple) -> Array:
    """[animals]"""
    own, initial_probs, observed = block
    shape = observed.report.shape[1:]
    found = history_probs(
        process, {**shared, **own}, [jnp.broadcast_to(each, shape) for each in initial_probs], observed
    )
    return jnp.where(jnp.any(found.scaled < -ROUNDING, axis=0), -jnp.inf, found.log()[0])


def _weighted_sum(process: Process, shared: Values, inputs: tuple) -> tuple[Array, None]:
    block, weights = inputs
    return jnp.vdot(weights, jnp.where(weights > 0, _log_probs(process, shared, block), 0.0)), None


def _choose(key: Array, probs: Sequence[Any], like: Any) -> Array:
    """For each animal, an index with these probabilities, which need not sum to 1."""
    sums = jnp.cumsum(jnp.stack([jnp.broadcast_to(jnp.maximum(each, 0), like.shape) for each in probs]), axis=0)
    return jnp.sum(sums[:-1] <= jax.random.uniform(key, like.shape) * sums[-1], axis=0)


def _draw_step(
    process: Process, values: Values, state_probs: list[Array], report: Array, code: Array, keys: tuple[Array, Array]
) -> tuple[list[Array], Array, Array]:
    """The filtered probabilities after a drawn report and code. Where the planned one is '.', it stays."""
    reports = len(process.reports)
    codes = len(process.codes)
    transitions = process.transitions(values)
    emissions = process.emissions(values)
    report_probs = [total(predict(transitions, {each: 1.0}, state_probs)) for each in range(reports)]
    report = jnp.where(report == reports, reports, _choose(keys[0], report_probs, report))
    predicted = predict(transitions, matches(report, reports), state_probs)
    shown = [code_probs(emissions, {each: 1.0}, len(predicted)) for each in range(codes)]
    chances = [total(one * other for one, other in zip(predicted, each, strict=True)) for each in shown]
    code = jnp.where(code == codes, codes, _choose(keys[1], chances, code))
    joint = condition(emissions, matches(code, codes), predicted)
    return [each * reciprocal(total(joint)) for each in joint], report, code
