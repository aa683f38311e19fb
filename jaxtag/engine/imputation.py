"""A model of an individual covariate that is missing for some animals, or between their captures."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxtag.data import Histories
from jaxtag.data.histories import like
from jaxtag.design.parameter_design import Design, Specification
from jaxtag.design.parameters import Parameter
from jaxtag.design.population import Population
from jaxtag.engine.composite import Composite, spans_of
from jaxtag.engine.family import Family
from jaxtag.engine.missing_covariate import CovariateBlock, CovariateSteps, MissingCovariate, TableRows
from jaxtag.engine.model import BuiltModel, Settings
from jaxtag.engine.objective import Objective
from jaxtag.engine.structure import Part, Structure
from jaxtag.errors import JaxtagError
from jaxtag.jax_settings import with_standard_settings
from jaxtag.limits import MAX_IMPUTED_VALUES

_BLOCK = 128  # animals
_FEWEST_MEASURED = 10
# The grid reaches so many standard deviations from the mean, with nodes so many of a step's own apart.
_REACH = 5.5
_SPACING = 0.7
_NODES = (31, 201)


class Covariate:
    """What was measured of a covariate: `values` is [rows, occasions], or [rows, 1] if it is constant for life."""

    def __init__(self, population: Population, name: Any) -> None:
        if not isinstance(name, str):
            raise JaxtagError(f'impute takes the name of one covariate, such as "mass", not {name!r}.')
        data = population.data
        kind, self.name = population.resolve(name)
        self.columns = population.columns(name)
        if not self.columns or (data.covariates[self.columns].dtypes != "float64").any():
            raise JaxtagError(
                f"impute is for a measurement of each animal, and '{name}' is not one. For a class that is sometimes "
                "unknown, such as sex, use Multievent."
            )
        self.changes = kind == "varying"
        self.values = np.full((len(data), population.steps + 1 if self.changes else 1), np.nan)
        self.values[:, population.occasions_of(name) if self.changes else [0]] = data.covariates[self.columns]
        self.measured = self.values[~np.isnan(self.values)]
        self.weights = np.broadcast_to(np.abs(data.freq)[:, None], self.values.shape)[~np.isnan(self.values)]
        if self.weights.sum() < _FEWEST_MEASURED or len(np.unique(self.measured)) < 3:
            raise JaxtagError(
                f"{data.source} has too few measurements of '{name}', or too few different ones, to give it a normal "
                "model. Leave it out of the formulas."
            )
        self.mean = float(np.average(self.measured, weights=self.weights))
        self.spread = float(np.sqrt(np.average((self.measured - self.mean) ** 2, weights=self.weights)))
        self._lengths = population.encounters.intervals
        self.rho = self._correlation(data) if self.changes else 0.0

    def _correlation(self, data: Histories) -> float:
        """Over a unit of time, roughly, from each measurement and the animal's next."""
        row, occasion = np.nonzero(~np.isnan(self.values))
        is_pair = row[1:] == row[:-1]
        if np.abs(data.freq)[row[1:]][is_pair].sum() < _FEWEST_MEASURED:
            raise JaxtagError(
                f"in {data.source}, too few animals have '{self.name}' measured twice to tell how it changes. Use its "
                "value at marking, as one column."
            )
        gaps = np.diff(np.append(0, np.cumsum(self._lengths))[occasion])[is_pair]
        is_near = gaps <= np.median(gaps)
        change = np.mean(np.diff(self.measured)[is_pair][is_near] ** 2) / (2 * self.spread**2)
        return float(np.clip(np.clip(1 - change, 0.05, 1) ** (1 / gaps[is_near].mean()), 0.01, 0.9999))

    def step_sd(self, sd: float, rho: float) -> float:
        """The standard deviation of the change over the shortest interval."""
        return sd * float(np.sqrt((1 - rho ** (2 * self._lengths.min())) / (1 - rho**2))) if self.changes else sd

    @property
    def sd(self) -> float:
        return self.spread * float(np.sqrt(1 - self.rho**2))

    def is_cut_by(self, designs: Sequence[Design]) -> bool:
        """Whether some formula makes classes of it, so that a value jumps between two nodes."""
        return any(name.lower() == self.name.lower() for design in designs for name in design.formula.discrete)

    def nodes(self, designs: Sequence[Design]) -> np.ndarray:
        lowest = min(self.mean - _REACH * self.spread, self.measured.min() - 2 * self.sd)
        highest = max(self.mean + _REACH * self.spread, self.measured.max() + 2 * self.sd)
        count = (highest - lowest) / (_SPACING * self.step_sd(self.sd, self.rho))
        return np.linspace(lowest, highest, _NODES[1] if self.is_cut_by(designs) else int(np.clip(count + 1, *_NODES)))

    @property
    def parameters(self) -> list[tuple[Parameter, str]]:
        """Each with its link."""
        name = self.name
        of_what = f"a step in {name}" if self.changes else name
        mean = Parameter(f"{name}.mean", kind="number", start=self.mean, unit=self.spread, meaning=f"mean {name}")
        sd = Parameter(f"{name}.sd", kind="number", start=self.sd, meaning=f"standard deviation of {of_what}")
        found = [(mean, "identity"), (sd, "log")]
        if self.changes:
            found.append((Parameter(f"{name}.rho", start=self.rho, meaning=f"autocorrelation of {name}"), "logit"))
        return found

    def filled(self, data: Histories, values: Any) -> Histories:
        """The data with a value, or one for each row, wherever the covariate is missing."""
        filled = copy.copy(data)
        table = data.covariates
        filled.covariates = table.assign(
            **{name: table[name].where(table[name].notna(), values) for name in self.columns}
        )
        return filled


