"""Bayesian linear regression as a fold, with learned variances and polynomial orders."""

from .fitting import PolynomialFit, RegressionFit, fit_polynomial, fit_regression
from .posterior import Posterior, Prediction
from .regress import from_precisions, regress
