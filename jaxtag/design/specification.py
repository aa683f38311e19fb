"""Checking what a user asks of a family's parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxtag.design.fixing import parse_rules
from jaxtag.design.links import choose_link
from jaxtag.design.parameter_design import Specification
from jaxtag.design.parameters import Parameter
from jaxtag.errors import JaxtagError, suggest

_MISPLACED = {
    "link": "To choose a link, use `links`.",
    "fix": "To fix a value, use `fixed`.",
    **dict.fromkeys(("c_hat", "starts"), "It is an option of fit and of select."),
    **dict.fromkeys(("begin_time", "intervals", "initial_age", "groups", "covariates"), "It is an option of read."),
}


def specify(
    family: str,
    parameters: Sequence[Parameter],
    formulas: Mapping[str, Any],
    fixed: Mapping[str, Any],
    same: Mapping[str, str],
    links: Mapping[str, str],
) -> list[Specification]:
    """A specification for each parameter that is not the same as another."""
    known = {parameter.name: parameter for parameter in parameters}
    named = {"": formulas, " in fixed": fixed, " in links": links, " in same": [*same, *same.values()]}
    for where, names in named.items():
        for name in names:
            if not isinstance(name, str) or name not in known:
                remedy = (not where and _MISPLACED.get(name)) or suggest(str(name), known)
                raise JaxtagError(f"{family} has no parameter '{name}'{where}. {remedy}")
    for name, formula in formulas.items():
        if not isinstance(formula, str):
            raise JaxtagError(f'the formula for {name} must be text, such as "time". {_for_no_text(name, formula)}')
    same, fixed = _with_defaults(parameters, formulas, fixed, same, links)
    leaders = {name: _leader(name, same) for name in same}
    for name, leader in leaders.items():
        _check_same(known[name], known[leader], formulas.get(name, "1"), name in fixed or name in links)
    specifications = []
    for name, parameter in known.items():
        if name in leaders:
            continue
        followers = tuple(known[each] for each in known if leaders.get(each) == name)
        rules = parse_rules(parameter, fixed.get(name, None if name in formulas else parameter.fixed))
        formula = formulas.get(name, parameter.formula)
        if any(rule.is_one_value for rule in rules) and not is_constant(formula) and formula != parameter.formula:
            raise JaxtagError(
                f"{name} is fixed at {rules[0].shown} everywhere, so its formula '{formula}' would have no effect. "
                "Leave one of them out, or fix it only where a condition holds."
            )
        specifications.append(
            Specification(parameter, formula, choose_link(parameter, links.get(name)), rules, followers)
        )
    return specifications


def _with_defaults(
    parameters: Sequence[Parameter],
    formulas: Mapping[str, Any],
    fixed: Mapping[str, Any],
    same: Mapping[str, str],
    links: Mapping[str, str],
) -> tuple[dict[str, str], dict[str, Any]]:
    """`same` and `fixed`, once each parameter that was given nothing of its own follows the one that it declares."""
    same, fixed = dict(same), dict(fixed)
    for name, leader in ((each.name, each.same) for each in parameters if each.same is not None):
        own, leaders = fixed.get(name, {}), fixed.get(leader, {})
        if name in (*formulas, *links, *same, *same.values()) or not isinstance(own, Mapping):
            continue
        if own and not isinstance(leaders, Mapping):
            continue
        same[name] = leader
        if own:
            fixed[leader] = {**leaders, **{f"({text}) & {name} == 1": value for text, value in own.items()}}
        fixed.pop(name, None)
    return same, fixed


def is_constant(formula: str) -> bool:
    return str(formula).strip("~ ") in ("1", ".")


def _for_no_text(name: str, formula: Any) -> str:
    if isinstance(formula, list | tuple):
        return "To compare several, use select."
    if isinstance(formula, Mapping):
        return "Give the formula alone, and any fixed values or link in `fixed` and `links`."
    return f"""For a constant, write "1" in quotes. To fix its value, use fixed={{'{name}': {formula!r}}}."""


def _leader(name: str, same: Mapping[str, str]) -> str:
    leader = name
    for _ in range(len(same) + 1):
        if leader not in same:
            return leader
        leader = same[leader]
    raise JaxtagError(f"same goes round in a circle at '{name}'. One of the parameters must have a formula of its own.")


def _check_same(follower: Parameter, leader: Parameter, formula: str, has_settings: bool) -> None:
    if has_settings or not is_constant(formula):
        raise JaxtagError(
            f"{follower.name} is the same as {leader.name}, so it takes that parameter's formula, link and fixed "
            f"values, and can have none of its own. Give them to {leader.name}."
        )
    if any(
        getattr(follower, trait) != getattr(leader, trait) for trait in ("at", "kind", "per_time", "by", "sums_over")
    ):
        raise JaxtagError(
            f"{follower.name} cannot be the same as {leader.name}: they act at different times or are on "
            "different scales."
        )
