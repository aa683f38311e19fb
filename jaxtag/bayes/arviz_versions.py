"""All that differs between ArviZ 0.23 and 1.x."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np


def _arviz() -> tuple[Any, bool]:
    """The module, and whether it is 0.x."""
    with warnings.catch_warnings():
        # 0.23 announces the next version on import.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    return arviz, arviz.__version__.startswith("0.")


def inference_data(groups: Mapping[str, Any]) -> Any:
    """The installed ArviZ's own container, from an xarray Dataset for each group."""
    import xarray

    arviz, old = _arviz()
    return arviz.InferenceData(**groups) if old else xarray.DataTree.from_dict(dict(groups))


def breaks_ties() -> bool:
    """Whether its `loo_pit` breaks the ties of counts at random. 0.23 runs a spline through them, which biases it."""
    _, old = _arviz()
    return not old


def leave_one_out_weights(log_likelihood: np.ndarray, efficiency: float) -> tuple[np.ndarray, np.ndarray]:
    """Pareto-smoothed, normalised log weights [observations, draws], and the shape k of each observation's tail."""
    arviz, old = _arviz()
    if old:
        return arviz.psislw(-log_likelihood, reff=efficiency)
    from arviz_stats.base import array_stats

    return array_stats.psislw(log_likelihood, r_eff=efficiency)
