"""Every choice of how to run. A choice made here may change the time, never the answer."""

from .choices import (
    Effort,
    Job,
    Setting,
    as_on_an_accelerator,
    block_length,
    choose,
    cpu_options,
    effort_for,
    for_regression,
    for_table,
    has_room,
    repays_a_length,
    spells_regression,
    with_effort,
)
from .functions import Function, evaluated, hoisted, traced
from .jaxprs import bind, cost, difference, is_affine, primitives, run_on_entries
from .kernels import Kernel, Shortcut, call
from .lengths import is_padding, padded, padded_length, padding_this_trace, rounded_length, trimmed
from .plan import Plan
from .pool import pooled_while
from .programs import automatically_sharded, jit, kept
from .reading import is_own_program, key_of
from .rows import with_padded_rows
from .vectorize import Layout, any_lane

__all__ = [
    "Effort",
    "Function",
    "Job",
    "Kernel",
    "Layout",
    "Plan",
    "Setting",
    "Shortcut",
    "any_lane",
    "as_on_an_accelerator",
    "automatically_sharded",
    "bind",
    "block_length",
    "call",
    "choose",
    "cost",
    "cpu_options",
    "difference",
    "effort_for",
    "evaluated",
    "for_regression",
    "for_table",
    "has_room",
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
    "pooled_while",
    "primitives",
    "repays_a_length",
    "rounded_length",
    "run_on_entries",
    "spells_regression",
    "traced",
    "trimmed",
    "with_effort",
    "with_padded_rows",
]
