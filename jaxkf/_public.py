"""The public names that need no extra."""

from . import basis, components, diagnostics, families, recursive, rules
from ._auto import AutoForecast, Features, auto_forecast, holiday_features
from ._batch import batch
from ._fitting import Fit, fit, fit_shared
from ._gaussian import Gaussian, condition
from ._gaussian.moments import Moments
from ._inputs import diagonal
from ._nonlinear import NonlinearModel, Transformed, unscented_condition, unscented_transform
from ._optimiser import bounded, covariance, positive, probabilities, stationary
from ._regression import (
    PolynomialFit,
    Posterior,
    Prediction,
    RegressionFit,
    fit_polynomial,
    fit_regression,
    from_precisions,
    regress,
)
from ._statespace import (
    Estimates,
    Filtered,
    LinearModel,
    SwitchingModel,
    discretize,
    filter,
    forecast,
    log_likelihood,
    predict,
    sample_paths,
    simulate,
    smooth,
    stationary_prior,
    update,
)
from ._status import Status

__all__ = [
    "Gaussian",
    "condition",
    "Moments",
    "Status",
    "regress",
    "Posterior",
    "Prediction",
    "from_precisions",
    "fit_regression",
    "RegressionFit",
    "fit_polynomial",
    "PolynomialFit",
    "LinearModel",
    "diagonal",
    "stationary_prior",
    "discretize",
    "log_likelihood",
    "filter",
    "smooth",
    "forecast",
    "Filtered",
    "Estimates",
    "predict",
    "update",
    "simulate",
    "sample_paths",
    "NonlinearModel",
    "SwitchingModel",
    "unscented_transform",
    "Transformed",
    "unscented_condition",
    "fit",
    "fit_shared",
    "Fit",
    "auto_forecast",
    "AutoForecast",
    "holiday_features",
    "Features",
    "positive",
    "bounded",
    "stationary",
    "covariance",
    "probabilities",
    "batch",
    "basis",
    "recursive",
    "components",
    "families",
    "diagnostics",
    "rules",
]
