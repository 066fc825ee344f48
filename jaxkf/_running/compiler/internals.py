"""Every internal name of JAX that the compiler uses.

They are all looked up here, so that a release that lacks one fails when the compiler is loaded,
and not in the middle of a user's program.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental import xla_metadata
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxlib.mlir.dialects import stablehlo

# `jax.extend` has this class, but importing that adds to the key of every `jax.jit`. Whatever had
# been traced until then, or was being traced, would be compiled a second time.
Primitive: Any = type(jax.lax.add_p)
ShapedArray = jax.core.ShapedArray
ManualAxisType = jax.sharding.ManualAxisType

Zero = ad.Zero
jvp_rules = ad.primitive_jvps
transpose_rules = ad.primitive_transposes
batching_rules = batching.fancy_primitive_batchers
dce_rules = partial_eval.dce_rules
dce_jaxpr = partial_eval.dce_jaxpr
lower_fun = mlir.lower_fun
register_lowering = mlir.register_lowering
set_xla_metadata = xla_metadata.set_xla_metadata

hlo_add, hlo_multiply, hlo_or = stablehlo.add, stablehlo.multiply, stablehlo.or_
hlo_maximum, hlo_minimum = stablehlo.maximum, stablehlo.minimum
hlo_slice = stablehlo.slice


def register_batching(primitive: Primitive, rule: Callable[..., Any]) -> None:
    """Give a primitive its rule under `jax.vmap`, for when some operand is mapped."""

    def mapped(_: Any, xs: Any, axes: Any, /, **params: Any) -> Any:
        if any(a is not None for a in axes):
            return rule(xs, axes, **params)
        results = primitive.bind(*xs, **params)
        return results, [None] * len(results) if primitive.multiple_results else None

    batching_rules[primitive] = mapped


def batched_alike(xs: Any, axes: Any) -> list[Any]:
    """Operands under `jax.vmap`, all with the batch as their first axis."""
    pairs = zip(xs, axes, strict=True)
    moved = [x[None] if a is None else jax.numpy.moveaxis(x, a, 0) for x, a in pairs]
    return list(jax.numpy.broadcast_arrays(*moved))
