"""The base of every family: a declaration, some data and formulas make a model."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxtag.api.batch import Batch, BatchFit, batch_fit_of, batch_of, data_sets_of
from jaxtag.api.fit import Fit, fit_of
from jaxtag.api.result import Holder, record_of
from jaxtag.arguments import as_mapping, whole_number
from jaxtag.data import Histories
from jaxtag.design.follow_up import followed_to_the_end
from jaxtag.engine.classes import with_mixture
from jaxtag.engine.family import Family
from jaxtag.engine.imputation import ImputedModel
from jaxtag.engine.model import BuiltModel
from jaxtag.engine.stated_values import with_spread
from jaxtag.errors import JaxtagError, JaxtagWarning
from jaxtag.fitting.fitted_batch import solve_batch
from jaxtag.fitting.search.solver import MAX_ITERATIONS
from jaxtag.fitting.solving import solve_model
from jaxtag.jax_settings import with_standard_settings
from jaxtag.likelihoods.cjs import PROCESS as ANY_PROCESS
from jaxtag.likelihoods.process import Process
from jaxtag.planning.recipe import PlanDefaults
from jaxtag.simulation.replicates import simulate

if TYPE_CHECKING:
    from jaxtag.api.batch_posterior import BatchPosterior, Calibration
    from jaxtag.api.posterior import Draws, Posterior
    from jaxtag.backend.distribution import DataDistribution
    from jaxtag.backend.observation import Observation


class _Alias:
    """A field of `family` under the name of an attribute, which a subclass may set in its place."""

    def __init__(self, field: str) -> None:
        self.field = field

    def __get__(self, model: Any, owner: type) -> Any:
        family = getattr(owner if model is None else model, "family", None)
        if not isinstance(family, Family):
            if self.field in ("parameters", "process"):
                raise AttributeError(f"{owner.__name__} declares no {self.field}")
            family = Family(parameters=(), process=ANY_PROCESS)
        return getattr(family, self.field)


class Model(Holder[BuiltModel]):
    """A family's model of some data. To declare a family of your own, subclass it and give it a `family`.

    Each parameter takes a formula by name; one that is left out is "1".

    Args:
        data: What `read` returns.
        fixed: Values by parameter: a number, a list with one for each time, the name of a column, or a mapping from
            conditions or times to numbers, as in `{"p": {"time == 6": 0}}`.
        same: Parameters that equal another, as in `{"RPrime": "R"}`.
        links: By parameter: logit, probit, cloglog, loglog, identity, sin or log.
        occasions: A table, or a file, of covariates by `time`.
        impute: An individual covariate that is missing for some animals, or between their captures. It gets a normal
            model, and the missing values are integrated out.
    """

    family: Family
    parameters: Any = _Alias("parameters")
    process: Any = _Alias("process")
    default_starts: Any = _Alias("default_starts")
    _derived: Any = _Alias("derived")
    _options: Any = _Alias("options")
    _groups: Any = _Alias("groups")
    _n_eff: Any = _Alias("n_eff")
    _meanings: Any = _Alias("meanings")
    _captions: Any = _Alias("captions")
    _headline: Any = _Alias("headline")
    _method: Any = _Alias("method")
    _cautions: Any = _Alias("cautions")
    _plan_defaults: Any = _Alias("plan")

    def __init__(
        self,
        data: Histories,
        *,
        fixed: Mapping[str, Any] | None = None,
        same: Mapping[str, str] | None = None,
        links: Mapping[str, str] | None = None,
        occasions: Any = None,
        impute: str | None = None,
        **formulas: str,
    ) -> None:
        check_data(data)
        self.data = data
        settings = {
            "fixed": as_mapping("fixed", fixed, '{"r": 0}'),
            "same": as_mapping("same", same, '{"RPrime": "R"}'),
            "links": as_mapping("links", links, '{"S": "sin"}'),
        }
        options = {**settings, "occasions": occasions, **formulas}
        family = with_mixture(self._declared(), data, options)
        arguments = family, data, {name: formulas[name] for name in formulas if name in options}, settings, occasions
        self._record = BuiltModel(*arguments) if impute is None else ImputedModel(*arguments, impute)
        if family.process != self.process:
            self.family = family

    def _declared(self) -> Family:
        """Its `family`, with whatever it sets through the aliases."""
        if not (hasattr(self, "parameters") and isinstance(getattr(self, "process", None), Process)):
            raise JaxtagError(f"{type(self).__name__} must declare `parameters` and a `process`, in a jaxtag.Family.")
        fields = {each.field: getattr(self, name) for name, each in vars(Model).items() if isinstance(each, _Alias)}
        if getattr(self.known, "__func__", None) is not Model.known:
            fields["known"] = self.known
        own = getattr(self, "family", None)
        family = replace(own, **fields) if isinstance(own, Family) else Family(**fields)
        return replace(
            family,
            name=type(self).__name__,
            built_in=type(self).__module__.startswith("jaxtag.families."),
            n_eff=family.n_eff or "releases",
            meanings={**family.meanings, **{each.name: each.meaning for each in family.parameters if each.meaning}},
        )

    def known(self, data: Histories) -> dict[str, np.ndarray]:
        """Values for each row of the data that the process takes like parameters. A subclass may override it."""
        family = getattr(self, "family", None)
        return family.known(data) if isinstance(family, Family) else {}

    def _warn_of_data(self) -> None:
        for message in self._record.data_cautions:
            if message not in self.data.warnings:  # which `read` has given
                warnings.warn(message, JaxtagWarning, stacklevel=3)

    @property
    def formulas(self) -> dict[str, str]:
        """The formula of each parameter that has coefficients or was given one."""
        return self._record.formulas

    @property
    def name(self) -> str:
        """The model in the usual notation, such as `Phi(time) p(1)`."""
        return self._record.name

    @property
    def terms(self) -> pd.DataFrame:
        """The `parameter` and `term` of each coefficient, in the order that `log_likelihood` takes them."""
        return self._record.terms.iloc[self._record.stated_order].reset_index(drop=True)

    def __repr__(self) -> str:
        return repr(self._record)

    def log_likelihood(self, coef: Any) -> jax.Array:
        """The log-likelihood as a pure JAX function of coefficients like those of `fit.coef["estimate"]`.

        With random terms it takes a coefficient for each row of `terms`. Where that lists the levels of a term, as for
        `(1 | time)`, it is conditional on their effects, and leaves out the effects' own normal density. Where it lists
        a standard deviation, as for `(1 | animal)`, the effects are integrated out. A grouping of animals changes
        from the first to the second above 200 levels, or below an average of 10 animals in a level.
        """
        return self._record.log_likelihood(coef)

    def fit(
        self,
        starts: Any = None,
        *,
        seed: int = 0,
        c_hat: float = 1.0,
        max_iterations: int = MAX_ITERATIONS,
        progress: bool | None = None,
    ) -> Fit:
        """Fit by maximum likelihood.

        A design that can have several optima is searched from many starting points. `starts` sets their number (the
        default point, then others from `seed`), or gives the points themselves, in a form that `simulate` takes.
        `c_hat` inflates the variances for overdispersion. Random terms are integrated out: by quadrature for animals or
        groups of them, and otherwise by the Laplace approximation. `progress` shows how far a long fit has come; by
        default only in a terminal or a notebook.
        """
        seed = whole_number("seed", seed, 0)
        iterations = whole_number("max_iterations", max_iterations, 1)
        self._warn_of_data()
        fit = fit_of(self, solve_model(self._record, starts, seed, iterations, progress)).with_c_hat(c_hat)
        if not fit.converged:
            warnings.warn(fit.warnings[0], JaxtagWarning, stacklevel=2)
        return fit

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
        from jaxtag.api.posterior import posterior_of
        from jaxtag.bayes import runs
        from jaxtag.bayes.sampling import SamplerOptions

        self._warn_of_data()
        options = SamplerOptions.checked(
            draws=draws, warmup=warmup, chains=chains, seed=seed, target_accept=target_accept, centred=centred
        )
        posterior = posterior_of(self, runs.sample(self._record, priors, options, progress))
        for message in record_of(posterior).mixing_cautions:
            warnings.warn(message, JaxtagWarning, stacklevel=2)
        return posterior

    def sample_batch(
        self,
        batch: Sequence[Histories],
        draws: int = 1000,
        warmup: int = 300,
        chains: int = 4,
        seed: int = 0,
        priors: Mapping[str, Any] | None = None,
        *,
        executor: Executor | None = None,
        progress: bool | None = None,
        target_accept: float = 0.9,
        centred: bool = False,
    ) -> "BatchPosterior":
        """A posterior for each of many data sets of this model's design. It takes what `fit_batch` and `sample` take.

        All have the priors of this model, whose defaults take their scale from its own data. The draws of a data set
        depend on the seed and on its place in the batch. One that cannot be sampled is flagged, and harms no other.
        The warm-up is short by default, as each chain starts from the normal approximation of its own posterior.
        """
        from jaxtag.api.batch_posterior import BatchPosterior
        from jaxtag.bayes.sampled_batch import sample_batch
        from jaxtag.bayes.sampling import SamplerOptions

        options = SamplerOptions.checked(
            draws=draws, warmup=warmup, chains=chains, seed=seed, target_accept=target_accept, centred=centred
        )
        found = sample_batch(self._record, data_sets_of(batch, "sample_batch"), priors, options, executor, progress)
        for message in found.run_cautions:
            warnings.warn(message, JaxtagWarning, stacklevel=2)
        return BatchPosterior(self, found)

    def calibrate(
        self,
        n: int = 200,
        draws: int = 1000,
        warmup: int = 1000,
        chains: int = 4,
        seed: int = 0,
        priors: Mapping[str, Any] | None = None,
        *,
        executor: Executor | None = None,
        progress: bool | None = None,
        target_accept: float = 0.9,
        centred: bool = False,
    ) -> "Calibration":
        """Simulation-based calibration: `n` times, draw from the prior, simulate this study, and sample the posterior.

        If the sampler is right, each true value's rank among its posterior draws is uniform. The other arguments are
        those of `sample_batch`, with the defaults of `sample`.
        """
        from jaxtag.api.batch_posterior import Calibration
        from jaxtag.bayes.calibration import calibrate
        from jaxtag.bayes.sampling import SamplerOptions

        options = SamplerOptions.checked(
            draws=draws, warmup=warmup, chains=chains, seed=seed, target_accept=target_accept, centred=centred
        )
        return Calibration(**vars(calibrate(self._record, n, priors, options, executor, progress)))

    def sample_prior(self, draws: int = 1000, seed: int = 0, priors: Mapping[str, Any] | None = None) -> "Draws":
        """Draws from the priors alone. They have a posterior's tables, and `simulate` gives prior predictive data."""
        from jaxtag.api.posterior import Draws
        from jaxtag.bayes import runs

        return Draws(self, runs.sample_prior(self._record, draws, seed, priors))

    def numpyro_model(
        self, priors: Mapping[str, Any] | None = None, *, centred: bool = False
    ) -> Callable[..., dict[str, jax.Array]]:
        """The NumPyro model that `sample` runs, to run yourself or to call inside a larger model.

        It records and returns each parameter's values, with the `rows` of its table, and `coef`, with those of `terms`.
        It takes further `priors`, which may depend on the larger model's own variables.
        """
        from jaxtag.bayes import runs

        return runs.numpyro_model(self._record, priors, centred)

    def rows(self, name: str, *, at_mean: bool = True) -> pd.DataFrame:
        """The labels of a parameter's distinct values, as `Fit.real` will give them.

        That table holds a measurement of the animals, such as mass, at its mean. With `at_mean=False` there is a row
        for each of its values, in the order of the data.
        """
        labels = self._record.real_values(name).labels
        stated = {} if at_mean else self._observation.model.parameters
        return (stated[name].labels if name in stated else labels).copy()

    @cached_property
    def _observation(self) -> "Observation":
        from jaxtag.backend.observation import Observation

        return Observation(self._record.structure)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_observation"}

    @with_standard_settings
    def values(self, coef: Any) -> dict[str, jax.Array]:
        """Each parameter's values, by its `rows(name, at_mean=False)`, as a pure JAX function of the coefficients."""
        return self._observation.model.values(jax.numpy.asarray(self._record.internal(coef)))

    @property
    def observed(self) -> np.ndarray:
        """The data as the one array that `distribution` describes.

        Where counts are sufficient it is the whole m-array, generalised, with its empty cells. With individual
        covariates, or very many cells, it is each animal's codes, with -1 where the animal could not be seen.
        """
        return self._observation.form.observed.copy()

    @with_standard_settings
    def distribution(self, **values: Any) -> "DataDistribution":
        """The NumPyro distribution of `observed`, at values that JAX may be tracing.

        A formula says only what its parameter may vary by. Each value is per unit of time, and is one number or an
        array by `rows(name)`. A parameter with an individual covariate also takes one by `rows(name, at_mean=False)`
        or, if it does not vary in time, by the rows of the data. A parameter that is fixed, or the same as another,
        may be left out or given anew. One number leaves alone any rows that are fixed by a condition.
        """
        from jaxtag.backend.distribution import DataDistribution

        return DataDistribution(self._observation, self._observation.model.completed(values))

    def simulate(self, values: Any, n: int = 1, *, seed: int | None = None) -> Batch:
        """`n` data sets with this model's first releases and covariates, and fates drawn at stated values.

        `values` maps each parameter to one real value, to a value for each of its `rows`, or to a dict of link-scale
        coefficients by term (those left out are 0). It may also be a vector like `fit.coef["estimate"]`.
        Given the standard deviation of a random term, as in `{"Intercept": 0.5, "sd(1 | time)": 0.3}`, each data set
        has new effects.
        """
        coef, spread = with_spread(self._record, values)
        return batch_of(simulate(self._record, coef, n, seed, True, spread if len(spread) else None))

    def fit_batch(
        self, batch: Sequence[Histories], *, executor: Executor | None = None, progress: bool | None = None
    ) -> BatchFit:
        """Fit this model to each of many data sets of its design: what `simulate` returns, or a list of real ones.

        The work is spread over the cores or devices, or over a `concurrent.futures` `executor`. `progress` shows a bar;
        by default only in a terminal or a notebook. A data set that cannot be fitted is flagged, and harms no other.
        """
        data_sets = data_sets_of(batch, "fit_batch")
        return batch_fit_of(self, solve_batch(self._record, data_sets, executor, progress), data_sets)


def check_data(data: Any) -> None:
    """Refuse anything but a data set."""
    if not isinstance(data, Histories):
        raise JaxtagError(f"a model needs a data set, not {type(data).__name__}. Pass it through jaxtag.read first.")


def build(family: type[Model], data: Histories, options: Mapping[str, Any]) -> BuiltModel:
    """What a family makes of some data."""
    return record_of(family(data, **options))


def plan_defaults(family: type[Model], values: Any, options: Mapping[str, Any]) -> PlanDefaults:
    """What a study must know of a family before there are data."""
    if (plan := family._plan_defaults) is not None:  # noqa: SLF001  # an alias, which a subclass may have set
        return plan(values, options)
    process = getattr(family, "process", ANY_PROCESS)
    return PlanDefaults(
        layout=process.layout,
        codes=process.codes[1:],
        first_captures=process.first_capture is not None,
        follow=followed_to_the_end if process.followed else None,
    )
