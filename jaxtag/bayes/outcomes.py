"""What ArviZ takes for the observations, in the data and in a replicate from each draw."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtag.backend.codes import Codes
from jaxtag.backend.counts import CountsForm
from jaxtag.backend.observation import Observation
from jaxtag.bayes.joint_density import random_keys
from jaxtag.engine.cells.layout import is_individual
from jaxtag.engine.random_effects.averaging import Mixture, node_count
from jaxtag.engine.random_effects.groups import group_of
from jaxtag.engine.runtime.compilation import Program
from jaxtag.engine.structure import Structure
from jaxtag.errors import JaxtagError
from jaxtag.formulas.levels import label

# A compiled call takes at most so many draws, and fewer if their tables would have more than so many values.
_DRAWS_IN_A_CALL = 200
_VALUES_IN_A_CALL = 4_000_000


class LaterEncounters:
    """One number for each of some animals: how often it was seen after marking or, if followed, how long it lived."""

    def __init__(self, structure: Structure, is_listed: np.ndarray) -> None:
        """`is_listed` [rows of the data] says whose animals to give."""
        self._structure = structure
        self._codes = Codes(structure.as_planned, structure.animals.paths)
        self._row = self._codes.labels["row"].to_numpy()
        self._listed = is_listed[self._row]
        self._program = Program(lambda draws: jax.lax.map(lambda draw: self._sample(*draw), draws), static=0)
        self.observed = self._of_histories(self._codes.observed, np)[self._listed]
        is_followed = structure.events.process.followed
        self.meaning = "intervals known to be survived" if is_followed else "encounters after the first"

    @property
    def can_draw(self) -> bool:
        try:
            self._codes.check_can_draw()
        except JaxtagError:
            return False
        return True

    def _of_histories(self, codes: Any, xp: Any) -> Any:
        if not self._structure.events.process.followed:
            return xp.sum(codes > 0, axis=1) - 1
        is_alive = codes[:, ::2] > 0
        return is_alive.shape[1] - 1 - xp.argmax(is_alive[:, ::-1], axis=1) - xp.argmax(is_alive, axis=1)

    def _sample(self, tables: list[Array], node: Array, key: Array) -> Array:
        """[animals] from tables [nodes, ...], and the node of each animal's latent effects."""
        at_nodes = jax.lax.map(lambda own: self._of_histories(self._codes.sample(own, key), jnp), tables)
        return at_nodes[node, np.arange(len(node))]

    def _nodes(self, mixture: Mixture, generator: np.random.Generator) -> np.ndarray:
        """[draws, animals] new latent effects, as the node of each."""
        structure = self._structure
        nodes = len(mixture.weights)
        shape = len(mixture.tables[0]) // nodes, len(self._row)
        if structure.latent is None:
            return np.zeros(shape, dtype=int)
        if not structure.latent.alone:
            level, levels = group_of(structure, structure.latent.name)
            return generator.choice(nodes, (shape[0], len(levels)), p=mixture.weights)[:, level[self._row]]
        if structure.events.process.first_capture is None:
            return generator.choice(nodes, shape, p=mixture.weights)
        # That an animal was first seen in its session tells of its effects.
        session = structure.population.session
        in_session = (session[:, None] == session).astype(float) @ mixture.first_captures()
        start = structure.animals.paths.start[self._row]
        sums = in_session[:, :, start, structure.kinds_before_marking[0][self._row]].cumsum(axis=1)
        return np.sum(sums[:, :-1] < generator.random(shape)[:, None] * sums[:, -1:], axis=1)

    def replicated(self, coef: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """[draws, animals] at coefficients [draws, coefficients]."""
        planned = self._structure.as_planned
        values = node_count(planned) * (len(self._row) + sum(len(table.rows.offset) for table in planned.tables))
        size = int(np.clip(_VALUES_IN_A_CALL // values, 1, _DRAWS_IN_A_CALL))

        def of_part(part: np.ndarray) -> Array:
            mixture = Mixture.of(planned, part)
            tables = [table.reshape(size, -1, *table.shape[1:]) for table in mixture.tables]
            return self._program((tables, self._nodes(mixture, generator), random_keys(generator, size)))

        return _in_parts(of_part, coef, size)[:, self._listed]


class CellCounts:
    """The counts of `Model.observed`, for studies that have too many animals to list."""

    meaning = "animals"
    can_draw = True

    def __init__(self, observation: Observation) -> None:
        self._observation = observation
        self.observed = observation.form.observed.round().astype(int)
        rows = observation.form.labels.to_numpy(object)
        self.labels = [", ".join(filter(None, map(label, row))) for row in rows]
        self._program = Program(lambda draws: jax.lax.map(lambda draw: self._sample(*draw), draws), static=0)

    @classmethod
    def of(cls, structure: Structure) -> "CellCounts | None":
        """None where counts do not hold all that the data say."""
        if structure.latent is not None or is_individual(structure):
            return None
        observation = Observation(structure)
        return cls(observation) if isinstance(observation.form, CountsForm) else None

    def _sample(self, coef: Array, key: Array) -> Array:
        model = self._observation.model
        return self._observation.form.sample(model.table_values(model.values(coef)), key)

    def replicated(self, coef: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """[draws, cells] at coefficients [draws, coefficients]."""
        keys = partial(random_keys, generator, _DRAWS_IN_A_CALL)
        return _in_parts(lambda part: self._program((part, keys())), coef, _DRAWS_IN_A_CALL).round()


def _in_parts(function: Any, coef: np.ndarray, size: int) -> np.ndarray:
    """A function of `size` draws at a time, so that one program serves."""
    parts = (coef[np.arange(first, first + size) % len(coef)] for first in range(0, len(coef), size))
    return np.concatenate([function(part) for part in parts])[: len(coef)]
