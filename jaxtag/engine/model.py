"""A built model: a family's declaration, some data, and a design for each parameter. Every feature works from one."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxtag.data import Histories
from jaxtag.design.fixing import as_conditions
from jaxtag.design.follow_up import Following
from jaxtag.design.latent import with_latent
from jaxtag.design.links import namespace
from jaxtag.design.occasion_groups import matching_columns
from jaxtag.design.parameter_design import Design, Specification
from jaxtag.design.population import Population, occasion_table
from jaxtag.design.quantities import as_newdata, distinct_quantities
from jaxtag.design.specification import specify
from jaxtag.design.variable_cautions import variable_cautions
from jaxtag.engine.abundance import catch_of, check_unseen, counts_animals, shared_unseen
from jaxtag.engine.by_animal.layout import AnimalLayout, AnyLayout, goes_by_animal
from jaxtag.engine.by_animal.objective import SideBySide
from jaxtag.engine.cells.layout import Layout
from jaxtag.engine.composite import Composite, CompositeLayout
from jaxtag.engine.events import Events
from jaxtag.engine.family import Family
from jaxtag.engine.occasion_cautions import occasion_cautions
from jaxtag.engine.paths import counts_sightings
from jaxtag.engine.random_effects.quadrature import Quadrature, self_adapting
from jaxtag.engine.random_effects.terms import RandomTerms
from jaxtag.engine.real_values import Aggregate, Catch, RealValues, real_values
from jaxtag.engine.runtime.compilation import Program
from jaxtag.engine.structure import Animals, Structure
from jaxtag.errors import JaxtagError, suggest
from jaxtag.formulas.levels import listing
from jaxtag.jax_settings import with_standard_settings
from jaxtag.likelihoods.recovery import has_only_returns
from jaxtag.likelihoods.values import arguments
from jaxtag.limits import MAX_COEFFICIENTS

Settings = Mapping[str, dict[str, Any]]  # the user's `fixed`, `same` and `links`
compiled_log_likelihood = Program(lambda objective, coef: -objective.value(coef), static=0)


class _Shared(NamedTuple):
    """What models that differ only in their formulas have in common."""

    family: Family
    animals: Animals
    designs: dict[Specification, Design]


class Unseen(NamedTuple):
    """The parameter that counts the animals never seen, and what was caught of their populations."""

    parameter: str
    catch: Callable[[], Catch]


_SHARED: ContextVar[dict[Any, _Shared] | None] = ContextVar("shared", default=None)


@contextmanager
def sharing(cache: dict[Any, _Shared]) -> Iterator[None]:
    """Models that are built within share their animals and their designs. They must have the same `occasions`."""
    token = _SHARED.set(cache)
    try:
        yield
    finally:
        _SHARED.reset(token)


def _shared(family: Family, data: Histories, occasions: Any) -> _Shared:
    cache = _SHARED.get()
    if cache is None:
        return _read_by(family, data, occasions)
    # A constructor may make its functions anew each time, so a declaration is known by its shape.
    parameters = tuple((each.name, each.variables, each.fixed, each.same) for each in family.parameters)
    key = family.name, id(data), repr(family.options), parameters, family.process.states, family.process.codes
    if key not in cache:
        cache[key] = _read_by(family, data, occasions)
    return cache[key]


def _read_by(family: Family, data: Histories, occasions: Any) -> _Shared:
    """The data as a family reads them."""
    process = family.process
    population = Population(
        data=data,
        layout=process.layout,
        occasions=occasion_table(occasions),
        recaptures=not has_only_returns(process),
        sessions=process.sessions,
        groups=family.groups,
        following=Following(family.options.get("visit_every")) if process.followed else None,
    )
    inputs = family.known(data)
    if not process.sessions and not population.encounters.intervals.all():
        raise JaxtagError(
            f"{data.source} has intervals of 0, which join occasions into sessions, but {family.name} has no "
            "sessions. Use RobustDesign or Pradel, or give each interval its length; closed captures need no intervals."
        )
    matching_columns(population.occasions, data.covariates, process.sessions)  # refuses a repeated time, used or not
    events = Events(process, family.parameters, inputs)
    animals = Animals(population.of(data, inputs), events)
    if not (animals.paths.end > animals.paths.start).any():
        raise JaxtagError(
            f"in {data.source}, no animal is released before the last occasion, so nothing can be estimated."
        )
    parameters = [
        replace(each, at_first_capture=True)
        if each.name in events.at_release and (each.at == "occasion" or events.models_first_event)
        else each
        for each in family.parameters
    ]
    return _Shared(family=replace(family, parameters=parameters), animals=animals, designs={})


class BuiltModel:
    """`given` are the formulas as the user gave them, and `structure` has the designs that they make."""

    lists_every_level = False  # as a model saved by the first release did, however many the levels of a random term
    knots_from_all_terms = False  # see `Specification`

    @with_standard_settings
    def __init__(
        self, family: Family, data: Histories, formulas: Mapping[str, str], settings: Settings, occasions: Any
    ) -> None:
        shared = _shared(family, data, occasions)
        self.family = replace(family, parameters=shared.family.parameters, process=shared.family.process)
        self.data = data
        self.process = self.family.process
        self.animals = shared.animals
        self.population = shared.animals.population
        self.occasions = self.population.occasions
        self.originals: dict[str, BuiltModel] = {}  # the parts of a joint model, as they were given
        self.settings = self._with_conditions(settings)
        self.given = dict(formulas)
        self._design(shared.designs)

    def _with_conditions(self, settings: Settings) -> Settings:
        """The settings, with values that are fixed by time written as conditions, which is how they are saved."""
        fixed = dict(settings["fixed"])
        for parameter in self.family.parameters:
            if parameter.name in fixed:
                fixed[parameter.name] = as_conditions(self.population, parameter, fixed[parameter.name])
        return {**settings, "fixed": fixed}

    def _design(self, designs: dict[Specification, Design]) -> None:
        specifications = specify(self.family.name, self.family.parameters, self.given, **self.settings)
        if not self.lists_every_level:
            specifications = with_latent(self.population, specifications, self.process.first_capture is not None)
        if self.knots_from_all_terms:
            specifications = [replace(each, knots_from_all_terms=True) for each in specifications]
        for each in specifications:
            if each not in designs:
                designs[each] = Design(self.population, each)
        self.structure = Structure.of(self.animals, [designs[each] for each in specifications])
        check_unseen(self.structure)
        if self.structure.size > MAX_COEFFICIENTS:
            raise JaxtagError(f"the model has {self.structure.size:,} coefficients; the limit is {MAX_COEFFICIENTS:,}.")

    def rebuilt(self, population: Population, formulas: Mapping[str, str], settings: Settings) -> "BuiltModel":
        """Another model of the same histories."""
        other = copy.copy(self)
        other.population = population
        other.animals = replace(self.animals, population=population)
        other.given = dict(formulas)
        other.settings = self._with_conditions(settings)
        other._design({})  # noqa: SLF001
        return other

    @property
    def data_sets(self) -> dict[str, "BuiltModel"]:
        """The model of each data set, by the name of its part."""
        return {"": self}

    def holder(self, name: str) -> tuple["BuiltModel", str]:
        """The model of the data set that a real value belongs to, and its name there."""
        return self, name

    @property
    def unseen(self) -> Unseen | None:
        """None unless the likelihood has such a number and it is estimated."""
        first = self.process.first_capture
        if first is None or first.unseen is None or self.real_values(first.unseen).fixed.all():
            return None
        return Unseen(parameter=first.unseen, catch=partial(catch_of, self.structure))

    @property
    def catch(self) -> Callable[[], Catch] | None:
        """What finds the catch of each population, if the family counts animals."""
        return partial(catch_of, self.structure) if any(map(counts_animals, self.family.derived.values())) else None

    def shares(self, coef: np.ndarray, n2ll: float | None = None) -> pd.DataFrame:
        """See `Fit.parts`."""
        raise JaxtagError(f"{self.family.name} has one data set. Only a Joint has parts.")

    def cautions_at(self, coef: np.ndarray) -> list[str]:
        """Where the way that the likelihood is computed fails at these internal coefficients."""
        return []

    def list_every_level(self) -> None:
        """Make each level of each random term a coefficient."""
        self.lists_every_level = True
        self._design({})

    @property
    def has_basis(self) -> bool:
        """Whether some formula has a spline or a polynomial."""
        return any(design.formula.has_basis for design in self.structure.designs)

    def take_knots_from_all_terms(self) -> None:
        """Place the knots as they were in a model that was saved in format 1."""
        self.knots_from_all_terms = True
        self._design({})

    def on(self, data: Histories) -> Structure:
        """This model's coefficients, for another data set of the same study."""
        population = self.structure.population
        other = population.of(data, self.family.known(data))
        if not np.array_equal(other.encounters.times, population.encounters.times):
            raise JaxtagError(
                f"{data.source} does not have the occasions that the model is built on: its times are "
                f"{listing(other.encounters.times, 12)}, and not {listing(population.encounters.times, 12)}."
            )
        return self.structure.on(other)

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("layout", "quickest_layout", "_tables")
        }

    @cached_property
    def layout(self) -> Layout:
        """The data's merged cells, padded to a standard size."""
        if isinstance(self.structure, Composite):
            return CompositeLayout(self.structure)  # type: ignore[return-value]
        return Layout([self.structure]).pad()

    @cached_property
    def quickest_layout(self) -> AnyLayout:
        """The merged cells or, where covariates leave nothing to merge, the animals side by side."""
        by_animal = not isinstance(self.structure, Composite) and goes_by_animal(self.structure)
        return AnimalLayout([self.structure]) if by_animal else self.layout

    @cached_property
    def _tables(self) -> dict[str, RealValues]:
        return {}

    @cached_property
    def n_eff(self) -> float:
        """The sample size of AICc."""
        counted = self.family.n_eff
        size = float(counted(self.animals) if callable(counted) else self.animals.sample_size(counted))
        return int(size) if size.is_integer() else size

    @property
    def names(self) -> list[str]:
        """Every parameter, then every derived quantity."""
        return [*self.structure.by_name, *self.family.derived]

    @property
    def estimated(self) -> list[str]:
        """The parameters that have coefficients of their own, then every derived quantity."""
        return [*(design.name for design in self.structure.all_designs if design.size), *self.family.derived]

    def sources(self, name: str) -> list[str]:
        """The parameters that a real value is made of."""
        if (derived := self.family.derived.get(name)) is not None:
            return (
                derived.sources(self.structure)
                if isinstance(derived, Aggregate)
                else list(arguments(derived.function) or ())
            )
        if name not in self.structure.by_name:
            raise JaxtagError(f"{self.family.name} has no parameter '{name}'. {suggest(str(name), self.names)}")
        return [name]

    def designs_of(self, name: str) -> list[Design]:
        """The designs of the `sources` of a real value."""
        return [self.structure.by_name[each][0] for each in self.sources(name)]

    def real_values(self, name: str, newdata: Any = None) -> RealValues:
        """The distinct values of a parameter, or those for new data."""
        sources = {each: self.structure.by_name[each] for each in self.sources(name)}
        if newdata is None and name in self._tables:
            return self._tables[name]
        if isinstance(derived := self.family.derived.get(name), Aggregate):
            rows = derived.rows([self.structure]) if newdata is None else as_newdata(newdata)
            values = derived.real_values(self.structure, rows)
        else:
            values = real_values(sources, derived, newdata)
        return values if newdata is not None else self._tables.setdefault(name, values)

    @property
    def data_cautions(self) -> list[str]:
        """The reader's warnings, then those about what this model makes of the data."""
        found = [*self.data.warnings, *variable_cautions(self.structure.designs), *shared_unseen(self.structure)]
        found += occasion_cautions(self.structure)
        found += self.family.cautions(self) if self.family.cautions else []
        if counts_sightings(self.data, self.process):
            found.append(
                f"{self.data.source}: the occasions hold numbers above 1, which are read as counts of sightings: any "
                "number above 0 is one encounter. Confirm that with counts=True. If they are strata, use a family that "
                "has strata."
            )
        return found

    @property
    def formulas(self) -> dict[str, str]:
        """The formula of each parameter that has coefficients or was given one."""
        designs = self.structure.designs
        return {each.name: each.specification.formula for each in designs if each.size or each.name in self.given}

    @property
    def name(self) -> str:
        """The model in the usual notation, such as `Phi(time) p(1)`."""
        parts = []
        for name in (parameter.name for parameter in self.family.parameters):
            design, _ = self.structure.by_name[name]
            rules = design.specification.rules
            fixed = [rule.shown + (f" if {rule.text}" if rule.text else "") for rule in rules]
            if design.name != name:
                parts.append(f"{name}={design.name}")
            elif rules and rules[0].text is None and not design.size:
                parts.append(f"{name}={fixed[0]}")
            else:
                parts.append(f"{name}({'; '.join([design.specification.formula.strip('~ '), *fixed])})")
        return " ".join(parts)

    @property
    def title(self) -> str:
        """The family and the `name`."""
        return f"{self.family.name} {self.name}"

    @property
    def terms(self) -> pd.DataFrame:
        """The `parameter` and `term` of each coefficient."""
        return pd.DataFrame(self.term_labels)

    @property
    def term_labels(self) -> dict[str, Any]:
        """The columns of `terms`."""
        pairs = [(design.name, column) for design in self.structure.designs for column in design.columns]
        return dict(zip(("parameter", "term"), np.array(pairs, dtype=object).reshape(-1, 2).T, strict=True))

    @property
    def stated_order(self) -> np.ndarray:
        """The order in which users give the coefficients: as in a fit's table, the spread of latent terms is last."""
        slots = RandomTerms(self.structure).slots
        return np.append(np.setdiff1d(np.arange(self.structure.size), slots), slots)

    def __repr__(self) -> str:
        return f"<{self.title} on {self.data.source}>"

    def internal(self, coef: Any) -> Any:
        """From coefficients in the user's units and order, which JAX may be tracing."""
        structure = self.structure
        if isinstance(coef, pd.DataFrame | pd.Series):
            coef = (coef["estimate"] if isinstance(coef, pd.DataFrame) else coef).to_numpy()
        # Plain numbers stay with NumPy, whose arithmetic needs no compilation.
        in_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(coef))
        coef = (jnp if in_jax else np).asarray(coef, dtype=float)
        if coef.shape != (structure.size,):
            raise JaxtagError(f"the model has {structure.size} coefficients (see `terms`), but got shape {coef.shape}.")
        return structure.from_user[:, self.stated_order] @ coef

    @with_standard_settings
    def log_likelihood(self, coef: Any) -> jax.Array:
        """At coefficients that `internal` takes."""
        structure = self.structure
        internal = self.internal(coef)
        if structure.latent is not None:
            terms = RandomTerms(structure)
            return self_adapting(Quadrature.fine(terms).objective(terms), internal)
        layout = self.quickest_layout
        if isinstance(structure, Composite):
            return compiled_log_likelihood(layout.objective(structure), internal)
        objective = replace(layout.objective(structure), wiring=structure.wiring.with_complements())
        if isinstance(objective, SideBySide):
            objective = objective.with_every_step()
        padded = namespace(internal).pad(internal, (0, layout.sizes.coefficients - structure.size))
        return compiled_log_likelihood(objective, padded)


def unshared_classes(models: Sequence[BuiltModel], name: str) -> list[str]:
    """The variables, such as a hidden class, that a parameter has values by in only some of the models."""
    each = [set(model.structure.by_name[name][0].parameter.by) for model in models if name in model.structure.by_name]
    return sorted(set.union(*each) - set.intersection(*each)) if each else []


def common_rows(models: Sequence[BuiltModel], name: str) -> pd.DataFrame:
    """New data with a row wherever any of the models has a distinct value of a parameter or a derived quantity."""
    designs = list(dict.fromkeys(design for model in models for design in model.designs_of(name)))
    if isinstance(derived := models[0].family.derived.get(name), Aggregate):
        return derived.rows([model.holder(name)[0].structure for model in models])
    if classes := unshared_classes(models, name):
        raise JaxtagError(
            f"{name} has a value for each {' and '.join(classes)} in some of the models, but not in others, "
            "so it is not one quantity. Choose a value that they share, such as an abundance."
        )
    return distinct_quantities(designs)[0]
