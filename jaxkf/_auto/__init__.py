"""Forecasts with no model to choose: a few structural models, fitted together and averaged."""

from .result import AutoForecast
from .rule import auto_forecast

__all__ = ["AutoForecast", "auto_forecast"]
