"""The numerical tolerances of the package, each with its reason, and its finite differences.

Everything is in float64, and coefficients are on the link scale, where 1 is a large change. So no tolerance needs
scaling to a problem. Thresholds that are statistical judgements, such as when to warn, stay beside what they judge.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

# Probabilities

# Under a logarithm or a division, this stands in for 0.
TINY = 1e-300
# The same where derivatives are taken: its square and its cube are still numbers.
TINY_DIFFERENTIABLE = 1e-100
# A probability stays this far inside its range, so that its logit is finite: 1 - 1e-15 is still below 1.
INSIDE_RANGE = 1e-15
# Rounding leaves about 1e-16 in each term of a probability. One that is nearer to 0 than this, on either side, is 0.
ZERO_PROBABILITY = 1e-13
# Numbers that a user states, such as shares that must sum to 1, agree if they are this close.
STATED_TOLERANCE = 1e-9

# Searches

# A search has converged once Newton's step is this short in every coefficient,
STEP_TOLERANCE = 1e-6
# or, since steps towards a boundary never shrink, once no slope is above this.
GRADIENT_TOLERANCE = 1e-7
# A log-likelihood is a long sum, and is known to about this share of its size.
VALUE_ROUNDING = 1e-14
# Optima whose log-likelihoods differ by less than this are one: it is the last digit of n2ll that tables show.
SAME_OPTIMUM = 5e-4
# A profile limit is found to within this much log-likelihood, which is a ten-thousandth of a standard error.
PROFILE_TOLERANCE = 1e-4

# Flat directions

# An eigenvalue or a singular value below this share of the largest is rounding error.
FLAT = 1e-10
# The same for the Hessian where a search has ended, which is flat only as nearly as that came to the optimum.
SEARCHED_FLAT = 1e-7
# Less curvature than this in a log-likelihood, a standard error of 30 on the link scale, proves nothing.
NEGLIGIBLE_CURVATURE = 1e-3
# The curvature that a flat direction is credited with, so that its variance is large but finite.
CURVATURE_FLOOR = 1e-8
# A quantity is confounded if more than this share of its gradient lies along flat directions.
CONFOUNDED_SHARE = 1e-6

# Finite differences

# A central difference errs by step^2 from truncation and by 1e-16 / step from rounding, which balance here.
DIFFERENCE_STEP = 1e-5
# For second differences, where rounding is 1e-16 / step^2, and for first ones of what an inner search has found.
LONG_DIFFERENCE_STEP = 1e-4
# A Hessian that is made of such differences errs by about this share of its largest eigenvalue.
DIFFERENCED_ERROR = 1e-8
# A complex step subtracts nothing, so it can be as short as it likes.
_COMPLEX_STEP = 1e-30

Function = Callable[[np.ndarray], Any]


def flat_below(spectrum: Any, error: Any = 0.0) -> Any:
    """The size below which an eigenvalue or a singular value counts as 0. This is the one test of rank.

    `spectrum` is [..., values], in NumPy or JAX. `error` [...] is how far the matrix may be out beyond rounding.
    """
    rounding = FLAT * abs(spectrum).max(axis=-1, initial=0)
    return rounding.clip(error, None)


def least_curvature(gradient: np.ndarray, eigenvalues: np.ndarray) -> np.ndarray:
    """`flat_below` for the Hessian where a search has ended with this gradient [..., coefficients].

    A ridge is flat only along its crest. Beside it, the curvature is of the order of the slope that is left.
    """
    slope = np.abs(gradient).max(axis=-1, initial=0)
    return flat_below(eigenvalues, np.maximum(NEGLIGIBLE_CURVATURE, 100 * slope))


def positive_definite(matrix: np.ndarray, floor: float = CURVATURE_FLOOR) -> np.ndarray:
    """The symmetric part of a matrix, with each eigenvalue replaced by its absolute value, and at least `floor`.

    This is the eigenvalue modification of Nocedal and Wright (2006), Numerical Optimization, section 3.4.
    """
    symmetric = np.nan_to_num(matrix + matrix.T, posinf=0, neginf=0) / 2
    eigenvalues, eigenvectors = np.linalg.eigh(symmetric)
    return (eigenvectors * np.maximum(np.abs(eigenvalues), floor)) @ eigenvectors.T


def central_differences(
    function: Function,
    point: np.ndarray,
    directions: np.ndarray | None = None,
    *,
    step: float = DIFFERENCE_STEP,
    batched: bool = False,
) -> np.ndarray:
    """The derivatives [directions, *outputs] of a function along each direction: (f(x + hd) - f(x - hd)) / 2h.

    `directions` [directions, inputs] are by default the axes, which gives the transpose of the Jacobian. A `batched`
    function is called once, with all the points [points, inputs].
    """
    ahead, behind = _on_both_sides(function, point, directions, step, batched)
    with np.errstate(invalid="ignore"):
        return (ahead - behind) / (2 * step)


def second_differences(
    function: Function,
    point: np.ndarray,
    directions: np.ndarray,
    at_point: Any,
    *,
    step: float = LONG_DIFFERENCE_STEP,
    batched: bool = False,
) -> np.ndarray:
    """The second derivatives [directions, *outputs] along each direction: (f(x + hd) - 2 f(x) + f(x - hd)) / h^2."""
    ahead, behind = _on_both_sides(function, point, directions, step, batched)
    return (ahead - 2 * at_point + behind) / step**2


def complex_step_derivatives(function: Function, point: np.ndarray) -> np.ndarray:
    """The derivatives [inputs, *outputs] of an analytic function, exact to rounding: Im f(x + ih) / h.

    See Squire and Trapp (1998), SIAM Review 40, 110-112.
    """
    steps = 1j * _COMPLEX_STEP * np.eye(len(point))
    return np.array([np.imag(function(point + step)) for step in steps]) / _COMPLEX_STEP


def quadratic_differences(
    function: Function, points: np.ndarray, directions: np.ndarray, step: float = LONG_DIFFERENCE_STEP
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The value [points], gradient [points, inputs] and Hessian [points, inputs, inputs] of a function of each point.

    The function takes [points, stencil, inputs] to [points, stencil], and varies only within the span of each point's
    orthonormal `directions` [points, directions, inputs]. Mixed derivatives are forward differences.
    """
    count = directions.shape[1]
    axes = np.eye(count)
    row, column = np.triu_indices(count, 1)
    stencil = np.vstack([np.zeros((1, count)), axes, -axes, axes[row] + axes[column]])
    values = function(points[:, None] + step * stencil @ directions)
    changes = np.nan_to_num(values[:, 1:] - values[:, :1])
    ahead, behind, along_both = np.split(changes, [count, 2 * count], axis=1)

    second = (ahead + behind)[:, None] * axes
    mixed = along_both - ahead[:, row] - ahead[:, column]
    second[:, row, column] = mixed
    second[:, column, row] = mixed
    gradient = np.einsum("pd,pdi->pi", ahead - behind, directions) / (2 * step)
    hessian = directions.swapaxes(1, 2) @ second @ directions / step**2
    return values[:, 0], gradient, hessian


def _on_both_sides(
    function: Function, point: np.ndarray, directions: np.ndarray | None, step: float, batched: bool
) -> tuple[np.ndarray, np.ndarray]:
    steps = step * (np.eye(point.shape[-1]) if directions is None else directions)
    if not len(steps):
        outputs = np.shape(function(point[None]))[1:] if batched else np.shape(function(point))
        return np.zeros((0, *outputs)), np.zeros((0, *outputs))
    if batched:
        values = np.asarray(function(point + np.vstack([steps, -steps])))
        return values[: len(steps)], values[len(steps) :]
    pairs = np.array([[function(point + each), function(point - each)] for each in steps])
    return pairs[:, 0], pairs[:, 1]
