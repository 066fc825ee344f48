"""Small primitives that change how JAX differentiates or compiles a value, but not the value."""

import functools
from typing import Any

import numpy as np
from jax import lax
from jaxtyping import Array

from . import internals
from .internals import Primitive, batched_alike, register_batching, register_lowering


def straight_through(value: Array, surrogate: Array) -> Array:
    """`_linalg.straight_through`, in which the surrogate costs nothing unless differentiated."""
    return _straight_through.bind(value, surrogate)


_straight_through = Primitive("straight_through")
_straight_through.def_impl(lambda value, surrogate: value)
_straight_through.def_abstract_eval(lambda value, surrogate: surrogate)
internals.jvp_rules[_straight_through] = lambda xs, tangents: (straight_through(*xs), tangents[1])
register_batching(_straight_through, lambda *given: (straight_through(*batched_alike(*given)), 0))
register_lowering(_straight_through, lambda context, value, surrogate: [value])


def computed_once(x: Array) -> Array:
    """x itself. On a CPU, XLA stores it, and does not compute it again for each reader."""
    return _store.bind(x)


def _store_on_cpu(x: Array) -> Array:
    # XLA copies cheap operations into every loop that reads them, but never a division. This one
    # is by a 1 that XLA cannot recognise; LLVM, which comes after it, can and drops the division.
    one = (lax.ne(x, x).astype(np.int32) >> 1) + 1
    return lax.div(x, one.astype(x.dtype))


def _linear(x: Any) -> Any:
    return x if isinstance(x, internals.Zero) else computed_once(x)


_store = Primitive("store")
_store.def_impl(lambda x: x)
_store.def_abstract_eval(lambda x: x)
internals.jvp_rules[_store] = lambda xs, tangents: (computed_once(*xs), _linear(*tangents))
internals.transpose_rules[_store] = lambda cotangent, _: [_linear(cotangent)]
register_batching(_store, lambda xs, axes: (computed_once(*xs), *axes))
register_lowering(_store, lambda context, x: [x])
register_lowering(_store, internals.lower_fun(_store_on_cpu, False), platform="cpu")


REDUCTIONS = {
    "reduce_sum": internals.hlo_add,
    "reduce_max": internals.hlo_maximum,
    "reduce_min": internals.hlo_minimum,
    "reduce_or": internals.hlo_or,
}

# This cuts the product of some factors into slices along an axis, and combines them. XLA fuses and
# vectorises those as it does not a loop. Tracing every slice would take longer than compiling it.
terms_p = Primitive("terms")


@terms_p.def_abstract_eval
def _shape_of_terms(*factors: Any, axis: int, name: str) -> Any:
    shape = list(factors[0].shape)
    shape[axis] = 1
    return factors[0].update(shape=tuple(shape))


def _lower_terms(context: Any, *factors: Any, axis: int, name: str) -> Any:
    shape = context.avals_in[0].shape

    def term(index: int) -> Any:
        starts, stops = [0] * len(shape), list(shape)
        starts[axis], stops[axis] = index, index + 1
        slices = (internals.hlo_slice(x, starts, stops, [1] * len(shape)) for x in factors)
        return functools.reduce(internals.hlo_multiply, slices)

    return [functools.reduce(REDUCTIONS[name], map(term, range(shape[axis])))]


def _batch_terms(factors: Any, axes: Any, *, axis: int, **params: Any) -> Any:
    return terms_p.bind(*batched_alike(factors, axes), axis=axis + 1, **params), 0


register_lowering(terms_p, _lower_terms)
register_batching(terms_p, _batch_terms)
