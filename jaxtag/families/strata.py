"""What the families with strata share: which strata there are, movement, and those that cannot be observed."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxtag.arguments import as_mapping
from jaxtag.data import Histories
from jaxtag.design.fixing import as_conditions
from jaxtag.design.parameters import Parameter
from jaxtag.design.population import Population
from jaxtag.engine.variables import users_of, varying_by
from jaxtag.errors import JaxtagError, suggest
from jaxtag.likelihoods.strata import NO_PREVIOUS, PREVIOUS, STRATUM
from jaxtag.limits import MAX_STRATA, MAX_STRATA_WITH_MEMORY


def symbols_in(data: Histories, columns: Any) -> list[str]:
    """Those other than 0 and '.' that some columns of codes have."""
    return sorted(
        each for index, each in enumerate(data.symbols) if each not in ("0", ".") and (columns == index).any()
    )


class Strata(NamedTuple):
    """Those of a model."""

    names: list[str]
    unobservable: list[str]

    @classmethod
    def of(
        cls, data: Histories, seen: Sequence[str], names: Sequence[str] | None, unobservable: Sequence[str] | None
    ) -> "Strata":
        """From the strata in which the data have captures, and those that the user gave."""
        listed = list(seen) if names is None else _listed(names)
        hidden = [name for name in listed if name not in seen] if unobservable is None else _listed(unobservable)
        if len(set(listed)) < len(listed) or any(name in ("0", "dead") or not name.isalnum() for name in listed):
            doubt = ' If "?" is a capture whose stratum is not known, use Multievent with unknown="?".' * (
                "?" in listed
            )
            raise JaxtagError(
                f"strata must be distinct letters or words other than 0 and 'dead', not {', '.join(listed)}.{doubt}"
            )
        if len(listed) > MAX_STRATA:
            raise JaxtagError(f"{data.source} has {len(listed)} strata; the limit is {MAX_STRATA}. Merge some.")
        for name in (*seen, *hidden):
            if name not in listed:
                raise JaxtagError(f"'{name}' is not among the strata. Add it to them. {suggest(name, listed)}")
        for name in set(seen) & set(hidden):
            raise JaxtagError(f"stratum '{name}' is said to be unobservable, but {data.source} has captures in it.")
        return cls(names=listed, unobservable=hidden)

    @property
    def by(self) -> dict[str, tuple[str, ...]]:
        return {STRATUM: tuple(self.names)}

    @property
    def options(self) -> dict[str, Any]:
        return {"strata": self.names, "unobservable": self.unobservable}

    def movement(self, memory: bool = False) -> Parameter:
        """The parameter Psi."""
        Psi = Parameter(
            "Psi",
            start=0.2,
            by=self.by | {"tostratum": tuple(self.names)},
            sums_over=1,
            reference=operator.eq,
            in_last_interval=False,
            meaning="transition probability",
        )
        return varying_by([Psi], [Psi.name] * memory, PREVIOUS, [NO_PREVIOUS, *self.names], {})[0]

    def has_memory(self, data: Histories, options: Mapping[str, Any]) -> bool:
        """Whether the formula of Psi names `previous`."""
        users = users_of(PREVIOUS, options, data)
        if others := sorted(users - {"Psi"}):
            raise JaxtagError(f"{others[0]}: only Psi can depend on the {PREVIOUS} stratum.")
        if users and (len(self.names) > MAX_STRATA_WITH_MEMORY or NO_PREVIOUS in self.names):
            raise JaxtagError(
                f"with {PREVIOUS} there can be at most {MAX_STRATA_WITH_MEMORY} strata, and none called "
                f"'{NO_PREVIOUS}'. Merge or rename some."
            )
        return bool(users)

    def fix_where_unobservable(
        self, population: Population, parameter: Parameter, options: dict[str, Any], value: float = 0.0
    ) -> None:
        """Add those values to the user's `fixed`, whose own then hold only in the strata that can be observed."""
        if not self.unobservable:
            return
        fixed = as_mapping("fixed", options.get("fixed"), '{"r": 0}')
        given = as_conditions(population, parameter, fixed.get(parameter.name, {}))
        watched = " & ".join(f"stratum != '{name}'" for name in self.unobservable)
        ours = {f"stratum == '{name}'": value for name in self.unobservable}
        rules = given.items() if isinstance(given, dict) else [(watched, given)]
        own = {text if each == value or watched in text else f"({text}) & {watched}": each for text, each in rules}
        options["fixed"] = fixed | {parameter.name: own | ours}


def _listed(given: Sequence[str]) -> list[str]:
    """A list of strata, which may also be written "A,B,C" or "ABC"."""
    if isinstance(given, str) and "," in given:
        given = given.split(",")
    return [str(name).strip() for name in given]