class ImputedStructure(Composite):
    """`base` is the model of the histories, on data with the mean in place of each missing value."""

    refusal = (
        "this is not available where a covariate is imputed. Run it on the model without that covariate, or on the "
        "animals that were measured: see `subset`."
    )
    base: Structure
    covariate: Covariate
    data: Histories
    nodes: np.ndarray

    def __init__(self, base: Structure, covariate: Covariate, data: Histories) -> None:
        own = [Design(base.population, Specification(each, "1", link)) for each, link in covariate.parameters]
        super().__init__([*base.designs, *own], [Part(structure=base, columns=np.arange(base.size))])
        vars(self).update(base=base, covariate=covariate, data=data, nodes=covariate.nodes(base.designs))

    def objective(self, of_part: Callable[[Structure], Objective]) -> Objective:
        return self._objective

    def _on_nodes(self) -> Structure:
        """A copy of each animal for each node, which stands in for all its missing values."""
        data = self.data
        nodes = self.nodes
        if len(data) * len(nodes) * self.base.population.steps > MAX_IMPUTED_VALUES:
            raise JaxtagError(
                f"{len(data):,} rows of data on a grid of {len(nodes)} values of {self.covariate.name} pass the limit "
                f"of {MAX_IMPUTED_VALUES:,} values over all intervals. Fit a part of the study at a time."
            )
        rows = np.repeat(np.arange(len(data)), len(nodes))
        copies = like(data, data.codes[rows], data.symbols, data.freq[rows], rows, data.source)
        population = self.base.population
        inputs = {name: values[rows] for name, values in population.inputs.items()}

        def with_values(values: np.ndarray) -> Structure:
            return self.base.on(population.of(self.covariate.filled(copies, np.tile(values, len(data))), inputs))

        try:
            return with_values(nodes)
        except JaxtagError:
            # A formula such as log(mass) has no value in the far tail, which has next to no probability.
            return with_values(np.maximum(nodes, self.covariate.measured.min() / 2))

    @cached_property
    def _objective(self) -> MissingCovariate:
        on_nodes = self._on_nodes()
        events = self.base.events
        paths = self.base.animals.paths
        covariate = self.covariate
        count = len(self.nodes)
        copies = np.arange(len(self.data) * count)

        def by_node(situations: np.ndarray) -> np.ndarray:
            situations = np.maximum(situations, 0).reshape(*situations.shape[:-1], -1, count)
            return situations[..., :1] if (situations == situations[..., :1]).all() else situations

        steps = np.arange(len(paths.events))
        is_active = (paths.start <= steps[:, None]) & (steps[:, None] < paths.end)
        code = events.code[paths.events]
        caught = [paths.caught_before(step, events).repeat(count) for step in steps.tolist()]
        missed = (code == events.missed_code).repeat(count, axis=1)
        situations = np.array(
            [on_nodes.situations(copies, step, caught[step], missed[step]) for step in steps.tolist()]
        )
        lacking = ((situations[..., ::count] < 0).any(axis=1) & is_active).any(axis=0)
        self.data.refuse([(lacking, "another covariate that varies in time is missing", "Fill it in.")])
        values = covariate.values.T if covariate.changes else covariate.values.T.repeat(len(steps) + 1, axis=0)

        spare = -len(self.data) % _BLOCK

        def in_blocks(array: np.ndarray, axis: int = 0, mode: Any = "edge") -> np.ndarray:
            padded = np.pad(array, [(0, spare * (each == axis)) for each in range(array.ndim)], mode=mode)
            return np.moveaxis(padded.reshape(*array.shape[:axis], -1, _BLOCK, *array.shape[axis + 1 :]), axis, 0)

        by_step = CovariateSteps(
            is_active=is_active,
            report=events.report[paths.events],
            code=code,
            situations=tuple(map(by_node, situations.swapaxes(0, 1))),
            before=values[:-1],
            after=values[1:],
            length=None,
        )
        weights = in_blocks(np.abs(self.data.freq), mode="constant")
        lengths = np.tile(self.base.population.encounters.intervals, (len(weights), 1))
        at_release = on_nodes.situations_at_release(copies, paths.start.repeat(count))
        blocks = CovariateBlock(
            initial_state=in_blocks(paths.initial_state),
            at_release=tuple(in_blocks(by_node(each)) for each in at_release),
            first=in_blocks(values[paths.start, np.arange(len(self.data))]),
            steps=jax.tree.map(lambda each: in_blocks(each, axis=1), by_step)._replace(length=lengths),
        )
        identity = np.eye(self.size)
        own = list(zip(self.designs, spans_of(self.designs), strict=True))[len(self.base.designs) :]
        return MissingCovariate(
            wiring=on_nodes.wiring,
            size=self.size,
            columns=(),
            blocks=blocks,
            weights=weights,
            tables=tuple(
                TableRows(table.rows.matrix @ identity[span], table.rows.offset, table.rows.fixed, table.length)
                for table, span in zip(on_nodes.tables, on_nodes.spans, strict=True)
            ),
            covariate=np.vstack([design.rows.matrix[:1] @ identity[span] for design, span in own]),
            nodes=self.nodes,
            has_first_events=events.has_first_events,
        )


