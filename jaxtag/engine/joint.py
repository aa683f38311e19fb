"""Several built models as one, with some parameters in common."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxtag.design.fixing import as_conditions
from jaxtag.design.parameter_design import Design, Use
from jaxtag.design.population import Population, occasion_table
from jaxtag.design.quantities import as_newdata
from jaxtag.design.sharing import PART, check_times, check_units, merged, pooled, with_part
from jaxtag.design.specification import is_constant, specify
from jaxtag.engine.composite import Composite, spans_of
from jaxtag.engine.family import Family
from jaxtag.engine.model import BuiltModel, Settings, Unseen, compiled_log_likelihood
from jaxtag.engine.objective import Objective, Sum
from jaxtag.engine.real_values import Catch, RealValues
from jaxtag.engine.structure import Part, Structure
from jaxtag.errors import JaxtagError, suggest
from jaxtag.formulas.formula import parse_formula
from jaxtag.jax_settings import with_standard_settings

_NEEDS_ONE = "this works on one data set, and a Joint has several. Run it on the model of each part, fitted alone."


class Member(NamedTuple):
    """A parameter of one part."""

    part: str
    parameter: str

    def __str__(self) -> str:
        return f"{self.part}.{self.parameter}"


class JointStructure(Composite):
    """The designs of the shared parameters, then the others of each part."""

    refusal = _NEEDS_ONE

    def objective(self, of_part: Callable[[Structure], Objective]) -> Sum:
        objectives = tuple(of_part(part.structure) for part in self.parts)
        maps = []
        for part, objective in zip(self.parts, objectives, strict=True):
            maps.append(np.pad(np.eye(self.size)[part.columns], ((0, objective.size - len(part.columns)), (0, 0))))
        return Sum(parts=objectives, maps=tuple(maps), size=self.size)  # type: ignore[arg-type]


class JointModel(BuiltModel):
    """`originals` are the parts as they were given, and `parts` have their views of the shared designs.

    Its `data` and `population` hold only the releases of all the parts, for labels and for new data.
    """

    @with_standard_settings
    def __init__(
        self,
        originals: Mapping[str, BuiltModel],
        shared: Mapping[str, Sequence[str]],
        formulas: Mapping[str, str],
        settings: Settings,
        occasions: Any,
    ) -> None:
        self.originals = dict(originals)
        self.given = dict(formulas)
        self._members = _members_of(self.originals, shared)
        self.occasions = occasion_table(occasions)
        tables = [self.occasions, *(part.occasions for part in originals.values())]
        labelled = {name: with_part(part.population, name, list(originals)) for name, part in originals.items()}
        self.population = pooled(list(labelled.values()), next((each for each in tables if each is not None), None))
        self.data = self.population.data
        self.parts = {name: self._prepared(name, population, settings) for name, population in labelled.items()}
        self.settings = settings
        self._join(self._shared_designs())
        self.family = self._family()

    def _prepared(self, name: str, population: Population, settings: Settings) -> BuiltModel:
        """A part with what the Joint says of its parameters. A shared one gets a design of its own, to be replaced."""
        part = self.originals[name]
        if isinstance(part.structure, Composite) or part.structure.latent is not None:
            raise JaxtagError(
                f"the part '{name}' cannot be joined: it is itself a Joint, imputes a covariate, or has a random "
                "effect for each animal or small group. Fit it alone."
            )

        def own(values: Mapping[str, Any]) -> dict[str, Any]:
            return {key.removeprefix(f"{name}."): each for key, each in values.items() if key.startswith(f"{name}.")}

        formulas = part.given | own(self.given)
        changed = {kind: part.settings[kind] | own(settings.get(kind, {})) for kind in part.settings}
        for shared, members in self._members.items():
            for member in (each for each in members if each.part == name):
                key = member.parameter
                if not is_constant(formulas.get(key, "1")) or any(key in each for each in changed.values()):
                    raise JaxtagError(
                        f"{member} is shared as {shared}, so it can have no formula, link, `same` or fixed value of "
                        f'its own. Give them to the Joint, as in {shared}="time".'
                    )
                formulas[key] = "1"
        occasions = self.population.occasions if part.occasions is None else merged(part.occasions, self.occasions)
        return part.rebuilt(replace(population, occasions=occasions, began=self.data.begin_time), formulas, changed)

    def _shared_designs(self) -> dict[str, Design]:
        own = {
            name: {str(each): self.parts[each.part].structure.by_name[each.parameter][0] for each in members}
            for name, members in self._members.items()
        }
        parameters = {}
        for name, designs in own.items():
            check_units(name, designs)
            parameters[name] = replace(next(iter(designs.values())).parameter, name=name, fixed=None, same=None)

        def unowned(values: Mapping[str, Any]) -> dict[str, Any]:
            return {key: each for key, each in values.items() if key.partition(".")[0] not in self.parts or key in own}

        fixed = unowned(self.settings["fixed"])
        for name in fixed.keys() & parameters.keys():
            fixed[name] = as_conditions(self.population, parameters[name], fixed[name])
        self.settings = {**self.settings, "fixed": self.settings["fixed"] | fixed}
        links = unowned(self.settings["links"])
        designs = {}
        for specification in specify("Joint", list(parameters.values()), unowned(self.given), fixed, {}, links):
            name = specification.parameter.name
            formula = parse_formula(specification.formula)
            named = [*formula.variables, *formula.random, *(x for rule in specification.rules for x in rule.variables)]
            uses = [
                Use(self.parts[member.part].population, design.members)
                for member, design in zip(self._members[name], own[name].values(), strict=True)
            ]
            variables = [each for each in named if each not in specification.parameter.by]
            check_times(name, dict(zip(own[name], uses, strict=True)), variables)
            designs[name] = Design(self.population, specification, uses)
        return designs

    def _join(self, shared: Mapping[str, Design]) -> None:
        """Give each part its views of the shared designs, and number the coefficients."""
        designs = dict(shared)
        holders: dict[str, list[str]] = {}
        for name, part in self.parts.items():
            seen = []
            holders[name] = []
            for design in part.structure.designs:
                member = Member(name, design.name)
                key = next((each for each, members in self._members.items() if member in members), str(member))
                if key in shared:
                    seen.append(shared[key].as_used_by(self._members[key].index(member)))
                else:
                    seen.append(design)
                    designs[key] = _renamed(design, name)
                holders[name].append(key)
            part.structure = Structure.of(part.animals, seen)
        spans = dict(zip(designs, spans_of(list(designs.values())), strict=True))
        places = np.arange(sum(design.size for design in designs.values()))
        parts = [
            Part(structure=part.structure, columns=np.concatenate([places[spans[key]] for key in holders[name]]))
            for name, part in self.parts.items()
        ]
        self.structure = JointStructure(list(designs.values()), parts)
        by_name = {}
        for name, design in shared.items():
            by_name[name] = design, spans[name]
        for name, part in self.parts.items():
            key_of = dict(zip((design.name for design in part.structure.designs), holders[name], strict=True))
            for parameter, (design, _) in part.structure.by_name.items():
                leader = next(each for each in part.structure.designs if each is design or design in each.shared)
                whole = designs[key_of[leader.name]]
                view = whole if leader is design else whole.shared[leader.shared.index(design)]
                by_name[f"{name}.{parameter}"] = view, spans[key_of[leader.name]]
        vars(self.structure)["by_name"] = by_name

    def _family(self) -> Family:
        def prefixed(field: str) -> dict[str, Any]:
            pairs = self.parts.items()
            return {f"{name}.{key}": each for name, part in pairs for key, each in getattr(part.family, field).items()}

        meanings = prefixed("meanings")
        for name, members in self._members.items():
            words = {meanings.get(str(each), "").removeprefix("apparent ") for each in members}
            meanings |= {name: words.pop()} if len(words) == 1 else {}
        shared = {str(each) for members in self._members.values() for each in members}
        by_name = self.structure.by_name
        methods = [part.family.method if part.family.built_in else part.family.name for part in self.parts.values()]
        return Family(
            parameters=[replace(by_name[name][0].parameter, name=name) for name in by_name if name not in shared],
            process=None,  # type: ignore[arg-type]
            derived=prefixed("derived"),
            options={"shared": {name: list(map(str, members)) for name, members in self._members.items()}},
            default_starts=max(part.family.default_starts for part in self.parts.values()),
            meanings=meanings,
            captions=prefixed("captions"),
            headline=tuple(self._members),
            method=f"the joint likelihood of independent data sets, under {' and '.join(dict.fromkeys(methods))}",
            name="Joint",
            built_in=True,
        )

    @property
    def process(self) -> Any:  # type: ignore[override]
        raise JaxtagError(_NEEDS_ONE)

    @property
    def data_sets(self) -> dict[str, BuiltModel]:
        return self.parts

    @cached_property
    def n_eff(self) -> float:
        return sum(part.n_eff for part in self.parts.values())

    def holder(self, name: str) -> tuple[BuiltModel, str]:
        part, _, own = name.partition(".")
        return (self.parts[part], own) if name not in self._members and name in self.names else (self, name)

    def sources(self, name: str) -> list[str]:
        part, own = self.holder(name)
        if part is self:
            return super().sources(name)
        return [f"{name.partition('.')[0]}.{each}" for each in part.sources(own)]

    def real_values(self, name: str, newdata: Any = None) -> RealValues:
        part, own = self.holder(name)
        if part is self:
            return super().real_values(name, newdata)
        prefix = name.partition(".")[0]
        if newdata is not None and any(PART in design.variables for design in part.designs_of(own)):
            newdata = as_newdata(newdata).assign(**{PART: prefix})
        return _placed(part.real_values(own, newdata), self.structure.parts[list(self.parts).index(prefix)].columns)

    @property
    def data_cautions(self) -> list[str]:
        found = [message for part in self.parts.values() for message in part.data_cautions]
        if len({part.data.fingerprint for part in self.parts.values()}) < len(self.parts):
            found.append(
                "Two parts have the same histories. A Joint takes its parts to be of different animals, so if "
                "these are the same ones, every interval is too narrow."
            )
        return list(dict.fromkeys(found))

    @property
    def unseen(self) -> Unseen | None:
        """That of the part with the fewest recaptures."""
        found = []
        for (name, model), part in zip(self.parts.items(), self.structure.parts, strict=True):
            if (own := model.unseen) is not None:
                catch = partial(_placed_catch, own.catch, part.columns)
                found.append(Unseen(parameter=f"{name}.{own.parameter}", catch=catch))
        return min(found, key=lambda each: each.catch().captures_of_each, default=None)

    @property
    def catch(self) -> Callable[[], Catch] | None:
        return None if (unseen := self.unseen) is None else unseen.catch

    def shares(self, coef: np.ndarray, n2ll: float | None = None) -> pd.DataFrame:
        """Each part's n2ll at internal coefficients. Random terms get a row for what is left of the whole `n2ll`."""
        joint: Any = self.layout.objective(self.structure)
        rows = [
            {
                "part": name,
                "family": part.family.name,
                "data": part.data.source,
                "animals": np.abs(part.data.freq).sum(),
                "n_eff": part.n_eff,
                "n2ll": -2 * float(compiled_log_likelihood(objective, matrix @ coef)),
            }
            for (name, part), objective, matrix in zip(self.parts.items(), joint.parts, joint.maps, strict=True)
        ]
        if n2ll is not None and self.structure.has_random_terms:
            rows.append({"part": "(random terms)", "n2ll": n2ll - sum(row["n2ll"] for row in rows)})
        return pd.DataFrame(rows)


