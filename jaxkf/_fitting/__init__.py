"""Learn the parameters of state-space models."""

from .result import Fit
from .shared import fit_shared
from .single import fit
