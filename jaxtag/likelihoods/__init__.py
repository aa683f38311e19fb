"""The likelihoods as pure JAX functions: probabilities and data in, the log-likelihood out.

Each works under `jax.jit`, `vmap`, `grad` and `hessian`. None has a multinomial coefficient, and each conditions on the
first release unless it models the unmarked animals too.

`histories` is an integer array [animals, columns], as `data.to_array()` gives it, with -1 where an animal could not be
seen. `freq` [animals] is 1 by default, and negative for an animal removed at its last capture. A parameter is a number,
a value for each time, or a value for each animal and time; it applies to the interval as it is, whatever its length.
"""

from jaxtag.likelihoods.barker import barker
from jaxtag.likelihoods.burnham import burnham
from jaxtag.likelihoods.cjs import cjs
from jaxtag.likelihoods.closed import closed, huggins, robust_design
from jaxtag.likelihoods.fishery import catch_and_release, instantaneous_rates
from jaxtag.likelihoods.jolly_seber import popan, pradel
from jaxtag.likelihoods.known_fate import known_fate, nest_survival
from jaxtag.likelihoods.mark_loss import double_mark_loss, single_mark_loss
from jaxtag.likelihoods.multistate import multistate
from jaxtag.likelihoods.recovery import brownie, seber

__all__ = [
    "barker",
    "brownie",
    "burnham",
    "catch_and_release",
    "cjs",
    "closed",
    "double_mark_loss",
    "huggins",
    "instantaneous_rates",
    "known_fate",
    "multistate",
    "nest_survival",
    "popan",
    "pradel",
    "robust_design",
    "seber",
    "single_mark_loss",
]
