"""How calculations are run. A choice made here may change the time, never the answer.

`plan` says how loops may be traced, and `policy` chooses among those ways. `programs` keeps what
has been compiled, and `functions` turns a user's function into something that can be kept. All of
that is ordinary JAX. Only `compiler` uses JAX's internals, and nothing imports it: it is loaded by
`_switches.compiler`, and may be absent.
"""

from .chunks import in_chunks
from .functions import Function, Program, described, evaluated, hoisted, traced
from .jaxprs import cost, depend_on, is_affine, opened, primitives
from .kernels import Kernel, SpecialCase, call
from .lengths import padded, padded_length, rounded_length, trimmed
from .plan import Effort, Layout, Plan, Setting
from .policy.effort import Use, effort_for, for_batch, for_table, repays_a_length
from .policy.passes import Job, Purpose, block_length, choose, uses_closed_form_score
from .policy.regression import for_regression, unrolls_regression
from .pool import pooled_while
from .programs import Cache, jit, kept, with_effort, xla_options
from .reading import key_of
from .tangents import jvp_of, nonzero, of_leaves, perturbed, zero_tangent
from .tracing import any_series, automatically_sharded, eagerly, is_direct, without_mesh

__all__ = [
    "Cache",
    "Effort",
    "Function",
    "Job",
    "Kernel",
    "Layout",
    "Plan",
    "Program",
    "Purpose",
    "Setting",
    "SpecialCase",
    "Use",
    "any_series",
    "automatically_sharded",
    "block_length",
    "call",
    "choose",
    "cost",
    "depend_on",
    "described",
    "eagerly",
    "effort_for",
    "evaluated",
    "for_batch",
    "for_regression",
    "for_table",
    "hoisted",
    "in_chunks",
    "is_affine",
    "is_direct",
    "jit",
    "jvp_of",
    "kept",
    "key_of",
    "nonzero",
    "of_leaves",
    "opened",
    "padded",
    "padded_length",
    "perturbed",
    "pooled_while",
    "primitives",
    "repays_a_length",
    "rounded_length",
    "traced",
    "trimmed",
    "unrolls_regression",
    "uses_closed_form_score",
    "with_effort",
    "without_mesh",
    "xla_options",
    "zero_tangent",
]
