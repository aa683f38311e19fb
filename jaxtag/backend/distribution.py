"""A model as a NumPyro distribution of its data."""

import math
from typing import Any

import jax
import pandas as pd
from jax import Array
from numpyro.distributions import Distribution, constraints

from jaxtag.backend.observation import Observation, Stated
from jaxtag.jax_settings import with_standard_settings


class DataDistribution(Distribution):
    """The distribution of `model.observed` at stated values. `Model.distribution` makes one.

    It is a pytree whose leaves are the `values`. Its `log_prob` is the model's log-likelihood, and so has no
    multinomial coefficient. It is minus infinity where a traced value is out of its range.
    """

    pytree_data_fields = ("values",)
    pytree_aux_fields = ("_observation",)

    def __init__(self, observation: Observation, values: Stated) -> None:
        self._observation = observation
        self.values = dict(values)
        super().__init__(event_shape=observation.form.observed.shape, validate_args=False)

    @constraints.dependent_property(is_discrete=True)
    def support(self) -> Any:  # type: ignore[override]
        """Whole numbers, of which a code may be -1."""
        return constraints.independent(constraints.integer_greater_than(-1), len(self.event_shape))

    @property
    def labels(self) -> pd.DataFrame:
        """What each count is of; or, for the codes of animals, the `row` of the data that each is from."""
        return self._observation.form.labels.copy()

    @with_standard_settings
    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        """The log-likelihood of one data set like `model.observed`, or of several along leading axes."""
        return self._observation.log_prob(self.values, value)

    @with_standard_settings
    def draw_log_prob(self, value: Any) -> Array:
        """The log density that `sample` draws from. It differs from `log_prob` where unseen animals are counted."""
        return self._observation.log_prob(self.values, value, of_a_draw=True)

    @with_standard_settings
    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """New fates for the study's releases, with its missed occasions and its rates of removal."""
        draws = self._observation.sample(self.values, jax.random.split(key, math.prod(sample_shape)))
        return draws.reshape(*sample_shape, *self.event_shape)

    @property
    @with_standard_settings
    def mean(self) -> Array:
        """The expected counts."""
        return self._observation.mean(self.values)

    @with_standard_settings
    def pointwise(self, value: Any = None) -> Array:
        """The log-likelihood of each animal, in the order of the data. A row of n animals gives n terms."""
        return self._observation.pointwise(self.values, value)
