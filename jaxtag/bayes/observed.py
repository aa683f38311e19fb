"""The objective of the observed data, laid out for a sampler."""

from jaxtag.engine.blocks import BlockSum
from jaxtag.engine.by_animal.layout import AnimalLayout, goes_by_animal
from jaxtag.engine.cells.layout import Layout, Sizes
from jaxtag.engine.composite import Composite
from jaxtag.engine.structure import Structure


def sampling_objective(structure: Structure, shared: Sizes | None = None) -> BlockSum:
    """With little padding, as a sampler pays for it often, but enough that replicates of a study share a program.

    `shared` are sizes that hold the other data sets of a batch too.
    """
    if isinstance(structure, Composite):
        return structure.objective(sampling_objective)  # type: ignore[return-value]
    if goes_by_animal(structure, sampling=True):
        return AnimalLayout([structure]).objective(structure)
    layout = Layout([structure])
    return layout.pad(shared or _padded(layout.sizes)).objective(structure)


def sampling_sizes(structure: Structure) -> Sizes | None:
    """Those of the merged cells of `sampling_objective`; None if the animals go side by side."""
    if structure.latent is not None or goes_by_animal(structure, sampling=True):
        return None
    return _padded(Layout([structure]).sizes)


def _padded(sizes: Sizes) -> Sizes:
    return sizes._replace(
        width=_in_eights(sizes.width),
        transitions=_in_eights(sizes.transitions),
        emissions=_in_eights(sizes.emissions),
        situations=tuple(map(_in_eights, sizes.situations)),
    )


def _in_eights(size: int) -> int:
    return size if size == 1 else -(-size // 8) * 8
