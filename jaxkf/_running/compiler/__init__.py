"""The compiler, which rewrites a traced pass so that XLA compiles it well.

It alone uses JAX's internals, all of which `internals` lists. The rest of the package reaches it
only through `_switches.compiler`, for the names below, and has a plain counterpart of each.
"""

from .checking import check
from .hints import computed_once, straight_through
from .options import options_for
from .policy import choose
from .primitive import call
from .splitting import constant_results
