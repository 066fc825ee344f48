"""A reduction written out as slices, which XLA fuses and vectorises as it does not a loop."""

import functools
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir

from .._linalg.identities import on_batches

REDUCTIONS = {
    "reduce_sum": stablehlo.add,
    "reduce_max": stablehlo.maximum,
    "reduce_min": stablehlo.minimum,
    "reduce_or": stablehlo.or_,
}

# Cut the product of some factors into `count` slices along an axis, and combine them. It is one
# primitive only because tracing every slice would take longer than compiling it.
terms_p = Primitive("terms")


@terms_p.def_abstract_eval
def _shape(*factors: Any, axis: int, name: str, count: int) -> Any:
    shape = list(factors[0].shape)
    shape[axis] = shape[axis] // count + shape[axis] % count
    return factors[0].update(shape=tuple(shape))


def _lower(context: Any, *factors: Any, axis: int, name: str, count: int) -> Any:
    shape = context.avals_in[0].shape
    size = shape[axis] // count

    def part(start: int, stop: int) -> Any:
        starts, stops = [0] * len(shape), list(shape)
        starts[axis], stops[axis] = start, stop
        slices = (stablehlo.slice(x, starts, stops, [1] * len(shape)) for x in factors)
        return functools.reduce(stablehlo.multiply, slices)

    total = functools.reduce(
        REDUCTIONS[name], (part(i * size, (i + 1) * size) for i in range(count))
    )
    if size * count < shape[axis]:  # what is left over stays as it is
        total = stablehlo.concatenate([total, part(size * count, shape[axis])], axis)
    return [total]


def _batched(factors: Any, axes: Any, *, axis: int, **params: Any) -> Any:
    moved = [
        x[None] if a is None else jax.numpy.moveaxis(x, a, 0)
        for x, a in zip(factors, axes, strict=True)
    ]
    return terms_p.bind(*jax.numpy.broadcast_arrays(*moved), axis=axis + 1, **params), 0


mlir.register_lowering(terms_p, _lower)
on_batches(terms_p, _batched)
