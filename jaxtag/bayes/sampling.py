"""NumPyro's NUTS as one compiled program, which every chain runs on its own thread, a stretch at a time.

See Hoffman and Gelman (2014), Journal of Machine Learning Research 15. Of the data it knows only an `Objective`.
"""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import starmap
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo

from jaxtag.arguments import whole_number
from jaxtag.bayes.geometry import DensityArguments, drawn_at, potential
from jaxtag.bayes.joint_density import random_keys, reported_spread
from jaxtag.bayes.modes import ChainStart, ModeFinder
from jaxtag.bayes.priors.sites import Priors, PriorSites
from jaxtag.engine.objective import Objective
from jaxtag.engine.runtime.compilation import compiled
from jaxtag.engine.runtime.parallel import run_all
from jaxtag.errors import JaxtagError

# The most iterations of a stretch, and the seconds that one should take so that progress shows and Ctrl-C works.
_LONGEST_STRETCH = 1000
_SECONDS = 1.0
_TREE_DEPTH = 10


@dataclass(frozen=True)
class SamplerOptions:
    """The settings that `Model.sample` documents."""

    draws: int
    warmup: int
    chains: int
    seed: int
    target_accept: float
    centred: bool

    @classmethod
    def checked(
        cls, *, draws: Any, warmup: Any, chains: Any, seed: Any, target_accept: Any, centred: Any
    ) -> "SamplerOptions":
        if not (isinstance(target_accept, float | np.floating) and 0 < target_accept < 1):
            raise JaxtagError(f"target_accept must lie between 0 and 1, as in 0.95, not {target_accept!r}.")
        return cls(
            draws=whole_number("draws", draws, 4),
            warmup=whole_number("warmup", warmup, 1),
            chains=whole_number("chains", chains, 1),
            seed=whole_number("seed", seed, 0),
            target_accept=float(target_accept),
            centred=bool(centred),
        )


class Chains(NamedTuple):
    """Draws, each array [chains, draws, ...]."""

    coef: np.ndarray  # internal
    deviations: np.ndarray  # and correlations
    statistics: dict[str, np.ndarray]  # the sampler's, under ArviZ's names


def _nuts(
    function: Callable[[Array], Array] | None, warmup: int, target_accept: Any, start: ParamInfo, key: Array
) -> tuple[HMCState, Callable[[HMCState], HMCState]]:
    initialise, transition = hmc(function, algo="NUTS")
    state = initialise(
        start, warmup, step_size=0.5, target_accept_prob=target_accept, max_tree_depth=_TREE_DEPTH, rng_key=key
    )
    return state, transition


@compiled(static=0)
def _first_state(start: ParamInfo, key: Array) -> HMCState:
    # The state does not depend on the length of the warm-up, nor on the potential once that is known at the start.
    return _nuts(jnp.sum, 1, 0.8, start, key)[0]


@compiled(static=2)
def _stretch(
    plan: PriorSites, warmup: int, target: DensityArguments, target_accept: Array, state: HMCState, count: Array
) -> tuple[HMCState, Array]:
    """The state after `count` more iterations, and a row for each: statistics, coefficients and deviations."""
    start = ParamInfo(state.z, state.potential_energy, state.z_grad)
    _, transition = _nuts(partial(potential, plan, target), warmup, target_accept, start, state.rng_key)

    def iterate(index: Array, carry: tuple[HMCState, Array]) -> tuple[HMCState, Array]:
        old, rows = carry
        new = transition(old)
        coef, deviations = drawn_at(plan, target, new.z)
        statistics = new.diverging, new.num_steps, new.accept_prob, old.adapt_state.step_size, new.energy
        return new, rows.at[index].set(jnp.hstack([*statistics, -new.potential_energy, coef, deviations]))

    rows = jnp.zeros((_LONGEST_STRETCH, 6 + len(target.settings.shift) + len(plan.spread)))
    return jax.lax.fori_loop(0, count, iterate, (state, rows))


