"""Maximise an objective. Nothing here knows about filters or regressions."""

from .declaring import bounded, covariance, positive, probabilities, stationary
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
