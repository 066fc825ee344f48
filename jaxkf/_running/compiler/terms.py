"""A reduction written out as slices, which XLA fuses and vectorises as it does not a loop."""

import functools
from typing import Any

from . import internals

REDUCTIONS = {
    "reduce_sum": internals.hlo_add,
    "reduce_max": internals.hlo_maximum,
    "reduce_min": internals.hlo_minimum,
    "reduce_or": internals.hlo_or,
}

# Cut the product of some factors into slices along an axis, and combine them. It is one
# primitive only because tracing every slice would take longer than compiling it.
terms_p = internals.Primitive("terms")


@terms_p.def_abstract_eval
def _shape(*factors: Any, axis: int, name: str) -> Any:
    shape = list(factors[0].shape)
    shape[axis] = 1
    return factors[0].update(shape=tuple(shape))


def _lower(context: Any, *factors: Any, axis: int, name: str) -> Any:
    shape = context.avals_in[0].shape

    def term(index: int) -> Any:
        starts, stops = [0] * len(shape), list(shape)
        starts[axis], stops[axis] = index, index + 1
        slices = (internals.hlo_slice(x, starts, stops, [1] * len(shape)) for x in factors)
        return functools.reduce(internals.hlo_multiply, slices)

    return [functools.reduce(REDUCTIONS[name], map(term, range(shape[axis])))]


def _batched(factors: Any, axes: Any, *, axis: int, **params: Any) -> Any:
    return terms_p.bind(*internals.batched_alike(factors, axes), axis=axis + 1, **params), 0


internals.register_lowering(terms_p, _lower)
internals.register_batching(terms_p, _batched)
