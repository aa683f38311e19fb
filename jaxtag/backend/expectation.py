"""The mean of a statistic of simulated data, with an unbiased gradient.

Counts cannot be differentiated, but their probability can:

    d E[f(y)] = E[df(y) + (f(y) - b) d log p(y)],

for any baseline b that does not depend on y. Here b is the mean of the other draws. See Mohamed et al. (2020), Monte
Carlo gradient estimation in machine learning, Journal of Machine Learning Research 21(132), section 4.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtag.arguments import whole_number
from jaxtag.jax_settings import with_standard_settings

# Under `vmap` every search waits for the slowest, so the draws go in groups of at most this many.
_DRAWS_AT_ONCE = 250


@with_standard_settings
def expectation(statistic: Callable[[Any], Any], distribution: Any, key: Array, n: int) -> Any:
    """The mean of `statistic(draw)` over `n` draws from a NumPyro distribution, such as `model.distribution` gives.

    Its gradient, in the distribution's values and in whatever the statistic closes over, is an unbiased estimate of the
    gradient of the true mean. The statistic may give a pytree, and may call `maximise`. If it is a yes or no, such as
    whether a test rejects, its threshold has no gradient: keep that fixed, and let only the distribution vary.

    Example:
        >>> import jax, jaxtag as jt
        >>> model = jt.CJS(jt.example("birds"))
        >>> def releases(Phi):
        ...     return jt.expectation(jax.numpy.sum, model.distribution(Phi=Phi, p=0.7), jax.random.key(1), 2000)
        >>> print(round(jax.grad(releases)(0.6), -2))
        1200.0
    """
    n = whole_number("n", n, 1)
    draws = jax.lax.stop_gradient(jax.tree.map(jax.lax.stop_gradient, distribution).sample(key, (n,)))
    log_density = getattr(distribution, "draw_log_prob", distribution.log_prob)

    def of_one(draw: Array) -> tuple[Any, Array]:
        return jax.tree.map(lambda each: jnp.asarray(each, dtype=float), statistic(draw)), jnp.sum(log_density(draw))

    at_once = max(size for size in range(1, _DRAWS_AT_ONCE + 1) if n % size == 0)
    statistics, logs = jax.lax.map(of_one, draws, batch_size=at_once)
    # This is 1, and its derivatives are those of the density, over the density.
    ratio = jnp.exp(logs - jax.lax.stop_gradient(logs))

    def mean(values: Array) -> Array:
        baseline = jax.lax.stop_gradient((values.sum(axis=0) - values) / max(n - 1, 1))
        weight = ratio.reshape(n, *[1] * (values.ndim - 1))
        return jnp.mean(weight * values + (1 - weight) * baseline, axis=0)

    return jax.tree.map(mean, statistics)
