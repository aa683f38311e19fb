"""The base of every family: a declaration, some data and formulas make a model."""

import copy
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxtag.data import Histories
from jaxtag.design.levels import listing
from jaxtag.design.matrix import Design, Specification
from jaxtag.design.parameters import Parameter
from jaxtag.design.population import Population, occasion_table
from jaxtag.design.quantities import Quantities, as_newdata, distinct_quantities, predicted_quantities
from jaxtag.errors import JaxtagError, JaxtagWarning, suggest
from jaxtag.inference import objective
from jaxtag.inference.estimation import Estimator, Solution
from jaxtag.inference.events import Events
from jaxtag.inference.rank import Redundancy
from jaxtag.inference.search import MAX_ITERATIONS
from jaxtag.inference.structure import Animals, Structure
from jaxtag.likelihoods.process import Process, arguments
from jaxtag.likelihoods.recovery import is_recovery
from jaxtag.limits import MAX_COEFFICIENTS
from jaxtag.models.batch_fit import BatchFit, fit_batch
from jaxtag.models.fit import Fit
from jaxtag.models.options import as_mapping, specify, whole_number
from jaxtag.models.values import internal_coefficients
from jaxtag.simulation.replicates import Batch

if TYPE_CHECKING:
    from jaxtag.models.draws import Draws
    from jaxtag.models.posterior import Posterior

_CACHED = ("_estimator", "_redundancy", "_tables")
# In a table of results, a covariate with one of these names gets an underscore after it.
_RESULT_COLUMNS = {
    "estimate",
    "se",
    "lcl",
    "ucl",
    "status",
    "ess",
    "r_hat",
    "replicate",
    "converged",
    "truth",
    "parameter",
}
_compiled_log_likelihood = jax.jit(objective.log_likelihood, static_argnums=0)


class Derived(NamedTuple):
    """A quantity that a family reports beside its parameters: a function of them, and the link for its intervals."""

    function: Callable[..., Any]
    link: str


class Asked(NamedTuple):
    """Rows of a table of real values: their labels, and the parameters that they are made of."""

    labels: pd.DataFrame
    inputs: dict[str, tuple[Quantities, slice]]
    derived: Derived | None

    def values(self, coef: Any) -> Any:
        """[..., rows] at internal coefficients [..., coefficients], in NumPy or JAX."""
        parts = {name: quantities.values(coef[..., span]) for name, (quantities, span) in self.inputs.items()}
        return self.derived.function(**parts) if self.derived else next(iter(parts.values()))


