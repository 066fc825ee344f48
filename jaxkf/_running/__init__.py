"""Every choice of how to run. A choice made here may change the time, never the answer."""

from .functions import Function, evaluated, hoisted, traced
from .jaxprs import bind, cost, difference, is_affine, run_on_entries
from .lanes import Kernel, any_lane, call
from .lengths import is_padding, padded, padded_length, padding_this_trace, rounded_length, trimmed
from .programs import automatically_sharded, jit, kept
from .reading import is_own_program, key_of
from .rows import with_padded_rows

__all__ = [
    "Function",
    "Kernel",
    "any_lane",
    "automatically_sharded",
    "bind",
    "call",
    "cost",
    "difference",
    "evaluated",
    "hoisted",
    "is_affine",
    "is_own_program",
    "is_padding",
    "jit",
    "kept",
    "key_of",
    "padded",
    "padded_length",
    "padding_this_trace",
    "rounded_length",
    "run_on_entries",
    "traced",
    "trimmed",
    "with_padded_rows",
]
