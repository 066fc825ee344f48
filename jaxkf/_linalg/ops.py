"""Small operations on matrices, and short loops over their rows."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._switches import compiler

DType: TypeAlias = np.dtype[Any]
Step: TypeAlias = Callable[[Any, Any], tuple[Any, Any]]

F = TypeVar("F", bound=Callable[..., Any])

_MAX_UNROLLED_INDICES = 3


def full_precision(function: F) -> F:
    """Ask for full precision in a function's matrix products, which GPUs otherwise round."""

    @functools.wraps(function)
    def precise(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return precise  # type: ignore[return-value]


def recognizable(function: F, **options: Any) -> F:
    """`jax.jit`, under a name by which the compiler finds the function in a trace.

    The compiler may then compute the same thing in a way that suits tiny matrices better.
    """
    function.__name__ = f"jaxkf_{function.__name__}"
    return jax.jit(function, **options)  # type: ignore[return-value]


def computed_once(x: Array) -> Array:
    """x itself. With the compiler, XLA does not compute it again for each reader."""
    tuned = compiler()
    return tuned.computed_once(x) if tuned else x


def rounding(dtype: DType) -> float:
    """The relative error that a short calculation may leave in place of an exact zero."""
    return 16 * float(np.finfo(dtype).eps)


def negligible(dtype: DType) -> float:
    """The size below which a sum of squares may have lost terms to underflow."""
    return float(np.finfo(dtype).tiny / np.finfo(dtype).eps)


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """1 / x. JAX's own derivative squares x, which leaves float32's range long before x does."""
    return lax.div(np.ones((), x.dtype), x)


@reciprocal.defjvp
def _reciprocal_jvp(primals: Any, tangents: Any) -> Any:
    inverse = reciprocal(*primals)
    return inverse, -(tangents[0] * inverse) * inverse


@recognizable
def inverse_where(condition: ArrayLike, x: Array) -> Array:
    """1 / x where a condition holds, and zero elsewhere, whatever x is there."""
    return jnp.where(condition, reciprocal(jnp.where(condition, x, 1)), 0)


def safe_sqrt(x: Array) -> Array:
    """The square root, with a derivative of zero at zero."""
    positive = x > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, x, 1)), x * 0)


def pad_zeros(x: Array, before: int, after: int, axis: int = 0) -> Array:
    """A matrix with zeros before and after its rows, or along another axis."""
    widths = [(before, after, 0) if i == axis else (0, 0, 0) for i in range(x.ndim)]
    return lax.pad(x, np.zeros((), x.dtype), widths) if before or after else x


def take(x: Array, indices: Sequence[int], axis: int = 0) -> Array:
    """`jnp.take` for constant indices. It is made of slices, which are quicker than a gather."""
    runs = np.split(np.array(indices, int), np.flatnonzero(np.diff(indices) != 1) + 1)
    spans = [(int(run[0]), int(run[-1]) + 1) if len(run) else (0, 0) for run in runs]
    blocks = [lax.slice_in_dim(x, *span, axis=axis % x.ndim) for span in spans]
    return lax.concatenate(blocks, axis % x.ndim)


def diagonal(x: Float[Array, "n n"]) -> Float[Array, " n"]:
    """`jnp.diagonal`, as a slice too."""
    return lax.slice(x.reshape(-1), (0,), (x.size,), (len(x) + 1,))


@recognizable
def symmetrized(x: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Make exactly symmetric a matrix that is so in theory."""
    return (x + x.T) * 0.5


@recognizable
def weighted_outer(x: Float[Array, " n"], weight: Float[Array, ""]) -> Float[Array, "n n"]:
    """The matrix x weight xᵀ for a weight of zero or more, exactly symmetric."""
    scaled = x * safe_sqrt(weight)
    return jnp.outer(scaled, scaled)


def with_unit_row(mean: Float[Array, "n k+1"]) -> Float[Array, "n+1 k+1"]:
    """The matrix that takes (δ, 1) to (mean (δ, 1), 1)."""
    return jnp.concatenate([mean, jnp.eye(1, mean.shape[1], mean.shape[1] - 1, dtype=mean.dtype)])


def indices(count: int) -> np.ndarray:
    """0, 1, ... as unsigned integers, so that JAX compiles no check for a negative index."""
    return np.arange(count, dtype=np.uint32)


def is_largest(x: Float[Array, " n"]) -> Bool[Array, " n"]:
    """True for the largest entry of a vector, and of several only for the first."""
    return np.arange(len(x), dtype=np.int32) == lax.argmax(x, 0, np.int32)


def over_indices(step: Step, carry: Any, count: int, *, reverse: bool = False) -> tuple[Any, Any]:
    """`lax.scan` over 0, 1, ..., count - 1. A very short loop is written out."""
    if count > _MAX_UNROLLED_INDICES:
        return lax.scan(step, carry, indices(count), reverse=reverse)
    return unrolled(step, carry, range(count), reverse)


def unrolled(step: Step, carry: Any, xs: Sequence[Any], reverse: bool = False) -> tuple[Any, Any]:
    """`lax.scan` over a Python sequence, with every step written out."""
    outputs = [None] * len(xs)
    for index in range(len(xs))[:: -1 if reverse else 1]:
        carry, outputs[index] = step(carry, xs[index])
    return carry, jax.tree.map(lambda *rows: jnp.stack(rows), *outputs)