def _members_of(parts: Mapping[str, BuiltModel], shared: Mapping[str, Sequence[str]]) -> dict[str, list[Member]]:
    known = {
        f"{name}.{each.name}": Member(name, each.name)
        for name, part in parts.items()
        for each in part.family.parameters
    }
    taken: set[str] = set()
    for name, listed in shared.items():
        if not (isinstance(name, str) and name.isidentifier() and isinstance(listed, list | tuple) and len(listed) > 1):
            raise JaxtagError('shared gives a name to two or more parameters, as in {"S": ["live.Phi", "dead.S"]}.')
        for each in listed:
            if not isinstance(each, str) or each not in known:
                raise JaxtagError(f"shared: no part has a parameter '{each}'. {suggest(str(each), known)}")
            if each in taken:
                raise JaxtagError(f"shared names {each} twice. Keep one.")
            taken.add(each)
    return {name: [known[each] for each in listed] for name, listed in shared.items()}


def _renamed(design: Design, part: str) -> Design:
    """Under the name that a Joint knows it by."""
    view = copy.copy(design)
    view.name = f"{part}.{design.name}"
    view.random = [term._replace(parameter=view.name) for term in design.random]
    view.shared = [_renamed(each, part) for each in design.shared]
    return view


def _placed(values: RealValues, columns: np.ndarray) -> RealValues:
    """A part's values as functions of all the coefficients, of which it has the given `columns`."""
    inputs = {}
    for name, (quantities, span) in values.inputs.items():
        own = columns[span]
        inputs[name] = quantities, slice(int(own[0]), int(own[-1]) + 1) if len(own) else slice(0, 0)
    whole = values.whole
    if whole is not None and whole.catch is not None:
        whole = whole._replace(catch=partial(_placed_catch, whole.catch, columns))
    return values._replace(inputs=inputs, whole=whole)


def _placed_catch(make: Callable[[], Catch], columns: np.ndarray) -> Catch:
    catch = make()
    return catch._replace(chance=_placed(catch.chance, columns))
