"""Operations that read the same for dense matrices and for matrices of entries."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._switches import compiler
from .entries import Entry, is_constant, is_entries, to_dense, to_entries

Matrix: TypeAlias = Any
"""A matrix, vector or scalar: a JAX array, or entries. No static type covers their operators."""

DType: TypeAlias = np.dtype[Any]

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


def full_precision(function: F) -> F:
    """Ask for full precision in a function's matrix products, which GPUs otherwise round."""

    @functools.wraps(function)
    def precise(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return precise  # type: ignore[return-value]


def is_dense(*xs: Any) -> bool:
    """Whether any of these matrices is a JAX array."""
    return any(isinstance(x, jax.Array) for x in xs)


def _typed(xs: Sequence[Any]) -> list[Any]:
    """Give Python numbers the precision of the arrays beside them."""
    dtype = next((x.dtype for x in xs if is_dense(x) and x.dtype != bool), None)
    return [np.asarray(x, dtype) if isinstance(x, float) else x for x in xs]


def elementwise(traced: Callable[..., Any], known: Callable[..., Any]) -> Callable[..., Any]:
    """An operation on either kind of matrix, from its versions for JAX and for Python numbers."""

    def scalar(*xs: Any) -> Any:
        return Entry(traced, *xs) if any(isinstance(x, Entry) for x in xs) else known(*xs)

    def apply(*xs: Matrix) -> Matrix:
        if is_dense(*xs):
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


sqrt = elementwise(lax.sqrt, math.sqrt)
log = elementwise(lax.log, math.log)
reciprocal = elementwise(_reciprocal, lambda x: 1 / x)
divide = elementwise(lax.div, operator.truediv)
maximum = elementwise(lax.max, max)
minimum = elementwise(lax.min, min)
greater = elementwise(lax.gt, operator.gt)
is_finite = elementwise(lax.is_finite, math.isfinite)
logical_not = elementwise(lax.bitwise_not, operator.not_)
round_to_whole = elementwise(lax.round, lambda x: float(round(x)))


def where(condition: Matrix, a: Matrix, b: Matrix) -> Matrix:
    """``a`` where the condition holds and ``b`` elsewhere."""

    def scalar(condition: Any, a: Any, b: Any) -> Any:
        if not isinstance(condition, Entry):
            return a if condition else b
        if a is b or (not isinstance(b, Entry) and is_constant(a, b)):
            return a
        return Entry(lax.select, condition, a, b)

    if is_dense(condition, a, b):
        a, b = _typed((a, b))
        return lax.select(*jnp.broadcast_arrays(condition, a, b))
    return np.frompyfunc(scalar, 3, 1)(condition, a, b)


def computed_once(x: Array) -> Array:
    """The same values. With the compiler, XLA does not compute them again for each reader."""
    tuned = compiler()
    return tuned.computed_once(x) if tuned else x


def rounding(dtype: DType) -> float:
    """The relative error that a short calculation may leave in place of an exact zero."""
    return 16 * float(np.finfo(dtype).eps)


def negligible(dtype: DType) -> float:
    """The size below which a sum of squares may have lost terms to underflow."""
    return float(np.finfo(dtype).tiny / np.finfo(dtype).eps)


def constant(values: Any, example: Matrix) -> Matrix:
    """Known values, as the same kind of matrix as the example."""
    values = np.asarray(values, float)
    return jnp.asarray(values, example.dtype) if is_dense(example) else values.astype(object)


def indicator(condition: Matrix, example: Matrix) -> Matrix:
    """One where a condition holds and zero elsewhere, in the precision of `example`."""
    return where(condition, constant(1.0, example), 0.0)


def like(x: Any, example: Matrix) -> Matrix:
    """x as the same kind of matrix as the example: dense, or entries."""
    if is_entries(example):
        return to_entries(x) if is_dense(x) else x
    return to_dense(x, example.dtype)


def all_like(tree: T, example: Matrix) -> T:
    """`like` for every matrix of a pytree."""
    return jax.tree.map(lambda x: like(x, example), tree)


def zeros(shape: tuple[int, ...], example: Matrix) -> Matrix:
    """Zeros, as the same kind of matrix as the example."""
    return jnp.zeros(shape, example.dtype) if is_dense(example) else np.full(shape, 0.0, object)


def pad_zeros(x: Matrix, before: int, after: int, axis: int = 0) -> Matrix:
    """A matrix with zeros before and after its rows, or along another axis."""
    if not (before or after):
        return x
    if is_dense(x):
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
    if is_dense(*blocks):
        return lax.concatenate(blocks, axis % blocks[0].ndim)
    return np.concatenate(blocks, axis=axis)


def outer(a: Matrix, b: Matrix) -> Matrix:
    """The matrix a bᵀ."""
    return a[:, None] * b[None, :]


def diagonal(x: Matrix) -> Matrix:
    """The diagonal of a square matrix."""
    if is_dense(x):
        return lax.slice(x.reshape(-1), (0,), (x.size,), (len(x) + 1,))
    return np.diagonal(x)


def symmetrized(x: Matrix) -> Matrix:
    """Make exactly symmetric a matrix that is so in theory. Entries keep one triangle."""
    return (x + x.T) * 0.5 if is_dense(x) else known_symmetric(x)


def known_symmetric(x: Matrix) -> Matrix:
    """The same matrix, of which entries compute one triangle only. A dense one is unchanged."""
    return x if is_dense(x) else np.where(np.tri(len(x), dtype=bool), x, x.T)


def weighted_outer(x: Matrix, weight: Matrix) -> Matrix:
    """The matrix x weight xᵀ for a vector and a weight of zero or more, exactly symmetric."""
    if not is_dense(x):
        return known_symmetric(outer(x * weight, x))
    scaled = x * safe_sqrt(weight)
    return outer(scaled, scaled)


def inverse_where(condition: Matrix, x: Matrix) -> Matrix:
    """1 / x where a condition holds, and zero elsewhere, whatever x is there."""
    return where(condition, reciprocal(where(condition, x, 1.0)), 0.0)


def with_unit_row(mean: Array) -> Array:
    """The matrix that takes (δ, 1) to (mean (δ, 1), 1). Dense only."""
    return jnp.concatenate([mean, jnp.eye(1, mean.shape[1], mean.shape[1] - 1, dtype=mean.dtype)])


def safe_sqrt(x: Matrix) -> Matrix:
    """The square root, with a derivative of zero at zero."""
    positive = greater(x, 0.0)
    return where(positive, sqrt(where(positive, x, 1.0)), x * 0.0)
