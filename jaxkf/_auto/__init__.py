"""Forecasts with no model to choose: a few structural models, fitted together and averaged.

`rule` runs two stages. `preparation` finds the `closures` and the `breaks`. `outcomes` fits the
`candidates` with their `regression`, carries them `ahead`, and may take `counts` instead. The
`result` holds a `mixture` for each step, and `paths` that join the steps. Tables may ask for an
`explanation`.
"""

from .events import holiday_features
from .features import Features
from .result import AutoForecast
from .rule import auto_forecast

__all__ = ["AutoForecast", "Features", "auto_forecast", "holiday_features"]
