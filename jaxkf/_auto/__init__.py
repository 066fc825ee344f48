"""Forecasts with no model to choose: a few structural models, fitted together and averaged.

`rule` runs the stages. `preparation` finds the `closures` and the `breaks`. `trends` fits the
`candidates` with their `regression` and carries them ahead, and `counts` may take their place. The
`result` holds a `mixture` for each step. Tables may ask for an `explanation`.
"""

from .events import holiday_features
from .features import Features
from .result import AutoForecast
from .rule import auto_forecast

__all__ = ["AutoForecast", "Features", "auto_forecast", "holiday_features"]
