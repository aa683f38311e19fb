"""A built model with no family attached: all that fitting, simulation and diagnosis need to know."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, compress, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from jaxtag.arguments import one_of
from jaxtag.design.distinct import codes_of, distinct
from jaxtag.design.grid import Lookup
from jaxtag.design.links import Array, Transform, namespace
from jaxtag.design.parameter_design import Design, Latent, Rows, Table, known_table
from jaxtag.design.population import Population
from jaxtag.engine.events import Events
from jaxtag.engine.first_capture import kinds_before_marking, membership, situations_by_occasion
from jaxtag.engine.paths import Paths, observed_paths
from jaxtag.engine.wiring import FIRST_STATE, GROUP, INTERVAL, Slot, Wiring
from jaxtag.likelihoods.first_capture import Chances, first_chances
from jaxtag.likelihoods.process import AT_RISK


@dataclass(frozen=True, eq=False)
class Animals:
    """A data set as one process reads it. Every model of a set shares one."""

    population: Population
    events: Events

    @cached_property
    def paths(self) -> Paths:
        return observed_paths(self.population, self.events)

    @cached_property
    def inputs(self) -> dict[str, Table]:
        """What is known of each animal or each step, which the process takes like parameters."""
        population = self.population
        tables = {name: known_table(values) for name, values in population.inputs.items()}
        if population.groups:
            columns = (codes_of(population.data.covariates[name]) for name in population.groups)
            tables[GROUP] = known_table(distinct(columns, len(population.data))[0])
        if self.events.process.takes(INTERVAL):
            table = known_table(population.encounters.intervals)
            by_step = table.lookup.kind_of.astype(np.int32).reshape(1, -1, 1)
            tables[INTERVAL] = replace(table, lookup=Lookup(np.zeros(len(population.data), dtype=int), by_step))
        if population.follow_up is not None:
            gaps = population.follow_up.gaps
            kind_of, examples = distinct(gaps[gaps.any(axis=1)], len(population.data))
            by_kind = (~gaps[:, examples]).T.astype(np.int32)[..., None]
            tables[AT_RISK] = replace(known_table(np.arange(2)), lookup=Lookup(kind_of, by_kind))
        return tables

    @cached_property
    def releases(self) -> float:
        """Releases that have an interval after them."""
        paths = self.paths
        count = np.zeros(len(paths.start))
        if self.population.follow_up is not None:
            count -= self.population.follow_up.gaps.sum(axis=0)
        for step in range(self.population.steps):
            count += paths.caught_before(step, self.events) & (step >= paths.start) & (step < paths.end)
        return float(count @ np.abs(self.population.data.freq))

    def sample_size(self, counted: str) -> float:
        """See `Family.n_eff`."""
        freq = self.population.data.freq
        if counted == "releases":
            return self.releases
        if counted == "animals times occasions":
            return float(np.abs(freq).sum()) * (self.population.steps + 1)
        captures = float(self.paths.captures(self.events).sum(axis=0) @ np.abs(freq))
        sizes = {"captures": captures, "releases and last captures": captures + float(np.minimum(freq, 0).sum())}
        return sizes[one_of("n_eff", counted, ["releases", "animals times occasions", *sizes])]

    @cached_property
    def catches(self) -> np.ndarray:
        """[steps + 1] the number of animals caught on each occasion."""
        weights = np.abs(self.population.data.freq)
        return np.einsum("or,r->o", self.paths.captures(self.events), weights)

    @cached_property
    def missed(self) -> np.ndarray:
        """[steps, rows] the event of seeing nothing, which differs where a history has a '.'."""
        return self.events.blank[self.paths.events]


class Part(NamedTuple):
    """One data set under one process."""

    structure: "Structure"
    columns: np.ndarray  # [its coefficients] their places among those of the whole


@dataclass(frozen=True, eq=False)
class Structure:
    """Designs for the parameters of a process, on some animals. Coefficients are the internal ones."""

    animals: Animals
    designs: tuple[Design, ...]  # one for each parameter that is not the same as another
    tables: tuple[Table, ...]  # one for each of `all_designs`, then one for each known input

    @classmethod
    def of(cls, animals: Animals, designs: Sequence[Design]) -> "Structure":
        return cls._completed(animals, designs, [design.table for design in _with_shared(designs)])

    def on(self, population: Population) -> "Structure":
        """The same coefficients, for other animals of the same study."""
        animals = replace(self.animals, population=population)
        return self._completed(animals, self.designs, [design.table_for(population) for design in self.all_designs])

    @cached_property
    def as_planned(self) -> "Structure":
        """What new fates are drawn in: where animals are followed, no death has cut their follow-up short yet."""
        following = self.population.following
        if following is None or following.as_planned:
            return self
        population = replace(self.population, following=following._replace(as_planned=True))
        animals = replace(self.animals, population=population)
        return self._completed(animals, self.designs, self.tables[: len(self.all_designs)])

    @classmethod
    def _completed(cls, animals: Animals, designs: Sequence[Design], tables: Sequence[Table]) -> "Structure":
        structure = cls(animals=animals, designs=tuple(designs), tables=(*tables, *animals.inputs.values()))
        process = animals.events.process
        if not process.takes(FIRST_STATE):
            return structure
        # Its values come from the other tables, and not from a design: a situation is an occasion and a kind.
        kind_of, examples = structure.kinds_before_marking
        count = (structure.population.steps + 1) * len(examples)
        states = len(process.states)
        even = np.full(count * states, 1 / states)
        rows = Rows(matrix=np.zeros((len(even), 0)), offset=0 * even, fixed=even, outside=even < 0)
        lookup = Lookup(kind_of, np.arange(count, dtype=np.int32).reshape(-1, len(examples)).T[..., None])
        return replace(structure, tables=(*structure.tables, Table(rows, None, lookup, states)))

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        """Only a `Composite` has any but itself."""
        return (Part(structure=self, columns=np.arange(self.size)),)

    @property
    def has_open_limits(self) -> bool:
        """Whether some coefficients give no valid probabilities."""
        return any(part.structure.wiring.has_open_limits for part in self.parts)

    @cached_property
    def all_designs(self) -> tuple[Design, ...]:
        """The designs, then those of the parameters that share their coefficients but have other values."""
        return _with_shared(self.designs)

    @property
    def population(self) -> Population:
        return self.animals.population

    @property
    def events(self) -> Events:
        return self.animals.events

    @cached_property
    def wiring(self) -> Wiring:
        process = self.events.process
        slots = [
            Slot(
                names=tuple(member.name for member in design.members),
                transform=design.transform,
                components=len(design.parameter.components),
                variables=design.parameter.variables,
                on_occasion=design.parameter.on_occasion,
                over_time=design.parameter.over_time,
            )
            for design in self.all_designs
        ]
        known = Transform(link="log", kind="count", group=1)
        slots += [Slot(names=(name,), transform=known) for name in self.animals.inputs]
        if len(slots) < len(self.tables):
            states = (("state", tuple(process.states)),)
            slots.append(Slot(names=(FIRST_STATE,), transform=known, components=len(process.states), variables=states))
        at_release = self.events.at_release
        return Wiring(process, tuple(slot._replace(at_release=bool(at_release & {*slot.names})) for slot in slots))

    @cached_property
    def spans(self) -> tuple[slice, ...]:
        """Where the coefficients of each table lie."""
        count = len(self.designs)
        edges = list(accumulate((table.rows.matrix.shape[1] for table in self.tables[:count]), initial=0))
        own = [slice(*pair) for pair in pairwise(edges)]
        own += [span for design, span in zip(self.designs, own, strict=True) for _ in design.shared]
        return (*own, *[slice(edges[-1], edges[-1])] * (len(self.tables) - len(own)))

    @property
    def size(self) -> int:
        return self.spans[len(self.designs) - 1].stop

    @cached_property
    def by_name(self) -> dict[str, tuple[Design, slice]]:
        """The design of every parameter, and where its coefficients lie."""
        found = dict(zip(self.all_designs, self.spans, strict=False))
        ordered = [each for design in self.designs for each in (design, *design.shared)]
        return {member.name: (design, found[design]) for design in ordered for member in design.members}

    @property
    def entry_period(self) -> np.ndarray:
        """[occasions] what a model of first captures takes as given of each: its session, unless it models that too."""
        first = self.events.process.first_capture
        return self.population.session * (first is None or first.within_session is None)

    @cached_property
    def kinds_before_marking(self) -> tuple[np.ndarray, np.ndarray]:
        """A number for each row of the data, shared by those with the same chances of first capture; a row of each."""
        return kinds_before_marking(list(compress(self.tables, self.wiring.before_marking)), len(self.population.data))

    def situations_before_marking(self, animal: np.ndarray) -> list[np.ndarray | None]:
        """Each table's situations [occasions, animals], or None if first captures do not depend on it."""
        acts = [design.parameter.at for design in self.all_designs] + ["interval"] * len(self.tables)
        return [
            situations_by_occasion(self.population, table, at, animal) if used else None
            for table, at, used in zip(self.tables, acts, self.wiring.before_marking, strict=False)
        ]

    def first_chances(self, table_values: Sequence[Array]) -> tuple[Chances, dict[str, Array]]:
        """For each of the `kinds_before_marking`, with the values [occasions, kinds] that give them."""
        assert self.wiring.process.first_capture is not None
        named = self.wiring.name_by_occasion(table_values, self._situations_of_kinds)
        return first_chances(self.wiring.process.first_capture, named, membership(self.population)), named

    @cached_property
    def _situations_of_kinds(self) -> list[np.ndarray | None]:
        return self.situations_before_marking(self.kinds_before_marking[1])

    @cached_property
    def to_user(self) -> np.ndarray:
        return block_diag(*(design.to_user for design in self.designs))

    @cached_property
    def from_user(self) -> np.ndarray:
        return block_diag(*(design.from_user for design in self.designs))

    @property
    def has_random_terms(self) -> bool:
        return any(design.random for design in self.designs)

    @property
    def latent(self) -> Latent | None:
        """The grouping of animals whose effects are not coefficients."""
        return next((each.specification.latent for each in self.designs if each.table.loadings is not None), None)

    def table_values(self, coef: Array) -> list[Array]:
        """Each table's values [situations, components]. `coef` may be a JAX array."""
        triples = zip(self.tables, self.wiring.slots, self.spans, strict=True)
        return self.with_first_state([table.values(slot.transform, coef[span]) for table, slot, span in triples])

    def with_first_state(self, values: list[Array]) -> list[Array]:
        """The tables' values, with those of the state at first capture worked out from the others."""
        if self.wiring.has_first_state:
            chances = self.first_chances(values)[0]
            shares = [chances.state.get(state, 0 * chances.first).ravel() for state in self.wiring.process.states]
            values[-1] = namespace(*shares).stack(shares, axis=1)
        return values

    def situations(self, animal: np.ndarray, step: int, caught: np.ndarray, missed: np.ndarray) -> list[np.ndarray]:
        """Each table's situation for animals at a step; negative where a covariate that it needs is missing."""
        pairs = zip(self.tables, self.wiring.slots, strict=True)
        return [table.lookup(animal, step, caught) * ~(missed & slot.on_occasion) for table, slot in pairs]

    def situations_at_release(self, animal: np.ndarray, occasion: np.ndarray | int) -> list[np.ndarray]:
        """The same at a first capture, for the tables that the initial probabilities take. The others have 0."""
        pairs = zip(self.tables, self.wiring.slots, strict=True)
        return [table.lookup.at_release(animal, occasion, slot.on_occasion) * slot.at_release for table, slot in pairs]

    def values_at(self, table_values: Sequence[Array], situations: Sequence[np.ndarray]) -> Mapping[str, Any]:
        """What the process's functions take."""
        return self.wiring.name([values[index].T for values, index in zip(table_values, situations, strict=True)])


def _with_shared(designs: Sequence[Design]) -> tuple[Design, ...]:
    return (*designs, *(each for design in designs for each in design.shared))
