"""Learn the parameters of state-space models."""

from .result import Fit
from .single import fit

__all__ = ["Fit", "fit"]
