"""What to tell someone whose formula comes from RMark, where jaxtag reads it otherwise."""

import re
from collections.abc import Sequence

from jaxtag.data.nests import Nests
from jaxtag.design.parameters import Parameter
from jaxtag.design.population import Population

_LATER_IN_RMARK = re.compile(r"\b(Age|age|time)\b")
# A term such as these spans the same model whatever is added to its variable.
_UNMOVED = re.compile(r"\w+|(C|factor|as\.factor|poly)\(\w+(, *\d+)?\)")


def translation(name: str, population: Population, parameter: Parameter) -> str:
    """What to write for one of RMark's own variables, or nothing if the name is not one."""
    for variable, prefix in (("stratum", ""), ("tostratum", "to")):
        for level in parameter.by.get(variable, ()):
            if name == f"{prefix}{level}":
                return f"For RMark's {name}, write I({variable} == '{level}')."
    if name == "group":
        factors = list(population.data.covariates.select_dtypes("category"))
        how = f"as in ({' * '.join(factors)})" if factors else "which groups= names when the file is read"
        return f"For RMark's group, write the factors that make the groups, {how}."
    if name == "initial.age.class":
        return "For RMark's initial.age.class, write C(round(Age - tagAge, 6))."
    return ""


def interval_labels(population: Population, name: str, formula: str, expressions: Sequence[str]) -> list[str]:
    """A caution if the terms or conditions in `expressions` mean other intervals of known fate than in RMark."""
    data = population.data
    from_mark = _is_r(formula) or data.source.lower().endswith((".inp", ".txt"))
    if population.following is None or isinstance(data, Nests) or not from_mark:
        return []
    return [
        f"In {name}, {match[1]} is taken at the start of each interval, but RMark takes it at the end. If {text} "
        "comes from RMark, lower its numbers by the length of one interval to get the same model."
        for text in expressions
        if not _UNMOVED.fullmatch(text) and (match := _LATER_IN_RMARK.search(text))
    ][:1]


def shared_trend(parameter: Parameter, followers: Sequence[Parameter], formula: str) -> list[str]:
    """A caution if a parameter that starts later shares a trend, whose Time RMark would start again from 0."""
    if not _is_r(formula):
        return []
    return [
        f"{each.name} shares the trend of {parameter.name}, so the two are equal at each time. With share=TRUE, RMark "
        f"counts Time from 0 again for {each.name}, which is another model. For that one, write I(Time - {each.name})."
        for each in followers
        if each.within_session != parameter.within_session or each.first_occasion != parameter.first_occasion
    ]


def _is_r(formula: str) -> bool:
    """R needs the ~ and jaxtag does not, so a formula that has it was probably carried over."""
    return formula.lstrip().startswith("~")
