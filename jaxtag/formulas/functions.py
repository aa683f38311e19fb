"""The functions that a formula may call, and the arguments that each takes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtag.errors import JaxtagError, suggest
from jaxtag.formulas.syntax import Call, Node


class Signature(NamedTuple):
    """The names of a function's arguments."""

    required: tuple[str, ...] = ("x",)
    optional: tuple[str, ...] = ()
    # Any number of further arguments, none with a keyword.
    open_ended: bool = False


ELEMENTWISE: dict[str, Callable[..., np.ndarray]] = {
    "abs": np.abs,
    "as.integer": np.trunc,
    "as.numeric": np.asarray,
    "ceiling": np.ceil,
    "cos": np.cos,
    "exp": np.exp,
    "floor": np.floor,
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "plogis": lambda x: 1 / (1 + np.exp(-x)),
    "qlogis": lambda x: np.log(x / (1 - x)),
    "round": lambda x, digits=0: np.round(x * 10.0**digits) / 10.0**digits,
    "sign": np.sign,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "tan": np.tan,
    "trunc": np.trunc,
}
FACTOR_MAKERS = ("C", "factor", "as.factor", "relevel")
BASES = ("poly", "bs", "ns", "cr")

_SIGNATURES = {
    **dict.fromkeys([*ELEMENTWISE, "I", "offset"], Signature()),
    **dict.fromkeys(FACTOR_MAKERS, Signature(optional=("ref",))),
    **dict.fromkeys(("pmin", "pmax"), Signature(("x", "y"), open_ended=True)),
    "log": Signature(optional=("base",)),
    "round": Signature(optional=("digits",)),
    "ifelse": Signature(("test", "yes", "no")),
    "bins": Signature(("x", "breaks"), open_ended=True),
    "c": Signature(open_ended=True),
    "poly": Signature(optional=("degree", "raw")),
    "bs": Signature(optional=("df", "knots", "degree", "intercept", "Boundary.knots")),
    "ns": Signature(optional=("df", "knots", "intercept", "Boundary.knots")),
    "cr": Signature(("x", "df")),
}
# A formula sees distinct rows, not animals, so a summary of a column would not be the one that the user means.
_INSTEAD = {
    **dict.fromkeys(("scale", "mean", "sd"), "Write the numbers in, as in I((mass - 52.1) / 4.3), or add a column."),
    "min": "For the smaller of two values in each row, use pmin().",
    "max": "For the larger of two values in each row, use pmax().",
    "cut": "To make classes, write bins(Age, 2, 3).",
    **dict.fromkeys(("s", "ar1", "rw"), "It must be a term of its own, added with +."),
    "ln": "The natural logarithm is log().",
}


def bind(call: Call, signature: Signature | None = None) -> dict[str, Node]:
    """A call's arguments by parameter, in the function's order. As in R, keywords are matched before positions."""
    name = call.function
    if signature is None and name not in _SIGNATURES:
        remedy = _INSTEAD.get(name) or suggest(name, sorted(_SIGNATURES, key=str.lower))
        if name not in _INSTEAD:
            remedy += " A column whose name has spaces or brackets goes in backticks, as in `Mass (g)`."
        raise JaxtagError(f"a formula cannot use the function '{name}'. {remedy}")
    required, optional, open_ended = signature or _SIGNATURES[name]
    parameters = [*required, *optional]
    usage = f"{name}({', '.join([*parameters, '...'] if open_ended else parameters)})"
    bound: dict[str, Node] = {}
    for keyword, value in call.arguments:
        if keyword is None:
            continue
        if keyword not in parameters:
            raise JaxtagError(f"{usage} has no argument '{keyword}'. To compare, write ==.")
        if keyword in bound:
            raise JaxtagError(f"{name}() is given '{keyword}' twice.")
        bound[keyword] = value
    positional = [value for keyword, value in call.arguments if keyword is None]
    if open_ended:
        parameters += [f"..{index}" for index in range(len(positional))]
    free = [parameter for parameter in parameters if parameter not in bound]
    if len(positional) > len(free):
        raise JaxtagError(f"{usage} is given too many arguments.")
    bound.update(zip(free, positional, strict=False))
    if absent := [parameter for parameter in required if parameter not in bound]:
        raise JaxtagError(f"{usage} needs its argument '{absent[0]}'.")
    return {parameter: bound[parameter] for parameter in parameters if parameter in bound}
