"""Maximise an objective. Nothing here knows about filters or regressions."""

from .constraints import bounded, covariance, positive, probabilities, stationary
from .loop import Optimum, maximize

__all__ = [
    "Optimum",
    "bounded",
    "covariance",
    "maximize",
    "positive",
    "probabilities",
    "stationary",
]
