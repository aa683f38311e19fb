"""The data as a generalised m-array: the number of animals on each stretch that a study makes possible.

A stretch runs from a release to the next event that reveals the state. The stretches that leave one node (an occasion,
a kind of animal and a state) are multinomial, given the number that reach it, so the log-likelihood is linear in the
counts, and a draw is one pass down the nodes. A family that models first captures has a count for those too.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxtag.backend.first_captures import Unmarked
from jaxtag.design.distinct import distinct, rank_within
from jaxtag.engine.cells.layout import Layout
from jaxtag.engine.first_capture import membership
from jaxtag.engine.paths import MISSED, SURVIVOR, Paths
from jaxtag.engine.structure import Structure
from jaxtag.likelihoods.arrays import IMPOSSIBLE, weighted_log
from jaxtag.simulation.expected import cut_like_stretches, stretch_kinds, stretches_from
from jaxtag.simulation.flow import NOWHERE, Flow
from jaxtag.simulation.releases import planned_paths, removal_rates, removal_rates_at_marking
from jaxtag.simulation.tree import concatenate

# A draw takes the stretches of a node one after another, so past this many each animal's own history is quicker.
MOST_STRETCHES = 20_000

Split = Callable[
    [Any, Array, Array], Array
]  # from a key, numbers of animals and chances, to the numbers that take them


class _Graph(NamedTuple):
    """Every entry of the array is an edge that leaves a node. The last node and the last edge stand for none."""

    entering: np.ndarray  # [nodes + 1] the animals that are released into each
    source: np.ndarray  # [edges + 1]
    sink: np.ndarray  # [sinks, edges + 1]
    kept: np.ndarray  # [edges + 1] the share of its animals that is not removed at its end
    layers: np.ndarray  # [layers, width] edges of distinct nodes, whose animals have all arrived by then


class CountsForm:
    """`structure` is as planned, and `paths` are those of the data's rows. Raises `TooManyPaths`."""

    def __init__(self, structure: Structure, paths: Paths) -> None:
        self.structure = structure
        self._real = paths
        self._first = structure.events.process.first_capture
        self._freq = np.abs(structure.population.data.freq)
        planned = planned_paths(structure)
        self._planned = planned._replace(animal=stretch_kinds([structure]))
        self._releases = self._planned if self._first is None else self._possible_first_captures()
        found, flow = stretches_from([structure], np.zeros(0), self._releases, MOST_STRETCHES)
        order = np.lexsort((found.end, flow.source, found.start, found.animal, found.initial_state == SURVIVOR))
        order = order[(found.end > found.start)[order] | structure.events.models_first_event]
        self._stretches = found.take(order)
        self._flow = Flow(entry=flow.entry, source=flow.source[order], sink=flow.sink[:, order])
        self._marked = 0 if self._first is None else len(self._releases.start)

    def _possible_first_captures(self) -> Paths:
        """A release on each occasion of each session in which a kind has new animals."""
        session = self.structure.entry_period
        _, examples = distinct([self._planned.animal, session[self._real.start]], len(self._freq))
        example, occasion = np.nonzero(session[self._real.start[examples], None] == session)
        last = np.full(len(occasion), self.structure.population.steps)
        return self._planned.take(examples[example])._replace(start=occasion, end=last)

    @cached_property
    def observed(self) -> np.ndarray:
        """[first captures + stretches]"""
        real = self._real._replace(animal=self._planned.animal)
        pieces, row = cut_like_stretches([self.structure], real)
        planned_end = self._planned.end[row] * (pieces.initial_state != SURVIVOR)
        if self._first is None:
            first_caught: np.ndarray = np.zeros(0)
        else:
            keys = [[each.animal, each.start] for each in (self._releases, real)]
            first_caught = np.bincount(_positions(*keys), self._freq, self._marked)
        # Stretches that differ only in how long their animals are to be followed are distinct.
        ends = self._planned_ends if self.structure.events.process.followed else 0 * self._stretches.end
        keys = [[*self._key(self._stretches), ends], [*self._key(pieces), planned_end * ends.any()]]
        return np.append(first_caught, np.bincount(_positions(*keys), self._freq[row], len(ends)))

    def _key(self, paths: Paths) -> list[np.ndarray]:
        step = np.arange(len(paths.events))[:, None]
        events = paths.events * ((paths.start <= step) & (step < paths.end))
        return [paths.animal, paths.start, paths.end, paths.initial_state, paths.caught, *events]

    @cached_property
    def _planned_ends(self) -> np.ndarray:
        """[stretches]"""
        end = np.zeros(len(self._graph.entering), dtype=int)
        end[self._flow.entry] = self._releases.end
        for source, sink in zip(self._flow.source, self._flow.sink[0], strict=True):
            end[sink] = end[source]
        return end[self._flow.source]

    @cached_property
    def labels(self) -> pd.DataFrame:
        """The covariates of each entry's animals, the `time` and `state` that it starts from, and what is `seen`."""
        structure = self.structure
        population = structure.population
        events = structure.events
        paths = concatenate([self._releases.take(np.arange(self._marked)), self._stretches])
        names = dict.fromkeys(name for design in structure.designs for name in design.variables)
        columns = [*population.groups, *(column for name in names for column in population.columns(name))]
        labels = population.data.covariates[list(dict.fromkeys(columns))].take(paths.animal).reset_index(drop=True)
        times = population.encounters.times
        times = times.astype(int) if (times % 1 == 0).all() else times
        if any(population.resolve(name)[0] in ("cohort", "age", "caught") for name in names):
            labels["cohort"] = times[self._real.start[paths.animal]]
            labels["initial_age"] = population.data.initial_age[paths.animal]
        if population.sessions:
            labels["session"] = times[paths.start]
        labels["time"] = population.visit[paths.start] + 1 if population.sessions else times[paths.start]
        starts = [*events.process.states, *(f"first seen as {code}" for code in events.process.codes), "survivor", ""]
        labels["state"] = np.array(starts)[paths.initial_state]
        reports = [*events.process.reports, MISSED] if events.process.layout == "LDLD" else ["", ""]
        codes = [*events.process.codes, MISSED]
        words = np.array(
            [
                f"{reports[report]} {codes[code]}".strip()
                for report, code in zip(events.report, events.code, strict=True)
            ]
        )
        labels["seen"] = [
            " ".join(words[own[start:end]])
            for own, start, end in zip(paths.events.T, paths.start, paths.end, strict=True)
        ]
        labels.loc[: self._marked - 1, ["state", "seen"]] = "unmarked", "first capture"
        return labels

    def log_prob(self, table_values: Sequence[Array], counts: Array) -> Array:
        value, unmarked = self._of_the_marked(table_values, counts)
        if unmarked is None:
            return value
        return value + unmarked.population_terms(self._first_caught(counts), self._caught(counts)).sum()

    def _of_the_marked(self, table_values: Sequence[Array], counts: Array) -> tuple[Array, Unmarked | None]:
        """The log probability of the histories, with their first captures if the family models those."""
        value = self._after_marking(table_values, counts[self._marked :])
        if self._first is None:
            return value, None
        unmarked = Unmarked.at(self.structure, table_values)
        return value + weighted_log(self._first_caught(counts), unmarked.first), unmarked

    def draw_log_prob(self, table_values: Sequence[Array], counts: Array) -> Array:
        """The log density of a draw, up to a constant. A full likelihood is not one, since f0 is no fixed number."""
        value, unmarked = self._of_the_marked(table_values, counts)
        if unmarked is None or not self._keeps_size:
            return value
        caught = self._first_caught(counts).sum(axis=0)
        missed = jnp.round(self._population(unmarked)) - caught
        return value + weighted_log(caught, unmarked.seen[0]) + weighted_log(missed, 1 - unmarked.seen[0])

    def sample(self, table_values: Sequence[Array], key: Array) -> Array:
        def split(key: Array, animals: Array, chance: Array) -> Array:
            return jax.random.binomial(key, jnp.round(animals), chance)

        return self._pass_down(table_values, split, key)

    def mean(self, table_values: Sequence[Array]) -> Array:
        return self._pass_down(table_values, lambda _, animals, chance: animals * chance, jax.random.key(0))

    @cached_property
    def _layout(self) -> Layout:
        return Layout([self.structure], self._stretches)

    def _objective(self, table_values: Sequence[Array]) -> Any:
        """That of the cells, with the values where fixed values go."""
        objective = self._layout.objective(self.structure, np.zeros(0))
        predictors = []
        for slot, (predictor, values) in enumerate(zip(objective.blocks.predictors, table_values, strict=True)):
            situations = self._layout.situations_of(slot, self.structure.tables[slot])
            predictors.append(predictor._replace(fixed=values[situations].reshape(len(situations), -1), length=None))
        return replace(objective, blocks=objective.blocks._replace(predictors=tuple(predictors)))

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        """Each pair of a stretch and a cell that is a factor of its probability."""
        factors = self._layout.factors[:, self._layout.path_of]
        return np.nonzero(factors >= 0)[1], factors[factors >= 0]

    def _after_marking(self, table_values: Sequence[Array], counts: Array) -> Array:
        stretch, cell = self._factors
        cells = int(np.prod(self._layout.shape))
        if isinstance(counts, np.ndarray):
            weights = np.bincount(cell, counts[stretch], cells)
        else:
            weights = jax.ops.segment_sum(counts[stretch], cell, cells)
        return -self._objective(table_values).with_weights(weights.reshape(self._layout.shape)).value(jnp.zeros(1))

    @cached_property
    def _kind(self) -> np.ndarray:
        """[rows] among the `kinds_before_marking`."""
        return self.structure.kinds_before_marking[0]

    def _first_caught(self, counts: Array) -> Array:
        """[occasions, kinds]"""
        blank = jnp.zeros((self.structure.population.steps + 1, self._kind.max() + 1))
        return blank.at[self._releases.start, self._kind[self._releases.animal]].add(counts[: self._marked])

    def _caught(self, counts: Array) -> Array:
        """[sessions, kinds] the new animals, and those that a stretch brings into a later session."""
        population = self.structure.population
        member = membership(population)
        is_caught = member @ self._stretches.captures(self.structure.events) > 0
        is_later = np.arange(len(member))[:, None] > population.session[self._stretches.start]
        session, stretch = np.nonzero(is_caught & is_later)
        kind = self._kind[self._stretches.animal[stretch]]
        return (member @ self._first_caught(counts)).at[session, kind].add(counts[self._marked + stretch])

    @property
    def _keeps_size(self) -> bool:
        """Whether a draw has the same population, and not the same number of marked animals."""
        return self._first is not None and self._first.unseen is not None and not self.structure.population.sessions

    def _population(self, unmarked: Unmarked) -> Array:
        """[kinds] seen or not."""
        assert unmarked.unseen is not None
        return unmarked.unseen[0] + np.bincount(self._kind, self._freq)

    @cached_property
    def _graph(self) -> _Graph:
        structure = self.structure
        flow = self._flow
        paths = self._stretches
        nodes = int(max(flow.entry.max(), flow.source.max(), flow.sink.max())) + 1
        last = np.maximum(paths.end - 1, 0)
        is_recapture = structure.events.is_capture[paths.events[last, np.arange(len(last))]]
        kept = 1 - removal_rates(structure)[last] * is_recapture
        # Asides are fed by stretches of any start.
        time = np.where(paths.initial_state == SURVIVOR, structure.population.steps + 1, paths.start)
        source, sink, entry = flow.source, flow.sink, flow.entry
        if self._first is not None:
            session = structure.entry_period
            origin, _ = distinct([self._releases.animal, session[self._releases.start]], self._marked)
            keys = [
                [each.animal, each.start] for each in (self._releases, self._planned._replace(start=self._real.start))
            ]
            entry = nodes + origin[_positions(*keys)]
            source = np.append(nodes + origin, source)
            sink = np.hstack([np.where(np.arange(len(sink))[:, None] == 0, flow.entry, NOWHERE), sink])
            kept = np.append(1 - removal_rates_at_marking(structure)[self._releases.start], kept)
            time = np.append(np.full(self._marked, -1), time)
            nodes += origin.max() + 1
        _, layer = np.unique(np.stack([time, rank_within(source)]), axis=1, return_inverse=True)
        layers = np.full((layer.max() + 1, np.bincount(layer).max()), len(source))
        layers[layer, rank_within(layer)] = np.arange(len(source))
        return _Graph(
            entering=np.bincount(entry, self._freq, nodes + 1),
            source=np.append(source, nodes),
            sink=np.where(sink == NOWHERE, nodes, sink).take(np.append(np.arange(len(source)), 0), axis=1),
            kept=np.append(kept, 1),
            layers=layers,
        )

    def _pass_down(self, table_values: Sequence[Array], split: Split, key: Array) -> Array:
        """A multinomial is a chain of binomials: each edge takes its share of what the earlier ones left."""
        graph = self._graph
        stretch, cell = self._factors
        cells = self._objective(table_values).cell_probabilities(jnp.zeros(1)).ravel()
        logs = jax.ops.segment_sum(jnp.log(jnp.maximum(cells, IMPOSSIBLE))[cell], stretch, len(self._stretches.start))
        probability = jnp.exp(logs)
        entering = jnp.asarray(graph.entering)
        keys = jax.random.split(key, len(graph.layers) + 1)
        if self._first is not None:
            unmarked = Unmarked.at(self.structure, table_values)
            kind = self._kind[self._releases.animal]
            probability = jnp.append(jnp.maximum(unmarked.first[self._releases.start, kind], 0), probability)
            if self._keeps_size:
                origin, example = np.unique(graph.source[: self._marked], return_index=True)
                entering = entering.at[origin].set(
                    self._seen(unmarked, kind[example], graph.entering[origin], split, keys[-1])
                )
        probability = jnp.append(probability, 0)[graph.layers]
        source = graph.source[graph.layers]

        def from_here_on(later: Array, layer: tuple[Array, Array]) -> tuple[Array, Array]:
            later = later.at[layer[0]].add(layer[1])
            return later, later[layer[0]]

        _, left = jax.lax.scan(from_here_on, jnp.zeros(len(entering)), (source, probability), reverse=True)
        chance = jnp.where(left > 0, probability / jnp.where(left > 0, left, 1), 0)

        def take_layer(waiting: Array, layer: tuple) -> tuple[Array, Array]:
            key, source, sink, kept, chance = layer
            for_edge, for_removal = jax.random.split(key)
            counts = split(for_edge, waiting[source], chance)
            released = split(for_removal, counts, kept) if (graph.kept < 1).any() else counts
            return waiting.at[source].add(-counts).at[sink[0]].add(released).at[sink[1:]].add(counts), counts

        inputs = keys[:-1], source, graph.sink[:, graph.layers].swapaxes(0, 1), graph.kept[graph.layers], chance
        _, counts = jax.lax.scan(take_layer, entering, inputs)
        return counts.ravel()[np.argsort(graph.layers, axis=None)[: len(graph.source) - 1]]

    def _seen(self, unmarked: Unmarked, kind: np.ndarray, marked: np.ndarray, split: Split, key: Array) -> Array:
        """[origins] how many are seen of each population, whose parts share its unseen as they do its marked."""
        share = marked / np.bincount(kind, marked)[kind]
        return split(key, share * self._population(unmarked)[kind], unmarked.seen[0, kind])


def _positions(known: Sequence[np.ndarray], wanted: Sequence[np.ndarray]) -> np.ndarray:
    """The row of some columns that each row of others equals."""
    columns = [np.append(one, other) for one, other in zip(known, wanted, strict=True)]
    number, examples = distinct(columns, len(columns[0]))
    found = examples[number[len(known[0]) :]]
    if (found >= len(known[0])).any():
        raise LookupError("a history is not among those that the study makes possible")
    return found
