"""Kalman filtering and Bayesian regression in JAX, differentiable end to end."""

import importlib
from typing import Any

_ROOMS = {
    "_status": "Status",
    "_gaussian": "Gaussian condition",
    "_learning": "positive bounded stationary covariance",
    "_regression": "regress fit_regression fit_polynomial from_precisions Prediction Posterior RegressionFit PolynomialFit",
    "_statespace": (
        "LinearModel log_likelihood filter smooth forecast predict update "
        "simulate sample_paths stationary_prior Filtered Estimates"
    ),
    "_nonlinear": "NonlinearModel unscented_transform unscented_condition Transformed",
    "_fitting": "fit fit_shared Fit",
    "_batch": "batch",
}
_MODULES = ("basis", "components", "diagnostics", "plots", "recursive", "rules", "tables")
_HOMES = {name: room for room, names in _ROOMS.items() for name in names.split()}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f".{name}", __name__)
    if name in _HOMES:
        return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
