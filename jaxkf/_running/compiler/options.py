"""XLA's options. They come and go between releases, so each is tried before use."""

import functools
from typing import Any

import jax

from ..plan import Effort

# At level zero, compiling takes half the time, and the program runs a few times more slowly.
_LEVEL = "xla_backend_optimization_level"
_DISABLED = "xla_disable_hlo_passes"
# These passes are slow on loops within loops, and find little to do in ours.
_SLOW_PASSES = (
    "while-loop-invariant-code-motion",
    "while-loop-constant-sinking",
    "post_scatter_expansion_simplification",
)
# This one makes a single function of a whole loop, which runs up to twice as fast. But one core
# must then optimise all of it, and none of its kernels is shared with another loop.
_WHOLE_LOOPS = "small-while-loop-hoisting"
# This one makes three kernels of a sum, to keep digits that float64 can spare.
_PAIRWISE_SUMS = "tree_reduction_rewriter"
# A GPU gets even a short run of kernels as one graph. A fit's loops have few kernels to a turn, and
# would otherwise spend most of their time waiting for the host to launch each.
_ON_A_GPU = {"xla_gpu_graph_min_graph_size": 1}
_ON_A_CPU: dict[str, Any]
if jax.__version_info__ < (0, 12):
    # XLA's older code generator compiles a fit in half the time.
    _ON_A_CPU = {"xla_cpu_use_fusion_emitters": False}
else:
    # YNNPACK keeps the matrix products. Handing it the sums too can double the time of a fit.
    _ON_A_CPU = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}


def options_for(platform: str, effort: Effort, in_float64: bool = False) -> dict[str, Any]:
    """The options for a program, without any that this release of XLA refuses."""
    wanted: dict[str, Any] = _ON_A_GPU if platform == "gpu" else {}
    if platform == "cpu":
        wanted = _ON_A_CPU | ({} if effort.optimize else {_LEVEL: 0})
        if effort.brief or not effort.optimize:
            passes = [*_SLOW_PASSES]
            passes += [_WHOLE_LOOPS] if effort.optimize else []
            passes += [_PAIRWISE_SUMS] if in_float64 else []
            wanted[_DISABLED] = ",".join(passes)
    return {name: value for name, value in wanted.items() if name in accepted_options()}


@functools.cache
def accepted_options() -> frozenset[str]:
    """The names of the options with which XLA compiles an empty program."""
    empty = jax.jit(lambda: None).lower()

    def accepts(options: dict[str, Any]) -> bool:
        try:
            empty.compile(options)
        except Exception:  # Which error it is differs by release too.
            return False
        return True

    examples = _ON_A_CPU | _ON_A_GPU | {_LEVEL: 0, _DISABLED: _WHOLE_LOOPS}
    if accepts(examples):
        return frozenset(examples)
    return frozenset(name for name, x in examples.items() if accepts({name: x}))
