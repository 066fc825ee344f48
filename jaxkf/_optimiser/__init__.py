"""Maximise an objective. Nothing here knows about filters or regressions."""

from .constraints import bounded, covariance, positive, stationary
from .loop import Optimum, maximize

__all__ = ["Optimum", "bounded", "covariance", "maximize", "positive", "stationary"]
