"""The compiler, which rewrites a traced pass so that XLA compiles it well.

It alone uses JAX's internals, all of which `internals` lists. The rest of the package reaches it
only through `_switches.compiler`, whose `Compiler` declares the names below, and works without it.
"""

from .checking import check
from .entrywise import may_hide_nan, run_on_entries
from .hints import computed_once, straight_through
from .options import cpu_options
from .primitive import call

__all__ = [
    "call",
    "check",
    "computed_once",
    "cpu_options",
    "may_hide_nan",
    "run_on_entries",
    "straight_through",
]
