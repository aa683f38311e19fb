"""Sampling one model's posterior for each of many data sets.

The priors are the model's own, and the layouts are padded alike, so that one compiled program serves every data set. A
task is a whole data set, whose chains run one after another: on a CPU that is twice as fast as in step under `vmap`.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from jaxtag.bayes import runs, sampling
from jaxtag.bayes.observed import sampling_sizes
from jaxtag.bayes.posterior import Sampled
from jaxtag.bayes.priors.sites import Priors
from jaxtag.data import Histories
from jaxtag.engine.cells.layout import Sizes
from jaxtag.engine.model import BuiltModel
from jaxtag.engine.runtime.parallel import progress_bar, run_all
from jaxtag.engine.structure import Structure
from jaxtag.errors import JaxtagError
from jaxtag.fitting.maximum_likelihood import estimator_of
from jaxtag.simulation.replicates import Replicates

DataSets = Replicates | Sequence[Histories]
# The most rows of data whose structures stay built between the survey and the sampling.
_ROWS_KEPT = 500_000


class _Task(NamedTuple):
    replicate: int
    structure: Structure
    sizes: Sizes | None
    priors: Priors
    centre: np.ndarray
    options: sampling.SamplerOptions


class _Outcome(NamedTuple):
    chains: sampling.Chains
    run: dict[str, Any]
    strained: list[str]


def structure_of(model: BuiltModel, data_sets: DataSets, index: int) -> Structure:
    """The model's coefficients on one of the data sets."""
    return model.on(data_sets.data_set(index) if isinstance(data_sets, Replicates) else data_sets[index])


def sample_each(
    model: BuiltModel,
    data_sets: DataSets,
    priors: Priors,
    options: sampling.SamplerOptions,
    executor: Executor | None,
    progress: bool | None,
) -> Iterator[tuple[int, Sampled | str]]:
    """The number of each data set, with its posterior or else the reason that it has none."""
    centre = estimator_of(model).start()
    table = priors.table
    kept: dict[int, Structure] = {}
    refused: dict[int, str] = {}
    sizes = _survey(lambda index: structure_of(model, data_sets, index), len(data_sets), kept, refused)
    yield from refused.items()

    def tasks() -> Iterator[tuple[_Task]]:
        for index in range(len(data_sets)):
            if index not in refused:
                own = kept.pop(index, None) or structure_of(model, data_sets, index)
                yield (
                    _Task(replicate=index, structure=own, sizes=sizes, priors=priors, centre=centre, options=options),
                )

    with progress_bar("Sampling data sets", len(data_sets) - len(refused), progress) as advance:
        for index, found in run_all(_sample, tasks(), executor):
            advance(1)
            if isinstance(found, str):
                yield index, found
            else:
                yield index, Sampled(model, found.chains, table, found.run, found.strained)


def _survey(
    structure_at: Callable[[int], Structure], count: int, kept: dict[int, Structure], refused: dict[int, str]
) -> Sizes | None:
    """Sizes that hold the merged cells of every data set. It fills in `kept` and `refused`."""
    sizes = None
    rows = 0
    for index in range(count):
        try:
            structure = structure_at(index)
            own = sampling_sizes(structure)
        except JaxtagError as error:
            refused[index] = str(error)
            continue
        if own is not None:
            sizes = own.covering(sizes or own)
        rows += len(structure.population.data)
        if rows < _ROWS_KEPT:
            kept[index] = structure
    return sizes


def _sample(task: _Task) -> tuple[int, _Outcome | str]:
    generator = np.random.default_rng([task.options.seed, task.replicate])
    try:
        observed, quadrature = runs.objective_of(task.structure, task.priors, task.centre, task.sizes)
        # The first task compiles the sampler while the second compiles the search for modes.
        chains = sampling.sample_in_turn(
            task.priors, observed, task.centre, task.options, generator, compile_first=task.replicate == 0
        )
        run = runs.described(task.priors, task.options, chains, quadrature)
    except (JaxtagError, np.linalg.LinAlgError) as error:
        return task.replicate, str(error)
    return task.replicate, _Outcome(chains=chains, run=run, strained=task.priors.strained(np.concatenate(chains.coef)))
