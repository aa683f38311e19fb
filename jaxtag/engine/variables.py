"""Variables that a family's states bring to its formulas, such as `mixture`, `previous` and `marks`."""

import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from jaxtag.data import Histories
from jaxtag.design.parameters import Parameter
from jaxtag.design.population import occasion_table


def users_of(variable: str, options: Mapping[str, Any], data: Histories | None = None) -> set[str]:
    """The parameters whose formulas or conditions name a variable; none if the data have a column of that name."""
    pattern = re.compile(rf"(?<![\w.'\"]){variable}(?![\w.'\"])")
    texts = {name: [each] for name, each in options.items() if isinstance(each, str) and name != "occasions"}
    fixed = options.get("fixed")
    for name, rules in fixed.items() if isinstance(fixed, Mapping) else ():
        texts[name] = [*texts.get(name, ()), *(map(str, rules) if isinstance(rules, Mapping) else ())]
    users = {name for name, own in texts.items() if any(map(pattern.search, own))}
    if not users or data is None:
        return users
    table = occasion_table(options.get("occasions"))
    columns = [*data.covariates.columns, *([] if table is None else table.columns)]
    # Columns such as marks2003 make a variable that changes in time.
    is_column = any(re.fullmatch(rf"{variable}(?:[._]?\d+(?:\.\d+)?)?", each, re.IGNORECASE) for each in columns)
    return set() if is_column else users


def varying_by(
    parameters: Sequence[Parameter],
    names: Collection[str],
    variable: str,
    levels: Sequence[Hashable],
    options: Mapping[str, Any],
    linked: Sequence[Collection[str]] = (),
) -> list[Parameter]:
    """With a value for each level in the named parameters, and in any that is the same as one, or `linked` to one."""
    same = options.get("same")
    groups = [{name, str(other)} for name, other in (same.items() if isinstance(same, Mapping) else ())]
    groups += [{each.name, each.same} for each in parameters if each.same] + [set(each) for each in linked]
    chosen = set(names)
    for _ in groups:
        chosen = chosen.union(*(group for group in groups if group & chosen))

    def extended(parameter: Parameter) -> Parameter:
        return replace(
            parameter,
            by={variable: tuple(levels), **parameter.by},
            reference=parameter.reference and _AfterTheFirst(parameter.reference),
            outcomes={(level, *cell): words for level in levels for cell, words in parameter.outcomes.items()},
        )

    return [extended(each) if each.name in chosen and variable not in each.by else each for each in parameters]


class _AfterTheFirst:
    """A parameter's `reference`, once a further variable comes before its own."""

    def __init__(self, reference: Any) -> None:
        self.reference = reference

    def __call__(self, _: Hashable, *levels: Hashable) -> bool:
        return self.reference(*levels)