class Model:
    """A family's model of some data. Subclass it, with `parameters` and `process`, to declare a family of your own.

    Each parameter takes a formula by name; one that is left out is "1".

    Args:
        data: What `read` returns.
        fixed: Values by parameter: a number, or a mapping from conditions to numbers, as in `{"p": {"time == 6": 0}}`.
        same: Parameters that equal another, as in `{"RPrime": "R"}`.
        links: By parameter: logit, probit, cloglog, loglog, identity, sin or log.
        occasions: A table, or a file, of covariates by `time`.
    """

    parameters: Sequence[Parameter]
    process: Process
    default_starts: ClassVar[int] = 1
    _derived: Mapping[str, Derived] = {}
    # What to say beside a parameter's name over its table.
    _captions: Mapping[str, str] = {}
    # The family's own options, as they were given.
    _options: Mapping[str, Any] = {}

    def __init__(
        self,
        data: Histories,
        *,
        fixed: Mapping[str, Any] | None = None,
        same: Mapping[str, str] | None = None,
        links: Mapping[str, str] | None = None,
        occasions: Any = None,
        **formulas: str,
    ) -> None:
        check_data(data)
        if not (hasattr(self, "parameters") and isinstance(getattr(self, "process", None), Process)):
            raise JaxtagError(f"{type(self).__name__} must declare `parameters` and a `process`.")
        self.data = data
        self._settings = {
            "fixed": as_mapping("fixed", fixed, '{"r": 0}'),
            "same": as_mapping("same", same, '{"RPrime": "R"}'),
            "links": as_mapping("links", links, '{"S": "sin"}'),
        }
        population = Population(data, self.process.layout, occasion_table(occasions), not is_recovery(self.process))
        population = population.of(data, self.known(data))
        self._animals = Animals(population, Events(self.process, self.parameters, list(population.inputs)))
        paths = self._animals.paths
        if not (paths.end > paths.start).any():
            raise JaxtagError(
                f"in {data.source}, no animal is released before the last occasion, so nothing can be estimated."
            )
        self._build(formulas, {})

    def known(self, data: Histories) -> dict[str, np.ndarray]:
        """For a family to override: values for each row of the data that its functions take like parameters."""
        return {}

    def _build(self, formulas: Mapping[str, str], designs: dict[Specification, Design]) -> None:
        self._formulas = dict(formulas)
        specifications = specify(type(self).__name__, self.parameters, formulas, **self._settings)
        for each in specifications:
            if each not in designs:
                designs[each] = Design(self._animals.population, each)
        self._structure = Structure.of(self._animals, [designs[each] for each in specifications])
        if self._structure.size > MAX_COEFFICIENTS:
            raise JaxtagError(
                f"the model has {self._structure.size:,} coefficients; the limit is {MAX_COEFFICIENTS:,}."
            )

    def _with(self, formulas: Mapping[str, str], designs: dict[Specification, Design]) -> Self:
        """This model with other formulas. `designs` holds those already built for the same animals."""
        model = copy.copy(self)
        model._build(self._formulas | dict(formulas), designs)
        return model

    def _on(self, data: Histories) -> Structure:
        """This model's coefficients, for another data set of the same study."""
        population = self._animals.population
        other = population.of(data, self.known(data))
        if not np.array_equal(other.encounters.times, population.encounters.times):
            raise JaxtagError(
                f"{data.source} does not have the occasions that the model is built on: its times are "
                f"{listing(other.encounters.times, 12)}, and not {listing(population.encounters.times, 12)}."
            )
        return self._structure.on(other)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _CACHED}

    @cached_property
    def _estimator(self) -> Estimator:
        return Estimator([self._structure])

    @cached_property
    def _redundancy(self) -> Redundancy:
        return self._estimator.redundancy(self._structure, self._estimator.start(self._structure))

    @cached_property
    def _tables(self) -> dict[str, Asked]:
        return {}

    def _sources(self, name: str) -> list[str]:
        """The parameters that a real value is made of."""
        if name in self._derived:
            return list(arguments(self._derived[name].function) or ())
        if name not in self._structure.by_name:
            known = [*self._structure.by_name, *self._derived]
            raise JaxtagError(f"{type(self).__name__} has no parameter '{name}'. {suggest(str(name), known)}")
        return [name]

    def _taken_by(self, function: Callable[..., Any]) -> tuple[list[str], Callable[[dict[str, Any]], Any]]:
        """The real values that a user's function takes, and the function on a dict of them."""
        known, wanted = [*self._structure.by_name, *self._derived], arguments(function)
        required = [name for name, needed in (wanted or {}).items() if needed or name in known]
        if len(required) == 1 and required[0] not in known:
            if len(required[0]) > 1 and required[0].lower() in map(str.lower, known):
                self._sources(required[0])  # refuses phi for Phi
            return known, function
        if wanted is not None and not required:
            raise JaxtagError(f"the function must take at least one of the parameters {', '.join(known)}.")
        return required if wanted else known, lambda real: function(**real)

    def _ask(self, name: str, newdata: Any = None) -> Asked:
        """The distinct values of a parameter, or those for new data."""
        sources = self._sources(name)
        if newdata is None and name in self._tables:
            return self._tables[name]
        designs, spans = zip(*(self._structure.by_name[each] for each in sources), strict=True)
        taken = {each: f"{each}_" for design in designs for each in design.variables if each in _RESULT_COLUMNS}
        if newdata is None:
            labels, quantities = distinct_quantities(designs)
        else:
            labels = as_newdata(newdata)
            shown = {alias: each for each, alias in taken.items() if alias in labels}
            labels = (
                labels.drop(columns=list(shown.values()), errors="ignore").rename(columns=shown) if shown else labels
            )
            quantities = [predicted_quantities(design, labels) for design in designs]
        inputs = dict(zip(sources, zip(quantities, spans, strict=True), strict=True))
        asked = Asked(labels.rename(columns=taken) if taken else labels, inputs, self._derived.get(name))
        return asked if newdata is not None else self._tables.setdefault(name, asked)

    @property
    def formulas(self) -> dict[str, str]:
        """The formula of each parameter that has coefficients or was given one."""
        designs = self._structure.designs
        return {each.name: each.specification.formula for each in designs if each.size or each.name in self._formulas}

    @property
    def name(self) -> str:
        """The model in the usual notation, such as `Phi(time) p(1)`."""
        parts = []
        for name in (parameter.name for parameter in self.parameters):
            design, _ = self._structure.by_name[name]
            rules = design.specification.rules
            fixed = [f"{rule.value:g}" + (f" if {rule.text}" if rule.text else "") for rule in rules]
            if design.name != name:
                parts.append(f"{name}={design.name}")
            elif rules and rules[0].text is None:
                parts.append(f"{name}={fixed[0]}")
            else:
                parts.append(f"{name}({'; '.join([design.specification.formula.strip('~ '), *fixed])})")
        return " ".join(parts)

    @property
    def terms(self) -> pd.DataFrame:
        """The `parameter` and `term` of each coefficient, in the order that `log_likelihood` takes them."""
        pairs = [(design.name, column) for design in self._structure.designs for column in design.columns]
        return pd.DataFrame(pairs, columns=["parameter", "term"])

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name} on {self.data.source}>"

    def log_likelihood(self, coef: Any) -> jax.Array:
        """The log-likelihood as a pure JAX function of coefficients like those of `fit.coef["estimate"]`.

        With random terms it is conditional on their effects: it takes a coefficient for each row of `terms`, which has
        the effect of every level and no standard deviation, and it leaves out the effects' own normal density.
        """
        structure, estimator = self._structure, self._estimator
        if isinstance(coef, pd.DataFrame | pd.Series):
            coef = (coef["estimate"] if isinstance(coef, pd.DataFrame) else coef).to_numpy()
        coef = jnp.asarray(coef, dtype=float)
        if coef.shape != (structure.size,):
            raise JaxtagError(f"the model has {structure.size} coefficients (see `terms`), but got shape {coef.shape}.")
        to_internal = np.pad(structure.from_user, ((0, estimator.layout.sizes.coefficients - structure.size), (0, 0)))
        problem = estimator.layout.problem(structure)
        return _compiled_log_likelihood(structure.kernel, to_internal @ coef, problem, estimator.weights)

    def fit(
        self, starts: Any = None, *, seed: int = 0, c_hat: float = 1.0, max_iterations: int = MAX_ITERATIONS
    ) -> Fit:
        """Fit by maximum likelihood.

        `starts` is the number of starting points (the default one, then others from `seed`), or the points
        themselves, in a form that `simulate` takes. `c_hat` inflates the variances for overdispersion. Random terms are
        integrated out by the Laplace approximation.
        """
        iterations = whole_number("max_iterations", max_iterations, 1)
        solution = self._estimator.solve(
            self._structure, self._starts(starts), whole_number("seed", seed, 0), iterations
        )
        if solution.random is None:
            self._redundancy = solution.uncertainty.redundancy
        fit = self._result(solution).with_c_hat(c_hat)
        if not fit.converged:
            warnings.warn(fit.warnings[0], JaxtagWarning, stacklevel=2)
        return fit

    def _result(self, solution: Solution) -> Fit:
        if solution.random is None:
            return Fit(self, solution)
        from jaxtag.models.random_fit import RandomEffectsFit

        return RandomEffectsFit(self, solution)

    def sample(
        self,
        draws: int = 1000,
        warmup: int = 1000,
        chains: int = 4,
        seed: int = 0,
        priors: Mapping[str, Any] | None = None,
        *,
        progress: bool | None = None,
        target_accept: float = 0.9,
        centred: bool = False,
    ) -> "Posterior":
        """Draw from the posterior with NumPyro's NUTS, keeping `draws` from each chain. The chains share the cores.

        `priors` replaces defaults with NumPyro distributions, or text that names one. By parameter, as in
        `{"reporting": Beta(43, 57)}`, a prior is on the real value. By term, as in `{"Phi": {"mass": Normal(0, 0.1),
        "sd(1 | time)": HalfNormal(0.5)}}`, it is on the link scale, in the covariate's own units.

        A higher `target_accept` takes smaller steps, against divergences. `centred` samples random effects as they are,
        not as multiples of their standard deviation. `progress` shows a bar; by default only in a terminal or notebook.
        """
        from jaxtag.models import bayes

        return bayes.sample(self, draws, warmup, chains, seed, priors, progress, target_accept, centred)

    def sample_prior(self, draws: int = 1000, seed: int = 0, priors: Mapping[str, Any] | None = None) -> "Draws":
        """Draws from the priors alone. They have a posterior's tables, and `simulate` gives prior predictive data."""
        from jaxtag.models import bayes

        return bayes.sample_prior(self, draws, seed, priors)

    def numpyro_model(
        self, priors: Mapping[str, Any] | None = None, *, centred: bool = False
    ) -> Callable[..., dict[str, jax.Array]]:
        """The NumPyro model that `sample` runs, to run yourself or to call inside a larger model.

        It records and returns each parameter's values, with the `rows` of its table, and `coef`, with those of `terms`.
        It takes further `priors`, which may depend on the larger model's own variables.
        """
        from jaxtag.models import bayes

        return bayes.numpyro_model(self, priors, centred)

    def _starts(self, starts: Any) -> int | list[np.ndarray]:
        if isinstance(starts, Mapping | pd.DataFrame):
            return [internal_coefficients(self, starts)]
        if not np.iterable(starts):
            return whole_number("starts", self.default_starts if starts is None else starts, 1)
        points = list(starts)
        several = points and all(np.iterable(each) for each in points)
        return [internal_coefficients(self, each) for each in (points if several else [points])]

    def rows(self, name: str) -> pd.DataFrame:
        """The labels of a parameter's distinct values, as `Fit.real` will give them."""
        return self._ask(name).labels.copy()

    def simulate(self, values: Any, n: int = 1, *, seed: int | None = None) -> Batch:
        """`n` data sets with this model's first releases and covariates, and fates drawn at stated values.

        `values` maps each parameter to one real value, to a value for each of its `rows`, or to a dict of link-scale
        coefficients by term (those left out are 0). It may also be a vector like `fit.coef["estimate"]`.
        """
        return self._simulate(internal_coefficients(self, values), n, seed)

    def _simulate(self, coef: np.ndarray, n: int, seed: int | None) -> Batch:
        stream = int(np.random.default_rng().integers(2**62)) if seed is None else whole_number("seed", seed, 0)
        return Batch._simulated(self._structure, coef, whole_number("n", n, 1), stream, self)

    def fit_batch(
        self, batch: Sequence[Histories], *, executor: Executor | None = None, progress: bool | None = None
    ) -> BatchFit:
        """Fit this model to each of many data sets of its design: what `simulate` returns, or a list of real ones.

        The work is spread over the cores or devices, or over a `concurrent.futures` `executor`. `progress` shows a bar;
        by default only in a terminal or a notebook. A data set that cannot be fitted is flagged, and harms no other.
        """
        return fit_batch(self, batch, executor, progress)


def check_data(data: Any) -> None:
    """Refuse anything but a data set."""
    if not isinstance(data, Histories):
        raise JaxtagError(f"a model needs a data set, not {type(data).__name__}. Pass it through jaxtag.read first.")
