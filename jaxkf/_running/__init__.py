"""Every choice of how to run. A choice made here may change the time, never the answer."""

from .jaxprs import cost, difference, is_affine, run_on_entries
from .lanes import Kernel, any_lane, call

__all__ = ["Kernel", "any_lane", "call", "cost", "difference", "is_affine", "run_on_entries"]
