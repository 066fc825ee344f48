"""Bayesian linear regression as a fold, with learned variances and polynomial orders."""

from .fitting import RegressionFit, fit_regression
from .polynomial import PolynomialFit, fit_polynomial
from .posterior import Posterior, Prediction
from .regress import from_precisions, regress
