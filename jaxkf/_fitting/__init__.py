"""Learn the parameters of state-space models."""

from .fits import fit, fit_shared
from .result import Fit
