"""How a family declares one of its parameters."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Literal

from jaxtag.errors import JaxtagError

# The variable of two hidden classes, and its levels.
MIXTURE = "mixture"
CLASSES = ("1", "2")


@dataclass(frozen=True)
class Parameter:
    """One parameter of a family, which users model with a formula.

    `at` says when it acts: in the "interval" that an occasion opens, on the "occasion" that closes it (capture), or
    once, at "release" or in each "session" (the whole study, if it has no sessions). `kind` is "probability", "rate" or
    "count", or "number" for jaxtag's own models of covariates. A `per_time` parameter is stated per unit of time,
    and is raised to (a rate: multiplied by) the length of each interval. `start` is a plausible value; `formula` is the
    default formula, and `fixed` a value that holds unless the user gives a formula or another value.

    `by` gives variables that the parameter has a value for each level of, such as {"stratum": ("A", "B")}; the family's
    functions then receive a dict keyed by level (by tuple, with several variables). The values sum to 1 over the last
    `sums_over` of those variables, with a multinomial logit link whose reference cells are those for which
    `reference(*levels)` is true (by default, the first of each sum). With `log_linear`, the formula describes the
    reference cell too and has no intercept. Without it a user may choose an ordinary link, and the reference cell is
    then found by subtraction.

    `in_last_interval=False` marks a parameter that cannot show in an interval that no capture occasion follows, and
    `after_capture=False` one that cannot act on an animal that has just been caught. `within_session` marks one that
    cannot act on the first occasion of a session.

    A parameter that acts `before_marking` has values from the first occasion on, for a `FirstCapture` to take. One that
    is `by` {"time": the occasions} and sums over it is a share for each occasion, of which the first is what is left.
    `same` names a parameter that this one equals, unless the user gives it a formula, a link or a value of its own.

    `meaning` is its name in plain words, such as "apparent survival", for tables, axes and reports. `outcomes` names
    each combination of the levels in `by` for them, as in {(1, 0): "left mark lost"}.
    """

    name: str
    at: Literal["interval", "occasion", "release", "session"] = "interval"
    kind: Literal["probability", "rate", "count", "number"] = "probability"
    per_time: bool = False
    start: float = 0.5
    formula: str = "1"
    fixed: float | None = None
    by: Mapping[str, Sequence[Hashable]] = field(default_factory=dict, hash=False)
    sums_over: int = 0
    reference: Callable[..., bool] | None = None
    log_linear: bool = False
    in_last_interval: bool = True
    after_capture: bool = True
    within_session: bool = False
    before_marking: bool = False
    same: str | None = None
    meaning: str = field(default="", compare=False)
    outcomes: Mapping[tuple[Hashable, ...], str] = field(default_factory=dict, compare=False)
    # Whether it is 1 at the reference level of its formula, which then has no intercept.
    relative: bool = field(default=False, repr=False)
    # Set by the model, from its process: whether the initial probabilities take its value at each first capture.
    at_first_capture: bool = field(default=False, repr=False)
    # A change on the scale of the link that matters.
    unit: float = field(default=1.0, repr=False)

    def __post_init__(self) -> None:
        if self.at not in ("interval", "occasion", "release", "session"):
            raise JaxtagError(
                f'{self.name}: at must be "interval", "occasion", "release" or "session", not {self.at!r}.'
            )
        if self.kind not in ("probability", "rate", "count", "number"):
            raise JaxtagError(f'{self.name}: kind must be "probability", "rate" or "count", not {self.kind!r}.')
        if not 0 <= self.sums_over <= len(self.by):
            raise JaxtagError(f"{self.name}: sums_over counts variables of by, which has {len(self.by)}.")
        if self.kind != "number" and not 0 < self.start < (1 if self.kind == "probability" else float("inf")):
            raise JaxtagError(f"{self.name}: start must lie inside the range of a {self.kind}, not at {self.start}.")

    @property
    def on_occasion(self) -> bool:
        """Whether a step takes its value from the occasion that closes it, and not from the one that opens it."""
        return self.at in ("occasion", "session") or (self.at == "release" and self.at_first_capture)

    @property
    def from_the_start(self) -> bool:
        """Whether it acts on animals that have not been marked yet."""
        return self.before_marking or self.at == "session"

    @property
    def over_time(self) -> bool:
        """Whether its values are shares of the occasions."""
        return "time" in self.summed

    @property
    def first_occasion(self) -> int:
        """The index of the first occasion that labels one of its values."""
        only_recaptures = self.at == "occasion" and not (self.before_marking or self.at_first_capture)
        return only_recaptures + (not self.after_capture) + self.over_time

    @property
    def variables(self) -> tuple[tuple[str, tuple[Hashable, ...]], ...]:
        """`by`, in a form that can be hashed."""
        return tuple((name, tuple(levels)) for name, levels in self.by.items())

    @property
    def components(self) -> list[tuple[Hashable, ...]]:
        """Every combination of the levels in `by`, the last variable varying fastest."""
        return list(product(*self.by.values()))

    @property
    def keys(self) -> tuple[Hashable, ...] | None:
        """The keys of the dict that the family's functions receive, or None if they receive one array."""
        return tuple(each[0] if len(each) == 1 else each for each in self.components) if self.by else None

    @property
    def summed(self) -> tuple[str, ...]:
        """The variables over which the values sum to 1."""
        return tuple(self.by)[len(self.by) - self.sums_over :]

    @property
    def group(self) -> int:
        """How many consecutive components sum to 1; 1 if none do."""
        return len(list(product(*(self.by[name] for name in self.summed))))

    def is_reference(self, component: tuple[Hashable, ...]) -> bool:
        """Whether this cell of a multinomial parameter is the one that the others are measured against."""
        if not self.sums_over:
            return False
        if self.reference is not None:
            return bool(self.reference(*component))
        return component[-self.sums_over :] == tuple(self.by[name][0] for name in self.summed)
