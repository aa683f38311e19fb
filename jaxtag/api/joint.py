"""Several data sets that share parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxtag.api.model import Model
from jaxtag.api.result import record_of
from jaxtag.arguments import as_mapping
from jaxtag.engine.joint import JointModel
from jaxtag.errors import JaxtagError


class Joint(Model):
    """The models of independent data sets, of any families, with some parameters in common.

    A shared parameter has one formula over the rows of all its parts, which may use the factor `part`. Times match by
    their labels, and `Time` has one origin. Any other parameter keeps its formula, and is named as in "live.p".

    Args:
        parts: The models by name. No animal may be in two of them.
        shared: For each new name, the parameters that it stands for, as in `{"S": ["live.Phi", "dead.S"]}`.
        fixed: As in any model, for shared parameters.
        links: Likewise.
        occasions: Covariates by `time` for the shared formulas; by default, those of the parts.
        **formulas: Those of shared parameters, and any new ones for the others, as in `**{"live.p": "time"}`.
    """

    def __init__(
        self,
        parts: Mapping[str, Model],
        shared: Mapping[str, Sequence[str]] | None = None,
        *,
        fixed: Mapping[str, Any] | None = None,
        links: Mapping[str, str] | None = None,
        occasions: Any = None,
        **formulas: str,
    ) -> None:
        is_named = isinstance(parts, Mapping) and all(isinstance(name, str) and name.isidentifier() for name in parts)
        if not (is_named and len(parts) > 1 and all(isinstance(part, Model) for part in parts.values())):
            raise JaxtagError(
                'Joint takes two or more models, each named by one word, as in {"live": CJS(a), "dead": Seber(b)}. '
                "Give the models, and not their fits."
            )
        self.parts = dict(parts)
        settings = {
            "fixed": as_mapping("fixed", fixed, '{"S": {"time == 6": 1}}'),
            "links": as_mapping("links", links, '{"S": "sin"}'),
        }
        shared = as_mapping("shared", shared, '{"S": ["live.Phi", "dead.S"]}')
        built = {name: record_of(part) for name, part in parts.items()}
        self._record = JointModel(built, shared, formulas, settings, occasions)
        self.family = self._record.family
        self.data = self._record.data
