"""XLA's options for a CPU. They come and go between releases, so each is tried before use."""

import functools
from typing import Any

import jax

# With these, compiling takes a third of the time, and the program runs a few times more slowly.
_UNOPTIMIZED = {
    "xla_backend_optimization_level": 0,
    # These two passes are slow on loops within loops, and find little to do in ours.
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
}
# XLA's older code generator, where it still exists, compiles a fit in half the time.
_ALWAYS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
if jax.__version_info__ >= (0, 12):
    # YNNPACK keeps the matrix products. Handing it the sums too can double the time of a fit.
    _ALWAYS["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"


def cpu_options(optimize: bool) -> dict[str, Any]:
    """Those of the options for a program that this release of XLA accepts."""
    wanted = _ALWAYS if optimize else _ALWAYS | _UNOPTIMIZED
    return {name: value for name, value in wanted.items() if name in accepted_options()}


@functools.cache
def accepted_options() -> frozenset[str]:
    """The names of the options with which XLA compiles an empty program."""
    empty = jax.jit(lambda: None).trace().lower(lowering_platforms=("cpu",))

    def accepts(name: str, value: Any) -> bool:
        try:
            empty.compile({name: value})
        except Exception:  # Which error it is differs by release too.
            return False
        return True

    return frozenset(name for name, x in (_ALWAYS | _UNOPTIMIZED).items() if accepts(name, x))
