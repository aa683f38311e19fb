"""What the families with kinds of return share: which kinds there are, and the parameters that differ by them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from jaxtag.api.model import Model, check_data
from jaxtag.data import Histories
from jaxtag.data.histories import with_kinds
from jaxtag.data.kinds import Kinds
from jaxtag.design.parameter_design import Design
from jaxtag.design.parameters import Parameter
from jaxtag.design.population import Population, occasion_table
from jaxtag.engine.family import Family
from jaxtag.engine.model import BuiltModel
from jaxtag.engine.variables import varying_by
from jaxtag.errors import JaxtagError
from jaxtag.likelihoods.causes import with_causes
from jaxtag.limits import MAX_KINDS

GivenKinds = Mapping[str, Sequence[str]] | Sequence[str] | None
_OF_STATES = ("stratum", "tostratum", "mixture")


def with_given_kinds(data: Histories, given: GivenKinds, options: Mapping[str, Any]) -> Histories:
    """The data, with the option `kinds` in place of any kinds that they were read with."""
    check_data(data)
    if given is not None:
        variable = "kind" if data.kinds is None else data.kinds.variable
        try:
            kinds = Kinds.from_record(dict(given) if isinstance(given, Mapping) else {variable: given})
        except ValueError:
            raise JaxtagError(
                'kinds must be distinct words that start with a letter, as in {"cause": ["hunted", "other"]}, '
                f"not {given!r}."
            ) from None
        if len(kinds.levels) > MAX_KINDS:
            raise JaxtagError(f"there are {len(kinds.levels)} kinds; the limit is {MAX_KINDS}. Merge some.")
        data = data if kinds == data.kinds else with_kinds(data, kinds)
    if data.kinds is not None:
        name = data.kinds.variable
        if name in _OF_STATES or Population(data, "LDLD", occasion_table(options.get("occasions"))).has_variable(name):
            raise JaxtagError(
                f"{data.source}: '{name}' names the kinds of return, but is also another variable. Rename one."
            )
    return data


def by_kind(family: Family, kinds: Kinds, names: Sequence[str], options: Mapping[str, Any]) -> Family:
    """With a value for each kind in the named parameters. By default the first of them differs by kind."""
    first = names[0]
    of_each = f"for each {kinds.variable}"
    parameters = [
        # The reference level of a share needs no term.
        replace(each, formula=_term(kinds)) if each.name == first and len(kinds.levels) > 1 + each.sums_over else each
        for each in varying_by(family.parameters, names, kinds.variable, kinds.levels, options)
    ]
    for name in (each.name for each in parameters if kinds.variable in each.by and each.name not in names):
        raise JaxtagError(
            f"{name} is one value for every {kinds.variable}, so it cannot be the same as one that is not."
        )
    return replace(
        family,
        parameters=parameters,
        options={**family.options, "kinds": kinds.as_record()},
        captions={**family.captions, first: ", ".join(filter(None, [family.captions.get(first), of_each]))},
        method=f"{family.method}, with the reports parted by {kinds.variable}",
        cautions=partial(_alike_in_every_kind, kinds),
    )


def with_causes_of_death(family: Family, kinds: Kinds | None, options: Mapping[str, Any]) -> Family:
    """With `f` by kind; or else with a `share` of the deaths for each kind, and any `r` by kind."""
    if kinds is None:
        return family
    family = replace(family, process=with_causes(family.process, kinds.variable, kinds.levels))
    if any(each.name == "f" for each in family.parameters):
        return by_kind(family, kinds, ["f"], options)
    share = Parameter(
        "share",
        start=0.3,
        by={kinds.variable: kinds.levels},
        sums_over=1,
        meaning="share of the deaths",
    )
    return by_kind(replace(family, parameters=[*family.parameters, share]), kinds, ["share", "r"], options)


class ModelWithCauses(Model):
    """A family whose only further option is the kinds of its deaths."""

    def __init__(
        self,
        data: Histories,
        *,
        kinds: GivenKinds = None,
        fixed: Mapping[str, Any] | None = None,
        same: Mapping[str, str] | None = None,
        links: Mapping[str, str] | None = None,
        occasions: Any = None,
        **formulas: str,
    ) -> None:
        options = {"same": same, "occasions": occasions}
        data = with_given_kinds(data, kinds, options)
        self.family = with_causes_of_death(self.family, data.kinds, options)
        super().__init__(data, fixed=fixed, same=same, links=links, occasions=occasions, **formulas)


def depends_on(design: Design, variable: str) -> bool:
    """Whether its formula or one of its conditions names a variable."""
    return variable in design.used or any(variable in rule.variables for rule in design.specification.rules)


def _term(kinds: Kinds) -> str:
    return kinds.variable if kinds.variable.isidentifier() else f"`{kinds.variable}`"


def _alike_in_every_kind(kinds: Kinds, model: BuiltModel) -> list[str]:
    """A formula such as F="time" is easily taken for that of the total."""
    designs = [each for each in model.structure.designs if kinds.variable in each.parameter.by]
    [main] = [each for each in designs if each.name in ("F", "f", "share")] or designs[:1]
    free = len(kinds.levels) - main.parameter.sums_over
    if free < 2 or not main.size or any(depends_on(each, kinds.variable) for each in designs):
        return []
    which = f"{kinds.variable}{' but the first' * main.parameter.sums_over}"
    return [
        f"{main.name} is that of each {kinds.variable} and not their total, and this model makes it equal in every "
        f"{which}. To let them differ, add {_term(kinds)} to its formula."
    ]
