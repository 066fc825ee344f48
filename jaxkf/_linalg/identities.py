"""Primitives that change how JAX differentiates, batches or compiles a value."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def on_batches(primitive: Primitive, rule: Callable[..., Any]) -> None:
    """Give a primitive its rule under `jax.vmap`, for when some operand is mapped."""

    def mapped(_: Any, xs: Any, axes: Any, /, **params: Any) -> Any:
        if any(a is not None for a in axes):
            return rule(xs, axes, **params)
        results = primitive.bind(*xs, **params)
        return results, [None] * len(results) if primitive.multiple_results else None

    batching.fancy_primitive_batchers[primitive] = mapped


def _batched_alike(xs: Any, axes: Any) -> list[Any]:
    moved = [x[None] if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(xs, axes, strict=True)]
    return jnp.broadcast_arrays(*moved)


def _pin_jvp(primals: Any, tangents: Any) -> Any:
    return pin_p.bind(*primals), tangents[1]


# A primitive, because `scan` in JAX 0.10 forgets a `custom_jvp` rule on the way to a Hessian.
pin_p = Primitive("pin")
pin_p.def_impl(lambda value, twin: value)
pin_p.def_abstract_eval(lambda value, twin: twin)
ad.primitive_jvps[pin_p] = _pin_jvp
on_batches(pin_p, lambda xs, axes: (pin_p.bind(*_batched_alike(xs, axes)), 0))
mlir.register_lowering(pin_p, lambda context, value, twin: [value])


def _spoil(x: Any, valid: Any) -> Any:
    return lax.select(valid | (x == 0), x, lax.full_like(x, np.nan))


def _lower_spoil(context: Any, *operands: Any) -> Any:
    with jax.enable_x64(context.avals_in[0].dtype == np.float64):  # as when it was traced
        return mlir.lower_fun(_spoil, False)(context, *operands)


# Multiply by NaN unless valid, but leave zeros: a series that is masked out must spoil no sum.
spoil_p = Primitive("spoil")
spoil_p.def_impl(_spoil)
spoil_p.def_abstract_eval(lambda x, valid: x)
ad.defjvp(spoil_p, lambda tangent, x, valid: spoil_p.bind(tangent, valid), None)
ad.primitive_transposes[spoil_p] = lambda cotangent, x, valid: [
    spoil_p.bind(ad.instantiate_zeros(cotangent), valid),
    None,
]
on_batches(spoil_p, lambda xs, axes: (spoil_p.bind(*_batched_alike(xs, axes)), 0))
mlir.register_lowering(spoil_p, _lower_spoil)


def _store_on_cpu(x: Any) -> Any:
    # XLA copies cheap operations into every loop that reads them, but never a division. This one
    # is by a 1 that XLA cannot recognise; LLVM, which comes after it, can and drops the division.
    one = (lax.ne(x, x).astype(np.int32) >> 1) + 1
    return lax.div(x, one.astype(x.dtype))


store_p = Primitive("store")
store_p.def_impl(lambda x: x)
store_p.def_abstract_eval(lambda x: x)
ad.deflinear2(store_p, lambda cotangent, _: [store_p.bind(cotangent)])
batching.defvectorized(store_p)
mlir.register_lowering(store_p, lambda context, x: [x])
mlir.register_lowering(store_p, mlir.lower_fun(_store_on_cpu, False), platform="cpu")


def _tie_linear(xs: Any) -> Any:
    return tie_p.bind(*map(ad.instantiate_zeros, xs))


# If one of its operands is batched or has a tangent, all of its results do. `scan` otherwise
# finds that out one entry of its carry at a time, and traces its body again for each.
tie_p = Primitive("tie")
tie_p.multiple_results = True
tie_p.def_impl(lambda *xs: xs)
tie_p.def_abstract_eval(lambda *xs: xs)
ad.primitive_jvps[tie_p] = lambda xs, tangents: (tie_p.bind(*xs), _tie_linear(tangents))
ad.primitive_transposes[tie_p] = lambda cotangents, *xs: [
    c if ad.is_undefined_primal(x) else None
    for c, x in zip(_tie_linear(cotangents), xs, strict=True)
]
on_batches(tie_p, lambda xs, axes: (tie_p.bind(*_batched_alike(xs, axes)), [0] * len(xs)))
mlir.register_lowering(tie_p, lambda context, *xs: xs)
