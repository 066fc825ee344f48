"""Operations that read the same for dense matrices and for matrices of entries."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .entries import Entry, is_constant, is_entries, to_dense, to_entries
from .identities import pin_p, spoil_p, store_p

Matrix = Any
"""A matrix, vector or scalar in either spelling."""

F = TypeVar("F", bound=Callable[..., Any])


def full_precision(function: F) -> F:
    """Ask for full precision in a function's matrix products, which GPUs otherwise round."""

    @functools.wraps(function)
    def precise(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return precise  # type: ignore[return-value]


def _is_dense(*xs: Any) -> bool:
    return any(isinstance(x, jax.Array) for x in xs)


def _typed(xs: Sequence[Any]) -> list[Any]:
    """Give Python numbers the precision of the arrays beside them."""
    dtype = next((x.dtype for x in xs if _is_dense(x) and x.dtype != bool), None)
    return [np.asarray(x, dtype) if isinstance(x, float) else x for x in xs]


def _elementwise(traced: Callable[..., Any], known: Callable[..., Any]) -> Callable[..., Any]:
    def scalar(*xs: Any) -> Any:
        return Entry(traced, *xs) if any(isinstance(x, Entry) for x in xs) else known(*xs)

    def apply(*xs: Matrix) -> Matrix:
        if _is_dense(*xs):
            return traced(*jnp.broadcast_arrays(*_typed(xs)))
        return np.frompyfunc(scalar, len(xs), 1)(*xs)

    return apply


@jax.custom_jvp
def _reciprocal(x: Any) -> Any:
    return lax.div(np.ones((), x.dtype), x)


@_reciprocal.defjvp
def _reciprocal_jvp(primals: Any, tangents: Any) -> Any:
    # JAX's own rule squares x, which leaves the range of float32 long before x does.
    inverse = _reciprocal(*primals)
    return inverse, -(tangents[0] * inverse) * inverse


sqrt = _elementwise(lax.sqrt, math.sqrt)
log = _elementwise(lax.log, math.log)
reciprocal = _elementwise(_reciprocal, lambda x: 1 / x)
divide = _elementwise(lax.div, operator.truediv)
maximum = _elementwise(lax.max, max)
minimum = _elementwise(lax.min, min)
greater = _elementwise(lax.gt, operator.gt)
is_nan = _elementwise(lambda x: lax.ne(x, x), math.isnan)
is_finite = _elementwise(lax.is_finite, math.isfinite)
negate = _elementwise(lax.bitwise_not, operator.not_)
nearest = _elementwise(lax.round, lambda x: float(round(x)))
frozen = _elementwise(lax.stop_gradient, lambda x: x)


def where(condition: Matrix, a: Matrix, b: Matrix) -> Matrix:
    """``a`` where the condition holds and ``b`` elsewhere."""

    def scalar(condition: Any, a: Any, b: Any) -> Any:
        if not isinstance(condition, Entry):
            return a if condition else b
        if a is b or (not isinstance(b, Entry) and is_constant(a, b)):
            return a
        return Entry(lax.select, condition, a, b)

    if _is_dense(condition, a, b):
        a, b = _typed((a, b))
        return lax.select(*jnp.broadcast_arrays(condition, a, b))
    return np.frompyfunc(scalar, 3, 1)(condition, a, b)


def pin(value: Matrix, twin: Matrix) -> Matrix:
    """One quantity computed two ways: take the value from one and all derivatives from its twin.

    Either may be None. Rows or columns that only the twin has are kept as they are.
    """
    if value is None or twin is None:
        return twin if value is None else value
    if np.shape(value) != np.shape(twin):
        shared = tuple(map(slice, value.shape))
        if _is_dense(twin):
            return twin.at[shared].set(pin(value, twin[shared]))
        whole = twin.copy()
        whole[shared] = pin(value, twin[shared])
        return whole
    if _is_dense(value, twin):
        return pin_p.bind(value, twin)

    def scalar(a: Any, b: Any) -> Any:
        return Entry(pin_p.bind, a, b) if isinstance(b, Entry) and a is not b else a

    return np.frompyfunc(scalar, 2, 1)(value, twin)


def stored(x: Matrix) -> Matrix:
    """The same values, computed once rather than again for each of their readers."""

    def scalar(x: Any) -> Any:
        pending = isinstance(x, Entry) and x.value is None and x.operation != store_p.bind
        return Entry(store_p.bind, x) if pending else x

    return store_p.bind(x) if _is_dense(x) else np.frompyfunc(scalar, 1, 1)(x)


def zeroed(noise: Matrix, x: Matrix) -> Matrix:
    """Set to zero what is only rounding `noise`, without cutting its derivative."""
    return pin(where(noise, 0.0, x), x)


def nan_unless(condition: Any, x: Any) -> Any:
    """x where a condition holds. Elsewhere NaN, as is any derivative that is not masked out."""
    condition = jnp.broadcast_to(condition, x.shape)
    return pin(where(condition, jnp.asarray(x), np.nan), spoil_p.bind(x, condition))


def rounding(dtype: Any) -> float:
    """The relative error that a short calculation may leave in place of an exact zero."""
    return 16 * float(np.finfo(dtype).eps)


def negligible(dtype: Any) -> float:
    """The size below which a sum of squares may have lost terms to underflow."""
    return float(np.finfo(dtype).tiny / np.finfo(dtype).eps)


def constant(values: Any, model: Matrix) -> Matrix:
    """Known values in the spelling of `model`."""
    values = np.asarray(values, float)
    return jnp.asarray(values, model.dtype) if _is_dense(model) else values.astype(object)


def indicator(condition: Matrix, model: Matrix) -> Matrix:
    """One where a condition holds and zero elsewhere, in the precision of `model`."""
    return where(condition, constant(1.0, model), 0.0)


def like(x: Any, model: Matrix) -> Matrix:
    """A matrix in the spelling of `model`."""
    if is_entries(model):
        return to_entries(x) if _is_dense(x) else x
    return to_dense(x, model.dtype)


def zeros(shape: tuple[int, ...], model: Matrix) -> Matrix:
    """Zeros in the spelling of `model`."""
    return jnp.zeros(shape, model.dtype) if _is_dense(model) else np.full(shape, 0.0, object)


def padded(x: Matrix, before: int, after: int, axis: int = 0) -> Matrix:
    """A matrix with zeros before and after its rows, or along another axis."""
    if not (before or after):
        return x
    if _is_dense(x):
        widths = [(before, after, 0) if i == axis else (0, 0, 0) for i in range(x.ndim)]
        return lax.pad(x, np.zeros((), x.dtype), widths)
    ends = (zeros((*x.shape[:axis], n, *x.shape[axis + 1 :]), x) for n in (before, after))
    return np.concatenate([next(ends), x, next(ends)], axis)


def take(x: Matrix, indices: Sequence[int], axis: int = 0) -> Matrix:
    """The rows with the given indices, or the slices along another axis."""
    runs = np.split(np.array(indices, int), np.flatnonzero(np.diff(indices) != 1) + 1)
    spans = [slice(run[0], run[-1] + 1) if len(run) else slice(0) for run in runs]
    return concatenate([x[(*[slice(None)] * (axis % x.ndim), span)] for span in spans], axis)


def concatenate(blocks: Sequence[Matrix], axis: int = 0) -> Matrix:
    """Join blocks along an axis."""
    blocks = [x for x in blocks if x.shape[axis]] or blocks[:1]
    if len(blocks) == 1:
        return blocks[0]
    if _is_dense(*blocks):
        return lax.concatenate(blocks, axis % blocks[0].ndim)
    return np.concatenate(blocks, axis=axis)


def outer(a: Matrix, b: Matrix) -> Matrix:
    """The matrix a bᵀ."""
    return a[:, None] * b[None, :]


def diagonal(x: Matrix) -> Matrix:
    """The diagonal of a square matrix."""
    if _is_dense(x):
        return lax.slice(x.reshape(-1), (0,), (x.size,), (len(x) + 1,))
    return np.diagonal(x)


def symmetric(x: Matrix) -> Matrix:
    """Make exactly symmetric a matrix that is so in theory. Entries keep one triangle."""
    return (x + x.T) * 0.5 if _is_dense(x) else mirrored(x)


def mirrored(x: Matrix) -> Matrix:
    """`symmetric` where that saves work, and nothing where it would cost some."""
    return x if _is_dense(x) else np.where(np.tri(len(x), dtype=bool), x, x.T)


def square(x: Matrix, weight: Matrix) -> Matrix:
    """The matrix x weight xᵀ for a vector and a weight of zero or more, exactly symmetric."""
    if not _is_dense(x):
        return mirrored(outer(x * weight, x))
    scaled = x * safe_sqrt(weight)
    return outer(scaled, scaled)


def inverse_where(condition: Matrix, x: Matrix) -> Matrix:
    """1 / x where a condition holds, and zero elsewhere, whatever x is there."""
    return where(condition, reciprocal(where(condition, x, 1.0)), 0.0)


def lifted(mean: Any) -> Any:
    """The matrix that takes (δ, 1) to (mean (δ, 1), 1). Dense only."""
    return jnp.concatenate([mean, jnp.eye(1, mean.shape[1], mean.shape[1] - 1, dtype=mean.dtype)])


def safe_sqrt(x: Matrix) -> Matrix:
    """The square root, with a derivative of zero at zero."""
    positive = greater(x, 0.0)
    return where(positive, sqrt(where(positive, x, 1.0)), x * 0.0)
