"""Survival from marked animals: tag recoveries, live and dead encounters, and mark loss."""

from importlib import import_module
from typing import Any

from jaxtag import ports, startup
from jaxtag.errors import JaxtagError, JaxtagWarning

__version__ = "0.1.0"

startup.configure_jax()

# Names load on first use, so that reading data or asking for --help does not wait for JAX.
_HOMES = {
    "read": "files",
    "example": "examples",
    "Histories": "data",
    "Recoveries": "data",
    "Brownie": "families.recoveries",
    "Seber": "families.recoveries",
    "InstantaneousRates": "families.fishery",
    "CJS": "families.cjs",
    "Burnham": "families.joint",
    "Barker": "families.joint",
    "MarkLoss": "families.mark_loss",
    "Multistate": "families.multistate",
    "Multievent": "families.multistate",
    "POPAN": "families.jolly_seber",
    "Pradel": "families.jolly_seber",
    "Closed": "families.closed",
    "Huggins": "families.closed",
    "RobustDesign": "families.closed",
    "KnownFate": "families.known_fate",
    "NestSurvival": "families.known_fate",
    "Joint": "api.joint",
    "Model": "api.model",
    "Family": "engine.family",
    "Parameter": "design.parameters",
    "Process": "likelihoods.process",
    "combine": "likelihoods.combination",
    "FirstCapture": "likelihoods.process",
    "Derived": "engine.real_values",
    "Abundance": "engine.abundance",
    "Fit": "api.fit",
    "Batch": "api.batch",
    "BatchFit": "api.batch",
    "Posterior": "api.posterior",
    "BatchPosterior": "api.batch_posterior",
    "Calibration": "api.batch_posterior",
    "maximise": "backend.maximum",
    "expectation": "backend.expectation",
    "Study": "api.study",
    "contingency_tests": "diagnostics.contingency.results",
    "load": "families.catalogue",
    "select": "api.selection",
    "Selection": "api.selection",
    "likelihood_ratio_test": "api.selection",
    "analysis_of_deviance": "api.selection",
}
__all__ = ["JaxtagError", "JaxtagWarning", "likelihoods", *_HOMES]
ports.write_data = lambda data, path: import_module("jaxtag.files.writing").write(data, path)


def __getattr__(name: str) -> Any:
    if name == "likelihoods":
        return import_module("jaxtag.likelihoods")
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxtag' has no attribute '{name}'")
    globals()[name] = value = getattr(import_module(f"jaxtag.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
