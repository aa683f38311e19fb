"""Latent effects in a posterior. They are integrated out of the chains, and recovered from the draws when asked for."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from jaxtag.engine.random_effects.integral import Integrand
from jaxtag.engine.random_effects.quadrature import Quadrature
from jaxtag.engine.random_effects.terms import RandomTerms
from jaxtag.engine.runtime.compilation import Program
from jaxtag.fitting.intervals.wald import normal_quantile
from jaxtag.fitting.random_effects.latent import Levels

_DRAWS_FOR_A_TABLE = 400
_left_out_log_probs = Program(Integrand.left_out_log_probs, static=0)
_seen_probs = Program(Integrand.seen_probs, static=0)


def tails_of(terms: RandomTerms, coef: np.ndarray) -> np.ndarray:
    """Of some draws [draws, coefficients], their mean, then those far out in each part of the latent spread."""
    order = np.argsort(coef[:, terms.slots], axis=0)[[len(coef) // 40, -1 - len(coef) // 40]]
    return np.vstack([coef.mean(axis=0), coef[order.ravel()]])


class LatentPosterior:
    """Given draws [draws, coefficients] from the posterior."""

    def __init__(self, terms: RandomTerms, coef: np.ndarray) -> None:
        self.terms = terms
        self.coef = coef
        self.quadrature = Quadrature.of_latent(terms, tails_of(terms, coef))
        self.levels = Levels.of(self.quadrature.groups)

    def _moments(self, coef: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each draw, the mean [terms, groups] and the covariance [groups, terms, terms] of the effects."""
        for point in coef:
            factor = self.terms.latent_factor(point)
            found = self.quadrature.value(point, factor)
            yield factor @ found.mean, factor @ found.covariance.T @ factor.T

    @cached_property
    def table(self) -> pd.DataFrame:
        """The mean and the standard deviation of each effect, with normal limits."""
        coef = self.coef[:: max(1, len(self.coef) // _DRAWS_FOR_A_TABLE)]
        sums = np.zeros((2, 1, 1))
        for mean, covariance in self._moments(coef):
            sums = sums + np.array([mean, mean**2 + np.einsum("gii->ig", covariance)])
        estimate, square = (each[:, self.levels.group].ravel() / len(coef) for each in sums)
        se = np.sqrt(np.maximum(square - estimate**2, 0))
        half = normal_quantile(0.95) * se
        labels = self.levels.table(self.quadrature.groups)
        return labels.assign(
            estimate=estimate, se=se, lcl=estimate - half, ucl=estimate + half, ess=np.nan, r_hat=np.nan
        )

    def draws(self, groups: np.ndarray) -> np.ndarray:
        """[groups, draws, terms] the effects of some groups, each from a normal distribution with its moments."""
        generator = np.random.default_rng(0)
        found = []
        for mean, covariance in self._moments(self.coef):
            values, vectors = np.linalg.eigh(covariance[groups])
            scores = np.sqrt(np.maximum(values, 0)) * generator.standard_normal(values.shape)
            found.append(mean.T[groups] + np.einsum("gij,gj->gi", vectors, scores))
        return np.stack(found, axis=1)

    def history_logs(self, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[distinct animals, draws] the log probability of a history given the rest of its group, and each row's."""
        quadrature = self.quadrature
        structure = self.terms.structure
        animals, rows, place = np.unique(quadrature.groups.place, return_index=True, return_inverse=True)
        logs = np.empty((len(rows), len(coef)))
        for index, point in enumerate(coef):
            arguments = quadrature.integrand, quadrature.nodes, point, self.terms.latent_factor(point)
            logs[:, index] = np.asarray(_left_out_log_probs(*arguments))[animals]
            if quadrature.integrand.catch is not None:
                session = structure.population.session[structure.animals.paths.start[rows]]
                kind = structure.kinds_before_marking[0][rows]
                logs[:, index] -= np.log(np.asarray(_seen_probs(*arguments))[session, kind])
        return logs, place
