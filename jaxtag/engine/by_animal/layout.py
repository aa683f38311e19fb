"""Animals in blocks, each of one release, as the arrays of a compiled program that every model of a set shares."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from jaxtag.design.parameter_design import Table, known_table
from jaxtag.engine.blocks import sampling_stride
from jaxtag.engine.by_animal.block import AnimalBlock, BeforeMarking
from jaxtag.engine.by_animal.fields import Field, fields_of, padded_size
from jaxtag.engine.by_animal.objective import SideBySide
from jaxtag.engine.cells.layout import Layout, Sizes, distinct_paths, is_individual, refuse_missing_covariates
from jaxtag.engine.first_capture import membership
from jaxtag.engine.structure import Structure
from jaxtag.engine.wiring import FIRST_STATE
from jaxtag.likelihoods.recovery import is_recovery
from jaxtag.likelihoods.side_by_side import Observations

# Each state has code of its own, which takes too long to compile past this many.
_MOST_STATES = 8
_MANY_KINDS = 100
# The numbers of animals that a block may have. With nodes they are few, so that replicates of a study share a program.
_WIDTHS = range(8, 257, 8)
_WIDTHS_WITH_NODES = (16, 32, 64, 128)
# What each block costs beyond its animals, in animals.
_COST_OF_A_BLOCK = 32
# A sampled Hessian takes about this many blocks.
_SAMPLED_BLOCKS = 40


def can_go_by_animal(structure: Structure) -> bool:
    """Whether the likelihood is a plain sum over the animals, with no limits that only the merged cells enforce."""
    wiring = structure.wiring
    process = wiring.process
    first = process.first_capture
    return not (
        wiring.can_leave_range
        or len(process.states) > _MOST_STATES
        or any(slot.over_time for slot in wiring.slots)
        or (first is not None and (first.unseen is not None or first.by_cohort))
        or (wiring.has_first_state and wiring.taken_by(process.transition, process.observation)[-1])
    )


def goes_by_animal(structure: Structure, sampling: bool = False) -> bool:
    """Small data are fitted in merged cells, whose programs are shared. A sampler repays a program of its own."""
    kinds = max(len(table.lookup.table) for table in structure.tables)
    told_apart = kinds >= max(_MANY_KINDS, len(structure.population.data) / 4)
    return (is_individual(structure) or (sampling and told_apart)) and can_go_by_animal(structure)


class AnimalLayout:
    """The observed animals under all the given structures. It serves in place of a `Layout` of the same data.

    A weight is the count of a whole history. An animal of a recovery study has two: its own, and never being seen
    again, whose probability must not be negative even if the animal was recovered.

    With the `group` of each row of the data, the blocks are for quadrature. Animals of different groups are then kept
    apart, each has only its own history, and the fields have the loadings of the tables' random terms.
    """

    def __init__(self, structures: Sequence[Structure], group: np.ndarray | None = None) -> None:
        first = structures[0]
        self.wiring = first.wiring
        self.events = first.events
        self.population = first.population
        self.observed = first.animals.paths
        self._has_nodes = group is not None
        self._checks_never_seen = is_recovery(self.wiring.process) and not self._has_nodes

        slots = [list(dict.fromkeys(tables)) for tables in zip(*(each.tables for each in structures), strict=True)]
        distinguishing = [table for own in slots for table in own]
        if group is not None:
            distinguishing.append(known_table(group))
        self.paths, self.path_of = distinct_paths(self.observed, distinguishing)
        self._arrange_paths()
        self._observations = self._observe()
        self._fields = self._fields_by_step(slots)
        self._fields_at_release = self._release_fields(slots)
        self._fields_before_marking = {}
        if self.wiring.process.first_capture is not None:
            animal = self.paths.animal[self._path]
            self._fields_before_marking = fields_before_marking(structures, animal, with_loadings=self._has_nodes)

        blocks, width = self._path.shape
        self.shape = blocks, self._observations.code.shape[2], width
        self.sizes = Sizes(
            blocks=blocks,
            width=width,
            coefficients=max(1, *(structure.size for structure in structures)),
            transitions=0,
            emissions=0,
            situations=(),
            columns=tuple(max(table.rows.matrix.shape[1] for table in own) for own in slots),
        )

    def blocks(self, structure: Structure) -> AnimalBlock:
        """The arrays of one of the structures, each with a leading axis of blocks."""
        before_marking = None
        if self.wiring.process.first_capture is not None:
            before_marking = BeforeMarking(
                fields=tuple(map(self._fields_before_marking.get, structure.tables)),
                member=np.tile(membership(self.population), (len(self._path), 1, 1)),
            )
        return AnimalBlock(
            fields=tuple(map(self._fields.get, structure.tables)),
            fields_at_release=tuple(map(self._fields_at_release.get, structure.tables)),
            observed=self._observations,
            initial_state=self._initial_state,
            occasion=self._start,
            before_marking=before_marking,
        )

    def objective(self, structure: Structure, weights: np.ndarray | None = None) -> SideBySide:
        """That of one of the structures. Its coefficients come first, and any others have no effect."""
        return SideBySide(
            wiring=structure.wiring,
            size=self.sizes.coefficients,
            columns=self.sizes.columns_of(structure),
            blocks=self.blocks(structure),
            weights=self.observed_weights if weights is None else weights,
            stride=sampling_stride(self.sizes.blocks, _SAMPLED_BLOCKS),
        )

    @cached_property
    def place_of_row(self) -> np.ndarray:
        """[rows of the data] the flat index among the weights of each history."""
        _, histories, width = self.shape
        block, position = np.divmod(self._place, width)
        place = block * histories * width + position
        if self._checks_never_seen:
            last_event = self.paths.events[self.paths.end - 1, np.arange(len(place))]
            never_seen = ~self.events.is_final[last_event] & (self.paths.end == self.population.steps)
            place[never_seen] += width
        return place[self.path_of]

    def weights(self, counts: np.ndarray) -> np.ndarray:
        """The number of animals with each history, from the number in each row of the data."""
        return np.bincount(self.place_of_row, counts, np.prod(self.shape)).astype(float).reshape(self.shape)

    @cached_property
    def observed_weights(self) -> np.ndarray:
        """The `weights` of the data themselves."""
        return self.weights(np.abs(self.population.data.freq))

    def _arrange_paths(self) -> None:
        """Put the paths in blocks, and find which step of the study each step of a block is."""
        paths = self.paths
        steps = self.population.steps
        widths = _WIDTHS_WITH_NODES if self._has_nodes else _WIDTHS
        path, self._place = _blocks_by_release(paths.start, paths.end, widths)
        end = np.full(len(path), steps) if self._checks_never_seen else paths.end[path].max(axis=1)
        length = end - paths.start[path[:, 0]]
        longest = max(int(length.max()), 1)
        if self._has_nodes:
            spare = padded_size(len(path)) - len(path)
            path = np.pad(path, ((0, spare), (0, 0)), mode="edge")
            length = np.pad(length, (0, spare))
            longest = min(padded_size(longest), steps)

        self._path = path  # [blocks, width]
        self._start = paths.start[path[:, 0]]  # [blocks]
        self._length = length.astype(np.int32)  # [blocks]
        self._initial_state = paths.initial_state[path].astype(np.int16)
        # A block's last step stands in for any after it.
        since_release = np.minimum(np.arange(longest), np.maximum(length - 1, 0)[:, None])
        step = np.minimum(self._start[:, None] + since_release, steps - 1)
        self._step = step.astype(np.int32)[..., None]  # [blocks, steps, 1]

    def _events_at(self, step: np.ndarray) -> np.ndarray:
        return self.paths.events[step, self._path[:, None]]

    def _is_before(self, end: np.ndarray) -> np.ndarray:
        """[blocks, steps, animals] whether each step comes before an end [blocks, animals or 1]."""
        step = self._start[:, None, None] + np.arange(self._step.shape[1], dtype=np.int32)[:, None]
        return step < end[:, None]

    def _observe(self) -> Observations:
        events = self.events
        happened = self._events_at(self._step)
        unobserved = events.unobserved
        histories = [np.where(self._is_before(self.paths.end[self._path]), happened, unobserved)]
        if self._checks_never_seen:
            in_study = self._is_before((self._start + self._length)[:, None])
            histories.append(np.where(in_study, events.blank[happened], unobserved))
        stacked = np.stack(histories, axis=2)
        return Observations(
            report=events.report.astype(np.min_scalar_type(events.missed_report))[stacked],
            code=events.code.astype(np.min_scalar_type(events.missed_code))[stacked],
            length=self._length,
        )

    def _fields_by_step(self, slots: Sequence[Sequence[Table]]) -> dict[Table, Field]:
        process = self.wiring.process
        taken = self.wiring.taken_by(process.transition, process.observation)
        fields: dict[Table, Field] = {}
        for slot, tables, is_taken in zip(self.wiring.slots, slots, taken, strict=True):
            if is_taken and FIRST_STATE not in slot.names:
                situations = {table: self._situations(table, slot.on_occasion) for table in tables}
                fields |= fields_of(situations, with_loadings=self._has_nodes)
        return fields

    def _release_fields(self, slots: Sequence[Sequence[Table]]) -> dict[Table, Field]:
        path = self._path[:, None]
        matters = self.events.models_first_event | (self.paths.end > self.paths.start)[path]
        fields: dict[Table, Field] = {}
        for slot, tables in zip(self.wiring.slots, slots, strict=True):
            if slot.at_release and FIRST_STATE not in slot.names:
                situations = {}
                for table in tables:
                    found = table.lookup.at_release(self.paths.animal[path], self.paths.start[path], slot.on_occasion)
                    self._refuse_paths(path[(found < 0) & matters])
                    situations[table] = np.maximum(found, 0)
                fields |= fields_of(situations, with_loadings=self._has_nodes)
        return fields

    def _situations(self, table: Table, on_occasion: bool) -> np.ndarray:
        """[blocks, steps or 1, animals or 1]"""
        kinds, _, captures = table.lookup.table.shape
        path = self._path[:, None]
        caught = np.zeros(1, dtype=bool)
        if captures > 1:
            is_release = self._step == self._start[:, None, None]
            caught_again = self.events.is_capture[self._events_at(self._step - 1)]
            caught = np.where(is_release, self.paths.caught[path], caught_again)
        situations = table.lookup(self.paths.animal[path if kinds > 1 else path[..., :1]], self._step, caught)
        if situations.min() < 0:
            self._refuse_missing_covariates(situations < 0, on_occasion)
        return np.maximum(situations, 0)

    def _refuse_missing_covariates(self, is_missing: np.ndarray, on_occasion: bool) -> None:
        is_needed = self._is_before(self.paths.end[self._path])
        if on_occasion:
            is_needed &= self._observations.code[:, :, 0] != self.events.missed_code
        self._refuse_paths(self._path[(is_missing & is_needed).any(axis=1)])

    def _refuse_paths(self, lacking: np.ndarray) -> None:
        refuse_missing_covariates(self.population, self.observed.animal[np.isin(self.path_of, lacking)])


AnyLayout = Layout | AnimalLayout


def layout_for(structures: Sequence[Structure]) -> AnyLayout:
    """The layout in which the likelihood of the observed data is quickest."""
    return AnimalLayout(structures) if all(map(goes_by_animal, structures)) else Layout(structures).pad()


def fields_before_marking(
    structures: Sequence[Structure], animal: np.ndarray, *, with_loadings: bool
) -> dict[Table, Field]:
    """For the tables that first captures depend on, over all occasions, for rows of the data [blocks, width]."""
    slots: list[dict[Table, np.ndarray]] = [{} for _ in structures[0].tables]
    for structure in structures:
        found = structure.situations_before_marking(animal.ravel())
        for slot, table, situations in zip(slots, structure.tables, found, strict=True):
            if situations is not None:
                slot[table] = situations.reshape(-1, *animal.shape).swapaxes(0, 1)
    fields: dict[Table, Field] = {}
    for slot in filter(None, slots):
        fields |= fields_of(slot, with_loadings=with_loadings)
    return fields


def _blocks_by_release(start: np.ndarray, end: np.ndarray, widths: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The paths [blocks, width], of which the last of a release is repeated to fill its block, and each one's place."""
    order = np.lexsort((end.astype(np.int16), start.astype(np.int16)))
    cohorts = np.bincount(start)
    cohorts = cohorts[cohorts > 0]

    def blocks_of(width: int) -> np.ndarray:
        return -(-cohorts // width)

    width = min(widths, key=lambda each: blocks_of(each).sum() * (each + _COST_OF_A_BLOCK))
    spare = blocks_of(width) * width - cohorts
    place = np.empty(len(order), dtype=np.int64)
    place[order] = np.arange(len(order)) + np.repeat(np.cumsum(spare) - spare, cohorts)
    rank = np.zeros(len(order) + spare.sum(), dtype=np.int32)
    rank[place[order]] = np.arange(len(order))
    return order[np.maximum.accumulate(rank)].reshape(-1, width), place
