"""The objective of the observed data, laid out for a sampler."""

from jaxtag.engine.blocks import BlockSum
from jaxtag.engine.by_animal.layout import AnimalLayout, goes_by_animal
from jaxtag.engine.cells.layout import Layout
from jaxtag.engine.structure import Structure


def sampling_objective(structure: Structure) -> BlockSum:
    """With little padding, as a sampler pays for it often, but enough that replicates of a study share a program."""
    if goes_by_animal(structure, sampling=True):
        return AnimalLayout([structure]).objective(structure)
    layout = Layout([structure])
    sizes = layout.sizes
    padded = sizes._replace(
        width=_in_eights(sizes.width),
        transitions=_in_eights(sizes.transitions),
        emissions=_in_eights(sizes.emissions),
        situations=tuple(map(_in_eights, sizes.situations)),
    )
    return layout.pad(padded).objective(structure)


def _in_eights(size: int) -> int:
    return size if size == 1 else -(-size // 8) * 8
