"""What each of JAX's operations does to matrices of entries."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from ..jaxprs import Eqn, apply, moved_operands
from .entries import Entry, are_constants, entry, is_constant, select

ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil convert_element_type cos
    cosh div eq erf exp expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul
    ne neg not or pow rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan
    tanh""".split()  # noqa: SIM905
)

# These are worked out at once if their operands are constants.
_ON_CONSTANTS: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("abs", "log", "sign", "sqrt", "square")},
    **{name: getattr(operator, name) for name in "add eq ge gt le lt mul ne neg sub".split()},  # noqa: SIM905
    **{"max": np.maximum, "min": np.minimum, "is_finite": np.isfinite, "not": np.invert},
    **dict.fromkeys(("convert_element_type", "stop_gradient"), lambda x: x),
}
# These give finite results for finite operands.
_ALWAYS_FINITE = frozenset(
    "abs atan atan2 cos gt ge lt le logistic max min sign sin square sub tanh".split()  # noqa: SIM905
)


def _broadcast(x: np.ndarray, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    added = tuple(set(range(len(shape))) - set(broadcast_dimensions))
    return np.broadcast_to(
        np.expand_dims(x.transpose(np.argsort(broadcast_dimensions)), added), shape
    )


def _pad(x: np.ndarray, fill: np.ndarray, *, padding_config: Any) -> np.ndarray:
    for axis, (low, high, between) in enumerate(padding_config):
        x = np.moveaxis(x, axis, 0)
        places = low + np.arange(len(x)) * (between + 1)
        size = low + high + len(x) + max(len(x) - 1, 0) * between
        padded, inside = np.full((size, *x.shape[1:]), fill), (places >= 0) & (places < size)
        padded[places[inside]] = x[inside]
        x = np.moveaxis(padded, 0, axis)
    return x


def _slice(x: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _dynamic_slice(x: np.ndarray, *starts: np.ndarray, slice_sizes: Any) -> Any:
    if not all(map(are_constants, starts)):
        return None
    first = np.clip([int(i.item()) for i in starts], 0, np.subtract(x.shape, slice_sizes))
    return x[tuple(map(slice, first, first + slice_sizes))]


# These only move entries about. Each takes the operands and parameters of its primitive.
MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "dynamic_slice": _dynamic_slice,
    "iota": lambda *, dtype, shape, dimension, **_: np.indices(shape, dtype)[dimension],
    "pad": _pad,
    "reshape": lambda x, *, new_sizes, dimensions, **_: (
        x.transpose(dimensions) if dimensions else x
    ).reshape(new_sizes),
    "rev": lambda x, *, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "split": lambda x, *, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, *, dimensions: np.squeeze(x, dimensions),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
    "unstack": lambda x, *, axis: list(np.moveaxis(x, axis, 0)),
    **dict.fromkeys(("copy", "store"), lambda x: x),
}


class _Primitive(NamedTuple):
    """An elementwise primitive, to be applied to one entry of each operand."""

    primitive: Any
    params: tuple[tuple[str, Any], ...]

    def __call__(self, *xs: Any) -> Any:
        return self.primitive.bind(*xs, **dict(self.params))


class Finite:
    """Which entries are sure to be finite, given that some are.

    Zero times any other entry may be NaN. A user's function must give that NaN as it would on whole
    arrays, so there the product does not vanish.
    """

    def __init__(self, given: np.ndarray) -> None:
        self._verdicts = dict.fromkeys(given.flat, True)

    def __call__(self, x: Any) -> bool:
        if not isinstance(x, Entry):
            return bool(np.isfinite(x))
        if x not in self._verdicts:
            name = x.operation.primitive.name if isinstance(x.operation, _Primitive) else None
            is_safe = x.operation in (lax.add, lax.sub, lax.mul, lax.neg, lax.select)
            self._verdicts[x] = (is_safe or name in _ALWAYS_FINITE) and all(map(self, x.operands))
        return self._verdicts[x]


def on_entries(eqn: Eqn, operands: list[np.ndarray], finite: Finite | None) -> list[Any] | None:
    """The results of an operation; None if it has to run on whole arrays."""
    name, params, dtype = eqn.primitive.name, eqn.params, eqn.outvars[0].aval.dtype
    types = [x.aval.dtype for x in eqn.invars]
    is_float = dtype.kind == "f" and all(x == dtype for x in types)
    results: Any = None
    if name in MOVES:
        results = MOVES[name](*operands, **params)
    elif name in ELEMENTWISE or name == "straight_through":
        scalar = _scalar_rule(eqn, types, dtype, is_float, finite)
        results = np.frompyfunc(scalar, len(operands), 1)(*operands)
    elif name in ("reduce_or", "reduce_and") and dtype.kind == "b":
        combine = np.bitwise_or if name == "reduce_or" else np.bitwise_and
        results = combine.reduce(operands[0], params["axes"], initial=name == "reduce_and")
    elif name == "reduce_sum" and is_float:
        results = operands[0].sum(params["axes"], initial=0.0)
    elif name == "dot_general" and is_float:
        results = _dot(eqn, finite, *operands)
    elif dtype.kind == "f":
        results = _linear(eqn, operands, dtype)
    if results is None:
        return None
    return results if isinstance(results, list) else [results]


def _product(finite: Finite | None, a: Any, b: Any) -> Any:
    for zero, other in ((a, b), (b, a)) if finite else ():
        if finite and is_constant(zero, 0) and isinstance(other, Entry) and not finite(other):
            return entry(other.dtype, lax.mul, other, 0.0)
    return a * b


def _scalar_rule(
    eqn: Eqn, types: list[Any], dtype: Any, is_float: bool, finite: Finite | None
) -> Callable[..., Any]:
    name = eqn.primitive.name
    if is_float and name in ("add", "add_any", "neg"):
        return operator.neg if name == "neg" else operator.add
    if is_float and name == "mul":
        return functools.partial(_product, finite) if finite else operator.mul
    # In a user's function x - x may be NaN, and the sign of a zero may matter.
    if is_float and name == "sub" and not finite:
        return lambda a, b: 0.0 if a is b and isinstance(a, Entry) else a - b
    if dtype.kind == "b" and name in ("and", "or"):
        return operator.and_ if name == "and" else operator.or_
    if name == "select_n" and types[0].kind == "b" and len(types) == 3:
        return lambda condition, b, a: select(dtype, condition, a, b)
    if name == "convert_element_type" and types == [dtype]:
        return lambda x: x
    operation = _Primitive(eqn.primitive, tuple(eqn.params.items()))

    def scalar(*xs: Any) -> Any:
        if name == "straight_through" and (xs[0] is xs[1] or not isinstance(xs[1], Entry)):
            return xs[0]
        if name == "div" and is_constant(xs[0], 0) and isinstance(xs[1], Entry) and not finite:
            return 0.0
        typed = [x if isinstance(x, Entry) else t.type(x) for x, t in zip(xs, types, strict=True)]
        if not any(isinstance(x, Entry) for x in xs):
            if name == "convert_element_type" and dtype.kind in "iu" and types[0].kind == "f":
                limits = np.iinfo(dtype)  # XLA's cast saturates, and NumPy's does not.
                return min(max(int(np.nan_to_num(float(xs[0]))), limits.min), limits.max)
            if name in _ON_CONSTANTS or (name == "div" and is_float):
                return dtype.type(_ON_CONSTANTS.get(name, np.divide)(*typed)).item()
            if name == "integer_pow" and is_float:
                return (typed[0] ** eqn.params["y"]).item()
        return entry(dtype, operation, *typed)

    return scalar


def _dot(eqn: Eqn, finite: Finite | None, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    def as_stack(x: np.ndarray, inner: Any, batch: Any) -> np.ndarray:
        groups = batch, [i for i in range(x.ndim) if i not in (*inner, *batch)], inner
        sizes = [math.prod(x.shape[i] for i in group) for group in groups]
        return x.transpose([i for group in groups for i in group]).reshape(sizes)

    a, b = map(as_stack, (a, b), *eqn.params["dimension_numbers"])
    multiply = np.frompyfunc(functools.partial(_product, finite), 2, 1) if finite else np.multiply
    terms = multiply(a[:, :, None], b[:, None])
    return terms.sum(axis=3, initial=0.0).reshape(eqn.outvars[0].aval.shape)


def _linear(eqn: Eqn, operands: list[np.ndarray], dtype: Any) -> list[Any] | None:
    """Apply a linear operation as its matrix, which is found by applying it to unit vectors.

    Applying it to zeros finds the results that are filled in, as for an index out of bounds.
    """
    data = range(len(operands))[moved_operands(eqn)]
    if not (data and all(i in data or are_constants(x) for i, x in enumerate(operands))):
        return None
    entries = np.concatenate([operands[i].ravel() for i in data])
    count, ends = len(entries) + 1, np.cumsum([operands[i].size for i in data])
    units = np.split(np.eye(count, count - 1, dtype=dtype), ends, 1)
    given = [
        units[data.index(i)].reshape(count, *x.shape) if i in data else x.astype(name.aval.dtype)
        for i, (x, name) in enumerate(zip(operands, eqn.invars, strict=True))
    ]
    axes = [0 if i in data else None for i in range(len(operands))]
    with jax.ensure_compile_time_eval():
        images = jax.vmap(functools.partial(apply, eqn), axes)(*given)

    def applied(image: np.ndarray) -> np.ndarray:
        result = np.array(image[-1], object)
        # Only the entries that count are touched, since zero times an infinite one is NaN.
        for i, *at in np.argwhere((image != 0) & (image[-1:] == 0)):
            result[*at] = result[*at] + entries[i] * float(image[i, *at])
        return result

    return [applied(np.asarray(image)) for image in images]
