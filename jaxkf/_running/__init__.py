"""How calculations are run. A choice made here may change the time, never the answer.

`plan` says how a pass may be traced, and `tuned` is all that the equations see of that. `programs`
keeps what has been compiled, in memory and in the `store` on disk, and `functions` turns a user's
function into something that can be kept. The `compiler` is an extra, and may be absent.
"""

from .effort import Use, effort_for, for_batch, for_table, repays_a_length
from .functions import Function, Program, evaluated, hoisted, interned, of_jaxpr, traced
from .jaxprs import cost, depend_on, is_affine, opened, primitives
from .lengths import (
    finely_rounded,
    in_blocks,
    in_chunks,
    padded,
    padded_length,
    rounded_length,
    shared_length,
    trimmed,
    without_blocks,
)
from .plan import Effort, Job, Kernel, Layout, Plan, Purpose, Setting, SpecialCase, call, choose
from .pool import pooled_while
from .programs import Cache, compiling, executable, jit, with_effort, xla_options
from .reading import key_of
from .sketch import Sketch
from .store import remembered, settings
from .tangents import jvp_of, nonzero, of_leaves, perturbed, zero_tangent
from .tracing import any_series, automatically_sharded, described, eagerly, is_direct, without_mesh
from .tuned import annihilate, as_written, condensed, only_if, over_time, triangularize
