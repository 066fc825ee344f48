"""The ways in which a pass over a series may be run. `policy` chooses among them."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .. import _linalg as la
from .._linalg import DType, Matrix, lapack
from .tracing import any_series

Carry = TypeVar("Carry")
T = TypeVar("T")

# On a CPU, a batch of so many series repays a program that takes longer to compile.
_LARGE_BATCH = 64


class Effort(NamedTuple):
    """How long to spend on compiling a program. By default, as long as it takes."""

    optimize: bool = True  # Whether XLA's optimisations are worth their time.
    tune: bool = True  # Whether the compiler's tuning of the loops is.
    single_use: bool = False  # Whether the program may well be called only once.
    brief: bool = False  # Whether its loops take so few turns that compiling is most of the wait.


class Setting(NamedTuple):
    """Where a pass runs, which is known only when its program is lowered."""

    platform: Literal["cpu", "accelerator"]
    series: int | None = 1  # This is None if the number is symbolic.
    shared_covariances: bool = False
    sharded: bool = False  # Whether XLA spreads the series over devices.
    exported: bool = False
    effort: Effort = Effort()

    @property
    def is_large(self) -> bool:
        many = (self.series or 0) >= _LARGE_BATCH and self.effort.tune and not self.effort.brief
        return self.platform == "cpu" and many and not self.sharded


@dataclasses.dataclass(frozen=True)
class Layout:
    """How the compiler runs one series' program on a batch. The default is plain `jax.vmap`.

    Attributes:
        chunk: the series that are taken at a time, if not all. A lone one has no axis of series.
        series_last: whether they lie along the last axis, where they fill the vector units.
        max_unrolled_sum: the longest sum that is written out term by term. With zero, the program
            is left as it is.
        max_unrolled_product: the same for the sums in a product of two matrices.
        store_above: a value is stored if its readers would repeat more operations than these.
        max_inlined: the most operations in a loop that is compiled as one function.
        max_stacked_bytes: if not zero, a loop that would fill larger arrays runs in blocks.
        max_packed_rows: the most rows of a loop's arrays that are passed on as one.
    """

    chunk: int | None = None
    series_last: bool = False
    max_unrolled_sum: int = 0
    max_unrolled_product: int = 0
    store_above: int | None = None
    max_inlined: int = 0
    max_stacked_bytes: int = 0
    max_packed_rows: int = 0


@dataclasses.dataclass(frozen=True)
class Plan:
    """How the loops of one series are traced.

    The equations only call its methods. With the defaults each is the obvious thing: `over_steps`
    and `over_outputs` are `lax.scan`, and `only_if` does the work whether it is needed or not.

    Attributes:
        entries: whether covariances are held entry by entry, rather than as whole arrays.
        mean_entries: whether means are.
        max_unrolled_outputs: the most outputs whose updates are written out, with no loop.
        steps_per_qr: the steps from one triangularization of a root to the next.
        unrolled_steps: the steps in one iteration of a loop on entries.
        checkpoint: whether reverse mode computes steps again, rather than store them all.
        branches: whether work that no series needs is skipped.
        lapack_from: the size from which LAPACK factors a matrix.
        settled_gains: whether to take the shortcut of that name.
        lags, in_the_step, well_conditioned: likewise.
    """

    entries: bool = False
    mean_entries: bool = False
    max_unrolled_outputs: int = 2
    steps_per_qr: int = 1
    unrolled_steps: int = 1
    checkpoint: bool = False
    branches: bool = False
    lapack_from: int | None = None
    settled_gains: bool = False
    lags: bool = False
    in_the_step: bool = False
    well_conditioned: bool = False

    # The kinds of matrix.

    def covariance(self, x: la.Sparse, dtype: DType) -> Matrix:
        """A covariance or its root, as the kind of matrix that the loops hold."""
        return x.like(np.empty(0, object)) if self.entries else x.dense(dtype)

    def mean(self, x: Array) -> Matrix:
        """A mean, as the kind of matrix that the loops hold."""
        return la.to_entries(x) if self.mean_entries else x

    def kept(self, x: Matrix, dtype: DType) -> Matrix:
        """A matrix that a loop is to keep for each step. Unrolled steps keep entries."""
        return x if self.unrolled_steps > 1 else la.to_dense(x, dtype)

    def zero_sum(self, shape: tuple[int, ...], dtype: DType, outputs: int = 0) -> Matrix:
        """Zeros from which to add up means, or the results of `over_outputs` for so many."""
        entries = self.mean_entries and outputs <= self.max_unrolled_outputs
        return np.full(shape, 0.0, object) if entries else jnp.zeros(shape, dtype)

    @property
    def finishes_after_loop(self) -> bool:
        """Whether an elementwise change to what a loop keeps is better made after the loop.

        Inside, it spares a second stack of large arrays. After, it spares small ones a kernel.
        """
        return self.entries and self.unrolled_steps == 1

    # The loops.

    def padded_steps(self, count: int) -> int:
        """The length to which a series must be padded, so that the loops take whole turns."""
        iteration = max(self.steps_per_qr, self.unrolled_steps)
        return -(-count // iteration) * iteration

    def root_width(self, size: int, growth: int) -> int | None:
        """The columns of a root that gains some each step; None if every step takes them away."""
        return size + self.steps_per_qr * growth if self.steps_per_qr > 1 else None

    def over_steps(
        self,
        step: Callable[[Carry, Any], tuple[Carry, Any]],
        carry: Carry,
        xs: Any,
        dtype: DType,
        *,
        between: Callable[[Carry, Any], tuple[Carry, Any]] | None = None,
        between_xs: Any = None,
        reverse: bool = False,
    ) -> tuple[Carry, Any, Any]:
        """`lax.scan` over time, with a second function `between` every `steps_per_qr` steps.

        Going forwards that follows those steps, and in reverse it comes before them. Returns the
        carry, the outputs of `step`, and those of `between`.
        """
        count = self.steps_per_qr if between else 1

        def block(carry: Carry, now: Any) -> tuple[Carry, Any]:
            (rows, between_x), between_y = now, None
            if between and reverse:
                carry, between_y = between(carry, between_x)
            if count == 1:
                carry, ys = step(carry, rows)
            else:
                inner = functools.partial(lax.scan, reverse=reverse)
                carry, ys = la.scan(step, carry, rows, dtype=dtype, loop=inner)
            if between and not reverse:
                carry, between_y = between(carry, between_x)
            return carry, (ys, between_y)

        loop: Callable[..., Any] = functools.partial(
            lax.scan, reverse=reverse, unroll=self.unrolled_steps
        )
        if self.checkpoint and not reverse:
            loop = _checkpointed_scan
        if count > 1:
            xs = jax.tree.map(lambda x: x.reshape(len(x) // count, count, *x.shape[1:]), xs)
        carry, (ys, between_ys) = la.scan(block, carry, (xs, between_xs), dtype=dtype, loop=loop)
        return carry, jax.tree.map(_joined, ys) if count > 1 else ys, between_ys

    def over_outputs(
        self,
        step: Callable[[Carry, la.Sparse, Any], tuple[Carry, Any]],
        carry: Carry,
        H: la.Sparse,
        xs: Any,
        dtype: DType,
        *,
        reverse: bool = False,
    ) -> tuple[Carry, Any]:
        """`lax.scan` over the outputs of one step. `step` gets a row of H and that row of `xs`."""
        count = H.shape[0]

        def body(carry: Carry, row: tuple[la.Sparse, Any]) -> tuple[Carry, Any]:
            return step(carry, *row)

        if count <= self.max_unrolled_outputs:
            rows = [(H[i], jax.tree.map(lambda x, i=i: x[i], xs)) for i in range(count)]
            return la.unrolled(body, carry, rows, reverse)
        alike = np.all(H.known == H.known[:1], axis=0)
        common = la.as_pattern(np.where(alike, np.array(H.pattern[0], object), np.array(None)))
        xs = la.Sparse(H.dense(dtype), common), la.all_dense(xs, dtype)
        loop = functools.partial(lax.scan, reverse=reverse)
        carry, ys = la.scan(body, carry, xs, dtype=dtype, loop=loop)
        return carry, la.all_dense(ys, dtype, (count,))

    def for_each_output(self, H: la.Sparse, x: Matrix, dtype: DType) -> Matrix:
        """The vector H x, as the kind of matrix that `over_outputs` takes best."""
        return H @ (x if H.shape[0] <= self.max_unrolled_outputs else la.to_dense(x, dtype))

    def only_if(self, needed: Matrix, work: Callable[[], T], otherwise: Callable[[], T]) -> T:
        """``work()``. If no flag is set, ``otherwise()`` gives the same and may take its place."""
        if not self.branches or la.is_entries(needed):
            return work()
        return lax.cond(any_series(jnp.any(needed)), work, otherwise)

    def amended_if(self, needed: Matrix, amend: Callable[[], T], unchanged: T) -> T:
        """`only_if` for a change to some matrices. Entries are too quick to be worth skipping."""
        if any(map(la.is_entries, jax.tree.leaves(unchanged))):
            return amend()
        return self.only_if(needed, amend, lambda: unchanged)

    # The factorizations.

    def triangularize(self, root: Matrix, size: int, floor: Any = None) -> tuple[Matrix, Matrix]:
        """`la.triangularize`, by LAPACK if that is quicker."""
        if la.is_entries(root) or not self._uses_lapack(size):
            return la.triangularize(root, size, floor)
        if floor is None and len(root) > size:
            return lapack.triangularize_first(root, size)
        columns, rest = lapack.triangularize(root, size)
        if floor is None:
            return columns, rest

        def without_small_rows() -> tuple[Array, Array]:
            whole = jnp.concatenate([columns, la.pad_zeros(rest, size, 0)], axis=1)
            kept, left = la.triangularize(whole, size, floor)
            return kept, la.triangularize(left, len(left))[0]

        small = la.diagonal(columns[:size]) ** 2 <= floor
        return self.only_if(small, without_small_rows, lambda: (columns, rest))

    def condensed(self, tall: Array) -> Array:
        """A matrix with the same tallᵀ tall. A very tall one is cut down, without a copy."""
        rows, size = tall.shape
        worth_it = rows > 2 * lapack.BLOCK and self._uses_lapack(size - 1)
        return lapack.upper_factor(tall) if worth_it else tall

    def _uses_lapack(self, size: int) -> bool:
        return self.lapack_from is not None and size >= self.lapack_from


def _joined(x: Any) -> Any:
    """Blocks of steps as one run of steps."""
    return x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]) if isinstance(x, jax.Array) else x


def _checkpointed_scan(
    body: Callable[[Carry, Any], tuple[Carry, Any]], carry: Carry, xs: Any
) -> tuple[Carry, Any]:
    """`lax.scan`, whose reverse mode stores about √T carries and computes the others again."""
    length = len(jax.tree.leaves(xs)[0])
    least = math.isqrt(length)
    # A block that divides the length spares compiling the body again for the remainder.
    block = next((b for b in range(least, 4 * least) if length % b == 0), least)
    whole = length - length % block
    blocks = jax.tree.map(lambda x: x[:whole].reshape(-1, block, *x.shape[1:]), xs)
    inner = jax.checkpoint(lambda carry, x: lax.scan(body, carry, x), prevent_cse=False)
    carry, ys = lax.scan(inner, carry, blocks)
    ys = jax.tree.map(_joined, ys)
    if whole == length:
        return carry, ys
    carry, rest = lax.scan(body, carry, jax.tree.map(lambda x: x[whole:], xs))
    return carry, jax.tree.map(lambda *parts: jnp.concatenate(parts), ys, rest)
