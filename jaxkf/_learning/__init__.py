"""Maximise an objective. Nothing here knows about filters or regressions."""

from .loop import Optimum, maximize

__all__ = ["Optimum", "maximize"]
