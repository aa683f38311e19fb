"""The covariance of the coefficients, and the delta method, where some directions may hold no information.

The covariance is the inverse of the Hessian of minus the log-likelihood, over the directions that the design can
estimate. A quantity with gradient g then has variance g' cov g, provided that g has no part along the others. See Cole
(2020), Parameter Redundancy and Identifiability, chapter 4.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, lapack

from jaxtag.fitting.identifiability import Redundancy
from jaxtag.numerics import CONFOUNDED_SHARE, CURVATURE_FLOOR, least_curvature

# Past this variance along its own gradient (a standard error of 100 logits) the data do not determine a quantity.
_UNDETERMINED = 1e4
# Nor do they if it owes this share of its variance to such directions. Near a boundary a ridge bends, so that a value
# which moves far along it has only a slight slope there. A value held on a boundary gives others a share near 0.
_FLAT_SHARE = 0.1


class Uncertainty(NamedTuple):
    """What a fit knows of its own precision. `root` and `ridge` may have a leading axis of replicates."""

    root: np.ndarray  # [coefficients, directions]; the covariance is root @ root.T, which cannot go negative
    ridge: np.ndarray  # [coefficients, redundant] the directions along which confounded values trade off
    redundancy: Redundancy
    c_hat: float = 1.0
    shares: np.ndarray | bool = True  # [replicates, 1] whether each has the design's redundancy
    flat: np.ndarray | None = None  # [directions] for a `part`: the `flat_directions` of the whole

    @classmethod
    def from_spectrum(cls, values: np.ndarray, vectors: np.ndarray, redundancy: Redundancy) -> "Uncertainty":
        """From the eigenvalues and eigenvectors of the Hessian, whose flattest directions are the redundant ones."""
        values, vectors = _flattest_first(values, vectors)
        count = redundancy.directions.shape[1]
        root = vectors[..., count:] / np.sqrt(np.maximum(values, CURVATURE_FLOOR))[..., None, count:]
        return cls(root=root, ridge=vectors[..., :count], redundancy=redundancy)

    @classmethod
    def from_hessians(
        cls, hessians: np.ndarray, gradients: np.ndarray, definite: np.ndarray, redundancy: Redundancy
    ) -> "Uncertainty":
        """For many fits, where Cholesky factors are much cheaper than eigenvectors."""
        if redundancy.directions.size:
            return cls._where_flat(hessians, gradients, redundancy)
        root = np.empty_like(hessians)
        try:
            factors = np.linalg.cholesky(hessians[definite] + CURVATURE_FLOOR * np.eye(hessians.shape[-1]))
            for index, factor in zip(np.flatnonzero(definite), factors, strict=True):
                root[index] = lapack.dtrtri(factor.T)[0] if factor.size else factor
        except np.linalg.LinAlgError:
            definite = np.zeros_like(definite)
        root[~definite] = cls.from_spectrum(*np.linalg.eigh(hessians[~definite]), redundancy).root
        return cls(root=root, ridge=root[..., :0], redundancy=redundancy)

    @classmethod
    def _where_flat(cls, hessians: np.ndarray, gradients: np.ndarray, redundancy: Redundancy) -> "Uncertainty":
        """A data set may have releases that the design lacks, so each keeps only the redundancy that it shows."""
        count = redundancy.directions.shape[1]
        values, vectors = _flattest_first(*np.linalg.eigh(hessians))
        doubt = least_curvature(gradients, values)[:, None]
        flat = ((values <= doubt) & (np.arange(values.shape[1]) < count))[:, None]
        involved = np.flatnonzero(np.linalg.norm(redundancy.directions, axis=1) > CONFOUNDED_SHARE / 100)
        among = np.abs(np.linalg.eigvalsh(hessians[:, involved][:, :, involved]))
        shares = np.sum(among <= doubt, axis=1, keepdims=True) >= count
        root = vectors * ~flat / np.sqrt(np.maximum(values, CURVATURE_FLOOR))[:, None]
        return cls(root=root, ridge=(vectors * flat)[..., :count], redundancy=redundancy, shares=shares)

    def confounds(self, gradients: np.ndarray) -> np.ndarray:
        """Which quantities the design confounds, from their gradients at the redundancy's own point."""
        return self.redundancy.affects(gradients) & self.shares

    def part(self, span: slice) -> "Uncertainty":
        """For quantities that depend on these coefficients alone."""
        redundancy = Redundancy(self.redundancy.point[span], self.redundancy.directions[span])
        return self._replace(
            root=self.root[..., span, :],
            ridge=self.ridge[..., span, :],
            redundancy=redundancy,
            flat=self.flat_directions,
        )

    def with_scores(self, count: int) -> "Uncertainty":
        """With so many more coefficients, which are independent and standard normal."""
        below = ((0, count), (0, 0))
        point, directions = self.redundancy
        return self._replace(
            root=block_diag(self.root, np.eye(count)),
            ridge=np.pad(self.ridge, below),
            redundancy=Redundancy(np.pad(point, (0, count)), np.pad(directions, below)),
        )

    @property
    def flat_directions(self) -> np.ndarray:
        """Which columns of `root` these data hold no information on, though the design might."""
        return np.sum(self.root**2, axis=-2) > _UNDETERMINED if self.flat is None else self.flat

    def of_replicates(self, members: slice) -> "Uncertainty":
        return self._replace(
            root=self.root[members], ridge=self.ridge[members], shares=np.asarray(self.shares)[members]
        )

    def standard_errors(self, gradients: np.ndarray) -> np.ndarray:
        """For quantities with these gradients [quantities, coefficients]; NaN for those that the data leave open."""
        by_direction = (gradients @ self.root) ** 2
        variance = by_direction.sum(axis=-1)
        from_flat = np.sum(by_direction * self.flat_directions[..., None, :], axis=-1)
        on_ridge = np.sum((gradients @ self.ridge) ** 2, axis=-1)
        size = np.sum(gradients**2, axis=-1)
        determined = (variance <= _UNDETERMINED * size) & (from_flat <= _FLAT_SHARE * variance)
        return np.where(determined & (on_ridge <= CONFOUNDED_SHARE * size), np.sqrt(variance * self.c_hat), np.nan)

    def covariance(self, gradients: np.ndarray) -> np.ndarray:
        loadings = gradients @ self.root
        return self.c_hat * loadings @ np.swapaxes(loadings, -1, -2)


def _flattest_first(values: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.abs(values).argsort(axis=-1)
    return np.take_along_axis(np.abs(values), order, -1), np.take_along_axis(vectors, order[..., None, :], -1)
