"""Forecasts with no model to choose: a few structural models, fitted together and averaged.

`rule` runs the stages in order: `breaks`, `candidates` with their `regression`, `ahead`, and
`counts`. `result` and `paths` describe the answer.
"""

from .events import holiday_features
from .features import Features
from .result import AutoForecast
from .rule import auto_forecast

__all__ = ["AutoForecast", "Features", "auto_forecast", "holiday_features"]