def sample(
    priors: Priors, observed: Objective, centre: np.ndarray, options: SamplerOptions, advance: Callable[[int], None]
) -> Chains:
    """Run the chains from near `centre`, a valid point. The draws depend on the seed, and not on the cores."""
    generator = np.random.default_rng(options.seed)
    finder = ModeFinder(priors, observed)
    keys = random_keys(generator, options.chains)
    # The sampler compiles on one core while the modes are sought on another.
    jobs = [(partial(_compile, finder, options),), (partial(finder.starts, centre, options.chains, generator),)]
    _, starts = run_all(lambda job: job(), jobs)
    return _run(finder, starts, keys, options, each=run_all, count=5, advance=advance)


def sample_in_turn(
    priors: Priors,
    observed: Objective,
    centre: np.ndarray,
    options: SamplerOptions,
    generator: np.random.Generator,
    compile_first: bool,
) -> Chains:
    """The same on this thread alone, for one data set of a batch."""
    finder = ModeFinder(priors, observed)
    keys = random_keys(generator, options.chains)
    if compile_first:
        _compile(finder, options)
    starts = finder.starts(centre, options.chains, generator)
    return _run(finder, starts, keys, options, each=starmap, count=100, advance=lambda _: None)


def _compile(finder: ModeFinder, options: SamplerOptions) -> None:
    blank = np.zeros(sum(site.size for site in finder.priors.plan.sites))
    start = ChainStart(geometry=finder.plain, position=blank, potential=0.0, gradient=blank)
    state = _state_at(start, np.zeros(2, dtype=np.uint32))
    _stretch(finder.priors.plan, options.warmup, finder.target(finder.plain), options.target_accept, state, 0)


def _state_at(start: ChainStart, key: np.ndarray) -> HMCState:
    return jax.device_get(_first_state(ParamInfo(start.position, np.float64(start.potential), start.gradient), key))


def _run(
    finder: ModeFinder,
    starts: list[ChainStart],
    keys: np.ndarray,
    options: SamplerOptions,
    each: Callable[..., Iterable[Any]],
    count: int,
    advance: Callable[[int], None],
) -> Chains:
    """`each` maps a function over the chains' arguments, and `count` is the length of the first stretch."""
    priors = finder.priors
    total = options.warmup + options.draws

    def run(target: DensityArguments, state: HMCState, count: int) -> tuple[HMCState, np.ndarray]:
        state, rows = jax.device_get(_stretch(priors.plan, options.warmup, target, options.target_accept, state, count))
        return state, rows[:count]

    targets = [finder.target(start.geometry) for start in starts]
    states = [_state_at(start, key) for start, key in zip(starts, keys, strict=True)]
    done = 0
    kept = []
    while done < total:
        count = min(count, total - done)
        began = time.perf_counter()
        results = list(each(run, [(target, state, count) for target, state in zip(targets, states, strict=True)]))
        states = [state for state, _ in results]
        kept.append(np.stack([rows[max(options.warmup - done, 0) :] for _, rows in results]))
        done += count
        advance(options.chains * count)
        count = int(np.clip(count * min(_SECONDS / (time.perf_counter() - began + 1e-6), 10), 1, _LONGEST_STRETCH))

    size = priors.terms.structure.size
    statistics, coef, deviations = np.split(np.concatenate(kept, axis=1), [6, 6 + size], axis=2)
    diverging, steps, acceptance, step_size, energy, density = np.moveaxis(statistics, 2, 0)
    return Chains(
        coef=coef,
        deviations=reported_spread(priors.terms, coef, deviations),
        statistics={
            "diverging": diverging > 0,
            "n_steps": steps.astype(int),
            "tree_depth": np.log2(np.maximum(steps, 1)).astype(int) + 1,
            "reached_max_treedepth": steps >= 2**_TREE_DEPTH - 1,
            "acceptance_rate": acceptance,
            "step_size": step_size,
            "energy": energy,
            "lp": density,
        },
    )
