"""The parametric bootstrap that the tests of a fit share."""

import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from functools import cached_property

import numpy as np

from jaxtag.arguments import whole_number
from jaxtag.diagnostics.dispersion import Dispersion, dispersion
from jaxtag.diagnostics.life_table import table_of
from jaxtag.diagnostics.m_array import Counts, MArray
from jaxtag.diagnostics.samples import Sample, real_sample, simulated_samples
from jaxtag.engine.random_effects.terms import RandomTerms
from jaxtag.engine.runtime.parallel import run_all
from jaxtag.errors import JaxtagError, JaxtagWarning
from jaxtag.fitting.cautions import require_maximum
from jaxtag.fitting.fitted import Fitted
from jaxtag.fitting.fitted_batch import solve_batch
from jaxtag.simulation.replicates import simulate

_CELLS_KEPT, _EVENTS_KEPT = 5_000_000, 200_000_000
# A fit with random terms takes far longer.
_REPLICATES, _WITH_RANDOM_TERMS = 1000, 200


class Bootstrap:
    """Data simulated from a fit, each set fitted again. `usable` marks the replicates whose fits converged."""

    def __init__(
        self,
        fit: Fitted,
        n: int | None,
        seed: int | None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> None:
        require_maximum(fit.solution, "A bootstrap test of fit")
        usual = _WITH_RANDOM_TERMS if fit.model.structure.has_random_terms else _REPLICATES
        self.fit, n = fit, whole_number("n", usual if n is None else n, 1)
        self.seed = int(np.random.default_rng().integers(2**31)) if seed is None else whole_number("seed", seed, 0)
        with warnings.catch_warnings():
            # Both become notes of the result.
            warnings.filterwarnings(
                "ignore", r"\d+ of the .*(converge|be fitted)|.*fractions of animals", JaxtagWarning
            )
            spread = None if fit.spread is None else RandomTerms(fit.model.structure).held(fit.spread, new_effects=True)
            self._batch = simulate(fit.model, fit.solution.coef, n, self.seed, spread=spread)
            fits = solve_batch(fit.model, self._batch, executor, progress, fit.solution)
        self._coef, self.n2ll, self.usable = fits.coef, fits.n2ll, fits.converged & np.isfinite(fits.n2ll)
        self.n = int(self.usable.sum())
        if self.n < n / 2:
            raise JaxtagError(
                f"only {self.n} of {n} data sets simulated from this fit could be fitted again, which is too few for "
                "a test. Test a simpler model."
            )
        self.notes = []
        if self.n < n:
            self.notes.append(f"{n - self.n} of the {n} simulated data sets could not be fitted, and are left out.")
        if self.n < 99:
            self.notes.append(f"With {self.n} replicates no p-value can be below {1 / (self.n + 1):.2g}. Raise n.")
        if (np.abs(fit.data.freq - np.round(fit.data.freq)) > 1e-6).any():
            self.notes.append("The data hold fractions of animals, but the test assumes that they are whole counts.")

    def samples(self) -> Iterator[tuple[Sample, np.ndarray, np.ndarray]]:
        """The usable replicates, some at a time, with their coefficients and n2ll."""
        small = sum(draw.codes.size for draw in self._batch.draws) <= _EVENTS_KEPT
        for place, sample in self._samples if small else simulated_samples(self.fit.model.structure, self._batch):
            if len(usable := np.flatnonzero(self.usable[place])):
                yield sample._replace(counts=sample.counts[usable]), self._coef[place][usable], self.n2ll[place][usable]

    @cached_property
    def _samples(self) -> list[tuple[slice, Sample]]:
        return list(simulated_samples(self.fit.model.structure, self._batch))

    def counts(self, array: MArray) -> Iterator[Counts]:
        """The m-arrays of the usable replicates, each with what its own fit expects."""
        most = max(1, 2_000_000 // (array.shape[0] * array.shape[1]))
        parts = (
            (sample._replace(counts=sample.counts[first : first + most]), coef[first : first + most])
            for sample, coef, _ in self.samples()
            for first in range(0, len(coef), most)
        )
        return run_all(array.counts, parts)

    @cached_property
    def array(self) -> MArray:
        """The m-array that c-hat and the diagnosis share, in which new and old animals are apart."""
        return table_of(self.fit.model.structure, new_apart=True)

    @cached_property
    def real(self) -> Counts:
        """The real data's counts in `array`."""
        return self.array.counts(real_sample(self.fit.model.structure), self.fit.solution.coef[None])

    def replicates(self) -> Iterator[Counts]:
        """The replicates' counts in `array`."""
        return iter(self._kept) if self.n * self.real.observed.size <= _CELLS_KEPT else self.counts(self.array)

    @cached_property
    def _kept(self) -> list[Counts]:
        return list(self.counts(self.array))

    @cached_property
    def dispersion(self) -> Dispersion:
        return dispersion(self.real, self.replicates())