class ImputedModel(BuiltModel):
    """Its `data` are the user's, and its `population` has the mean in place of each missing value."""

    @with_standard_settings
    def __init__(
        self, family: Family, data: Histories, formulas: Any, settings: Settings, occasions: Any, impute: Any
    ) -> None:
        process = family.process
        if process.first_capture is not None:
            raise JaxtagError(
                f"{family.name} cannot impute a covariate: it also counts the animals that were never caught, and "
                "those that were measured are no fair sample of them. Use CJS for survival, or leave those animals out."
            )
        self.covariate = Covariate(Population(data=data, layout=process.layout), impute)
        options = {**family.options, "impute": impute}
        filled = self.covariate.filled(data, self.covariate.mean)
        super().__init__(replace(family, options=options), filled, formulas, settings, occasions)
        self.data = data
        if self.structure.latent is not None:
            raise JaxtagError("impute cannot be combined with a random effect for each animal or small group.")
        self.structure = ImputedStructure(self.structure, self.covariate, data)
        own = [parameter for parameter, _ in self.covariate.parameters]
        self.family = replace(
            self.family,
            parameters=[*self.family.parameters, *own],
            meanings={**family.meanings, **{each.name: each.meaning for each in own}},
            method=f"{family.method}, and a normal model for the missing values of {self.covariate.name} (Langrock and "
            "King 2013)",
        )

    @property
    def data_cautions(self) -> list[str]:
        base = copy.copy(self)
        base.structure = self.structure.parts[0].structure
        found = super(ImputedModel, base).data_cautions
        covariate = self.covariate
        if covariate.is_cut_by(self.structure.designs):
            found.append(
                f"A formula makes classes of {covariate.name}, whose missing values are summed on a grid. The share of "
                "them in a class may be out by 0.01, so n2ll is rough. A line or a spline has no such error."
            )
        scores = (covariate.measured - covariate.mean) / covariate.spread
        skewness = np.average(scores**3, weights=covariate.weights)
        if abs(skewness) > 1 + 3 * np.sqrt(6 / covariate.weights.sum()):
            found.append(
                f"The missing values of {covariate.name} are taken to be normal, but the measured ones have a "
                f"skewness of {skewness:.1f}, so its effect may be biased. Check for outliers, or impute its logarithm."
            )
        return found

    def cautions_at(self, coef: np.ndarray) -> list[str]:
        covariate = self.covariate
        mean, sd, *rho = (self.real_values(each.name).values(coef).item() for each, _ in covariate.parameters)
        nodes = covariate.nodes(self.structure.designs)
        step_sd = covariate.step_sd(sd, min(rho[0], 1 - 1e-12) if rho else 0.0)
        if step_sd > 0.9 * (nodes[1] - nodes[0]) and nodes[0] + 3 * sd < mean < nodes[-1] - 3 * sd:
            return []
        return [
            f"The model of {covariate.name} does not suit the grid of {len(nodes)} values on which it is integrated, "
            "so n2ll and the estimates are rough. Either it hardly changes, and one column would do, or it keeps "
            "growing and does not return to a mean, and its departure from a growth curve would do."
        ]
