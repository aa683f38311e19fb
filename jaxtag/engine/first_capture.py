"""First captures in the engine: the kinds of animal that meet the same values before marking, and their cells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxtag.design.distinct import distinct, rank_within
from jaxtag.design.parameter_design import Table
from jaxtag.design.population import Population


def kinds_before_marking(tables: Sequence[Table], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The kind of each row of the data, and a row of each kind."""
    return distinct((table.lookup.kind_of for table in tables), rows)


def membership(population: Population) -> np.ndarray:
    """[sessions, occasions] 1 where an occasion is in a session."""
    return 1.0 * (population.session == np.arange(population.session[-1] + 1)[:, None])


def situations_by_occasion(population: Population, table: Table, at: str, animal: np.ndarray) -> np.ndarray:
    """[occasions, animals], or [steps, animals] for a parameter of the intervals."""
    occasion = np.arange(population.steps + 1)
    step = {"occasion": occasion - 1, "session": occasion - population.visit - 1}.get(at, occasion[:-1])
    animal, step = np.broadcast_arrays(animal, step[:, None])
    found = table.lookup(animal, step, np.zeros(step.shape, dtype=bool))
    remedy = "It is needed on every occasion, even before the animal was marked. Fill it in."
    population.data.refuse([(np.unique(animal[found < 0]), "a covariate that varies in time is missing", remedy)])
    return found


class FirstCaptures(NamedTuple):
    """The kinds of animal in each block of a layout."""

    block: np.ndarray  # [kinds]
    position: np.ndarray  # [kinds] within the block
    animal: np.ndarray  # [kinds] a row of the data
    of_path: np.ndarray  # [paths] its kind
    occasions: int
    sessions: int
    width: int  # the most kinds in a block, with any padding
    first_level: int  # of their weights, which follow those of the recursion

    @classmethod
    def find(
        cls, population: Population, tables: Sequence[Table], animal: np.ndarray, block: np.ndarray, levels: int
    ) -> "FirstCaptures":
        """For paths of these animals, in these blocks."""
        kind, firsts = distinct([block, *(table.lookup.kind_of[animal] for table in tables)], len(animal))
        position = rank_within(block[firsts])
        sessions, occasions = membership(population).shape
        return cls(
            block=block[firsts],
            position=position,
            animal=animal[firsts],
            of_path=kind,
            occasions=occasions,
            sessions=sessions,
            width=int(position.max()) + 1,
            first_level=levels,
        )

    def levels(self, width: int) -> int:
        """How many levels of a layout of this width its weights take."""
        return -(-(self.occasions + self.sessions) * self.width // width)

    def place(self, shape: tuple[int, ...], row: np.ndarray, kind: np.ndarray) -> np.ndarray:
        """Flat indices among the weights. Rows count the occasions, then the sessions."""
        level = self.block[kind].astype(np.int64) * shape[1] + self.first_level
        return level * shape[2] + row * self.width + self.position[kind]

    def spread(self, values: np.ndarray, blocks: int) -> np.ndarray:
        """Values [..., kinds] as [blocks, ..., width]."""
        array = np.zeros((blocks, *values.shape[:-1], self.width), dtype=values.dtype)
        array[self.block, ..., self.position] = np.moveaxis(values, -1, 0)
        return array
