"""The built-in families by name, which is how a saved file refers to them."""

import os
from collections.abc import Sequence
from typing import Any

from jaxtag.api.joint import Joint
from jaxtag.api.loading import open_result
from jaxtag.api.model import Model
from jaxtag.errors import JaxtagError
from jaxtag.families.cjs import CJS
from jaxtag.families.closed import Closed, Huggins, RobustDesign
from jaxtag.families.fishery import InstantaneousRates
from jaxtag.families.joint import Barker, Burnham
from jaxtag.families.jolly_seber import POPAN, Pradel
from jaxtag.families.known_fate import KnownFate, NestSurvival
from jaxtag.families.mark_loss import MarkLoss
from jaxtag.families.multistate import Multievent, Multistate
from jaxtag.families.recoveries import Brownie, Seber

_BUILT_IN: dict[str, type[Model]] = {
    family.__name__: family
    for family in (
        Brownie,
        Seber,
        InstantaneousRates,
        CJS,
        Burnham,
        Barker,
        MarkLoss,
        Multistate,
        Multievent,
        POPAN,
        Pradel,
        Closed,
        Huggins,
        RobustDesign,
        KnownFate,
        NestSurvival,
        Joint,
    )
}


def load(path: str | os.PathLike[str], family: type[Model] | Sequence[type[Model]] | None = None) -> Any:
    """Open a Fit, a Selection or a Posterior that `save` wrote. Nothing is refitted, and no code in the file is run.

    For a family that you declared yourself, give the class as `family`, or a list of them.
    """
    families: list[Any] = [] if family is None else list(family) if isinstance(family, list | tuple) else [family]
    if not all(isinstance(each, type) and issubclass(each, Model) for each in families):
        raise JaxtagError(f"family must be a subclass of jaxtag.Model, or a list of them, not {family!r}.")
    if not isinstance(path, str | os.PathLike):
        raise JaxtagError(f"load takes the name of a file, not {type(path).__name__}.")
    return open_result(path, _BUILT_IN, {each.__name__: each for each in families})
