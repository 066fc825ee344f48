"""How the loops of one series are traced. They only call a plan's methods."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array

from .. import _linalg as la
from .._linalg import Matrix
from .vectorize import any_lane

_BLOCK = 1024  # rows that LAPACK gets at a time

Step = Callable[[Any, Any], tuple[Any, Any]]


@dataclasses.dataclass(frozen=True)
class Plan:
    """The default suits any platform and any transformation, as a plain `lax.scan` does."""

    entries: bool = False  # covariances entry by entry, rather than as whole arrays
    mean_entries: bool = False  # and means
    outputs: int = 2  # the most outputs whose updates are written out one after another
    period: int = 1  # steps from one narrowing of a root to the next
    unroll: int = 1  # steps in the body of a loop
    recomputes: bool = False  # whether reverse mode repeats steps, rather than store them all
    settles: bool = False  # whether gains are reused once the covariance has stopped changing
    lags: bool = False  # whether the smoother copies the moments of states that are mere lags
    branches: bool = False  # whether a step may skip work that no series needs
    library: int | None = None  # the size from which LAPACK factors a matrix

    def covariance(self, x: la.Sparse, dtype: Any) -> Matrix:
        """A covariance or its root, in the spelling of the loops."""
        return x.like(np.empty(0, object)) if self.entries else x.dense(dtype)

    def mean(self, x: Array) -> Matrix:
        """A mean, in the spelling of the loops."""
        return la.to_entries(x) if self.mean_entries else x

    def output(self, x: Matrix, dtype: Any) -> Matrix:
        """A matrix that a loop is to keep for each step. Steps that share a kernel keep entries."""
        return x if self.unroll > 1 else la.to_dense(x, dtype)

    def inside_or_after(self, change: Callable[..., Matrix]) -> tuple[Any, Any]:
        """A change to a loop's output, and one that does nothing, for its body and for after it.

        Inside, it spares a second stack of large outputs. After, it spares small ones a kernel,
        unless several steps share that.
        """
        both = change, lambda x, *_: x
        return both[::-1] if self.entries and self.unroll == 1 else both

    def steps(self, count: int) -> int:
        """The length to which a series must be padded."""
        block = max(self.period, self.unroll)
        return -(-count // block) * block

    def width(self, size: int, growth: int) -> int | None:
        """The columns of a root that gains some each step; None if each step narrows it."""
        return size + self.period * growth if self.period > 1 else None

    def sums(self, shape: tuple[int, ...], dtype: Any, outputs: int) -> Matrix:
        """Zeros, spelled to suit a sum of means, or of results of `over_outputs`."""
        entries = self.mean_entries and outputs <= self.outputs
        return np.full(shape, 0.0, object) if entries else jnp.zeros(shape, dtype)

    def over_steps(
        self,
        step: Step,
        between: Step | None,
        carry: Any,
        xs: Any,
        dtype: Any,
        backwards: Any = None,
    ) -> tuple[Any, Any, Any]:
        """Scan over time, and call `between` on the carry after every few steps.

        Returns the carry, and the outputs of both functions. To go `backwards`, give a tuple of
        one: the outputs of an earlier `between`, which this one then gets in turn.
        """
        reverse, links = backwards is not None, backwards and backwards[0]
        period = self.period if between else 1

        def block(carry: Any, now: Any) -> tuple[Any, Any]:
            rows, link = now
            if between and reverse:
                carry, link = between(carry, link)
            if period == 1:
                carry, ys = step(carry, rows)
            else:
                loop = functools.partial(
                    lax.scan, reverse=reverse, unroll=math.gcd(period, self.unroll)
                )
                carry, ys = la.scan(step, carry, rows, dtype=dtype, loop=loop)
            if between and not reverse:
                carry, link = between(carry, None)
            return carry, (ys, link)

        if period > 1:
            xs = jax.tree.map(lambda x: x.reshape(len(x) // period, period, *x.shape[1:]), xs)
        loop = functools.partial(
            lax.scan, reverse=reverse, unroll=self.unroll if period == 1 else 1
        )
        loop = _in_blocks if self.recomputes and not reverse else loop  # type: ignore[assignment]
        carry, (ys, links) = la.scan(block, carry, (xs, links), dtype=dtype, loop=loop)
        if period > 1:
            ys = jax.tree.map(_merged, ys)
        return carry, ys, links

    def over_outputs(
        self, step: Step, carry: Any, H: la.Sparse, xs: Any, dtype: Any, reverse: bool = False
    ) -> tuple[Any, Any]:
        """Scan over the outputs of one step. `step` gets a row of H, and that row of `xs`."""
        count = H.shape[0]
        if count <= self.outputs:
            rows = [(H[i], jax.tree.map(lambda x, i=i: x[i], xs)) for i in range(count)]
            return la.unrolled(step, carry, rows, reverse)
        alike = np.all(H.known == H.known[:1], axis=0)
        common = la.as_pattern(np.where(alike, np.array(H.pattern[0], object), np.array(None)))
        xs = la.Sparse(H.dense(dtype), common), la.all_dense(xs, dtype)
        loop = functools.partial(lax.scan, reverse=reverse)
        carry, ys = la.scan(step, carry, xs, dtype=dtype, loop=loop)
        return carry, la.all_dense(ys, dtype, (count,))

    def each_output(self, H: la.Sparse, x: Matrix, dtype: Any) -> Matrix:
        """The vector H x, spelled to suit `over_outputs`."""
        return H @ (x if H.shape[0] <= self.outputs else la.to_dense(x, dtype))

    def branch(self, needed: Array, work: Callable[[], Any], idle: Callable[[], Any]) -> Any:
        """``work()``, or perhaps ``idle()`` where that gives the same because it is not needed."""
        return lax.cond(any_lane(needed), work, idle) if self.branches else work()

    def seldom(self, needed: Matrix, change: Callable[[], Any], otherwise: Any) -> Any:
        """`branch` for matrices in either spelling. Entries are too quick to be worth skipping."""
        if any(map(la.is_entries, jax.tree.leaves((needed, otherwise)))):
            return change()
        return self.branch(jnp.any(needed), change, lambda: otherwise)

    def triangularize(self, root: Matrix, size: int, floor: Any = None) -> tuple[Matrix, Matrix]:
        """`la.triangularize`, by LAPACK if that is quicker."""
        if la.is_entries(root) or size < (self.library or math.inf):
            return la.triangularize(root, size, floor)
        if floor is None and len(root) > size:
            return _rotated(root, size)
        lower = _qr(jnp.concatenate([root[:size][::-1], root[size:]]).T).T
        lower = lower * la.where(la.diagonal(lower) < 0, -1.0, jnp.ones_like(lower[0]))[None, :]
        root = jnp.concatenate([lower[:size][::-1], lower[size:]])
        found = root[:, :size][:, ::-1], root[size:, size:]
        if floor is None:
            return found

        def by_rows() -> tuple[Array, Array]:
            columns, rest = la.triangularize(root, size, floor)
            return columns, la.triangularize(rest, len(rest))[0]

        return self.branch(
            jnp.any(la.diagonal(found[0][:size]) ** 2 <= floor), by_rows, lambda: found
        )

    def condensed(self, tall: Array) -> Array:
        """A matrix with the same tallᵀ tall. A very tall one is cut down, without a copy."""
        rows, size = tall.shape
        return _qr(tall) if rows > 2 * _BLOCK and size > (self.library or math.inf) else tall

    def inverse(self, lower: Array) -> Array:
        """The inverse of a lower triangular matrix with a positive diagonal."""
        if len(lower) < (self.library or math.inf):
            return la.solve_lower(lower, jnp.eye(len(lower), dtype=lower.dtype))
        return _inverse(lower)


def _rotated(root: Array, size: int) -> tuple[Array, Array]:
    """`la.triangularize` where many rows follow, which only have to be turned as the first are."""
    needed = root.dtype == np.float32 or root.shape[1] < size
    root = la.padded(root, size * needed, 0, axis=1)  # see `_qr`
    turn, upper = _complete_qr(root[:size][::-1].T)
    rest = root[size:] @ turn
    columns = jnp.concatenate([upper[:size].T[::-1], rest[:, :size]])
    signs = la.where(la.diagonal(upper[:size]) < 0, -1.0, jnp.ones_like(upper[0]))
    return (columns * signs[None, :])[:, ::-1], rest[:, size:]


# One matrix at a time. Before JAX 0.12, a batched call of LAPACK blocks a thread of XLA's pool
# until the other threads have done its parts, so that two at once can block the pool for good.
@sequential_vmap
def _qr(tall: Array) -> Array:
    """A square R with Rᵀ R = tallᵀ tall. Many rows are taken a block at a time."""
    rows, size = tall.shape
    # With zeros on top, Householder's method is as accurate as Gram-Schmidt's in small rows.
    top = jnp.zeros((size, size), tall.dtype)
    if rows <= 2 * _BLOCK:
        needed = tall.dtype == np.float32 or rows < size
        return jnp.linalg.qr(jnp.concatenate([top, tall]) if needed else tall, mode="r")

    numbers = tall.ravel()

    def absorb(i: Array, upper: Array) -> Array:
        start = jnp.minimum(i * _BLOCK, rows - _BLOCK)
        new = start + jnp.arange(_BLOCK, dtype=jnp.int32) >= i * _BLOCK
        # Cut from a vector, or XLA would copy all the rows into LAPACK's order first.
        block = lax.dynamic_slice_in_dim(numbers, start * size, _BLOCK * size)
        block = la.where(new[:, None], block.reshape(_BLOCK, size), 0.0)
        return jnp.linalg.qr(jnp.concatenate([upper, block]), mode="r")

    return lax.fori_loop(jnp.int32(0), jnp.int32(-(-rows // _BLOCK)), absorb, top)


@sequential_vmap
def _complete_qr(tall: Array) -> tuple[Array, Array]:
    return tuple(jnp.linalg.qr(tall, mode="complete"))  # type: ignore[return-value]


@sequential_vmap
def _inverse(lower: Array) -> Array:
    eye = jnp.eye(len(lower), dtype=lower.dtype)
    return lax.linalg.triangular_solve(lower, eye, left_side=True, lower=True)


def _merged(x: Any) -> Any:
    return x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]) if isinstance(x, jax.Array) else x


def _in_blocks(body: Step, carry: Any, xs: Any) -> tuple[Any, Any]:
    """`lax.scan`, whose reverse mode stores about √T carries and computes the others again."""
    length = len(jax.tree.leaves(xs)[0])
    least = math.isqrt(length)
    # A block that divides the length spares compiling the body again for the remainder.
    block = next((b for b in range(least, 4 * least) if length % b == 0), least)
    whole = length - length % block
    blocks = jax.tree.map(lambda x: x[:whole].reshape(-1, block, *x.shape[1:]), xs)
    inner = jax.checkpoint(lambda carry, x: lax.scan(body, carry, x), prevent_cse=False)
    carry, ys = lax.scan(inner, carry, blocks)
    ys = jax.tree.map(_merged, ys)
    if whole == length:
        return carry, ys
    carry, rest = lax.scan(body, carry, jax.tree.map(lambda x: x[whole:], xs))
    return carry, jax.tree.map(lambda *parts: jnp.concatenate(parts), ys, rest)
