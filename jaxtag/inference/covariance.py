"""The covariance of the coefficients, and the delta method, where some directions may hold no information."""

from typing import NamedTuple

import numpy as np

from jaxtag.inference.rank import Redundancy

# The least curvature that a direction is credited with, so that a flat one has a large but finite variance.
_FLOOR = 1e-8
# Past this variance along its own gradient (a standard error of 100 logits) the data do not determine a quantity.
_UNDETERMINED = 1e4


class Uncertainty(NamedTuple):
    """What a fit knows of its own precision. `root` and `ridge` may have a leading axis of replicates."""

    root: np.ndarray  # [coefficients, directions]; the covariance is root @ root.T, which cannot go negative
    ridge: np.ndarray  # [coefficients, redundant] the directions along which confounded values trade off
    redundancy: Redundancy
    c_hat: float = 1.0

    @classmethod
    def from_spectrum(cls, values: np.ndarray, vectors: np.ndarray, redundancy: Redundancy) -> "Uncertainty":
        """From the eigenvalues and eigenvectors of the Hessian, whose flattest directions are the redundant ones."""
        order = np.abs(values).argsort(axis=-1)
        values, vectors = np.take_along_axis(values, order, -1), np.take_along_axis(vectors, order[..., None, :], -1)
        count = redundancy.directions.shape[1]
        root = vectors[..., count:] / np.sqrt(np.maximum(np.abs(values), _FLOOR))[..., None, count:]
        return cls(root, vectors[..., :count], redundancy)

    @classmethod
    def from_hessians(cls, hessians: np.ndarray, definite: np.ndarray, redundancy: Redundancy) -> "Uncertainty":
        """For many fits, where Cholesky factors are much cheaper than eigenvectors."""
        if redundancy.directions.size:
            return cls.from_spectrum(*np.linalg.eigh(hessians), redundancy)
        root = np.empty_like(hessians)
        try:
            factors = np.linalg.cholesky(hessians[definite] + _FLOOR * np.eye(hessians.shape[-1]))
            root[definite] = np.linalg.inv(factors).swapaxes(-1, -2)
        except np.linalg.LinAlgError:
            definite = np.zeros_like(definite)
        root[~definite] = cls.from_spectrum(*np.linalg.eigh(hessians[~definite]), redundancy).root
        return cls(root, root[..., :0], redundancy)

    def part(self, span: slice) -> "Uncertainty":
        """For quantities that depend on these coefficients alone."""
        redundancy = Redundancy(self.redundancy.point[span], self.redundancy.directions[span])
        return Uncertainty(self.root[..., span, :], self.ridge[..., span, :], redundancy, self.c_hat)

    def standard_errors(self, gradients: np.ndarray) -> np.ndarray:
        """For quantities with these gradients [quantities, coefficients]; NaN for those that the data leave open."""
        variance, on_ridge = (np.sum((gradients @ each) ** 2, axis=-1) for each in (self.root, self.ridge))
        size = np.sum(gradients**2, axis=-1)
        return np.where(
            (variance <= _UNDETERMINED * size) & (on_ridge <= 1e-6 * size), np.sqrt(variance * self.c_hat), np.nan
        )

    def covariance(self, gradients: np.ndarray) -> np.ndarray:
        loadings = gradients @ self.root
        return self.c_hat * loadings @ np.swapaxes(loadings, -1, -2)
