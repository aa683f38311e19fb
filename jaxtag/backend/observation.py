"""A model's data as one array, and their probability at stated values."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtag.backend.codes import Codes
from jaxtag.backend.counts import CountsForm
from jaxtag.backend.stated import StatedModel
from jaxtag.data.nests import Nests
from jaxtag.engine.structure import Structure
from jaxtag.errors import JaxtagError
from jaxtag.simulation.enumeration import TooManyPaths

Stated = Mapping[str, Array]  # each parameter's rows


class Observation:
    """All of a distribution that is not its values. It is static under `jit`, and so is compared by identity."""

    def __init__(self, structure: Structure) -> None:
        self.model = StatedModel(structure)
        self._paths = structure.animals.paths

    @cached_property
    def codes(self) -> Codes:
        return Codes(self.model.structure, self._paths)

    @cached_property
    def form(self) -> Codes | CountsForm:
        """Counts where they are sufficient and few. Nests were not visited as planned, so theirs are not."""
        is_individual = any(each.is_individual for each in self.model.parameters.values())
        if is_individual or isinstance(self.model.original.population.data, Nests):
            return self.codes
        try:
            counts = CountsForm(self.model.structure, self._paths)
            counts.observed  # noqa: B018  # a removal that leaves the state in doubt is in no cell
        except (TooManyPaths, LookupError):
            return self.codes
        return counts

    def log_prob(self, values: Stated, observed: Any, of_a_draw: bool = False) -> Array:
        """For one data set, or for several along leading axes."""
        shape = self.form.observed.shape
        if np.shape(observed)[-len(shape) :] != shape:
            raise JaxtagError(f"the data must have the shape {shape} of model.observed, and not {np.shape(observed)}.")
        if not of_a_draw and not isinstance(observed, jax.core.Tracer) and np.array_equal(observed, self.form.observed):
            return self._of_the_data(values)
        found = self._of_each(values, jnp.reshape(jnp.asarray(observed), (-1, *shape)), of_a_draw)
        return found.reshape(np.shape(observed)[: -len(shape)])

    def _where_valid(self, values: Stated, found: Array, otherwise: float) -> Array:
        return jnp.where(self.model.is_valid(values), found, otherwise)

    @cached_property
    def _of_the_data(self) -> Any:
        """The usual case. Whatever depends only on the data is then worked out once, in NumPy."""

        def log_prob(values: Stated) -> Array:
            observed: Any = self.form.observed
            found = self.form.log_prob(self.model.table_values(values), observed)
            return self._where_valid(values, found, -jnp.inf)

        return jax.jit(log_prob)

    @cached_property
    def _of_each(self) -> Any:
        def log_probs(values: Stated, data_sets: Array, of_a_draw: bool) -> Array:
            function = self.form.draw_log_prob if of_a_draw else self.form.log_prob
            tables = self.model.table_values(values)
            data_sets = data_sets.astype(self.form.observed.dtype)
            if len(data_sets) == 1:
                return self._where_valid(values, function(tables, data_sets[0])[None], -jnp.inf)
            return self._where_valid(values, jax.vmap(lambda each: function(tables, each))(data_sets), -jnp.inf)

        return jax.jit(log_probs, static_argnums=2)

    @cached_property
    def sample(self) -> Any:
        """From values and keys [draws] to data sets. Invalid values give counts of NaN, or codes of -1."""

        def sample(values: Stated, keys: Array) -> Array:
            tables = self.model.table_values(values)
            draws = jax.vmap(lambda key: self.form.sample(tables, key))(keys)
            return self._where_valid(values, draws, -1 if self.form is self.__dict__.get("codes") else jnp.nan)

        return jax.jit(sample)

    @cached_property
    def mean(self) -> Any:
        form = self.form
        if not isinstance(form, CountsForm):
            raise NotImplementedError("the data of this model are the codes of its animals, which have no mean.")
        return jax.jit(lambda values: self._where_valid(values, form.mean(self.model.table_values(values)), jnp.nan))

    def pointwise(self, values: Stated, observed: Any) -> Array:
        if observed is None or np.shape(observed) != self.codes.observed.shape:
            if observed is not None and not np.array_equal(observed, self.form.observed):
                raise JaxtagError("counts do not say what each animal did, so only the model's own have such terms.")
            observed = self.codes.observed
        return self._pointwise(values, observed)

    @cached_property
    def _pointwise(self) -> Any:
        def pointwise(values: Stated, observed: Array) -> Array:
            return self._where_valid(values, self.codes.pointwise(self.model.table_values(values), observed), -jnp.inf)

        return jax.jit(pointwise)
