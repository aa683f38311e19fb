"""Abundance: numbers of animals by group and time, from the chances of first capture and the numbers caught."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from jaxtag.design.distinct import codes_of, distinct
from jaxtag.design.links import Array, namespace
from jaxtag.design.parameters import MIXTURE
from jaxtag.design.population import as_times
from jaxtag.design.quantities import Quantities
from jaxtag.engine.first_capture import membership
from jaxtag.engine.random_effects.averaging import over_all_animals
from jaxtag.engine.real_values import Aggregate, Catch, Derived, RealValues, Whole
from jaxtag.engine.structure import Structure
from jaxtag.errors import JaxtagError, suggest
from jaxtag.formulas.levels import label, listing
from jaxtag.likelihoods.first_capture import first_chances
from jaxtag.likelihoods.process import MARKED_IN
from jaxtag.likelihoods.strata import STRATUM
from jaxtag.likelihoods.values import arguments, call
from jaxtag.numerics import TINY, ZERO_PROBABILITY


@dataclass(frozen=True)
class Abundance(Aggregate):
    """A number of animals, which a family reports for each group.

    `function` takes, by name, the parameters as a `FirstCapture` does, the chance of being `seen` and the number
    `caught` [sessions, animals], and the number `removed` [occasions, animals]. It gives an array with a row for each
    "session" (the whole study, if it has none), "occasion" or "interval", as `over` says, and its columns are summed.

    With `at_least_caught` no limit lies below the number caught. The limits are log-normal: for the number itself, or
    with `spread_of_unseen` for the part of it that was not caught. `variance` is a like function, for any variance that
    the number would have even if the parameters were known.
    """

    function: Callable[..., Array]
    over: Literal["session", "occasion", "interval"] = "session"
    at_least_caught: bool = False
    spread_of_unseen: bool = False
    variance: Callable[..., Array] | None = None
    link: str = "log"

    def sources(self, structure: Structure) -> list[str]:
        """The parameters that it is made of."""
        first = structure.wiring.process.first_capture
        if first is None:
            raise JaxtagError("an abundance needs a process with a first_capture.")
        names = [name for function in (self.function, self.variance) if function for name in arguments(function) or ()]
        names += (arguments(first.of_session) or structure.by_name) if {"seen", first.unseen} & {*names} else []
        return _with_share(structure, names)

    def _needed(self, structure: Structure) -> list[str]:
        """The `sources` that its value rests on. The others only say whether the design can estimate it."""
        names = arguments(self.function) or ()
        return self.sources(structure) if "seen" in names else _with_share(structure, list(names))

    def rows(self, structures: Sequence[Structure]) -> pd.DataFrame:
        """Each group, at each time."""
        population = structures[0].population
        if len({each.population.groups for each in structures}) > 1:
            raise JaxtagError("the models part the animals into different groups. Give them all the same `by`.")
        groups = population.data.covariates[list(population.groups)]
        groups = groups.take(distinct((codes_of(column) for _, column in groups.items()), len(groups))[1])
        rows = groups.sort_values(list(groups)).astype(str).reset_index(drop=True)
        name, times = self._times(structures[0])
        times = times.astype(int) if (times % 1 == 0).all() else times
        if strata := _strata(structures[0]):
            rows = pd.DataFrame({STRATUM: strata}).merge(rows, how="cross")
        return rows if name is None else pd.DataFrame({name: times}).merge(rows, how="cross")

    def _times(self, structure: Structure) -> tuple[str | None, np.ndarray]:
        population = structure.population
        times = population.encounters.times
        if self.over == "session":
            return "session" if population.sessions else None, times[population.visit == 0]
        return "time", times if self.over == "occasion" else times[:-1]

    def real_values(self, structure: Structure, newdata: pd.DataFrame, sets: Any = None) -> RealValues:
        """Groups that the new data do not tell apart are summed. `sets` are sparse counts [data sets, rows]."""
        counts = _Counts(structure, self.sources(structure), self._needed(structure), sets)
        time, member = self._time_of(structure, newdata), _members(structure, newdata)
        total = partial(counts.total, time, member)
        caught = counts.known["caught"] if self.over == "session" else counts.on_each_occasion
        least = np.einsum("rk,rkd->dr", member, caught[time]) * self.at_least_caught
        least = least[0] if sets is None else least
        whole = Whole(
            floor=least * self.spread_of_unseen,
            variance=None if self.variance is None else partial(total, self.variance, False),
            pooled=partial(_pooled, self, newdata),
            outside=_uncatchable(structure, newdata, counts) if self.over == "session" else None,
            least=least,
            structural=partial(total, self.function, True),
            catch=partial(catch_of, structure, newdata) if self._weights_up else None,
        )
        return RealValues(newdata, counts.inputs, Derived(partial(total, self.function, False), "log"), whole)

    @property
    def _weights_up(self) -> bool:
        return self.over == "session" and {"caught", "seen"} <= set(arguments(self.function) or ())

    def _time_of(self, structure: Structure, newdata: pd.DataFrame) -> np.ndarray:
        name, times = self._times(structure)
        if name is None:
            return np.zeros(len(newdata), dtype=int)
        if name in newdata or name.capitalize() in newdata:
            given = as_times(newdata[name]) if name in newdata else as_times(newdata[name.capitalize()]) + times[0]
            if ((found := pd.Index(times).get_indexer(given.round(9))) >= 0).all():
                return found + len(times) * _stratum_of(structure, newdata)
        raise JaxtagError(f"this number needs a '{name}' in each row of newdata: one of {listing(times, 12)}.")


def _with_share(structure: Structure, names: list[str]) -> list[str]:
    """Those that are parameters, in order, and the share of the first hidden class if one of them is by class."""
    known = [name for name in structure.by_name if name in names]
    is_mixed = any(MIXTURE in structure.by_name[name][0].parameter.by for name in known)
    return [name for name in structure.by_name if name in known or (is_mixed and name == "pi")]


def _strata(structure: Structure) -> Sequence[str]:
    """Where a process has several codes, each has its own animals in each session."""
    codes = structure.events.process.codes[1:]
    return codes if len(codes) > 1 else ()


def _stratum_of(structure: Structure, newdata: pd.DataFrame) -> np.ndarray | int:
    if not (strata := _strata(structure)):
        return 0
    if STRATUM in newdata and ((found := pd.Index(strata).get_indexer(newdata[STRATUM].map(label))) >= 0).all():
        return found
    raise JaxtagError(f"this number needs a '{STRATUM}' in each row of newdata: one of {', '.join(strata)}.")


def counts_animals(derived: Derived | Aggregate | None) -> bool:
    return isinstance(derived, Abundance)


def catch_of(structure: Structure, newdata: pd.DataFrame | None = None) -> Catch:
    """For each row of new data, or for each group in each session.

    Where animals differ in their chance p* of being seen, it is the harmonic mean over those that were marked, which
    is the mean over the whole population.
    """
    weighted = Abundance(_weighted_up)
    newdata = weighted.rows([structure]) if newdata is None else newdata
    sources = weighted.sources(structure)
    counts = _Counts(structure, sources, sources, None)
    time = weighted._time_of(structure, newdata)  # noqa: SLF001
    member = _members(structure, newdata)
    marked = member @ counts.known["of_kind"][0, :, 0]

    def chance(**values: Array) -> Array:
        return marked / counts.total(time, member, _weighted_up, False, **values)

    return Catch(
        caught=np.sum(member * counts.known["caught"][time, :, 0], axis=1),
        chance=RealValues(labels=newdata, inputs=counts.inputs, derived=Derived(chance, "logit"), whole=Whole()),
        captures_of_each=structure.animals.catches.sum() / np.abs(structure.population.data.freq).sum(),
    )


def _weighted_up(of_kind: Array, seen: Array) -> Array:
    return of_kind / (seen + TINY)


def _uncatchable(structure: Structure, newdata: pd.DataFrame, counts: "_Counts") -> np.ndarray | None:
    """[rows] which count animals that fixed values leave no chance of capture, so that nothing tells their number."""
    inputs = [quantities for quantities, _ in counts.inputs.values()]
    if not any((quantities.rows.fixed == 0).any() for quantities in inputs):
        return None
    start = np.concatenate([design.start() for design in structure.designs])
    return (catch_of(structure, newdata).chance.values(start) < ZERO_PROBABILITY) | any(
        quantities.outside.any() for quantities in inputs
    )


def _pooled(abundance: Abundance, newdata: pd.DataFrame, structure: Structure, sets: Any) -> RealValues:
    return abundance.real_values(structure, newdata, sets)


def _members(structure: Structure, newdata: pd.DataFrame) -> np.ndarray:
    """[rows, kinds] which kinds of animal each row of new data counts."""
    population, examples = structure.population, structure.kinds_before_marking[1]
    member = np.ones((len(newdata), len(examples)), dtype=bool)
    others = {str(name).lower(): name for name in population.data.covariates if name not in population.groups}
    for given in newdata.columns:
        if (other := others.get(str(given).lower())) is not None:
            raise JaxtagError(
                f"this number counts the animals whatever their '{other}'. For a number in each of its groups, build "
                f"the model with by={[*population.groups, other]!r}; for the total, leave it out of newdata."
            )
        for name in (each for each in population.groups if each.lower() == str(given).lower()):
            codes, levels = pd.factorize(population.data.covariates[name].take(examples))
            known, asked = [label(each) for each in levels], [label(each) for each in newdata[given]]
            if unknown := sorted(set(asked) - set(known)):
                raise JaxtagError(f"{name} has no level '{unknown[0]}'. {suggest(unknown[0], known)}")
            member &= np.array([known.index(each) for each in asked], dtype=int)[:, None] == codes
    return member


class _Counts:
    """What a function of abundance takes, for each kind of animal. It is averaged over any latent effects."""

    def __init__(self, structure: Structure, sources: Sequence[str], needed: Sequence[str], sets: Any) -> None:
        self.structure, population, paths = structure, structure.population, structure.animals.paths
        kind_of, examples = structure.kinds_before_marking
        self.member, freq = membership(population), population.data.freq
        self.situations = structure.situations_before_marking(examples)
        captures = [paths.captures(structure.events)]
        if strata := _strata(structure):
            code = np.pad(structure.events.code[paths.events], ((1, 0), (0, 0)))
            code[paths.start, paths.animal] = population.inputs[MARKED_IN] + 1
            captures = [captures[0] & (code == index + 1) for index in range(len(strata))]
        in_session = np.concatenate([self.member.astype(np.float32) @ each > 0 for each in captures])
        removed = (freq < 0) & (paths.end == np.arange(population.steps + 1)[:, None])
        sets = sparse.csr_array(np.abs(freq)[None]) if sets is None else sets

        def by_kind(counted: np.ndarray) -> np.ndarray:
            """[times, kinds, data sets] from whether each row counts at each time."""
            time, row = np.nonzero(counted)
            shape = len(counted) * len(examples), len(freq)
            sums = sparse.csr_array((np.ones(len(row)), (time * len(examples) + kind_of[row], row)), shape) @ sets.T
            return sums.toarray().reshape(len(counted), len(examples), -1)

        self.known = {
            "caught": by_kind(in_session),
            "removed": by_kind(removed),
            "of_kind": by_kind(np.ones_like(in_session)),
        }
        self.on_each_occasion = by_kind(paths.captures(structure.events) > 0)
        self.inputs = {}
        at_nodes, self.weights = over_all_animals(structure, needed)
        for name in sources:
            design, span = structure.by_name[name]
            rows = at_nodes.get(name, structure.tables[structure.all_designs.index(design)].rows)
            self.inputs[name] = Quantities(design.transform, rows, np.arange(len(rows.offset))), span

    def total(
        self, time: np.ndarray, member: np.ndarray, function: Callable[..., Array], implied: bool, /, **given: Array
    ) -> Array:
        """[..., rows] from the values [..., cells] of the inputs. With `implied`, the number unseen gives the catch."""
        structure, xp, tables = self.structure, namespace(*given.values()), []
        leading = np.shape(next(iter(given.values())))[:-1]
        sets, nodes = math.prod(leading), len(self.weights)

        def at_each_node(array: Array) -> Array:
            return array if nodes == 1 or array.shape[-1] != sets else xp.repeat(array, nodes, axis=-1)

        def averaged(array: Array) -> Array:
            return array if nodes == 1 else array.reshape(*array.shape[:-1], -1, nodes) @ self.weights

        # Draws or replicates go last, where they broadcast, and within each of them the nodes.
        for slot, table, index in zip(structure.wiring.slots, structure.tables, self.situations, strict=True):
            values = next((given[name] for name in slot.names if name in given), table.rows.fixed)
            values = xp.reshape(values, (-1, table.situations, table.components)).transpose(1, 2, 0)
            values = at_each_node(values)
            scaled = index is not None and table.length is not None
            tables.append(slot.transform.over_interval(values, table.length[:, None, None]) if scaled else values)  # type: ignore[index]
        named: dict[str, Any] = structure.wiring.name_by_occasion(tables, self.situations)
        first = structure.wiring.process.first_capture
        assert first is not None
        implied = implied and first.unseen in given
        if implied or "seen" in (arguments(function) or ()):
            own = replace(first, chances=first.of_session, within_session=None)
            each_stratum = [
                named | {MARKED_IN: 0 * named[MARKED_IN] + index} for index in range(len(_strata(structure)))
            ]
            seen = [first_chances(own, each, self.member).seen for each in each_stratum or [named]]
            named["seen"] = at_each_node(averaged(xp.concatenate(seen)))
        if first.unseen is not None:
            named[first.unseen] = named[first.unseen][self.member.argmax(axis=1)]
        known = {name: at_each_node(each) for name, each in self.known.items()}
        if implied and first.unseen is not None:
            known = {
                "caught": named[first.unseen] * named["seen"] / (1 - named["seen"]),
                "removed": 0 * known["removed"],
            }
        found = averaged(_over_classes(function, named | known))
        return xp.einsum("rk,rkd->dr", 1.0 * member, found[time]).reshape(*leading, len(time))


def _over_classes(function: Callable[..., Array], values: dict[str, Any]) -> Array:
    """Where a function takes a parameter that differs by hidden class, each class has its share of the animals."""
    mixed = [name for name in arguments(function) or () if MIXTURE in dict(getattr(values.get(name), "variables", ()))]
    if not mixed:
        return call(function, values)
    first, second = (
        call(function, values | {name: values[name].at(MIXTURE, index) for name in mixed}) for index in (0, 1)
    )
    return values["pi"][:1] * first + (1 - values["pi"][:1]) * second


def check_unseen(structure: Structure) -> None:
    """Refuse a covariate that the animals never seen would need, and that is not known from their group."""
    first, population = structure.wiring.process.first_capture, structure.population
    if first is not None and first.within_session is not None and structure.latent is not None:
        raise JaxtagError(
            f"with sessions, this family cannot have an effect of each {structure.latent.name}. Use a covariate, or "
            'two hidden classes with p="mixture".'
        )
    if first is None or first.unseen is None:
        return
    table = population.data.covariates
    group, examples = distinct((codes_of(table[name]) for name in population.groups), len(table))
    for design in compress(structure.all_designs, structure.wiring.before_marking):
        for name, column in ((own, each) for own in design.variables for each in population.columns(own)):
            if len(distinct([group, codes_of(table[column])], len(table))[1]) > len(examples):
                raise JaxtagError(
                    f"{design.name}: '{name}' differs between the animals of a group, and those that were never seen "
                    f"have no value of it. If it marks separate populations, give by={[*population.groups, column]!r}. "
                    "If it is an individual covariate, use a model that conditions on being seen: Huggins, Pradel, "
                    'CJS, or RobustDesign with abundance="huggins".'
                )


def shared_unseen(structure: Structure) -> list[str]:
    """A caution if one number of unseen animals serves populations that need not be alike."""
    first, population = structure.wiring.process.first_capture, structure.population
    if first is None or first.unseen is None:
        return []
    design = structure.by_name[first.unseen][0]
    used = {column for name in design.variables for column in population.columns(name)}
    missing = [name for name in population.groups if name not in used]
    by_session = population.sessions and not {"session", "time", "Session", "Time"} & set(design.variables)
    if not (design.size and (missing or by_session)):
        return []
    formula = " * ".join([*(["session"] if population.sessions else []), *population.groups])
    pooled = " To count all the animals as one population, give by=[]." * bool(missing)
    return [
        f"{design.name} is the same for each {' and each '.join(['session'] * by_session + missing)}, so the model "
        f"takes each to have the same number of animals that were never seen. That biases abundance unless they are "
        f'alike in size. Try {design.name}="{formula}".{pooled}'
    ]
